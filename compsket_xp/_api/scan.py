"""The nodewise scan."""

from collections.abc import Mapping
from typing import Any

from .._notes import emit
from .._options import Options, public
from .._results import annotated
from .._results.modifier import ModifierResult
from .._results.scan import ScanResult
from . import batch, route


def scan(X1: Any, X2: Any, given: Mapping[str, Any]) -> ScanResult:
    options = Options.parse(given, scan=True)
    data = route.read(X1, X2, options, may_be_batch=options.by is None)
    if shape := batch.shape_of(data):
        return batch.scan(data, shape)
    problem = route.screened(data)
    del data  # which may hold a copy of the features that were not selected
    kind = ScanResult if problem.design.modifier is None else ModifierResult
    return kind(*route.decide(problem))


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
    result = scan(X1, X2, locals())
    emit(result.warnings)
    annotated.store(result, X1, key_added)
    return result
