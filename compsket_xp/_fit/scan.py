"""The scan as a problem: each node is regressed on all other features."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self, TypeVar

import numpy as np

from .._backend import arrays, linalg
from .._backend.arrays import Array, DType, Host
from .._input import checks, screening, tables
from .._input.checks import TooFewRows
from .._input.reading import Input
from .._rows import resolution, source
from .._rows.resolution import Extent
from .._rows.sample import Sample, compiled_whole, loaded_if_small, pooled, stretches
from ..core import _sketches
from ..core._constraints import project_rows
from ..core._factor import Factor
from ..core._sketches import Block
from . import local
from .columns import OK, flat_status, set_aside_note
from .exact import LEAST_DOF, Factorisation, Factoriser
from .problem import Problem, dtypes, sigma_for
from .rows import HeldRows, Scaling, SourceRows, rows_of, terms_dtype
from .sketches import FullSketches, PooledFit, Residuals, Scores, Sketches

Kind = TypeVar("Kind", bound=Sketches)
_FEWEST_ROWS = 256  # examined in a sample, however little memory there is
_TOP_NODES = 32  # whose residuals are examined: false hits would be among them
_MOST_ROWS = 2**14  # examined in a sample: more would cost time, and show only harmless things


@dataclass(frozen=True, kw_only=True)
class Scan(Problem):
    """The nodewise scan. Its samples hold only the ``columns`` that have not been set aside."""

    columns: Host
    nodes: Host  # the features that were asked for, in play or not
    status: Host  # of every feature
    extents: Sequence[Extent] = ()  # of the samples as they are
    selected: Scan | None = None  # before any column was set aside, for the test of shifts

    @classmethod
    def of(cls, data: Input) -> Scan:
        """Screen the rows, and set aside the features that do not vary."""
        options = data.options
        asked = None if options.nodes is None else tables.positions(options.nodes, data.names)
        if asked == []:
            raise ValueError("nodes is empty. Leave it out to scan every feature.")
        data, columns, extents = screening.screened(data, asked or [])
        nodes = columns if asked is None else np.array(asked)
        scan = cls(
            **vars(data),
            **dtypes(data, extents),
            sigma=sigma_for(options, nodes.shape, [data.names[j] for j in nodes]),
            columns=columns,
            nodes=nodes,
            status=np.full(len(data.names), OK),
            extents=extents,
        )
        flat = flat_status([checks.constant(own, options.center) for own in extents])
        scan = replace(scan, selected=scan if options.mann_whitney else None).set_aside(flat)
        if options.neighbors is None and not options.network_test:
            checks.enough_rows(scan.counts, 2 * options.center, len(scan.columns), 2, scan=True)
        return scan

    def keep(self, index: Host) -> Self:
        if len(index) == len(self.columns):
            return self
        samples = loaded_if_small([own.columns(index) for own in self.samples], self.budget())
        C = None if self.constraints is None else self.constraints[index]
        extents = [(low[index], high[index]) for low, high in self.extents]
        columns = self.columns[index]
        return replace(self, samples=samples, columns=columns, constraints=C, extents=extents)

    def status_with(self, status: Host) -> Host:
        """Every feature's status, given that of the columns in play."""
        updated = self.status.copy()
        updated[self.columns] = status
        return updated

    def set_aside(self, status: Host) -> Self:
        if np.sum(status == OK) < 2:
            raise TooFewRows(
                "A scan needs at least two features that vary in both samples. "
                + "".join(set_aside_note(self.status_with(status), self.names))
            )
        return replace(self, status=self.status_with(status)).keep(np.flatnonzero(status == OK))

    def _factoriser(self, samples: Sequence[Sample]) -> Factoriser:
        return Factoriser(samples, self.budget(*samples), scan=True)

    def factorise(self, samples: Sequence[Sample]) -> Factorisation:
        return self._factoriser(samples)(self.work_dtype, self.constraints)

    def with_dependence_found(self) -> Self:
        """Ranks would hide an exact dependence, and turn it into a difference between samples."""
        fits = arrays.is_narrow(resolution.safe_dtype(np.dtype("f4"), np.empty(0), self.extents))
        if columns := fits and self._factoriser(self.samples).plainly_independent(self.work_dtype):
            return self.set_aside(columns.status)
        raw = self.factorise(self.samples)
        return replace(self, constraints=raw.constraints).set_aside(raw.columns.status)

    def nodes_in_play(self) -> tuple[Host, Host]:
        """Which of the nodes are in play, and where those stand in the samples."""
        in_play = np.bincount(self.columns, minlength=len(self.names))[self.nodes] > 0
        if not in_play.any():
            raise ValueError(
                "None of the nodes asked for can be tested. "
                + "".join(set_aside_note(self.status, self.names))
            )
        return in_play, np.searchsorted(self.columns, self.nodes[in_play])

    def _to_fit(self, samples: Sequence[Sample]) -> Sequence[Sample]:
        """The two samples; or all groups of a modifier as one, since they share one pooled fit."""
        if self.design.modifier is None:
            return samples
        spent = round(sum(sample.spent + sample.center for sample in samples))
        return [replace(pooled(samples), center=False, spent=spent)]

    def local_sketch(self) -> Sketches:
        samples = self.prepared(self.samples)
        fitted, budget = self._to_fit(samples), self.budget(*samples)
        in_play, nodes = self.nodes_in_play()
        found = local.sketch(fitted, (), self.work_dtype, budget, self.options, in_play, nodes)
        return found if self.design.modifier is None else _of_groups(found, samples)

    def full_sketch(self) -> NodeSketches:
        (in_play, nodes), samples = self.nodes_in_play(), self.prepared(self.samples)
        fitted = self.with_products(self._to_fit(samples))
        extents = self.extents if fitted is self.samples else ()
        found = NodeSketches(
            self.factorise(fitted), fitted, True, self.sigma, in_play, nodes, extents
        )
        return found if self.design.modifier is None else _of_groups(found, samples)

    def with_samples(self, samples: Sequence[Sample], responses: Sequence[Sample]) -> Self:
        return replace(self, samples=samples, extents=())

    def as_tested(self, sketches: Sketches) -> Self:
        return super().as_tested(sketches).keep(np.flatnonzero(sketches.fit.columns.used))


