"""Rows that cost time to read: in a file, in a Dask collection, or shared among processes."""

from __future__ import annotations

import contextlib
import itertools
import mmap
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..._progress import bar
from ...backend import arrays
from ...backend.shards import Processes, Shard
from .matrices import CHUNK

_LEAST_ROWS = 512  # in a block, so that its product outweighs the p x p merge that follows
_LARGEST_STORED = 8  # a stored chunk of up to this many of our blocks is read whole
_FAN_IN = 4  # results that one Dask task merges, and so holds in memory at once

Blocks = Iterable[tuple[int, Any]]  # matrices, each with the number of its first row
Task = Callable[[Blocks], Any]  # it must be picklable, to go to Dask's workers
Merge = Callable[..., Any]  # of any number of the tasks' results, in the order of their rows


def height(width: int) -> int:
    """The number of rows to read from a file at once."""
    return max(CHUNK // max(width, 1), _LEAST_ROWS)


def slices(
    matrix: Any, start: int = 0, stop: int | None = None, most: int | None = None
) -> Iterator[Any]:
    """Blocks of at most ``most`` rows of anything that can be sliced, such as an HDF5 dataset."""
    stop, step = matrix.shape[0] if stop is None else stop, height(matrix.shape[1])
    stored = getattr(matrix, "chunks", None)
    if stored and isinstance(stored[0], int) and stored[0] <= _LARGEST_STORED * step:
        step = max(step // stored[0], 1) * stored[0]  # each stored chunk is decompressed once
    step = min(step, most or step)
    for first in range(start, stop, step):
        block = matrix[first : min(first + step, stop)]
        if isinstance(matrix, np.memmap) and matrix.mode == "r":
            block = np.array(block)
            # Pages that were read stay in the process until it gives them back.
            mapping = getattr(matrix, "_mmap", None)
            if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
                mapping.madvise(mmap.MADV_DONTNEED)
        yield block.compute() if hasattr(block, "compute") else block


def _numbered(blocks: Iterable[Any], start: int) -> Iterator[tuple[int, Any]]:
    for block in blocks:
        yield start, block
        start += block.shape[0]


@dataclass(eq=False)
class Store(ABC):
    shape: tuple[Any, int]  # the number of rows is None while it is not known
    convert: Callable[[Any], Any]  # checks a block, and makes an array or a CSR matrix of it

    @property
    def count(self) -> int:
        return int(self.shape[0])

    @property
    def is_local(self) -> bool:
        """Whether this process alone does all the work on these rows."""
        return False

    @property
    def has_workers(self) -> bool:
        """Whether passes are made by the workers of a Dask client."""
        return getattr(self, "client", None) is not None

    @abstractmethod
    def blocks(self, most: int | None) -> Blocks:
        """All rows in order, in this process. A store that can will read ``most`` at a time."""

    @abstractmethod
    def runs_here(self, needs_device: bool, bounded: bool) -> bool:
        """Whether a pass takes the ``blocks`` in turn. Its memory may be ``bounded``."""

    @classmethod
    @abstractmethod
    def run(cls, jobs: Sequence[tuple[Any, Task]], merge: Merge) -> Any:
        """Do each task on the rows of its store, where those rows are, and merge the results."""


@dataclass(eq=False)
class File(Store):
    """``read(start, stop, most)`` gives the blocks of a range of rows."""

    read: Callable[[int, int, int | None], Iterable[Any]]
    progress: bool | None = None
    client: Any = None  # whose workers are to read a range each

    def blocks(self, most: int | None) -> Blocks:
        with bar(self.count, "reading", self.progress, unit="row", unit_scale=True) as shown:
            for start, block in _numbered(map(self.convert, self.read(0, self.count, most)), 0):
                yield start, block
                shown.update(block.shape[0])

    @property
    def is_local(self) -> bool:
        return self.client is None

    def runs_here(self, needs_device: bool, bounded: bool) -> bool:
        return self.is_local or needs_device

    def _on_workers(self, task: Task) -> Iterator[Any]:
        pieces = max(2 * len(self.client.nthreads()), 2)
        ends = np.linspace(0, self.count, pieces + 1, dtype=int).tolist()
        shared: dict[str, Any] = {"read": self.read, "convert": self.convert, "task": task}
        futures = self.client.map(_on_range, ends[:-1], ends[1:], pure=False, **shared)
        return (future.result() for future in futures)

    @classmethod
    def run(cls, jobs: Sequence[tuple[Any, Task]], merge: Merge) -> Any:
        merged = merge()
        for store, task in jobs:
            for result in store._on_workers(task):
                merged = merge(merged, result)
        return merged


def _on_range(start: int, stop: int, read: Any, convert: Any, task: Task) -> Any:
    return task(_numbered(map(convert, read(start, stop, None)), start))


@dataclass(eq=False)
class Shards(Store):
    """Each process works on its own rows, and all processes exchange their results."""

    shard: Shard

    def blocks(self, most: int | None) -> Blocks:
        return _numbered(self.shard.processes.exchange(self.shard.rows), 0)

    def runs_here(self, needs_device: bool, bounded: bool) -> bool:
        return False

    def _own(self) -> Blocks:
        yield self.shard.start, self.convert(self.shard.rows)

    @classmethod
    def run(cls, jobs: Sequence[tuple[Any, Task]], merge: Merge) -> Any:
        each = (store.shard.processes.of_all(task, store._own()) for store, task in jobs)
        return merge(*itertools.chain.from_iterable(each))


def _side_by_side(*blocks: Any) -> Any:
    if len(blocks) == 1:
        return blocks[0]
    if sparse.issparse(blocks[0]):
        return sparse.hstack(blocks)
    return arrays.side_by_side(blocks[0], *blocks[1:])


def _on_partition(task: Task, convert: Any, start: int, block: Any) -> Any:
    return task([(start, convert(block))])


def _height_of(block: Any) -> int:
    return int(block.shape[0])


def client_in_use(given: Any) -> Any:
    """The client that was given, or else the one that Dask would take by itself."""
    given = None if isinstance(given, Processes) else given
    if given is None and (distributed := sys.modules.get("distributed")):
        with contextlib.suppress(ValueError):
            return distributed.default_client()
    return given


@dataclass(eq=False)
class Partitions(Store):
    """A Dask array or frame. If the heights of its blocks are unknown, the first pass learns them.

    No step can have needed the position of a row before then, since that takes ``count``.
    """

    collection: Any
    client: Any
    heights: Sequence[int] | None

    @classmethod
    def of(cls, collection: Any, convert: Any, client: Any) -> Partitions:
        if collection.ndim != 2:
            raise ValueError(f"A Dask array of rows must have 2 dimensions; got {collection.ndim}.")
        count, width = collection.shape
        heights = collection.chunks[0] if isinstance(count, int) else None
        return cls((count if heights else None, width), convert, collection, client, heights)

    def _delayed(self) -> list[Any]:
        """Blocks of whole rows. They are not optimised apart, so a shared source is read once."""
        import dask

        if hasattr(self.collection, "columns"):
            return list(self.collection.to_delayed())
        return [dask.delayed(_side_by_side)(*row) for row in self.collection.to_delayed(False)]

    def _learn(self, heights: Sequence[int]) -> None:
        self.heights, self.shape = heights, (sum(heights), self.shape[1])

    @property
    def count(self) -> int:
        import dask

        if self.heights is None:
            heights = map(dask.delayed(_height_of), self._delayed())
            self._learn(dask.compute(*heights, scheduler=self.client))
        return super().count

    def blocks(self, most: int | None) -> Blocks:
        import dask

        delayed, heights, step = self._delayed(), list[int](), 1 if most else _FAN_IN
        start = 0
        for first in range(0, len(delayed), step):
            for block in dask.compute(*delayed[first : first + step], scheduler=self.client):
                yield start, self.convert(block)
                heights.append(_height_of(block))
                start += heights[-1]
        self._learn(heights)

    def runs_here(self, needs_device: bool, bounded: bool) -> bool:
        """Without a client, each of Dask's threads would hold matrices of its own."""
        return needs_device or (bounded and self.client is None)

    @classmethod
    def run(cls, jobs: Sequence[tuple[Any, Task]], merge: Merge) -> Any:
        """All jobs are one graph, so that what the collections share is computed once."""
        import dask

        results, heights = [], []
        for store, task in jobs:
            blocks, shared = store._delayed(), dask.delayed(task, traverse=False)
            starts = np.cumsum([0, *(store.heights or [0] * len(blocks))]).tolist()
            for start, block in zip(starts, blocks, strict=False):
                results.append(dask.delayed(_on_partition)(shared, store.convert, start, block))
            heights.append([] if store.heights else list(map(dask.delayed(_height_of), blocks)))
        while len(results) > 1:
            firsts = range(0, len(results), _FAN_IN)
            results = [dask.delayed(merge)(*results[i : i + _FAN_IN]) for i in firsts]
        merged, learnt = dask.compute(results[0], heights, scheduler=jobs[0][0].client)
        for (store, _), own in zip(jobs, learnt, strict=True):
            store._learn(store.heights or own)
        return merged
