"""Log-normalisation, normal scores, z-scores and the Mann-Whitney test."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse, special

from .._backend import arrays
from .._backend.arrays import Array, DType, Host
from .._backend.ranks import doubled_ranks
from .._input import tables
from .._input.checks import Extent
from .._options import Options
from ..core._factor import inverse_lengths
from . import resolution
from .resolution import PEEK
from .sample import CHUNK, SPARSE_PIECES, Sample, pooled

TARGET_SUM = 1e4  # counts per 10,000, as scanpy's tutorials and the paper's data have it
# Counts are skewed: the largest is at least this, and this many times the mean.
_LARGE_COUNT, _SKEW = 10, 4
_LARGEST_LOG = 30  # no count has a larger logarithm, even to base 2
_LOGGED = """These are not counts, and look as if they were already logged. If they were, leave \
log_normalize=True out, or read the counts with layer=."""
_RAW = """These look like raw counts, in which sequencing depth links every feature to every \
other. Use log_normalize=True, or a layer that is normalised."""


def log_normalized(sample: Sample) -> Sample:
    """log(1 + counts per 10,000), with each row's total taken over all its columns."""
    if np.any(sample.extent()[0] < 0):
        raise ValueError("log_normalize needs counts, but there are negative values. Leave it out.")
    dtype = tables.natural_dtype(sample.rows)
    if sparse.issparse(sample.rows):
        rows = sample.rows.astype(dtype)
        totals = np.repeat(rows.sum(axis=1), np.diff(rows.indptr))
        rows.data = np.log1p(rows.data * (TARGET_SUM / np.where(totals > 0, totals, 1)))
    else:
        xp, rows = arrays.namespace(sample.like), sample.block(slice(0, sample.count))
        totals = xp.sum(rows, axis=-1, keepdims=True)
        rows = xp.log1p(rows * (TARGET_SUM / xp.where(totals > 0, totals, xp.ones_like(totals))))
    return replace(sample, rows=rows)


def scale_notes(sample: Sample, options: Options, extent: Extent | None = None) -> list[str]:
    """Say so if raw counts are scanned as they are, or logarithms are logged again."""
    if extent and (extent[0].min() < 0 or (np.any(extent[1] % 1) and not options.log_normalize)):
        return []  # without looking at any row
    first = arrays.to_host(sample.block(slice(0, min(sample.count, PEEK))))
    whole = bool(np.all(first % 1 == 0))
    if first.min() < 0 or whole == options.log_normalize or (whole and options.transform):
        return []
    low, high = extent or sample.extent()
    if options.log_normalize:
        return [_LOGGED] if 1 < high.max() < _LARGEST_LOG else []
    skewed = high.max() >= _LARGE_COUNT and high.max() > _SKEW * first.mean()
    return [_RAW] if skewed and low.min() == 0 and not np.any(high % 1) else []


def _column_blocks(sample: Sample) -> Iterator[Array]:
    rows, width = sample.rows, max(1, CHUNK // sample.count)
    xp = arrays.namespace(tables.home(rows))
    if sparse.issparse(rows):
        rows, width = rows.tocsc(), min(width, -(-sample.width // SPARSE_PIECES))
    for start in range(0, sample.width, width):
        block = rows[..., start : min(start + width, sample.width)]
        block = block.toarray() if sparse.issparse(block) else block
        yield xp.astype(block, tables.natural_dtype(block), copy=False)


def normal_scores(sample: Sample, dtype: DType) -> Sample:
    """Replace each column by the normal quantiles of rank / (n + 1)."""
    like, n = tables.home(sample.rows), sample.count
    xp = arrays.namespace(like)
    quantiles = special.ndtri(np.maximum(np.arange(2 * n + 1), 2) / (2 * n + 2))
    table = arrays.to_device(quantiles, like, dtype)
    stays_sparse = sparse.issparse(sample.rows)
    blocks: list[Any] = []
    for block in _column_blocks(sample):
        ranks = doubled_ranks(block)
        scores = xp.reshape(xp.take(table, xp.reshape(ranks.mT, (-1,))), ranks.mT.shape).mT
        if stays_sparse:  # centring undoes this shift, which keeps zeros at zero
            at_zero = np.take_along_axis(scores, np.abs(block).argmin(axis=0)[None], axis=0)
            scores = sparse.csc_array(scores - at_zero)
        blocks.append(scores)
    rows = sparse.hstack(blocks).tocsr() if stays_sparse else xp.concat(blocks, axis=-1)
    return replace(sample, rows=rows, eps=0.0)


def z_scores(sample: Sample, dtype: DType) -> Sample:
    """Scale each column so that its intercept and covariates leave it a variance of 1."""
    xp, rows = arrays.namespace(sample.like), replace(sample, center=True).adjusted(dtype)
    squares = sum(xp.sum(x * x, axis=-2) for x in rows)
    raw = squares + rows.explained + sample.count * rows.mean**2
    varies = ~resolution.is_flat(squares, raw, max(sample.spacing, arrays.epsilon(dtype)))
    scale = inverse_lengths(squares * xp.astype(varies, dtype) / (sample.count - 1))
    if sparse.issparse(sample.rows):  # which the intercept will centre
        return replace(sample, rows=sparse.csr_array(sample.rows * arrays.to_host(scale)))
    centred = replace(sample, center=True, covariates=None).adjusted(dtype).whole()
    return replace(sample, rows=centred * scale[..., None, :], eps=sample.spacing, home=None)


def applied(transform: str | None, sample: Sample, dtype: DType) -> Sample:
    if transform is None:
        return sample
    return (normal_scores if transform == "rank" else z_scores)(sample, dtype)


def within_groups(transform: str, sample: Sample, groups: Host, dtype: DType) -> Sample:
    """Each group's rows transformed by themselves, and left in their order."""
    parts = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    each = [applied(transform, sample.subset(rows), dtype) for rows in parts]
    return functools.reduce(pooled, each).subset(np.argsort(np.concatenate(parts)))


def mann_whitney(first: Sample, second: Sample) -> Host:
    """Two-sided p-values for each column, with the corrections for ties and for continuity."""
    like = tables.home(first.rows)
    xp, dtype = arrays.namespace(like), arrays.widest(like)
    n1, n2, sums = first.count, second.count, []
    for block in _column_blocks(pooled(first, second)):
        ranks = (xp.astype(doubled_ranks(block), dtype) - (n1 + n2 + 1)) / 2
        sums.append(xp.stack([xp.sum(ranks[:n1, :], axis=0), xp.sum(ranks**2, axis=0)]))
    shift, squares = arrays.fetch(xp.concat(sums, axis=1))[0]
    sd = np.sqrt(n1 * n2 / ((n1 + n2) * (n1 + n2 - 1)) * squares)
    return np.where(sd > 0, np.minimum(2 * special.ndtr((0.5 - np.abs(shift)) / sd), 1), np.nan)
