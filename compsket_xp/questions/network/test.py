"""One test of the whole network."""

from typing import Any

import numpy as np

from ..._arguments import public
from ..._notes import Note, clash, emit
from ...backend import arrays
from ...data import screening, unit_sizes
from ...data.columns import set_aside_note
from ...data.counts import thinned
from ...data.inputs.tables import Matrix
from ...data.inspection.remedies import inspected_as_read
from ...data.reading import Grouping, Place, Reader
from ...data.samples import Samples
from ...data.selection import Features
from ...data.units import DEPENDENCE, NamedUnits
from ...permutation import of_subjects
from ...permutation.shuffles import Shuffles
from .. import expression
from ..printing import drawn
from . import blocks, outliers
from .result import NetworkResult

_OUTLIERS = (
    "Single rows hold much of some features' variance. The distance is that of blocks of rows, "
    "most of which lack those rows, so it can be far from that of the whole samples' correlations.",
    'With {transform="rank"} the two agree.',
)
RELABELLINGS = 1999  # they cost next to nothing


def tested(samples: Samples, alpha: float, shuffles: Shuffles) -> NetworkResult:
    """For screened samples."""
    of_subjects.announce_too_few(samples, alpha)
    with arrays.full_precision(samples.like):
        samples, doubts = inspected_as_read(thinned.stacked(samples), DEPENDENCE)
        samples.refuse_doubts(doubts)
        found = blocks.outcome(samples, shuffles)
        if (
            np.isfinite(found.distance)
            and samples.transform != "rank"
            and outliers.are_gross(samples)
        ):
            doubts.append(Note(*_OUTLIERS))

    reject, units = found.pvalue <= alpha, samples.units
    notes = set_aside_note(samples.status, samples.names) + samples.notes + doubts
    notes += found.resampler.notes(alpha, "none", 1, found.blocks)
    notes += expression.warning(samples, samples.names if reject else [])
    samples.refuse_doubts(notes)
    settings = (
        samples.described
        | units.settings
        | {
            "alpha": alpha,
            "transform": samples.transform,
            "n_permutations": shuffles.count,
            "rng": shuffles.seed,
            "blocks": list(found.blocks.counts),
            "assignments": found.assignments,
            "least_pvalue": found.resampler.least_pvalue,
        }
    )
    printed = ([f"Note: {units.reason}."] if units.reason else []) + samples.remarks
    if units.subjects is None or samples.draws or not found.resampler.exhaustive:
        printed += drawn(settings)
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
    units = NamedUnits(subjects, clusters, strata, paired, serial)
    if strata is not None and "subjects" not in units.kinds:
        raise clash("{strata} restrict the relabelling of {subjects}", "leave {strata=} out")
    shuffles = Shuffles.of(n_permutations, rng, X1)
    place = Place(backend, device, dtype, memory_limit)
    reader = Reader(
        "network_test",
        units,
        covariates,
        Matrix(layer, use_raw, gene_symbols),
        place,
        transform=transform,
        mixes_rows=True,
    )

    samples = unit_sizes.matched(reader.two_groups(X1, X2, Grouping(groupby, groups, reference)))
    samples = screening.screened(
        samples, Features(None, counts, log_normalize, min_variance, top, shuffles.seed)
    )
    result = tested(samples, alpha, shuffles)
    emit(result.warnings)
    return result
