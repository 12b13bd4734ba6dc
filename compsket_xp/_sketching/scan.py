"""The scan as a problem: each node is regressed on all other features."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._backend import arrays, linalg
from .._backend.arrays import Array, DType, Host
from .._memory import Budget
from ..core import _sketches
from ..core._factor import Factor
from ..core._sketches import Block
from .columns import OK, set_aside_note
from .factorise import Factorisation, Factoriser
from .problem import Problem, Residuals, Scores, Sketches
from .shuffled_scan import ShuffledScan

_TOP_NODES = 32  # whose residuals are examined: false hits would be among them


@dataclass(frozen=True, kw_only=True)
class Scan(Problem):
    """Its samples hold only those ``columns`` of ``names`` that are still in play."""

    columns: Host
    nodes: Host  # the features that were asked for, in play or not
    status: Host  # of every feature
    labels: tuple[Any, Any] = ("sample 1", "sample 2")  # of the samples, in results
    called: tuple[str, str] = ("X1", "X2")  # and in errors

    def keep(self, index: Host) -> Self:
        if len(index) == len(self.columns):
            return self
        samples = [sample.columns(index) for sample in self.samples]
        return replace(self, samples=samples, columns=self.columns[index])

    def status_with(self, status: Host) -> Host:
        """Every feature's status, given that of the columns in play."""
        updated = self.status.copy()
        updated[self.columns] = status
        return updated

    def set_aside(self, status: Host) -> Self:
        if np.sum(status == OK) < 2:
            raise ValueError(
                "A scan needs at least two features that vary in both samples. "
                + "".join(set_aside_note(self.status_with(status), self.names))
            )
        return replace(self, status=self.status_with(status)).keep(np.flatnonzero(status == OK))

    def factorise(self, samples: Sequence[Any]) -> Factorisation:
        budget = Budget.of(self.like, len(self.columns), self.options.memory_limit)
        return Factoriser(samples, budget, scan=True)(self.work_dtype)

    def nodes_in_play(self) -> tuple[Host, Host]:
        """Which of the nodes are in play, and where those stand in the samples."""
        in_play = np.isin(self.nodes, self.columns)
        if not in_play.any():
            raise ValueError(
                "None of the nodes asked for can be tested. "
                + "".join(set_aside_note(self.status, self.names))
            )
        return in_play, np.searchsorted(self.columns, self.nodes[in_play])

    def sketch(self) -> NodeSketches:
        (in_play, nodes), samples = self.nodes_in_play(), self.transformed_samples()
        rows = samples if self.has_rows else []
        return NodeSketches(self.factorise(samples), self.sigma, in_play, nodes, rows)

    def as_tested(self, sketches: Sketches) -> Self:
        return self.keep(np.flatnonzero(sketches.factorisation.columns.used))

    def shortcut(self, dtype: DType) -> ShuffledScan | None:
        options, (rows,) = self.options, self.pooled
        plain = not options.transform and rows.covariates is None and not options.memory_limit
        if not plain or options.test != "sparse":
            return None
        shuffled = ShuffledScan(rows, min(self.counts), *self.nodes_in_play(), self.sigma, dtype)
        return shuffled if shuffled.accurate else None


@arrays.compiled()
def _node_residuals(factor: Factor, nodes: Array) -> tuple[Array, Array, list[Array]]:
    """W'z on H's scale, the weights that give each node's unit residual, and its two shares."""
    xp = arrays.namespace(nodes)
    unit = xp.take(factor.U, nodes, axis=0) / xp.sqrt(xp.take(factor.inflation, nodes))[:, None]
    weights, half = unit @ factor.U.mT, unit @ factor.L.mT
    share, b = linalg.dot(weights, half), linalg.zero_at(2 * half, nodes)
    return b / xp.sqrt(1 + b**2 / factor.h), (weights * factor.scale).mT, [share, 1 - share]


@dataclass(frozen=True)
class NodeSketches(Sketches):
    in_play: Host  # for each test
    nodes: Host  # the columns of those that are
    samples: Sequence[Any]  # as they were factorised, if they have rows
    nodewise = True

    def _cuts(self) -> list[tuple[slice, int]]:
        """Slices of the nodes, each with a column below which its rows of U are zero."""
        U, budget = self.factorisation.factor.U, self.factorisation.budget
        count, width = len(self.nodes), budget.width
        if count == width and linalg.has_triangular_product(U) and budget.allows_one_block(U.dtype):
            return [(slice(None), 0)]
        size = min(budget.block(U.dtype) or width, linalg.panels(width)[0].stop)
        cuts = [slice(i, i + size) for i in range(0, count, size)]
        if count <= width // 2 or np.any(np.diff(self.nodes) < 0):
            return [(cut, 0) for cut in cuts]  # each other start would be compiled anew
        starts = np.array([panel.start for panel in linalg.panels(width)])
        return [(cut, int(starts[starts <= self.nodes[cut][0]][-1])) for cut in cuts]

    def blocks(self) -> Iterator[tuple[Block, Host | None]]:
        factor = self.factorisation.factor
        for cut, start in self._cuts():
            nodes = arrays.indices(self.nodes[cut], factor.h)
            sigma = None if self.sigma is None else self.sigma[self.in_play][cut]
            yield _sketches.of_nodes(factor, nodes, start=start), sigma

    def placed(self, values: Host) -> Host:
        made = (self.factorisation.columns.status[self.nodes] == OK) & (self.m > 1)
        out = np.full(self.in_play.shape, np.nan)
        out[self.in_play] = np.where(made, values, np.nan)
        return out

    def residuals(self, scores: Scores) -> Residuals:
        factor, f2 = self.factorisation.factor, scores.f2[self.in_play]
        top = np.argsort(-f2)[:_TOP_NODES]
        Wz, weights, squares = _node_residuals(factor, arrays.indices(self.nodes[top], factor.h))
        xp, rows = arrays.namespace(weights), []
        for sample in self.samples[::-1] if self.factorisation.swapped else self.samples:
            blocks = (xp.astype(sample.block(cut), Wz.dtype, copy=False) for cut in sample.cuts())
            fitted = replace(sample, rows=xp.concat([block @ weights for block in blocks]))
            rows.append(fitted.adjusted(Wz.dtype).whole())
        if self.factorisation.route.startswith("qr") and rows:  # the shares have lost their digits
            squares = [xp.sum(r * r, axis=-2) for r in rows]
        return Residuals(Wz, squares, rows, ~np.isnan(f2[top]))
