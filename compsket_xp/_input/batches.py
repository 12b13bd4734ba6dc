"""Rows that come in batches: a list of matrices, a generator, or a torch DataLoader."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from scipy import sparse

from .._backend import arrays
from . import tables
from .tables import Table

TOKENS = (
    "For activations of shape (batch, tokens, hidden), pool over the tokens, as in x.mean(1) or "
    "compsket_xp.watch(layer, pool=...); or pass x.flatten(0, 1), with each token's "
    "text in clusters=."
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


def matrix(table: Table, least: int = 1) -> Table:
    shape = tuple(table.values.shape)
    if len(shape) == 2 and shape[1] >= least:
        return table
    advice = f" {TOKENS} For a batch of separate scans use compsket_xp.core.scan_statistics."
    raise ValueError(
        f"{table.label} must have shape (rows, features)"
        + (", with at least two features" if least > 1 else "")
        + f"; got {shape}."
        + (advice if len(shape) > 2 else "")
    )


def _stacked(parts: list[Any]) -> Any:
    """The batches' row labels, or their other columns, if all have some."""
    if any(part is None for part in parts):
        return None
    import pandas as pd

    return parts[0].append(parts[1:]) if isinstance(parts[0], pd.Index) else pd.concat(parts)


def joined(batches: Any, label: str, unpack: Callable[[Any], Table]) -> Table:
    """All their rows in one table."""
    if isinstance(batches, list | tuple) and _axes(batches[-1]) != 1:  # not (x, labels)
        batches = iter(batches)
    parts = [matrix(unpack(x)) for x in each(batches)]
    if not parts:
        raise ValueError(f"{label} gave no batches. A generator can be read only once.")
    if any(tables.is_lazy(part.values) for part in parts):
        raise TypeError(
            f"{label} has batches on disk or in Dask. Join them into one, or pass "
            f"Moments().update(iter({label}))."
        )
    values = [tables.aligned(parts[0], part).values for part in tables.together(parts)]
    if any(map(sparse.issparse, values)):
        rows = sparse.vstack([sparse.csr_array(x) for x in values], format="csr")
    else:
        with arrays.on_device(values[0]):
            rows = arrays.namespace(values[0]).concat(values)
    return replace(
        parts[0],
        values=rows,
        index=_stacked([part.index for part in parts]),
        extra=_stacked([part.extra for part in parts]),
        raw=any(part.raw for part in parts),
        notes=[note for part in parts for note in part.notes],
    )
