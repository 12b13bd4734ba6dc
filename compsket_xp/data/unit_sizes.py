"""Subjects or blocks whose own correlations can be compared: they must be of like sizes.

A correlation of few rows is noisier than one of many, and also nearer to 0. If one group's
units are the smaller, relabelling would take either for a difference between the groups.
"""

from dataclasses import replace

import numpy as np

from .._notes import Note
from .._validate import listing
from ..backend.arrays import Host
from .checks import TooFewRows
from .inputs.vectors import SMALL_UNITS
from .samples import Samples
from .units import Parts

# Of the groups' mean sampling variances. Up to this ratio the level holds, so all rows are kept.
_MOST_UNEQUAL = 1.25
_NONE_LEFT = (
    "Too few rows: no subject of one group can be compared. That takes at least two different rows "
    "of the subject in each group that it is in."
)
_LEFT_OUT = (
    "Subjects with one row in a group, or with rows that do not vary, were left out: {names} "
    "({count} in all)."
)
_MATCHED = (
    "One group's subjects have fewer rows, which would pass for a difference. So rows were left "
    "out, until the subjects of both groups were of like sizes."
)


def compared(subjects: Parts, varies: Host) -> Host:
    """A mask of the parts that vary. A subject that is compared with itself needs both."""
    if subjects.are_pairs:
        varies = np.tile(varies.reshape(2, -1).all(axis=0), 2)
    if 0 in subjects.only(varies).counts:
        raise TooFewRows(Note(_NONE_LEFT, *SMALL_UNITS))
    return varies


def on_those_left_out(subjects: Parts, kept: Host) -> list[str]:
    """A subject that is left out of only some groups of a modifier still counts."""
    if not len(codes := np.setdiff1d(subjects.codes, subjects.codes[kept])):
        return []
    return [Note(_LEFT_OUT, count=len(codes), names=listing(subjects.names[i] for i in codes))]


def _at_quantiles(sizes: Host, others: Host) -> Host:
    """For each of the `sizes`, the one of the `others` that has the same quantile."""
    ranks = np.argsort(np.argsort(sizes, kind="stable"))
    return np.asarray(np.quantile(others, (ranks + 0.5) / len(sizes), method="inverted_cdf"))


def _like_sizes(units: Parts) -> Host:
    """Each part's size, or the other group's at its quantile or in its pair, if that is less."""
    first, second = np.split(units.sizes, units.counts[:1])
    variances = [np.mean(1 / (sizes - 1)) for sizes in (first, second)]
    if max(variances) <= _MOST_UNEQUAL * min(variances):
        return units.sizes
    if units.are_pairs:
        return np.tile(np.minimum(first, second), 2)
    of_other_group = np.concatenate([_at_quantiles(first, second), _at_quantiles(second, first)])
    return np.asarray(np.minimum(units.sizes, of_other_group))


def of_like_sizes(units: Parts) -> Parts:
    """The parts of two groups, with evenly spaced rows of those that have to be cut."""
    sizes = np.split(_like_sizes(units), units.counts[:1])
    parts = [
        [rows[np.arange(size) * len(rows) // size] for rows, size in zip(*each, strict=True)]
        for each in zip(units.parts, sizes, strict=True)
    ]
    return replace(units, parts=parts)


def matched(samples: Samples) -> Samples:
    """Two groups whose subjects are of like sizes, and have more than one row."""
    if (given := samples.units.subjects) is None:
        return samples
    is_compared = compared(given, given.sizes > 1)
    subjects = of_like_sizes(given.only(is_compared))
    if (rows := subjects.sizes.sum()) == given.sizes.sum():
        return samples

    remarks = on_those_left_out(given, is_compared)
    if rows < given.sizes[is_compared].sum():
        remarks.append(_MATCHED)
    each = zip(samples.counts, subjects.parts, strict=True)
    kept = [np.isin(np.arange(count), np.concatenate(parts)) for count, parts in each]
    return replace(samples.at(kept), remarks=[*samples.remarks, *remarks])
