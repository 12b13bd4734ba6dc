"""The one route of every call: read, summarise, choose, fit, infer, correct."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .. import _choices
from .._checks import dependence, gaussian, own_scales, rare, responses
from .._fit import thinned
from .._fit.problem import Problem
from .._fit.regression import Regression, ResponseSketches
from .._fit.scan import Scan
from .._fit.sketches import Sketches
from .._infer import analytic, paper, permutation, robust, subjects
from .._infer.evidence import Evidence
from .._infer.robust import RobustFit
from .._input import reading
from .._notes import Note, optional
from .._options import Options
from .._rows.sample import Sample
from ..backend import arrays
from ..backend.arrays import full_precision
from ..backend.shards import Processes

Kind = TypeVar("Kind", bound=Problem)
_FEW_ROWS = 20  # in a sample: with fewer, even twice the standard deviation mostly goes unseen
_CLEAR_HIT = 1e-3  # an adjusted p-value that noise too slight to be seen does not give
PAIRED = (
    "The samples' rows look paired: row i of one is like row i of the other.",
    "If they are, pass {paired=True}, which has far more power.",
    "{paired=False} turns this check off.",
)
DRIFT = (
    "the features' levels drift, or come in long runs, down the rows.",
    "If the rows are in time order, pass {serial=True}; if the runs are donors or batches, name "
    "them in {subjects=} or {covariates=}.",
    "If independent rows were merely sorted, pass {serial=False}.",
)
_BLURRED = (
    "Some columns are nearly a linear function of each other, which this method treats as a "
    "constraint. A change inside that relation cannot be seen.",
    '{method="robust"} tests with the constraint and without it.',
)
DEFAULT_REASON = "it allows for heavy tails and unequal variances"
_SERIAL = "neighbouring rows are alike, as in a series"


def _agreed(options: Options, X1: Any) -> Options:
    """Processes that share the rows, or the shuffles, all take the first one's seed."""
    workers = arrays.processes(X1) if options.client is None else options.client
    if not isinstance(workers, Processes):
        return options
    return replace(options, client=workers, rng=workers.exchange(options.rng)[0])


def scan(X1: Any, X2: Any, options: Options) -> Scan:
    """Read and summarise the samples of a scan."""
    return screened(read(X1, X2, options))


def read(X1: Any, X2: Any, options: Options, may_be_batch: bool = False) -> reading.Input:
    return reading.read((X1, X2), _agreed(options, X1), may_be_batch)


def screened(data: reading.Input) -> Scan:
    options = data.options
    with full_precision(data.like):
        problem = Scan.of(data).on_device()
    if problem.draws is not None:
        with full_precision(problem.like):
            at_once = options.subjects is not None and options.choices() & {*_choices.QUESTIONS}
            problem = thinned.stacked(problem)[0] if at_once else thinned.draw(problem, 0)
    on_card = arrays.free_memory(problem.like) is not None
    if on_card and options.fits_all_features and not (problem.may_be_wide and problem.is_wide):
        problem.budget().require(np.dtype("float32"))  # before the checks of the rows can fill it
    if options.transform and options.fits_all_features and options.by is None:
        with full_precision(problem.like):
            return problem.with_dependence_found()
    return problem


def regression(given: Sequence[Any], options: Options, uses_t: bool = True) -> Regression:
    """Read and summarise X1, X2, y1 and y2."""
    data = reading.read(given, _agreed(options, given[0]))
    with full_precision(data.like):
        return Regression.of(data, uses_t).on_device()


def examined(problem: Scan, notes: list[str]) -> dependence.Seen:
    """What the rows show against their independence, unless their units were named."""
    if problem.options.subjects is None and problem.options.clusters is None:
        with optional("The check of independence", notes):
            return _examiner(problem).seen()
    return dependence.Seen()


def has_bursts(problem: Scan) -> bool:
    """Whether large rows come in runs, as in returns. Their correlations then come and go too."""
    options, design = problem.options, problem.design
    free = options.serial is None and design.clusters is None and design.subjects is None
    return free and min(problem.counts) >= dependence.FEWEST_ROWS and _examiner(problem).bursts()


