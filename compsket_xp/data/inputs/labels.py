"""Labels as people type them: of groups, strata and subjects, and of rows and columns."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np

from ..._notes import Note
from ..._validate import listing

MISSING = ["", "NA", "N/A", "n/a", "na", "NaN", "nan", "NULL", "null", "None", "#N/A", "<NA>"]
_SPELLINGS = {*MISSING, "NAN", "Nan", "NaT", "Null", "N/a"}
MAY_BE_REAL = ("NA", "None")  # North America; no treatment
_WHOLE = re.compile(r"(-?\d+)\.0+")


def clean(text: Any) -> str:
    """A name or label without stray or invisible spaces. A whole float loses its ".0"."""
    if isinstance(text, bytes):
        text = text.decode(errors="replace")
    elif isinstance(text, float | np.floating):
        text = "" if text != text else int(text) if float(text).is_integer() else text
    text = "" if text is None or type(text).__name__ in ("NAType", "NaTType") else str(text)
    text = unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(text.split())


def key(label: Any) -> str:
    """What is the same for 1, 1.0, "1" and " 1.0"."""
    whole = _WHOLE.fullmatch(text := clean(label))
    return whole[1] if whole else text


def coded(column: Any, real: Collection[str] = ()) -> tuple[np.ndarray, list[Any]]:
    """A code for each label, or -1 if it is missing; and each code's label as first written.

    The keys in ``real`` are labels, even if they are spelt as missing ones are.
    """
    import pandas as pd

    codes, written = pd.factorize(pd.Series(column))
    first: dict[str, Any] = {}
    for label in written.tolist():
        if key(label) not in _SPELLINGS or key(label) in real:
            first.setdefault(key(label), label)
    places = {name: i for i, name in enumerate(first)}
    merged = np.array([*(places.get(key(label), -1) for label in written.tolist()), -1])
    return merged[codes], list(first.values())


def unique(names: Sequence[Hashable], label: str, way_out: str = "") -> list[Hashable]:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        way_out = way_out or "Rename or drop the copies."
        raise ValueError(f"{label} has duplicate column names: {listing(repeated)}. {way_out}")
    return list(names)


def name_order(first: Any, second: Any, labels: tuple[str, str], width: int) -> list[int] | None:
    """Where the second's columns stand in the order of the first's names; None if they do."""
    if first == second:
        return None
    if first is None or second is None:
        if (first or second) == list(range(width)):
            return None
        raise ValueError(
            f"Only one of {labels[0]} and {labels[1]} has column names, so they cannot be matched. "
            "Name both, or pass both as plain arrays to match by position."
        )
    position, known = {name: i for i, name in enumerate(second)}, set(first)
    if known != set(second):
        only = [n for n in first if n not in position], [n for n in second if n not in known]
        sides = [f"only {a} has {listing(b)}" for a, b in zip(labels, only, strict=True) if b]
        way_out = "Keep the shared columns."
        if 2 * len(only[0]) > len(first):
            way_out += Note(" If the rows are the features, {transpose the data}.")
        raise ValueError(f"The columns differ: {'; '.join(sides)}. {way_out}")
    return [position[name] for name in first]


def same_rows(first: Any, second: Any, labels: tuple[str, str]) -> None:
    """Rows are paired by position, so two pandas indices must not say otherwise.

    One that only counts from 0 is no label, unless the other holds the same numbers.
    """
    if first is None or second is None or len(first) != len(second) or first.equals(second):
        return
    a, b = ([key(label) for label in index] for index in (first, second))
    if a == b:
        return
    if set(a) == set(b):
        raise ValueError(
            f"{labels[0]} and {labels[1]} have the same row labels in another order. "
            f"Reorder {labels[1]} with .loc, or pass .to_numpy() to pair by position."
        )
    if list(map(str, range(len(a)))) not in (a, b):
        at = next(i for i, pair in enumerate(zip(a, b, strict=True)) if pair[0] != pair[1])
        raise ValueError(
            f"{labels[0]} and {labels[1]} have different row labels, such as {a[at]!r} and "
            f"{b[at]!r}. Give both the same rows, or pass .to_numpy() to pair by position."
        )


def by_name(vector: Any, names: Sequence[Hashable], option: str) -> Any:
    """A pandas series' entries for these names. One that only counts from 0 goes by position."""
    keys, wanted = [key(label) for label in vector.index], [key(name) for name in names]
    place = {label: i for i, label in enumerate(keys)}
    if len(place) == len(keys) and all(name in place for name in wanted):
        return vector.to_numpy()[[place[name] for name in wanted]]
    if keys == list(map(str, range(len(keys)))):
        return vector.to_numpy()
    lacking = listing(name for name in wanted if keys.count(name) != 1)
    raise ValueError(
        f"{option} has labels, but not exactly one for {lacking or 'each other name'}. "
        "Mend them, or pass .to_numpy() to go by position."
    )
