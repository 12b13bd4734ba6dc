"""One test of the whole network."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._checks import outliers, units
from .._fit.columns import set_aside_note
from .._infer import network
from .._notes import Note, emit
from .._options import Options, public
from .._results import expression
from .._results.base import drawn
from .._results.network import NetworkResult
from ..backend import arrays
from . import route

_OUTLIERS = (
    "Single rows hold much of some features' variance. The distance is that of blocks of rows, "
    "most of which lack those rows, so it can be far from that of the whole samples' correlations.",
    'With {transform="rank"} the two agree.',
)
RELABELLINGS = 1999  # they cost next to nothing


def test(X1: Any, X2: Any, given: Mapping[str, Any]) -> NetworkResult:
    options = Options.parse({**given, "network_test": True}, scan=True)
    problem = route.scan(X1, X2, options)
    options = problem.options
    notes = set_aside_note(problem.status, problem.names) + problem.notes
    with arrays.full_precision(problem.like):
        problem, (reason, doubts) = route.with_units_seen(problem)
        problem.options.refuse_doubts(doubts)
        found = network.outcome(problem)
        reject = found.pvalue <= options.alpha
        if (
            np.isfinite(found.distance)
            and options.transform != "rank"
            and outliers.are_gross(problem)
        ):
            doubts.append(Note(*_OUTLIERS))
    notes += doubts + found.resampler.notes(options.alpha, options.correction, 1, found.blocks)
    notes += expression.warning(problem, problem.names if reject else [])
    options.refuse_doubts(notes)
    settings = problem.described() | options.settings("alpha", "transform", "n_permutations", "rng")
    settings |= units.settings(problem) | ({"method_reason": reason} if reason else {})
    settings |= {"blocks": list(found.blocks.counts), "assignments": found.assignments}
    settings["least_pvalue"] = found.resampler.least_pvalue
    is_drawn = options.subjects is None or options.counts or not found.resampler.exhaustive
    printed = (
        [f"Note: {reason}."] * bool(reason)
        + problem.remarks
        + (drawn(settings) if is_drawn else [])
    )
    size = found.distance, found.interval
    return NetworkResult(found.statistic, found.pvalue, reject, settings, notes, *size, printed)


@public
def network_test(
    X1: Any,
    X2: Any = None,
    *,
    alpha: float = 0.05,
    transform: str | None = None,
    covariates: Any = None,
    n_permutations: int = RELABELLINGS,
    rng: Any = None,
    strata: Any = None,
    subjects: Any = None,
    serial: bool | str | None = None,
    clusters: Any = None,
    paired: bool | None = None,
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
) -> NetworkResult:
    """Test whether two networks differ at all, with any number of features.

    Equal regressions imply equal correlation matrices. Both samples are cut into blocks of rows,
    or into their subjects, and the blocks' own correlations are compared. That gathers many small
    differences, but names no node.

    Parameters
    ----------
    X1, X2
        As in ``nodewise_scan``, but not ``Moments``. Rows on disk or in Dask are loaded.
    n_permutations, rng
        The number of relabellings, and a seed or NumPy generator. It also assigns rows to blocks.
        The test is averaged over up to 20 such assignments, so that it hardly depends on the seed.
    alpha, transform, covariates, strata, subjects, serial, clusters, paired
        As in ``nodewise_scan``.
    groupby, groups, reference, counts, log_normalize, min_variance, top
        As in ``nodewise_scan``.
    layer, use_raw, gene_symbols, dtype, memory_limit, backend, device
        As in ``nodewise_scan``.

    Returns
    -------
    NetworkResult
        With one ``pvalue``, and the ``distance`` with its interval.

    Raises
    ------
    ValueError, TypeError, MemoryError
        As ``nodewise_scan`` does. Each sample needs 16 rows.

    References
    ----------
    Chen, S. X. and Qin, Y.-L. (2010). A two-sample test for high-dimensional data with
    applications to gene-set testing. Annals of Statistics 38, 808-835.

    Examples
    --------
    >>> from compsket_xp import simulate
    >>> data = simulate.network(200, 200, 500, n_edges=100, rng=0)
    >>> network_test(data.X1, data.X2, rng=0).reject
    True
    """
    result = test(X1, X2, locals())
    emit(result.warnings)
    return result
