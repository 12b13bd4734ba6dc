"""Numbers as people type them."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._notes import spelt
from ..backend.arrays import Host
from ..data.inputs.labels import MISSING

_NUMBER = re.compile(r"[-+\u2212]?(?:\d[\d.,'\u2019\s]*|[.,]\d+)(?:[eE][-+]?\d+)?")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+(?:[{decimal}]\d*)?"
_ALL_GROUPED = 30  # numbers: among so many true decimals, one would nearly always be shorter
_MEASURED = r"^([$\u20ac\u00a3\u00a5]?)([-+<>]?\d[\d.,]*(?:e-?\d+)? ?)"  # a currency, a number,
_MEASURED += r"((?:[%\u00b0$\u20ac]|[^\W\d_])[^\s_-]*|)$"  # and a unit
_JUDGED = 200  # cells of a column
_TRUTH = {"true": "1", "false": "0"}


def with_units(column: pd.Series) -> str | None:
    """One of its cells, if they are numbers in a unit: 12.3 kg, 45% or $8, but not 12A."""
    text = column.dropna().head(_JUDGED).astype(str).str.strip()
    parts = text.str.extract(_MEASURED).fillna("")
    units = (parts[0] + parts[2]).str.strip()
    if not len(text) or (unit := units.mode()[0]) == "" or np.mean(units == unit) < 1 / 2:
        return None
    plain = len(unit) > 1 or not unit.isalpha() or parts[1].str.contains(r"[., ]").any()
    return str(text[units == unit].iloc[0]) if plain else None


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_NUMBER.fullmatch(cell.strip()))
    return isinstance(cell, int | float)


def of_row(row: Iterable[Any]) -> Host:
    """Its plain numbers, with either decimal mark."""
    texts = (str(cell).strip().replace(",", ".") for cell in row)
    return np.array(
        [text for text in texts if re.fullmatch(r"-?\d+\.?\d*(e[-+]?\d+)?", text)], float
    )


def decimal_mark(rows: Iterable[list[str]], delimiter: str, label: str) -> str:
    """The decimal mark that the cells of these rows show. "1,234" alone shows none."""
    sure, unsure, grouped, bare = {".": 0, ",": 0}, {}, [], set()
    for row in rows:
        for j, cell in enumerate(row):
            if not is_number(cell := cell.strip().replace("\u2212", "-")):
                continue
            mark = max(".,", key=cell.rfind)
            if re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell):
                unsure[mark] = cell
                grouped.append(j)
            elif cell.count(mark) == 1:
                sure[mark] += 1
            elif re.fullmatch(r"[-+]?[1-9]\d{1,2}", cell):
                bare.add(j)
    if any(sure.values()):
        return max(sure, key=sure.__getitem__)
    # No program writes 987 beside 1.234, and 1.230 rather than 1.23, unless those are thousands.
    are_counts = len(grouped) >= _ALL_GROUPED and not bare.isdisjoint(grouped)
    example = unsure.get(",") or (unsure.get(".") if delimiter == ";" or are_counts else None)
    if example:
        comma, point = spelt('decimal=","'), spelt('decimal="."')
        raise ValueError(
            f"In {label}, {example!r} could have a decimal mark or a thousands separator. "
            f"Say which mark is the decimal one: {comma} or {point}"
        )
    return "."


def parse(column: pd.Series, decimal: str) -> tuple[Host, Host]:
    """A column's numbers, with NaN where there is none; and which cells hold text instead."""
    if pd.api.types.is_numeric_dtype(column.dtype):
        if column.dtype.kind == "c":
            raise TypeError(f"Column {column.name!r} is complex. Pass real numbers.")
        narrow = column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) <= 4
        values = column.to_numpy(dtype=np.float32 if narrow else float, na_value=np.nan)
        return values, np.zeros(len(column), bool)
    text = column.astype(object).where(column.notna(), "").astype(str).str.strip()
    missing = text.isin(MISSING).to_numpy()
    values = np.full(len(text), np.nan)
    if decimal == ".":
        values[:] = pd.to_numeric(text, errors="coerce")
    rest = np.isnan(values) & ~missing
    if rest.any():
        other = "." if decimal == "," else ","
        marks = other + " '\u2019\u00a0\u202f"
        odd = text[rest].str.replace("\u2212", "-").str.lower().replace(_TRUTH)
        grouped = odd.str.fullmatch(_GROUPED.format(marks=marks, decimal=decimal))
        odd = odd.where(~grouped, odd.str.replace(f"[{marks}]", "", regex=True))
        odd = odd.where(~odd.str.contains(other, regex=False), "text").str.replace(decimal, ".")
        values[rest] = pd.to_numeric(odd, errors="coerce")
    return values, np.isnan(values) & ~missing


def parse_all(frame: pd.DataFrame, decimal: str) -> tuple[Host, Host]:
    """``parse`` for all columns at once."""
    plain = np.array([isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in frame.dtypes])
    narrow = plain.all() and all(kind == np.float32 for kind in frame.dtypes)
    values = np.empty(frame.shape, np.float32 if narrow else float)
    text = np.zeros(frame.shape, bool)
    values[:, plain] = frame.iloc[:, plain].to_numpy()
    others = frame.iloc[:, ~plain].to_numpy(dtype=object)
    typed = np.frompyfunc(lambda cell: isinstance(cell, int | float), 1, 1)(others).astype(bool)
    numbers, words = np.empty(others.shape), np.zeros(others.shape, bool)
    numbers[typed] = others[typed]
    numbers[~typed], words[~typed] = parse(pd.Series(others[~typed], dtype=object), decimal)
    values[:, ~plain], text[:, ~plain] = numbers, words
    return values, text
