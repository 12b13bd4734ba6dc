"""How often a method finds something once the labels are shuffled."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from .._fit.problem import Problem
from .._infer import permutation
from .._notes import spelt
from .._options import MOST_PERMUTATIONS, Options, public, seed
from .._validate import whole
from ..backend.arrays import Host, full_precision
from ..permutation import loop
from . import route

_CHANCE = 0.025  # of calling a method that holds its level inflated


@dataclass(frozen=True)
class ShuffleCheck:
    """The outcome of ``shuffle_check``. Every hit counted here is false."""

    hits: tuple[int, ...]
    """The number of rejections in each shuffle."""
    nominal: float
    """The share of shuffles with any hit that the level allows."""
    _remedy: str = field(default='use method="robust"', repr=False, compare=False)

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
            return seen + f"That is too many: {self._remedy}."
        return seen + "That is within chance."


@public
def shuffle_check(
    X1: Any,
    X2: Any = None,
    y1: Any = None,
    y2: Any = None,
    *,
    n_shuffles: int = 20,
    test: str = "sparse",
    method: str = "auto",
    alpha: float = 0.05,
    center: bool = True,
    transform: str | None = None,
    covariates: Any = None,
    sigma: Any = None,
    omega: float | None = None,
    tau: float | None = None,
    eta: float | None = None,
    n_permutations: int = 199,
    rng: Any = None,
    strata: Any = None,
    subjects: Any = None,
    serial: bool | str | None = None,
    clusters: Any = None,
    paired: bool | None = None,
    correction: str | None = "holm",
    nodes: Any = None,
    mann_whitney: bool = False,
    groupby: Any = None,
    groups: Any = None,
    reference: Any = None,
    counts: bool | None = None,
    log_normalize: bool = False,
    min_variance: float | None = None,
    top: int | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    dtype: Any = None,
    memory_limit: int | str | None = None,
    backend: str | None = None,
    device: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> ShuffleCheck:
    """Shuffle the labels a few times, and count how often a method still finds something.

    Without ``y1`` and ``y2`` it checks ``nodewise_scan`` and takes its options. With them it
    checks the single test named by ``test``. It shows the harm done by heavy tails; it cannot
    show that of unequal variances, which shuffling evens out. It raises as they do.

    Returns
    -------
    ShuffleCheck
        The hits in each of the ``n_shuffles``, and whether they are too many.

    Examples
    --------
    >>> from compsket_xp import simulate
    >>> data = simulate.network(100, 100, 10, rng=0)
    >>> shuffle_check(data.X1, data.X2, rng=0).inflated
    False
    """
    given, total, start = (
        dict(locals()),
        whole("n_shuffles", n_shuffles, most=MOST_PERMUTATIONS),
        seed(rng),
    )
    scan = y1 is None and y2 is None
    if not scan and correction == Options.correction:  # that is a scan's default, and not a test's
        del given["correction"]
    # Here strata restrict the check's own shuffles, whatever the method.
    parsed = Options.parse(
        given | {"rng": start + 1, "strata": None, "shuffle_check": True}, scan=scan
    )
    parsed = replace(parsed, strata=strata)
    problem: Problem
    if scan:
        problem = route.scan(X1, X2, parsed)
        families = len(problem.nodes) if parsed.correction == "none" else 1
    else:
        problem = route.regression((X1, X2, y1, y2), parsed)
        families = math.prod(problem.shape) if parsed.correction == "none" else 1
    units = permutation.resampler(problem, start, total)
    with full_precision(problem.like):
        rows = permutation.Exchangeable(problem, resistant=False)  # none is compared with the data

    def count_hits(labellings: Host) -> Host:
        evidence = route.decide(rows.relabelled(units.rows(labellings)), examine=False)[2]
        return np.array([evidence.reject.sum()])

    null = loop.null_distribution(count_hits, units, 1, problem.like, parsed.progress)
    check = ShuffleCheck(tuple(null.tolist()), 1 - (1 - parsed.alpha) ** families)
    if parsed.inference != "robust":
        return replace(check, _remedy="use " + spelt('method="robust"'))
    return replace(check, _remedy="treat hits near the level with caution, or add rows")
