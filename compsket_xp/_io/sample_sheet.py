"""A table that describes the samples of a matrix, joined with it by their names."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._backend.arrays import Host
from .._data.labels import key
from .._validate import listing
from . import read, tidy
from .dataset import Dataset, ReadOptions, find, matches

Spelling = Callable[[Any], str]


def load(path: Path, options: ReadOptions) -> Dataset:
    """Its columns, as text, are the ``extra`` of a dataset without features."""
    sheet = read.read(
        path, ReadOptions(tuple(options.special), as_sheet=True, encoding=options.encoding)
    )
    if sheet.names:
        raise ValueError(f"The sample sheet {sheet.label} must be CSV, TSV, xlsx or Parquet.")
    return sheet


def without(options: ReadOptions, sheet: Dataset) -> ReadOptions:
    """What is still to be read from the matrix itself."""

    def rest(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(name for name in names if not matches(name, list(sheet.extra.columns)))

    roles = {role: rest(getattr(options, role)) for role in ("labels", "numbers", "covariates")}
    return replace(options, joined=True, **roles)  # type: ignore[arg-type]


def _loosely(name: str) -> str:
    """Without a path, a BAM file's ending, letter case, or what R's make.names changes."""
    name = re.sub(r"(\.sorted)?\.[bs]am$", "", re.split(r"[/\\]", key(name))[-1].casefold())
    return re.sub(r"^x(?=\d)", "", re.sub(r"[\W_]", ".", name))


def _shared(names: set[str], spelling: Spelling, ids: list[str]) -> int:
    return len(names.intersection(map(spelling, ids)))


def _best_match(
    datasets: Sequence[Dataset], sheet: Dataset
) -> tuple[list[str], list[list[str]], Spelling]:
    """The sheet's column, each file's row names and the spelling that pair the most samples."""
    columns, most, best = [[key(cell) for cell in own] for _, own in sheet.extra.items()], 0, None
    for spelling, written in itertools.product((key, _loosely), columns):
        shared = partial(_shared, set(map(spelling, written)) - {""}, spelling)
        chosen = [max(data.ids, key=shared, default=list[str]()) for data in datasets]
        if (count := sum(map(shared, chosen))) > most and all(map(shared, chosen)):
            most, best = count, (written, chosen, spelling)
    if best:
        return best
    data, files = datasets[0], listing(data.label for data in datasets)
    if any(set(data.names) & set(written) for written in columns):
        raise ValueError(f"{sheet.label} names the columns of {files}. Add --features-in-rows.")
    have = f"are {listing(data.ids[0], 3)}" if data.ids else "are not given"
    raise ValueError(
        f"No column of {sheet.label} has the names of the samples in {files}, which {have}. "
        "Give the samples the same names in both."
    )


def join(
    datasets: Sequence[Dataset], sheet: Dataset, options: ReadOptions
) -> tuple[list[Dataset], list[Host], list[str]]:
    """The datasets with the sheet's columns, which of their rows it has, and notes on the rest."""
    written, ids, spelling = _best_match(datasets, sheet)
    for label, names in zip(
        [sheet.label, *(d.label for d in datasets)], [written, *ids], strict=True
    ):
        if twice := [n for n, count in Counter(map(spelling, names)).items() if n and count > 1]:
            raise ValueError(f"{label} names the sample {listing(twice)} twice. Give each once.")
    line = {spelling(name): i for i, name in enumerate(written) if name}
    columns = {
        name: tidy.special_column(
            sheet.extra.iloc[:, find(name, list(sheet.extra), sheet.label)],
            name,
            options,
            sheet.label,
        )
        for name in options.special
        if name not in datasets[0].extra
    }
    described, joined, has = pd.DataFrame(columns, sheet.extra.index), [], []
    notes = [f"{sheet.label}: {note}" for note in sheet.notes]
    for data, names in zip(datasets, ids, strict=True):
        at = np.array([line.get(spelling(name), -1) for name in names])
        own = described.reset_index(drop=True).reindex(at).set_axis(data.extra.index)
        joined.append(replace(data, extra=pd.concat([data.extra, own], axis=1)))
        has.append(at >= 0)
        if absent := [name for name, i in zip(names, at, strict=True) if i < 0]:
            what = f"{len(absent)} sample(s) that {sheet.label} lacks: {listing(absent, 20)}"
            notes.append(f"{data.label}: left out {what}")
    seen = {spelling(name) for names in ids for name in names}
    if unused := [name for name in written if name and spelling(name) not in seen]:
        notes.append(
            f"{sheet.label}: {len(unused)} sample(s) are not in the data: {listing(unused, 20)}"
        )
    return joined, has, notes
