"""The one path from a problem to its decision, for single tests and scans alike."""

import importlib
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .. import _choices
from .._backend.arrays import full_precision
from .._checks import dependence, gaussian, own_scales
from .._fit.problem import Problem
from .._fit.sketches import FullSketches, Sketches
from .._infer.evidence import FALSE_HITS, Decision
from .._validate import optional

Kind = TypeVar("Kind", bound=Problem)
_PAIRED = """The samples' rows look paired: row i of one is like row i of the other. If they are, \
pass paired=True, which has far more power. paired=False turns this check off."""
_DRIFT = f"""{FALSE_HITS}: the features' levels drift, or come in long runs, down the rows. If the \
rows are in time order, pass serial=True; if the runs are donors or batches, name them in \
subjects= or covariates=. If independent rows were merely sorted, pass serial=False."""
_UNALLOWED = FALSE_HITS + ": {}, which this call cannot allow for. To go on, {}."
_SERIAL = "neighbouring rows are alike, as in a series"


def allowing_for(problem: Kind, seen: dependence.Seen) -> tuple[Kind, str | None, list[str]]:
    """The problem with the units that were seen, and why; and warnings of what it cannot take."""
    options, reason, notes = problem.options, None, [_PAIRED] if seen.paired else []
    if seen.serial and _choices.accepts(options.choices("serial")):
        options, reason = replace(options, serial=True), f"{_SERIAL}, so the variance is serial"
    elif seen.serial:
        way = _choices.advice(options.choices("serial"))
        notes.append(
            f"{_UNALLOWED.format(_SERIAL, way)} If the order means nothing, pass serial=False."
        )
    if (copies := seen.copies) is not None:
        text = f"{len(copies) - len(np.unique(copies))} of {len(copies)} rows repeat others"
        # An excerpt does not show all copies. Those that follow each other are serial too.
        if len(copies) == sum(problem.counts) and _choices.accepts(options.choices("clusters")):
            options, reason = (
                replace(options, clusters=copies),
                f"{text}, and count as one with them",
            )
            problem = replace(problem, clusters=copies)
        elif not options.serial or np.sum(np.diff(copies) == 0) < (len(copies) - copies.max()) / 2:
            notes.append(_UNALLOWED.format(text, "drop the copies, or name them in clusters="))
    return replace(problem, options=options), reason, notes


def units(problem: Problem) -> dict[str, object]:
    options = problem.options
    if problem.clusters is None:
        return {
            "units": "subjects" if problem.subjects else "frequencies" if options.serial else "rows"
        }
    kind = "pairs" if options.paired else "clusters"
    return {"units": kind, "clusters": len(np.unique(problem.clusters))}


def decide(problem: Problem, examine: bool = True) -> tuple[Sketches, Decision]:
    """``examine`` looks at the rows too, for what the method assumes of them."""
    seen, notes, reason = dependence.Seen(), list[str](), None
    with full_precision(problem.like):
        sketches, options = problem.sketch(), problem.options
        if examine and options.subjects is None and options.clusters is None:
            with optional("The check of independence", notes):
                seen = dependence.examine(problem, sketches)
            problem, reason, doubts = allowing_for(problem, seen)
            notes += doubts
        calibration = problem.options.calibration
        method = importlib.import_module(f".._infer.{calibration}", __package__)
        decision = method.decide(problem, sketches)
        if examine and decision.unchecked and isinstance(sketches, FullSketches):
            with optional("The check of Gaussian noise", notes):
                doubts = gaussian.warning(sketches, decision, options.alpha, problem.can_read_rows)
                plain = not doubts and decision.null_maxima is None
                notes, decision = notes + doubts, replace(decision, gaussian=plain)
        if examine and problem.scaled_apart:
            with optional("The check of the samples' scales", notes):
                notes += own_scales.warning(sketches, decision, options.alpha)
    if seen.drift and not seen.serial and decision.reject.any():
        notes.append(_DRIFT)
    ran = {"method": {"relabelling": "permutation"}.get(calibration, calibration)}
    settings = (
        ran | units(problem) | decision.settings | ({"method_reason": reason} if reason else {})
    )
    return sketches, replace(decision, settings=settings, notes=decision.notes + notes)
