"""The cosine transform of a series, on the device."""

import math

from .arrays import Array, compiled, device, namespace
from .dispatch import primitive
from .linalg import pieces

_BLOCK = 2**22  # numbers transformed at once: an FFT holds several times as many


@primitive
@compiled()
def cosine_transform(x: Array) -> Array:
    """The orthonormal DCT-II of each column, from the FFT of it and its mirror image."""
    xp, n = namespace(x), x.shape[-2]
    spectrum = xp.fft.rfft(xp.concat([x, xp.flip(x, axis=-2)], axis=-2), axis=-2)[..., :n, :]
    angle = xp.arange(n, dtype=x.dtype, device=device(x))[:, None] * (math.pi / (2 * n))
    turned = xp.real(spectrum) * xp.cos(angle) + xp.imag(spectrum) * xp.sin(angle)
    return turned / xp.sqrt(2 * n * (1 + xp.astype(angle == 0, x.dtype)))


def spectrum(x: Array) -> Array:
    """The same, some columns at a time."""
    cuts = pieces(x.shape[-1], max(_BLOCK // x.shape[-2], 1))
    return namespace(x).concat([cosine_transform(x[..., cut]) for cut in cuts], axis=-1)
