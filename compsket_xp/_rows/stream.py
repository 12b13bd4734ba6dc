"""Two samples on disk or on Dask's workers, normalised and selected as they are read."""

from __future__ import annotations

import functools
import itertools
import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backend import arrays
from .._backend.arrays import Array, Host
from .._backend.shards import Shard
from .._input import checks, tables
from .._input.groups import side_of
from .._input.labels import name_order
from .._input.selection import Spread, by_variance, combine
from .._input.tables import Table
from .._memory import Budget
from .._options import Options
from .._progress import bar
from . import partitions, transforms
from .sample import Sample, pooled
from .summary import Excerpt, SampleMoments

Join = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Stream:
    """Rows that can be read again and again. To go to Dask's workers it must be picklable."""

    label: str
    read: Any  # a Dask collection, a Shard, or what gives the blocks from one row up to another
    names: list[Hashable]
    member: Any  # as ``Groups.membership`` gives it. For Dask, perhaps one for all rows
    extra: Any = None  # a pandas frame of the columns that are not features


@dataclass(frozen=True)
class _Task:
    """What is done to each block of one stream."""

    label: str
    names: list[Hashable]
    columns: Host
    options: Options
    function: Callable[[int, Table], Any]
    join: Join
    evenly: bool  # each sample's rows are gathered into blocks of one height
    shifts: Host | None  # taken from the rows: one row for each value of the stream's member

    def _table(self, rows: Any) -> Table:
        sample = Sample(rows)
        notes = transforms.scale_notes(sample, self.options)
        if self.options.log_normalize:
            checks.finite(sample.extent(), self.label, self.names)
            sample = transforms.log_normalized(sample)
        if np.array_equal(self.columns, np.arange(sample.width)):
            return Table(self.label, sample.rows, self.names, notes=notes)
        names = [self.names[j] for j in self.columns]
        return Table(self.label, sample.columns(self.columns).rows, names, notes=notes)

    def on_block(self, block: Any, member: Any) -> list[Any]:
        unpacked = tables.unpack(block, self.label)
        rows = unpacked.values
        member, sides = np.broadcast_to(member, rows.shape[:1]), [None, None]
        for side in np.unique(side_of(member[member >= 0])).tolist():
            at = np.flatnonzero(side_of(member) == side)
            own = rows if len(at) == len(member) else tables.take(rows, at, -2)
            with arrays.on_device(tables.home(own)):
                table = replace(self._table(own), home=unpacked.home, groups=member[at])
                if self.shifts is not None and side:
                    dense = Sample(table.values).block(slice(0, len(at)))
                    shifts = arrays.to_device(self.shifts[member[at]], dense)
                    table = replace(table, values=dense - shifts)
                sides[side] = self.function(side, table)
        return sides

    def on_range(self, stream: Stream, start: int, stop: int, done: Any = None) -> list[Any]:
        sides, blocks = [None, None], _with_members(stream, start, stop, done)
        for block, member in _evened(blocks, stream.label) if self.evenly else blocks:
            sides = _both(self.join, sides, self.on_block(block, member))
        return sides


def _with_members(stream: Stream, start: int, stop: int, done: Any) -> Iterator[tuple[Any, Any]]:
    for block in stream.read(start, stop):
        yield block, stream.member[start : start + block.shape[0]]
        start += block.shape[0]
        if done is not None:
            done(block.shape[0])


def _evened(blocks: Iterator[tuple[Any, Any]], label: str) -> Iterator[tuple[Any, Any]]:
    """Blocks of one sample each, as high as the first that was read, but for each sample's last."""
    waiting: list[Any] = [None, None]
    height = 0
    for block, member in blocks:
        rows, height = tables.unpack(block, label).values, height or len(member)
        for side, earlier in enumerate(waiting):
            own = rows[np.flatnonzero(member == side)]
            own = own if earlier is None else pooled(Sample(earlier), Sample(own)).rows
            while own.shape[0] >= height:
                yield own[:height], side
                own = own[height:]
            waiting[side] = own
    yield from ((own, side) for side, own in enumerate(waiting) if own is not None)


