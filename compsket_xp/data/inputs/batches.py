"""Rows that come in batches: a list of matrices, a generator, or a torch DataLoader."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..._notes import Note
from ...backend import arrays
from ...backend.arrays import Array
from ..memory import SMALL_FILE, Allowance, show
from ..storage import matrices, source, stores
from ..storage.source import Source
from ..storage.spool import Spool
from . import tables
from .tables import Table

_HELD_SHARE = 1 / 4  # of the memory, that batches may take before they go to a file
_JOINING_COPIES = 2  # the batches, and the matrix of them all
TOKENS = (
    "For activations of shape (batch, tokens, hidden), pool over the tokens, as in x.mean(1) or "
    "compsket_xp.watch(layer, pool=...); or pass x.flatten(0, 1), with each token's "
    "text in {clusters=}."
)


def _axes(x: Any) -> int:
    return len(getattr(x, "shape", ()))


def is_stream(x: Any) -> bool:
    plain = (
        isinstance(x, list | tuple | Mapping | str) or hasattr(x, "shape") or hasattr(x, "columns")
    )
    return isinstance(x, Iterable) and not plain


def is_batches(x: Any) -> bool:
    if isinstance(x, list | tuple):
        return bool(x) and (
            _axes(x[0]) >= 2 or (isinstance(x[0], list | tuple) and is_batches(x[0]))
        )
    return is_stream(x)


def is_shuffled(x: Any) -> bool:
    """Whether a DataLoader draws its rows in a random order."""
    samplers = [getattr(x, name, None) for name in ("sampler", "batch_sampler")]
    samplers += [getattr(sampler, "sampler", None) for sampler in samplers]
    return any("Random" in type(s).__name__ or getattr(s, "shuffle", False) for s in samplers)


def refuse_dataset(x: Any, label: str) -> None:
    dataset = any(kind.__module__ == "torch.utils.data.dataset" for kind in type(x).__mro__)
    if dataset and isinstance(x[0], tuple | Mapping):
        raise TypeError(f"{label} is a torch Dataset. Pass DataLoader({label}, batch_size=1024).")


def each(rows: Any) -> Iterator[Any]:
    """The matrices. Of a DataLoader's batch ``[x, labels]``, that is x."""
    if isinstance(rows, list | tuple) and is_batches(rows):
        if any(_axes(item) > 1 for item in rows[1:]):
            raise TypeError(
                "A list of several matrices could be chunks or one batch (x, y). "
                "Pass iter(chunks), or the batch's features alone."
            )
        rows = rows[0]
    if isinstance(rows, Mapping | str | os.PathLike) and not hasattr(rows, "shape"):
        raise TypeError(
            f"Rows of numbers are needed, not a {type(rows).__name__}. If the batches are a "
            "model's inputs, gather its activations with compsket_xp.watch."
        )
    if is_stream(rows):
        for batch in rows:
            yield from each(batch)
    else:
        yield rows


def matrix(table: Table, least: int = 1, may_be_batch: bool = False) -> Table:
    """Refuse a table that is not one matrix, or a batch in memory, of at least so many columns."""
    values = table.values
    shape: tuple[Any, ...] = (
        (*values.batch, "n", values.width) if isinstance(values, Source) else tuple(values.shape)
    )
    is_batch = may_be_batch and len(shape) > 2 and not tables.is_lazy(values)
    if (len(shape) == 2 or is_batch) and shape[-1] >= least:
        return table
    advice = f" {Note(TOKENS)} Only nodewise_scan takes a batch of scans, as an array in memory."
    raise ValueError(
        f"{table.label} must have shape (rows, features)"
        + (", with at least two features" if least > 1 else "")
        + f"; got {shape}."
        + (advice if len(shape) > 2 and not is_batch else "")
    )


def _stacked(parts: list[Any]) -> Any:
    """The batches' row labels, or their other columns, if all have some."""
    if any(part is None for part in parts):
        return None
    import pandas as pd

    return parts[0].append(parts[1:]) if isinstance(parts[0], pd.Index) else pd.concat(parts)


