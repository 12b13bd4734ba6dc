"""Log-normalisation, normal scores and z-scores of samples."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse, special

from .._memory import Budget
from ..backend import arrays, linalg
from ..backend.arrays import Array, DType, Host
from ..backend.linalg import inverse_lengths
from ..backend.ranks import doubled_ranks
from ..data.units import rows_of_codes
from . import matrices, resolution, source
from .matrices import CHUNK
from .sample import Sample, bytes_to_load, loaded, pooled, summarised, sums_of_squares
from .source import SPARSE_PIECES, Source
from .summary import Detail, Request

TARGET_SUM = 1e4  # counts per 10,000, as scanpy's tutorials and the paper's data have it
_RANK_COPIES = 2  # of the scores: those of the blocks of columns, and the matrix of them all
_SORT_COPIES = 2  # of the usual number of temporaries of a block, while it is sorted


def _log_normalise(block: Any) -> Any:
    if sparse.issparse(block):
        rows = block.astype(matrices.natural_dtype(block))
        totals = np.repeat(rows.sum(axis=1), np.diff(rows.indptr))
        rows.data = np.log1p(rows.data * (TARGET_SUM / np.where(totals > 0, totals, 1)))
        return rows
    xp, rows = arrays.namespace(block), matrices.dense(block)
    totals = xp.sum(rows, axis=-1, keepdims=True)
    return xp.log1p(rows * (TARGET_SUM / xp.where(totals > 0, totals, xp.ones_like(totals))))


def log_normalized(sample: Sample) -> Sample:
    """log(1 + counts per 10,000), with each row's total taken over all its columns."""
    rows = sample.rows.map(_log_normalise, dtype=matrices.natural_dtype(sample.rows))
    return sample.with_rows(rows, eps=sample.eps)


