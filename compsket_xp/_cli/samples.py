"""From the files on the command line to two samples."""

from argparse import Namespace
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._backend.arrays import Host
from .._input import checks, groups, labels, tables
from .._input.labels import key
from .._input.tables import Table
from .._io import codes, read, sample_sheet
from .._io.dataset import Dataset, ReadOptions, find, fold, matches
from .._rows.source import Source
from .._rows.stores import File
from .._validate import listing

_AS_GIVEN = "features_in_rows gene_symbols duplicates decimal encoding sheet layer use_raw".split()
_MOST_GROUPS = 12  # named in a message


@dataclass(frozen=True)
class Loaded:
    """Each file's data, with each of its rows' sample as ``Groups.membership`` gives it."""

    datasets: list[Dataset]
    members: list[Host]
    labels: tuple[str, ...]
    notes: list[str]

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
        return _table(self.datasets[0], None, None).subset(np.flatnonzero(self.members[0] >= 0))

    def tables(self, client: Any = None, progress: bool | None = None) -> list[Table]:
        """One for each sample. Samples in one file on disk are read together."""
        files = [_table(data, client, progress) for data in self.datasets]
        pair = []
        for side, label in enumerate(self.labels):
            whole, member = files[-side], self.members[-side]
            rows = np.flatnonzero(groups.side_of(member) == side)
            pair.append(whole.subset(rows, label=label, groups=member[rows]))
        return [pair[0], *(tables.aligned(pair[0], other) for other in pair[1:])]


def _read_range(read: Any, start: int, stop: int, most: int | None) -> Any:
    """A reader chooses the height of its blocks by how the file is stored."""
    return read(start, stop)


def _table(data: Dataset, client: Any, progress: bool | None) -> Table:
    values, shape = data.values, (len(data.extra), len(data.names))
    if values is None:
        reader = partial(_read_range, data.read)
        convert = partial(tables.block_values, data.label)
        values = Source.of(File(shape, convert, reader, progress, client))
    return Table(data.label, values, data.names, extra=data.extra)


def _label_columns(args: Namespace) -> list[str | None]:
    names = "group within strata subjects clusters time".split()
    return [getattr(args, name, None) for name in names]


def _options(args: Namespace, stream: bool | None) -> ReadOptions:
    delimiter = "\t" if args.delimiter in ("\\t", "tab") else args.delimiter
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError("--delimiter must be one character, or the word tab.")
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
        delimiter=delimiter,
        stream=stream,
        **{name: getattr(args, name) for name in _AS_GIVEN},
    )


