"""Tests of whether two regressions have the same coefficients."""

from types import SimpleNamespace
from typing import Any

from ..._arguments import public
from ..._notes import emit
from ...backend.arrays import full_precision
from ...core.responses import fewest_rows
from ...corrections import Level
from ...data.inputs.tables import Matrix
from ...data.reading import Place, Reader
from ...data.units import NamedUnits
from ...methods import Method
from ...permutation.shuffles import Shuffles
from . import route
from .result import TestResult


def _test(test: str, given: SimpleNamespace) -> TestResult:
    """The three tests have the same arguments, which are the attributes of `given`."""
    how = Method(test, given.method, given.sigma, given.omega, given.tau, given.eta)
    units = NamedUnits(given.subjects, given.clusters, given.strata, given.paired, given.serial)
    how.refuse_clashes(units, given.transform, checkpoint=given.checkpoint)
    is_drawn = given.method == "permutation" or "subjects" in units.kinds
    shuffles = Shuffles.of(
        given.n_permutations, given.rng, given.X1, is_drawn, given.checkpoint, given.client
    )
    level = Level(given.alpha, given.correction or "none", spans_batch=True)
    reader = Reader(
        f"{test}_test",
        units,
        given.covariates,
        Matrix(given.layer, given.use_raw, given.gene_symbols),
        Place(
            given.backend,
            given.device,
            given.dtype,
            given.memory_limit,
            given.progress,
            given.client,
        ),
        center=given.center,
        transform=given.transform,
        is_default=how.is_default,
        mixes_rows=how.shuffles_rows(units),
    )

    samples = reader.regressions(given.X1, given.X2, given.y1, given.y2)
    samples = route.screened(
        samples, fewest_rows(given.sigma, uses_t=True), shuffles.need_digest(samples)
    )
    with full_precision(samples.like):
        samples, sketches, evidence = route.decided(samples, how, level, shuffles)
        result = TestResult(samples, sketches, evidence, level, route.shape_of_results(samples))
    emit(result.warnings)
    return result


@public
def sparse_test(
    X1: Any,
    X2: Any,
    y1: Any,
    y2: Any,
    *,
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
    correction: str | None = "none",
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
) -> TestResult:
    """Test equal coefficients against a difference in a few of them.

    Sketching reduces the problem to z = W theta + noise, with theta half the difference and
    m = n1 + n2 - p rows. The analytic statistic is the largest |t| of z on one column of W.
    The paper's is the sum of those Q^2 = (W_j'z / |W_j|)^2 / sigma^2 that reach omega^2.

    Parameters
    ----------
    X1, X2
        Designs of shape (..., n, p), as arrays of one library and device. Or one design each, in
        any form that ``nodewise_scan`` takes but ``Moments``.
    y1, y2
        Responses of shape (..., n), or (..., n, q) for q responses on one factorisation. Or the
        name of a column of X. A frame's text and categories become dummies, alike in both samples.
    method
        "auto" takes the exact t ("analytic") if the noise looks Gaussian, and else "robust"; and
        for a yes/no response, the score of a logistic regression. Or
        "permutation", or "paper" for fixed thresholds and no p-value.
    sigma
        The noise's standard deviation, if known: one number, or one a test.
    center
        Give each sample its own untested intercept.
    alpha
        The level.
    omega, tau, eta
        The paper's thresholds, in units of sigma (omega) and sigma^2. By default 2 sqrt(log p),
        log p, and m + sqrt(8 m log p) + 4 log p.
    transform
        "rank" replaces each column, and y, by its normal scores within each sample, and
        "zscore" scales it to variance 1. With ``subjects``, both work within each subject.
    covariates
        Columns fitted in each sample and not tested: a pair (Z1, Z2), or names of frame columns.
    n_permutations, rng, strata
        The number of shuffles (199); a seed or NumPy generator; labels to shuffle within.
    subjects
        Each row's donor, patient or text, as a pair of vectors or a column name. Whole subjects
        are then relabelled.
    serial
        True if the rows are in time order. None looks at their order, and False does not.
        "innovations" compares what each series' own past does not foretell, which has far more
        power on persistent series, but differs whenever the columns' memory does.
    clusters
        A label for each row, given as ``subjects`` are, for dozens or more of small sets of rows
        that depend on each other. One label in both samples is one cluster.
    paired
        True if row i of X1 goes with row i of X2. None warns if that seems so, and False does not.
    correction
        Over all responses and designs, as in ``nodewise_scan``. By default there is none.
    layer, use_raw, gene_symbols
        For AnnData, as in scanpy.
    dtype
        "float32" or "float64", for the work and the results.
    backend, device
        Where to work, such as "torch" and "cuda". By default, where the data are. "cuda" is the
        current card; a number or an array's ``.device`` names another.
    memory_limit
        Working memory above the input, in bytes or as text such as "8GB".
    progress
        Show or hide the progress bar. By default it shows on a terminal.
    client
        A ``distributed.Client`` to spread the shuffles over. Or a process group of
        ``torch.distributed``, all of whose ranks make this same call and share the shuffles.
    checkpoint
        A folder in which shuffles save their progress, every few seconds and on SIGTERM. The same
        call then goes on from there, to the result of an unbroken run.

    Returns
    -------
    TestResult
        With one entry for each design and response, and ``differences()`` for the coefficients.

    Raises
    ------
    ValueError, TypeError
        For bad input, or options that do not go together. The message gives a way out.
    MemoryError
        Before the work starts, if it would not fit.

    References
    ----------
    Gao, F. and Wang, T. Two-sample testing of high-dimensional linear regression coefficients
    via complementary sketching. arXiv:2011.13624, Algorithm 1.

    Examples
    --------
    >>> from compsket_xp import simulate
    >>> data = simulate.regressions(150, 150, 200, k=1, rho=2, rng=0)
    >>> result = sparse_test(data.X1, data.X2, data.y1, data.y2)
    >>> bool(result.reject), result.partners(1)
    (True, [0])
    """
    return _test("sparse", SimpleNamespace(**locals()))


@public
def dense_test(
    X1: Any,
    X2: Any,
    y1: Any,
    y2: Any,
    *,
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
    correction: str | None = "none",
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
) -> TestResult:
    """Test equal coefficients against a small difference in many.

    The statistic is |z|^2 / sigma^2 when sigma is known, and in the paper's method. Otherwise it
    is |W'z|^2 / |z|^2, with each column of X scaled to unit pooled length. The parameters,
    Returns, Raises and References are those of ``sparse_test``.

    >>> from compsket_xp import simulate
    >>> bool(dense_test(*simulate.regressions(150, 150, 100, k=100, rho=2, rng=0).data).reject)
    True
    """
    return _test("dense", SimpleNamespace(**locals()))


@public
def adaptive_test(
    X1: Any,
    X2: Any,
    y1: Any,
    y2: Any,
    *,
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
    correction: str | None = "none",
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
) -> TestResult:
    """Both tests, for when the sparsity is unknown.

    The statistic is -log10 of the smaller analytic p-value, and the p-value twice that smaller
    one. In the paper's method it is the larger ratio of a statistic to its threshold. The
    parameters, Returns, Raises and References are those of ``sparse_test``.
    """
    return _test("adaptive", SimpleNamespace(**locals()))
