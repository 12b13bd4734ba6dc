"""Missing values in disguise: the marks that the user declares, and numbers that look like one."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._notes import spelt
from .._validate import listing
from ..backend.arrays import Host
from .dataset import Dataset, ReadOptions, all_matches, clean

# What surveys and instruments write for "refused", "not known" or "not measured".
_NINES = [int(digit * count) for digit in "789" for count in (1, 2, 3, 4, 5)] + [97, 98, 997, 998]
_CODES = np.array([*_NINES, *(-code for code in _NINES), -1, 999.9, -999.9, -99.9, -999.25])
_FAR = 3  # times the range of a column's other values: so far out, a code is no measurement
# Any other number is a code if so many rows share it, beside so many distinct values.
_REPEATS, _VARIED = 3, 12
_SCALE = 1, 7  # answers on a scale
_NEAR, _COMMONER = 0.2, 5  # a code is this much commoner than a typical value within this share


def _numbers(options: ReadOptions) -> Host:
    marks = pd.Series(options.missing, dtype=object).str.replace(",", ".")
    return np.asarray(pd.to_numeric(marks, errors="coerce").dropna(), float)


def blanked(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """With the declared marks that are text emptied. Numbers wait: an identifier may be 99."""
    marks = {clean(mark) for mark in options.missing}
    marks = {mark for mark in marks if not len(_numbers(replace(options, missing=(mark,))))}
    for j in np.flatnonzero([kind.kind == "O" and bool(marks) for kind in frame.dtypes]):
        column, frame = frame.iloc[:, j].astype(object), frame.copy(deep=False)
        frame.isetitem(j, column.mask(column.map(clean).isin(marks)))
    return frame


def without(options: ReadOptions, values: Any) -> Any:
    """These numbers, with NaN for the declared ones."""
    if not len(numbers := _numbers(options)):
        return values
    values = values.astype(np.result_type(values.dtype, np.float32))
    stored = values.data if sparse.issparse(values) else values
    stored[np.isin(stored, numbers.astype(stored.dtype))] = np.nan
    return values


def declared(data: Dataset, options: ReadOptions) -> Dataset:
    wanted = options.missing and not options.as_sheet
    return data.mapped(partial(without, options), data.names) if wanted else data


def _stands_apart(column: Host, code: float) -> bool:
    rest = np.unique(
        column[np.isfinite(column) & ((column != code) & ~np.isin(column, _kin(code)))]
    )
    if len(rest) < 2:
        return False
    gap = max(code - rest[-1], rest[0] - code)
    if _SCALE[0] <= rest[0] and rest[-1] <= _SCALE[1] and len(rest) > 2 and not np.any(rest % 1):
        return bool(gap > 2 or (gap == 2 and code < 0))
    return bool(code < -1 and rest[0] >= 0) or bool(abs(code) > 9 and gap > _FAR * np.ptp(rest))


def _kin(code: float) -> Host:
    """The codes that are used beside it: 97 and 98 with 99, or -8 with -9."""
    return _CODES[(_CODES * code > 0) & (np.abs(_CODES - code) <= max(abs(code) / 4, 1))]


def _is_repeated(values: Host, ends: Host) -> Host:
    """Which columns end in a large whole number that several rows share, far from the rest."""
    found = np.isfinite(ends) & (np.abs(ends) > _SCALE[1] + 2) & (ends == np.round(ends))
    for j in np.flatnonzero(found).tolist():
        rest = values[values[:, j] != ends[j], j]
        if len(values) - len(rest) < _REPEATS or len(np.unique(rest)) < _VARIED:
            found[j] = False
        else:
            low, high = np.nanmin(rest), np.nanmax(rest)
            found[j] = max(ends[j] - high, low - ends[j]) > _FAR * (high - low)
    return np.asarray(found)


def refuse_undeclared(values: Host, names: list[Any], label: str, options: ReadOptions) -> None:
    """Stop at a code that lies apart in its column, unless the table has many such numbers."""
    kept, found = all_matches(options.keep, names), dict[float, list[Any]]()
    for ends in (f.reduce(values, axis=0, initial=np.nan) for f in (np.fmin, np.fmax)):
        is_code = np.isin(ends, _CODES.astype(np.result_type(ends, np.float32)))
        for j in np.flatnonzero(is_code | _is_repeated(values, ends)).tolist():
            if j not in kept and _stands_apart(values[:, j], code := ends[j]):
                found.setdefault(code, []).append(j)
    for code, columns in found.items():
        reach = max(_NEAR * abs(code), 2)
        near = values[np.abs(values - code) <= reach]
        usual = np.sum(~np.isin(near, [code, *_kin(code)])) / (2 * reach) * (code != -1)
        if np.sum(values[:, columns] == code) > _COMMONER * usual:
            shown = listing(names[j] for j in columns)
            exact = str(code).removesuffix(".0")
            exact = f'"{exact}"' if "e" in exact else exact
            declaring = spelt(f"missing={exact}", "drop_missing=True")
            raise ValueError(
                f"{label}: {code:.9g} lies far from all other values of {shown}, like a code for a "
                f"missing value. If it is one, add {declaring}. If it is real, name those "
                f"columns in {spelt('keep=')}."
            )
