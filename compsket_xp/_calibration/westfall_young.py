"""Permutation p-values, with Westfall and Young's maxima in place of Holm and Bonferroni."""

from dataclasses import dataclass

import numpy as np

from .._backend.arrays import SINGLE, Host
from . import multiple

_FORMS = {"holm": "westfall-young step-down", "bonferroni": "westfall-young single-step"}
# A shuffle that only reorders the data must count, whatever rounding does to its statistic.
_TIE_SINGLE, _TIE_DOUBLE = 1e-4, 1e-8


@dataclass(frozen=True)
class Tally:
    """Counts the shuffles that reach the ``observed`` statistics. NaN marks a test not made."""

    observed: Host
    correction: str
    eps: float

    def exceedances(self, shuffled: Host) -> Host:
        """Where one shuffle reaches each statistic: alone, and by the correction's maximum."""
        observed, tie = self.observed, _TIE_SINGLE if self.eps >= SINGLE else _TIE_DOUBLE
        bar = observed - tie * np.maximum(np.abs(observed), 1)
        shuffled = np.where(np.isnan(shuffled) | np.isnan(observed), -np.inf, shuffled)
        maxima = np.full_like(shuffled, shuffled.max())
        if self.correction == "holm":  # among the tests that the data rank no higher
            order = np.argsort(observed)
            maxima[order] = np.maximum.accumulate(shuffled[order])
        return np.stack([shuffled >= bar, maxima >= bar]).astype(int)

    def pvalues(self, counts: Host, shuffles: int) -> tuple[Host, Host]:
        """The p-values and the adjusted ones, from summed ``exceedances``."""
        pvalue, adjusted = np.where(np.isnan(self.observed), np.nan, (1 + counts) / (1 + shuffles))
        if self.correction not in _FORMS:
            return pvalue, multiple.adjust(pvalue, self.correction)
        order = np.argsort(-self.observed)
        adjusted[order] = np.maximum.accumulate(adjusted[order])
        return pvalue, adjusted

    def settings(self) -> dict[str, str]:
        return {"correction": _FORMS[self.correction]} if self.correction in _FORMS else {}
