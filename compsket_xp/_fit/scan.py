"""The scan as a problem: each node is regressed on all other features."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._input import checks, screening, tables
from .._input.checks import TooFewRows
from .._input.reading import Input
from .._rows import resolution, source
from .._rows.sample import Sample, loaded_if_small
from ..backend import arrays, linalg
from ..backend.arrays import Array, DType, Host
from ..core import _sketches
from ..core._constraints import project_rows
from ..core._factor import Factor
from ..core._sketches import Block
from . import cells
from .columns import OK, SCARCE, flat_status, set_aside_note
from .exact import LARGE, Factorisation, Factoriser
from .problem import Problem, dtypes, sigma_for
from .rows import HeldRows, Scaling, SourceRows, rows_of, terms_dtype
from .sketches import PooledFit, Scores, Sketches


@dataclass(frozen=True, kw_only=True)
class Scan(Problem):
    """The nodewise scan. Its samples hold only the ``columns`` that have not been set aside."""

    columns: Host
    nodes: Host  # the features that were asked for, in play or not
    status: Host  # of every feature
    selected: Scan | None = None  # before any column was set aside, if those are tested too

    @classmethod
    def of(cls, data: Input) -> Scan:
        """Screen the rows, and set aside the features that do not vary."""
        options = data.options
        asked = None if options.nodes is None else tables.positions(options.nodes, data.names)
        if asked == []:
            raise ValueError("nodes is empty. Leave it out to scan every feature.")
        data, columns, extents, scarce = screening.screened(data, asked or [])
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
        scan = replace(scan, selected=scan if options.mann_whitney or options.sources else None)
        scan = scan.set_aside(np.where(scarce, SCARCE, flat))
        if options.fits_all_features and not scan.may_be_wide:
            checks.enough_rows(scan.counts, 2 * options.center, len(scan.columns), 2, scan=True)
        return scan

    def described(self) -> dict[str, Any]:
        """What every result's settings say of the data."""
        options = self.options
        thinned = ["counts", "rng"] if options.counts else []
        return options.settings("log_normalize", "min_variance", "top", *thinned) | {
            "groups": [str(label) for label in self.design.labels],
            "rows": [own.count for own in (self.draws or self).samples],
            "features": len(self.columns),
            "covariates": options.covariates is not None,
        }

    @property
    def may_be_wide(self) -> bool:
        """Whether the robust score can stand in for the exact sketch, if the rows are too few."""
        options = self.options
        robust = options.inference in ("auto", "robust") and options.sigma is None
        return robust and options.test == "sparse" and self.has_rows

    @property
    def is_wide(self) -> bool:
        """Whether the rows are plainly too few for the exact sketch."""
        return len(self.columns) > sum(self.counts) - len(self.samples) * self.options.center - 1

    def prepared(self, samples: Sequence[Sample]) -> Sequence[Sample]:
        found, options = super().prepared(samples), self.options
        if self.design.subjects is None or options.transform or not options.fits_all_features:
            return found
        return loaded_if_small(cells.on_one_scale(found, self.design.subjects), self.budget())

    def keep(self, index: Host) -> Self:
        if len(index) == len(self.columns):
            return self
        samples = [own.columns(index) for own in self.samples]
        samples = samples if self.draws else loaded_if_small(samples, self.budget())
        C = None if self.constraints is None else self.constraints[index]
        extents = [(low[index], high[index]) for low, high in self.extents]
        columns = self.columns[index]
        return replace(self, samples=samples, columns=columns, constraints=C, extents=extents)

    def status_with(self, status: Host) -> Host:
        """Every feature's status, given that of the columns in play."""
        updated = self.status.copy()
        updated[self.columns] = status
        return updated

    def require_two(self, status: Host) -> None:
        if np.sum(status == OK) < 2:
            raise TooFewRows(
                "A scan needs at least two features that vary in both samples. "
                + "".join(set_aside_note(self.status_with(status), self.names))
            )

    def set_aside(self, status: Host) -> Self:
        self.require_two(status)
        return replace(self, status=self.status_with(status)).keep(np.flatnonzero(status == OK))

    def _factoriser(self, samples: Sequence[Sample]) -> Factoriser:
        return Factoriser(samples, self.budget(*samples), scan=True)

    def factorise(self, samples: Sequence[Sample], search: bool = True) -> Factorisation:
        """``search`` is whether to look for constraints."""
        return self._factoriser(samples)(self.work_dtype, self.constraints, search=search)

    @property
    def _fits_float32(self) -> bool:
        """Whether the values lie within the range of float32, and can be centred in it."""
        if not self.extents:
            return False
        return arrays.is_narrow(resolution.safe_dtype(np.dtype("f4"), np.empty(0), self.extents))

    def with_dependence_found(self) -> Self:
        """Ranks would hide an exact dependence, and turn it into a difference between samples."""
        if self.may_be_wide and self.is_wide:
            return self
        if columns := self._fits_float32 and self._factoriser(self.samples).plainly_independent(
            self.work_dtype
        ):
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

    def _to_fit(self, samples: Sequence[Sample]) -> tuple[Sequence[Sample], Host | None]:
        """The two samples; or a modifier's cells as one, with each cell's degrees of freedom."""
        if self.design.modifier is None:
            return samples, None
        rows, ranks = cells.residuals(samples, self.work_dtype, self.budget(*samples))
        free = np.array([own.count - own.center - own.spent for own in samples]) - ranks
        if free.min() < 1:
            raise TooFewRows("Too few rows: the covariates fit a group exactly. Use fewer.")
        eps, spent = max(own.spacing for own in samples), round(sum(self.counts) - free.sum())
        return [Sample(source.concat(rows), False, eps=eps, spent=spent)], free

    def _exact_sketch(self, fitted: Sequence[Sample], rough: bool) -> NodeSketches:
        """A ``rough`` one serves only beside the robust score, so if large it starts in float32."""
        fitted, dtype = self.with_products(fitted), self.work_dtype
        if rough and sum(self.counts) * len(self.columns) ** 2 >= LARGE and self._fits_float32:
            dtype = arrays.namespace(self.like).float32
        factorisation = self._factoriser(fitted)(dtype, self.constraints)
        return NodeSketches(factorisation, fitted, True, self.sigma, *self.nodes_in_play())

    def sketch(self, samples: Sequence[Sample] | None = None) -> Sketches:
        samples = self.prepared(self.samples) if samples is None else samples
        fitted, free = self._to_fit(samples)
        rough = self.options.inference == "robust" and self.options.test == "sparse"
        return _of_cells(self._exact_sketch(fitted, rough), samples, free)

    def sketch_if_rows_allow(self, samples: Sequence[Sample]) -> Sketches | None:
        try:
            return None if self.is_wide else self.sketch(samples)
        except TooFewRows:  # covariates took the rows that were to spare
            return None

    def as_tested(self, sketches: Sketches) -> Self:
        return super().as_tested(sketches).keep(np.flatnonzero(sketches.fit.columns.used))


def _of_cells(sketches: Sketches, samples: Sequence[Sample], free: Host | None) -> Sketches:
    """The sketches of a modifier's pooled fit, with its cells and their degrees of freedom."""
    if free is None:
        return sketches
    fit, each = sketches.fit, tuple(free[:, None])
    fit = replace(fit, columns=replace(fit.columns, free=each), residual_dof=each)
    return replace(sketches, fit=fit, samples=samples)


@arrays.compiled("dtype", "every")
def _residual_weights(factor: Factor, nodes: Array, *, dtype: DType, every: bool = False) -> Array:
    """One row a node: X times it is that node's unit residual. ``every``: all nodes, in order."""
    xp = arrays.namespace(nodes)
    U = xp.astype(factor.U, dtype, copy=False)
    weights = linalg.upper_syrk(U) if every else xp.take(U, nodes, axis=0) @ U.mT
    weights /= xp.astype(xp.sqrt(xp.take(factor.inflation, nodes)), dtype)[:, None]
    return weights


@dataclass(frozen=True)
class NodeSketches(Sketches):
    in_play: Host  # for each test
    nodes: Host  # the columns of those that are

    def tested_columns(self) -> Host:
        return self.nodes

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
