"""The pooled fit of every node on all others: a ridge regression whose large coefficients are free.

C is the correlation matrix of n rows, and L a diagonal matrix of penalties. Row j of
(C + L)^-1, over its diagonal entry, holds the weights that turn the columns into node j's residual.
"""

import math
from typing import NamedTuple

from ..backend import linalg
from ..backend.arrays import Array, by_rows, compiled, namespace
from . import _tuned
from ._shapes import P, PxP, Q, QxP


class Ridge(NamedTuple):
    inverse: PxP  # of C + L
    penalty: P
    spread: P  # times that of node j over its diagonal entry: the standard error of a coefficient


@compiled(uses_up=("C",))
def ridge(C: PxP, load: Array) -> Ridge:
    """``load`` is p / n. A column that is left out must have 1 on the diagonal of C."""
    xp, ones = namespace(C), namespace(C).ones_like(C[0, :])
    root = linalg.inverse_root(linalg.add_diagonal(C * 1, ones * (_tuned.FIRST_PENALTY * load)))
    penalty = _tuned.PENALTY * load / linalg.dot(root, root)
    del root
    inverse = linalg.upper_syrk(linalg.inverse_root(linalg.add_diagonal(C, penalty)))
    inverse = by_rows(inverse)
    variance = linalg.diagonal(inverse) - linalg.weighted_squares(penalty[None, :], inverse)[0, :]
    return Ridge(inverse, penalty, xp.sqrt(xp.maximum(variance, xp.zeros_like(variance))))


@compiled()
def residual_weights(fit: Ridge, nodes: Q, rows: Array) -> QxP:
    """One row a node: the columns times it are the node's residual. ``rows`` is n.

    Each step moves the centre of the penalty towards the large coefficients, as far as an exact
    line search says. So a strong partner leaves nothing of itself in the residual.
    """
    xp = namespace(nodes)
    own, inverse = xp.take(linalg.diagonal(fit.inverse), nodes)[:, None], fit.inverse
    start = xp.take(inverse, nodes, axis=0) / own
    errors = xp.take(fit.spread, nodes)[:, None] / own
    bar = (_tuned.LARGE_COEFFICIENT / xp.sqrt(rows)) * errors * fit.spread
    weights, centre = start, xp.zeros_like(start)
    bar, free = linalg.set_at(bar, nodes, math.inf), start > math.inf
    for _ in range(_tuned.FREEING_STEPS):
        gap = weights - centre
        free |= xp.abs(gap) > bar
        gap = xp.where(free, gap, 0.0)
        pull = gap * fit.penalty
        change = linalg.sparse_times(pull, inverse)
        change -= start * xp.take_along_axis(change, nodes[:, None], axis=1)
        step = linalg.ratio(linalg.dot(pull, gap), linalg.dot(pull, gap - change))[:, None]
        centre, weights = centre + step * gap, weights + step * change
    return weights
