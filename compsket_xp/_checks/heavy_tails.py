"""Whether the noise, and in a scan the features, have heavier tails than Gaussian ones."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._backend.arrays import Array, Host
from .._fit.sketches import FullSketches
from .._infer.evidence import FEW_COVARIATES, SPREAD_TAILS, Evidence
from .._infer.multiple import smallest
from ..core import _residuals
from . import variances
from .variances import Doubt

OUTLIERS = "some features have heavy tails or outliers"
_HEAVIER = 1.5  # the smaller sample's kurtosis over the other's: from here on, shuffles mislead
_HEAVIER_SHARED = 1.3  # the same for the kurtosis that the tests share, which ranks leave in
_SHARE_AT_WEAK_HITS = 50  # times a check's level, for a single test: no other check sees its design
_LIKELY = 0.05  # a chance that shows heavy tails, where they are known to do harm
_WEAK_HIT = 1e-4  # a p-value that tails too slight to be seen could account for
_RULING_ROWS = 4  # rows over kurtosis: a column's squares lie in about so few, if outliers rule it
_FEWEST_ROWS = 8  # below this a sample's kurtosis says nothing
_ROWS_A_COLUMN = 4  # for leverages: with fewer, they are all alike whatever the tails


class Examined(NamedTuple):
    """What is looked at in one sample."""

    side: int
    n: int  # rows
    q: int  # residuals whose leverages are taken together, or 0


def examined(counts: list[int], together: int) -> tuple[Examined, ...]:
    """For samples with so many rows. At most so many residuals can be taken ``together``."""
    each = ((side, n, min(n // _ROWS_A_COLUMN, together)) for side, n in enumerate(counts))
    return tuple(Examined(side, n, q * (q > 1)) for side, n, q in each if n >= _FEWEST_ROWS)


def measures(r: Array, x: Array, sizes: Array | None, q: int, shuffled: bool) -> dict[str, Array]:
    """Of one sample's residuals r, their partners x, and the ``sizes`` of a fixed design's rows."""
    found = _residuals.shape(r, x)._asdict()
    if sizes is not None:
        found["growth"] = _residuals.growth(r, x, sizes)
    if shuffled:
        found["shared"] = _residuals.shared_kurtosis(r)
    if q:
        found["leverages"] = _residuals.leverage_spread(r[:, :q])
    return found


def _kurtosis_tail(kurtosis: float, n: int) -> float:
    """Anscombe and Glynn's (1983) upper tail for n Gaussian rows, as in scipy's kurtosistest."""
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skew *= math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    shape = 6 + 8 / skew * (2 / skew + math.sqrt(1 + 4 / skew**2))
    score = max(kurtosis - 3 * (n - 1) / (n + 1), 0) / math.sqrt(variance)
    root = math.cbrt((1 - 2 / shape) / (1 + score * math.sqrt(2 / (shape - 4))))
    return special.ndtr((root - 1 + 2 / (9 * shape)) / math.sqrt(2 / (9 * shape)))


def _leverage_tail(spread: Host, n: int, q: int) -> Host:
    """The upper tail of Mardia's kurtosis: a gamma with its exact mean and variance."""
    mean = q * (q + 2) * (n - 1) / (n + 1)
    variance = 8.0 * q * (q + 2) * (n - 3) * (n - q - 1) * (n - q + 1)
    variance /= (n + 1) ** 2 * (n + 3) * (n + 5)
    shape = n * q * (q + 2) / (2 * (q + 8) ** 2) / 2  # from its skewness in large samples, widened
    score = (n * spread - mean) / np.sqrt(variance)
    return special.gammaincc(shape, np.maximum(shape + score * np.sqrt(shape), 0))


def _corrected(least: list[tuple[float, int]]) -> float:
    """Bonferroni's p-value, from the least of each set of p-values and the size of that set."""
    return min((chance for chance, _ in least), default=1) * max(sum(size for _, size in least), 1)


def _outliers(sketches: FullSketches) -> list[tuple[float, int]]:
    return [(2 * n * special.stdtr(n - 2, -t.max()), len(t)) for t, n in sketches.outliers()]


def outliers(sketches: FullSketches) -> float:
    """The chance of the features' farthest values."""
    return _corrected(_outliers(sketches))


