"""Passes over the scaled rows X and the tests' unit residuals R, wherever the rows are kept."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from .._backend import arrays, linalg
from .._backend.arrays import Array, DType, Host
from .._data.sample import CHUNK, Sample
from .._data.sample_moments import SampleMoments
from .._data.tables import Table
from ..core._constraints import project_rows
from .factorise import LARGE, TOLERANCE, Factorisation

_ROUNDINGS = 10  # that reach a score from each residual, as a multiple of the estimate
_KEPT_MATRICES, _KEPT_NUMBERS = 3, 2**25  # X and R are kept while they are small beside either
_STRONGEST_BLOCKS = 2  # of tests: all at once would take a matrix or two more
_BLOCKS_WHEN_TIGHT = 8  # with little memory free: their sums then take under one matrix


def terms_dtype(factorisation: Factorisation, n: int) -> DType:
    """float32 for a large problem whose condition allows it; else the factorisation's dtype."""
    rounding = _ROUNDINGS * arrays.SINGLE * np.sqrt(factorisation.condition * n)
    narrow = n * factorisation.budget.width**2 >= LARGE and rounding < TOLERANCE["float32"]
    return arrays.namespace(factorisation.factor.h).float32 if narrow else factorisation.dtype


def _plus(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
    return list(map(operator.add, a, b))


@dataclass(frozen=True)
class Scaling:
    """From centred rows to X and R. It goes to Dask's workers, so it holds no more than it must."""

    scale: Array
    constraints: Array | None
    dtype: DType
    weights: Array  # R = X weights', unless the residuals are at hand

    def __call__(self, centred: Array) -> Array:
        X = project_rows(centred * self.scale[..., None, :], self.constraints)
        return arrays.namespace(X).astype(X, self.dtype, copy=False)

    def residuals(self, X: Array, tests: Array | None) -> Array:
        xp = arrays.namespace(X)
        return X @ (self.weights if tests is None else xp.take(self.weights, tests, axis=0)).mT


def _on_chunk(
    function: Callable[..., Any],
    scaling: Scaling,
    tests: Any,
    means: Any,
    swapped: bool,
    side: int,
    table: Table,
) -> Any:
    like, sample, side = scaling.scale, Sample(table.values), int(side != swapped)
    with arrays.full_precision(like):
        if arrays.place(sample.like) != arrays.place(like):
            sample = sample.moved(like, like.dtype, whole=False)
        rows = sample.block(slice(0, sample.count))
        X = scaling(arrays.namespace(like).astype(rows - means[side], like.dtype, copy=False))
        return function(side, X, scaling.residuals(X, tests))


@dataclass(frozen=True)
class Rows:
    """Lists have the base sample first."""

    samples: Sequence[Sample | SampleMoments]
    factorisation: Factorisation
    scaling: Scaling
    tests: int
    nodes: Host | None = None  # in a scan, each test's own column
    given: Sequence[Array] | None = None  # R, if it is at hand
    local: Sequence[Array] | None = None  # the X of local sketches, which is not orthogonal to R

    @property
    def like(self) -> Array:
        return self.given[0] if self.given else self.scaling.weights

    @property
    def block(self) -> int:
        """How many tests a pass should serve."""
        limited = self.factorisation.budget.block(self.factorisation.dtype)
        if not isinstance(self.samples[0], Sample):  # each pass reads the whole file
            return limited or self.tests
        blocks = _STRONGEST_BLOCKS if self._has_room else _BLOCKS_WHEN_TIGHT
        return limited or linalg.panels(self.tests, blocks)[0].stop

    @cached_property
    def _has_room(self) -> bool:
        return self.factorisation.budget.allows_one_block(self.like.dtype)

    def _chunks(self, side: int) -> Iterator[tuple[Array, Array | None]]:
        if self.local and self.given:
            yield self.local[side], self.given[side]
            return
        sample, dtype = self.samples[side], self.factorisation.dtype
        assert isinstance(sample, Sample)
        limited = self.factorisation.budget.block(dtype)
        sample = sample.in_chunks(limited or max(sample.width // 2, CHUNK // sample.width))
        for cut, centred in zip(sample.cuts(), sample.adjusted(dtype), strict=True):
            yield self.scaling(centred), self.given[side][..., cut, :] if self.given else None

    @cached_property
    def _kept(self) -> list[list[tuple[Array, Array]]] | None:
        budget, n = self.factorisation.budget, sum(sample.count for sample in self.samples)
        dense = all(isinstance(s, Sample) and not sparse.issparse(s.rows) for s in self.samples)
        small = n <= _KEPT_MATRICES * budget.width or n * budget.width <= _KEPT_NUMBERS
        if not (dense and small and self._has_room):
            return None
        return [
            [
                (X, self.scaling.residuals(X, None) if R is None else R)
                for X, R in self._chunks(side)
            ]
            for side in (0, 1)
        ]

    def whole(self) -> tuple[Array, Array]:
        """X and R for the rows of both samples, which must be in memory."""
        xp = arrays.namespace(self.like)
        X = xp.concat([X for side in (0, 1) for X, _ in self._chunks(side)], axis=-2)
        R = xp.concat(list(self.given), axis=-2) if self.given else self.scaling.residuals(X, None)
        return X, R

    def total(self, function: Callable[..., Sequence[Array]], tests: Array | None) -> list[Any]:
        """Each sample's sum of ``function(side, X, R)`` over its chunks, with R for ``tests``."""
        first, swapped = self.samples[0], self.factorisation.swapped
        if isinstance(first, SampleMoments):
            means = [s.centre for s in self.samples if isinstance(s, SampleMoments)]
            task = partial(_on_chunk, function, self.scaling, tests, means, swapped)
            return list(first.reader.reduce(task, _plus)[:: -1 if swapped else 1])
        totals = []
        for side in (0, 1):
            total = None
            for X, R in self._kept[side] if self._kept else self._chunks(side):
                if R is None:
                    R = self.scaling.residuals(X, tests)
                elif tests is not None:
                    R = linalg.columns(side_by_side(R), tests)
                part = function(side, X, R)
                total = part if total is None else _plus(total, part)
            totals.append(total)
        return totals


def side_by_side(x: Array) -> Array:
    """The matrices of a batch as one, with the same rows."""
    xp = arrays.namespace(x)
    return x if x.ndim == 2 else xp.reshape(xp.moveaxis(x, -2, 0), (x.shape[-2], -1))
