"""The scan along a number or a category."""

from collections.abc import Hashable
from typing import Any, NoReturn

import numpy as np

from .._arguments import public
from .._notes import Note, clash, emit
from ..backend.arrays import Host
from ..corrections import Level
from ..data.inputs.tables import Matrix
from ..data.reading import Place, Reader
from ..data.samples import Samples
from ..data.selection import Features
from ..data.units import NamedUnits
from ..evidence import Evidence, ListedPairs
from ..methods import Method
from ..permutation.shuffles import Shuffles
from ..robust.edges import Listed, modifier_table
from . import annotated
from .nodewise.result import ScanResult
from .nodewise.route import Route

_ONLY_TRENDS = (
    "This looked for links that rise or fall along the number.",
    '{shape="any"} also finds one that rises and then falls.',
)
_IN_TWO = (
    "With all other features held fixed, few rows show only large changes. To see many small ones, "
    "make two groups of the rows, and compare them by {network_test} or {correlation_scan}."
)
# For each of the modifier's shapes: its name, and what a coefficient does with either sign.
_SHAPES = (
    ("trend", "falls", "rises"),
    ("one turn", "falls, then rises", "rises, then falls"),
    ("two turns", "falls, rises, then falls", "rises, falls, then rises"),
)


class ModifierResult(ScanResult):
    """The outcome of ``modifier_scan``. It has the attributes of a ``ScanResult``.

    ``settings["by_kind"]`` says how the modifier was taken, and ``settings["groups"]`` names its
    groups or ranges. ``effect`` needs a fit of each of them by itself, and ``partners`` are a
    node's strongest pairs.
    """

    def __init__(self, samples: Samples, evidence: Evidence, *more: Any) -> None:
        super().__init__(samples, evidence, *more)
        assert samples.modifier is not None
        self._modifier = modifier = samples.modifier
        self.settings["by_kind"] = "category" if modifier.values is None else "number"
        self._notes += [modifier.how] if modifier.how else []
        if modifier.values is not None:
            self.settings["shape"] = "any" if modifier.any_shape else "trend"
            if not (modifier.any_shape or evidence.reject.any()) and len(modifier.values) > 2:
                self._notes.append(Note(*_ONLY_TRENDS))
        if not (samples.units.are_dependent or evidence.reject.any() or self._hopeless):
            self._notes.append(Note(_IN_TWO))

    def _columns_of_edges(self, found: ListedPairs, nodes: Host, listed: Listed) -> dict[str, Any]:
        return modifier_table(found, nodes, listed)

    def edges(self, alpha: float | None = None, *, correction: str = "bonferroni") -> Any:
        """A pandas frame of the pairs that depend on the modifier, as ``ScanResult.edges`` has it.

        For groups, ``group`` is the one that stands out, and ``sign`` is 1 if the partner's
        coefficient is higher there than in the others. Among a few whole numbers it may be
        "trend", with a sign of 1 for a rise. For a number, ``trend`` says whether that
        coefficient "rises" or "falls" along it; unless ``shape="trend"`` it may do both in turn,
        and ``shape`` names the shape that stood out.
        """
        frame = super().edges(alpha, correction=correction)
        if self._modifier.values is None:
            labels = [*self._modifier.labels, "trend"]
            return frame.assign(group=[labels[i] for i in frame["group"]])
        shapes = [_SHAPES[i] for i in frame["group"]]
        trend = [own[1 + (sign > 0)] for own, sign in zip(shapes, frame["sign"], strict=True)]
        frame = frame.assign(group=np.array(trend, str)).rename(columns={"group": "trend"})
        return frame.assign(shape=[own[0] for own in shapes]) if self._modifier.any_shape else frame

    def sketch(self, node: Hashable) -> NoReturn:
        """There is none: a sketch is of two samples."""
        raise ValueError("A sketch is of two samples. Scan two groups with nodewise_scan.")

    def _compared(self) -> str:
        modifier, rows = self._modifier, sum(self.settings["rows"])
        if modifier.values is None:
            return f"{len(modifier.labels)} groups of {modifier.name} ({rows} rows)"
        sought = "any change" if modifier.any_shape else "a trend"
        return f"{sought} along {modifier.name} ({rows} rows)"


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
    units = NamedUnits(subjects, clusters, serial=serial)
    if checkpoint is not None and "subjects" not in units.kinds:
        raise clash("{checkpoint} saves the relabellings of subjects", "leave {checkpoint=} out")
    shuffles = Shuffles.of(
        n_permutations, rng, X, "subjects" in units.kinds or bool(counts), checkpoint
    )
    features = Features(nodes, counts, log_normalize, min_variance, top, shuffles.seed)
    route = Route(Method(), Level(alpha, correction or "none"), features, shuffles)
    place = Place(backend, device, dtype, memory_limit, progress)
    reader = Reader(
        "modifier_scan",
        units,
        covariates,
        Matrix(layer, use_raw, gene_symbols),
        place,
        transform=transform,
    )

    samples = route.screened(reader.along_modifier(X, by, by_kind, shape == "any"))
    result = route.result(route.decided(samples), ModifierResult)
    emit(result.warnings)
    annotated.store(result, X, key_added)
    return result
