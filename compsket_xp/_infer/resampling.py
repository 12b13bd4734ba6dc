"""Assigning units to the samples at random, and the null distribution that a statistic then has.

A unit is a row, or the part of a subject, cluster, pair or block that lies in one sample. A
*labelling* gives each unit the number of its sample. Labelling i depends on the seed and on i
alone: not on the back end, nor on who works it out.
"""

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._backend.arrays import Array, Host, batch_size, full_precision
from .._input.design import Units
from .._notes import Note, spelt
from .._options import Options
from .._progress import bar
from .._rows.matrices import rows_of_codes
from .westfall_young import Tally

_MOST_A_TASK = 25  # shuffles: few enough for a smooth progress bar, and to lose with a worker
_TASKS_A_THREAD = 4  # so that a slow worker does not hold up the end
_LOG_PLENTY = 25  # more distinct labellings than any level needs, and few enough to count exactly


@dataclass(frozen=True)
class Resampler:
    counts: tuple[int, ...]  # of the units in each sample
    strata: Host | None  # (units,): labels are exchanged only within these
    seed: int
    asked: int  # labellings besides the data's own
    may_enumerate: bool = False  # whether all are to be taken, if there are no more than that
    unit_of_row: Host | None = None  # None if each row is a unit

    @classmethod
    def of_units(cls, units: Units, seed: int, asked: int, **more: Any) -> "Resampler":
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

    def labelling(self, i: int) -> Host:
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

    def labellings(self, start: int, stop: int) -> Host:
        """(stop - start, units)."""
        each = [self.labelling(i) for i in range(start, stop)]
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

    def notes(self, options: Options, tests: int, subjects: Units | None = None) -> list[str]:
        """Say so when no p-value can be small enough to survive the correction."""
        if 1 / self.distinct > options.alpha:
            return [_too_few_units(self.distinct, options.alpha, subjects)]
        factors = {"bh": tests, "by": tests * np.sum(1 / np.arange(1, tests + 1))}
        factor = factors.get(options.correction, 1)
        needed = int(np.ceil(round(factor / options.alpha, 9))) - 1
        if self.total >= needed:
            return []
        return [
            Note(
                "{total} shuffles are too few for {what} to be significant at {alpha}.",
                'Use {correction="holm"}.' if self.exhaustive else "Use {enough} or more.",
                total=self.total,
                what="anything" if factor == 1 else f"a lone node, under {options.correction!r},",
                alpha=options.alpha,
                enough=spelt(f"n_permutations={needed}"),
            )
        ]


def _too_few_units(distinct: int, alpha: float, subjects: Units | None) -> str:
    if subjects is None:
        return (
            f"There are only {distinct} different shuffles, too few for anything to be "
            f"significant at {alpha}. Use coarser strata, or more rows."
        )
    count = " + ".join(map(str, subjects.counts)) + " subjects"
    if subjects.spanning.any():
        where = "both groups" if len(subjects.counts) == 2 else "several groups"
        count = f"{len(np.unique(subjects.codes))} subjects in {where}"
    return (
        f"There are too few subjects for anything to be significant at {alpha}: {count} can be "
        f"relabelled in {distinct} way(s), so no p-value is below {1 / distinct:.2g}. A level of "
        "0.05 takes 4 + 4 subjects, or 6 that are each in both groups."
    )


class Statistic(NamedTuple):
    """``function`` takes (b, units) labellings. It gives each one's (b, ...) statistics, and its
    (b,) largest score of any pair of features."""

    function: Callable[[Host], tuple[Host, Host]]
    batch: int  # labellings to take at once
    like: Array  # the device that it works on


class NullDistribution(NamedTuple):
    values: Host  # each labelling's statistics; or, with a tally, its summed exceedances
    maxima: Host  # (labellings,)


def _kept(statistics: Host, maxima: Host, tally: Tally | None) -> NullDistribution:
    return NullDistribution(statistics if tally is None else tally.exceedances(statistics), maxima)


def _joined(parts: Iterable[NullDistribution], tally: Tally | None) -> NullDistribution:
    values: list[Host] = []
    maxima: list[float] = []
    for part in parts:
        values.append(part.values + (values.pop() if tally is not None and values else 0))
        maxima += part.maxima.tolist()
    return NullDistribution(np.concatenate(values or [np.zeros(0)]), np.array(maxima))


def _batches(
    statistic: Statistic, resampler: Resampler, tally: Tally | None, start: int, stop: int
) -> Iterator[NullDistribution]:
    """Batches have one size, so that nothing is compiled twice. Repeats fill the last one."""
    batches = -(-(stop - start) // statistic.batch)
    size = -(-(stop - start) // batches)
    for first in range(start, stop, size):
        count = min(size, stop - first)
        filled = np.minimum(np.arange(batch_size(statistic.like, count, size)), count - 1)
        with full_precision(statistic.like):
            values, maxima = statistic.function(resampler.labellings(first, first + count)[filled])
            found = _kept(values[:count], maxima[:count], tally)
        yield found


def _task(
    statistic: Statistic, resampler: Resampler, tally: Tally | None, start: int, stop: int
) -> NullDistribution:
    return _joined(_batches(statistic, resampler, tally, start, stop), tally)


def _on_cluster(
    client: Any, build: Callable[[], Statistic], resampler: Resampler, tally: Tally | None
) -> Iterator[NullDistribution]:
    total, threads = resampler.total, max(sum(client.nthreads().values()), 1)
    size = max(1, min(_MOST_A_TASK, total // (_TASKS_A_THREAD * threads)))
    with warnings.catch_warnings():
        # The rows travel in the graph: the scheduler can then rebuild what a lost worker held,
        # which it cannot do for scattered data.
        warnings.filterwarnings("ignore", "Sending large graph")
        statistic = client.submit(build, pure=False)
    ends = [(i, min(i + size, total)) for i in range(0, total, size)]
    tasks = [client.submit(_task, statistic, resampler, tally, *end, pure=False) for end in ends]
    for task in tasks:
        yield task.result()
        task.release()


def null_distribution(
    build: Callable[[], Statistic],
    resampler: Resampler,
    tally: Tally | None = None,
    *,
    known: tuple[Host, Host] | None = None,
    client: Any = None,
    progress: bool | None = False,
) -> NullDistribution:
    """The statistics of all the resampler's labellings; or only a ``tally`` of them, if given.

    ``build`` makes the statistic where it is to run: here, or on a Dask ``client``'s workers.
    The results of the first few labellings may be ``known`` already.
    """
    start, total = 0 if known is None else len(known[1]), resampler.total
    parts = [] if known is None else [_kept(*known, tally)]
    if client is not None:
        further = _on_cluster(client, build, resampler, tally)
    else:
        further = _batches(build(), resampler, tally, start, total) if start < total else iter(())
    with bar(total, "shuffles", progress, initial=start) as shown:

        def counted(part: NullDistribution) -> NullDistribution:
            shown.update(len(part.maxima))
            return part

        return _joined(itertools.chain(parts, map(counted, further)), tally)
