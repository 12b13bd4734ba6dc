"""A mergeable summary of a sample that is too long to hold."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..backend import arrays
from ..backend.arrays import Array
from ..backend.dispatch import library
from . import checks, moments_file
from .inputs import batches, tables
from .storage import matrices, stores
from .storage.summary import Detail, Request, Summary, summarise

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
            dtype = arrays.dtype_name(matrices.requested_dtype(dtype, np.empty(0)))
        self._dtype = dtype
        self._state: Summary | None = None
        self._names: list[Hashable] | None = None
        self._notes: tuple[str, ...] = ()

    @property
    def count(self) -> int:
        """The number of rows seen."""
        return 0 if self._state is None else self._state.count

    @property
    def mean(self) -> Array:
        """The mean of each column."""
        with arrays.on_device(self._filled().origin):
            return self._filled().mean

    @property
    def cross_products(self) -> Array:
        """A copy of the p x p sums of products about the means."""
        with arrays.on_device(self._filled().origin):
            return self._filled().cross * 1

    @property
    def names(self) -> list[Hashable] | None:
        """The column names, if the rows had any."""
        return None if self._names is None else list(self._names)

    def _filled(self) -> Summary:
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
        updated = Moments(dtype=self._dtype).merge(self)
        for table in _tables(rows):
            if table.from_list and (state := updated._state) is not None:
                table = replace(table, values=arrays.to_device(table.values, state.origin))
            request = Request(Detail.PRODUCTS, dtype=self._dtype, device=table.device)
            with arrays.full_precision(table.like):
                (summary,) = summarise([table.rows], [request], Summary.merged)
            if summary is not None:
                checks.finite(summary.extent, table.label, table.names)
                updated._add(replace(summary, token=None), table.names, table.notes)
        vars(self).update(vars(updated))
        return self

    def _add(self, summary: Summary, names: Any, notes: Sequence[str]) -> None:
        if self._state is None:
            self._state, self._names = summary, names
        else:
            called = "the summary", "the new data"
            summary = aligned_summary((self._state, summary), (self._names, names), called)
            self._state = self._state.merged(summary)
        self._notes = tuple(dict.fromkeys([*self._notes, *notes]))

    def merge(self, other: Moments) -> Moments:
        """Add the rows that ``other`` has seen, in place, from any device of the same library."""
        if not isinstance(other, Moments):
            raise TypeError(
                f"merge takes Moments, not {type(other).__name__}. For rows, use update."
            )
        if other._state is not None:
            self._add(other._state, other._names, other._notes)
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to ``path``, whole or not at all, as a versioned npz file without pickle."""
        moments_file.write(self._filled(), self._names, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, like: Array | None = None) -> Moments:
        """Read a saved file into NumPy, or into the library and device of the array ``like``."""
        state, names = moments_file.read(path)
        moments = cls(dtype="float32" if state.cross.dtype == np.float32 else None)
        moments._add(state if like is None else state.moved(like), names, ())
        return moments

    def __repr__(self) -> str:
        if self._state is None:
            return "Moments(no rows)"
        return f"Moments({self.count} rows, {self._state.width} columns, {arrays.place(self.mean)})"


def aligned_summary(
    pair: tuple[Summary, Summary], names: Sequence[Any], called: tuple[str, str]
) -> Summary:
    """The second, on the device of the first and with its columns in that order."""
    first, second = pair
    if library(first.origin) == library(second.origin):
        second = second.moved(first.origin)
    tables.same_place([(called[0], first.origin), (called[1], second.origin)])
    order = tables.column_order(names, (first.width, second.width), called)
    return second if order is None else second.columns(order)


def _tables(rows: Any) -> Iterator[tables.Table]:
    for batch in batches.each(rows):
        shard = arrays.is_array(batch) and not arrays.is_dask(batch) and arrays.shard(batch)
        table = tables.Table("rows", shard) if shard else tables.unpack(batch, "rows")
        table = replace(table, notes=[_RAW]) if table.raw else table
        if isinstance(batch, np.memmap):
            blocks = (tables.block_values("rows", x) for x in stores.slices(batch))
            yield from (replace(batches.matrix(table), values=block) for block in blocks)
        else:
            yield tables.opened(batches.matrix(table))
