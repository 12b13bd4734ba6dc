"""What is known of the rows apart from their numbers: their samples, units and strata."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..backend.arrays import Host
from ..data.units import Units
from .modifier import Modifier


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
    # If several scans share their relabellings: all their subjects, and this scan's parts in those.
    all_subjects: tuple[Units, Host] | None = None
    # If sample 2 is several groups, each with its own intercept: a code for each of its rows.
    groups: Host | None = None
    has_harmless_runs: bool = False  # any are donors that all samples share, or the user said so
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
        if self.modifier is not None and self.modifier.ranks is not None:
            return np.vstack([np.eye(len(self.labels)), self.modifier.ranks])
        return np.eye(len(self.labels))[: 1 if len(self.labels) == 2 else None]

    @property
    def trends(self) -> Host | None:
        """The contrasts, unless they only set each sample against all others."""
        is_ordered = self.modifier is not None and self.modifier.ranks is not None
        return self.contrasts if self.along_number or is_ordered else None

    def at(self, kept: Sequence[Host]) -> "Design":
        """For the rows that these masks keep, one for each sample."""
        every, modifier, subjects = np.concatenate(kept), self.modifier, self.subjects
        if modifier is not None and modifier.values is not None:
            modifier = replace(modifier, values=list(map(np.compress, kept, modifier.values)))
        if subjects is not None:
            part, strata = subjects.part_of_row()[every], subjects.given_strata
            counts, strata = (
                [int(own.sum()) for own in kept],
                None if strata is None else strata[part],
            )
            subjects = replace(
                Units.from_codes(subjects.codes[part], counts, strata), names=subjects.names
            )
        by_row = {"times": self.times, "strata": self.strata, "clusters": self.clusters}
        vectors: dict[str, Any] = {name: x[every] for name, x in by_row.items() if x is not None}
        groups = None if self.groups is None else self.groups[kept[-1]]
        return replace(self, modifier=modifier, subjects=subjects, groups=groups, **vectors)

    def units(self, counts: Sequence[int]) -> Units | None:
        """The subjects or the clusters; None if each row is a unit."""
        if self.clusters is None:
            return self.subjects
        return Units.from_codes(self.clusters, counts, self.strata)
