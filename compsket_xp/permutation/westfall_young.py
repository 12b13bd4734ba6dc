"""Permutation p-values, with Westfall and Young's maxima in place of Holm and Bonferroni."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import corrections
from ..backend.arrays import SINGLE, Host
from ..evidence import Evidence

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
        """How many shuffles (rows) reach each statistic: alone, and by the correction's maximum."""
        observed, tie = self.observed, _TIE_SINGLE if self.eps >= SINGLE else _TIE_DOUBLE
        bar = observed - tie * np.maximum(np.abs(observed), 1)
        shuffled = np.where(np.isnan(shuffled) | np.isnan(observed), -np.inf, shuffled)
        return np.stack([np.sum(x >= bar, axis=0) for x in (shuffled, self._maxima(shuffled))])

    def _maxima(self, shuffled: Host) -> Host:
        flat = shuffled.reshape(len(shuffled), self.observed.size)
        if self.correction != "holm":
            return flat.max(axis=1).reshape(-1, *(1,) * self.observed.ndim)
        order, maxima = np.argsort(self.observed, axis=None), np.empty_like(flat)
        # Among the tests that the data rank no higher.
        maxima[:, order] = np.maximum.accumulate(flat[:, order], axis=1)
        return maxima.reshape(shuffled.shape)

    @property
    def settings(self) -> dict[str, Any]:
        return {"correction": _FORMS[self.correction]} if self.correction in _FORMS else {}

    def pvalues(self, counts: Host, shuffles: int) -> tuple[Host, Host]:
        """Plain and adjusted, from the ``exceedances`` summed over all shuffles."""
        shares = (1 + counts + np.zeros((2, *self.observed.shape))) / (1 + shuffles)
        pvalue, adjusted = np.where(np.isnan(self.observed), np.nan, shares)
        if self.correction not in _FORMS:
            return pvalue, corrections.adjust_together(pvalue, self.correction)
        order = np.argsort(-self.observed, axis=None)
        adjusted.flat[order] = np.maximum.accumulate(adjusted.flat[order])
        return pvalue, adjusted

    def of_maxima(self, maxima: Host) -> Host:
        """Adjusted p-values, given each shuffle's largest statistic in a wider family."""
        shuffled = np.broadcast_to(maxima[:, None], (len(maxima), len(self.observed)))
        return self.pvalues(self.exceedances(shuffled), len(maxima))[1]

    def overall_pvalue(self, counts: Host, shuffles: int) -> float:
        """Of no test at all differing: the strongest one's, by the maximum."""
        if not (made := ~np.isnan(self.observed)).any():
            return 1.0
        reached = (counts + np.zeros((2, *made.shape)))[1][made][np.argmax(self.observed[made])]
        return float((1 + reached) / (1 + shuffles))


def evidence_of(tally: Tally, counts: Host, maxima: Host, alpha: float, **more: Any) -> Evidence:
    """From the exceedances of all shuffles, and each one's largest score."""
    pvalue, adjusted = tally.pvalues(counts, len(maxima))
    return Evidence(
        pvalue=pvalue,
        log_pvalue=np.log(pvalue),
        pvalue_adjusted=adjusted,
        reject=adjusted <= alpha,
        overall_pvalue=tally.overall_pvalue(counts, len(maxima)),
        maxima=maxima,
        **more,
    ).adding(**tally.settings)
