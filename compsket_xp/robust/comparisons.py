"""Which groups' slopes are set against which.

Without `trends`, each group is set against all others, which for two groups is one comparison.
With (shapes, groups) `trends`, the slopes are regressed on each shape. A group counts as much as
its `information`, which is its sum of squares of the feature.
"""

from ..backend.arrays import Array, device, namespace


def count(groups: int, trends: Array) -> int:
    if trends is not None:
        return int(trends.shape[0])
    return 1 if groups == 2 else groups


def t_squared(slopes: Array, variances: Array, information: Array, trends: Array) -> Array:
    """(comparisons, ...), in time that is linear in the number of groups."""
    xp = namespace(slopes)
    if trends is not None:
        each = _along(trends, information)
        return xp.sum(each * slopes, axis=1) ** 2 / xp.sum(each**2 * variances, axis=1)
    if slopes.shape[0] == 2:
        return (slopes[:1, ...] - slopes[1:, ...]) ** 2 / (variances[:1, ...] + variances[1:, ...])
    of_others = _sum_of_others(information)
    others_slope = _sum_of_others(information * slopes) / of_others
    others_variance = _sum_of_others(information**2 * variances) / of_others**2
    return (slopes - others_slope) ** 2 / (variances + others_variance)


def weights(comparison: Array, information: Array, trends: Array) -> Array:
    """(groups, ...): those of the groups' slopes, in each pair's own comparison. They sum to 0."""
    xp = namespace(information)
    choices = (information if trends is None else trends).shape[0]
    places = xp.arange(choices, dtype=comparison.dtype, device=device(information))
    is_chosen = xp.reshape(places, (-1,) + (1,) * comparison.ndim) == comparison
    if trends is not None:
        return xp.sum(xp.where(is_chosen[:, None, ...], _along(trends, information), 0.0), axis=0)
    of_others = xp.where(is_chosen, 0.0, information)
    return xp.where(is_chosen, 1.0, -of_others / xp.sum(of_others, axis=0))


def _along(trends: Array, information: Array) -> Array:
    """(shapes, groups, ...): the weights of least squares. No step subtracts two like numbers."""
    xp = namespace(information)
    shares = information / xp.sum(information, axis=0)
    gaps = trends[:, :, None] - trends[:, None, :]
    centered = xp.sum(xp.reshape(gaps, (*gaps.shape, *(1,) * (shares.ndim - 1))) * shares, axis=2)
    return centered * shares / xp.sum(centered**2 * shares, axis=1, keepdims=True)


def _sum_of_others(values: Array) -> Array:
    """The total less a group's own value would be rounding, if that were far the largest."""
    xp = namespace(values)

    def before(values: Array) -> Array:
        return xp.cumulative_sum(values[:-1, ...], axis=0, include_initial=True)

    return before(values) + xp.flip(before(xp.flip(values, axis=0)), axis=0)
