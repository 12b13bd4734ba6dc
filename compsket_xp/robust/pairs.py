"""From some tests' residuals to the scores of their strongest pairs.

A test is a node of a scan, or a response of a single test. Arrays are (..., test, feature), and
once the strongest are chosen, (..., test, pair). Those of each group have the groups first.
"""

from typing import NamedTuple, Protocol

from ..backend import linalg, products
from ..backend.arrays import Array, compiled, namespace
from ..backend.rowwise import in_strips, pick, put
from ..data.rows import Block, Rows, Terms, sums
from . import comparisons, score
from .pooling import Pooled
from .score import Comparison, Moments, Sizes
from .terms import Pairs

# A test's pairs of the largest plain t are scored. On real rows the first 16 always held its
# strongest. A scan of few nodes scores more, since it cannot see a hub's edges from their far ends.
FEWEST_PAIRS, PAIRS_IN_ALL = 16, 2**10


class Dependence(Protocol):
    """Design factors, by which dependence among the rows multiplies the variance of a slope."""

    def rough_factors(self, rows: Rows) -> Array:
        """For all pairs, if they can be had cheaply; or else None."""

    def corrections(self, rows: Rows, pairs: Pairs, rough: Array) -> Array | float:
        """What some pairs' `rough` factors must be multiplied by, given their own terms."""


class Plan(NamedTuple):
    """What is compared, and what is allowed for. By default: groups of independent rows."""

    trends: Array = None  # as `comparisons` takes them
    dependence: Dependence | None = None
    leverage: Array = None  # (groups, ..., 1, p): factors that a fit by least squares calls for


class Residuals(NamedTuple):
    """Some tests' clipped residuals."""

    rows: Rows
    squares: Array  # (groups, ..., test, 1): before they were clipped
    bound: Array  # (..., test, 1)
    moments: Moments
    products: Array  # (groups, ..., test, p): the sums of their products with the clipped features


def count_for(tests: int, p: int) -> int:
    return min(p, max(FEWEST_PAIRS, PAIRS_IN_ALL // tests))


def clipped(rows: Rows, sizes: Sizes) -> Residuals:
    (squares,) = sums(rows, _residual_squares)
    bound = score.clip_bound(squares, sizes, min(rows.counts))
    rows = rows.map(_with_clipped_residuals, bound)
    xr, powers = sums(rows, _products_and_powers)
    return Residuals(rows, squares, bound, score.moments(powers, sizes), xr)


def strongest(
    pooled: Pooled, residuals: Residuals, plan: Plan, count: int, nodes: Array = None
) -> tuple[Array, Array, Comparison]:
    """The features of each test's `count` strongest pairs, their comparisons, and their scores.

    In a scan, `nodes` is a column with each test's own feature.
    """
    xp, sizes, r = namespace(residuals.products), pooled.sizes, residuals.moments
    rough = None if plan.dependence is None else plan.dependence.rough_factors(residuals.rows)
    factors = [own for own in (plan.leverage, rough) if own is not None]
    partner = _of_largest_plain_t(
        residuals.products, r, pooled.x, sizes, pooled.tested, plan.trends, factors, nodes,
        count=count,
    )  # fmt: skip

    xr, x = pick(residuals.products, partner) / sizes.count, _picked(pooled.x, partner)
    factors = [pick(own, partner) for own in factors]
    comparison = xp.zeros_like(partner)
    if comparisons.count(xr.shape[0], plan.trends) > 1:
        plain = score.plain_t_squared(xr, x, r.mean, r.variance, sizes, plan.trends, factors)
        comparison = xp.argmax(plain, axis=0)
    information = sizes.count * x.variance
    weights = comparisons.weights(comparison, information, plan.trends)

    (xxrr,) = sums(residuals.rows, _squared_products, partner)
    slopes, variances = score.slopes(xr, xxrr / sizes.count, x, r, sizes)
    if plan.dependence is not None:
        pairs = Pairs.of(partner, slopes, weights, information)
        rough = None if rough is None else factors[-1]
        factors.append(plan.dependence.corrections(residuals.rows, pairs, rough))
    if rough is not None:
        factors, sizes = score.with_effective_rows(factors, sizes)
    found = score.compare(slopes, variances, weights, factors, information, r.variance, sizes)

    is_tested = pick(pooled.tested.mT, partner) > 0
    is_tested = is_tested if nodes is None else is_tested & (partner != nodes)
    return partner, comparison, found._replace(score=xp.where(is_tested, found.score, 0.0))


def _picked(x: Moments, partner: Array) -> Moments:
    return Moments(*(pick(moment, partner) for moment in x))


@compiled("count")
def _of_largest_plain_t(
    xr: Array,
    r: Moments,
    x: Moments,
    sizes: Sizes,
    tested: Array,
    trends: Array,
    factors: list[Array],
    nodes: Array,
    *,
    count: int,
) -> Array:
    xp = namespace(xr)

    def largest(
        xr: Array, r_mean: Array, r_variance: Array, nodes: Array, *factors: Array
    ) -> Terms:
        each = score.plain_t_squared(
            xr / sizes.count, x, r_mean, r_variance, sizes, trends, factors
        )
        best = (each[0, ...] if each.shape[0] == 1 else xp.max(each, axis=0)) * tested.mT
        return linalg.largest(best if nodes is None else put(best, nodes, 0.0), count)[:1]

    return in_strips(largest, xr, r.mean, r.variance, nodes, *factors)[0]


def _residual_squares(block: Block) -> Terms:
    return score.squares(block.residuals)


def _with_clipped_residuals(block: Block, bound: Array) -> Block:
    return block._replace(residuals=score.clipped(block.residuals, bound))


def _products_and_powers(block: Block) -> Terms:
    return products.product(block.residuals, block.clipped.mT), *score.power_sums(block.residuals)


def _squared_products(block: Block, partner: Array) -> Terms:
    return (products.squared_products(block.residuals, block.clipped, partner),)
