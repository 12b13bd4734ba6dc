"""The classical test, for when each sample can be fitted alone."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._arguments import public
from .._notes import Note, emit
from ..backend import arrays
from ..backend.arrays import Host
from ..core import tails
from ..core.responses import sketch_responses
from ..core.scores import described
from ..corrections import Level
from ..data.checks import TooFewRows
from ..data.inputs.tables import Matrix
from ..data.reading import Place, Reader
from ..data.samples import Samples
from ..data.units import NamedUnits
from ..evidence import Evidence
from .single import route
from .single.result import TestResult


def _fit_alone(samples: Samples, side: int) -> tuple[Host, Host]:
    """One sample's residual sum of squares, and its degrees of freedom."""
    X, y = samples.groups[side], samples.responses[side]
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
        own = sketch_responses(replace(samples, groups=[X, X], responses=[y, y]), uses_t=False)
    except TooFewRows:
        raise refusal from None
    dof = own.m - own.fit.columns.free[0]
    if np.any(dof < 1):
        raise refusal
    return np.nan_to_num(arrays.fetch(own.block.norm)[0]) ** 2 / 2, dof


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
    matrix, place = Matrix(layer, use_raw), Place(dtype=dtype)
    reader = Reader(
        "sparse_test", NamedUnits(), covariates, matrix, place, center=center, is_default=False
    )
    samples = route.screened(reader.regressions(X1, X2, y1, y2), least=1)
    # F is a difference of sums of squares, so it is always worked out as finely as possible.
    samples = replace(samples, work_dtype=arrays.widest(samples.like))
    level = Level(alpha, spans_batch=True)

    with arrays.full_precision(samples.like):
        sketches = sketch_responses(samples, uses_t=False)
        (RSS_1, dof_1), (RSS_2, dof_2) = (_fit_alone(samples, side) for side in (0, 1))
        RSS_pooled, RSS_apart = arrays.fetch(sketches.block.norm)[0] ** 2, RSS_1 + RSS_2
        d1, d2 = sketches.m - dof_1 - dof_2, dof_1 + dof_2
        F = np.maximum(RSS_pooled - RSS_apart, 0) / d1 / (RSS_apart / d2)
        F = np.where(sketches.exact | (d1 < 1), np.nan, F)
        log_p = tails.log_beta_cdf(d2 / 2, d1 / 2, d2 / (d2 + d1 * F))
        of_fit = described(sketches.fit, sketches.scores) | {"sigma": np.sqrt(RSS_apart / d2)}
        evidence = Evidence.of_log_pvalues(log_p, level, statistic=F, **of_fit)

        dof = [np.squeeze(d).astype(int).tolist() for d in (d1, d2)]
        evidence = evidence.adding(test="chow", method="analytic", dof=dof)
        result = TestResult(samples, sketches, evidence, level, route.shape_of_results(samples))
    emit(result.warnings)
    return result
