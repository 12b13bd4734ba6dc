"""Autocorrelations, and Bartlett's factor for the variance of a sum of products of two series."""

from scipy.fft import next_fast_len

from ..backend import linalg
from ..backend.arrays import Array, compiled, namespace
from ._shapes import NxP

_BLOCK = 2**19  # numbers transformed at once: an FFT holds several times as many
_CLEAR = 2  # times the size that chance gives: a lag beyond this is in a pair's own factor
_MOST_LOST = 1 / 8  # of the pairs of rows: a longer lag is too noisy for a single pair's terms


@compiled("lags")
def _lagged_products(rows: NxP, *, lags: int) -> NxP:
    xp, size = namespace(rows), next_fast_len(rows.shape[-2] + lags + 1, real=True)
    spectrum = linalg.fft(rows).rfft(rows.mT, n=size)
    products = linalg.fft(rows).irfft(spectrum * xp.conj(spectrum), n=size)
    return xp.astype(products[..., : lags + 1], rows.dtype, copy=False).mT


def lagged_products(rows: NxP, lags: int) -> NxP:
    """(..., lags + 1, p): each column's sum of x[i] x[i + lag], from lag 0."""
    numbers = linalg.block_numbers(rows, _BLOCK)
    cuts = linalg.pieces(rows.shape[-1], max(numbers // (rows.shape[-2] + lags), 1))
    each = [_lagged_products(rows[..., cut] if len(cuts) > 1 else rows, lags=lags) for cut in cuts]
    return each[0] if len(each) == 1 else namespace(rows).concat(each, axis=-1)


def autocorrelations(products: NxP) -> NxP:
    """(..., lags, p), from lag 1."""
    return linalg.ratio(products[..., 1:, :], products[..., :1, :])


@compiled()
def lag_weights(x: NxP, r: NxP, pairs: Array, count: Array, contrast: Array) -> tuple[Array, Array]:
    """(..., lags, 1): each lag's weight in Bartlett's factor, and whether it clearly matters.

    x and r are ``autocorrelations``. ``pairs`` is the share of the ``count`` rows that have a
    partner at each lag, and ``contrast`` the autocorrelation of the rows' weights. Each lag is
    shrunk by the share of its size that chance explains, so independent rows pay next to nothing.
    """
    xp = namespace(x)
    sizes = [xp.mean(own * own, axis=-1, keepdims=True) for own in (x, r)]
    size = linalg.ratio(count * xp.sqrt(sizes[0] * sizes[1]), pairs)  # about 1 by chance
    signal = linalg.ratio(xp.maximum(size - 1, xp.zeros_like(size)), size)
    clear = (size > _CLEAR) & (pairs > 1 - _MOST_LOST)
    return linalg.ratio(signal * contrast, pairs**2), xp.astype(clear, x.dtype)
