"""The search for changes along ordered rows."""

from typing import Any

from ..._arguments import public
from ..._notes import emit
from ...backend.arrays import full_precision
from ...data import screening
from ...data.inputs.tables import Matrix
from ...data.reading import Place, Reader
from ...data.selection import Features
from ...permutation.shuffles import Shuffles
from . import search
from .reading import one_series
from .result import ChangeResult


@public
def change_scan(
    X: Any,
    y: Any = None,
    time: Any = None,
    *,
    alpha: float = 0.05,
    nodes: Any = None,
    counts: bool | None = None,
    rng: Any = None,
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
) -> ChangeResult:
    """Find whether, where and at which nodes the links changed along ordered rows.

    It finds several changes, each with an interval. The rows may be a series: it compares their
    innovations, so a step in level or in the scale of all features is no change. A change of many
    links at once is called diffuse, and has no nodes. It needs more rows than features, and at
    least 64. Only the thinning of counts is random.

    Parameters
    ----------
    X
        Rows by features, in order, in any form that ``nodewise_scan`` takes but ``Moments``.
    y
        A response for each row, or a column's name. Only its regression on X is then examined.
    time
        A number or a date for each row, or a column's name. The rows are put in that order, and the
        changes are given in these times too. By default it is the index or the column that holds
        dates, or a column such as "time" that holds rising numbers.
    counts, rng
        As in ``nodewise_scan``. Stretches of the rows are thinned to common depths and gene means.
    alpha, nodes, log_normalize, min_variance, top, layer, use_raw, gene_symbols
        As in ``nodewise_scan``.
    dtype, memory_limit, backend, device
        As in ``nodewise_scan``.

    Returns
    -------
    ChangeResult
        With one ``pvalue``, and ``to_frame()`` for the changes.

    Raises
    ------
    ValueError, TypeError, MemoryError
        As ``nodewise_scan`` does.

    References
    ----------
    Gao, F. and Wang, T. Sparse change detection in high-dimensional linear regression.
    arXiv:2208.06326. This takes its sketch for the place of a change.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).standard_normal((600, 10))
    >>> X[400:, 0] += 1.5 * X[400:, 1]
    >>> (change,) = change_scan(X).to_frame().itertuples()
    >>> change.low <= 400 <= change.high, sorted(change.nodes)
    (True, [0, 1])
    """
    shuffles = Shuffles.of(0, rng, X, is_drawn=bool(counts))
    features = Features(nodes, counts, log_normalize, min_variance, top, shuffles.seed)
    reader = Reader(
        "change_scan",
        matrix=Matrix(layer, use_raw, gene_symbols),
        place=Place(backend, device, dtype, memory_limit),
    )

    samples, features = one_series(reader, X, y, time, features)
    samples = screening.screened(samples, features)
    with full_precision(samples.like):
        result = ChangeResult(
            search.outcome(samples, alpha, of_all_nodes=features.nodes is None), alpha
        )
    emit(result.warnings)
    return result
