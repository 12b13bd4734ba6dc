"""Step 5: from the scores of a node's pairs to its p-value."""

import math

from ..backend.arrays import Array, namespace
from ..backend.special import log_normal_tail

_LOG_NEGLIGIBLE = -60  # for so small a p-value, Sidak's correction is Bonferroni's to every digit


def log_two_sided(score: Array) -> Array:
    return math.log(2) + log_normal_tail(namespace(score).abs(score))


def log_sidak(largest_score: Array, tests: Array) -> Array:
    """The log p-value of the largest of so many normal scores: log(1 - (1 - p)^tests)."""
    xp, log_p = namespace(largest_score), log_two_sided(largest_score)
    p = xp.exp(xp.minimum(log_p, xp.zeros_like(log_p)))
    exact = xp.log(-xp.expm1(tests * xp.log1p(-p)))
    return xp.where(log_p < _LOG_NEGLIGIBLE, log_p + xp.log(tests), exact)
