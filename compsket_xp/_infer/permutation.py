"""P-values from shuffled rows, clusters or pairs, which are exchangeable but for their levels."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._fit.problem import Problem
from .._fit.scan import Scan
from .._fit.sketches import Scores, Sketches
from .._input.checks import TooFewRows
from .._rows import matrices
from .._rows.sample import Sample, loaded_if_small, pooled
from ..backend import arrays, linalg
from ..backend.arrays import DType, Host
from ..permutation import loop
from ..permutation.labellings import Labellings
from ..permutation.loop import Statistic
from ..permutation.westfall_young import Tally
from . import alignment, analytic, resuming
from .evidence import Evidence
from .shuffled_scan import ShuffledScan

# Workers get neither the client that sends them the problem, nor the labels as they were given.
_UNSENT: dict[str, Any] = dict.fromkeys(["client", "covariates", "strata", "groupby"])


def resampler(problem: Problem, seed: int, count: int) -> Labellings:
    """The resampler of the problem's rows, or of its clusters or pairs."""
    if (units := problem.design.units(problem.counts)) is None:
        found = Labellings(problem.counts, problem.design.strata, seed, count)
    else:
        found = Labellings.of_units(units, seed, count, unit_of_row=units.part_of_row())
    found.refuse_fixed()
    return found


class Exchangeable:
    """A problem whose samples have been brought to one level, so that their rows can be mixed."""

    def __init__(self, problem: Problem, resistant: bool) -> None:
        given = [problem.prepared(own) for own in (problem.samples, problem.responses) if own]
        budget, strata = problem.budget(*given[0]), problem.design.strata
        samples, *responses = alignment.aligned(
            given, strata, problem.work_dtype, resistant, budget
        )
        problem = problem.with_samples(samples, responses[0] if responses else ())
        options = replace(problem.options, transform=None, progress=False, **_UNSENT)
        self.problem = replace(
            problem, options=options, design=replace(problem.design, groups=None)
        )

    @cached_property
    def _pooled(self) -> list[Sample]:
        """The features and any responses, with the rows of both samples."""
        both = [pooled(own) for own in (self.problem.samples, self.problem.responses) if own]
        stays_sparse = any(map(matrices.is_sparse, both[0].rows.stores))
        return both if stays_sparse else loaded_if_small(both, self.problem.budget())

    def relabelled(self, rows: Sequence[Host]) -> Problem:
        """The problem whose samples have these (b, n) pooled rows. For b > 1 it is a batch."""

        def part(both: Sample, index: Host) -> Sample:
            if len(index) > 1:
                return both.take(index)
            copied = both.rows.values is not None and self.problem.options.memory_limit is None
            return both.take(index[0]) if copied else both.subset(index[0])

        samples, *responses = ([part(both, index) for index in rows] for both in self._pooled)
        problem = self.problem.with_samples(samples, responses[0] if responses else ())
        if (clusters := problem.design.clusters) is None:
            return problem
        in_order = clusters[np.concatenate([index[0] for index in rows])]
        return replace(problem, design=replace(problem.design, clusters=in_order))


def _evaluate(problem: Problem, sketches: Sketches) -> tuple[Scores, Host, Host]:
    """The scores; the statistic; and what shuffles are compared on, which is alike across nodes."""
    test = problem.options.test
    scores, statistic, log_p = analytic.evaluate(sketches, test, shuffled=True)
    return scores, statistic, -log_p if test == "dense" else statistic


class ShuffledTest:
    """The test under any labellings. All that is made within a sample is made again."""

    def __init__(self, rows: Exchangeable, units: Labellings, dtype: DType, tally: Tally) -> None:
        problem, options = rows.problem, rows.problem.options
        matrices.requested_dtype(dtype, problem.like)  # a worker's JAX may lack float64
        self.rows, self.units, self.tally, self.shortcut = rows, units, tally, None
        plain = not (problem.constraints is not None or options.memory_limit)
        if isinstance(problem, Scan) and plain and options.test == "sparse":
            with arrays.full_precision(problem.like):
                self.shortcut = ShuffledScan.if_accurate(problem, dtype)
        batches = plain and units.keeps_sizes and (not self.shortcut or self.shortcut.takes_batches)
        every = [own.rows for own in (*problem.samples, *problem.responses)]
        numbers = sum(int(np.prod(own.batch)) * own.count * own.width for own in every)
        self.batch = max(linalg.batch_numbers(problem.like) // numbers, 1) if batches else 1

    def _anew(self, rows: Sequence[Host]) -> tuple[Host, Host]:
        shape = (len(rows[0]), *self.tally.observed.shape)
        try:
            problem = self.rows.relabelled(rows)
            scores, _, compared = _evaluate(problem, problem.sketch())
        except TooFewRows:  # covariates took more of a sample; that counts against a discovery
            if shape[0] == 1:
                return np.full(shape, np.inf), np.full(shape, np.inf)
            each = [self._anew([own[i : i + 1] for own in rows]) for i in range(shape[0])]
            return np.concatenate([x for x, _ in each]), np.concatenate([x for _, x in each])
        return compared.reshape(shape), scores.largest.reshape(shape)

    def __call__(self, labellings: Host) -> tuple[Host, Host]:
        count, rows = len(labellings), self.units.rows(labellings)
        if self.shortcut:
            first, second = (own if count > 1 else own[0] for own in rows)
            scores, trusted = self.shortcut(first, second)
            compared = largest = scores.largest.reshape(count, -1)
            if len(again := np.flatnonzero(~trusted)):
                compared[again] = self._anew([own[again] for own in rows])[0]
        else:
            compared, largest = self._anew(rows)
        return compared, np.nan_to_num(largest, posinf=np.inf).reshape(count, -1).max(axis=1)


def shuffled_test(rows: Exchangeable, units: Labellings, dtype: DType, tally: Tally) -> Statistic:
    test = ShuffledTest(rows, units, dtype, tally)
    return Statistic(test, test.batch, rows.problem.like)


def planned(problem: Problem, sketches: Sketches) -> Callable[[], Evidence]:
    """What runs the shuffles. It no longer needs the data's own sketches."""
    options = problem.options
    scores, statistic, observed = _evaluate(problem, sketches)
    if scores.sigma is not None and options.test != "sparse":  # report what other methods do
        statistic = analytic.with_sigma(scores, options.test)[0]
    units = resampler(problem, options.rng, options.n_permutations)
    tested, dtype = problem.as_tested(sketches), sketches.fit.dtype

    def shuffle() -> Evidence:
        rows = Exchangeable(tested, resistant=True)
        tally = Tally(observed, options.correction, scores.eps)
        build = functools.partial(shuffled_test, rows, units, dtype, tally)
        progress = resuming.progress_of(tested, "the exact sketch of shuffled rows", options.client)
        found = loop.run(
            build,
            units,
            tally,
            progress=progress,
            workers=options.client,
            shows_bar=options.progress,
        )
        evidence = Evidence.of_shuffles(scores, statistic, tally, found, options.alpha)
        notes = units.notes(options.alpha, options.correction, int(scores.tested.sum()))
        return replace(
            evidence,
            is_drawn=True,
            settings=evidence.settings | options.settings("n_permutations", "rng"),
            notes=notes,
            unchecked=bool(evidence.reject.any()),
        )

    return shuffle
