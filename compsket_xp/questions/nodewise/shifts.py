"""Mann and Whitney's test of a shift in each feature's level, between the design's own units."""

from dataclasses import replace

import numpy as np
from scipy import special

from ... import corrections
from ..._notes import Note, obeyed, optional
from ...backend import arrays
from ...backend.arrays import Host, full_precision
from ...backend.ranks import doubled_ranks
from ...data import transforms
from ...data.group import bytes_to_load, loaded
from ...data.samples import Samples
from ...data.units import Parts

_SHIFTS_IN_SERIES = (
    "the list of shifted features comes from Mann and Whitney's test, which takes rows to be "
    "independent, and these are a series.",
    "To test for shifts, name long stretches of time in {clusters=}, and leave {serial=} out.",
)
_MEAN_COPIES = 3  # of the units' means, while they are summed


def _unit_means(samples: Samples, units: Parts) -> list[Host]:
    """For each sample, the (parts, p) means of its units."""
    size = _MEAN_COPIES * len(units.sizes) * samples.groups[0].width * 8
    samples.room.require(size, "Ranking")
    codes = np.split(units.part_of_row(), samples.counts[:1])
    each = zip(samples.groups, codes, strict=True)
    return [transforms.cell_means(group.rows, own - own.min()) for group, own in each]


def _pvalues(samples: Samples) -> Host:
    """(p,): two-sided, with the corrections for ties and for continuity.

    Subjects and clusters are ranked by their means. One that has rows in both samples gives a mean
    to each, which errs on the safe side if those two are positively correlated.
    """
    room, units = (
        samples.room,
        None if samples.units.paired else samples.units.parts(samples.counts),
    )
    if units is None:
        room.require(bytes_to_load(samples.groups), "Ranking")
        parts = [group.rows.values for group in loaded(samples.groups)]
    else:
        parts = _unit_means(samples, units)
    (n1, n2), sums = (part.shape[0] for part in parts), []
    for block in transforms.column_blocks(parts, room):
        xp = arrays.namespace(block)
        ranks = (xp.astype(doubled_ranks(block), arrays.widest(block)) - (n1 + n2 + 1)) / 2
        sums.append([xp.sum(ranks[:n1, :], axis=0), xp.sum(ranks**2, axis=0)])
    shift, squares = arrays.fetch_joined(sums)
    sd = np.sqrt(n1 * n2 / ((n1 + n2) * (n1 + n2 - 1)) * squares)
    return np.where(sd > 0, np.minimum(2 * special.ndtr((0.5 - np.abs(shift)) / sd), 1), np.nan)


def shifted(pvalues: Host, alpha: float) -> Host:
    return np.flatnonzero(corrections.adjust(pvalues, "bonferroni") <= alpha)


def tested(samples: Samples, alpha: float) -> tuple[Host, list[str]]:
    """Each feature's p-value, or NaN if it was not selected; and any warnings."""
    assert samples.selection is not None
    selected = replace(samples, groups=samples.selection.groups, unprepared=None)
    pvalues, notes = np.full(len(samples.names), np.nan), list[str]()
    with full_precision(selected.like), optional("The test of shifts", notes):
        pvalues[samples.selection.columns] = _pvalues(selected)
    if samples.units.serial and len(shifted(pvalues, alpha)):
        notes.append(obeyed(Note(*_SHIFTS_IN_SERIES, false_hits=True)))
    return pvalues, notes
