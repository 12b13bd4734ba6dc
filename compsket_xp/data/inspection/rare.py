"""Features that are mostly at their least value, where a fit on covariates does them harm.

That fit spreads a feature's few large rows over all the others. Two such features then seem to be
linked in rows where both were 0.
"""

import numpy as np

from ..._notes import Note
from ...backend import arrays
from ..samples import Samples

_EXAMINED = 256  # rows of each sample
_RARE = 0.8  # of the rows at the least value; at 0.85, half of the scans have a false hit
_ROWS_A_COVARIATE = 10  # in each cell; with 4, most scans of such features have a false hit
_SPREAD = (
    "some features are mostly at one value, and the fit on the covariates spreads their few other "
    "rows over all.",
    "Leave out those features, or {covariates}.",
)


def has_many_covariates(samples: Samples) -> bool:
    """Whether they are too many for the robust score's weights to make up for that."""
    each = ((own.covariates, own.count) for own in samples.groups)
    return any(Z is not None and Z.shape[-1] * _ROWS_A_COVARIATE > count for Z, count in each)


def warning(samples: Samples) -> list[str]:
    if samples.groups[0].covariates is None:
        return []
    some = [own.at_hand().excerpt(_EXAMINED).rows.dense() for own in samples.groups]
    rows = np.concatenate(arrays.fetch(*some), axis=-2)
    rare = np.mean(rows == rows.min(axis=-2, keepdims=True), axis=-2) > _RARE
    return [Note(*_SPREAD, false_hits=True)] if rare.sum(axis=-1).max() > 1 else []
