"""The test of each pair of a node and a feature.

All ordered pairs are one family: Bonferroni's, or that of the shuffles' largest score.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .. import corrections
from .._fit.exact import Factorisation
from ..backend.arrays import Host
from . import partners, tails
from .evidence import Evidence, ListedPairs
from .partners import Pairs

_SCREEN = 0.9995  # pairs are screened on the device a little below the bar, in case of rounding
_TIE = 100  # roundings within which a shuffle counts as reaching a score


def _dof(evidence: Evidence) -> Host | None:
    return evidence.scores.dof if evidence.pairs is None else None


def critical_score(evidence: Evidence, alpha: float) -> Host:
    maxima, dof = evidence.null_maxima, _dof(evidence)
    if maxima is not None:
        allowed = int(round(alpha * (len(maxima) + 1), 9))
        return np.asarray(maxima[-allowed] if allowed else np.inf)
    tail = alpha / max(np.nansum(evidence.scores.p), 1) / 2
    return -(special.ndtri(tail) if dof is None else special.stdtrit(dof, tail))


def adjusted_pvalues(evidence: Evidence, score: Host) -> Host:
    scores, maxima = evidence.scores, evidence.null_maxima
    if maxima is None:
        return np.minimum(
            np.exp(tails.log_two_sided(score, _dof(evidence))) * np.nansum(scores.p), 1
        )
    reached = len(maxima) - np.searchsorted(maxima, score * (1 - _TIE * scores.eps))
    return (1 + reached) / (1 + len(maxima))


def _by_t(
    evidence: Evidence, fit: Factorisation, nodes: Host, critical: Host
) -> tuple[Pairs, Host]:
    """The direct pairs and their scores, when any pair's score can be read from the sketch."""
    bar = evidence.scores.f2_at(critical)
    hits = np.flatnonzero(evidence.scores.f2 > bar)
    pairs = partners.direct_pairs(fit, nodes[hits], bar[hits])
    pairs = pairs._replace(test=hits[pairs.test])
    return pairs, evidence.scores.of_pairs(pairs.test, pairs.b**2 / pairs.h).largest


def _by_list(
    listed: ListedPairs, fit: Factorisation, nodes: Host, critical: Host
) -> tuple[Pairs, Host]:
    """The same for listed scores. Given stronger pairs, a score shrinks as the pair's t does."""
    test, feature, score = (x[listed.score > critical] for x in listed[:3])
    order = np.lexsort([feature, test])
    hits, start, row = np.unique(test[order], return_index=True, return_inverse=True)
    at = row, np.arange(len(order)) - start[row]
    shape = len(hits), at[1].max(initial=0) + 1
    features, shares = np.zeros(shape, int), np.full(shape, np.inf)
    features[at], shares[at] = feature[order], (critical / score[order]) ** 2
    pairs = partners.direct_among(fit, nodes[hits], features, shares)
    pairs = pairs._replace(test=hits[pairs.test])
    return pairs, listed.score[listed.places(pairs.test, pairs.feature)]


@dataclass(frozen=True)
class Edges:
    """``nodes`` has the column of each test, and ``in_play`` which of the tests have one."""

    evidence: Evidence
    fit: Factorisation
    nodes: Host
    in_play: Host

    def _direct(self, critical: Host) -> tuple[Pairs, Host]:
        """The pairs that pass this score, alone and given stronger pairs; and their scores."""
        if (listed := self.evidence.pairs) is None:
            return _by_t(self.evidence, self.fit, self.nodes, critical)
        listed = listed._replace(test=np.flatnonzero(self.in_play)[listed.test])
        listed = listed._replace(score=listed.score * self.evidence.scores.tested[listed.test])
        return _by_list(listed, self.fit, self.nodes, critical)

    def _once_each(self, level: float) -> tuple[Pairs, Host]:
        """The pairs that pass a family-wise level, strongest first, each in one direction."""
        pairs, score = self._direct(_SCREEN * critical_score(self.evidence, level))
        order, ends = np.argsort(-score, kind="stable"), (self.nodes[pairs.test], pairs.feature)
        unordered = np.minimum(*ends) * self.fit.budget.width + np.maximum(*ends)
        order = order[np.sort(np.unique(unordered[order], return_index=True)[1])]
        return Pairs(*(x[order] for x in pairs)), score[order]

    def _step_up(self, alpha: float, correction: str) -> tuple[Pairs, Host, Host]:
        """Benjamini and Hochberg's, counting only direct pairs: echoes are not discoveries.

        Which pairs are direct depends on the bar, and the bar on their number. So it starts from
        the most that there could be, and is raised until that many pass it.
        """
        family = max(np.nansum(self.evidence.scores.p), 2)
        penalty = special.digamma(family + 1) + np.euler_gamma if correction == "by" else 1
        count = family // 2
        while True:
            pairs, score = self._once_each(alpha * max(count, 1) / penalty)
            pvalue = np.exp(tails.log_two_sided(score, _dof(self.evidence)))
            adjusted = corrections.of_smallest(pvalue, family, correction)
            if not 0 < (passed := np.sum(adjusted <= alpha)) < count:
                return pairs, score, adjusted
            count = passed

    def _correlations(self, node: Host, partner: Host) -> Host:
        """(2, pairs): the pairs' correlations in each sample."""
        if not len(node):
            return np.empty((2, 0))
        first = np.concatenate([node, node, partner])
        second = np.concatenate([partner, node, partner])
        xy, xx, yy = np.split(self.fit.cross_products(first, second), 3, axis=1)
        return np.clip(xy / np.sqrt(xx * yy), -1, 1)

    def significant(self, alpha: float, correction: str) -> tuple[Pairs, Host, Host]:
        """The pairs that differ, strongest first; their scores; their adjusted p-values."""
        scans = self.evidence.scans
        alpha /= scans
        if correction == "bonferroni":
            pairs, score = self._once_each(alpha)
            adjusted = adjusted_pvalues(self.evidence, score)
        else:
            pairs, score, adjusted = self._step_up(alpha, correction)
        kept = adjusted <= alpha
        return Pairs(*(x[kept] for x in pairs)), score[kept], adjusted[kept] * scans

    def _difference(self, pairs: Pairs) -> Host:
        """Sample 1's coefficient less sample 2's, in the data's units."""
        (test, partner, b, h), length = pairs, self.fit.columns.length
        return np.asarray(2 * b * self.evidence.scores.norm[test] / (h + b**2) / length[partner])

    def table(self, alpha: float, correction: str) -> dict[str, Host]:
        pairs, score, adjusted = self.significant(alpha, correction)
        (test, partner, b, _), difference = pairs, self._difference(pairs)
        listed, precision = self.evidence.pairs, score
        if listed is not None and listed.precision is not None:
            precision = listed.precision[listed.places(np.cumsum(self.in_play)[test] - 1, partner)]
        columns = {"node": self.nodes[test], "partner": partner, "sign": np.sign(b).astype(int)}
        columns.update(difference=difference, std_error=np.abs(difference) / precision)
        columns.update(statistic=np.sign(b) * score, pvalue_adjusted=adjusted)
        first, second = self._correlations(self.nodes[test], partner)
        return columns | {"correlation_1": first, "correlation_2": second}
