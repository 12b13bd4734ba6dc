"""Reading one table of ordered rows, with any times and any response."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._notes import Note, spelt
from ...backend import arrays
from ...backend.arrays import Array
from ...data.group import Group
from ...data.inputs import grouping, tables, times
from ...data.inputs.tables import Table
from ...data.reading import Reader
from ...data.samples import Samples
from ...data.selection import Features
from ...data.storage import matrices

_RESPONSE = "y"  # the name of one that came as a vector


def _times(whole: Table, time: Any) -> Any:
    """Each row's time, as a pandas index; None if there are none."""
    found = whole.clock if time is None else times.named(grouping.column(whole, time, "time"))
    if found is not None and found.hasnans:
        raise ValueError(f"{found.isna().sum()} row(s) have no time. Fill them in, or drop them.")
    return found


def _beside(block: Any, response: Array) -> Array:
    block = matrices.dense(block)
    if arrays.place(block) != arrays.place(response):
        response = arrays.to_device(arrays.to_host(response), block)
    return arrays.side_by_side(block, arrays.namespace(block).astype(response, block.dtype))


def _with_response(whole: Table, y: Any, features: Features) -> tuple[Table, Any]:
    """The table, with the response among its features; and the name that it has there."""
    if features.nodes is not None:
        raise ValueError(Note("Give a response or {nodes=}, not both."))
    if grouping.is_name(y) and y in whole.features:
        return whole, y
    if features.log_normalize or features.counts:
        option = spelt("counts" if features.counts else "log_normalize")
        raise ValueError(
            f"{option} would count the response among each row's reads. Name a gene as y instead."
        )
    values = grouping.column(whole, y, "y")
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


def one_series(
    reader: Reader, X: Any, y: Any, time: Any, features: Features
) -> tuple[Samples, Features]:
    """The rows in time order as one group. Any response is the one node among its features."""
    given = [reader.table(X, "X", {"time": time})]
    (whole,), destination = tables.destined(given, reader.place.backend, reader.place.device)
    with arrays.on_device(whole.like):
        if y is not None:
            width = whole.rows.width
            whole, name = _with_response(whole, y, features)
            counts = features.counts if whole.rows.width == width else False
            features = features._replace(nodes=[name], counts=counts)
        group, clock = Group(whole.rows, eps=whole.eps), _times(whole, time)
        if clock is not None and not clock.is_monotonic_increasing:
            order = clock.argsort(kind="stable")
            group, clock = group.take(order), clock[order]
    samples = reader.samples(
        [group],
        names=whole.features,
        labels=(whole.label,),
        called=[whole.label],
        clock=clock,
        destination=destination,
        is_raw=whole.raw,
        is_of_cells=whole.is_of_cells,
        notes=whole.notes,
    )
    return samples, features
