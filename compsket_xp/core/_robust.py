"""The sketch's score as a sum over rows, with a variance and a tail taken from its own terms.

For a test with unit pooled residual r, and a feature x, the score is S = sum_i w_i x_i r_i. For two
samples w is 1 in the first and 0 in the second, and the sketch's W'z is 2 S. The rows of one weight
are a *level*. There are two views of S when nothing differs. The *label view* is right for any
tails if the rows are exchangeable. The *scale view* is right when the levels' variances differ.
"""

import operator
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

from .._backend import linalg
from .._backend.arrays import Array, compiled, namespace
from ._shapes import NxP, NxQ, One, Q, QxK, QxP


class Sums(NamedTuple):
    """Sums over some rows."""

    xr: Array  # (..., tests, features)
    xxrr: Array  # (..., tests, features)
    xx: Array  # (..., 1, features), or as above under constraints
    rr: Array  # (..., tests, 1)


class Level(NamedTuple):
    """The rows of one weight. Each field broadcasts against their ``sums``."""

    sums: Sums
    w: One
    n: One  # their number
    d: One  # the share of them that the pooled fit leaves free


@compiled("scores")
def sums(X: NxP, R: NxQ, own: NxQ | None, gamma: QxP | None, *, scores: bool) -> Sums:
    """For rows X and residuals R. Given the nodes' ``own`` columns, x is x_k - gamma_k x_own.

    Without ``scores``, xr is left at 0: where r is orthogonal to x, one sample's gives the other's.
    """
    xp, X2, R2 = namespace(X), X * X, R * R
    xr = linalg.transposed(R) @ X if scores else xp.zeros_like(X[..., :1, :1])
    xxrr = linalg.transposed(R2) @ X2
    xx, rr = xp.sum(X2, axis=-2)[..., None, :], xp.sum(R2, axis=-2)[..., None]
    if own is None or gamma is None:
        return Sums(xr, xxrr, xx, rr)

    def squared(plain: QxP, weighted_own: NxQ) -> QxP:
        cross = linalg.transposed(weighted_own) @ X
        return plain - gamma * (2 * cross - gamma * xp.sum(weighted_own * own, axis=0)[:, None])

    xr = xr - gamma * xp.sum(own * R, axis=0)[:, None] if scores else xr
    return Sums(xr, squared(xxrr, own * R2), squared(xx, own), rr)


def ratio(top: Array, bottom: Array) -> Array:
    """``top / bottom``, or 0 where there is nothing to divide by."""
    xp = namespace(quotient := top / bottom)
    return xp.where(bottom > 0, quotient, xp.zeros_like(quotient))


def total(terms: Iterable[Array]) -> Array:
    """``sum`` would make a copy to add the first to 0."""
    return reduce(operator.add, terms)


def label_weights(levels: Sequence[Level]) -> tuple[list[One], One]:
    """The weights less their mean over the rows, and their variance: pi (1 - pi) for samples."""
    n = total(g.n for g in levels)
    mean = total(g.n * g.w for g in levels) / n
    return [g.w - mean for g in levels], total(g.n * (g.w - mean) ** 2 for g in levels) / n


def label_view(levels: Sequence[Level]) -> tuple[QxP, QxP]:
    """The score S and its variance V over all ways to label the terms x_i r_i."""
    (weights, variance), n = label_weights(levels), total(g.n for g in levels)
    S = total(w * g.sums.xr for w, g in zip(weights, levels, strict=True))
    A, xr = total(g.sums.xxrr for g in levels), total(g.sums.xr for g in levels)
    return S, variance * (A - xr**2 / n)


def spread(level: Level) -> QxP:
    """E = mean(x^2) mean(r^2) within a level."""
    return (level.sums.xx / level.n) * (level.sums.rr / level.n)


def scale_weights(levels: Sequence[Level]) -> list[QxP]:
    """w - f: the weights that cancel a coefficient which the levels share."""
    squares = [g.d * g.sums.xx for g in levels]
    f = ratio(total(g.w * x for g, x in zip(levels, squares, strict=True)), total(squares))
    return [g.w - f for g in levels]


def scale_view(levels: Sequence[Level]) -> tuple[QxP, QxP]:
    """S and V from each level's own E, and from tails that the levels have in common.

    V = (sum of n_g (w_g - f)^2 E_g) (sum of xxrr_g / E_g) / n.
    """
    each, n = list(zip(scale_weights(levels), levels, strict=True)), total(g.n for g in levels)
    # E is a feature's number times a test's, so all that can be is worked out before they meet.
    V = total(g.sums.xxrr * ratio(g.n, g.sums.xx) * ratio(g.n / n, g.sums.rr) for g in levels)
    V *= total((w**2 * g.sums.xx / g.n) * g.sums.rr for w, g in each)
    return total(w * g.sums.xr for w, g in each), V


