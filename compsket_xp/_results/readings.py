"""What a scan's result works out on request: partners, edges, effects and sketches.

Features are given by their positions among the columns that were scanned.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from .._fit.exact import Factorisation
from .._fit.scan import Scan
from .._fit.sketches import Sketches
from .._infer import effects, partners
from .._infer.edges import Edges, adjusted_pvalues, critical_score
from .._infer.effect_interval import HeldOut
from .._infer.evidence import Evidence
from .._infer.robust import RobustFit
from .._input import batches
from .._notes import Note, emit
from .._rows import matrices, resolution, source
from .._rows.sample import Sample
from ..backend import arrays
from ..backend.arrays import Array, Host
from ..robust import edges
from ..robust.nodes import NodePairs

_NO_BASELINE = (
    "Heavy tails raise the effect even where nothing differs, and too few rows could be kept to "
    "take that off.",
    "Scan the rows in memory, and allow more of it or keep fewer features.",
)
_HIGHEST_BASELINE = 0.9  # a nearly exact fit can give any, and the effect must stay finite
_ROWS_A_FEATURE = 8  # up to this many are copied. Of more, a result keeps only a reference
_TILE = 2048  # features whose cross-products with as many others are formed at once
# Options that can hold the user's tables or a live connection. They have all been read by now.
_READ: dict[str, Any] = dict.fromkeys("client groupby strata within among device".split())


def _links(contrasts: Host, counts: Sequence[int], products: edges.CrossProducts) -> edges.Links:
    covariance = np.atleast_2d(np.cov(contrasts, fweights=counts))
    sd = np.sqrt(np.diag(covariance))
    return edges.Links(products, covariance / np.outer(sd, sd))


def _strongest(found: NodePairs, scanned: Host, nodes: Host, k: int) -> dict[int, Host]:
    each = zip(scanned, found.partner, found.score, strict=True)
    return {node: partner[score != 0][:k] for node, partner, score in each if node in nodes}


class SketchReading:
    """Of a scan of two samples that has made the sketches."""

    def __init__(self, problem: Scan, sketches: Sketches, evidence: Evidence) -> None:
        self.fit, self._evidence = sketches.fit, evidence
        self.status, self.used = self.fit.columns.status, self.fit.columns.used
        self._nodes = np.searchsorted(problem.columns, problem.nodes)
        self._in_play = np.isin(problem.nodes, problem.columns)
        self._baseline = None if evidence.gaussian else effects.Baseline.keep(problem, sketches)
        self._held_out = HeldOut.of(problem, sketches.samples) if problem.has_rows else None

    def __getstate__(self) -> dict[str, Any]:
        """The rows may be in an open file, so a pickle does without them."""
        return vars(self) | {"_held_out": None}

    def partners(self, nodes: Host, k: int) -> Any:
        return partners.of_nodes(self.fit, nodes, k)

    def edges(self, alpha: float, correction: str) -> dict[str, Any]:
        return Edges(self._evidence, self.fit, self._nodes, self._in_play).table(alpha, correction)

    @property
    def _has_sketch(self) -> Host:
        """For each test."""
        has = self._evidence.scores.tested.copy()
        has[has] = self.used[self._nodes[has]]
        return has

    def effect(self) -> Host:
        tested = self._has_sketch
        effect = np.full(len(tested), np.nan)
        if tested.any():
            effect[tested] = self._beyond_baseline(self.fit, self._nodes[tested])
        return effect

    def _beyond_baseline(self, fit: Factorisation, nodes: Host) -> Host:
        effect = effects.of_nodes(fit, nodes)
        if self._baseline is None:
            return effect
        if (baseline := self._baseline.of_nodes(fit, nodes)) is None:
            emit([Note(*_NO_BASELINE)])
            return effect
        return np.asarray(1 - (1 - effect) / (1 - np.minimum(baseline, _HIGHEST_BASELINE)))

    def interval(self, level: float) -> Host:
        if self._held_out is None:
            raise ValueError(_NO_INTERVAL)
        tested = self._has_sketch
        bounds = np.full((2, len(tested)), np.nan)
        bounds[:, tested] = self._held_out.interval(self.fit, self._nodes[tested], level)
        return bounds

    def sketch(self, node: int) -> tuple[Array, Array, Host]:
        if not self.used[node]:
            raise ValueError("That node has no sketch: earlier features determine it exactly.")
        return partners.explicit(self.fit, node)


class RelabelledReading:
    """Of a modifier whose subjects were relabelled. It has each node's strongest pairs."""

    def __init__(self, problem: Scan, sketches: Sketches, evidence: Evidence) -> None:
        assert evidence.of_modifier is not None
        self._found, self._evidence = evidence.of_modifier, evidence
        self.status, self.used = sketches.fit.columns.status, sketches.fit.columns.used
        self._in_play, self._nodes = problem.nodes_in_play()
        self._links = _links(problem.design.contrasts, problem.counts, sketches.fit.cross_products)

    def partners(self, nodes: Host, k: int) -> Any:
        own = _strongest(self._found, self._nodes, nodes, k)
        return [own.get(node, []) for node in nodes]

    def edges(self, alpha: float, correction: str) -> dict[str, Any]:
        bar = float(critical_score(self._evidence, alpha))
        node, pair = edges.above(self._found, self._nodes, self._links, bar)
        adjusted = adjusted_pvalues(self._evidence, np.abs(self._found.score[node, pair]))
        listed = edges.Listed(*(x[adjusted <= alpha] for x in (node, pair, adjusted)))
        return edges.modifier_table(self._found, self._nodes, listed)

    def effect(self) -> Host:
        effect = np.full(len(self._in_play), np.nan)
        rows = int(self._evidence.scores.m.item())
        effect[self._in_play] = edges.explained(self._found, self._links, rows)
        return effect

    def interval(self, level: float) -> Host:
        raise ValueError(_NO_INTERVAL)

    def sketch(self, node: int) -> tuple[Array, Array, Host]:
        raise ValueError(_NO_SKETCH)


