"""The score's partial sums along ordered rows, which have been cut into segments.

X has the features, and R the nodes' pooled residuals. A *side* is a (contrasts, segments) matrix
with 1 for the segments just before each contrast's cut, or for those just after it.
"""

from typing import NamedTuple

from ...backend import linalg
from ...backend.arrays import Array, compiled, device, namespace
from ...backend.shapes import NxP, NxQ, Q

LAGS = 10  # of Bartlett's factor: the innovations have no longer memory left


class Segments(NamedTuple):
    rows: Array  # (segments, height, columns), filled up with zeros
    lagged: Array  # (segments, 1 + LAGS, columns): the sums of x[i] x[i - lag], from lag 0


@compiled()
def segments(X: NxP, places: Array) -> Segments:
    """``places`` is (segments, height): the rows of each, and then the number of all rows."""
    xp, width = namespace(X), X.shape[1]
    padded = xp.concat([xp.zeros_like(X[:LAGS, :]), X, xp.zeros_like(X[:1, :])])

    def earlier(lag: int) -> Array:
        taken = xp.take(padded, xp.reshape(places, (-1,)) + (LAGS - lag), axis=0)
        return xp.reshape(taken, (*places.shape, width))

    rows = earlier(0)
    return Segments(
        rows, xp.stack([xp.sum(rows * earlier(h), axis=1) for h in range(LAGS + 1)], axis=1)
    )


def _over(side: Array, sums: Array) -> Array:
    xp = namespace(side)
    return xp.reshape(side @ xp.reshape(sums, (sums.shape[0], -1)), (-1, *sums.shape[1:]))


@compiled()
def of_sides(x: Segments, sides: list[Array]) -> list[tuple[Array, Array]]:
    """For each side: the columns' (contrasts, 1, p) sums of squares, and autocorrelations."""
    each = (_over(side, x.lagged) for side in sides)
    return [(own[:, :1, :], linalg.ratio(own[:, 1:, :], own[:, :1, :])) for own in each]


@compiled()
def scores(
    x: Segments,
    squares: Array,
    of_x: list[tuple[Array, Array]],
    r: Segments,
    nodes: Q,
    sides: list[Array],
) -> Array:
    """(contrasts, nodes, p): t for the slope before each cut against that after it.

    ``squares`` are those of ``x.rows``. The variance is the sandwich's, times Bartlett's factor.
    """
    xp, residuals = namespace(nodes), r.rows.mT
    xr, xxrr = residuals @ x.rows, (residuals * residuals) @ squares
    share = linalg.ratio(of_x[0][0], of_x[0][0] + of_x[1][0])
    each = zip(sides, (1 - share, -share), of_x, of_sides(r, sides), strict=True)
    terms, variances = [], []
    for side, weight, (_, of_features), (_, of_residuals) in each:
        excess = of_residuals.mT @ of_features
        terms.append(weight * _over(side, xr))
        variances.append(weight**2 * _over(side, xxrr) * (1 + excess + xp.abs(excess)))
    t = (terms[0] + terms[1]) * linalg.inverse_lengths(variances[0] + variances[1])
    return linalg.zero_at(t, nodes)


@compiled()
def running_fit(basis: NxP, u: NxQ, before: Array, share: NxQ, total: Array) -> tuple[NxQ, Array]:
    """For each row q of a block, and column of u: |sum of u q up to that row - share * total|^2.

    ``before`` and ``total`` are the (columns, p) sums over the earlier rows and over all. The
    second result is the next block's ``before``. A product with a triangle makes the running sums,
    since a card's own are not the same from run to run.
    """
    xp = namespace(u)
    order = xp.arange(u.shape[0], device=device(u))
    triangle = xp.astype(order[:, None] >= order, u.dtype)
    sums = triangle @ (u.mT[:, :, None] * basis) + before[:, None, :]
    gaps = sums - share.mT[:, :, None] * total[:, None, :]
    return linalg.dot(gaps, gaps).mT, sums[:, -1, :]
