"""The test of each pair of a node and a feature.

All ordered pairs are one family: Bonferroni's, or that of the shuffles' largest score.
"""

import numpy as np
from scipy import special

from .._backend.arrays import Host
from .._sketching import partners
from .._sketching.factorise import Factorisation
from .._sketching.partners import Pairs
from . import tails
from .decision import Decision, ListedPairs

_SCREEN = 0.9995  # pairs are screened on the device a little below the bar, in case of rounding
_TIE = 100  # roundings within which a shuffle counts as reaching a score


def _dof(decision: Decision) -> Host | None:
    return decision.scores.dof if decision.pairs is None else None


def _critical_score(decision: Decision, alpha: float) -> Host:
    maxima, dof = decision.null_maxima, _dof(decision)
    if maxima is not None:
        allowed = int(round(alpha * (len(maxima) + 1), 9))
        return np.asarray(maxima[-allowed] if allowed else np.inf)
    tail = alpha / max(np.nansum(decision.scores.p), 1) / 2
    return -(special.ndtri(tail) if dof is None else special.stdtrit(dof, tail))


def _adjusted(decision: Decision, score: Host) -> Host:
    scores, maxima = decision.scores, decision.null_maxima
    if maxima is None:
        return np.minimum(
            np.exp(tails.log_two_sided(score, _dof(decision))) * np.nansum(scores.p), 1
        )
    reached = len(maxima) - np.searchsorted(maxima, score * (1 - _TIE * scores.eps))
    return (1 + reached) / (1 + len(maxima))


def _by_t(
    decision: Decision, factorisation: Factorisation, nodes: Host, critical: Host
) -> tuple[Pairs, Host]:
    """The direct pairs and their scores, when any pair's score can be read from the sketch."""
    bar = decision.scores.f2_at(critical)
    hits = np.flatnonzero(decision.scores.f2 > bar)
    pairs = partners.direct_pairs(factorisation, nodes[hits], lambda cut: bar[hits][cut, None])
    pairs = pairs._replace(test=hits[pairs.test])
    return pairs, decision.scores.of_pairs(pairs.test, pairs.b**2 / pairs.h).largest


def _by_list(
    listed: ListedPairs, factorisation: Factorisation, nodes: Host, critical: Host
) -> tuple[Pairs, Host]:
    """The same for listed scores. Given stronger pairs, a score shrinks as the pair's t does."""
    test, feature, score = (x[listed.score > critical] for x in listed)
    (hits, row), width = np.unique(test, return_inverse=True), factorisation.budget.width

    def shares(cut: slice) -> Host:
        own, bar = (cut.start <= row) & (row < cut.stop), np.full((len(hits[cut]), width), np.inf)
        bar[row[own] - cut.start, feature[own]] = (critical / score[own]) ** 2
        return bar

    pairs = partners.direct_pairs(factorisation, nodes[hits], shares, relative=True)
    keys, pairs = test * width + feature, pairs._replace(test=hits[pairs.test])
    order = np.argsort(keys)
    return pairs, score[order[np.searchsorted(keys[order], pairs.test * width + pairs.feature)]]


def table(
    decision: Decision, factorisation: Factorisation, nodes: Host, in_play: Host, alpha: float
) -> dict[str, Host]:
    """The pairs that differ, strongest first. ``nodes`` has the column of each test in play."""
    critical = _SCREEN * _critical_score(decision, alpha)
    if (listed := decision.pairs) is None:
        pairs, score = _by_t(decision, factorisation, nodes, critical)
    else:
        listed = listed._replace(test=np.flatnonzero(in_play)[listed.test])
        listed = ListedPairs(*(x[decision.scores.tested[listed.test]] for x in listed))
        pairs, score = _by_list(listed, factorisation, nodes, critical)
    node, b, adjusted = nodes[pairs.test], pairs.b, _adjusted(decision, score)
    length, norm = factorisation.columns.length, decision.scores.norm[pairs.test]
    difference = 2 * b * norm / (pairs.h + b**2) / length[pairs.feature]
    order = np.argsort(-score, kind="stable")
    order = order[adjusted[order] <= alpha]
    unordered = np.minimum(node, pairs.feature) * len(length) + np.maximum(node, pairs.feature)
    order = order[np.sort(np.unique(unordered[order], return_index=True)[1])]
    columns = {"node": node, "partner": pairs.feature, "sign": np.sign(b).astype(int)}
    columns.update(difference=difference, std_error=np.abs(difference) / score)
    columns.update(statistic=np.sign(b) * score, pvalue_adjusted=adjusted)
    return {name: values[order] for name, values in columns.items()}
