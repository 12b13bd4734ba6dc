"""The rows of the robust score: each is divided by its length, and then all are fitted together.

Heavy tails mostly come as whole rows that are large, which then count no more than the others.
Each cell's intercept and covariates are fitted again under the weights. A scan's pooled fit is a
ridge regression, and a single test's is least squares.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._memory import Budget
from .._rows import fences, source
from .._rows.sample import (
    Sample,
    are_small,
    compiled_whole,
    loaded_if_small,
    summarised,
    sums_of_squares,
)
from .._rows.source import Source
from .._rows.summary import Detail, Request
from .._rows.transforms import with_means
from ..backend import arrays, linalg
from ..backend.arrays import Array, Bound, DType, Host
from ..backend.linalg import inverse_lengths
from ..core import _ridge, _score
from . import regression
from .exact import LARGE, Factoriser
from .regression import ResponseSketches
from .rows import HeldRows, Scaling, SourceRows, rows_of
from .sketches import Sketches

_RIDGE_MATRICES = 6  # p x p, of the rows' dtype, that are alive at once beside the exact fit
_FEWEST_LEFT = 0.1  # of the rows: what the ridge is taken to leave free, at the least
# The error of the fit, which is all that differs between near copies, is taken from least squares
# if even pairs of rows outnumber the features. A slight ridge keeps that defined in float32.
_ROWS_A_FEATURE, _SLIGHT_RIDGE = 2, 1e-4
_NODE_BLOCK = 2**17  # numbers: the freeing steps hold some eight arrays of this size


@dataclass(frozen=True)
class WeightedFit:
    """Weighted rows X and their pooled residuals R, one part a cell, before any clipping."""

    rows: HeldRows | SourceRows
    squares: tuple[Array, Array]  # (cells, ..., p) and (cells, ..., tests): of X and of R
    testable: Array  # (..., p): 1 for a column that can be compared, else 0
    # (..., p, p): X times this times X' is the hat matrix.
    inverse: Array = None
    dof: tuple[Host, ...] | None = None  # for least squares: what each cell has left
    unit: Array = None  # (p,): for a ridge, the factors from the unweighted unit columns to X
    left: Array = None  # for a ridge: the share of a true difference that stays in R


def _times_rows(block: Array, weights: Array) -> Array:
    return block * weights


def _weighted(cell: Sample, plain: Sample, weights: Array) -> Sample:
    """The cell's ``plain`` rows times the weights, with its weighted intercept and covariates."""
    xp, design = arrays.namespace(weights), [weights] if cell.center else []
    if cell.covariates is not None:
        design.append(weights * xp.astype(cell.covariate_basis().columns, weights.dtype))
    Z = xp.concat(design, axis=-1) if len(design) > 1 else next(iter(design), None)
    rows = plain.rows.map(_times_rows, weights)
    if plain.rows.values is not None and arrays.compiles(weights):  # it can then be compiled whole
        rows = Source.of(plain.rows.values * weights)
    return replace(plain, rows=rows, covariates=Z, eps=cell.spacing, spent=cell.spent)


@compiled_whole("dtype")
def _adjusted_whole(cells: Sequence[Sample], step: Scaling | None, *, dtype: DType) -> list[Array]:
    whole = []
    for cell in cells:
        tiles = iter(cell.in_tiles().adjusted(dtype))
        whole.append(linalg.joined(map(step, tiles) if step else tiles, cell.count, cell.scratch))
    return whole


def _adjusted(
    cells: Sequence[Sample], dtype: DType, budget: Budget, step: Scaling | None = None
) -> list[Sample]:
    """The cells' residuals on their intercepts and covariates, after any ``step``.

    They are kept in memory if they are small.
    """
    block, cells = budget.rows_at_once(dtype), with_means(cells, budget)
    cells = [cell.in_blocks(block) for cell in cells]
    dense = not any(cell.rows.is_streamed or cell.rows.is_sparse for cell in cells)
    if dense and are_small(cells, budget):
        whole = _adjusted_whole(cells, step, dtype=dtype)
        copies = (Source.of(own, copied=True).in_blocks(block) for own in whole)
        return [Sample(own, False, expendable=True) for own in copies]
    each = [cell.adjusted(dtype).rows.in_blocks(block) for cell in cells]
    each = each if step is None else [own.map(step, dtype=step.dtype) for own in each]
    return loaded_if_small([Sample(own, False) for own in each], budget)


