"""Far values: a few values, or one repeated value, beyond a wide gap from the rest of a column.

Let d_1 >= d_2 >= ... be a column's distances from its median. The k farthest are far if d_k is over
three times d_(k+1), and they are few or all one number. Otherwise they are a second cluster. A zero
is never far, and a column that is half at one value, as a dummy or a rare gene is, has none.
"""

import numpy as np

from ...backend.arrays import Array, Host, compiled, fetch, namespace
from ...backend.linalg import turned

GAP = 3
FEW_LEVELS, GAP_OF_LEVELS = 20, 10  # a dose, or the age of a few donors, has wide gaps by nature
FEW = 1 / 20  # of the rows
# Under a power tail of index a, k log(d_k / d_(k+1)) is exponential with mean 1 / a, for every k
# (Renyi). Far values lie beyond the first of these, so that a heavy tail seldom explains them.
# A code is refused, and so must lie beyond the second.
SURPRISE, SURPRISE_OF_CODE = 3, 8
FEWEST_CODED = 3  # rows: the robust score's fences are enough for fewer
FEWEST_ROWS = 20  # with fewer, wide gaps are common


def far_values(X: Host, surprise: float = SURPRISE) -> Host:
    """A mask like X, which is one group's (rows, columns)."""
    n, half = len(X), len(X) // 2
    if n < FEWEST_ROWS:
        return np.zeros(X.shape, bool)
    distance = np.abs(X - np.median(X, axis=0))
    typical = np.median(distance, axis=0)
    distance = np.where(X == 0, np.minimum(distance, typical), distance)
    order = np.argsort(-distance, axis=0)[:half]
    d, values = (np.take_along_axis(own, order, axis=0) for own in (distance, X))

    ratio, k = d[:-1] / np.where(d[1:] > 0, d[1:], np.inf), np.arange(1, half)[:, None]
    is_one_number = np.logical_and.accumulate(values[:-1] == values[0], axis=0)
    levels = 1 + np.count_nonzero(np.diff(np.sort(X, axis=0), axis=0), axis=0)
    gap = np.where(levels > FEW_LEVELS, GAP, GAP_OF_LEVELS)
    is_gap = (ratio > gap) & (k * np.log(np.maximum(ratio, 1)) > surprise)
    is_gap &= ((k <= FEW * n) | is_one_number) & (typical > 0)
    return np.asarray(distance >= np.where(is_gap, d[:-1], np.inf).min(axis=0))


@compiled()
def _usual_range(rows: Array) -> tuple[Array, Array]:
    """Each column's median, and the distance from it that twice a few of its values exceed."""
    xp, n, columns = namespace(rows), rows.shape[0], turned(rows)
    middle = xp.sort(columns, axis=-1, stable=False)[:, n // 2] * 1
    distances = xp.sort(xp.abs(columns - middle[:, None]), axis=-1, stable=False)
    return middle, distances[:, int((1 - 2 * FEW) * (n - 1))]


def may_have_far_values(some_rows: Array, low: Host, high: Host) -> Host:
    """For each column of a group, from some of its rows and its least and greatest value."""
    middle, usual = fetch(*_usual_range(some_rows))
    return np.asarray(np.maximum(high - middle, middle - low) > GAP * usual)


def is_round(values: Host) -> Host:
    """Whether each could be a code for a missing value, such as -99, 999.9 or -999.25."""
    is_nines = np.isclose(np.abs(values)[:, None], [99.9, 999.9, 999.25]).any(axis=1)
    return np.asarray((values != 0) & (values % 1 == 0) | is_nines)


def codes(X: Host) -> dict[int, float]:
    """The columns whose far values are all one number, with that number."""
    at_an_end = np.maximum(np.sum(X.min(axis=0) == X, axis=0), np.sum(X.max(axis=0) == X, axis=0))
    columns = np.flatnonzero(at_an_end >= FEWEST_CODED)
    far, found = far_values(X[:, columns], SURPRISE_OF_CODE), {}
    for place in np.flatnonzero(far.sum(axis=0) >= FEWEST_CODED):
        values, counts = np.unique(X[far[:, place], columns[place]], return_counts=True)
        if counts.max() >= max(FEWEST_CODED, counts.sum() / 2):
            found[int(columns[place])] = float(values[counts.argmax()])
    return found
