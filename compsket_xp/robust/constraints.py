"""Directions in which the rows do not vary, as after a layer norm or among log-ratios.

Under such a constraint every feature is a function of the others, and no residual is left. Giving
those directions a variance of 1 makes each node's fit a regression on contrasts of the others.
"""

from typing import NamedTuple

from ..backend import linalg
from ..backend.arrays import Array, device, epsilon, namespace
from ..backend.products import spd_inverse
from ..backend.rowwise import diagonal, row_dots

MOST_CONSTRAINTS = 32
USUAL_VARIANCE = 1e-4  # of a constraint. Rounding to bfloat16 or to two decimals leaves 1e-5
# Between these, a direction may be a rounded constraint or a close relation that could change.
EXACT_VARIANCE, LOOSE_VARIANCE = 1e-7, 1e-2
POWER_STEPS = 6  # with four, a layer norm is missed where features take a quarter of the rows
SHARPENING_STEPS = 3  # they decide a variance that is three times above or below the threshold
_SHIFT = 200  # roundings: it keeps Cholesky's factor of nearly parallel columns defined
_PRIME = 46337  # the largest whose square is an int32


class Directions(NamedTuple):
    """Those of least variance. `basis` is orthonormal, but for columns that rounding has taken."""

    basis: Array  # (..., p, k)
    covariances: Array  # (..., k, k)


def least_varying(correlations: Array, ridge_inverse: Array, penalty: Array) -> Directions:
    """By subspace iteration, which unlike an eigendecomposition never waits for the device.

    `ridge_inverse` is (correlations + penalty I)^-1. Multiplying by `penalty` times it leaves a
    constraint's direction as it is, and shrinks every other.
    """
    basis = _scrambled(correlations)
    for _ in range(POWER_STEPS):
        basis = _orthonormal(penalty * (ridge_inverse @ basis))
    return Directions(basis, basis.mT @ (correlations @ basis))


def constraints(directions: Directions, largest_variance: float) -> Array:
    """(..., p, k): times its transpose, it is the projector on the directions of less variance."""
    identity = linalg.identity(directions.covariances)
    projector = spd_inverse(directions.covariances / largest_variance + identity)
    for _ in range(SHARPENING_STEPS):  # McWeeny's purification drives each eigenvalue to 0 or 1
        projector = projector @ projector @ (3 * identity - 2 * projector)
    return directions.basis @ projector


def count(directions: Directions, largest_variance: float) -> Array:
    """(..., 1, 1): the number of constraints, which is the trace of their projector."""
    factor = constraints(directions, largest_variance)
    xp = namespace(factor)
    return xp.round(xp.sum(row_dots(factor, factor), axis=-2, keepdims=True))


def _orthonormal(basis: Array) -> Array:
    """Cholesky's form of QR, which a card can do for a whole batch at once."""
    gram = basis.mT @ basis
    shift = _SHIFT * epsilon(gram.dtype) * diagonal(gram)[..., 0]
    return basis @ linalg.inverse_root(linalg.add_diagonal(gram, shift))


def _scrambled(like: Array) -> Array:
    """(p, k) numbers that are as good as random. They need no seed, and are alike in all dtypes."""
    xp, p = namespace(like), like.shape[-1]
    width = min(MOST_CONSTRAINTS, p)
    numbers = xp.arange(p * width, dtype=xp.int32, device=device(like)) % _PRIME
    for _ in range(3):
        numbers = (numbers * numbers + _PRIME // 3) % _PRIME
    return xp.reshape(xp.astype(numbers, like.dtype) / _PRIME - 0.5, (p, width))