_Measured = tuple[list[tuple[int, Array]], fences.Signs]  # with each block's position and weights


def _measured(place: int, cut: slice, unit: Array) -> _Measured:
    return [(cut.start, _score.row_weights(unit))], fences.signs(unit)


def _merged(first: _Measured, second: _Measured) -> _Measured:
    return first[0] + second[0], first[1].merged(second[1])


def _rescaled_weights(scale: Array, rows: Array) -> Array:
    return _score.row_weights(rows * scale[..., None, :])


def _unit_rows(
    cells: Sequence[Sample], scale: Array, dtype: DType, budget: Budget
) -> tuple[list[Sample], list[Array]]:
    """The cells' residuals times ``scale``, with any gross values fenced in; and their weights."""
    n = sum(cell.count for cell in cells)
    step = Scaling(scale * n**0.5, None, dtype, None)
    unit = _adjusted(cells, scale.dtype, budget, step)
    weights, signs = zip(*source.reduce([s.rows for s in unit], _measured, _merged), strict=True)
    given = [cell.rows.in_blocks(budget.rows_at_once(scale.dtype)) for cell in cells]
    if (fenced := fences.fenced(given, fences.ruled(signs, cells))) is None:
        return unit, list(map(source.in_order, weights))
    del unit
    unit = _adjusted(list(map(Sample.with_rows, cells, fenced)), scale.dtype, budget, step)
    rows = [own.rows for own in unit]
    again = inverse_lengths(linalg.total(sums_of_squares(rows)) / n)
    return unit, source.by_row(rows, partial(_rescaled_weights, again))


def _weigh(
    cells: Sequence[Sample], residuals: Sequence[Array], scale: Array, dtype: DType, budget: Budget
) -> tuple[list[Sample], list[Sample]]:
    """The weighted features, and any weighted ``residuals``. ``scale`` gives unit columns."""
    unit, weights = _unit_rows(cells, scale, dtype, budget)
    xp = arrays.namespace(scale)
    given = [Sample.of(xp.astype(r, dtype, copy=False), False) for r in residuals]
    return list(map(_weighted, cells, unit, weights)), list(map(_weighted, cells, given, weights))


def _squares(part: int, X: Array, R: Array) -> list[Array]:
    return [linalg.column_squares(X), linalg.column_squares(R)]


def _squares_of(rows: HeldRows | SourceRows) -> tuple[Array, Array]:
    xp = arrays.namespace(rows.like)
    X, R = map(xp.stack, zip(*rows.total(Bound(_squares), None), strict=True))
    return X, R