def _examiner(problem: Scan) -> dependence.Examiner:
    """That of the rows as they were read."""
    plain = replace(problem, options=replace(problem.options, transform=None))
    return dependence.Examiner(problem.options, problem.samples, dependence.scale_of(plain))


def allowing_for(problem: Kind, seen: dependence.Seen) -> tuple[Kind, str | None, list[str]]:
    """Choose the units: the problem with those that were seen, the reason, and any warnings."""
    options, design, reason = problem.options, problem.design, None
    notes: list[str] = [Note(*PAIRED)] if seen.paired else []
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


class _Rows:
    """What the checks see of a problem: its prepared samples and, in a single test, its noise."""

    def __init__(
        self, problem: Problem, samples: Sequence[Sample], sketches: Sketches | None
    ) -> None:
        self.problem, self.samples, self.sketches = problem, samples, sketches

    @cached_property
    def shapes(self) -> tuple[list[gaussian.Shape], list[gaussian.Shape]]:
        sketches, dtype = self.sketches, self.problem.work_dtype
        jointly = sketches is None or self.problem.options.transform == "rank"
        columns = gaussian.of_columns(self.samples, dtype, jointly)
        noise = gaussian.of_residuals(sketches) if isinstance(sketches, ResponseSketches) else []
        return columns, noise

    def departures(self, chance: float, evidence: Evidence | None = None) -> list[str]:
        problem, (columns, noise) = self.problem, self.shapes
        hits = evidence is None or bool(evidence.reject.any())
        if noise:
            if evidence is not None:
                noise = gaussian.less_explained(noise, evidence.scores.f2)
            return gaussian.against_test(self.samples, columns, noise, chance, hits)
        if evidence is not None and evidence.pvalue_adjusted is not None:
            hits = bool(np.any(evidence.reject & (evidence.pvalue_adjusted > _CLEAR_HIT)))
        as_given = self.samples is problem.samples and problem.samples[0].covariates is None
        return gaussian.against_scan(columns, problem.extents if as_given else (), chance, hits)


def _method(rows: _Rows) -> tuple[str, str]:
    """The default's method, and why. Only a single test chooses it by looking at the rows."""
    problem = rows.problem
    if problem.sigma is not None:
        return "analytic", "sigma is given"
    if not problem.has_rows:
        return "analytic", "Moments keep no rows, which robust p-values need"
    if isinstance(problem, Scan):
        return "robust", DEFAULT_REASON
    if against := rows.departures(gaussian.TO_CHOOSE):
        return "robust", ", and ".join(against)
    reason = "nothing was found against Gaussian noise of equal variance"
    few = min(problem.counts) < _FEW_ROWS
    return "analytic", reason + (", though so few rows can show very little" if few else "")


# Each gives the tests' p-values, and corrects them for their number.
_METHODS: dict[str, Any] = {
    "analytic": analytic.infer,
    "paper": paper.infer,
    "robust": robust.of_responses,
    "subjects": subjects.infer,
}


def _doubts(rows: _Rows, evidence: Evidence) -> list[str]:
    """Warnings of what a method that assumes something of the noise did not allow for."""
    if evidence.null_maxima is None:
        reasons = rows.departures(gaussian.TO_WARN, evidence)
    else:
        reasons = gaussian.against_shuffles(*rows.shapes)
    return gaussian.warning(reasons, rows.problem.has_rows)


def decide(problem: Kind, examine: bool = True) -> tuple[Kind, Sketches | RobustFit, Evidence]:
    """Choose, fit, infer and correct. ``examine`` checks what the method assumes of the rows."""
    with full_precision(problem.like):
        return _decide(problem, examine)


