"""The robust score: Welch's t for a contrast of the cells' slopes.

In each cell c, the slope b_c of a pooled residual r on a feature x is taken from weighted and
clipped rows. With xx_c the cell's sum of squares of x, and w a contrast that has been centred so
that a common slope cancels, the score is d = sum of w_c xx_c b_c. Its terms are bounded, so its
variance can be estimated in each cell by itself, and its tail is Student's.
"""

from typing import NamedTuple

from ..backend import linalg
from ..backend.arrays import Array, compiled, namespace
from . import _tuned
from ._shapes import NxP, NxQ, P, QxP

_LEAST_KURTOSIS, _ROUNDING, _TINY = 1e-4, 1e-6, 1e-12  # floors that keep every ratio finite


@compiled()
def row_weights(unit: NxP) -> NxQ:
    """(..., n, 1): one over the length of each row, whose columns have mean square 1."""
    return (linalg.squared_lengths(unit)[..., None] + _tuned.LEAST_SQUARED_LENGTH) ** -0.5


def clip_bound(mean_squares: Array, fewest_rows: int) -> P:
    """The bound for each column, from its (cells, ..., p) mean squares."""
    xp = namespace(mean_squares)
    return _tuned.CLIP * xp.sqrt(
        max(1, fewest_rows / _tuned.CLIP_ROWS) * xp.max(mean_squares, axis=0)
    )


@compiled()
def clipped(rows: NxP, bound: P) -> NxP:
    return linalg.clip(rows, bound[..., None, :])


@compiled()
def clipped_in_place(scratch: NxP, bound: P) -> NxP:
    return linalg.clip_in_place(scratch, bound[..., None, :])


class Sums(NamedTuple):
    """Sums over the clipped rows of a cell. Those of several cells are stacked on a first axis."""

    xr: Array  # (..., tests, features)
    xxrr: Array  # (..., tests, features)
    x: Array  # (..., 4, features): of the first four powers
    r: Array  # (..., tests, 4)


def _powers(rows: NxP) -> Array:
    xp, squares = namespace(rows), rows * rows
    powers = rows, squares, squares * rows, squares * squares
    return xp.stack([xp.sum(x, axis=-2) for x in powers], axis=-2)


@compiled()
def column_powers(rows: NxP) -> Array:
    """(..., 4, p): the sums of the first four powers of each column."""
    return linalg.total(_powers(rows[..., cut, :]) for cut in linalg.strips(rows))


@compiled()
def sums(X: NxP, R: NxQ) -> Sums:
    xr, xxrr = linalg.transposed(R) @ X, linalg.transposed(R * R) @ (X * X)
    return Sums(xr, xxrr, column_powers(X), column_powers(R).mT)


class Moments(NamedTuple):
    """Of the columns of X or of R in each cell. They broadcast against (cells, ..., tests, p)."""

    mean: Array  # 0 without an intercept
    raw: Array  # the sum of squares about 0
    squares: Array  # and about the mean
    skewness: Array  # pooled over the cells
    flatness: Array  # the pooled excess kurtosis if that is negative, and else 0


def moments(power_sums: list[Array], count: Array, center: bool) -> Moments:
    xp, (m1, m2, m3, m4) = namespace(count), (x / count for x in power_sums)
    variance = xp.maximum(m2 - m1 * m1, _ROUNDING * m2) + _TINY / count
    third = (m3 - m1 * (3 * m2 - 2 * m1 * m1)) / variance**1.5
    fourth = (m4 - m1 * (4 * m3 - m1 * (6 * m2 - 3 * m1 * m1))) / variance / variance
    varies = xp.astype(variance > 2 * (_ROUNDING * m2 + _TINY / count), m1.dtype)
    share = varies * count / xp.sum(count, axis=0)
    skewness, kurtosis = (xp.sum(share * x, axis=0) for x in (third, fourth))
    squares = count * variance if center else power_sums[1] + _TINY
    flatness = xp.minimum(kurtosis - 3, xp.zeros_like(kurtosis))
    return Moments(m1 * float(center), power_sums[1], squares, skewness, flatness)


def slopes(
    xr: Array, xxrr: Array, x: Moments, r: Moments, count: Array, free: Array
) -> tuple[Array, Array]:
    """Each cell's xx b, and its variance for independent rows, as (cells, ..., tests, features).

    The variance is that of least squares, times the kurtosis k = mean(x^2 r^2) / (mean(x^2)
    mean(r^2)) of the terms, with the pair's own slope taken out. ``free`` are degrees of freedom.
    """
    xp = namespace(xr)
    xr = xr - (count * r.mean) * x.mean
    c = xr * r.squares**-0.5 * x.squares**-0.5
    c2 = c * c
    k = xxrr * (count / (r.raw + _TINY)) / (x.raw + _TINY) - _tuned.OWN_SLOPE * c2
    k *= count
    k += xp.sum(k, axis=0) * (_tuned.PRIOR_ROWS / xp.sum(count, axis=0))
    k /= count + _tuned.PRIOR_ROWS
    # In a small cell, skewed or two-valued columns give a large c by chance more often than
    # Gaussian ones do. This floor holds the first terms of that correction.
    skew = (r.skewness / 3) * x.skewness * c
    k = xp.maximum(k, 1 + (skew + xp.abs(skew)) / 2 + (r.flatness / 12) * x.flatness * c2)
    k = xp.maximum(k - c2, xp.full_like(count[:1, ...], _LEAST_KURTOSIS))
    return xr, k * (r.squares / free) * x.squares


def centred_contrast(weights: Array, xx: Array) -> Array:
    """(cells, ...): the weights less their mean under xx, so that a common slope cancels."""
    xp = namespace(xx)
    return weights - xp.sum(weights * xx, axis=0) / xp.sum(xx, axis=0)


def _welch(d: Array, variance: Array, spread: Array) -> Array:
    """The squared normal score of d / sqrt(variance), by Wallace's approximation to Student's t.

    Welch's degrees of freedom are 1 / ``spread``.
    """
    return (1 / spread - 0.5) * namespace(d).log1p(d * d * spread / variance)


def squared_score(xr: Array, variances: Array, contrast: Array, dof: Array) -> QxP:
    """z^2 for a ``centred_contrast``. All arguments have the cells on their first axis."""
    xp, u = namespace(xr), contrast**2 * variances + _TINY**2
    variance = xp.sum(u, axis=0)
    u /= variance
    return _welch(xp.sum(contrast * xr, axis=0), variance, xp.sum(u * u / dof, axis=0))


def squared_scores_against_rest(xr: Array, variances: Array, xx: Array, dof: Array) -> Array:
    """``squared_score`` for each cell against all others, in time linear in the cells."""
    xp = namespace(xr)

    def own_and_rest(terms: Array, own: Array, rest: Array) -> Array:
        return own * terms + rest * xp.abs(xp.sum(terms, axis=0) - terms)

    f, total = xx / xp.sum(xx, axis=0), xp.sum(variances, axis=0) + _TINY**2
    shares = variances / total
    share = own_and_rest(shares, (1 - f) ** 2, f**2) + _TINY
    spread = own_and_rest(shares * shares / dof, (1 - f) ** 4, f**4) / share**2 + _TINY
    return _welch(xr - f * xp.sum(xr, axis=0), share * total, spread)
