"""How much of each column is rounding noise, as the user stored it."""

from collections.abc import Sequence

import numpy as np

from ..backend import arrays
from ..backend.arrays import SINGLE, Array, DType, Host

Extent = tuple[Host, Host]  # the least and the greatest value of each column
# Powers of ten whose fourth power stays in range; and those that float32 can still manage
# on a device that has nothing wider, as its columns are scaled before any fourth power.
_DECADES, _FLOAT32_AT_MOST = {"float32": 8, "float64": 75}, 14
PEEK = 16  # rows looked at for signs of rounding: by chance, far fewer would all look round
ABSORBED = 1e3  # roundings that projecting out covariates can leave of a column that they span
_LEFT_OF_NOTHING = 30  # roundings of the other rows, that a fit to all can put in rows of zeros
# Bounds on rounding noise, relative to the values or in spacings of their dtype:
_STORING = 0.6  # spacings; twice the root mean square error of rounding to nearest
_SINGLE_ARITHMETIC = 32 * SINGLE  # what a layer norm or the like adds in single precision
_DOUBLE_ARITHMETIC = 1e-11  # the same in double precision, where room costs nothing
_FLAT_DOUBLE, _FLAT_SINGLE = 64, 2  # spacings by which a computed constant may vary
_COARSEST_PRINT = 1e-4  # fewer digits than this are a measurement's, not a format's
_HARMLESS_OFFSET = 100  # times a column's range: float32 then still keeps five digits of that
_EXACT_FRACTIONS = 16  # whole numbers, halves and so on down to this are data, not rounding
_HALF_BITS = (8, 11)  # significant bits of bfloat16 and float16
_PRINTED_DIGITS = 9  # enough to print any float32
_DECIMAL_ROUNDING = 1e-14  # of reading a decimal number into float64 and rescaling it


def is_flat(left: Array, raw: Array, spacing: float) -> Array:
    """Whether the sum of squares ``left`` by centring is only rounding in the ``raw`` one."""
    steps = _FLAT_DOUBLE if spacing < SINGLE else _FLAT_SINGLE if spacing == SINGLE else _STORING
    return left <= (steps * spacing) ** 2 * raw


def safe_dtype(dtype: DType, like: Array, extents: Sequence[Extent], refuse: bool = True) -> DType:
    """``dtype``, or a wider one if fourth powers of these values would leave its range."""
    sizes = np.concatenate([np.maximum(np.abs(low), np.abs(high)).ravel() for low, high in extents])
    decades = np.max(np.abs(np.log10(sizes[sizes > 0])), initial=0)
    dtype = arrays.widest(like) if decades > _DECADES["float32"] else dtype
    limit = _FLOAT32_AT_MOST if arrays.is_narrow(dtype) else _DECADES["float64"]
    if refuse and decades > limit:
        raise ValueError(
            f"Some columns have values beyond 1e{limit} or all below 1e-{limit}, too extreme for "
            f"{arrays.dtype_name(dtype)}. Rescale them; analytic results do not depend on units."
        )
    return dtype


def dtype_to_send(head: Host, device: Array, dtype: DType, exactly: bool = False) -> DType:
    """The dtype in which rows like these first few go to a device, for work in ``dtype``.

    Columns far from zero would lose too many digits in float32, and so are narrowed only after
    centring. Unless the dtype is wanted ``exactly``, float32 rows are widened on the device.
    """
    if arrays.is_narrow(head.dtype):
        return dtype if exactly else arrays.namespace(device).float32
    spread = np.ptp(head, axis=-2)
    far = np.any((spread > 0) & (np.abs(head).max(axis=-2) > _HARMLESS_OFFSET * spread))
    return arrays.widest(device) if far else dtype


def noise(left: Host, centred: Host, raw: Host, spacing: float) -> Host:
    """A bound on the length of a column's rounding noise, relative to what is ``left`` of it."""
    arithmetic = _SINGLE_ARITHMETIC if spacing >= SINGLE else _DOUBLE_ARITHMETIC
    length = _STORING * spacing * np.sqrt(raw) + arithmetic * np.sqrt(centred)
    return np.where(left > 0, length / np.sqrt(left), 0.0)


def widened_noise(rows: Host, spread: Host) -> Host:
    """The relative noise of columns that were all once float16 or bfloat16. Arguments as below."""
    fraction = np.frexp(rows)[0]
    bits = next((n for n in range(1, max(_HALF_BITS) + 1) if not np.any(fraction * 2**n % 1)), 0)
    if bits not in _HALF_BITS or not np.any(rows * _EXACT_FRACTIONS % 1):
        return np.zeros_like(spread)
    size = np.sqrt(np.mean(rows**2, axis=-2))
    return np.where(spread > 0, _STORING * 2.0 ** (1 - bits) * size / spread, 0.0)


def printed_noise(rows: Host, spread: Host) -> Host:
    """The relative noise of float64 columns that were once float32, or printed with few digits.

    ``rows`` are a few rows of each column, and ``spread`` its root mean square after centring.
    Whole numbers are taken to be exact.
    """
    size = np.abs(rows)
    decade = 10.0 ** np.floor(np.log10(np.where(size > 0, size, 1)))
    digits = np.full(rows.shape, np.inf)
    for count in range(_PRINTED_DIGITS, 0, -1):
        scaled = size / decade * 10 ** (count - 1)
        digits[np.abs(scaled - np.round(scaled)) <= _DECIMAL_ROUNDING * scaled] = count
    single = np.all(rows.astype(np.float32) == rows, axis=-2)
    printed = np.all(np.isfinite(digits), axis=-2)
    step = np.median(np.where(size > 0, decade * 10 ** (1 - digits), 0), axis=-2)
    level = np.where(printed, 3 * step, SINGLE * size.mean(axis=-2)) / spread
    rounded = (single | printed) & np.any(rows != np.round(rows), axis=-2) & (spread > 0)
    return np.where(rounded, np.clip(level, _SINGLE_ARITHMETIC, _COARSEST_PRINT), 0.0)


def exceeds_rounding(mean_squares: Host, dtype: DType) -> Host:
    """For some parts of the rows: whether a fit has left more of each than rounding would."""
    least = (_LEFT_OF_NOTHING * arrays.epsilon(dtype)) ** 2
    return np.asarray(mean_squares > least * mean_squares.mean())
