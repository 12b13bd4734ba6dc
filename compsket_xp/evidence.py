"""What every method returns: statistics and p-values, on the host."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from . import corrections
from .backend.arrays import Host
from .corrections import Level

_TIE = 100  # roundings within which a shuffle counts as reaching a score


class ListedPairs(NamedTuple):
    """Some tests' strongest pairs, from the strongest down, as (..., test, pair)."""

    partner: Host
    score: Host  # signed; 0 where there is no pair
    comparison: Host  # of groups, in which the pair stands out most
    cosine: Host  # of the test's residual with the partner, once that has the groups' weights
    difference: Host  # the first group's coefficient less the second's, in the data's units
    precision: Host  # that difference over its standard error

    def at(self, index: Any) -> "ListedPairs":
        return ListedPairs(*(values[index] for values in self))

    def in_order(self) -> "ListedPairs":
        order = np.argsort(-np.abs(self.score), axis=-1, kind="stable")
        return ListedPairs(*(np.take_along_axis(values, order, axis=-1) for values in self))

    @classmethod
    def of_scores(cls, partner: Host, score: Host) -> "ListedPairs":
        """With no more than their scores, which may come in any order."""
        unknown, first = np.full(score.shape, np.nan), np.zeros(score.shape, int)
        return cls(partner.astype(int), score, first, unknown, unknown, np.abs(score)).in_order()


class PairNull(NamedTuple):
    """The null distribution of a pair's score. All pairs of all tests are one family."""

    family: float  # their number
    dof: Host | None  # of Student's t; None for a normal score
    maxima: Host | None  # in place of either: the largest score of each shuffle, sorted
    eps: float  # the spacing of the dtype in which the scores were worked out

    def critical(self, alpha: float, correction: str = "bonferroni", rank: int = 1) -> float:
        """The score that the pair of this rank has to pass."""
        if self.maxima is not None:
            allowed = int(round(alpha * (len(self.maxima) + 1), 9))
            return float(self.maxima[-allowed] * (1 - _TIE * self.eps)) if allowed else np.inf
        tail = corrections.level_of(max(rank, 1), alpha, self.family, correction) / 2
        quantile = special.ndtri(tail) if self.dof is None else special.stdtrit(self.dof, tail)
        return float(-np.min(quantile))

    def adjusted(self, size: Host, correction: str = "bonferroni") -> Host:
        """The p-values of absolute scores, which for a false discovery rate must be falling."""
        if self.maxima is not None:
            reached = len(self.maxima) - np.searchsorted(self.maxima, size * (1 - _TIE * self.eps))
            return np.asarray((1 + reached) / (1 + len(self.maxima)))
        tail = special.ndtr(-size) if self.dof is None else special.stdtr(self.dof, -size)
        if correction == "bonferroni":
            return np.asarray(np.minimum(2 * tail * self.family, 1))
        return corrections.of_smallest(2 * tail, self.family, correction)


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """Arrays have one entry for each test, with NaN where none was made; or else they are None."""

    statistic: Host
    reject: Host
    sigma: Host
    pair_counts: Host  # how many scores the test's largest is the largest of
    eps: float
    pvalue: Host | None = None
    log_pvalue: Host | None = None
    pvalue_adjusted: Host | None = None
    overall_pvalue: float | None = None  # of no test at all differing

    # The paper's method has these in place of p-values.
    threshold: Host | None = None
    fallback: Host | None = None

    # Of single pairs. Without a list of them, they are read from the exact sketch.
    pairs: ListedPairs | None = None  # of the tests that are in play
    largest: Host | None = None  # each test's largest score in the exact sketch
    dof: Host | None = None  # of those scores
    maxima: Host | None = None  # each shuffle's largest score, in the order of the shuffles
    least_pvalue: float = 0.0  # that relabelling the subjects can give
    scans: int = 1  # that share the level by Bonferroni's correction
    all_scans: int = 1  # of the family, even if its scans share their relabellings instead
    differences: Callable[[float], dict[str, Host]] | None = None  # of a logistic test, at a level

    # Of the columns that were in play.
    status: Host = field(default_factory=lambda: np.zeros(0, int))
    used: Host = field(default_factory=lambda: np.zeros(0, bool))  # whether each entered the fit
    constraints: Host = field(default_factory=lambda: np.zeros(1, int))  # that the fit kept to
    is_widened: bool = False  # whether an exact fit was made in float64

    is_drawn: bool = False  # it rests on random shuffles, and not on all that there are
    looks_gaussian: bool = False  # the noise was examined, and nothing was found against that
    settings: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # warnings
    remarks: list[str] = field(default_factory=list)  # printed with the result

    @classmethod
    def of_log_pvalues(cls, log_pvalue: Host, level: Level, **more: Any) -> "Evidence":
        pvalue = np.exp(log_pvalue)
        adjusted = level.adjusted(pvalue)
        return cls(
            pvalue=pvalue,
            log_pvalue=log_pvalue,
            pvalue_adjusted=adjusted,
            reject=adjusted <= level.alpha,
            overall_pvalue=corrections.smallest(pvalue),
            **more,
        )

    @property
    def tested(self) -> Host:
        return ~np.isnan(self.pair_counts)

    @property
    def pair_null(self) -> PairNull:
        maxima = None if self.maxima is None else np.sort(self.maxima)
        return PairNull(max(float(np.nansum(self.pair_counts)), 1), self.dof, maxima, self.eps)

    def adding(
        self, notes: Sequence[str] = (), remarks: Sequence[str] = (), **settings: Any
    ) -> "Evidence":
        return replace(
            self,
            notes=[*self.notes, *notes],
            remarks=[*self.remarks, *remarks],
            settings=self.settings | settings,
        )

    def adjusted_to(self, pvalue_adjusted: Host, alpha: float) -> "Evidence":
        return replace(self, pvalue_adjusted=pvalue_adjusted, reject=pvalue_adjusted <= alpha)
