"""The classical test, for when each sample can be fitted alone."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._fit.regression import Regression
from .._infer import tails
from .._infer.analytic import from_log_pvalues
from .._input.checks import TooFewRows
from .._notes import Note, emit
from .._options import Options, public
from .._results.single import TestResult
from ..backend import arrays
from ..backend.arrays import Host
from . import route

OPTIONS = ("center", "alpha", "covariates", "dtype")


def _fit_alone(problem: Regression, side: int) -> tuple[Host, Host]:
    """One sample's residual sum of squares, and its degrees of freedom."""
    X, y = problem.samples[side], problem.responses[side]
    refusal = TooFewRows(
        Note(
            "Too few rows for Chow's test: X{side} has {rows} rows and {features} features, so it "
            "cannot be fitted alone. Use {sparse_test} or {dense_test}.",
            side=side + 1,
            rows=X.count,
            features=X.width,
        )
    )
    try:  # a sample pooled with itself has its own fit, and twice its residuals
        own = problem.with_samples([X, X], [y, y]).sketch()
    except TooFewRows:
        raise refusal from None
    dof = own.m - own.fit.columns.free[0]
    if np.any(dof < 1):
        raise refusal
    return np.nan_to_num(arrays.fetch(own.block.norm)[0]) ** 2 / 2, dof


def run(data: Sequence[Any], given: Mapping[str, Any]) -> TestResult:
    problem = route.regression(
        data, Options.parse({**given, "method": "analytic"}, scan=False), uses_t=False
    )
    # F is a difference of sums of squares, so it is always worked out as finely as possible.
    problem = replace(problem, work_dtype=arrays.widest(problem.like))
    with arrays.full_precision(problem.like):
        sketches = problem.sketch()
        (RSS_1, dof_1), (RSS_2, dof_2) = (_fit_alone(problem, side) for side in (0, 1))
        RSS_pooled, RSS_apart = arrays.fetch(sketches.block.norm)[0] ** 2, RSS_1 + RSS_2
        d1, d2 = sketches.m - dof_1 - dof_2, dof_1 + dof_2
        F = np.maximum(RSS_pooled - RSS_apart, 0) / d1 / (RSS_apart / d2)
        F = np.where(sketches.exact | (d1 < 1), np.nan, F)
        log_p = tails.log_beta_cdf(d2 / 2, d1 / 2, d2 / (d2 + d1 * F))
        settings = {"test": "chow", "dof": [np.squeeze(d).astype(int).tolist() for d in (d1, d2)]}
        evidence = from_log_pvalues(problem, sketches.scores(), F, log_p)
        evidence = replace(evidence, sigma=np.sqrt(RSS_apart / d2), settings=settings)
    return TestResult(problem, sketches, evidence)


@public
def chow_test(
    X1: Any,
    X2: Any,
    y1: Any,
    y2: Any,
    *,
    center: bool = True,
    alpha: float = 0.05,
    covariates: Any = None,
    dtype: Any = None,
    layer: str | None = None,
    use_raw: bool | None = None,
) -> TestResult:
    """Chow's F test, which needs more rows than features in each sample.

    F = ((RSS0 - RSS1) / d1) / (RSS1 / d2), with RSS0 from the pooled fit and RSS1 from separate
    ones. ``center=True`` leaves the intercepts untested; to test them too, as textbooks do, add
    a column of ones and pass ``center=False``. Parameters and errors are as in ``sparse_test``.

    Returns
    -------
    TestResult
        Its ``statistic`` is F, and ``settings["dof"]`` has d1 and d2.

    Examples
    --------
    >>> from compsket_xp import simulate
    >>> chow_test(*simulate.regressions(40, 30, 5, rng=0).data).settings["dof"]
    [5, 58]
    """
    result = run((X1, X2, y1, y2), locals())
    emit(result.warnings)
    return result
