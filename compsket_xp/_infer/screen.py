"""The strongest pairs of a large scan, for half the arithmetic and on tensor cores.

One product, in the device's quickest precision, gives an upper bound for every pair's score. Each
node's pairs of the largest bounds are its *candidates*, whose scores are worked out in full. If a
pair that is no candidate could still matter, the node is searched in full. So the pairs that are
found, and all their numbers, are those of ``pairs.strongest``.
"""

from functools import partial, reduce

import numpy as np

from .._backend import arrays, linalg
from .._backend.arrays import Array, DType, Host
from .._fit.exact import LARGE
from .._fit.rows import HeldRows, Rows, Tests
from ..core import _score
from ..core._score import Moments
from . import pairs
from .pairs import Cells, Pairs, Search

# For one pair that must be found, and for several. On five real data sets these left at most a
# tenth of the nodes to be searched in full.
_CANDIDATES, _MORE_CANDIDATES = 12, 32
_FEWEST_FEATURES = 512  # with fewer, picking out the candidates costs as much as the product saved
# Rounded rows move a score by about half the spacing of their numbers, times the root of its terms'
# kurtosis. A bound is allowed this many spacings, which is over ten times that.
_ROUNDINGS = 8
_UNSETTLED = -1  # in place of the number of a node's pairs that pass the bar


def applies(rows: Rows, search: Search) -> bool:
    width = rows.fit.budget.width
    large = width >= _FEWEST_FEATURES and sum(rows.counts) * width * rows.tests >= LARGE
    return large and isinstance(rows, HeldRows) and not search.against_rest


@arrays.compiled("center")
def _moments(held: list[tuple[Array, Array]], cells: Cells, *, center: bool) -> list[Moments]:
    x = [_score.column_powers(X) for X, _ in held]
    return pairs.cell_moments(x, [_score.column_powers(R).mT for _, R in held], cells, center)


def _rough_products(X: Array, R: Array, r_squares: Array, dtype: DType) -> Array:
    """R'X from factors in this dtype. R is scaled to length 1, or float16 could overflow."""
    if dtype == X.dtype:
        return linalg.transposed(R) @ X
    xp, length = arrays.namespace(X), r_squares**0.5
    unit = linalg.product_as(R, linalg.ratio(xp.ones_like(length), length).mT, dtype)
    products = xp.astype(linalg.transposed(unit) @ xp.astype(X, dtype), X.dtype)
    products *= length
    return products


@arrays.compiled()
def _exact_sums(X: Array, R: Array, candidates: Array) -> Array:
    """(2, tests, candidates): ``Sums.xr`` and ``Sums.xxrr`` of these pairs alone."""
    xp, columns, residuals = arrays.namespace(X), linalg.turned(X), linalg.turned(R)
    size, found = candidates.shape[0] * candidates.shape[1] * X.shape[0], []
    for cut in linalg.pieces_within(candidates.shape[0], size, linalg.product_tile(X)):
        own = candidates[cut, :]
        terms = xp.reshape(xp.take(columns, xp.reshape(own, (-1,)), axis=0), (*own.shape, -1))
        terms *= residuals[cut, None, :]
        found.append(xp.stack([xp.sum(terms, axis=-1), linalg.squared_lengths(terms)]))
    return xp.concat(found, axis=1)


def _of_tests(values: Array, tests: Tests, axis: int) -> Array:
    if tests is None or isinstance(tests, slice):
        return values[..., tests or slice(None), *(slice(None),) * (-1 - axis)]
    return arrays.namespace(values).take(values, tests, axis=axis)


