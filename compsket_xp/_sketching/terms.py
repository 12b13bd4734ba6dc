"""What the robust method reads from the rows: each test's strongest pairs, and their cumulants."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._backend import arrays, linalg
from .._backend.arrays import Array, DType, Host
from .._progress import bar
from ..core import _robust
from ..core._constraints import contrast_weights
from ..core._robust import Shares, Sums
from .rows import Rows, side_by_side

_MANY_TERMS = 2**24  # a second's work in float64. float32 is far finer than the saddlepoint itself


class Strongest(NamedTuple):
    """Host arrays with one row a test (of any batch, flattened), and one column a pair."""

    feature: Host
    z2: Host  # S^2 / V; not positive where the test has no such pair
    a: Sums
    b: Sums
    shares: Shares


def _sums(nodes: Array, gamma: Array, local: bool, side: int, X: Array, R: Array) -> Sums:
    own = None if gamma is None else arrays.namespace(X).take(X, nodes, axis=-1)
    return _robust.sums(X, R, own, gamma, scores=local or side == 0)


@arrays.compiled("count")
def _pick(a: Sums, b: Sums, shares: Shares, testable: Array, nodes: Any, *, count: int) -> Array:
    """For each test's strongest pairs: the feature, S^2 / V, and both samples' sums."""
    xp, parts = arrays.namespace(a.xr), []
    for cut in linalg.strips(a.xr):
        strip = linalg.strip((*a, *b), cut)
        z2 = _robust.squared_scores(Sums(*strip[:4]), Sums(*strip[4:]), shares)
        z2 *= testable[..., None, :]
        parts.append(z2)
    z2 = xp.concat(parts, axis=-2)
    at, top = linalg.largest(z2 if nodes is None else linalg.zero_at(z2, nodes), count)
    picked = (xp.take_along_axis(xp.broadcast_to(x, z2.shape), at, axis=-1) for x in (*a, *b))
    return xp.stack([xp.astype(at, top.dtype), top, *picked])


def strongest(rows: Rows, count: int, progress: bool | None) -> Strongest:
    """The ``count`` pairs of each test with the largest S^2 / V, in one pass a block of tests."""
    factor, like = rows.factorisation.factor, rows.like
    xp, counts = arrays.namespace(like), [sample.count for sample in rows.samples]
    free = rows.factorisation.residual_dof
    values = np.broadcast_arrays(*counts, *(dof / n for dof, n in zip(free, counts, strict=True)))
    on_device = arrays.to_device(np.stack(values)[..., None], like)
    shares, testable = Shares(*xp.unstack(on_device)), xp.astype(factor.testable, like.dtype)
    size, local = rows.tests if like.ndim > 2 else rows.block, rows.local is not None
    every = np.arange(rows.tests)
    index, parts = arrays.indices([every, every if rows.nodes is None else rows.nodes], like), []
    with bar(rows.tests, "pairs", progress, unit="node") as shown:
        for cut in linalg.pieces(rows.tests, size):
            nodes = None if rows.nodes is None else index[1, cut]
            gamma = None
            if nodes is not None and factor.constraints is not None:
                gamma = xp.astype(contrast_weights(factor.constraints, nodes), like.dtype)
            tests = None if size >= rows.tests else index[0, cut]
            a, b = (Sums(*x) for x in rows.total(partial(_sums, nodes, gamma, local), tests))
            b = b if local else b._replace(xr=-a.xr)
            parts.append(_pick(a, b, shares, testable, nodes, count=count))
            del a, b
            shown.update(cut.stop - cut.start)
    picked = arrays.fetch(xp.concat(parts, axis=-2))[0]
    each = [np.broadcast_to(x[..., None], (*picked.shape[1:-1], 1)).reshape(-1, 1) for x in values]
    feature, z2, *sums = picked.reshape(len(picked), -1, count)
    return Strongest(feature.astype(int), z2, Sums(*sums[:4]), Sums(*sums[4:]), Shares(*each))


@arrays.compiled("side")
def _cumulants(index: Array, numbers: Array, side: int, X: Array, R: Array) -> list[Array]:
    """``index`` and ``numbers`` are as ``cumulants`` packs them."""
    xp, X, total = arrays.namespace(X), side_by_side(X), 0
    factors, centre, t, pi = numbers[side, ...], numbers[2, ...], numbers[3, ...], numbers[4, 0, 0]
    for cut in linalg.strips(R):
        x = xp.take(X[cut, :], index[0, :], axis=1)
        if index.shape[0] > 1:
            x = x - numbers[5, 0, :] * xp.take(X[cut, :], index[1, :], axis=1)
        terms = xp.astype(x * R[cut, :], t.dtype, copy=False)[:, None, :] * factors - centre
        total = total + _robust.cumulants(terms, t, pi)
    return [total]


def dtype_for(rows: Rows, pairs: int) -> DType:
    """That in which the cumulants of so many pairs are summed."""
    many = pairs * sum(sample.count for sample in rows.samples) >= _MANY_TERMS
    return arrays.namespace(rows.like).float32 if many else rows.like.dtype


def cumulants(
    rows: Rows, test: Host, feature: Host, factors: Host, centre: Host, t: Host, dtype: DType
) -> Host:
    """K, K' and K'' for each view (a row of ``t``) of each pair (a column).

    A term is x r times its sample's entry of ``factors``, less ``centre``.
    """
    like, width, C = rows.like, rows.factorisation.budget.width, rows.factorisation.constraints
    pi = rows.samples[0].count / sum(sample.count for sample in rows.samples)
    index, numbers = [feature + test // rows.tests * width], [*factors, centre, t, pi]
    if rows.nodes is not None and C is not None:
        own = C[rows.nodes[test]]
        index.append(rows.nodes[test])
        numbers.append(np.sum(own * C[feature], axis=-1) / (np.sum(own * own, axis=-1) - 1))
    packed, parts = np.stack(np.broadcast_arrays(*numbers)), []
    size = arrays.batch_size(like, len(test), max(rows.tests, width))
    size = min(size, rows.factorisation.budget.block(rows.factorisation.dtype) or size)
    filled = np.minimum(np.arange(size * -(-len(test) // size)), len(test) - 1)
    columns = arrays.indices(np.stack([test, *index])[:, filled], like)
    packed = arrays.to_device(packed[..., filled], like, dtype)
    for cut in linalg.pieces(len(filled), size):
        function = partial(_cumulants, columns[1:, cut], packed[..., cut])
        (a,), (b,) = rows.total(function, columns[0, cut])
        parts.append(a + b)
    return np.concatenate(arrays.fetch(*parts), axis=-1)[..., : len(test)]
