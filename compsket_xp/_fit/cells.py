"""Preparing the samples for the pooled fit, cell by cell.

A *cell* is a set of rows that share an intercept and are transformed together: a sample, a group
or the rows of a subject in one sample. What is returned has one ``Sample`` for each that is
compared. Rows are loaded only if they are small, or have to be ranked.
"""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._input.design import Design
from .._input.modifier import Modifier
from .._memory import Budget
from .._options import Options
from .._rows import resolution, source, transforms
from .._rows.sample import COVARIATE_COPIES, Sample, loaded_if_small, pooled, sums_of_squares
from .._rows.source import Source
from ..backend import arrays, linalg
from ..backend.arrays import Array, DType, Host
from ..data.units import Units

_ROWS_A_COVARIATE = 4  # in every part, for each to have its own fit and keep most of its rows
# Cosines of a number's rank take out any change in level within a range. More would let a series'
# own slow moves be fitted unevenly, and so give false hits.
_ROWS_A_COSINE, _ROWS_A_COSINE_IN_SERIES = 10, 40
_MOST_COSINES = 128  # of a range: their basis is held in memory


def _times(factor: Array, block: Array) -> Array:
    return block * factor


def residuals(cells: Sequence[Sample], dtype: DType, budget: Budget) -> tuple[list[Source], Host]:
    """Each cell's rows less its intercept and covariates; and the rank of those covariates."""
    fits = [cell.adjusted(dtype) for cell in transforms.with_means(cells, budget)]
    rows = [fit.rows for fit in fits]
    if cells[0].covariates is None:
        return rows, np.zeros(len(cells))
    # What covariates leave of a column that they span is rounding, and no variation.
    xp, absorbed = (
        arrays.namespace(cells[0].like),
        (resolution.ABSORBED * arrays.epsilon(dtype)) ** 2,
    )
    for i, (fit, left) in enumerate(zip(fits, sums_of_squares(rows), strict=True)):
        varies = xp.astype(left > absorbed * fit.explained, dtype)
        rows[i] = rows[i].map(partial(_times, varies[..., None, :]))
    ranks = arrays.fetch(xp.stack([fit.fitted for fit in fits]))[0]
    return rows, ranks.reshape(len(cells), -1).max(axis=1)


def _in_runs(rows: Source, counts: Sequence[int]) -> list[Source]:
    return [rows.subset(np.arange(cut.start, cut.stop)) for cut in linalg.runs(counts)]


def _spacing(samples: Sequence[Sample], transform: str | None) -> float:
    return 0.0 if transform == "rank" else max(sample.spacing for sample in samples)


def _within_subjects(
    samples: Sequence[Sample],
    subjects: Units,
    transform: str | None,
    dtype: DType,
    budget: Budget,
    may_fit_apart: bool = True,
) -> list[Sample]:
    """The rows in the order of their parts, each of which is transformed and centred by itself.

    Relabelling is exact only if nothing saw the labels. So covariates are fitted in each part, or,
    if the parts are too small for that, in all of them together.
    """
    Z, center, sizes = samples[0].covariates, samples[0].center, subjects.sizes
    apart = Z is None or (may_fit_apart and sizes.min() >= _ROWS_A_COVARIATE * (Z.shape[-1] + 1))
    each = zip(samples, subjects.parts, strict=True)
    parts = [sample.subset(rows) for sample, own in each for rows in own]
    cells = parts if apart else [replace(part, covariates=None) for part in parts]
    each_part, ranks = residuals(transforms.applied(transform, cells, dtype, budget), dtype, budget)
    rows = source.concat(each_part)
    if not apart:
        xp, widest = arrays.namespace(rows.like), arrays.widest(rows.like)
        within = [Sample.of(part.covariates, center).adjusted(widest).whole() for part in parts]
        (rows,), rank = residuals([Sample(rows, False, xp.concat(within, axis=-2))], dtype, budget)
        ranks = rank * sizes / sizes.sum()
    spent = [round((ranks + center)[cut].sum()) - center for cut in linalg.runs(subjects.counts)]
    runs, eps = _in_runs(rows, [sample.count for sample in samples]), _spacing(samples, transform)
    return [Sample(own, center, eps=eps, spent=lost) for own, lost in zip(runs, spent, strict=True)]


