"""The nodewise scan."""

from typing import Any

from ..._arguments import public
from ..._notes import emit
from ...corrections import Level
from ...data.inputs.tables import Matrix
from ...data.reading import Grouping, Place, Reader
from ...data.selection import Features
from ...data.units import NamedUnits
from ...methods import Method
from ...permutation.shuffles import Shuffles
from .. import annotated
from . import batch
from .result import ScanResult
from .route import Route


@public
def nodewise_scan(
    X1: Any,
    X2: Any = None,
    *,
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
    key_added: str | None = None,
    dtype: Any = None,
    memory_limit: int | str | None = None,
    backend: str | None = None,
    device: Any = None,
    client: Any = None,
    checkpoint: Any = None,
    progress: bool | None = None,
) -> ScanResult:
    """Test, for every feature, whether its regression on the others differs between two samples.

    Each feature, or node, is regressed on the others with both samples pooled. If its coefficients
    are the same in both, the residual has the same slope on every feature in each sample. One
    inverse gives all nodes' regressions, so the whole scan costs a few matrix products.

    Parameters
    ----------
    X1, X2
        Rows by features: arrays of one library and device, frames (matched by name), sparse
        matrices, AnnData, Dask collections, arrays on disk, or two ``Moments``. Or batches of
        rows, in a list or a DataLoader. With ``groupby``, ``X1`` alone. Arrays of shape
        (..., rows, features) are a batch of scans, each corrected by itself.
    test
        "sparse" (a few coefficients differ), "dense" (many do, a little) or "adaptive".
    method
        "auto" is "robust", or with ``sigma`` or ``Moments`` the exact t ("analytic"). Or
        "permutation", or "paper" for fixed thresholds and no p-value.
    center
        Give each sample its own untested intercept.
    alpha, correction
        The level, and "holm", "bonferroni", "bh", "by" or "none". Under permutation the first
        two take their Westfall-Young forms.
    nodes
        Names, positions or a mask of the features to test. All features stay predictors.
    transform
        "rank" replaces each column by its normal scores within each sample, and "zscore"
        scales it to variance 1. With ``subjects``, both work within each subject.
    n_permutations, rng
        The number of shuffles, and a seed or NumPy generator.
    groupby, groups, reference
        As in scanpy, for one comparison; ``scan_groups`` makes several. ``groupby`` is a column's
        name, or a label for each row.
    log_normalize, min_variance, top
        Take log(1 + counts per 10,000); keep the features of at least this variance; keep this
        many of the largest variance.
    counts
        True for raw sequencing counts, which may be fractional. They are thinned at random until
        the samples agree in their depths and in each gene's mean, within each donor or batch, so
        that differential expression is not called rewiring. The result is averaged over 16 such
        draws. It normalises the counts itself, and sets aside genes that keep under 20 reads.
        None does so for raw counts in an AnnData, and for logarithms from which the counts can be
        recovered, unless a ``method`` is named. False takes the values as they are.
    serial, clusters, paired
        For rows that are not independent, as in ``sparse_test``.
    key_added
        For one AnnData: store the tables of nodes and edges in its ``.uns``, under this key.
    mann_whitney
        Also test each feature for a shift in level.
    subjects, covariates, strata, sigma, omega, tau, eta, layer, use_raw, gene_symbols
        As in ``sparse_test``.
    backend, device, dtype, memory_limit, progress, client, checkpoint
        As in ``sparse_test``.

    Returns
    -------
    ScanResult
        With one entry a node, and ``edges()`` for the pairs that differ.

    Raises
    ------
    ValueError, TypeError
        For bad input, or options that do not go together. The message gives a way out.
    MemoryError
        Before the work starts, if it would not fit.

    References
    ----------
    Gao, F. and Wang, T. Two-sample testing of high-dimensional linear regression coefficients
    via complementary sketching. arXiv:2011.13624, section 5.

    Examples
    --------
    >>> from compsket_xp import simulate
    >>> data = simulate.network(300, 300, 50, n_edges=1, rng=0)
    >>> nodewise_scan(data.X1, data.X2).rejected == data.rewired
    True
    """
    annotated.check(X1 if X2 is None else None, key_added)
    how = Method(test, method, sigma, omega, tau, eta)
    units = NamedUnits(subjects, clusters, strata, paired, serial)
    how.refuse_clashes(units, transform, counts, checkpoint)
    is_drawn = method == "permutation" or "subjects" in units.kinds or bool(counts)
    shuffles = Shuffles.of(n_permutations, rng, X1, is_drawn, checkpoint, client)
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

    samples = reader.two_groups(X1, X2, Grouping(groupby, groups, reference), may_be_batch=True)
    if shape := batch.shape_of(samples):
        result: ScanResult = batch.scanned(samples, shape, route)
    else:
        samples = route.screened(samples)
        result = route.result(route.decided(samples), ScanResult)

    emit(result.warnings)
    annotated.store(result, X1, key_added)
    return result
