"""Missing values: finding them, and dropping their rows or features, or saying how to."""

from typing import Any

import numpy as np
from scipy import sparse

from .._notes import is_offered, spelt
from .._validate import listing
from ..backend.arrays import Host
from .dataset import Dataset


def _gaps(block: Any) -> tuple[Host, Host]:
    """The rows and the columns of the missing values."""
    if sparse.issparse(block):
        block = block.tocoo()
        return block.row[np.isnan(block.data)], block.col[np.isnan(block.data)]
    rows, columns = np.nonzero(np.isnan(block))
    return rows, columns


def _missing(data: Dataset, member: Host) -> tuple[Host, set[int]]:
    """The rows in use that lack a feature's value, and those features."""
    bad, start, columns = np.zeros(len(member), bool), 0, set()
    for block in data.blocks(0, len(member)):
        rows, where = _gaps(block)
        wanted = member[start + rows] >= 0
        bad[start + rows[wanted]] = True
        columns.update(where[wanted].tolist())
        start += block.shape[0]
    return bad, columns


def complete_features(datasets: list[Dataset], members: list[Host]) -> list[Dataset]:
    each = zip(datasets, members, strict=True)
    gapped = {
        data.names[j]: None for data, member in each for j in sorted(_missing(data, member)[1])
    }
    if not gapped:
        return datasets
    note = f"dropped {len(gapped)} feature(s) with missing values: {listing(gapped)}"
    kept = [[j for j, name in enumerate(data.names) if name not in gapped] for data in datasets]
    if not all(kept):
        raise ValueError(
            "Every feature has missing values. Drop rows instead, with "
            f"{spelt('drop_missing=True')}."
        )
    first, *rest = (data.columns(own) for data, own in zip(datasets, kept, strict=True))
    return [first.noting(note), *rest]


def complete_rows(
    data: Dataset, member: Host, drop: bool, group: str | None = None
) -> tuple[Host, list[str]]:
    """``member`` with -1 for the rows that are dropped, and a note on them."""
    lacking = data.extra.isna().to_numpy(dtype=bool) & (member >= 0)[:, None]
    bad, names = lacking.any(axis=1), list(data.extra.columns[lacking.any(axis=0)])
    columns: set[int] = set()
    # On disk, the search costs a reading; without it a missing value stops the scan where it is.
    if drop or data.values is not None:
        gapped, columns = _missing(data, member)
        bad |= gapped
    if not bad.any():
        return member, []
    names += [data.names[j] for j in sorted(columns)]
    source, row = data, int(bad.argmax())
    if data.sheet is not None and data.sheet.extra.columns.isin(names).any():  # the fault is its
        in_sheet = lacking[:, data.extra.columns.isin(data.sheet.extra)]
        source, row = data.sheet, int(in_sheet.any(axis=1).argmax())
        names = names if drop else [name for name in names if name in source.extra]
    first = source.where(row)
    what = (
        f"{bad.sum()} row(s) with missing values, in column {listing(names)}, the first at {first}"
    )
    if not drop:
        way_out = f"Fill them in, drop those rows with {spelt('drop_missing=True')}"
        if columns:
            option = spelt("drop_missing_features=True")
            way_out += f", or drop the {len(columns)} feature(s) with {option}"
        if group in names and is_offered("groups"):
            way_out += f". If NA or None is a group, name it in {spelt('groups=')}"
        raise ValueError(f"{source.label} has {what}. {way_out}.")
    return np.where(bad, -1, member), [f"{source.label}: dropped {what}"]
