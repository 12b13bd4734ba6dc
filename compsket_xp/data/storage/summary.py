"""Sums over the rows of a source, which can be merged, so that one pass finds them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...backend import arrays, linalg
from ...backend.arrays import Array, DType, Host
from .. import resolution
from ..resolution import Extent
from . import matrices, source
from .source import Source

STRETCH = 64  # neighbouring rows in an excerpt: enough to show how each follows the last
_ON_DEVICE = ("origin", "offset", "squares", "cross", "basis_mean", "basis_cross")


class Detail(IntEnum):
    """How much a summary holds. Each has all of those before it."""

    RANGE = 0
    SPREAD = 1  # the means, the sums of squares, and the products with the covariates
    PRODUCTS = 2  # the p x p cross-products


def _thinned(pieces: list[tuple[int, Any]], stride: int) -> list[tuple[int, Any]]:
    """Keep one stretch in ``stride``. Blocks may be so short that several pieces make a stretch."""
    kept, start = [], pieces[0][0]
    for first, rows in pieces:
        start = first if first >= start + stride * STRETCH else start
        if first < start + STRETCH:
            kept.append((first, rows))
    return kept


@dataclass(frozen=True)
class Excerpt:
    """Evenly spaced stretches of rows on the host, which are examined without another pass."""

    stretches: list[tuple[int, Any]]  # each with the position of its first row
    stride: int  # one stretch is kept in this many
    most: int  # rows

    @classmethod
    def of_block(cls, block: Any, most: int) -> Excerpt:
        stride = 2 ** max(math.ceil(math.log2(block.shape[0] / most)), 0)
        stretches = []
        for cut in linalg.pieces(block.shape[0], STRETCH)[::stride]:
            rows = matrices.cut_rows(block, cut)
            rows = rows if sparse.issparse(rows) else arrays.to_host(rows)
            stretches.append((cut.start, rows.copy()))
        return cls(stretches, stride, most)

    def merged(self, later: Excerpt, start: int) -> Excerpt:
        """Join the excerpt of the rows from ``start`` on to this one."""
        stride = max(self.stride, later.stride)
        kept = self.stretches + [(start + first, rows) for first, rows in later.stretches]
        while sum(rows.shape[0] for _, rows in kept) > max(self.most, 2 * STRETCH):
            thinned = _thinned(kept, stride)
            kept, stride = thinned, stride * (1 + (len(thinned) == len(kept)))
        return Excerpt(kept, stride, self.most)

    @property
    def positions(self) -> Host:
        return np.concatenate([first + np.arange(rows.shape[0]) for first, rows in self.stretches])

    @property
    def rows(self) -> Any:
        return matrices.stacked([rows for _, rows in self.stretches])

    def mapped(self, function: Any) -> Excerpt:
        return replace(self, stretches=[(first, function(rows)) for first, rows in self.stretches])


@dataclass(frozen=True)
class Summary:
    """Sums over n rows of p columns. Squares and products are about the means.

    Those beyond the summary's ``Detail`` are None. A basis is that of k covariates.
    """

    count: int
    ends: Array  # (2, ..., p): the least and the greatest value. NaN spreads to both
    spacing: float  # of the coarsest floating rows
    narrow: bool  # whether every row was float32 or narrower
    origin: Array = None  # (p,): a row of the data. The mean is this plus the offset
    offset: Array = None  # (p,)
    squares: Array = None  # (p,)
    cross: Array = None  # (p, p)
    basis_mean: Array = None  # (k,)
    basis_cross: Array = None  # (k, p)
    rounding: float = 0.0  # the spacing of the dtype in which the sums were made
    token: Array = None  # stands for the device that the rows came on
    excerpt: Excerpt | None = None

    @property
    def width(self) -> int:
        return int(self.ends.shape[-1])

    @property
    def nbytes(self) -> int:
        return 0 if self.cross is None else Source.of(self.cross).nbytes

    @cached_property
    def extent(self) -> Extent:
        low, high = arrays.fetch(self.ends)[0]
        return low, high

    @property
    def mean(self) -> Array:
        return self.origin + self.offset

    def spread(self) -> tuple[int, Host, Host]:
        """The count, the means and the sums of squares, on the host."""
        mean, squares = arrays.fetch(self.mean, self.squares)
        return self.count, mean, squares

    def coefficients(self, center: bool) -> Array:
        """(k, p): those of the columns on the basis, which is centred if the columns are."""
        if center:
            return self.basis_cross
        return self.basis_cross + self.count * self.basis_mean[..., None] * self.mean[..., None, :]

    def _each(self, function: Any) -> Summary:
        present = {name: x for name in _ON_DEVICE if (x := getattr(self, name)) is not None}
        return replace(self, **{name: function(x) for name, x in present.items()})

    def widened(self) -> Summary:
        """The same sums in a dtype in which they can be added up without further rounding."""
        if self.origin is None or self.origin.dtype == (dtype := arrays.widest(self.origin)):
            return self
        with arrays.on_device(self.origin):
            return self._each(lambda x: arrays.namespace(x).astype(x, dtype))

    def moved(self, device: Array) -> Summary:
        """The same sums in the library and on the device of that array."""
        if self.origin is None or arrays.place(device) == arrays.place(self.origin):
            return self
        host = self._each(arrays.to_host)
        dtype = matrices.dtype_on(device, host.origin.dtype)
        lost = host.origin - host.origin.astype(arrays.dtype_name(dtype))
        host = replace(host, offset=host.offset + lost, ends=np.stack(self.extent))
        return host._each(lambda x: arrays.to_device(x, device, dtype))

    def merged(self, later: Summary) -> Summary:
        """Chan, Golub and LeVeque's update, which adds only non-negative parts."""
        count, xp = self.count + later.count, arrays.namespace(self.ends)
        with arrays.on_device(self.ends):
            low = xp.minimum(self.ends[0, ...], later.ends[0, ...])
            ends = xp.stack([low, xp.maximum(self.ends[1, ...], later.ends[1, ...])])
        merged = Summary(
            count,
            ends,
            max(self.spacing, later.spacing),
            self.narrow and later.narrow,
            rounding=max(self.rounding, later.rounding),
            token=self.token,
            excerpt=self.excerpt
            and later.excerpt
            and self.excerpt.merged(later.excerpt, self.count),
        )
        if self.origin is None or later.origin is None:
            return merged
        with arrays.full_precision(self.origin):
            return replace(merged, **self._merged_sums(later))

    def _merged_sums(self, later: Summary) -> dict[str, Array]:
        share = later.count / (self.count + later.count)
        gap = (later.origin - self.origin) + (later.offset - self.offset)
        weighted = gap * (self.count * share)
        sums = {
            "origin": arrays.namespace(gap).astype(self.origin, gap.dtype, copy=False),
            "offset": self.offset + gap * share,
            "squares": self.squares + later.squares + weighted * gap,
        }
        if self.cross is not None:
            sums["cross"] = weighted[:, None] * gap
            sums["cross"] += self.cross
            sums["cross"] += later.cross
        if self.basis_mean is not None:
            basis_gap = later.basis_mean - self.basis_mean
            sums["basis_mean"] = self.basis_mean + basis_gap * share
            sums["basis_cross"] = self.basis_cross + later.basis_cross
            sums["basis_cross"] += basis_gap[..., None] * weighted[..., None, :]
        return sums

    def columns(self, index: Sequence[int] | Host) -> Summary:
        chosen = partial(matrices.take, index=index, axis=-1)
        own = replace(self, basis_mean=None)._each(chosen)
        return replace(
            own,
            ends=chosen(self.ends),
            cross=None if own.cross is None else matrices.take(own.cross, index, -2),
            basis_mean=self.basis_mean,
            excerpt=self.excerpt and self.excerpt.mapped(chosen),
        )

    def standardised(self, scale: Array) -> Summary:
        """The sums of the same rows, less their means and times this (p,) scale."""
        scale = arrays.namespace(scale).astype(scale, self.origin.dtype)
        mean, factor = arrays.fetch(self.mean, scale)

        def on_host(rows: Any) -> Host:
            return np.asarray((matrices.dense(rows) - mean) * factor)

        return replace(
            self,
            ends=on_host(np.stack(self.extent)),
            origin=0 * scale,
            offset=0 * scale,
            squares=self.squares * scale**2,
            cross=None if self.cross is None else self.cross * scale[:, None] * scale,
            basis_cross=None
            if self.basis_cross is None
            else self.basis_cross * scale[..., None, :],
            excerpt=self.excerpt and self.excerpt.mapped(on_host),
        )


