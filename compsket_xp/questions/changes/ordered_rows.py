"""What would pass for a change along ordered rows: a filled stretch, copies, or a panel."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._notes import Note
from ...backend import arrays, linalg
from ...backend.arrays import Array, Host
from ...data.checks import TooFewRows
from ...data.inspection import dependence
from ...data.samples import Samples

_SMOOTH = 0.02  # of the roughness of the rougher rows: what rounding leaves of a straight line
_ROUGHER = 0.9  # the quantile that stands for those, even if most rows were filled in
_SHORTEST_STRETCH = 4  # rows: fewer can be smooth by chance, among few features
_ROWS_A_TIME = 2  # on average: fewer are slips of a clock
_PERSISTENT, _BEYOND_CHANCE = 0.2, 3  # an autocorrelation, and its standard errors
_FILLED = (
    "{count} rows, the first of them row {first}, are constant or on a straight line, as in a "
    "shutdown or a gap that was filled in. They were left out."
)
_ALL_FILLED = (
    "All rows are constant or on straight lines, as in a series that was interpolated to a finer "
    "grid. Pass only the rows that were measured."
)
_COPIES = "{count} rows are exact copies of earlier ones. They were left out."
_PANEL = (
    "Many rows share the same time, and are like those of the time before, as in a panel of "
    "several series. Search each by itself, or pivot them into columns, with one row a time."
)


def kept(samples: Samples) -> tuple[Host, list[str]]:
    """The positions of the rows that were measured and are no copies, and notes on the others."""
    (group,) = samples.groups
    rows = group.adjusted(samples.work_dtype).whole()
    _refuse_panel(rows, samples.clock)
    measured, notes = _measured(rows)
    del rows
    if not len(measured):
        raise TooFewRows(_ALL_FILLED)
    distinct = dependence.first_of_each(replace(samples, groups=[group.subset(measured)]))
    if copies := len(measured) - len(distinct):
        notes.append(Note(_COPIES, count=copies))
    return measured[distinct], notes


def _measured(rows: Array) -> tuple[Host, list[str]]:
    """The positions of the rows that lie in no smooth stretch, and a note if there is one."""
    xp, n = arrays.namespace(rows), rows.shape[0]
    if n < _SHORTEST_STRETCH + 2:
        return np.arange(n), []
    bends = xp.abs(rows[2:, :] - 2 * rows[1:-1, :] + rows[:-2, :])
    (roughness,) = arrays.fetch(xp.sum(linalg.ratio(bends, xp.mean(bends, axis=0)), axis=1))
    is_smooth = np.pad(roughness < _SMOOTH * np.quantile(roughness, _ROUGHER), 1, "edge")
    run = np.cumsum(np.diff(is_smooth, prepend=False))
    is_filled = is_smooth & (np.bincount(run)[run] >= _SHORTEST_STRETCH)
    if not is_filled.any():
        return np.arange(n), []
    # A stretch's own ends bend, but belong to it.
    is_filled = np.convolve(is_filled, np.ones(3), "same") > 0
    note = Note(_FILLED, count=is_filled.sum(), first=is_filled.argmax())
    return np.flatnonzero(~is_filled), [note]


def _refuse_panel(rows: Array, clock: Any) -> None:
    """Rows of one time may be independent draws. Then their means have no memory."""
    if clock is None:
        return
    if len(starts := np.flatnonzero(~clock.duplicated())) * _ROWS_A_TIME > len(clock):
        return
    xp = arrays.namespace(rows)
    ends = arrays.indices(np.append(starts, len(clock)), rows)
    running = xp.take(xp.cumulative_sum(rows, axis=0, include_initial=True), ends, axis=0)
    sums = np.diff(arrays.fetch(running)[0], axis=0)
    memory = np.median(linalg.ratio(np.sum(sums[1:] * sums[:-1], axis=0), np.sum(sums**2, axis=0)))
    if memory > max(_PERSISTENT, _BEYOND_CHANCE / np.sqrt(len(starts))):
        raise ValueError(_PANEL)
