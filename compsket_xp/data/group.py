"""Rows that share an intercept and a fit on covariates, and what is left of them after that fit."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..backend import arrays, linalg
from ..backend.arrays import Array, DType, Host
from ..backend.linalg import inverse_lengths
from . import resolution
from .resolution import Extent
from .storage import matrices, source
from .storage.source import Source
from .storage.summary import STRETCH, Detail, Request, Summary, centred, less_first_row, summarise

# A covariate is redundant below 100 roundings of its length, but these bound that tolerance.
_RANK_ROUNDINGS, _RANK_BOUNDS = 100, (1e-11, 1e-4)
# Sums give the Gram matrix of the residuals on covariates as a difference. If that leaves less
# than this share of a column's squares, it has lost too many digits, and the rows are read again.
_LEAST_LEFT = 1e-4


class Gram(NamedTuple):
    """A sample's Gram matrix, and what was taken out on the way to it."""

    matrix: Array  # (..., p, p)
    mean: Array  # (..., p)
    explained: Array  # (..., p): each column's sum of squares that the covariates took
    fitted: Array  # (..., 1): the degrees of freedom that they took


class Basis(NamedTuple):
    """Orthonormal columns that span a sample's covariates."""

    columns: Array  # (..., n, k), zero beyond the rank
    rank: Array  # (..., 1)


