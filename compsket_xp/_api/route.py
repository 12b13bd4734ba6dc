"""The one route of every call: read, summarise, choose, fit, infer, correct."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .. import _choices
from .._backend.arrays import full_precision
from .._checks import dependence, gaussian, own_scales
from .._checks.heavy_tails import OUTLIERS
from .._checks.variances import Doubt
from .._fit.problem import Problem
from .._fit.regression import Regression
from .._fit.scan import Scan
from .._fit.sketches import FullSketches, Sketches
from .._infer import analytic, paper, permutation, robust, subjects
from .._infer.evidence import Evidence
from .._input import reading
from .._notes import Note, optional
from .._options import Options

Kind = TypeVar("Kind", bound=Problem)
# The chance of leaving the exact t on Gaussian data. That costs only a little time and power,
# whereas keeping it wrongly gives false hits, so this is far higher than a warning's.
_FALSE_ALARM = 0.004
_WIDE = 500  # features: with fewer, the analytic scores take only milliseconds
_FEW_ROWS = 20  # in a sample: with fewer, even twice the standard deviation mostly goes unseen
_PAIRED = (
    "The samples' rows look paired: row i of one is like row i of the other.",
    "If they are, pass {paired=True}, which has far more power.",
    "{paired=False} turns this check off.",
)
_DRIFT = (
    "the features' levels drift, or come in long runs, down the rows.",
    "If the rows are in time order, pass {serial=True}; if the runs are donors or batches, name "
    "them in {subjects=} or {covariates=}.",
    "If independent rows were merely sorted, pass {serial=False}.",
)
_SERIAL = "neighbouring rows are alike, as in a series"


def scan(X1: Any, X2: Any, options: Options) -> Scan:
    """Read and summarise the samples of a scan."""
    data = reading.read((X1, X2), options)
    with full_precision(data.like):
        problem = Scan.of(data).on_device()
    if options.transform and not options.choices() & {"neighbors", "network_test", "by"}:
        with full_precision(problem.like):
            return problem.with_dependence_found()
    return problem


def regression(given: Sequence[Any], options: Options, uses_t: bool = True) -> Regression:
    """Read and summarise X1, X2, y1 and y2."""
    data = reading.read(given, options)
    with full_precision(data.like):
        return Regression.of(data, uses_t).on_device()


def allowing_for(problem: Kind, seen: dependence.Seen) -> tuple[Kind, str | None, list[str]]:
    """Choose the units: the problem with those that were seen, the reason, and any warnings."""
    options, design, reason = problem.options, problem.design, None
    notes: list[str] = [Note(*_PAIRED)] if seen.paired else []
    if seen.serial and _choices.accepts(options.choices("serial")):
        options, reason = replace(options, serial=True), f"{_SERIAL}, so the variance is serial"
    elif seen.serial:
        notes.append(
            Note(
                "{seen}, which this call cannot allow for. To go on, {way}.",
                "If the order means nothing, pass {serial=False}.",
                seen=_SERIAL,
                way=_choices.advice(options.choices("serial")),
                false_hits=True,
            )
        )
    if (copies := seen.copies) is not None:
        text = f"{len(copies) - len(np.unique(copies))} of {len(copies)} rows repeat others"
        # An excerpt does not show all copies. Those that follow each other are serial too.
        complete = len(copies) == sum(problem.counts) and not options.shuffles_rows
        if complete and _choices.accepts(options.choices("clusters")):
            options, design = replace(options, clusters=copies), replace(design, clusters=copies)
            reason = f"{text}, and count as one with them"
        elif not options.serial or np.sum(np.diff(copies) == 0) < (len(copies) - copies.max()) / 2:
            advice = "To go on, drop the copies, or name them in {clusters=}."
            statement = "{seen}, which this call cannot allow for."
            notes.append(Note(statement, advice, seen=text, false_hits=True))
    return replace(problem, options=options, design=design), reason, notes


def units(problem: Problem) -> dict[str, object]:
    """The settings that say what was taken to be independent."""
    options, design = problem.options, problem.design
    if design.clusters is not None:
        kind = "pairs" if options.paired else "clusters"
        return {"units": kind, "clusters": len(np.unique(design.clusters))}
    return {"units": "subjects" if design.subjects else "frequencies" if options.serial else "rows"}


def _because(evidence: Evidence, method: str, reason: str) -> Evidence:
    return replace(evidence, settings={"method": method, "method_reason": reason})


def _by_the_data(problem: Problem, sketches: FullSketches) -> Evidence:
    """Choose the method: the exact t if the noise looks Gaussian of one variance, else robust."""
    if problem.sigma is not None or not problem.has_rows:
        given = problem.sigma is not None
        reason = "sigma is given" if given else "Moments keep no rows, which robust p-values need"
        return _because(analytic.infer(problem, sketches), "analytic", reason)
    doubt = Doubt(problem.options.alpha, _FALSE_ALARM, at_weak_hits=1)
    # A large scan is spared its analytic scores, and so gets only the first of its reasons.
    if sketches.fit.budget.width >= _WIDE and gaussian.plain_outliers(sketches, doubt):
        return _because(robust.infer(problem, sketches), "robust", OUTLIERS)
    # The sparse test comes first: it costs least, and mostly shows that no other is needed.
    for test in dict.fromkeys(["sparse", problem.options.test]):
        evidence = analytic.from_log_pvalues(problem, *analytic.evaluate(sketches, test))
        against = gaussian.departures(sketches, evidence, doubt._replace(dense=test != "sparse"))
        if against:
            reason = ", and ".join(against.values())
            return _because(robust.infer(problem, sketches), "robust", reason)
    reason = "nothing was found against Gaussian noise of equal variance"
    if min(problem.counts) < _FEW_ROWS:
        reason += ", though so few rows can show very little"
    return _because(replace(evidence, unchecked=False, gaussian=True), "analytic", reason)


# Each gives the tests' p-values, and corrects them for their number.
_METHODS: dict[str, Any] = {
    "auto": _by_the_data,
    "analytic": analytic.infer,
    "paper": paper.infer,
    "robust": robust.infer,
    "subjects": subjects.infer,
}


def decide(problem: Kind, examine: bool = True) -> tuple[Kind, Sketches, Evidence]:
    """Fit, infer and correct. ``examine`` checks what the method assumes of the rows, too."""
    seen, notes, reason = dependence.Seen(), list[str](), None
    with full_precision(problem.like):
        sketches, options = problem.sketch(), problem.options
        if examine and options.subjects is None and options.clusters is None:
            with optional("The check of independence", notes):
                seen = dependence.examine(problem, sketches)
            problem, reason, doubts = allowing_for(problem, seen)
            notes += doubts
        inference = problem.options.inference
        if inference != "permutation":
            evidence = _METHODS[inference](problem, sketches)
        elif options.memory_limit is None:
            evidence = permutation.planned(problem, sketches)()
        else:  # each shuffle needs the room of a fit, so the data's own is made again afterwards
            shuffle = permutation.planned(problem, sketches)
            del sketches
            evidence, sketches = shuffle(), problem.sketch()
        if examine and evidence.unchecked and isinstance(sketches, FullSketches):
            with optional("The check of Gaussian noise", notes):
                doubts = gaussian.warning(sketches, evidence, options.alpha, problem.has_rows)
                plain = not doubts and evidence.null_maxima is None
                notes, evidence = notes + doubts, replace(evidence, gaussian=plain)
        if examine and problem.scaled_apart:
            with optional("The check of the samples' scales", notes):
                notes += own_scales.warning(sketches, evidence, options.alpha)
    if seen.drift and not seen.serial and evidence.reject.any():
        notes.append(Note(*_DRIFT, false_hits=True))
    settings: dict[str, Any] = {"method": "permutation" if inference == "subjects" else inference}
    settings |= units(problem) | evidence.settings | ({"method_reason": reason} if reason else {})
    return problem, sketches, replace(evidence, settings=settings, notes=evidence.notes + notes)
