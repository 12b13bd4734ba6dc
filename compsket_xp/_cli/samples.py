"""From the files on the command line to two samples."""

from argparse import Namespace
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._backend.arrays import Host
from .._data import groups, tables
from .._data.stream import Stream
from .._data.tables import Table
from .._io import read
from .._io.dataset import Dataset, ReadOptions, find, fold
from .._validate import listing

_MOST_GROUPS = 12  # named in a message


@dataclass(frozen=True)
class Loaded:
    """Each file's data, with the sample that each of its rows is in: 0, 1, or -1 for neither."""

    datasets: list[Dataset]
    members: list[Host]
    labels: tuple[str, str]
    notes: list[str]

    @property
    def streamed(self) -> bool:
        return any(data.values is None for data in self.datasets)

    def streams(self) -> list[Stream]:
        return [
            Stream(d.label, d.read or d.blocks, d.names, m)
            for d, m in zip(self.datasets, self.members, strict=True)
        ]

    def tables(self) -> list[Table]:
        pair = []
        for side, label in enumerate(self.labels):
            data, member = self.datasets[-side], self.members[-side]
            rows = np.flatnonzero(member == side)
            values = data.values if len(rows) == len(member) else data.values[rows]
            pair.append(Table(label, values, data.names, extra=data.extra.iloc[rows]))
        return [pair[0], tables.aligned(*pair)]


def _options(args: Namespace, stream: bool | None) -> ReadOptions:
    delimiter = "\t" if args.delimiter in ("\\t", "tab") else args.delimiter
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError("--delimiter must be one character, or the word tab.")
    roles = [args.group, *getattr(args, "response", []), *(args.covariates or []), *args.ignore]
    named = [fold(name) for name in roles if name is not None]
    if twice := {name for name in named if named.count(name) > 1}:
        raise ValueError(f"Column {listing(twice)} is given two roles. Name it once.")
    return ReadOptions(
        labels=tuple(name for name in (args.group, args.strata, args.subjects) if name is not None),
        numbers=tuple(getattr(args, "response", ())),
        covariates=tuple(args.covariates or ()),
        ignore=tuple(args.ignore),
        keep=tuple(args.keep),
        delimiter=delimiter,
        stream=stream,
        **{
            name: getattr(args, name)
            for name in ("features_in_rows", "decimal", "encoding", "sheet", "layer", "use_raw")
        },
    )


def _split(data: Dataset, args: Namespace) -> tuple[Host, tuple[str, str]]:
    """Rows without a label are put in sample 1 here, to be found as missing values."""
    column = data.extra[args.group]
    counts = column.value_counts(sort=False)
    present = column.dropna().unique().tolist()
    sizes = ", ".join(f"{label!r} ({counts[label]})" for label in present[:_MOST_GROUPS])
    sizes += ", ..." * (len(present) > _MOST_GROUPS)
    if args.groups:
        first = present[find(args.groups[0], present, f"Column {args.group!r}", "group")]
        if (second := args.groups[1]) != groups.REST:
            second = present[find(second, present, f"Column {args.group!r}", "group")]
    elif len(present) == 2:
        first, second = present
    else:
        way_out = "Pick two with --groups A B." if len(present) > 2 else "Is it the right column?"
        raise ValueError(
            f"Column {args.group!r} has {len(present)} group(s), not two: "
            f"{sizes or 'it is empty'}. {way_out}"
        )
    member = np.where(column.isna(), 0, groups.membership(column, first, second))
    return member, (first, second)


def _gaps(block: Any) -> tuple[Host, Host]:
    """The rows and the columns of the missing values."""
    if sparse.issparse(block):
        block = block.tocoo()
        return block.row[np.isnan(block.data)], block.col[np.isnan(block.data)]
    rows, columns = np.nonzero(np.isnan(block))
    return rows, columns


def _without_missing(data: Dataset, member: Host, drop: bool) -> tuple[Host, list[str]]:
    lacking = data.extra.isna().to_numpy(dtype=bool) & (member >= 0)[:, None]
    bad, names = lacking.any(axis=1), list(data.extra.columns[lacking.any(axis=0)])
    start, columns = 0, set()
    # On disk, the search costs a reading; without it a missing value stops the scan where it is.
    for block in data.blocks(0, len(member)) if drop or data.values is not None else ():
        rows, where = _gaps(block)
        wanted = member[start + rows] >= 0
        bad[start + rows[wanted]] = True
        columns.update(where[wanted].tolist())
        start += block.shape[0]
    if not bad.any():
        return member, []
    names += [data.names[j] for j in sorted(columns)]
    first = data.where(int(bad.argmax()))
    what = (
        f"{bad.sum()} row(s) with missing values, in column {listing(names)}, the first at {first}"
    )
    if not drop:
        raise ValueError(
            f"{data.label} has {what}. Fill them in, drop those rows with --drop-missing, or leave "
            "the columns out with --ignore."
        )
    return np.where(bad, -1, member), [f"{data.label}: dropped {what}"]


def _same_spelling(first: Dataset, second: Dataset) -> Dataset:
    """The second file, with names that differ only in letter case spelt as in the first."""
    only = set(first.names) - set(second.names)
    spelt, known = {fold(name): name for name in only}, set(first.names)
    names = [name if name in known else spelt.pop(fold(name), name) for name in second.names]
    return replace(second, names=names)


def load(args: Namespace, stream: bool | None = False) -> Loaded:
    files = args.files
    if len(files) == 1 and args.group is None and files[0].suffix == ".npz":
        args.group = "group"
    if len(files) != (2 if args.group is None else 1) or (args.groups and args.group is None):
        raise ValueError("Give one file and --group COLUMN, or two files, one for each sample.")
    if len(files) == 2 and all(f.exists() for f in files) and files[0].samefile(files[1]):
        raise ValueError("Both samples are the same file. Give two different ones.")
    options = _options(args, stream)
    datasets = [read.read(path, options) for path in files]
    notes = [f"{data.label}: {note}" for data in datasets for note in data.notes]
    if len(files) == 1:
        member, labels = _split(datasets[0], args)
        if left := int(np.sum(member < 0)):
            notes.append(f"{datasets[0].label}: left out {left} row(s) of other groups")
        members = [member]
    else:
        datasets[1] = _same_spelling(*datasets)
        members = [np.full(len(data.extra), side) for side, data in enumerate(datasets)]
        same = files[0].name == files[1].name
        labels = (str(files[0]), str(files[1])) if same else (files[0].name, files[1].name)
    kept = [
        _without_missing(d, m, args.drop_missing) for d, m in zip(datasets, members, strict=True)
    ]
    notes += [note for _, dropped in kept for note in dropped]
    return Loaded(datasets, [member for member, _ in kept], labels, notes)
