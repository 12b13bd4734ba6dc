"""Sums of lagged products, by Fourier transforms. Each series runs along the last axis."""

from scipy.fft import next_fast_len

from ..backend import linalg
from ..backend.arrays import Array, compiled, namespace
from ..backend.rowwise import in_strips, row_dots


def _size(length: int, lags: int) -> int:
    """Of a transform in which no lag wraps around. It is even."""
    return 2 * int(next_fast_len((length + lags) // 2 + 1, real=True))


@compiled("lags")
def lagged_products(series: Array, *, lags: int) -> Array:
    """(..., lags + 1): each row's sum of x[i] x[i + lag], from lag 0."""
    xp, fft, size = namespace(series), linalg.fft(series), _size(series.shape[-1], lags)

    def of_strip(series: Array) -> tuple[Array]:
        spectrum = fft.rfft(series, n=size)
        products = fft.irfft(spectrum * xp.conj(spectrum), n=size)
        return (xp.astype(products[..., : lags + 1], series.dtype),)

    return in_strips(of_strip, series)[0]


def autocorrelations(products: Array) -> Array:
    """(..., lags), from lag 1."""
    return linalg.ratio(products[..., 1:], products[..., :1])


def spectral_window(lag_weights: Array, length: int) -> Array:
    """What `weighted_products` takes, from (..., lags + 1) weights, for series of this length."""
    xp, size = namespace(lag_weights), _size(length, lag_weights.shape[-1])
    window = xp.real(linalg.fft(lag_weights).rfft(lag_weights, n=size)) / size
    # The frequencies between the first and the last stand for their mirror images too.
    window = xp.concat([window[..., :1], 2 * window[..., 1:-1], window[..., -1:]], axis=-1)
    return xp.astype(window, lag_weights.dtype)


def weighted_products(series: Array, window: Array) -> Array:
    """(..., 1): a weighted sum of each row's `lagged_products`, for half their cost."""
    xp = namespace(series)
    spectrum = linalg.fft(series).rfft(series, n=2 * (window.shape[-1] - 1))
    power = xp.astype(xp.real(spectrum) ** 2 + xp.imag(spectrum) ** 2, series.dtype, copy=False)
    return row_dots(power, xp.broadcast_to(window, power.shape))
