"""The scan of plain correlations."""

from collections.abc import Mapping
from typing import Any

from .._infer import correlations
from .._notes import emit, of_false_hits
from .._options import Options, public
from .._results import annotated
from .._results.correlations import CorrelationResult
from ..backend.arrays import full_precision
from . import route


def scan(X1: Any, X2: Any, given: Mapping[str, Any]) -> CorrelationResult:
    options = Options.parse({**given, "correlation_scan": True, "transform": "rank"}, scan=True)
    problem = route.scan(X1, X2, options)
    with full_precision(problem.like):
        problem, (_, doubts) = route.with_units_seen(problem)
        scored = correlations.Scored.of(problem)
        tested = correlations.tested(scored, scored.problem.nodes_in_play()[1])
        has_hits = (tested.pvalue_adjusted <= options.alpha).any()
        notes = problem.notes + [own for own in doubts if has_hits or not of_false_hits([own])]
        return CorrelationResult(scored, tested, notes)


@public
def correlation_scan(
    X1: Any,
    X2: Any = None,
    *,
    alpha: float = 0.05,
    correction: str | None = "holm",
    nodes: Any = None,
    covariates: Any = None,
    subjects: Any = None,
    strata: Any = None,
    n_permutations: int = 199,
    rng: Any = None,
    serial: bool | None = None,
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
    key_added: str | None = None,
    dtype: Any = None,
    memory_limit: int | str | None = None,
    backend: str | None = None,
    device: Any = None,
) -> CorrelationResult:
    """Test, for every feature, whether its plain correlations with the others differ.

    This is another question than that of ``nodewise_scan``, which holds the other features fixed.
    It names far more nodes where the rows are few and the differences many, as in bulk expression
    data, but it cannot tell a changed link from its echoes. It takes any number of features. Each
    column is replaced by its normal scores within each sample, or within each subject.

    Parameters
    ----------
    X1, X2
        As in ``nodewise_scan``, but not ``Moments``. Rows on disk or in Dask are loaded.
    serial
        None refuses hits in rows that look like a series, and False does not look.
    subjects, strata, n_permutations, rng
        As in ``nodewise_scan``. Without subjects, nothing is drawn at random.
    alpha, correction, nodes, covariates, groupby, groups, reference
        As in ``nodewise_scan``.
    counts, log_normalize, min_variance, top, layer, use_raw, gene_symbols, key_added
        As in ``nodewise_scan``.
    dtype, memory_limit, backend, device
        As in ``nodewise_scan``.

    Returns
    -------
    CorrelationResult
        With one entry a node, ``edges()`` for the pairs that differ, and ``pairs()`` for all.

    Raises
    ------
    ValueError, TypeError, MemoryError
        As ``nodewise_scan`` does. Each sample needs five rows.

    References
    ----------
    Lugannani, R. and Rice, S. (1980). Saddle point approximation for the distribution of the sum of
    independent random variables. Advances in Applied Probability 12, 475-490.

    Examples
    --------
    >>> import numpy as np
    >>> X1, X2 = np.random.default_rng(0).standard_normal((2, 100, 300))
    >>> X2[:, :20] += X2[:, 20:21]
    >>> correlation_scan(X1, X2).rejected == list(range(21))
    True
    """
    annotated.check(X1 if X2 is None else None, key_added)
    result = scan(X1, X2, locals())
    emit(result.warnings)
    annotated.store(result, X1, key_added)
    return result
