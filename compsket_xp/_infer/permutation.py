"""P-values from shuffled labels, for rows that are exchangeable but for their levels."""

import functools
import math
from dataclasses import replace

import numpy as np

from .._backend import arrays, linalg
from .._backend.arrays import Host
from .._fit.problem import Problem
from .._fit.sketches import FullSketches
from .._input import tables
from .._input.checks import TooFewRows
from . import analytic, shuffles
from .evidence import Decision
from .westfall_young import Tally


def _compared(test: str, statistic: Host, log_p: Host) -> Host:
    """What shuffles are compared on. It grows with the evidence, and is alike across nodes."""
    return -log_p if test == "dense" else statistic


class ShuffledTest:
    """The test of any splits of the rows. All that is made within a sample is made again."""

    def __init__(self, problem: Problem, dtype: arrays.DType, tally: Tally) -> None:
        tables.requested_dtype(dtype, problem.like)  # a worker's JAX may lack float64
        self.problem, self.like, self.tally = problem, problem.like, tally
        with arrays.full_precision(self.like):
            self.shortcut = problem.shortcut(dtype)
        rows = sum(math.prod(sample.rows.shape) for sample in problem.samples)
        alone = problem.constraints is not None or problem.options.memory_limit is not None
        alone = alone or (self.shortcut and not self.shortcut.takes_batches)
        self.batch = 1 if alone else max(linalg.batch_numbers(self.like) // rows, 1)

    def _anew(self, first: Host, second: Host) -> tuple[Host, Host]:
        test, count = self.problem.options.test, len(first)
        try:
            problem = self.problem.relabelled(*(x if count > 1 else x[0] for x in (first, second)))
            scores, statistic, log_p = analytic.evaluate(problem.full_sketch(), test, shuffled=True)
        except TooFewRows:  # covariates took more of a split; it counts against a discovery
            if count == 1:
                return (np.full((1, *self.tally.observed.shape), np.inf),) * 2
            each = [self._anew(a[None], b[None]) for a, b in zip(first, second, strict=True)]
            return np.concatenate([x for x, _ in each]), np.concatenate([x for _, x in each])
        shape = (count, *self.tally.observed.shape)
        return _compared(test, statistic, log_p).reshape(shape), scores.largest.reshape(shape)

    def __call__(self, first: Host, second: Host) -> tuple[Host, Host]:
        """For each split (a row of both): each test's statistic, and any pair's largest score."""
        count = len(first)
        if self.shortcut:
            rows = (x if count > 1 else x[0] for x in (first, second))
            scores, trusted = self.shortcut(*rows, self.tally.doubtful)
            compared = largest = scores.largest.reshape(count, -1)
            if len(again := np.flatnonzero(~trusted)):
                compared[again] = self._anew(first[again], second[again])[0]
        else:
            compared, largest = self._anew(first, second)
        return compared, np.nan_to_num(largest, posinf=np.inf).reshape(count, -1).max(axis=1)


def decide(problem: Problem, sketches: FullSketches) -> Decision:
    options = problem.options
    scores, statistic, log_p = analytic.evaluate(sketches, options.test, shuffled=True)
    observed = _compared(options.test, statistic, log_p)
    if sketches.sigma is not None and options.test != "sparse":  # report what other methods do
        statistic = analytic.with_sigma(scores, options.test)[0]
    splits = shuffles.Shuffles(problem.counts, problem.strata, options.rng)
    notes = splits.notes(options, int(scores.tested.sum()))
    tested = problem.as_tested(sketches).exchangeable()
    tally = Tally(observed, options.correction, scores.eps)
    build = functools.partial(ShuffledTest, tested, sketches.fit.dtype, tally)
    counts, null_maxima = shuffles.run(build, splits, tally, options)
    decision = tally.decision(scores, statistic, counts, null_maxima, options.alpha)
    settings = decision.settings | options.settings("n_permutations", "rng")
    return replace(decision, settings=settings, notes=notes, unchecked=bool(decision.reject.any()))
