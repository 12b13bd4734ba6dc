"""Whether the noise has one variance in both samples.

A true difference also leaves more in one sample's residuals, and each check here has to tell the
two apart. Noise that is wider in the smaller sample is what gives false hits.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._backend.arrays import Host
from .._fit.columns import Columns
from .._fit.sketches import FullSketches
from .._infer import tails
from .._infer.evidence import Evidence
from .._infer.multiple import smallest

_NOISE_MARGIN = 4  # a squared score this far above 2 log p is a difference, not chance
# A difference in variance is harmless below the first ratio, and always of note above the second.
_SLIGHT_RATIO, _GROSS_RATIO = 1.1, 1.5
BEYOND_DOUBT = 1e-6  # a p-value that no choice of method would turn into an acceptance
UNBALANCED = 0.6  # one sample's rows over the other's: from here down, its noise rules a score
_SAFE_HIT = 1e-3  # a family-wise p-value at which a hit would stand under the robust method too
_SLIGHT_INFLATION = 1.05  # of t^2: less than this seldom changes a decision
_HARMFUL_INFLATION = 0.6  # over log p: added to a factor of t^2, it about triples the level
# Multiples of a check's level. These two find most of the harm, and the first arises only at a hit.
_SHARE_AT_HITS, _SHARE_THROUGHOUT = 6, 2.5


class Doubt(NamedTuple):
    """How readily the data are taken to speak against a method, at the level ``alpha``."""

    alpha: float
    false_alarm: float  # the chance of that on Gaussian data
    at_weak_hits: float  # and where it would overturn a hit
    dense: bool = False  # the hits are the dense test's, so no one column accounts for them


def beyond_chance(columns: Columns) -> Host:
    """The share of |z|^2 that a column must explain to be more than chance."""
    count = columns.used.sum(axis=-1, keepdims=True)
    return np.asarray((2 * np.log(count + 1) + _NOISE_MARGIN) / np.maximum(columns.m, 1))


def _pillai_tail(trace: float, p: float, n_a: float, n_b: float) -> float:
    """The upper tail of tr(Ga (Ga + Gb)^-1) for one covariance: a beta with its exact moments."""
    n, low, high = n_a + n_b, max(p - n_b, 0), min(p, n_a)
    variance = 2 * p * n_a * n_b * (n - p) / (n**2 * (n - 1) * (n + 2))
    mean, seen = ((x - low) / (high - low) for x in (p * n_a / n, trace))
    size = mean * (1 - mean) * (high - low) ** 2 / variance - 1
    return float(special.betainc((1 - mean) * size, mean * size, min(max(1 - seen, 0), 1)))


@dataclass(frozen=True)
class Noise:
    """That of the ``tests`` that are examined. Each check gives a chance and a variance ratio."""

    sketches: FullSketches
    evidence: Evidence
    tests: Any
    squares: list[Host]  # of the pooled fit's residuals, in each sample

    def _small_first(self, pair: Sequence[Host]) -> list[Host]:
        return [
            pair[i] for i in np.argsort([s.count for s in self.sketches.samples], kind="stable")
        ]

    @property
    def _free(self) -> list[Host]:
        return self._small_first(self._columns.free)

    def _ratio(self, explained: Any, high: int = 0, part: Any = 1) -> tuple[Host, Host]:
        """The smaller sample's residual variance over the other's, or the reverse; its chance.

        A difference has ``explained`` a share of all squares. This ``part`` of it is taken from
        that sample first.
        """
        dof, squares = map(self._small_first, (self.sketches.fit.residual_dof, self.squares))
        taken = part * explained * (squares[0] + squares[1])
        left = np.maximum(squares[high] - taken, 0)
        ratio = (left / dof[high]) / (squares[1 - high] / dof[1 - high])
        # Fitting mixes the samples' noise, which steadies the ratio as if no rows were spent.
        return ratio, special.fdtrc(self._free[high], self._free[1 - high], ratio)

    @property
    def _columns(self) -> Columns:
        return self.sketches.fit.columns

    @property
    def _strongest(self) -> Host:
        """The share of |z|^2 that each test's strongest column explains."""
        f2 = self.evidence.scores.f2[self.tests]
        return np.asarray(f2 / (1 + f2))

    @property
    def _part_in_small(self) -> Host:
        """Of a sketch column's squares, for Gaussian designs: 1 - pi, less what the fit mixes."""
        small, other = self._free
        pi, spent = small / (small + other), self._columns.rank / (small + other)
        return np.asarray(1 - pi - spent * (1 - 2 * pi))

    def _inflation(self, ratio: Any) -> Host:
        """The growth of t^2 when the smaller sample has ``ratio`` times the variance."""
        small, other = self._free
        return np.maximum((other * ratio + small) / (small * ratio + other), 1)

    def _score_at(self, pvalue: Any) -> Host:
        """The score that has this p-value, once corrected for a test's columns."""
        scores = self.evidence.scores
        tail = pvalue / np.fmax.reduce(scores.p, axis=-1, keepdims=True) / 2
        return -(special.ndtri(tail) if scores.dof is None else special.stdtrit(scores.dof, tail))

    def _anywhere(self, explained: Host) -> tuple[float, float]:
        """In any test, and in either sample."""
        scores, beyond_doubt = self.evidence.scores, self._score_at(BEYOND_DOUBT)
        chances, worst = [], 1.0
        largest, tested = scores.largest[self.tests], scores.tested[self.tests]
        for ratio, chance in (self._ratio(explained, high) for high in (0, 1)):
            # A node that has been rewired has another noise level too, which casts no doubt on it.
            certain = largest / np.sqrt(np.maximum(ratio, 1)) > beyond_doubt
            least = np.where(
                certain, np.inf if self.sketches.nodewise else _GROSS_RATIO, _SLIGHT_RATIO
            )
            chances.append(np.where(tested, np.where(ratio > least, chance, 1), np.nan))
            worst = np.max(ratio, where=chances[-1] < 1, initial=worst)
        return smallest(chances), worst

    def _at_hits(self) -> tuple[float, float]:
        """In the smaller sample, among the hits that the wider noise could account for."""
        if not (hit := self.evidence.reject[self.tests]).any():
            return 1, 1
        # A single test often has several differences, so more is allowed for than its strongest.
        part = self._part_in_small if self.sketches.nodewise else 1
        (ratio, chance), scores = self._ratio(self._strongest, part=part), self.evidence.scores
        safe = self._score_at(_SAFE_HIT / (scores.tested.sum() if self.sketches.nodewise else 1))
        inflation = self._inflation(ratio)
        unsafe = scores.largest[self.tests] / np.sqrt(inflation) < safe
        doubted = hit & unsafe & (inflation > _SLIGHT_INFLATION)
        return smallest([chance[doubted]]), np.max(ratio[doubted], initial=1)

    def overturned(self, alpha: float, dense: bool) -> tuple[float, float]:
        """In the smaller sample, at the hits that a two-variance t would not make.

        A small sample can hide a ratio that is large enough to give false hits.
        """
        evidence, (small, other) = self.evidence, self._free
        scores, hit = evidence.scores, evidence.reject[self.tests] & (small < UNBALANCED * other)
        if not hit.any() or evidence.pvalue is None or evidence.pvalue_adjusted is None:
            return 1, 1
        ratio, chance = self._ratio(0 if dense else self._strongest, part=self._part_in_small)
        share = other * ratio / (other * ratio + small)
        dof = 1 / (share**2 / small + (1 - share) ** 2 / other)
        score = scores.largest[self.tests] / np.sqrt(self._inflation(ratio))
        if evidence.null_maxima is None:
            family = np.fmax(evidence.pvalue_adjusted / evidence.pvalue, 1) * scores.p
            stands = np.exp(tails.log_two_sided(score, dof)) * family[self.tests] <= alpha
        else:
            stands = score > np.quantile(evidence.null_maxima, 1 - alpha)
        doubted = hit & ~stands & (ratio > 1)
        return np.min(chance[doubted], initial=1), np.max(ratio[doubted], initial=1)

    def _throughout(self) -> tuple[float, float]:
        """In the smaller sample and most nodes: Pillai's trace sees what none shows alone."""
        if not self.sketches.nodewise:
            return 1, 1
        n_a, n_b, p = (x.item() for x in (*self._free, self._columns.rank))
        d_a, d_b = (x.item() for x in self._small_first(self.sketches.fit.residual_dof))
        trace = n_a - d_a
        if not p * n_a / (n_a + n_b) < trace < p:
            return 1, 1
        implied = (trace / d_a) / ((p - trace) / d_b)
        rewired = self._strongest > beyond_chance(self._columns) * self._inflation(implied)
        typical = np.median(np.where(rewired | np.isnan(self._strongest), 0, self._ratio(0)[0]))
        if self._inflation(typical) < 1 + _HARMFUL_INFLATION / np.log(p + 1):
            return 1, 1
        return _pillai_tail(trace, p, n_a, n_b), float(typical)

    def unequal(self, explained: Host, level: float, doubt: Doubt) -> float | None:
        """The largest ratio that any check finds at its level, if there is one."""
        checks = (
            (level, self._anywhere(explained)),
            (_SHARE_AT_HITS * level, self._at_hits()),
            (_SHARE_THROUGHOUT * level, self._throughout()),
            (doubt.at_weak_hits, self.overturned(doubt.alpha, doubt.dense)),
        )
        # Only the last is of use with shuffles: the others take heavy tails for unequal variances.
        used = checks if self.evidence.null_maxima is None else checks[-1:]
        return max((ratio for bar, (chance, ratio) in used if chance < bar), default=None)
