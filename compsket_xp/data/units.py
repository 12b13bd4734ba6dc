"""Which rows belong together: subjects, clusters, pairs, or the blocks of the network test."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..backend.arrays import Host


def rows_of_codes(codes: Host) -> list[Host]:
    """For each code that occurs, in rising order, the positions that have it."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


@dataclass(frozen=True)
class Units:
    """Sets of rows that are assigned to samples whole: subjects, clusters, pairs or blocks.

    A *part* is the rows of one unit in one sample. Parts are counted sample by sample.
    """

    parts: Sequence[list[Host]]  # for each sample, the positions of each part's rows in it
    codes: Host  # (parts,): the unit of each
    given_strata: Host | None = None  # (parts,)
    names: Sequence[Any] = ()  # of subjects: the label of each code

    @classmethod
    def from_codes(cls, codes: Host, counts: Sequence[int], strata: Host | None = None) -> "Units":
        """From a unit, and perhaps a stratum, for each row of samples of these sizes."""
        starts = np.cumsum([0, *counts[:-1]])
        parts = [rows_of_codes(own) for own in np.split(codes, starts[1:])]
        firsts = [start + rows[0] for start, own in zip(starts, parts, strict=True) for rows in own]
        return cls(parts, codes[firsts], None if strata is None else strata[firsts])

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of parts in each sample."""
        return tuple(map(len, self.parts))

    @cached_property
    def sizes(self) -> Host:
        """(parts,): the number of rows in each."""
        return np.array([len(rows) for sample in self.parts for rows in sample])

    @cached_property
    def spanning(self) -> Host:
        """(parts,): whether the part's unit has rows in another sample too."""
        return np.asarray(np.bincount(self.codes)[self.codes] > 1)

    @property
    def layout(self) -> str:
        """As a result's settings name it."""
        return "each in both groups" if self.paired else "within groups"

    @property
    def paired(self) -> bool:
        return bool(self.spanning.all())

    @property
    def strata(self) -> Host:
        """(parts,): those among which labels are exchanged. A spanning unit is one of its own."""
        given = np.zeros_like(self.codes) if self.given_strata is None else self.given_strata
        return np.where(self.spanning, given.max() + 1 + self.codes, given)

    def part_of_row(self) -> Host:
        """For the rows of all samples in order, the number of each one's part."""
        ends = np.cumsum([0, *(sum(map(len, own)) for own in self.parts)])
        rows = [
            start + own for start, parts in zip(ends, self.parts, strict=False) for own in parts
        ]
        found = np.empty(ends[-1], int)
        found[np.concatenate(rows)] = np.repeat(np.arange(len(rows)), self.sizes)
        return found


def united(each: Sequence[Units]) -> tuple[Units, list[Host]] | None:
    """The named subjects of several scans of two groups as one set, and each scan's parts in it.

    None unless they can be relabelled as one: all within their groups, or all in both.
    """
    sides = [np.repeat([0, 1], own.counts) for own in each]
    keys = [
        [(side, own.names[code]) for side, code in zip(its, own.codes, strict=True)]
        for own, its in zip(each, sides, strict=True)
    ]
    every = sorted(dict.fromkeys(key for own in keys for key in own), key=lambda key: key[0])
    code = {name: i for i, name in enumerate(dict.fromkeys(name for _, name in every))}
    parts = [[np.empty(0, int) for own, _ in every if own == side] for side in (0, 1)]
    whole = Units(parts, np.array([code[name] for _, name in every]))
    is_alike = all(own.paired for own in each) or not whole.spanning.any()
    if not is_alike or any(own.given_strata is not None for own in each):
        return None
    place = {key: i for i, key in enumerate(every)}
    return whole, [np.array([place[key] for key in own]) for own in keys]
