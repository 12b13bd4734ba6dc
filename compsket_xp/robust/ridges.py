"""Two ridge regressions of every feature on all others, from one inverse each.

With C the correlations and L the diagonal matrix of penalties, row j of (C + L)^-1 holds feature
j's regression. It is kept as the smoother C (C + L)^-1. With more features than rows, Woodbury's
identity gives that from an n x n matrix, and as two thin factors.
"""

from typing import NamedTuple

from ..backend import linalg
from ..backend.arrays import Array, compiled, epsilon, namespace
from ..backend.products import spd_inverse
from ..backend.rowwise import at_least, diagonal, in_strips, row_dots
from . import constraints
from .correlations import Matrix

# Penalties are these numbers times p / n.
WEAK_PENALTY = 0.1
STRONG_PENALTY = 10.0  # and times each feature's residual variance under the weak one
ROWS_FOR_CONSTRAINTS = 2  # a feature. With fewer, chance too gives directions of little variance
ROUNDINGS = 4  # times the root of p: rounding moves an eigenvalue of the correlations by less


class Ridge(NamedTuple):
    smoother: Matrix
    penalties: Array  # (..., p, 1)
    pivots: Array  # (..., p, 1): the diagonal of (C + L)^-1
    spread: Array  # (..., p, 1): the root of the diagonal of (C + L)^-1 C (C + L)^-1
    parameters: Array  # (..., 1, 1): the effective number that each node's fit spends


class Ridges(NamedTuple):
    correlations: Matrix  # with a variance of 1 along any constraints
    variances: Array  # (..., p, 1): their diagonal
    weak: Ridge
    strong: Ridge
    # (..., 3, 1): how many directions have under the exact, the usual and the loose variance.
    constraint_counts: Array


@compiled("constraint_variance", "may_be_constrained")
def ridges(
    correlations: Matrix,
    tested: Array,
    n: Array,
    *,
    constraint_variance: float,
    may_be_constrained: bool,
) -> Ridges:
    """`tested` is 1 for a feature that takes part, and `n` counts the rows that the fits have."""
    xp = namespace(tested)
    p = xp.sum(tested, axis=-2, keepdims=True)
    rounding = ROUNDINGS * tested.shape[-2] ** 0.5 * epsilon(tested.dtype)
    weak_penalty = at_least(WEAK_PENALTY * p / n, rounding)
    counts, variances = xp.concat([0 * p] * 3, axis=-2), xp.ones_like(tested)

    if may_be_constrained and correlations.right is None:
        whole = correlations.left
        inverse = _penalized_inverse(whole, weak_penalty * variances)
        directions = constraints.least_varying(whole, inverse, weak_penalty)
        del inverse
        has_rows = xp.astype(n > ROWS_FOR_CONSTRAINTS * p, p.dtype)
        directions = directions._replace(basis=has_rows * directions.basis)
        bars = constraints.EXACT_VARIANCE, constraints.USUAL_VARIANCE, constraints.LOOSE_VARIANCE
        each = [constraints.count(directions, max(bar, rounding)) for bar in bars]
        counts = xp.concat(each, axis=-2)
        factor = constraints.constraints(directions, max(constraint_variance, rounding))
        correlations = Matrix(whole + factor @ factor.mT)
        variances = diagonal(correlations.left)

    ridge = _primal if correlations.right is None else _dual
    weak = ridge(correlations.left, weak_penalty * xp.ones_like(tested), tested)
    penalties = at_least(STRONG_PENALTY * p / n / weak.pivots, rounding)
    return Ridges(
        correlations, variances, weak, ridge(correlations.left, penalties, tested), counts
    )


def solve(ridge: Ridge, covariances: Array) -> Array:
    """The coefficients of some responses, from their (..., responses, p) covariances."""
    scaled, smoother = covariances / ridge.penalties.mT, ridge.smoother
    smoothed = scaled @ smoother.left
    return scaled - (smoothed if smoother.right is None else smoothed @ smoother.right)


def _penalized_inverse(correlations: Array, penalties: Array) -> Array:
    return spd_inverse(linalg.add_diagonal(correlations * 1, penalties[..., 0]))


def _primal(correlations: Array, penalties: Array, tested: Array) -> Ridge:
    xp, inverse = namespace(correlations), _penalized_inverse(correlations, penalties)
    pivots = diagonal(inverse) * 1
    (shrunk,) = in_strips(lambda rows: (row_dots(rows * penalties.mT, rows),), inverse)
    inverse *= -penalties
    smoother = Matrix(linalg.add_diagonal(inverse, xp.ones_like(tested)[..., 0]))
    spread = xp.sqrt(at_least(pivots - shrunk, 0))
    return Ridge(smoother, penalties, pivots, spread, _parameters(penalties, pivots, tested))


def _dual(features: Array, penalties: Array, tested: Array) -> Ridge:
    """`features` is (..., p, n), and its Gram matrix is the correlations."""
    xp = namespace(features)
    kernel = linalg.gram(features * penalties**-0.5)
    left = features @ spd_inverse(linalg.add_diagonal(kernel, xp.ones_like(kernel[..., 0])))
    right = features / penalties
    # A pivot is least for a feature that is uncorrelated with all others. Rounding could pass that.
    pivots = xp.maximum((1 - row_dots(left, right)) / penalties, 1 / (1 + penalties))
    spread = xp.sqrt(row_dots(left, left)) / penalties
    smoother = Matrix(left, right.mT)
    return Ridge(smoother, penalties, pivots, spread, _parameters(penalties, pivots, tested))


def _parameters(penalties: Array, pivots: Array, tested: Array) -> Array:
    """The trace of the smoother."""
    return namespace(tested).sum(tested * (1 - penalties * pivots), axis=-2, keepdims=True)
