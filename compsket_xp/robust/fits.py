"""Step 2: regress each node on the other features, with the groups pooled.

No one fit suits every network. A score's power grows as its fit's generalised cross-validation
(GCV) error falls, so each node takes the best of three. The choice never sees the groups' labels.
Arrays are (..., node, feature), and `nodes` is a column of positions.
"""

from functools import partial
from typing import NamedTuple

from ..backend.arrays import Array, compiled, namespace
from ..backend.rowwise import at_least, in_strips, pick, put, row_dots, take_rows
from .ridges import Ridge, Ridges

LARGE_COEFFICIENT = 4  # in standard errors. A larger one is freed from the strong penalty
FREEING_STEPS = 3  # more gain only on tight chains, which two neighbours fit better
MARGIN = 0.9  # another fit replaces the strong ridge only if its error is below this share
LEAST_FREE_SHARE = 0.1  # of the rows. A fit that leaves fewer has no error to compare
EXACT_FIT = 1e-5  # a residual variance below this is rounding, which differs between the groups
LEAST_PARTIAL_VARIANCE = 1e-6  # of a feature given the first neighbour: less is rounding
TINY = 1e-30  # makes the step 0 where nothing is freed


class Fit(NamedTuple):
    weights: Array  # minus the coefficients, with 0 in the node's own column
    explained: Array  # (..., node, 1): the variance that they take from the node
    parameters: Array  # (..., 1, 1): the effective number that each node's fit spends


@compiled()
def residual_weights(nodes: Array, ridges: Ridges, n: Array, p: Array) -> tuple[Array, Array]:
    """The weights that turn the features into each node's residual under its best fit; and the
    share of the n rows that this fit leaves free."""
    best = partial(_best_fit, ridges, n, p)
    return in_strips(best, nodes, height=ridges.correlations.strip_height())


def _best_fit(ridges: Ridges, n: Array, p: Array, nodes: Array) -> tuple[Array, Array]:
    xp, node_variance = namespace(nodes), take_rows(ridges.variances, nodes)
    correlations = put(ridges.correlations.rows(nodes), nodes, 0.0)

    weights, explained, parameters = strong_ridge(ridges.strong, correlations, nodes, n)
    free_share = at_least(1 - parameters / n, LEAST_FREE_SHARE)
    error = MARGIN * (node_variance - explained) / free_share**2
    weak = weak_ridge(ridges.weak, correlations, nodes)
    for fit in weak, two_neighbors(ridges, correlations, nodes, p):
        variance, share = node_variance - fit.explained, 1 - fit.parameters / n
        gcv_error = variance / share**2
        is_better = (gcv_error < error) & (share > LEAST_FREE_SHARE) & (variance > EXACT_FIT)
        weights = xp.where(is_better, fit.weights, weights)
        free_share = xp.where(is_better, share, free_share)
        error = xp.where(is_better, gcv_error, error)
    return put(weights, nodes, 1.0), free_share


def _ridge_weights(ridge: Ridge, nodes: Array) -> Array:
    scale = take_rows(ridge.penalties, nodes) * take_rows(ridge.pivots, nodes)
    return put(ridge.smoother.rows(nodes) * (-1 / scale), nodes, 0.0)


def weak_ridge(ridge: Ridge, correlations: Array, nodes: Array) -> Fit:
    """Nearly least squares, which is the paper's sketch. It wins where a node has many links."""
    weights, penalty = _ridge_weights(ridge, nodes), ridge.penalties[..., :1, :]
    explained = penalty * row_dots(weights, weights) - row_dots(weights, correlations)
    return Fit(weights, explained, ridge.parameters)


def strong_ridge(ridge: Ridge, correlations: Array, nodes: Array, n: Array) -> Fit:
    """A ridge whose large coefficients are not shrunk. It wins on most real data.

    Each step moves the centre of the penalty towards the large coefficients, as far as an exact
    line search says. So a strong partner leaves nothing of itself in the residual.
    """
    xp, penalties, start = namespace(nodes), ridge.penalties.mT, _ridge_weights(ridge, nodes)
    node_spread = take_rows(ridge.spread / ridge.pivots, nodes)
    large = (LARGE_COEFFICIENT / n**0.5 * node_spread) * ridge.spread.mT

    # The weights are the centre of the penalty plus the gap, which is what is penalised.
    center, gap, is_free = 0.0, start, False
    for _ in range(FREEING_STEPS):
        is_free = (xp.abs(gap) > large) | is_free
        direction = xp.where(is_free, gap, 0.0)
        narrowing = ridge.smoother.times(direction)
        at_node = pick(narrowing, nodes)  # the node's own weight has to stay at 1
        narrowing = put(narrowing - start * at_node, nodes, 0.0)
        pull = direction * penalties
        step = row_dots(pull, direction) / at_least(row_dots(pull, narrowing), TINY)
        center, gap = center + step * direction, gap - step * narrowing

    # By the normal equations, the residual's covariance with a feature is minus its penalised gap.
    weights = center + gap
    return Fit(weights, row_dots(weights, gap * penalties - correlations), ridge.parameters)


def two_neighbors(ridges: Ridges, correlations: Array, nodes: Array, p: Array) -> Fit:
    """Least squares on two features, chosen in turn. It wins on tight chains, such as spectra."""
    xp, variances = namespace(nodes), ridges.variances.mT
    first = xp.argmax(correlations**2 / variances, axis=-1, keepdims=True)
    first_variance, first_covariance = pick(variances, first), pick(correlations, first)
    with_first = ridges.correlations.rows(first)
    slopes_on_first = with_first / first_variance

    partial_covariances = correlations - first_covariance * slopes_on_first
    partial_covariances = put(put(partial_covariances, nodes, 0.0), first, 0.0)
    partial_variances = at_least(variances - with_first * slopes_on_first, LEAST_PARTIAL_VARIANCE)
    partial_slopes = partial_covariances / partial_variances
    gains = partial_covariances * partial_slopes
    second = xp.argmax(gains, axis=-1, keepdims=True)
    second_slope = pick(partial_slopes, second)
    first_slope = first_covariance / first_variance - second_slope * pick(slopes_on_first, second)

    weights = put(put(xp.zeros_like(correlations), second, -second_slope), first, -first_slope)
    explained = first_covariance**2 / first_variance + pick(gains, second)
    return Fit(weights, explained, xp.log(p))  # choosing two of p costs about log p parameters
