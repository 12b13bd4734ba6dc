"""The result of a scan along a modifier."""

from collections.abc import Hashable
from typing import Any, NoReturn

import numpy as np

from .._backend.arrays import Host
from .._fit.scan import Scan
from .._fit.sketches import Sketches
from .._infer.evidence import Evidence
from .._infer.modified_edges import ModifiedEdges
from .scan import ScanResult


class ModifierResult(ScanResult):
    """The outcome of ``modifier_scan``. It has the attributes of a ``ScanResult``.

    ``settings["by_kind"]`` says how the modifier was taken, and ``settings["groups"]`` names its
    groups or ranges. ``effect`` counts only the pairs that stand out, and ``partners`` are a node's
    strongest pairs, up to eight.
    """

    def __init__(self, problem: Scan, sketches: Sketches, evidence: Evidence) -> None:
        super().__init__(problem, sketches, evidence)
        assert problem.design.modifier is not None
        self._modifier = modifier = problem.design.modifier
        self._contrast = problem.design.contrast
        self.settings["by_kind"] = "category" if modifier.values is None else "number"
        self._notes += [modifier.how] if modifier.how else []

    def _edges(self) -> ModifiedEdges:
        covariance = np.atleast_2d(np.cov(self._contrast.weights, fweights=self.settings["rows"]))
        sd = np.sqrt(np.diag(covariance))
        return ModifiedEdges(**vars(super()._edges()), between=covariance / np.outer(sd, sd))

    def _partners(self, inside: Host, k: int) -> Any:
        edges = self._edges()
        tests = (np.flatnonzero(edges.in_play & (edges.nodes == node)) for node in inside)
        return [edges.partners(test[0])[:k] if len(test) else [] for test in tests]

    def edges(self, alpha: float | None = None, *, correction: str = "bonferroni") -> Any:
        """A pandas frame of the pairs that depend on the modifier, as ``ScanResult.edges`` has it.

        For groups, ``group`` is the one that stands out, and ``sign`` is 1 if the partner's
        coefficient is higher there than in the others. For a number, ``trend`` says whether that
        coefficient "rises" or "falls" along it.
        """
        frame = super().edges(alpha, correction=correction)
        if self._modifier.values is None:
            return frame.assign(group=[self._modifier.labels[i] for i in frame["group"]])
        trend = np.where(frame["sign"] > 0, "rises", "falls")
        return frame.assign(group=trend).rename(columns={"group": "trend"})

    def sketch(self, node: Hashable) -> NoReturn:
        """There is none: a sketch is of two samples."""
        raise ValueError("A sketch is of two samples. Scan two groups with nodewise_scan.")

    def _compared(self) -> str:
        modifier, rows = self._modifier, sum(self.settings["rows"])
        if modifier.values is None:
            return f"{len(modifier.labels)} groups of {modifier.name} ({rows} rows)"
        return f"a trend along {modifier.name} ({rows} rows)"
