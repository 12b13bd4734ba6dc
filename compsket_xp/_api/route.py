"""The one route of every call: read, summarise, choose, fit, infer, correct."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from .. import _choices
from .._checks import dependence, gaussian, own_scales, rare, responses, units, values
from .._fit import thinned
from .._fit.problem import Problem
from .._fit.regression import Regression, ResponseSketches
from .._fit.scan import Scan
from .._fit.sketches import Sketches
from .._infer import analytic, logistic, paper, permutation, robust, subjects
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
_BLURRED = (
    "Some columns are nearly a linear function of each other, which this method treats as a "
    "constraint. A change inside that relation cannot be seen.",
    '{method="robust"} tests with the constraint and without it.',
)
DEFAULT_REASON = "it allows for heavy tails and unequal variances"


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


def _inspected(data: reading.Input, screen: Callable[[reading.Input], Kind]) -> Kind:
    """The problem on its device, after any remedy that its values call for."""
    with full_precision(data.like):
        problem = screen(data)
        if (mended := values.mended(data, problem)) is not None:
            del problem
            problem = screen(mended)
        problem.options.refuse_doubts(problem.notes)
        return problem.on_device()


def screened(data: reading.Input) -> Scan:
    problem = _inspected(data, Scan.of)
    options = problem.options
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
    return _inspected(data, partial(Regression.of, uses_t=uses_t))


def with_units_seen(problem: Scan) -> tuple[Scan, units.Remedies]:
    """For a question about plain correlations: what its rows show, unless their units are named."""
    units.announce_too_few_subjects(problem)
    seen, notes = dependence.Seen(), list[str]()
    if problem.options.subjects is None and problem.design.clusters is None:
        with optional("The check of independence", notes):
            seen = dependence.examine_as_read(problem)
    problem, (reason, doubts) = units.allowing_for(problem, seen)
    return problem, units.Remedies(reason, notes + doubts)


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


def _method(rows: _Rows, kinds: responses.Responses | None) -> tuple[str, str]:
    """The default's method, and why. Only a single test chooses it by looking at the rows."""
    problem = rows.problem
    if problem.sigma is not None:
        return "analytic", "sigma is given"
    if not problem.has_rows:
        return "analytic", "Moments keep no rows, which robust p-values need"
    if isinstance(problem, Scan):
        return "robust", DEFAULT_REASON
    is_plain = problem.options.test == "sparse" and not problem.options.transform
    if kinds and kinds.are_logistic and is_plain:
        return "logistic", logistic.REASON
    if against := rows.departures(gaussian.TO_CHOOSE):
        return "robust", ", and ".join(against)
    reason = "nothing was found against Gaussian noise of equal variance"
    few = min(problem.counts) < _FEW_ROWS
    return "analytic", reason + (", though so few rows can show very little" if few else "")


# Each gives the tests' p-values, and corrects them for their number.
_METHODS: dict[str, Any] = {
    "analytic": analytic.infer,
    "logistic": logistic.infer,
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
    units.announce_too_few_subjects(problem)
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
        problem, (reason, doubts) = units.allowing_for(problem, seen)
        asked.refuse_doubts(doubts)
        notes += doubts
    samples = problem.prepared(samples) if of_modifier else samples
    rows, chosen = _Rows(problem, samples, sketches), problem.options.inference == "auto"
    kinds = responses.Responses.of(problem) if problem.responses else None
    if chosen:
        method, reason = _method(rows, kinds)
        problem = replace(problem, options=replace(problem.options, chosen_method=method))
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
            fitted, evidence = _with_error_of_scales(problem, samples, fitted, evidence)
    if kinds is not None:
        remarks = kinds.remarks
        notes += kinds.doubts() if inference != "logistic" and evidence.reject.any() else []
    if examine and inference == "robust" and isinstance(problem, Scan) and evidence.reject.any():
        notes += rare.warning(problem) if rare.has_many_covariates(problem) else []
    settings: dict[str, Any] = {"method": "permutation" if inference == "subjects" else inference}
    settings |= {"draws": 1} if problem.draws else {}
    settings |= (
        units.settings(problem) | evidence.settings | ({"method_reason": reason} if reason else {})
    )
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


def _with_error_of_scales(
    problem: Problem, samples: Sequence[Sample], fitted: Sketches | RobustFit, evidence: Evidence
) -> tuple[Sketches | RobustFit, Evidence]:
    """A robust scan widens the variance of its hits. The other methods can only doubt them."""
    is_robust_scan = isinstance(fitted, RobustFit) and problem.options.test == "sparse"
    if isinstance(fitted, RobustFit):  # which makes the exact fit only here
        assert isinstance(problem, Scan)
        sketches = problem.sketch_if_rows_allow(samples)
    else:
        sketches = fitted
    if sketches is None:
        return fitted, evidence
    if not is_robust_scan:
        doubts = own_scales.warning(sketches, evidence, problem.options.alpha)
        return fitted, replace(evidence, notes=evidence.notes + doubts)
    assert isinstance(problem, Scan) and isinstance(fitted, RobustFit)
    factors = own_scales.factors(sketches, evidence)[problem.nodes_in_play()[0]]
    found = fitted.found._replace(score=fitted.found.score / np.sqrt(factors)[:, None])
    fitted = replace(fitted, found=found)
    evidence = robust.infer(problem, fitted)
    doubts = own_scales.beyond_remedy(factors[evidence.reject[problem.nodes_in_play()[0]]])
    return fitted, replace(evidence, notes=doubts)