class _Gatherer:
    """Keeps batches where they are while they are small, and from then on in a temporary file."""

    def __init__(self, like: Array, limit: int | None, in_memory: bool) -> None:
        self.allowance = Allowance.on(like, limit)
        # A list is in memory already, and a card's own memory is far quicker than a file.
        self.most = math.inf if in_memory or arrays.free_memory(like) is not None else SMALL_FILE
        self.held: list[Any] = []
        self.spool: Spool | None = None
        self.numbers, self.bytes, self.eps = 0, 0, 0.0

    def _write(self, values: Any) -> None:
        rows = matrices.dense(values if sparse.issparse(values) else arrays.to_host(values))
        earlier = self.spool
        if earlier is None or rows.dtype.itemsize > earlier.dtype.itemsize:
            self.spool = Spool(rows.shape[1], rows.dtype)
            for block in stores.slices(earlier) if earlier else ():
                self.spool.append(block)
        assert self.spool is not None
        self.spool.append(rows)

    def add(self, values: Any) -> None:
        self.numbers += math.prod(values.shape)
        self.bytes += Source.of(values).nbytes
        self.eps = max(self.eps, arrays.epsilon(values.dtype))
        self.held.append(values)
        if sparse.issparse(values) and self.spool is None:  # a dense file would be far larger
            self._require_room_to_join()
        elif (
            self.spool or self.numbers > self.most or self.bytes > _HELD_SHARE * self.allowance.size
        ):
            while self.held:
                self._write(self.held.pop(0))

    def _require_room_to_join(self) -> None:
        if (need := _JOINING_COPIES * self.bytes) > self.allowance.size:
            raise MemoryError(
                f"Joining sparse batches holds all rows in memory. That takes over {show(need)}, "
                f"and {self.allowance.bound}. Allow more memory, or gather them in Moments."
            )

    def values(self) -> Any:
        return matrices.stacked(self.held) if self.spool is None else Source.of(self.spool)


def own_copy(values: Any) -> Any:
    """The user may fill the same buffer again, unless it is of a library that never writes."""
    if arrays.compiles(values):
        return values
    if sparse.issparse(values):
        return values.copy()
    with arrays.on_device(values):
        return arrays.namespace(values).asarray(values, copy=True)


def joined(batches: Any, label: str, unpack: Callable[[Any], Table], limit: int | None) -> Table:
    """The rows of all batches as one table. The batches are read once, so any will do."""
    in_memory = isinstance(batches, list | tuple)
    if in_memory and _axes(batches[-1]) != 1:  # not (x, labels)
        batches = iter(batches)
    parts: list[Table] = []  # the batches' labels, without their numbers
    for part in (matrix(unpack(x)) for x in each(batches)):
        if tables.is_lazy(part.values):
            raise TypeError(
                f"{label} has batches on disk or in Dask. Join them into one, or pass "
                f"Moments().update(iter({label}))."
            )
        if not parts:
            like, width = arrays.token(part.like), part.values.shape[1]
            first = replace(
                part, values=Source((), width, like.dtype, device=like), from_list=False
            )
            gatherer = _Gatherer(like, limit, in_memory)
        rows = tables.aligned(first, tables.together([first, part])[1]).rows
        values = source.collect([rows])[0].values
        gatherer.add(values if in_memory else own_copy(values))
        parts.append(replace(part, values=None))
    if not parts:
        raise ValueError(f"{label} gave no batches. A generator can be read only once.")
    left_device = gatherer.spool is not None and not isinstance(like, np.ndarray)
    return replace(
        first,
        values=gatherer.values(),
        index=_stacked([part.index for part in parts]),
        extra=_stacked([part.extra for part in parts]),
        device=like if left_device else first.device,
        eps=gatherer.eps,
        raw=any(part.raw for part in parts),
        notes=[note for part in parts for note in part.notes],
    )
