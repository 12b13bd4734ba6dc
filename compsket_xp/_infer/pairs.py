"""Each test's strongest pairs under the robust score, from passes over the weighted rows."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._fit.rows import Rows, Tests
from .._input.design import Design
from .._progress import bar
from .._rows.matrices import CHUNK
from ..backend import arrays, linalg
from ..backend.arrays import Array, Bound, Host
from ..core import _score
from ..core._score import Moments, Sums

_COMPILED_BLOCKS = 16  # of pairs, for one a test: XLA holds some fifteen copies of a block's terms
_COMPILED_PASSES = 4  # of tests, at least: XLA holds some twenty copies of their scores


class Cells(NamedTuple):
    """The sizes of the cells, each as (cells, ..., 1, 1)."""

    count: Array
    free: Array  # the degrees of freedom of a slope's residual variance
    dof: Array  # and those that Welch's formula takes


class Pairs(NamedTuple):
    """Pairs of a test and a feature, on the host. Tests of a batch are counted as if flattened.

    The last six have a row for each cell.
    """

    test: Host
    feature: Host
    comparison: Host
    z: Host  # the normal score, without its sign; 0 where the test has no such pair
    xr: Host
    variances: Host  # of xr
    xx: Host
    rr: Host
    x_mean: Host
    r_mean: Host

    def at(self, index: Host) -> "Pairs":
        return Pairs(*(x[..., index] for x in self))

    def contrast(self, design: Design) -> Host:
        """(cells, pairs): each cell's weight in each pair's score."""
        return np.asarray(_score.centred_contrast(design.contrasts[self.comparison].T, self.xx))

    def with_variances(self, variances: Host, design: Design, dof: Host) -> "Pairs":
        """The pairs under other variances. ``dof`` is (cells, tests)."""
        z2 = _score.squared_score(self.xr, variances, self.contrast(design), dof[:, self.test])
        return self._replace(z=np.where(self.z > 0, np.sqrt(z2), 0), variances=variances)

    def leads(self) -> Host:
        """The place of each test's strongest pair."""
        order = np.lexsort([-self.z, self.test])
        return order[np.unique(self.test[order], return_index=True)[1]]


def joined(parts: Sequence[Pairs]) -> Pairs:
    return Pairs(*(np.concatenate(own, axis=-1) for own in zip(*parts, strict=True)))


def sums(part: int, X: Array, R: Array) -> Sums:
    return _score.sums(X, R)


def column_moments(power_sums: Array, cells: Cells, center: bool) -> Moments:
    """From (cells, ..., 4, p) sums of powers."""
    return _score.moments([power_sums[..., i : i + 1, :] for i in range(4)], cells.count, center)


def cell_moments(x: list[Array], r: list[Array], cells: Cells, center: bool) -> list[Moments]:
    """Of X and of R, from each cell's ``Sums.x`` and ``Sums.r``."""
    xp = arrays.namespace(cells.count)
    of_r = xp.stack(r)
    of_residuals = _score.moments([of_r[..., i : i + 1] for i in range(4)], cells.count, center)
    return [column_moments(xp.stack(x), cells, center), of_residuals]


def centred_contrasts(contrasts: Array, x: Moments) -> list[Array]:
    xp = arrays.namespace(contrasts)
    weights = xp.reshape(contrasts, (*contrasts.shape, *(1,) * (x.squares.ndim - 1)))
    return [_score.centred_contrast(own, x.squares) for own in xp.unstack(weights)]


def with_factors(variances: Array, factors: list[Array], cut: slice) -> Array:
    for factor in linalg.strip(factors, cut):
        variances *= factor
    return variances


def ranked(
    squared_scores: list[Array],
    xr: Array,
    variances: Array,
    x: Moments,
    r: Moments,
    bar: Array,
    count: int,
) -> Array:
    """(3 + 6 cells, ..., tests, count): for each test's strongest pairs, their places among all
    comparisons' features, their z^2, how many pairs pass the ``bar``, and the cells' sums."""
    xp = arrays.namespace(xr)
    z2 = squared_scores[0] if len(squared_scores) == 1 else xp.concat(squared_scores, axis=-1)
    passing = xp.sum(xp.astype(z2 > bar, z2.dtype), axis=-1, keepdims=True)
    at, top = linalg.largest(z2, count)
    features = xp.broadcast_to(at % xr.shape[-1], (xr.shape[0], *at.shape))
    wanted = xr, variances, x.squares, r.squares, x.mean, r.mean
    picked = [xp.take_along_axis(xp.broadcast_to(v, xr.shape), features, axis=-1) for v in wanted]
    return xp.concat([xp.stack([xp.astype(at, top.dtype), top, passing + 0 * top]), *picked])


@arrays.compiled("count", "center", "against_rest")
def _pick(
    parts: list[Sums],
    cells: Cells,
    contrasts: Array,
    testable: Array,
    nodes: Array,
    factors: list[Array],
    bar: Array,
    *,
    count: int,
    center: bool,
    against_rest: bool,
) -> Array:
    """The ``ranked`` pairs of a block of tests, from the sums of all their pairs."""
    xp = arrays.namespace(testable)
    x, every = cell_moments([own.x for own in parts], [own.r for own in parts], cells, center)
    centred = [] if against_rest else centred_contrasts(contrasts, x)

    def in_strip(cut: slice) -> Array:
        r = Moments(*(own[..., cut, :] for own in every))
        xr, xxrr = (xp.stack([own[i][..., cut, :] for own in parts]) for i in (0, 1))
        xr, variances = _score.slopes(xr, xxrr, x, r, cells.count, cells.free)
        variances = with_factors(variances, factors, cut)
        if against_rest:
            each = xp.unstack(
                _score.squared_scores_against_rest(xr, variances, x.squares, cells.dof)
            )
        else:
            each = [_score.squared_score(xr, variances, own, cells.dof) for own in centred]
        each = [z2 * testable[..., None, :] for z2 in each]
        each = each if nodes is None else [linalg.zero_at(z2, nodes[cut]) for z2 in each]
        return ranked(each, xr, variances, x, r, bar, count)

    return xp.concat([in_strip(cut) for cut in strips(parts[0].xr, len(parts))], axis=-2)