def on_one_scale(samples: Sequence[Sample], subjects: Units) -> list[Sample]:
    """Prepared samples, with each part divided by one number: the root of its mean square.

    That leaves its slopes as they are. Wide subjects would otherwise decide the pooled fit.
    """
    parts = _in_runs(source.concat([sample.rows for sample in samples]), subjects.sizes.tolist())
    xp = arrays.namespace(samples[0].like)
    (squares,) = arrays.fetch(xp.stack(sums_of_squares(parts)))
    shares = linalg.ratio(squares, squares.sum(axis=0)).mean(axis=1)
    factors = linalg.inverse_lengths(shares * subjects.sizes.sum() / subjects.sizes)
    of_rows = np.repeat(factors, subjects.sizes)[:, None]
    cuts = linalg.runs(sample.count for sample in samples)
    scaled = []
    for sample, cut in zip(samples, cuts, strict=True):
        factor = arrays.to_device(of_rows[cut], sample.like, sample.rows.dtype)
        scaled.append(sample.with_rows(sample.rows.map(operator.mul, factor), spent=sample.spent))
    return scaled


def _trend(samples: Sequence[Sample], modifier: Modifier, budget: Budget) -> Array:
    """(n, k): what a trend in level along a number is fitted on, with the user's covariates."""
    whole, counts = pooled(samples), [sample.count for sample in samples]
    xp, widest = arrays.namespace(whole.like), arrays.widest(whole.like)
    steps = np.repeat(np.eye(len(counts)), counts, axis=0)
    basis = [arrays.to_device(np.hstack([steps, modifier.spline()]), whole.like, widest)]
    if whole.covariates is not None:  # their effects may change along the modifier too
        Z = Sample.of(whole.covariates).adjusted(widest).whole()
        basis += [Z, Z * arrays.to_device(steps @ modifier.weights(), Z)[:, None]]
    size = sum(Source.of(columns).nbytes for columns in basis)
    budget.holding(COVARIATE_COPIES * size, "The fit of the trend in level")
    return xp.concat(basis, axis=1)


def _cosines(values: Host, count: int, width: int) -> Host:
    """(n, width): the first ``count`` cosines of the values' ranks, and then zeros."""
    _, place, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks, orders = (np.cumsum(ties) - ties / 2)[place] / len(values), np.arange(1, width + 1)
    return np.asarray(
        np.cos(np.pi * np.outer(ranks, orders)) * (orders <= min(count, len(ties) - 1))
    )


