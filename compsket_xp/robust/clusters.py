"""The design factor of clusters, pairs and copies: the variance of the clusters' sums of terms,
over that of the terms themselves. All rows must be held."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..backend import linalg
from ..backend.arrays import Array, Host, indices, namespace
from ..backend.rowwise import at_least, row_dots
from ..data.rows import Rows, Terms, held
from . import terms
from .pooling import Pooled
from .terms import Order, Pairs

LEAST_FACTOR = 1e-9  # where the groups are copies, nothing but rounding is left of a score
MOST_FILLED = 1.5  # the largest cluster of a table over the smallest: few tables, and few zeros


def tables_of(codes: Host) -> list[Host]:
    """A few tables of row numbers, with a cluster in each column.

    Clusters are then summed by plain reductions, which a card repeats to the bit. The number after
    the last row's fills the shorter columns.
    """
    order = np.argsort(codes, kind="stable")
    _, starts, sizes = np.unique(codes[order], return_index=True, return_counts=True)
    kinds, tables = np.ceil(np.log(sizes) / np.log(MOST_FILLED)), []
    for chosen in (kinds == kind for kind in np.unique(kinds)):
        place = np.arange(sizes[chosen].max())[:, None]
        is_inside = place < sizes[chosen]
        tables.append(np.where(is_inside, order[starts[chosen] + place * is_inside], len(codes)))
    return tables


def squared_sums(values: Array, tables: Sequence[Array]) -> Array:
    """(..., 1): the sum over clusters of their squared sums, for rows in the tables' order."""
    xp, total = namespace(values), 0.0
    cuts = linalg.runs(math.prod(table.shape) for table in tables)
    for cut, table in zip(cuts, tables, strict=True):
        each = xp.sum(xp.reshape(values[..., cut], (*values.shape[:-1], *table.shape)), axis=-2)
        total = total + row_dots(each, each)
    return total


def share_left(covariates: Host, codes: Host) -> float:
    """The share of a group's clusters that orthonormal (..., rows, k) covariates leave free.

    One that is constant within the clusters takes a whole cluster, and not only a row.
    """
    _, cluster, sizes = np.unique(codes, return_inverse=True, return_counts=True)
    sums = np.zeros((len(sizes), *covariates.shape[:-2], covariates.shape[-1]))
    np.add.at(sums, cluster, np.moveaxis(covariates, -2, 0))
    taken = np.max(np.sum(sums.T**2 / sizes, axis=(0, -1)))
    of_rows = 1 - covariates.shape[-1] / (len(codes) + 1)
    return float(min(max(len(sizes) - taken, 1) / len(sizes) / of_rows, 1))


class Clusters(NamedTuple):
    order: Order
    tables: list[Array]
    share_left: float
    features: Array  # (..., p, rows): clipped, centred and in order
    unexplained: Array = None  # the same, of `terms.unexplained_row_weights`

    @classmethod
    def of(cls, pooled: Pooled, codes: Host, share_left: float) -> "Clusters":
        tables, rows = tables_of(codes), pooled.rows
        order = Order.of(np.concatenate(tables, axis=None), rows.counts, pooled.n)
        features = order.joined([terms.centered(block.clipped) for block in held(rows)])
        return cls(order, [indices(table, pooled.n) for table in tables], share_left, features)

    def with_error_of_fit(self, pooled: Pooled, solve: Callable[[Array], Array]) -> "Clusters":
        """Where paired rows are nearly copies, their terms cancel, and only that error is left."""
        blocks = held(terms.unexplained_row_weights(pooled, solve))
        return self._replace(unexplained=self.order.joined([block.residuals for block in blocks]))

    def rough_factors(self, rows: Rows) -> None:
        return None

    def corrections(self, rows: Rows, pairs: Pairs, rough: Array) -> Array:
        residuals = self.order.joined([terms.centered(block.residuals) for block in held(rows)])
        (ratios,) = terms.for_each_pair(self._ratios, residuals, pairs)
        return at_least(ratios, LEAST_FACTOR) / self.share_left

    def _ratios(self, residuals: Array, pairs: Pairs) -> Terms:
        x = terms.of_partners(self.features, pairs.partner)
        noise = terms.less_common_slope(residuals, x, pairs)
        ratio = self._ratio(noise * x * self.order.by_row(pairs.row_weight))
        if self.unexplained is None:
            return (ratio,)
        with_fit = self._ratio(noise * terms.of_partners(self.unexplained, pairs.partner))
        return (namespace(x).maximum(ratio, with_fit),)

    def _ratio(self, values: Array) -> Array:
        return linalg.ratio(squared_sums(values, self.tables), row_dots(values, values))[..., 0]
