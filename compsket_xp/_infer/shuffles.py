"""Seeded shuffles of the labels, run here or on a Dask cluster."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._backend.arrays import Host, batch_size, full_precision
from .._options import Options
from .._progress import bar
from .westfall_young import Tally

_MOST_A_TASK = 25  # shuffles: few enough for a smooth progress bar, and to lose with a worker
_TASKS_A_THREAD = 4  # so that a slow worker does not hold up the end
_LOG_PLENTY = 100  # more distinct shuffles than any level could need, and no overflow


@dataclass(frozen=True)
class Shuffles:
    """Shuffle i depends on the seed and on i alone: not on the back end, nor on who runs it."""

    counts: tuple[int, ...]
    strata: Host | None
    seed: int

    def split(self, i: int) -> tuple[Host, Host]:
        """The pooled rows that make up each new sample. Every position keeps its stratum."""
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(i,)))
        rows = rng.permutation(sum(self.counts))
        if self.strata is not None:
            within = rows[np.argsort(self.strata[rows], kind="stable")]
            rows[np.argsort(self.strata, kind="stable")] = within
        return rows[: self.counts[0]], rows[self.counts[0] :]

    def log_distinct(self) -> float:
        strata = np.zeros(sum(self.counts), int) if self.strata is None else self.strata
        size = np.bincount(strata)
        first = np.bincount(strata[: self.counts[0]], minlength=len(size))
        log_count = float(np.sum(-np.log(size + 1) - special.betaln(first + 1, size - first + 1)))
        if log_count < np.log(2) / 2:  # fewer than two, whatever the rounding
            raise ValueError(
                "No stratum has rows of both samples, so nothing can be shuffled: the strata "
                "cannot be told apart from the groups. Use coarser strata, or none."
            )
        return log_count

    def notes(self, options: Options, tests: int) -> list[str]:
        """Say so when no p-value can be small enough."""
        distinct = np.exp(min(self.log_distinct(), _LOG_PLENTY))
        if distinct < 1 / options.alpha:
            return [
                f"There are only {distinct:.0f} different shuffles, too few for anything to be "
                f"significant at {options.alpha}. Use coarser strata, or more rows."
            ]
        return too_few(options.n_permutations, False, options, tests)


def too_few(count: int, exhaustive: bool, options: Options, tests: int) -> list[str]:
    """Say so when ``count`` shuffles cannot give a p-value that survives the correction."""
    factors = {"bh": tests, "by": tests * np.sum(1 / np.arange(1, tests + 1))}
    factor = factors.get(options.correction, 1)
    needed = int(np.ceil(round(factor / options.alpha, 9))) - 1
    if count >= needed:
        return []
    what = "anything" if factor == 1 else f"a lone node, under {options.correction!r},"
    way_out = 'correction="holm"' if exhaustive else f"n_permutations={needed} or more"
    return [
        f"{count} shuffles are too few for {what} to be significant at {options.alpha}. "
        f"Use {way_out}."
    ]


def _batches(
    test: Any, shuffles: Shuffles, tally: Tally, start: int, stop: int
) -> Iterator[tuple[Host, list[float]]]:
    """All of one size, so that nothing is compiled twice. The last is filled with repeats."""
    size = -(-(stop - start) // -(-(stop - start) // test.batch))
    for begin in range(start, stop, size):
        count = min(size, stop - begin)
        splits = [shuffles.split(i) for i in range(begin, begin + count)]
        splits += splits[-1:] * (batch_size(test.like, count, size) - count)
        with full_precision(test.like):
            statistics, maxima = test(*map(np.stack, zip(*splits, strict=True)))
            counts = tally.exceedances(statistics[:count])
        yield counts, maxima[:count].tolist()


def _run(*task: Any) -> tuple[Host, list[float]]:
    counts, maxima = zip(*_batches(*task), strict=True)
    return np.sum(counts, axis=0), [largest for batch in maxima for largest in batch]


def _on_cluster(
    client: Any, build: Callable[[], Any], shuffles: Shuffles, tally: Tally, total: int
) -> Iterator[tuple[Host, list[float]]]:
    from distributed import as_completed

    threads = max(sum(client.nthreads().values()), 1)
    size = max(1, min(_MOST_A_TASK, total // (_TASKS_A_THREAD * threads)))
    with warnings.catch_warnings():
        # The rows travel in the graph: the scheduler can then rebuild what a lost worker held,
        # which it cannot do for scattered data.
        warnings.filterwarnings("ignore", "Sending large graph")
        test = client.submit(build, pure=False)
    ends = [(i, min(i + size, total)) for i in range(0, total, size)]
    tasks = [client.submit(_run, test, shuffles, tally, *end, pure=False) for end in ends]
    for task in as_completed(tasks, loop=client.loop):
        yield task.result()
        task.release()


def run(
    build: Callable[[], Any], shuffles: Shuffles, tally: Tally, options: Options
) -> tuple[Host, Host]:
    """The summed exceedances, and each shuffle's largest score of any pair, sorted.

    ``build`` makes the test of a split, where it is to run.
    """
    total, parts = options.n_permutations, None
    if options.client is None:
        parts = _batches(build(), shuffles, tally, 0, total)
    counts: Any = 0
    maxima: list[float] = []
    with bar(total, "shuffles", options.progress) as shown:
        for more, largest in parts or _on_cluster(options.client, build, shuffles, tally, total):
            counts = counts + more
            maxima += largest
            shown.update(len(largest))
    return counts, np.sort(maxima)
