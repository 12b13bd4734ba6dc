"""A scan for each group, or inside each cell type."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._fit.scan import Scan
from .._fit.sketches import Sketches
from .._infer import edges
from .._infer.evidence import Evidence
from .._infer.robust import RobustFit
from .._input.groups import ALL, REST
from .._notes import emit
from .._options import Options, public
from .._results import annotated
from .._results.groups import GroupScans
from .._results.scan import ScanResult
from . import comparisons, route

Decided = tuple[Scan, Sketches | RobustFit, Evidence]


def _of_one_family(
    problems: dict[Any, Scan], options: Options, skipped: dict[Any, str]
) -> dict[Any, ScanResult]:
    shared, decided = comparisons.sharing_subjects(problems, options), dict[Any, Decided]()
    for key, problem in (shared or problems).items():
        with comparisons.unless_too_few_rows(key, skipped):
            decided[key] = route.decide(problem)
    if not (each := [evidence for _, _, evidence in decided.values()]):
        return {}
    corrected = _by_common_maximum(each, options.alpha) if shared else _as_one_family(each, options)
    return {
        key: ScanResult(problem, fitted, evidence)
        for (key, (problem, fitted, _)), evidence in zip(decided.items(), corrected, strict=True)
    }


def _as_one_family(each: Sequence[Evidence], options: Options) -> list[Evidence]:
    if options.correction == "none" or each[0].pvalue is None:
        return list(each)
    plain = [(own.pvalue, own.pvalue_adjusted, own.least_pvalue) for own in each]
    adjusted, scans = comparisons.as_one_family(plain, options)
    return [
        replace(own, pvalue_adjusted=p, reject=p <= options.alpha, scans=scans)
        for own, p in zip(each, adjusted, strict=True)
    ]


def _by_common_maximum(each: Sequence[Evidence], alpha: float) -> list[Evidence]:
    """Westfall and Young's single step, over all nodes of all scans."""
    maxima = np.sort(np.max([np.asarray(own.maxima_in_order) for own in each], axis=0))
    found = []
    for own in (replace(own, null_maxima=maxima) for own in each):
        adjusted = np.where(own.scores.tested, edges.adjusted_pvalues(own, own.statistic), np.nan)
        settings = own.settings | {"correction": "westfall-young single-step"}
        found.append(
            replace(own, pvalue_adjusted=adjusted, reject=adjusted <= alpha, settings=settings)
        )
    return found


def scans(data: Any, given: Mapping[str, Any]) -> GroupScans:
    def of_one(problem: Scan) -> ScanResult:
        return ScanResult(*route.decide(problem))

    return comparisons.each_comparison(data, given, of_one, _of_one_family)


@public
def scan_groups(
    data: Any,
    groupby: Any,
    *,
    groups: Any = ALL,
    reference: Any = REST,
    within: Any = None,
    key_added: str | None = None,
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
    checkpoint: Any = None,
    progress: bool | None = None,
) -> GroupScans:
    """Scan each group against a reference group or the rest; or do so inside each cell type.

    The other parameters, Raises and References are those of ``nodewise_scan``.

    Parameters
    ----------
    within
        A column's name, or a label for each row, such as its cell type. The groups are then
        compared inside each label, and all scans are corrected as one family. Subjects are
        relabelled once for all scans of one comparison, so that a few serve any number of labels.
        Otherwise each scan takes ``n_permutations`` times the number of scans. A subject that
        lacks a label or a group is left out of that scan alone.
    key_added
        For an AnnData: store the tables of nodes and edges in ``.uns`` under this key.

    Returns
    -------
    GroupScans
        A dict of ``ScanResult``, whose ``to_frame()`` has them all. Without ``within``, each is a
        family of its own. A scan with too few rows is skipped, with a warning.
    """
    annotated.check(data, key_added)
    result = scans(data, locals())
    emit(result.warnings)
    annotated.store(result, data, key_added)
    return result
