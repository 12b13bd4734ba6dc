"""The result of a single test."""

from typing import Any

import numpy as np

from ..._validate import probability, whole
from ...backend.arrays import Array, Host, full_precision
from ...core.lasso import entry_order
from ...core.responses import ResponseSketches
from ...corrections import Level
from ...data.columns import EXACT, OK, STATUS, UNTESTABLE, set_aside_note
from ...data.samples import Samples
from ...evidence import Evidence
from ..printing import PRINTED, Shown, show_p, text_table
from ..results import FALLBACK, Result
from . import coefficients

_UNTESTED = {
    EXACT: "is constant or fitted exactly, so only rounding noise is left",
    UNTESTABLE: "has no column to be compared on",
}


class TestResult(Result):
    """The outcome of a test, with one entry for each design and response.

    Attributes
    ----------
    statistic, pvalue, log_pvalue, reject
        The p-values are None for the paper's method. The logarithm is the natural one.
    pvalue_adjusted
        After any ``correction``. ``reject`` follows it.
    sigma
        As given; else Dicker's estimate (the paper's method) or the pooled residual's.
    threshold, fallback
        The paper's method only: the statistic's bar, and where the analytic decision was taken
        because Dicker's estimate was not positive. There ``statistic`` and ``sigma`` are NaN.
    status, feature_status
        "ok", or why a response or a column was not tested.
    settings, warnings
        The options used and the route taken; the text of each warning.
    """

    __test__ = False  # not for pytest to collect

    def __init__(
        self,
        samples: Samples,
        sketches: ResponseSketches,
        evidence: Evidence,
        level: Level,
        shape: tuple[int, ...],
    ) -> None:
        super().__init__(samples, evidence, level, shape)
        self._factor, self._block, self._scores = (
            sketches.fit.factor,
            sketches.block,
            sketches.scores,
        )
        self._responses = samples.response_names
        self.pvalue_adjusted: Array = self._adjusted
        self._corrected = level.correction != "none" and self.pvalue is not None
        if self._corrected:
            self.settings.setdefault("correction", level.correction)
        self._fit = sketches.fit if evidence.statistic.ndim == 1 else None
        exact = np.reshape(sketches.exact, evidence.statistic.shape)
        lost = np.isnan(evidence.statistic) & (evidence.fallback is None or ~evidence.fallback)
        status = np.where(exact, EXACT, np.where(lost, UNTESTABLE, OK))
        self._made = status == OK
        self.status = STATUS[status].reshape(shape) if shape else str(STATUS[status].item())
        columns = sketches.fit.columns.status
        self.feature_status = STATUS[columns]
        self.warnings[:0] = set_aside_note(columns, samples.names)
        samples.refuse_doubts(self.warnings)
        for code, reason in _UNTESTED.items():
            if count := int(np.sum(status == code)):
                which = "The response" if status.size == 1 else f"Each of {count} responses"
                self.warnings.append(
                    f"{which} {reason}. It was not tested, and its statistic is NaN."
                )

    def partners(self, k: int = 8) -> list[Any]:
        """The first k features to enter the Lasso path of z on W; nested lists for a batch."""
        k = min(whole("k", k), len(self._names))
        with full_precision(self._like):
            order = entry_order(self._factor, None, k, lambda: [self._block])
        order = np.reshape(order, (*self._made.shape, k))
        order = np.where(self._made[..., None], order, -1).reshape(*self._shape, k)

        def named(block: Host) -> list[Any]:
            if block.ndim > 1:
                return [named(b) for b in block]
            return [self._names[j] for j in block if j >= 0]

        return named(order)

    def differences(self, alpha: float | None = None) -> Any:
        """A pandas frame of the coefficients that differ, at the family-wise level ``alpha``.

        The family is all features of all responses. ``difference`` is sample 1's coefficient less
        sample 2's, in the data's units, estimated as if only those that are listed differed. For a
        yes/no response it is in log odds of the larger value. A
        feature that is no longer significant beside stronger ones is left out. ``statistic`` is its
        own score. A response can be rejected and have none, if many coefficients differ a little.
        """
        import pandas as pd

        if self._fit is None:
            raise ValueError(
                "The coefficients are listed for one design at a time, not for a batch."
            )
        alpha = self.settings["alpha"] if alpha is None else probability("alpha", alpha)
        with full_precision(self._like):
            if self._evidence.differences is not None:
                table = self._evidence.differences(alpha)
            else:
                table = coefficients.table(
                    self._evidence, self._fit, self._block, self._scores, alpha
                )
        named = zip(("response", "feature"), (self._labels(), self._names), strict=True)
        return pd.DataFrame(table | {key: [names[i] for i in table[key]] for key, names in named})

    def _changed(self, most: int) -> list[str]:
        """Lines on the coefficients that differ."""
        if self._fit is None or not self._evidence.reject.any():
            return []
        if not len(frame := self.differences()):
            return ["No single coefficient stands out by itself."]
        table = {key: frame[key][:most] for key in ("response", "feature")[not self._shape :]}
        table |= {
            key: map("{:.3g}".format, frame[key][:most]) for key in ("difference", "std_error")
        }
        table["adjusted"] = map(show_p, frame["pvalue_adjusted"][:most])
        heading = "Coefficients that differ, as {} less {}:".format(
            *self.settings.get("groups", ("sample 1", "sample 2"))
        )
        more = [f"... and {len(frame) - most} more; see differences()"] * (len(frame) > most)
        return [heading, *text_table(table, ("response", "feature")).splitlines(), *more]

    def _labels(self) -> list[Any]:
        labels: list[Any] = list(np.ndindex(self._shape))
        if self._responses is not None:
            labels = [(*index[:-1], self._responses[index[-1]]) for index in labels]
        return [index[0] if len(index) == 1 else index or 0 for index in labels]

    def to_frame(self) -> Any:
        """A pandas frame with one row a test."""
        import pandas as pd

        columns = self._columns()
        if not self._corrected:
            del columns["pvalue_adjusted"]
        return pd.DataFrame(
            {"response": self._labels(), **columns, "status": np.ravel(self.status)}
        )

    def _shown(self, most: int) -> Shown:
        labels, columns = self._labels(), self._columns()
        rows = list(range(min(most, len(labels))))
        status = np.where(columns.get("fallback", False), FALLBACK, np.ravel(self.status))
        table = ({"response": labels[:most]} if self._shape else {}) | self._printed(rows)
        table |= (
            {"adjusted": map(show_p, columns["pvalue_adjusted"][rows])} if self._corrected else {}
        )
        table |= {"reject": columns["reject"][rows], "status": status[rows]}
        sizes = " and ".join(map(str, self.settings["rows"]))
        headline = f"{self._title()}: {sizes} rows, {len(self._names)} features"
        more = f"... {columns['reject'].sum()} of {len(labels)} rejected; see to_frame()"
        return Shown(
            headline,
            table,
            list(table)[:1],
            [more] * (len(labels) > most) + self._changed(max(most, PRINTED)),
        )
