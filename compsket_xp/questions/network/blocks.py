"""Whether two networks differ at all: Chen and Qin's U-statistic on blocks' own correlations.

Equal regressions imply equal correlation matrices. The p-value comes from relabelling the blocks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._notes import Note
from ...backend import arrays, linalg
from ...backend.arrays import Array, Host
from ...core.factorisation import LARGE
from ...data import cells, resolution
from ...data.checks import TooFewRows
from ...data.counts import thinned
from ...data.group import Group
from ...data.samples import Samples
from ...data.unit_sizes import of_like_sizes
from ...data.units import Parts
from ...permutation import loop, u_statistic
from ...permutation.labellings import Labellings
from ...permutation.shuffles import Shuffles
from . import distance, inner_products, series

_BLOCKS = 12  # of the smaller sample: enough to relabel, and each as large as can be
_MOST_BLOCKS = 20 * _BLOCKS  # of the larger: more would add little to the smaller one's accuracy
_FEWEST = 4  # rows in a block, for a correlation; and blocks in a sample, for a variance
FEWEST_ROWS = _FEWEST**2
_BATCH = 2048  # labellings at once, which keeps their arrays to a few megabytes
# Averaging over assignments of rows to blocks takes the seed's part out of the p-value. A problem
# gets the fewest, and as many more as fit in the time that its relabellings take anyway.
_FEWEST_ASSIGNMENTS, _MOST_ASSIGNMENTS = 4, 20
# That time in multiplications, and those that the passes over one entry are worth.
_SPARE_WORK, _PASS_WORK = 4 * 10**9, 500
_MOST_SHRUNK = 0.4  # of the null's variance: a difference can spread the statistics by itself
_TIE = 1e-9  # a relabelling this near to the data's own statistic reaches it


class Outcome(NamedTuple):
    statistic: float
    pvalue: float
    distance: float
    interval: tuple[float, float]
    blocks: Parts
    resampler: Labellings
    assignments: int  # of the rows to blocks


def _blocks(turns: Host, size: int) -> list[Host]:
    """Rows of one turn stay together, in the block where the first of them falls."""
    order = np.argsort(turns, kind="stable")
    block = np.searchsorted(turns[order], turns[order]) // size
    parts = np.split(order, np.flatnonzero(np.diff(block)) + 1)
    full = parts if len(order) >= (block[-1] + 1) * size else parts[:-1]
    return [rows for rows in full if len(rows) >= _FEWEST - 1][:_MOST_BLOCKS]


def _cut(turns: Sequence[Host], paired: bool, covariates: int) -> Parts:
    """Each sample's rows in the order of their ``turns``, cut into blocks of about one size."""
    if (fewest := min(map(len, turns))) < FEWEST_ROWS:
        raise TooFewRows(
            f"Too few rows: the test needs {FEWEST_ROWS} in each sample, not {fewest}."
        )
    size = max(fewest // _BLOCKS, _FEWEST + covariates, min(2 * covariates, fewest // _FEWEST // 2))
    if fewest < _FEWEST * size:
        raise TooFewRows(
            f"Too few rows: the test fits the {covariates} columns of covariates in each block "
            f"of rows, and so needs {_FEWEST * size} rows in each sample. Use fewer covariates."
        )
    first, second = (_blocks(own, size) for own in turns)
    if min(len(first), len(second)) < 2:
        raise TooFewRows(
            Note("Too few rows: one cluster holds nearly all of a sample.", "Use {subjects=}.")
        )
    codes = np.arange(len(first) + len(second))
    return of_like_sizes(Parts((first, second), codes % len(first) if paired else codes))


def _centred(groups: Sequence[Group], samples: Samples) -> list[tuple[Array, Array]]:
    """Each one's rows, and the squares below which a column of its blocks is only rounding."""
    dtype = samples.work_dtype
    rounding = (resolution.ABSORBED * arrays.epsilon(dtype)) ** 2
    each = (group.with_rows(group.rows, covariates=None).adjusted(dtype) for group in groups)
    return [(rows, rounding * linalg.column_squares(rows)) for rows in (x.whole() for x in each)]


def _standardised(
    groups: Sequence[Group], centred: Sequence[tuple[Array, Array]], blocks: Parts, samples: Samples
) -> list[Array]:
    like, n, p = samples.like, int(blocks.sizes.sum()), groups[0].width
    xp, dtype, each = arrays.namespace(like), samples.work_dtype, []
    stored = xp.float32 if n * p * min(n, p) >= LARGE else dtype
    for group, (rows, noise), parts in zip(groups, centred, blocks.parts, strict=True):
        order = np.concatenate(parts).astype(arrays.index_dtype(like))
        for index in arrays.send_parts(order, linalg.runs(map(len, parts)), like):
            block = xp.take(rows, index, axis=0)
            if group.covariates is not None:  # one fit to the sample would make its blocks alike
                own = Group.of(block, True, xp.take(group.covariates, index, axis=0))
                block = own.adjusted(dtype).whole()
            each.append(xp.astype(inner_products.standardised(block, noise), stored, copy=False))
    return each


def _inner_products(standardised: list[Array], blocks: Parts) -> Host:
    sizes, n, p = blocks.sizes, int(blocks.sizes.sum()), standardised[0].shape[1]
    by_rows, inside = n * n * (p + len(sizes)) < p * p * (n + len(sizes) ** 2), None
    if by_rows:
        inside = arrays.to_device(np.repeat(np.eye(len(sizes)), sizes, axis=0), standardised[0])
    return arrays.fetch(inner_products.inner_products(standardised, inside))[0]


def _of_assignments(
    groups: Sequence[Group], assignments: Sequence[Parts], samples: Samples
) -> Iterator[tuple[Host, Parts]]:
    """The inner products under each. With counts, each also has its own draw of the thinning."""
    draws, centred = thinned.further_draws(samples), _centred(groups, samples)
    for number, blocks in enumerate(assignments):
        if number and (drawn := next(draws, None)) is not None:
            groups = cells.prepared(drawn).groups
            centred = _centred(groups, samples)
        yield _inner_products(_standardised(groups, centred, blocks, samples), blocks), blocks


def _null(K: Host, blocks: Parts, units: Labellings) -> tuple[float, Host]:
    """The data's own statistic, and those of the other labellings."""

    def statistic(labellings: Host) -> Host:
        return u_statistic.statistics(K, labellings == 0, blocks.paired)

    return float(statistic(units.own[None])[0]), loop.null_distribution(statistic, units, _BATCH, K)


def _relabelled(
    products: Sequence[tuple[Host, Parts]], shuffles: Shuffles, factor: float = 1
) -> Outcome:
    """The mean statistic of these assignments to blocks, against all their relabellings.

    Blocks that depend on each other multiply its standard deviation by the `factor`.
    """
    each = [blocks for _, blocks in products]
    whole = Labellings.of_units(each[0], shuffles.seed, shuffles.count, may_enumerate=True)
    shares = map(len, np.array_split(range(shuffles.count), len(each)))
    seeds = np.random.default_rng(shuffles.seed).integers(2**53, size=len(each)).tolist()
    units = [whole] if len(each) == 1 else map(Labellings.of_units, each, seeds, shares)
    found = [_null(*own, unit) for own, unit in zip(products, units, strict=True)]
    own, null = [x for x, _ in found], np.concatenate([x for _, x in found])
    if len(each) > 1:  # a mean varies less than one assignment does
        null *= np.sqrt(1 - min(np.var(own) / (null.var() or 1), _MOST_SHRUNK))
    observed = float(np.mean(own) / factor)
    reached = np.sum(null >= observed - _TIE * max(abs(observed), 1))
    pvalue = max((1 + reached) / (1 + len(null)), whole.least_pvalue)
    size = distance.estimate(products, factor)
    return Outcome(observed, float(pvalue), *size, each[0], whole, len(each))


def _assignments(samples: Samples, shuffles: Shuffles) -> int:
    n, p = sum(samples.counts), len(samples.columns)
    affordable = _FEWEST_ASSIGNMENTS + _SPARE_WORK // (n * p * (min(n, p) + _PASS_WORK))
    affordable = samples.draws.count if samples.draws else affordable
    return int(min(affordable, _MOST_ASSIGNMENTS, shuffles.count))


def _of_series(
    groups: Sequence[Group], covariates: int, samples: Samples, shuffles: Shuffles
) -> Outcome:
    """Its blocks are stretches of time. Each loses its own trend, which the next would share."""
    times = [np.arange(count) for count in samples.counts]
    blocks, centred = _cut(times, False, covariates), _centred(groups, samples)
    groups = [own.with_more_covariates(x[:, None]) for own, x in zip(groups, times, strict=True)]
    standardised = _standardised(groups, centred, blocks, samples)
    K = _inner_products(standardised, blocks)
    K, factor = series.corrected(K, standardised, blocks, covariates)
    return _relabelled([(K, blocks)], shuffles, factor)


def _at_random(covariates: int, samples: Samples, shuffles: Shuffles) -> Iterator[Parts]:
    """Assignments of the rows to blocks, in which those of one cluster stay together."""
    counts, clusters = samples.counts, samples.units.clusters
    units = np.arange(sum(counts)) if clusters is None else clusters
    rng = np.random.default_rng(shuffles.seed)
    for _ in range(_assignments(samples, shuffles)):
        turns = rng.permutation(units.max() + 1)[units]
        yield _cut(np.split(turns, counts[:1]), bool(samples.units.paired), covariates)


def outcome(samples: Samples, shuffles: Shuffles) -> Outcome:
    groups = cells.prepared(samples).groups
    covariates = 0 if groups[0].covariates is None else groups[0].covariates.shape[-1]
    if (subjects := samples.units.subjects) is not None:  # their rows now follow each other
        parts = [
            [np.arange(cut.start, cut.stop) for cut in linalg.runs(map(len, own))]
            for own in subjects.parts
        ]
        assignments = [replace(subjects, parts=parts)]
    elif samples.units.serial:
        return _of_series(groups, covariates, samples, shuffles)
    else:
        assignments = list(_at_random(covariates, samples, shuffles))
    return _relabelled(list(_of_assignments(groups, assignments, samples)), shuffles)
