"""A sample known only by its moments: the immutable state of ``Moments``."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backend import arrays, linalg
from .._backend.arrays import Array, DType, Host, full_precision
from .._backend.dispatch import library
from .._input import checks, tables
from .._input.labels import name_order
from .sample import CHUNK, STRETCH, Gram, Sample

_EXCERPT_ROWS = 512, 4096  # at least and at most; between them, as many as make a chunk


@dataclass(frozen=True)
class Excerpt:
    """Evenly spaced stretches of rows, on the host, to be examined without another reading."""

    stretches: list[Host]
    stride: int

    @property
    def rows(self) -> Host:
        return np.concatenate(self.stretches)

    @staticmethod
    def _most(width: int) -> int:
        return int(np.clip(CHUNK // width, *_EXCERPT_ROWS))

    @classmethod
    def from_rows(cls, values: Any) -> Excerpt:
        sample = Sample(values)
        stride = 2 ** max(math.ceil(math.log2(sample.count / cls._most(sample.width))), 0)
        cuts = linalg.pieces(sample.count, STRETCH)[::stride]
        with arrays.on_device(sample.like):
            return cls([arrays.to_host(sample.block(cut)).copy() for cut in cuts], stride)

    def plus(self, other: Excerpt) -> Excerpt:
        stride = max(self.stride, other.stride)
        kept = [rows for x in (self, other) for rows in x.stretches[:: stride // x.stride]]
        if sum(map(len, kept)) > self._most(kept[0].shape[1]):
            return Excerpt(kept[::2], 2 * stride)
        return Excerpt(kept, stride)

    def columns(self, index: Sequence[int] | Host) -> Excerpt:
        return Excerpt([rows[:, index] for rows in self.stretches], self.stride)


@dataclass(frozen=True)
class SampleMoments:
    count: int
    origin: Array  # a row of the data; the mean is this plus the offset, which keeps its digits
    offset: Array
    cross: Array
    low: Host
    high: Host
    spacing: float  # of the coarsest floating rows seen
    narrow: bool  # every row was float32 or narrower
    names: list[Hashable] | None = None
    center: bool = True
    # For rows on disk, which have been normalised and selected as they were read:
    reader: Any = None  # reads them again
    excerpt: Excerpt | None = None
    notes: tuple[str, ...] = ()  # on the rows as they were read
    spent: int = 0  # as in Sample

    @classmethod
    def from_table(cls, table: tables.Table, dtype: str | None) -> SampleMoments:
        sample = Sample(table.values)
        narrow = arrays.is_narrow(tables.natural_dtype(table.values))
        if table.home is not None:
            sent = tables.dtype_on(table.home, np.dtype(dtype or ("f4" if narrow else "f8")))
            sample = sample.moved(table.home, sent, whole=False)
        like = sample.like
        with full_precision(like):
            extent = checks.finite(sample.extent(), table.label, table.names)
            work = arrays.widest(like) if dtype is None else tables.requested_dtype(dtype, like)
            rows = sample.adjusted(checks.safe_dtype(work, like, [extent]))
            parts = rows.origin, rows.offset, rows.gram()
            return cls(
                sample.count,
                *parts,
                *extent,
                sample.spacing,
                narrow,
                table.names,
                notes=tuple(table.notes),
            )

    @property
    def width(self) -> int:
        return len(self.low)

    @property
    def like(self) -> Array:
        return self.origin

    @property
    def centre(self) -> Array:
        """What is taken from each row."""
        return (self.origin + self.offset) * float(self.center)

    def moved(self, like: Array) -> SampleMoments:
        """These moments in the library and on the device of ``like``."""
        if arrays.place(like) == arrays.place(self.like):
            return self
        origin, offset, cross = map(arrays.to_host, (self.origin, self.offset, self.cross))
        dtype = tables.dtype_on(like, cross.dtype)
        offset = offset + (origin - origin.astype(arrays.dtype_name(dtype)))
        origin, offset, cross = (arrays.to_device(x, like, dtype) for x in (origin, offset, cross))
        return replace(self, origin=origin, offset=offset, cross=cross)

    def widened(self) -> SampleMoments:
        """To be added up without further rounding."""
        xp, dtype = arrays.namespace(self.like), arrays.widest(self.like)
        if self.cross.dtype == dtype:
            return self
        with arrays.on_device(self.like):
            origin, offset, cross = (
                xp.astype(x, dtype) for x in (self.origin, self.offset, self.cross)
            )
        return replace(self, origin=origin, offset=offset, cross=cross)

    def aligned(self, other: SampleMoments, labels: tuple[str, str]) -> SampleMoments:
        """``other`` on this device, with its columns in this order. It must share the library."""
        other = other.moved(self.like) if library(other.like) == library(self.like) else other
        mine = tables.Table(labels[0], self.origin, self.names)
        theirs = tables.Table(labels[1], other.origin, other.names)
        tables.together([mine, theirs])
        tables.aligned(mine, theirs)
        order = name_order(self.names, other.names, labels, self.width)
        return other if order is None else other.columns(order)

    def plus(self, other: SampleMoments) -> SampleMoments:
        """Chan, Golub and LeVeque's update, which adds only non-negative parts."""
        other = self.aligned(other, ("the summary", "the new data"))
        count = self.count + other.count
        with full_precision(self.like):
            gap = (other.origin - self.origin) + (other.offset - self.offset)
            cross = (gap * (self.count * other.count / count))[:, None] * gap
            cross += self.cross
            cross += other.cross
            offset = self.offset + gap * (other.count / count)
            origin = arrays.namespace(offset).astype(self.origin, offset.dtype)
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        spacing, narrow = max(self.spacing, other.spacing), self.narrow and other.narrow
        excerpt = self.excerpt and other.excerpt and self.excerpt.plus(other.excerpt)
        sums = count, origin, offset, cross, low, high
        notes = tuple(dict.fromkeys(self.notes + other.notes))
        return SampleMoments(*sums, spacing, narrow, self.names, excerpt=excerpt, notes=notes)

    def seen_rows(self) -> Sample | None:
        """Those of the excerpt, on the device."""
        if self.excerpt is None:
            return None
        dtype = arrays.namespace(self.like).float32 if self.reader and self.reader.coarse else None
        rows = arrays.to_device(self.excerpt.rows, self.like, dtype)
        return Sample(rows, self.center, eps=self.spacing)

    def extent(self) -> tuple[Host, Host]:
        return self.low, self.high

    def spread(self) -> tuple[Host, Host]:
        diagonal = arrays.namespace(self.cross).linalg.diagonal(self.cross)
        mean, squares = arrays.fetch(self.origin + self.offset, diagonal)
        return mean, squares

    def columns(self, index: Sequence[int] | Host) -> SampleMoments:
        return replace(
            self,
            origin=tables.take(self.origin, index, -1),
            offset=tables.take(self.offset, index, -1),
            cross=tables.take(tables.take(self.cross, index, -2), index, -1),
            low=self.low[index],
            high=self.high[index],
            names=self.names and [self.names[j] for j in index],
            reader=self.reader and self.reader.columns(index),
            excerpt=self.excerpt and self.excerpt.columns(index),
        )

    def gram(self, dtype: DType) -> Gram:
        xp = arrays.namespace(self.cross)
        gram = xp.astype(self.cross, dtype, copy=True)  # the factorisation uses it up
        mean = xp.astype(self.origin + self.offset, dtype)
        zero = xp.zeros_like(mean)
        if self.center:
            return Gram(gram, mean, zero, zero[:1])
        return Gram(gram + self.count * mean[:, None] * mean, zero, zero, zero[:1])
