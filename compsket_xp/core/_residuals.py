"""The shape of one sample's residuals, in statistics whose Gaussian distribution is known.

For Gaussian rows, whatever their covariance, the shape that is left after standardising is
independent of the Gram matrices. So it does not matter that those chose the tests and partners.
"""

from typing import NamedTuple

from .._backend import linalg
from .._backend.arrays import Array, compiled, epsilon, namespace
from ._factor import inverse_lengths

_HARMLESS = 1e-3  # a relative error in the leverages that is small beside their spread


class Shape(NamedTuple):
    """One entry a test."""

    kurtosis: Array
    partner_kurtosis: Array
    far: Array  # the rows in which the partner is beyond its standard deviation
    far_share: Array  # their share of the squared residuals, once the partner is fitted


def _unit(columns: Array) -> Array:
    return columns * inverse_lengths(namespace(columns).sum(columns**2, axis=-2, keepdims=True))


@compiled()
def shape(residuals: Array, partners: Array) -> Shape:
    xp, n, r, x = namespace(residuals), residuals.shape[-2], _unit(residuals), _unit(partners)
    kurtoses = [n * xp.sum((v * v) ** 2, axis=-2) for v in (r, x)]
    r -= x * xp.sum(r * x, axis=-2, keepdims=True)
    r *= r
    far = xp.astype(xp.abs(x) > n**-0.5, x.dtype)
    share = xp.sum(far * r, axis=-2) / xp.sum(r, axis=-2)
    return Shape(kurtoses[0], kurtoses[1], xp.sum(far, axis=-2), share)


@compiled()
def leverage_spread(columns: Array) -> Array:
    """The sum of squared leverages: Mardia's multivariate kurtosis, over n.

    NaN if the columns are so nearly dependent that rounding would show in it.
    """
    xp, U = namespace(columns), linalg.inverse_root(linalg.gram(_unit(columns)))
    white = _unit(columns) @ U
    spread, error = xp.sum(linalg.dot(white, white) ** 2), xp.sum(U * U) * epsilon(U.dtype)
    return xp.where(error < _HARMLESS, spread, xp.full_like(spread, xp.nan))
