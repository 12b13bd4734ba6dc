"""Telling a table's features from its labels, identifiers and mistakes."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._backend.arrays import Host
from .._data.tables import unique
from .._validate import listing
from . import cells
from .dataset import Dataset, ReadOptions, clean, find

_UNNAMED = re.compile(r"|unnamed: \d+(\.\d+)?|\.\.\.\d+|__index_level_\d+__", re.IGNORECASE)
_IDENTIFIER = re.compile(
    r"(.*[ _.-])?(id|idx|index|no|nr|num|number|barcode|name)s?\.?|#|x|level_0|obs|"
    r"(row|cell|sample|patient|subject|case|record)s?(id|name|names)?",
    re.IGNORECASE,
)
_PATTERN = 10  # rows: fewer could count upwards by chance


def _empty_rows(frame: pd.DataFrame) -> Host:
    empty = np.ones(len(frame), bool)
    for _, column in frame.items():
        empty[empty] = [not clean(cell) for cell in column.to_numpy()[empty]]
        if not empty.any():
            break
    return empty


def _turned(
    frame: pd.DataFrame, names: list[str], options: ReadOptions
) -> tuple[pd.DataFrame, list[str]]:
    """Features in rows become columns. The header is one more row, which may hold the groups."""
    filled = [j for j, name in enumerate(names) if name or frame.iloc[:, j].notna().any()]
    grid = np.vstack([np.array(names, dtype=object), frame.to_numpy(dtype=object)])[:, filled]
    heads = [clean(name) for name in grid[:, 0]]
    if heads[0].casefold() not in {name.casefold() for name in options.special}:
        heads[0] = "(header)"
    index = pd.Index(np.array(filled[1:]) + 1, name="column")
    return pd.DataFrame(grid[:, 1:].T, index=index), heads


def labels(column: pd.Series) -> pd.Series:
    """Clean text, with None for an empty cell."""
    codes, labels = pd.factorize(column)
    texts = np.array([clean(label) or None for label in labels.tolist()] + [None], dtype=object)
    return pd.Series(texts[codes], index=column.index, dtype=object)


def _refuse_text(column: pd.Series, text: Host, name: str, label: str, decimal: str) -> None:
    row = int(np.argmax(text))
    cell, where = column.iloc[row], f"{column.index.name or 'row'} {column.index[row]}"
    mark = (
        f" The decimal mark was taken to be {decimal!r}; see --decimal."
        if cells.is_number(cell)
        else ""
    )
    raise ValueError(
        f"{label}, {where}: {name!r} has the text {clean(cell)[:40]!r} among numbers "
        f"({text.sum()} such cell(s)). Correct it, or empty it and use --drop-missing.{mark}"
    )


def special_column(
    column: pd.Series, name: str, options: ReadOptions, label: str, decimal: str = "."
) -> Any:
    """A group, stratum, response or covariate."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype) and name not in options.numbers
    if name in options.labels or categorical:
        return labels(column)
    values, text = cells.parse(column, decimal)
    if name not in options.numbers and text.sum() > np.isfinite(values).sum():
        return labels(column.where(text | ~np.isnan(values)))
    if text.any():
        _refuse_text(column, text, name, label, decimal)
    return values


def _counts_rows(values: Host, name: str) -> bool:
    """Whether a column of numbers only identifies the rows."""
    if not np.all(np.isfinite(values)) or np.any(values % 1):
        return False
    if _UNNAMED.fullmatch(name):
        return True
    # Counting may start again in each group.
    restarts = np.flatnonzero(np.diff(values) != 1) + 1
    if len(restarts) <= len(values) // _PATTERN and np.all(
        values[[0, *restarts]] == min(values[0], 1)
    ):
        return len(values) >= _PATTERN // 2
    if len(np.unique(values)) < len(values):
        return False
    return bool(_IDENTIFIER.fullmatch(name)) or (
        values.min() in (0, 1) and np.ptp(values) == len(values) - 1 >= _PATTERN - 1
    )


def _role(column: pd.Series, values: Host, text: Host, name: str, first: bool) -> str | None:
    """Why a column is no feature, if it is none."""
    if name == "(header)":
        return "identifies the rows"
    if np.all(np.isnan(values) & ~text):
        return "is empty"
    if 2 * text.sum() > len(text):
        distinct = column.nunique()
        if distinct == 1:
            return "holds one label throughout"
        named = _UNNAMED.fullmatch(name) or _IDENTIFIER.fullmatch(name)
        many = distinct >= 0.9 * len(text) or ((first or named) and 2 * distinct >= len(text))
        return "identifies the rows" if many else None
    return "numbers the rows" if _counts_rows(values, name) else None


def feature_columns(
    frame: pd.DataFrame, names: list[str], options: ReadOptions, label: str, decimal: str
) -> tuple[dict[int, Host], list[str]]:
    """Each feature's numbers, by position, and notes that account for every other column."""
    unique([name for name in names if name], label)
    taken = {find(name, names, label) for name in (*options.special, *options.ignore)}
    kept = {find(name, names, label) for name in options.keep}
    features, words, notes = {}, [], []
    for j, name in enumerate(names):
        if j in taken:
            continue
        column, shown = frame.iloc[:, j], repr(name) if name else f"{j + 1} (no name)"
        values, text = cells.parse(column, decimal)
        if j not in kept and (role := _role(column, values, text, name, j == 0)):
            notes.append(f"column {shown} {role}, so it is not a feature")
        elif 2 * text.sum() > len(text):
            words.append(name)
        elif text.any():
            _refuse_text(column, text, name, label, decimal)
        elif not name:
            raise ValueError(
                f"{label}: column {j + 1} has numbers but no name. Name it, or remove it."
            )
        else:
            features[j] = values
            rising = np.all(np.diff(values) >= 1) and not np.any(values % 1)
            if rising and j not in kept and len(values) >= _PATTERN:
                notes.append(
                    f"column {shown} only counts upwards but is used as a feature; see --ignore"
                )
    if words:
        raise ValueError(
            f"{label}: column {listing(words)} holds text, not numbers. "
            "Leave it out with --ignore, or name it in --group, --covariates or --subjects."
        )
    if not features:
        raise ValueError(f"{label} has no columns of numbers to use as features.")
    return features, notes


def tidy(
    frame: pd.DataFrame, names: list[str], options: ReadOptions, label: str, decimal: str = "."
) -> Dataset:
    empty = _empty_rows(frame)
    skipped = [f"skipped {empty.sum()} empty row(s)"] if empty.any() else []
    frame = frame[~empty] if skipped else frame
    if options.features_in_rows:
        frame, names = _turned(frame, names, options)
    if frame.empty:
        raise ValueError(f"{label} has no rows.")
    features, notes = feature_columns(frame, names, options, label, decimal)
    extra = pd.DataFrame(index=frame.index)
    for name in options.special:
        extra[name] = special_column(
            frame.iloc[:, find(name, names, label)], name, options, label, decimal
        )
    values = np.stack(list(features.values())).T
    return Dataset(label, [names[j] for j in features], extra, values, notes=skipped + notes)