def _both(join: Join, *parts: list[Any]) -> list[Any]:
    """Join each sample's results. A part may have seen no row of a sample."""
    sides = ([x for x in side if x is not None] for side in zip(*parts, strict=True))
    return [functools.reduce(join, side) if side else None for side in sides]


@dataclass(frozen=True)
class Reader:
    """Each ``reduce`` reads both samples once."""

    streams: Sequence[Stream]
    orders: Sequence[Host]  # each stream's columns, in the order that they are wanted in
    options: Options  # only those that apply to a chunk, so that they can go to workers
    client: Any
    home: Array | None = None
    coarse: bool = False  # the products of the last ``moments`` were made in float32
    shifts: Host | None = None  # that bring the groups within sample 2 to one mean
    in_turn: bool = False  # Dask's blocks are fetched, and worked on here one after another

    @property
    def beside(self) -> list[Any]:
        """Each sample's columns that are not features."""
        each = enumerate((self.streams[0], self.streams[-1]))
        return [
            s.extra.iloc[side_of(s.member) == side]
            if s.extra is not None and np.ndim(s.member)
            else s.extra
            for side, s in each
        ]

    def columns(self, index: Any) -> Reader:
        shifts = None if self.shifts is None else self.shifts[:, index]
        return replace(self, orders=[order[index] for order in self.orders], shifts=shifts)

    def moments(self, dtype: str | None, center: bool) -> list[SampleMoments]:
        """Each chunk's products are made in ``dtype``, and added up as finely as can be."""
        # Workers use their own processors. Further passes need the device, which is here.
        remote = self.client is not None and self.home is not None
        pair = replace(self, in_turn=self.in_turn and self.client is None).reduce(
            functools.partial(_moments, None if remote else self.home, dtype), SampleMoments.plus
        )
        _check_counts([sample.count if sample else 0 for sample in pair], center)
        reader = replace(self, coarse=dtype == "float32")
        pair = [sample.moved(self.home) for sample in pair] if remote else pair
        spent = 0, 0 if self.shifts is None else len(self.shifts) - 2
        return [
            replace(s, reader=reader, center=center, spent=spent[i]) for i, s in enumerate(pair)
        ]

    def _of_file(self, task: _Task, stream: Stream) -> Iterator[list[Any]]:
        count = len(stream.member)
        if self.client is None or self.in_turn:
            with bar(count, "reading", self.options.progress, unit="row", unit_scale=True) as shown:
                yield task.on_range(stream, 0, count, shown.update)
            return
        pieces = max(2 * len(self.client.nthreads()), 2)
        ends = np.linspace(0, count, pieces + 1, dtype=int).tolist()
        read = functools.partial(task.on_range, replace(stream, extra=None))
        yield from (f.result() for f in self.client.map(read, ends[:-1], ends[1:], pure=False))

    def reduce(self, function: Callable[[int, Table], Any], join: Join) -> list[Any]:
        """For each sample, ``function(side, table)`` of all its chunks, joined."""
        sides, delayed = [None, None], []
        evenly = self.home is not None and arrays.compiles(self.home)
        evenly = evenly and all(np.max(stream.member) < 2 for stream in self.streams)
        for stream, order in zip(self.streams, self.orders, strict=True):
            task = _Task(
                stream.label, stream.names, order, self.options, function, join, evenly, self.shifts
            )
            if isinstance(stream.read, Shard):
                sides = _both(join, sides, *stream.read.of_all(task.on_block, stream.member))
            elif arrays.is_dask(stream.read) and self.in_turn:
                blocks = partitions.fetched(stream.read, self.client)
                for block, member in zip(blocks, _members(stream), strict=False):
                    sides = _both(join, sides, task.on_block(block, member))
            elif arrays.is_dask(stream.read):
                delayed += _on_workers(task, stream)
            else:
                for part in self._of_file(task, stream):
                    sides = _both(join, sides, part)
        if not delayed:
            return sides
        return _both(
            join, sides, partitions.joined(delayed, functools.partial(_both, join), self.client)
        )


