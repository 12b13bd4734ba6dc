"""P-values that hold for heavy tails and for unequal variances, without shuffles."""

from dataclasses import replace

import numpy as np

from .._backend.arrays import Host
from .._fit.problem import Problem
from .._fit.sketches import Sketches
from .._input import contrasts
from ..core._robust import cosine
from . import analytic, tails
from .evidence import FALSE_HITS, FEW_COVARIATES, PAIRS_A_NODE, SPREAD_TAILS, Decision, ListedPairs
from .score import dense, units

_HEAVY = 1.2  # a typical term's x^2 r^2, over that of Gaussian rows


def _with_other_ends(
    decision: Decision, nodes: Host, where: Host, log_p: Host, alpha: float
) -> Decision:
    """An edge has two ends. Once a node is rejected, its strongest partner is tested on that pair.

    That needs no correction for the partner's other features, though the adjusted p-value is never
    put below the partner's own. Nothing is rejected this way unless
    something was already, so the level is unchanged when nothing differs. ``where`` has each
    result's place in ``nodes``, and ``log_p`` belongs to the listed pairs.
    """
    assert decision.pairs is not None and decision.pvalue_adjusted is not None
    assert decision.pvalue is not None
    (test, feature, *_), adjusted = decision.pairs, decision.pvalue_adjusted.copy()
    made = np.flatnonzero(decision.scores.tested)
    result = dict(zip(nodes[where[made].astype(int)].tolist(), made, strict=True))
    ends = list(zip(nodes[test].tolist(), feature.tolist(), strict=True))
    pvalue = dict(zip(ends, np.exp(log_p) * len(made), strict=True))
    for node, partner in (ends[i] for i in np.unique(test, return_index=True)[1]):
        if node in result and partner in result:
            second = max(decision.pvalue_adjusted[result[node]], pvalue.get((partner, node), 1))
            adjusted[result[partner]] = min(adjusted[result[partner]], second)
    adjusted = np.maximum(adjusted, decision.pvalue)
    return replace(decision, pvalue_adjusted=adjusted, reject=adjusted <= alpha)


def decide(problem: Problem, sketches: Sketches) -> Decision:
    options, scores, contrast = (
        problem.options,
        sketches.sizes(),
        contrasts.of_modifier(problem.modifier),
    )
    scores = replace(scores, p=scores.p * len(contrast.level))
    independent = units.of_problem(problem, sketches, contrast)
    rows, count = independent.rows, min(PAIRS_A_NODE, sketches.fit.budget.width)
    pairs = independent.candidates(count if sketches.nodewise else 1, options.progress)
    log_p, leads = independent.log_pvalues(pairs), np.unique(pairs.test, return_index=True)[1]

    def by_test(values: Host) -> Host:
        shape = (-1,) if sketches.nodewise else scores.p.shape
        return np.where(scores.tested, sketches.by_test(values.reshape(shape)), np.nan)

    statistic = by_test(np.sqrt(pairs.z2[leads]))
    log_test = tails.log_sidak(by_test(np.where(pairs.z2 > 0, log_p, 0)[leads]), scores.p)
    if options.test != "sparse":
        statistic, log_dense = map(
            by_test, dense.scores(rows, pairs.at(leads), independent.kept, options.center)
        )
        if options.test == "dense":
            log_test = log_dense
        else:
            statistic, log_test = analytic.adaptive(log_test, log_dense)
    decision = analytic.from_log_pvalues(problem, scores, statistic, log_test)
    listed = ListedPairs(pairs.test, pairs.feature, tails.normal_score(log_p))
    if problem.modifier is not None:
        listed = listed._replace(comparison=pairs.comparison, cosine=cosine(pairs.levels))
    decision = replace(decision, pairs=listed, unchecked=False)
    if options.test != "sparse" and independent.kept.min() < FEW_COVARIATES:
        kurtosis = np.median(pairs.kurtosis[:, leads], axis=1).max() / np.nanmax(
            scores.p, initial=1
        )
        if kurtosis > _HEAVY and decision.reject.any():
            decision.notes.append(f"{FALSE_HITS}: {SPREAD_TAILS}. The sparse test allows for that.")
    family_wise = options.correction in ("holm", "bonferroni") and len(contrast.level) == 1
    if rows.local and rows.nodes is not None and family_wise:
        where = sketches.by_test(np.arange(len(rows.nodes)))
        return _with_other_ends(decision, rows.nodes, where, log_p, options.alpha)
    return decision