def _along_number(
    samples: Sequence[Sample], modifier: Modifier, options: Options, dtype: DType, budget: Budget
) -> list[Sample]:
    """The ranges of a number, each with cosines as covariates, so that its level may jump."""
    assert modifier.values is not None
    counts, transform = [sample.count for sample in samples], options.transform
    cells = [sample.with_rows(sample.rows, covariates=None) for sample in samples]
    given = 0 if samples[0].covariates is None else samples[0].covariates.shape[-1]
    own_fits = 0 < _ROWS_A_COVARIATE * given <= min(counts)
    if transform is not None or (given and not own_fits):
        (whole,) = transforms.applied(transform, [pooled(samples)], dtype, budget)
        rows, rank = whole.rows, np.zeros(1)
        if given and not own_fits:  # a range alone has too few rows to fit them
            whole = whole.with_rows(rows, covariates=_trend(samples, modifier, budget))
            (rows,), rank = residuals(loaded_if_small([whole], budget), dtype, budget)
            rank = np.maximum(rank - modifier.spline().shape[1] - len(counts) + 2, 0)
        shares, eps = rank * counts / sum(counts), _spacing(samples, transform)
        cells = [
            Sample(x, eps=eps, spent=k)
            for x, k in zip(_in_runs(rows, counts), shares.tolist(), strict=True)
        ]
    every = _ROWS_A_COSINE_IN_SERIES if options.serial else _ROWS_A_COSINE
    orders = [int(np.clip(n // every, 2, _MOST_COSINES)) - 1 for n in counts]
    size = 8 * sum(counts) * (max(orders) + given * own_fits)
    budget.holding((1 + COVARIATE_COPIES / len(counts)) * size, "The fit of the trend in level")
    like, each = samples[0].like, zip(modifier.values, orders, strict=True)
    Z = [arrays.to_device(_cosines(x, k, max(orders)), like, arrays.widest(like)) for x, k in each]
    if own_fits:
        xp, theirs = arrays.namespace(like), (own.with_covariates_on(like) for own in samples)
        beside = zip(Z, (own.covariates for own in theirs), strict=True)
        Z = [xp.concat([x, xp.astype(more, x.dtype)], axis=-1) for x, more in beside]
    return [replace(cell, covariates=own) for cell, own in zip(cells, Z, strict=True)]


def _within_groups(
    sample: Sample, design: Design, transform: str | None, dtype: DType, budget: Budget
) -> Sample:
    """Sample 2, in which each group has its own transform and its own intercept."""
    assert design.groups is not None
    codes, Z = design.groups, sample.covariates
    if transform is not None:
        sample = transforms.within_cells(transform, sample, codes, dtype, budget)
    if design.groups_are_covariates:
        return sample
    return sample.with_rows(
        transforms.centred_by_cell(sample.rows, codes),
        covariates=None if Z is None else transforms.centred_by_cell(Source.of(Z), codes).dense(),
        spent=int(codes.max()),
    )


def _subjects_along_number(
    samples: Sequence[Sample], design: Design, budget: Budget
) -> list[Sample]:
    """If the number varies within subjects, the samples with its trend as their covariates."""
    assert design.modifier is not None and design.modifier.values and design.subjects is not None
    each = zip(design.modifier.values, design.subjects.parts, strict=True)
    if not any(np.ptp(values[rows]) for values, parts in each for rows in parts):
        return list(samples)
    # The first columns are left out, since each part has its own intercept.
    Z = _trend(samples, design.modifier, budget)[:, len(samples) :]
    cuts = linalg.runs(sample.count for sample in samples)
    return [s.with_rows(s.rows, covariates=Z[cut, :]) for s, cut in zip(samples, cuts, strict=True)]


def prepared(
    samples: Sequence[Sample], design: Design, options: Options, dtype: DType, budget: Budget
) -> Sequence[Sample]:
    """The features of all samples, or their responses, as the pooled fit is to take them."""
    transform = options.transform
    if design.subjects is not None:
        given = _subjects_along_number(samples, design, budget) if design.along_number else samples
        apart = all(own is sample for own, sample in zip(given, samples, strict=True))
        found = _within_subjects(given, design.subjects, transform, dtype, budget, apart)
    elif design.modifier is not None:
        if design.along_number:
            found = _along_number(samples, design.modifier, options, dtype, budget)
        else:
            found = transforms.applied(transform, samples, dtype, budget)
        return transforms.with_means(found, budget)
    elif design.groups is not None and (transform or not design.groups_are_covariates):
        found = transforms.applied(transform, samples[:1], dtype, budget)
        found.append(_within_groups(samples[1], design, transform, dtype, budget))
    elif transform is not None:
        found = transforms.applied(transform, samples, dtype, budget)
    else:
        return samples
    in_cells = design.subjects is not None
    if samples[0].rows.is_sparse and not in_cells and not all(own.rows.is_sparse for own in found):
        return found  # a sparse matrix is not to become a dense one
    return loaded_if_small(found, budget)
