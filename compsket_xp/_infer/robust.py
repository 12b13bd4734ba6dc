"""Hands a problem to ``robust``, and reads its p-values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .. import corrections
from .._fit import thinned
from .._fit.columns import CONSTANT, DEPENDENT, OK, ONE_SIDED
from .._fit.exact import LARGE, Route
from .._fit.problem import Problem
from .._fit.regression import ResponseSketches
from .._fit.scan import Scan
from .._fit.sketches import Scores
from .._input.checks import TooFewRows
from .._notes import Note
from .._progress import bar
from .._rows.sample import Sample
from ..backend import arrays, linalg
from ..backend.arrays import Array, DType, Host
from ..robust import clusters, draws, pvalues, regression, scan
from ..robust import nodes as robust_nodes
from ..robust.nodes import NodePairs
from ..robust.pairs import Plan
from ..robust.pooling import Pooled
from ..robust.series import Series
from ..robust.traceable import FEWEST_ROWS
from . import analytic, blocks, dense
from .evidence import Evidence, ListedPairs

_PERSISTENT = 0.7  # an autocorrelation at lag 1 from which a series has a third of its rows' worth
_INNOVATIONS = (
    "Note: these series are persistent (autocorrelation {persistence:.2f}), which leaves little "
    "power.",
    '{serial="innovations"} asks instead whether their unforeseeable parts are wired alike.',
)
_NOT_FINITE = (
    "The pooled fit failed in {name}, since the features are too nearly dependent.",
    'Pass {dtype="float64"}, or drop the features that others determine.',
)


@dataclass(frozen=True)
class RobustFit:
    """What a robust scan leaves for its result."""

    samples: Sequence[Sample]  # as they were scanned
    found: NodePairs  # of the nodes that are in play
    dtype: DType
    # For one scan of a batch: the batch has kept its samples, and has or has not copied them.
    is_kept: bool = False
    is_copy: bool = False
    exact_status: Host | int = OK  # of each column in the exact fit, if the dense test made one
    remarks: list[str] = field(default_factory=list)

    @property
    def has_failed(self) -> Host:
        return np.asarray(np.isnan(self.found.score).any(axis=(-2, -1)))

    @property
    def status(self) -> Host:
        groups = self.found.varying_groups
        kinds = [self.found.tested, groups == 0, groups == 1]
        return np.select(kinds, [self.exact_status, CONSTANT, ONE_SIDED], DEPENDENT)

    @property
    def route(self) -> Route:
        return Route(
            like=arrays.token(self.samples[0].like),
            is_widened=False,
            name=f"ridge, {arrays.dtype_name(self.dtype)}",
            constraints=int(self.found.constraints.max()),
            features=int(self.found.tested.sum(axis=-1).max()),
            notes=[],
        )


def work_dtype(problem: Scan) -> DType:
    """The ridges are well conditioned, so a large scan takes float32 unless a dtype is named."""
    is_large = sum(problem.counts) * len(problem.columns) ** 2 >= LARGE
    if is_large and problem.options.dtype is None:
        return arrays.namespace(problem.like).float32
    return problem.dtype


def _require_rows(samples: Sequence[Sample]) -> None:
    for sample in samples:
        left = sample.count - sample.center - sample.spent - FEWEST_ROWS
        if sample.covariates is not None and left < sample.covariates.shape[-1]:
            left -= arrays.to_host(sample.covariate_basis().rank).max()
        if left < 0:
            raise TooFewRows(
                f"Too few rows: each sample needs {FEWEST_ROWS} rows beyond its intercept and "
                f"covariates, and one has {sample.count} in all. Add rows, or use fewer covariates."
            )


def _spent(samples: Sequence[Sample]) -> tuple[float, ...]:
    return tuple(float(own.spent) for own in samples)


def _plan(problem: Problem, samples: Sequence[Sample], pooled: Pooled, window: int | None) -> Plan:
    design = problem.design
    trends = None if design.trends is None else arrays.to_device(design.trends, pooled.n)
    if problem.options.serial:
        longest = (max if design.times is None else sum)(problem.counts)
        lags = min(longest, window or longest) - 1
        return Plan(trends, Series.of(pooled, lags, design.times, design.contrasts))
    if design.clusters is None:
        return Plan(trends)
    shares = [
        clusters.share_left(arrays.fetch(own.covariate_basis().columns)[0], design.clusters[cut])
        for own, cut in zip(samples, linalg.runs(problem.counts), strict=True)
        if own.covariates is not None
    ]
    return Plan(trends, clusters.Clusters.of(pooled, design.clusters, min(shares, default=1.0)))


def _remarks(problem: Problem, plan: Plan) -> list[str]:
    if not isinstance(plan.dependence, Series) or problem.options.serial == "innovations":
        return []
    persistence = plan.dependence.persistence
    return [Note(*_INNOVATIONS, persistence=persistence)] if persistence > _PERSISTENT else []


def _averaged_draws(problem: Scan) -> int:
    """How many draws of thinned counts are averaged, if any. A design factor holds only for one."""
    options = problem.options
    is_plain = not options.serial and problem.design.clusters is None
    return problem.draws.count if problem.draws and options.test == "sparse" and is_plain else 0


def _pool(samples: Sequence[Sample], dtype: DType, heights: blocks.Heights) -> Pooled:
    return scan.pool(
        blocks.rows_of(samples, heights.rows),
        _spent(samples),
        center=samples[0].center,
        dtype=dtype,
        block_height=heights.tests,
        is_bounded=samples[0].bounded,
    )


def _draws(problem: Scan, first: Pooled, heights: blocks.Heights) -> Iterator[Pooled]:
    with bar(_averaged_draws(problem), "draws", problem.options.progress) as shown:
        for draw in thinned.each(problem):
            is_first = draw is problem
            yield first if is_first else _pool(draw.prepared(draw.samples), first.n.dtype, heights)
            shown.update()


def fit(problem: Scan, samples: Sequence[Sample]) -> RobustFit:
    """``samples`` are the problem's, once they are prepared."""
    _require_rows(samples)
    dtype, (_, nodes) = work_dtype(problem), problem.nodes_in_play()
    heights = blocks.heights(problem, samples, dtype, len(nodes), _averaged_draws(problem))
    samples = blocks.in_memory(samples, heights)
    pooled = _pool(samples, dtype, heights)
    plan = _plan(problem, samples, pooled, heights.rows)

    def scorer(nodes: Array, constraint_variance: float) -> tuple[scan.PairScores, Array]:
        if not _averaged_draws(problem):
            return scan.pair_scores(pooled, plan, heights.tests, nodes, constraint_variance)
        each = _draws(problem, pooled, heights)
        return draws.pair_scores(each, plan.trends, heights.tests, nodes, constraint_variance)

    comparisons, is_constrained = len(problem.design.contrasts), problem.constraints is not None
    found = robust_nodes.strongest_pairs(
        pooled, scorer, nodes, comparisons, is_constrained=is_constrained
    )
    fitted = RobustFit(samples, found, dtype, remarks=_remarks(problem, plan))
    if fitted.has_failed.ndim == 0 and fitted.has_failed:
        raise ValueError(Note(*_NOT_FINITE, name=arrays.dtype_name(dtype)))
    if found.tested.ndim == 1:
        problem.require_two(fitted.status)
    return fitted


