"""Telling a table's features from its labels, identifiers and mistakes."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd

from .._notes import Note, spelt
from .._validate import listing
from ..backend.arrays import Host
from ..data.inputs import times
from ..data.inputs.labels import MAY_BE_REAL, key
from . import cells, codes, embeddings, summaries
from .dataset import NEARLY_ALL, Dataset, ReadOptions, all_matches, clean, find, fold, matches

_UNNAMED = re.compile(r"|unnamed: \d+(\.\d+)?|\.\.\.\d+|__index_level_\d+__", re.IGNORECASE)
_IDENTIFIER = re.compile(
    r"id|idx|barcode|level_0|#|.+[ _.-](id|idx|index|no|nr|num|number|barcode|name)s?\.?|"
    r"(row|cell|sample|patient|subject|case|record)s?(id|name|names|no|nr|num|number)",
    re.IGNORECASE,
)
# These also name genes and measurements, so the numbers themselves must look like an identifier's.
_PERHAPS_IDENTIFIER = re.compile(
    r"(id|index|no|nr|num|number|barcode|name|row|cell|sample|patient|subject|case|record)s?\.?|x|obs"
    r"|(person|participant|respondent|donor|animal|mouse|pair)(id)?",
    re.IGNORECASE,
)
_FEATURE_NAMES = re.compile(
    r"(gene|probe|feature|protein|transcript|otu|hugo)s?([ _.]?\w+)?|id_ref|symbol", re.IGNORECASE
)
_LEVELS = 12  # a covariate with no more values than this, some of them text, is a category
_MOST_VISITS = 10  # of one person in a paired study: a label with more rows is a batch's
_PATTERN = 10  # rows: fewer could count upwards by chance


def _empty_rows(frame: pd.DataFrame) -> Host:
    empty = np.ones(len(frame), bool)
    for _, column in frame.items():
        empty[empty] = [not clean(cell) for cell in column.to_numpy()[empty]]
        if not empty.any():
            break
    return empty


def labels(column: pd.Series) -> pd.Series:
    """Clean text, with None for an empty cell."""
    codes, labels = pd.factorize(column)
    texts = np.array([clean(label) or None for label in labels.tolist()] + [None], dtype=object)
    return pd.Series(texts[codes], index=column.index, dtype=object)


def text_among_numbers(column: pd.Series, text: Host, name: str, label: str, decimal: str) -> str:
    row = int(np.argmax(text))
    cell, where = clean(column.iloc[row]), f"{column.index.name or 'row'} {column.index[row]}"
    mark = f" The decimal mark was taken to be {decimal!r}; see {spelt('decimal=')}."
    declaring = spelt(f"missing={json.dumps(cell[:40], ensure_ascii=False)}", "drop_missing=True")
    return (
        f"{label}, {where}: {name!r} has the text {cell[:40]!r} among numbers ({text.sum()} such "
        f"cell(s)). Correct it. Or, if it marks a missing value, add {declaring}."
        f"{mark if cells.is_number(cell) else ''}"
    )


def _refuse_units(column: pd.Series, name: str, label: str) -> None:
    if example := cells.with_units(column):
        raise ValueError(
            f"{label}: column {name!r} has numbers with a unit, such as {example[:40]!r}. "
            f"Take the unit off, or leave the column out with {spelt('ignore=')}."
        )


def special_column(
    column: pd.Series, name: str, options: ReadOptions, label: str, decimal: str = "."
) -> Any:
    """A group, stratum, response or covariate."""
    column = codes.blanked(column.to_frame(), options).iloc[:, 0] if options.missing else column
    categorical = isinstance(column.dtype, pd.CategoricalDtype) and name not in options.numbers
    if name not in options.labels and categorical and column.cat.ordered:
        return column
    if name in options.labels or categorical:
        return labels(column)
    values, text = cells.parse(column, decimal)
    if text.any() and name not in options.numbers:
        levels = labels(column)
        levels = levels.where(text | ~np.isnan(values) | levels.isin(MAY_BE_REAL))
        if levels.nunique() <= _LEVELS:
            return levels
        _refuse_units(column, name, label)
        if _is_of_words(values, text):
            return levels
    if text.any():
        raise ValueError(text_among_numbers(column, text, name, label, decimal))
    return codes.without(options, values)


def _joins(column: pd.Series, name: str, first: bool, options: ReadOptions) -> bool:
    """Whether the sample sheet has these numbers as its samples' names."""
    rivals = [own for own in options.joined if first or fold(own.title) == fold(name)]
    if not rivals or not column.is_unique:
        return False
    own = set(map(key, column))
    shared = (len(own & {*x.cells}) / min(len(own), len(x.cells)) for x in rivals)
    return not any("." in cell for cell in own) and max(shared) > 1 / 2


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
    if _PERHAPS_IDENTIFIER.fullmatch(name) and np.all(np.diff(values) > 0):
        return True
    return bool(_IDENTIFIER.fullmatch(name)) or (
        values.min() in (0, 1) and np.ptp(values) == len(values) - 1 >= _PATTERN - 1
    )


