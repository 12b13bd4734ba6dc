"""Step 1: take out each group's intercept and covariates, and give large rows less weight."""

from typing import NamedTuple

from ..backend import linalg
from ..backend.arrays import Array, compiled, epsilon, namespace
from ..backend.rowwise import diagonal, in_strips, row_dots
from ..data.rows import Block, Rows, Terms, sums

# Added to a row's squared length. Without it, a row at the mean would get an infinite weight.
LEAST_SQUARED_LENGTH = 4
# A residual sum of squares below this many roundings of the raw one is that of a constant.
ROUNDINGS = 100


class DesignFit(NamedTuple):
    coefficients: Array  # (groups, ..., p, k)
    rank: Array  # (groups, ..., 1, 1)
    squares: Array  # (groups, ..., p, 1): of the residuals
    varies: Array  # (groups, ..., p, 1): whether the design leaves anything of the feature
    scale: Array  # (..., p, 1): for a pooled variance of 1, or 0 if it varies in too few groups


def standardize(rows: Rows, fewest_groups: int) -> tuple[Rows, DesignFit]:
    """Each group's residuals on its own design, scaled to a pooled variance of 1."""
    gram, products, squares = sums(rows, _design_sums)
    fit = _fit_design(gram, products, squares, sum(rows.counts), fewest_groups)
    return rows.map(_scaled_residuals, fit.scale, by_group=[fit.coefficients]), fit


def divide_by_length(block: Block) -> Block:
    """Heavy tails mostly come as whole rows that are large. This evens them out."""
    squared_lengths = linalg.squared_lengths(block.features.mT)[..., None, :]
    weight = (squared_lengths + LEAST_SQUARED_LENGTH) ** -0.5
    responses = None if block.residuals is None else block.residuals * weight
    return Block(block.features * weight, block.design * weight, residuals=responses)


def slope_shrinkage(residual_variance: Array, p: Array) -> Array:
    """The share of a node's slopes that the weights leave, among p standardised features.

    A row's length includes the node's own noise. To first order, weighting by it adds a constant
    to the diagonal of the precision matrix of Gaussian rows, and changes nothing else.
    """
    return 1 - 2 * residual_variance / (p + LEAST_SQUARED_LENGTH + 2)


def _design_sums(block: Block) -> Terms:
    features, design = block.features, block.design
    squares = in_strips(lambda x: (row_dots(x, x),), features)[0]
    return design @ design.mT, features @ design.mT, squares


@compiled()
def _fit_design(
    gram: Array, products: Array, raw_squares: Array, n: int, fewest_groups: int
) -> DesignFit:
    xp = namespace(gram)
    is_zero = xp.astype(diagonal(gram) == 0, gram.dtype)
    coefficients = linalg.solve(linalg.add_diagonal(gram, is_zero[..., 0]), products.mT).mT
    squares = raw_squares - row_dots(coefficients, products)
    varies = squares > ROUNDINGS * epsilon(gram.dtype) * raw_squares
    varying_groups = xp.sum(xp.astype(varies, gram.dtype), axis=0)
    variance = xp.where(varying_groups >= fewest_groups, xp.sum(squares, axis=0) / n, 0.0)
    rank = xp.sum(1 - is_zero, axis=-2, keepdims=True)
    return DesignFit(coefficients, rank, squares, varies, linalg.inverse_lengths(variance))


def _scaled_residuals(block: Block, scale: Array, coefficients: Array) -> Block:
    design = block.design

    def residuals(features: Array, scale: Array, coefficients: Array) -> Terms:
        fitted = coefficients * design if design.shape[-2] == 1 else coefficients @ design
        return ((features - fitted) * scale,)

    return block._replace(features=in_strips(residuals, block.features, scale, coefficients)[0])
