"""Sequencing depth. Shallow cells have more zeros and more noise, which changes every slope."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._backend import arrays
from .._backend.arrays import Host
from .checks import Extent
from .sample import Sample

_ROWS = 256  # of a sample: they give its median depth to about 5%
_HARMFUL_RATIO = 1.25  # of the median depths: from here on, thousands of cells give false hits
_LARGE_COUNT = 10  # answers on a scale, and genotypes, stay below this
_CHANCE = 1e-3  # of a warning when the depths are alike


def _depths(sample: Sample) -> Host | None:
    """Some rows' depths, up to a factor. None unless they look like counts, normalised or not."""
    some = sample.subset(np.arange(0, sample.count, -(-sample.count // _ROWS)))
    rows = arrays.to_host(some.dense()).astype(float)
    if not np.any(rows % 1):
        return rows.sum(axis=1) if rows.max() >= _LARGE_COUNT else None
    # A row's least value stands for one read, and so recurs. It is 1 / depth, or its log1p.
    one = np.min(rows, axis=1, where=rows > 0, initial=rows.max())
    if np.median(np.sum(rows == one[:, None], axis=1)) < 2:
        return None
    return 1 / (one if rows.max() > 3 * _LARGE_COUNT else np.expm1(one))


def notes(samples: Sequence[Any], extents: Sequence[Extent], labels: Sequence[Any]) -> list[str]:
    if any(low.min() != 0 for low, _ in extents):
        return []
    first, second = (rows and _depths(rows) for rows in (s.seen_rows() for s in samples))
    if first is None or second is None:
        return []
    from scipy.stats import mannwhitneyu

    medians = np.median(first), np.median(second)
    ratio, deeper = max(medians) / min(medians), labels[int(np.argmax(medians))]
    if not ratio > _HARMFUL_RATIO or mannwhitneyu(first, second).pvalue > _CHANCE:
        return []
    return [
        f"These results may hold false hits: a typical row of {deeper} has "
        f"{ratio:.2g} times the sequencing depth of the other sample's. Neither normalising nor a "
        "covariate mends that. Scan the raw counts with match_depth=True and log_normalize=True."
    ]


def matched(samples: Sequence[Sample], seed: int) -> list[Sample]:
    """Thin each row binomially to the other sample's depth at its own quantile, if lower."""
    from scipy.stats import rankdata

    held = (s.rows if sparse.issparse(s.rows) else arrays.to_host(s.rows) for s in samples)
    counts = [
        sparse.csr_array(x if sparse.issparse(x) else x.astype(float), dtype=float) for x in held
    ]
    if any(np.any((x.data < 0) | (x.data % 1 != 0)) for x in counts):
        raise ValueError(
            "match_depth needs raw counts, but these are not all whole numbers from 0. Pass the "
            "counts (for AnnData, with layer=) and log_normalize=True, or leave it out."
        )
    depths, rng, thinned = [x.sum(axis=1) for x in counts], np.random.default_rng(seed), []
    for sample, x, own, other in zip(samples, counts, depths, depths[::-1], strict=True):
        target = np.quantile(other, (rankdata(own) - 0.5) / len(own), method="hazen")
        kept = np.repeat(np.minimum(target / np.maximum(own, 1), 1), np.diff(x.indptr))
        reads = rng.binomial(x.data.astype(np.int64), kept).astype(float)
        rows = sparse.csr_array((reads, x.indices.copy(), x.indptr.copy()), x.shape)
        rows.eliminate_zeros()
        if not sparse.issparse(sample.rows):
            rows = arrays.to_device(rows.toarray(), sample.like, arrays.widest(sample.like))
        thinned.append(replace(sample, rows=rows))
    return thinned
