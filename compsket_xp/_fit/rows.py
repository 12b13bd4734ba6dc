"""Passes over the scaled rows X, (..., n, p), and the tests' unit residuals R, (..., n, tests)."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial, reduce
from typing import Any, Self

import numpy as np

from .._rows import matrices, source
from .._rows.sample import Sample, compiled_whole
from .._rows.source import Source
from ..backend import arrays, linalg
from ..backend.arrays import Array, Bound, DType, Host
from ..core._constraints import contrast_weights, project_rows
from .exact import LARGE, TOLERANCE, Factorisation

Tests = Array | slice | None  # some of them, or all

_KEPT_MATRICES, _KEPT_NUMBERS = 3, 2**25  # X and R are kept while they are small beside either
_BLOCKS_WHEN_TIGHT = 8  # of tests, with little memory free: their sums then take under one matrix
_MOST_UNROLLED = 16  # parts whose sums are compiled as one program


_ROUNDINGS = 10  # that reach a score from each residual, as a multiple of the estimate


def terms_dtype(factorisation: Factorisation, n: int) -> DType:
    """float32 for a large problem whose condition allows it; else the factorisation's dtype."""
    rounding = _ROUNDINGS * arrays.SINGLE * np.sqrt(factorisation.condition * n)
    narrow = n * factorisation.budget.width**2 >= LARGE and rounding < TOLERANCE["float32"]
    return arrays.namespace(factorisation.factor.h).float32 if narrow else factorisation.dtype


