"""Two samples' moments from rows on disk, with normalisation and feature selection on the way."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backend.arrays import Host
from .._memory import Budget
from .._options import Options
from .._progress import bar
from . import checks, tables, transforms
from .sample import Sample
from .sample_moments import SampleMoments
from .selection import Spread, by_variance, combine


@dataclass(frozen=True)
class Stream:
    """Rows that can be read again and again. To go to Dask's workers it must be picklable."""

    label: str
    read: Callable[[int, int], Iterator[Any]]  # the blocks from one row up to another
    names: list[Hashable]
    member: Host  # for each row, its sample: 0 or 1, or -1 for neither


@dataclass(frozen=True)
class _Pass:
    """One reading of a range of rows."""

    stream: Stream
    log_normalize: bool
    columns: Host | None  # None: gather only each column's spread
    put: Callable[[Any], Any] | None

    def _reduce(self, rows: Any) -> Any:
        sample, (label, names) = Sample(rows), (self.stream.label, self.stream.names)
        if self.log_normalize or self.columns is None:
            checks.finite(sample.extent(), label, names)
        if self.log_normalize:
            sample = transforms.log_normalized(sample)
        if self.columns is None:
            return sample.count, *sample.spread()
        if not np.array_equal(self.columns, np.arange(sample.width)):
            sample, names = sample.columns(self.columns), [names[j] for j in self.columns]
        rows = sample.rows if self.put is None else self.put(sample.rows)
        return SampleMoments.of(tables.Table(label, rows, names), None)

    def __call__(
        self, start: int, stop: int, done: Callable[[int], Any] | None = None
    ) -> list[Any]:
        sides: list[Any] = [None, None]
        for block in self.stream.read(start, stop):
            rows = tables.unpack(block, self.stream.label).values
            member = self.stream.member[start : start + rows.shape[0]]
            for side in np.unique(member[member >= 0]):
                own = rows if np.all(member == side) else rows[member == side]
                sides[side] = _join(sides[side], self._reduce(own))
            start += rows.shape[0]
            if done is not None:
                done(rows.shape[0])
        return sides


def _join(a: Any, b: Any) -> Any:
    if a is None or b is None:
        return b if a is None else a
    return a.plus(b) if isinstance(a, SampleMoments) else combine([a, b])


def _run(passes: Sequence[_Pass], client: Any, progress: bool | None) -> list[Any]:
    total = sum(len(one.stream.member) for one in passes)
    sides: list[Any] = [None, None]
    with bar(total, "reading", progress, unit="row", unit_scale=True) as shown:
        for one in passes:
            count = len(one.stream.member)
            if client is None:
                parts: Any = [one(0, count, shown.update)]
            else:
                pieces = max(2 * len(client.nthreads()), 2)
                ends = np.linspace(0, count, pieces + 1, dtype=int).tolist()
                parts = (f.result() for f in client.map(one, ends[:-1], ends[1:], pure=False))
            for part in parts:
                sides = [_join(a, b) for a, b in zip(sides, part, strict=True)]
    return sides


def summarise(
    streams: Sequence[Stream],
    options: Options,
    client: Any = None,
    put: Callable[[Any], Any] | None = None,
) -> tuple[SampleMoments, SampleMoments]:
    """Both samples' moments, unless there are too many features for the rows or the memory.

    Choosing features costs a second reading.
    """
    n1, n2 = (sum(int(np.sum(one.member == side)) for one in streams) for side in (0, 1))
    for side, count in enumerate((n1, n2)):
        checks.two_rows(count, f"sample {side + 1}", options.center)
    names, logs = streams[0].names, options.log_normalize
    orders: list[Host] = []
    for stream in streams:
        order = tables.name_order(names, stream.names, (streams[0].label, stream.label), len(names))
        orders.append(np.arange(len(names)) if order is None else np.array(order))
    keep = np.arange(len(names))
    if options.filters:
        spreads: list[Spread] = []
        for stream, own in zip(streams, orders, strict=True):
            sides = _run([_Pass(stream, logs, None, None)], client, options.progress)
            spreads += [(n, m[own], s[own]) for n, m, s in filter(None, sides)]
        needed = [] if options.nodes is None else tables.positions(options.nodes, names)
        keep = by_variance(spreads, needed, options)
    checks.enough_rows((n1, n2), 2 * options.center, len(keep), 2, scan=True)
    Budget.of(np.empty(0), len(keep), options.memory_limit).require(np.float64)
    passes = [_Pass(s, logs, order[keep], put) for s, order in zip(streams, orders, strict=True)]
    first, second = _run(passes, client, options.progress)
    return replace(first, selected=True), replace(second, selected=True)
