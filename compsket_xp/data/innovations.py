"""The innovations of a series: what its own past does not foretell."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_toeplitz

from ..backend import arrays, linalg
from ..backend.arrays import Array, Host
from . import gross_values
from .autocorrelation import autocorrelations, lagged_products
from .group import Group

LAGS, _ROWS_A_LAG = 16, 4  # of the filter: enough to undo the differencing of a short memory
LONGEST_SEASON = 512  # rows: that holds the hours of a week, and the days of a year
# A partial autocorrelation marks a season if it is above this size, which adds 5% to a variance,
# and above so many standard errors.
_SEASONAL, _BEYOND_CHANCE = 0.15, 4


def _differences(rows: Array) -> Array:
    return rows[..., 1:, :] - rows[..., :-1, :]


class Filter(NamedTuple):
    """One serves all columns, so that it keeps every linear relation among them."""

    weights: Host  # (n - 1, 1), of the first differences
    coefficients: list[float]  # of their autoregression


def _weights(steps: Array) -> Host:
    """Below 1 for a difference that is gross in some column, as at a spike or a large step."""
    xp, given = arrays.namespace(steps), Group.of(steps)
    if (fenced := gross_values.moved_in([given], steps.dtype)[0]) is given:
        return np.ones((steps.shape[-2], 1))
    moved = fenced.rows.dense()
    excess = xp.max(linalg.ratio(xp.abs(steps - moved), xp.abs(moved)), axis=-1)
    return 1 / (1 + arrays.fetch(excess)[0].reshape(-1, steps.shape[-2]).max(axis=0))[:, None]


def _season(acf: Host, count: int) -> int:
    """The longest lag beyond `LAGS` with a clear partial autocorrelation, or else 0.

    This is Durbin and Levinson's recursion, for a series of `count` rows.
    """
    least = max(_SEASONAL, _BEYOND_CHANCE / np.sqrt(count))
    season, coefficients, left = 0, np.zeros(0), 1.0
    for lag in range(1, len(acf)):
        partial = (acf[lag] - coefficients @ acf[lag - 1 : 0 : -1]) / left
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
        left *= 1 - partial**2
        if lag > LAGS and abs(partial) > least:
            season = lag
    return season


def common_filter(features: Array) -> Filter:
    """The autoregression of the first differences, from their mean autocorrelation.

    It reaches `LAGS` beyond any season.
    """
    xp, weights = arrays.namespace(features), _weights(steps := _differences(features))
    steps = steps * arrays.to_device(weights, steps)
    lags = max(min(LONGEST_SEASON + LAGS, steps.shape[-2] // _ROWS_A_LAG), 1)
    products = lagged_products((steps - xp.mean(steps, axis=-2, keepdims=True)).mT, lags=lags)
    each = arrays.fetch(autocorrelations(products))[0].reshape(-1, lags).T
    acf = np.concatenate([[1], each.sum(axis=1) / max(each.any(axis=0).sum(), 1)])
    acf = acf[: _season(acf, steps.shape[-2]) + LAGS + 1]
    return Filter(weights, solve_toeplitz(acf[:-1], acf[1:]).tolist())


def filtered(rows: Array, by: Filter) -> Array:
    """(..., n, p). The first row has no past, and gets the innovations' mean."""
    xp = arrays.namespace(rows)
    found, lags = _differences(rows) * arrays.to_device(by.weights, rows), len(by.coefficients)
    padded = xp.concat([xp.zeros_like(found[..., :lags, :]), found], axis=-2)
    for lag, coefficient in enumerate(by.coefficients, 1):
        found = found - coefficient * padded[..., lags - lag : -lag, :]
    return xp.concat([xp.mean(found, axis=-2, keepdims=True), found], axis=-2)
