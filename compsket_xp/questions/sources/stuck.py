"""Features that are constant in one sample only, as a dead sensor or a silenced unit is."""

import numpy as np

from ...backend import arrays
from ...data.columns import ONE_SIDED
from ...data.samples import Samples

_SHARE_OF_LEVEL = 0.01  # that this test takes, so that the search beside it can keep the whole


def pvalues(samples: Samples, alpha: float) -> dict[int, float]:
    """For each such feature that chance does not explain: a p-value, corrected for all features.

    It is the chance that all the rows off the feature's usual value fall in the one sample. So a
    rare gene that a small sample happens to lack is not named.
    """
    every = samples.selection
    assert every is not None
    if not len(index := np.flatnonzero(samples.status[every.columns] == ONE_SIDED)):
        return {}
    chance, n = np.full(len(index), 2.0 * len(every.columns)), sum(samples.counts)
    for group in every.groups:
        values = arrays.to_host(group.rows.columns(index).dense())
        chance *= (group.count / n) ** np.sum(values != np.median(values, axis=0), axis=0)
    each = zip(every.columns[index].tolist(), chance.tolist(), strict=True)
    return {j: own for j, own in each if own <= _SHARE_OF_LEVEL * alpha}
