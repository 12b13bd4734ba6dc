"""SHA-256 digests of rows, which are the same in every library, dtype and storage."""

import hashlib
from typing import Any

import numpy as np

from ..backend import arrays
from .reading import Input


def add(digest: Any, *each: Any) -> None:
    for values in each:
        values = arrays.to_host(values) if arrays.is_array(values) else values
        digest.update(b"none" if values is None else np.ascontiguousarray(values, float).data)


def of_rows(data: Input) -> Any:
    digest, rows_at_once = (
        hashlib.sha256(repr(data.counts).encode()),
        data.budget().block(np.dtype(float)),
    )
    for sample in (*data.samples, *data.responses):
        digest.update(repr((sample.rows.batch, sample.width)).encode())
        for block in sample.rows.in_blocks(rows_at_once).blocks():
            add(digest, block)
        add(digest, sample.covariates)
    return digest
