"""P-values that hold for heavy tails and for unequal variances, without shuffles."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._backend.arrays import Host
from .._fit.problem import Problem
from .._fit.sketches import Scores, Sketches
from .._input.design import TWO_SAMPLES
from .._notes import Note
from ..core._robust import cosine
from . import analytic, tails
from .evidence import FEW_COVARIATES, PAIRS_A_NODE, SPREAD_TAILS, Evidence, ListedPairs
from .score import dense, terms, units

_HEAVY = 1.2  # a typical term's x^2 r^2, over that of Gaussian rows


def _with_other_ends(
    evidence: Evidence, nodes: Host, where: Host, log_p: Host, alpha: float
) -> Evidence:
    """An edge has two ends. Once a node is rejected, its strongest partner is tested on that pair.

    That needs no correction for the partner's other features, though the adjusted p-value is never
    put below the partner's own. Nothing is rejected this way unless
    something was already, so the level is unchanged when nothing differs. ``where`` has each
    result's place in ``nodes``, and ``log_p`` belongs to the listed pairs.
    """
    assert evidence.pairs is not None and evidence.pvalue_adjusted is not None
    assert evidence.pvalue is not None
    (test, feature, *_), adjusted = evidence.pairs, evidence.pvalue_adjusted.copy()
    made = np.flatnonzero(evidence.scores.tested)
    result = dict(zip(nodes[where[made].astype(int)].tolist(), made, strict=True))
    ends = list(zip(nodes[test].tolist(), feature.tolist(), strict=True))
    pvalue = dict(zip(ends, np.exp(log_p) * len(made), strict=True))
    for node, partner in (ends[i] for i in np.unique(test, return_index=True)[1]):
        if node in result and partner in result:
            second = max(evidence.pvalue_adjusted[result[node]], pvalue.get((partner, node), 1))
            adjusted[result[partner]] = min(adjusted[result[partner]], second)
    adjusted = np.maximum(adjusted, evidence.pvalue)
    return replace(evidence, pvalue_adjusted=adjusted, reject=adjusted <= alpha)


def _by_test(sketches: Sketches, scores: Scores, values: Host) -> Host:
    shape = (-1,) if sketches.nodewise else scores.p.shape
    return np.where(scores.tested, sketches.by_test(values.reshape(shape)), np.nan)


def _listed(sketches: Sketches) -> int:
    return min(PAIRS_A_NODE, sketches.fit.budget.width) if sketches.nodewise else 1


def largest_scores(sketches: Sketches) -> tuple[Scores, ListedPairs]:
    """For shuffles to calibrate: each test's largest robust score, and its strongest pairs."""
    scores, count = sketches.sizes(), _listed(sketches)
    independent = units.independent(sketches, TWO_SAMPLES)
    pairs = terms.strongest(independent.rows, TWO_SAMPLES, count, progress=False)
    z = np.where(pairs.z2 > 0, independent.least_scores(pairs), 0)
    largest = _by_test(sketches, scores, z.reshape(-1, count).max(axis=1))
    scores = replace(scores, f2=scores.f2_at(largest))
    return scores, ListedPairs(pairs.test, pairs.feature, z)


def infer(problem: Problem, sketches: Sketches) -> Evidence:
    options, scores, contrast = problem.options, sketches.sizes(), problem.design.contrast
    scores = replace(scores, p=scores.p * len(contrast.level))
    independent = units.of_problem(problem, sketches)
    rows, by_test = independent.rows, partial(_by_test, sketches, scores)
    pairs = independent.candidates(_listed(sketches), options.progress)
    log_p, leads = independent.log_pvalues(pairs), np.unique(pairs.test, return_index=True)[1]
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
    evidence = analytic.from_log_pvalues(problem, scores, statistic, log_test)
    listed = ListedPairs(pairs.test, pairs.feature, tails.normal_score(log_p))
    if problem.design.modifier is not None:
        listed = listed._replace(comparison=pairs.comparison, cosine=cosine(pairs.levels))
    evidence = replace(evidence, pairs=listed, unchecked=False)
    if options.test != "sparse" and independent.kept.min() < FEW_COVARIATES:
        kurtosis = np.median(pairs.kurtosis[:, leads], axis=1).max() / np.nanmax(
            scores.p, initial=1
        )
        if kurtosis > _HEAVY and evidence.reject.any():
            advice = "The sparse test allows for that."
            evidence.notes.append(Note("{why}.", advice, why=SPREAD_TAILS, false_hits=True))
    family_wise = options.correction in ("holm", "bonferroni") and len(contrast.level) == 1
    if rows.local and rows.nodes is not None and family_wise:
        where = sketches.by_test(np.arange(len(rows.nodes)))
        return _with_other_ends(evidence, rows.nodes, where, log_p, options.alpha)
    return evidence
