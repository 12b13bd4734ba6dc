"""The robust nodewise scan: static shapes, any batch axes, and no value read from the device.

`pool` fences and weights the rows, once. `pair_scores` then fits the nodes, a block at a time, and
scores each one's strongest pairs.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..backend import linalg, products
from ..backend.arrays import Array, DType, compiled, device, is_on_card, namespace
from ..backend.rowwise import in_strips, pick, put, take_rows
from ..data.rows import Block, HeldRows, Rows, Terms, added, sums
from . import correlations, fences, fits, score, weighting
from .correlations import Matrix
from .ridges import ROWS_FOR_CONSTRAINTS, Ridges, ridges
from .score import Moments, Sizes

# A node's pairs of the largest plain t are scored. On real rows the first 16 always held its
# strongest. A scan of few nodes scores more, since it cannot see a hub's edges from their far ends.
FEWEST_PAIRS, PAIRS_IN_ALL = 16, 2**10
# The numbers in a block of nodes. A card needs few, large launches. A CPU gains nothing by them.
_BLOCK_ON_CARD, _BLOCK_ON_HOST = 2**26, 2**22
FEWEST_NODES = 256  # in a block, so that its products run at full speed


class Pooled(NamedTuple):
    """The weighted rows, and all that is known of them before any node is fitted."""

    rows: Rows
    features: Array  # (p, 1): their positions
    sizes: Sizes
    n: Array  # (..., 1, 1): the rows, less those that covariates took
    x: Moments  # each is (groups, ..., 1, p)
    bound: Array  # (..., p, 1): at which the features are clipped
    varies: Array  # (groups, ..., p, 1)
    scale: Array  # (..., p, 1): from the data's units to a standard deviation of 1
    weighted_scale: Array  # (..., p, 1): and from there, once the rows are weighted, to 1 again
    correlations: Matrix
    tested: Array = None  # (..., p, 1): 1 for a feature that varies and is no copy, else 0


class PairScores(NamedTuple):
    """Each node's strongest pairs, in no order. Each array is (..., node, pair)."""

    partner: Array
    score: Array  # a signed normal score; 0 where the pair cannot be tested
    cosine: Array
    difference: Array  # of the groups' coefficients, between weighted features of variance 1
    residual_variance: Array  # (..., node, 1): as a share of the node's variance


def pool(
    rows: Rows, *, center: bool, dtype: DType, block_height: int, spent: tuple[float, ...] = (0, 0)
) -> Pooled:
    """`spent` are the degrees of freedom that each group's rows have lost to earlier fits."""
    pooled = _weighted(rows, spent, center=center, dtype=dtype)
    del rows
    is_copy = partial(correlations.is_copy, pooled.correlations)
    (copies,) = _in_blocks(is_copy, pooled.features, block_height)
    restricted, tested = correlations.restricted(pooled.correlations, pooled.varies, copies)
    return pooled._replace(correlations=restricted, tested=tested)


