"""The result of a scan of plain correlations."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from ... import corrections
from ..._arguments import EDGE_CORRECTIONS, correction_name
from ..._notes import Note
from ..._validate import probability
from ...backend import arrays
from ...backend.arrays import Array, Host, full_precision
from ...corrections import Level
from ...data import host_memory, memory
from ...data.columns import STATUS, set_aside_note
from ...data.storage import matrices
from ...evidence import Evidence
from .. import expression, graph
from ..nodewise.result import ScanResult
from ..printing import Printed, Shown, drawn, show_p
from . import pairs
from .nodes import Scored

_PAIR_BYTES = 200  # of the host's memory, on the way to a row of the table of all pairs
_OTHER_QUESTION = (
    "These are plain correlations, of normal scores. One changed link moves those of all features "
    "near it, so a node that is named need not be rewired itself.",
    "{nodewise_scan} asks that, by holding the other features fixed.",
)


class CorrelationResult(Printed):
    """The outcome of ``correlation_scan``, with one entry a node.

    It keeps the samples' normal scores on the device, for ``edges`` and ``pairs``.

    Attributes
    ----------
    nodes, status, pvalue, log_pvalue, pvalue_adjusted, reject, settings, warnings
        As in ``ScanResult``.
    statistic
        The node's sum of squared differences of correlations, over what chance gives: about 1 if
        nothing differs. With subjects it is a standard score, and about 0.
    """

    def __init__(self, scored: Scored, evidence: Evidence, level: Level) -> None:
        samples = scored.samples
        # The rows as they were given are let go.
        self._scored = replace(
            scored, samples=replace(samples, groups=(), draws=None, selection=None)
        )
        self._evidence, self._reject = evidence, evidence.reject
        self._in_play, self._inside = samples.nodes_in_play()
        numbers = evidence.statistic, evidence.pvalue, evidence.pvalue_adjusted, evidence.log_pvalue
        self._values = np.array(numbers)
        sent = arrays.send_parts(
            self._values, [(i, ...) for i in range(4)], scored.dof, samples.dtype
        )
        self.statistic: Array = sent[0]
        self.pvalue: Array = sent[1]
        self.pvalue_adjusted: Array = sent[2]
        self.log_pvalue: Array = sent[3]
        self.reject: Array = arrays.to_device(self._reject, scored.dof)
        self.nodes = [samples.names[j] for j in samples.nodes]
        self.status = STATUS[samples.status[samples.nodes]]
        self.warnings = (
            set_aside_note(samples.status, samples.names) + samples.notes + evidence.notes
        )
        self.settings = samples.described | {"alpha": level.alpha, "correction": level.correction}
        self.settings |= evidence.settings
        self._notes = [Note(*_OTHER_QUESTION), *expression.notes(samples, self.settings)]
        self._notes += drawn(self.settings)
        self._expression = expression.columns(samples)
        self.warnings += expression.warning(samples, self.rejected)
        samples.refuse_doubts(self.warnings)

    @property
    def rejected(self) -> list[Hashable]:
        """The nodes whose correlations differ, in the order of ``nodes``."""
        return [self.nodes[i] for i in np.flatnonzero(self._reject)]

    def _ranking(self) -> Host:
        statistic, _, adjusted, log_p = self._values
        return np.lexsort([-statistic, log_p, adjusted])

    def to_frame(self) -> Any:
        """A pandas frame with one row a node, in the order of ``nodes``. ``rank`` 1 is the top."""
        import pandas as pd

        columns = dict(zip(("statistic", "pvalue", "pvalue_adjusted"), self._values, strict=False))
        columns |= {"reject": self._reject, "status": self.status}
        columns |= {"rank": np.argsort(self._ranking()) + 1, "log_pvalue": self._values[3]}
        return pd.DataFrame({"node": self.nodes, **columns, **self._expression})

    def _pairs(self, nodes: Host, alpha: float, correction: str) -> Any:
        import pandas as pd

        samples, asked = self._scored.samples, len(self._inside)
        with full_precision(self._scored.dof):
            table = pairs.tested(self._scored, np.sort(nodes), alpha)
        family = asked * (len(samples.columns) - 1) - asked * (asked - 1) // 2
        adjusted = corrections.of_smallest(table["pvalue"], family, correction)
        table["pvalue_adjusted"] = np.minimum(self._evidence.all_scans * adjusted, 1)
        names = np.fromiter((samples.names[j] for j in samples.columns), object)
        return pd.DataFrame(
            table | {end: names[table[end]].tolist() for end in ("node", "partner")}
        )

    def edges(
        self, alpha: float | None = None, *, correction: str = "bh", scan: ScanResult | None = None
    ) -> Any:
        """A pandas frame of the pairs whose correlation differs, strongest first.

        ``alpha`` is the false discovery rate among all pairs; with ``correction="bonferroni"`` it
        is family-wise. Given the ``nodewise_scan`` of the same data, the column ``link`` says
        "direct" where that finds the pair too. The others are "unresolved": they may be echoes of
        other pairs, or too weak for it.
        """
        alpha = self.settings["alpha"] if alpha is None else probability("alpha", alpha)
        correction = correction_name("correction", correction, EDGE_CORRECTIONS)
        frame = self._pairs(self._inside, alpha, correction)
        frame = frame[frame["pvalue_adjusted"] <= alpha]
        if scan is None:
            return frame
        if not isinstance(scan, ScanResult) or scan.settings["rows"] != self.settings["rows"]:
            raise ValueError("scan must be the result of nodewise_scan on the same two samples.")
        direct, own = (
            list(map(frozenset, zip(x["node"], x["partner"], strict=True)))
            for x in (scan.edges(alpha), frame)
        )
        return frame.assign(link=["direct" if x in {*direct} else "unresolved" for x in own])

    def to_networkx(self, alpha: float | None = None, *, correction: str = "bh") -> Any:
        """A networkx graph of the ``edges``, as ``ScanResult.to_networkx`` makes it."""
        return graph.of_tables(self.to_frame(), self.edges(alpha, correction=correction))

    def pairs(self, *, correction: str = "bh") -> Any:
        """A pandas frame of all pairs that have a tested node, with the columns of ``edges``."""
        correction = correction_name("correction", correction, EDGE_CORRECTIONS)
        size = _PAIR_BYTES * len(self._inside) * len(self._scored.samples.columns) / 2
        if size > (free := host_memory.free()):
            statement = "The table of all pairs takes about {size}, and {free} are free."
            advice = "Scan fewer nodes, with {nodes=} or {top=}; or ask only for the edges."
            raise MemoryError(
                Note(statement, advice, size=memory.show(size), free=memory.show(free))
            )
        return self._pairs(self._inside, 1.0, correction)

    def _among(self, top: int) -> tuple[list[Hashable], list[Host]]:
        """Up to so many of the rejected nodes, and each sample's correlations among them."""
        chosen = self._ranking()[: min(int(self._reject.sum()), top)]
        index = self._inside[np.cumsum(self._in_play)[chosen] - 1]
        with full_precision(self._scored.dof):
            each = (matrices.take(Z, index, -1) for Z in self._scored.rows)
            found = arrays.fetch(*(Z.mT @ Z / Z.shape[0] for Z in each))
        return [self.nodes[i] for i in chosen], found

    def _shown(self, most: int) -> Shown:
        settings, hits = self.settings, int(self._reject.sum())
        rows = [i for i in self._ranking()[: min(hits or 3, most)] if self._in_play[i]]
        statistic, pvalue, adjusted, log_p = self._values[:, rows]
        table = {
            "node": [self.nodes[i] for i in rows],
            "statistic": [f"{x:.4g}" for x in statistic],
            "pvalue": map(show_p, pvalue, log_p),
            "adjusted": map(show_p, adjusted),
            **expression.printed(self._expression, rows),
        }
        units = "{} + {} subjects, ".format(*settings["subjects"]) if "subjects" in settings else ""
        headline = (
            f"{self._compared()}, {settings['features']} features\n"
            f"{hits} of {len(self._inside)} nodes differ in their correlations "
            f"({units}{settings['correction']} at {settings['alpha']})"
        )
        headline += "" if hits else "\nThe nearest, none significant:"
        return Shown(headline, table, ("node",), [f"... and {hits - most} more"] * (hits > most))
