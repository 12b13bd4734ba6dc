"""The rows of each scan of ``scan_groups``: a comparison of groups, inside any one cell type."""

from typing import Any, NamedTuple

import numpy as np

from ..._validate import listing
from ...backend.arrays import Host
from ...data.inputs import grouping, labels, vectors
from ...data.inputs.grouping import REST, Groups
from ...data.inputs.tables import Table
from ...data.reading import Grouping
from ...data.units import NamedUnits

_FEWEST_ROWS = 3  # of a subject in one group: its mean takes one, and a slope another


class Comparison(NamedTuple):
    key: Any
    columns: dict[str, Any]  # that name it in a table
    group: Any
    reference: Any
    among: Host | None = None  # a mask of the rows that it may take
    notes: tuple[str, ...] = ()
    obstacle: str | None = None  # why it cannot be made


def _subjects(table: Table, given: Any) -> tuple[Host, list[Any]]:
    """Each row's code, or -1 if it has no subject; and the subjects' names."""
    names = vectors.column_names(given, rows=table.rows.count) or [given]
    columns = [labels.coded(grouping.column(table, name, "subjects")) for name in names]
    codes = np.unique([own for own, _ in columns], axis=1, return_inverse=True)[1].ravel()
    first, written = columns[0]
    return np.where(first < 0, -1, codes), [
        written[first[row]] for row in np.unique(codes, return_index=True)[1]
    ]


def _one_design(side: Host, codes: Host, names: list[Any]) -> tuple[Host, list[str]]:
    """The rows to keep so that each subject lies in one group, or all lie in both; and notes."""
    known = (side >= 0) & (codes >= 0)
    sizes = np.bincount(2 * codes[known] + side[known], minlength=2 * len(names)).reshape(-1, 2)
    kept = sizes >= _FEWEST_ROWS
    in_both = kept[:, 0] & kept[:, 1]
    if in_both.sum() >= np.sum(kept.any(axis=1) & ~in_both):
        kept &= in_both[:, None]
        why = f"lack {_FEWEST_ROWS} rows in one of the groups, and were left out"
    else:
        kept[in_both, sizes[in_both].argmin(axis=1)] = False
        why = f"have under {_FEWEST_ROWS} rows in a group or rows in both, and lost the fewer"
    changed = np.flatnonzero(np.any((sizes > 0) & ~kept, axis=1))
    notes = [f"Subjects {listing(names[i] for i in changed)} {why}."] * bool(len(changed))
    return (side >= 0) & (kept[codes, side] | ~known), notes


def comparisons(
    table: Table, split: Grouping, within: Any, named: NamedUnits
) -> tuple[list[Comparison], list[str]]:
    """The scans to make, and a note on any rows that belong to none."""
    every = Groups.from_labels(grouping.column(table, split.groupby), split.groups, split.reference)
    pairs = every.each(split.groups, split.reference)
    if within is not None and len(every.present) == 2 and pairs[0][1] is REST:
        first = pairs[0][0]  # the other way round would be the same scan
        pairs = [(first, every.present[every.present.index(first) - 1])]
    plain = [
        Comparison(group, {"group": group, "reference": every.title(other)}, group, other)
        for group, other in pairs
    ]
    if within is None:
        return plain, []
    kinds, present = labels.coded(column := grouping.column(table, within, "within"))
    grouping.refuse_many(len(present) * len(plain))
    if not present:
        raise ValueError("within has no labels. Is it the right column?")
    name, found = _column_name(column), []
    subjects = _subjects(table, named.subjects) if "subjects" in named.kinds else None
    for code, kind in enumerate(present):
        for own in plain:
            side = grouping.side_of(every.membership(own.group, own.reference))
            side = np.where(kinds == code, side, -1)
            among, notes = (side >= 0, []) if subjects is None else _one_design(side, *subjects)
            absent = [x for i, x in enumerate(own.columns.values()) if not np.any(side[among] == i)]
            obstacle = f"It has no rows of {listing(absent)} that can be used." if absent else None
            key, columns = (kind, own.key) if len(plain) > 1 else kind, {name: kind} | own.columns
            found.append(
                Comparison(key, columns, own.group, own.reference, among, (*notes,), obstacle)
            )
    gaps = int(np.sum(kinds < 0))
    return found, [f"{gaps} rows have no {name!r}, and were left out."] * bool(gaps)


def _column_name(column: Any) -> str:
    """Its own name, unless the table of results has a column of that name."""
    taken = "group reference node partner status rank sign rows subjects nodes".split()
    return column.name if isinstance(column.name, str) and column.name not in taken else "within"
