"""A problem's rows as ``robust`` takes them, in blocks that suit their storage and the memory."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._fit.problem import Problem
from .._fit.scan import Scan
from .._memory import SMALLEST_BLOCK
from .._rows import matrices, source
from .._rows.sample import Sample, loaded
from .._rows.source import Source
from ..backend import arrays, linalg, rowwise
from ..backend.arrays import Array, DType
from ..data.memory import BATCH_ON_HOST
from ..data.rows import Block, HeldRows, Merge, Rows, StoredRows, Terms, block_of
from ..robust import pairs, scan

# What is alive at once, as measured on NumPy and on CuPy.
_MATRICES = 5  # p x p: the correlations, two smoothers, and two on the way to one of those
_THIN_MATRICES = 8  # n x p, in their place, with more features than rows
_DRAW_MATRICES = 3  # for each comparison: the draws' scores, their slopes, and one on the way
_ROW_COPIES = 3  # of rows that are held: the weighted, the clipped, and one on the way
_DEPENDENT_COPIES = 4  # more, for clusters or a series: in their order, and what is made of that
_STRIP_COPIES = 2
_BLOCK_COPIES = 6  # of a block of rows that is read from storage
_OF_TEST_ON_HOST, _OF_TEST_ON_CARD = 7, 16  # rows of p numbers, for each test of a block
_RESIDUAL_COPIES = _WEIGHT_COPIES = 3
_TERM_COPIES = 6  # of a pair's terms, if it has a design factor
_BATCH_ON_CARD = 2**26  # numbers in the rows of the scans made at once
# A longer series is taken in windows, if they have this many rows: a year of days fits thrice.
_LONGEST_HELD, _SHORTEST_WINDOW, _LONGEST_WINDOW = 2**27, 1000, 2**14


class Heights(NamedTuple):
    rows: int | None  # that are read at once; None if all are held
    tests: int  # nodes, or responses


def _fixed_rows(like: Array, n: int, p: int) -> float:
    """The memory that no choice of blocks can spare, in rows of p numbers."""
    rows = (_THIN_MATRICES + _ROW_COPIES) * n if p > n else _MATRICES * p
    return rows * arrays.matrices_held(like) / _MATRICES


def scans_at_once(batch: Scan, like: Array) -> int:
    """As many as keep a card busy, or as stay in a CPU's cache; and at most as many as fit."""
    n, p, count = sum(batch.counts), len(batch.columns), batch.samples[0].rows.batch[0]
    usual = _BATCH_ON_CARD if arrays.is_on_card(like) else BATCH_ON_HOST
    usual = min(usual // (p * max(n, p)), count)
    each = _fixed_rows(like, n, p) + _OF_TEST_ON_CARD * p + (_ROW_COPIES + _RESIDUAL_COPIES) * n
    budget = replace(batch.budget().on(like), matrices=0)
    most = max(int(min(usual, budget.spare_rows(batch.dtype, 2 * usual * each) / 2 / each)), 1)
    return -(-count // -(-count // most))  # parts of one size, since each size would be compiled


def heights(
    problem: Problem, samples: Sequence[Sample], dtype: DType, tests: int, draws: int = 0
) -> Heights:
    """Refuses a problem that cannot fit. All sizes are in rows of p numbers."""
    like, n, p, design = problem.like, sum(problem.counts), samples[0].width, problem.design
    batch = math.prod((problem.responses or samples)[0].rows.batch)
    is_wide, is_dependent = p > n and not problem.responses, _is_dependent(problem)
    fixed = _fixed_rows(like, n, p) * math.prod(samples[0].rows.batch)
    fixed += _DRAW_MATRICES * len(design.contrasts) * tests * (draws > 0)
    budget = replace(problem.budget(*samples), matrices=fixed / p)
    budget.require(dtype)

    is_fused = arrays.is_on_card(like) or arrays.compiles(like)
    of_pairs = (_OF_TEST_ON_CARD if is_fused else _OF_TEST_ON_HOST) * len(samples) / 2
    if is_fused and design.trends is not None:  # each group has a weight in each comparison
        of_pairs += _WEIGHT_COPIES * design.trends.size
    usual = scan.usual_block_height(like, batch, n, p * len(samples) // 2)
    strip = (rowwise.strip_numbers(like) or math.inf) / p
    of_residuals = _RESIDUAL_COPIES + _DEPENDENT_COPIES * is_dependent
    if is_dependent and (is_fused or problem.options.memory_limit):
        of_residuals += _TERM_COPIES * pairs.count_for(tests, p)  # no strips keep them small
    if is_dependent and (arrays.compiles(like) or problem.options.memory_limit):
        usual = max(usual // pairs.FEWEST_PAIRS, SMALLEST_BLOCK)
    of_test = of_pairs + of_residuals * n / p

    # The rows are copied most often before the matrices are there, and in strips.
    at_first = (_ROW_COPIES + (dtype != problem.dtype)) * n - (_MATRICES - 1) * p
    at_first += _STRIP_COPIES * min(strip, max(problem.counts))
    held = 0 if is_wide else max(at_first, (_ROW_COPIES - 1) * n)
    held += _DEPENDENT_COPIES * is_dependent * n
    spare = budget.spare_rows(dtype, batch * (held + of_test * min(usual, tests))) / batch
    if_held = Heights(None, int(np.clip((spare - held) / of_test, SMALLEST_BLOCK, usual)))

    # Each block of tests costs three readings, so the tests get most of the room.
    room = budget.spare_rows(dtype, batch * (of_pairs + 2 * _BLOCK_COPIES) * p) / batch
    nodes = int(np.clip(0.75 * room / of_pairs, SMALLEST_BLOCK, max(tests, p)))
    of_row = _BLOCK_COPIES + _DEPENDENT_COPIES * is_dependent + of_residuals * min(nodes, tests) / p
    rows = int(np.clip((room - nodes * of_pairs) / of_row, SMALLEST_BLOCK, n))

    if not is_dependent:
        in_storage = any(own.rows.is_streamed or own.rows.is_spooled for own in samples)
        fits = spare > held + of_test * min(tests, scan.FEWEST_NODES)
        return if_held if is_wide or (fits and not in_storage) else Heights(rows, nodes)
    need = held + of_test * min(tests, SMALLEST_BLOCK)
    has_windows = design.clusters is None and design.times is None and not is_wide
    if has_windows and rows >= _SHORTEST_WINDOW and (spare < need or n * p > _LONGEST_HELD):
        return Heights(min(rows, _LONGEST_WINDOW), nodes)
    purpose = (
        "Allowing for a series" if problem.options.serial else "Summing over clusters or pairs"
    )
    budget.with_rows(batch * need).require(dtype, purpose)
    return if_held


def _is_dependent(problem: Problem) -> bool:
    return bool(problem.options.serial) or problem.design.clusters is not None


def in_memory(samples: Sequence[Sample], heights: Heights) -> Sequence[Sample]:
    """Streams that are to be held are loaded together, since they may share one reading."""
    if heights.rows is None and any(own.rows.is_streamed for own in samples):
        return loaded(samples)
    return samples


def rows_of(samples: Sequence[Sample], height: int | None, responses: Sequence[Array] = ()) -> Rows:
    """Any ``responses`` are each sample's, as (..., rows, responses)."""
    bases = [None if own.covariates is None else own.covariate_basis().columns for own in samples]
    as_block = partial(_as_block, bases, responses, samples[0].center)
    if height is None:
        each = enumerate(samples)
        return HeldRows(tuple(as_block(i, slice(0, s.count), _whole(s.rows)) for i, s in each))
    sources = [own.rows.in_blocks(height) for own in samples]
    return StoredRows(tuple(own.count for own in samples), partial(_read, sources, as_block))


def _as_block(
    bases: Sequence[Array], responses: Sequence[Array], center: bool, group: int, cut: slice, X: Any
) -> Block:
    covariates = None if bases[group] is None else matrices.cut_rows(bases[group], cut)
    block = block_of(X, covariates, center=center)
    if not responses:
        return block
    return block._replace(residuals=linalg.turned(matrices.cut_rows(responses[group], cut)))


def _on_block(
    function: Callable[[int, Block], Terms], as_block: Any, group: int, cut: slice, X: Any
) -> Terms:
    return function(group, as_block(group, cut, X))


def _read(
    sources: Sequence[Source], as_block: Any, function: Callable[[int, Block], Terms], merge: Merge
) -> list[Terms]:
    return source.reduce(sources, partial(_on_block, function, as_block), merge)


def _whole(rows: Source) -> Array:
    return rows.dense() if rows.values is None or rows.is_sparse else matrices.dense(rows.values)
