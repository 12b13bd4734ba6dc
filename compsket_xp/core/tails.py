"""Logarithms of tail probabilities, finite where the probability itself underflows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from ..backend.arrays import Host
from ..backend.linalg import ratio
from .statistics import FLAT_SPECTRUM

_TINY = 1e-290  # below this, SciPy's tails start to lose digits to underflow
_LOG_NEGLIGIBLE = -100  # for so small a p, Sidak's correction is Bonferroni's to every digit
LEAST_SKEW = 1e-2  # a gamma this symmetric is normal already, and its shape stays finite
_HALVINGS = 36  # of the range of t, which ends at a pole that a large sum comes very near
_NORMAL_BELOW = 0.1  # so near the mean the formula is 0 / 0, and the normal tail is as good
_TERMS = 40  # so far out in a tail, the continued fractions settle within a few terms


def log_beta_cdf(a: Any, b: Any, x: Any) -> Host:
    """log I_x(a, b)."""
    value = special.betainc(a, b, x)
    out, far = np.array(np.log(value)), value < _TINY
    if far.any():
        a, b, x = (v[far] for v in np.broadcast_arrays(a, b, x))
        fraction = np.ones_like(x)
        for i in range(_TERMS, 0, -1):  # DLMF 8.17.22
            j = i // 2
            top = -(a + j) * (a + b + j) if i % 2 else j * (b - j)
            fraction = 1 + top * x / ((a + i - 1) * (a + i)) / fraction
        out[far] = a * np.log(x) + b * np.log1p(-x) - special.betaln(a, b) - np.log(a * fraction)
    return out


def log_gamma_sf(a: Any, x: Any) -> Host:
    """log Q(a, x)."""
    a, x = np.broadcast_arrays(a, np.maximum(x, 0))
    value = special.gammaincc(a, x)
    out, far = np.array(np.log(value)), value < _TINY
    if far.any():
        a, x = a[far], x[far]
        fraction = x + 2 * _TERMS + 1 - a
        for i in range(_TERMS, 0, -1):  # Legendre's continued fraction
            fraction = x + 2 * i - 1 - a - i * (i - a) / fraction
        out[far] = a * np.log(x) - x - special.gammaln(a) - np.log(fraction)
    return out


def log_two_sided(score: Host, dof: Any) -> Host:
    """The log p-value of |t| on ``dof`` degrees of freedom; with None, of a normal score."""
    if dof is None:
        return np.asarray(np.log(2) + special.log_ndtr(-score))
    return log_beta_cdf(dof / 2, 0.5, dof / (dof + score**2))


def normal_score(log_p: Host) -> Host:
    """The |z| that has this two-sided log p-value."""
    return np.asarray(-special.ndtri_exp(log_p - np.log(2)))


def log_sidak(log_p: Host, tests: Any) -> Host:
    """log(1 - (1 - p)^tests)."""
    exact = np.log(-np.expm1(tests * np.log1p(-np.exp(np.minimum(log_p, 0)))))
    return np.where(log_p < _LOG_NEGLIGIBLE, log_p + np.log(tests), exact)


def sphere_moments(traces: Sequence[Any], m: Any) -> tuple[Any, Any, Any]:
    """Mean, standard deviation and skewness of a quadratic form on the unit sphere of R^m."""
    t1, t2, t3 = traces
    mean = t1 / m
    sd = np.sqrt(2 * (t2 - m * mean**2) / (m * (m + 2)))
    third = 8 * (t3 - 3 * mean * t2 + 2 * m * mean**3) / (m * (m + 2) * (m + 4))
    return mean, sd, third / sd**3


def log_sphere_sf(value: Host, traces: Sequence[Host], m: Any, eps: float) -> Host:
    """The upper tail of that form: the larger of two fits to its first three moments.

    Pearson's type III has the right far tail when m is large. A shifted beta on m / 2 is exact
    for a spectrum of two values, and takes over when m is small.
    """
    mean, sd, skew = sphere_moments(traces, m)
    score = (value - mean) / sd
    shape = 4 / np.maximum(skew, LEAST_SKEW) ** 2
    gamma = log_gamma_sf(shape, shape + score * np.sqrt(shape))
    total = m / 2
    tilt = skew * (total + 2) / (2 * np.sqrt(total + 1))
    share = (1 - tilt / np.sqrt(4 + tilt**2)) / 2
    x = np.clip(share + score * np.sqrt(share * (1 - share) / (total + 1)), 0, 1)
    beta = np.log(special.betaincc(share * total, (1 - share) * total, x))
    # If W'W is a multiple of the identity, the form is a constant and says nothing.
    flat = traces[1] - m * mean**2 <= FLAT_SPECTRUM * eps * traces[1]
    return np.where(flat & np.isfinite(value), 0.0, np.maximum(gamma, beta))


def lumped_spectrum(found: Host, size: int) -> tuple[Host, Host]:
    """Eigenvalues and how often each counts, from what ``core._dense.spectrum`` gives.

    The leading ones count once. One more stands for the rest, with their sum and sum of squares.
    """
    trace, squares, leading = np.split(found, [1, 2], axis=-1)
    left = np.maximum(trace - leading.sum(axis=-1, keepdims=True), 0)
    rest = ratio(squares - np.sum(leading**2, -1, keepdims=True), left)
    rest = np.clip(rest, 0, leading[..., :1])
    counts = np.ones_like(leading), np.minimum(ratio(left, rest), size)
    return np.concatenate([leading, rest], axis=-1), np.concatenate(counts, axis=-1)


def log_chi_squares_sf(z: Host, weights: Host, counts: Host) -> Host:
    """The upper tail at the standard score z of a weighted sum of chi-squares, whose weights and
    degrees of freedom are on the last axis: the saddlepoint's r*, capped by Chernoff's bound."""
    weights = weights / np.sqrt(2 * np.sum(counts * weights**2, axis=-1, keepdims=True))
    low, high = np.zeros_like(z), np.broadcast_to(0.5 / weights.max(axis=-1), z.shape)
    for _ in range(_HALVINGS):
        t = (low + high) / 2
        tilted = weights / (1 - 2 * weights * t[..., None])
        short = np.sum(counts * (tilted - weights), axis=-1) < z
        low, high = np.where(short, t, low), np.where(short, high, t)
    u = weights * t[..., None]
    rate = t * z + np.sum(counts * (np.log1p(-2 * u) / 2 + u), axis=-1)
    w, v = np.sqrt(2 * rate), t * np.sqrt(2 * np.sum(counts * tilted**2, axis=-1))
    # A sum that one term dominates has nearly no curvature, and the correction overshoots.
    correction = np.clip(np.nan_to_num(np.log(v / w) / w), -1, 1)
    tail = np.minimum(special.log_ndtr(-w - correction), -rate)
    return np.where(z > _NORMAL_BELOW, tail, special.log_ndtr(-z))
