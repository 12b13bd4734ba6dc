"""Gross values, such as a slip in the units or a code for a missing value, and fences against them.

A standard deviation is no guard against these, since they set it themselves. The fences are like
Tukey's: they lie a few times the range of the other values beyond that range.
"""

import operator
from collections.abc import Iterable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ..backend import arrays, linalg
from ..backend.arrays import Array, DType, Host
from ..core._tuned import FENCE, LEFT_BY_OTHERS, MOST_GROSS, MOST_LEFT
from . import matrices, source
from .resolution import Extent
from .sample import Sample
from .source import Source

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


def set_the_scale(sample: Sample, extent: Extent) -> Host:
    """(..., p): where a gross value holds most of the variance. A stream is not read again."""
    some = sample.at_hand().excerpt(_EXCERPT)
    low, high = _others(arrays.fetch(_ends(some.rows.dense()))[0], some.count)
    beyond = np.maximum(low - extent[0], extent[1] - high)
    # The range is some four standard deviations, so from this on the value has 3/4 of the squares.
    ranges = max(FENCE, np.sqrt(3 * sample.count) / 4)
    return np.asarray((high > low) & (beyond > ranges * (high - low)))


class Signs(NamedTuple):
    """What shows that a few values rule a column. Its rows are centred, with mean square 1."""

    largest: Array  # (..., p): the largest magnitude
    left: Array  # the sum of squares of the values, once they are clipped at 1

    def merged(self, other: "Signs") -> "Signs":
        xp = arrays.namespace(self.left)
        return Signs(xp.maximum(self.largest, other.largest), self.left + other.left)


@arrays.compiled()
def signs(unit: Array) -> Signs:
    bound = arrays.namespace(unit).ones_like(unit[..., 0, :])[..., None, :]
    left = (linalg.clip(unit[..., cut, :], bound) for cut in linalg.strips(unit))
    return Signs(linalg.largest_magnitude(unit.mT), linalg.total(map(linalg.column_squares, left)))


def has_large_share(shares: Host) -> Host:
    """Whether a value with this share of the squares could be the largest of a few that rule."""
    return shares > 1 / (2 * MOST_GROSS + 2)


def ruled(each: Iterable[Signs], samples: Sequence[Sample], others: float = LEFT_BY_OTHERS) -> Host:
    """The columns that are worth examining, from the signs of all the samples' residuals."""
    largest, left = arrays.fetch(*reduce(Signs.merged, each))
    count = sum(own.count for own in samples)
    # Values as large as the largest can be in this share of the rows. Once clipped they leave that
    # share themselves, and about twice as much again through the mean that they moved.
    rows = 1 / np.maximum(largest**2, 1)
    # Covariates spread a value over the other rows by its leverage, which can be twice the mean.
    spread = max(0 if s.covariates is None else s.covariates.shape[-1] / s.count for s in samples)
    most = np.minimum(others + 3 * rows, MOST_LEFT) + 2 * spread
    return has_large_share(largest**2 / count) & (left < most * count) & (not samples[0].bounded)


def in_memory(samples: Sequence[Sample], dtype: DType) -> Sequence[Sample]:
    """``fenced`` for samples that can be held whole, where a look costs little and comes sooner."""
    parts, count = [own.adjusted(dtype).whole() for own in samples], sum(s.count for s in samples)
    scale = linalg.inverse_lengths(linalg.total(map(linalg.column_squares, parts)) / count)
    examined = ruled((signs(x * scale[..., None, :]) for x in parts), samples, MOST_LEFT)
    found = fenced([own.rows for own in samples], examined)
    return samples if found is None else list(map(Sample.with_rows, samples, found))
