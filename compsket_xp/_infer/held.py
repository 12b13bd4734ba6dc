"""All rows of the samples on the device, for the questions that make no pooled fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from .._fit.columns import OK, Columns, describe
from .._fit.scan import Scan
from .._input.checks import TooFewRows
from .._rows import matrices
from .._rows.sample import Gram
from ..backend import arrays, linalg
from ..backend.arrays import Array, Host


class Held(NamedTuple):
    problem: Scan  # without the columns that the covariates left no variation
    rows: list[Array]  # each sample's, less its intercepts and covariates
    free: list[float]  # the degrees of freedom that those leave


def require_room(problem: Scan, copies: float, matrices: float, purpose: str) -> None:
    """Refuse unless so many copies of the rows fit, and so many p x p matrices."""
    n, p = sum(problem.counts), len(problem.columns)
    size = (copies * n + matrices * p) * p * (4 if arrays.is_narrow(problem.work_dtype) else 8)
    replace(problem.budget(), matrices=0).holding(size, purpose)


def _varying(rows: Sequence[Array], columns: Columns) -> list[Array]:
    kept: Host = (columns.status == OK).nonzero()[0]
    return [x if len(kept) == x.shape[1] else matrices.take(x, kept, -1) for x in rows]


def held(problem: Scan, fewest: int, purpose: str) -> Held:
    """Each sample must have the ``fewest`` degrees of freedom."""
    samples = problem.prepared(problem.samples)
    fits = [sample.adjusted(problem.work_dtype) for sample in samples]
    rows = [fit.whole() for fit in fits]
    sums = [
        Gram(linalg.column_squares(x), fit.mean, fit.explained, fit.fitted)
        for x, fit in zip(rows, fits, strict=True)
    ]
    columns = describe(samples, sums, scan=True)
    free = [float(own.item()) for own in columns.free]
    for label, count, left in zip(problem.design.labels, problem.counts, free, strict=False):
        if left < fewest:
            raise TooFewRows(
                f"Too few rows: {purpose} needs {count - round(left) + fewest} in {label}, which "
                f"has {count}. Add rows{', or use fewer covariates' * (count - left > 1)}."
            )
    return Held(problem.set_aside(columns.status), _varying(rows, columns), free)
