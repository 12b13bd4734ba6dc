"""A scan for each group, or inside each cell type."""

from dataclasses import replace
from typing import Any

from ..._arguments import public
from ..._notes import emit
from ...corrections import Level
from ...data.inputs.grouping import ALL, REST
from ...data.inputs.tables import Matrix
from ...data.reading import Grouping, Place, Reader
from ...data.samples import Samples
from ...data.selection import Features
from ...data.units import NamedUnits
from ...methods import Method
from ...permutation.shuffles import Shuffles
from .. import annotated
from ..nodewise.result import ScanResult
from ..nodewise.route import Route
from . import family
from .result import GroupScans


def _question(route: Route) -> family.Question:
    def screened(samples: Samples, shuffles: Shuffles) -> Samples:
        return replace(route, shuffles=shuffles).screened(samples)

    def answered(samples: Samples, shuffles: Shuffles) -> family.Answer:
        decision = replace(route, shuffles=shuffles).decided(samples)
        return decision.evidence, lambda own: route.result(
            decision._replace(evidence=own), ScanResult
        )

    return family.Question(screened, answered, can_share_subjects=route.method.test == "sparse")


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
    how = Method(test, method, sigma, omega, tau, eta)
    units = NamedUnits(subjects, clusters, strata, paired, serial)
    how.refuse_clashes(units, transform, counts, checkpoint)
    is_drawn = method == "permutation" or "subjects" in units.kinds or bool(counts)
    shuffles = Shuffles.of(n_permutations, rng, data, is_drawn, checkpoint, client)
    features = Features(nodes, counts, log_normalize, min_variance, top, shuffles.seed)
    route = Route(how, Level(alpha, correction or "none"), features, shuffles, mann_whitney)
    reader = Reader(
        "nodewise_scan",
        units,
        covariates,
        Matrix(layer, use_raw, gene_symbols),
        Place(backend, device, dtype, memory_limit, progress, client),
        center=center,
        transform=transform,
        is_default=how.is_default,
        mixes_rows=how.shuffles_rows(units),
    )

    split = Grouping(groupby, groups, reference)
    result = family.of_each_comparison(
        data, reader, split, within, _question(route), route.level, shuffles
    )
    emit(result.warnings)
    annotated.store(result, data, key_added)
    return result