def plus(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
    return list(map(operator.add, a, b))


def _add_to(scratch: Sequence[Array], b: Sequence[Array]) -> list[Array]:
    return list(map(operator.iadd, scratch, b))


def _totals(parts: Sequence[Iterable[tuple[Array, Array]]], function: Bound) -> list[Any]:
    each = enumerate(parts)
    return [reduce(_add_to, (function(part, X, R) for X, R in blocks)) for part, blocks in each]


@arrays.holds_arrays("scale", "constraints", "weights")
@dataclass(frozen=True)
class Scaling:
    """From centred rows to X and R. It goes to Dask's workers, so it holds no more than it must."""

    scale: Array  # (..., p)
    constraints: Array | None  # (p, c)
    dtype: DType
    weights: Array  # (tests, p): R = X weights', unless the residuals are at hand

    def __call__(self, centred: Array) -> Array:
        return _scaled(centred, self.scale, self.constraints, dtype=self.dtype)

    def residuals(self, X: Array, tests: Tests) -> Array:
        return _residuals(X, self.weights, tests)


@arrays.compiled("dtype")
def _scaled(centred: Array, scale: Array, constraints: Array | None, *, dtype: DType) -> Array:
    if constraints is None:
        return linalg.product_as(centred, scale[..., None, :], dtype)
    X = project_rows(centred * scale[..., None, :], constraints)
    return arrays.namespace(X).astype(X, dtype, copy=False)


@arrays.compiled()
def _residuals(X: Array, weights: Array, tests: Tests) -> Array:
    if tests is None or isinstance(tests, slice):
        return X @ weights[tests or slice(None), :].mT
    return X @ arrays.namespace(X).take(weights, tests, axis=0).mT


@dataclass(frozen=True, kw_only=True)
class Rows(ABC):
    """X and R in *parts*, such as the two samples. Lists have one entry for each part."""

    fit: Factorisation
    counts: Sequence[int]
    like: Array  # has the dtype and the batch axes of R
    tests: int
    nodes: Host | None  # in a scan, each test's own column
    is_streamed: bool = False  # whether a pass costs a reading of a file, or work elsewhere

    @property
    def block(self) -> int:
        """How many tests a pass should serve."""
        if self._roomy:
            return self.tests
        tight = linalg.panels(self.tests, _BLOCKS_WHEN_TIGHT)[0].stop
        return self.fit.budget.block(self.fit.dtype) or tight

    @property
    def _roomy(self) -> bool:
        return self.fit.budget.allows_one_block(self.like.dtype)

    @abstractmethod
    def chunks(self, part: int, tests: Tests) -> Iterator[tuple[Array, Array]]:
        """X and R for some rows at a time, in order. R has these ``tests`` as columns, or all."""

    @abstractmethod
    def total(self, function: Bound, tests: Tests) -> list[Any]:
        """Each part's sum of ``function(part, X, R)`` over its chunks, from one pass."""

    def gamma(self, nodes: Array | None) -> Array | None:
        """Under constraints, a node is compared on x_k - gamma_k x_node. It is (nodes, p)."""
        C = getattr(self.fit.factor, "constraints", None)
        if C is None or nodes is None:
            return None
        return arrays.namespace(C).astype(contrast_weights(C, nodes), self.like.dtype)

    def holding(self, held: Sequence[Sequence[tuple[Array, Array]]], **changes: Any) -> "HeldRows":
        """Other rows, for the same tests."""
        shared = {field.name: getattr(self, field.name) for field in fields(Rows)}
        own = {"like": held[0][0][1], "is_streamed": False}
        return HeldRows(**shared | changes | own, held=held)

    @property
    def nbytes(self) -> int:
        """The size of X and R together, were they held."""
        batch = int(np.prod(self.like.shape[:-2]))
        size = 4 if arrays.is_narrow(self.like.dtype) else 8
        return batch * sum(self.counts) * (self.fit.budget.width + self.tests) * size

    def with_room_for(self, copies: float, purpose: str) -> Self:
        """The same rows, if so many ``copies`` of X and R fit. Else a ``MemoryError``."""
        budget = self.fit.budget.holding(copies * self.nbytes, purpose)
        return self if budget.limit is None else replace(self, fit=replace(self.fit, budget=budget))

    def in_memory(self, copies: float, purpose: str) -> "HeldRows":
        """That, with each part as one chunk."""
        rows = self.with_room_for(copies, purpose)
        return rows.holding([[own] for own in self.whole()])

    def whole(self) -> list[tuple[Array, Array]]:
        """X and R of each part."""
        each = (zip(*self.chunks(part, None), strict=True) for part in range(len(self.counts)))
        return [(matrices.stacked(X), matrices.stacked(R)) for X, R in each]


def of_tests(R: Array, tests: Tests) -> Array:
    if tests is None:
        return R
    return (
        R[..., tests] if isinstance(tests, slice) else arrays.namespace(R).take(R, tests, axis=-1)
    )


def _held_chunks(
    held: Sequence[tuple[Array, Array]], tests: Tests
) -> Iterator[tuple[Array, Array]]:
    return ((X, of_tests(R, tests)) for X, R in held)


def _held_totals(held: Sequence[Any], function: Bound, tests: Tests) -> list[Any]:
    return _totals([_held_chunks(own, tests) for own in held], function)


_compiled_totals = arrays.compiled()(_held_totals)


@dataclass(frozen=True, kw_only=True)
class HeldRows(Rows):
    held: Sequence[Sequence[tuple[Array, Array]]]  # each part's chunks

    def chunks(self, part: int, tests: Tests) -> Iterator[tuple[Array, Array]]:
        return _held_chunks(self.held[part], tests)

    def total(self, function: Bound, tests: Tests) -> list[Any]:
        whole = len(self.held) <= _MOST_UNROLLED and not isinstance(tests, slice)
        return (_compiled_totals if whole else _held_totals)(self.held, function, tests)

    def in_parts(self, sizes: Sequence[Host]) -> Rows:
        """The same rows, with each part cut into runs of these sizes."""
        each = zip(self.whole(), sizes, strict=True)
        held = [[(X[..., c, :], R[..., c, :])] for (X, R), own in each for c in linalg.runs(own)]
        return self.holding(held, counts=np.concatenate(sizes).tolist())


def _with_residuals(
    scaling: Scaling, given: Sequence[Array] | None, tests: Tests, part: int, cut: slice, X: Array
) -> tuple[Array, Array]:
    R = scaling.residuals(X, tests) if given is None else of_tests(given[part][..., cut, :], tests)
    return X, R


def _on_block(function: Bound, residuals: Any, part: int, cut: slice, X: Array) -> Any:
    return function(part, *residuals(part, cut, X))


@dataclass(frozen=True, kw_only=True)
class SourceRows(Rows):
    """Rows that are made anew from their sources on each pass."""

    sources: Sequence[Source]  # of X
    scaling: Scaling
    given: Sequence[Array] | None  # R, if it is at hand

    def _residuals(self, tests: Tests) -> Any:
        return partial(_with_residuals, self.scaling, self.given, tests)

    def chunks(self, part: int, tests: Tests) -> Iterator[tuple[Array, Array]]:
        return (self._residuals(tests)(part, *piece) for piece in self.sources[part].pieces())

    def total(self, function: Bound, tests: Tests) -> list[Any]:
        merge = plus if self.is_streamed else _add_to  # Dask may need a task's result again
        return source.reduce(
            self.sources, partial(_on_block, function, self._residuals(tests)), merge
        )

    def whole(self) -> list[tuple[Array, Array]]:
        each = enumerate(own.values for own in source.collect(self.sources))
        return [self._residuals(None)(part, slice(0, X.shape[-2]), X) for part, X in each]

    def in_parts(self, sizes: Sequence[Host]) -> Rows:
        """The same rows, with each part cut into runs of these sizes."""
        runs = [(part, cut) for part, own in enumerate(sizes) for cut in linalg.runs(own)]
        sources = [self.sources[part].subset(np.arange(c.start, c.stop)) for part, c in runs]
        given = self.given and [self.given[part][..., cut, :] for part, cut in runs]
        return replace(self, sources=sources, given=given, counts=np.concatenate(sizes).tolist())


@compiled_whole("dtype")
def _whole(
    samples: Sequence[Sample], scaling: Scaling, given: Sequence[Array] | None, *, dtype: DType
) -> list[list[tuple[Array, Array]]]:
    """Each part's X and R, as one chunk. X is centred and scaled in the cache, a tile at a time."""
    held = []
    for part, sample in enumerate(samples):
        tiles = map(scaling, sample.in_tiles().adjusted(dtype))
        X = linalg.joined(tiles, sample.count, sample.scratch)
        held.append([(X, given[part] if given else scaling.residuals(X, None))])
    return held


def rows_of(
    samples: Sequence[Sample],
    fit: Factorisation,
    scaling: Scaling,
    nodes: Host | None,
    given: Sequence[Array] | None = None,
    dtype: DType = None,
) -> HeldRows | SourceRows:
    """The rows with the residuals of a scan's ``nodes``, or with residuals that are ``given``."""
    counts, like = [sample.count for sample in samples], given[0] if given else scaling.weights
    tests, n, p = like.shape[-1] if nodes is None else len(nodes), sum(counts), fit.budget.width
    shared: dict[str, Any] = {"fit": fit, "counts": counts, "tests": tests, "nodes": nodes}
    streamed = any(sample.rows.is_streamed for sample in samples)
    dtype = fit.dtype if dtype is None else dtype  # in which the rows are centred
    roomy = fit.budget.allows_one_block(like.dtype)
    if roomy and not streamed and (n <= _KEPT_MATRICES * p or n * p <= _KEPT_NUMBERS):
        held = _whole(samples, scaling, given, dtype=dtype)
        return HeldRows(**shared, like=held[0][0][1], held=held)
    most = fit.budget.block(fit.dtype) or fit.budget.rows_at_once(like.dtype)
    adjusted = [sample.in_blocks(most).adjusted(dtype).rows.in_blocks(most) for sample in samples]
    sources = [rows.map(scaling, dtype=scaling.dtype) for rows in adjusted]
    return SourceRows(
        **shared, like=like, is_streamed=streamed, sources=sources, scaling=scaling, given=given
    )


def side_by_side(x: Array) -> Array:
    """The matrices of a batch as one, with the same rows."""
    xp = arrays.namespace(x)
    return x if x.ndim == 2 else xp.reshape(xp.moveaxis(x, -2, 0), (x.shape[-2], -1))
