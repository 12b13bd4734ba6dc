"""What the results of a scan and of a single test have in common."""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._fit import constraints
from .._fit.exact import Route
from .._fit.problem import Problem
from .._infer.evidence import Evidence
from .._notes import Note, spelt
from ..backend import arrays
from ..backend.arrays import Array, Host

PRINTED = 10  # tests: a result fits on a screen
FALLBACK = "analytic fallback"
_WIDENED = (
    "float32 would not have kept the answer, so the work was done in float64, which most GPUs do "
    "far more slowly. The cause is nearly dependent columns, a nearly exact fit, or extreme values."
)
_UNCHECKED = """Note: Moments keep no rows, so little could be checked. Heavy tails, or rows that \
depend on each other, would give false hits unseen. Scan the rows themselves if you can."""
_UNITS = {"frequencies": ", serial", "pairs": ", paired", "clusters": ", {clusters} clusters"}
_UNDERFLOW = 1e-300  # below this a p-value is shown from its logarithm


class Shown(NamedTuple):
    """The top of a result, as it is printed or put in a notebook."""

    headline: str
    table: Mapping[str, Iterable[Any]]
    left: Sequence[str]  # the columns of text
    more: list[str]


class Printed:
    """A result that prints as a table, as text or in a notebook."""

    settings: dict[str, Any]
    warnings: list[str]
    _notes: list[str]  # printed below the table

    def __repr__(self) -> str:
        return self._text(self._shown(PRINTED))

    def _text(self, shown: Shown) -> str:
        table = [text_table(shown.table, shown.left)] if shown.table else []
        return "\n".join([shown.headline, *table, *shown.more, *self._why()])

    def _shown(self, most: int) -> Shown:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        """For a notebook. All text is escaped, and kept from MathJax."""
        headline, table, _, more = self._shown(PRINTED)

        def tagged(tag: str, cells: Iterable[Any]) -> str:
            return "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in cells)

        rows = "".join(f"<tr>{tagged('td', row)}</tr>" for row in zip(*table.values(), strict=True))
        notes = [*more, *self._why(), *(f"Warning: {text}" for text in self.warnings)]
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{tagged("p", headline.splitlines())}'
            f"<table><thead><tr>{tagged('th', table)}</tr></thead><tbody>{rows}</tbody></table>"
            f"{tagged('p', notes)}</div>"
        )

    def _why(self) -> list[str]:
        """A line on the choice of method, if it was not the user's, and any notes."""
        reason = self.settings.get("method_reason")
        why = [f"Method: {self.settings['method']}, because {reason}."] if reason else []
        return why + self._notes

    def _compared(self) -> str:
        sides = map("{} ({} rows)".format, self.settings["groups"], self.settings["rows"])
        return " against ".join(sides)


def drawn(settings: Mapping[str, Any]) -> list[str]:
    """A note for a result that rests on random draws."""
    if "rng" not in settings:
        return []
    again = spelt(f"rng={settings['rng']}")
    return [Note("This result rests on random draws. {again} repeats them.", again=again)]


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
        self, problem: Problem, route: Route, evidence: Evidence, shape: tuple[int, ...]
    ) -> None:
        self._evidence, self._names, self._shape = evidence, problem.names, shape
        self._like, self._dtype = route.like, problem.dtype
        self._place_arrays(evidence)
        self.warnings = problem.notes + route.notes + evidence.notes
        if arrays.is_narrow(problem.dtype) and route.is_widened:
            self.warnings.append(_WIDENED)
        self.settings = problem.options.settings("test", "method", "alpha", "center", "transform")
        self.settings |= {"rows": list(problem.counts), "route": route.name}
        if problem.sigma is not None:
            same = np.ptp(problem.sigma) == 0
            self.settings["sigma"] = float(problem.sigma.flat[0]) if same else "given for each test"
        self.settings["constraints"] = route.constraints
        self.settings |= evidence.settings
        self._notes = _on_few_rows(problem, self.settings, route.features - route.constraints)
        self._notes += evidence.remarks + (drawn(self.settings) if evidence.is_drawn else [])
        if route.constraints:
            self._notes.append(constraints.note(route.constraints))
        if not problem.has_rows:
            self._notes.append(_UNCHECKED)
        if problem.raw:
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


def _on_few_rows(problem: Problem, settings: dict[str, Any], features: int) -> list[str]:
    if (
        2 * features <= sum(problem.counts)
        or settings["test"] != "sparse"
        or settings["method"] in ("robust", "logistic")
    ):
        return []
    return [
        Note(
            "Note: the {features} features take more than half of the {rows} rows.",
            '{method="robust"} then has far more power.',
            features=features,
            rows=sum(problem.counts),
        )
    ]


def show_p(pvalue: float, log_pvalue: float = np.nan) -> str:
    if pvalue < _UNDERFLOW:
        return f"1e{log_pvalue / np.log(10):.0f}" if np.isfinite(log_pvalue) else "<1e-300"
    return "-" if np.isnan(pvalue) else f"{pvalue:.3g}"


def text_table(columns: Mapping[str, Iterable[Any]], left: Sequence[str]) -> str:
    """Columns aligned to the right, but for those in ``left``. Control characters are escaped."""
    aligned = []
    for name, values in columns.items():
        cells = [c if c.isprintable() else repr(c)[1:-1] for c in map(str, [name, *values])]
        width = max(map(len, cells))
        aligned.append([c.ljust(width) if name in left else c.rjust(width) for c in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*aligned, strict=True))
