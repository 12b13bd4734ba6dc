"""The scan of plain correlations."""

from functools import partial
from typing import Any

from ..._arguments import public
from ..._notes import Note, clash, emit, of_false_hits
from ...backend.arrays import full_precision
from ...corrections import Level
from ...data import screening, unit_sizes
from ...data.counts import thinned
from ...data.inputs.grouping import ALL, REST
from ...data.inputs.tables import Matrix
from ...data.inspection.remedies import inspected_as_read
from ...data.reading import Grouping, Place, Reader
from ...data.samples import Samples
from ...data.selection import Features
from ...data.units import NamedUnits
from ...evidence import Evidence
from ...permutation import of_subjects
from ...permutation.shuffles import Shuffles
from .. import annotated
from ..groups import family
from .nodes import Scored, evidence_of_nodes
from .result import CorrelationResult


def _screened(samples: Samples, features: Features) -> Samples:
    return screening.screened(unit_sizes.matched(samples), features)


def _answered(level: Level, samples: Samples, shuffles: Shuffles) -> family.Answer:
    """For screened samples. A doubt about false hits stands only if there are hits."""
    of_subjects.announce_too_few(samples, level.alpha)
    with full_precision(samples.like):
        samples, doubts = inspected_as_read(thinned.stacked(samples), allows_for=())
        scored = Scored.of(samples)
        evidence = evidence_of_nodes(scored, level, shuffles)
    notes = [doubt for doubt in doubts if evidence.reject.any() or not of_false_hits([doubt])]

    def result_of(evidence: Evidence) -> CorrelationResult:
        with full_precision(scored.dof):
            return CorrelationResult(scored, evidence, level)

    return evidence.adding(notes), result_of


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
    units = NamedUnits(subjects, strata=strata, serial=serial)
    if serial:
        reason = "{correlation_scan} takes rows to be independent, and with {serial} they are not"
        raise clash(reason, "ask {nodewise_scan} or {network_test}")
    if strata is not None and "subjects" not in units.kinds:
        raise clash("{strata} restrict the relabelling of {subjects}", "leave {strata=} out")
    shuffles = Shuffles.of(n_permutations, rng, X1, "subjects" in units.kinds or bool(counts))
    features = Features(nodes, counts, log_normalize, min_variance, top, shuffles.seed)
    level = Level(alpha, correction or "none")
    place = Place(backend, device, dtype, memory_limit)
    reader = Reader(
        "correlation_scan",
        units,
        covariates,
        Matrix(layer, use_raw, gene_symbols),
        place,
        transform="rank",
    )

    if within is None:
        samples = reader.two_groups(X1, X2, Grouping(groupby, groups, reference))
        evidence, result_of = _answered(level, _screened(samples, features), shuffles)
        result = result_of(evidence)
    else:
        split = Grouping(
            groupby, ALL if groups is None else groups, REST if reference is None else reference
        )
        question = family.Question(
            lambda own, _: _screened(own, features), partial(_answered, level)
        )
        result = family.of_each_comparison(X1, reader, split, within, question, level, shuffles)
    emit(result.warnings)
    annotated.store(result, X1, key_added)
    return result
