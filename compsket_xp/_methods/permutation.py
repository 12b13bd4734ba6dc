"""P-values from shuffled labels, which hold whenever the rows are exchangeable."""

import functools
from dataclasses import replace

import numpy as np

from .._backend import arrays
from .._backend.arrays import Host
from .._calibration import shuffles, westfall_young
from .._calibration.decision import Decision
from .._data import tables
from .._data.checks import TooFewRows
from .._sketching.problem import Problem, Sketches
from . import _subjects, analytic


def _compared(test: str, statistic: Host, log_p: Host) -> Host:
    """What shuffles are compared on. It grows with the evidence, and is alike across nodes."""
    return -log_p if test == "dense" else statistic


class ShuffledTest:
    """The test of any split of the rows. All that is made within a sample is made again."""

    def __init__(self, problem: Problem, dtype: arrays.DType) -> None:
        tables.requested_dtype(dtype, problem.like)  # a worker's JAX may lack float64
        self.problem, self.like = problem, problem.like
        with arrays.full_precision(self.like):
            self.shortcut = problem.shortcut(dtype)

    def __call__(self, first: Host, second: Host) -> tuple[Host, float]:
        """Each test's statistic, and the largest score of any pair."""
        test = self.problem.options.test
        if self.shortcut and (scores := self.shortcut(first, second)):
            compared = scores.largest
        else:
            try:
                sketches = self.problem.relabelled(first, second).sketch()
            except TooFewRows:  # covariates took more of this split; it counts against a discovery
                return np.array(np.inf), np.inf
            scores, statistic, log_p = analytic.evaluate(sketches, test)
            compared = _compared(test, statistic, log_p)
        return compared, float(np.max(np.nan_to_num(scores.largest)))


def decide(problem: Problem, sketches: Sketches) -> Decision:
    if problem.subjects is not None:
        return _subjects.decide(problem, sketches, problem.subjects)
    options = problem.options
    scores, statistic, log_p = analytic.evaluate(sketches, options.test)
    observed = _compared(options.test, statistic, log_p)
    splits = shuffles.Shuffles(problem.counts, problem.strata, options.rng)
    notes = splits.notes(options, int(scores.tested.sum()))
    # Workers get neither the client that sends them the problem, nor the labels as given.
    portable = replace(options, client=None, covariates=None, strata=None, groupby=None)
    tested = replace(problem.as_tested(sketches), options=portable)
    build = functools.partial(ShuffledTest, tested, sketches.factorisation.dtype)
    tally = westfall_young.Tally(observed, options.correction, scores.eps)
    counts, null_maxima = shuffles.run(build, splits, tally, options)
    decision = tally.decision(scores, statistic, counts, null_maxima, options.alpha)
    settings = decision.settings | options.settings("n_permutations", "rng")
    return replace(decision, settings=settings, notes=notes)