def _members(stream: Stream) -> Iterable[Any]:
    """Those of each of Dask's blocks."""
    if not np.ndim(stream.member):
        return itertools.repeat(stream.member)
    return np.split(stream.member, np.cumsum(stream.read.chunks[0])[:-1])


def _on_workers(task: _Task, stream: Stream) -> list[Any]:
    import dask

    blocks, shared = partitions.row_blocks(stream.read), dask.delayed(task, traverse=False)
    pairs = zip(blocks, _members(stream), strict=False)
    return [dask.delayed(_Task.on_block)(shared, block, member) for block, member in pairs]


def _spread(side: int, table: Table) -> Spread:
    sample = Sample(table.values)
    checks.finite(sample.extent(), table.label, table.names)
    return sample.count, *sample.spread()


def _sums_by_group(count: int, side: int, table: Table) -> Host:
    sums = np.zeros((count, table.values.shape[1]))
    for group in np.unique(table.groups):
        own = Sample(table.values).subset(np.flatnonzero(table.groups == group))
        sums[group] = own.count * own.spread()[0]
    return sums


def _shifts(reader: Reader, member: Host) -> Host:
    """How far each group's mean lies from that of sample 2. It costs a reading."""
    counts = np.bincount(member[member >= 0])[:, None]
    sums = reader.reduce(functools.partial(_sums_by_group, len(counts)), np.add)[1]
    return sums / np.maximum(counts, 1) - sums.sum(axis=0) / counts[1:].sum()


def _moments(home: Array | None, dtype: str | None, side: int, table: Table) -> SampleMoments:
    placed = table if home is None else replace(table, home=home)
    return replace(
        SampleMoments.from_table(placed, dtype).widened(), excerpt=Excerpt.from_rows(table.values)
    )


def _check_counts(counts: Sequence[int], center: bool) -> None:
    for side, count in enumerate(counts):
        checks.two_rows(count, f"sample {side + 1}", center)


def summarise(
    streams: Sequence[Stream], options: Options, client: Any = None, home: Array | None = None
) -> list[SampleMoments]:
    """Both samples' moments, unless there are too many features for the rows or the memory.

    Choosing features costs a second reading. The chunks go to the device of ``home``.
    """
    n1, n2 = (sum(int(np.sum(side_of(one.member) == side)) for one in streams) for side in (0, 1))
    if counted := all(np.ndim(stream.member) for stream in streams):
        _check_counts((n1, n2), options.center)
    names, orders = streams[0].names, []
    for stream in streams:
        order = name_order(names, stream.names, (streams[0].label, stream.label), len(names))
        orders.append(np.arange(len(names)) if order is None else np.array(order))
    notes: list[str] = []
    reader = Reader(
        streams, orders, Options(**options.settings("log_normalize", "progress")), client
    )
    if options.filters:
        spreads = reader.reduce(_spread, lambda a, b: combine([a, b]))
        needed = [] if options.nodes is None else tables.positions(options.nodes, names)
        kept, notes = by_variance([s for s in spreads if s], needed, options)
        reader = reader.columns(kept)
    width = len(reader.orders[0])
    if counted:
        checks.enough_rows((n1, n2), 2 * options.center, width, 2, scan=True)
    like = np.empty(0) if home is None else home
    dtype = (
        None
        if options.dtype is None
        else arrays.dtype_name(tables.requested_dtype(options.dtype, like))
    )
    budget = Budget.on_device(like, width, options.memory_limit)
    budget.require(np.dtype(dtype or float))
    # Each of Dask's threads would hold matrices of its own, and its workers cannot use our device.
    threads = replace(budget, matrices=budget.matrices * (os.cpu_count() or 1))
    crowded = client is None and not threads.allows_one_block(np.dtype(dtype or float))
    if np.max(streams[0].member) > 1 and options.center:
        reader = replace(reader, shifts=_shifts(reader, streams[0].member))
    pair = replace(reader, home=home, in_turn=crowded or home is not None).moments(
        dtype, options.center
    )
    return [replace(sample, notes=(*sample.notes, *notes)) for sample in pair]