def column_blocks(parts: Sequence[Any], budget: Budget) -> Iterator[Array]:
    """A few columns at a time of the rows of these matrices together, for ranking."""
    count, width = sum(x.shape[-2] for x in parts), parts[0].shape[-1]
    most = (budget.block(np.dtype(float)) or CHUNK) * budget.width // _SORT_COPIES
    step = max(min(CHUNK, most) // count, 1)
    if any(map(sparse.issparse, parts)):
        parts, step = list(map(sparse.csc_array, parts)), min(step, -(-width // SPARSE_PIECES))
    for cut in linalg.pieces(width, step):
        yield matrices.stacked([matrices.dense(x[..., cut]) for x in parts])


def _plus(shift: Host, block: Any) -> Host:
    return np.asarray(matrices.dense(block) + shift)


def _normal_scores(sample: Sample, dtype: DType, budget: Budget) -> Sample:
    """Replace each column by the normal quantiles of rank / (n + 1)."""
    values, n = sample.rows.values, sample.count
    xp = arrays.namespace(sample.like)
    quantiles = special.ndtri(np.maximum(np.arange(2 * n + 1), 2) / (2 * n + 2))
    table = arrays.to_device(quantiles, sample.like, dtype)
    blocks, at_zero = [], []
    for block in column_blocks([values], budget):
        ranks = doubled_ranks(block)
        scores = xp.reshape(xp.take(table, xp.reshape(ranks.mT, (-1,))), ranks.mT.shape).mT
        if sparse.issparse(values):  # a shift keeps the zeros at zero
            at_zero.append(np.take_along_axis(scores, np.abs(block).argmin(axis=0)[None], axis=0))
            scores = sparse.csc_array(scores - at_zero[-1])
        blocks.append(scores)
    if not at_zero:
        return sample.with_rows(Source.of(xp.concat(blocks, axis=-1), copied=True), eps=0.0)
    rows = Source.of(sparse.hstack(blocks).tocsr(), copied=True)
    if not sample.center:  # or else centring undoes the shift
        rows = rows.map(partial(_plus, np.hstack(at_zero)), is_sparse=False)
    return sample.with_rows(rows, eps=0.0)


def ranked(samples: Sequence[Sample], dtype: DType, budget: Budget) -> list[Sample]:
    """Each sample's normal scores. They need whole columns, and so all rows in memory."""
    size = sum(replace(sample.rows, dtype=dtype).nbytes for sample in samples)
    budget = budget.holding(bytes_to_load(samples) + _RANK_COPIES * size, "Ranking")
    return [_normal_scores(sample, dtype, budget) for sample in loaded(samples)]


def _scale(factor: Array, block: Any) -> Any:
    if sparse.issparse(block):
        return sparse.csr_array(block * factor)
    return block * factor[..., None, :]


def _unit_scales(samples: Sequence[Sample], dtype: DType) -> list[Array]:
    """For each sample, the (..., p) factors after which its adjusted columns have variance 1."""
    fits, scales = [sample.adjusted(dtype) for sample in samples], []
    if all(sample.has_products(dtype) for sample in samples):
        left = [linalg.diagonal(sample.gram(dtype).matrix) for sample in samples]
    else:
        left = sums_of_squares([fit.rows for fit in fits])
    for sample, fit, squares in zip(samples, fits, left, strict=True):
        raw = squares + fit.explained + sample.count * fit.mean**2
        flat = resolution.is_flat(squares, raw, max(sample.spacing, arrays.epsilon(dtype)))
        varies = arrays.namespace(squares).astype(~flat, dtype)
        scales.append(inverse_lengths(squares * varies / (sample.count - 1)))
    return scales


def with_means(samples: Sequence[Sample], budget: Budget) -> list[Sample]:
    """The samples, ready to be adjusted. They get summaries, from one pass, if each would else
    take a costly pass of its own, or keep a copy of its rows for which there is no room."""
    if all(own.summary is not None and own.summary.origin is not None for own in samples):
        return list(samples)
    streamed = any(own.rows.is_streamed for own in samples)
    size = 0 if streamed else sum(replace(own.rows, is_sparse=False).nbytes for own in samples)
    if streamed or not budget.can_spare(size):
        return summarised(samples, Request(Detail.SPREAD))
    return list(samples)


def _centred(samples: Sequence[Sample], budget: Budget) -> list[Sample]:
    """The samples with an intercept, whether or not the test has one."""
    return with_means(
        [s if s.center else s.with_rows(s.rows, center=True) for s in samples], budget
    )


def standardised(samples: Sequence[Sample], dtype: DType, budget: Budget) -> list[Sample]:
    """Centre and scale each column, so that its covariates leave it a variance of 1."""
    centred, found = _centred(samples, budget), []
    for sample, own, scale in zip(samples, centred, _unit_scales(centred, dtype), strict=True):
        rows = sample.rows  # sparse ones stay so, if the test's intercept is going to centre them
        if not (rows.is_sparse and sample.center):
            rows = replace(own, covariates=None).adjusted(dtype).rows
        scaled = sample.with_rows(rows.map(partial(_scale, scale), dtype=dtype))
        if sample.summary is not None and sample.center and not rows.is_sparse:
            scaled = replace(scaled, summary=sample.summary.standardised(scale), basis=sample.basis)
        found.append(scaled)
    return found


def _cell_sums(codes: Host, place: int, cut: slice, block: Any) -> Host:
    count = block.shape[0]
    inside = sparse.csr_array(
        (np.ones(count), (codes[cut], np.arange(count))), shape=(codes.max() + 1, count)
    )
    return np.asarray(inside @ arrays.to_host(block))


def cell_means(rows: Source, codes: Host) -> Host:
    """(cells, p), on the host: the mean of the rows that have each of the codes 0, 1, ..."""
    sums = source.reduce([rows], partial(_cell_sums, codes), np.add)[0]
    return np.asarray(sums / np.bincount(codes)[:, None])


def _by_cell(means: Array, scales: Array, block: Any, codes: Array) -> Array:
    xp, own = arrays.namespace(means), codes[:, 0]
    block = matrices.dense(block) - xp.take(means, own, axis=0)
    return (
        block if scales is None else xp.astype(block, scales.dtype) * xp.take(scales, own, axis=0)
    )


def centred_by_cell(rows: Source, codes: Host, scales: Array = None) -> Source:
    """Take from each row its cell's mean, and multiply it by its cell's row of ``scales``."""
    means = arrays.to_device(cell_means(rows, codes), rows.like, arrays.widest(rows.like))
    dtype = means.dtype if scales is None else scales.dtype
    step = partial(_by_cell, means, scales)
    return rows.map(step, arrays.indices(codes[:, None], means), dtype=dtype, is_sparse=False)


def within_cells(
    transform: str, sample: Sample, codes: Host, dtype: DType, budget: Budget
) -> Sample:
    """Each cell's rows transformed by themselves, and left in their order."""
    parts = rows_of_codes(codes)
    cells = [sample.subset(rows) for rows in parts]
    if transform == "rank":
        return pooled(ranked(cells, dtype, budget)).take(np.argsort(np.concatenate(parts)))
    scales = arrays.namespace(sample.like).stack(_unit_scales(_centred(cells, budget), dtype))
    return sample.with_rows(centred_by_cell(sample.rows, codes, scales))


def applied(
    transform: str | None, samples: Sequence[Sample], dtype: DType, budget: Budget
) -> list[Sample]:
    """Each sample after the transform, if there is one."""
    if transform is None:
        return list(samples)
    return (ranked if transform == "rank" else standardised)(samples, dtype, budget)
