"""The one path from a problem to its decision, for single tests and scans alike."""

import importlib
from dataclasses import replace

from .. import _methods
from .._backend.arrays import full_precision
from .._calibration import gaussian
from .._calibration.decision import Decision
from .._sketching.problem import Problem
from .._sketching.sketches import FullSketches, Sketches
from .._validate import optional


def decide(problem: Problem, examine: bool = True) -> tuple[Sketches, Decision]:
    """``examine`` looks at the residuals too, if the method assumes that they are Gaussian."""
    method = importlib.import_module(f"{_methods.__name__}.{problem.options.calibration}")
    with full_precision(problem.like):
        sketches = problem.sketch()
        decision = method.decide(problem, sketches)
        if examine and decision.assumes_gaussian and isinstance(sketches, FullSketches):
            notes = list(decision.notes)
            with optional("The check of Gaussian noise", notes):
                notes += gaussian.warning(sketches, decision, problem.can_read_rows)
            decision = replace(decision, notes=notes)
    return sketches, decision
