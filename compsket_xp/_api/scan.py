"""The nodewise scan."""

from collections.abc import Mapping
from typing import Any

from .._data.checks import TooFewRows
from .._data.groups import ALL, REST, Groups, column
from .._options import Options
from .._results.scan import ScanResult
from .._validate import emit
from . import pipeline, scan_input


def scan(X1: Any, X2: Any, given: Mapping[str, Any]) -> ScanResult:
    options = Options.parse(given, scan=True)
    options.check_strata()
    problem = scan_input.prepare(X1, X2, options)
    return ScanResult(problem, *pipeline.decide(problem))


def nodewise_scan(
    X1: Any,
    X2: Any = None,
    *,
    test: str = Options.test,
    method: str = Options.method,
    center: bool = Options.center,
    alpha: float = Options.alpha,
    correction: str | None = Options.correction,
    nodes: Any = None,
    transform: str | None = None,
    n_permutations: int = Options.n_permutations,
    rng: Any = None,
    **options: Any,
) -> ScanResult:
    """Test, for every feature, whether its regression on the others differs between two samples.

    With G1 and G2 the samples' Gram matrices and Omega = (G1 + G2)^-1, every node's sketch is a
    shared one, of Gram matrix 4 G1 Omega G2, plus one row of 2 G1 Omega. So the whole scan
    costs a few matrix products.

    Parameters
    ----------
    X1, X2
        Rows by features: arrays of one library and device, frames (matched by name), sparse
        matrices, AnnData, Dask collections, arrays on disk, or two ``Moments``. Or batches of
        rows, in a list or a DataLoader. With ``groupby``, ``X1`` alone.
    test
        "sparse" (a few coefficients differ), "dense" (many do, a little) or "adaptive".
    method
        "auto" takes the exact t ("analytic") if the data look Gaussian, and else "robust". Or
        "permutation", or "paper" for fixed thresholds and no p-value.
    center
        Give each sample its own untested intercept.
    alpha, correction
        The level, and "holm", "bonferroni", "bh", "by" or "none". Under permutation the first
        two take their Westfall-Young forms.
    nodes
        Names, positions or a mask of the features to test. All features stay predictors.
    transform
        "rank" replaces each column by its normal scores within each sample.
    n_permutations, rng
        The number of shuffles, and a seed or NumPy generator.
    groupby, groups, reference
        As in scanpy, for one comparison; ``scan_groups`` makes several. ``groupby`` is a column's
        name, or a label for each row.
    log_normalize, min_variance, top
        Take log(1 + counts per 10,000); keep the features of at least this variance; keep this
        many of the largest variance.
    mann_whitney
        Also test each feature for a shift in level.
    neighbors, subjects, covariates, strata, sigma, omega, tau, eta, layer, use_raw, gene_symbols
        As in ``sparse_test``.
    backend, device, dtype, memory_limit, progress, client
        As in ``sparse_test``.

    Examples
    --------
    >>> from compsket_xp import simulate
    >>> data = simulate.network(300, 300, 50, n_edges=1, rng=0)
    >>> nodewise_scan(data.X1, data.X2).rejected == data.rewired
    True
    """
    named = {"test": test, "method": method, "center": center, "alpha": alpha, "nodes": nodes}
    named.update(correction=correction, transform=transform, n_permutations=n_permutations, rng=rng)
    result = scan(X1, X2, named | options)
    emit(result.warnings)
    return result


def scan_groups(
    data: Any, groupby: Any, *, groups: Any = ALL, reference: Any = REST, **options: Any
) -> dict[Any, ScanResult]:
    """Scan each group against a reference group, or against the rest.

    Other options are those of ``nodewise_scan``. Each scan is corrected as a family of its own.
    A group with too few rows is skipped, with a warning.
    """
    parsed = Options.parse(options | {"groupby": groupby}, scan=True)
    table, results, skipped = scan_input.table(data, "data", parsed), {}, {}
    every = Groups.of(column(table, groupby), groups, reference)
    for group, other in every.each(groups, reference):
        chosen = {"groupby": groupby, "groups": [group], "reference": other}
        try:
            results[group] = scan(table, None, options | chosen)
        except TooFewRows as error:
            skipped[group] = error
        else:
            emit(f"{group}: {note}" for note in results[group].warnings)
    if skipped and not results:
        raise next(iter(skipped.values()))
    emit(f"{group}: This group was skipped. {error}" for group, error in skipped.items())
    return results
