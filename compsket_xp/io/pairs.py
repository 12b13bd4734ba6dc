"""Which row of one sample goes with which row of the other, as their files say."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._notes import Note
from .._validate import listing
from ..backend.arrays import Host
from ..data.inputs.labels import key
from . import cells, tidy
from .dataset import NEARLY_ALL, Dataset, fold, matches

_WORD = re.compile(r"[^\W_]+")
_PADDING = re.compile(r"(?<!\d)0+(?=\d)")


class Side(NamedTuple):
    """The rows of one sample, before any are dropped for missing values."""

    data: Dataset
    rows: Host


class Way(NamedTuple):
    """The pairs that one column of identifiers gives."""

    title: str
    places: Host  # (2, pairs): among the rows of each side
    repeated: list[str]
    is_trusted: bool  # it is text, or numbers under an identifier's title, and is not ignored
    counts_lines: bool  # it has numbers under no title, as the index of a frame has

    def contradicts(self, places: Host) -> bool:
        theirs = dict(places.T.tolist())
        return any(theirs.get(i, j) != j for i, j in self.places.T.tolist())


def _bare(names: list[str]) -> list[str]:
    """Without letter case, leading zeros, or the words that all share, as P01_before has one."""
    words = [_WORD.findall(_PADDING.sub("", name.casefold())) for name in names]
    shared = set.intersection(*map(set, filter(None, words))) if any(words) else set()
    return [" ".join(word for word in own if word not in shared) for own in words]


def _shared(first: list[str], second: list[str]) -> Host:
    place = {name: j for j, name in enumerate(second) if name}
    return (
        np.array([(i, place[x]) for i, x in enumerate(first) if x in place], int).reshape(-1, 2).T
    )


def _identifiers(side: Side) -> list[tuple[str, list[str]]]:
    columns = side.data.others.iloc[side.rows].items() if len(side.data.others) else ()
    found = ((str(title), [*map(key, column)]) for title, column in columns)
    return [(title, own) for title, own in found if len({*own}) >= NEARLY_ALL * len(own)]


def _counts_up(numbers: list[str]) -> bool:
    return bool(np.all(np.diff(pd.to_numeric(numbers, errors="coerce")) == 1))


def _ways(sides: Sequence[Side], ignored: Sequence[str]) -> Iterator[Way]:
    """Those that pair most rows. Numbers are matched only under the same title."""
    fewest = min(len(side.rows) for side in sides) / 2
    for (title, first), (other, second) in itertools.product(*map(_identifiers, sides)):
        numbers, unnamed = cells.is_number(first[0]), tidy.is_unnamed(title)
        same_title = fold(title) == fold(other) or all(map(tidy.names_rows, (title, other)))
        if numbers and not (same_title and unnamed == tidy.is_unnamed(other)):
            continue
        if numbers and unnamed and all(map(_counts_up, (first, second))):
            continue  # such numbers only repeat the positions
        if (places := _shared(first, second)).shape[1] <= fewest:
            first, second = _bare(first), _bare(second)
            places = _shared(first, second)
        if places.shape[1] > fewest:
            counts = [
                pd.Series(own).value_counts().drop("", errors="ignore") for own in (first, second)
            ]
            repeated = [name for own in counts for name in own.index[own > 1]]
            is_trusted = (not numbers or tidy.names_rows(title)) and not matches(title, ignored)
            yield Way(title, places, repeated, is_trusted, numbers and unnamed)


def _after_lost_lines(side: Side, group: str | None) -> list[int]:
    """The places among its rows that follow an empty row, or one without a group."""
    extra = side.data.extra
    known = np.ones(len(extra), bool) if group is None else extra[group].notna().to_numpy()
    lost = np.asarray(extra.index) - np.cumsum(known)
    return np.flatnonzero(np.diff(lost[side.rows])).tolist()


def _by_position(sides: Sequence[Side], names: Sequence[str], group: str | None) -> Host:
    n1, n2 = (len(side.rows) for side in sides)
    way_out = "Add a column that names the pair of each row."
    if n1 != n2:
        statement = "{paired=True} needs as many rows in {first} ({n1}) as in {second} ({n2})."
        raise ValueError(Note(statement, way_out, first=names[0], second=names[1], n1=n1, n2=n2))
    first, second = (_after_lost_lines(side, group) for side in sides)
    if first and second and first != second:
        raise ValueError(
            "The samples have empty or unlabelled rows in different places, so their rows cannot "
            f"be paired by position. {way_out} Or delete both rows of those pairs."
        )
    return np.tile(np.arange(n1), (2, 1))


def _chosen(ways: list[Way]) -> Way | None:
    trusted = [way for way in ways if way.is_trusted]
    trusted = [way for way in trusted if not way.counts_lines] or trusted
    trusted = [way for way in trusted if not way.repeated] or trusted
    best = max(trusted, key=lambda way: way.places.shape[1], default=None)
    if best is not None and best.repeated:
        raise ValueError(
            f"Column {best.title!r} pairs the rows, but has {listing(best.repeated)} twice in one "
            "sample. Give each once."
        )
    for rival in trusted:
        if best is not None and rival.contradicts(best.places):
            statement = (
                "Columns {titles} pair the rows differently. Name the wrong one in {ignore}."
            )
            raise ValueError(Note(statement, titles=listing([best.title, rival.title])))
    return best


def paired_rows(
    sides: Sequence[Side], names: Sequence[str], ignored: Sequence[str], group: str | None
) -> tuple[list[Host], list[str]]:
    """Each sample's rows in its file, pair by pair; and notes on how they were paired."""
    ways = list(_ways(sides, ignored))
    best = _chosen(ways)
    if best is None:
        places, notes = _by_position(sides, names, group), ["the rows are paired by position"]
        if others := [way.title for way in ways if way.contradicts(places)]:
            notes[0] += f", though column {listing(others)} has them in another order"
    else:
        column = "their names" if tidy.is_unnamed(best.title) else f"column {best.title!r}"
        places, notes = best.places, [f"the rows are paired by {column}"]
        if alone := sum(len(side.rows) for side in sides) - places.size:
            notes.append(f"left out {alone} row(s) without a partner")
    return [side.rows[own] for side, own in zip(sides, places, strict=True)], notes
