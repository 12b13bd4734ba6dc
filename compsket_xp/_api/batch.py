"""A batch of scans. Each equals that scan alone, and is corrected by itself."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import dependence, rare, values
from .._fit.columns import OK, STATUS, set_aside_note
from .._fit.problem import dtypes
from .._fit.scan import Scan
from .._infer import blocks, robust
from .._infer.robust import RobustFit
from .._input import checks, gross_values
from .._input.batches import TOKENS
from .._input.reading import Input
from .._notes import Note
from .._results import readings
from .._results.batch import ScanBatch, label_of
from .._results.scan import ScanResult
from .._rows.resolution import Extent
from .._rows.sample import Sample
from ..backend import arrays, linalg
from ..backend.arrays import Array, DType, Host
from ..robust.nodes import NodePairs
from . import route

Shape = tuple[int, ...]
_NOT_IN_A_BATCH = {
    "top": "would choose other features in each scan",
    "min_variance": "would choose other features in each scan",
    "checkpoint": "saves the shuffles of one scan",
}
_SERIES = (
    "neighbouring rows are alike, as in a series, which needs a variance of its own.",
    "Scan it alone, or pass {serial=True} for all scans. If the order of the rows means nothing, "
    "pass {serial=False}.",
)
_PAIRS = (
    "row i of one sample is like row i of the other.",
    "If they are pairs, scan it alone, or pass {paired=True} for all scans. If not, pass "
    "{paired=False}.",
)
_COPIES = (
    "some rows repeat others, and have to count as one with them.",
    "Scan it alone, or drop the copies.",
)


def shape_of(data: Input) -> Shape:
    """That of the batch, which is empty for one scan."""
    own = [sample.rows.batch for sample in data.samples] if data.has_rows else []
    try:
        shape = np.broadcast_shapes(*own)
    except ValueError:
        shapes = " and ".join(map("{} {}".format, data.called, own))
        statement = "The batch shapes disagree: {shapes}. They must broadcast."
        raise ValueError(Note(statement, TOKENS, shapes=shapes)) from None
    if 0 in shape:
        raise ValueError(f"The batch shape {shape} is empty, so there is nothing to scan.")
    return shape


@contextlib.contextmanager
def _naming(scan: Any, shape: Shape) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        statement, advice = "In scan {scan} of the batch: {error}", TOKENS * (len(shape) == 1)
        raise type(error)(
            Note(statement, advice, scan=label_of(scan, shape), error=error)
        ) from None


def _flat(sample: Sample, shape: Shape) -> Sample:
    """With one batch axis. What all scans share is not repeated in memory."""
    if sample.rows.is_streamed or sample.rows.is_spooled:
        raise ValueError("Beside a batch, the other sample must be in memory too. Load it first.")

    def flat(x: Array) -> Array:
        xp, matrix = arrays.namespace(x), x.shape[-2:]
        with arrays.on_device(x):
            return xp.reshape(xp.broadcast_to(x, (*shape, *matrix)), (-1, *matrix))

    rows, Z = sample.rows, sample.covariates
    values = rows.dense() if rows.values is None or rows.is_sparse else rows.values
    return sample.with_rows(flat(values), covariates=Z if Z is None or Z.ndim == 2 else flat(Z))


def _by_scan(values: Host, shape: Shape) -> Host:
    return np.broadcast_to(values, (*shape, values.shape[-1])).reshape(-1, values.shape[-1])


def _part(samples: Sequence[Sample], scans: int | slice) -> list[Sample]:
    def of(sample: Sample) -> Sample:
        Z = sample.covariates
        Z = Z if Z is None or Z.ndim == 2 else Z[scans, ...]
        return sample.with_rows(sample.rows.values[scans, ...], covariates=Z)

    with arrays.on_device(samples[0].like):
        return list(map(of, samples))


def _alone(data: Input, scan: Any) -> Scan:
    return route.screened(replace(data, samples=_part(data.samples, int(scan))))


def scan(data: Input, shape: Shape) -> ScanBatch:
    for name, reason in _NOT_IN_A_BATCH.items():
        if getattr(data.options, name) is not None:
            statement = f"{{{name}}} {reason}. Leave it out, or make the scans one at a time."
            raise ValueError(Note(statement))
    with arrays.full_precision(data.like):
        each = zip(data.samples, data.called, strict=True)
        extents = [checks.finite(sample.extent(), label, data.names) for sample, label in each]
    data = replace(data, samples=[_flat(sample, shape) for sample in data.samples])

    with _naming(0, shape):
        first = _alone(data, 0)
    options = data.options
    needs_own_checks = first.reads is not None or options.log_normalize or options.mann_whitney
    if options.is_plain_robust_scan and not needs_own_checks:
        ends = [(_by_scan(low, shape), _by_scan(high, shape)) for low, high in extents]
        return _together(data, first, ends, shape)
    results = []
    for scan in range(math.prod(shape)):
        with _naming(scan, shape):
            results.append(ScanResult(*route.decide(_alone(data, scan) if scan else first)))
    return ScanBatch.of_results(results, shape)


@dataclass(frozen=True)
class _Scans:
    """The results of a batch's scans, each of which is made when it is asked for."""

    whole: Scan
    is_copy: bool
    found: NodePairs
    dtype: DType
    settings: dict[str, Any]

    def __call__(self, scan: int) -> ScanResult:
        problem, found = _some(self.whole, scan), NodePairs(*(x[scan] for x in self.found))
        fitted = RobustFit(problem.samples, found, self.dtype, is_kept=True, is_copy=self.is_copy)
        with arrays.full_precision(problem.like):
            evidence = robust.infer(problem, fitted)
        return ScanResult(problem, fitted, replace(evidence, settings=self.settings))


