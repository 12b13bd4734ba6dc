"""The exact t where the data look Gaussian with equal variances, and the robust method if not."""

from dataclasses import replace

from .._calibration import gaussian
from .._calibration.decision import Decision
from .._calibration.variances import Doubt
from .._sketching.problem import Problem
from .._sketching.sketches import FullSketches
from . import analytic, robust

# Of leaving the exact t on Gaussian data. That costs only a little time and power, whereas
# keeping it wrongly gives false hits, so this is far higher than the warning's.
_FALSE_ALARM = 0.004
_FEW_ROWS = 20  # in a sample: with fewer, even twice the standard deviation mostly goes unseen


def _with_reason(decision: Decision, method: str, reason: str) -> Decision:
    return replace(decision, settings={"method": method, "method_reason": reason})


def decide(problem: Problem, sketches: FullSketches) -> Decision:
    decision, test = analytic.decide(problem, sketches), problem.options.test
    if test != "sparse":
        return _with_reason(decision, "analytic", f"the {test} test has no robust form")
    if problem.sigma is not None:
        return _with_reason(decision, "analytic", "sigma is given")
    if not problem.can_read_rows:
        return _with_reason(
            decision, "analytic", "Moments keep no rows, which robust p-values need"
        )
    doubt = Doubt(problem.options.alpha, _FALSE_ALARM, at_weak_hits=1)
    if against := gaussian.departures(sketches, decision, doubt):
        return _with_reason(
            robust.decide(problem, sketches), "robust", ", and ".join(against.values())
        )
    reason = "nothing was found against Gaussian noise of equal variance"
    if min(problem.counts) < _FEW_ROWS:
        reason += ", though so few rows can show very little"
    return _with_reason(replace(decision, unchecked=False, gaussian=True), "analytic", reason)
