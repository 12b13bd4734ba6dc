"""Steps 3 and 4: clip, and compare each residual's slope on each feature between the groups.

In the formulas x is a feature and r is a node's residual. Arrays of pairs are (groups, ..., node,
feature), and all sums are divided by their group's number of rows.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..backend import linalg
from ..backend.arrays import Array, compiled, namespace
from ..backend.rowwise import at_least, in_strips, row_dots, row_sums
from ..data.rows import Terms
from . import comparisons

# Values are clipped at two standard deviations. Beyond 200 rows in every group, the bound grows as
# the root of their number, so that its bias vanishes with the standard error.
CLIP, CLIP_ROWS = 2, 200
PRIOR_ROWS = 300  # with this many rows, a group's own kurtosis counts as much as the pooled one
OWN_SLOPE = 1.3  # a correlation c adds this times c^2 to the kurtosis of clipped Gaussian rows
LEAST_VARIANCE_SHARE = 1e-6  # of a mean square: a variance below it is rounding
LEAST_KURTOSIS = 1e-4  # keeps the score of a pair with a correlation of 1 finite
TINY = 1e-12


class Sizes(NamedTuple):
    count: Array  # (groups, ..., 1, 1)
    dof: Array  # the same: what is left once the design and one slope are fitted
    residual_dof: Array  # and, for Welch's formula, once any least squares on all features is
    intercepts: float  # 1 if each group has its own, and else 0


class Moments(NamedTuple):
    """Of clipped columns. The last two are pooled, and so are the same for all groups."""

    mean: Array  # 0 without an intercept
    mean_square: Array
    variance: Array  # about that mean
    skewness: Array
    flatness: Array  # minus the excess kurtosis, if that is negative


def sizes_of(count: Array, spent: Array, center: bool) -> Sizes:
    dof = at_least(count - spent - 1, 1)
    return Sizes(count, dof, dof, float(center))


def clip_bound(squares: Array, sizes: Sizes, fewest_rows: int) -> Array:
    """One bound for all groups, from the group in which the column is widest."""
    xp, growth = namespace(squares), max(1, fewest_rows / CLIP_ROWS)
    return at_least(CLIP * xp.sqrt(growth * xp.max(squares / sizes.count, axis=0)), TINY)


def squares(columns: Array) -> Terms:
    return in_strips(lambda x: (row_dots(x, x),), columns)


def clipped(columns: Array, bound: Array) -> Array:
    """In units of the bound, so that no power of a tiny residual underflows."""
    return in_strips(lambda x, bound: (linalg.clip(x, bound) / bound,), columns, bound)[0]


def power_sums(columns: Array) -> Terms:
    def powers(x: Array) -> Terms:
        xx = x * x
        each = [row_sums(x), row_sums(xx), row_dots(xx, x), row_dots(xx, xx)]
        return (namespace(x).concat(each, axis=-1),)

    return in_strips(powers, columns)


@compiled()
def moments(power_sums: Array, sizes: Sizes) -> Moments:
    xp, means = namespace(power_sums), power_sums / sizes.count
    m1, m2, m3, m4 = (means[..., power : power + 1] for power in range(4))
    m1_squared = m1 * m1
    variance = xp.maximum(m2 - m1_squared, LEAST_VARIANCE_SHARE * m2) + TINY
    third = m3 - m1 * (3 * m2 - 2 * m1_squared)
    fourth = m4 - m1 * (4 * m3 - m1 * (6 * m2 - 3 * m1_squared))
    skewness = _pooled(third / variance**1.5, sizes)
    flatness = at_least(3 - _pooled(fourth / variance**2, sizes), 0)
    shapes = (xp.broadcast_to(shape, m1.shape) for shape in (skewness, flatness))
    about_mean = variance + (1 - sizes.intercepts) * m1_squared
    return Moments(sizes.intercepts * m1, m2 + TINY, about_mean, *shapes)


def plain_t_squared(
    xr: Array,
    x: Moments,
    r_mean: Array,
    r_variance: Array,
    sizes: Sizes,
    trends: Array,
    factors: Sequence[Array],
) -> Array:
    """(comparisons, ...), with least squares' variance under the null hypothesis.

    It needs no fourth moments, and nearly bounds the score.
    """
    slopes = (xr - r_mean * x.mean) / x.variance
    variances = math.prod(factors, start=(r_variance / sizes.dof) / x.variance)
    return comparisons.t_squared(slopes, variances, sizes.count * x.variance, trends)


@compiled()
def slopes(xr: Array, xxrr: Array, x: Moments, r: Moments, sizes: Sizes) -> tuple[Array, Array]:
    """Each group's slope of r on x, and its variance for independent rows."""
    each = (xr - r.mean * x.mean) / x.variance
    return each, _slope_variances(each, xxrr, x, r, sizes)


