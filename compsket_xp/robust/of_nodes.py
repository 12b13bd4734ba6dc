"""The robust evidence of a scan, from its prepared samples."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._notes import Note
from .._progress import bar
from ..backend import arrays
from ..backend.arrays import Array, DType
from ..core import analytic
from ..core.factorisation import LARGE
from ..core.nodes import sketch_nodes
from ..core.noise import blurred_notes
from ..corrections import Level
from ..data import cells
from ..data.checks import TooFewRows
from ..data.columns import CONSTANT, DEPENDENT, OK, ONE_SIDED
from ..data.counts import thinned
from ..data.group import Group
from ..data.heights import Heights, for_dense_test
from ..data.rows import rows_of
from ..data.samples import Samples
from ..evidence import Evidence, ListedPairs
from . import dense, draws, nodes, plans, scan
from .nodes import NodePairs
from .pooling import Pooled
from .scan import PairScores
from .traceable import FEWEST_ROWS

_NOT_FINITE = (
    "The pooled fit failed in {name}, since the features are too nearly dependent.",
    'Pass {dtype="float64"}, or drop the features that others determine.',
)


def work_dtype(samples: Samples) -> DType:
    """The ridges are well conditioned, so a large scan takes float32 unless a dtype is named."""
    is_large = sum(samples.counts) * samples.width**2 >= LARGE
    if is_large and samples.asked_dtype is None:
        return arrays.namespace(samples.like).float32
    return samples.dtype


def sparse_evidence(
    samples: Samples, level: Level, averages_draws: bool = True
) -> tuple[Evidence, NodePairs]:
    """A design factor holds only for one draw of thinned counts, so dependent rows take one."""
    _require_rows(samples.groups)
    dtype, tested = work_dtype(samples), samples.nodes_in_play()[1]
    held, heights = plans.blocked(samples, dtype, len(tested))
    pooled = _pool(held, dtype, heights)
    plan = plans.plan_of(held, pooled, heights.rows)
    has_draws = averages_draws and samples.draws is not None and not samples.units.are_dependent

    def scorer(nodes: Array, constraint_variance: float) -> tuple[PairScores, Array]:
        if not has_draws:
            return scan.pair_scores(pooled, plan, heights.tests, nodes, constraint_variance)
        each = _draws(samples, pooled, heights)
        return draws.pair_scores(each, plan.trends, heights.tests, nodes, constraint_variance)

    is_constrained, comparisons = samples.constraints is not None, len(samples.contrasts)
    found = nodes.strongest_pairs(
        pooled, scorer, tested, comparisons, is_constrained=is_constrained
    )
    if np.isnan(found.score).any():
        raise ValueError(Note(*_NOT_FINITE, name=arrays.dtype_name(dtype)))
    evidence = evidence_of(samples, found, level).adding(remarks=plans.remarks(samples, plan))
    if has_draws and samples.draws is not None:
        evidence = evidence.adding(draws=samples.draws.count)
    return evidence, found


def evidence_of(samples: Samples, found: NodePairs, level: Level) -> Evidence:
    groups, dtype = found.varying_groups, work_dtype(samples)
    status = np.select(
        [found.tested, groups == 0, groups == 1], [OK, CONSTANT, ONE_SIDED], DEPENDENT
    )
    each_scan = status.reshape(-1, samples.width)
    samples.require_two(each_scan[np.argmin(np.sum(each_scan == OK, axis=1))])
    adjusted = nodes.adjusted_pvalues(found, samples.nodes_in_play()[1], level.correction)
    pairs = found.partner, found.score, found.comparison, found.cosine, found.difference
    return Evidence.of_log_pvalues(
        samples.by_node(found.log_pvalue),
        Level(),
        statistic=samples.by_node(found.statistic),
        sigma=samples.by_node(found.sigma),
        pair_counts=samples.by_node(found.tests),
        pairs=ListedPairs(*pairs, precision=np.abs(found.score)),
        eps=arrays.epsilon(dtype),
        status=status,
        used=found.tested,
        constraints=found.constraints.astype(int),
        settings={"route": f"ridge, {arrays.dtype_name(dtype)}"},
    ).adjusted_to(samples.by_node(adjusted), level.alpha)


def dense_evidence(samples: Samples, test: str, level: Level) -> Evidence:
    """For the dense test, which rests on the exact fit, and for the adaptive one."""
    samples = for_dense_test(samples)
    sketches = sketch_nodes(samples)
    sizes, status = sketches.sizes(), sketches.fit.columns.status
    notes = sketches.fit.notes() + (blurred_notes(sketches.fit) if test == "dense" else [])
    statistic, log_p, doubts = dense.scores(
        sketches.rows(), sketches.by_test, sizes, samples.center
    )
    del sketches

    sparse, _ = sparse_evidence(samples, level, averages_draws=False)
    if test == "adaptive":
        statistic, log_p = analytic.adaptive(np.asarray(sparse.log_pvalue), log_p)
    kept = {
        name: getattr(sparse, name) for name in ("pairs", "eps", "used", "constraints", "settings")
    }
    evidence = Evidence.of_log_pvalues(
        log_p,
        level,
        statistic=statistic,
        sigma=sizes.noise_level,
        pair_counts=np.where(sizes.tested, np.fmax(sparse.pair_counts, sizes.p), np.nan),
        status=np.where(sparse.used, status, sparse.status),
        **kept,
    )
    return evidence.adding(notes + (doubts if evidence.reject.any() else []))


def _require_rows(groups: Sequence[Group]) -> None:
    for group in groups:
        left = group.count - group.center - group.spent - FEWEST_ROWS
        if group.covariates is not None and left < group.covariates.shape[-1]:
            left -= arrays.to_host(group.covariate_basis().rank).max()
        if left < 0:
            raise TooFewRows(
                f"Too few rows: each sample needs {FEWEST_ROWS} rows beyond its intercept and "
                f"covariates, and one has {group.count} in all. Add rows, or use fewer covariates."
            )


def _pool(samples: Samples, dtype: DType, heights: Heights) -> Pooled:
    return scan.pool(
        rows_of(samples.groups, heights.rows),
        plans.spent(samples),
        center=samples.center,
        dtype=dtype,
        block_height=heights.tests,
        is_bounded=samples.groups[0].bounded,
    )


def _draws(samples: Samples, first: Pooled, heights: Heights) -> Iterator[Pooled]:
    assert samples.draws is not None
    with bar(samples.draws.count, "draws", samples.progress) as shown:
        yield first
        for draw in thinned.further_draws(samples):
            shown.update()
            yield _pool(cells.prepared(draw), first.n.dtype, heights)
