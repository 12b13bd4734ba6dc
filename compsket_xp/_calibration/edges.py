"""The test of each pair of a node and a feature.

All ordered pairs are one family: Bonferroni's, or that of the shuffles' largest score.
"""

import numpy as np
from scipy import special

from .._backend.arrays import Host
from .._sketching import partners
from .._sketching.factorise import Factorisation
from . import tails
from .decision import Decision

_SCREEN = 0.999  # pairs are screened on the device a little below the bar, in case of rounding
_TIE = 100  # roundings within which a shuffle counts as reaching a score


def _critical_score(decision: Decision, alpha: float) -> Host:
    scores, maxima = decision.scores, decision.null_maxima
    if maxima is not None:
        allowed = int(round(alpha * (len(maxima) + 1), 9))
        return np.asarray(maxima[-allowed] if allowed else np.inf)
    tail = alpha / max(np.nansum(scores.p), 1) / 2
    return -(special.ndtri(tail) if scores.dof is None else special.stdtrit(scores.dof, tail))


def _adjusted(decision: Decision, score: Host) -> Host:
    scores, maxima = decision.scores, decision.null_maxima
    if maxima is None:
        return np.minimum(np.exp(tails.log_two_sided(score, scores.dof)) * np.nansum(scores.p), 1)
    reached = len(maxima) - np.searchsorted(maxima, score * (1 - _TIE * scores.eps))
    return (1 + reached) / (1 + len(maxima))


def table(
    decision: Decision, factorisation: Factorisation, nodes: Host, alpha: float
) -> dict[str, Host]:
    """The pairs that differ, strongest first. ``nodes`` has each test's column."""
    bar = decision.scores.f2_at(np.sqrt(_SCREEN) * _critical_score(decision, alpha))
    hits = np.flatnonzero(decision.scores.f2 > bar)
    pairs = partners.direct_pairs(factorisation, nodes[hits], bar[hits])
    node, b, h = nodes[hits][pairs.test], pairs.b, pairs.h
    scores = decision.scores.of_pairs(hits[pairs.test], b**2 / h)
    score, adjusted = scores.largest, _adjusted(decision, scores.largest)
    length = factorisation.columns.length
    difference = 2 * b * scores.norm / (h + b**2) / length[pairs.feature]
    order = np.argsort(-score, kind="stable")
    order = order[adjusted[order] <= alpha]
    unordered = np.minimum(node, pairs.feature) * len(length) + np.maximum(node, pairs.feature)
    order = order[np.sort(np.unique(unordered[order], return_index=True)[1])]
    columns = {"node": node, "partner": pairs.feature, "sign": np.sign(b).astype(int)}
    columns.update(difference=difference, std_error=np.abs(difference) / score)
    columns.update(statistic=np.sign(b) * score, pvalue_adjusted=adjusted)
    return {name: values[order] for name, values in columns.items()}
