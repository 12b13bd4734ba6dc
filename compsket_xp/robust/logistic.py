"""Whether a logistic regression differs between two groups: Rao's score, a coefficient at a time.

One regression is fitted to both groups. With its chances m and weights w = m (1 - m), a feature's
*direction* is its value in the first group and 0 in the second, less its w-weighted fit on the
design. That is the complementary sketch of the weighted rows. Its score is the direction's product
with y - m. A design is (..., column, row), and a response is (..., 1, row).
"""

from typing import NamedTuple

from ..backend import linalg
from ..backend.arrays import Array, compiled, epsilon, fetch, namespace
from ..backend.products import spd_inverse
from ..backend.rowwise import at_least

# Of standardised columns. The features' keeps the fit finite where they separate the classes.
FEATURE_PENALTY, SLIGHT_PENALTY = 1.0, 1e-3
MOST_STEPS, LONGEST_STEP = 50, 2  # of Newton's method; and of any one coefficient, in log odds
LEAST_LEFT = 0.01  # of a row's residual, once its leverage is taken off


class Fit(NamedTuple):
    coefficients: Array  # (..., 1, column)
    chances: Array  # (..., 1, row)
    covariance: Array  # (..., column, column): the inverse of the penalised information


def fit(design: Array, y: Array, penalties: Array) -> Fit:
    """`penalties` are (column,)."""
    xp = namespace(design)
    coefficients, tolerance = 0 * (y @ design.mT), epsilon(design.dtype) ** 0.5
    for _ in range(MOST_STEPS):
        found, step = _newton_step(design, y, penalties, coefficients)
        if not fetch(xp.max(xp.abs(step)))[0] > tolerance:
            break
        coefficients = coefficients + step
    return found


@compiled()
def _newton_step(
    design: Array, y: Array, penalties: Array, coefficients: Array
) -> tuple[Fit, Array]:
    xp = namespace(design)
    chances = (1 + xp.tanh(coefficients @ design / 2)) / 2
    information = (design * (chances * (1 - chances))) @ design.mT
    covariance = spd_inverse(linalg.add_diagonal(information, penalties + 0 * information[..., 0]))
    step = ((y - chances) @ design.mT - penalties * coefficients) @ covariance
    longest = xp.max(xp.abs(step), axis=-1, keepdims=True)
    return Fit(coefficients, chances, covariance), step / at_least(longest / LONGEST_STEP, 1)


@compiled()
def directions(design: Array, in_first_group: Array, fitted: Fit) -> Array:
    """(..., feature, row), for features that are 0 in the second group."""
    weighted = in_first_group * (fitted.chances * (1 - fitted.chances))
    return in_first_group - (weighted @ design.mT @ fitted.covariance) @ design


@compiled()
def scores(design: Array, y: Array, directions: Array, fitted: Fit) -> Array:
    """(..., feature): signed normal scores.

    The variance is the larger of the model's and the sandwich. A fit of many features draws each
    chance towards its own response, so the sandwich allows for each row's leverage.
    """
    xp, residuals = namespace(design), y - fitted.chances
    weights = fitted.chances * (1 - fitted.chances)
    leverage = weights * xp.sum(design * (fitted.covariance @ design), axis=-2, keepdims=True)
    squares = directions * directions
    sandwich = squares @ (residuals**2 / at_least(1 - leverage, LEAST_LEFT)).mT
    variances = xp.maximum(squares @ weights.mT, sandwich)
    return (directions @ residuals.mT * linalg.inverse_lengths(variances))[..., 0]
