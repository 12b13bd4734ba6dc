"""A table that describes the samples of a matrix, joined with it by their names."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._notes import spelt
from .._validate import listing
from ..backend.arrays import Host
from ..data.inputs.labels import key
from . import endings, read, tidy
from .dataset import Dataset, ReadOptions, RowNames, all_matches, find, matches

Spelling = Callable[[Any], str]
_RIVAL = 0.5  # of the most samples that are paired: a few may be missing from the right column
_FEWEST_PAIRED = 4  # through endings: fewer can be chance
_ALIGNED = re.compile(r"(\.sorted)?\.[bs]am$")
_PADDING, _PUNCTUATION = re.compile(r"^x?0*(?=\d)"), re.compile(r"[\W_]")


def load(path: Path, options: ReadOptions) -> Dataset:
    """Its columns, as text, are the ``extra`` of a dataset without features."""
    sheet = read.read(
        path, ReadOptions(tuple(options.special), as_sheet=True, encoding=options.encoding)
    )
    if sheet.names:
        raise ValueError(f"The sample sheet {sheet.label} must be CSV, TSV, xlsx or Parquet.")
    return sheet


def _columns(sheet: Dataset) -> tuple[RowNames, ...]:
    return tuple(RowNames(title, [*map(key, own)]) for title, own in sheet.extra.items())


def without(options: ReadOptions, sheet: Dataset) -> ReadOptions:
    """What is still to be read from the matrix itself."""

    def rest(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(name for name in names if not matches(name, list(sheet.extra.columns)))

    roles = {role: rest(getattr(options, role)) for role in ("labels", "numbers", "covariates")}
    return replace(options, joined=_columns(sheet), **roles)  # type: ignore[arg-type]


def _loosely(name: str) -> str:
    """Without a path, a BAM file's ending, letter case, or what R and spreadsheets change."""
    name = _ALIGNED.sub("", key(name).replace("\\", "/").rpartition("/")[2].casefold())
    return _PADDING.sub("", _PUNCTUATION.sub(".", name))


class Pairing(NamedTuple):
    """One way to join: a column of the sheet, one of each file, and how their cells are read."""

    written: RowNames
    ids: tuple[RowNames, ...]
    spelling: Spelling
    lines: list[Host]  # for each file's rows: their line in the sheet, or -1

    @property
    def paired(self) -> int:
        return sum(len(np.unique(at[at >= 0])) for at in self.lines)

    def contradicts(self, other: "Pairing") -> bool:
        mine, theirs = np.concatenate(self.lines), np.concatenate(other.lines)
        return bool(np.any((mine != theirs) & (mine >= 0) & (theirs >= 0)))

    def doubt(self, ignored: Sequence[str]) -> tuple[int, int]:
        """How many of its columns are to be ignored, and how many only number the lines."""
        both = self.written, *self.ids
        counters = sum(tidy.is_unnamed(own.title) and _counts_up(own.cells) for own in both)
        return len(all_matches(ignored, [own.title for own in both])), counters

    def __str__(self) -> str:
        own = dict.fromkeys(x.title for x in self.ids if not tidy.is_unnamed(x.title))
        return f"its column {self.written.title!r}" + (f" with {listing(own)}" if own else "")


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _no_match(datasets: Sequence[Dataset], sheet: Dataset, columns: list[RowNames]) -> str:
    data, files = datasets[0], listing(data.label for data in datasets)
    if any(set(data.names) & set(written.cells) for written in columns):
        return f"{sheet.label} names the columns of {files}. Add {spelt('features_in_rows=True')}."
    have = f"are {listing(data.ids[0].cells, 3)}" if data.ids else "are not given"
    return (
        f"No column of {sheet.label} has the names of the samples in {files}, which {have}. "
        "Give the samples the same names in both, and the sheet one row a sample."
    )


def _pairings(
    datasets: Sequence[Dataset], columns: list[RowNames], spelling: Spelling
) -> Iterator[Pairing]:
    """All that pair a sample of each file. A sheet may have a line for each of a million cells."""
    spelling = functools.cache(spelling)
    spelt = [[(own, [*map(spelling, own.cells)]) for own in data.ids] for data in datasets]
    for written in columns:
        line = {spelling(name): i for i, name in enumerate(written.cells) if name}
        matching = [
            [
                (own, np.array([line.get(name, -1) for name in names]))
                for own, names in of_file
                if not line.keys().isdisjoint(names)
            ]
            for of_file in spelt
        ]
        for chosen in itertools.product(*matching):
            ids, lines = zip(*chosen, strict=True)
            yield Pairing(written, ids, spelling, list(lines))


