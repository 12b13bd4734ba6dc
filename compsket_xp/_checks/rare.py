"""Features that are mostly at their least value, where a fit on covariates does them harm.

That fit spreads a feature's few large rows over all the others. Two such features then seem to be
linked in rows where both were 0.
"""

import numpy as np

from .._fit.problem import Problem
from .._notes import Note
from ..backend import arrays

_EXAMINED = 256  # rows of each sample
_RARE = 0.8  # of the rows at the least value; at 0.85, half of the scans have a false hit
_ROWS_A_COVARIATE = 10  # in each cell; with 4, most scans of such features have a false hit
_SPREAD = (
    "some features are mostly at one value, and the fit on the covariates spreads their few other "
    "rows over all.",
    "Leave out those features, or {covariates}.",
)


def has_many_covariates(problem: Problem) -> bool:
    """Whether they are too many for the robust score's weights to make up for that."""
    each = ((own.covariates, own.count) for own in problem.samples)
    return any(Z is not None and Z.shape[-1] * _ROWS_A_COVARIATE > count for Z, count in each)


def warning(problem: Problem) -> list[str]:
    if problem.samples[0].covariates is None:
        return []
    some = [own.at_hand().excerpt(_EXAMINED).rows.dense() for own in problem.samples]
    rows = np.vstack(arrays.fetch(*some))
    rare = np.mean(rows == rows.min(axis=0), axis=0) > _RARE
    return [Note(*_SPREAD, false_hits=True)] if rare.sum() > 1 else []
