"""Log-normalisation, normal scores and z-scores of samples."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse, special

from ..backend import arrays, linalg
from ..backend.arrays import Array, DType, Host
from ..backend.linalg import inverse_lengths
from ..backend.ranks import doubled_ranks
from . import resolution
from .group import Group, bytes_to_load, loaded, pooled, summarised, sums_of_squares
from .memory import Room
from .storage import matrices, source
from .storage.matrices import CHUNK
from .storage.source import SPARSE_PIECES, Source
from .storage.summary import Detail, Request
from .units import rows_of_codes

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


def log_normalized(group: Group) -> Group:
    """log(1 + counts per 10,000), with each row's total taken over all its columns."""
    rows = group.rows.map(_log_normalise, dtype=matrices.natural_dtype(group.rows))
    return group.with_rows(rows, eps=group.eps)


def column_blocks(parts: Sequence[Any], room: Room) -> Iterator[Array]:
    """A few columns at a time of the rows of these matrices together, for ranking."""
    count, width = sum(x.shape[-2] for x in parts), parts[0].shape[-1]
    most = (room.block_height() or CHUNK) * room.width // _SORT_COPIES
    step = max(min(CHUNK, most) // count, 1)
    if any(map(sparse.issparse, parts)):
        parts, step = list(map(sparse.csc_array, parts)), min(step, -(-width // SPARSE_PIECES))
    for cut in linalg.pieces(width, step):
        yield matrices.stacked([matrices.dense(x[..., cut]) for x in parts])


def _plus(shift: Host, block: Any) -> Host:
    return np.asarray(matrices.dense(block) + shift)


def _normal_scores(group: Group, dtype: DType, room: Room) -> Group:
    """Replace each column by the normal quantiles of rank / (n + 1)."""
    values, n = group.rows.values, group.count
    xp = arrays.namespace(group.like)
    quantiles = special.ndtri(np.maximum(np.arange(2 * n + 1), 2) / (2 * n + 2))
    table = arrays.to_device(quantiles, group.like, dtype)
    blocks, at_zero = [], []
    for block in column_blocks([values], room):
        ranks = doubled_ranks(block)
        scores = xp.reshape(xp.take(table, xp.reshape(ranks.mT, (-1,))), ranks.mT.shape).mT
        if sparse.issparse(values):  # a shift keeps the zeros at zero
            at_zero.append(np.take_along_axis(scores, np.abs(block).argmin(axis=0)[None], axis=0))
            scores = sparse.csc_array(scores - at_zero[-1])
        blocks.append(scores)
    if not at_zero:
        return group.with_rows(Source.of(xp.concat(blocks, axis=-1), copied=True), eps=0.0)
    rows = Source.of(sparse.hstack(blocks).tocsr(), copied=True)
    if not group.center:  # or else centring undoes the shift
        rows = rows.map(partial(_plus, np.hstack(at_zero)), is_sparse=False)
    return group.with_rows(rows, eps=0.0)


def ranked(groups: Sequence[Group], dtype: DType, room: Room) -> list[Group]:
    """Each sample's normal scores. They need whole columns, and so all rows in memory."""
    size = sum(replace(group.rows, dtype=dtype).nbytes for group in groups)
    room.require(bytes_to_load(groups) + _RANK_COPIES * size, "Ranking")
    return [_normal_scores(group, dtype, room) for group in loaded(groups)]


def _scale(factor: Array, block: Any) -> Any:
    if sparse.issparse(block):
        return sparse.csr_array(block * factor)
    return block * factor[..., None, :]


def _unit_scales(groups: Sequence[Group], dtype: DType) -> list[Array]:
    """For each sample, the (..., p) factors after which its adjusted columns have variance 1."""
    fits, scales = [group.adjusted(dtype) for group in groups], []
    if all(group.has_products(dtype) for group in groups):
        left = [linalg.diagonal(group.gram(dtype).matrix) for group in groups]
    else:
        left = sums_of_squares([fit.rows for fit in fits])
    for group, fit, squares in zip(groups, fits, left, strict=True):
        raw = squares + fit.explained + group.count * fit.mean**2
        flat = resolution.is_flat(squares, raw, max(group.spacing, arrays.epsilon(dtype)))
        varies = arrays.namespace(squares).astype(~flat, dtype)
        scales.append(inverse_lengths(squares * varies / (group.count - 1)))
    return scales


def with_means(groups: Sequence[Group], room: Room) -> list[Group]:
    """The samples, ready to be adjusted. They get summaries, from one pass, if each would else
    take a costly pass of its own, or keep a copy of its rows for which there is no room."""
    if all(own.summary is not None and own.summary.origin is not None for own in groups):
        return list(groups)
    streamed = any(own.rows.is_streamed for own in groups)
    size = 0 if streamed else sum(replace(own.rows, is_sparse=False).nbytes for own in groups)
    if streamed or not room.can_spare(size):
        return summarised(groups, Request(Detail.SPREAD))
    return list(groups)


def _centred(groups: Sequence[Group], room: Room) -> list[Group]:
    """The samples with an intercept, whether or not the test has one."""
    return with_means([s if s.center else s.with_rows(s.rows, center=True) for s in groups], room)


def standardised(groups: Sequence[Group], dtype: DType, room: Room) -> list[Group]:
    """Centre and scale each column, so that its covariates leave it a variance of 1."""
    centred, found = _centred(groups, room), []
    for group, own, scale in zip(groups, centred, _unit_scales(centred, dtype), strict=True):
        rows = group.rows  # sparse ones stay so, if the test's intercept is going to centre them
        if not (rows.is_sparse and group.center):
            rows = replace(own, covariates=None).adjusted(dtype).rows
        scaled = group.with_rows(rows.map(partial(_scale, scale), dtype=dtype))
        if group.summary is not None and group.center and not rows.is_sparse:
            scaled = replace(scaled, summary=group.summary.standardised(scale), basis=group.basis)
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


def within_cells(transform: str, group: Group, codes: Host, dtype: DType, room: Room) -> Group:
    """Each cell's rows transformed by themselves, and left in their order."""
    parts = rows_of_codes(codes)
    cells = [group.subset(rows) for rows in parts]
    if transform == "rank":
        return pooled(ranked(cells, dtype, room)).take(np.argsort(np.concatenate(parts)))
    scales = arrays.namespace(group.like).stack(_unit_scales(_centred(cells, room), dtype))
    return group.with_rows(centred_by_cell(group.rows, codes, scales))


def applied(
    transform: str | None, groups: Sequence[Group], dtype: DType, room: Room
) -> list[Group]:
    """Each sample after the transform, if there is one."""
    if transform is None:
        return list(groups)
    return (ranked if transform == "rank" else standardised)(groups, dtype, room)
