"""The scaled rows X, (..., n, p), beside the tests' pooled residuals R, (..., n, tests)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ..backend import arrays, linalg
from ..backend.arrays import Array, DType, Host
from ..data.group import Group
from ..data.rows import Terms, added
from ..data.storage import matrices, source
from ..data.storage.source import Source
from .constraints import contrast_weights, project_rows
from .factorisation import LARGE, TOLERANCE, Factorisation

_ROUNDINGS = 10  # that reach a score from each residual, as a multiple of the estimate


class PooledFit(NamedTuple):
    """Some tests' residuals, as y - X coef'. In a scan y is 0, and X has the node's own column."""

    tests: Any  # an index into the tests
    groups: Sequence[Group]  # X
    responses: Sequence[Array]  # y: (..., n, tests) for each group
    coef: Array  # (..., tests, features)
    nodes: Array | None  # in a scan, those own columns


def terms_dtype(fit: Factorisation, n: int) -> DType:
    """float32 for a large problem whose condition allows it; else the factorisation's dtype."""
    rounding = _ROUNDINGS * arrays.SINGLE * np.sqrt(fit.condition * n)
    is_narrow = n * fit.width**2 >= LARGE and rounding < TOLERANCE["float32"]
    return arrays.namespace(fit.factor.h).float32 if is_narrow else fit.dtype


@arrays.compiled("dtype")
def scaled(centred: Array, scale: Array, constraints: Array | None, *, dtype: DType) -> Array:
    """X, from centred rows."""
    if constraints is None:
        return linalg.product_as(centred, scale[..., None, :], dtype)
    X = project_rows(centred * scale[..., None, :], constraints)
    return arrays.namespace(X).astype(X, dtype, copy=False)


@arrays.compiled()
def _times_weights(X: Array, weights: Array, tests: Array | None) -> Array:
    return X @ (weights if tests is None else arrays.namespace(X).take(weights, tests, axis=0)).mT


class _Residuals(NamedTuple):
    """What gives R for a block of X. It goes to Dask's workers, so it holds no more than that."""

    weights: Array  # (tests, p): R = X weights'
    given: Sequence[Array] | None  # or else each part's R, if that is at hand

    def of_block(self, tests: Array | None, part: int, cut: slice, X: Array) -> Array:
        if self.given is None:
            return _times_weights(X, self.weights, tests)
        R = matrices.cut_rows(self.given[part], cut)
        return R if tests is None else arrays.namespace(R).take(R, tests, axis=-1)


def _on_block(
    function: Callable[..., Terms], residuals: Callable[..., Array], part: int, cut: slice, X: Array
) -> Terms:
    return function(X, residuals(part, cut, X))


@dataclass(frozen=True)
class ResidualRows:
    """X and R in *parts*, such as the two groups. Lists have one entry for each part."""

    fit: Factorisation
    parts: Sequence[Source]  # of X
    residuals: _Residuals
    nodes: Host | None  # in a scan, each test's own column

    @classmethod
    def of(
        cls,
        fit: Factorisation,
        groups: Sequence[Group],
        scale: Array,
        *,
        nodes: Host | None = None,
        weights: Array = None,
        given: Sequence[Array] | None = None,
    ) -> "ResidualRows":
        """With the `weights` of a scan's `nodes`, or with residuals that are `given`."""
        dtype, height = (given[0] if given else weights).dtype, fit.block_height
        is_held = height is None and not any(group.rows.is_streamed for group in groups)
        step = partial(scaled, scale=scale, constraints=fit.factor.constraints, dtype=dtype)
        each = (group.in_tiles() if is_held else group.in_blocks(height) for group in groups)
        parts = [
            own.adjusted(fit.dtype).rows.in_blocks(height).map(step, dtype=dtype) for own in each
        ]
        rows = cls(fit, parts, _Residuals(weights, given), nodes)
        return rows.held() if is_held else rows

    @property
    def counts(self) -> list[int]:
        return [part.count for part in self.parts]

    @property
    def like(self) -> Array:
        """It has the dtype and the batch axes of R."""
        return self.residuals.given[0] if self.residuals.given else self.residuals.weights

    @property
    def tests(self) -> int:
        return int(self.like.shape[-1]) if self.nodes is None else len(self.nodes)

    @property
    def tests_at_once(self) -> int:
        return self.fit.block_height or self.tests

    def whole(self) -> list[tuple[Array, Array]]:
        """X and R of each part."""
        each = enumerate(own.values for own in source.collect(self.parts))
        return [
            (X, self.residuals.of_block(None, part, slice(0, X.shape[-2]), X)) for part, X in each
        ]

    def held(self) -> "ResidualRows":
        """The same rows, made once and kept for all passes."""
        X, R = zip(*self.whole(), strict=True)
        return replace(self, parts=list(map(Source.of, X)), residuals=_Residuals(None, R))

    def chunks(self, part: int) -> Iterator[tuple[Array, Array]]:
        """X and R for some rows at a time, in order."""
        each = self.parts[part].pieces()
        return ((X, self.residuals.of_block(None, part, cut, X)) for cut, X in each)

    def total(self, function: Callable[[Array, Array], Terms], tests: Array | None) -> list[Terms]:
        """Each part's sum of `function(X, R)`, from one pass. R has these `tests`, or all."""
        of_block = partial(_on_block, function, partial(self.residuals.of_block, tests))
        return source.reduce(self.parts, of_block, added)

    def in_parts(self, sizes: Sequence[Host]) -> "ResidualRows":
        """The same rows, with each part cut into runs of these sizes."""
        runs = [(part, cut) for part, own in enumerate(sizes) for cut in linalg.runs(own)]
        parts = [self.parts[part].subset(np.arange(cut.start, cut.stop)) for part, cut in runs]
        given = self.residuals.given and [
            self.residuals.given[part][..., cut, :] for part, cut in runs
        ]
        return replace(self, parts=parts, residuals=self.residuals._replace(given=given))

    def only(self, kept: Host) -> "ResidualRows":
        """The parts that this mask keeps."""
        given = self.residuals.given and list(compress(self.residuals.given, kept))
        residuals = self.residuals._replace(given=given)
        return replace(self, parts=list(compress(self.parts, kept)), residuals=residuals)

    def gamma(self, nodes: Array | None) -> Array | None:
        """Under constraints, a node is compared on x_k - gamma_k x_node. It is (nodes, p)."""
        if (C := self.fit.factor.constraints) is None or nodes is None:
            return None
        return arrays.namespace(C).astype(contrast_weights(C, nodes), self.like.dtype)
