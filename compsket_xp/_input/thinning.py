"""The rates at which reads are kept, so that all samples have the same depths and gene means."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._backend import arrays
from .._backend.arrays import Host
from .._notes import Note
from .._rows.matrices import CHUNK, natural_dtype, rows_of_codes, stacked
from .._rows.sample import Sample
from .._rows.source import Source
from .design import Design
from .reads import column_sums, row_sums

FEWEST_READS = 20  # that a gene keeps in each sample: with fewer, a slope rests on a few rows
_FEWEST_ROWS = 10  # of each sample in a donor or batch: fewer give too rough a mean to match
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


def _batches(samples: Sequence[Sample], design: Design) -> Host:
    """A code for each row: its stratum, its categories among the covariates, and its subject if
    that has rows in several samples."""
    keys = [np.zeros(sum(sample.count for sample in samples)), design.strata]
    if (subjects := design.subjects) is not None:
        keys.append(subjects.strata[subjects.part_of_row()])
    if samples[0].covariates is not None:
        Z = np.vstack([arrays.to_host(sample.covariates) for sample in samples])
        if design.groups is not None and design.groups_are_covariates:
            Z = Z[:, : Z.shape[1] - design.groups.max()]
        keys += list(Z[:, np.all((Z == 0) | (Z == 1), axis=0)].T)
    table = np.transpose([key for key in keys if key is not None])
    return np.unique(table, axis=0, return_inverse=True)[1].ravel()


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


def common_rates(counts: Source, samples: Sequence[Sample], design: Design) -> Rates:
    """Match the samples within each donor or batch that has rows of all; and else as wholes.

    ``counts`` are the rows of all ``samples``. Each group of a reference of several is matched too.
    """
    group = np.repeat(np.arange(len(samples)), [sample.count for sample in samples])
    if design.groups is not None:
        group[group == 1] += design.groups
    batches = rows_of_codes(_batches(samples, design))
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


def _counts_above_zero(block: Any) -> Any:
    """A block as a sparse matrix. Of one on a device, only those entries travel to the host."""
    if sparse.issparse(block) or isinstance(block, np.ndarray) or arrays.compiles(block):
        return sparse.csr_array(block if sparse.issparse(block) else arrays.to_host(block))
    xp = arrays.namespace(block)
    flat = xp.reshape(block, (-1,))
    at = xp.nonzero(flat)[0]
    values, at = map(arrays.to_host, (xp.take(flat, at), xp.astype(at, xp.int32)))
    return sparse.csr_array((values, np.divmod(at, block.shape[1])), block.shape)


def at_equal_depths(samples: Sequence[Sample], seed: int) -> list[Sample]:
    """For ``match_depth``: the counts thinned once, by the rates of the rows alone.

    The draws are NumPy's, so that a seed gives the counts that it gave in every release. Rows of a
    device come back as a sparse matrix on the host, and only the chosen features are sent again.
    """
    # In blocks of CHUNK numbers, an entry's place is an int32.
    held = (own.rows.in_blocks(max(CHUNK // own.width, 1)).pieces(True) for own in samples)
    counts = [stacked([_counts_above_zero(block) for _, block in own]) for own in held]
    dtype = np.float32 if arrays.is_narrow(natural_dtype(*(s.rows for s in samples))) else float
    if any(np.any((x.data < 0) | (x.data % 1 != 0)) for x in counts):
        raise ValueError(
            Note(
                "{match_depth} needs raw counts, but these are not all whole numbers from 0.",
                "Pass the counts (for AnnData, with {layer=}) and {log_normalize=True}, or leave "
                "it out.",
                "For fractional counts, use {counts=True} in its place.",
            )
        )
    rates = _row_rates([x.sum(axis=1, dtype=float) for x in counts])
    rng, thinned = np.random.default_rng(seed), []
    for sample, x, own in zip(samples, counts, rates, strict=True):
        reads = rng.binomial(x.data.astype(np.int64), np.repeat(own, np.diff(x.indptr)))
        rows = sparse.csr_array((reads.astype(dtype), x.indices.copy(), x.indptr.copy()), x.shape)
        rows.eliminate_zeros()
        if isinstance(sample.rows.values, np.ndarray):
            rows = rows.toarray()
        thinned.append(sample.with_rows(Source.of(rows, copied=True), eps=0.0))
    return thinned
