"""What all plots have in common."""

from typing import Any

from .._extras import require

FIRST, SECOND, HIT, GREY = "#0072B2", "#D55E00", "#A23B72", "#9AA0A6"
_LONGEST_NAME = 28  # characters: a longer label crowds out the plot


def axes(ax: Any, size: tuple[float, float]) -> Any:
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def as_text(name: Any) -> str:
    """A name as it is written: two dollar signs would otherwise make a formula."""
    text = str(name)
    text = text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "\u2026"
    return text.replace("$", r"\$")


def saying(ax: Any, text: str) -> Any:
    """Axes with only this sentence, where there is nothing to draw."""
    ax.set_axis_off()
    ax.text(0.5, 0.5, text, ha="center", transform=ax.transAxes)
    return ax
