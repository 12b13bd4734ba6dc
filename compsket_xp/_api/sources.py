"""The few nodes that explain a difference."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from .._checks import rare
from .._infer.sources import outcome
from .._notes import Note, emit, spelt
from .._options import Options, public
from .._results.sources import SourcesResult
from ..backend.arrays import full_precision
from . import route

SHUFFLES = 399  # half of a level of 0.05 is then ten of them


def search(X1: Any, X2: Any, given: Mapping[str, Any]) -> SourcesResult:
    options = Options.parse({"n_permutations": SHUFFLES, **given, "sources": True}, scan=True)
    if options.subjects is not None:
        raise ValueError(Note("This search cannot compare subjects.", "{nodewise_scan} can."))
    if options.n_permutations < (needed := math.ceil(round(2 / options.alpha, 9)) - 1):
        statement = "{count} shuffles are too few for a source to be significant at {alpha}."
        count, enough = options.n_permutations, spelt(f"n_permutations={needed}")
        advice = "Use {enough} or more."
        raise ValueError(Note(statement, advice, count=count, alpha=options.alpha, enough=enough))
    problem = route.scan(X1, X2, options)
    with full_precision(problem.like):
        problem, (reason, doubts) = route.with_units_seen(problem)
        options.refuse_doubts(doubts)
        problem = replace(problem, remarks=problem.remarks + [f"Note: {reason}."] * bool(reason))
        found, notes = outcome(problem), problem.notes + doubts
        notes += rare.warning(problem) if found.sources or found.diffuse else []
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
    subjects: Literal[False] | None = None,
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
    subjects
        False says that the rows are independent, whatever column of donors the table has.
    n_permutations, rng
        The number of shuffles, and a seed or NumPy generator.
    paired, alpha, covariates, groupby, groups, reference
        As in ``nodewise_scan``.
    counts, log_normalize, min_variance, top, layer, use_raw, gene_symbols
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
