"""The shape of one sample's residuals, in statistics whose Gaussian distribution is known.

For Gaussian rows, whatever their covariance, the shape that is left after standardising is
independent of the Gram matrices. So it does not matter that those chose the tests and partners.
"""

from typing import NamedTuple

from .._backend import linalg
from .._backend.arrays import Array, compiled, namespace
from ._factor import inverse_lengths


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
    r2, x2 = r * r, x * x
    far, rest = xp.astype(n * x2 > 1, x.dtype), (r - x * xp.sum(r * x, axis=-2, keepdims=True)) ** 2
    share = xp.sum(far * rest, axis=-2) / xp.sum(rest, axis=-2)
    return Shape(
        n * xp.sum(r2 * r2, axis=-2), n * xp.sum(x2 * x2, axis=-2), xp.sum(far, axis=-2), share
    )


@compiled()
def leverage_spread(columns: Array) -> Array:
    """The sum of squared leverages: Mardia's multivariate kurtosis, over n. NaN if singular."""
    white = _unit(columns) @ linalg.inverse_root(linalg.gram(_unit(columns)))
    return namespace(white).sum(linalg.dot(white, white) ** 2)
