"""Reading one table of ordered rows, with any times and any response."""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import _choices
from .._notes import Note, spelt
from .._options import Options
from .._rows import matrices
from .._rows.sample import Sample
from ..backend import arrays
from ..backend.arrays import Array
from . import groups, reading, tables, times
from .design import Design
from .moments import Moments
from .reading import Input
from .tables import Table

_RESPONSE = "y"  # the name of one that came as a vector


def _times(whole: Table, time: Any) -> Any:
    """Each row's time, as a pandas index; None if there are none."""
    found = whole.clock if time is None else times.named(groups.column(whole, time, "time"))
    if found is not None and found.hasnans:
        raise ValueError(f"{found.isna().sum()} row(s) have no time. Fill them in, or drop them.")
    return found


def _beside(block: Any, response: Array) -> Array:
    block = matrices.dense(block)
    if arrays.place(block) != arrays.place(response):
        response = arrays.to_device(arrays.to_host(response), block)
    return arrays.side_by_side(block, arrays.namespace(block).astype(response, block.dtype))


def _with_response(whole: Table, y: Any, options: Options) -> tuple[Table, Any]:
    """The table, with the response among its features; and the name that it has there."""
    if options.nodes is not None:
        raise ValueError(Note("Give a response or {nodes=}, not both."))
    if groups.is_name(y) and y in whole.features:
        return whole, y
    if options.log_normalize or options.counts:
        option = spelt("counts" if options.counts else "log_normalize")
        raise ValueError(
            f"{option} would count the response among each row's reads. Name a gene as y instead."
        )
    values = groups.column(whole, y, "y")
    if values.dtype.kind not in "biuf":
        raise TypeError(f"y must hold numbers, but is of {values.dtype}.")
    if (name := values.name if isinstance(values.name, str) else _RESPONSE) in whole.features:
        raise ValueError(
            f"X has a column {name!r} too. Name that column as y, or leave it out of X."
        )
    rows = whole.rows
    response = values.to_numpy(float, na_value=np.nan)[:, None]
    dtype = matrices.natural_dtype(rows)
    response = arrays.to_device(response, rows.like, dtype)
    rows = rows.map(_beside, response, width=rows.width + 1, dtype=dtype, is_sparse=False)
    return replace(whole, values=rows, names=[*whole.features, name]), name


def read(X: Any, y: Any, options: Options) -> Input:
    if isinstance(X, Moments):
        options.require(_choices.MOMENTS)
    given = [reading.table(X, "X", options)]
    (whole,), device = tables.destined(given, options.backend, options.device)
    with arrays.on_device(whole.like):
        if y is not None:
            width = whole.rows.width
            whole, name = _with_response(whole, y, options)
            counts = options.counts if whole.rows.width == width else False
            options = replace(options, nodes=[name], counts=counts)
        sample, clock = Sample(whole.rows, eps=whole.eps), _times(whole, options.time)
        if clock is not None and not clock.is_monotonic_increasing:
            order = clock.argsort(kind="stable")
            sample, clock = sample.take(order), clock[order]
    return Input(
        samples=[sample],
        design=Design(labels=(whole.label,), clock=clock),
        names=whole.features,
        options=options,
        called=[whole.label],
        device=device,
        raw=whole.raw,
        is_of_cells=whole.is_of_cells,
        notes=whole.notes,
    )