def infer(problem: Scan, fitted: RobustFit) -> Evidence:
    found, options, (in_play, nodes) = fitted.found, problem.options, problem.nodes_in_play()

    def by_test(values: Host) -> Host:
        placed = np.full((*values.shape[:-1], len(in_play)), np.nan)
        placed[..., in_play] = values
        return placed

    count = _averaged_draws(problem)
    adjusted = by_test(robust_nodes.adjusted_pvalues(found, nodes, options.correction))
    log_p, sigma, rows = by_test(found.log_pvalue), by_test(found.sigma), sum(problem.counts)
    sizes = sigma * rows**0.5, by_test(found.tests), np.array([rows])
    return Evidence(
        scores=Scores(np.nan * sigma, *sizes, None, arrays.epsilon(fitted.dtype)),
        statistic=by_test(found.statistic),
        reject=adjusted <= options.alpha,
        sigma=sigma,
        pvalue=np.exp(log_p),
        log_pvalue=log_p,
        pvalue_adjusted=adjusted,
        overall_pvalue=corrections.smallest(np.exp(log_p)),
        unchecked=False,
        settings={"draws": count} if count else {},
        remarks=fitted.remarks,
    )


def with_dense_test(problem: Scan, samples: Sequence[Sample]) -> tuple[RobustFit, Evidence, bool]:
    """The dense test rests on the exact fit, and the last result says if that blurs a relation."""
    sketches, options = problem.sketch(samples), problem.options
    scores, columns, notes = sketches.sizes(), sketches.fit.columns, sketches.fit.notes()
    statistic, log_p, doubt = dense.scores(sketches, scores, options.center)
    del sketches
    fitted = replace(fit(problem, samples), exact_status=columns.status)
    if options.test == "adaptive":
        statistic, log_p = analytic.adaptive(np.asarray(infer(problem, fitted).log_pvalue), log_p)
    evidence = analytic.from_log_pvalues(problem, scores, statistic, log_p)
    notes += [doubt] if doubt and evidence.reject.any() else []
    is_blurred = columns.blurred and options.test == "dense"
    return fitted, replace(evidence, unchecked=False, notes=notes), is_blurred


