"""Sequencing depth. Shallow cells have more zeros and more noise, which changes every slope."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._backend import arrays
from .._backend.arrays import Array, Host
from .._notes import Note
from .._rows import source
from .._rows.matrices import CHUNK, natural_dtype, stacked
from .._rows.resolution import PEEK, Extent
from .._rows.sample import Sample, stretches

_HARMFUL_RATIO = 1.1  # of the median depths: from here on, thousands of cells give false hits
_LARGE_COUNT = 10  # answers on a scale, and genotypes, stay below this
_FEWEST_GENES = 10  # the total of fewer shows their own levels rather than a depth
_CHANCE = 1e-3  # of a warning when the depths are alike
_MOST_ROWS = 2**13  # of a sample: they give its median depth to about 1%


def _of_block(place: int, cut: slice, block: Any) -> list[Array]:
    if sparse.issparse(block):
        positive = np.append(np.where(block.data > 0, block.data, np.inf), np.inf)
        return [np.stack([block.sum(axis=1), np.minimum.reduceat(positive, block.indptr[:-1])])]
    xp = arrays.namespace(block)
    least = xp.min(xp.where(block > 0, block, xp.full_like(block[:1, :1], xp.inf)), axis=1)
    return [xp.stack([xp.sum(block, axis=1), least])]


def _totals_and_least(sample: Sample) -> Host:
    """(2, rows): for some of the rows, each one's sum and its least value above 0."""
    rows = sample.rows.subset(stretches(sample.count, _MOST_ROWS))
    blocks = source.reduce([rows], _of_block, list.__add__, stays_sparse=[True])[0]
    return np.concatenate(arrays.fetch(*blocks), axis=1)


def _depths(sample: Sample, largest: float) -> Host | None:
    """The rows' depths, up to a factor. None unless they look like counts, normalised or not."""
    rows = sample.rows.head(PEEK)
    if not np.any(rows % 1):
        counts = largest >= _LARGE_COUNT
        return _totals_and_least(sample)[0] if counts else None
    # A row's least value stands for one read, and so recurs. It is 1 / depth, or its log1p.
    one = np.min(rows, axis=1, where=rows > 0, initial=rows.max())
    if np.median(np.sum(rows == one[:, None], axis=1)) < 2:
        return None
    one = _totals_and_least(sample)[1]
    return 1 / (one if largest > 3 * _LARGE_COUNT else np.expm1(one))


def notes(samples: Sequence[Sample], extents: Sequence[Extent], labels: Sequence[Any]) -> list[str]:
    """Warn if the deepest and the shallowest of these samples differ enough to give false hits."""
    if len(samples) < 2 or any(low.min() != 0 or low.size < _FEWEST_GENES for low, _ in extents):
        return []
    largest = max(high.max() for _, high in extents)
    depths: list[Any] = [_depths(sample.at_hand(), largest) for sample in samples]
    if any(own is None for own in depths):
        return []
    from scipy.stats import mannwhitneyu

    medians = [np.median(own) for own in depths]
    low, high = int(np.argmin(medians)), int(np.argmax(medians))
    ratio, chance = medians[high] / medians[low], _CHANCE / math.comb(len(samples), 2)
    if not ratio > _HARMFUL_RATIO or mannwhitneyu(depths[low], depths[high]).pvalue > chance:
        return []
    return [
        Note(
            "a typical row of {deep} has {ratio:.2g} times the sequencing depth of one of "
            "{shallow}. Neither normalising nor a covariate mends that.",
            "Scan the raw counts with {match_depth=True} and {log_normalize=True}.",
            deep=labels[high],
            shallow=labels[low],
            ratio=ratio,
            false_hits=True,
        )
    ]


def _counts_above_zero(block: Any) -> Any:
    """A block as a sparse matrix. Of one on a device, only those entries travel to the host."""
    if sparse.issparse(block) or isinstance(block, np.ndarray) or arrays.compiles(block):
        return sparse.csr_array(block if sparse.issparse(block) else arrays.to_host(block))
    xp = arrays.namespace(block)
    flat = xp.reshape(block, (-1,))
    at = xp.nonzero(flat)[0]
    values, at = map(arrays.to_host, (xp.take(flat, at), xp.astype(at, xp.int32)))
    return sparse.csr_array((values, np.divmod(at, block.shape[1])), block.shape)


def matched(samples: Sequence[Sample], seed: int) -> list[Sample]:
    """Thin each row binomially to the least of the samples' depths at its own quantile.

    The draws are NumPy's, so that a seed gives the same counts on every back end. Rows of a device
    come back as a sparse matrix on the host, so that only the chosen features have to be sent.
    """
    from scipy.stats import rankdata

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
            )
        )
    depths = [x.sum(axis=1, dtype=float) for x in counts]
    rng, thinned = np.random.default_rng(seed), []
    for sample, x, own in zip(samples, counts, depths, strict=True):
        place = (rankdata(own) - 0.5) / len(own)
        others = (other for other in depths if other is not own)
        target = np.min([np.quantile(other, place, method="hazen") for other in others], axis=0)
        kept = np.repeat(np.minimum(target / np.maximum(own, 1), 1), np.diff(x.indptr))
        reads = rng.binomial(x.data.astype(np.int64), kept).astype(dtype)
        rows = sparse.csr_array((reads, x.indices.copy(), x.indptr.copy()), x.shape)
        rows.eliminate_zeros()
        if isinstance(sample.rows.values, np.ndarray):
            rows = rows.toarray()
        thinned.append(sample.with_rows(source.Source.of(rows, copied=True), eps=0.0))
    return thinned
