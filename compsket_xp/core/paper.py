"""The paper's tests: Algorithm 1, with Dicker's estimate of sigma and the thresholds of section 4.

The sketch has m rows and p columns. With Q_j = W_j'z / |W_j|, the sparse test rejects if
T = sum of Q_j^2 over the j with |Q_j| >= omega is at least tau, and the dense test if |z|^2 is at
least eta. Q and z are in units of sigma. statistics.py has the formulas.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._notes import Note
from ..backend import arrays
from ..backend.arrays import Array
from ..corrections import Level
from ..evidence import Evidence
from . import analytic
from .scores import Sketches, described, scores_of
from .sketching import Block
from .statistics import algorithm_1, chi_squared_statistic, dicker_sigma

_THRESHOLDS_OF_TEST = {"sparse": 2, "dense": 1, "adaptive": 3}


def evidence(sketches: Sketches, test: str, given: Mapping[str, Any], level: Level) -> Evidence:
    """`given` has any of the thresholds omega, tau and eta."""
    fit, like = sketches.fit, sketches.fit.factor.h
    omega = arrays.to_device(given["omega"], like) if "omega" in given else None
    rows = arrays.to_device(sketches.m, like)

    def thresholded(block: Block, sigma: Array | None) -> tuple[Array, Array]:
        if sigma is None:
            sigma = dicker_sigma(block.norm, *fit.quadratic_form(block, own_units=True), rows)
        return algorithm_1(block, sigma, omega), sigma

    scores, (T, sigma) = scores_of(sketches, thresholded)
    if len(given) < _THRESHOLDS_OF_TEST[test] and np.any(scores.p == 1):
        statement = (
            "The paper's thresholds grow with log(predictors), which is 0 for one predictor."
        )
        raise ValueError(Note(statement, 'Use {method="analytic"}, or give the thresholds.'))

    m, log_p = scores.m, np.log(scores.p)
    tau = given.get("tau", log_p)
    eta = given.get("eta", m + np.sqrt(8 * m * log_p) + 4 * log_p)
    T, chi_squared = np.where(sigma > 0, T, np.nan), chi_squared_statistic(scores.norm, sigma)
    statistic, threshold = {
        "sparse": (T, tau),
        "dense": (chi_squared, eta),
        "adaptive": (np.maximum(T / tau, chi_squared / eta), 1.0),
    }[test]

    # A large difference makes Dicker's estimate negative, just where the test should reject.
    reject, fallback = statistic >= threshold, np.isnan(sigma) & scores.tested
    if fallback.any():
        log_pvalue = (
            analytic.sparse(scores)[1] if test == "sparse" else analytic.evaluate(sketches, test)[2]
        )
        reject = np.where(fallback, level.adjusted(np.exp(log_pvalue)) <= level.alpha, reject)
    of_fit: dict[str, Any] = described(fit, scores) | {"sigma": sigma}
    return Evidence(
        statistic=statistic,
        reject=reject,
        threshold=np.where(scores.tested, threshold, np.nan),
        fallback=fallback,
        **of_fit,
    ).adding(**given)