def _is_identifier(name: str) -> bool:
    """By its name alone. One in capitals may be a gene's."""
    perhaps = _PERHAPS_IDENTIFIER.fullmatch(name) and not (name.isupper() and len(name) > 1)
    return bool(perhaps or _IDENTIFIER.fullmatch(name))


def _may_number_rows(values: Host, name: str) -> bool:
    return _is_identifier(name) and not np.any(values % 1) and len(np.unique(values)) == len(values)


def names_rows(title: str) -> bool:
    return any(kind.fullmatch(title) for kind in (_UNNAMED, _IDENTIFIER, _PERHAPS_IDENTIFIER))


def is_title(text: str) -> bool:
    """Whether it is a usual title of a column that names or times the rows."""
    return names_rows(text) or bool(_FEATURE_NAMES.fullmatch(text) or times.TITLE.fullmatch(text))


def _names_pairs(column: pd.Series, values: Host, text: Host, name: str) -> bool:
    """Whether it may name the person of each row, who has a row in each of several groups."""
    is_label = 2 * text.sum() > len(text) or (_is_identifier(name) and not np.any(values % 1))
    return is_label and column.nunique() >= max(_LEVELS, len(column) / _MOST_VISITS)


def _is_of_words(values: Host, text: Host) -> bool:
    """Whether more of its cells hold text than numbers. Empty ones do not count."""
    return bool(text.sum() > np.isfinite(values).sum())


def _role(column: pd.Series, values: Host, text: Host, name: str, first: bool) -> str | None:
    """Why a column is no feature, if it is none."""
    if np.all(np.isnan(values) & ~text):
        return "is empty"
    if times.holds_times(column if text.any() else pd.Series(values), name):
        return "holds times"
    if _is_of_words(values, text):
        distinct = column.nunique()
        if distinct == 1:
            return "holds one label throughout"
        named = names_rows(name)
        many = distinct >= NEARLY_ALL * len(text) or (
            (first or named) and 2 * distinct >= len(text)
        )
        return "identifies the rows" if many else None
    return "numbers the rows" if _counts_rows(values, name) else None


