"""Whether rows that share a value of the modifier share their levels too, as one donor's do.

They look like a series. But a range of the modifier holds only a few such runs, and the serial
variance is then too small.
"""

import numpy as np
from scipy import special

from ...backend import arrays, linalg
from ..group import pooled
from ..samples import Samples

_MOST_RUNS, _MOST_COLUMNS = 256, 64  # that are examined: more show only harmless jumps
_FEWEST_DOF = 8  # with fewer runs, most groups are a single one, and are centred by themselves
_CLIP = 2  # times a column's mean, so that a single step in one column does not hide all the others
_FALSE_ALARM = 1e-3  # on a true series


def at_each_value(samples: Samples) -> bool:
    """Whether the step into a run of one value is longer than the next step, within that run."""
    if samples.modifier is None or samples.times is None:
        return False
    order, values = np.argsort(samples.times), samples.modifier.values
    group = np.repeat(np.arange(len(samples.counts)), samples.counts)[order]
    changes = np.diff(group if values is None else np.concatenate(values)[order]) != 0
    starts = 1 + np.flatnonzero(changes[:-1] & ~changes[1:])
    starts = starts[:: len(starts) // _MOST_RUNS + 1]
    in_group = np.eye(len(samples.counts))
    of_levels = in_group[group[starts]] - in_group[group[starts - 1]]  # the groups' own are fitted
    if not len(starts) or (dof := len(starts) - np.linalg.matrix_rank(of_levels)) < _FEWEST_DOF:
        return False

    around = order[np.concatenate([starts - 1, starts, starts + 1])]
    wanted, place = np.unique(around, return_inverse=True)
    near = pooled(samples.groups).rows.subset(wanted)
    (rows,) = arrays.fetch(near.spaced_columns(min(samples.width, _MOST_COLUMNS)))
    into, within = np.diff(rows.astype(float)[place.reshape(3, -1)], axis=0)
    into -= of_levels @ np.linalg.lstsq(of_levels, into)[0]
    into, within = into**2 * len(starts) / dof, within**2
    excess = linalg.ratio(into - within, np.mean(into + within, axis=0))
    excess = np.clip(excess, -_CLIP, _CLIP).sum(axis=1)
    bar = special.stdtrit(dof - 1, 1 - _FALSE_ALARM)
    return bool(excess.mean() > bar * excess.std(ddof=1) / np.sqrt(len(starts)))
