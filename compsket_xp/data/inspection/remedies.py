"""What is taken to be independent, given what the rows show. Every question asks this."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ..._notes import Note, optional
from ...backend.arrays import Array
from ..memory import FACTORS
from ..samples import Samples
from . import dependence, jumps
from .dependence import Seen

_SERIES = "neighbouring rows are alike, as in a series"
_RUNS = "the features' levels drift, or come in long runs, down the rows"
_BURSTS = "large rows come in runs, as in a series"
_PAIRS = "row i of one sample is like row i of the other"
_NO_SERIES = (
    "{seen}, which this call cannot allow for. To go on, {way}.",
    "If the runs are donors or batches, name them in {subjects=}.",
    "If the order means nothing, pass {serial=False}.",
)
_ALIKE_RUNS = (
    "rows that share a value of the modifier are alike, as those of one donor or one day are.",
    "To go on, name those units in {clusters=} or {subjects=}.",
    "If the rows are one series, pass {serial=True}.",
)
_NO_COPIES = (
    "{seen}, which this call cannot allow for. To go on, drop the copies.",
    "Or name them in {clusters=}.",
)
_LOOK_PAIRED = (
    "The samples' rows look paired: row i of one is like row i of the other.",
    "If they are, the sparse test with {paired=True} has far more power.",
    "{paired=False} turns this check off.",
)


def inspected(
    samples: Samples, allows_for: Collection[str], noise: Sequence[Array] = ()
) -> tuple[Samples, list[str]]:
    """The samples with the units that their rows show, and notes on what could not be allowed for.

    `allows_for` has those kinds of `DEPENDENCE` that the question and its method can take up. A
    single test is judged by its `noise`.
    """
    seen, notes = Seen(), list[str]()
    if samples.has_rows and not samples.units.are_labelled:
        with optional("The check of independence", notes):
            seen = dependence.examine(samples, noise)
    return _with_units(samples, seen, allows_for, notes)


def inspected_as_read(samples: Samples, allows_for: Collection[str]) -> tuple[Samples, list[str]]:
    """The same, for a question about plain correlations."""
    seen, notes = Seen(), list[str]()
    if not samples.units.are_labelled:
        with optional("The check of independence", notes):
            seen = dependence.examine_as_read(samples, has_remedy="serial" in allows_for)
    return _with_units(samples, seen, allows_for, notes)


def _with_units(
    samples: Samples, seen: Seen, allows_for: Collection[str], notes: list[str]
) -> tuple[Samples, list[str]]:
    """Only one kind of dependence can be allowed for at a time."""
    units, has_fit = samples.units, FACTORS[samples.question].holder is None

    def can_take(kind: str) -> bool:
        return kind in allows_for and not units.are_dependent

    has_runs = seen.drift and not units.has_harmless_runs
    if order := _SERIES if seen.serial else _RUNS if has_runs else _BURSTS * seen.bursts:
        if can_take("serial"):
            units = replace(units, serial=True, reason=f"{order}, so the variance is serial")
            if jumps.at_each_value(samples):
                notes.append(Note(*_ALIKE_RUNS, false_hits=True))
        else:
            way = "ask nodewise_scan or network_test"
            way = Note(way + ", without {paired=}") if units.paired else way
            if has_fit:
                way = Note("use the sparse test, without {method=}, {sigma=} or {paired=}")
            notes.append(Note(*_NO_SERIES, seen=order, way=way, false_hits=True))

    if (copies := seen.copies) is not None:
        text = f"{len(copies) - len(np.unique(copies))} of {len(copies)} rows repeat others"
        # An excerpt does not show all copies. Those that follow each other are serial too.
        are_adjacent = np.sum(np.diff(copies) == 0) >= (len(copies) - copies.max()) / 2
        if len(copies) == sum(samples.counts) and can_take("clusters"):
            units = replace(units, clusters=copies, reason=f"{text}, and count as one with them")
        elif not (units.serial and are_adjacent):
            notes.append(Note(*_NO_COPIES, seen=text, false_hits=True))

    if seen.paired and not units.reason:
        if can_take("paired") and samples.is_default and not samples.is_streamed:
            pairs = np.tile(np.arange(samples.counts[0]), 2)
            units = replace(
                units, clusters=pairs, paired=True, reason=f"{_PAIRS}, so they were paired"
            )
        elif has_fit or "paired" in allows_for:
            notes.append(Note(*_LOOK_PAIRED))
    return replace(samples, units=units), notes
