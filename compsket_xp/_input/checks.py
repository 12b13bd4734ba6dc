"""Checks on the numbers themselves."""

from collections.abc import Hashable, Sequence

import numpy as np

from .._backend import arrays
from .._backend.arrays import Array, DType, Host
from .._validate import listing

Extent = tuple[Host, Host]
# Powers of ten whose fourth power stays in range; and those that float32 can still manage
# on a device that has nothing wider, as its columns are scaled before any fourth power.
_DECADES, _FLOAT32_AT_MOST = {"float32": 8, "float64": 75}, 14
_FEWEST_TO_TELL, _COLUMNS_TO_TELL = 4, 32  # columns that show a row or a matrix to be derived
_ROUNDED = 1e-3  # the error that a file's rounding may leave, as a share


class TooFewRows(ValueError):
    """No test is possible on these rows."""


def finite(extent: Extent, label: str, names: Sequence[Hashable] | None) -> Extent:
    bad = ~(np.isfinite(extent[0]) & np.isfinite(extent[1]))
    if bad.any():
        where = np.argwhere(bad)
        columns = [j if names is None else names[j] for j in np.unique(where[:, -1]).tolist()]
        kind = "NaN" if np.isnan(extent[0][bad]).any() else "infinity"
        batch = f", first in batch entry {tuple(where[0, :-1].tolist())}" if bad.ndim > 1 else ""
        raise ValueError(
            f"{label} has {kind} in column {listing(columns)}{batch}. "
            "All values must be finite: drop those rows or columns, or impute them."
        )
    return extent


def constant(extent: Extent, center: bool) -> Host:
    """Columns of which nothing is left after centring, or that are all zero without it."""
    return np.asarray((extent[0] == extent[1]) & (center | (extent[0] == 0)))


def safe_dtype(dtype: DType, like: Array, extents: Sequence[Extent]) -> DType:
    """``dtype``, or a wider one if fourth powers of these values would leave its range."""
    sizes = np.concatenate([np.maximum(np.abs(low), np.abs(high)).ravel() for low, high in extents])
    decades = np.max(np.abs(np.log10(sizes[sizes > 0])), initial=0)
    dtype = arrays.widest(like) if decades > _DECADES["float32"] else dtype
    limit = _FLOAT32_AT_MOST if arrays.is_narrow(dtype) else _DECADES["float64"]
    if decades > limit:
        raise ValueError(
            f"Some columns have values beyond 1e{limit} or all below 1e-{limit}, too extreme for "
            f"{arrays.dtype_name(dtype)}. Rescale them; analytic results do not depend on units."
        )
    return dtype


def enough_rows(counts: Sequence[int], spent: int, features: int, least: int, scan: bool) -> None:
    """Refuse a problem whose sketch would have fewer than ``least`` rows."""
    room = sum(counts) - spent - least + scan
    if features <= room:
        return
    choose = f"choose features with top={room} or min_variance=" if scan else "drop features"
    choose = f"{choose} (far fewer gives more power), or " if room > 1 else ""
    rows = " + ".join(map(str, counts))
    raise TooFewRows(
        f"Too few rows: {rows} rows can test at most {max(room, 0)} features, "
        f"and there are {features}. With that many, one set of coefficients fits both samples "
        f"(almost) exactly whatever the truth. To go on, {choose}add rows. Or, if each regression "
        'has only a few large coefficients, use the sparse test with neighbors="auto".'
    )


def total_row(rows: Array) -> int | None:
    """The first or last row, if it is the sum or the mean of the others. Only on the host."""
    if not isinstance(rows, np.ndarray) or rows.ndim != 2 or min(rows.shape) < _FEWEST_TO_TELL:
        return None
    some = rows[:, :: -(-rows.shape[1] // _COLUMNS_TO_TELL)].astype(float)
    sums = np.nansum(some, axis=0)
    for row in (len(rows) - 1, 0):
        own, rest = some[row], sums - some[row]
        spread = np.ptp(np.nan_to_num(np.delete(some, row, axis=0)), axis=0)
        # Centred or whole numbers can meet their mean by chance.
        for made in [rest] + ([rest / (len(rows) - 1)] if np.any(own % 1) else []):
            if np.sum(spread > 0) > 2 and np.all(np.abs(own - made) <= _ROUNDED * spread):
                return row
    return None


def refuse_symmetric(rows: Array, label: str) -> None:
    if not arrays.is_array(rows) or not rows.shape[-1] == rows.shape[-2] >= _FEWEST_TO_TELL:
        return
    xp, corner = arrays.namespace(rows), min(rows.shape[-1], _COLUMNS_TO_TELL)
    x = arrays.fetch(xp.astype(rows[:corner, :corner], arrays.widest(rows)))[0]
    if np.ptp(x[np.triu_indices(corner, 1)]) and np.allclose(x, x.T, rtol=_ROUNDED, atol=0):
        raise ValueError(
            f"{label} is a symmetric matrix, such as one of correlations or distances, and its "
            "rows are no observations. Pass the rows that it was made from."
        )


def two_rows(count: int, label: str, center: bool) -> None:
    if count <= center:
        raise TooFewRows(
            f"Too few rows: {label} has {count}, which leaves nothing to compare. "
            f"Each sample needs at least {1 + center}."
        )
