"""Features that are constant in one sample only, as a dead sensor or a silenced unit is."""

import numpy as np

from .._fit.columns import ONE_SIDED
from .._fit.scan import Scan
from ..backend import arrays

_SHARE_OF_LEVEL = 0.01  # that this test takes, so that the search beside it can keep the whole


def pvalues(problem: Scan) -> dict[int, float]:
    """For each such feature that chance does not explain: a p-value, corrected for all features.

    It is the chance that all the rows off the feature's usual value fall in the one sample. So a
    rare gene that a small sample happens to lack is not named.
    """
    every = problem.selected
    assert every is not None
    if not len(index := np.flatnonzero(problem.status[every.columns] == ONE_SIDED)):
        return {}
    chance, n = np.full(len(index), 2.0 * len(every.columns)), sum(every.counts)
    for sample in every.samples:
        values = arrays.to_host(sample.rows.columns(index).dense())
        chance *= (sample.count / n) ** np.sum(values != np.median(values, axis=0), axis=0)
    each = zip(every.columns[index].tolist(), chance.tolist(), strict=True)
    return {j: own for j, own in each if own <= _SHARE_OF_LEVEL * problem.options.alpha}
