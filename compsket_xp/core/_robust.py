"""The sketch's score as a sum over rows, with a variance and a tail taken from its own terms.

For a test with unit pooled residual r, and a feature x, the sketch's score W'z is twice the sum
of x_i r_i over one sample. There are two views of that sum when nothing differs. The *label view*
is right for any tails if the rows are exchangeable. The *scale view* is right when the samples'
variances differ. Throughout, "a" is the base sample and "b" the other.
"""

from typing import NamedTuple

from .._backend import linalg
from .._backend.arrays import Array, compiled, namespace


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


@compiled("scores")
def sums(X: Array, R: Array, own: Array | None, gamma: Array | None, *, scores: bool) -> Sums:
    """For rows X and residuals R. Given the nodes' ``own`` columns, x is x_k - gamma_k x_own.

    Without ``scores``, xr is left at 0: where r is orthogonal to x, one sample's gives the other's.
    """
    xp, X2, R2 = namespace(X), X * X, R * R
    xr = linalg.transposed(R) @ X if scores else xp.zeros_like(X[..., :1, :1])
    xxrr = linalg.transposed(R2) @ X2
    xx, rr = xp.sum(X2, axis=-2)[..., None, :], xp.sum(R2, axis=-2)[..., None]
    if own is None or gamma is None:
        return Sums(xr, xxrr, xx, rr)

    def squared(plain: Array, weighted_own: Array) -> Array:
        cross = linalg.transposed(weighted_own) @ X
        return plain - gamma * (2 * cross - gamma * xp.sum(weighted_own * own, axis=0)[:, None])

    xr = xr - gamma * xp.sum(own * R, axis=0)[:, None] if scores else xr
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
    """S and V from each sample's own E, and from tails that the samples have in common.

    V = (n_a (1 - f)^2 E_a + n_b f^2 E_b) (xxrr_a / E_a + xxrr_b / E_b) / n.
    """
    (w_a, w_b), n_a, n_b = scale_weights(a, b, shares), shares.n_a, shares.n_b
    # E is a feature's number times a test's, so all that can be is worked out before they meet.
    tails = a.xxrr * ratio(n_a, a.xx) * ratio(n_a / (n_a + n_b), a.rr)
    tails += b.xxrr * ratio(n_b, b.xx) * ratio(n_b / (n_a + n_b), b.rr)
    tails *= (w_a**2 * a.xx / n_a) * a.rr + (w_b**2 * b.xx / n_b) * b.rr
    return w_a * a.xr - w_b * b.xr, tails


@compiled()
def squared_scores(a: Sums, b: Sums, shares: Shares) -> Array:
    """S^2 / V in the view that finds it smaller."""
    xp, views = namespace(a.xr), (label_view(a, b, shares), scale_view(a, b, shares))
    tiny = xp.finfo(a.xr.dtype).smallest_normal  # where V is 0, so is S
    return xp.minimum(*(S * S / (xp.abs(V) + tiny) for S, V in views))


@compiled()
def cumulants(terms: Array, t: Array, pi: Array) -> Array:
    """K(t), K'(t) and K''(t) for each column's sum of (B_i - pi) terms_i, B_i ~ Bernoulli(pi).

    A term's K is log(1 - pi + pi e^u) - pi u at u = t term. With T = tanh(u / 2) and c = 2 pi - 1,
    that is log((1 + c T) / (1 + |T|)) + (|u| - c u) / 2, which cannot overflow.
    """
    xp, half, c = namespace(terms), terms * (t / 2), 2 * pi - 1
    T = xp.tanh(half)
    size = xp.abs(T)
    K = linalg.log1p((c * T - size) / (1 + size))
    K += xp.abs(half) - c * half
    tilt = terms * T / (1 + c * T)  # times 2 pi (1 - pi): the tilted P(B = 1) less pi, by the term
    curvature = (terms + (1 - c) * tilt) * (terms - (1 + c) * tilt)
    K, tilt, curvature = (xp.sum(x, axis=0) for x in (K, tilt, curvature))
    return xp.stack([K, 2 * pi * (1 - pi) * tilt, pi * (1 - pi) * curvature])
