"""Every pair's score, averaged over the random draws of thinned counts.

One draw's score is standard normal if nothing differs. Some of that variance is the draw's own,
and the mean has less of it. So the mean is divided by the standard deviation that is left.
Arrays are (comparisons, node, feature).
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from ..backend import linalg, products
from ..backend.arrays import Array, compiled, namespace
from ..backend.rowwise import at_least, in_strips, pick, put, take_rows
from ..data.rows import Block, Terms, added, sums
from . import comparisons, pairs, scan, score
from .pooling import Pooled
from .ridges import Ridges
from .scan import PairScores
from .score import Moments

LEAST_LEFT = 1 / 3  # of the variance: a mean that is scaled up by more has too heavy a tail


class Totals(NamedTuple):
    """Over the draws, for a block of nodes."""

    score: Array
    difference: Array
    residual_variance: Array  # (node, 1)
    squares_of_node: Array  # (node, 1): of the scores
    squares_of_feature: Array  # (1, p)


def pair_scores(
    draws: Iterable[Pooled], trends: Array, block_height: int, nodes: Array, variance: float
) -> tuple[PairScores, Array]:
    """As `scan.pair_scores`, whose `constraint_variance` is the last argument."""
    blocks = [nodes[cut, :] for cut in linalg.pieces(nodes.shape[0], block_height)]
    totals: dict[int, Terms] = {}
    count = 0
    for pooled in draws:
        fitted, count, n = scan.ridges_of(pooled, variance), count + 1, sum(pooled.rows.counts)
        for place, block in enumerate(blocks):
            more = _of_draw(pooled, fitted, trends, block)
            totals[place] = added(totals[place], more) if place in totals else more
        constraint_counts = fitted.constraint_counts
        del pooled, fitted, more

    means = [Totals(*(total / count for total in totals.pop(place))) for place in list(totals)]
    of_feature = _left_by_feature(means)
    listed = pairs.count_for(nodes.shape[0], of_feature.shape[-1])
    found = zip(*(_strongest(block, of_feature, n, count=listed) for block in means), strict=True)
    xp = namespace(nodes)
    return PairScores(*(xp.concat(parts, axis=-2) for parts in found)), constraint_counts


@compiled()
def _of_draw(pooled: Pooled, fitted: Ridges, trends: Array, nodes: Array) -> Totals:
    xp = namespace(nodes)
    residuals, variance, to_coefficient = scan.fit_nodes(pooled, fitted, nodes)
    (xxrr,) = sums(residuals.rows, _squared_products)
    information = pooled.sizes.count * pooled.x.variance
    weights = [
        comparisons.weights(xp.full_like(pooled.features.mT, comparison), information, trends)
        for comparison in range(comparisons.count(xxrr.shape[0], trends))
    ]
    of_strip = partial(_every_pair, pooled, information, weights)
    z, difference = in_strips(of_strip, residuals.products, xxrr, nodes, *residuals.moments)
    difference = difference * to_coefficient / pooled.bound.mT
    return Totals(z, difference, variance, *_margins(z * z))


def _every_pair(
    pooled: Pooled,
    information: Array,
    weights: list[Array],
    xr: Array,
    xxrr: Array,
    nodes: Array,
    *moments: Array,
) -> Terms:
    xp, sizes, r = namespace(xr), pooled.sizes, Moments(*moments)
    slopes = score.slopes(xr / sizes.count, xxrr / sizes.count, pooled.x, r, sizes)
    each = [score.compare(*slopes, own, (), information, r.variance, sizes) for own in weights]
    is_tested = put(take_rows(pooled.tested, nodes) * pooled.tested.mT, nodes, 0.0) > 0
    z = xp.where(is_tested, xp.stack([own.score for own in each]), 0.0)
    return z, xp.stack([own.difference for own in each])


def _squared_products(block: Block) -> Terms:
    return (products.product(block.residuals**2, (block.clipped**2).mT),)


def _margins(values: Array) -> tuple[Array, Array]:
    """The sums for each node, and for each feature."""
    xp = namespace(values)
    return xp.sum(values, axis=(0, 2))[:, None], xp.sum(values, axis=(0, 1))[None, :]


def _scored(means: Totals) -> Array:
    return namespace(means.score).astype(means.score != 0, means.score.dtype)


def _left_by_feature(means: list[Totals]) -> Array:
    """(1, p): the share of the variance that the mean keeps, relative to that of all features.

    It is taken for each feature and for each node. Pair by pair it would be too noisy.
    """
    xp = namespace(means[0].score)
    between = sum(block.squares_of_feature - _margins(block.score**2)[1] for block in means)
    scored = sum(_margins(_scored(block))[1] for block in means)
    overall = 1 - xp.sum(between) / at_least(xp.sum(scored), 1)
    return linalg.ratio(1 - linalg.ratio(between, scored), overall)


@compiled("count")
def _strongest(means: Totals, of_feature: Array, n: int, *, count: int) -> Terms:
    xp = namespace(of_feature)
    between = means.squares_of_node - _margins(means.score**2)[0]
    of_node = 1 - linalg.ratio(between, _margins(_scored(means))[0])
    z = means.score / xp.sqrt(xp.clip(of_node * of_feature, LEAST_LEFT, 1.0))

    partner = linalg.largest(xp.max(xp.abs(z), axis=0), count)[0]
    comparison = xp.argmax(xp.abs(pick(z, partner)), axis=0)
    z, difference = (
        xp.take_along_axis(pick(values, partner), comparison[None, ...], axis=0)[0, ...]
        for values in (z, means.difference)
    )
    return partner, comparison, z, z / xp.sqrt(n + z**2), difference, means.residual_variance