def _some(whole: Scan, scans: int | slice) -> Scan:
    extents = [(low[scans], high[scans]) for low, high in whole.extents]
    problem = replace(whole, samples=_part(whole.samples, scans), extents=extents)
    with arrays.full_precision(problem.like):
        return problem.on_device()


def _together(data: Input, first: Scan, extents: list[Extent], shape: Shape) -> ScanBatch:
    """The robust score of many scans at once. A feature that is set aside stays in its place."""
    data, width = (
        replace(data, options=replace(data.options, chosen_method="robust")),
        len(data.names),
    )
    whole = Scan(
        **vars(data),
        **dtypes(data, extents),
        columns=np.arange(width),
        nodes=first.nodes,
        status=np.full(width, OK),
        extents=extents,
    )

    found = list[NodePairs]()
    for cut in linalg.pieces(math.prod(shape), blocks.scans_at_once(whole, first.like)):
        problem = _some(whole, cut)
        with arrays.full_precision(problem.like):
            _require_plain_rows(data, problem, cut.start, shape)
            fitted = robust.fit(problem, problem.prepared(problem.samples))
        found.append(fitted.found)
    fitted = replace(fitted, found=NodePairs(*map(np.concatenate, zip(*found, strict=True))))
    for scan in np.flatnonzero(fitted.has_failed | (fitted.found.tested.sum(axis=-1) < 2)):
        with _naming(scan, shape):  # alone, it says what is wrong
            route.decide(_alone(data, scan))

    settings = {"method": "robust", "units": "rows"}
    if first.options.method == "auto":
        settings["method_reason"] = route.DEFAULT_REASON
    with arrays.full_precision(data.like):
        evidence = robust.infer(whole, fitted)
        notes = data.notes + set_aside_note(fitted.status, data.names)
        notes += _doubts(whole, evidence.reject.any(axis=-1))
        data.options.refuse_doubts(notes)
        samples, is_copy = readings.kept(whole, whole.samples)
    whole = readings.without_inputs(replace(whole, samples=samples))
    scans = _Scans(whole, is_copy, fitted.found, fitted.dtype, settings)
    return ScanBatch(scans, shape, evidence, STATUS[fitted.status[:, first.nodes]], notes)


def _require_plain_rows(data: Input, some: Scan, start: int, shape: Shape) -> None:
    """Refuse a scan that needs a remedy of its own. The chance of a false alarm is shared."""
    scans = math.prod(shape)
    suspects = dependence.examine_batch(some, scans) | values.may_hold_codes(some)
    for scan in start + np.flatnonzero(suspects):
        with _naming(scan, shape):
            alone = _alone(data, scan)
            own = dependence.examine(alone, alone.samples, scans=scans)
            if own.serial or own.drift or own.copies is not None:
                raise ValueError(Note(*(_SERIES if own.copies is None else _COPIES)))
            if own.paired and data.options.is_default:
                raise ValueError(Note(*_PAIRS))


def _doubts(whole: Scan, has_hits: Any) -> list[str]:
    notes = gross_values.notes(whole, whole.samples, whole.extents)
    if has_hits.any() and rare.has_many_covariates(whole):
        notes += rare.warning(_some(whole, int(np.argmax(has_hits))))
    return notes
