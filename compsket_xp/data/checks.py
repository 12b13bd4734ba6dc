"""Checks on the numbers themselves."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._notes import Note, spelt
from .._validate import listing
from ..backend import arrays
from ..backend.arrays import Array, Host
from .resolution import Extent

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


def enough_rows(counts: Sequence[int], spent: int, features: int, least: int, scan: bool) -> None:
    """Refuse a problem whose sketch would have fewer than ``least`` rows."""
    room = sum(counts) - spent - least + scan
    if features <= room:
        return
    fewer = "To go on, drop features (far fewer give more power), or add rows."
    if scan:
        fewer = (
            "To go on, choose features with {enough} or {min_variance=} (far fewer give more "
            "power), or add rows."
        )
    raise TooFewRows(
        Note(
            "Too few rows: {rows} rows can test at most {room} features, and there are {features}. "
            "With that many, one set of coefficients fits both samples (almost) exactly whatever "
            "the truth.",
            fewer if room > 1 else "To go on, add rows.",
            rows=" + ".join(map(str, counts)) if len(counts) == 2 else sum(counts),
            room=max(room, 0),
            features=features,
            enough=spelt(f"top={room}"),
        )
    )


def total_row(values: Any) -> int | None:
    """The first or last row, if it is the sum or the mean of the others. Only on the host."""
    if (
        not isinstance(values, np.ndarray)
        or values.ndim != 2
        or min(values.shape) < _FEWEST_TO_TELL
    ):
        return None
    some = values[:, :: -(-values.shape[1] // _COLUMNS_TO_TELL)]
    sums = some.sum(axis=0, dtype=float)
    if np.isnan(sums).any():
        sums = (some := np.nan_to_num(some)).sum(axis=0, dtype=float)
    for row, others in ((len(some) - 1, some[:-1]), (0, some[1:])):
        own = some[row].astype(float)
        spread = others.max(axis=0).astype(float) - others.min(axis=0)
        # Centred or whole numbers can meet their mean by chance.
        for made in [sums - own] + ([(sums - own) / len(others)] if (own % 1).any() else []):
            if (np.abs(own - made) <= _ROUNDED * spread).all() and np.sum(spread > 0) > 2:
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
