"""The shape of one sample's residuals, in statistics whose Gaussian distribution is known.

For Gaussian rows, whatever their covariance, the shape that is left after standardising is
independent of the Gram matrices. So it does not matter that those chose the tests and partners.
"""

from typing import NamedTuple

from .._backend import linalg
from .._backend.arrays import compiled, epsilon, namespace
from ._factor import inverse_lengths
from ._shapes import NxQ, One, Q

_HARMLESS = 1e-3  # a relative error in the leverages that is small beside their spread


class Shape(NamedTuple):
    """One entry a test."""

    kurtosis: Q
    partner_kurtosis: Q
    far: Q  # the rows in which the partner is beyond its standard deviation
    far_share: Q  # their share of the squared residuals, once the partner is fitted


def _unit(columns: NxQ) -> NxQ:
    return columns * inverse_lengths(linalg.dot(columns.mT, columns.mT))[..., None, :]


@compiled()
def shape(residuals: NxQ, partners: NxQ) -> Shape:
    xp, n = namespace(residuals), residuals.shape[-2]
    r, x = _unit(residuals).mT, _unit(partners).mT
    kurtosis = linalg.dot(squares := r * r, squares)
    squares = x * x
    r -= x * linalg.dot(r, x)[..., None]
    r *= r
    far = xp.astype(squares > 1 / n, x.dtype)
    share = linalg.dot(far, r) / xp.sum(r, axis=-1)
    return Shape(n * kurtosis, n * linalg.dot(squares, squares), xp.sum(far, axis=-1), share)


@compiled()
def shared_kurtosis(residuals: NxQ) -> One:
    """That of the rows' lengths. It is above 1 where the tests are large in the same rows."""
    unit = _unit(residuals)
    squares = linalg.dot(unit, unit)
    return linalg.dot(squares, squares) * (residuals.shape[-2] / residuals.shape[-1] ** 2)


@compiled()
def growth(residuals: NxQ, partners: NxQ, sizes: NxQ) -> Q:
    """Glejser's (1969) normal score for larger residuals in larger rows, given the partner."""
    xp, n = namespace(residuals), residuals.shape[-2]
    partners = _unit(partners)
    residuals = residuals - partners * xp.sum(residuals * partners, axis=-2, keepdims=True)
    r, x = (_unit(x - xp.mean(x, axis=-2, keepdims=True)) for x in (xp.abs(residuals), sizes))
    return xp.sum(r * x, axis=-2) * (n - 1) ** 0.5


@compiled()
def leverage_spread(columns: NxQ) -> One:
    """The sum of squared leverages: Mardia's multivariate kurtosis, over n.

    NaN if the columns are so nearly dependent that rounding would show in it.
    """
    xp, unit = namespace(columns), _unit(columns)
    U = linalg.inverse_root(linalg.gram(unit))
    white, error = unit @ U, xp.sum(U * U) * epsilon(U.dtype)
    spread = xp.sum(linalg.dot(white, white) ** 2)
    return xp.where(error < _HARMLESS, spread, xp.full_like(spread, xp.nan))
