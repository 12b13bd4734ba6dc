"""The innovations of a series: what its own past does not foretell."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_toeplitz

from .._backend import arrays
from .._backend.arrays import Array, Host
from ..core import _serial

_LAGS, _ROWS_A_LAG = 16, 4  # of the filter: enough to undo the differencing of a short memory


def _differences(rows: Array) -> Array:
    return rows[..., 1:, :] - rows[..., :-1, :]


def common_filter(features: Array) -> Host:
    """The autoregression of the first differences, from their mean autocorrelation."""
    xp, steps = arrays.namespace(features), _differences(features)
    lags = max(min(_LAGS, steps.shape[-2] // _ROWS_A_LAG), 1)
    products = _serial.lagged_products(steps - xp.mean(steps, axis=-2, keepdims=True), lags)
    each = np.moveaxis(arrays.fetch(_serial.autocorrelations(products))[0], -2, 0).reshape(lags, -1)
    acf = np.concatenate([[1], each.sum(axis=1) / max(each.any(axis=0).sum(), 1)])
    return np.asarray(solve_toeplitz(acf[:-1], acf[1:]))


def filtered(rows: Array, coefficients: Sequence[float]) -> Array:
    """(..., n, p). One filter serves all columns, so that it keeps every linear relation among
    them. The first row has no past, and gets the innovations' mean."""
    xp, steps = arrays.namespace(rows), _differences(rows)
    found = steps
    for lag, coefficient in enumerate(coefficients, 1):
        earlier = xp.concat([xp.zeros_like(steps[..., :lag, :]), steps[..., :-lag, :]], axis=-2)
        found = found - float(coefficient) * earlier
    return xp.concat([xp.mean(found, axis=-2, keepdims=True), found], axis=-2)
