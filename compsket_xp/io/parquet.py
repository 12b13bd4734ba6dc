"""Parquet files, whole or in pieces."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._extras import require
from ..backend.arrays import Host
from ..data.storage import stores
from . import embeddings, tidy, turned
from .dataset import COPIES, Dataset, ReadOptions, clean, find, must_fit


def _open(path: Path) -> Any:
    return require("pyarrow.parquet", "files").ParquetFile(
        path, buffer_size=2**16, pre_buffer=False
    )


def _frame(table: Any) -> pd.DataFrame:
    frame = table.to_pandas(ignore_metadata=True)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))


def _numbers(column: Any, name: str, label: str, vector: int | None) -> Host:
    """(rows, 1) of an Arrow column; or for one of vectors that are so long, (rows, vector)."""
    if vector is None:
        values = column.to_numpy(zero_copy_only=False)[:, None]
        return values.astype(float) if values.dtype == object else values
    rows = embeddings.matrix(column.to_pandas(), name, label)
    if rows is not None and rows.shape[1] != vector:
        raise ValueError(f"{label}: the vectors in column {name!r} differ in length. Mend them.")
    return np.full((len(column), vector), np.nan) if rows is None else rows


def _blocks(path: Path, columns: dict[str, int | None], start: int, stop: int) -> Iterator[Any]:
    """``columns`` has the length of the vectors in each column that holds any."""
    height = stores.height(sum(length or 1 for length in columns.values()))
    with _open(path) as file:
        at = 0
        for group in range(file.num_row_groups):
            end = at + file.metadata.row_group(group).num_rows
            if end > start:
                for batch in file.iter_batches(height, [group], [*columns]):
                    if at >= stop:
                        return
                    if at + len(batch) > start:
                        each = zip(batch.columns, columns.items(), strict=True)
                        parts = [_numbers(own, name, path.name, n).T for own, (name, n) in each]
                        yield np.concatenate(parts).T[max(start - at, 0) : stop - at]
                    at += len(batch)
            at = end


def _count(file: Any) -> int:
    """About how many values the file holds, with each entry of a vector."""
    if not file.metadata.num_rows:
        return 0
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    first = next(group for group in groups if group.num_rows)
    values = sum(first.column(j).num_values for j in range(first.num_columns))
    return int(values * file.metadata.num_rows // first.num_rows)


def _whole(file: Any, options: ReadOptions, label: str) -> Dataset:
    way_out = "It can be read in pieces unless an option needs the rows."
    must_fit(label, COPIES * 8 * _count(file), way_out)
    # pandas stores its index last; in a table, what names the rows comes first.
    index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    stored = sorted(file.schema_arrow.names, key=lambda name: name not in index)
    frame = _frame(file.read())
    frame = frame[stored] if index else frame
    return turned.tidy_either_way(frame, [clean(name) for name in stored], options, label)


def _in_pieces(file: Any, path: Path, options: ReadOptions) -> Dataset:
    """The first rows tell which columns are features."""
    stored, label, count = file.schema_arrow.names, path.name, file.metadata.num_rows
    titles = [clean(name) for name in stored]
    head = _frame(next(file.iter_batches(stores.height(_count(file) // count))))
    head, names, notes, origins = embeddings.spread(head, titles, options, label)
    features, doubts, faults = tidy.feature_columns(head, names, options, label, ".")
    extra = pd.DataFrame(index=pd.RangeIndex(1, count + 1, name="row"))
    for name in options.special:
        column = _frame(file.read([stored[find(name, titles, label)]])).iloc[:, 0]
        extra[name] = tidy.special_column(column, name, options, label)
    widths, used = np.bincount(origins), dict.fromkeys(origins[j] for j in features)
    lists = {j for j in used if hasattr(file.schema_arrow.types[j], "value_field")}
    columns = {stored[j]: int(widths[j]) if j in lists or widths[j] > 1 else None for j in used}
    unused = [name for j, name in enumerate(stored) if j not in used]
    others = _frame(file.read(unused if options.joined or options.paired else []))
    entries = [j for j, origin in enumerate(origins) if origin in used]
    reader = functools.partial(_blocks, path.resolve(), columns)
    data = Dataset(
        label,
        [names[j] for j in entries],
        extra,
        None,
        reader,
        notes + doubts,
        others,
        names,
        faults,
    )
    kept = [place for place, j in enumerate(entries) if j in features]
    return data if len(kept) == len(entries) else data.columns(kept)


def read(path: Path, options: ReadOptions) -> Dataset:
    with _open(path) as file:
        size = 8 * _count(file)
        if options.features_in_rows or options.as_sheet or not options.streams(size) or not size:
            return _whole(file, options, path.name)
        return _in_pieces(file, path, options)
