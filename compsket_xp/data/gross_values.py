"""Gross values, such as a slip in the units or a code for a missing value, and fences against them.

A standard deviation is no guard against these, since they set it themselves. The fences are like
Tukey's: they lie a few times the range of the other values beyond that range.
"""

import operator
from collections.abc import Sequence
from functools import partial

import numpy as np

from .._notes import Note
from ..backend import arrays, linalg
from ..backend.arrays import Array, DType, Host
from .group import Group
from .resolution import Extent
from .samples import Samples
from .storage import matrices, source
from .storage.source import Source

# Up to this many at each end of a column are gross, if they lie so many times the range of the
# others beyond that range. More of them seldom fall in one group by chance.
MOST_GROSS, FENCE = 30, 5
# They are looked for, at the cost of a pass, only where clipping at one standard deviation leaves
# under this share of the variance. It leaves 0.52 of a Gaussian's, and 0.35 of a t3's.
_MOST_LEFT = 0.25
_IN_COVARIATE = (
    "a few values of a covariate lie far beyond all its others, and alone decide its fit.",
    "If they are errors or codes, correct them; if not, pass its logarithm or its ranks.",
)
_IN_SCORES = (
    "a few values of a feature lie far beyond all its others, and alone set the scale of its "
    "z-scores.",
    "Correct them if they are errors or codes, or leave {transform} out.",
)
_EXCERPT = 512  # rows: enough to give the range of the others
_ROWS_A_GROSS = 8  # at each end; with fewer, the range of the others can be small by chance


def _ends(values: Array) -> Array:
    """Each column's smallest and largest values, in order: one more of each than can be gross."""
    xp, kept = arrays.namespace(values), MOST_GROSS + 1
    values = xp.sort(values, axis=-2, stable=False)
    if values.shape[-2] <= 2 * kept:
        return values
    return xp.concat([values[..., :kept, :], values[..., -kept:, :]], axis=-2)


def _ends_of_block(place: int, cut: slice, block: Array) -> Array:
    return _ends(block)


def _ends_of_both(first: Array, second: Array) -> Array:
    return _ends(matrices.stacked([first, second]))


def _moved(limits: Host, block: Array) -> Array:
    block = matrices.dense(block)
    xp, sent = arrays.namespace(block), arrays.to_device(limits[..., None, :], block)
    low, high, low_fence, high_fence = (sent[i, ...] for i in range(4))
    return xp.where(block < low_fence, low, xp.where(block > high_fence, high, block))


def _others(ends: Host, count: int) -> tuple[Host, Host]:
    """The range of the values that cannot be gross."""
    most = min(MOST_GROSS, count // _ROWS_A_GROSS)
    return ends[..., most, :], ends[..., -1 - most, :]


def _within(part: Source, ends: Host, widest: Host, index: Host) -> Source:
    """``ends`` and the ``widest`` range are those of the part's columns at ``index``."""
    low, high = _others(ends, part.count)
    fences = low - FENCE * widest, high + FENCE * widest
    if not np.any((ends[..., 0, :] < fences[0]) | (ends[..., -1, :] > fences[1])):
        return part
    limits = np.multiply.outer([-np.inf, np.inf] * 2, np.ones((*low.shape[:-1], part.width)))
    limits[..., index] = high - widest, low + widest, *fences
    return part.map(partial(_moved, limits), dtype=matrices.natural_dtype(part), is_sparse=False)


def fenced(parts: Sequence[Source], examined: Host) -> list[Source] | None:
    """The parts with each gross value moved to the end of the others' range, or None for no change.

    ``examined`` marks the (..., p) columns that are looked at, which takes a pass. Every part's
    range is stretched to the widest, so values that one part has too many of stay in all.
    """
    if not len(index := np.flatnonzero(examined.reshape(-1, examined.shape[-1]).any(axis=0))):
        return None
    chosen = [part.columns(index) for part in parts]
    ends = arrays.fetch(*source.reduce(chosen, _ends_of_block, _ends_of_both))
    ranges = map(_others, ends, (part.count for part in parts))
    widest = np.max([high - low for low, high in ranges], axis=0)
    # Where the other values are all equal, as in a rare gene, the few are all that there is to fit.
    widest = np.where(examined[..., index] & (widest > 0), widest, np.inf)
    found = [_within(*own, widest, index) for own in zip(parts, ends, strict=True)]
    return None if all(map(operator.is_, found, parts)) else found


def set_the_scale(group: Group, extent: Extent) -> Host:
    """(..., p): where a gross value holds most of the variance. A stream is not read again."""
    some = group.at_hand().excerpt(_EXCERPT)
    low, high = _others(arrays.fetch(_ends(some.rows.dense()))[0], some.count)
    beyond = np.maximum(low - extent[0], extent[1] - high)
    # The range is some four standard deviations, so from this on the value has 3/4 of the squares.
    ranges = max(FENCE, np.sqrt(3 * group.count) / 4)
    return np.asarray((high > low) & (beyond > ranges * (high - low)))


@arrays.compiled()
def _signs(unit: Array) -> tuple[Array, Array]:
    """Each column's largest magnitude, and its sum of squares once its values are clipped at 1."""
    bound = arrays.namespace(unit).ones_like(unit[..., 0, :])[..., None, :]
    left = (linalg.clip(unit[..., cut, :], bound) for cut in linalg.strips(unit))
    return linalg.largest_magnitude(unit.mT), linalg.total(map(linalg.column_squares, left))


def has_large_share(shares: Host) -> Host:
    """Whether a value with this share of the squares could be the largest of a few that rule."""
    return shares > 1 / (2 * MOST_GROSS + 2)


def _may_be_ruled(groups: Sequence[Group], dtype: DType) -> Host:
    """The columns that are worth examining, by the signs of the groups' residuals."""
    parts, count = [own.adjusted(dtype).whole() for own in groups], sum(own.count for own in groups)
    scale = linalg.inverse_lengths(linalg.total(map(linalg.column_squares, parts)) / count)
    signs = arrays.fetch(*(sign for x in parts for sign in _signs(x * scale[..., None, :])))
    largest, left = np.max(signs[::2], axis=0), np.sum(signs[1::2], axis=0)
    # Covariates spread a value over the other rows by its leverage, which can be twice the mean.
    spread = max(
        0 if own.covariates is None else own.covariates.shape[-1] / own.count for own in groups
    )
    return has_large_share(largest**2 / count) & (left < (_MOST_LEFT + 2 * spread) * count)


def moved_in(groups: Sequence[Group], dtype: DType) -> Sequence[Group]:
    """`fenced` for groups that can be held whole."""
    if groups[0].bounded:
        return groups
    found = fenced([own.rows for own in groups], _may_be_ruled(groups, dtype))
    return groups if found is None else list(map(Group.with_rows, groups, found))


def doubts(samples: Samples) -> list[str]:
    """Of the gross values that no method can be kept from: those in covariates and in z-scores."""
    found: list[str] = []
    covariates = (Group.of(own.covariates) for own in samples.groups if own.covariates is not None)
    if any(set_the_scale(own, own.extent()).any() for own in covariates):
        found.append(Note(*_IN_COVARIATE, false_hits=True))
    if samples.transform == "zscore" and samples.units.subjects is None:
        each = map(set_the_scale, [*samples.groups, *samples.responses], samples.extents)
        found += [Note(*_IN_SCORES, false_hits=True)] if any(own.any() for own in each) else []
    return found
