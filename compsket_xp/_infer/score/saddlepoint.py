"""The upper tail of a sum of independent terms, from its cumulant generating function K."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ..._backend.arrays import Host

# The last step on t is extrapolated rather than taken. That leaves p right to about 0.1% if the
# step is this share of t, or the larger share where K'' is this near to a Gaussian's 1.
_LAST_STEP, _LAST_GAUSSIAN_STEP, _NEARLY_GAUSSIAN = 1e-3, 0.02, 0.25
_MOST_STEPS = 20  # a sum that is still unsettled lies at the very end of its range
_MOST_GROWTH = 4  # of t in a step: K' flattens, so that Newton's step can run away
_LARGEST_T = 1e3  # beyond this every term is tilted all the way, and the tail moves no more
_HALVINGS = 36  # of the range of t, which ends at a pole that a large sum comes very near
_NORMAL_BELOW = 0.1  # so near the mean the formula is 0 / 0, and the normal tail is as good


def log_upper_tail(z: Host, cumulants: Callable[[Host, Host], Host]) -> Host:
    """log P(sum >= z), for sums of mean 0 and variance 1. ``z`` has one column a group of sums.

    ``cumulants(groups, t)`` stacks K, K' and K'' for those columns. Each call is a pass over the
    rows, so only the unsettled groups are asked for. Newton's method solves K'(t) = z, and the
    tail is Barndorff-Nielsen's r*, capped by Chernoff's bound.
    """
    t, low, high = z.copy(), np.zeros_like(z), np.full_like(z, np.inf)
    rate, v, unsettled = np.zeros_like(z), np.zeros_like(z), z > _NORMAL_BELOW
    for _ in range(_MOST_STEPS):
        if not unsettled.any():
            break
        groups = np.flatnonzero(unsettled.any(axis=0))
        K, slope, curvature = np.zeros((3, *z.shape))
        K[:, groups], slope[:, groups], curvature[:, groups] = cumulants(groups, t[:, groups])
        step = np.where(curvature > 0, (z - slope) / curvature, np.copysign(np.inf, z - slope))
        gaussian = np.abs(curvature - 1) < _NEARLY_GAUSSIAN
        close = np.abs(step) <= np.where(gaussian, _LAST_GAUSSIAN_STEP, _LAST_STEP) * t
        last = np.where(close, step, 0)
        # Any t gives a lower bound on the rate, so stopping early errs on the safe side.
        rate = np.where(unsettled, np.maximum(rate, t * z - K + last * (z - slope) / 2), rate)
        # K''', from the cubic through K' at 0 and at t.
        third = (2 + 4 * curvature - 6 * slope / t) / t
        v = np.where(unsettled, (t + last) * np.sqrt(np.maximum(curvature + last * third, 0)), v)
        unsettled &= ~close & (t < _LARGEST_T)
        low, high = np.where(slope < z, t, low), np.where(slope < z, high, t)
        newton = np.minimum(t + step, _MOST_GROWTH * t)
        halved = np.where(low > 0, np.sqrt(low * high), high / _MOST_GROWTH)
        t = np.where(unsettled, np.where((low < newton) & (newton < high), newton, halved), t)
    return _from_rate(z, rate, v)


def _from_rate(z: Host, rate: Host, v: Host) -> Host:
    """``rate`` is t z - K(t), and ``v`` is t sqrt(K''(t)), at the saddlepoint t."""
    w = np.sqrt(2 * rate)
    # A sum that one or two terms dominate has nearly no curvature, and the correction overshoots.
    correction = np.clip(np.nan_to_num(np.log(v / w) / w), -1, 1)
    tail = np.minimum(special.log_ndtr(-w - correction), -rate)
    return np.where(z > _NORMAL_BELOW, tail, special.log_ndtr(-z))


def log_chi_squares_tail(z: Host, weights: Host, counts: Host) -> Host:
    """The same tail for a weighted sum of chi-squares, on the last axis with their dof."""
    weights = weights / np.sqrt(2 * np.sum(counts * weights**2, axis=-1, keepdims=True))
    low, high = np.zeros_like(z), np.broadcast_to(0.5 / weights.max(axis=-1), z.shape)
    for _ in range(_HALVINGS):
        t = (low + high) / 2
        tilted = weights / (1 - 2 * weights * t[..., None])
        short = np.sum(counts * (tilted - weights), axis=-1) < z
        low, high = np.where(short, t, low), np.where(short, high, t)
    u = weights * t[..., None]
    rate = t * z + np.sum(counts * (np.log1p(-2 * u) / 2 + u), axis=-1)
    return _from_rate(z, rate, t * np.sqrt(2 * np.sum(counts * tilted**2, axis=-1)))