def _ridge_weights(fit: _ridge.Ridge, nodes: Host, n: float, budget: Budget) -> Array:
    like = fit.penalty
    most = linalg.block_numbers(like, _NODE_BLOCK)
    size = min(budget.block(like.dtype) or len(nodes), max(most // budget.width, 1))
    cuts, rows = linalg.pieces(len(nodes), size), arrays.to_device(n, like)
    index = arrays.send_parts(nodes.astype(arrays.index_dtype(like)), cuts, like)
    return linalg.joined((_ridge.residual_weights(fit, own, rows) for own in index), len(nodes))


@arrays.compiled(uses_up=("G",))
def _standardised(G: Array) -> tuple[Array, Array]:
    xp, unit = arrays.namespace(G), inverse_lengths(linalg.diagonal(G))
    C = linalg.scale_both_sides(G, unit)
    return linalg.add_diagonal(C, xp.astype(unit == 0, G.dtype)), unit


def _correlations(
    rows: Sequence[Sample], grams: Sequence[Array], constraints: Array, dtype: DType
) -> tuple[Array, Array]:
    """The (p, p) correlations, completed along the constraints; and the inverse lengths."""
    both = Sample(source.concat([own.rows for own in rows]), False)
    C = linalg.total(grams) if grams else both.gram(dtype).matrix
    C, unit = _standardised(C)
    if constraints is not None:
        V = linalg.qr(linalg.ratio(arrays.to_device(constraints, unit), unit[:, None]))[0]
        C += V @ V.mT
    return C, unit


def _by_ridge(sketches: Sketches, constraints: Array, with_inverse: bool) -> WeightedFit:
    fit, cells, nodes = sketches.fit, sketches.samples, sketches.tested_columns()
    budget, columns, like = fit.budget, fit.columns, fit.factor.scale
    xp, n, p = arrays.namespace(like), sum(cell.count for cell in cells), budget.width
    dtype = xp.float32 if n * p * p >= LARGE else fit.dtype  # the ridge is well conditioned
    replace(budget, matrices=fit.matrices + _RIDGE_MATRICES / 2).require(dtype)
    budget.require_more(_RIDGE_MATRICES, dtype)
    weighted = _weigh(cells, (), like, dtype, budget)[0]
    # The sums of two streamed samples give the squares of their residuals, which spares a pass.
    by_sums = len(cells) == 2 and budget.limit is None and any(c.rows.is_streamed for c in cells)
    weighted = summarised(weighted, Request(Detail.PRODUCTS)) if by_sums else weighted
    rows = _adjusted(weighted, dtype, budget)
    grams = [own.gram(dtype).matrix for own in weighted] if by_sums else []
    del weighted
    free = float(np.sum(columns.free)) + len(cells)
    C, unit = _correlations(rows, grams, constraints, dtype)
    inverse = None
    if with_inverse and free > _ROWS_A_FEATURE * p:
        slight = xp.full_like(unit, _SLIGHT_RIDGE)
        inverse = linalg.upper_syrk(linalg.inverse_root(linalg.add_diagonal(C * 1, slight))) / n
    ridge = _ridge.ridge(C, arrays.to_device(columns.used.sum() / free, like, dtype))
    del C
    weights, unit = _ridge_weights(ridge, nodes, free, budget), unit * n**0.5
    spent = p - xp.sum(ridge.penalty * linalg.diagonal(ridge.inverse))
    left = xp.maximum(1 - spent / free, xp.full_like(spent, _FEWEST_LEFT))
    if with_inverse and inverse is None:
        inverse = ridge.inverse / n
    del ridge
    found = rows_of(rows, fit, Scaling(unit, None, dtype, weights), nodes, dtype=dtype)
    scaled = [G * unit[:, None] * unit for G in grams]
    squares = _from_grams(scaled, weights) if grams else _squares_of(found)
    testable = xp.astype(fit.factor.testable, dtype)
    return WeightedFit(found, squares, testable, inverse, None, unit, left)


def _from_grams(grams: Sequence[Array], weights: Array) -> tuple[Array, Array]:
    xp = arrays.namespace(weights)
    of_residuals = [linalg.dot(weights @ G, weights) for G in grams]
    return xp.stack([linalg.diagonal(G) for G in grams]), xp.stack(of_residuals)


def _by_least_squares(sketches: ResponseSketches) -> WeightedFit:
    fit, budget = sketches.fit, sketches.fit.budget
    given = sketches.pooled_residuals
    X, y = _weigh(sketches.samples, given, fit.factor.scale, fit.dtype, budget)
    if any(own.rows.is_streamed for own in X):
        X = summarised(X, Request(Detail.PRODUCTS))
    X = [replace(own, retain=True, expendable=False) for own in X]
    X = [own.in_blocks(budget.block(fit.dtype)) for own in X]
    again = Factoriser(X, budget, scan=False, least=1)(fit.dtype, fit.constraints, search=False)
    rows = regression.fitted(again, X, y, None)[0].rows()
    xp = arrays.namespace(rows.like)
    testable = again.factor.testable * xp.astype(fit.factor.testable, again.dtype)
    inverse = linalg.upper_syrk(again.factor.U)
    return WeightedFit(rows, _squares_of(rows), testable, inverse, again.residual_dof)


def fits(sketches: Sketches, with_inverse: bool) -> list[Callable[[], WeightedFit]]:
    """What makes the weighted fit of the sketches' tests; or two fits, each to be tested."""
    if isinstance(sketches, ResponseSketches):
        return [partial(_by_least_squares, sketches)]
    # A relation that is close but not exact could hide a change, so it is fitted both ways.
    ways = [sketches.fit.constraints, *([None] if sketches.fit.columns.blurred else [])]
    return [partial(_by_ridge, sketches, constraints, with_inverse) for constraints in ways]
