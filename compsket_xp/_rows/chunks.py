"""Reading an array on disk a few rows at a time."""

import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .._backend import arrays
from .sample import CHUNK

_LEAST_ROWS = 512  # enough that a chunk's product outweighs the p x p merge that follows
_LARGEST_STORED = 8  # a stored chunk of up to this many of ours is read whole


def height(width: int) -> int:
    """Rows in a chunk."""
    return max(CHUNK // max(width, 1), _LEAST_ROWS)


def read(source: Any, start: int = 0, stop: int | None = None) -> Iterator[Any]:
    """Blocks of rows of anything that can be sliced."""
    stop, step = source.shape[0] if stop is None else stop, height(source.shape[1])
    stored = getattr(source, "chunks", None)
    if stored and isinstance(stored[0], int) and stored[0] <= _LARGEST_STORED * step:
        step = max(step // stored[0], 1) * stored[0]  # decompress each stored chunk once
    for first in range(start, stop, step):
        block = source[first : min(first + step, stop)]
        if isinstance(source, np.memmap) and source.mode == "r":
            block = np.array(block)
            # Pages that were read stay in the process until it gives them back.
            mapping = getattr(source, "_mmap", None)
            if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
                mapping.madvise(mmap.MADV_DONTNEED)
        yield block.compute() if hasattr(block, "compute") else block


def whole(source: Any) -> Any:
    """All rows of an array on disk, or of a Dask collection."""
    if arrays.is_dask(source):
        return source.compute()
    blocks = list(read(source))
    return sparse.vstack(blocks) if sparse.issparse(blocks[0]) else np.concatenate(blocks)
