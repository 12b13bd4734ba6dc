"""Choosing features by their variance."""

from collections.abc import Sequence

import numpy as np

from .._backend.arrays import Host
from .._options import Options

Spread = tuple[int, Host, Host]  # rows, means, sums of squares about them


def combine(spreads: Sequence[Spread]) -> Spread:
    count = sum(n for n, _, _ in spreads)
    mean = np.sum([n * m for n, m, _ in spreads], axis=0) / count
    return count, mean, np.sum([s + n * (m - mean) ** 2 for n, m, s in spreads], axis=0)


def by_variance(spreads: Sequence[Spread], needed: Sequence[int], options: Options) -> Host:
    """The columns to keep, in order. The variance is over all rows, blind to the labels."""
    count, _, squares = combine(spreads)
    variance = squares / (count - 1)
    largest = variance.max()
    variance[list(needed)] = np.inf
    best = np.argsort(-variance, kind="stable")[: options.top and max(options.top, len(needed))]
    best = best[variance[best] >= (options.min_variance or 0)]
    if len(best) < 2:
        raise ValueError(
            f"min_variance={options.min_variance} leaves {len(best)} features; the largest "
            f"variance is {largest:.3g}. Lower it, or use top=."
        )
    return np.sort(best)