def pair_scores(
    pooled: Pooled, nodes: Array, constraint_variance: float, block_height: int
) -> tuple[PairScores, Array]:
    """For a column of nodes. The second result is `Ridges.constraint_counts`."""
    p = pooled.features.shape[0]
    fitted = ridges(
        pooled.correlations,
        pooled.tested,
        pooled.n,
        constraint_variance=constraint_variance,
        may_be_constrained=sum(pooled.rows.counts) > ROWS_FOR_CONSTRAINTS * p,
    )
    count = min(p, max(FEWEST_PAIRS, PAIRS_IN_ALL // nodes.shape[0]))
    of_block = partial(_score_nodes, pooled, fitted, count=count)
    found = _in_blocks(of_block, nodes, block_height)
    return PairScores(*found), fitted.constraint_counts


def usual_block_height(like: Array, scans: int, n: int, p: int) -> int:
    numbers = _BLOCK_ON_CARD if is_on_card(like) else _BLOCK_ON_HOST
    return max(numbers // (scans * max(n, p)), FEWEST_NODES)


def _in_blocks(function: Callable[[Array], Terms], nodes: Array, height: int) -> Terms:
    if height >= nodes.shape[0]:
        return function(nodes)
    blocks = [function(nodes[cut, :]) for cut in linalg.pieces(nodes.shape[0], height)]
    return tuple(namespace(nodes).concat(parts, axis=-2) for parts in zip(*blocks, strict=True))


@compiled("center", "dtype")
def _weighted(rows: Rows, spent: tuple[float, ...], *, center: bool, dtype: DType) -> Pooled:
    rows, scale = fences.fenced(rows, center, dtype)
    rows, plain = weighting.standardize(rows)
    rows = rows.map(weighting.divide_by_length)
    rows, weighted = weighting.standardize(rows)

    xp = namespace(scale)
    count, lost = (
        xp.stack([xp.full_like(plain.rank[0, ...], number) for number in numbers])
        for numbers in (rows.counts, spent)
    )
    sizes = Sizes(count, count - lost - plain.rank - 1, float(center))

    bound = score.clip_bound(weighted.squares * weighted.scale**2, sizes, min(rows.counts))
    rows = rows.map(_with_clipped_features, bound)
    if scale.shape[-2] > sum(rows.counts) and isinstance(rows, HeldRows):
        both, (powers,) = correlations.thin(rows), sums(rows, _feature_powers)
    else:
        grams, each = zip(*rows.reduce(_gram_and_powers, added), strict=True)
        both, powers = correlations.whole(grams), xp.stack(each)
    x = Moments(*(moment.mT for moment in score.moments(powers, sizes)))
    return Pooled(
        rows=rows,
        features=xp.arange(scale.shape[-2], device=device(scale))[:, None],
        sizes=sizes,
        n=xp.sum(sizes.dof + 2, axis=0),
        x=x,
        bound=bound,
        varies=plain.varies,
        scale=scale * plain.scale,
        weighted_scale=weighted.scale,
        correlations=both,
    )


@compiled("count")
def _score_nodes(pooled: Pooled, fitted: Ridges, nodes: Array, *, count: int) -> Terms:
    xp, sizes = namespace(nodes), pooled.sizes
    p = xp.sum(pooled.tested, axis=-2, keepdims=True)
    weights, free_share = fits.residual_weights(nodes, fitted, pooled.n, p)
    rows = pooled.rows.map(_with_residuals, weights)
    del weights

    (squares,) = sums(rows, _residual_squares)
    bound = score.clip_bound(squares, sizes, min(rows.counts))
    rows = rows.map(_with_clipped_residuals, bound)
    xr, powers = sums(rows, _products_and_powers)
    r = score.moments(powers, sizes)

    partner = _of_largest_plain_t(xr, r, pooled.x, sizes, pooled.tested, nodes, count=count)
    (xxrr,) = sums(rows, _squared_products, partner)
    x = Moments(*(pick(moment, partner) for moment in pooled.x))
    pairs = score.compare_slopes(pick(xr, partner) / sizes.count, xxrr / sizes.count, x, r, sizes)

    is_tested = take_rows(pooled.tested, nodes) * pick(pooled.tested.mT, partner) > 0
    z = xp.where(is_tested & (partner != nodes), pairs.score, 0.0)
    # The pooled fit takes up a part of a true difference, as it does of the noise.
    residual_variance = xp.sum(squares, axis=0) / (sum(rows.counts) * free_share)
    kept = free_share * weighting.slope_shrinkage(residual_variance, p)
    difference = pairs.difference * (bound / kept) / pick(pooled.bound.mT, partner)
    return partner, z, pairs.cosine, difference, residual_variance


@compiled("count")
def _of_largest_plain_t(
    xr: Array, r: Moments, x: Moments, sizes: Sizes, tested: Array, nodes: Array, *, count: int
) -> Array:
    """(..., node, count): the features whose pairs are scored."""

    def largest(xr: Array, r_mean: Array, r_variance: Array, nodes: Array) -> Terms:
        t_squared = score.plain_t_squared(xr / sizes.count, x, r_mean, r_variance, sizes)
        return linalg.largest(put(t_squared * tested.mT, nodes, 0.0), count)[:1]

    return in_strips(largest, xr, r.mean, r.variance, nodes)[0]


def _with_clipped_features(block: Block, bound: Array) -> Block:
    return block._replace(clipped=score.clipped(block.features, bound))


def _feature_powers(block: Block) -> Terms:
    return score.power_sums(block.clipped)


def _gram_and_powers(block: Block) -> Terms:
    return products.gram(block.features), *_feature_powers(block)


def _with_residuals(block: Block, weights: Array) -> Block:
    return block._replace(residuals=products.product(weights, block.features))


def _residual_squares(block: Block) -> Terms:
    return score.squares(block.residuals)


def _with_clipped_residuals(block: Block, bound: Array) -> Block:
    return block._replace(residuals=score.clipped(block.residuals, bound))


def _products_and_powers(block: Block) -> Terms:
    return products.product(block.residuals, block.clipped.mT), *score.power_sums(block.residuals)


def _squared_products(block: Block, partner: Array) -> Terms:
    return (products.squared_products(block.residuals, block.clipped, partner),)
