"""Finding the linear constraints that the rows obey, exactly or up to rounding.

A constraint is a direction of far less variance than all others, on which many columns depend.
One on which only a few depend is a copy or a set of dummies, and a column is set aside for it.
"""

from typing import NamedTuple

import numpy as np

from ..backend import arrays
from ..backend.arrays import Array, Host
from ..data.columns import Columns
from .constraints import least_directions

_FIRST_BLOCK, _LAST_BLOCK = 32, 512  # directions sought: more than a layer has norms, and a limit
_GAP = 10  # between eigenvalues. Real data without a constraint show up to about 3
_CHANCE = 1e-6  # of so wide a gap in Gaussian data with few spare rows
# Where the next direction is small too and makes up this share of the inverse, the eigenvalues
# trail off towards zero, as under a random square mixing. One such in 100 has this gap.
_TRAILING_SHARE, _TRAILING_GAP = 0.1, 1e4
_MANY = 8  # columns: more than copies and small sets of dummies involve
_FEWEST, _NEARLY_ALL = 4, 0.75  # but fewer will do, if they are this share of all columns
_DEPENDS = 1 / 3  # a column depends on a direction that adds this much to its variance inflation
_CHANCE_LOADING = 20  # over m: what any direction may add by chance, a chi-squared's far tail


class Constraints(NamedTuple):
    directions: Host  # orthonormal columns, for features scaled to unit length
    narrow: Host  # the features in copies and small sets, if there are any beside them
    blurred: bool = False  # whether they hold less closely than rounding would explain


def suspected(condition: float, columns: Columns) -> bool:
    """Whether the condition number is more than correlation and few rows commonly give."""
    p = columns.used.sum(axis=-1).max()
    least_by_chance = (1 - np.sqrt(p / (p + columns.m.max()))) ** 2  # Marchenko and Pastur's edge
    return bool(p >= _FEWEST and condition > 2 * _GAP and condition * least_by_chance > _GAP / 3)


def _spectrum(U: Array, used: Host) -> tuple[Host, Host, Host]:
    """The largest eigenvalues of U U', their vectors, and its diagonal."""
    size = _FIRST_BLOCK
    while True:
        start = np.random.default_rng(0).standard_normal((len(used), min(size, len(used))))
        V, R, inflation = arrays.fetch(*least_directions(U, arrays.to_device(start, U)))
        _, singular, turn = np.linalg.svd(R)
        values = singular**2
        all_alike = values[-1] > _GAP**3 and np.all(values[:-1] < _GAP * values[1:])
        if not all_alike or size >= min(_LAST_BLOCK, len(used) // 2 + 1):
            return values, V @ turn.T, inflation
        size *= 4


def find(U: Array, columns: Columns, floor: float, only_rounding: bool) -> Constraints | None:
    """U U' is the inverse of the scaled Gram matrix, whose eigenvalues are no less than ``floor``.

    ``only_rounding`` accepts no blur beyond that of the stored numbers.
    """
    values, vectors, inflation = _spectrum(U, columns.used)
    p, m = int(columns.used.sum()), columns.m.item()
    blur = columns.noise**2 @ vectors**2
    for k in range(min(len(values) - 1, p // 2), 0, -1):
        gap = values[k - 1] / values[k]
        if gap < max(_GAP, _CHANCE ** (-2 / (k * (m + k)))):
            continue
        rest = np.maximum(inflation - vectors[:, :k] ** 2 @ values[:k], 1 / p)
        rounding = 1 / values[k - 1] < 2 * floor + blur[k - 1]
        trailing = values[k] > max(_GAP, _TRAILING_SHARE * rest.sum())
        stored = rounding and blur[k - 1] > _GAP * floor
        if (trailing and gap < _TRAILING_GAP and not stored) or (only_rounding and not rounding):
            continue
        bar = max(_DEPENDS, _CHANCE_LOADING / m) * rest[:, None]
        if constraints := _wide(values[:k], vectors[:, :k], bar, p):
            return constraints._replace(blurred=not rounding)
    return None


def _wide(values: Host, vectors: Host, bar: Host, p: int) -> Constraints | None:
    """Pick the directions, of (p, k) ``vectors``, on which many of the p columns depend."""
    from scipy.linalg import qr

    # Eigenvectors mix directions of like variance. The echelon form takes them apart again.
    pivots = qr(vectors.T, mode="r", pivoting=True)[1][: len(values)]
    turn = np.linalg.inv(vectors[pivots])
    depends = (vectors @ turn) ** 2 / (1 / values @ turn**2) > bar
    wide = depends.sum(axis=0) >= min(_MANY, max(_FEWEST, _NEARLY_ALL * p))
    if not wide.any():
        return None
    widest = np.argsort(-np.sum(vectors**2 * values > bar, axis=0), kind="stable")
    return Constraints(vectors[:, widest[: wide.sum()]], depends[:, ~wide].any(axis=1))


def note(count: int) -> str:
    return (
        f"Note: the rows obey {count} linear constraint{'s' if count > 1 else ''}, as proportions, "
        "log-ratios and layer-normed activations do. The test allows for that, and treats all "
        "columns alike."
    )
