"""From files and any sample sheet to checked data, for the command line and for ``read``."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._validate import listing
from ..backend.arrays import Host
from ..data import checks
from ..data.inputs import labels
from . import codes, gaps, read, sample_sheet
from .dataset import Dataset, ReadOptions, find, matches


def _refuse_faults(data: Dataset, member: Host, options: ReadOptions) -> None:
    """Only those in the rows that are used."""
    for row in sorted(row for row in data.faults if member[row] >= 0):
        raise ValueError(data.faults[row])
    numbers = data.extra[member >= 0].select_dtypes("float")
    for name in numbers:
        source = data.sheet if data.sheet is not None and name in data.sheet.extra else data
        codes.refuse_undeclared(numbers[[name]].to_numpy(), [name], source.label, options)
    if isinstance(data.values, np.ndarray) and data.values.dtype.kind == "f":
        used = data.values if np.all(member >= 0) else data.values[member >= 0]
        codes.refuse_undeclared(used, data.names, data.label, options)


def _without_total(data: Dataset) -> tuple[Dataset, Host]:
    """And the rows that are left. A total needs no label to be known."""
    rows = np.ones(len(data.extra), bool)
    if (row := checks.total_row(data.values)) is None:
        return data, rows
    rows[row] = False
    return data.noting(f"{data.where(row)} sums up the others, so it is no observation"), rows


def files(
    paths: Sequence[Path], sheet_path: Path | None, options: ReadOptions
) -> tuple[list[Dataset], list[Host], list[str]]:
    """The files, which of their rows may be used, and notes on the others."""
    sheet = None if sheet_path is None else sample_sheet.load(sheet_path, options)
    try:
        own = sample_sheet.without(options, sheet) if sheet else options
        datasets = [read.read(path, own) for path in paths]
    except ValueError as error:
        if sheet and own.special and f"{own.special[0]!r}" in str(error):
            raise ValueError(
                f"{error} {sheet.label} has: {listing(sheet.extra.columns)}."
            ) from None
        raise
    known = [name for data in datasets for name in data.known] + ([*sheet.extra] if sheet else [])
    for name in (*options.ignore, *options.keep):
        if not matches(name, known):
            find(name, known, " or ".join(data.label for data in datasets))
    if sheet:
        return sample_sheet.join(datasets, sheet, options)
    each = list(map(_without_total, datasets))
    return [data for data, _ in each], [rows for _, rows in each], []


def _with_empty_labels(data: Dataset, names: Sequence[str]) -> Dataset:
    """A label that is spelt as NA is missing too."""
    columns = {name: data.extra[name] for name in names}
    emptied = {name: own.where(labels.coded(own)[0] >= 0) for name, own in columns.items()}
    return replace(data, extra=data.extra.assign(**emptied))


def checked(
    datasets: list[Dataset], members: list[Host], options: ReadOptions, group: str | None
) -> tuple[list[Dataset], list[Host], list[str]]:
    """The same without missing values, and all notes. In ``members``, -1 marks a row not in use.

    The caller has settled which labels of the column ``group`` are missing.
    """
    for data, member in zip(datasets, members, strict=True):
        _refuse_faults(data, member, options)
    datasets = [_with_empty_labels(data, [*{*options.labels} - {group}]) for data in datasets]
    if options.drop_missing_features:
        datasets = gaps.complete_features(datasets, members)
    notes = [f"{data.label}: {note}" for data in datasets for note in data.notes]
    each = zip(datasets, members, strict=True)
    kept = [gaps.complete_rows(data, own, options.drop_missing, group) for data, own in each]
    notes += [note for _, dropped in kept for note in dropped]
    return datasets, [member for member, _ in kept], notes