def strips(matrix: Array, cells: int) -> list[slice]:
    """Cut the rows for elementwise steps on one such matrix for each cell."""
    shape = (*matrix.shape[:-2], cells, *matrix.shape[-2:])
    return linalg.strips(arrays.namespace(matrix).broadcast_to(matrix[..., None, :, :], shape))


class Search(NamedTuple):
    """All that a search for the strongest pairs needs beside the clipped rows."""

    design: Design
    cells: Cells
    testable: Array
    center: bool
    # For some tests: factors of the cells' variances, as (cells or 1, ..., tests or 1, p).
    factors: Callable[[Tests], list[Array]]
    progress: bool | None

    @property
    def against_rest(self) -> bool:
        """Whether each of several groups is set against all others."""
        return len(self.design.contrasts) > 1 and not self.design.along_number


def blocks_of_tests(rows: Rows, tests: Host | None) -> tuple[list[Tests], list[Array]]:
    """The tests that each pass is to serve, and their own columns in a scan."""
    like, cells = rows.like, len(rows.counts)
    size = -(-2 * rows.block // cells)  # the sums of all cells are alive at once
    if rows.fit.budget.limit is None:
        size = max(size, linalg.within_room(like, CHUNK) // (cells * rows.fit.budget.width))
    if arrays.compiles(like):
        size = min(size, linalg.panels(rows.tests, _COMPILED_PASSES)[0].stop)
    every = np.arange(rows.tests) if tests is None else tests
    cuts = linalg.pieces(len(every), len(every) if like.ndim > 2 else size)
    chosen: list[Tests] = [None] if len(cuts) == 1 else list(cuts)
    if tests is not None or (len(cuts) > 1 and arrays.compiles(like)):
        chosen = arrays.send_parts(every.astype(arrays.index_dtype(like)), cuts, like)
    if rows.nodes is None:
        return chosen, [None] * len(cuts)
    return chosen, arrays.send_parts(rows.nodes[every].astype(arrays.index_dtype(like)), cuts, like)


def fetched(blocks: list[Array], rows: Rows, tests: Host | None = None) -> tuple[Pairs, Host]:
    """The ``ranked`` pairs of these tests on the host, and how many of each test's pass the bar."""
    picked = arrays.fetch(arrays.namespace(rows.like).concat(blocks, axis=-2))[0]
    count, (place, z2, passing, *of_cells) = picked.shape[-1], picked.reshape(len(picked), -1)
    test = np.arange(len(z2)) // count
    comparison, feature = np.divmod(place.astype(int), rows.fit.budget.width)
    pairs = Pairs(
        test if tests is None else tests[test],
        feature,
        comparison,
        np.sqrt(np.maximum(np.nan_to_num(z2), 0)),
        *np.reshape(of_cells, (6, len(rows.counts), -1)),
    )
    return pairs, passing[::count]


def strongest(
    rows: Rows, search: Search, count: int, least: float, tests: Host | None = None
) -> tuple[Pairs, Host]:
    """Each of these tests' ``count`` strongest pairs, and how many it has above ``least``."""
    design, found = search.design, []
    contrasts, threshold = (arrays.to_device(x, rows.like) for x in (design.contrasts, least**2))
    count = min(count, rows.fit.budget.width * len(design.contrasts))
    pick = partial(_pick, count=count, center=search.center, against_rest=search.against_rest)
    blocks = list(zip(*blocks_of_tests(rows, tests), strict=True))
    with bar(len(blocks), "pairs", search.progress, unit="block") as shown:
        for some, nodes in blocks:
            parts = [Sums(*own) for own in rows.total(Bound(sums), some)]
            given = search.cells, contrasts, search.testable, nodes, search.factors(some), threshold
            found.append(pick(parts, *given))
            del parts, given
            shown.update()
    return fetched(found, rows, tests)


class PairBlock(NamedTuple):
    """Some pairs on the device. Each array has them on its last axis."""

    tests: Array
    columns: Array  # of the features, with the matrices of a batch side by side
    numbers: Array


def by_blocks(
    rows: Rows, pairs: Pairs, numbers: Host, job: Callable[[PairBlock], list[Array]], most: int
) -> list[Host]:
    """``job`` for at most so many pairs at a time, with a fixed number of uploads and one wait."""
    like, width, count = rows.like, rows.fit.budget.width, len(pairs.test)
    usual = linalg.panels(max(rows.tests, width), _COMPILED_BLOCKS)[0].stop
    size = min(arrays.batch_size(like, count, usual), most)
    size = size if arrays.compiles(like) else -(-count // -(-count // size))  # even blocks
    filled = np.minimum(np.arange(size * -(-count // size)), count - 1)
    test, cuts = pairs.test[filled], linalg.pieces(len(filled), size)
    places = np.array([test, pairs.feature[filled] + test // rows.tests * width])
    keys = [(own, cut) for cut in cuts for own in (0, 1)]
    index = arrays.send_parts(places.astype(arrays.index_dtype(like)), keys, like)
    sent = arrays.send_parts(numbers[..., filled], [(..., cut) for cut in cuts], like)
    found = list(map(job, map(PairBlock, index[::2], index[1::2], sent)))
    return [x[..., :count] for x in arrays.fetch_joined(found)]
