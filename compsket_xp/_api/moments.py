"""A mergeable summary of a sample that is too long to hold."""

from __future__ import annotations

import functools
import os
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend import arrays
from .._backend.arrays import Array
from .._input import batches, tables
from .._rows import chunks, partitions, summary_file
from .._rows.summary import SampleMoments

_RAW = "These Moments hold an AnnData's .raw. For its .X or a layer, update them with .to_df()."


class Moments:
    """The count, means and centred cross-products of a sample, gathered chunk by chunk.

    A scan of two of these equals the scan of their rows. They live on the device of the rows
    they are fed, in float64 where it has that, unless ``dtype`` says float32.

    >>> moments = Moments()
    >>> _ = moments.update([[1.0, 2.0], [3.0, 2.0]]).update([[5.0, 8.0]])
    >>> moments.count, moments.mean.tolist()
    (3, [3.0, 4.0])
    """

    def __init__(self, *, dtype: Any = None) -> None:
        if dtype is not None:
            dtype = arrays.dtype_name(tables.requested_dtype(dtype, np.empty(0)))
        self._dtype = dtype
        self._state: SampleMoments | None = None

    @property
    def count(self) -> int:
        """The number of rows seen."""
        return 0 if self._state is None else self._state.count

    @property
    def mean(self) -> Array:
        """The mean of each column."""
        with arrays.on_device(self._filled().like):
            return self._filled().origin + self._filled().offset

    @property
    def cross_products(self) -> Array:
        """A copy of the p x p sums of products about the means."""
        with arrays.on_device(self._filled().like):
            return self._filled().cross * 1

    @property
    def names(self) -> list[Hashable] | None:
        """The column names, if the rows had any."""
        names = None if self._state is None else self._state.names
        return None if names is None else list(names)

    def _filled(self) -> SampleMoments:
        if self._state is None:
            raise ValueError("These Moments have seen no rows. Call update(rows) first.")
        return self._state

    def update(self, rows: Any) -> Moments:
        """Add rows, in place. If that fails, nothing is added.

        ``rows`` is a 2-D array, frame or sparse matrix; an array on disk (memory-mapped, HDF5,
        Zarr) or a Dask collection; a DataLoader's batch ``[x]`` or ``[x, labels]``; or an
        iterable of any of these, such as the DataLoader itself.

        It returns these Moments, so as a forward hook it would replace the layer's output. Use
        ``watch(layer, into=moments)``.
        """
        if arrays.is_dask(rows):
            import dask

            parts = [dask.delayed(_of_block)(self._dtype, x) for x in partitions.row_blocks(rows)]
            return self.merge(partitions.joined(parts, _merged))
        if shard := arrays.is_array(rows) and arrays.shard(rows):
            return self.merge(_merged(*shard.of_all(lambda x, _: _of_block(self._dtype, x), 0)))
        state = self._state
        for table in _tables(rows):
            if table.homeless and state is not None:
                table = replace(
                    table, values=arrays.to_device(table.values, state.like, state.like.dtype)
                )
            if table.values.shape[0]:
                part = SampleMoments.from_table(table, self._dtype)
                state = part if state is None else state.plus(part)
        self._state = state
        return self

    def merge(self, other: Moments) -> Moments:
        """Add the rows that ``other`` has seen, in place, from any device of the same library."""
        if not isinstance(other, Moments):
            raise TypeError(
                f"merge takes Moments, not {type(other).__name__}. For rows, use update."
            )
        if other._state is not None:
            self._state = other._state if self._state is None else self._state.plus(other._state)
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to ``path``, whole or not at all, as a versioned npz file without pickle."""
        summary_file.write(self._filled(), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, like: Array | None = None) -> Moments:
        """Read a saved file into NumPy, or into the library and device of the array ``like``."""
        state = summary_file.read(path)
        moments = cls(dtype="float32" if state.cross.dtype == np.float32 else None)
        moments._state = state if like is None else state.moved(like)
        return moments

    def __repr__(self) -> str:
        if self._state is None:
            return "Moments(no rows)"
        return f"Moments({self.count} rows, {self._state.width} columns, {arrays.place(self.mean)})"


def _tables(rows: Any) -> Iterator[tables.Table]:
    for batch in batches.each(rows):
        table = batches.matrix(tables.unpack(batch, "rows"))
        if table.raw:
            table = replace(table, notes=[_RAW])
        if tables.is_lazy(table.values) or isinstance(batch, np.memmap):
            for block in chunks.read(batch if isinstance(batch, np.memmap) else table.values):
                yield replace(table, values=tables.unpack(block, "rows").values)
        else:
            yield table


def _of_block(dtype: str | None, block: Any) -> Moments:
    return Moments(dtype=dtype).update(block)


def _merged(*parts: Moments) -> Moments:
    return functools.reduce(Moments.merge, parts, Moments())
