"""A scan of counts, as the problems that its random draws pose."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._rows import matrices, source
from .._rows.sample import Sample, are_small
from .._rows.source import Source
from .scan import Scan

# Numbers in all stacked draws. Beyond that, the subjects have so many rows that their own
# differences far outweigh those of the draws.
_MOST_STACKED = 2**26


def _held(samples: Sequence[Sample], problem: Scan) -> Sequence[Sample]:
    """The rows in memory if there is ample room, which spares drawing them on each pass."""
    budget = problem.budget()
    samples = [own.in_blocks(budget.rows_of(own.width, False)) for own in samples]
    if problem.options.needs_all_rows or are_small(samples, budget):
        whole = (Source.of(own.in_tiles().rows.dense(), copied=True) for own in samples)
        return [replace(own, rows=rows) for own, rows in zip(samples, whole, strict=True)]
    return samples


def draw(problem: Scan, number: int) -> Scan:
    assert problem.draws is not None
    rows = problem.draws.rows(number, problem.columns, problem.work_dtype)
    given = zip(problem.samples, rows, strict=True)
    samples = [own.with_rows(x, eps=0.0, bounded=True) for own, x in given]
    bounds = np.full(len(problem.columns), -1.0), np.ones(len(problem.columns))
    return replace(problem, samples=_held(samples, problem), extents=[bounds] * len(samples))


def each(problem: Scan) -> Iterator[Scan]:
    """The problem, which has the first draw, and then any others."""
    yield problem
    for number in range(1, problem.draws.count if problem.draws else 0):
        yield draw(problem, number)


def stacked(problem: Scan) -> tuple[Scan, int]:
    """The problem with each subject's rows of several draws as its own; and their number.

    A statistic of the subjects' sums is then that of their means over the draws, and relabelling
    the subjects is as exact as before.
    """
    design, draws = problem.design, problem.draws
    assert draws is not None and design.subjects is not None
    count = min(max(_MOST_STACKED // (sum(problem.counts) * len(problem.columns)), 1), draws.count)
    every = [draws.rows(number, problem.columns, problem.work_dtype) for number in range(count)]
    samples = []
    for own, rows in zip(problem.samples, zip(*every, strict=True), strict=True):
        Z = None if own.covariates is None else matrices.stacked([own.covariates] * count)
        samples.append(own.with_rows(source.concat(rows), covariates=Z, eps=0.0))
    parts = [
        [np.ravel(n * np.arange(count)[:, None] + rows) for rows in own]
        for own, n in zip(design.subjects.parts, problem.counts, strict=True)
    ]
    if (modifier := design.modifier) is not None and modifier.values is not None:
        modifier = replace(modifier, values=[np.tile(own, count) for own in modifier.values])
    design = replace(
        design,
        subjects=replace(design.subjects, parts=parts),
        modifier=modifier,
        groups=None if design.groups is None else np.tile(design.groups, count),
    )
    problem = replace(problem, samples=samples, design=design)
    return replace(problem, samples=_held(samples, problem)), count
