"""Parquet files, whole or in pieces."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._extras import require
from .._rows import stores
from . import tidy, turned
from .dataset import COPIES, Dataset, ReadOptions, clean, find, must_fit


def _open(path: Path) -> Any:
    return require("pyarrow.parquet", "files").ParquetFile(
        path, buffer_size=2**16, pre_buffer=False
    )


def _frame(table: Any) -> pd.DataFrame:
    frame = table.to_pandas(ignore_metadata=True)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))


def _blocks(path: Path, columns: list[str], start: int, stop: int) -> Iterator[Any]:
    with _open(path) as file:
        at = 0
        for group in range(file.num_row_groups):
            end = at + file.metadata.row_group(group).num_rows
            if end > start:
                for batch in file.iter_batches(stores.height(len(columns)), [group], columns):
                    if at >= stop:
                        return
                    if at + len(batch) > start:
                        block = np.stack(
                            [c.to_numpy(zero_copy_only=False) for c in batch.columns]
                        ).T
                        block = block.astype(float) if block.dtype == object else block
                        yield block[max(start - at, 0) : stop - at]
                    at += len(batch)
            at = end


def read(path: Path, options: ReadOptions) -> Dataset:
    with _open(path) as file:
        stored, label = file.schema_arrow.names, path.name
        names, size = [clean(name) for name in stored], file.metadata.num_rows * len(stored) * 8
        if options.features_in_rows or options.as_sheet or not options.streams(size) or not size:
            must_fit(
                label, COPIES * size, "It can be read in pieces unless an option needs the rows."
            )
            # pandas stores its index last; in a table, what names the rows comes first.
            index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
            stored.sort(key=lambda name: name not in index)
            frame = _frame(file.read())
            frame = frame[stored] if index else frame
            return turned.tidy_either_way(frame, [clean(name) for name in stored], options, label)
        head = _frame(next(file.iter_batches(stores.height(len(names)))))
        features, notes, faults = tidy.feature_columns(head, names, options, label, ".")
        extra = pd.DataFrame(index=pd.RangeIndex(1, file.metadata.num_rows + 1, name="row"))
        for name in options.special:
            column = _frame(file.read([stored[find(name, names, label)]])).iloc[:, 0]
            extra[name] = tidy.special_column(column, name, options, label)
        others = [name for j, name in enumerate(stored) if j not in features and options.joined]
        ids = tidy.row_names(_frame(file.read(others)))
    reader = functools.partial(_blocks, path.resolve(), [stored[j] for j in features])
    return Dataset(
        label, [names[j] for j in features], extra, None, reader, notes, ids, names, faults
    )
