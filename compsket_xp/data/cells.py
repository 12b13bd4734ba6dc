"""Preparing the samples for the pooled fit, cell by cell.

A *cell* is a set of rows that share an intercept and are transformed together: a sample, a group
or the rows of a subject in one sample. What is returned has one `Group` for each that is
compared. Rows are loaded only if they are small, or have to be ranked.
"""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._notes import Note
from ..backend import arrays, linalg
from ..backend.arrays import Array, DType, Host
from . import resolution, transforms
from .checks import TooFewRows
from .columns import OK, describe
from .group import Gram, Group, pooled, sums_of_squares
from .memory import COVARIATE_COPIES, Room
from .modifier import Modifier
from .samples import Samples
from .storage import matrices, source
from .storage.source import Source
from .units import Parts

_ROWS_A_COVARIATE = 4  # in every part, for each to have its own fit and keep most of its rows
# Cosines of a number's rank take out any change in level within a range. More would let a series'
# own slow moves be fitted unevenly, and so give false hits.
_ROWS_A_COSINE, _ROWS_A_COSINE_IN_SERIES = 10, 40
_HIGHEST_POWER = 3  # of a number within one subject's part of a range, which is short
_ROWS_FOR_A_TREND = 3  # in such a part: its line takes two
_MOST_COSINES = 128  # of a range: their basis is held in memory
_NO_TREND = (
    "Too few rows: most subjects have only one or two in a range of {name}, which their own trend "
    "in level would use up.",
    "In place of {subjects}, pass the same labels as {clusters=}.",
)


def _times(factor: Array, block: Array) -> Array:
    return block * factor


def residuals(cells: Sequence[Group], dtype: DType, room: Room) -> tuple[list[Source], Host]:
    """Each cell's rows less its intercept and covariates; and the rank of those covariates."""
    fits = [cell.adjusted(dtype) for cell in transforms.with_means(cells, room)]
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


def _spacing(groups: Sequence[Group], transform: str | None) -> float:
    return 0.0 if transform == "rank" else max(group.spacing for group in groups)


def _powers(values: Host, parts: Sequence[Host], degree: int) -> Host:
    """(n, degree): those of the values, once they run from -1 to 1 in each part."""
    scaled = np.zeros(len(values))
    for rows in parts:
        if width := np.ptp(values[rows]):
            scaled[rows] = 2 * (values[rows] - values[rows].min()) / width - 1
    return np.vander(scaled, degree + 1, increasing=True)[:, 1:]


