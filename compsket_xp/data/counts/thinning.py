"""The rates at which reads are kept, so that all samples have the same depths and gene means."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...backend.arrays import Host
from ..storage.source import Source
from ..units import rows_of_codes
from .reads import column_sums, row_sums

FEWEST_READS = 20  # that a gene keeps in each sample: with fewer, a slope rests on a few rows
_FEWEST_ROWS = 10  # of each sample in a donor or batch: fewer give too rough a mean to match
_SURELY_SEEN = 50  # expected reads: even a bursting gene then has some
_TINY = 1e-9  # keeps the rate of a gene or a row without reads finite


def _row_rates(totals: Sequence[Host]) -> list[Host]:
    """They bring each row to the least of the samples' depths at its own quantile."""
    from scipy.stats import rankdata

    rates = []
    for own in totals:
        place = (rankdata(own) - 0.5) / len(own)
        others = [np.quantile(x, place, method="hazen") for x in totals if x is not own]
        rates.append(np.minimum(np.min(others, axis=0) / np.maximum(own, _TINY), 1))
    return rates


def _gene_rates(parts: Sequence[Source], row_rates: Sequence[Host], rates: Host | float) -> Host:
    """(parts, genes): those ``rates``, lowered until each gene has its least mean in every part."""
    each = zip(parts, row_rates, strict=True)
    means = np.array([column_sums(rows, own) / rows.count for rows, own in each]) * rates + _TINY
    return np.asarray(rates * means.min(axis=0) / means)


def _matched(parts: Sequence[Source]) -> tuple[list[Host], Host]:
    """The rates of the rows and of the genes: match the genes, the depths, and the genes again."""
    genes = _gene_rates(parts, [np.ones(rows.count) for rows in parts], 1)
    rows = _row_rates(list(map(row_sums, parts, genes)))
    return rows, _gene_rates(parts, rows, genes)


def absent_from_a_batch(counts: Source, batches: Sequence[Host]) -> Host:
    """The genes that one batch never measured, which a join of the batches fills with 0.

    No rate can bring the other batches to that, and the gene's links there would seem to be lost.
    """
    if len(batches) == 1:
        return np.zeros(counts.width, bool)
    reads = np.array([column_sums(counts.subset(own), np.ones(len(own))) for own in batches])
    expected = np.outer(reads.sum(axis=1), reads.sum(axis=0)) / reads.sum()
    return np.asarray(np.any((reads == 0) & (expected > _SURELY_SEEN), axis=0))


class Rates(NamedTuple):
    """A read of gene j in row i is kept with the chance ``rows[i] * genes[part[i], j]``.

    The rows are those of all samples, in order.
    """

    rows: Host
    part: Host
    genes: Host

    def kept_by_row(self, counts: Source, columns: Host | slice) -> Host:
        """Each row's expected reads after thinning. ``counts`` has only these ``columns``."""
        kept = np.empty(counts.count)
        for own in rows_of_codes(self.part):
            kept[own] = row_sums(counts.subset(own), self.genes[self.part[own[0]], columns])
        return kept * self.rows

    def kept_by_gene(self, counts: Source, sizes: Sequence[int]) -> Host:
        """(samples, genes): the expected reads after thinning."""
        kept, ends = np.zeros((len(sizes), counts.width)), np.cumsum(sizes)
        for own in rows_of_codes(self.part):
            reads = column_sums(counts.subset(own), self.rows[own]) * self.genes[self.part[own[0]]]
            kept[np.searchsorted(ends, own[0], side="right")] += reads
        return kept


def common_rates(counts: Source, group: Host, batches: Sequence[Host]) -> Rates:
    """Match the groups within each donor or batch that has rows of all; and else as wholes.

    `group` has a code for each row of `counts`, and `batches` have the rows of each batch.
    """
    sizes = (np.bincount(group[own], minlength=group.max() + 1) for own in batches)
    full = [own for own, size in zip(batches, sizes, strict=True) if size.min() >= _FEWEST_ROWS]
    everything = [np.arange(len(group))] if len(full) < len(batches) else []
    rows, part, genes = np.ones(len(group)), np.zeros(len(group), int), list[Host]()
    for batch in (*everything, *full):  # a batch's own rates replace those of the wholes
        parts = [batch[own] for own in rows_of_codes(group[batch])]
        each = zip(parts, *_matched([counts.subset(own) for own in parts]), strict=True)
        for own, of_rows, of_genes in each:
            rows[own], part[own] = of_rows, len(genes)
            genes.append(of_genes)
    return Rates(rows, part, np.array(genes))
