"""Passes over the scaled rows X and the tests' unit residuals R, wherever the rows are kept."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import partial, reduce
from typing import Any

import numpy as np

from .._backend import arrays, linalg
from .._backend.arrays import Array, Bound, DType, Host
from .._input.tables import Table
from .._rows.sample import CHUNK, Sample, compiled_whole
from .._rows.summary import SampleMoments
from ..core._constraints import contrast_weights, project_rows
from .exact import LARGE, TOLERANCE, Factorisation
from .fit import Fit

Tests = Array | slice | None  # some of them, or all

_ROUNDINGS = 10  # that reach a score from each residual, as a multiple of the estimate
_KEPT_MATRICES, _KEPT_NUMBERS = 3, 2**25  # X and R are kept while they are small beside either
_WHOLE_COPIES = 4  # of a stream's rows, if they must be held: X and R, in two orders
_FEWEST_PAIRS = 1024  # in a block that has no limit: a small problem then takes one pass
_BLOCKS_WHEN_TIGHT = 8  # of tests, with little memory free: their sums then take under one matrix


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
    return [reduce(_add_to, (function(part, X, R) for X, R in chunks)) for part, chunks in each]


@arrays.holds_arrays("scale", "constraints", "weights")
@dataclass(frozen=True)
class Scaling:
    """From centred rows to X and R. It goes to Dask's workers, so it holds no more than it must."""

    scale: Array
    constraints: Array | None
    dtype: DType
    weights: Array  # R = X weights', unless the residuals are at hand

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


def _on_chunk(
    function: Bound, scaling: Scaling, tests: Tests, means: Any, side: int, table: Table
) -> Any:
    like, sample = scaling.scale, Sample(table.values)
    with arrays.full_precision(like):
        if arrays.place(sample.like) != arrays.place(like):
            sample = sample.moved(like, like.dtype, whole=False)
        rows = sample.block(slice(0, sample.count))
        X = scaling(arrays.namespace(like).astype(rows - means[side], like.dtype, copy=False))
        return function(side, X, scaling.residuals(X, tests))


