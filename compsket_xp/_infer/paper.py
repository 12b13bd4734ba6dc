"""The paper's tests, with Dicker's estimate of sigma and fixed thresholds (its section 4)."""

import numpy as np

from .._fit.problem import Problem
from .._fit.sketches import Sketches
from .._notes import Note
from ..backend import arrays
from ..backend.arrays import Array
from ..core._sketches import Block
from ..core._statistics import algorithm_1, chi_squared_statistic, dicker_sigma
from . import analytic
from .evidence import Evidence

_THRESHOLDS = {"sparse": ("omega", "tau"), "dense": ("eta",), "adaptive": ("omega", "tau", "eta")}


def infer(problem: Problem, sketches: Sketches) -> Evidence:
    options, factor = problem.options, sketches.fit.factor
    omega = None if options.omega is None else arrays.to_device(options.omega, factor.h)
    rows = arrays.to_device(sketches.m, factor.h)

    def thresholded(block: Block, sigma: Array | None) -> tuple[Array, Array]:
        if sigma is None:
            sigma = dicker_sigma(block.norm, *sketches.quadratic_form(block, own_units=True), rows)
        return algorithm_1(block, sigma, omega), sigma

    scores, (T, sigma) = sketches.scores_with(thresholded)
    given = {k: v for k, v in options.settings(*_THRESHOLDS[options.test]).items() if v is not None}
    if len(given) < len(_THRESHOLDS[options.test]) and np.any(scores.p == 1):
        raise ValueError(
            Note(
                "The paper's thresholds grow with log(predictors), which is 0 for one predictor.",
                'Use {method="analytic"}, or give the thresholds.',
            )
        )
    m, log_p = scores.m, np.log(scores.p)
    tau = given.get("tau", log_p)
    eta = given.get("eta", m + np.sqrt(8 * m * log_p) + 4 * log_p)
    chi_squared = chi_squared_statistic(scores.norm, sigma)
    T = np.where(sigma > 0, T, np.nan)
    statistic, threshold = {
        "sparse": (T, tau),
        "dense": (chi_squared, eta),
        "adaptive": (np.maximum(T / tau, chi_squared / eta), 1.0),
    }[options.test]
    reject = statistic >= threshold

    # A large difference makes Dicker's estimate negative, just where the test should reject.
    fallback = np.isnan(sigma) & scores.tested
    if fallback.any() and options.test == "sparse":
        backup = analytic.from_log_pvalues(problem, scores, *analytic.sparse(scores))
        reject = np.where(fallback, backup.reject, reject)
    elif fallback.any():
        reject = np.where(fallback, analytic.infer(problem, sketches).reject, reject)
    return Evidence(
        scores=scores,
        statistic=statistic,
        reject=reject,
        sigma=sigma,
        threshold=np.where(scores.tested, threshold, np.nan),
        fallback=fallback,
        settings=given,
    )
