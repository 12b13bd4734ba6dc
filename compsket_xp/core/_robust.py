"""The sketch's score as a sum over rows, with a variance and a tail taken from its own terms.

For a test with unit pooled residual r, and a feature x, the sketch's score W'z is twice the sum
of x_i r_i over one sample. There are two views of that sum when nothing differs. The *label view*
is right for any tails if the rows are exchangeable. The *scale view* is right when the samples'
variances differ. Throughout, "a" is the base sample and "b" the other.
"""

from typing import NamedTuple

from .._backend import linalg
from .._backend.arrays import Array, compiled, namespace

_LARGEST_EXPONENT = 60  # exp of this fits float32, and 1 is nothing beside it


class Sums(NamedTuple):
    """Sums over one sample's rows. They broadcast to (..., tests, features)."""

    xr: Array
    xxrr: Array
    xx: Array
    rr: Array


class Shares(NamedTuple):
    """Each sample's rows, and the share d of them that the pooled fit leaves free."""

    n_a: Array
    n_b: Array
    d_a: Array
    d_b: Array


@compiled()
def sums(X: Array, R: Array, own: Array | None = None, gamma: Array | None = None) -> Sums:
    """For rows X and residuals R. Given the nodes' ``own`` columns, x is x_k - gamma_k x_own."""
    xp, X2, R2 = namespace(X), X * X, R * R
    xr, xxrr = linalg.transposed(R) @ X, linalg.transposed(R2) @ X2
    xx, rr = xp.sum(X2, axis=-2)[..., None, :], xp.sum(R2, axis=-2)[..., None]
    if own is None or gamma is None:
        return Sums(xr, xxrr, xx, rr)

    def squared(plain: Array, weighted_own: Array) -> Array:
        cross = linalg.transposed(weighted_own) @ X
        return plain - gamma * (2 * cross - gamma * xp.sum(weighted_own * own, axis=0)[:, None])

    xr = xr - gamma * xp.sum(own * R, axis=0)[:, None]
    return Sums(xr, squared(xxrr, own * R2), squared(xx, own), rr)


def ratio(top: Array, bottom: Array) -> Array:
    """``top / bottom``, or 0 where there is nothing to divide by."""
    xp, quotient = namespace(top), top / bottom
    return xp.where(bottom > 0, quotient, xp.zeros_like(quotient))


def label_view(a: Sums, b: Sums, shares: Shares) -> tuple[Array, Array]:
    """The score S and its variance V over all ways to label the terms x_i r_i."""
    n = shares.n_a + shares.n_b
    pi = shares.n_a / n
    return (1 - pi) * a.xr - pi * b.xr, pi * (1 - pi) * (a.xxrr + b.xxrr - (a.xr + b.xr) ** 2 / n)


def spread(sample: Sums, n: Array) -> Array:
    """E = mean(x^2) mean(r^2) within a sample."""
    return (sample.xx / n) * (sample.rr / n)


def scale_weights(a: Sums, b: Sums, shares: Shares) -> tuple[Array, Array]:
    """1 - f and f: the weights of each sample's sum that cancel a coefficient they share."""
    f = ratio(shares.d_a * a.xx, shares.d_a * a.xx + shares.d_b * b.xx)
    return 1 - f, f


def scale_view(a: Sums, b: Sums, shares: Shares) -> tuple[Array, Array]:
    """S and V from each sample's own E, and from tails that the samples have in common."""
    (w_a, w_b), n_a, n_b = scale_weights(a, b, shares), shares.n_a, shares.n_b
    E_a, E_b = spread(a, n_a), spread(b, n_b)
    tails = (ratio(a.xxrr, E_a) + ratio(b.xxrr, E_b)) / (n_a + n_b)
    return w_a * a.xr - w_b * b.xr, (n_a * w_a**2 * E_a + n_b * w_b**2 * E_b) * tails


@compiled()
def squared_scores(a: Sums, b: Sums, shares: Shares) -> Array:
    """S^2 / V in the view that finds it smaller."""
    label, scale = (
        ratio(S * S, V) for S, V in (label_view(a, b, shares), scale_view(a, b, shares))
    )
    return namespace(label).minimum(label, scale)


@compiled()
def cumulants(terms: Array, t: Array, pi: Array) -> Array:
    """K(t), K'(t) and K''(t) for each column's sum of (B_i - pi) terms_i, B_i ~ Bernoulli(pi)."""
    xp, u = namespace(terms), terms * t
    capped = xp.minimum(u, xp.full_like(pi, _LARGEST_EXPONENT))
    growth = pi * xp.expm1(capped)
    tilt = (1 - pi) * growth / (1 + growth)  # the tilted P(B = 1), less pi
    K = xp.sum(xp.log1p(growth) - capped + (1 - pi) * u, axis=0)
    curvature = (pi + tilt) * ((1 - pi) - tilt) * terms * terms
    return xp.stack([K, xp.sum(tilt * terms, axis=0), xp.sum(curvature, axis=0)])
