"""From the files on the command line to two samples."""

from argparse import Namespace
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._validate import listing
from ..backend.arrays import Host
from ..data.inputs import grouping, tables, times
from ..data.inputs.labels import key
from ..data.inputs.tables import Table
from ..data.storage.source import Source
from ..data.storage.stores import File
from ..io import loading, pairs
from ..io.dataset import Dataset, ReadOptions, find, fold

_AS_GIVEN = "features_in_rows gene_symbols duplicates decimal encoding sheet layer use_raw".split()
_AS_GIVEN += ["header", "drop_missing", "drop_missing_features"]
_FORMATS_OF_CELLS = ".h5ad", ".h5", ".zarr", ".mtx", ".mtx.gz"
_MOST_GROUPS = 12  # named in a message


@dataclass(frozen=True)
class Loaded:
    """Each file's data, with each of its rows' sample as ``Groups.membership`` gives it."""

    datasets: list[Dataset]
    members: list[Host]
    labels: tuple[str, ...]
    notes: list[str]
    pairs: list[Host] | None = None  # each sample's rows, in the order of the pairs

    @property
    def streamed(self) -> bool:
        return any(data.values is None for data in self.datasets)

    def named(self, options: dict[str, Any]) -> dict[str, Any]:
        """The options, with any nodes spelt as the file has them."""
        if "nodes" not in options:
            return options
        data = self.datasets[0]
        places = (find(node, data.names, data.label, "feature") for node in options["nodes"])
        return options | {"nodes": [data.names[j] for j in places]}

    def whole(self) -> Table:
        """The rows of both samples of one file."""
        rows = np.flatnonzero(self.members[0] >= 0) if self.pairs is None else np.hstack(self.pairs)
        return self._table(self.datasets[0], None, None).take(rows)

    def tables(self, client: Any = None, progress: bool | None = None) -> list[Table]:
        """One for each sample. Samples in one file on disk are read together."""
        files = [self._table(data, client, progress) for data in self.datasets]
        pair = []
        for side, label in enumerate(self.labels):
            whole, member = files[-side], self.members[-side]
            rows = np.flatnonzero(grouping.side_of(member) == side)
            rows = rows if self.pairs is None else self.pairs[side]
            pair.append(whole.take(rows, label=label, groups=member[rows]))
        return [pair[0], *(tables.aligned(pair[0], other) for other in pair[1:])]

    def _table(self, data: Dataset, client: Any, progress: bool | None) -> Table:
        values, shape = data.values, (len(data.extra), len(data.names))
        if values is None:
            reader = partial(_read_range, data.read)
            convert = partial(tables.block_values, data.label)
            values = Source.of(File(shape, convert, reader, progress, client))
        clock = times.clock(data.others, data.label) if self.pairs is None else None
        beside = data.others.drop(columns=data.extra.columns, errors="ignore")
        extra = data.extra
        if len(beside) == len(extra):  # it may hold donors that no flag names
            extra = extra.assign(**{str(k): np.asarray(v) for k, v in beside.items() if k})
        is_of_cells = data.label.lower().endswith(_FORMATS_OF_CELLS)
        return Table(
            data.label, values, data.names, extra=extra, clock=clock, is_of_cells=is_of_cells
        )


def _read_range(read: Any, start: int, stop: int, most: int | None) -> Any:
    """A reader chooses the height of its blocks by how the file is stored."""
    return read(start, stop)


def _label_columns(args: Namespace) -> list[str | None]:
    names = "group within strata subjects clusters time".split()
    return [getattr(args, name, None) or None for name in names]


def _options(args: Namespace, stream: bool | None) -> ReadOptions:
    given = vars(args)
    covariates = (*(given.get("covariates") or ()), *filter(None, [given.get("by")]))
    roles = [args.group, *getattr(args, "response", []), *covariates, *args.ignore]
    named = [fold(name) for name in roles if name is not None]
    if twice := {name for name in named if named.count(name) > 1}:
        raise ValueError(f"Column {listing(twice)} is given two roles. Name it once.")
    return ReadOptions(
        labels=tuple(dict.fromkeys(name for name in _label_columns(args) if name is not None)),
        numbers=tuple(getattr(args, "response", ())),
        covariates=covariates,
        ignore=tuple(args.ignore),
        keep=tuple(args.keep),
        missing=tuple(args.missing),
        delimiter=args.delimiter,
        paired=bool(given.get("paired")),
        stream=stream,
        **{name: getattr(args, name) for name in _AS_GIVEN},
    )


