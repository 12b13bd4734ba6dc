"""Which rows of one table are compared with which."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend.arrays import Host
from .._validate import listing
from . import tables
from .tables import Table

REST = "rest"


def labels_of(table: Table, groupby: Hashable) -> Any:
    if table.extra is None or groupby not in table.extra.columns:
        have = table.names if table.extra is None or table.extra.empty else table.extra.columns
        raise ValueError(
            f"groupby={groupby!r} must name a column of a frame or of .obs. "
            f"Columns: {listing(have if have is not None else []) or 'none'}."
        )
    labels = table.extra[groupby]
    if labels.isna().any():
        raise ValueError(
            f"{int(labels.isna().sum())} rows have no {groupby!r}. Drop them, or give them a label."
        )
    return labels


def _known(wanted: Sequence[Any], present: list[Any]) -> list[Any]:
    by_text = {str(label): label for label in present}
    if unknown := [label for label in wanted if str(label) not in by_text]:
        raise ValueError(f"There is no group {listing(unknown)}. Groups: {listing(present, 20)}.")
    return [by_text[str(label)] for label in wanted]


def _listed(groups: Any) -> list[Any]:
    return [groups] if isinstance(groups, str) or not np.iterable(groups) else list(groups)


def membership(labels: Any, group: Any, reference: Any) -> Host:
    """0 for the group's rows, 1 for the reference's, -1 for the others."""
    inside = np.asarray(labels == group)
    outside = ~inside if reference == REST else np.asarray(labels == reference)
    if np.any(inside & outside) or not outside.any():
        raise ValueError(
            f"Group {group!r} has nothing to be compared with. Choose another reference."
        )
    return np.where(inside, 0, np.where(outside, 1, -1))


def each(labels: Any, groups: Any, reference: Any) -> list[tuple[Any, Any]]:
    """Every (group, reference) asked for, as scanpy reads these two arguments."""
    present = labels.drop_duplicates().tolist()
    reference = REST if reference == REST else _known([reference], present)[0]
    if groups is None or (isinstance(groups, str) and groups == "all"):
        return [(group, reference) for group in present if group != reference]
    chosen = _known(_listed(groups), present)
    return [(group, reference) for group in chosen if group != reference or len(chosen) == 1]


def one(labels: Any, groups: Any, reference: Any) -> tuple[Any, Any]:
    """The single comparison meant. Two groups and no reference are compared with each other."""
    comparisons = each(labels, groups, REST if reference is None else reference)
    if reference is None and len(comparisons) == 2:
        return comparisons[0][0], comparisons[1][0]
    if len(comparisons) != 1:
        raise ValueError(
            f"There are {len(comparisons)} groups to compare: "
            f"{listing(group for group, _ in comparisons)}. Pick two with groups= and reference=, "
            "or use scan_groups to scan each in turn."
        )
    return comparisons[0]


def split(table: Table, member: Host, labels: tuple[Any, Any]) -> tuple[Table, Table]:
    def part(side: int) -> Table:
        rows = np.flatnonzero(member == side)
        values, extra = tables.take(table.values, rows, -2), table.extra.iloc[rows]
        label = f"group {labels[side]!r}"
        return replace(table, label=label, values=values, extra=extra, index=extra.index)

    return part(0), part(1)
