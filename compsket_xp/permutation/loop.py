"""The one loop over labellings. It runs here, on Dask's workers, or on several processes."""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._progress import bar
from ..backend.arrays import Array, Host, batch_size, full_precision
from ..backend.shards import ALONE, Processes
from .labellings import Labellings
from .progress import Progress
from .westfall_young import Tally

MOST_A_TASK = 25  # shuffles: few enough for a smooth progress bar, and to lose with a worker
TASKS_A_THREAD = 4  # so that a slow worker does not hold up the end


class Statistic(NamedTuple):
    """`function` takes (b, units) labellings, and gives two (b, ...) arrays.

    The first is counted against the data's own by a `Tally`. The second is kept whole.
    """

    function: Callable[[Host], tuple[Host, Host]]
    batch: int  # labellings to take at once
    like: Array  # the device that it works on


class Found(NamedTuple):
    """Of some labellings."""

    counts: Host  # `Tally.exceedances`
    kept: Host


def run(
    build: Callable[[], Statistic],
    labellings: Labellings,
    tally: Tally | None = None,
    *,
    progress: Progress | None = None,
    known: tuple[Host, Host] | None = None,
    workers: Any = None,
    shows_bar: bool | None = False,
) -> Found:
    """Go through all labellings, or through those that an earlier run's `progress` lacks.

    `build` makes the statistic where it is to run: here, or on the `workers`, which are a Dask
    client or `Processes`. Its values under the first few labellings may be `known` already.
    """
    progress, first = progress or Progress(), 0 if known is None else len(known[1])
    if known is not None and tally is not None and progress.done < first:
        progress.add(tally.exceedances(known[0][progress.done :]), known[1][progress.done :])

    if progress.done == labellings.total:
        further: Iterable[Found] = ()
    elif workers is None or isinstance(workers, Processes):
        further = _in_turns(workers or ALONE, build, labellings, tally, first, progress.done)
    else:
        further = _on_cluster(workers, build, labellings, tally, progress.done)

    shown = bar(labellings.total, "shuffles", shows_bar, initial=progress.done)
    with shown, progress.saved_at_the_end():
        for counts, kept in further:
            progress.add(counts, kept)
            shown.update(len(kept))
    return Found(*progress.totals())


def null_distribution(
    function: Callable[[Host], Host],
    labellings: Labellings,
    batch: int,
    like: Array,
    shows_bar: bool | None = False,
) -> Host:
    """The values of a statistic under all labellings."""
    statistic = Statistic(lambda labels: (labels, function(labels)), batch, like)
    return run(lambda: statistic, labellings, shows_bar=shows_bar).kept


def _cuts(first: int, start: int, stop: int, batch: int) -> list[slice]:
    """Batches of one size from `first` on, without the labellings that lie before `start`.

    So a run that is resumed makes the batches of an unbroken one, and has its very rounding.
    """
    size = -(-(stop - first) // -(-(stop - first) // batch))
    ends = [end for end in (*range(first, stop, size), stop) if end > start]
    return list(itertools.starmap(slice, itertools.pairwise([start, *ends])))


def _largest(cuts: Sequence[slice]) -> int:
    return max(cut.stop - cut.start for cut in cuts)


def _batch(
    statistic: Statistic, labellings: Labellings, size: int, cut: slice
) -> tuple[Host, Host]:
    """Repeats fill a batch to the usual `size`, if another would have to be compiled."""
    count = cut.stop - cut.start
    filled = np.minimum(np.arange(batch_size(statistic.like, count, size)), count - 1)
    with full_precision(statistic.like):
        counted, kept = statistic.function(labellings.between(cut.start, cut.stop)[filled])
    return counted[:count], kept[:count]


def _counted(
    statistic: Statistic,
    labellings: Labellings,
    tally: Tally | None,
    size: int,
    cuts: Sequence[slice],
) -> Found:
    counts, kept = np.zeros((), int), []
    for cut in cuts:
        counted, more = _batch(statistic, labellings, size, cut)
        counts = counts if tally is None else counts + tally.exceedances(counted)
        kept.append(more)
    return Found(counts, np.concatenate(kept or [np.zeros(0)]))


def _in_turns(
    processes: Processes,
    build: Callable[[], Statistic],
    labellings: Labellings,
    tally: Tally | None,
    first: int,
    start: int,
) -> Iterator[Found]:
    """Each process takes one batch in a round, and all then exchange their counts."""
    built = functools.cache(build)
    batch = min(processes.of_all(lambda _: built().batch, None))
    cuts = _cuts(first, start, labellings.total, batch)
    count = functools.partial(_counted, built(), labellings, tally, _largest(cuts))
    for mine in range(processes.rank, len(cuts) + processes.rank, processes.count):
        yield from processes.of_all(count, cuts[mine : mine + 1])


def _task(statistic: Statistic, labellings: Labellings, tally: Tally | None, task: slice) -> Found:
    cuts = _cuts(task.start, task.start, task.stop, statistic.batch)
    return _counted(statistic, labellings, tally, _largest(cuts), cuts)


def _on_cluster(
    client: Any,
    build: Callable[[], Statistic],
    labellings: Labellings,
    tally: Tally | None,
    start: int,
) -> Iterator[Found]:
    total, threads = labellings.total, max(sum(client.nthreads().values()), 1)
    size = max(1, min(MOST_A_TASK, total // (TASKS_A_THREAD * threads)))
    with warnings.catch_warnings():
        # The rows travel in the graph: the scheduler can then rebuild what a lost worker held,
        # which it cannot do for scattered data.
        warnings.filterwarnings("ignore", "Sending large graph")
        statistic = client.submit(build, pure=False)
    cuts = _cuts(0, start, total, size)
    tasks = [client.submit(_task, statistic, labellings, tally, cut, pure=False) for cut in cuts]
    for task in tasks:
        yield task.result()
        task.release()