@dataclass(frozen=True, kw_only=True)
class Rows(ABC):
    """They come in *parts*, such as the two samples. Lists have one entry a part."""

    fit: Fit
    counts: Sequence[int]
    like: Array  # has the dtype and the batch axes of R
    tests: int
    nodes: Host | None  # in a scan, each test's own column
    local: bool = False  # R is that of local sketches, and so is not orthogonal to X

    @property
    def block(self) -> int:
        """How many tests a pass should serve."""
        if self._roomy:
            return self.tests
        tight = linalg.panels(self.tests, _BLOCKS_WHEN_TIGHT)[0].stop
        return self.fit.budget.block(self.fit.dtype) or tight

    @property
    def pair_block(self) -> int:
        """How many pairs of a test and a feature a pass should serve."""
        budget, tile = self.fit.budget, linalg.product_tile(self.like) // max(self.counts)
        if not self._roomy:
            return budget.block(self.fit.dtype) or max(self.block, _FEWEST_PAIRS // 2)
        return max(self.tests, budget.width, _FEWEST_PAIRS, tile)

    @property
    def _roomy(self) -> bool:
        return self.fit.budget.allows_one_block(self.like.dtype)

    @abstractmethod
    def chunks(self, part: int, tests: Tests) -> Iterator[tuple[Array, Array]]:
        """X and R for some rows at a time, in order. R has these ``tests`` as columns, or all."""

    def total(self, function: Bound, tests: Tests) -> list[Any]:
        """Each part's sum of ``function(part, X, R)`` over its chunks."""
        return _totals([self.chunks(part, tests) for part in range(len(self.counts))], function)

    def gamma(self, nodes: Array | None) -> Array | None:
        """Under constraints, a node is compared on x_k - gamma_k x_node. One row a node."""
        C = getattr(self.fit.factor, "constraints", None)
        if C is None or nodes is None:
            return None
        return arrays.namespace(C).astype(contrast_weights(C, nodes), self.like.dtype)

    def holding(self, held: Sequence[Sequence[tuple[Array, Array]]], **changes: Any) -> "HeldRows":
        """Other rows, for the same tests."""
        shared = {field.name: getattr(self, field.name) for field in fields(Rows)}
        return HeldRows(**shared | changes | {"like": held[0][0][1]}, held=held)

    def rereadable(self) -> "Rows":
        """The same rows, whose ``chunks`` cost little to go through."""
        return self

    def in_memory(self) -> "HeldRows":
        return self.holding([[self.whole(part)] for part in range(len(self.counts))])

    def whole(self, part: int) -> tuple[Array, Array]:
        xp, chunks = arrays.namespace(self.like), zip(*self.chunks(part, None), strict=True)
        X, R = (x[0] if len(x) == 1 else xp.concat(x, axis=-2) for x in chunks)
        return X, R


def _of_tests(R: Array, tests: Tests) -> Array:
    if tests is None:
        return R
    return R[..., tests] if isinstance(tests, slice) else linalg.columns(side_by_side(R), tests)


def _held_chunks(
    held: Sequence[tuple[Array, Array]], tests: Tests
) -> Iterator[tuple[Array, Array]]:
    return ((X, _of_tests(R, tests)) for X, R in held)


@arrays.compiled()
def _held_totals(held: Sequence[Any], function: Bound, tests: Tests) -> list[Any]:
    return _totals([_held_chunks(own, tests) for own in held], function)


@dataclass(frozen=True, kw_only=True)
class HeldRows(Rows):
    held: Sequence[Sequence[tuple[Array, Array]]]  # each part's chunks

    def chunks(self, part: int, tests: Tests) -> Iterator[tuple[Array, Array]]:
        return _held_chunks(self.held[part], tests)

    def total(self, function: Bound, tests: Tests) -> list[Any]:
        return _held_totals(self.held, function, tests)


@compiled_whole("dtype")
def _whole(
    samples: Sequence[Any], scaling: Scaling, given: Sequence[Array] | None, *, dtype: DType
) -> list[list[tuple[Array, Array]]]:
    """Each part's X and R, as one chunk. X is centred and scaled in the cache, a tile at a time."""
    held = []
    for part, sample in enumerate(samples):
        if not arrays.compiles(sample.like):
            sample = sample.in_chunks(max(linalg.product_tile(scaling.scale) // sample.width, 1))
        X = linalg.joined(map(scaling, sample.adjusted(dtype)), sample.count)
        held.append([(X, given[part] if given else scaling.residuals(X, None))])
    return held


@dataclass(frozen=True)
class SampleRows(Rows):
    """They are made anew on each pass."""

    samples: Sequence[Any]
    scaling: Scaling
    given: Sequence[Array] | None  # R, if it is at hand

    def chunks(self, part: int, tests: Tests) -> Iterator[tuple[Array, Array]]:
        sample, budget = self.samples[part], self.fit.budget
        if not self._roomy:
            most = budget.block(self.fit.dtype) or max(sample.width // 2, CHUNK // sample.width)
            sample = sample.in_chunks(most)
        scaled = map(self.scaling, sample.adjusted(self.fit.dtype))
        for cut, X in zip(sample.cuts(), scaled, strict=True):
            if self.given:
                yield X, _of_tests(self.given[part][..., cut, :], tests)
            else:
                yield X, self.scaling.residuals(X, tests)


class StreamedRows(SampleRows):
    """Each pass reads the whole file."""

    @property
    def block(self) -> int:
        return self.fit.budget.block(self.fit.dtype) or self.tests

    def total(self, function: Bound, tests: Tests) -> list[Any]:
        means = [sample.centre for sample in self.samples]
        task = partial(_on_chunk, function, self.scaling, tests, means)
        return list(self.samples[0].reader.reduce(task, plus))

    def rereadable(self) -> Rows:
        return self.in_memory()

    def whole(self, part: int) -> tuple[Array, Array]:
        self.fit.budget.with_rows(_WHOLE_COPIES * sum(self.counts)).require(self.like.dtype)
        chunks = self.total(Bound(lambda side, X, R: [[X] if side == part else []]), None)[part][0]
        X = arrays.namespace(self.like).concat(chunks)
        return X, self.scaling.residuals(X, None)


def rows_of(
    samples: Sequence[Sample | SampleMoments],
    fit: Fit,
    scaling: Scaling,
    nodes: Host | None,
    given: Sequence[Array] | None = None,
) -> Rows:
    """Those of a scan's ``nodes``, or those whose residuals are ``given``."""
    counts, like = [sample.count for sample in samples], given[0] if given else scaling.weights
    tests, n, p = like.shape[-1] if nodes is None else len(nodes), sum(counts), fit.budget.width
    kind = SampleRows if isinstance(samples[0], Sample) else StreamedRows
    rows = kind(
        samples, scaling, given, fit=fit, counts=counts, like=like, tests=tests, nodes=nodes
    )
    small = n <= _KEPT_MATRICES * p or n * p <= _KEPT_NUMBERS
    if not (kind is SampleRows and small and fit.budget.allows_one_block(like.dtype)):
        return rows
    return rows.holding(_whole(samples, scaling, given, dtype=fit.dtype))


def side_by_side(x: Array) -> Array:
    """The matrices of a batch as one, with the same rows."""
    xp = arrays.namespace(x)
    return x if x.ndim == 2 else xp.reshape(xp.moveaxis(x, -2, 0), (x.shape[-2], -1))
