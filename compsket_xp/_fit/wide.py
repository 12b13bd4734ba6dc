"""A scan with more features than rows, which has no exact sketch: only the ridge can fit it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._input.checks import TooFewRows
from .._memory import Budget
from .._rows.sample import Gram, Sample
from ..backend import arrays, linalg
from ..backend.arrays import Array, DType, Host
from ..core._factor import Factor
from .columns import DEPENDENT, OK, Columns, describe
from .fit import Fit
from .sketches import Scores, Sketches

_FEWEST_FREE = 3  # rows of a sample: a slope takes one, and its variance needs two more
_PROJECTIONS = 8  # different columns agree in so many by chance far less often than once in 1e12
_ROUNDINGS = 256  # by which the projections of two copies may differ
_ROW_COPIES = 3  # that are alive at once, on the way to unit columns
_BLOCK = 2**24  # numbers that are gathered at once


def _unit_columns(samples: Sequence[Sample], dtype: DType) -> tuple[Array, Columns]:
    """The rows of all samples, with each column scaled to unit length."""
    xp = arrays.namespace(samples[0].like)
    adjusted = [sample.adjusted(dtype) for sample in samples]
    parts = [rows.whole() for rows in adjusted]
    sums = [
        Gram(xp.sum(x * x, axis=0), rows.mean, rows.explained, rows.fitted)
        for x, rows in zip(parts, adjusted, strict=True)
    ]
    columns = describe(samples, sums, scan=True)
    scale = arrays.to_device(columns.scale, parts[0])
    return arrays.by_rows(xp.concat([x * scale for x in parts])), columns


@dataclass(frozen=True, kw_only=True)
class HeldFit(Fit):
    """In place of a factorisation, it keeps the scaled rows."""

    features: Array  # (p, n): X', with sample 1's rows first
    first_count: int

    @property
    def matrices(self) -> float:
        return float(self.features.shape[1] / self.features.shape[0])

    @property
    def has_sketches(self) -> bool:
        return False

    def cross_products(self, first: Host, second: Host) -> Host:
        xp, n, parts = arrays.namespace(self.features), self.first_count, []
        step = max(_BLOCK // self.features.shape[1], 1)
        for start in range(0, len(first), step):
            index = (
                arrays.indices(x[start : start + step], self.features) for x in (first, second)
            )
            a, b = (xp.take(self.features, i, axis=0) for i in index)
            parts.append(xp.stack([linalg.dot(a[:, :n], b[:, :n]), linalg.dot(a[:, n:], b[:, n:])]))
        return arrays.fetch(xp.concat(parts, axis=-1))[0]


@dataclass(frozen=True)
class WideSketches(Sketches):
    in_play: Host  # for each test that was asked for: whether its column is still there
    nodes: Host  # the columns of those that are

    def tested_columns(self) -> Host:
        return self.nodes

    def by_test(self, values: Host) -> Host:
        out = np.full((*values.shape[:-1], len(self.in_play)), np.nan)
        out[..., self.in_play] = np.where(self.fit.columns.status[self.nodes] == OK, values, np.nan)
        return out

    def sizes(self) -> Scores:
        """With no residual to go by, a node's noise is bounded by its own standard deviation."""
        columns = self.fit.columns
        p, norm = np.sum(columns.status == OK) - 1, columns.length[self.nodes]
        f2, norm, others = (
            self.by_test(np.where(p > 0, x + 0 * norm, np.nan)) for x in (np.nan, norm, p)
        )
        return Scores(
            f2, norm, others, np.sum(columns.free, axis=0), None, arrays.epsilon(self.fit.dtype)
        )


def _without_copies(columns: Columns, projected: Host, eps: float) -> Columns:
    """Set aside each column whose (p, k) projections are an earlier one's, up to their sign."""
    projected = projected * np.sign(projected[:, :1])
    order = np.flatnonzero(columns.used)[np.argsort(projected[columns.used, 0])]
    gaps = np.abs(np.diff(projected[order], axis=0)).max(axis=1)
    runs = np.cumsum([0, *(gaps > _ROUNDINGS * eps + 2 * columns.noise[order][1:])])
    first = np.full(runs[-1] + 1, len(projected))
    np.minimum.at(first, runs, order)
    used = np.isin(np.arange(len(projected)), first)
    status = np.where(columns.used & ~used, DEPENDENT, columns.status)
    return replace(columns, status=status, used=used, noise=columns.noise * used)


def sketch(
    samples: Sequence[Sample], dtype: DType, budget: Budget, in_play: Host, nodes: Host
) -> WideSketches:
    n = sum(sample.count for sample in samples)
    budget.with_rows(_ROW_COPIES * n).require(dtype)
    X, columns = _unit_columns(samples, dtype)
    if min(columns.free) < _FEWEST_FREE:
        rows = min(sample.count for sample in samples)
        raise TooFewRows(
            f"Too few rows: each sample needs {_FEWEST_FREE} rows beyond its intercept and "
            f"covariates, and the smallest has {rows} in all. Add rows, or use fewer covariates."
        )
    directions = np.random.default_rng(0).standard_normal((n, _PROJECTIONS))
    projected = arrays.fetch(X.mT @ arrays.to_device(directions, X))[0]
    if columns.used.any():
        columns = _without_copies(columns, projected, arrays.epsilon(dtype))
    scale, testable = (arrays.to_device(x, X) for x in (columns.scale, 1.0 * columns.used))
    vectors = {"scale": scale, "h": testable, "testable": testable}  # it has no matrices
    fit = HeldFit(
        factor=Factor(**dict.fromkeys(Factor._fields) | vectors),
        columns=columns,
        budget=budget,
        route=f"ridge, {arrays.dtype_name(dtype)}",
        residual_dof=columns.free,
        features=arrays.by_rows(X.mT),
        first_count=samples[0].count,
    )
    return WideSketches(fit, samples, True, in_play, nodes)
