"""Rows that are a series: putting them in time order, and taking their innovations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..backend import linalg
from ..backend.arrays import Host
from . import innovations
from .checks import TooFewRows
from .group import Group, pooled
from .memory import Allowance
from .samples import Samples
from .storage import matrices

_SORTING_COPIES, _FILTER_COPIES = 2, 5  # of the rows, that are alive at once
_FEWEST_ROWS = 8  # of a series: fewer have no past to learn from


def times_of(*columns: Any) -> Host | None:
    """The first of these pandas series or indices that holds a time for every row, as numbers."""
    for column in columns:
        column = column.to_timestamp() if type(column).__name__ == "PeriodIndex" else column
        if getattr(getattr(column, "dtype", None), "kind", "") in ("m", "M"):
            seconds = (column - column.min()).to_numpy() / np.timedelta64(1, "s")
            return np.asarray(np.nan_to_num(seconds))
    return None


def in_time_order(samples: Samples, times: Sequence[Host | None]) -> Samples:
    """Sort each group that has `times`, unless its rows are known to be no series."""
    units = samples.units
    has_other_units = units.subjects is not None or units.clusters is not None or samples.mixes_rows
    if not units.serial and (units.serial is False or has_other_units):
        return samples
    if not any(own is not None and np.any(np.diff(own) < 0) for own in times):
        return samples
    room = replace(samples.room, allowance=Allowance.on(samples.like, samples.memory_limit))
    room.require(
        _SORTING_COPIES * sum(own.rows.nbytes for own in samples.groups), "Sorting by time"
    )

    each = zip(times, samples.counts, strict=True)
    orders = [np.arange(n) if own is None else np.argsort(own, kind="stable") for own, n in each]
    starts = (cut.start for cut in linalg.runs(samples.counts))
    every = np.concatenate([start + order for start, order in zip(starts, orders, strict=True)])
    if (modifier := samples.modifier) is not None and modifier.values is not None:
        modifier = replace(modifier, values=list(map(np.take, modifier.values, orders)))
    return replace(
        samples,
        groups=list(map(Group.take, samples.groups, orders)),
        responses=list(map(Group.take, samples.responses, orders)),
        modifier=modifier,
        times=None if samples.times is None else samples.times[every],
        subgroups=None if samples.subgroups is None else samples.subgroups[orders[-1]],
    )


def _filtered(group: Group, by: innovations.Filter) -> Group:
    Z = group.covariates
    Z = None if Z is None else innovations.filtered(matrices.dense(Z), by)
    return group.with_rows(innovations.filtered(group.rows.dense(), by), covariates=Z)


def of_innovations(samples: Samples) -> Samples:
    """Each group's innovations; or for a modifier, those of all rows as one series."""
    samples = samples.loaded("Finding the innovations", _FILTER_COPIES)
    times, series = samples.times, list(samples.groups)
    if times is not None:
        series = [pooled(series).take(np.argsort(times))]
    if min(own.count for own in series) < _FEWEST_ROWS:
        raise TooFewRows(f"Too few rows: innovations need a series of at least {_FEWEST_ROWS}.")
    filters = [innovations.common_filter(own.rows.dense()) for own in series]
    groups = list(map(_filtered, series, filters))
    responses = list(map(_filtered, samples.responses, filters))
    if times is not None:
        places = np.argsort(np.argsort(times))
        groups = [groups[0].take(places[cut]) for cut in linalg.runs(samples.counts)]
    extents = [own.extent() for own in (*groups, *responses)]
    return replace(samples, groups=groups, responses=responses, extents=extents)