@dataclass(frozen=True)
class Tails:
    """Those of the tests that are examined."""

    sketches: FullSketches
    evidence: Evidence
    tested: Host  # which of those were made
    samples: dict[Examined, dict[str, Host]]  # their ``measures``

    def _worst(self, name: str, tests: Host) -> list[tuple[float, int]]:
        """Each sample's largest kurtosis among these tests, and its rows."""
        each = self.samples.items()
        return [(float(np.fmax.reduce(x[name][tests], initial=0)), s.n) for s, x in each]

    def _kurtosis(self, name: str) -> list[tuple[float, int]]:
        count = int(self.tested.sum())
        return [(_kurtosis_tail(*own), count) for own in self._worst(name, self.tested)]

    def _features(self) -> float:
        """A single test's design is fixed, and matters only at a hit. A scan's are responses."""
        partners = self._kurtosis("partner_kurtosis") if self.sketches.nodewise else []
        return _corrected(_outliers(self.sketches) + partners)

    @cached_property
    def _pvalue(self) -> Host:
        pvalue = self.evidence.pvalue
        return np.ones(self.tested.shape) if pvalue is None else pvalue

    @property
    def _weak_hits(self) -> Host:
        return np.asarray(self.evidence.reject & (self._pvalue > _WEAK_HIT))

    @cached_property
    def _growth_chance(self) -> Host | None:
        """Where large rows are noisy they mostly are in both samples, so these are joined."""
        if not (growths := [x["growth"] for x in self.samples.values() if "growth" in x]):
            return None
        return np.asarray(special.ndtr(-np.sum(growths, axis=0) / math.sqrt(len(growths))))

    def _growth(self) -> list[Host]:
        if (chance := self._growth_chance) is None:
            return []
        chance = np.where(self._weak_hits, chance / _SHARE_AT_WEAK_HITS, chance)
        # A large difference also leaves most in the largest rows, and casts no doubt on itself.
        return [np.where(self._pvalue < variances.BEYOND_DOUBT, 1, chance)[self.tested]]

    def _hit_on_outliers(self, level: float) -> bool:
        """Those of a single test's partner. They do harm if large rows are noisy, or if they are
        so far out that they pin its coefficient in one sample, and so leave no residual."""
        if (growth := self._growth_chance) is None:
            return False
        doubted = self.evidence.reject & (self._pvalue > variances.BEYOND_DOUBT)
        worst = self._worst("partner_kurtosis", doubted)
        heavy = _corrected([(_kurtosis_tail(*own), int(doubted.sum())) for own in worst])
        if any(n < _RULING_ROWS * kurtosis for kurtosis, n in worst) and heavy < level:
            return True
        return max(heavy, smallest([growth[self._weak_hits]])) < _LIKELY

    def _row_to_row(self) -> float:
        """The chance that the size of the noise varies so much: by Mardia, Glejser, and Goldfeld
        and Quandt."""
        mixed, uneven = [], []
        for (_, n, q), x in self.samples.items():
            far, share = x["far"][self.tested], x["far_share"][self.tested]
            uneven.append(special.betainc((n - far) / 2, far / 2, 1 - share))
            mixed += [_leverage_tail(x["leverages"], n, q)] if q else []
        return min(smallest(mixed + self._growth()), smallest(uneven))

    @property
    def _crowded(self) -> bool:
        """With covariates."""
        each = zip(self.sketches.fit.columns.free, self.sketches.samples, strict=True)
        return bool(min(np.min(free) / (s.count - s.center) for free, s in each) < FEW_COVARIATES)

    def _heavier_in_smaller(self) -> bool:
        if len(self.samples) < 2 or not self.tested.any():
            return False
        (small, x), (large, y) = sorted(self.samples.items(), key=lambda own: own[0].n)
        typical = [np.median(own["kurtosis"][self.tested]) for own in (x, y)]
        return small.n < variances.UNBALANCED * large.n and bool(
            typical[0] > _HEAVIER * typical[1]
            or x["shared"].mean() > _HEAVIER_SHARED * y["shared"].mean()
        )

    def against_shuffles(self) -> str | None:
        """They allow for any tails that the samples share."""
        if self._heavier_in_smaller():
            return "the smaller sample has the heavier tails"
        chance = min(_corrected(self._kurtosis("kurtosis")), self._row_to_row())
        return SPREAD_TAILS if self._crowded and chance < _LIKELY else None

    def against_exact_t(self, level: float, doubt: Doubt) -> str | None:
        if _corrected(self._kurtosis("kurtosis")) < level:
            worst = max(self._worst("kurtosis", self.tested))[0]
            return (
                f"the residuals have heavy tails (kurtosis up to {worst:.0f}; Gaussian noise has 3)"
            )
        if self._features() < level or self._hit_on_outliers(level):
            return OUTLIERS
        if self._row_to_row() < level:
            return "the size of the noise varies from row to row"
        if self._crowded and self._growth() and doubt.at_weak_hits >= 1 and self._weak_hits.any():
            return "so many covariates could hide heavy tails in a single response"
        return None
