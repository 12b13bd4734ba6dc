"""What every reader returns, and what they are told."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import pandas as pd

from .._notes import Note
from .._validate import listing
from ..data import host_memory, memory
from ..data.inputs.labels import clean as clean
from ..data.storage import matrices, stores

MOST_CELLS = 500_000_000  # in a text file or a workbook
STREAM_FROM = 512 * 2**20  # bytes: a smaller file is quicker to read whole, on any machine
_ALWAYS_FITS = 2**26  # bytes
COPIES = 3  # of its numbers that reading a file holds at once
NEARLY_ALL = 0.9  # of the rows, that an identifier tells apart: a few may be listed twice
_OBJECT_BYTES = 100  # for a cell that is read as a Python object


@dataclass(frozen=True)
class ReadOptions:
    labels: tuple[str, ...] = ()  # columns read as text: the group, the strata
    numbers: tuple[str, ...] = ()  # columns that must be numbers: the responses
    covariates: tuple[str, ...] = ()  # either
    ignore: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    features_in_rows: bool = False
    gene_symbols: str | None = None  # the annotation column that names the features
    duplicates: str | None = None
    missing: tuple[str, ...] = ()  # marks of a missing value, beyond the usual ones
    joined: tuple[RowNames, ...] = ()  # the columns of a sample sheet, which says what is a sample
    paired: bool = False  # an identifier then stands once in each sample
    as_sheet: bool = False  # a sample sheet: every column is text, and none is a feature
    header: bool | None = None  # whether a first row of numbers names the columns
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    layer: str | None = None
    use_raw: bool | None = None
    drop_missing: bool = False
    drop_missing_features: bool = False
    stream: bool | None = False  # None: if the file is large

    def __post_init__(self) -> None:
        if self.delimiter in ("\\t", "tab"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(Note("{delimiter} must be one character, or the word tab."))

    @property
    def special(self) -> list[str]:
        return list(dict.fromkeys([*self.labels, *self.numbers, *self.covariates]))

    def streams(self, size: float) -> bool:
        return size > STREAM_FROM if self.stream is None else self.stream


class RowNames(NamedTuple):
    """A column that tells the rows apart, by which a sample sheet can be joined."""

    title: str
    cells: list[str]


@dataclass(frozen=True)
class Dataset:
    """Features in memory (``values``) or on disk (``read``), and the special columns beside them.

    The index of ``extra`` says where each row stands in the file, for messages.
    """

    label: str
    names: list[Hashable]
    extra: pd.DataFrame
    values: Any = None
    read: Callable[[int, int], Iterator[Any]] | None = None
    notes: list[str] = field(default_factory=list)
    others: pd.DataFrame = field(default_factory=pd.DataFrame)  # no features, and as written
    known: Sequence[Any] = ()  # all else that --ignore and --keep may name
    faults: dict[int, str] = field(default_factory=dict)  # of rows, which a sheet may not name
    sheet: Dataset | None = (
        None  # once one is joined: its part of ``extra``, indexed by its own lines
    )

    @cached_property
    def ids(self) -> list[RowNames]:
        """The other columns that have no title, or that tell nearly all rows apart."""
        return [
            RowNames(clean(title), [*map(clean, column)])
            for title, column in self.others.items()
            if title == "" or column.nunique() >= NEARLY_ALL * len(column)
        ]

    def blocks(self, start: int, stop: int) -> Iterator[Any]:
        return (
            stores.slices(self.values, start, stop) if self.read is None else self.read(start, stop)
        )

    def mapped(self, function: Callable[[Any], Any], names: list[Hashable]) -> Dataset:
        """With a picklable ``function`` applied to each block of rows."""
        if self.read is None:
            return replace(self, values=function(self.values), names=names)
        return replace(self, read=partial(_mapped, function, self.read), names=names)

    def columns(self, index: Sequence[int]) -> Dataset:
        return self.mapped(
            partial(matrices.take, index=index, axis=-1), [self.names[j] for j in index]
        )

    def noting(self, *notes: str) -> Dataset:
        return replace(self, notes=[*self.notes, *notes])

    def where(self, row: int) -> str:
        return f"{self.extra.index.name or 'row'} {self.extra.index[row]}"


def _mapped(function: Callable[[Any], Any], read: Any, start: int, stop: int) -> Iterator[Any]:
    return map(function, read(start, stop))


def fold(text: Any) -> str:
    return clean(text).casefold()


def matches(wanted: str, names: Sequence[Any]) -> list[int]:
    """Where the name stands: exactly if it does, else in any letter case."""
    wanted, texts = clean(wanted), [clean(name) for name in names]
    exact = [i for i, text in enumerate(texts) if text == wanted]
    folded = wanted.casefold().removeprefix("# ")  # a header's comment mark is taken off its names
    return exact or [
        i for i, text in enumerate(texts) if text.casefold().removeprefix("# ") == folded
    ]


def all_matches(wanted: Sequence[str], names: Sequence[Any]) -> set[int]:
    return {i for name in wanted for i in matches(name, names)}


def find(wanted: str, names: Sequence[Any], label: str, what: str = "column") -> int:
    places = matches(wanted, names)
    if len(places) > 1:
        raise ValueError(f"{label} has duplicate {what}s named {wanted!r}. Rename one of them.")
    if not places:
        texts = [clean(name) for name in names]
        close = difflib.get_close_matches(wanted, texts, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"It has: {listing(texts)}."
        raise ValueError(f"{label} has no {what} {wanted!r}. {hint}")
    return places[0]


def must_fit(label: str, size: float, way_out: str) -> None:
    """Refuse, before reading, what would not fit in memory."""
    if size > _ALWAYS_FITS and size > (free := host_memory.free()):
        raise MemoryError(
            f"Reading {label} would take about {memory.show(size)}, and {memory.show(free)} "
            f"is free. {way_out}"
        )


def table_must_fit(label: str, cells: float, as_objects: bool, text_bytes: float = 0) -> None:
    way_out = "Save it as Parquet, h5ad, Zarr or npy, which are read in pieces."
    if cells > MOST_CELLS:
        raise MemoryError(
            f"{label} has about {cells:.2g} cells, and the limit for this kind of file is "
            f"{MOST_CELLS:,}. {way_out}"
        )
    numbers = cells * (_OBJECT_BYTES if as_objects else COPIES * 8)
    must_fit(label, max(numbers + text_bytes, COPIES * text_bytes), way_out)