def less_first_row(block: Array, first: Array, dtype: DType) -> Array:
    """Subtract a row of the data, before anything is summed or narrowed to ``dtype``.

    That keeps a mean of 1e6 from costing digits, and makes a constant column exactly zero.
    """
    xp = arrays.namespace(block)
    if arrays.epsilon(block.dtype) <= arrays.epsilon(dtype):
        return linalg.difference_as(block, first, dtype)
    block = xp.astype(block, dtype)
    block -= first
    return block


@arrays.compiled("dtype")
def centred(block: Array, *, dtype: DType) -> tuple[Array, Array, Array]:
    """The (..., n, p) block about its own mean; its first row as given; the rest of the mean."""
    first = block[..., :1, :]
    block = less_first_row(block, first, dtype)
    offset = arrays.namespace(block).mean(block, axis=-2)
    block -= offset[..., None, :]
    return block, first, offset


@arrays.compiled()
def _ends(block: Array) -> Array:
    xp = arrays.namespace(block)
    return xp.stack([xp.min(block, axis=-2), xp.max(block, axis=-2)])


@arrays.compiled("dtype", "products")
def _dense_sums(block: Array, basis: Array, *, dtype: DType, products: bool) -> dict[str, Array]:
    xp = arrays.namespace(block)
    block, first, offset = centred(block, dtype=dtype)
    sums = {"origin": xp.astype(first[..., 0, :], dtype), "offset": offset}
    if products:
        sums["cross"] = linalg.gram(block)
        sums["squares"] = linalg.diagonal(sums["cross"]) * 1
    else:
        sums["squares"] = xp.sum(block * block, axis=-2)
    if basis is not None:
        basis = xp.astype(basis, dtype, copy=False)
        sums |= {"basis_mean": xp.mean(basis, axis=-2), "basis_cross": basis.mT @ block}
    return sums


