"""How often a method finds something once the labels are shuffled."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._backend.arrays import full_precision
from .._calibration import shuffles
from .._options import Options, seed
from .._progress import bar
from .._sketching.problem import Problem
from .._validate import whole
from . import pipeline, scan_input, single_input

_CHANCE = 0.025  # of calling a method that holds its level inflated


@dataclass(frozen=True)
class ShuffleCheck:
    """The outcome of ``shuffle_check``. Every hit counted here is false."""

    hits: tuple[int, ...]
    """The number of rejections in each shuffle."""
    nominal: float
    """The share of shuffles with any hit that the level allows."""

    @property
    def rate(self) -> float:
        """The share of shuffles with any hit."""
        return float(np.mean(np.array(self.hits) > 0))

    @property
    def inflated(self) -> bool:
        """Whether that share is too high to be chance (a binomial test at 0.025)."""
        runs = np.count_nonzero(self.hits)
        return bool(runs and special.bdtrc(runs - 1, len(self.hits), self.nominal) < _CHANCE)

    def __str__(self) -> str:
        seen = (
            f"With shuffled labels, {np.count_nonzero(self.hits)} of {len(self.hits)} runs found "
            f"something ({np.mean(self.hits):.3g} hits a run); the level allows about "
            f"{self.nominal * len(self.hits):.2g}. "
        )
        if self.inflated:
            return seen + 'That is too many: use the sparse test with method="robust".'
        return seen + "That is within chance."


def shuffle_check(
    X1: Any,
    X2: Any = None,
    y1: Any = None,
    y2: Any = None,
    *,
    n_shuffles: int = 20,
    rng: Any = None,
    **options: Any,
) -> ShuffleCheck:
    """Shuffle the labels a few times, and count how often a method still finds something.

    Without ``y1`` and ``y2`` it checks ``nodewise_scan`` and takes its options. With them it
    checks the single test named by ``test``. It shows the harm done by heavy tails; it cannot
    show that of unequal variances, which shuffling evens out.

    >>> from compsket_xp import simulate
    >>> data = simulate.network(100, 100, 10, rng=0)
    >>> shuffle_check(data.X1, data.X2, rng=0).inflated
    False
    """
    total, start = whole("n_shuffles", n_shuffles), seed(rng)
    scan = y1 is None and y2 is None
    parsed = Options.parse(options | {"rng": start + 1}, scan=scan)
    if parsed.subjects is not None:
        raise ValueError(
            "With subjects the test is itself an exact relabelling: there is nothing to check."
        )
    problem: Problem
    if scan:
        problem = scan_input.prepare(X1, X2, parsed)
        families = len(problem.nodes) if parsed.correction == "none" else 1
    else:
        problem = single_input.prepare((X1, X2, y1, y2), parsed)
        families = math.prod(problem.shape)
    if not problem.has_rows:
        raise ValueError("shuffle_check needs the rows in memory: a summary cannot be shuffled.")
    splits, hits = shuffles.Shuffles(problem.counts, problem.strata, start), []
    splits.log_distinct()
    with full_precision(problem.like), bar(total, "shuffle check", parsed.progress) as shown:
        for i in range(total):
            decision = pipeline.decide(problem.relabelled(*splits.split(i)), examine=False)[1]
            hits.append(int(decision.reject.sum()))
            shown.update()
    return ShuffleCheck(tuple(hits), 1 - (1 - parsed.alpha) ** families)
