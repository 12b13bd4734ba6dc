"""Whether two networks differ at all: Chen and Qin's U-statistic on blocks' own correlations.

Equal regressions imply equal correlation matrices. The p-value comes from relabelling the blocks.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backend import arrays, linalg
from .._backend.arrays import Array, Host
from .._backend.cosine import spectrum
from .._fit.exact import LARGE
from .._fit.scan import Scan
from .._input.checks import TooFewRows
from .._input.subjects import Subjects
from .._memory import Budget
from .._rows import resolution
from .._rows.sample import Sample
from ..core import _network
from . import relabellings

_BLOCKS = 12  # of the smaller sample: enough to relabel, and each as large as can be
_MOST_BLOCKS = 20 * _BLOCKS  # of the larger: more would add little to the smaller one's accuracy
_FEWEST = 4  # rows in a block, for a correlation; and blocks in a sample, for a variance
FEWEST_ROWS = _FEWEST**2
_ROW_COPIES = 5  # that are alive at once
_TIE = 1e-9  # a relabelling this near to the data's own statistic reaches it


class Outcome(NamedTuple):
    statistic: float
    pvalue: float
    blocks: Subjects
    distinct: int  # relabellings


def _blocks(turns: Host, size: int) -> list[Host]:
    """Rows of one turn stay together, in the block where the first of them falls."""
    order = np.argsort(turns, kind="stable")
    block = np.searchsorted(turns[order], turns[order]) // size
    parts = np.split(order, np.flatnonzero(np.diff(block)) + 1)
    full = parts if len(order) >= (block[-1] + 1) * size else parts[:-1]
    return [rows for rows in full if len(rows) >= _FEWEST - 1][:_MOST_BLOCKS]


def _cut(turns: Sequence[Host], paired: bool, covariates: int) -> Subjects:
    """Each sample's rows in the order of their ``turns``, cut into blocks of about one size."""
    if (fewest := min(map(len, turns))) < FEWEST_ROWS:
        raise TooFewRows(
            f"Too few rows: network_test needs {FEWEST_ROWS} in each sample, not {fewest}."
        )
    size = max(fewest // _BLOCKS, _FEWEST + covariates, min(2 * covariates, fewest // _FEWEST // 2))
    if fewest < _FEWEST * size:
        raise TooFewRows(
            f"Too few rows: network_test fits the {covariates} columns of covariates in each block "
            f"of rows, and so needs {_FEWEST * size} rows in each sample. Use fewer covariates."
        )
    first, second = (_blocks(own, size) for own in turns)
    if min(len(first), len(second)) < 2:
        raise TooFewRows("Too few rows: one cluster holds nearly all of a sample. Use subjects=.")
    return Subjects((first, second), paired, None)


def _inner_products(samples: Sequence[Sample], blocks: Subjects, problem: Scan) -> Host:
    like, sizes, p = problem.like, blocks.sizes, samples[0].width
    xp, n, dtype, each = arrays.namespace(like), int(sizes.sum()), problem.work_dtype, []
    stored = xp.float32 if n * p * min(n, p) >= LARGE else dtype
    for sample, parts in zip(samples, blocks.parts, strict=True):
        # A fit to the whole sample would make its blocks alike, so each has its own.
        rows, Z = replace(sample, covariates=None).adjusted(dtype).whole(), sample.covariates
        index = arrays.indices(np.concatenate(parts), like)
        noise = (resolution.ABSORBED * arrays.epsilon(dtype)) ** 2 * xp.sum(rows * rows, axis=0)
        for cut in linalg.runs(map(len, parts)):
            block = xp.take(rows, index[cut], axis=0)
            if Z is not None:
                block = Sample(block, True, xp.take(Z, index[cut], axis=0)).adjusted(dtype).whole()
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
    """The same for the differences of paired blocks, whose signs are flipped."""
    n = len(K) // 2
    D, signs = K[:n, :n] + K[n:, n:] - K[:n, n:] - K[n:, :n], 2.0 * first[:, :n] - 1
    np.fill_diagonal(D, 0)
    return np.asarray(np.vecdot(signs @ D, signs) / np.sqrt(2 * np.sum(D**2)))


def _relabelled(samples: Sequence[Sample], blocks: Subjects, problem: Scan) -> Outcome:
    options, K = problem.options, _inner_products(samples, blocks, problem)
    ways = relabellings.of_subjects(blocks, options.n_permutations, options.rng)
    values = np.nan_to_num((_of_pairs if blocks.paired else _within_groups)(K, ways.first))
    pvalue = np.mean(values >= values[0] - _TIE * max(abs(values[0]), 1))
    return Outcome(float(values[0]), float(pvalue), blocks, ways.distinct)


def outcome(problem: Scan) -> Outcome:
    options, counts, p = problem.options, problem.counts, len(problem.columns)
    budget = Budget.on_device(problem.like, p, options.memory_limit)
    replace(budget, matrices=_ROW_COPIES * sum(counts) / p).require(problem.work_dtype)
    samples, rng = problem.transformed_samples(), np.random.default_rng(options.rng)
    if (subjects := problem.subjects) is not None:  # their rows now follow each other
        first, second = (
            [np.arange(n)[c] for c in linalg.runs(map(len, parts))]
            for n, parts in zip(counts, subjects.parts, strict=True)
        )
        return _relabelled(samples, replace(subjects, parts=(first, second)), problem)
    # Rows are dealt out at random, but those of one cluster stay together.
    units = np.arange(sum(counts)) if problem.clusters is None else problem.clusters
    turns = np.split(rng.permutation(units.max() + 1)[units], counts[:1])
    fitted = 0 if samples[0].covariates is None else samples[0].covariates.shape[-1]
    dealt = _cut(turns, bool(options.paired), fitted)
    if not options.serial:
        return _relabelled(samples, dealt, problem)
    # Stretches of time miss slow drifts, and frequencies miss bursts. Each covers for the other.
    in_time = _relabelled(samples, _cut(list(map(np.arange, counts)), False, fitted), problem)

    def turned(rows: Array | None) -> Array | None:
        return None if rows is None else spectrum(Sample(rows).adjusted(problem.work_dtype).whole())

    spectra = [Sample(turned(s.dense()), True, turned(s.covariates)) for s in samples]
    return max(in_time, _relabelled(spectra, dealt, problem), key=lambda found: found.pvalue)
