"""Corrections for many tests, on the host."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .backend.arrays import Host


class Level(NamedTuple):
    """The error rate that is to hold over a family of tests."""

    alpha: float = 0.05
    correction: str = "none"
    spans_batch: bool = False  # or else each entry of a batch is a family of its own

    def adjusted(self, pvalue: Host) -> Host:
        return (adjust_together if self.spans_batch else adjust)(pvalue, self.correction)


def adjust(pvalue: Host, correction: str) -> Host:
    """Adjusted p-values, with one family along the last axis. NaN marks a test not made."""
    if correction == "none":
        return np.minimum(pvalue, 1)
    family = np.sum(~np.isnan(pvalue), axis=-1, keepdims=True)
    order = np.argsort(pvalue, axis=-1)  # which puts NaN last
    rising = np.take_along_axis(pvalue, order, axis=-1)
    if correction == "holm":
        steps = np.maximum.accumulate(rising * (family - np.arange(rising.shape[-1])), axis=-1)
    else:
        steps = of_smallest(rising, family, correction)
    adjusted = np.empty_like(steps)
    np.put_along_axis(adjusted, order, np.minimum(steps, 1), axis=-1)
    return adjusted


def adjust_together(pvalue: Host, correction: str) -> Host:
    """The same, with all entries as one family."""
    return adjust(pvalue.ravel(), correction).reshape(pvalue.shape)


def smallest(pvalues: Host) -> float:
    """The least of these p-values after Bonferroni's correction, or 1 if there is none."""
    known = pvalues[~np.isnan(pvalues)]
    return min(float(known.min(initial=1) * max(len(known), 1)), 1.0)


def level_of(rank: Host | int, alpha: float, family: Host | float, correction: str) -> Host:
    """The bar for the p-value of this rank, under "bonferroni", "bh" or "by"."""
    if correction == "bonferroni":
        return np.asarray(alpha / family + 0 * rank)
    harmonic_sum = special.digamma(family + 1) + np.euler_gamma if correction == "by" else 1
    return np.asarray(alpha * rank / family / harmonic_sum)


def of_smallest(pvalue: Host, family: Host | float, correction: str) -> Host:
    """Adjusted p-values for some of a `family` of tests, in rising order. The rest count as 1."""
    rank = np.arange(1, pvalue.shape[-1] + 1)
    ratios = pvalue / level_of(rank, 1, np.maximum(family, 1), correction)
    return np.minimum(np.fmin.accumulate(ratios[..., ::-1], axis=-1)[..., ::-1], 1)
