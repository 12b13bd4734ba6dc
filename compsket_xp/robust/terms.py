"""A pair's *terms*, one for each row, whose sum is its difference of slopes.

A term is the clipped feature, times its group's weight, times what the groups' common slope leaves
of the clipped residual. Design factors are read from them. They are (..., test, pair, row).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..backend import products
from ..backend.arrays import Array, Host, indices, namespace
from ..backend.rowwise import in_strips, row_sums, strip_height, take_rows
from ..data.rows import Block, Rows, Terms, sums
from .pooling import Pooled


class Pairs(NamedTuple):
    partner: Array  # (..., test, pair)
    common_slope: Array
    difference: Array  # the sum of all terms
    row_weight: Array  # (groups, ..., test, pair)

    @classmethod
    def of(cls, partner: Array, slopes: Array, weights: Array, information: Array) -> "Pairs":
        xp = namespace(slopes)
        common = xp.sum(information * slopes, axis=0) / xp.sum(information, axis=0)
        return cls(partner, common, xp.sum(weights * slopes, axis=0), weights / information)


class Order(NamedTuple):
    """An order of the rows of all groups. One more row, after the last, is of zeros."""

    row: Array
    group: Array

    @classmethod
    def of(cls, row: Host, counts: Sequence[int], like: Array) -> "Order":
        group = np.append(np.repeat(np.arange(len(counts)), counts), 0)
        both = indices(np.stack([row, group[row]]), like)
        return cls(both[0, :], both[1, :])

    def joined(self, groups: Sequence[Array]) -> Array:
        """From each group's (..., rows) values."""
        xp = namespace(self.row)
        whole = xp.concat([*groups, xp.zeros_like(groups[0][..., :1])], axis=-1)
        return xp.take(whole, self.row, axis=-1)

    def by_row(self, by_group: Array) -> Array:
        """From (groups, ...) to (..., rows)."""
        xp = namespace(by_group)
        return xp.take(xp.moveaxis(by_group, 0, -1), self.group, axis=-1)


def centered(columns: Array) -> Array:
    return columns - row_sums(columns) / columns.shape[-1]


def of_partners(columns: Array, partner: Array) -> Array:
    """(..., test, pair, rows), from (..., p, rows)."""
    xp = namespace(columns)
    rows = take_rows(columns, xp.reshape(partner, (*partner.shape[:-2], -1, 1)))
    return xp.reshape(rows, (*partner.shape, -1))


def less_common_slope(residuals: Array, x: Array, pairs: Pairs) -> Array:
    return residuals[..., None, :] - pairs.common_slope[..., None] * x


def for_each_pair(
    function: Callable[[Array, Pairs], Terms], residuals: Array, pairs: Pairs
) -> Terms:
    """`function(residuals, pairs)`, for so few tests at a time that their terms stay small."""
    height = strip_height(residuals, pairs.partner.shape[-1] * residuals.shape[-1])
    return in_strips(lambda r, *some: function(r, Pairs(*some)), residuals, *pairs, height=height)


def less_pooled_fit(rows: Rows, solve: Callable[[Array], Array]) -> Rows:
    """The rows, with their `residuals` regressed on the features.

    `solve` turns covariances with the features into coefficients.
    """
    (each,) = sums(rows, _products_with_features)
    return rows.map(_less_fit, solve(namespace(each).sum(each, axis=0) / sum(rows.counts)))


def unexplained_row_weights(pooled: Pooled, solve: Callable[[Array], Array]) -> Rows:
    """For two groups. The `residuals` of the result are, for each feature, the weights of the
    rows' noise in the difference of slopes. The pooled fit has taken up a part of them."""
    xp, information = namespace(pooled.n), pooled.sizes.count * pooled.x.variance
    weight = xp.stack([1 / information[0, ...], -1 / information[1, ...]]).mT
    rows = pooled.rows.map(_with_row_weights, by_group=[pooled.x.mean.mT, weight])
    return less_pooled_fit(rows, solve)


def _with_row_weights(block: Block, mean: Array, weight: Array) -> Block:
    return block._replace(residuals=(block.clipped - mean) * weight)


def _products_with_features(block: Block) -> Terms:
    return (products.product(block.residuals, block.features.mT),)


def _less_fit(block: Block, coefficients: Array) -> Block:
    fitted = products.product(coefficients, block.features)
    return block._replace(residuals=block.residuals - fitted)
