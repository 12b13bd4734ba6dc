"""Corrections for many tests."""

import numpy as np
from scipy import special

from ..backend.arrays import Host


def adjust(pvalue: Host, correction: str) -> Host:
    """Adjusted p-values. NaN marks a test that was not made, and is not in the family."""
    made = ~np.isnan(pvalue)
    p, out = pvalue[made], pvalue.copy()
    if correction == "bonferroni":
        p = p * p.size
    elif correction == "holm":
        order = np.argsort(p)
        p[order] = np.maximum.accumulate(p[order] * np.arange(p.size, 0, -1))
    elif correction in ("bh", "by") and p.size:
        from scipy.stats import false_discovery_control

        p = false_discovery_control(p, method=correction)
    out[made] = np.minimum(p, 1)
    return out


def smallest(pvalues: list[Host]) -> float:
    """The least of these p-values after Bonferroni's correction, or 1 if there is none."""
    known = np.concatenate([(), *pvalues], axis=None)
    known = known[~np.isnan(known)]
    return min(float(known.min(initial=1) * max(len(known), 1)), 1.0)


def of_smallest(pvalue: Host, family: int, correction: str) -> Host:
    """Adjusted p-values for some of a ``family`` of tests, in rising order. The rest count as 1."""
    if correction == "bonferroni":
        return np.minimum(pvalue * family, 1)
    penalty = special.digamma(family + 1) + np.euler_gamma if correction == "by" else 1
    ratios = pvalue * family * penalty / np.arange(1, len(pvalue) + 1)
    return np.minimum(np.minimum.accumulate(ratios[::-1])[::-1], 1)
