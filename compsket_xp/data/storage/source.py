"""A source of blocks of rows, wherever they are stored, with steps that are done as they are read.

``map``, ``subset`` and ``concat`` read nothing. ``reduce`` makes one pass, and ``collect`` loads.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...backend import arrays, linalg
from ...backend.arrays import Array, DType, Host
from . import matrices
from .matrices import CHUNK
from .spool import Spool
from .stores import Blocks, Store

_LEAST_SPARSE_ROWS = 256  # in a block, so that its product outweighs adding up p x p matrices
SPARSE_PIECES = 4  # at least, so that a sparse matrix is never dense all at once
_SPARSE_BYTES = 12  # for each stored entry: its value and its column


class Step(NamedTuple):
    function: Callable[..., Any]  # of a block and, if there is ``beside``, the same rows of that
    beside: Array | None  # (..., n, k)


@dataclass(frozen=True)
class Segment:
    """Some rows of one store, in the store's order, and the steps to do on them."""

    store: Any  # a ``Store``, or a matrix that is quick to index: dense, sparse or a ``Spool``
    index: Host | None = None  # rising; None for all rows
    steps: tuple[Step, ...] = ()
    copied: int = 0  # the store's bytes, if it is a copy that we made and not the user's own

    @property
    def count(self) -> int:
        if self.index is not None:
            return len(self.index)
        return self.store.count if isinstance(self.store, Store) else int(self.store.shape[-2])

    def subset(self, index: Host) -> Segment:
        if len(index) == self.count:
            return self
        steps = tuple(
            Step(function, None if beside is None else matrices.take(beside, index, -2))
            for function, beside in self.steps
        )
        index = index if self.index is None else self.index[index]
        if arrays.is_array(self.store) and len(index) and index[-1] - index[0] < len(index):
            view = matrices.cut_rows(self.store, slice(int(index[0]), int(index[-1]) + 1))
            return replace(self, store=view, index=None, steps=steps)
        return replace(self, index=index, steps=steps)

    def stepped(self, cut: slice, block: Any) -> Any:
        for function, beside in self.steps:
            given = () if beside is None else (matrices.cut_rows(beside, cut),)
            block = function(block, *given)
        return block