def _split(data: Dataset, eligible: Host, args: Namespace) -> tuple[Dataset, Host, tuple[str, str]]:
    """Rows without a label are put in sample 1 here, to be found as missing values."""
    column, what = data.extra[args.group].where(eligible), f"Column {args.group!r}"
    if data.sheet is not None and args.group in data.sheet.extra:
        what += f" of {data.sheet.label}"
    every = groups.Groups.from_labels(column, args.groups)
    present, counts = every.present, np.bincount(every.codes + 1)[1:]
    if args.groups:
        first, second = (
            every.known(name)
            if name == groups.REST or key(name) in map(key, present)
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
    if not args.groups or second is groups.REST:
        member = np.where(unlabelled, 0, member)
    elif unlabelled.any():
        notes.append(f"left out {unlabelled.sum()} row(s) with no {args.group!r}")
    data = replace(data, extra=data.extra.assign(**{args.group: column.where(every.codes >= 0)}))
    return data.noting(*notes), member, (first, every.title(second))


def _gaps(block: Any) -> tuple[Host, Host]:
    """The rows and the columns of the missing values."""
    if sparse.issparse(block):
        block = block.tocoo()
        return block.row[np.isnan(block.data)], block.col[np.isnan(block.data)]
    rows, columns = np.nonzero(np.isnan(block))
    return rows, columns


def _missing(data: Dataset, member: Host) -> tuple[Host, set[int]]:
    """The rows in use that lack a feature's value, and those features."""
    bad, start, columns = np.zeros(len(member), bool), 0, set()
    for block in data.blocks(0, len(member)):
        rows, where = _gaps(block)
        wanted = member[start + rows] >= 0
        bad[start + rows[wanted]] = True
        columns.update(where[wanted].tolist())
        start += block.shape[0]
    return bad, columns


def _complete_features(datasets: list[Dataset], members: list[Host]) -> list[Dataset]:
    each = zip(datasets, members, strict=True)
    gapped = {
        data.names[j]: None for data, member in each for j in sorted(_missing(data, member)[1])
    }
    if not gapped:
        return datasets
    note = f"dropped {len(gapped)} feature(s) with missing values: {listing(gapped)}"
    kept = [[j for j, name in enumerate(data.names) if name not in gapped] for data in datasets]
    if not all(kept):
        raise ValueError(
            "Every feature has missing values. Drop rows instead, with --drop-missing."
        )
    first, *rest = (data.columns(own) for data, own in zip(datasets, kept, strict=True))
    return [first.noting(note), *rest]


def _without_missing(data: Dataset, member: Host, args: Namespace) -> tuple[Host, list[str]]:
    lacking = data.extra.isna()
    for name in {*_label_columns(args)} - {None, args.group}:
        lacking[name] = labels.coded(data.extra[name])[0] < 0
    lacking = lacking.to_numpy(dtype=bool) & (member >= 0)[:, None]
    bad, names = lacking.any(axis=1), list(data.extra.columns[lacking.any(axis=0)])
    columns: set[int] = set()
    # On disk, the search costs a reading; without it a missing value stops the scan where it is.
    if args.drop_missing or data.values is not None:
        gapped, columns = _missing(data, member)
        bad |= gapped
    if not bad.any():
        return member, []
    names += [data.names[j] for j in sorted(columns)]
    source, row = data, int(bad.argmax())
    if data.sheet is not None and data.sheet.extra.columns.isin(names).any():  # the fault is its
        source, row = (
            data.sheet,
            int(lacking[:, data.extra.columns.isin(data.sheet.extra)].any(axis=1).argmax()),
        )
        names = names if args.drop_missing else [name for name in names if name in source.extra]
    first = source.where(row)
    what = (
        f"{bad.sum()} row(s) with missing values, in column {listing(names)}, the first at {first}"
    )
    if not args.drop_missing:
        way_out = "Fill them in, drop those rows with --drop-missing"
        if columns:
            way_out += f", or drop the {len(columns)} feature(s) with --drop-missing-features"
        if args.group in names:
            way_out += ". If NA or None is a group, name it in --groups"
        raise ValueError(f"{source.label} has {what}. {way_out}.")
    return np.where(bad, -1, member), [f"{source.label}: dropped {what}"]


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


def _same_spelling(first: Dataset, second: Dataset) -> Dataset:
    """The second file, with names that differ only in letter case spelt as in the first."""
    only = set(first.names) - set(second.names)
    spelt, known = {fold(name): name for name in only}, set(first.names)
    names = [name if name in known else spelt.pop(fold(name), name) for name in second.names]
    return replace(second, names=names)


def _read(args: Namespace, options: ReadOptions) -> tuple[list[Dataset], list[Host], list[str]]:
    """The files, which of their rows may be used, and notes on the others."""
    sheet = args.sample_sheet and sample_sheet.load(args.sample_sheet, options)
    try:
        own = sample_sheet.without(options, sheet) if sheet else options
        datasets = [read.read(path, own) for path in args.files]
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
    datasets, eligible, notes = _read(args, options := _options(args, stream))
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
    for data, member in zip(datasets, members, strict=True):
        _refuse_faults(data, member, options)
    if args.drop_missing_features:
        datasets = _complete_features(datasets, members)
    notes[:0] = [f"{data.label}: {note}" for data in datasets for note in data.notes]
    kept = [_without_missing(d, m, args) for d, m in zip(datasets, members, strict=True)]
    notes += [note for _, dropped in kept for note in dropped]
    return Loaded(datasets, [member for member, _ in kept], titles, notes)
