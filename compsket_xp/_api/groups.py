"""A scan for each group, or inside each cell type."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import corrections
from .._fit.scan import Scan
from .._fit.sketches import Sketches
from .._infer import edges
from .._infer.evidence import Evidence
from .._infer.robust import RobustFit
from .._input import reading
from .._input.checks import TooFewRows
from .._input.groups import ALL, REST
from .._input.tables import Table
from .._input.within import Comparison, comparisons
from .._notes import emit
from .._options import MOST_PERMUTATIONS, Options, public
from .._results import annotated
from .._results.groups import GroupScans
from .._results.scan import ScanResult
from ..data import units
from . import route

Decided = tuple[Scan, Sketches | RobustFit, Evidence]


def _as_one_family(each: Sequence[Evidence], options: Options) -> list[Evidence]:
    """A false discovery rate is that of all nodes together. A family-wise level is shared among
    the scans by Bonferroni's correction, but a scan that could never reject takes no share."""
    alpha, correction = options.alpha, options.correction
    if correction == "none" or each[0].pvalue is None:
        return list(each)
    scans = sum(own.least_pvalue <= alpha for own in each) or len(each)
    if correction in ("bh", "by"):
        pooled = corrections.adjust(
            np.concatenate([np.asarray(own.pvalue) for own in each]), correction
        )
        adjusted = np.split(pooled, np.cumsum([own.reject.size for own in each])[:-1])
    else:
        adjusted = [np.minimum(scans * np.asarray(own.pvalue_adjusted), 1) for own in each]
    return [
        replace(own, pvalue_adjusted=p, reject=p <= alpha, scans=scans)
        for own, p in zip(each, adjusted, strict=True)
    ]


def _problem(table: Table, own: Comparison, given: Mapping[str, Any]) -> Scan:
    if own.obstacle:
        raise TooFewRows(own.obstacle)
    rows = {"groups": [own.group], "reference": own.reference, "among": own.among}
    return route.scan(table, None, Options.parse({**given, **rows}, scan=True))


def _sharing_subjects(problems: dict[Any, Scan], options: Options) -> dict[Any, Scan] | None:
    """The scans of one comparison, with their subjects relabelled once for all; if they can be."""
    each = [own.design.subjects for own in problems.values() if own.design.subjects]
    is_family_wise = options.correction in ("holm", "bonferroni") and options.test == "sparse"
    is_one = len({own.design.labels for own in problems.values()}) == 1
    if not (each and is_family_wise and is_one and (found := units.united(each))):
        return None
    every, places = found
    return {
        key: replace(
            own,
            design=replace(own.design, all_subjects=(every, place)),
            options=replace(own.options, n_permutations=options.n_permutations),
        )
        for (key, own), place in zip(problems.items(), places, strict=True)
    }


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


def _within(
    problems: dict[Any, Scan], options: Options, skipped: dict[Any, str]
) -> dict[Any, ScanResult]:
    shared, decided = _sharing_subjects(problems, options), dict[Any, Decided]()
    for key, problem in (shared or problems).items():
        with _unless_too_few_rows(key, skipped):
            decided[key] = route.decide(problem)
    if not (each := [own[2] for own in decided.values()]):
        return {}
    corrected = _by_common_maximum(each, options.alpha) if shared else _as_one_family(each, options)
    return {
        key: ScanResult(problem, fitted, evidence)
        for (key, (problem, fitted, _)), evidence in zip(decided.items(), corrected, strict=True)
    }


@contextlib.contextmanager
def _unless_too_few_rows(key: Any, skipped: dict[Any, str]) -> Iterator[None]:
    try:
        yield
    except TooFewRows as error:
        skipped[key] = str(error)


def scans(data: Any, given: Mapping[str, Any]) -> GroupScans:
    options = Options.parse(given, scan=True)
    table, as_one = reading.table(data, "data", options), options.within is not None
    wanted, unlabelled = comparisons(table, options)
    given = {**given, "rng": options.rng}
    if as_one:  # the scans share the level, so each needs finer p-values
        finer = len(wanted) * (options.n_permutations + 1) - 1
        given["n_permutations"] = min(finer, MOST_PERMUTATIONS)
    problems, skipped, results = dict[Any, Scan](), dict[Any, str](), dict[Any, ScanResult]()
    for place, own in enumerate(wanted, 1):
        folder = options.checkpoint and options.checkpoint / f"group-{place}"
        with _unless_too_few_rows(own.key, skipped):
            problems[own.key] = _problem(table, own, given | {"checkpoint": folder})
            if not as_one:  # a result holds less memory than its problem does
                results[own.key] = ScanResult(*route.decide(problems.pop(own.key)))
    results = _within(problems, options, skipped) if problems else results
    if not results:
        key, why = next(iter(skipped.items()))
        raise TooFewRows(f"No scan can be made. {key}: {why}" if as_one else why)
    settings = options.settings("alpha", "correction", "rng")
    settings["within"] = next(iter(wanted[0].columns)) if as_one else None
    notes = unlabelled + [f"{own.key}: {note}" for own in wanted for note in own.notes]
    return GroupScans(results, {own.key: own.columns for own in wanted}, skipped, settings, notes)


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
