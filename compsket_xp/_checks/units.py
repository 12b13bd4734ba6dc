"""What is taken to be independent, given what the rows show. Every question asks this."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from .. import _choices
from .._fit.problem import Problem
from .._notes import Note, emit_ahead
from ..permutation.labellings import Labellings
from .dependence import Seen

Kind = TypeVar("Kind", bound=Problem)
_SERIES = "neighbouring rows are alike, as in a series"
_RUNS = "the features' levels drift, or come in long runs, down the rows"
_BURSTS = "large rows come in runs, as in a series"
_PAIRS = "row i of one sample is like row i of the other"
_NO_SERIES = (
    "{seen}, which this call cannot allow for. To go on, {way}.",
    "If the runs are donors or batches, name them in {subjects=}.",
    "If the order means nothing, pass {serial=False}.",
)
_NO_COPIES = (
    "{seen}, which this call cannot allow for. To go on, drop the copies.",
    "Or name them in {clusters=}.",
)
PAIRED = (
    "The samples' rows look paired: row i of one is like row i of the other.",
    "If they are, the sparse test with {paired=True} has far more power.",
    "{paired=False} turns this check off.",
)


class Remedies(NamedTuple):
    reason: str | None  # for the units that were chosen
    notes: list[str]  # of what could not be allowed for


def allowing_for(problem: Kind, seen: Seen) -> tuple[Kind, Remedies]:
    """The problem with the units that were seen, where its question and its options have them."""
    reason, notes = None, list[str]()
    has_runs = seen.drift and not problem.design.has_harmless_runs
    if order := _SERIES if seen.serial else _RUNS if has_runs else _BURSTS * seen.bursts:
        if _accepts(problem, "serial"):
            problem = replace(problem, options=replace(problem.options, serial=True))
            reason = f"{order}, so the variance is serial"
        else:
            way = _choices.advice(problem.options.choices("serial"))
            way = way if problem.options.fits_all_features else "ask nodewise_scan or network_test"
            notes.append(Note(*_NO_SERIES, seen=order, way=way, false_hits=True))

    if (copies := seen.copies) is not None:
        text = f"{len(copies) - len(np.unique(copies))} of {len(copies)} rows repeat others"
        # An excerpt does not show all copies. Those that follow each other are serial too.
        are_known = len(copies) == sum(problem.counts) and not problem.options.shuffles_rows
        are_adjacent = np.sum(np.diff(copies) == 0) >= (len(copies) - copies.max()) / 2
        if are_known and _accepts(problem, "clusters"):
            problem, reason = (
                _in_clusters(problem, copies, clusters=copies),
                f"{text}, and count as one with them",
            )
        elif not (problem.options.serial and are_adjacent):
            notes.append(Note(*_NO_COPIES, seen=text, false_hits=True))

    if seen.paired and not reason:
        if _accepts(problem, "paired") and problem.options.is_default and not problem.is_streamed:
            pairs = np.tile(np.arange(problem.counts[0]), 2)
            problem, reason = (
                _in_clusters(problem, pairs, paired=True),
                f"{_PAIRS}, so they were paired",
            )
        elif not problem.options.correlation_scan:
            notes.append(Note(*PAIRED))
    return problem, Remedies(reason, notes)


def _accepts(problem: Problem, option: str) -> bool:
    options = problem.options
    is_lacking = options.correlation_scan or (options.sources and option == "clusters")
    return not is_lacking and _choices.accepts(options.choices(option))


def _in_clusters(problem: Kind, codes: np.ndarray, **options: object) -> Kind:
    design = replace(problem.design, clusters=codes)
    return replace(problem, design=design, options=replace(problem.options, **options))  # type: ignore[arg-type]


def announce_too_few_subjects(problem: Problem) -> None:
    """Say before the work if the subjects cannot be relabelled in enough ways for any hit."""
    design, alpha = problem.design, problem.options.alpha
    if (subjects := design.all_subjects[0] if design.all_subjects else design.subjects) is None:
        return
    if 1 / (labellings := Labellings.of_units(subjects, 0, 0)).distinct > alpha:
        emit_ahead(*labellings.notes(alpha, "none", 1, subjects))


def settings(problem: Problem) -> dict[str, object]:
    """Those that say what was taken to be independent."""
    options, design = problem.options, problem.design
    if design.clusters is not None:
        kind = "pairs" if options.paired else "clusters"
        return {"units": kind, "clusters": len(np.unique(design.clusters))}
    return {"units": "subjects" if design.subjects else "frequencies" if options.serial else "rows"}
