"""The result of the search for the sources of a difference."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ..._notes import Note
from ..._validate import listing
from ...data.columns import OK, set_aside_note
from .. import expression
from ..printing import Printed, Shown, drawn, show_p
from .search import Outcome

_DIFFUSE = (
    "The networks differ, but no few nodes explain that, so none is named.",
    "{network_test} says how much they differ, and {correlation_scan} where they do most.",
)
_NONE = (
    "This looked for a few nodes that carry a difference.",
    "{network_test} gathers many small differences instead.",
)
_SHARES = "A share is what taking out that node removes of the difference, after those above it."
_STUCK = "These are constant in one sample only, and have no share: {names}."
_NO_SHARES = "The whole difference is too small beside chance for shares of it to be given."


class SourcesResult(Printed):
    """The outcome of ``sources``. Its numbers are Python's own, wherever the work was done.

    Attributes
    ----------
    nodes
        The sources, in the order in which they were found. It is empty if there is no difference,
        or if that is diffuse.
    diffuse
        True if the networks differ, and no set of up to 20 nodes explains it.
    settings, warnings
        The options used; the text of each warning.
    """

    def __init__(self, found: Outcome, notes: list[str], settings: dict[str, Any]) -> None:
        samples, self._sources = found.samples, found.sources
        self._names, status = samples.names, samples.status.copy()
        features = [own.feature for own in found.sources]
        self.nodes: list[Hashable] = [self._names[j] for j in features]
        stuck = [self._names[j] for j in features if status[j] != OK]
        status[features] = OK
        self.diffuse = bool(found.diffuse)
        self.warnings = set_aside_note(status, samples.names) + notes
        self.settings = samples.described | settings
        self.settings |= {"paired": bool(samples.units.paired), "diffuse": self.diffuse}
        self._notes = [Note(_STUCK, names=listing(stuck))] if stuck else []
        if len(self.nodes) > len(stuck):
            self._notes.append(_NO_SHARES if np.isnan(found.sources[-1].share) else _SHARES)
        elif not stuck:
            self._notes.append(Note(*(_DIFFUSE if self.diffuse else _NONE)))
        self._notes += expression.notes(samples, self.settings) + drawn(self.settings)
        self.warnings += expression.warning(samples, samples.names if self.diffuse else self.nodes)
        samples.refuse_doubts(self.warnings)

    def to_frame(self) -> Any:
        """A pandas frame with one row a source.

        ``share`` is what taking out the node removes of the difference, after the nodes above it;
        it is NaN unless the whole difference is clear, and for a node that is constant in one
        sample. ``pvalue`` is the node's with the other sources out, corrected for all nodes.
        ``alternative`` is a node that would do as well in its place, as the other end of a changed
        link does.
        """
        import pandas as pd

        others = [own.alternative for own in self._sources]
        return pd.DataFrame(
            {
                "node": self.nodes,
                "share": np.array([own.share for own in self._sources], float),
                "pvalue": np.array([own.pvalue for own in self._sources], float),
                "alternative": pd.Series(
                    [None if j is None else self._names[j] for j in others], dtype=object
                ),
            }
        )

    def _labels(self) -> list[str]:
        return [
            f"{node}" + ("" if own.alternative is None else f" or {self._names[own.alternative]}")
            for node, own in zip(self.nodes, self._sources, strict=True)
        ]

    def _shown(self, most: int) -> Shown:
        settings, count = self.settings, len(self.nodes)
        verdict = f"{count} source{'s explain' if count > 1 else ' explains'} the difference"
        if not count:
            verdict = "The difference is diffuse" if self.diffuse else "No source was found"
        how = ("paired, " if settings["paired"] else "") + f"at {settings['alpha']}"
        table = {
            "node": self._labels(),
            "share": ["-" if np.isnan(own.share) else f"{own.share:.2f}" for own in self._sources],
            "pvalue": [show_p(own.pvalue) for own in self._sources],
        }
        headline = f"{self._compared()}, {settings['features']} features\n{verdict} ({how})"
        return Shown(headline, table if count else {}, ("node",), [])
