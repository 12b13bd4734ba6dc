"""Hands a scan of independent rows to ``robust``, in blocks that suit its storage and memory."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import corrections
from .._fit.columns import CONSTANT, DEPENDENT, OK, ONE_SIDED
from .._fit.exact import LARGE
from .._fit.fit import Route
from .._fit.scan import Scan
from .._fit.sketches import FullSketches, Scores
from .._input.checks import TooFewRows
from .._memory import SMALLEST_BLOCK
from .._notes import Note
from .._rows import matrices, source
from .._rows.sample import Sample, loaded
from .._rows.source import Source
from ..backend import arrays, rowwise
from ..backend.arrays import Array, DType, Host
from ..data.rows import Block, HeldRows, Merge, Rows, StoredRows, Terms, block_of
from ..robust import nodes as robust_nodes
from ..robust import scan
from ..robust.nodes import NodePairs
from ..robust.traceable import FEWEST_ROWS
from . import analytic, dense
from .evidence import Evidence

# What is alive at once, as measured on NumPy and on CuPy.
_MATRICES = 5  # p x p: the correlations, two smoothers, and two on the way to one of those
_THIN_MATRICES = 8  # n x p, in their place, with more features than rows
_ROW_COPIES = 3  # of rows that are held: the weighted, the clipped, and one on the way
_STRIP_COPIES = 2
_BLOCK_COPIES = 6  # of a block of rows that is read from storage
_OF_NODE_ON_HOST, _OF_NODE_ON_CARD = 7, 16  # rows of p numbers, for each node of a block
_RESIDUAL_COPIES = 3
_BATCH_ON_HOST, _BATCH_ON_CARD = 2**19, 2**26  # numbers in the rows of the scans made at once
_NOT_FINITE = (
    "The pooled fit failed in {name}, since the features are too nearly dependent.",
    'Pass {dtype="float64"}, or drop the features that others determine.',
)


@dataclass(frozen=True)
class RobustFit:
    """What a robust scan leaves for its result."""

    samples: Sequence[Sample]  # as they were scanned
    found: NodePairs  # of the nodes that are in play
    dtype: DType
    # For one scan of a batch: the batch has kept its samples, and has or has not copied them.
    is_kept: bool = False
    is_copy: bool = False
    exact_status: Host | int = OK  # of each column in the exact fit, if the dense test made one

    @property
    def has_failed(self) -> Host:
        return np.asarray(np.isnan(self.found.score).any(axis=(-2, -1)))

    @property
    def status(self) -> Host:
        groups = self.found.varying_groups
        kinds = [self.found.tested, groups == 0, groups < len(self.samples)]
        return np.select(kinds, [self.exact_status, CONSTANT, ONE_SIDED], DEPENDENT)

    @property
    def route(self) -> Route:
        return Route(
            like=arrays.token(self.samples[0].like),
            is_widened=False,
            name=f"ridge, {arrays.dtype_name(self.dtype)}",
            constraints=int(self.found.constraints.max()),
            features=int(self.found.tested.sum(axis=-1).max()),
            notes=[],
        )


def applies(problem: Scan) -> bool:
    options, design = problem.options, problem.design
    is_plain = not options.serial and design.clusters is None and design.modifier is None
    return options.inference == "robust" and is_plain and not problem.draws


def work_dtype(problem: Scan) -> DType:
    """The ridges are well conditioned, so a large scan takes float32 unless a dtype is named."""
    is_large = sum(problem.counts) * len(problem.columns) ** 2 >= LARGE
    if is_large and problem.options.dtype is None:
        return arrays.namespace(problem.like).float32
    return problem.dtype


class _Blocks(NamedTuple):
    rows: int | None  # that are read at once; None if all are held
    nodes: int


def _fixed_rows(like: Array, n: int, p: int) -> float:
    """The memory that no choice of blocks can spare, in rows of p numbers."""
    rows = (_THIN_MATRICES + _ROW_COPIES) * n if p > n else _MATRICES * p
    return rows * arrays.matrices_held(like) / _MATRICES


def scans_at_once(batch: Scan, like: Array) -> int:
    """As many as keep a card busy, or as stay in a CPU's cache; and at most as many as fit."""
    n, p, count = sum(batch.counts), len(batch.columns), batch.samples[0].rows.batch[0]
    usual = _BATCH_ON_CARD if arrays.is_on_card(like) else _BATCH_ON_HOST
    usual = min(usual // (p * max(n, p)), count)
    each = _fixed_rows(like, n, p) + _OF_NODE_ON_CARD * p + (_ROW_COPIES + _RESIDUAL_COPIES) * n
    budget = replace(batch.budget().on(like), matrices=0)
    most = max(int(min(usual, budget.spare_rows(batch.dtype, 2 * usual * each) / 2 / each)), 1)
    return -(-count // -(-count // most))  # parts of one size, since each size would be compiled


def _blocks(problem: Scan, samples: Sequence[Sample], dtype: DType) -> _Blocks:
    """Refuses a scan that cannot fit. All sizes are in rows of p numbers."""
    like, n, p = problem.like, sum(problem.counts), samples[0].width
    scans, is_wide = math.prod(samples[0].rows.batch), p > n
    budget = replace(problem.budget(*samples), matrices=scans * _fixed_rows(like, n, p) / p)
    budget.require(dtype)

    is_fused = arrays.is_on_card(like) or arrays.compiles(like)
    of_pairs = _OF_NODE_ON_CARD if is_fused else _OF_NODE_ON_HOST
    of_node, usual = of_pairs + _RESIDUAL_COPIES * n / p, scan.usual_block_height(like, scans, n, p)
    # The rows are copied most often before the matrices are there, and in strips.
    strips = _STRIP_COPIES * min((rowwise.strip_numbers(like) or n * p) / p, max(problem.counts))
    at_first = (_ROW_COPIES + (dtype != problem.dtype)) * n + strips - (_MATRICES - 1) * p
    held = 0 if is_wide else max(at_first, (_ROW_COPIES - 1) * n)
    spare = budget.spare_rows(dtype, scans * (held + of_node * min(usual, p))) / scans
    in_storage = any(own.rows.is_streamed or own.rows.is_spooled for own in samples)
    if is_wide or (not in_storage and spare > held + of_node * min(p, scan.FEWEST_NODES)):
        return _Blocks(None, int(np.clip((spare - held) / of_node, SMALLEST_BLOCK, usual)))
    # Each block of nodes costs three readings, so the nodes get most of the room.
    spare = budget.spare_rows(dtype, scans * (of_pairs + 2 * _BLOCK_COPIES) * p) / scans
    nodes = int(np.clip(0.75 * spare / of_pairs, SMALLEST_BLOCK, p))
    rows = (spare - nodes * of_pairs) / (_BLOCK_COPIES + _RESIDUAL_COPIES * nodes / p)
    return _Blocks(int(np.clip(rows, SMALLEST_BLOCK, n)), nodes)


def _on_block(
    function: Callable[[int, Block], Terms],
    bases: Sequence[Array],
    center: bool,
    group: int,
    cut: slice,
    block: Any,
) -> Terms:
    covariates = None if bases[group] is None else matrices.cut_rows(bases[group], cut)
    return function(group, block_of(block, covariates, center=center))


def _read(
    sources: Sequence[Source],
    bases: Sequence[Array],
    center: bool,
    function: Callable[[int, Block], Terms],
    merge: Merge,
) -> list[Terms]:
    return source.reduce(sources, partial(_on_block, function, bases, center), merge)


def _whole(rows: Source) -> Array:
    return rows.dense() if rows.values is None or rows.is_sparse else matrices.dense(rows.values)


def _rows(samples: Sequence[Sample], height: int | None) -> Rows:
    center = samples[0].center
    bases = [None if own.covariates is None else own.covariate_basis().columns for own in samples]
    if height is not None:
        sources = [own.rows.in_blocks(height) for own in samples]
        return StoredRows(
            tuple(own.count for own in samples), partial(_read, sources, bases, center)
        )
    each = zip(samples, bases, strict=True)
    return HeldRows(tuple(block_of(_whole(own.rows), Z, center=center) for own, Z in each))


def _require_rows(samples: Sequence[Sample]) -> None:
    for sample in samples:
        left = sample.count - sample.center - sample.spent - FEWEST_ROWS
        if sample.covariates is not None and left < sample.covariates.shape[-1]:
            left -= arrays.to_host(sample.covariate_basis().rank).max()
        if left < 0:
            raise TooFewRows(
                f"Too few rows: each sample needs {FEWEST_ROWS} rows beyond its intercept and "
                f"covariates, and one has {sample.count} in all. Add rows, or use fewer covariates."
            )


def fit(problem: Scan, samples: Sequence[Sample]) -> RobustFit:
    """``samples`` are the problem's, once they are prepared."""
    _require_rows(samples)
    dtype, (_, nodes) = work_dtype(problem), problem.nodes_in_play()
    blocks = _blocks(problem, samples, dtype)
    if blocks.rows is None and any(own.rows.is_streamed for own in samples):
        samples = loaded(samples)
    pooled = scan.pool(
        _rows(samples, blocks.rows),
        center=samples[0].center,
        dtype=dtype,
        spent=tuple(float(own.spent) for own in samples),
        block_height=blocks.nodes,
    )
    is_constrained = problem.constraints is not None
    found = robust_nodes.strongest_pairs(pooled, nodes, blocks.nodes, is_constrained=is_constrained)
    fitted = RobustFit(samples, found, dtype)
    if fitted.has_failed.ndim == 0 and fitted.has_failed:
        raise ValueError(Note(*_NOT_FINITE, name=arrays.dtype_name(dtype)))
    if found.tested.ndim == 1:
        problem.require_two(fitted.status)
    return fitted


def infer(problem: Scan, fitted: RobustFit) -> Evidence:
    found, options, (in_play, nodes) = fitted.found, problem.options, problem.nodes_in_play()

    def by_test(values: Host) -> Host:
        placed = np.full((*values.shape[:-1], len(in_play)), np.nan)
        placed[..., in_play] = values
        return placed

    adjusted = by_test(robust_nodes.adjusted_pvalues(found, nodes, options.correction))
    log_p, sigma, rows = by_test(found.log_pvalue), by_test(found.sigma), sum(problem.counts)
    sizes = sigma * rows**0.5, by_test(found.tests), np.array([rows])
    return Evidence(
        scores=Scores(np.nan * sigma, *sizes, None, arrays.epsilon(fitted.dtype)),
        statistic=by_test(found.statistic),
        reject=adjusted <= options.alpha,
        sigma=sigma,
        pvalue=np.exp(log_p),
        log_pvalue=log_p,
        pvalue_adjusted=adjusted,
        overall_pvalue=corrections.smallest(np.exp(log_p)),
        unchecked=False,
    )


def with_dense_test(problem: Scan, samples: Sequence[Sample]) -> tuple[RobustFit, Evidence, bool]:
    """The dense test rests on the exact fit, and the last result says if that blurs a relation."""
    sketches, options = problem.sketch(samples), problem.options
    assert isinstance(sketches, FullSketches)
    scores, columns, notes = sketches.sizes(), sketches.fit.columns, sketches.fit.notes()
    statistic, log_p, doubt = dense.scores(sketches, scores, options.center)
    del sketches
    fitted = replace(fit(problem, samples), exact_status=columns.status)
    if options.test == "adaptive":
        statistic, log_p = analytic.adaptive(np.asarray(infer(problem, fitted).log_pvalue), log_p)
    evidence = analytic.from_log_pvalues(problem, scores, statistic, log_p)
    notes += [doubt] if doubt and evidence.reject.any() else []
    is_blurred = columns.blurred and options.test == "dense"
    return fitted, replace(evidence, unchecked=False, notes=notes), is_blurred
