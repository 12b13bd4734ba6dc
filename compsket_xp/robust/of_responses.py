"""The robust evidence of a single test, from its prepared samples and its least-squares fit."""

from dataclasses import replace

import numpy as np

from ..backend import arrays
from ..core import analytic
from ..core.responses import ResponseSketches
from ..core.scores import described
from ..corrections import Level
from ..data.heights import for_dense_test
from ..data.rows import rows_of
from ..data.samples import Samples
from ..evidence import Evidence, ListedPairs
from . import dense, plans, pvalues, regression


def evidence(samples: Samples, sketches: ResponseSketches, test: str, level: Level) -> Evidence:
    samples, scores = replace(samples, groups=sketches.groups), sketches.scores
    pairs, remarks = _strongest_pairs(samples, sketches)
    statistic = np.where(scores.tested, np.abs(pairs.score[..., 0]), np.nan)
    log_p, doubts = pvalues.log_sidak(statistic, scores.p), list[str]()
    if test != "sparse":
        sketches = replace(sketches, groups=for_dense_test(samples).groups)
        of_dense, log_dense, doubts = dense.scores(
            sketches.rows(), sketches.by_test, scores, samples.center
        )
        statistic, log_p = (
            (of_dense, log_dense) if test == "dense" else analytic.adaptive(log_p, log_dense)
        )

    of_fit = described(sketches.fit, scores) | {"dof": None}
    found = Evidence.of_log_pvalues(log_p, level, statistic=statistic, pairs=pairs, **of_fit)
    return found.adding(doubts if found.reject.any() else [], remarks)


def _strongest_pairs(samples: Samples, sketches: ResponseSketches) -> tuple[ListedPairs, list[str]]:
    """With any remarks."""
    xp, fit, responses = arrays.namespace(samples.like), sketches.fit, sketches.block.norm.shape[-1]
    samples, heights = plans.blocked(samples, fit.dtype, responses)
    pooled = regression.pool(
        rows_of(samples.groups, heights.rows, sketches.unit_residuals),
        plans.spent(samples),
        xp.astype(fit.factor.testable[..., None], fit.dtype),
        center=samples.center,
        dtype=fit.dtype,
    )
    plan = plans.plan_of(samples, pooled, heights.rows)
    feature, score = regression.pair_scores(pooled, plan, responses, heights.tests)
    score, feature = arrays.fetch(score, feature)
    return ListedPairs.of_scores(feature, score), plans.remarks(samples, plan)
