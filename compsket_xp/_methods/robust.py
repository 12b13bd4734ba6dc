"""Sparse p-values that hold for heavy tails and for unequal variances, without shuffles.

core/_robust.py has the two views of a pair's score. A pair's p-value is the larger of theirs.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from .._backend.arrays import Host
from .._calibration import saddlepoint, tails
from .._calibration.decision import PAIRS_A_NODE, Decision, ListedPairs
from .._sketching import terms
from .._sketching.problem import Problem, Sketches
from .._sketching.rows import Rows
from ..core._robust import Shares, Sums, label_view, ratio, scale_view, scale_weights, spread
from . import analytic

# Besides its strongest, a node's pairs are tested if chance gives so large a score to no more
# than one node in this many. Weaker ones could not be edges.
_NODES_A_CHANCE_PAIR = 4


def _welch_score(a: Sums, b: Sums, shares: Shares, z: Host) -> Host:
    """The scale view's score ``z``, with the pair's own slope taken out of each sample's noise.

    A true difference inflates the residuals of a small sample, and so hides itself. Without it
    the score is a Welch t, which is turned back into a normal score.
    """
    n, d, before, after = shares[:2], shares[2:], [], []
    for sample, weight, rows in zip((a, b), scale_weights(a, b, shares), n, strict=True):
        before.append(rows * weight**2 * spread(sample, rows))
        after.append(before[-1] * np.maximum(1 - ratio(sample.xr**2, sample.xx * sample.rr), 0))
    dof = sum(after) ** 2 / (after[0] ** 2 / (n[0] * d[0]) + after[1] ** 2 / (n[1] * d[1]))
    log_p = tails.log_two_sided(z * np.sqrt(sum(before) / sum(after)), dof)
    return np.fmax(z, np.nan_to_num(-special.ndtri_exp(log_p - np.log(2)), posinf=0))


def _log_pvalues(rows: Rows, test: Host, feature: Host, a: Sums, b: Sums, shares: Shares) -> Host:
    """Two-sided, for each pair alone."""
    n, views = shares.n_a + shares.n_b, (label_view(a, b, shares), scale_view(a, b, shares))
    z = np.stack([ratio(np.abs(S), np.sqrt(V)) for S, V in views])
    z[1] = _welch_score(a, b, shares, z[1])
    if rows.local:  # these serve very few rows, where the two that centring takes begin to matter
        z *= np.sqrt(1 - 2 / n)
    # The label view's terms are x r, and the scale view's x r / sqrt(E). Each are centred, scaled
    # to give their sum a variance of 1, and signed so that the upper tail is the one wanted.
    one = np.ones(len(test))
    f_a, f_b = (
        np.stack([one, ratio(one, np.sqrt(spread(sample, count)))])
        for sample, count in ((a, shares.n_a), (b, shares.n_b))
    )
    mean = (f_a * a.xr + f_b * b.xr) / n
    variance = shares.n_a * shares.n_b / n**2 * (f_a**2 * a.xxrr + f_b**2 * b.xxrr - n * mean**2)
    unit = ratio(np.sign([S for S, _ in views]), np.sqrt(variance))
    factors, centre = np.stack([f_a, f_b]) * unit, mean * unit
    dtype = terms.dtype_for(rows, len(test))

    def cumulants(pairs: Host, t: Host) -> Host:
        own = test[pairs], feature[pairs], factors[..., pairs], centre[:, pairs]
        return terms.cumulants(rows, *own, t, dtype)

    return np.minimum(saddlepoint.log_upper_tail(z, cumulants).max(axis=0) + np.log(2), 0)


def _with_other_ends(
    decision: Decision, nodes: Host, where: Host, log_p: Host, alpha: float
) -> Decision:
    """An edge has two ends. Once a node is rejected, its strongest partner is tested on that pair.

    That needs no correction for the partner's other features. Nothing is rejected this way unless
    something was already, so the level is unchanged when nothing differs. ``where`` has each
    result's place in ``nodes``, and ``log_p`` belongs to the listed pairs.
    """
    assert decision.pairs is not None and decision.pvalue_adjusted is not None
    (test, feature, _), adjusted = decision.pairs, decision.pvalue_adjusted.copy()
    made = np.flatnonzero(decision.scores.tested)
    result = dict(zip(nodes[where[made].astype(int)].tolist(), made, strict=True))
    ends = list(zip(nodes[test].tolist(), feature.tolist(), strict=True))
    pvalue = dict(zip(ends, np.exp(log_p) * len(made), strict=True))
    for node, partner in (ends[i] for i in np.unique(test, return_index=True)[1]):
        if node in result and partner in result:
            second = max(decision.pvalue_adjusted[result[node]], pvalue.get((partner, node), 1))
            adjusted[result[partner]] = min(adjusted[result[partner]], second)
    return replace(decision, pvalue_adjusted=adjusted, reject=adjusted <= alpha)


def decide(problem: Problem, sketches: Sketches) -> Decision:
    scores, rows, width = sketches.sizes(), sketches.rows(), sketches.factorisation.budget.width
    count = min(PAIRS_A_NODE, width) if sketches.nodewise else 1
    top = terms.strongest(rows, count, problem.options.progress)
    chance = -special.ndtri(1 / (2 * _NODES_A_CHANCE_PAIR * width))
    test, place = np.nonzero((top.z2 > chance**2) | (np.arange(top.z2.shape[1]) == 0))
    a, b = (Sums(*(x[test, place] for x in sample)) for sample in (top.a, top.b))
    feature, shares = top.feature[test, place], Shares(*(x[test, 0] for x in top.shares))
    log_p = _log_pvalues(rows, test, feature, a, b, shares)

    def placed(values: Host) -> Host:
        shape = (-1,) if sketches.nodewise else scores.p.shape
        return np.where(scores.tested, sketches.placed(values.reshape(shape)), np.nan)

    log_test = tails.log_sidak(placed(np.where(top.z2[:, 0] > 0, log_p[place == 0], 0)), scores.p)
    decision = analytic.from_log_pvalues(problem, scores, placed(np.sqrt(top.z2[:, 0])), log_test)
    pairs = ListedPairs(test, feature, -special.ndtri_exp(log_p - np.log(2)))
    decision = replace(decision, pairs=pairs, assumes_gaussian=False)
    if (
        rows.local
        and rows.nodes is not None
        and problem.options.correction in ("holm", "bonferroni")
    ):
        where = sketches.placed(np.arange(len(rows.nodes)))
        return _with_other_ends(decision, rows.nodes, where, log_p, problem.options.alpha)
    return decision
