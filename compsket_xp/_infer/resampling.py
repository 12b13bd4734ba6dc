"""Assigning units to the samples at random, and the null distribution that a statistic then has.

A unit is a row, or the part of a subject, cluster, pair or block that lies in one sample. A
*labelling* gives each unit the number of its sample. Labelling i depends on the seed and on i
alone: not on the back end, nor on who works it out.
"""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._fit.problem import Problem
from .._input.design import Units
from .._notes import Note, spelt
from .._options import Options
from .._progress import bar
from .._rows.matrices import rows_of_codes
from ..backend.arrays import Array, Host, batch_size, full_precision
from ..backend.shards import ALONE, Processes
from .resuming import Progress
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
    if len(subjects.counts) > 2:
        count = f"{sum(subjects.counts)} subjects"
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


Found = tuple[Host, Host]  # some labellings' statistics, or a tally's counts of them; their maxima


def _cuts(first: int, start: int, stop: int, batch: int) -> list[slice]:
    """Batches of one size from ``first`` on, without the labellings that lie before ``start``.

    So a run that is resumed makes the batches of an unbroken one, and has its very rounding.
    """
    size = -(-(stop - first) // -(-(stop - first) // batch))
    ends = [end for end in (*range(first, stop, size), stop) if end > start]
    return list(itertools.starmap(slice, itertools.pairwise([start, *ends])))


def _batch(statistic: Statistic, resampler: Resampler, size: int, cut: slice) -> Found:
    """Repeats fill a batch to the usual ``size``, if another would have to be compiled."""
    count = cut.stop - cut.start
    filled = np.minimum(np.arange(batch_size(statistic.like, count, size)), count - 1)
    with full_precision(statistic.like):
        values, maxima = statistic.function(resampler.labellings(cut.start, cut.stop)[filled])
    return values[:count], maxima[:count]


def _counted(
    statistic: Statistic, resampler: Resampler, tally: Tally, size: int, cuts: Sequence[slice]
) -> Found:
    counts, maxima = np.zeros((), int), [np.zeros(0)]
    for values, own in (_batch(statistic, resampler, size, cut) for cut in cuts):
        counts = counts + tally.exceedances(values)
        maxima.append(own)
    return counts, np.concatenate(maxima)


def _largest(cuts: Sequence[slice]) -> int:
    return max(cut.stop - cut.start for cut in cuts)


def _task(statistic: Statistic, resampler: Resampler, tally: Tally, task: slice) -> Found:
    cuts = _cuts(task.start, task.start, task.stop, statistic.batch)
    return _counted(statistic, resampler, tally, _largest(cuts), cuts)


def _on_cluster(
    client: Any, build: Callable[[], Statistic], resampler: Resampler, tally: Tally, start: int
) -> Iterator[Found]:
    total, threads = resampler.total, max(sum(client.nthreads().values()), 1)
    size = max(1, min(_MOST_A_TASK, total // (_TASKS_A_THREAD * threads)))
    with warnings.catch_warnings():
        # The rows travel in the graph: the scheduler can then rebuild what a lost worker held,
        # which it cannot do for scattered data.
        warnings.filterwarnings("ignore", "Sending large graph")
        statistic = client.submit(build, pure=False)
    cuts = _cuts(0, start, total, size)
    tasks = [client.submit(_task, statistic, resampler, tally, cut, pure=False) for cut in cuts]
    for task in tasks:
        yield task.result()
        task.release()


def _in_turns(
    processes: Processes,
    build: Callable[[], Statistic],
    resampler: Resampler,
    tally: Tally,
    first: int,
    start: int,
) -> Iterator[Found]:
    """Each process takes one batch in a round, and all then exchange their counts."""
    built = functools.cache(build)
    batch = min(processes.of_all(lambda _: built().batch, None))
    cuts = _cuts(first, start, resampler.total, batch)
    count = functools.partial(_counted, built(), resampler, tally, _largest(cuts))
    for mine in range(processes.rank, len(cuts) + processes.rank, processes.count):
        yield from processes.of_all(count, cuts[mine : mine + 1])


def null_distribution(
    statistic: Statistic, resampler: Resampler, progress: bool | None = False
) -> Host:
    """The statistics of all the resampler's labellings."""
    if not (total := resampler.total):
        return np.zeros(0)
    cuts, found = _cuts(0, 0, total, statistic.batch), []
    size = _largest(cuts)
    with bar(total, "shuffles", progress) as shown:
        for cut in cuts:
            found.append(_batch(statistic, resampler, size, cut)[0])
            shown.update(len(found[-1]))
    return np.concatenate(found)


def tallied(
    problem: Problem,
    build: Callable[[], Statistic],
    resampler: Resampler,
    tally: Tally,
    *,
    known: Found | None = None,
    workers: Any = None,
) -> Found:
    """The tally's counts over all the resampler's labellings, and their sorted maxima.

    ``build`` makes the statistic where it is to run: here, or on the ``workers``, which are a Dask
    client or ``Processes``. The statistics of the first few labellings may be ``known`` already.
    """
    total, first = resampler.total, 0 if known is None else len(known[1])
    processes = workers if isinstance(workers, Processes) else None
    run = Progress.of(problem, total, processes)
    if known is not None and run.done < first:
        run.add(tally.exceedances(known[0][run.done :]), known[1][run.done :])
    if run.done == total:
        further: Iterable[Found] = ()
    elif workers is None or processes:
        further = _in_turns(processes or ALONE, build, resampler, tally, first, run.done)
    else:
        further = _on_cluster(workers, build, resampler, tally, run.done)
    shown = bar(total, "shuffles", problem.options.progress, initial=run.done)
    with shown, run.saved_at_the_end():
        for counts, maxima in further:
            run.add(counts, maxima)
            shown.update(len(maxima))
    return run.state.counts, np.sort(run.state.maxima)
