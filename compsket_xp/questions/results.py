"""What the results of a scan and of a single test have in common."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._notes import Note
from ..backend import arrays
from ..backend.arrays import Array, Host
from ..core import constraint_search
from ..corrections import Level
from ..data.samples import Samples
from ..evidence import Evidence
from .printing import Printed, drawn, show_p

FALLBACK = "analytic fallback"
_WIDENED = (
    "float32 would not have kept the answer, so the work was done in float64, which most GPUs do "
    "far more slowly. The cause is nearly dependent columns, a nearly exact fit, or extreme values."
)
_UNCHECKED = """Note: Moments keep no rows, so little could be checked. Heavy tails, or rows that \
depend on each other, would give false hits unseen. Scan the rows themselves if you can."""
_UNITS = {"frequencies": ", serial", "pairs": ", paired", "clusters": ", {clusters} clusters"}


class Result(Printed):
    """Arrays are in the caller's library and on its device; those that do not apply are None."""

    statistic: Array
    pvalue: Array
    log_pvalue: Array
    sigma: Array
    threshold: Array
    reject: Array
    fallback: Array

    def __init__(
        self, samples: Samples, evidence: Evidence, level: Level, shape: tuple[int, ...]
    ) -> None:
        self._evidence, self._names, self._shape = evidence, samples.names, shape
        self._like, self._dtype = arrays.token(samples.like), samples.dtype
        self._place_arrays(evidence)

        self.warnings = samples.notes + evidence.notes
        if arrays.is_narrow(samples.dtype) and evidence.is_widened:
            self.warnings.append(_WIDENED)
        constraints = int(evidence.constraints.max())
        self.settings = {
            "test": None,
            "method": None,
            "alpha": level.alpha,
            "center": samples.center,
            "transform": samples.transform,
            "rows": list(samples.counts),
            "constraints": constraints,
            **evidence.settings,
        }

        features = int(evidence.used.sum(axis=-1).max()) - constraints
        self._notes = _on_few_rows(self.settings, features) + evidence.remarks
        self._notes += drawn(self.settings) if evidence.is_drawn else []
        self._notes += [constraint_search.note(constraints)] if constraints else []
        self._notes += [] if samples.has_rows else [_UNCHECKED]
        if samples.is_raw:
            self.settings["matrix"] = ".raw"
            self._notes.append(Note("The AnnData's .raw was read.", "{use_raw=False} reads .X."))

    def _place_arrays(self, evidence: Evidence) -> None:
        numbers = self._fields_on_device(
            evidence, "statistic pvalue log_pvalue sigma threshold pvalue_adjusted"
        )
        self.statistic, self.pvalue, self.log_pvalue, self.sigma, self.threshold = numbers[:5]
        self._adjusted: Array = numbers[5]
        self.reject, self.fallback = self._fields_on_device(evidence, "reject fallback")

    def _on_device(self, *values: Host) -> list[Array]:
        """Send these arrays to the device, in one upload."""
        dtype = None if values[0].dtype == bool else self._dtype
        stacked = np.reshape(values, (len(values), *self._shape))
        keys = [(i, ...) if self._shape else i for i in range(len(values))]  # NumPy gives scalars
        return arrays.send_parts(stacked, keys, self._like, dtype)

    def _fields_on_device(self, evidence: Evidence, names: str) -> list[Array]:
        values = [getattr(evidence, name) for name in names.split()]
        placed = iter(self._on_device(*(x for x in values if x is not None)))
        return [None if x is None else next(placed) for x in values]

    def _columns(self) -> dict[str, Host]:
        """The float64 originals, flat, for a table."""
        always = "statistic", "pvalue", "pvalue_adjusted", "reject"
        columns = dict.fromkeys(always, np.full(self._evidence.statistic.size, np.nan))
        for name in (*always, "log_pvalue", "sigma", "threshold", "fallback"):
            if (values := getattr(self._evidence, name)) is not None:
                columns[name] = values.flatten()
        return columns

    def _printed(self, rows: Sequence[int]) -> dict[str, Any]:
        """These tests' statistics, and their p-values or thresholds, as text."""
        columns = {name: values[rows] for name, values in self._columns().items()}
        text = {"statistic": [f"{x:.4g}" for x in columns["statistic"]]}
        if self.pvalue is None:
            return text | {"threshold": [f"{x:.4g}" for x in columns["threshold"]]}
        return text | {"pvalue": map(show_p, columns["pvalue"], columns["log_pvalue"])}

    def _title(self) -> str:
        ranks = {None: "", "rank": ", on ranks", "zscore": ", on z-scores"}[
            self.settings["transform"]
        ]
        units = _UNITS.get(self.settings.get("units", ""), "").format(**self.settings)
        return f"{self.settings['test']} test, {self.settings['method']}{units}{ranks}"


def of_method(evidence: Evidence, test: str, name: str, sigma: Host | None) -> Evidence:
    """With the settings that say how it was found."""
    if sigma is not None:
        evidence = evidence.adding(
            sigma=float(sigma.flat[0]) if np.ptp(sigma) == 0 else "given for each test"
        )
    return evidence.adding(test=test, method=name)


def _on_few_rows(settings: dict[str, Any], features: int) -> list[str]:
    rows, is_exact = sum(settings["rows"]), settings["method"] not in ("robust", "logistic")
    if 2 * features <= rows or settings["test"] != "sparse" or not is_exact:
        return []
    statement = "Note: the {features} features take more than half of the {rows} rows."
    return [
        Note(statement, '{method="robust"} then has far more power.', features=features, rows=rows)
    ]