def with_effective_rows(factors: list[Array], sizes: Sizes) -> tuple[list[Array], Sizes]:
    """A series is worth its rows over their design factor, and a group's own slope takes one of
    those. That leaves few degrees of freedom in a short group, and too small a variance."""
    factor = at_least(math.prod(factors), 1)
    share_left = at_least((sizes.dof + 1) / factor - 1, 1) / sizes.dof
    dof = at_least(sizes.residual_dof * share_left, 1)
    return [*factors, at_least(1 / (share_left * factor), 1)], sizes._replace(residual_dof=dof)


class Comparison(NamedTuple):
    score: Array  # Welch's t, as a normal score
    difference: Array  # the weighted sum of the slopes
    cosine: Array  # of the residual with the feature, once that has the groups' weights


@compiled()
def compare(
    slopes: Array,
    variances: Array,
    weights: Array,
    factors: Sequence[Array],
    information: Array,
    r_variance: Array,
    sizes: Sizes,
) -> Comparison:
    """`weights` are those of a comparison, and `factors` are design factors of the variances."""
    xp, squared_weights = namespace(slopes), weights * weights
    inflated = math.prod(factors, start=squared_weights)
    difference = xp.sum(weights * slopes, axis=0)

    # Satterthwaite's shares are those under the null hypothesis, with the slope put back. A small
    # group that fits well by chance would otherwise borrow the large one's degrees of freedom.
    shares = inflated * (variances + slopes**2 / sizes.dof)
    dof = 1 / xp.sum((shares / xp.sum(shares, axis=0)) ** 2 / sizes.residual_dof, axis=0)

    t_squared = difference**2 / xp.sum(inflated * variances, axis=0)
    size = xp.sqrt((dof - 0.5) * xp.log1p(t_squared / dof))  # Wallace's approximation
    spread = xp.sum(squared_weights / information, axis=0) * xp.sum(
        sizes.count * r_variance, axis=0
    )
    return Comparison(xp.copysign(size, difference), difference, difference / xp.sqrt(spread))


def _slope_variances(slopes: Array, xxrr: Array, x: Moments, r: Moments, sizes: Sizes) -> Array:
    """The sandwich variance, shrunk towards that of all groups and never far below the model's."""
    xp, variance_ratio = namespace(slopes), r.variance / x.variance
    c = slopes / xp.sqrt(variance_ratio)
    c_squared = c * c
    kurtosis = xxrr / (r.mean_square * x.mean_square) - OWN_SLOPE * c_squared
    prior = _pooled(kurtosis, sizes)
    kurtosis = (sizes.count * kurtosis + PRIOR_ROWS * prior) / (sizes.count + PRIOR_ROWS)

    # Edgeworth's terms: skewed columns reach a large correlation more easily, and flat ones too.
    of_skewness = at_least(r.skewness * x.skewness * c, 0) / 3
    floor = 1 + of_skewness + r.flatness * x.flatness * c_squared / 12

    factor = at_least(xp.maximum(kurtosis, floor) - c_squared, LEAST_KURTOSIS)
    return factor * variance_ratio / sizes.dof


def _pooled(values: Array, sizes: Sizes) -> Array:
    xp = namespace(values)
    return xp.sum(values * (sizes.count / xp.sum(sizes.count, axis=0)), axis=0)