@dataclass(frozen=True)
class Group:
    """The rows of one condition or subject. One made of `Moments` has only its summary."""

    rows: Source
    center: bool = True
    covariates: Array | None = None  # (..., n, k)
    eps: float = 0.0  # the spacing of the numbers as the user stored them, if coarser than now
    spent: float = 0  # degrees of freedom that the rows have already lost to other fits
    summary: Summary | None = None  # kept where a pass is costly
    basis: Basis | None = None  # that the summary was made with
    retain: bool = False  # whether the adjusted rows are kept between passes
    bounded: bool = False  # whether its values are bounded by design, so that none can be gross
    _kept: dict[str, AdjustedRows] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, values: Any, center: bool = True, covariates: Array = None, **more: Any) -> Group:
        return cls(Source.of(values), center, covariates, **more)

    @classmethod
    def of_summary(cls, summary: Summary, center: bool) -> Group:
        dtype = matrices.dtype_on(summary.origin, np.float32 if summary.narrow else np.float64)
        rows = Source((), summary.width, dtype, device=summary.origin)
        return cls(rows, center, eps=summary.spacing, summary=summary)

    @property
    def has_rows(self) -> bool:
        return bool(self.rows.segments)

    @property
    def count(self) -> int:
        return self.rows.count if self.summary is None else self.summary.count

    @property
    def width(self) -> int:
        return self.rows.width

    @property
    def like(self) -> Array:
        return self.rows.like

    @property
    def spacing(self) -> float:
        return max(self.eps, arrays.epsilon(self.rows.dtype))

    def with_rows(self, rows: Any, **changes: Any) -> Group:
        """A sample of other rows, to which this one's summary does not apply."""
        changes = {"eps": self.spacing} | changes
        return replace(self, rows=Source.of(rows), summary=None, basis=None, **changes)

    def in_blocks(self, most: int | None) -> Group:
        """The same rows, read at most this many at a time and not kept between passes."""
        return self if most is None else replace(self, rows=self.rows.in_blocks(most), retain=False)

    def in_tiles(self) -> Group:
        """The same rows in blocks that stay in the cache through a chain of elementwise steps."""
        if arrays.compiles(self.like) or self.rows.is_streamed:
            return self
        return self.in_blocks(max(linalg.product_tile(self.like) // self.width, 1))

    def extent(self) -> Extent:
        return (self.summary or summarise([self.rows], [Request(Detail.RANGE)])[0]).extent

    def columns(self, index: Sequence[int] | Host) -> Group:
        summary = self.summary and self.summary.columns(index)
        return replace(self, rows=self.rows.columns(index), summary=summary)

    def subset(self, index: Host) -> Group:
        """The rows at these rising positions. Nothing is read."""
        if len(index) == self.count:
            return self
        Z = None if self.covariates is None else matrices.take(self.covariates, index, -2)
        return self.with_rows(self.rows.subset(index), covariates=Z)

    def take(self, index: Host) -> Group:
        """A copy of these rows. An index of shape (b, m) gives a batch, on a new first axis."""

        def chosen(rows: Source) -> Any:
            taken = rows.take(index.ravel())
            if index.ndim == 1:
                return taken
            taken = matrices.dense(taken)
            xp, lead = arrays.namespace(taken), (1,) * (len(self.rows.batch) + 2 - taken.ndim)
            shape = (*lead, *taken.shape[:-2], *index.shape, taken.shape[-1])
            return xp.moveaxis(xp.reshape(taken, shape), -3, 0)

        Z = None if self.covariates is None else chosen(Source.of(self.covariates))
        return self.with_rows(chosen(self.rows), covariates=Z)

    def excerpt(self, most: int) -> Group:
        """Evenly spaced stretches of at most about this many rows."""
        return self if self.count <= most else self.take(stretches(self.count, most))

    def at_hand(self) -> Group:
        """Rows that can be examined without another pass: all of them, or a summary's excerpt."""
        if self.summary is None or (excerpt := self.summary.excerpt) is None:
            return self
        rows, Z = Source.of(excerpt.rows), self.covariates
        if arrays.place(self.like) != arrays.place(rows.like):
            rows = source.collect([rows.sent_to(self.like, matrices.natural_dtype(self.rows))])[0]
        Z = None if Z is None else matrices.take(Z, excerpt.positions, -2)
        return self.with_rows(rows, covariates=Z)

    def sent_to(self, device: Array, dtype: DType) -> Group:
        """These rows of the host, for work in ``dtype`` on a device."""
        head = self.at_hand().rows.head(resolution.PEEK)
        return replace(
            self.with_covariates_on(device),
            rows=self.rows.sent_to(device, resolution.dtype_to_send(head, device, dtype, True)),
            eps=self.spacing,
            summary=self.summary and self.summary.moved(device),
        )

    def with_covariates_on(self, device: Array) -> Group:
        if self.covariates is None or arrays.place(self.covariates) == arrays.place(device):
            return self

        def placed(x: Array) -> Array:
            return arrays.to_device(x, device, matrices.dtype_on(device, matrices.natural_dtype(x)))

        basis = self.basis and Basis(*map(placed, self.basis))
        return replace(self, covariates=placed(self.covariates), basis=basis)

    def with_more_covariates(self, more: Host) -> Group:
        """With `more` in front of its own."""
        xp, widest = arrays.namespace(self.like), arrays.widest(self.like)
        columns = [arrays.to_device(more, self.like, widest)]
        if self.covariates is not None:
            columns.append(xp.astype(self.with_covariates_on(self.like).covariates, widest))
        return replace(self, covariates=xp.concat(columns, axis=-1))

    def covariate_basis(self) -> Basis:
        if self.basis is not None:
            return self.basis
        assert self.covariates is not None
        if not self.center and self.covariates.shape[-1] == 1:  # such as a weighted intercept
            return _one_column(self.covariates)
        plain = Group.of(self.covariates, self.center)
        xp, widest = arrays.namespace(plain.like), arrays.widest(plain.like)
        columns = _unit_columns(plain.adjusted(widest).whole())
        basis, singular, _ = linalg.decompose(columns, "svd", full_matrices=False)
        spacing = max(plain.spacing, arrays.epsilon(columns.dtype))
        tolerance = float(np.clip(_RANK_ROUNDINGS * spacing, *_RANK_BOUNDS))
        kept = xp.astype(singular > tolerance, basis.dtype)
        return Basis(basis * kept[..., None, :], xp.sum(kept, axis=-1, keepdims=True))

    def adjusted(self, dtype: DType) -> AdjustedRows:
        rows = self._kept.get(arrays.dtype_name(dtype)) or AdjustedRows(self, dtype)
        if self.retain:
            self._kept[arrays.dtype_name(dtype)] = rows
        return rows

    def has_products(self, dtype: DType) -> bool:
        """Whether the summary gives the Gram matrix as finely as ``dtype``, or has to do."""
        if self.summary is None or self.summary.cross is None:
            return False
        return self.summary.rounding <= arrays.epsilon(dtype) or not self.has_rows

    def gram(self, dtype: DType) -> Gram:
        """The adjusted rows' Gram matrix. From a summary, it is a Schur complement."""
        rows, summary = self.adjusted(dtype), self.summary
        if summary is None or not self.has_products(dtype):
            return Gram(rows.gram(), rows.mean, rows.explained, rows.fitted)
        matrix = summary.cross * 1  # the factorisation uses it up
        if not self.center:
            matrix += summary.count * summary.mean[:, None] * summary.mean
        if self.covariates is not None:
            matrix -= linalg.gram(summary.coefficients(self.center))
        matrix = arrays.namespace(matrix).astype(matrix, dtype, copy=False)
        return Gram(matrix, rows.mean, rows.explained, rows.fitted)

    def triangle(self, dtype: DType) -> Array:
        """The R of the adjusted rows' QR decomposition."""
        each = source.reduce([self.adjusted(dtype).rows], _triangle, _stacked_triangle)
        return each[0]


def _triangle(place: int, cut: slice, block: Array) -> Array:
    return linalg.qr_triangle(block)


def _stacked_triangle(first: Array, second: Array) -> Array:
    return linalg.qr_triangle(matrices.stacked([first, second]))


def _gram(place: int, cut: slice, block: Array) -> Array:
    return linalg.gram(block)


def _centring(first: Array, offset: Array, dtype: DType, block: Any) -> Array:
    block = matrices.dense(block)
    if first is None:
        return arrays.namespace(block).astype(block, dtype, copy=False)
    block = less_first_row(block, first, dtype)
    block -= offset[..., None, :]
    return block


@arrays.compiled()
def _unit_columns(columns: Array) -> Array:
    squares = arrays.namespace(columns).sum(columns**2, axis=-2, keepdims=True)
    return columns * inverse_lengths(squares)


@arrays.compiled()
def _one_column(column: Array) -> Basis:
    xp = arrays.namespace(column)
    column = xp.astype(column, arrays.widest(column))
    inverse = inverse_lengths(xp.sum(column**2, axis=-2))
    return Basis(column * inverse[..., None], xp.astype(inverse > 0, column.dtype))


def less_fit(coef: Array, block: Any, basis: Array) -> Array:
    """A step that takes (..., n, k) times (..., k, p) from the rows."""
    return matrices.dense(block) - (basis * coef if basis.shape[-1] == 1 else basis @ coef)


@arrays.compiled("dtype", "center")
def _first_block(block: Array, *, dtype: DType, center: bool) -> tuple[Array, ...]:
    """What ``centred`` gives; then the mean, p zeros and one zero, compiled together."""
    xp = arrays.namespace(block)
    origin = xp.astype(block[..., 0, :], dtype)
    zero = xp.zeros_like(origin)
    if not center:
        return xp.astype(block, dtype, copy=False), None, zero, zero, zero, zero[..., :1]
    block, first, offset = centred(block, dtype=dtype)
    return block, first, offset, origin + offset, zero, zero[..., :1]


class AdjustedRows:
    """The residuals of a sample's columns on its intercept and covariates.

    ``rows`` is their source. ``mean``, ``explained`` and ``fitted`` are as in a ``Gram``.
    """

    def __init__(self, group: Group, dtype: DType) -> None:
        xp, summary = arrays.namespace(group.like), group.summary
        dtype = getattr(xp, arrays.dtype_name(dtype))
        summary = None if summary is None or summary.origin is None else summary
        if summary is None:
            self._centre_by_reading(group, dtype)
        else:
            self._centre_by_summary(group, summary, dtype)
        self.basis: Array = None
        if group.covariates is None:
            return
        self.basis, self.fitted = (xp.astype(x, dtype, copy=False) for x in group.covariate_basis())
        if summary is None:
            coef = linalg.total(part.mT @ x for x, part in self.rows.beside(self.basis))
        else:
            coef = xp.astype(summary.coefficients(group.center), dtype)
        self.explained = xp.sum(coef**2, axis=-2)
        if self.rows.values is None:
            self.rows: Source = self.rows.map(functools.partial(less_fit, coef), self.basis)
        else:
            self.rows = Source.of(less_fit(coef, self.rows.values, self.basis))

    def _centre(self, group: Group, first: Array, offset: Array, dtype: DType) -> None:
        step = functools.partial(_centring, first, offset, dtype)
        self.rows = group.rows.map(step, dtype=dtype, is_sparse=False)

    def _centre_by_reading(self, group: Group, dtype: DType) -> None:
        if not (group.center or group.rows.is_one_block):  # nothing has to be read
            zeros = np.zeros((*group.rows.batch, group.width))
            self.mean = self.explained = arrays.to_device(zeros, group.like, dtype)
            self.fitted = self.mean[..., :1]
            self._centre(group, None, None, dtype)
            return
        blocks = group.rows.blocks()
        block, first, offset, self.mean, self.explained, self.fitted = _first_block(
            next(blocks), dtype=dtype, center=group.center
        )
        if group.rows.is_one_block:
            self.rows = Source.of(block)
            return
        xp, height = arrays.namespace(block), block.shape[-2]
        first = xp.asarray(first, copy=True)  # a view would keep its whole block alive
        del block
        sums = (xp.sum(less_first_row(x, first, dtype), axis=-2) for x in blocks)
        offset = sum(sums, offset * height) / group.count
        self.mean = xp.astype(first[..., 0, :], dtype) + offset
        self._centre(group, first, offset, dtype)

    def _centre_by_summary(self, group: Group, summary: Summary, dtype: DType) -> None:
        xp = arrays.namespace(summary.origin)
        first = xp.astype(summary.origin, matrices.natural_dtype(group.rows))
        offset = xp.astype(summary.offset + (summary.origin - first), dtype)
        self.explained = xp.zeros_like(offset)
        self.fitted = self.explained[..., :1]
        self.mean = xp.astype(summary.mean, dtype) if group.center else self.explained
        self._centre(group, first[..., None, :] if group.center else None, offset, dtype)

    def __iter__(self) -> Iterator[Array]:
        return self.rows.blocks()

    def whole(self) -> Array:
        return self.rows.dense() if self.rows.values is None else self.rows.values

    def gram(self) -> Array:
        if self.rows.is_streamed:
            return source.reduce([self.rows], _gram, operator.add)[0]
        return linalg.gram_of_chunks(self.mean, iter(self))


def _squares(place: int, cut: slice, block: Array) -> Array:
    return linalg.column_squares(block)


def sums_of_squares(sources: Sequence[Source]) -> list[Array]:
    """Each source's (..., p) sums of squares about zero, from one pass."""
    return source.reduce(sources, _squares, operator.add)


def stretches(count: int, most: int) -> Host:
    """The positions of evenly spaced stretches among ``count`` rows, at most about ``most``."""
    return np.flatnonzero(np.arange(count) // STRETCH % -(-count // most) == 0)


def pooled(groups: Sequence[Group]) -> Group:
    """The rows of all these as one sample. Their covariates must have the same columns."""
    Z = [group.covariates for group in groups]
    return groups[0].with_rows(
        source.concat([group.rows for group in groups]),
        covariates=None if Z[0] is None else matrices.stacked(Z),
        eps=max(group.spacing for group in groups),
    )


def _with_summary(group: Group, summary: Summary) -> Group:
    rows = group.rows
    if rows.is_streamed and not rows.sent:  # only a pass shows the device and dtype of its blocks
        dtype = matrices.dtype_on(summary.token, np.float32 if summary.narrow else np.float64)
        rows = replace(rows, device=summary.token, dtype=dtype)
        group = group.with_covariates_on(summary.token)
    if summary.cross is not None and summary.basis_cross is not None:
        xp, coef = arrays.namespace(summary.cross), summary.coefficients(group.center)
        squares = summary.squares + (not group.center) * summary.count * summary.mean**2
        explained, squares = arrays.fetch(xp.sum(coef**2, axis=0), squares)
        if summary.rounding >= arrays.SINGLE or np.any(explained > (1 - _LEAST_LEFT) * squares):
            summary = replace(summary, cross=None)
    return replace(group, rows=rows, eps=max(group.eps, summary.spacing), summary=summary)


def summarised(groups: Sequence[Group], requests: Request | Sequence[Request]) -> list[Group]:
    """The samples, each with its summary, from one pass. A request needs no basis of its own."""
    requests = [requests] * len(groups) if isinstance(requests, Request) else list(requests)
    groups = list(groups)
    for i, (group, request) in enumerate(zip(groups, requests, strict=True)):
        if group.covariates is not None and request.detail > Detail.RANGE:
            basis = group.covariate_basis()
            groups[i] = replace(group, basis=basis)
            requests[i] = request._replace(basis=basis.columns)
    summaries = summarise([group.rows for group in groups], requests)
    each = zip(groups, summaries, strict=True)
    return [own if summary is None else _with_summary(own, summary) for own, summary in each]


def loaded(groups: Sequence[Group]) -> list[Group]:
    """The samples with their rows in memory, from one pass."""
    each = zip(groups, source.collect([group.rows for group in groups]), strict=True)
    return [group if rows is group.rows else group.with_rows(rows) for group, rows in each]


def bytes_to_load(groups: Sequence[Group]) -> int:
    return sum(group.rows.nbytes for group in groups if group.rows.values is None)