def _leverage(factor: Factor, place: int, cut: slice, block: Array) -> Array:
    xp, scaled = arrays.namespace(block), project_rows(block * factor.scale, factor.constraints)
    whitened = linalg.times_upper(xp.astype(scaled, factor.U.dtype), factor.U)
    return xp.sum(linalg.dot(whitened, whitened))


def _of_groups(sketches: Kind, groups: Sequence[Sample]) -> Kind:
    """The sketches of a pooled fit, with each group's own degrees of freedom."""
    fit = sketches.fit
    free = np.array([group.count - group.center - group.spent for group in groups], float)
    dof = free * sum(fit.residual_dof) / free.sum()
    if isinstance(fit, Factorisation):
        rows = [group.rows.in_blocks(fit.budget.block(fit.dtype)) for group in groups]
        leverages = source.reduce(rows, partial(_leverage, fit.factor), operator.add)
        dof = np.maximum(free - np.array(arrays.fetch(*leverages)), LEAST_DOF)
    columns = replace(fit.columns, free=tuple(free[:, None]))
    fit = replace(fit, columns=columns, residual_dof=tuple(dof[:, None]))
    centred = [replace(own, center=False, spent=own.spent + own.center) for own in groups]
    return replace(sketches, fit=fit, samples=centred)


@arrays.compiled("dtype", "every")
def _residual_weights(factor: Factor, nodes: Array, *, dtype: DType, every: bool = False) -> Array:
    """One row a node: X times it is that node's unit residual. ``every``: all nodes, in order."""
    xp = arrays.namespace(nodes)
    U = xp.astype(factor.U, dtype, copy=False)
    weights = linalg.upper_syrk(U) if every else xp.take(U, nodes, axis=0) @ U.mT
    weights /= xp.astype(xp.sqrt(xp.take(factor.inflation, nodes)), dtype)[:, None]
    return weights


@arrays.compiled()
def _examined(factor: Factor, nodes: Array) -> tuple[Array, Array, list[Array]]:
    """W'z on H's scale; weights for each node's residual and for its partner; its two shares."""
    xp = arrays.namespace(nodes)
    weights = project_rows(
        _residual_weights(factor, nodes, dtype=factor.U.dtype), factor.constraints
    )
    unit = xp.take(factor.U, nodes, axis=0) / xp.sqrt(xp.take(factor.inflation, nodes))[:, None]
    half = unit @ factor.L.mT
    share, b = linalg.dot(weights, half), linalg.zero_at(2 * half, nodes)
    share = (1 - factor.sign) / 2 + factor.sign * share
    partners = xp.astype(linalg.one_hot(xp.argmax(b * b / factor.h, axis=-1), b), b.dtype)
    weights = (xp.concat([weights, partners]) * factor.scale).mT
    return b / xp.sqrt(1 + b**2 / factor.h), weights, [share, 1 - share]


@compiled_whole("most", "block")
def _examined_rows(
    samples: Sequence[Sample], weights: Array, *, most: int, block: int | None
) -> list[tuple[Array, Array]]:
    """For at most so many rows of each sample: the (n, tests) residuals and partners."""
    xp, dtype, tests, found = arrays.namespace(weights), weights.dtype, weights.shape[1] // 2, []
    for sample in (own.subset(stretches(own.count, most)) for own in samples):
        rows = sample.rows.in_blocks(block)
        if rows.dtype != dtype:  # each block is then a copy
            rows = rows.in_blocks(linalg.panels(sample.count)[0].stop)
        both = xp.concat([xp.astype(x, dtype, copy=False) @ weights for x in rows.blocks()])
        if sample.covariates is not None:
            both = Sample.of(both, sample.center, sample.covariates).adjusted(dtype).whole()
        elif sample.center:
            both -= xp.mean(both, axis=0)
        found.append((both[:, :tests], both[:, tests:]))
    return found