@dataclass(frozen=True)
class Source:
    """Rows of shape (..., n, p). The fields describe them as they are after the steps."""

    segments: tuple[Segment, ...]
    width: int
    dtype: DType  # for a ``Store`` it is taken as float64 until a pass has shown it
    is_sparse: bool = False
    device: Array | None = None  # if the rows are not where the first store is
    sent: bool = False  # a step sends them to that device, which only this process can reach
    most: int | None = None  # rows in a block, where memory bounds them

    @classmethod
    def of(cls, values: Any, copied: bool = False) -> Source:
        if isinstance(values, Source):
            return values
        if isinstance(values, Store):
            return cls((Segment(values),), values.shape[1], np.dtype(float), device=np.empty(0))
        source = cls((Segment(values),), values.shape[-1], values.dtype, sparse.issparse(values))
        if not copied:
            return source
        return replace(source, segments=(Segment(values, copied=source.nbytes),))

    @property
    def count(self) -> int:
        return sum(segment.count for segment in self.segments)

    @property
    def is_counted(self) -> bool:
        """Whether ``count`` is known without a pass."""
        return all(segment.store.shape[-2] is not None for segment in self.segments)

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.segments[0].store.shape[:-2])

    @property
    def like(self) -> Array:
        """An array of the library and on the device where the blocks end up."""
        return matrices.like(self.segments[0].store) if self.device is None else self.device

    @property
    def stores(self) -> list[Any]:
        return [segment.store for segment in self.segments]

    @property
    def is_streamed(self) -> bool:
        """Whether a pass costs a reading of a file, or work elsewhere."""
        return any(isinstance(store, Store) for store in self.stores)

    @property
    def is_spooled(self) -> bool:
        return any(isinstance(store, Spool) for store in self.stores)

    @property
    def values(self) -> Any:
        """The matrix itself, if it is in memory just as it is wanted; else None."""
        (first, *others), store = self.segments, self.segments[0].store
        as_stored = not others and first.index is None and not first.steps
        return store if as_stored and (arrays.is_array(store) or sparse.issparse(store)) else None

    @property
    def _density(self) -> float:
        if not (self.is_sparse and all(map(sparse.issparse, self.stores))):
            return 1
        return max(float(store.nnz / max(math.prod(store.shape), 1)) for store in self.stores)

    @property
    def nbytes(self) -> int:
        """About what ``collect`` would take."""
        size = _SPARSE_BYTES if self.is_sparse else 4 if arrays.is_narrow(self.dtype) else 8
        return int(math.prod(self.batch) * self.count * self.width * self._density * size)

    def map(self, function: Callable[..., Any], beside: Array = None, **changes: Any) -> Source:
        """The source with one more step, and with the ``changes`` that it makes to the fields."""
        parts = [beside] * len(self.segments)
        if beside is not None:
            cuts = linalg.runs(segment.count for segment in self.segments)
            parts = [matrices.cut_rows(beside, cut) for cut in cuts]
        segments = tuple(
            replace(segment, steps=(*segment.steps, Step(function, part)))
            for segment, part in zip(self.segments, parts, strict=True)
        )
        return replace(self, segments=segments, **changes)

    def columns(self, index: Sequence[int] | Host) -> Source:
        return self.map(functools.partial(matrices.take, index=index, axis=-1), width=len(index))

    def spaced_columns(self, count: int) -> Array:
        """A dense matrix of so many evenly spaced columns, read in blocks of the usual size."""
        step, most = self.width // count, self.most and self.most * self.width // count
        function = functools.partial(_spaced, slice(0, count * step, step))
        return self.map(function, width=count, most=most).dense()

    def sent_to(self, device: Array, dtype: DType) -> Source:
        """These rows of the host, each block of which goes to a device as it is needed."""
        token = arrays.to_device(np.zeros(1), device, dtype)
        step = functools.partial(_send, token)
        return self.map(step, dtype=token.dtype, is_sparse=False, device=token, sent=True)

    def subset(self, index: Host) -> Source:
        """The rows at these rising positions."""
        if len(index) == self.count:
            return self
        ends = np.cumsum([segment.count for segment in self.segments])
        parts = np.split(index, np.searchsorted(index, ends[:-1]))
        each = zip(self.segments, parts, ends, strict=True)
        segments = [own.subset(part - (end - own.count)) for own, part, end in each if len(part)]
        return replace(self, segments=tuple(segments or [self.segments[0].subset(index)]))

    def take(self, index: Host) -> Any:
        """A matrix of the rows at these positions, in any order and with any repeats."""
        if self.values is not None:
            return matrices.take(self.values, index, -2)
        distinct, places = np.unique(index, return_inverse=True)
        rows = collect([self.subset(distinct)])[0].values
        return rows if np.array_equal(distinct, index) else matrices.take(rows, places, -2)

    def in_blocks(self, most: int | None) -> Source:
        """The same rows, read at most this many at a time."""
        return self if most is None else replace(self, most=min(most, self.most or most))

    def height(self, segment: Segment, stays_sparse: bool = False) -> int:
        """The number of the segment's rows in a block."""
        store, height = segment.store, max(2 * self.width, CHUNK // self.width, 1)
        if arrays.is_array(store) and self.most is None and arrays.is_spread(store):
            return max(segment.count, 1)
        most = self.most or height
        if not sparse.issparse(store):  # the stored rows may be wider than those that are wanted
            return max(min(height, most) * self.width // max(store.shape[-1], self.width), 1)
        if stays_sparse and self.is_sparse and self.most is None:
            return max(CHUNK * store.shape[0] // max(store.nnz, 1), 1)
        piece = -(-segment.count // SPARSE_PIECES)
        return max(min(height, most, max(_LEAST_SPARSE_ROWS, CHUNK // self.width), piece), 1)

    @property
    def is_one_block(self) -> bool:
        first = self.segments[0]
        return (
            len(self.segments) == 1 and not self.is_streamed and first.count <= self.height(first)
        )

    def pieces(self, stays_sparse: bool = False) -> Iterator[tuple[slice, Any]]:
        """Each block in order, with its rows' positions. It is dense unless it ``stays_sparse``."""
        for reading in _readings(0, self, stays_sparse):
            if isinstance(store := reading.segment.store, Store):
                blocks = store.blocks(self.most and reading.height)
                yield from (found[1:] for found in _split([reading], blocks))
            else:
                yield from reading.in_memory()

    def blocks(self) -> Iterator[Array]:
        return (block for _, block in self.pieces())

    def beside(self, other: Array) -> Iterator[tuple[Array, Array]]:
        """Each block, with the same rows of ``other``."""
        return ((block, matrices.cut_rows(other, cut)) for cut, block in self.pieces())

    def dense(self) -> Array:
        """All rows as one floating array."""
        return linalg.joined(self.blocks(), self.count)

    def head(self, count: int) -> Host:
        """The first rows, dense and on the host."""
        return arrays.to_host(self.subset(np.arange(min(count, self.count))).dense())


def _spaced(cut: slice, block: Any) -> Any:
    return block[..., cut] * 1  # a view would keep the whole block alive


def _send(token: Array, block: Any) -> Array:
    block = block.toarray() if sparse.issparse(block) else block
    return arrays.to_device(block, token, token.dtype)


def concat(sources: Sequence[Source]) -> Source:
    """The rows of all these, which have the same columns and the same device."""
    return replace(
        sources[0],
        segments=tuple(segment for source in sources for segment in source.segments),
        dtype=matrices.natural_dtype(*sources),
        is_sparse=any(source.is_sparse for source in sources),
        sent=any(source.sent for source in sources),
    )


def copied_bytes(sources: Iterable[Source]) -> int:
    """The memory that is taken by our own copies of these rows."""
    copies = {id(own.store): own.copied for source in sources for own in source.segments}
    return sum(copies.values())


class _Reading(NamedTuple):
    """One segment's part in a pass."""

    source: int  # its place among those of the pass
    start: int  # the position of the segment's first row in the source
    segment: Segment
    height: int
    stays_sparse: bool
    evenly: bool  # blocks are gathered to one height, since each new shape would be compiled

    def finished(self, cut: slice, block: Any) -> tuple[slice, Any]:
        block = self.segment.stepped(cut, block)
        if not (self.stays_sparse and sparse.issparse(block)):
            block = matrices.dense(block)
        return slice(self.start + cut.start, self.start + cut.stop), block

    def in_memory(self) -> Iterator[tuple[slice, Any]]:
        store, index = self.segment.store, self.segment.index
        for cut in linalg.pieces(self.segment.count, self.height):
            if index is None:
                yield self.finished(cut, matrices.cut_rows(store, cut))
            else:
                yield self.finished(cut, matrices.take(store, index[cut], -2))

    def own_rows(self, start: int, block: Any) -> tuple[int, Any]:
        """The segment's rows of a stored block, and the position of the first of them."""
        if (index := self.segment.index) is None:
            return start, block
        low, high = np.searchsorted(index, [start, start + block.shape[0]]).tolist()
        if high - low < block.shape[0]:
            block = matrices.take(block, index[low:high] - start, -2)
        return low, block


def _readings(
    place: int, source: Source, stays_sparse: bool, evenly: bool = False
) -> list[_Reading]:
    starts = accumulate((segment.count for segment in source.segments[:-1]), initial=0)
    evenly = source.is_streamed and (evenly or arrays.compiles(source.like))
    return [
        _Reading(place, start, segment, source.height(segment, stays_sparse), stays_sparse, evenly)
        for start, segment in zip(starts, source.segments, strict=True)
    ]


def _split(readings: Sequence[_Reading], blocks: Blocks) -> Iterator[tuple[int, slice, Any]]:
    """Hand each stored block's rows to the segments that have them, and do the segments' steps."""
    waiting: dict[int, tuple[int, Any]] = {}
    usual = 0
    for start, block in blocks:
        usual = usual or block.shape[0]
        for i, reading in enumerate(readings):
            first, rows = reading.own_rows(start, block)
            if i in waiting:
                first, earlier = waiting.pop(i)
                rows = matrices.stacked([earlier, rows])
            height = max(min(reading.height, usual), 1) if reading.evenly else reading.height
            for cut in linalg.pieces(rows.shape[0], height):
                own, at = matrices.cut_rows(rows, cut), slice(first + cut.start, first + cut.stop)
                if reading.evenly and own.shape[0] < height:
                    waiting[i] = at.start, own
                else:
                    yield reading.source, *reading.finished(at, own)
    for i, (first, rows) in waiting.items():
        yield readings[i].source, *readings[i].finished(slice(first, first + rows.shape[0]), rows)


def _merged(merge: Callable[[Any, Any], Any], *parts: dict[int, Any]) -> dict[int, Any]:
    """Merge what several parts of a pass found for each source."""
    results: dict[int, Any] = {}
    for place, found in (item for part in parts for item in part.items()):
        results[place] = merge(results[place], found) if place in results else found
    return results


@dataclass(frozen=True)
class _Pass:
    """The work on one store's blocks. It holds no store, so it can go to Dask's workers."""

    readings: Sequence[_Reading]
    function: Callable[[int, slice, Any], Any]
    merge: Callable[[Any, Any], Any]

    def __call__(self, blocks: Blocks) -> dict[int, Any]:
        results: dict[int, Any] = {}
        # Closing restores the library's settings even while a traceback keeps the generator alive.
        with contextlib.closing(_in_full_precision(blocks)) as exact:
            for place, cut, block in _split(self.readings, exact):
                results = _merged(self.merge, results, {place: self.function(place, cut, block)})
        return results


def _in_full_precision(blocks: Blocks) -> Generator[tuple[int, Any]]:
    """A worker has settings and a current device of its own."""
    for start, block in blocks:
        with arrays.full_precision(matrices.like(block)):
            yield start, block


def reduce(
    sources: Sequence[Source],
    function: Callable[[int, slice, Any], Any],
    merge: Callable[[Any, Any], Any],
    *,
    stays_sparse: Sequence[bool] = (),
    device: Array | None = None,
) -> list[Any]:
    """For each source, the merged ``function(place, positions, block)`` of all its blocks.

    A store that several sources share is read once. The work is done where the rows are, unless
    it needs a ``device`` of this process, or memory is too short for several blocks at once.
    A source without rows gives None.
    """
    results: dict[int, Any] = {}
    by_store: dict[Store, list[_Reading]] = {}
    evenly = device is not None and arrays.compiles(device)
    for place, source in enumerate(sources):
        for reading in _readings(place, source, bool(stays_sparse and stays_sparse[place]), evenly):
            if isinstance(store := reading.segment.store, Store):
                without = reading._replace(segment=replace(reading.segment, store=None))
                by_store.setdefault(store, []).append(without)
                continue
            for cut, block in reading.in_memory():
                found = function(place, cut, block)
                results[place] = merge(results[place], found) if place in results else found
                del found
    needs_device = device is not None or any(source.sent for source in sources)
    bounded = any(source.most for source in sources)
    jobs: dict[type[Store], list[tuple[Store, _Pass]]] = {}
    for store, readings in by_store.items():
        task = _Pass(readings, function, merge)
        if store.runs_here(needs_device, bounded):
            most = min(reading.height for reading in readings) if bounded else None
            results = _merged(merge, results, task(store.blocks(most)))
        else:
            jobs.setdefault(type(store), []).append((store, task))
    for kind, own in jobs.items():
        results = _merged(merge, results, kind.run(own, functools.partial(_merged, merge)))
    return [results.get(place) for place in range(len(sources))]


def _listed(place: int, cut: slice, block: Any) -> list[tuple[int, Any]]:
    return [(cut.start, block)]


def in_order(blocks: Sequence[tuple[int, Any]]) -> Any:
    """One matrix of these blocks, each of which comes with the position of its first row."""
    return matrices.stacked([block for _, block in sorted(blocks, key=lambda found: found[0])])


def collect(sources: Sequence[Source]) -> list[Source]:
    """The same rows in memory, from one pass. Sparse rows stay sparse."""
    loaded = list(sources)
    in_pieces = {}
    for place, source in enumerate(sources):
        if source.values is not None:
            continue
        if source.count and (source.is_streamed or source.is_sparse):
            in_pieces[place] = source
        else:
            loaded[place] = Source.of(source.dense(), copied=True)
    each = reduce(
        [*in_pieces.values()], _listed, list.__add__, stays_sparse=[True] * len(in_pieces)
    )
    for place in in_pieces:
        loaded[place] = Source.of(in_order(each.pop(0)), copied=True)
    each_with_own = zip(loaded, sources, strict=True)
    return [own if own is given else own.in_blocks(given.most) for own, given in each_with_own]


def _placed(function: Callable[[Array], Array], place: int, cut: slice, block: Array) -> list[Any]:
    return [(cut.start, function(block))]


def by_row(sources: Sequence[Source], function: Callable[[Array], Array]) -> list[Array]:
    """For each source, ``function`` of its blocks, stacked in the rows' order, from one pass."""
    found = reduce(sources, functools.partial(_placed, function), list.__add__)
    return list(map(in_order, found))
