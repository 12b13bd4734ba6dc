"""Whether single rows rule the variance of some features, as a share's split does its returns."""

import numpy as np

from .._fit.scan import Scan
from ..backend import arrays, linalg

_RULED = 0.25  # of a feature's sum of squares, in one row
_SHARE = 0.02  # of the features: fewer hardly move a sum over all pairs
_FEWEST_ROWS = 100  # with fewer, a Gaussian row can hold that much


def are_gross(problem: Scan) -> bool:
    """A feature that is mostly at its least value, as a rare gene is, has no outlier."""
    for sample, (low, high) in zip(problem.samples, problem.extents, strict=True):
        if sample.count < _FEWEST_ROWS:
            continue
        fit = sample.with_rows(sample.rows, covariates=None).adjusted(problem.work_dtype)
        squares, mean = arrays.fetch(linalg.total(map(linalg.column_squares, fit)), fit.mean)
        is_rare = (mean - low) ** 2 * sample.count < squares
        ruled = np.maximum(high - mean, mean - low) ** 2 > _RULED * squares
        if np.mean(ruled & ~is_rare) > _SHARE:
            return True
    return False