def _decide(problem: Kind, examine: bool) -> tuple[Kind, Sketches | RobustFit, Evidence]:
    seen, notes, remarks, reason = dependence.Seen(), list[str](), list[str](), None
    asked, of_modifier = problem.options, problem.design.modifier is not None
    # A modifier's cells depend on whether the rows are a series. A single test shows its noise
    # only once it is fitted.
    samples = problem.samples if of_modifier else problem.prepared(problem.samples)
    sketches = problem.sketch(samples) if problem.responses else None
    if examine and asked.subjects is None and asked.clusters is None:
        with optional("The check of independence", notes):
            seen = dependence.examine(problem, samples, sketches.noise() if sketches else ())
        problem, reason, doubts = allowing_for(problem, seen)
        notes += doubts
    samples = problem.prepared(samples) if of_modifier else samples
    rows, chosen = _Rows(problem, samples, sketches), problem.options.inference == "auto"
    if chosen:
        method, reason = _method(rows)
        problem = replace(problem, options=replace(problem.options, method=method))
    fitted: Sketches | RobustFit
    if not (isinstance(problem, Scan) and problem.options.inference == "robust"):
        fitted, evidence = _by_sketches(problem, samples, sketches)
        sees_relations = problem.options.inference == "robust" and asked.test != "dense"
        is_blurred = fitted.fit.columns.blurred and not sees_relations
    elif asked.test == "sparse":
        fitted = robust.fit(problem, samples)
        evidence, is_blurred = robust.infer(problem, fitted), False
    else:
        fitted, evidence, is_blurred = robust.with_dense_test(problem, samples)
    if is_blurred:
        notes.append(Note(*_BLURRED))
    inference = problem.options.inference
    plain = chosen and inference == "analytic" and problem.has_rows and problem.sigma is None
    if examine and evidence.unchecked and not plain:
        with optional("The check of Gaussian noise", notes):
            doubts = _doubts(rows, evidence)
            notes, plain = notes + doubts, not doubts and evidence.null_maxima is None
    if examine and problem.scaled_apart and evidence.reject.any():
        with optional("The check of the samples' scales", notes):
            notes += _of_own_scales(problem, samples, fitted, evidence)
    if examine and isinstance(problem, Regression):
        with optional("The check of the responses", notes):
            doubts, remarks = responses.notes(problem)
            notes += doubts
    if examine and inference == "robust" and isinstance(problem, Scan) and evidence.reject.any():
        notes += rare.warning(problem) if rare.has_many_covariates(problem) else []
    if seen.drift and not seen.serial and evidence.reject.any():
        notes.append(Note(*DRIFT, false_hits=True))
    settings: dict[str, Any] = {"method": "permutation" if inference == "subjects" else inference}
    settings |= {"draws": 1} if problem.draws else {}
    settings |= units(problem) | evidence.settings | ({"method_reason": reason} if reason else {})
    notes, remarks = evidence.notes + notes, evidence.remarks + remarks
    evidence = replace(evidence, settings=settings, notes=notes, remarks=remarks, gaussian=plain)
    return problem, fitted, evidence


def _by_sketches(
    problem: Problem, samples: Sequence[Sample], sketches: Sketches | None
) -> tuple[Sketches, Evidence]:
    sketches = sketches or problem.sketch(samples)
    if problem.options.inference != "permutation":
        return sketches, _METHODS[problem.options.inference](problem, sketches)
    shuffle = permutation.planned(problem, sketches)
    if problem.responses or sketches.fit.budget.allows_one_block(sketches.fit.dtype):
        return sketches, shuffle()
    del sketches  # each shuffle needs the room of a fit, so the data's own is made again afterwards
    evidence = shuffle()
    return problem.sketch(samples), evidence


def _of_own_scales(
    problem: Problem, samples: Sequence[Sample], fitted: Sketches | RobustFit, evidence: Evidence
) -> list[str]:
    """This check needs the exact fit, which a robust scan makes only here."""
    if not isinstance(fitted, RobustFit):
        return own_scales.warning(fitted, evidence, problem.options.alpha)
    assert isinstance(problem, Scan)
    sketches = problem.sketch_if_rows_allow(samples)
    return own_scales.warning(sketches, evidence, problem.options.alpha) if sketches else []