def squared_scores(levels: Sequence[Level]) -> QxP:
    """S^2 / V in the view that finds it smaller."""
    xr, views = levels[0].sums.xr, (label_view(levels), scale_view(levels))
    xp = namespace(xr)
    tiny = xp.finfo(xr.dtype).smallest_normal  # where V is 0, so is S
    return xp.minimum(*(S * S / (xp.abs(V) + tiny) for S, V in views))


def cosine(levels: Sequence[Level]) -> QxP:
    """That of r with (w - f) x, or about so: the fit has taken a share 1 - d of that column."""
    each = list(zip(scale_weights(levels), levels, strict=True))
    squares = total(w**2 * g.d * g.sums.xx for w, g in each) * total(g.sums.rr for g in levels)
    return ratio(total(w * g.sums.xr for w, g in each), squares**0.5)


def kurtosis(level: Level, counted: QxP) -> QxK:
    """kappa: each test's mean of xxrr / (n E) over the ``counted`` features, times their number."""
    sums = level.sums
    return linalg.dot(sums.xxrr, ratio(counted, sums.xx))[..., None] * ratio(level.n, sums.rr)


def energy(levels: Sequence[Level], counted: QxP) -> QxK:
    """For two samples and r orthogonal to x: each test's sum of S^2, less the squared terms."""
    xr, weights = levels[0].sums.xr, label_weights(levels)[0]
    terms = (
        w**2 * linalg.dot(g.sums.xxrr, counted)[..., None]
        for w, g in zip(weights, levels, strict=True)
    )
    return linalg.by_strips(lambda x, c: linalg.dot(x * c, x), xr, counted)[..., None] - total(
        terms
    )


def labelling(levels: Sequence[Level]) -> list[One]:
    """How a term is labelled at random: pi for two levels; else all their chances, then weights."""
    n = total(g.n for g in levels)
    if len(levels) == 2:
        return [levels[0].n / n]
    return [g.n / n for g in levels] + label_weights(levels)[0]


def label_variance(labels: Array) -> Q:
    """That of a weight under this stacked ``labelling``."""
    if (count := labels.shape[0] // 2) == 0:
        return labels[0, ...] * (1 - labels[0, ...])
    return namespace(labels).sum(labels[:count, ...] * labels[count:, ...] ** 2, axis=0)


def label_cumulants(terms: NxQ, t: Q, labels: Array) -> Array:
    """K(t), K'(t) and K''(t) for each column's sum of w_i terms_i, under a ``labelling``."""
    if (count := labels.shape[0] // 2) == 0:
        return cumulants(terms, t, labels[0, ...])
    xp, u, rows = namespace(terms), terms * t, namespace(terms).unstack(labels)
    peak, moments = xp.maximum(u * rows[count], u * rows[-1]), [0, 0, 0]  # the weights rise
    for chance, w in zip(rows[:count], rows[count:], strict=True):
        tilted = xp.exp(u * w - peak)
        moments = [m + tilted * (chance * w**i) for i, m in enumerate(moments)]
    mean = moments[1] / moments[0]
    each = xp.log(moments[0]) + peak, terms * mean, terms**2 * (moments[2] / moments[0] - mean**2)
    return xp.stack([xp.sum(x, axis=0) for x in each])


@compiled()
def cumulants(terms: NxQ, t: Q, pi: Q) -> Array:
    """K(t), K'(t) and K''(t) for each column's sum of (B_i - pi) terms_i, B_i ~ Bernoulli(pi).

    A term's K is log(1 - pi + pi e^u) - pi u at u = t term. With T = tanh(u / 2) and c = 2 pi - 1,
    that is log((1 + c T) / (1 + |T|)) + (|u| - c u) / 2, which cannot overflow.
    """
    xp, half, c = namespace(terms), terms * (t / 2), 2 * pi - 1
    T = xp.tanh(half)
    size = xp.abs(T)
    K = xp.log1p((c * T - size) / (1 + size))
    K += xp.abs(half) - c * half
    tilt = terms * T / (1 + c * T)  # times 2 pi (1 - pi): the tilted P(B = 1) less pi, by the term
    curvature = (terms + (1 - c) * tilt) * (terms - (1 + c) * tilt)
    K, tilt, curvature = (xp.sum(x, axis=0) for x in (K, tilt, curvature))
    return xp.stack([K, 2 * pi * (1 - pi) * tilt, pi * (1 - pi) * curvature])
