"""Tables with one row a feature."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._validate import listing
from ..data.inputs.labels import MISSING, key
from . import annotation, cells, codes, summaries, tidy
from .dataset import Dataset, ReadOptions, all_matches, clean, find, matches

Labels = Sequence[tuple[str, Sequence[Any]]]  # rows that describe the samples, each with its name


def _naming_column(
    frame: pd.DataFrame, names: list[str], used: list[int], decimal: str, label: str
) -> int:
    """The first, unless that is clearly a sample."""
    values, text = cells.parse(frame.iloc[:, used[0]], decimal)
    stems = [annotation.stem(names[j]) for j in used]
    if text.any() or not (
        np.any(np.nan_to_num(values) % 1) or (stems[0] and stems[0] in stems[1:])
    ):
        return used[0]
    for j in used:
        if 2 * cells.parse(frame.iloc[:, j], decimal)[1].sum() > len(frame):
            return j
    raise ValueError(f"{label} has no column that names its features. Put one first.")


def _feature_names(
    frame: pd.DataFrame, names: list[str], options: ReadOptions, label: str
) -> list[str]:
    ids = [clean(cell) for cell in frame.iloc[:, 0]]
    if options.gene_symbols is None:
        return ids
    symbols = map(clean, frame.iloc[:, find(options.gene_symbols, names, label)])
    return [
        own if symbol in (*MISSING, "---") else symbol
        for own, symbol in zip(ids, symbols, strict=True)
    ]


def read(
    frame: pd.DataFrame,
    names: list[str],
    options: ReadOptions,
    label: str,
    decimal: str = ".",
    labels: Labels = (),
) -> Dataset:
    """The first column names the features. The header, too, may hold the samples' groups."""
    frame, notes = tidy.without_empty_rows(codes.blanked(frame, options))
    used = [j for j, name in enumerate(names) if name or frame.iloc[:, j].notna().any()]
    if frame.empty or len(used) < 2:
        raise ValueError(f"{label} has no rows of features.")
    first = _naming_column(frame, names, used, decimal, label)
    order = [first, *(j for j in range(used[0], len(names)) if j != first)]
    frame, names = frame.iloc[:, order], [names[j] for j in order]
    ids = [clean(cell) for cell in frame.iloc[:, 0]]
    if options.duplicates is None and len({*ids}) < len(ids):
        summaries.refuse_long(
            frame, names, [j for j in range(len(names)) if frame.dtypes.iloc[j].kind == "O"], label
        )
    features = _feature_names(frame, names, options, label)
    special = sorted(all_matches(options.special, ids) | all_matches(options.special, features))
    labels = [(name, [row[j] if j < len(row) else None for j in order]) for name, row in labels]
    for i in special:
        title = features[i] if matches(features[i], options.special) else ids[i]
        labels.append((title, frame.iloc[i].tolist()))
    labels.append((names[0], names))
    left_out = {*special, *all_matches(options.ignore, ids), *all_matches(options.ignore, features)}
    rows = np.array([i for i in range(len(ids)) if i not in left_out], dtype=int)

    values, text = cells.parse_all(frame.iloc[rows, 1:], decimal)
    likely, annotated = annotation.samples(values, text, names[1:], options)
    samples = likely
    if options.joined:  # any column with a number may be a sample: the sheet will tell
        ignored = all_matches(options.ignore, names[1:])
        samples = [
            j for j in np.flatnonzero(~np.isnan(values).all(axis=0)).tolist() if j not in ignored
        ]
        named = {key(cell) for own in options.joined for cell in own.cells}
        likely = [j for j in samples if key(names[j + 1]) in named] or likely
        likely, annotated = likely if len(likely) > 2 else samples, []
    if not samples:
        raise ValueError(f"{label} has no columns of numbers to use as samples.")
    idle = (2 * text[:, likely].sum(axis=1) > len(likely)) | np.isnan(values[:, likely]).all(axis=1)
    values, text = values[:, samples], text[:, samples] & ~idle[:, None]
    index = pd.Index(np.array(order[1:])[samples] + 1, name="column")
    if idle.any():
        notes.append(
            f"row {listing(features[i] for i in rows[idle])} has no numbers, so it is not a feature"
        )
    faults = {}
    for j in np.flatnonzero(text.any(axis=0)).tolist():
        at = int(text[:, j].argmax())
        own = frame.iloc[rows[at], 1:].iloc[samples].set_axis(index).iloc[j:]
        faults[j] = tidy.text_among_numbers(own, text[at, j:], features[rows[at]], label, decimal)
        if not options.joined:
            raise ValueError(faults[j])
    if nameless := [i for i in rows[~idle] if not features[i]]:
        where = f"{frame.index.name or 'row'} {frame.index[nameless[0]]}"
        raise ValueError(f"{label}, {where}: there are numbers but no name. Name it, or remove it.")

    def of_samples(row: Sequence[Any]) -> pd.Series:
        return pd.Series([row[j + 1] for j in samples], index, dtype=object)

    extra, titles = pd.DataFrame(index=index), [name for name, _ in labels]
    for name in options.special:
        if not matches(name, titles):
            find(name, [*filter(None, titles), *features], label, "row")
        row = labels[find(name, titles, label, "row")][1]
        extra[name] = tidy.special_column(of_samples(row), name, options, label, decimal)
    described = pd.concat(
        [of_samples(row).rename(title) for title, row in [("", names), *labels[:-1]]], axis=1
    )
    kept: list[Any] = [features[i] for i in rows[~idle]]
    known = [*names, *ids, *features, *titles]
    data = Dataset(label, kept, extra, values[~idle].T, None, notes + annotated, described, known)
    return replace(data, faults=faults)


def tidy_either_way(
    frame: pd.DataFrame, names: list[str], options: ReadOptions, label: str, decimal: str = "."
) -> Dataset:
    return (read if options.features_in_rows else tidy.tidy)(frame, names, options, label, decimal)