def _through_endings(datasets: Sequence[Dataset], columns: list[RowNames]) -> Iterator[Pairing]:
    """Those in which one side has the other's names with something added."""
    for written in (
        own for own in columns if not tidy.is_unnamed(own.title) or not _counts_up(own.cells)
    ):
        if len({*written.cells}) < _RIVAL * len(written.cells):
            continue
        every = [name for data in datasets for own in data.ids for name in own.cells]
        spellings = [
            endings.found(own.cells, written.cells) for data in datasets for own in data.ids
        ]
        spellings.append(endings.found(written.cells, every))
        if bare := {name: short for own in spellings for name, short in own.items()}:
            found = _pairings(datasets, [written], functools.partial(_bare, bare))
            yield from (way for way in found if way.paired >= _FEWEST_PAIRED)


def _bare(bare: dict[str, str], name: str) -> str:
    return _loosely(bare.get(name, name))


def _pairing(datasets: Sequence[Dataset], sheet: Dataset, ignored: Sequence[str]) -> Pairing:
    """The one that pairs the most samples, unless another would pair them otherwise."""
    columns = list(_columns(sheet))
    by_columns: dict[tuple[int, ...], Pairing] = {}
    for way in (way for s in (key, _loosely) for way in _pairings(datasets, columns, s)):
        same = tuple(map(id, (way.written, *way.ids)))  # the loose spelling has to pair more
        by_columns[same] = max(by_columns.get(same, way), way, key=lambda way: way.paired)
    ways, samples = list(by_columns.values()), sum(len(data.extra) for data in datasets)
    if max((way.paired for way in ways), default=0) < _RIVAL * min(samples, len(sheet.extra)):
        ways += _through_endings(datasets, columns)
    if not ways:
        raise ValueError(_no_match(datasets, sheet, columns))
    most = max(way.paired for way in ways)
    ways = [way for way in ways if way.paired >= _RIVAL * most]
    # Beside samples that are numbered, an age or a batch matches too, but it has repeats.
    ways = [way for way in ways if way.paired == most or not _repeated(way.written, way.spelling)]
    least = min(way.doubt(ignored) for way in ways)
    ways = [way for way in ways if way.doubt(ignored) == least]
    best = max(ways, key=lambda way: way.paired)
    for rival in ways:
        if rival.contradicts(best):
            raise ValueError(
                f"{sheet.label} can be joined by {best} or by {rival}, which pair the samples "
                f"differently. Name the wrong column in {spelt('ignore=')}."
            )
    return best


def _repeated(names: RowNames, spelling: Spelling) -> list[str]:
    return [n for n, count in Counter(map(spelling, names.cells)).items() if n and count > 1]


def join(
    datasets: Sequence[Dataset], sheet: Dataset, options: ReadOptions
) -> tuple[list[Dataset], list[Host], list[str]]:
    """The datasets with the sheet's columns, which of their rows it has, and notes on the rest."""
    written, ids, spelling, lines = _pairing(datasets, sheet, options.ignore)
    paired = {spelling(written.cells[i]) for at in lines for i in at[at >= 0]}
    for data, names in zip([sheet, *datasets], [written, *ids], strict=True):
        if twice := [name for name in _repeated(names, spelling) if name in paired]:
            raise ValueError(
                f"{data.label} names the sample {listing(twice)} twice. Give each once."
            )
    # Only the lines of samples are read: a row of types, say, is none.
    used = sheet.extra.iloc[np.unique(np.concatenate([at[at >= 0] for at in lines]))]
    columns = {
        name: tidy.special_column(
            used.iloc[:, find(name, list(used), sheet.label)], name, options, sheet.label
        )
        for name in options.special
        if name not in datasets[0].extra
    }
    described, joined, has = pd.DataFrame(columns, used.index), [], []
    notes = [f"{sheet.label}: {note}" for note in sheet.notes]
    for data, names, at in zip(datasets, ids, lines, strict=True):
        own = described.reindex(sheet.extra.index[at].where(at >= 0, -1))
        extra = pd.concat([data.extra, own.set_axis(data.extra.index)], axis=1)
        written_there = sheet.extra.iloc[at].set_axis(data.others.index)
        others = pd.concat([data.others, written_there], axis=1)
        joined.append(replace(data, extra=extra, others=others, sheet=replace(sheet, extra=own)))
        has.append(at >= 0)
        if absent := [
            name or "(no name)" for name, i in zip(names.cells, at, strict=True) if i < 0
        ]:
            what = "sample(s) or annotation" if data.extra.index.name == "column" else "sample(s)"
            what = f"{len(absent)} {what} that {sheet.label} lacks"
            notes.append(f"{data.label}: left out {what}: {listing(absent, 20)}")
    seen = {spelling(name) for names in ids for name in names.cells}
    if unused := [name for name in written.cells if name and spelling(name) not in seen]:
        notes.append(
            f"{sheet.label}: {len(unused)} sample(s) are not in the data: {listing(unused, 20)}"
        )
    return joined, has, notes
