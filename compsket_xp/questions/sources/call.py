"""The few nodes that explain a difference."""

import math
from dataclasses import replace
from typing import Any, Literal

from ..._arguments import public
from ..._notes import Note, clash, emit, spelt
from ...backend.arrays import full_precision
from ...data import screening
from ...data.inputs.tables import Matrix
from ...data.inspection import rare
from ...data.inspection.remedies import inspected_as_read
from ...data.reading import Grouping, Place, Reader
from ...data.samples import Samples
from ...data.selection import Features
from ...data.units import NamedUnits
from ...permutation.shuffles import Shuffles
from .result import SourcesResult
from .search import outcome

SHUFFLES = 399  # half of a level of 0.05 is then ten of them


def searched(samples: Samples, how: str, alpha: float, shuffles: Shuffles) -> SourcesResult:
    """For screened samples."""
    with full_precision(samples.like):
        samples, doubts = inspected_as_read(samples, allows_for={"paired"})
        samples.refuse_doubts(doubts)
        if reason := samples.units.reason:
            samples = replace(samples, remarks=[*samples.remarks, f"Note: {reason}."])
        found, notes = (
            outcome(samples, alpha, shuffles, drops=how == "drop"),
            samples.notes + doubts,
        )
        notes += rare.warning(samples) if found.sources or found.diffuse else []
    settings = {"alpha": alpha, "how": how, "n_permutations": shuffles.count, "rng": shuffles.seed}
    return SourcesResult(found, notes, settings)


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
    units = NamedUnits(subjects, paired=paired, serial=serial)
    if "subjects" in units.kinds:
        raise ValueError(Note("This search cannot compare subjects.", "{nodewise_scan} can."))
    if serial:
        reason = "{sources} takes rows to be independent, and with {serial} they are not"
        raise clash(reason, "ask {nodewise_scan} or {network_test}")
    if n_permutations < (needed := math.ceil(round(2 / alpha, 9)) - 1):
        statement = "{count} shuffles are too few for a source to be significant at {alpha}."
        enough = spelt(f"n_permutations={needed}")
        raise ValueError(
            Note(
                statement, "Use {enough} or more.", count=n_permutations, alpha=alpha, enough=enough
            )
        )
    shuffles = Shuffles.of(n_permutations, rng, X1)
    place = Place(backend, device, dtype, memory_limit)
    reader = Reader(
        "sources", units, covariates, Matrix(layer, use_raw, gene_symbols), place, mixes_rows=True
    )

    samples = reader.two_groups(X1, X2, Grouping(groupby, groups, reference))
    samples = screening.screened(
        samples, Features(None, counts, log_normalize, min_variance, top, shuffles.seed)
    )
    result = searched(samples, how, alpha, shuffles)
    emit(result.warnings)
    return result
