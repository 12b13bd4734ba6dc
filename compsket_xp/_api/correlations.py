"""The scan of plain correlations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._fit.scan import Scan
from .._infer import correlations
from .._infer.correlations import Scored, Tested
from .._input.groups import ALL, REST
from .._notes import Note, emit, of_false_hits
from .._options import Options, public
from .._results import annotated
from .._results.correlations import CorrelationResult
from .._results.groups import GroupScans
from ..backend.arrays import epsilon, full_precision
from ..permutation.westfall_young import Tally
from . import comparisons, route

_QUESTION = {"correlation_scan": True, "transform": "rank"}


def _tested(problem: Scan) -> tuple[Scored, Tested, list[str]]:
    with full_precision(problem.like):
        problem, (_, doubts) = route.with_units_seen(problem)
        scored = Scored.of(problem)
        tested = correlations.tested(scored, scored.problem.nodes_in_play()[1])
    has_hits = (tested.pvalue_adjusted <= problem.options.alpha).any()
    notes = [doubt for doubt in doubts if has_hits or not of_false_hits([doubt])]
    return scored, tested, problem.notes + notes


def _result(scored: Scored, tested: Tested, notes: list[str]) -> CorrelationResult:
    with full_precision(scored.dof):
        return CorrelationResult(scored, tested, notes)


def _of_one(problem: Scan) -> CorrelationResult:
    return _result(*_tested(problem))


def _of_one_family(
    problems: dict[Any, Scan], options: Options, skipped: dict[Any, str]
) -> dict[Any, CorrelationResult]:
    shared, found = comparisons.sharing_subjects(problems, options), {}
    for key, problem in (shared or problems).items():
        with comparisons.unless_too_few_rows(key, skipped):
            found[key] = _tested(problem)
    if not (each := [tested for _, tested, _ in found.values()]):
        return {}
    plain = [(np.exp(x.log_pvalue), x.pvalue_adjusted, x.least_pvalue) for x in each]
    adjusted, scans = comparisons.as_one_family(plain, options)
    results = {}
    for (key, (scored, tested, notes)), pvalues in zip(found.items(), adjusted, strict=True):
        if shared:  # Westfall and Young's single step, over all nodes of all scans
            maxima = np.max([np.asarray(x.maxima) for x in each], axis=0)
            tally = Tally(tested.statistic, "bonferroni", epsilon(scored.dof.dtype))
            pvalues = tally.of_maxima(maxima)
            tested = tested._replace(settings=tested.settings | tally.settings)
        tested = tested._replace(
            pvalue_adjusted=pvalues, scans=1 if shared else scans, edge_scans=scans
        )
        results[key] = _result(scored, tested, notes)
    return results


def scan(X1: Any, X2: Any, given: Mapping[str, Any]) -> CorrelationResult:
    return _of_one(route.scan(X1, X2, Options.parse({**given, **_QUESTION}, scan=True)))


def scans(data: Any, given: Mapping[str, Any]) -> GroupScans:
    given = {**given, **_QUESTION}
    for name, default in (("groups", ALL), ("reference", REST)):
        given[name] = default if given.get(name) is None else given[name]
    return comparisons.each_comparison(data, given, _of_one, _of_one_family)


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
    within: Any = None,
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
) -> Any:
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
    within
        As in ``scan_groups``: a scan inside each cell type, corrected as one family.
    counts, log_normalize, min_variance, top, layer, use_raw, gene_symbols, key_added
        As in ``nodewise_scan``.
    dtype, memory_limit, backend, device
        As in ``nodewise_scan``.

    Returns
    -------
    CorrelationResult
        With one entry a node, ``edges()`` for the pairs that differ, and ``pairs()`` for all.
    GroupScans
        With ``within``: a dict of those.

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
    if within is not None and (X2 is not None or groupby is None):
        raise TypeError(Note("{within=} takes one table, and its groups in {groupby=}."))
    result = scan(X1, X2, locals()) if within is None else scans(X1, locals())
    emit(result.warnings)
    annotated.store(result, X1, key_added)
    return result
