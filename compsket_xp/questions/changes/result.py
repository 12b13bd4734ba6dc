"""The result of the search for changes along ordered rows."""

from typing import Any

import numpy as np

from ..._notes import Note
from ..._validate import listing
from ...data.columns import set_aside_note
from .. import expression
from ..printing import Printed, Shown, drawn, show_p
from .search import Outcome

_NAMED = 6  # of a change's nodes, in the printed table
_NONE = (
    "This looked for slopes that change at once, and stay so for an eighth of the rows. Steps in "
    "level or in scale are no change.",
)
_DIFFUSE = (
    "The change is diffuse: many links changed a little, and no node stands out. Only the clearest "
    "such change is given.",
    "{correlation_scan} of the rows before and after it says where they differ most.",
)
_ROWS = "A change's row is the first after it, counted from 0{order}. Low and high bound it at 95%."


class ChangeResult(Printed):
    """The outcome of ``change_scan``. Its numbers are Python's own, wherever the work was done.

    Attributes
    ----------
    pvalue, reject
        Of no change anywhere, corrected for all places, nodes and features.
    settings, warnings
        The options used; the text of each warning.
    """

    def __init__(self, found: Outcome, alpha: float) -> None:
        samples = found.samples
        self._changes, self._times = found.changes, samples.clock
        self._places = np.arange(
            samples.counts[0]
        )  # of the rows, in a file from which others were dropped
        self._names = [samples.names[j] for j in samples.columns]
        self._evidence = found.cuts, found.largest, found.critical
        self.pvalue, self.reject = float(found.pvalue), bool(found.changes)
        self.warnings = set_aside_note(samples.status, samples.names) + samples.notes
        self.settings = samples.described | {"alpha": alpha}
        self._response = samples.names[samples.nodes[0]] if len(samples.nodes) == 1 else None
        order = "" if self._times is None else " in time order"
        self._notes = [Note(_ROWS, order=order) if self.reject else Note(*_NONE)]
        if any(not len(own.nodes) for own in found.changes):
            self._notes.append(Note(*_DIFFUSE))
        self._notes += expression.notes(samples, self.settings) + drawn(self.settings)
        named = [self._names[j] for change in found.changes for j in change.nodes]
        self.warnings += expression.warning(samples, named)
        samples.refuse_doubts(self.warnings)

    def to_frame(self) -> Any:
        """A pandas frame with one row a change, in order.

        ``row`` is the number of rows before it, and ``low`` and ``high`` are its 95% interval.
        ``pvalue`` is corrected as the result's is, and ``nodes`` lists those whose links changed
        there, strongest first. If the rows have times, ``time``, ``time_low`` and ``time_high`` are
        those of these three rows.
        """
        import pandas as pd

        places = np.array([own[:3] for own in self._changes], int).reshape(-1, 3).T
        columns: dict[str, Any] = dict(
            zip(("row", "low", "high"), self._places[places], strict=True)
        )
        columns["pvalue"] = np.array([own.pvalue for own in self._changes], float)
        nodes = [[self._names[j] for j in own.nodes] for own in self._changes]
        columns["nodes"] = pd.Series(nodes, dtype=object)
        if self._times is not None:
            for name, rows in zip(("time", "time_low", "time_high"), places, strict=True):
                columns[name] = self._times[rows]
        return pd.DataFrame(columns)

    def _shown(self, most: int) -> Shown:
        frame, settings = self.to_frame(), self.settings
        times = frame.filter(like="time").astype(str)
        table = {name: frame[name] for name in ("row", "low", "high")} | dict(times.items())
        table["pvalue"] = map(show_p, frame["pvalue"])
        if self._response is None:
            table["nodes"] = [listing(nodes, _NAMED) or "(diffuse)" for nodes in frame["nodes"]]
        what = "the links" if self._response is None else f"the regression of {self._response!r}"
        count = f"{len(frame)} change{'s' * (len(frame) > 1)}" if self.reject else "No change"
        headline = (
            f"{settings['rows'][0]} rows, {settings['features']} features\n"
            f"{count} in {what} (p = {show_p(self.pvalue)}, at {settings['alpha']})"
        )
        return Shown(headline, table if self.reject else {}, ("nodes",), [])
