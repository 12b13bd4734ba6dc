"""What dependence among the rows, or a least-squares fit, does to the variance of the robust score.

A pair's *terms* are its weighted, clipped x times its residual, less their common slope. For
clusters, the factor is the variance of the terms' sums over that of the terms. For a series it is
Bartlett's, from the autocorrelations of x and r, or that of the terms themselves if that is larger.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from .._fit.rows import HeldRows, Rows, SourceRows, Tests, of_tests, side_by_side
from .._fit.weighted import WeightedFit
from .._input.design import Design
from .._rows import matrices
from .._rows.sample import Sample
from ..backend import arrays, linalg
from ..backend.arrays import Array, Bound, Host
from ..core import _score, _serial
from ..core._score import Moments
from . import unit_sums
from .pairs import Cells, PairBlock, Pairs, by_blocks

_TERMS = 2**20  # at once; several arrays of that size are alive
_HELD_COPIES = 2  # of X and R: in the clusters' order, and on the way there
_SERIES_COPIES = 4  # the rows, their lagged products, and two forms of their autocorrelations
_LONGEST_HELD = 2**27  # numbers. A longer series is taken in windows, which are its blocks
_SHORTEST_WINDOW, _MOST_LAGS = 1000, 4096  # rows: a year of days fits in a window nearly thrice
_LEAST_FACTOR = 1e-9  # where the samples are copies, nothing but rounding is left of a score


def _deviations(bound: Array, mean: Array, contrast: Array, part: int, X: Array) -> Array:
    """T: a cell's clipped, centred columns times its weight. The score is T'R."""
    return (_score.clipped(X, bound) - mean[part, ...]) * contrast[part, ...]


def _with_design(deviations: Bound, part: int, X: Array, R: Array) -> list[Array]:
    return [linalg.transposed(X) @ deviations(part, X)]


def _less_fit(deviations: Bound, coef: Array, part: int, X: Array) -> Array:
    return deviations(part, X) - X @ coef


def unexplained(fit: WeightedFit, bound: Array, x: Moments) -> Bound:
    """For two samples: what gives, from a cell's unclipped X, the part of T that the fit leaves."""
    xp = arrays.namespace(bound)
    first = xp.stack([xp.ones_like(x.squares[0, ...]), xp.zeros_like(x.squares[0, ...])])
    deviations = Bound(
        _deviations, arrays=(bound, x.mean, _score.centred_contrast(first, x.squares))
    )
    products = fit.rows.total(Bound(_with_design, arrays=(deviations,)), None)
    coef = fit.inverse @ linalg.total(own for (own,) in products)
    return Bound(_less_fit, arrays=(deviations, coef))


def _hat_sums(left: Bound, inverse: Array, part: int, X: Array, R: Array) -> list[Array]:
    W = left(part, X)
    return [linalg.dot(W.mT, W.mT)[..., None, :], inverse @ linalg.gram(X)]


def of_leverage(fit: WeightedFit, left: Bound, x: Moments, cells: Cells) -> Array:
    """(2, ..., 1, p): the factors that make the variance unbiased, whatever each sample's noise.

    Least squares mixes the two samples' noise in each one's residuals. With M the expected sums of
    squared residuals for a unit of noise in each sample, they solve for the variance of W'r.
    """
    xp = arrays.namespace(x.squares)
    (w1, H1), (w2, H2) = fit.rows.total(Bound(_hat_sums, arrays=(left, fit.inverse)), None)

    def trace(matrix: Array) -> Array:
        return xp.sum(linalg.diagonal(matrix), axis=-1)[..., None, None]

    def inner(A: Array, B: Array) -> Array:
        return xp.sum(A * B.mT, axis=(-2, -1))[..., None, None]

    own = [inner(H, H) + cells.free[i, ...] + 1 - 2 * trace(H) for i, H in enumerate((H1, H2))]
    shared = inner(H1, H2)
    solved = xp.stack([own[1] * w1 - shared * w2, own[0] * w2 - shared * w1])
    solved = linalg.ratio(solved, own[0] * own[1] - shared**2)
    squares = x.squares * (xp.flip(x.squares, axis=0) / xp.sum(x.squares, axis=0)) ** 2
    return xp.maximum(solved / squares, xp.full_like(squares, _LEAST_FACTOR)) * cells.free


