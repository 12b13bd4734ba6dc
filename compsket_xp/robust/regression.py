"""The robust score of a single test, in which responses take the place of the nodes.

Its pooled fit is least squares, since a ridge would leave a part of dense coefficients in the
residual. That fit mixes the two groups' noise, which the variance then has to allow for.
"""

from collections.abc import Callable
from functools import partial

from ..backend import linalg, products
from ..backend.arrays import Array, DType, compiled, device, epsilon, namespace
from ..backend.rowwise import at_least, diagonal, take_rows
from ..data.rows import Block, Rows, Terms, sums
from . import pairs, pooling, scan, score, terms, weighting
from .clusters import LEAST_FACTOR, Clusters
from .pairs import Plan
from .pooling import Pooled
from .ridges import ROUNDINGS
from .series import Series


def pool(
    rows: Rows, spent: tuple[float, ...], tested: Array, *, center: bool, dtype: DType
) -> Pooled:
    """The blocks' `residuals` are the responses, which are best given less any pooled fit.

    The fit here is then a small correction, and needs no more than the dtype's own precision.
    A feature that varies in one group stays a regressor, whether or not it is `tested`.
    """
    pooled = pooling.pooled(rows, spent, center=center, dtype=dtype, is_scan=False)
    responses, _ = weighting.standardize(pooled.rows.map(_swapped), fewest_groups=1)
    return pooled._replace(rows=responses.map(_swapped), tested=tested)


def pair_scores(pooled: Pooled, plan: Plan, responses: int, block_height: int) -> Terms:
    """(..., response, pair): the features of the strongest pairs, and their signed scores."""
    xp, inverse = namespace(pooled.n), _inverse(pooled.correlations.left)

    def solve(covariances: Array) -> Array:
        return covariances @ inverse

    leverage, residual_dof = _leverage(pooled, solve)
    # The fit takes more from dependent rows than their number says. Their residuals show that
    # already, so a leverage below 1 would count it twice.
    if isinstance(plan.dependence, Clusters):
        plan = plan._replace(dependence=plan.dependence.with_error_of_fit(pooled, solve))
        leverage = at_least(leverage, 1)
    elif isinstance(plan.dependence, Series):
        plan = plan._replace(dependence=plan.dependence._replace(discount=xp.clip(leverage, max=1)))
    pooled = pooled._replace(
        rows=terms.less_pooled_fit(pooled.rows, solve),
        sizes=pooled.sizes._replace(residual_dof=residual_dof),
    )
    count = pairs.count_for(responses, inverse.shape[-1])
    of_block = partial(_score_responses, pooled, plan._replace(leverage=leverage), count=count)
    every = xp.arange(responses, device=device(inverse))[:, None]
    return scan.in_blocks(of_block, every, block_height)


def _swapped(block: Block) -> Block:
    return block._replace(features=block.residuals, residuals=block.features)


@compiled()
def _inverse(correlations: Array) -> Array:
    """A ridge the size of rounding keeps it defined where some features depend on others."""
    xp = namespace(correlations)
    rounding = ROUNDINGS * correlations.shape[-1] ** 0.5 * epsilon(correlations.dtype)
    ridge = xp.full_like(correlations[..., 0], rounding)
    return products.spd_inverse(linalg.add_diagonal(correlations * 1, ridge))


def _leverage(pooled: Pooled, solve: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The factors that make each group's variance unbiased, whatever the other's noise; and the
    degrees of freedom that the fit leaves to each group."""
    squares, grams = sums(terms.unexplained_row_weights(pooled, solve), _squares_and_gram)
    hats = solve(grams) / sum(pooled.rows.counts)
    return _factors(squares.mT, hats, pooled.x.variance, pooled.sizes)


@compiled()
def _factors(squares: Array, hats: Array, x_variance: Array, sizes: score.Sizes) -> Terms:
    """A unit of noise in one group adds `own` to its sum of squared residuals, and `shared` to the
    other's. Solving those two equations gives each group's noise, which `squares` then weighs."""
    xp = namespace(hats)

    def trace_of_product(a: Array, b: Array) -> Array:
        return xp.sum(a * b.mT, axis=(-2, -1), keepdims=True)

    spent = xp.sum(diagonal(hats), axis=-2, keepdims=True)
    own = sizes.dof + 1 - 2 * spent + trace_of_product(hats, hats)
    shared = trace_of_product(hats[0, ...], hats[1, ...])
    solved = xp.flip(own, axis=0) * squares - shared * xp.flip(squares, axis=0)
    solved = linalg.ratio(solved, own[0, ...] * own[1, ...] - shared**2)
    factors = at_least(solved * sizes.count * x_variance, LEAST_FACTOR) * sizes.dof
    return factors, at_least(sizes.dof + 1 - spent, 1)


def _squares_and_gram(block: Block) -> Terms:
    return *score.squares(block.residuals), products.gram(block.features)


@compiled("count")
def _score_responses(pooled: Pooled, plan: Plan, responses: Array, *, count: int) -> Terms:
    residuals = pairs.clipped(pooled.rows.map(_of_responses, responses), pooled.sizes)
    partner, _, found = pairs.strongest(pooled, residuals, plan, count)
    return partner, found.score


def _of_responses(block: Block, responses: Array) -> Block:
    return block._replace(residuals=take_rows(block.residuals, responses))
