"""How a result prints: as a table, in text or in a notebook."""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._notes import Note, spelt

PRINTED = 10  # tests: a result fits on a screen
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