def _response_pairs(problem: Problem, sketches: ResponseSketches) -> tuple[Host, Host, list[str]]:
    """(..., response, pair): the strongest pairs' features and unsigned scores; and any remarks."""
    xp, dtype, factor = arrays.namespace(problem.like), sketches.fit.dtype, sketches.fit.factor
    responses = sketches.block.norm.shape[-1]
    heights = blocks.heights(problem, sketches.samples, dtype, responses)
    samples = blocks.in_memory(sketches.samples, heights)
    scale = linalg.inverse_lengths(sketches.block.norm**2)[..., None, :]
    pooled = regression.pool(
        blocks.rows_of(samples, heights.rows, [r * scale for r in sketches.pooled_residuals]),
        _spent(samples),
        xp.astype(factor.testable[..., None], dtype),
        center=samples[0].center,
        dtype=dtype,
    )
    plan = _plan(problem, samples, pooled, heights.rows)
    feature, score = regression.pair_scores(pooled, plan, responses, heights.tests)
    score, feature = arrays.fetch(score, feature)
    return feature.astype(int), np.abs(score), _remarks(problem, plan)


def of_responses(problem: Problem, sketches: ResponseSketches) -> Evidence:
    """A single test's."""
    options, scores = problem.options, sketches.sizes()
    feature, score, remarks = _response_pairs(problem, sketches)
    statistic = np.where(scores.tested, score.max(axis=-1), np.nan)
    log_p, doubt = pvalues.log_sidak(statistic, scores.p), None
    if options.test != "sparse":
        of_dense, log_dense, doubt = dense.scores(sketches, scores, options.center)
        both = analytic.adaptive(log_p, log_dense)
        statistic, log_p = (of_dense, log_dense) if options.test == "dense" else both
    evidence = analytic.from_log_pvalues(problem, scores, statistic, log_p)
    pairs = ListedPairs(np.arange(score.size) // score.shape[-1], feature.ravel(), score.ravel())
    notes = [doubt] if doubt and evidence.reject.any() else []
    return replace(evidence, pairs=pairs, unchecked=False, notes=notes, remarks=remarks)
