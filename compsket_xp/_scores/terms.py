"""What is read from the rows: each test's strongest pairs, and sums over those pairs' terms."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._backend import arrays, linalg
from .._backend.arrays import Array, DType, Host
from .._progress import bar
from .._sketching.rows import Rows, side_by_side
from ..core import _robust
from ..core._robust import Level, Sums, total
from .contrasts import Contrast

_MANY_TERMS = 2**24  # a second's work in float64. float32 is far finer than the saddlepoint itself


class Pairs(NamedTuple):
    """Pairs of a test and a feature, on the host. Tests of a batch are counted as if flattened."""

    test: Host
    feature: Host
    comparison: Host
    z2: Host  # S^2 / V; not positive where the test has no such pair
    levels: list[Level]

    def at(self, index: Host) -> "Pairs":
        levels = [
            Level(Sums(*(x[index] for x in sums)), *(x[index] for x in sizes))
            for sums, *sizes in self.levels
        ]
        return Pairs(
            self.test[index], self.feature[index], self.comparison[index], self.z2[index], levels
        )


def _sums(nodes: Array, gamma: Array, skipped: int | None, part: int, X: Array, R: Array) -> Sums:
    own = None if gamma is None else arrays.namespace(X).take(X, nodes, axis=-1)
    return _robust.sums(X, R, own, gamma, scores=part != skipped)


@arrays.compiled("count")
def _pick(testable: Array, sums: list[Sums], sizes: Array, nodes: Any, *, count: int) -> Array:
    """For each test's strongest pairs: the feature, S^2 / V, and each level's sums."""
    xp, parts = arrays.namespace(testable), []
    each = [xp.unstack(own) for own in xp.unstack(sizes)]
    for cut in linalg.strips(sums[0].xr):
        levels = [
            Level(Sums(*linalg.strip(s, cut)), *own) for s, own in zip(sums, each, strict=True)
        ]
        parts.append(_robust.squared_scores(levels) * testable[..., None, :])
    z2 = xp.concat(parts, axis=-2)
    at, top = linalg.largest(z2 if nodes is None else linalg.zero_at(z2, nodes), count)
    picked = (
        xp.take_along_axis(xp.broadcast_to(x, z2.shape), at, axis=-1) for s in sums for x in s
    )
    return xp.stack([xp.astype(at, top.dtype), top, *picked])


def _sizes(rows: Rows, contrast: Contrast) -> Host:
    """w, n and d, as (comparisons, levels, 3, ..., 1)."""
    free = np.stack(np.broadcast_arrays(*rows.fit.residual_dof))
    counts = np.broadcast_to(np.reshape(rows.counts, (-1,) + (1,) * (free.ndim - 1)), free.shape)
    n, weight = contrast.by_level(counts), contrast.weight.reshape(-1, *(1,) * (free.ndim - 1))
    return np.stack(np.broadcast_arrays(weight, n, contrast.by_level(free) / n), axis=2)


def strongest(rows: Rows, contrast: Contrast, count: int, progress: bool | None) -> Pairs:
    """Each test's ``count`` pairs of the largest S^2 / V, in that order, from one pass a block."""
    like, sizes = rows.like, _sizes(rows, contrast)
    xp, on_device = arrays.namespace(like), arrays.to_device(sizes[..., None], like)
    testable, every = xp.astype(rows.fit.factor.testable, like.dtype), np.arange(rows.tests)
    index, found = arrays.indices([every, every if rows.nodes is None else rows.nodes], like), []
    size = rows.tests if like.ndim > 2 else rows.block
    # Where r is orthogonal to x, the other parts give the largest one's sum of x r.
    skipped = None if rows.local else int(np.argmax(rows.counts))
    with bar(rows.tests, "pairs", progress, unit="node") as shown:
        for cut in linalg.pieces(rows.tests, size):
            nodes = None if rows.nodes is None else index[1, cut]
            function = partial(_sums, nodes, rows.gamma(nodes), skipped)
            parts = [
                Sums(*x)
                for x in rows.total(function, None if size >= rows.tests else index[0, cut])
            ]
            if skipped is not None:
                others = total(sums.xr for i, sums in enumerate(parts) if i != skipped)
                parts[skipped] = parts[skipped]._replace(xr=-others)
            picks = [
                _pick(testable, _by_level(parts, level), on_device[i, ...], nodes, count=count)
                for i, level in enumerate(contrast.level)
            ]
            found.append(xp.concat(picks, axis=-1))
            parts = others = None  # type: ignore[assignment]
            shown.update(cut.stop - cut.start)
    picked = arrays.fetch(xp.concat(found, axis=-2))[0]
    shape = (*picked.shape[1:-1], len(sizes))
    sizes = np.broadcast_to(np.moveaxis(sizes, 0, -1), (*sizes.shape[1:3], *shape))
    sizes = np.repeat(sizes, count, axis=-1).reshape(*sizes.shape[:2], -1)
    feature, z2, *sums = picked.reshape(len(picked), -1)
    test, place = np.divmod(np.arange(len(z2)), picked.shape[-1])
    levels = [Level(Sums(*sums[4 * i : 4 * i + 4]), *own) for i, own in enumerate(sizes)]
    order = np.lexsort([-z2, test]).reshape(-1, picked.shape[-1])[:, :count].ravel()
    return Pairs(test, feature.astype(int), place // count, z2, levels).at(order)


def _by_level(parts: Sequence[Sums], level: Host) -> list[Sums]:
    members = (itertools.compress(parts, level == own) for own in np.unique(level))
    return [Sums(*map(total, zip(*own, strict=True))) for own in members]


@arrays.compiled("function", "part")
def _over_strips(
    index: Array, gamma: Array, numbers: Array, function: Any, part: int, X: Array, R: Array
) -> list[Array]:
    xp, X, sums = arrays.namespace(X), side_by_side(X), 0
    for cut in linalg.strips(R):
        x = xp.take(X[cut, :], index[0, :], axis=1)
        if gamma is not None:
            x = x - gamma * xp.take(X[cut, :], index[1, :], axis=1)
        x, r = (xp.astype(column, numbers.dtype, copy=False) for column in (x, R[cut, :]))
        sums = sums + function(x, r, numbers[part, ...])
    return [sums]


def dtype_for(rows: Rows, pairs: int) -> DType:
    """That in which the terms of so many pairs are summed."""
    many = pairs * sum(rows.counts) >= _MANY_TERMS
    return arrays.namespace(rows.like).float32 if many else rows.like.dtype


def sums_over(
    rows: Rows, pairs: Pairs, function: Callable[..., Array], numbers: Host, dtype: DType
) -> Host:
    """Each part's sum of ``function(x, r, numbers[part])``. All have the pairs on the last axis."""
    like, width, C, count = rows.like, rows.fit.budget.width, rows.fit.constraints, len(pairs.test)
    size = arrays.batch_size(like, count, max(rows.tests, width))
    size = min(size, rows.fit.budget.block(rows.fit.dtype) or size)
    filled = np.minimum(np.arange(size * -(-count // size)), count - 1)
    test, feature, gamma = pairs.test[filled], pairs.feature[filled], None
    index = [test, feature + test // rows.tests * width]
    if rows.nodes is not None and C is not None:
        own = C[rows.nodes[test]]
        index.append(rows.nodes[test])
        gamma = arrays.to_device(np.vecdot(own, C[feature]) / (np.vecdot(own, own) - 1), like)
    columns = arrays.indices(index, like)
    packed = arrays.to_device(numbers[..., filled], like, dtype)
    xp, found = arrays.namespace(like), []
    for cut in linalg.pieces(len(filled), size):
        given = columns[1:, cut], None if gamma is None else gamma[cut], packed[..., cut]
        parts = rows.total(partial(_over_strips, *given, function), columns[0, cut])
        found.append(xp.stack([sums for (sums,) in parts]))
    return np.concatenate(arrays.fetch(*found), axis=-1)[..., :count]
