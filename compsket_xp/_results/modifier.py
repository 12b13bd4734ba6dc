"""The result of a scan along a modifier."""

from collections.abc import Hashable
from typing import Any, NoReturn

import numpy as np

from .._fit.scan import Scan
from .._fit.sketches import Sketches
from .._infer.evidence import Evidence
from .._infer.robust import RobustFit
from .._notes import Note
from .scan import ScanResult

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
    groups or ranges. ``effect`` counts only the pairs that stand out, and ``partners`` are a node's
    strongest pairs.
    """

    def __init__(self, problem: Scan, sketches: Sketches | RobustFit, evidence: Evidence) -> None:
        super().__init__(problem, sketches, evidence)
        assert problem.design.modifier is not None
        self._modifier = modifier = problem.design.modifier
        self.settings["by_kind"] = "category" if modifier.values is None else "number"
        self._notes += [modifier.how] if modifier.how else []
        if modifier.values is not None:
            self.settings["shape"] = "any" if modifier.any_shape else "trend"
            if not (modifier.any_shape or evidence.reject.any()) and len(modifier.values) > 2:
                self._notes.append(Note(*_ONLY_TRENDS))
        options = problem.options
        is_plain = not options.serial and options.clusters is None  # as both of those calls ask
        if is_plain and not (evidence.reject.any() or self._hopeless):
            self._notes.append(Note(_IN_TWO))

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
