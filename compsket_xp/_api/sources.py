"""The few nodes that explain a difference."""

import math
from collections.abc import Mapping
from typing import Any

from .._checks import rare
from .._infer.sources import outcome
from .._notes import Note, emit, spelt
from .._options import Options, public
from .._results.sources import SourcesResult
from ..backend.arrays import full_precision
from . import route

SHUFFLES = 399  # half of a level of 0.05 is then ten of them
_SERIES = (
    "Neighbouring rows are alike, or large ones come in runs, as in a series. This search gives "
    "false sources there.",
    "{nodewise_scan} and {change_scan} allow for a series.",
    "If the order means nothing, pass {serial=False}.",
)
_COPIES = (
    "some rows repeat others, and this search takes them to be independent.",
    "Drop the copies.",
)


def search(X1: Any, X2: Any, given: Mapping[str, Any]) -> SourcesResult:
    options = Options.parse({"n_permutations": SHUFFLES, **given, "sources": True}, scan=True)
    if options.n_permutations < (needed := math.ceil(round(2 / options.alpha, 9)) - 1):
        statement = "{count} shuffles are too few for a source to be significant at {alpha}."
        count, enough = options.n_permutations, spelt(f"n_permutations={needed}")
        advice = "Use {enough} or more."
        raise ValueError(Note(statement, advice, count=count, alpha=options.alpha, enough=enough))
    problem = route.scan(X1, X2, options)
    with full_precision(problem.like):
        notes = list(problem.notes)
        if (seen := route.examined(problem, notes)).serial or route.has_bursts(problem):
            raise ValueError(Note(*_SERIES))
        found = outcome(problem)
        notes += rare.warning(problem) if found.sources or found.diffuse else []
    notes += [Note(*route.PAIRED)] * seen.paired
    if seen.copies is not None and (found.sources or found.diffuse):
        notes.append(Note(*_COPIES, false_hits=True))
    return SourcesResult(found, notes)


@public
def sources(
    X1: Any,
    X2: Any = None,
    *,
    paired: bool | None = None,
    how: str = "drop",
    alpha: float = 0.05,
    covariates: Any = None,
    n_permutations: int = SHUFFLES,
    rng: Any = None,
    serial: bool | None = None,
    groupby: Any = None,
    groups: Any = None,
    reference: Any = None,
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
) -> SourcesResult:
    """Find the few nodes that explain the difference between two networks, or call it diffuse.

    When a unit of a model is edited, or a sensor breaks, every node's regression on it changes, and
    a scan can name them all. This takes out the node that accounts for most of the difference, for
    as long as one is significant. A change in a node's own variance counts, down to none at all;
    shifts in level, and a change of scale in all features, do not. It takes any number of features.

    Parameters
    ----------
    X1, X2
        As in ``nodewise_scan``, but not ``Moments``. Rows on disk or in Dask are loaded.
    how
        "drop" deletes a node, which suits a change that stays in its own column. "adjust" makes it
        a covariate, which suits a change that other columns follow.
    serial
        None refuses rows that look like a series, and False does not look.
    n_permutations, rng
        The number of shuffles, and a seed or NumPy generator.
    paired, alpha, covariates, groupby, groups, reference
        As in ``nodewise_scan``.
    log_normalize, min_variance, top, layer, use_raw, gene_symbols
        As in ``nodewise_scan``.
    dtype, memory_limit, backend, device
        As in ``nodewise_scan``.

    Returns
    -------
    SourcesResult
        With the list of ``nodes``, and ``diffuse``.

    Raises
    ------
    ValueError, TypeError, MemoryError
        As ``nodewise_scan`` does. Each sample needs nine rows.

    References
    ----------
    Kulinski, S., Bagchi, S. and Inouye, D. I. (2020). Feature shift detection: localizing which
    features have shifted via conditional distribution tests. NeurIPS 33. It poses this question.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X1, X2 = rng.standard_normal((2, 400, 30)) + rng.standard_normal((2, 400, 1))
    >>> X2[:, 7] = rng.permutation(X2[:, 7])  # a sensor that no longer follows the others
    >>> sources(X1, X2, rng=0).nodes
    [7]
    """
    result = search(X1, X2, locals())
    emit(result.warnings)
    return result
