"""Step 0: move gross values, such as 9999 for "missing", and bring every feature to a range of 1.

A standard deviation is no guard against gross values, since they set it themselves. These fences
are like Tukey's: they lie a few times the range of the other values beyond that range.
"""

from functools import partial
from typing import NamedTuple

from ..backend.arrays import Array, DType, compiled, epsilon, namespace
from ..backend.linalg import ratio
from ..backend.rowwise import extremes, in_strips, row_dots
from ..data.rows import Block, Rows, Terms

# So many values at each end of a group can be gross. More seldom fall in one group by chance.
MOST_GROSS = 30
ROWS_A_GROSS = 8  # at least, or the range of the other values could be small by chance
FENCE = 5  # ranges of the others
# The others' variance is at most this times the square of the farthest of them. Values beyond the
# fence that add less are a heavy tail, which the weights and the clipping allow for.
VARIANCE_OF_OTHERS = 1 / 4
# A computed constant varies by a few roundings of its size, or in float64 by up to this share.
ROUNDINGS, LEAST_VARIATION = 8, 1e-13


class Limits(NamedTuple):
    """Each is (groups, ..., p, 1)."""

    middle: Array  # of the values that cannot be gross
    fence: Array  # a value further than this from the middle is gross
    end: Array  # and is moved to this distance
    scale: Array  # for that distance; 0 for a constant
    offset: Array  # what is added back, if there is no intercept


def fenced(rows: Rows, center: bool, dtype: DType) -> tuple[Rows, Array]:
    """The rows in `dtype`, and the (..., p, 1) factors by which their features were multiplied."""
    ends = rows.reduce(_ends, _ends_of_both)
    limits, scale = _limits(ends, counts=rows.counts, center=center)
    like = namespace(scale).astype(scale[..., :1, :], dtype)
    return rows.map(_within_limits, like, by_group=limits), scale


def as_given(rows: Rows, center: bool, dtype: DType) -> tuple[Rows, float]:
    """In place of `fenced`, for rows that are known to lie between -1 and 1."""
    return rows.map(partial(_narrowed, dtype=dtype)), 1.0


def _narrowed(block: Block, *, dtype: DType) -> Block:
    xp = namespace(block.features)
    return Block(*(xp.astype(x, dtype, copy=False) for x in (block.features, block.design)))


def _ends(block: Block) -> Terms:
    count = min(MOST_GROSS + 1, block.features.shape[-1])
    return in_strips(lambda features: extremes(features, count), block.features)


def _ends_of_both(first: Terms, second: Terms) -> Terms:
    xp = namespace(first[0])
    lows, highs = (xp.concat(pair, axis=-1) for pair in zip(first, second, strict=True))
    count = min(MOST_GROSS + 1, lows.shape[-1])
    return extremes(lows, count)[0], extremes(highs, count)[1]


def _outermost(ends: Terms, count: int) -> Array:
    """(2, ..., p, MOST_GROSS + 1): at both ends, the values that can be gross, and then the first
    that cannot. That one is repeated, so that groups of all sizes give one shape."""
    xp, last = namespace(ends[0]), min(MOST_GROSS, count // ROWS_A_GROSS)
    both = xp.stack(ends)[..., : last + 1]
    padding = xp.broadcast_to(both[..., last:], (*both.shape[:-1], MOST_GROSS - last))
    return xp.concat([both, padding], axis=-1)


@compiled("counts", "center")
def _limits(ends: list[Terms], *, counts: tuple[int, ...], center: bool) -> tuple[Limits, Array]:
    xp = namespace(ends[0][0])
    outermost = xp.stack([_outermost(*group) for group in zip(ends, counts, strict=True)], axis=1)
    low, high = outermost[0, ..., -1:], outermost[1, ..., -1:]
    middle, half_range = (low + high) / 2, (high - low) / 2
    # Each group's range is stretched to the widest, so what is common in one is gross in none.
    widest = 2 * xp.max(half_range, axis=0)
    fence, end = half_range + FENCE * widest, widest - half_range

    distances = xp.abs(outermost - middle)
    is_beyond = distances > fence
    others = xp.max(xp.where(is_beyond, 0.0, distances), axis=(0, 1, -1))[..., None]
    # Where the other values are all equal, as in a rare gene, the few are all there is to fit.
    gross = ratio(xp.where(is_beyond, distances, 0.0), others)
    is_ruled = xp.sum(row_dots(gross, gross), axis=(0, 1)) > VARIANCE_OF_OTHERS * sum(counts)
    fence = xp.where(is_ruled, fence, xp.inf)

    farthest = xp.max(xp.where(distances > fence, end, distances), axis=(0, -1))[..., None]
    rounding = max(ROUNDINGS * epsilon(middle.dtype), LEAST_VARIATION) * xp.abs(middle)
    varies = xp.astype(2 * farthest > rounding, middle.dtype)
    offset = middle * float(not center)
    size = xp.max(varies * farthest + xp.abs(offset), axis=0)
    scale = ratio(xp.ones_like(size), size)
    return Limits(middle, fence, end, varies * scale, offset * scale), scale


def _within_limits(block: Block, like: Array, *limits: Array) -> Block:
    """The middle is taken out before the dtype is narrowed, so a large mean costs no digits."""
    xp = namespace(like)

    def moved(
        x: Array, middle: Array, fence: Array, end: Array, scale: Array, offset: Array
    ) -> Terms:
        x = x - middle
        x = xp.where(xp.abs(x) > fence, xp.copysign(end, x), x)
        return (xp.astype(x * scale + offset, like.dtype, copy=False),)

    (features,) = in_strips(moved, block.features, *limits)
    return block._replace(features=features, design=xp.astype(block.design, like.dtype))
