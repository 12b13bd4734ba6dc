"""Samples of counts, as the random draws of their thinning."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...backend import arrays
from ...backend.arrays import Host
from ..checks import TooFewRows
from ..group import Group
from ..samples import Samples
from ..storage import matrices, source
from ..storage.source import Source
from ..units import rows_of_codes
from . import thinning
from .draws import Draws

# Ordered rows are matched in stretches. A step inside one then touches few rows, and each has
# rows enough for a gene's mean.
_MOST_STRETCHES, _ROWS_A_STRETCH = 32, 50
# Numbers in all stacked draws. Beyond that, the subjects have so many rows that their own
# differences far outweigh those of the draws.
_MOST_STACKED = 2**26


class Thinning(NamedTuple):
    """All that is known of the counts before any genes are chosen."""

    groups: Sequence[Group]
    counts: Source  # of all groups
    rates: thinning.Rates
    kept: Host  # (groups, genes): the reads that are expected to be left
    is_scarce: Host  # for each gene: whether they are too few

    @classmethod
    def of(cls, samples: Samples) -> "Thinning":
        counts = source.concat([group.rows for group in samples.groups])
        batches = rows_of_codes(_batch_codes(samples))
        rates = thinning.common_rates(counts, _matched_codes(samples), batches)
        kept = rates.kept_by_gene(counts, samples.counts)
        is_scarce = kept.min(axis=0) < thinning.FEWEST_READS
        is_scarce |= thinning.absent_from_a_batch(counts, batches)
        if np.sum(~is_scarce) < 2:
            raise TooFewRows(
                f"Too few reads: under two genes keep {thinning.FEWEST_READS} reads in every "
                "group, once the groups are thinned to common rates. Add rows, or leave out "
                "small groups."
            )
        return cls(samples.groups, counts, rates, kept, is_scarce)

    def draws(self, columns: Host, seed: int | None) -> Draws:
        assert seed is not None
        columns = columns[~self.is_scarce[columns]]
        return Draws.of(self.counts, self.rates, self.kept, self.groups, columns, seed)


def _matched_codes(samples: Samples) -> Host:
    """For each row, the set that is matched to the others: a group, a subgroup, or a stretch."""
    codes, n = np.repeat(np.arange(len(samples.groups)), samples.counts), sum(samples.counts)
    if len(samples.groups) == 1:
        return np.asarray(np.arange(n) * np.clip(n // _ROWS_A_STRETCH, 2, _MOST_STRETCHES) // n)
    if samples.subgroups is not None:
        codes[codes == 1] += samples.subgroups
    return codes


def _batch_codes(samples: Samples) -> Host:
    """A code for each row: its stratum, its categories among the covariates, and its subject if
    that has rows in several groups."""
    keys = [np.zeros(sum(samples.counts)), samples.units.strata]
    if (subjects := samples.units.subjects) is not None:
        keys.append(subjects.strata[subjects.part_of_row()])
    if samples.groups[0].covariates is not None:
        Z = np.vstack([arrays.to_host(group.covariates) for group in samples.groups])
        if samples.subgroups is not None and samples.subgroups_are_covariates:
            Z = Z[:, : Z.shape[1] - samples.subgroups.max()]
        keys += list(Z[:, np.all((Z == 0) | (Z == 1), axis=0)].T)
    table = np.transpose([key for key in keys if key is not None])
    return np.unique(table, axis=0, return_inverse=True)[1].ravel()


def _with_groups(samples: Samples, groups: Sequence[Group]) -> Samples:
    """The rows are put in memory if there is ample room, which spares drawing them on each pass."""
    room = samples.room
    groups = [own.in_blocks(room.block_height()) for own in groups]
    if samples.holder or room.are_small(groups):
        whole = (Source.of(own.in_tiles().rows.dense(), copied=True) for own in groups)
        groups = [replace(own, rows=rows) for own, rows in zip(groups, whole, strict=True)]
    bounds = np.full(len(samples.columns), -1.0), np.ones(len(samples.columns))
    return replace(samples, groups=groups, extents=[bounds] * len(groups), unprepared=None)


def draw(samples: Samples, number: int) -> Samples:
    assert samples.draws is not None
    rows = samples.draws.rows(number, samples.columns, samples.work_dtype)
    each = zip(samples.draws.groups, rows, strict=True)
    return _with_groups(samples, [own.with_rows(x, eps=0.0, bounded=True) for own, x in each])


def further_draws(samples: Samples) -> Iterator[Samples]:
    """All but the first, which the samples are. There are none unless counts are thinned."""
    for number in range(1, samples.draws.count if samples.draws else 0):
        yield draw(samples, number)


def stacked(samples: Samples) -> Samples:
    """With each subject's rows of several draws as its own.

    A statistic of the subjects' sums is then that of their means over the draws, and relabelling
    the subjects is as exact as before.
    """
    draws, subjects = samples.draws, samples.units.subjects
    if draws is None or subjects is None:
        return samples
    count = int(np.clip(_MOST_STACKED // (sum(samples.counts) * samples.width), 1, draws.count))
    every = [draws.rows(number, samples.columns, samples.work_dtype) for number in range(count)]
    groups = []
    for own, rows in zip(draws.groups, zip(*every, strict=True), strict=True):
        Z = None if own.covariates is None else matrices.stacked([own.covariates] * count)
        groups.append(own.with_rows(source.concat(rows), covariates=Z, eps=0.0))

    parts = [
        [np.ravel(n * np.arange(count)[:, None] + rows) for rows in own]
        for own, n in zip(subjects.parts, samples.counts, strict=True)
    ]
    if (modifier := samples.modifier) is not None and modifier.values is not None:
        modifier = replace(modifier, values=[np.tile(own, count) for own in modifier.values])
    samples = replace(
        samples,
        groups=groups,
        units=replace(samples.units, subjects=replace(subjects, parts=parts, draws=count)),
        modifier=modifier,
        subgroups=None if samples.subgroups is None else np.tile(samples.subgroups, count),
    )
    return _with_groups(samples, groups)
