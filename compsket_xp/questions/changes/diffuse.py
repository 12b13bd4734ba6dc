"""A change of many links at once: the network test's statistic, at every cut between segments.

Each segment gives its own correlations. A cut's statistic is Chen and Qin's, on the segments before
and after it, over its null deviation. The largest is compared with that of shuffled segments.
"""

from typing import NamedTuple

import numpy as np

from ...backend import arrays, linalg
from ...backend.arrays import Array, Host
from ...data import innovations
from ..network import inner_products

_SHUFFLES, _SEED = 1999, 0  # they cost next to nothing; one seed gives the same rows one answer
_AT_ONCE = 32  # shuffles, whose products stay in the cache
_FEWEST_SEGMENTS = 2  # on each side of a cut, for a U-statistic
# Of the largest statistic. The interval holds the cuts above this, and a segment on either side.
_NEAR = 0.8
_LONGEST_REACH = 1 / 4  # of the rows: over half of the pairs of segments are further apart


class Diffuse(NamedTuple):
    pvalue: float
    row: int  # the number of rows before the best cut
    low: int
    high: int


def _by_cut(products: Host) -> Host:
    """(..., cuts), from the (..., segments, segments) inner products, with a diagonal of 0."""
    count, sums = products.shape[-1], products.cumsum(axis=-1).cumsum(axis=-2)
    left = np.arange(_FEWEST_SEGMENTS, count - _FEWEST_SEGMENTS + 1)
    right, before = count - left, sums[..., left - 1, left - 1]
    between = sums[..., left - 1, -1] - before
    after = sums[..., -1:, -1] - before - 2 * between
    pairs = left * (left - 1), right * (right - 1), left * right
    gap = before / pairs[0] + after / pairs[1] - 2 * between / pairs[2]
    return np.asarray(gap / np.sqrt(1 / pairs[0] + 1 / pairs[1] + 2 / pairs[2]))


def _exchangeable(products: Host, ends: Host, memory: int) -> Host:
    """The cosines between the segments' departures from their mean correlations.

    With plain inner products, a stretch of heavier tails, whose correlations scatter more, would be
    a change. Segments within the `memory` of each other, or within the usual reach of the
    innovations' filter, are not independent, so theirs is left out.
    """
    centred = products - products.mean(axis=0)
    centred = centred - centred.mean(axis=1, keepdims=True)
    scales = linalg.inverse_lengths(np.maximum(centred.diagonal(), 0))
    cosines = centred * np.outer(scales, scales)
    gaps = ends[:-1] - ends[1:, None]  # the rows between a segment and a later one
    reach = max(min(memory, _LONGEST_REACH * ends[-1]), innovations.LAGS)
    are_apart = np.maximum(gaps, gaps.T) > reach
    return np.where(are_apart, cosines - cosines[are_apart].mean(), 0)


def found(rows: Array, ends: Host, memory: int) -> Diffuse:
    """``ends`` are the rows before each segment, and then the number of all.

    Rows up to ``memory`` apart may be correlated.
    """
    noise = arrays.epsilon(rows.dtype) * linalg.column_squares(rows) / len(ends)
    segments = [
        inner_products.standardised(rows[cut, :], noise) for cut in linalg.runs(np.diff(ends))
    ]
    (products,) = arrays.fetch(inner_products.inner_products(segments, None))
    products = _exchangeable(products, ends, memory)

    each = np.tile(np.arange(len(segments)), (_SHUFFLES, 1))
    orders = np.random.default_rng(_SEED).permuted(each, axis=1)
    some = np.array_split(orders, _SHUFFLES // _AT_ONCE)
    null = np.concatenate([_by_cut(products[own[:, :, None], own[:, None, :]]) for own in some])
    observed = _by_cut(products)
    pvalue = (1 + np.sum(null.max(axis=1) >= observed.max())) / (1 + _SHUFFLES)

    near = _FEWEST_SEGMENTS + np.flatnonzero(
        observed >= min(_NEAR * observed.max(), observed.max())
    )
    best = _FEWEST_SEGMENTS + int(observed.argmax())
    return Diffuse(float(pvalue), int(ends[best]), int(ends[near[0] - 1]), int(ends[near[-1] + 1]))
