"""The scan along a number or a category."""

from typing import Any, cast

from .._notes import emit
from .._options import public
from .._results import annotated
from .._results.modifier import ModifierResult
from .scan import scan


@public
def modifier_scan(
    X: Any,
    by: Any,
    *,
    by_kind: str | None = None,
    shape: str = "any",
    alpha: float = 0.05,
    correction: str | None = "holm",
    nodes: Any = None,
    transform: str | None = None,
    covariates: Any = None,
    subjects: Any = None,
    n_permutations: int = 199,
    serial: bool | str | None = None,
    clusters: Any = None,
    rng: Any = None,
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
    checkpoint: Any = None,
    progress: bool | None = None,
) -> ModifierResult:
    """Test, for every feature, whether its regression on the others depends on a modifier.

    It is the sparse test with robust p-values, from one pooled fit. For groups, each is set against
    all others, and all those comparisons are one corrected family. For a number, it looks for a
    trend along its ranks, and for turns. Differences and trends in level are fitted, and not
    tested.

    Parameters
    ----------
    X
        Rows by features, in any form that ``nodewise_scan`` takes but ``Moments``.
    by
        A number, a date or a category for each row; or a column's name. Rows without one are left
        out, with a warning.
    by_kind
        "number" or "category". By default, up to ten whole numbers are tested both as groups and
        for a trend.
    shape
        For a number: "any" seeks a link that rises or falls, or turns once or twice. "trend" seeks
        only the first, and needs no correction for three shapes.
    covariates, clusters
        One row or label for each row of ``X``, or column names.
    subjects, n_permutations
        Each row's donor, patient or text, given in the same way; and the number of relabellings.
        Whole subjects are then relabelled, or the groups within each subject that has several.
    alpha, correction, nodes, transform, serial, rng, checkpoint, log_normalize
        As in ``nodewise_scan``.
    counts, min_variance, top, layer, use_raw, gene_symbols, key_added
        As in ``nodewise_scan``.
    dtype, memory_limit, backend, device, progress
        As in ``nodewise_scan``.

    Returns
    -------
    ModifierResult
        With one entry a node. ``edges()`` names the group that stands out, or the trend.

    Raises
    ------
    ValueError, TypeError, MemoryError
        As ``nodewise_scan`` does.

    References
    ----------
    Gao, F. and Wang, T. Two-sample testing of high-dimensional linear regression coefficients
    via complementary sketching. arXiv:2011.13624. This extends its score to other weights.

    Examples
    --------
    >>> import numpy as np
    >>> X, age = np.random.default_rng(0).standard_normal((500, 10)), np.linspace(20, 80, 500)
    >>> X[:, 0] += (age - 50) / 40 * X[:, 1]
    >>> modifier_scan(X, age).edges()["trend"].tolist()
    ['rises']
    """
    if by is None:
        raise TypeError("by must hold a number or a category for each row, or name a column.")
    annotated.check(X, key_added)
    result = scan(X, None, locals())
    emit(result.warnings)
    annotated.store(result, X, key_added)
    return cast(ModifierResult, result)
