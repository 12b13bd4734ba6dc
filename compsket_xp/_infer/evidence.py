"""What a method returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._fit.sketches import Scores
from ..backend.arrays import Host
from ..permutation.loop import Found
from ..permutation.westfall_young import Tally
from ..robust.nodes import NodePairs

PAIRS_A_NODE = 8  # that are listed however weak they are, where the sketch does not give the scores


class ListedPairs(NamedTuple):
    """Each node's strongest pairs. ``test`` counts the nodes that are in play."""

    test: Host
    feature: Host
    score: Host  # on the scale of the null maxima, if there are any; else a normal score
    precision: Host | None = None  # the difference over its standard error; by default the score

    def places(self, test: Host, feature: Host) -> Host:
        """Where these pairs are in the list."""
        width = self.feature.max(initial=0) + 1
        order = np.argsort(keys := self.test * width + self.feature)
        return order[np.searchsorted(keys[order], test * width + feature)]


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """Arrays are on the host, with one entry a test. Those that do not apply are None."""

    scores: Scores
    statistic: Host
    reject: Host
    sigma: Host
    pvalue: Host | None = None
    log_pvalue: Host | None = None
    pvalue_adjusted: Host | None = None
    threshold: Host | None = None
    fallback: Host | None = None
    differences: Callable[[float], dict[str, Host]] | None = None  # of a logistic test, at a level
    of_modifier: NodePairs | None = None  # the pairs of a modifier's relabelled subjects
    null_maxima: Host | None = None  # each shuffle's largest score of any pair, sorted
    maxima_in_order: Host | None = None  # the same of subjects, by the number of the labelling
    pairs: ListedPairs | None = None
    scans: int = 1  # that share the level by Bonferroni's correction, for the edges too
    least_pvalue: float = 0.0  # that relabelling the subjects can give
    overall_pvalue: float | None = None  # of no test at all differing
    unchecked: bool = True  # it assumes something of the noise that has not been looked at
    is_drawn: bool = False  # it rests on random shuffles, and not on all that there are
    gaussian: bool = False  # the noise was looked at, and seems to be
    settings: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # warnings
    remarks: list[str] = field(default_factory=list)  # printed with the result

    @classmethod
    def of_shuffles(
        cls, scores: Scores, statistic: Host, tally: Tally, found: Found, alpha: float
    ) -> "Evidence":
        pvalue, adjusted = tally.pvalues(found.counts, len(found.kept))
        return cls(
            scores=scores,
            statistic=statistic,
            reject=adjusted <= alpha,
            sigma=scores.noise_level,
            pvalue=pvalue,
            log_pvalue=np.log(pvalue),
            pvalue_adjusted=adjusted,
            null_maxima=np.sort(found.kept),
            overall_pvalue=tally.overall_pvalue(found.counts, len(found.kept)),
            unchecked=False,
            settings=tally.settings,
        )