def feature_columns(
    frame: pd.DataFrame, names: list[str], options: ReadOptions, label: str, decimal: str
) -> tuple[dict[int, Host], list[str], dict[int, str]]:
    """Each feature's numbers, by position; notes on every other column; and faults, by row."""
    taken = {find(name, names, label) for name in options.special} | all_matches(
        options.ignore, names
    )
    kept = all_matches(options.keep, names)
    features, words, notes, faults = {}, [], [], dict[int, str]()
    undo, ignore = f"; {spelt('keep=')} keeps it", spelt("ignore=")
    for j, name in enumerate(names):
        if j in taken:
            continue
        column, shown = frame.iloc[:, j], repr(name) if name else f"{j + 1} (no name)"
        values, text = cells.parse(column, decimal)
        is_of_words = _is_of_words(values, text)
        if is_of_words and column.nunique() > 1 and not names_rows(name):
            _refuse_units(column, name, label)
        role = _role(column, values, text, name, j == 0)
        if role is None and not text.any() and _joins(column, name, j == 0, options):
            role = "numbers the rows"
        if role is None and options.paired and _names_pairs(column, values, text, name):
            role = "identifies the rows" if text.any() else "numbers the rows"
        if j not in kept and role:
            way_out = undo if np.isfinite(values).all() else ""
            notes.append(f"column {shown} {role}, so it is not a feature{way_out}")
        elif is_of_words:
            words.append(j)
        elif text.any() and not options.joined:
            raise ValueError(text_among_numbers(column, text, name, label, decimal))
        elif not name:
            raise ValueError(
                f"{label}: column {j + 1} has numbers but no name. Name it, or remove it."
            )
        else:
            features[j] = values
            for row in {*np.flatnonzero(text).tolist()} - {*faults}:
                faults[row] = text_among_numbers(
                    column.iloc[row:], text[row:], name, label, decimal
                )
            rising = np.all(np.diff(values) >= 1) and not np.any(values % 1)
            if rising and j not in kept and len(values) >= _PATTERN:
                notes.append(
                    f"column {shown} only counts upwards but is used as a feature; see {ignore}"
                )
    doubtful = [j for j in features if j not in kept and _may_number_rows(features[j], names[j])]
    if doubtful and any(np.any(np.nan_to_num(x) % 1) for x in features.values()):
        # Among counts such a column is a gene. Among fractions, it is the odd one out.
        for j in doubtful:
            notes.append(f"column {names[j]!r} numbers the rows, so it is not a feature{undo}")
            del features[j]
    if words:
        summaries.refuse_long(frame, names, words, label)
        raise ValueError(
            Note(
                "{label}: column {names} holds text, not numbers. Leave it out with {ignore=}.",
                "Or name it in {group=}, {covariates=} or {subjects=}.",
                "Or name it in {labels=} or {covariates=}.",
                label=label,
                names=listing(names[j] for j in words),
            )
        )
    if not features:
        raise ValueError(f"{label} has no columns of numbers to use as features.")
    return features, notes, faults


def without_empty_rows(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    empty = _empty_rows(frame)
    return (frame[~empty], [f"skipped {empty.sum()} empty row(s)"]) if empty.any() else (frame, [])


def is_unnamed(title: str) -> bool:
    """Whether a program, and not a person, gave a column this title."""
    return bool(_UNNAMED.fullmatch(title)) or title in ("index", "X")


def _with_points(frame: pd.DataFrame, decimal: str) -> pd.DataFrame:
    """A sheet's text, with decimal points in place of decimal commas."""
    return (
        frame.replace(r"^\s*([-+]?\d*),(\d+)\s*$", r"\1.\2", regex=True)
        if decimal == ","
        else frame
    )


def tidy(
    frame: pd.DataFrame, names: list[str], options: ReadOptions, label: str, decimal: str = "."
) -> Dataset:
    """A table with one row an observation."""
    frame, names, spread, _ = embeddings.spread(frame, names, options, label)
    frame, skipped = without_empty_rows(frame)
    if frame.empty:
        raise ValueError(f"{label} has no rows.")
    if options.as_sheet:
        return Dataset(label, [], _with_points(frame, decimal).set_axis(names, axis=1))
    turn = spelt("features_in_rows=True")
    absent = [name for name in options.special if not matches(name, names)]
    if absent and matches(absent[0], frame.iloc[:, 0].tolist()):
        raise ValueError(f"{label} has {absent[0]!r} as a row, not a column. Add {turn}.")
    if options.gene_symbols is not None:
        raise ValueError(
            f"{spelt('gene_symbols=')} needs a column of them: for {label}, add {turn}."
        )
    known = [*names, *summaries.kept_labels(frame, options)]
    frame, summed = summaries.without_summaries(codes.blanked(frame, options), options, decimal)
    features, notes, faults = feature_columns(frame, names, options, label, decimal)
    if 0 not in features and _FEATURE_NAMES.fullmatch(names[0]):
        notes.append(f"its rows look like features; if they are, add {turn}")
    extra = pd.DataFrame(index=frame.index)
    for name in options.special:
        extra[name] = special_column(
            frame.iloc[:, find(name, names, label)], name, options, label, decimal
        )
    values = np.stack(list(features.values())).T
    others = frame.set_axis(names, axis=1).iloc[:, sorted({*range(len(names))} - {*features})]
    notes = spread + skipped + summed + notes
    return Dataset(
        label, [names[j] for j in features], extra, values, None, notes, others, known, faults
    )
