"""Whether two networks differ at all: Chen and Qin's U-statistic on blocks' own correlations.

Equal regressions imply equal correlation matrices. The p-value comes from relabelling the blocks.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..._notes import Note
from ...backend import arrays, linalg
from ...backend.arrays import Array, Host
from ...backend.cosine import spectrum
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
from . import distance, inner_products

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


def _centred(group: Group, samples: Samples) -> tuple[Array, Array]:
    """Its rows, and the squares below which a column of one of its blocks is only rounding."""
    dtype = samples.work_dtype
    rows = group.with_rows(group.rows, covariates=None).adjusted(dtype).whole()
    return rows, (resolution.ABSORBED * arrays.epsilon(dtype)) ** 2 * linalg.column_squares(rows)


def _inner_products(
    groups: Sequence[Group], centred: Sequence[tuple[Array, Array]], blocks: Parts, samples: Samples
) -> Host:
    like, sizes, p = samples.like, blocks.sizes, groups[0].width
    xp, n, dtype, each = arrays.namespace(like), int(sizes.sum()), samples.work_dtype, []
    stored = xp.float32 if n * p * min(n, p) >= LARGE else dtype
    for group, (rows, noise), parts in zip(groups, centred, blocks.parts, strict=True):
        order = np.concatenate(parts).astype(arrays.index_dtype(like))
        for index in arrays.send_parts(order, linalg.runs(map(len, parts)), like):
            block = xp.take(rows, index, axis=0)
            if group.covariates is not None:  # one fit to the sample would make its blocks alike
                own = Group.of(block, True, xp.take(group.covariates, index, axis=0))
                block = own.adjusted(dtype).whole()
            each.append(xp.astype(inner_products.standardised(block, noise), stored, copy=False))
    by_rows, inside = n * n * (p + len(sizes)) < p * p * (n + len(sizes) ** 2), None
    if by_rows:
        inside = arrays.to_device(np.repeat(np.eye(len(sizes)), sizes, axis=0), each[0])
    return arrays.fetch(inner_products.inner_products(each, inside))[0]


def _null(K: Host, blocks: Parts, units: Labellings) -> tuple[float, Host]:
    """The data's own statistic, and those of the other labellings."""

    def statistic(labellings: Host) -> Host:
        return u_statistic.statistics(K, labellings == 0, blocks.paired)

    return float(statistic(units.own[None])[0]), loop.null_distribution(statistic, units, _BATCH, K)


def _relabelled(
    rows: Iterable[Sequence[Group]], each: Sequence[Parts], samples: Samples, shuffles: Shuffles
) -> Outcome:
    """The mean statistic of these assignments to blocks, against all their relabellings.

    ``rows`` has the samples of each assignment, or just those that serve for all.
    """
    products = list[tuple[Host, Parts]]()
    rows = iter(rows)
    for blocks in each:
        if (drawn := next(rows, None)) is not None:
            groups, centred = drawn, [_centred(group, samples) for group in drawn]
        products.append((_inner_products(groups, centred, blocks, samples), blocks))
    whole = Labellings.of_units(each[0], shuffles.seed, shuffles.count, may_enumerate=True)
    shares = map(len, np.array_split(range(shuffles.count), len(each)))
    seeds = np.random.default_rng(shuffles.seed).integers(2**53, size=len(each)).tolist()
    units = [whole] if len(each) == 1 else map(Labellings.of_units, each, seeds, shares)
    found = [_null(*own, unit) for own, unit in zip(products, units, strict=True)]
    own, null = [x for x, _ in found], np.concatenate([x for _, x in found])
    if len(each) > 1:  # a mean varies less than one assignment does
        null *= np.sqrt(1 - min(np.var(own) / (null.var() or 1), _MOST_SHRUNK))
    observed = float(np.mean(own))
    reached = np.sum(null >= observed - _TIE * max(abs(observed), 1))
    pvalue = max((1 + reached) / (1 + len(null)), whole.least_pvalue)
    return Outcome(observed, float(pvalue), *distance.estimate(products), each[0], whole, len(each))


def _assignments(samples: Samples, shuffles: Shuffles) -> int:
    n, p = sum(samples.counts), len(samples.columns)
    affordable = _FEWEST_ASSIGNMENTS + _SPARE_WORK // (n * p * (min(n, p) + _PASS_WORK))
    affordable = samples.draws.count if samples.draws else affordable
    return int(min(affordable, _MOST_ASSIGNMENTS, shuffles.count))


def outcome(samples: Samples, shuffles: Shuffles) -> Outcome:
    counts, clusters = samples.counts, samples.units.clusters
    groups, rng = cells.prepared(samples).groups, np.random.default_rng(shuffles.seed)
    relabelled = partial(_relabelled, samples=samples, shuffles=shuffles)
    if (subjects := samples.units.subjects) is not None:  # their rows now follow each other
        parts = [
            [np.arange(cut.start, cut.stop) for cut in linalg.runs(map(len, own))]
            for own in subjects.parts
        ]
        return relabelled([groups], [replace(subjects, parts=parts)])
    # Rows are assigned to blocks at random, but those of one cluster stay together.
    units = np.arange(sum(counts)) if clusters is None else clusters
    orders = (
        rng.permutation(units.max() + 1)[units] for _ in range(_assignments(samples, shuffles))
    )
    fitted = 0 if groups[0].covariates is None else groups[0].covariates.shape[-1]
    at_random = [
        _cut(np.split(own, counts[:1]), bool(samples.units.paired), fitted) for own in orders
    ]
    if not samples.units.serial:
        draws = (
            cells.prepared(own).groups for own in thinned.further_draws(samples)
        )  # one an assignment
        return relabelled(chain([groups], draws), at_random)
    # Stretches of time miss slow drifts, and frequencies miss bursts. Each covers for the other.
    in_time = relabelled([groups], [_cut(list(map(np.arange, counts)), False, fitted)])

    def turned(rows: Any) -> Array | None:
        return (
            None if rows is None else spectrum(Group.of(rows).adjusted(samples.work_dtype).whole())
        )

    spectra = [Group.of(turned(s.rows), True, turned(s.covariates)) for s in groups]
    larger = max(in_time, relabelled([spectra], at_random), key=lambda own: own.pvalue)
    return larger._replace(
        distance=in_time.distance, interval=in_time.interval, assignments=len(at_random)
    )
