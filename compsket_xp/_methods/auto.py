"""The exact t where the data look Gaussian with equal variances, and the robust method if not."""

from dataclasses import replace

from .._calibration import gaussian
from .._calibration.decision import Decision
from .._sketching.problem import Problem, Sketches
from . import analytic, robust

# Of leaving the exact t on Gaussian data. That costs only a little time and power, whereas
# keeping it wrongly gives false hits, so this is far higher than the warning's.
_FALSE_ALARM = 0.004
_FEW_ROWS = 20  # in a sample: with fewer, even twice the standard deviation mostly goes unseen


def _because(decision: Decision, method: str, reason: str) -> Decision:
    return replace(decision, settings={"method": method, "method_reason": reason})


def decide(problem: Problem, sketches: Sketches) -> Decision:
    decision, test = analytic.decide(problem, sketches), problem.options.test
    if test != "sparse":
        return _because(decision, "analytic", f"the {test} test has no robust form")
    if problem.sigma is not None:
        return _because(decision, "analytic", "sigma is given")
    if not problem.can_read_rows:
        return _because(decision, "analytic", "Moments keep no rows, which robust p-values need")
    if against := gaussian.departures(sketches, decision, _FALSE_ALARM):
        return _because(robust.decide(problem, sketches), "robust", ", and ".join(against.values()))
    reason = "nothing was found against Gaussian noise of equal variance"
    if min(problem.counts) < _FEW_ROWS:
        reason += ", though so few rows can show very little"
    return _because(replace(decision, assumes_gaussian=False), "analytic", reason)
