"""How often a method finds something once the labels are shuffled."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from .._arguments import public, seed
from .._notes import clash, spelt
from ..backend.arrays import Host, full_precision
from ..core.responses import fewest_rows
from ..corrections import Level
from ..data import cells
from ..data.inputs.tables import Matrix
from ..data.reading import Grouping, Place, Reader
from ..data.selection import Features
from ..data.units import NamedUnits
from ..methods import Method
from ..permutation import loop, of_rows
from ..permutation.shuffles import Shuffles
from .nodewise.route import Route
from .single import route as single

_CHANCE = 0.025  # of calling a method that holds its level inflated


@dataclass(frozen=True)
class ShuffleCheck:
    """The outcome of ``shuffle_check``. Every hit counted here is false."""

    hits: tuple[int, ...]
    """The number of rejections in each shuffle."""
    nominal: float
    """The share of shuffles with any hit that the level allows."""
    _remedy: str = field(default="use the robust method", repr=False, compare=False)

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
    how = Method(test, method, sigma, omega, tau, eta)
    units = NamedUnits(subjects, clusters, strata, paired, serial)
    # Here strata restrict the check's own shuffles, whatever the method.
    how.refuse_clashes(replace(units, strata=None), transform, counts)
    refuse_units(units)
    start = seed(rng)
    shuffles = Shuffles.of(n_permutations, start + 1, X1, client=client)
    features = Features(nodes, counts, log_normalize, min_variance, top, shuffles.seed)
    split, is_scan = Grouping(groupby, groups, reference), y1 is None and y2 is None
    reader = Reader(
        "nodewise_scan" if is_scan else f"{test}_test",
        units,
        covariates,
        Matrix(layer, use_raw, gene_symbols),
        Place(backend, device, dtype, memory_limit, progress, client),
        center=center,
        transform=transform,
        is_default=how.is_default,
        mixes_rows=True,
    )

    if is_scan:
        route = Route(how, Level(alpha, correction or "none"), features, shuffles)
        samples = reader.two_groups(X1, X2, split)
        samples.require_rows("shuffle_check")
        samples, level = route.screened(samples), route.level
        tests = len(samples.nodes)
    else:
        _refuse_in_single_test(
            features._replace(seed=None)._asdict()
            | split._asdict()
            | {"mann_whitney": mann_whitney}
        )
        # "holm" is the default of a scan, and not that of a single test.
        level = Level(
            alpha, "none" if correction in ("holm", None) else str(correction), spans_batch=True
        )
        samples = single.screened(reader.regressions(X1, X2, y1, y2), fewest_rows(sigma, True))
        tests = math.prod(single.shape_of_results(samples))

    labellings = of_rows.labellings_of(samples, start, n_shuffles)
    with full_precision(samples.like):
        rows = of_rows.Exchangeable(
            cells.prepared(samples), resistant=False
        )  # none is compared with the data

    def count_hits(labels: Host) -> Host:
        shuffled = rows.relabelled(labellings.rows(labels))
        if is_scan:
            evidence = route.tested(shuffled, is_checked=False).evidence
        else:
            evidence = single.decided(shuffled, how, level, shuffles, is_checked=False)[2]
        return np.array([evidence.reject.sum()])

    hits = loop.null_distribution(count_hits, labellings, 1, samples.like, progress)
    nominal = 1 - (1 - alpha) ** (tests if level.correction == "none" else 1)
    is_robust = method == "robust" or (
        method == "auto" and ((is_scan and sigma is None) or samples.units.are_dependent)
    )
    remedy = (
        "treat hits near the level with caution, or add rows"
        if is_robust
        else "use " + spelt('method="robust"')
    )
    return ShuffleCheck(tuple(hits.tolist()), nominal, remedy)


def refuse_units(units: NamedUnits) -> None:
    without = "do without {shuffle_check}"
    if "subjects" in units.kinds:
        raise clash("{subjects} are relabelled exactly, so there is nothing to check", without)
    if units.serial:
        raise clash(
            "{shuffle_check} takes rows to be independent, and with {serial} they are not", without
        )


def _refuse_in_single_test(options: Mapping[str, Any]) -> None:
    for name in (
        name for name, value in options.items() if value is not None and value is not False
    ):
        raise TypeError(f"There is no option {name} in a single test. Leave it out.")