@arrays.compiled("count", "dtype")
def _candidates(
    held: list[tuple[Array, Array]],
    x: Moments,
    r: Moments,
    cells: Cells,
    contrasts: Array,
    testable: Array,
    nodes: Array,
    factors: list[Array],
    *,
    count: int,
    dtype: DType,
) -> tuple[Array, Array]:
    """(tests, count): the features of each test's largest bounds, and those bounds of z."""
    xp, centred = arrays.namespace(testable), pairs.centred_contrasts(contrasts, x)
    rounding = 0.0 if dtype == testable.dtype else arrays.epsilon(dtype)
    products = [_rough_products(*own, r.raw[i, ...], dtype) for i, own in enumerate(held)]

    def in_strip(cut: slice) -> tuple[Array, Array]:
        xr = xp.stack([own[cut, :] for own in products])
        own = Moments(*(values[..., cut, :] for values in r))
        xr, variances = _score.least_variances(xr, x, own, cells.count, cells.free)
        variances = pairs.with_factors(variances, factors, cut)
        bounds = (_score.squared_score_bound(xr, variances, w, rounding) for w in centred)
        bound = reduce(xp.maximum, bounds) * testable
        return linalg.largest(bound if nodes is None else linalg.zero_at(bound, nodes[cut]), count)

    each = map(in_strip, pairs.strips(products[0], len(held)))
    features, squares = map(xp.concat, zip(*each, strict=True))
    margin = _ROUNDINGS * arrays.epsilon(dtype) * xp.astype(squares > 0, squares.dtype)
    return features, xp.sqrt(squares) + margin


@arrays.compiled("count", "needed")
def _among_candidates(
    sums: list[Array],
    features: Array,
    bounds: Array,
    x: Moments,
    r: Moments,
    cells: Cells,
    contrasts: Array,
    factors: list[Array],
    bar: Array,
    *,
    count: int,
    needed: int,
) -> Array:
    """The ``pairs.ranked`` candidates, with a mark on each test whose other pairs could matter."""
    xp, width = arrays.namespace(bounds), x.squares.shape[-1]

    def of_candidates(values: Array) -> Array:
        lead = values.shape[:-2]
        every = xp.broadcast_to(values, (*lead, features.shape[0], width))
        return xp.take_along_axis(
            every, xp.broadcast_to(features, (*lead, *features.shape)), axis=-1
        )

    x, (xr, xxrr) = Moments(*map(of_candidates, x)), xp.unstack(xp.stack(sums, axis=1))
    xr, variances = _score.slopes(xr, xxrr, x, r, cells.count, cells.free)
    variances = pairs.with_factors(variances, list(map(of_candidates, factors)), slice(None))
    testable = xp.astype(bounds > 0, bounds.dtype)
    each = [
        _score.squared_score(xr, variances, own, cells.dof) * testable
        for own in pairs.centred_contrasts(contrasts, x)
    ]
    found = pairs.ranked(each, xr, variances, x, r, bar, count)
    at, z2, passing = (found[i, ...] for i in range(3))
    at, among = xp.astype(at, features.dtype), features.shape[1]
    place = at // among * width + xp.take_along_axis(features, at % among, axis=-1)
    settled = bounds[:, -1:] ** 2 <= xp.minimum(z2[:, needed - 1 : needed], bar)
    passing = xp.where(settled, passing, xp.full_like(passing, _UNSETTLED))
    return xp.concat([xp.stack([xp.astype(place, z2.dtype), z2, passing]), found[3:, ...]])


def strongest(
    rows: Rows, search: Search, count: int, least: float, needed: int
) -> tuple[Pairs, Host]:
    """As ``pairs.strongest``; but only a test's ``needed`` strongest pairs, and those that are
    above ``least``, are sure to be among its ``count``."""
    like, held, cells, blocks = rows.like, rows.whole(), search.cells, []
    contrasts, bar = (arrays.to_device(x, like) for x in (search.design.contrasts, least**2))
    x, every = _moments(held, cells, center=search.center)
    candidates = partial(
        _candidates,
        count=_CANDIDATES if needed == 1 else _MORE_CANDIDATES,
        dtype=linalg.screening_dtype(like),
    )
    for tests, nodes in zip(*pairs.blocks_of_tests(rows, None), strict=True):
        own = [(X, _of_tests(R, tests, -1)) for X, R in held]
        r, factors = Moments(*(_of_tests(v, tests, -2) for v in every)), search.factors(tests)
        features, bounds = candidates(own, x, r, cells, contrasts, search.testable, nodes, factors)
        sums = [_exact_sums(X, R, features) for X, R in own]
        given = x, r, cells, contrasts, factors, bar
        blocks.append(_among_candidates(sums, features, bounds, *given, count=count, needed=needed))
    found, passing = pairs.fetched(blocks, rows)
    if len(unsettled := np.flatnonzero(passing == _UNSETTLED)):
        again, passing[unsettled] = pairs.strongest(rows, search, count, least, unsettled)
        found = pairs.joined([found.at(~np.isin(found.test, unsettled)), again])
    return found, passing
