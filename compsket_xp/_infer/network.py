"""Whether two networks differ at all: Chen and Qin's U-statistic on blocks' own correlations.

Equal regressions imply equal correlation matrices. The p-value comes from relabelling the blocks.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._backend import arrays, linalg
from .._backend.arrays import Array, Host
from .._backend.cosine import spectrum
from .._fit.exact import LARGE
from .._fit.scan import Scan
from .._input.checks import TooFewRows
from .._input.design import Units
from .._notes import Note
from .._rows import resolution
from .._rows.sample import Sample
from ..core import _network
from . import resampling
from .resampling import Resampler, Statistic

_BLOCKS = 12  # of the smaller sample: enough to relabel, and each as large as can be
_MOST_BLOCKS = 20 * _BLOCKS  # of the larger: more would add little to the smaller one's accuracy
_FEWEST = 4  # rows in a block, for a correlation; and blocks in a sample, for a variance
FEWEST_ROWS = _FEWEST**2
_ROW_COPIES = 5  # that are alive at once
_BATCH = 2048  # labellings at once, which keeps their arrays to a few megabytes
_TIE = 1e-9  # a relabelling this near to the data's own statistic reaches it


class Outcome(NamedTuple):
    statistic: float
    pvalue: float
    blocks: Units
    resampler: Resampler


def _blocks(turns: Host, size: int) -> list[Host]:
    """Rows of one turn stay together, in the block where the first of them falls."""
    order = np.argsort(turns, kind="stable")
    block = np.searchsorted(turns[order], turns[order]) // size
    parts = np.split(order, np.flatnonzero(np.diff(block)) + 1)
    full = parts if len(order) >= (block[-1] + 1) * size else parts[:-1]
    return [rows for rows in full if len(rows) >= _FEWEST - 1][:_MOST_BLOCKS]


def _cut(turns: Sequence[Host], paired: bool, covariates: int) -> Units:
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
    return Units((first, second), codes % len(first) if paired else codes)


def _inner_products(samples: Sequence[Sample], blocks: Units, problem: Scan) -> Host:
    like, sizes, p = problem.like, blocks.sizes, samples[0].width
    xp, n, dtype, each = arrays.namespace(like), int(sizes.sum()), problem.work_dtype, []
    stored = xp.float32 if n * p * min(n, p) >= LARGE else dtype
    for sample, parts in zip(samples, blocks.parts, strict=True):
        # A fit to the whole sample would make its blocks alike, so each has its own.
        rows, Z = (
            sample.with_rows(sample.rows, covariates=None).adjusted(dtype).whole(),
            sample.covariates,
        )
        index = arrays.indices(np.concatenate(parts), like)
        noise = (resolution.ABSORBED * arrays.epsilon(dtype)) ** 2 * xp.sum(rows * rows, axis=0)
        for cut in linalg.runs(map(len, parts)):
            block = xp.take(rows, index[cut], axis=0)
            if Z is not None:
                block = (
                    Sample.of(block, True, xp.take(Z, index[cut], axis=0)).adjusted(dtype).whole()
                )
            each.append(xp.astype(_network.standardised(block, noise), stored, copy=False))
    by_rows, inside = n * n * (p + len(sizes)) < p * p * (n + len(sizes) ** 2), None
    if by_rows:
        inside = arrays.to_device(np.repeat(np.eye(len(sizes)), sizes, axis=0), each[0])
    return arrays.fetch(_network.inner_products(each, inside))[0]


def _within_groups(K: Host, first: Host) -> Host:
    """For each labelling: the U-statistic, over its estimated deviation if there is an estimate."""
    K = K - K[~np.eye(len(K), dtype=bool)].mean()
    np.fill_diagonal(K, 0)
    sides = [1.0 * first, 1.0 * ~first]
    sums, squares, (m, n) = (
        [b @ K for b in sides],
        [b @ K**2 for b in sides],
        [b[0].sum() for b in sides],
    )
    across = np.vecdot(sums[0], sides[1])
    statistic, variance = -2 * across / (m * n), np.zeros(len(first))
    for b, own, squared, k in zip(sides, sums, squares, (m, n), strict=True):
        total = np.vecdot(own, b)
        statistic = statistic + total / (k * (k - 1))
        # Szekely and Rizzo's U-centring gives tr(Sigma^2) without bias.
        centred = np.vecdot(squared, b) - 2 * np.vecdot(own**2, b) / (k - 2)
        variance += 2 * (centred + total**2 / ((k - 1) * (k - 2))) / (k * (k - 3)) / (k * (k - 1))
    if min(m, n) < _FEWEST:
        return np.asarray(statistic)
    centred = np.vecdot(squares[0], sides[1]) + across**2 / (m * n)
    centred -= np.vecdot(sums[0] ** 2, sides[1]) / m + np.vecdot(sums[1] ** 2, sides[0]) / n
    return np.asarray(statistic / np.sqrt(variance + 4 * centred / ((m - 1) * (n - 1)) / (m * n)))


def _of_pairs(K: Host, first: Host) -> Host:
    """Each labelling's U-statistic of paired blocks' differences, whose signs it flips."""
    n = len(K) // 2
    D, signs = K[:n, :n] + K[n:, n:] - K[:n, n:] - K[n:, :n], 2.0 * first[:, :n] - 1
    np.fill_diagonal(D, 0)
    return np.asarray(np.vecdot(signs @ D, signs) / np.sqrt(2 * np.sum(D**2)))


def _relabelled(samples: Sequence[Sample], blocks: Units, problem: Scan) -> Outcome:
    options, K = problem.options, _inner_products(samples, blocks, problem)
    units = Resampler.of_units(blocks, options.rng, options.n_permutations, may_enumerate=True)

    def statistic(labellings: Host) -> tuple[Host, Host]:
        values = np.nan_to_num((_of_pairs if blocks.paired else _within_groups)(K, labellings == 0))
        return values, values

    null = resampling.null_distribution(Statistic(statistic, _BATCH, K), units)
    observed = float(statistic(units.own[None])[0][0])
    reached = np.sum(null >= observed - _TIE * max(abs(observed), 1))
    return Outcome(observed, float((1 + reached) / (1 + units.total)), blocks, units)


def outcome(problem: Scan) -> Outcome:
    options, design, counts = problem.options, problem.design, problem.counts
    size = sum(counts) * len(problem.columns) * (4 if arrays.is_narrow(problem.work_dtype) else 8)
    replace(problem.budget(), matrices=0).holding(
        _ROW_COPIES * size, "The test of the whole network"
    )
    samples, rng = problem.prepared(problem.samples), np.random.default_rng(options.rng)
    if (subjects := design.subjects) is not None:  # their rows now follow each other
        parts = [
            [np.arange(cut.start, cut.stop) for cut in linalg.runs(map(len, own))]
            for own in subjects.parts
        ]
        return _relabelled(samples, replace(subjects, parts=parts), problem)
    # Rows are assigned to blocks at random, but those of one cluster stay together.
    units = np.arange(sum(counts)) if design.clusters is None else design.clusters
    turns = np.split(rng.permutation(units.max() + 1)[units], counts[:1])
    fitted = 0 if samples[0].covariates is None else samples[0].covariates.shape[-1]
    at_random = _cut(turns, bool(options.paired), fitted)
    if not options.serial:
        return _relabelled(samples, at_random, problem)
    # Stretches of time miss slow drifts, and frequencies miss bursts. Each covers for the other.
    in_time = _relabelled(samples, _cut(list(map(np.arange, counts)), False, fitted), problem)

    def turned(rows: Any) -> Array | None:
        return (
            None if rows is None else spectrum(Sample.of(rows).adjusted(problem.work_dtype).whole())
        )

    spectra = [Sample.of(turned(s.rows), True, turned(s.covariates)) for s in samples]
    return max(in_time, _relabelled(spectra, at_random, problem), key=lambda found: found.pvalue)