def _sparse_sums(block: Any) -> dict[str, Host]:
    (count, width), data = block.shape, block.data.astype(float)
    mean = np.bincount(block.indices, data, width) / count
    zeros = count - np.bincount(block.indices, minlength=width)
    stored = np.bincount(block.indices, (data - mean[block.indices]) ** 2, width)
    return {"origin": mean, "offset": np.zeros(width), "squares": stored + zeros * mean**2}


class Request(NamedTuple):
    """What is wanted of one source."""

    detail: Detail
    basis: Array = None  # (n, k), of the covariates
    excerpt: int = 0  # the most rows to keep
    dtype: str | None = None  # of the products; by default the widest
    device: Array = None  # on which to make the sums, if not on that of the rows

    @property
    def needs_dense(self) -> bool:
        return self.detail == Detail.PRODUCTS or self.basis is not None


def _sums(request: Request, cut: slice, block: Any, extent: Extent) -> dict[str, Any]:
    if sparse.issparse(block) and not request.needs_dense:
        return _sparse_sums(block)
    block = matrices.dense(block)
    basis = None if request.basis is None else matrices.cut_rows(request.basis, cut)
    device = block if request.device is None else request.device
    dtype = matrices.requested_dtype(request.dtype, device) if request.dtype else None
    dtype = resolution.safe_dtype(dtype or arrays.widest(device), device, [extent])
    if arrays.place(device) != arrays.place(block):
        block = arrays.to_host(block)
        sent = resolution.dtype_to_send(block[: resolution.PEEK], device, dtype)
        block = arrays.to_device(block, device, sent)
    if basis is not None and arrays.place(basis) != arrays.place(block):
        basis = arrays.to_device(arrays.to_host(basis), block, dtype)
    with arrays.full_precision(block):
        sums = _dense_sums(block, basis, dtype=dtype, products=request.detail == Detail.PRODUCTS)
    return sums | {"rounding": arrays.epsilon(dtype)}


def _of_block(requests: Sequence[Request], place: int, cut: slice, block: Any) -> Summary:
    request, dtype = requests[place], matrices.natural_dtype(block)
    if sparse.issparse(block):
        ends = np.stack([x.toarray().ravel() for x in (block.min(axis=0), block.max(axis=0))])
        ends = ends.astype(float)
    else:
        ends = _ends(block)
    summary = Summary(
        block.shape[-2],
        ends,
        arrays.epsilon(block.dtype),
        arrays.is_narrow(dtype),
        token=ends,
        excerpt=Excerpt.of_block(block, request.excerpt) if request.excerpt else None,
    )
    if request.detail == Detail.RANGE:
        return summary
    extent = summary.extent
    summary = replace(summary, ends=np.stack(extent))
    if not np.isfinite(summary.ends).all():  # the caller refuses these, and names the columns
        return summary
    return replace(summary, **_sums(request, cut, block, extent))


def _merged_finely(first: Summary, second: Summary) -> Summary:
    return first.widened().merged(second.widened())


def summarise(
    sources: Sequence[Source], requests: Sequence[Request], merge: Any = _merged_finely
) -> list[Summary]:
    """The summary of each source, from one pass over all of them."""
    return source.reduce(
        sources,
        partial(_of_block, requests),
        merge,
        stays_sparse=[not request.needs_dense for request in requests],
        device=next((own.device for own in requests if own.device is not None), None),
    )
