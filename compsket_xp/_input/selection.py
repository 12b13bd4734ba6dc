"""Choosing features by their variance."""

from collections.abc import Sequence

import numpy as np

from .._backend.arrays import Host
from .._options import Options

# Variances were made equal if this many, and this share, lie within this part of a standard error
# of the largest. Clipping after scaling lowers the others.
_FEWEST_TIED, _TIED_SHARE, _TIE = 4, 0.05, 0.02
_SCALED = (
    "The features look scaled: the largest variances are equal, so choosing by variance chooses by "
    "rounding. Choose the features before scaling, or read an unscaled layer."
)

Spread = tuple[int, Host, Host]  # rows, means, sums of squares about them


def combine(spreads: Sequence[Spread]) -> Spread:
    count = sum(n for n, _, _ in spreads)
    mean = np.sum([n * m for n, m, _ in spreads], axis=0) / count
    return count, mean, np.sum([s + n * (m - mean) ** 2 for n, m, s in spreads], axis=0)


def by_variance(
    spreads: Sequence[Spread], needed: Sequence[int], options: Options
) -> tuple[Host, list[str]]:
    """The columns to keep, in order, and any doubt. The variance is blind to the labels."""
    count, _, squares = combine(spreads)
    variance = squares / (count - 1)
    largest = variance.max()
    tied = int(np.sum(variance > largest * (1 - _TIE * np.sqrt(2 / count))))
    scaled = tied >= max(_FEWEST_TIED, _TIED_SHARE * len(variance))
    variance[list(needed)] = np.inf
    best = np.argsort(-variance, kind="stable")[: options.top and max(options.top, len(needed))]
    best = best[variance[best] >= (options.min_variance or 0)]
    if len(best) < 2:
        raise ValueError(
            f"min_variance={options.min_variance} leaves {len(best)} features; the largest "
            f"variance is {largest:.3g}. Lower it, or use top=." + (f" {_SCALED}" if scaled else "")
        )
    return np.sort(best), ([_SCALED] if scaled and len(best) < len(variance) else [])
