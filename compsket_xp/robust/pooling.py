"""What is done once to the rows, for all nodes: they are fenced, weighted, clipped and summed."""

from typing import NamedTuple

from ..backend import products
from ..backend.arrays import Array, DType, compiled, device, namespace
from ..data.rows import Block, HeldRows, Rows, Terms, added, sums
from . import correlations, fences, score, weighting
from .correlations import Matrix
from .score import Moments, Sizes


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
    tested: Array = None  # (..., p, 1): 1 for a feature that is compared, else 0


@compiled("center", "dtype", "is_bounded", "is_scan")
def pooled(
    rows: Rows,
    spent: tuple[float, ...],
    *,
    center: bool,
    dtype: DType,
    is_bounded: bool = False,
    is_scan: bool = True,
) -> Pooled:
    """`spent` are the degrees of freedom that each group's rows have lost to earlier fits.

    Rows that are bounded have no gross values. A scan leaves out a feature that varies in only one
    group. A single test needs it as a regressor, and needs the whole matrix of correlations.
    """
    fewest_groups = 2 if is_scan else 1
    rows, scale = (fences.as_given if is_bounded else fences.fenced)(rows, center, dtype)
    rows, plain = weighting.standardize(rows, fewest_groups)
    rows = rows.map(weighting.divide_by_length)
    rows, weighted = weighting.standardize(rows, fewest_groups)

    xp = namespace(plain.scale)
    count, lost = (
        xp.stack([xp.full_like(plain.rank[0, ...], number) for number in numbers])
        for numbers in (rows.counts, spent)
    )
    sizes = score.sizes_of(count, lost + plain.rank, center)

    bound = score.clip_bound(weighted.squares * weighted.scale**2, sizes, min(rows.counts))
    rows, p = rows.map(_with_clipped_features, bound), bound.shape[-2]
    if is_scan and p > sum(rows.counts) and isinstance(rows, HeldRows):
        both, (powers,) = correlations.thin(rows), sums(rows, _feature_powers)
    else:
        grams, each = zip(*rows.reduce(_gram_and_powers, added), strict=True)
        both, powers = correlations.whole(grams), xp.stack(each)
    return Pooled(
        rows=rows,
        features=xp.arange(p, device=device(bound))[:, None],
        sizes=sizes,
        n=xp.sum(sizes.dof + 2, axis=0),
        x=Moments(*(moment.mT for moment in score.moments(powers, sizes))),
        bound=bound,
        varies=plain.varies,
        scale=scale * plain.scale,
        weighted_scale=weighted.scale,
        correlations=both,
    )


def _with_clipped_features(block: Block, bound: Array) -> Block:
    return block._replace(clipped=score.clipped(block.features, bound))


def _feature_powers(block: Block) -> Terms:
    return score.power_sums(block.clipped)


def _gram_and_powers(block: Block) -> Terms:
    return products.gram(block.features), *_feature_powers(block)
