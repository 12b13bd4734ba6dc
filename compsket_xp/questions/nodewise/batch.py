"""A batch of scans. Each equals that scan alone, and is corrected by itself."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ... import corrections
from ..._notes import Note, spelt
from ...backend import arrays, linalg
from ...backend.arrays import Array, Host, full_precision
from ...core import constraint_search
from ...corrections import Level
from ...data import checks, gross_values, heights, screening
from ...data.columns import DEPENDENT, OK, STATUS, set_aside_note
from ...data.group import Group
from ...data.inputs.batches import TOKENS
from ...data.inspection import dependence, values
from ...data.inspection.remedies import inspected
from ...data.samples import Samples
from ...evidence import Evidence, ListedPairs
from .batch_result import ScanBatch, label_of
from .kept import Kept
from .result import ScanResult
from .route import Route

Shape = tuple[int, ...]

# The fields of `Evidence` that have an entry for each scan.
_BY_SCAN = """statistic reject sigma pair_counts pvalue log_pvalue pvalue_adjusted threshold
fallback largest dof status used constraints""".split()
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


def shape_of(samples: Samples) -> Shape:
    """That of the batch, which is empty for one scan."""
    own = [group.rows.batch for group in samples.groups] if samples.has_rows else []
    try:
        shape = np.broadcast_shapes(*own)
    except ValueError:
        shapes = " and ".join(map("{} {}".format, samples.called, own))
        statement = "The batch shapes disagree: {shapes}. They must broadcast."
        raise ValueError(Note(statement, TOKENS, shapes=shapes)) from None
    if 0 in shape:
        raise ValueError(f"The batch shape {shape} is empty, so there is nothing to scan.")
    return shape


def scanned(samples: Samples, shape: Shape, route: Route) -> ScanBatch:
    """Many scans at once where the method has batch axes, and else one after another."""
    _refuse_options(route)
    with full_precision(samples.like):
        each = zip(samples.groups, samples.called, strict=True)
        extents = [checks.finite(own.extent(), label, samples.names) for own, label in each]
    groups = [_flat(group, shape) for group in samples.groups]
    extents = [(_by_scan(low, shape), _by_scan(high, shape)) for low, high in extents]
    batch = _Batch(replace(samples, groups=groups, extents=extents), shape, route)

    first = batch.alone(0)
    if batch.has_batch_axes(first) and (result := batch.together(first)) is not None:
        return result
    return ScanBatch.of_results(list(map(batch.result_alone, range(math.prod(shape)))), shape)


def _refuse_options(route: Route) -> None:
    way_out = "Leave it out, or make the scans one at a time."
    if route.features.filters:
        option = spelt("min_variance" if route.features.top is None else "top")
        raise ValueError(f"{option} would choose other features in each scan. {way_out}")
    if route.shuffles.checkpoint is not None:
        raise ValueError(f"{spelt('checkpoint')} saves the shuffles of one scan. {way_out}")


def _flat(group: Group, shape: Shape) -> Group:
    """With one batch axis. What all scans share is not repeated in memory."""
    if group.rows.is_streamed or group.rows.is_spooled:
        raise ValueError("Beside a batch, the other sample must be in memory too. Load it first.")

    def flat(x: Array) -> Array:
        xp, matrix = arrays.namespace(x), x.shape[-2:]
        with arrays.on_device(x):
            return xp.reshape(xp.broadcast_to(x, (*shape, *matrix)), (-1, *matrix))

    rows, Z = group.rows, group.covariates
    values = rows.dense() if rows.values is None or rows.is_sparse else rows.values
    return group.with_rows(flat(values), covariates=Z if Z is None or Z.ndim == 2 else flat(Z))


def _by_scan(values: Host, shape: Shape) -> Host:
    return np.broadcast_to(values, (*shape, values.shape[-1])).reshape(-1, values.shape[-1])


def _some(batch: Samples, scans: int | slice) -> Samples:
    def of(group: Group) -> Group:
        Z = group.covariates
        Z = Z if Z is None or Z.ndim == 2 else Z[scans, ...]
        return group.with_rows(group.rows.values[scans, ...], covariates=Z)

    extents = [(low[scans], high[scans]) for low, high in batch.extents]
    with arrays.on_device(batch.like):
        return replace(batch, groups=list(map(of, batch.groups)), extents=extents)


def _on_device(samples: Samples) -> Samples:
    with full_precision(samples.like):
        return screening.on_device(samples)


def _joined(parts: Sequence[Evidence]) -> Evidence:
    if len(parts) == 1:
        return parts[0]
    present = (name for name in _BY_SCAN if getattr(parts[0], name) is not None)
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(own, name) for own in parts]) for name in present
    }
    if pairs := [own.pairs for own in parts if own.pairs is not None]:
        joined["pairs"] = ListedPairs(*map(np.concatenate, zip(*pairs, strict=True)))
    joined["notes"] = list(dict.fromkeys(note for own in parts for note in own.notes))
    return replace(parts[0], looks_gaussian=all(own.looks_gaussian for own in parts), **joined)


def _of_scan(evidence: Evidence, scan: int) -> Evidence:
    present = (name for name in _BY_SCAN if getattr(evidence, name) is not None)
    own: dict[str, Any] = {name: getattr(evidence, name)[scan] for name in present}
    overall = corrections.smallest(own["pvalue"]) if "pvalue" in own else None
    pairs = None if evidence.pairs is None else evidence.pairs.at(scan)
    return replace(evidence, pairs=pairs, overall_pvalue=overall, notes=[], **own)


@dataclass(frozen=True)
class _Batch:
    samples: Samples  # with one batch axis
    shape: Shape
    route: Route

    @contextlib.contextmanager
    def _naming(self, scan: int) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            statement, advice = (
                "In scan {scan} of the batch: {error}",
                TOKENS * (len(self.shape) == 1),
            )
            note = Note(statement, advice, scan=label_of(scan, self.shape), error=error)
            raise type(error)(note) from None

    def alone(self, scan: int) -> Samples:
        with self._naming(scan):
            return self.route.screened(_some(self.samples, scan))

    def result_alone(self, scan: int) -> ScanResult:
        samples = self.alone(scan)
        with self._naming(scan):
            return self.route.result(self.route.decided(samples), ScanResult)

    def has_batch_axes(self, first: Samples) -> bool:
        """Whether every scan takes the same steps, whatever its values."""
        method, units = self.route.method, first.units
        is_exact = method.name in ("analytic", "paper") or (
            method.name == "auto" and not method.is_default
        )
        are_plain = not (units.are_dependent or units.subjects or first.transform or first.reads)
        is_only_scan = not (self.route.features.log_normalize or self.route.mann_whitney)
        return (is_exact or bool(method.allows_for)) and are_plain and is_only_scan

    def together(self, first: Samples) -> ScanBatch | None:
        """A feature that is set aside stays in its place. None if some scan needs its own fit."""
        width, count = len(first.names), math.prod(self.shape)
        whole = replace(
            self.samples,
            settings=first.settings,
            columns=np.arange(width),
            nodes=first.nodes,
            status=np.full(width, OK),
        )
        with full_precision(whole.like):
            whole = screening.with_dtypes(
                screening.with_allowance(whole), bool(self.route.method.allows_for)
            )

        parts, notes = [], list(whole.notes)
        for cut in linalg.pieces(count, heights.scans_at_once(first, count)):
            some = _on_device(_some(whole, cut))
            with full_precision(some.like):
                notes += self._doubts(some, cut.start)
                if (evidence := self._tested(some)) is None:
                    return None
            parts.append(evidence)

        evidence = _joined(parts)
        with full_precision(whole.like):
            notes += (
                set_aside_note(evidence.status, whole.names)
                + gross_values.doubts(whole)
                + evidence.notes
            )
            whole.refuse_doubts(notes)
            kept = Kept.of(whole, self.route.sigma(whole))
        each = partial(_result_of_scan, kept, evidence, self.route.level)
        return ScanBatch(each, self.shape, evidence, STATUS[evidence.status[:, first.nodes]], notes)

    def _tested(self, some: Samples) -> Evidence | None:
        """None if a scan fails, or may obey a constraint. Alone, it then says what is wrong."""
        try:
            _, evidence, fit = self.route.tested(some)
        except ValueError:
            return None
        if fit is None:
            return evidence
        has_dependence = constraint_search.suspected(fit.condition, fit.columns) or np.any(
            evidence.status == DEPENDENT
        )
        return None if has_dependence or np.any(evidence.tested.sum(axis=-1) == 0) else evidence

    def _doubts(self, some: Samples, start: int) -> list[str]:
        """The robust score refuses a scan that needs a remedy of its own, and the others warn.

        The scans share the chance of a false alarm.
        """
        count, notes = math.prod(self.shape), []
        suspects = dependence.examine_batch(some, count) | values.may_hold_codes(some)
        for scan in (start + np.flatnonzero(suspects)).tolist():
            alone = self.alone(scan)
            seen, cause = dependence.examine(alone, scans=count), None
            if seen.serial or seen.drift or seen.copies is not None:
                cause = _SERIES if seen.copies is None else _COPIES
            elif seen.paired and alone.is_default:
                cause = _PAIRS
            if cause and self.route.method.allows_for:
                with self._naming(scan):
                    raise ValueError(Note(*cause))
            if cause:
                label = label_of(scan, self.shape)
                notes += [f"In scan {label}: {note}" for note in inspected(alone, ())[1]]
        return notes


def _result_of_scan(kept: Kept, evidence: Evidence, level: Level, scan: int) -> ScanResult:
    samples = _some(kept.unchecked, scan)
    exposed = () if kept.is_copy else samples.groups
    samples = _on_device(samples)
    return ScanResult(
        samples, _of_scan(evidence, scan), level, Kept(samples, kept.sigma, kept.is_copy, exposed)
    )
