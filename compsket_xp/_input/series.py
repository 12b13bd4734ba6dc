"""Rows that are a series: putting them in time order, and taking their innovations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._rows import innovations, matrices
from .._rows.sample import Sample, pooled
from ..backend import linalg
from ..backend.arrays import Host
from .checks import TooFewRows

if TYPE_CHECKING:
    from .reading import Input

_FILTER_COPIES = 5  # of the rows, that are alive at once
_FEWEST_ROWS = 8  # of a series: fewer have no past to learn from


def times_of(*columns: Any) -> Host | None:
    """The first of these pandas series or indices that holds a time for every row, as numbers."""
    for column in columns:
        column = column.to_timestamp() if type(column).__name__ == "PeriodIndex" else column
        if getattr(getattr(column, "dtype", None), "kind", "") in ("m", "M"):
            return np.asarray(
                np.nan_to_num((column - column.min()).to_numpy() / np.timedelta64(1, "s"))
            )
    return None


def in_time_order(data: "Input", times: Sequence[Host | None]) -> "Input":
    """Sort each sample that has ``times``, unless its rows are known to be no series."""
    options, design = data.options, data.design
    other_units = options.choices() & {"subjects", "clusters", "paired", "network_test", "sources"}
    if not options.serial and (options.serial is False or other_units or options.shuffles_rows):
        return data
    if not any(own is not None and np.any(np.diff(own) < 0) for own in times):
        return data
    data.budget().holding(2 * sum(own.rows.nbytes for own in data.samples), "Sorting by time")
    each = zip(times, data.counts, strict=True)
    orders = [np.arange(n) if own is None else np.argsort(own, kind="stable") for own, n in each]
    every = np.concatenate(
        [cut.start + own for cut, own in zip(linalg.runs(data.counts), orders, strict=True)]
    )
    if (modifier := design.modifier) is not None and modifier.values is not None:
        modifier = replace(
            modifier, values=[x[own] for x, own in zip(modifier.values, orders, strict=True)]
        )
    design = replace(
        design,
        modifier=modifier,
        times=None if design.times is None else design.times[every],
        groups=None if design.groups is None else design.groups[orders[-1]],
    )
    samples, responses = (
        list(map(Sample.take, own, orders)) for own in (data.samples, data.responses)
    )
    return replace(data, samples=samples, responses=responses, design=design)


def _filtered(sample: Sample, by: innovations.Filter) -> Sample:
    Z = sample.covariates
    Z = None if Z is None else innovations.filtered(matrices.dense(Z), by)
    return sample.with_rows(innovations.filtered(sample.rows.dense(), by), covariates=Z)


def of_innovations(data: "Input") -> "Input":
    """Each sample's innovations; or for a modifier, those of all rows as one series."""
    size = sum(replace(own.rows, is_sparse=False).nbytes for own in data.samples)
    replace(data.budget(), matrices=0).holding(_FILTER_COPIES * size, "Finding the innovations")
    times, series = data.design.times, list(data.samples)
    if times is not None:
        series = [pooled(series).take(np.argsort(times))]
    if min(own.count for own in series) < _FEWEST_ROWS:
        raise TooFewRows(f"Too few rows: innovations need a series of at least {_FEWEST_ROWS}.")
    filters = [innovations.common_filter(own.rows.dense()) for own in series]
    samples, responses = (list(map(_filtered, own, filters)) for own in (series, data.responses))
    if times is not None:
        places = np.argsort(np.argsort(times))
        samples = [samples[0].take(places[cut]) for cut in linalg.runs(data.counts)]
    return replace(data, samples=samples, responses=responses)
