"""Whether single rows rule the variance of some features, as a share's split does its returns."""

import numpy as np

from ...backend import arrays, linalg
from ...data.samples import Samples

_RULED = 0.25  # of a feature's sum of squares, in one row
_SHARE = 0.02  # of the features: fewer hardly move a sum over all pairs
_FEWEST_ROWS = 100  # with fewer, a Gaussian row can hold that much


def are_gross(samples: Samples) -> bool:
    """A feature that is mostly at its least value, as a rare gene is, has no outlier."""
    for group, (low, high) in zip(samples.groups, samples.extents, strict=True):
        if group.count < _FEWEST_ROWS:
            continue
        fit = group.with_rows(group.rows, covariates=None).adjusted(samples.work_dtype)
        squares, mean = arrays.fetch(linalg.total(map(linalg.column_squares, fit)), fit.mean)
        is_rare = (mean - low) ** 2 * group.count < squares
        ruled = np.maximum(high - mean, mean - low) ** 2 > _RULED * squares
        if np.mean(ruled & ~is_rare) > _SHARE:
            return True
    return False
