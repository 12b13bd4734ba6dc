"""The score's partial sums along ordered rows, which have been cut into segments.

X has the features, and R the nodes' pooled residuals. A *side* is a (contrasts, segments) matrix
with 1 for the segments just before each contrast's cut, or for those just after it.
"""

import math
from typing import NamedTuple

from ...backend import linalg
from ...backend.arrays import Array, compiled, device, fetch, namespace
from ...backend.rowwise import at_least, pick
from ...backend.shapes import NxP, NxQ, Q
from ...data import innovations
from ...data.autocorrelation import autocorrelations, lagged_products

_TINY = 1e-30  # keeps the score of a feature that is set aside at 0
NEAR = 10  # lags of Bartlett's factor: but for seasons, the innovations have no longer memory left
_MOST_SEASONAL = 20  # further lags: those of a season's first multiples, and their neighbours
# An autocorrelation that adds a quarter to a variance. Weaker lags would mostly add noise.
_STRONG = 0.35


class Segments(NamedTuple):
    rows: Array  # (segments, height, columns), filled up with zeros
    lagged: Array  # (segments, lags, columns): the sums of x[i] x[i - lag], from lag 0


def lags_of(X: NxP) -> tuple[int, ...]:
    """Lag 0, the nearest, and those of any season that the common filter has left in some columns.

    A false hit takes two such columns.
    """
    xp, (n, p) = namespace(X), X.shape
    longest = min(innovations.LONGEST_SEASON, n // 2)
    by_chance = math.sqrt(2 * math.log(p * longest) / n)  # about the largest of so many
    sizes = xp.abs(autocorrelations(lagged_products(X.mT, lags=longest)))
    is_clear = xp.astype(sizes > max(_STRONG, by_chance), X.dtype)
    columns, total = fetch(xp.sum(is_clear, axis=0), xp.sum(is_clear * sizes, axis=0))
    further = [lag for lag in range(NEAR + 1, longest + 1) if columns[lag - 1] >= 2]
    further.sort(key=lambda lag: -total[lag - 1])
    return (*range(NEAR + 1), *further[:_MOST_SEASONAL])


@compiled("lags")
def segments(X: NxP, places: Array, *, lags: tuple[int, ...]) -> Segments:
    """``places`` is (segments, height): the rows of each, and then the number of all rows."""
    xp, width, longest = namespace(X), X.shape[1], max(lags)
    padded = xp.concat([xp.zeros_like(X[:longest, :]), X, xp.zeros_like(X[:1, :])])

    def earlier(lag: int) -> Array:
        taken = xp.take(padded, xp.reshape(places, (-1,)) + (longest - lag), axis=0)
        return xp.reshape(taken, (*places.shape, width))

    rows = earlier(0)
    return Segments(rows, xp.stack([xp.sum(rows * earlier(h), axis=1) for h in lags], axis=1))


def _over(side: Array, sums: Array) -> Array:
    xp = namespace(side)
    return xp.reshape(side @ xp.reshape(sums, (sums.shape[0], -1)), (-1, *sums.shape[1:]))


@compiled()
def of_sides(x: Segments, sides: list[Array]) -> list[tuple[Array, Array]]:
    """For each side: the columns' (contrasts, 1, p) sums of squares, and autocorrelations."""
    each = (_over(side, x.lagged) for side in sides)
    return [(own[:, :1, :], linalg.ratio(own[:, 1:, :], own[:, :1, :])) for own in each]


class Products(NamedTuple):
    """(segments, nodes, features): the sums of x r, and of its square."""

    xr: Array
    xxrr: Array


@compiled()
def products(x: Segments, squares: Array, r: Segments) -> Products:
    """``squares`` are those of ``x.rows``."""
    residuals = r.rows.mT
    return Products(residuals @ x.rows, (residuals * residuals) @ squares)


@compiled("count")
def candidates(sums: Products, nodes: Q, sides: list[Array], *, count: int) -> Array:
    """(nodes, count): the features of each node's largest rough scores, in any contrast.

    Those weigh all segments of a side alike, and lack Bartlett's factor, so they cost a fifth.
    """
    xp = namespace(nodes)
    before, after = (side / xp.sum(side, axis=1, keepdims=True) for side in sides)
    rough = _over(before - after, sums.xr)
    rough *= rough
    rough /= _over((before - after) ** 2, sums.xxrr + _TINY)
    return linalg.largest(linalg.zero_at(xp.max(rough, axis=0), nodes), count)[0]


@compiled()
def scores(
    sums: Products,
    of_x: list[tuple[Array, Array]],
    r: Segments,
    nodes: Q,
    sides: list[Array],
    features: Array,
) -> Array:
    """(contrasts, nodes, k): t for the slope before each cut against that after it.

    ``features`` are each node's k. The variance is the sandwich's, times Bartlett's factor.
    """
    xp = namespace(nodes)
    xr, xxrr = (pick(own, features) for own in sums)

    def of_pairs(by_feature: Array) -> Array:
        taken = xp.take(by_feature, xp.reshape(features, (-1,)), axis=-1)
        return xp.reshape(taken, (*by_feature.shape[:-1], *features.shape))

    before, after = (of_pairs(squares[:, 0, :]) for squares, _ in of_x)
    share = linalg.ratio(before, before + after)
    each = zip(sides, (1 - share, -share), of_x, of_sides(r, sides), strict=True)
    terms, variances = [], []
    for side, weight, (_, of_features), (_, of_residuals) in each:
        lagged = xp.sum(of_residuals[..., None] * of_pairs(of_features), axis=1)
        terms.append(weight * _over(side, xr))
        variances.append(weight**2 * _over(side, xxrr) * at_least(1 + 2 * lagged, 1))
    t = (terms[0] + terms[1]) * linalg.inverse_lengths(variances[0] + variances[1])
    return xp.where(features == nodes[:, None], 0.0, t)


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
