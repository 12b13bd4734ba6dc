"""Random draws of thinned counts, as rows that are made where the counts are, when they are read.

Each entry's random number is looked up in one table, at the sum of a random offset of its row and
one of its column. So a draw does not depend on the blocks it is read in, nor on the back end.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...backend import arrays, linalg
from ...backend.arrays import Array, DType, Host
from ..group import Group
from ..storage import matrices, source
from ..storage.source import Source
from . import binomial
from .thinning import Rates

DRAWS = 16  # with so many, four in five of the hits of two seeds are the same
# Any two columns' numbers then have a correlation of about 0.002, the same in all samples.
_OFFSETS = 2**18


class _Tables(NamedTuple):
    """What all draws share, on the device."""

    uniform: Array
    normal: Array  # the quantiles of those
    gene_rates: Array  # (parts, genes)
    shares: Array  # (genes,): of all reads that are kept


@arrays.compiled()
def _kept(counts: Array, rates: Array, places: Array, uniform: Array, normal: Array) -> Array:
    """All are flat. The number after an entry's own rounds a fractional count."""
    xp = arrays.namespace(counts)
    whole = binomial.rounded(counts, xp.take(uniform, places + 1))
    return binomial.binomial(whole, rates, xp.take(uniform, places), xp.take(normal, places))


def _drawn(tables: _Tables, offsets: Array, block: Any, beside: Array) -> Array:
    """``beside`` has each row's offset, its part, its rate, and its other genes' reads and rate."""
    xp, dtype = arrays.namespace(beside), beside.dtype
    counts = xp.concat([xp.astype(matrices.dense(block), dtype), beside[:, 3:4]], axis=1)
    of_genes = xp.take(tables.gene_rates, xp.astype(beside[:, 1], offsets.dtype), axis=0)
    rates = xp.concat([beside[:, 2:3] * of_genes, beside[:, 4:]], axis=1)
    places = xp.astype(beside[:, :1], offsets.dtype) + offsets
    flat = [xp.reshape(x, (-1,)) for x in (counts, rates, places)]
    if (at := arrays.places(flat[0] > 0)) is None:
        kept = _kept(flat[0], flat[1], flat[2], tables.uniform, tables.normal)
    else:
        kept = flat[0]
        kept[at] = _kept(kept[at], flat[1][at], flat[2][at], tables.uniform, tables.normal)
    return binomial.bounded_residuals(xp.reshape(kept, counts.shape), tables.shares)


@dataclass(frozen=True)
class Draws:
    """The counts of the chosen genes, and all that is needed to thin them."""

    groups: Sequence[Group]
    columns: Host  # the places of those genes among all
    by_row: Host  # (rows of all samples, 4): ``_drawn`` has these beside the rows' offsets
    gene_rates: Host
    shares: Host
    seed: int
    kept_share: Host  # of each sample's reads
    count: int = field(default_factory=lambda: DRAWS)

    @classmethod
    def of(
        cls,
        counts: Source,
        rates: Rates,
        kept: Host,
        given: Sequence[Group],
        columns: Host,
        seed: int,
    ) -> "Draws":
        """From the counts of all genes, and the (samples, genes) reads that are ``kept``."""
        sizes = [own.count for own in given]
        chosen = counts if len(columns) == counts.width else counts.columns(columns)
        runs = [chosen.subset(np.arange(cut.start, cut.stop)) for cut in linalg.runs(sizes)]
        groups = [
            own.with_rows(rows, eps=0.0)
            for own, rows in zip(given, source.collect(runs), strict=True)
        ]
        chosen = source.concat([own.rows for own in groups])
        unthinned = Rates(np.ones(counts.count), 0 * rates.part, np.ones((1, counts.width)))
        totals = unthinned.kept_by_row(counts, slice(None))
        others = np.maximum(totals - unthinned.kept_by_row(chosen, columns), 0)
        others_kept = rates.kept_by_row(counts, slice(None)) - rates.kept_by_row(chosen, columns)
        others_rate = np.clip(linalg.ratio(others_kept, others), 0, 1)
        by_row = np.column_stack([rates.part, rates.rows, others, others_rate])
        shares = kept[:, columns].sum(axis=0) / kept.sum()
        kept_share = kept.sum(axis=1) / [totals[cut].sum() for cut in linalg.runs(sizes)]
        return cls(groups, columns, by_row, rates.genes[:, columns], shares, seed, kept_share)

    @cached_property
    def _tables(self) -> _Tables:
        size, like = 2 * _OFFSETS + 2, self.groups[0].like
        uniform = (np.random.default_rng([self.seed, 0]).permutation(size) + 0.5) / size
        values = uniform, special.ndtri(uniform), self.gene_rates, self.shares
        dtype = matrices.natural_dtype(self.groups[0].rows)
        return _Tables(*(arrays.to_device(x, like, dtype) for x in values))

    def rows(self, draw: int, columns: Host, dtype: DType) -> list[Source]:
        """Each sample's bounded residuals in this draw, for some of the ``columns``."""
        rng, like = np.random.default_rng([self.seed, 1 + draw]), self.groups[0].like
        xp, tables = arrays.namespace(like), self._tables
        tables = _Tables(*(xp.astype(x, dtype, copy=False) for x in tables))
        # Even offsets leave the odd places of the table to the rounding of fractions.
        of_columns = 2 * rng.choice(_OFFSETS // 2, len(self.columns) + 1, replace=False)
        of_rows = 2 * rng.integers(_OFFSETS // 2, size=len(self.by_row))
        cuts = [(cut, ...) for cut in linalg.runs(own.count for own in self.groups)]
        beside = arrays.send_parts(np.column_stack([of_rows, self.by_row]), cuts, like, dtype)
        step = partial(_drawn, tables, arrays.indices(of_columns, like))
        each = zip(self.groups, beside, strict=True)
        found = [own.rows.map(step, more, dtype=dtype, is_sparse=False) for own, more in each]
        if len(columns) == len(self.columns):
            return found
        return [own.columns(np.searchsorted(self.columns, columns)) for own in found]
