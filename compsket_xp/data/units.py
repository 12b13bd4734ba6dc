"""What is taken to be independent: single rows, subjects, clusters, pairs, or frequencies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from .._notes import clash, spelt
from ..backend.arrays import Host

DEPENDENCE = ("clusters", "serial", "paired")  # the options that the robust score allows for


def rows_of_codes(codes: Host) -> list[Host]:
    """For each code that occurs, in rising order, the positions that have it."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


@dataclass(frozen=True)
class Parts:
    """Sets of rows that are assigned to samples whole: subjects, clusters, pairs or blocks.

    A *part* is the rows of one unit in one sample. Parts are counted sample by sample.
    """

    parts: Sequence[list[Host]]  # for each sample, the positions of each part's rows in it
    codes: Host  # (parts,): the unit of each
    given_strata: Host | None = None  # (parts,)
    names: Sequence[Any] = ()  # of subjects: the label of each code
    draws: int = 1  # of thinned counts: a part holds each of its rows this many times

    @property
    def fewest_rows(self) -> int:
        """The distinct ones of the smallest part."""
        return int(self.sizes.min()) // self.draws

    @classmethod
    def from_codes(cls, codes: Host, counts: Sequence[int], strata: Host | None = None) -> "Parts":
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
    def are_pairs(self) -> bool:
        """Whether there are two samples, and each unit has a part in both."""
        return self.paired and len(self.parts) == 2

    @property
    def strata(self) -> Host:
        """(parts,): those among which labels are exchanged. A spanning unit is one of its own."""
        given = np.zeros_like(self.codes) if self.given_strata is None else self.given_strata
        return np.where(self.spanning, given.max() + 1 + self.codes, given)

    def only(self, kept: Host) -> "Parts":
        """The parts that this mask keeps. Their rows keep their positions."""
        masks = np.split(kept, np.cumsum(self.counts)[:-1])
        parts = [list(compress(*each)) for each in zip(self.parts, masks, strict=True)]
        strata = _at(self.given_strata, kept)
        return replace(self, parts=parts, codes=self.codes[kept], given_strata=strata)

    def part_of_row(self) -> Host:
        """For the rows of all samples in order, the number of each one's part."""
        ends = np.cumsum([0, *(sum(map(len, own)) for own in self.parts)])
        rows = [
            start + own for start, parts in zip(ends, self.parts, strict=False) for own in parts
        ]
        found = np.empty(ends[-1], int)
        found[np.concatenate(rows)] = np.repeat(np.arange(len(rows)), self.sizes)
        return found


def united(each: Sequence[Parts]) -> tuple[Parts, list[Host]] | None:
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
    whole = Parts(parts, np.array([code[name] for _, name in every]))
    is_alike = all(own.paired for own in each) or not whole.spanning.any()
    if not is_alike or any(own.given_strata is not None for own in each):
        return None
    place = {key: i for i, key in enumerate(every)}
    return whole, [np.array([place[key] for key in own]) for own in keys]


@dataclass(frozen=True)
class NamedUnits:
    """What the user said of the rows. Labels are as they were given."""

    subjects: Any = None  # False says that the rows are independent, whatever the table holds
    clusters: Any = None
    strata: Any = None
    paired: bool | None = None
    serial: bool | str | None = None

    def __post_init__(self) -> None:
        for kind in (kind for kind in DEPENDENCE if kind in self.kinds):
            without = f"leave {{{kind}=}} out"
            if "subjects" in self.kinds:
                raise clash("{subjects} already allow for any dependence within them", without)
            if "clusters" in self.kinds and kind != "clusters":
                reason = "{clusters} allow for any dependence within them, also for {kind}"
                raise clash(reason, without, kind=spelt(kind))
        if self.serial and self.paired:
            reason = (
                "{serial} rows cannot be {paired} too, but clusters can name long stretches that "
                "span both samples"
            )
            raise clash(reason, "leave {paired=} out", "leave {serial=} out")

    @property
    def kinds(self) -> set[str]:
        """The options that name a kind of dependence."""
        named = {name: getattr(self, name) for name in ("subjects", *DEPENDENCE)}
        return {name for name, value in named.items() if value is not None and value is not False}


@dataclass(frozen=True, kw_only=True)
class Units:
    """Vectors are on the host, with one code for each row of all groups in order."""

    subjects: Parts | None = None
    clusters: Host | None = None  # pairs and copies are clusters too
    strata: Host | None = None  # within which labels are exchanged
    paired: bool | None = None  # None leaves it to the inspection of the rows, as for `serial`
    serial: bool | str | None = None
    # If several scans share their relabellings: all their subjects, and this scan's parts in those.
    all_subjects: tuple[Parts, Host] | None = None
    has_harmless_runs: bool = False  # any are donors that all groups share, or the user said so
    reason: str | None = None  # for units that the inspection chose

    @property
    def are_dependent(self) -> bool:
        """Whether the rows are a series, or lie in clusters or pairs."""
        return bool(self.serial) or self.clusters is not None

    @property
    def are_labelled(self) -> bool:
        """Whether labels account for all dependence, so that there is nothing to inspect."""
        return self.subjects is not None or (self.clusters is not None and not self.paired)

    @property
    def has_strata(self) -> bool:
        return (self.strata if self.subjects is None else self.subjects.given_strata) is not None

    @property
    def relabelled(self) -> tuple[Parts, Host]:
        """The subjects that are relabelled, and the places of this scan's parts among theirs."""
        assert self.subjects is not None
        return self.all_subjects or (self.subjects, np.arange(len(self.subjects.codes)))

    def with_parts(self, kept: Host) -> "Units":
        """With only those parts of the subjects that this mask keeps."""
        assert self.subjects is not None
        shared = self.all_subjects and (self.all_subjects[0], self.all_subjects[1][kept])
        return replace(self, subjects=self.subjects.only(kept), all_subjects=shared)

    @property
    def settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {"units": "frequencies" if self.serial else "rows"}
        if self.subjects is not None:
            settings["units"] = "subjects"
        if self.clusters is not None:
            settings["units"] = "pairs" if self.paired else "clusters"
            settings["clusters"] = len(np.unique(self.clusters))
        return settings | ({"method_reason": self.reason} if self.reason else {})

    def parts(self, counts: Sequence[int]) -> Parts | None:
        """The subjects or the clusters; None if each row is a unit."""
        if self.clusters is None:
            return self.subjects
        return Parts.from_codes(self.clusters, counts, self.strata)

    def at(self, kept: Sequence[Host]) -> "Units":
        """For the rows that these masks keep, one for each group."""
        every, subjects = np.concatenate(kept), self.subjects
        if subjects is not None:
            part, strata = subjects.part_of_row()[every], subjects.given_strata
            counts = [int(own.sum()) for own in kept]
            found = Parts.from_codes(subjects.codes[part], counts, _at(strata, part))
            subjects = replace(found, names=subjects.names)
        clusters, strata = _at(self.clusters, every), _at(self.strata, every)
        return replace(self, subjects=subjects, clusters=clusters, strata=strata)


def _at(codes: Host | None, index: Host) -> Host | None:
    return None if codes is None else codes[index]
