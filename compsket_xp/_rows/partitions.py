"""Dask collections as blocks of whole rows, reduced on the workers."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from scipy import sparse

from .._backend import arrays

_FAN_IN = 4  # results that one task joins, and so holds in memory at once


def _whole_rows(*blocks: Any) -> Any:
    if len(blocks) == 1:
        return blocks[0]
    if sparse.issparse(blocks[0]):
        return sparse.hstack(blocks)
    return arrays.namespace(blocks[0]).concat(blocks, axis=1)


def row_blocks(collection: Any) -> list[Any]:
    """Delayed blocks. They are not optimised apart, so that a shared source is read once."""
    import dask

    if collection.ndim != 2:
        raise ValueError(f"A Dask array of rows must have 2 dimensions; got {collection.ndim}.")
    if hasattr(collection, "columns"):
        return list(collection.to_delayed())
    return [dask.delayed(_whole_rows)(*blocks) for blocks in collection.to_delayed(False)]


def client_in_use(given: Any) -> Any:
    """The one that was given, or else that which Dask would take by itself."""
    if given is None and (distributed := sys.modules.get("distributed")):
        with contextlib.suppress(ValueError):
            return distributed.default_client()
    return given


def fetched(collection: Any, client: Any) -> Iterator[Any]:
    """The blocks of rows themselves, computed a few at a time."""
    import dask

    blocks = row_blocks(collection)
    for start in range(0, len(blocks), _FAN_IN):
        yield from dask.compute(*blocks[start : start + _FAN_IN], scheduler=client)


def joined(parts: Sequence[Any], join: Callable[..., Any], client: Any = None) -> Any:
    """Compute ``join(*parts)`` for delayed parts, a few at a time."""
    import dask

    while len(parts) > 1:
        groups = range(0, len(parts), _FAN_IN)
        parts = [dask.delayed(join)(*parts[i : i + _FAN_IN]) for i in groups]
    return dask.compute(parts[0], scheduler=client)[0]