def _pair_numbers(pairs: Pairs, design: Design) -> Host:
    """(cells, 4, pairs): the cell's weight, the means of x and r, and the common slope."""
    slope = pairs.xr.sum(axis=0) / pairs.xx.sum(axis=0) + 0 * pairs.xr
    return np.stack([pairs.contrast(design), pairs.x_mean, pairs.r_mean, slope], axis=1)


def _of_rows(cell: Array, numbers: Array, which: int) -> Array:
    """(rows, pairs): one of the ``_pair_numbers`` of each row's cell."""
    return arrays.namespace(cell).take(numbers[:, which, :], cell, axis=0)


def _factors_of_terms(x: Array, r: Array, number: Callable[[int], Array]) -> tuple[Array, Array]:
    """T and e, whose product is the terms. ``number`` gives each of the rows' ``_pair_numbers``."""
    x = x - number(1)
    return x * number(0), r - number(2) - number(3) * x


def _pairs_at_once(rows: Rows) -> int:
    budget, numbers = rows.fit.budget, linalg.block_numbers(rows.like, _TERMS)
    numbers = min(numbers, (budget.block(rows.like.dtype) or numbers) * budget.width)
    return max(numbers // sum(rows.counts), 1)


@arrays.compiled("shapes")
def _cluster_ratios(
    held: Sequence[Array], cell: Array, block: PairBlock, *, shapes: unit_sums.Shapes
) -> Array:
    xp, (X, R, *left) = arrays.namespace(cell), held
    x, r = linalg.columns(X, block.columns), linalg.columns(R, block.tests)
    T, e = _factors_of_terms(x, r, partial(_of_rows, cell, block.numbers))
    ratios = []
    for terms in (own * e for own in (T, *(linalg.columns(W, block.columns) for W in left))):
        ratios.append(linalg.ratio(unit_sums.squares(terms, shapes), linalg.column_squares(terms)))
    return reduce(xp.maximum, ratios)


def kept_of_clusters(samples: Sequence[Sample], codes: Host) -> float:
    """The share of the clusters that is left by covariates which are constant within them."""
    kept = [1.0]
    for sample, cut in zip(samples, linalg.runs(own.count for own in samples), strict=True):
        if sample.covariates is not None:
            basis = arrays.fetch(sample.covariate_basis().columns)[0]
            _, own, sizes = np.unique(codes[cut], return_inverse=True, return_counts=True)
            sums = np.zeros((len(sizes), *basis.shape[:-2], basis.shape[-1]))
            np.add.at(sums, own, np.moveaxis(basis, -2, 0))
            taken = np.max(np.sum(sums.T**2 / sizes, axis=(0, -1))) / len(sizes)
            kept.append(max(1 - taken, 1 / len(sizes)) / (1 - basis.shape[-1] / (sample.count + 1)))
    return min(kept)


@dataclass(frozen=True)
class Clusters:
    """The rows of all cells, cluster by cluster."""

    rows: Rows
    held: Sequence[Array]  # X, R, and for two samples the part of T that the fit leaves
    cell: Array  # of each row; rows of zeros fill the tables, and are in a cell of their own
    shapes: unit_sums.Shapes  # of the tables that the rows are in
    kept: float  # the share of the clusters that intercepts and covariates leave free

    @classmethod
    def of(
        cls, fit: WeightedFit, bounds: list[Array], codes: Host, left: Bound | None, kept: float
    ) -> "Clusters":
        """``bounds`` are those at which the fit's X and R are clipped."""
        rows: Rows = fit.rows
        purpose, copies = "Summing over clusters or pairs", _HELD_COPIES + (left is not None) / 2
        if rows.is_streamed:  # the parts may share one reading
            rows = rows.in_memory(copies + 1, purpose)
        else:
            rows = rows.with_room_for(copies, purpose)
        columns: list[list[Array]] = [[], [], []]
        for part in range(len(rows.counts)):
            for X, R in rows.chunks(part, None):
                columns[0].append(_score.clipped(X, bounds[0]))
                columns[1].append(_score.clipped(R, bounds[1]))
                if left is not None:  # the fit's own error is all that differs between near copies
                    columns[2].append(left(part, X))
        order, shapes = unit_sums.layout(codes)
        cell = np.repeat(range(len(rows.counts) + 1), [*rows.counts, 1])
        xp, index = arrays.namespace(rows.like), arrays.indices([order, cell[order]], rows.like)

        def in_tables(parts: list[Array]) -> Array:
            joined = xp.concat([*parts, xp.zeros_like(parts[0][..., :1, :])], axis=-2)
            parts.clear()  # which frees them
            return xp.take(side_by_side(joined), index[0, :], axis=0)

        held = [in_tables(own) for own in columns if own]
        sizes = rows.holding([[(held[0], rows.like[..., :0, :] * 1)]])  # without the rows
        return cls(sizes, held, index[1, :], shapes, kept)

    def refined(self, pairs: Pairs, design: Design, dof: Host, least: float) -> Pairs:
        work = partial(_cluster_ratios, self.held, self.cell, shapes=self.shapes)
        numbers, most = _pair_numbers(pairs, design), _pairs_at_once(self.rows)
        numbers = np.concatenate([numbers, 0 * numbers[:1]])
        (ratios,) = by_blocks(self.rows, pairs, numbers, lambda block: [work(block)], most)
        factors = np.maximum(ratios, _LEAST_FACTOR) / self.kept
        return pairs.with_variances(pairs.variances * factors, design, dof)


def _lagged(lags: tuple[int, ...], part: int, X: Array, R: Array) -> list[Array]:
    """The lagged products of a window's X and R, and of a column of ones."""
    xp = arrays.namespace(X)
    centred = [x - xp.mean(x, axis=-2, keepdims=True) for x in (X, R)]
    ones = xp.ones_like(side_by_side(R)[:, :1])
    return [_serial.lagged_products(x, lags[part]) for x in (*centred, ones)]


def _lagged_terms(
    lags: tuple[int, ...], held: bool, block: PairBlock, cell: Array, part: int, X: Array, R: Array
) -> list[Array]:
    """``cell`` is that of each row, if the window has the rows of several."""
    x, r = linalg.columns(side_by_side(X), block.columns), side_by_side(R)

    def number(which: int) -> Array:
        if cell is None:
            return block.numbers[part, which, :]
        return _of_rows(cell, block.numbers, which)

    T, e = _factors_of_terms(x, linalg.columns(r, block.tests) if held else r, number)
    return [_serial.lagged_products(T * e - number(4), lags[part])]


@dataclass(frozen=True)
class Series:
    """Each part of ``rows`` is a series: a sample, or all cells of a modifier in time order."""

    rows: Rows
    counts: Host  # the rows of each cell
    cell: Array  # of each row, for a modifier
    x: list[Array]  # for each series: the (..., lags, p) autocorrelations
    weighted_r: list[Array]  # and those of the residuals, times each lag's weight
    clear: list[Host]  # (tests, lags): 1 for the lags that clearly matter
    persistence: float  # the mean autocorrelation of the features at lag 1

    @classmethod
    def of(cls, clipped: HeldRows | SourceRows, design: Design) -> "Series":
        rows, cell, contrast = _in_time_order(clipped, design)
        in_windows = isinstance(rows, SourceRows)
        most = min(_MOST_LAGS, rows.fit.budget.block(rows.like.dtype) or _MOST_LAGS)
        lags = tuple(max(min(n - 1, most) if in_windows else n - 1, 1) for n in rows.counts)
        x, weighted, clear = [], [], []
        for count, (*products, ones) in zip(
            rows.counts, rows.total(Bound(_lagged, (lags,)), None), strict=True
        ):
            of_x, of_r = map(_serial.autocorrelations, products)
            pairs = arrays.namespace(ones).round(ones[1:, :]) / count
            sent = arrays.to_device(count * 1.0, pairs), pairs if contrast is None else contrast
            weights, matter = _serial.lag_weights(of_x, of_r, pairs, *sent)
            x.append(of_x)
            weighted.append(of_r * weights)
            clear.append(matter)
        *clear, first = arrays.fetch(*clear, *[matrices.stacked([own[..., :1, :] for own in x])])
        of_tests = [np.repeat(own.reshape(-1, own.shape[-2]), rows.tests, axis=0) for own in clear]
        return cls(rows, np.array(clipped.counts), cell, x, weighted, of_tests, float(first.mean()))

    def factors(self, tests: Tests) -> Array:
        """(series, ..., tests, p): Bartlett's, but never below 1."""
        xp = arrays.namespace(self.rows.like)
        each = zip(self.x, self.weighted_r, strict=True)
        excess = xp.stack([linalg.transposed(of_tests(r, tests)) @ x for x, r in each])
        return 1 + excess + xp.abs(excess)

    def _own_factors(self, pairs: Pairs, design: Design) -> Host:
        """(series, pairs): from the autocorrelations of the pairs' own terms."""
        numbers, held = _pair_numbers(pairs, design), isinstance(self.rows, HeldRows)
        mean = numbers[:, 0] * (pairs.xr - numbers[:, 3] * pairs.xx) / self.counts[:, None]
        lags = tuple(int(np.flatnonzero(own.any(axis=0)).max(initial=0)) + 1 for own in self.clear)

        def job(block: PairBlock) -> list[Array]:
            task = Bound(_lagged_terms, (lags, held), (block, self.cell))
            return [own for (own,) in self.rows.total(task, None if held else block.tests)]

        most = _pairs_at_once(self.rows) if held else self.rows.pair_block
        found = by_blocks(
            self.rows, pairs, np.concatenate([numbers, mean[:, None]], axis=1), job, most
        )
        each = zip(map(_serial.autocorrelations, found), self.clear, strict=True)
        return np.array(
            [1 + 2 * np.sum(a * own[pairs.test, : len(a)].T, axis=0) for a, own in each]
        )

    def _bartlett(self, pairs: Pairs) -> Host:
        def job(block: PairBlock) -> list[Array]:
            each = zip(map(side_by_side, self.x), map(side_by_side, self.weighted_r), strict=True)
            chosen = (
                (linalg.columns(x, block.columns), linalg.columns(r, block.tests)) for x, r in each
            )
            return [linalg.dot(x.mT, r.mT) for x, r in chosen]

        unused, most = np.zeros((1, len(pairs.test))), _pairs_at_once(self.rows)
        return np.asarray(1 + 2 * np.maximum(by_blocks(self.rows, pairs, unused, job, most), 0))

    def refined(self, pairs: Pairs, design: Design, dof: Host, least: float) -> Pairs:
        """Only those pairs are worked out that could be a test's strongest, or above ``least``."""
        if not any(own.any() for own in self.clear):
            return pairs
        variances, done = pairs.variances.copy(), np.zeros(len(pairs.test), bool)
        wanted = np.isin(np.arange(len(done)), pairs.leads()) | (pairs.z > least)
        for _ in range(2):
            if len(at := np.flatnonzero(wanted & ~done & (pairs.z > 0))):
                some = pairs.at(at)
                variances[:, at] *= np.maximum(
                    self._own_factors(some, design) / self._bartlett(some), 1
                )
                pairs, done = pairs.with_variances(variances, design, dof), done | wanted
            best = np.zeros(pairs.test.max() + 1)
            np.maximum.at(best, pairs.test, pairs.z * done)
            wanted = pairs.z > best[pairs.test]
        return pairs


def _in_time_order(clipped: HeldRows | SourceRows, design: Design) -> tuple[Rows, Array, Array]:
    """The series; and for a modifier, each row's cell and the autocorrelation of its weight."""
    budget, size = clipped.fit.budget, _SERIES_COPIES * clipped.nbytes
    if design.times is None:
        long = sum(clipped.counts) * budget.width > _LONGEST_HELD or not budget.has_room_for(size)
        window = min(budget.block(clipped.like.dtype) or _SHORTEST_WINDOW, max(clipped.counts))
        if long and window >= _SHORTEST_WINDOW:
            return clipped, None, None
        return clipped.in_memory(_SERIES_COPIES, "Allowing for a series"), None, None
    rows, order = (
        clipped.in_memory(_SERIES_COPIES, "Allowing for a series"),
        np.argsort(design.times),
    )
    xp, cell = arrays.namespace(rows.like), np.repeat(range(len(rows.counts)), rows.counts)[order]
    centred = ([x - xp.mean(x, axis=0) for x in own] for own in zip(*rows.whole(), strict=True))
    X, R = (matrices.take(matrices.stacked(own), order, -2) for own in centred)
    weights = design.contrasts[:, cell].T
    products = _serial.lagged_products(weights - weights.mean(axis=0), len(cell) - 1)
    # One factor serves all comparisons, so each lag takes the one that it matters most for.
    each = _serial.autocorrelations(products)
    contrast = np.take_along_axis(each, np.abs(each).argmax(axis=1, keepdims=True), axis=1)
    whole = rows.holding([[(X, R)]], counts=[len(cell)])
    return whole, arrays.indices(cell, X), arrays.to_device(contrast, X)
