"""The robust nodewise scan: static shapes, any batch axes, and no value read from the device.

`pool` fences and weights the rows, once. `pair_scores` then fits the nodes, a block at a time, and
scores each one's strongest pairs.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..backend import linalg, products
from ..backend.arrays import Array, DType, compiled, is_on_card, namespace
from ..backend.rowwise import pick, take_rows
from ..data.rows import Block, Rows, Terms
from . import correlations, fits, pairs, pooling, ridges, weighting
from .clusters import Clusters
from .pairs import Plan, Residuals
from .pooling import Pooled
from .ridges import ROWS_FOR_CONSTRAINTS, Ridges

# The numbers in a block of nodes. A card needs few, large launches. A CPU gains nothing by them.
_BLOCK_ON_CARD, _BLOCK_ON_HOST = 2**26, 2**22
FEWEST_NODES = 256  # in a block, so that its products run at full speed
ROWS_FOR_LEAST_SQUARES = 2  # a feature: then even pairs of rows outnumber the features


class PairScores(NamedTuple):
    """Each node's strongest pairs, in no order. Each array is (..., node, pair)."""

    partner: Array
    comparison: Array
    score: Array  # a signed normal score; 0 where the pair cannot be tested
    cosine: Array
    difference: Array  # of the groups' coefficients, between weighted features of variance 1
    residual_variance: Array  # (..., node, 1): as a share of the node's variance


class FittedNodes(NamedTuple):
    residuals: Residuals
    residual_variance: Array  # (..., node, 1)
    to_coefficient: Array  # (..., node, 1): from a difference of clipped slopes, but for x's bound


def pool(
    rows: Rows,
    spent: tuple[float, ...] = (0, 0),
    *,
    center: bool,
    dtype: DType,
    block_height: int,
    is_bounded: bool = False,
) -> Pooled:
    """As `pooling.pooled`, with constants and copies left out of the tests."""
    pooled = pooling.pooled(rows, spent, center=center, dtype=dtype, is_bounded=is_bounded)
    del rows
    is_copy = partial(correlations.is_copy, pooled.correlations)
    (copies,) = in_blocks(is_copy, pooled.features, block_height)
    restricted, tested = correlations.restricted(pooled.correlations, pooled.varies, copies)
    return pooled._replace(correlations=restricted, tested=tested)


def pair_scores(
    pooled: Pooled, plan: Plan, block_height: int, nodes: Array, constraint_variance: float
) -> tuple[PairScores, Array]:
    """For a column of nodes. The second result is `Ridges.constraint_counts`."""
    fitted, p = ridges_of(pooled, constraint_variance), pooled.features.shape[0]
    if isinstance(plan.dependence, Clusters) and len(pooled.rows.counts) == 2:
        has_rows = sum(pooled.rows.counts) > ROWS_FOR_LEAST_SQUARES * p
        solve = partial(ridges.solve, fitted.weak if has_rows else fitted.strong)
        plan = plan._replace(dependence=plan.dependence.with_error_of_fit(pooled, solve))
    count = pairs.count_for(nodes.shape[0], p)
    found = in_blocks(partial(_score_nodes, pooled, fitted, plan, count=count), nodes, block_height)
    return PairScores(*found), fitted.constraint_counts


def ridges_of(pooled: Pooled, constraint_variance: float) -> Ridges:
    has_rows = sum(pooled.rows.counts) > ROWS_FOR_CONSTRAINTS * pooled.features.shape[0]
    return ridges.ridges(
        pooled.correlations,
        pooled.tested,
        pooled.n,
        constraint_variance=constraint_variance,
        may_be_constrained=has_rows,
    )


def fit_nodes(pooled: Pooled, fitted: Ridges, nodes: Array) -> FittedNodes:
    xp = namespace(nodes)
    p = xp.sum(pooled.tested, axis=-2, keepdims=True)
    weights, free_share = fits.residual_weights(nodes, fitted, pooled.n, p)
    rows = pooled.rows.map(_with_residuals, weights)
    del weights
    residuals = pairs.clipped(rows, pooled.sizes)

    # The pooled fit takes up a part of a true difference, as it does of the noise.
    variance = xp.sum(residuals.squares, axis=0) / (sum(pooled.rows.counts) * free_share)
    kept = free_share * weighting.slope_shrinkage(variance, p)
    return FittedNodes(residuals, variance, residuals.bound / kept)


def usual_block_height(like: Array, scans: int, n: int, p: int) -> int:
    numbers = _BLOCK_ON_CARD if is_on_card(like) else _BLOCK_ON_HOST
    return max(numbers // (scans * max(n, p)), FEWEST_NODES)


def in_blocks(function: Callable[[Array], Terms], nodes: Array, height: int) -> Terms:
    if height >= nodes.shape[0]:
        return function(nodes)
    blocks = [function(nodes[cut, :]) for cut in linalg.pieces(nodes.shape[0], height)]
    return tuple(namespace(nodes).concat(parts, axis=-2) for parts in zip(*blocks, strict=True))


@compiled("count")
def _score_nodes(pooled: Pooled, fitted: Ridges, plan: Plan, nodes: Array, *, count: int) -> Terms:
    residuals, variance, to_coefficient = fit_nodes(pooled, fitted, nodes)
    partner, comparison, found = pairs.strongest(pooled, residuals, plan, count, nodes)
    score = namespace(nodes).where(take_rows(pooled.tested, nodes) > 0, found.score, 0.0)
    difference = found.difference * to_coefficient / pick(pooled.bound.mT, partner)
    return partner, comparison, score, found.cosine, difference, variance


def _with_residuals(block: Block, weights: Array) -> Block:
    return block._replace(residuals=products.product(weights, block.features))