def _split(data: Dataset, eligible: Host, args: Namespace) -> tuple[Dataset, Host, tuple[str, str]]:
    """Rows without a label are put in sample 1 here, to be found as missing values."""
    column, what = data.extra[args.group].where(eligible), f"Column {args.group!r}"
    if data.sheet is not None and args.group in data.sheet.extra:
        what += f" of {data.sheet.label}"
    every = grouping.Groups.from_labels(column, args.groups)
    present, counts = every.present, np.bincount(every.codes + 1)[1:]
    if args.groups:
        first, second = (
            every.known(name)
            if name == grouping.REST or key(name) in map(key, present)
            else present[find(name, present, what, "group")]
            for name in args.groups
        )
    elif len(present) == 2:
        first, second = present
    else:
        sizes = [f"{label!r} ({count})" for label, count in zip(present, counts, strict=True)]
        shown = ", ".join(sizes[:_MOST_GROUPS]) + (", ..." if len(sizes) > _MOST_GROUPS else "")
        way_out = (
            "Pick two with --groups A B, or scan all with --by in place of --group."
            if len(present) > 2
            else "Is it the right column?"
        )
        raise ValueError(
            f"{what} has {len(present)} group(s), not two: {shown or 'it is empty'}. {way_out}"
        )
    member, unlabelled = every.membership(first, second), eligible & (every.codes < 0)
    others, notes = int(np.sum(eligible & ~unlabelled & (member < 0))), list(every.notes)
    if others:
        notes.append(f"left out {others} row(s) of other groups")
    if not args.groups or second is grouping.REST:
        member = np.where(unlabelled, 0, member)
    elif unlabelled.any():
        notes.append(f"left out {unlabelled.sum()} row(s) with no {args.group!r}")
    data = replace(data, extra=data.extra.assign(**{args.group: column.where(every.codes >= 0)}))
    return data.noting(*notes), member, (first, every.title(second))


def _same_spelling(first: Dataset, second: Dataset) -> Dataset:
    """The second file, with names that differ only in letter case spelt as in the first."""
    only = set(first.names) - set(second.names)
    spelt, known = {fold(name): name for name in only}, set(first.names)
    names = [name if name in known else spelt.pop(fold(name), name) for name in second.names]
    return replace(second, names=names)


def _in_pairs(loaded: Loaded, members: list[Host], args: Namespace) -> Loaded:
    """``members`` still have the rows with missing values, whose partners go with them."""
    sides = [
        pairs.Side(loaded.datasets[-side], np.flatnonzero(grouping.side_of(members[-side]) == side))
        for side in (0, 1)
    ]
    rows, notes = pairs.paired_rows(sides, loaded.labels, args.ignore, args.group)
    whole = (loaded.members[0][rows[0]] >= 0) & (loaded.members[-1][rows[1]] >= 0)
    if not whole.all():
        notes.append(f"{np.sum(~whole)} pair(s) lost a row, which leaves {whole.sum()}")
    return replace(loaded, pairs=[own[whole] for own in rows], notes=loaded.notes + notes)


def load(args: Namespace, stream: bool | None = False) -> Loaded:
    files, by = args.files, getattr(args, "by", None)
    if by is not None and (len(files) > 1 or args.group is not None or args.groups):
        raise ValueError("--by takes one file, and the place of --group and --groups.")
    undivided = by is not None or args.command == "changes"
    if len(files) == 1 and args.group is None and not undivided and files[0].suffix == ".npz":
        args.group = "group"
    if len(files) != (1 if args.group or undivided else 2) or (args.groups and args.group is None):
        raise ValueError("Give one file and --group COLUMN, or two files, one for each sample.")
    if len(files) == 2 and all(f.exists() for f in files) and files[0].samefile(files[1]):
        raise ValueError("Both samples are the same file. Give two different ones.")
    options = _options(args, stream)
    datasets, eligible, notes = loading.files(files, args.sample_sheet, options)
    titles: tuple[str, ...]
    if undivided:
        members, titles = [np.where(eligible[0], 0, -1)], (files[0].name,)
    elif len(files) == 1:
        datasets[0], member, titles = _split(datasets[0], eligible[0], args)
        members = [member]
    else:
        datasets[1] = _same_spelling(*datasets)
        members = [np.where(rows, side, -1) for side, rows in enumerate(eligible)]
        same = files[0].name == files[1].name
        titles = (str(files[0]), str(files[1])) if same else (files[0].name, files[1].name)
    datasets, complete, said = loading.checked(datasets, members, options, args.group)
    loaded = Loaded(datasets, complete, titles, said + notes)
    return _in_pairs(loaded, members, args) if options.paired and not undivided else loaded