_NO_INTERVAL = (
    "An interval needs the rows of two samples, each with more rows than features. It cannot be "
    "had from Moments, along a modifier, or from a result that was pickled without its rows."
)
_NO_SKETCH = "A sketch needs more rows than features. Scan fewer features."


def _copied(sample: Sample) -> Sample:
    rows = source.collect([sample.rows])[0]
    Z = None if sample.covariates is None else batches.own_copy(sample.covariates)
    is_ours = rows.segments[0].copied
    return sample.with_rows(rows if is_ours else batches.own_copy(rows.values), covariates=Z)


def kept(problem: Scan, samples: Sequence[Sample]) -> tuple[Sequence[Sample], bool]:
    """The samples as a result keeps them, and whether they are a copy of its own.

    Of a stream it keeps the cross-products and an excerpt, so that the file can be closed.
    """
    if any(own.rows.is_streamed for own in samples):
        return problem.with_products(samples), False
    n, p = sum(problem.counts), samples[0].width
    is_small = n <= max(_ROWS_A_FEATURE * p, matrices.CHUNK // p)
    if is_small and problem.budget(*samples).can_spare(sum(own.rows.nbytes for own in samples)):
        return list(map(_copied, samples)), True
    return samples, False


def without_inputs(problem: Scan) -> Scan:
    options = replace(problem.options, progress=False, **_READ)
    return replace(problem, options=options, selected=None)


class RobustReading:
    """Of a robust scan. It has each node's strongest pairs, and makes the rest from the samples."""

    def __init__(self, problem: Scan, fitted: RobustFit, evidence: Evidence) -> None:
        self._found, self._evidence = fitted.found, evidence
        self.status, self.used = fitted.status, fitted.found.tested
        self._in_play, self._nodes = problem.nodes_in_play()
        samples, self._is_copy = fitted.samples, fitted.is_copy
        if not fitted.is_kept:
            samples, self._is_copy = kept(problem, samples)
        self._problem: Scan | None = without_inputs(replace(problem, samples=samples))
        # The user's own arrays are checked against these before they are read again.
        is_exposed = not (self._is_copy or samples[0].rows.is_streamed)
        self._given = problem.samples if is_exposed else ()
        self._counts, self._design = problem.counts, problem.design

    def __getstate__(self) -> dict[str, Any]:
        """In place of rows that are the user's, or in a file, a pickle holds their exact fit."""
        if self._problem is None:
            return vars(self)
        if self._is_copy:
            return {name: value for name, value in vars(self).items() if name != "_exact"}
        with arrays.full_precision(self._problem.like):
            exact = self._exact
        return vars(self) | ({"_problem": None, "_given": ()} if exact else {})

    def _unchanged(self) -> Scan:
        assert self._problem is not None
        for sample, extent in zip(self._given, self._problem.extents, strict=False):
            if not np.array_equal(sample.extent(), extent):
                raise ValueError("The data have been changed since the scan. Scan them again.")
        return self._problem

    @cached_property
    def _exact(self) -> SketchReading | None:
        """None if the rows are too few for the paper's sketch, or are not of two samples."""
        problem = self._unchanged()
        if problem.design.modifier is not None:
            return None
        dtype = resolution.safe_dtype(problem.dtype, problem.like, problem.extents)
        sketches = replace(problem, work_dtype=dtype).sketch_if_rows_allow(problem.samples)
        return SketchReading(problem, sketches, self._evidence) if sketches else None

    @property
    def _links(self) -> edges.Links:
        return _links(self._design.contrasts, self._counts, self._cross_products)

    def _cross_products(self, first: Host, second: Host) -> Host:
        """(samples, pairs), up to a factor for each feature."""
        if not len(first):
            return np.empty((len(self._counts), 0))
        if self._problem is None:
            assert self._exact is not None
            return self._exact.fit.cross_products(first, second)
        problem, found = self._unchanged(), np.empty((len(self._counts), len(first)))
        wanted = np.union1d(first, second)
        tiles = np.sort(np.searchsorted(wanted, [first, second]) // _TILE, axis=0)
        for both in combinations_with_replacement(range(tiles.max() + 1), 2):
            if len(at := np.flatnonzero((tiles[0] == both[0]) & (tiles[1] == both[1]))):
                columns, places = np.unique([first[at], second[at]], return_inverse=True)
                grams = [own.columns(columns).gram(problem.work_dtype) for own in problem.samples]
                each = arrays.fetch(*(gram.matrix for gram in grams))
                found[:, at] = [gram[*places.reshape(2, -1)] for gram in each]
        return found

    def partners(self, nodes: Host, k: int) -> Any:
        if len(absent := nodes[~np.isin(nodes, self._nodes)]) and self._exact is not None:
            others = dict(zip(absent, self._exact.partners(absent, k), strict=True))
        else:
            others = {}
        own = _strongest(self._found, self._nodes, nodes, k)
        return [own.get(node, others.get(node, [])) for node in nodes]

    def edges(self, alpha: float, correction: str) -> dict[str, Any]:
        scans = self._evidence.scans  # that share the level
        found, nodes = self._found, self._nodes
        listed = edges.listed(found, nodes, self._links, alpha / scans, correction)
        listed = listed._replace(pvalue_adjusted=listed.pvalue_adjusted * scans)
        if self._design.modifier is not None:
            return edges.modifier_table(found, nodes, listed)
        return edges.table(found, nodes, self._links, listed)

    def effect(self) -> Host:
        if self._exact is not None:
            return self._exact.effect()
        effect = np.full(len(self._in_play), np.nan)
        effect[self._in_play] = edges.explained(self._found, self._links, sum(self._counts))
        return effect

    def interval(self, level: float) -> Host:
        if self._exact is None:
            raise ValueError(_NO_INTERVAL)
        return self._exact.interval(level)

    def sketch(self, node: int) -> tuple[Array, Array, Host]:
        if self._exact is None:
            raise ValueError(_NO_SKETCH)
        return self._exact.sketch(node)
