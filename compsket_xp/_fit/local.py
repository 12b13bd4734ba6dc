"""Local sketches of a scan's nodes, or of a single test's responses. Nothing here needs n > p."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._backend import arrays, linalg
from .._backend.arrays import Array, DType, Host
from .._backend.linalg import inverse_lengths
from .._input.checks import TooFewRows
from .._memory import Budget
from .._notes import Note, spelt
from .._options import Options
from .._progress import bar
from .._rows.sample import Gram, Sample
from ..core import _local
from ..core._factor import LocalFactor
from ..core._sketches import Block
from .columns import EXACT, OK, Columns, describe
from .exact import LARGE
from .fit import Fit
from .rows import HeldRows
from .sketches import PooledFit, Scores, Sketches

MOST_NEIGHBORS = 20  # of "auto": a network that needs more is not sparse
_ROWS_A_NEIGHBOR = 3  # at least, so that the neighbours leave most of the rows to the test
# Each round costs one X'X. It offers the features most correlated with the last one's residual,
# and three find what a search of all features at every step finds in a sparse network.
_CANDIDATES, _ROUNDS = 32, 3
_BLOCK = 2**24  # numbers in a block of tests, unless a memory limit says fewer
# Rounding blurs a constraint by less than this share of a variance, and real noise is rarely so
# little. With fewer neighbours, such a fit is only that of a near copy.
_NEARLY_EXACT, _CONSTRAINT_NEIGHBORS = 0.01, 3
_HARMLESS_RATIO = 1.2  # of the samples' typical variances: up to this, rows are pooled as they are
_ROW_COPIES = 6  # of all rows that are alive at once


def _sample_weights(samples: Sequence[Sample], columns: Columns) -> Host:
    """Weights of the samples' squares that bring the smaller one to about the other's scale.

    Neighbours would otherwise be chosen to fit the wider sample's noise. If that sample is small,
    its residuals then understate the noise, which gives false hits. A weight for a whole sample
    changes none of its coefficients.
    """
    ratio = columns.variance_ratio()
    weights = np.array([np.clip(ratio, 1 / _HARMLESS_RATIO, _HARMLESS_RATIO) / ratio, 1])
    return weights / weights[int(samples[0].count <= samples[1].count)]


def unit_columns(
    samples: Sequence[Sample], dtype: DType, scan: bool, stored: DType, weight: Host | None
) -> tuple[Array, Columns, Host]:
    """The rows of both samples, with each column scaled to unit length, and their weights."""
    xp = arrays.namespace(samples[0].like)
    adjusted = [sample.adjusted(dtype) for sample in samples]
    parts = [rows.whole() for rows in adjusted]
    sums = [
        Gram(xp.sum(x * x, axis=0), rows.mean, rows.explained, rows.fitted)
        for x, rows in zip(parts, adjusted, strict=True)
    ]
    columns = describe(samples, sums, scan)
    weight = _sample_weights(samples, columns) if weight is None else weight
    growth = weight[-1] + (weight[0] - weight[-1]) * columns.share
    columns = replace(columns, length=columns.length * np.sqrt(growth))
    scales = xp.unstack(arrays.to_device(np.outer(np.sqrt(weight), columns.scale), parts[0]))
    scaled = [xp.astype(x * scale, stored) for x, scale in zip(parts, scales, strict=True)]
    return arrays.by_rows(xp.concat(scaled)), columns, weight


@dataclass(frozen=True, kw_only=True)
class HeldFit(Fit):
    """In place of a factorisation, it keeps the scaled rows."""

    factor: LocalFactor
    features: Array  # (p, n): X', with sample 1's rows first
    first_count: int

    @property
    def matrices(self) -> float:
        return float(self.features.shape[1] / self.features.shape[0])

    @property
    def has_sketches(self) -> bool:
        return self.factor.D is not None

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


@dataclass(frozen=True, kw_only=True)
class LocalFit(HeldFit):
    """It chooses each test's neighbours when it is asked for that test's sketch."""

    responses: Array  # y' in the same way; in a scan, the features themselves
    G: Array | None  # X'X, if it is small beside X
    lengths: Array  # of the responses, in the data's units
    steps: int
    rule: Array  # as forward selection takes it
    constrained: int = 0  # nodes whose neighbours seem to complete a constraint

    def notes(self) -> list[str]:
        if not self.constrained:
            return []
        room = int(np.sum(self.columns.free)) // 2  # the features that leave the full sketch power
        return [
            Note(
                "The neighbours of {count} node(s) fit them almost exactly, as when the rows obey "
                "a constraint. Local sketches cannot see a change in such a node.",
                "{fewer} {neighbors} out: the full sketch allows for constraints.",
                count=self.constrained,
                fewer="Leave"
                if room >= self.budget.width
                else f"Keep at most {room} features, and leave",
            )
        ]

    def _improved(
        self, fit: _local.Neighbors, tests: Array, with_basis: bool = False
    ) -> _local.Neighbors:
        """One round of selection, among the neighbours so far and those their residual offers."""
        xp = arrays.namespace(tests)
        count = min(max(_CANDIDATES, self.steps), self.budget.width - 1)
        own = tests if self.responses is self.features else xp.full_like(tests, -1)
        offered = _local.most_correlated(fit.residual, self.features, own, count=count)
        y, among = xp.take(self.responses, tests, axis=0), xp.concat([fit.index, offered], axis=-1)
        most = min(linalg.product_tile(y), (self.budget.block(self.dtype) or 1) * self.budget.width)
        return _local.forward_selection(
            y,
            self.features,
            self.G,
            among,
            self.rule,
            steps=self.steps,
            with_basis=with_basis,
            most=most,
        )

    def neighbors(self, index: Array, with_basis: bool = False) -> _local.Neighbors:
        xp = arrays.namespace(self.features)
        y, none = xp.take(self.responses, index, axis=0), xp.full_like(index[:, None], -1)
        fit = _local.Neighbors(none, y, None)
        rounds = _ROUNDS if self.budget.width > _CANDIDATES else 1
        for left in reversed(range(rounds)):
            before, fit = fit.index, self._improved(fit, index, with_basis and not left)
            # A test whose neighbours did not change would only repeat itself in the last round.
            moved = arrays.places(xp.any(fit.index != before, axis=-1))
            if left == 1 and moved is not None and not with_basis:
                if len(moved):
                    part = _local.Neighbors(fit.index[moved], fit.residual[moved], None)
                    fit.index[moved], fit.residual[moved], _ = self._improved(part, index[moved])
                break
        return fit

    def block(self, nodes: Array) -> Block:
        xp, fit = arrays.namespace(self.features), self.neighbors(nodes, with_basis=True)
        norm = xp.sqrt(linalg.dot(fit.residual, fit.residual))
        norm = norm * xp.take(self.lengths, nodes)
        own = nodes if self.responses is self.features else None
        return _local.sketches(fit, self.factor, norm, own)


def _rule(neighbors: Any, columns: Columns, scan: bool) -> tuple[int, float, float]:
    """The most steps, the t^2 that each must reach, and the degrees of freedom before them."""
    free, p = np.sum(columns.free).item(), int(columns.used.sum())
    room = int(free // _ROWS_A_NEIGHBOR)
    steps = min(min(MOST_NEIGHBORS, room) if neighbors == "auto" else neighbors, p - scan)
    if steps > room or not room or min(columns.free) < 1:
        way_out = f'Use {spelt(f"neighbors={room}")} or fewer, or "auto".' if room else "Add rows."
        raise TooFewRows(
            f"Too few rows for these neighbours: each takes {_ROWS_A_NEIGHBOR}. {way_out}"
        )
    return max(steps, 1), 2 * np.log(p) if neighbors == "auto" else 0 if steps else np.inf, free


def _budget(given: Budget, n: int, tests: int, dtype: DType) -> Budget:
    like, p, limit = given.like, given.width, given.limit
    budget = replace(given, matrices=_ROW_COPIES * n * (p + tests) / p**2)
    replace(given, matrices=0).holding(budget.least(dtype), "Choosing neighbours")
    usual = budget.with_block(max(_BLOCK, linalg.product_tile(like)) // p, dtype)
    return budget if limit is not None and limit < (usual.limit or 0) else usual


def _factor(features: Array, n1: int, columns: Columns) -> LocalFactor:
    xp, first = arrays.namespace(features), features[:, :n1]
    f = linalg.dot(first, first)[:, None]
    testable = arrays.to_device(1.0 * (columns.status == OK), features)
    D = xp.concat([first * (1 - f), -f * features[:, n1:]], axis=-1) * (2 * testable[:, None])
    h, scale = linalg.dot(D, D) + (1 - testable), arrays.to_device(columns.scale, features)
    return LocalFactor(D, scale, h, testable, xp.full_like(h[:1], arrays.epsilon(h.dtype)))


@dataclass(frozen=True, kw_only=True)
class LocalSketches(Sketches):
    fit: LocalFit
    tests: Host  # rows of the fit's responses
    in_play: Host  # for each test that was asked for: whether it is among those
    X: Array
    R: Array  # unit residuals, one column a test
    norm: Host
    spent: Host  # neighbours
    exact: Host

    def kept(self) -> Callable[[], Iterable[Block]]:
        """What gives the blocks again, for partners."""
        return partial(self.fit.blocks, self.tests)

    def tested_columns(self) -> Host:
        return self.tests

    def by_test(self, values: Host) -> Host:
        out = np.full((*values.shape[:-1], len(self.in_play)), np.nan)
        out[..., self.in_play] = np.where(self.exact, np.nan, values)
        return out

    def sizes(self) -> Scores:
        p = np.sum(self.fit.columns.status == OK) - self.nodewise
        f2, norm, columns = (
            self.by_test(np.where(p > 0, x + 0 * self.norm, np.nan)) for x in (np.nan, self.norm, p)
        )
        m = self.by_test(np.sum(self.fit.columns.free) - self.spent)
        return Scores(f2, norm, columns, m, None, arrays.epsilon(self.R.dtype))

    def rows(self) -> HeldRows:
        counts = [sample.count for sample in self.samples]
        nodes = self.tests if self.nodewise else None
        return HeldRows(
            fit=self.fit,
            counts=counts,
            like=self.R,
            tests=len(self.tests),
            nodes=nodes,
            held=[[(self.X[cut, :], self.R[cut, :])] for cut in linalg.runs(counts)],
        )

    def pooled_fit(self, tests: Host) -> PooledFit:
        fit, xp = self.fit, arrays.namespace(self.X)
        own = arrays.indices(self.tests[np.cumsum(self.in_play)[tests] - 1], self.X)
        y = xp.take(fit.responses, own, axis=0)
        coef = _local.coefficients(y, fit.features, fit.neighbors(own).index)
        cuts = linalg.runs(sample.count for sample in self.samples)
        samples = [Sample.of(self.X[cut, :], False) for cut in cuts]
        if not self.nodewise:
            return PooledFit(tests, samples, [y[:, cut].mT for cut in cuts], coef, None)
        coef = coef - xp.astype(linalg.one_hot(own, coef), coef.dtype)
        return PooledFit.of_nodes(tests, samples, coef, own)

    def settings(self) -> dict[str, Any]:
        return {"mean_neighbors": round(float(self.spent.mean()), 2)}

    def statuses(self) -> Host:
        status = self.fit.columns.status.copy()
        if self.nodewise:
            status[self.tests[self.exact & (status[self.tests] == OK)]] = EXACT
        return status


def _residuals(fit: LocalFit, tests: Host, progress: bool | None) -> tuple[Array, Host, Host]:
    """The unit residuals as columns; their squared lengths before that; the neighbours."""
    xp, (p, n) = arrays.namespace(fit.features), fit.features.shape
    count = max(_CANDIDATES, fit.steps) + fit.steps
    # A compiler would unroll the strips in which rows are read, so there a block is one strip.
    gathered = count * ((n if fit.G is None else p) if arrays.compiles(fit.features) else 2 * count)
    size, parts = max((fit.budget.block(fit.dtype) or 1) * p // max(p, n, gathered), 1), []
    with bar(len(tests), "neighbours", progress, unit="node") as shown:
        placed = arrays.indices(tests, fit.features)
        for cut in linalg.pieces(len(tests), size):
            parts.append(fit.neighbors(placed[cut]))
            shown.update(cut.stop - cut.start)
    r, index = (xp.concat([getattr(x, name) for x in parts]) for name in ("residual", "index"))
    squares = linalg.dot(r, r)
    R = arrays.by_rows((r * inverse_lengths(squares)[:, None]).mT)
    return R, arrays.fetch(squares)[0], arrays.to_host(index)


def sketch(
    designs: Sequence[Sample],
    responses: Sequence[Sample],
    dtype: DType,
    budget: Budget,
    options: Options,
    in_play: Host,
    tests: Host,
) -> LocalSketches:
    """The sketches of two samples, or the pooled fit of one. A scan has no ``responses``."""
    like, n, p = designs[0].like, sum(own.count for own in designs), designs[0].width
    # A few neighbours are never as ill-conditioned as all features, so float32 serves for speed.
    stored = arrays.namespace(like).float32 if n * p * len(tests) >= LARGE else dtype
    budget, scan = _budget(budget, n, len(tests), stored), not responses
    # Relabelling subjects is exact only if nothing saw the labels.
    equal = np.ones(len(designs)) if options.subjects is not None or len(designs) == 1 else None
    X, columns, weight = unit_columns(designs, dtype, scan, stored, equal)
    Y, of_y = (X, columns) if scan else unit_columns(responses, dtype, False, stored, weight)[:2]
    features, (steps, *rule) = arrays.by_rows(X.mT), _rule(options.neighbors, columns, scan)
    kept = 1 - steps / rule[1]  # of each sample's free rows, if all steps are taken
    fit = LocalFit(
        factor=_factor(features, designs[0].count, columns),
        columns=columns,
        budget=budget,
        route=f"local, {arrays.dtype_name(stored)}",
        rows_a_test=max(MOST_NEIGHBORS, steps) * max(n // p, 1),  # a basis is as long as the rows
        residual_dof=tuple(free * kept for free in columns.free),
        features=features,
        G=linalg.gram(X) if scan and 2 * p < n else None,
        responses=features if scan else arrays.by_rows(Y.mT),
        lengths=arrays.to_device(of_y.length, X),
        first_count=designs[0].count,
        steps=steps,
        rule=arrays.to_device(np.array(rule), X),
    )
    R, squares, index = _residuals(fit, tests, options.progress)
    noise = of_y.noise[tests] ** 2 + np.sum(columns.noise[index] ** 2 * (index >= 0), axis=-1)
    floor = np.maximum(noise, _local.NOTHING_LEFT * arrays.epsilon(stored))
    spent = np.sum(index >= 0, axis=-1)
    if scan and (options.neighbors == "auto" or p < n):  # else a fixed number may simply overfit
        closed = (squares < _NEARLY_EXACT) & (spent >= _CONSTRAINT_NEIGHBORS)
        fit = replace(fit, constrained=int(closed.sum()))
    return LocalSketches(
        designs,
        scan,
        fit=fit,
        tests=tests,
        in_play=in_play,
        X=X,
        R=R,
        norm=np.sqrt(squares) * of_y.length[tests],
        spent=spent,
        exact=~of_y.used[tests] | ~(squares > floor),
    )
