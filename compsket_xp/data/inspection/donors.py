"""A column of donors that no option names. Their rows are not independent."""

import re
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from ..._notes import Note, spelt
from ...backend import arrays
from ..inputs import labels
from ..inputs.tables import Table

_NAME = re.compile(
    r"(.*[ _.-])?(donor|patient|subject|participant|individual|mouse|animal|sample|orig\.ident)"
    r"[ _.-]?(id|name|number|no)?",
    re.IGNORECASE,
)
_ROWS_A_DONOR = 3  # on average: fewer are pairs or repeats, which other checks see
# Donors that have their share of every group cancel out. They do not if the donor explains this
# share of the variance of a row's group, and beyond doubt.
_HARMFUL_SHARE, _CHANCE = 0.1, 1e-6
_UNNAMED = (
    "The groups are not made of the same {count} values of {name!r}. Rows that share one are not "
    "independent, so a hit could be a difference between a few of those.",
    "Pass {subjects}, to compare them as wholes.",
    "If the rows are independent, pass {subjects=False}.",
)


def _columns(groups: Sequence[Table], named: Sequence[Hashable]) -> Iterator[tuple[Hashable, Any]]:
    """Those that are called like donors, beside the features or among them."""
    first = groups[0]
    for name in [*([] if first.extra is None else first.extra.columns), *(first.names or [])]:
        if not isinstance(name, str) or not _NAME.fullmatch(name) or name in named:
            continue
        if all(own.extra is not None and name in own.extra.columns for own in groups):
            yield name, np.concatenate([np.asarray(own.extra[name], object) for own in groups])
        elif name in first.features and not first.is_streamed:
            each = (own.rows.columns([first.features.index(name)]).dense() for own in groups)
            yield name, np.concatenate([arrays.to_host(own)[:, 0] for own in each])


def are_shared(groups: Sequence[Table], named: Sequence[Hashable], can_compare: bool) -> bool:
    """Whether there are donors, and each has its share of every group. Others are refused."""
    found = False
    for name, values in _columns(groups, named):
        group = np.repeat(np.arange(len(groups)), [own.rows.count for own in groups])
        donor = labels.coded(values)[0] + 1
        table = np.zeros((donor.max() + 1, len(groups)))
        np.add.at(table, (donor, group), 1)
        table = table[table.any(axis=1)]
        if not len(groups) < len(table) <= len(group) / _ROWS_A_DONOR:
            continue
        expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / len(group)
        chi_squared, dof = (
            np.sum((table - expected) ** 2 / expected),
            (len(table) - 1) * (len(groups) - 1),
        )
        if (
            chi_squared - dof > _HARMFUL_SHARE * len(group)
            and special.chdtrc(dof, chi_squared) < _CHANCE
        ):
            statement, compare, independent = _UNNAMED
            compare = compare if can_compare else ""
            raise ValueError(
                Note(
                    statement,
                    compare,
                    independent,
                    count=len(table),
                    name=name,
                    subjects=spelt(f'subjects="{name}"'),
                )
            )
        found = True
    return found
