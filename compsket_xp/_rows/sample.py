"""One sample's rows, read in chunks with its intercept and covariates taken out."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from .._backend import arrays, linalg
from .._backend.arrays import Array, DType, Host
from .._backend.dispatch import Function
from .._input import tables
from ..core._factor import inverse_lengths
from . import resolution

CHUNK = 2**22  # numbers: small beside any memory, and large enough for a fast product
_LEAST_SPARSE_ROWS = 256  # in a chunk, so that its product outweighs adding up p x p matrices
STRETCH = 64  # neighbouring rows of an excerpt: enough to show how each follows the last
SPARSE_PIECES = 4  # at least, so that a sparse matrix is never dense all at once
# A covariate is redundant below 100 roundings of its length, but these bound that tolerance.
_RANK_ROUNDINGS, _RANK_BOUNDS = 100, (1e-11, 1e-4)


class Gram(NamedTuple):
    """A sample's Gram matrix, and what was taken out on the way to it."""

    matrix: Array
    mean: Array
    explained: Array  # each column's sum of squares that the covariates took
    fitted: Array  # (..., 1): the degrees of freedom that they took


@arrays.holds_arrays("rows", "covariates", "less")
@dataclass(frozen=True)
class Sample:
    """The rows of one sample, in memory."""

    rows: Any  # (..., n, p) of any real dtype, or sparse; never written to
    center: bool = True
    covariates: Array | None = None
    eps: float = 0.0  # the spacing of the numbers as the user stored them, if coarser than now
    spent: int = 0  # degrees of freedom that the rows have already lost, to subjects' means
    step: int | None = None  # rows in a chunk
    retain: bool = False  # keep the adjusted rows between passes
    home: Array | None = None  # rows on the host go to its device a block at a time, in its dtype
    less: tuple[Array, Array] | None = None  # (..., n, k) times (..., k, p): taken from each block
    _kept: dict[str, AdjustedRows] = field(default_factory=dict, init=False)

    @property
    def count(self) -> int:
        return int(self.rows.shape[-2])

    @property
    def width(self) -> int:
        return int(self.rows.shape[-1])

    @property
    def like(self) -> Array:
        return tables.home(self.rows) if self.home is None else self.home

    @property
    def spacing(self) -> float:
        return max(self.eps, arrays.epsilon(self.rows.dtype))

    def cuts(self) -> list[slice]:
        step = self.step or max(2 * self.width, CHUNK // self.width)
        if self.step is None and not sparse.issparse(self.rows) and arrays.is_spread(self.rows):
            step = max(self.count, 1)
        if sparse.issparse(self.rows):
            step = min(
                step, max(_LEAST_SPARSE_ROWS, CHUNK // self.width), -(-self.count // SPARSE_PIECES)
            )
        return linalg.pieces(self.count, step)

    def in_chunks(self, most: int) -> Sample:
        """The same rows, read at most this many at a time and not kept between passes."""
        return replace(self, step=min(most, self.cuts()[0].stop), retain=False)

    def block(self, cut: slice, dtype: DType | None = None) -> Array:
        """Dense floating rows. Those that are sent to a device are no narrower than ``dtype``."""
        xp = arrays.namespace(self.like)
        if sparse.issparse(self.rows):
            block = self.rows[cut].toarray()
        else:
            block = self.rows if cut == slice(0, self.count) else self.rows[..., cut, :]
        if self.home is not None:
            wide = dtype is not None and not arrays.is_narrow(dtype)
            block = arrays.to_device(block, self.home, dtype if wide else self.home.dtype)
        block = xp.astype(block, tables.natural_dtype(block), copy=False)
        return block if self.less is None else block - self.less[0][..., cut, :] @ self.less[1]

    def dense(self) -> Array:
        return linalg.joined(map(self.block, self.cuts()), self.count)

    def extent(self) -> tuple[Host, Host]:
        """The least and the greatest entry of each column. NaN spreads to both."""
        if sparse.issparse(self.rows):
            ends = self.rows.min(axis=0), self.rows.max(axis=0)
            return ends[0].toarray().ravel().astype(float), ends[1].toarray().ravel().astype(float)
        held = self if self.home is None else Sample(self.rows)
        extents = np.stack(arrays.fetch(*(_ends(held.block(cut)) for cut in held.cuts())))
        return extents[:, 0].min(axis=0), extents[:, 1].max(axis=0)

    def spread(self) -> tuple[Host, Host]:
        """Each column's mean, and its sum of squares about that."""
        if sparse.issparse(self.rows):
            columns, data = self.rows.indices, self.rows.data.astype(float)
            mean = np.bincount(columns, data, self.width) / self.count
            zeros = self.count - np.bincount(columns, minlength=self.width)
            stored = np.bincount(columns, (data - mean[columns]) ** 2, self.width)
            return mean, stored + zeros * mean**2
        plain = Sample(self.rows, step=max(1, CHUNK // self.width))
        xp, rows = arrays.namespace(plain.like), plain.adjusted(arrays.widest(plain.like))
        mean, squares = arrays.fetch(rows.mean, sum(xp.sum(x * x, axis=-2) for x in rows))
        return mean, squares

    def seen_rows(self) -> Sample:
        return self

    def excerpt(self, most: int) -> Sample:
        return self if self.count <= most else self.subset(stretches(self.count, most))

    def moved(self, like: Array, dtype: DType, whole: bool) -> Sample:
        """These rows of the host, for work on a device. Unless ``whole``, they go as needed."""
        head = Sample(self.rows).block(slice(0, min(self.count, resolution.PEEK)))
        if arrays.epsilon(dtype) > self.spacing and resolution.far_from_zero(head):
            dtype = arrays.widest(like)  # they are narrowed there, after centring
        Z, home = self.covariates, arrays.to_device(np.zeros(1), like, dtype)
        if Z is not None:
            Z = arrays.to_device(Z, like, tables.dtype_on(like, tables.natural_dtype(Z)))
        moved = replace(self, covariates=Z, eps=max(self.spacing, arrays.epsilon(dtype)), home=home)
        if not whole:
            return moved
        return replace(moved, rows=moved.dense(), home=None)

    def columns(self, index: Sequence[int] | Host) -> Sample:
        return replace(self, rows=tables.take(self.rows, index, -1))

    def subset(self, index: Host) -> Sample:
        """These rows. An index with one row a subset gives a batch, on a new first axis."""

        def chosen(values: Any) -> Any:
            taken = tables.take(values, index.ravel(), -2)
            if index.ndim == 1:
                return taken
            taken = taken.toarray() if sparse.issparse(taken) else taken
            xp, lead = arrays.namespace(taken), (1,) * (len(self.rows.shape) - taken.ndim)
            shape = (*lead, *taken.shape[:-2], *index.shape, taken.shape[-1])
            return xp.moveaxis(xp.reshape(taken, shape), -3, 0)

        nuisance = None if self.covariates is None else chosen(self.covariates)
        less = self.less and (chosen(self.less[0]), self.less[1])
        return replace(self, rows=chosen(self.rows), covariates=nuisance, less=less)

    def adjusted(self, dtype: DType) -> AdjustedRows:
        rows = self._kept.get(arrays.dtype_name(dtype)) or AdjustedRows(self, dtype)
        if self.retain:
            self._kept[arrays.dtype_name(dtype)] = rows
        return rows

    def gram(self, dtype: DType) -> Gram:
        rows = self.adjusted(dtype)
        return Gram(rows.gram(), rows.mean, rows.explained, rows.fitted)

    def triangle(self, dtype: DType) -> Array:
        """The R of the adjusted rows' QR decomposition."""
        xp, chunks = arrays.namespace(self.like), iter(self.adjusted(dtype))
        triangle = linalg.qr_triangle(next(chunks))
        for chunk in chunks:
            triangle = linalg.qr_triangle(xp.concat([triangle, chunk], axis=-2))
        return triangle


def _is_one_block(sample: Any) -> bool:
    at_hand = isinstance(sample, Sample) and sample.home is None and not sample.retain
    return at_hand and not arrays.is_spread(sample.rows) and len(sample.cuts()) == 1


def compiled_whole(*static: str) -> Callable[[Function], Function]:
    """``arrays.compiled`` for a function whose first argument is some samples.

    That is only if each is one block on the device. More blocks would make the program grow with
    the rows, so there the steps on one block are compiled, and used again.
    """

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def call(samples: Sequence[Any], *args: Any, **options: Any) -> Any:
            like = samples[0].like
            whole = arrays.compiles(like) and all(map(_is_one_block, samples))
            chosen = arrays.jit(like, function, static, ()) if whole else function
            return chosen(samples, *args, **options)

        return cast(Function, call)

    return decorate


@compiled_whole("most")
def excerpts(samples: Sequence[Sample], *, most: int) -> list[Sample]:
    """A copy of each sample's ``excerpt``."""
    return [sample.subset(stretches(sample.count, most)) for sample in samples]


def stretches(count: int, most: int) -> Host:
    """Evenly spaced stretches of so many rows, at most about this many."""
    return np.flatnonzero(np.arange(count) // STRETCH % -(-count // most) == 0)


@arrays.compiled()
def _ends(block: Array) -> Array:
    xp = arrays.namespace(block)
    return xp.stack([xp.min(block, axis=-2), xp.max(block, axis=-2)])


def pooled(first: Sample, second: Sample) -> Sample:
    """The rows of both. Their covariates, and what is taken from them, have the same columns."""

    def stack(a: Any, b: Any) -> Any:
        if sparse.issparse(a) or sparse.issparse(b):
            return sparse.vstack([sparse.csr_array(a), sparse.csr_array(b)], format="csr")
        xp, dtype = arrays.namespace(a), tables.natural_dtype(a, b)
        return xp.concat([xp.astype(x, dtype, copy=False) for x in (a, b)], axis=-2)

    nuisance = None if first.covariates is None else stack(first.covariates, second.covariates)
    eps = max(first.spacing, second.spacing)
    less = first.less and second.less and (stack(first.less[0], second.less[0]), first.less[1])
    rows = stack(first.rows, second.rows)
    return replace(first, rows=rows, covariates=nuisance, eps=eps, less=less)


def nuisance_basis(sample: Sample, dtype: DType) -> tuple[Array, Array]:
    """Orthonormal columns that span the covariates, zero beyond their rank; and that rank."""
    xp, plain = arrays.namespace(sample.like), Sample(sample.covariates, sample.center)
    columns = plain.adjusted(arrays.widest(sample.like)).whole()
    columns = columns * inverse_lengths(xp.sum(columns**2, axis=-2, keepdims=True))
    basis, singular, _ = linalg.decompose(columns, "svd", full_matrices=False)
    spacing = max(plain.spacing, arrays.epsilon(columns.dtype))
    tolerance = float(np.clip(_RANK_ROUNDINGS * spacing, *_RANK_BOUNDS))
    kept = xp.astype(singular > tolerance, dtype)
    return xp.astype(basis, dtype) * kept[..., None, :], xp.sum(kept, axis=-1, keepdims=True)


def _less(block: Array, first: Array, dtype: DType) -> Array:
    """The first row is subtracted before anything is summed or narrowed.

    That keeps a mean of 1e6 from costing digits, and makes a constant column exactly zero.
    """
    xp = arrays.namespace(block)
    if arrays.epsilon(block.dtype) <= arrays.epsilon(dtype):
        return xp.astype(block - first, dtype, copy=False)
    block = xp.astype(block, dtype)
    block -= first
    return block


@arrays.compiled("dtype", "center")
def _first_chunk(block: Array, *, dtype: DType, center: bool) -> tuple[Array, ...]:
    """The chunk about its own mean; its first row as given; that row, the rest of the mean, the
    mean, and zeros, each in ``dtype``; and a single zero."""
    xp, first = arrays.namespace(block), block[..., :1, :]
    origin = xp.astype(first[..., 0, :], dtype)
    zero = xp.zeros_like(origin)
    if not center:
        return xp.astype(block, dtype, copy=False), first, origin, zero, zero, zero, zero[..., :1]
    block = _less(block, first, dtype)
    offset = xp.mean(block, axis=-2)
    block -= offset[..., None, :]
    return block, first, origin, offset, origin + offset, zero, zero[..., :1]


class AdjustedRows:
    """The chunks of a sample, as residuals on its intercept and covariates."""

    def __init__(self, sample: Sample, dtype: DType) -> None:
        xp = arrays.namespace(sample.like)
        self._sample, self._dtype, self._cuts = replace(sample), dtype, sample.cuts()
        head, *rest = self._cuts
        only, self._first, self.origin, self.offset, self.mean, self.explained, self.fitted = (
            _first_chunk(
                sample.block(head, dtype),
                dtype=getattr(xp, arrays.dtype_name(dtype)),
                center=sample.center,
            )
        )
        self._only: Array = None if rest else only
        self.basis: Array = None
        del only
        if rest and sample.center:
            sums = (
                xp.sum(_less(sample.block(cut, dtype), self._first, dtype), axis=-2) for cut in rest
            )
            self.offset = sum(sums, self.offset * head.stop) / sample.count
            self.mean = self.origin + self.offset
        if sample.covariates is not None:
            basis, self.fitted = nuisance_basis(sample, dtype)
            self.coef: Array = sum(part.mT @ x for x, part in self.beside(basis))
            self.basis, self.explained = basis, xp.sum(self.coef**2, axis=-2)
            self._only = None if rest else self._only - basis @ self.coef

    def _chunk(self, cut: slice) -> Array:
        block = self._sample.block(cut, self._dtype)
        if self._sample.center:
            block = _less(block, self._first, self._dtype)
            block -= self.offset[..., None, :]
        block = arrays.namespace(block).astype(block, self._dtype, copy=False)
        return block if self.basis is None else block - self.basis[..., cut, :] @ self.coef

    def __iter__(self) -> Iterator[Array]:
        return map(self._chunk, self._cuts) if self._only is None else iter([self._only])

    def beside(self, other: Array) -> Iterator[tuple[Array, Array]]:
        """Each chunk, with the same rows of ``other``."""
        parts = [other] if len(self._cuts) == 1 else (other[..., cut, :] for cut in self._cuts)
        return zip(self, parts, strict=True)

    def whole(self) -> Array:
        return linalg.joined(iter(self), self._sample.count)

    def gram(self) -> Array:
        return linalg.gram_of_chunks(self.origin, iter(self))
