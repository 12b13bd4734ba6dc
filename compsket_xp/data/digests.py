"""SHA-256 digests of rows, which are the same in every library, dtype and storage."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend import arrays
from .group import Group


def add(digest: Any, *each: Any) -> None:
    for values in each:
        values = arrays.to_host(values) if arrays.is_array(values) else values
        digest.update(b"none" if values is None else np.ascontiguousarray(values, float).data)


def of_rows(groups: Sequence[Group], responses: Sequence[Group], block_height: int | None) -> Any:
    digest = hashlib.sha256(repr(tuple(group.count for group in groups)).encode())
    for group in (*groups, *responses):
        digest.update(repr((group.rows.batch, group.width)).encode())
        for block in group.rows.in_blocks(block_height).blocks():
            add(digest, block)
        add(digest, group.covariates)
    return digest
