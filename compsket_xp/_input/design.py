"""What is known of the rows apart from their numbers: their samples, units and strata."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._rows.matrices import rows_of_codes
from ..backend.arrays import Host
from .modifier import Modifier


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


@dataclass(frozen=True, kw_only=True)
class Design:
    """Vectors are on the host, with one code for each row of all samples in order."""

    labels: tuple[Any, ...] = ("sample 1", "sample 2")  # of the samples that are compared
    modifier: Modifier | None = None  # then the samples are its groups or ranges
    times: Host | None = None  # for a modifier: what puts the rows of all samples in one series
    clock: Any = None  # for one series: the user's own time of each row, as a pandas index
    strata: Host | None = None
    clusters: Host | None = None  # pairs and copies are clusters too
    subjects: Units | None = None
    # If sample 2 is several groups, each with its own intercept: a code for each of its rows.
    groups: Host | None = None
    groups_are_covariates: bool = False  # their indicators are among the samples' covariates

    @property
    def along_number(self) -> bool:
        return self.modifier is not None and self.modifier.values is not None

    @cached_property
    def contrasts(self) -> Host:
        """(comparisons, samples): the samples' weights in each score.

        They set two samples against each other, or each of several groups against all others, or
        they follow the shapes that are sought along a number.
        """
        if self.modifier is not None and self.modifier.values is not None:
            return self.modifier.shapes()
        return np.eye(len(self.labels))[: 1 if len(self.labels) == 2 else None]

    def units(self, counts: Sequence[int]) -> Units | None:
        """The subjects or the clusters; None if each row is a unit."""
        if self.clusters is None:
            return self.subjects
        return Units.from_codes(self.clusters, counts, self.strata)
