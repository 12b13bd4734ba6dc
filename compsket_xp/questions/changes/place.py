"""The row at which a change lies, and its interval, from a profile likelihood.

Each of a few nodes has a direction u: the features that stood out, weighted by their scores.
The likelihood is that of a break in the slope of the node's residual on u, after each row. Its
denominator is the length of the complementary sketch of that broken u.
"""

import numpy as np

from ...backend import arrays, linalg
from ...backend.arrays import Array, Host
from . import sums

_CRITICAL = 7.35  # twice the log likelihood ratio of a change point's 95% set (Siegmund, 1988)
_MARGIN = 2  # rows at either end, where a slope would rest on next to nothing
_HEIGHT = 256  # rows in a block of running sums
_TINY = 1e-9  # keeps the likelihood finite where a break explains all


def _directions(X: Array, t: Array) -> Array:
    """(n, nodes), from (nodes, p) scores. Of those that chance could give, only the best stays."""
    xp = arrays.namespace(t)
    best = linalg.largest_magnitude(t)[:, None]
    least = xp.minimum(best, xp.full_like(best, float(np.sqrt(2 * np.log(t.shape[1])))))
    return X @ (t * xp.astype(xp.abs(t) >= least, t.dtype)).mT


def _fitted_squares(X: Array, U: Array, u: Array, share: Host) -> Host:
    """For a break after each row: the squares of the broken u that the pooled fit explains."""
    total, found = (u.mT @ X) @ U, []
    before, sent = 0 * total, arrays.to_device(share, u)
    for cut in linalg.pieces(u.shape[0], _HEIGHT):
        squares, before = sums.running_fit(X[cut, :] @ U, u[cut, :], before, sent[cut, :], total)
        found.append(squares)
    return arrays.fetch(arrays.namespace(u).concat(found))[0]


def _inflation(u: Host, errors: Host) -> float:
    """The long-run variance of the likelihood's steps, over that which it assumes. It allows for
    heavy tails, for memory, and for the two ends of one edge."""
    steps = np.sum(u * errors, axis=1)
    steps -= steps.mean()
    lags = range(1, min(sums.NEAR, len(steps)))
    memory = sum((1 - lag / sums.NEAR) * steps[lag:] @ steps[:-lag] for lag in lags)
    assumed = np.mean(u**2, axis=0) @ np.sum(errors**2, axis=0)
    return float(np.fmax((steps @ steps + 2 * memory) / assumed, 1))


def located(X: Array, R: Array, U: Array, t: Array, between: slice) -> tuple[int, int, int]:
    """The number of rows before the one change that lies ``between`` others, and its interval.

    X U is an orthonormal basis of the features, R has the nodes' residuals, and t their scores.
    """
    (n, p), start = X.shape, between.start
    if between.stop - start <= 2 * _MARGIN + 1:
        return (start + between.stop + 1) // 2, start, min(between.stop, n - 1)
    directions = _directions(X[between, :], t)
    u, r = arrays.fetch(directions, R[between, :])
    uu, ur = np.cumsum(u * u, axis=0), np.cumsum(u * r, axis=0)
    share = linalg.ratio(uu, uu[-1])
    score = ur - share * ur[-1]
    length = uu * (1 - share) - _fitted_squares(X[between, :], U, directions, share) + score**2
    explained = np.clip(linalg.ratio(score**2, length), 0, 1 - _TINY)
    likelihood = -(n - p) * np.log1p(-explained[_MARGIN : -_MARGIN - 1]).sum(axis=1)
    best = int(likelihood.argmax()) + _MARGIN

    broken = u * ((np.arange(len(u)) <= best)[:, None] - share[best])
    own = X[between, :]
    fitted = arrays.fetch(own @ (U @ (U.mT @ (own.mT @ arrays.to_device(broken, own)))))[0]
    slope = linalg.ratio(score[best], length[best])
    errors = (r - slope * (broken - fitted + r * score[best])) * slope / (1 - explained[best])
    near = np.flatnonzero(likelihood >= likelihood.max() - _CRITICAL * _inflation(u, errors))
    low, high = (start + near[[0, -1]] + _MARGIN + 1).tolist()
    # The first row after a change is foretold from rows before it, so it may count on either side.
    return start + best + 1, low - 1, high
