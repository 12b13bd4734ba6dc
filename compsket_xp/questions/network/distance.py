"""How far apart two samples' correlations are, from the inner products K of blocks' own.

With U the mean inner product of different blocks, the distance is 1 - 2 U12 / (U11 + U22). No block
meets itself, so noise adds nothing: it is 0 for equal correlations, and 1 for unrelated ones.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ...backend.arrays import Host
from ...data.units import Parts

_FEWEST = 3  # blocks in each sample, so that two are left when the jackknife takes one
_CLEAR = 3  # standard errors by which U11 + U22 must be above 0, or the ratio is one of noises
_LEVEL = 0.95


def _jackknifed(K: Host, blocks: Parts) -> Host:
    """The distance and its denominator, and the jackknife's variance of each."""
    (m, n), paired = blocks.counts, blocks.paired
    first = np.arange(m + n) < m
    counted = 1 - np.eye(m + n) - (np.eye(m + n, k=m) + np.eye(m + n, k=-m)) * paired
    without = 1 - (np.tile(np.eye(m), 2) if paired else np.eye(m + n))
    kept = np.vstack([np.ones(m + n), without])

    def mean(a: Host, b: Host) -> Host:
        sums = (np.vecdot((kept * a) @ x, kept * b) for x in (K * counted, counted))
        return np.asarray(np.divide(*sums))

    within = mean(first, first) + mean(~first, ~first)
    values = np.stack([1 - 2 * mean(first, ~first) / within, within])
    each = np.split(values[:, 1:], [] if paired else [m], axis=1)
    return np.stack([values[:, 0], sum((x.shape[1] - 1) * x.var(axis=1) for x in each)])


def estimate(
    assignments: Sequence[tuple[Host, Parts]], factor: float
) -> tuple[float, tuple[float, float]]:
    """The mean over these assignments of rows to blocks, and its 95% interval; NaN if undefined.

    Dependence between the blocks multiplies its standard error by at most this `factor`.
    """
    if (fewest := min(min(blocks.counts) for _, blocks in assignments)) < _FEWEST:
        return np.nan, (np.nan, np.nan)
    (distance, within), variances = np.mean([_jackknifed(*own) for own in assignments], axis=0)
    if not within > _CLEAR * np.sqrt(variances[1]):
        return np.nan, (np.nan, np.nan)
    half = factor * special.stdtrit(fewest - 1, (1 + _LEVEL) / 2) * np.sqrt(variances[0])
    return float(distance), (float(distance - half), float(distance + half))
