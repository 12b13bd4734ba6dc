"""Assigning units to the samples at random, or in all ways.

A unit is a row, or the part of a subject, cluster, pair or block that lies in one sample. A
*labelling* gives each unit the number of its sample. Labelling i depends on the seed and on i
alone: not on the back end, nor on who works it out.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from .._notes import Note, spelt
from ..backend.arrays import Host
from ..data.units import Parts, rows_of_codes

_LOG_PLENTY = 25  # more distinct labellings than any level needs, and few enough to count exactly


@dataclass(frozen=True)
class Labellings:
    counts: tuple[int, ...]  # of the units in each sample
    strata: Host | None  # (units,): labels are exchanged only within these
    seed: int
    asked: int  # labellings besides the data's own
    may_enumerate: bool = False  # whether all are to be taken, if there are no more than that
    unit_of_row: Host | None = None  # None if each row is a unit

    @classmethod
    def of_units(cls, units: Parts, seed: int, asked: int, **more: Any) -> "Labellings":
        return cls(units.counts, units.strata, seed, asked, **more)

    @cached_property
    def own(self) -> Host:
        """(units,): the data's labelling."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def _table(self) -> Host:
        """(strata, samples): the number of units."""
        strata = 0 * self.own if self.strata is None else self.strata
        strata, samples = np.unique(strata, return_inverse=True)[1], len(self.counts)
        cells = np.bincount(strata * samples + self.own, minlength=(strata.max() + 1) * samples)
        return cells.reshape(-1, samples)

    @property
    def _mirrored(self) -> bool:
        """Whether exchanging two samples is a labelling too. It changes no statistic."""
        return len(self.counts) == 2 and bool(np.all(self._table[:, 0] == self._table[:, 1]))

    @cached_property
    def distinct(self) -> int:
        """The number of labellings that can give different statistics, or a very large number."""
        table = self._table
        log_count = special.gammaln(table.sum(axis=1) + 1).sum() - special.gammaln(table + 1).sum()
        return max(round(np.exp(min(log_count, _LOG_PLENTY)) / (1 + self._mirrored)), 1)

    @property
    def exhaustive(self) -> bool:
        return self.may_enumerate and len(self.counts) == 2 and self.distinct <= self.asked + 1

    @property
    def total(self) -> int:
        """The number of labellings that are taken, besides the data's own."""
        return self.distinct - 1 if self.exhaustive else self.asked

    @cached_property
    def _enumerated(self) -> list[list[int]]:
        """The units of sample 1, under every labelling but the data's own."""
        members = rows_of_codes(0 * self.own if self.strata is None else self.strata)
        choices = (itertools.combinations(own, int(np.sum(self.own[own] == 0))) for own in members)
        every = [list(itertools.chain(*choice)) for choice in itertools.product(*choices)]
        return [units for units in every[1:] if not self._mirrored or 0 in units]

    def one(self, i: int) -> Host:
        """(units,)."""
        labels = np.ones_like(self.own)
        if self.exhaustive:
            labels[self._enumerated[i]] = 0
            return labels
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(i,)))
        order = rng.permutation(len(labels))
        if self.strata is not None:  # every position keeps its stratum
            within = order[np.argsort(self.strata[order], kind="stable")]
            order[np.argsort(self.strata, kind="stable")] = within
        labels[order] = self.own
        return labels

    def between(self, start: int, stop: int) -> Host:
        """(stop - start, units)."""
        each = [self.one(i) for i in range(start, stop)]
        return np.array(each, int).reshape(-1, len(self.own))

    @property
    def keeps_sizes(self) -> bool:
        """Whether every labelling gives the samples the same numbers of rows."""
        return self.unit_of_row is None or not np.ptp(np.bincount(self.unit_of_row))

    def rows(self, labellings: Host) -> list[Host]:
        """For each sample, the rising positions of its rows under each labelling, as (b, n)."""
        of_rows = labellings if self.unit_of_row is None else labellings[:, self.unit_of_row]
        each = (np.nonzero(of_rows == sample)[1] for sample in range(len(self.counts)))
        return [positions.reshape(len(labellings), -1) for positions in each]

    def refuse_fixed(self) -> None:
        if np.all(np.count_nonzero(self._table, axis=1) < 2):
            raise ValueError(
                "No stratum has rows of both samples, so nothing can be shuffled: the strata "
                "cannot be told apart from the groups. Use coarser strata, or none."
            )

    @property
    def least_pvalue(self) -> float:
        return 1 / min(self.distinct, self.total + 1)

    def notes(
        self, alpha: float, correction: str, tests: int, subjects: Parts | None = None
    ) -> list[str]:
        """Say so when no p-value can be small enough to survive the correction."""
        if 1 / self.distinct > alpha:
            return [_too_few_units(self.distinct, alpha, subjects)]
        factors = {"bh": tests, "by": tests * np.sum(1 / np.arange(1, tests + 1))}
        factor = factors.get(correction, 1)
        needed = int(np.ceil(round(factor / alpha, 9))) - 1
        if self.total >= needed:
            return []
        return [
            Note(
                "{total} shuffles are too few for {what} to be significant at {alpha}.",
                'Use {correction="holm"}.' if self.exhaustive else "Use {enough} or more.",
                total=self.total,
                what="anything" if factor == 1 else f"a lone node, under {correction!r},",
                alpha=alpha,
                enough=spelt(f"n_permutations={needed}"),
            )
        ]


def _too_few_units(distinct: int, alpha: float, subjects: Parts | None) -> str:
    if subjects is None:
        return (
            f"There are only {distinct} different shuffles, too few for anything to be "
            f"significant at {alpha}. Use coarser strata, or more rows."
        )
    count = " + ".join(map(str, subjects.counts)) + " subjects"
    if len(subjects.counts) > 2:
        count = f"{sum(subjects.counts)} subjects"
    if subjects.spanning.any():
        where = "both groups" if len(subjects.counts) == 2 else "several groups"
        count = f"{len(np.unique(subjects.codes))} subjects in {where}"
    in_each = next(k for k in itertools.count(2) if 2 / math.comb(2 * k, k) <= alpha)
    in_both = math.ceil(math.log2(2 / alpha))
    return (
        f"There are too few subjects for anything to be significant at {alpha}: {count} can be "
        f"relabelled in {distinct} way(s), so no p-value is below {1 / distinct:.2g}. A level of "
        f"{alpha} takes {in_each} + {in_each} subjects, or {in_both} that are each in both groups."
    )