@dataclass(frozen=True)
class NodeSketches(FullSketches):
    in_play: Host  # for each test
    nodes: Host  # the columns of those that are
    extents: Sequence[Extent]  # of each sample's columns, or none

    def _cuts(self) -> list[tuple[slice, int]]:
        """Slices of the nodes, each with a column below which its rows of U are zero."""
        U, budget = self.fit.factor.U, self.fit.budget
        count, width = len(self.nodes), budget.width
        at_once = count == width
        if at_once and linalg.has_triangular_product(U) and budget.allows_one_block(U.dtype):
            return [(slice(None), 0)]
        size = min(budget.block(U.dtype) or width, linalg.panels(width)[0].stop)
        cuts = linalg.pieces(count, size)
        if count <= width // 2 or np.any(np.diff(self.nodes) < 0):
            return [(cut, 0) for cut in cuts]  # each other start would be compiled anew
        starts = np.array([panel.start for panel in linalg.panels(width)])
        return [(cut, int(starts[starts <= self.nodes[cut][0]][-1])) for cut in cuts]

    @cached_property
    def _index(self) -> Array:
        return arrays.indices(self.nodes, self.fit.factor.h)

    def blocks(self) -> Iterator[tuple[Block, Array | None]]:
        factor = self.fit.factor
        (cuts, starts), like = zip(*self._cuts(), strict=True), factor.h
        if arrays.compiles(like):  # each slice on the device would be compiled anew
            nodes = [arrays.indices(self.nodes[cut], like) for cut in cuts]
        else:
            nodes = [self._index[cut] for cut in cuts]
        sigmas = [None] * len(cuts)
        if self.sigma is not None:
            sigmas = arrays.send_parts(self.sigma[self.in_play], cuts, like)
        for own, start, sigma in zip(nodes, starts, sigmas, strict=True):
            yield _sketches.of_nodes(factor, own, self.fit.H_for(0), start=start), sigma

    def by_test(self, values: Host) -> Host:
        made = (self.fit.columns.status[..., self.nodes] == OK) & (self.m > 1)
        out = np.full((*values.shape[:-1], len(self.in_play)), np.nan)
        out[..., self.in_play] = np.where(made, values, np.nan)
        return out

    def sizes(self) -> Scores:
        norm, p = arrays.fetch(*_sketches.node_sizes(self.fit.factor, self._index))
        f2, norm, p = (self.by_test(np.where(p > 0, x, np.nan)) for x in (np.nan, norm, p))
        return Scores(f2, norm, p, self.m, self.sigma, arrays.epsilon(self.fit.dtype))

    def outliers(self) -> list[tuple[Host, int]]:
        """Grubbs's statistic of each column, as a t. It covers all rows, at no cost."""
        columns, outliers = self.fit.columns, []
        for i, (low, high) in enumerate(self.extents):
            sample, mean, squares = self.samples[i], columns.means[i], columns.squares[i]
            if sample.center and sample.count > 2 and sample.covariates is None:
                n, farthest = sample.count, np.maximum(high - mean, mean - low)
                share = np.minimum(farthest**2 / squares * n / (n - 1), 1)[columns.used]
                outliers.append((np.sqrt((n - 2) * share / (1 - share)), n))
        return outliers

    def residuals(self, scores: Scores) -> Residuals:
        factor = self.fit.factor
        top = np.argsort(-scores.f2[self.in_play])[:_TOP_NODES]
        Wz, weights, squares = _examined(factor, arrays.indices(self.nodes[top], factor.h))
        xp, both, block = arrays.namespace(weights), [], self.fit.budget.block(weights.dtype)
        if self.samples[0].has_rows:
            room = (block or _MOST_ROWS) * self.fit.budget.width // weights.shape[1]
            most = (
                _MOST_ROWS if block is None else int(np.clip(room // 2, _FEWEST_ROWS, _MOST_ROWS))
            )
            seen = [sample.at_hand() for sample in self.samples]
            both = _examined_rows(seen, weights, most=most, block=block)
        rows, partners = [r for r, _ in both], [x for _, x in both]
        if self.fit.route.startswith("qr") and rows:  # the shares have lost their digits
            counts = [sample.count for sample in self.samples]
            squares = [xp.mean(r * r, axis=0) * n for r, n in zip(rows, counts, strict=True)]
        tests = np.flatnonzero(self.in_play)[top]
        return Residuals(tests, Wz, squares, rows, partners)

    def pooled_fit(self, tests: Host) -> PooledFit:
        factor = self.fit.factor
        nodes = arrays.indices(self.nodes[np.cumsum(self.in_play)[tests] - 1], factor.h)
        weights = _residual_weights(factor, nodes, dtype=factor.U.dtype)
        coef = project_rows(weights, factor.constraints) * factor.scale
        return PooledFit.of_nodes(tests, self.samples, coef, nodes)

    def rows(self) -> HeldRows | SourceRows:
        factor = self.fit.factor
        dtype = terms_dtype(self.fit, sum(sample.count for sample in self.samples))
        every = np.array_equal(self.nodes, np.arange(self.fit.budget.width))
        weights = _residual_weights(factor, self._index, dtype=dtype, every=every)
        scaling = Scaling(factor.scale, factor.constraints, dtype, weights)
        return rows_of(self.samples, self.fit, scaling, self.nodes)
