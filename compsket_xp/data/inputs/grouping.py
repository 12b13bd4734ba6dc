"""Which rows of one table are compared with which."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._notes import Note
from ..._validate import listing
from ...backend import arrays
from ...backend.arrays import Host
from . import frames, labels
from .labels import key
from .tables import Table


class _Default(str):
    """A word that keeps its special meaning even if a group has that name."""


REST, ALL = _Default("rest"), _Default("all")
# Each group costs a set of p x p sums, and far more than any study has is a column of identifiers.
MOST_GROUPS = 1000


def refuse_many(count: int) -> None:
    if count > MOST_GROUPS:
        raise ValueError(
            Note(
                "There are {count:,} groups, and the limit is {most:,}. Is it the right column? If "
                "it is, merge small groups.",
                'For a trend along a number, pass {by_kind="number"}.',
                count=count,
                most=MOST_GROUPS,
            )
        )


def is_name(groupby: Any) -> bool:
    """Whether it names a column, rather than holding a label for each row."""
    return isinstance(groupby, str | tuple) or not np.iterable(groupby)


def _is_batch(x: Any) -> bool:
    return arrays.is_array(x) and x.ndim == 1


def column(table: Table, groupby: Any, option: str = "groupby") -> Any:
    """Each row's label, as a pandas series."""
    count = table.rows.count
    if is_name(groupby):
        if table.extra is not None and groupby in table.extra.columns:
            return table.extra[groupby]
        if not (isinstance(groupby, tuple) and len(groupby) == count):
            have = table.names if table.extra is None or table.extra.empty else table.extra.columns
            raise ValueError(
                f"{option}={groupby!r} must name a column of a frame or of .obs, or hold a label "
                f"for each row. Columns: {listing(have if have is not None else []) or 'none'}."
            )
    if isinstance(groupby, list) and groupby and all(map(_is_batch, groupby)):
        groupby = np.concatenate([arrays.to_host(batch) for batch in groupby])
    given, index = frames.vector(groupby, option)
    if given.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"{option} has shape {given.shape}, and must have one label for each of {count} rows."
        )
    labels.same_rows(table.index, index, (table.label, option))
    return given if given.ndim == 1 else given.iloc[:, 0]


def _listed(groups: Any) -> list[Any]:
    groups = groups.tolist() if hasattr(groups, "tolist") else groups
    return [groups] if isinstance(groups, str) or not np.iterable(groups) else list(groups)


@dataclass(frozen=True)
class Groups:
    codes: Host  # each row's place in ``present``, or -1 if its label is missing
    present: list[Any]
    notes: list[str]

    @classmethod
    def from_labels(cls, given: Any, *named: Any) -> "Groups":
        """A label such as "NA" is a group if it is ``named``, or is one of only two."""
        real = {key(label) for some in named if some is not None for label in _listed(some)} - {""}
        codes, present = labels.coded(given, real)
        both = labels.coded(given, labels.MAY_BE_REAL)
        if len(present) != 1 or len(both[1]) != 2:
            return cls(codes, present, [])
        (other,) = (label for label in both[1] if label != present[0])
        return cls(*both, [f"The label {other!r} was taken as a group, not as a missing label."])

    @cached_property
    def _by_key(self) -> dict[str, Any]:
        return {key(label): label for label in self.present}

    def known(self, wanted: Any) -> Any:
        """The group of that name, however it is typed. "rest" is all others, unless it is one."""
        same = [self._by_key[key(wanted)]] if key(wanted) in self._by_key else []
        same = same or [label for label in self.present if label == wanted]
        if wanted is REST or (not same and isinstance(wanted, str) and wanted == REST):
            return REST
        if not same:
            raise ValueError(
                f"There is no group {listing([wanted])}. Groups: {listing(self.present, 20)}."
            )
        return same[0]

    def each(self, groups: Any, reference: Any) -> list[tuple[Any, Any]]:
        """Every (group, reference) asked for, as scanpy reads these two arguments."""
        reference = self.known(reference)
        word = isinstance(groups, str) and groups == ALL and ALL not in self.present
        chosen = self.present if groups is None or groups is ALL or word else _listed(groups)
        refuse_many(len(chosen))
        chosen = chosen if chosen is self.present else [self.known(group) for group in chosen]
        return [
            (group, reference) for group in chosen if group is not reference or len(chosen) == 1
        ]

    def one(self, groups: Any, reference: Any) -> tuple[Any, Any]:
        """The single comparison meant. Two groups and no reference are compared with each other."""
        comparisons = self.each(groups, REST if reference is None else reference)
        if reference is None and len(comparisons) == 2:
            return comparisons[0][0], comparisons[1][0]
        if len(comparisons) != 1:
            raise ValueError(
                Note(
                    "There are {count} groups to compare: {names}.",
                    "Pick two with {groups=} and {reference=}, or use scan_groups to scan each in "
                    "turn.",
                    count=len(comparisons),
                    names=listing(group for group, _ in comparisons),
                )
            )
        return comparisons[0]

    def membership(self, group: Any, reference: Any) -> Host:
        """0 for the group's rows, -1 for those left out, and 1, 2, ... for each reference group."""
        if group is REST:
            raise ValueError(f"There is no group 'rest'. Groups: {listing(self.present, 20)}.")
        inside = self.codes == self.present.index(group)
        outside = ~inside if reference is REST else self.codes == self.present.index(reference)
        outside &= self.codes >= 0
        if np.any(inside & outside) or not outside.any():
            raise ValueError(
                f"Group {group!r} has nothing to be compared with. Choose another reference."
            )
        member = np.where(inside, 0, -1)
        member[outside] = 1 + np.unique(self.codes[outside], return_inverse=True)[1]
        return member

    def title(self, group: Any) -> Any:
        return group if group is not REST else "all others" if REST in self.present else "rest"

    def unlabelled(self, groupby: Any, both_named: bool) -> list[str]:
        """Rows without a label may belong to either side, unless both groups were named."""
        if not (count := int(np.sum(self.codes < 0))):
            return []
        what = f"{count} rows have no {repr(groupby) if isinstance(groupby, str) else 'label'}"
        if both_named:
            return [f"{what}, and were left out."]
        raise ValueError(
            Note(
                "{what}: it is empty, or spelt as NaN, NA or None are. Drop them, or label them.",
                "Or name both groups with {groups=} and {reference=}.",
                what=what,
            )
        )


def side_of(member: Any) -> Host:
    """The sample of each row: 0, 1, or -1 for neither."""
    return np.asarray(np.minimum(member, 1))
