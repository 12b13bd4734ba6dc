"""The exact t where the data look Gaussian with equal variances, and the robust method if not."""

from dataclasses import replace

from .._checks import gaussian
from .._checks.heavy_tails import OUTLIERS
from .._checks.variances import Doubt
from .._fit.problem import Problem
from .._fit.sketches import FullSketches
from . import analytic, robust
from .evidence import Decision

# Of leaving the exact t on Gaussian data. That costs only a little time and power, whereas
# keeping it wrongly gives false hits, so this is far higher than the warning's.
_FALSE_ALARM = 0.004
_WIDE = 500  # features: with fewer, the analytic scores take only milliseconds
_FEW_ROWS = 20  # in a sample: with fewer, even twice the standard deviation mostly goes unseen


def _with_reason(decision: Decision, method: str, reason: str) -> Decision:
    return replace(decision, settings={"method": method, "method_reason": reason})


def decide(problem: Problem, sketches: FullSketches) -> Decision:
    if problem.sigma is not None or not problem.can_read_rows:
        given = problem.sigma is not None
        reason = "sigma is given" if given else "Moments keep no rows, which robust p-values need"
        return _with_reason(analytic.decide(problem, sketches), "analytic", reason)
    doubt = Doubt(problem.options.alpha, _FALSE_ALARM, at_weak_hits=1)
    # A large scan is spared its analytic scores, and so gets only the first of its reasons.
    if sketches.fit.budget.width >= _WIDE and gaussian.plain_outliers(sketches, doubt):
        return _with_reason(robust.decide(problem, sketches), "robust", OUTLIERS)
    # The sparse test comes first: it costs least, and mostly shows that no other is needed.
    for test in dict.fromkeys(["sparse", problem.options.test]):
        decision = analytic.from_log_pvalues(problem, *analytic.evaluate(sketches, test))
        if against := gaussian.departures(
            sketches, decision, doubt._replace(dense=test != "sparse")
        ):
            reason = ", and ".join(against.values())
            return _with_reason(robust.decide(problem, sketches), "robust", reason)
    reason = "nothing was found against Gaussian noise of equal variance"
    if min(problem.counts) < _FEW_ROWS:
        reason += ", though so few rows can show very little"
    return _with_reason(replace(decision, unchecked=False, gaussian=True), "analytic", reason)
