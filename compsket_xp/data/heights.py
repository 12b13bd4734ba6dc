"""The heights of the robust score's blocks. All sizes here are in rows of p numbers."""

import math
from typing import NamedTuple

import numpy as np

from ..backend import arrays, rowwise
from ..backend.arrays import Array, DType
from .memory import BATCH_ON_HOST, SMALLEST_BLOCK, USUAL_MATRICES
from .samples import Samples

# What is alive at once, as measured on NumPy and on CuPy.
_THIN_MATRICES = 8  # n x p, in place of the p x p ones, with more features than rows
_DRAW_MATRICES = 3  # for each comparison: the draws' scores, their slopes, and one on the way
_ROW_COPIES = 3  # of rows that are held: the weighted, the clipped, and one on the way
_DEPENDENT_COPIES = 4  # more, for clusters or a series: in their order, and what is made of that
_STRIP_COPIES = 2
_BLOCK_COPIES = 6  # of a block of rows that is read from storage
_OF_TEST_ON_HOST, _OF_TEST_ON_CARD = 7, 16  # for each test of a block
_RESIDUAL_COPIES = _WEIGHT_COPIES = 3
_TERM_COPIES = 6  # of a pair's terms, if it has a design factor
_SHARE_OF_TESTS = 0.75  # of the room, since each block of tests costs three readings of the rows
_FEWEST_HELD_TESTS = 256  # in a block: rows are held only if they leave room for so many
_DENSE_MATRICES, _DENSE_ROW_COPIES = 8, 4  # of the dense test, with those of its exact fit
_BATCH_ON_CARD = 2**26  # numbers in the rows of the scans made at once
# A longer series is taken in windows, if they have this many rows: a year of days fits thrice.
_LONGEST_HELD, _SHORTEST_WINDOW, _LONGEST_WINDOW = 2**27, 1000, 2**14


class Heights(NamedTuple):
    rows: int | None  # that are read at once; None if all are held
    tests: int  # nodes, or responses


def _of_matrices(like: Array, n: int, p: int) -> float:
    """What no choice of blocks can spare."""
    rows = (_THIN_MATRICES + _ROW_COPIES) * n if p > n else USUAL_MATRICES * p
    return rows * arrays.matrices_held(like) / USUAL_MATRICES


def scans_at_once(scan: Samples, count: int) -> int:
    """Of so many like this one: enough to keep a card busy, or to stay in a CPU's cache."""
    n, p = sum(scan.counts), len(scan.names)
    usual = (_BATCH_ON_CARD if arrays.is_on_card(scan.like) else BATCH_ON_HOST) // (p * max(n, p))
    each = (
        _of_matrices(scan.like, n, p) + _OF_TEST_ON_CARD * p + (_ROW_COPIES + _RESIDUAL_COPIES) * n
    )
    most = max(int(min(usual, count, scan.room.spare_rows(0, scan.dtype) / 2 / each)), 1)
    return -(-count // -(-count // most))  # parts of one size, since each size would be compiled


def of_score(samples: Samples, dtype: DType, tests: int, usual: int, pairs: int) -> Heights:
    """For so many `tests`, with so many `pairs` each. The `usual` height is the quickest."""
    like, n, p, room = samples.like, sum(samples.counts), samples.width, samples.room
    groups, is_dependent = samples.groups, samples.units.are_dependent
    batch = math.prod((samples.responses or groups)[0].rows.batch)
    is_wide = p > n and not samples.responses
    fixed = _of_matrices(like, n, p) * math.prod(groups[0].rows.batch)
    fixed += _DRAW_MATRICES * len(samples.contrasts) * tests * (samples.draws is not None)
    spare = room.spare_rows(fixed, dtype) / batch

    is_fused = arrays.is_on_card(like) or arrays.compiles(like)
    of_pairs = (_OF_TEST_ON_CARD if is_fused else _OF_TEST_ON_HOST) * len(groups) / 2
    if is_fused and samples.trends is not None:  # each group has a weight in each comparison
        of_pairs += _WEIGHT_COPIES * samples.trends.size
    of_residuals = _RESIDUAL_COPIES + _DEPENDENT_COPIES * is_dependent
    if is_dependent and (is_fused or room.allowance.is_limit):
        of_residuals += _TERM_COPIES * pairs  # no strips keep them small
    if is_dependent and (arrays.compiles(like) or room.allowance.is_limit):
        usual = max(usual // pairs, SMALLEST_BLOCK)
    of_test = of_pairs + of_residuals * n / p

    # The rows are copied most often before the matrices are there, and in strips.
    strip = min((rowwise.strip_numbers(like) or math.inf) / p, max(samples.counts))
    at_first = (_ROW_COPIES + (dtype != samples.dtype)) * n - (USUAL_MATRICES - 1) * p
    held = 0 if is_wide else max(at_first + _STRIP_COPIES * strip, (_ROW_COPIES - 1) * n)
    held += _DEPENDENT_COPIES * is_dependent * n
    if_held = Heights(None, int(np.clip((spare - held) / of_test, SMALLEST_BLOCK, usual)))

    nodes = int(np.clip(_SHARE_OF_TESTS * spare / of_pairs, SMALLEST_BLOCK, max(tests, p)))
    of_row = _BLOCK_COPIES + _DEPENDENT_COPIES * is_dependent + of_residuals * min(nodes, tests) / p
    rows = int(np.clip((spare - nodes * of_pairs) / of_row, SMALLEST_BLOCK, n))
    if not is_dependent:
        in_storage = any(own.rows.is_streamed or own.rows.is_spooled for own in groups)
        fits = spare > held + of_test * min(tests, _FEWEST_HELD_TESTS)
        return if_held if is_wide or (fits and not in_storage) else Heights(rows, nodes)

    need = held + of_test * min(tests, SMALLEST_BLOCK)
    has_windows = samples.units.clusters is None and samples.times is None and not is_wide
    if has_windows and rows >= _SHORTEST_WINDOW and (spare < need or n * p > _LONGEST_HELD):
        return Heights(min(rows, _LONGEST_WINDOW), nodes)
    holder = "Allowing for a series" if samples.units.serial else "Summing over clusters or pairs"
    room.spare_rows(fixed + batch * need, dtype, holder)
    return if_held


def for_dense_test(samples: Samples) -> Samples:
    """With any stream loaded, since it would be read some ten times. Refuses what cannot fit."""
    samples.room.spare_rows(_DENSE_MATRICES * samples.width, samples.work_dtype)
    return (
        samples.loaded("The robust dense test", _DENSE_ROW_COPIES)
        if samples.is_streamed
        else samples
    )