def _own_trends(samples: Samples, subjects: Parts, covariates: int) -> list[Host]:
    """Each group's powers of a modifier's number, if that varies within subjects; else nothing.

    One trend for all subjects would spread one's gross or rare values to its neighbours.
    """
    if samples.modifier is None or samples.modifier.values is None:
        return []
    each = list(zip(samples.modifier.values, subjects.parts, strict=True))
    if not any(np.ptp(values[rows]) for values, parts in each for rows in parts):
        return []
    if (usual_rows := int(np.median(subjects.sizes)) // subjects.draws) < _ROWS_FOR_A_TREND:
        raise TooFewRows(Note(*_NO_TREND, name=samples.modifier.name))
    degree = int(np.clip(usual_rows // _ROWS_A_COVARIATE - 1 - covariates, 1, _HIGHEST_POWER))
    return [_powers(values, parts, degree) for values, parts in each]


def _in_parts(groups: Sequence[Group], subjects: Parts) -> list[Group]:
    each = zip(groups, subjects.parts, strict=True)
    return [group.subset(rows) for group, parts in each for rows in parts]


def _within_subjects(groups: Sequence[Group], samples: Samples, room: Room) -> list[Group]:
    """The rows in the order of their parts, each of which is transformed and centred by itself.

    Relabelling is exact only if nothing saw the labels. So covariates are fitted in each part, or,
    if the parts are too small for that, in all of them together.
    """
    subjects, dtype, center = samples.units.subjects, samples.work_dtype, groups[0].center
    assert subjects is not None
    given = 0 if groups[0].covariates is None else groups[0].covariates.shape[-1]
    trends = _own_trends(samples, subjects, given)
    degree = trends[0].shape[1] if trends else 0
    are_pooled = given and subjects.fewest_rows < _ROWS_A_COVARIATE * (1 + degree + given)
    to_fit = [replace(group, covariates=None) for group in groups] if are_pooled else groups
    if trends:
        to_fit = list(map(Group.with_more_covariates, to_fit, trends))
    cells = _in_parts(to_fit, subjects)

    transformed = transforms.applied(samples.transform, cells, dtype, room)
    each_part, ranks = residuals(transformed, dtype, room)
    rows, counts = source.concat(each_part), [group.count for group in groups]
    if are_pooled:
        xp, widest = arrays.namespace(rows.like), arrays.widest(rows.like)
        within = (
            Group.of(part.covariates, center, cell.covariates)
            for part, cell in zip(_in_parts(groups, subjects), cells, strict=True)
        )
        Z = xp.concat([own.adjusted(widest).whole() for own in within], axis=-2)
        if degree and samples.modifier is not None:
            Z = _with_changing_effects(Z, samples.modifier, counts)
        (rows,), rank = residuals([Group(rows, False, Z)], dtype, room)
        ranks = ranks + rank * subjects.sizes / subjects.sizes.sum()

    spent = [round((ranks + center)[cut].sum()) - center for cut in linalg.runs(subjects.counts)]
    runs, eps = _in_runs(rows, counts), _spacing(groups, samples.transform)
    return [Group(own, center, eps=eps, spent=lost) for own, lost in zip(runs, spent, strict=True)]


def _with_changing_effects(Z: Array, modifier: Modifier, counts: Sequence[int]) -> Array:
    """Centred covariates, and their products with the mean rank of each row's range."""
    ranks = arrays.to_device(np.repeat(modifier.weights(), counts)[:, None], Z)
    return arrays.namespace(Z).concat([Z, Z * ranks], axis=-1)


def on_one_scale(samples: Samples) -> Samples:
    """Prepared samples, with each subject's part divided by the root of its mean square.

    That leaves its slopes as they are. Wide subjects would otherwise decide a scan's pooled fit.
    """
    if (subjects := samples.units.subjects) is None or samples.transform:
        return samples
    parts = _in_runs(
        source.concat([group.rows for group in samples.groups]), subjects.sizes.tolist()
    )
    (squares,) = arrays.fetch(arrays.namespace(samples.like).stack(sums_of_squares(parts)))
    shares = linalg.ratio(squares, squares.sum(axis=0)).mean(axis=1)
    mean_squares = shares * subjects.sizes.sum() / subjects.sizes
    varies = resolution.exceeds_rounding(mean_squares, parts[0].dtype)
    factors = linalg.inverse_lengths(mean_squares * varies)
    of_rows = np.repeat(factors, subjects.sizes)[:, None]
    scaled = []
    for group, cut in zip(samples.groups, linalg.runs(samples.counts), strict=True):
        factor = arrays.to_device(of_rows[cut], group.like, group.rows.dtype)
        scaled.append(group.with_rows(group.rows.map(operator.mul, factor), spent=group.spent))
    return replace(samples, groups=samples.room.loaded_if_small(scaled))


def _trend(groups: Sequence[Group], modifier: Modifier, room: Room) -> Array:
    """(n, k): what a trend in level along a number is fitted on, with the user's covariates."""
    whole, counts = pooled(groups), [group.count for group in groups]
    xp, widest = arrays.namespace(whole.like), arrays.widest(whole.like)
    steps = np.repeat(np.eye(len(counts)), counts, axis=0)
    basis = [arrays.to_device(np.hstack([steps, modifier.spline()]), whole.like, widest)]
    Z = Group.of(whole.covariates).adjusted(widest).whole()
    basis.append(_with_changing_effects(Z, modifier, counts))
    size = sum(Source.of(columns).nbytes for columns in basis)
    room.require(COVARIATE_COPIES * size, "The fit of the trend in level")
    return xp.concat(basis, axis=1)


def _cosines(values: Host, count: int, width: int) -> Host:
    """(n, width): the first ``count`` cosines of the values' ranks, and then zeros."""
    _, place, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks, orders = (np.cumsum(ties) - ties / 2)[place] / len(values), np.arange(1, width + 1)
    return np.asarray(
        np.cos(np.pi * np.outer(ranks, orders)) * (orders <= min(count, len(ties) - 1))
    )


def _along_number(
    groups: Sequence[Group],
    modifier: Modifier,
    transform: str | None,
    is_serial: bool,
    dtype: DType,
    room: Room,
) -> list[Group]:
    """The ranges of a number, each with cosines as covariates, so that its level may jump."""
    assert modifier.values is not None
    counts = [group.count for group in groups]
    cells = [group.with_rows(group.rows, covariates=None) for group in groups]
    given = 0 if groups[0].covariates is None else groups[0].covariates.shape[-1]
    own_fits = 0 < _ROWS_A_COVARIATE * given <= min(counts)
    if transform is not None or (given and not own_fits):
        (whole,) = transforms.applied(transform, [pooled(groups)], dtype, room)
        rows, rank = whole.rows, np.zeros(1)
        if given and not own_fits:  # a range alone has too few rows to fit them
            whole = whole.with_rows(rows, covariates=_trend(groups, modifier, room))
            (rows,), rank = residuals(room.loaded_if_small([whole]), dtype, room)
            rank = np.maximum(rank - modifier.spline().shape[1] - len(counts) + 2, 0)
        shares, eps = rank * counts / sum(counts), _spacing(groups, transform)
        cells = [
            Group(x, eps=eps, spent=k)
            for x, k in zip(_in_runs(rows, counts), shares.tolist(), strict=True)
        ]
    every = _ROWS_A_COSINE_IN_SERIES if is_serial else _ROWS_A_COSINE
    orders = [int(np.clip(n // every, 2, _MOST_COSINES)) - 1 for n in counts]
    size = 8 * sum(counts) * (max(orders) + given * own_fits)
    room.require((1 + COVARIATE_COPIES / len(counts)) * size, "The fit of the trend in level")
    if own_fits:
        both = zip(cells, groups, strict=True)
        cells = [replace(cell, covariates=group.covariates) for cell, group in both]
    each = zip(cells, modifier.values, orders, strict=True)
    return [cell.with_more_covariates(_cosines(x, k, max(orders))) for cell, x, k in each]


def _within_subgroups(group: Group, samples: Samples, room: Room) -> Group:
    """Group 2, in which each subgroup has its own transform and its own intercept."""
    assert samples.subgroups is not None
    codes, Z = samples.subgroups, group.covariates
    if samples.transform is not None:
        group = transforms.within_cells(samples.transform, group, codes, samples.work_dtype, room)
    if samples.subgroups_are_covariates:
        return group
    return group.with_rows(
        transforms.centred_by_cell(group.rows, codes),
        covariates=None if Z is None else transforms.centred_by_cell(Source.of(Z), codes).dense(),
        spent=int(codes.max()),
    )


def _in_cells(groups: Sequence[Group], samples: Samples) -> Sequence[Group]:
    """The features of all groups, or their responses."""
    transform, dtype = samples.transform, samples.work_dtype
    room = replace(samples.room, width=groups[0].width)
    if samples.units.subjects is not None:
        return room.loaded_if_small(_within_subjects(groups, samples, room))
    if samples.modifier is not None and samples.is_along_number:
        is_serial = bool(samples.units.serial)
        found = _along_number(groups, samples.modifier, transform, is_serial, dtype, room)
        return transforms.with_means(found, room)
    if samples.modifier is not None:
        return transforms.with_means(transforms.applied(transform, groups, dtype, room), room)

    if samples.subgroups is not None and (transform or not samples.subgroups_are_covariates):
        found = transforms.applied(transform, groups[:1], dtype, room)
        found.append(_within_subgroups(groups[1], samples, room))
    elif transform is not None:
        found = transforms.applied(transform, groups, dtype, room)
    else:
        return groups
    would_turn_dense = groups[0].rows.is_sparse and not all(own.rows.is_sparse for own in found)
    return found if would_turn_dense else room.loaded_if_small(found)


def prepared(samples: Samples) -> Samples:
    """The samples as a pooled fit is to take them. Those that are prepared stay as they are."""
    if samples.unprepared is not None:
        return samples
    responses = _in_cells(samples.responses, samples) if samples.responses else ()
    groups = _in_cells(samples.groups, samples)
    return replace(samples, groups=groups, responses=responses, unprepared=samples)


def held(samples: Samples, fewest: int) -> tuple[Samples, list[Array], list[float]]:
    """For a question that makes no pooled fit. Each group needs the `fewest` degrees of freedom.

    It gives the samples without the columns of which the covariates leave nothing; each group's
    residuals on its intercepts and covariates; and the degrees of freedom that those leave.
    """
    groups = prepared(samples).groups
    fits = [group.adjusted(samples.work_dtype) for group in groups]
    rows = [fit.whole() for fit in fits]
    sums = [
        Gram(linalg.column_squares(x), fit.mean, fit.explained, fit.fitted)
        for x, fit in zip(rows, fits, strict=True)
    ]
    columns = describe(groups, sums, scan=True)
    free = [float(own.item()) for own in columns.free]
    for label, count, left in zip(samples.labels, samples.counts, free, strict=False):
        if left < fewest:
            raise TooFewRows(
                f"Too few rows: {str(samples.holder).lower()} needs {count - round(left) + fewest} "
                f"in {label}, which has {count}. "
                f"Add rows{', or use fewer covariates' * (count - left > 1)}."
            )
    if len(kept := np.flatnonzero(columns.status == OK)) < samples.width:
        rows = [matrices.take(x, kept, -1) for x in rows]
    return samples.set_aside(columns.status), rows, free
