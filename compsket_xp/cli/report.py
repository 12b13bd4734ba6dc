"""The HTML report: one page, with its plots inside it and every name escaped."""

import base64
import hashlib
import io
import warnings
from collections.abc import Callable
from functools import partial
from importlib import resources
from typing import Any

from .. import __version__, plots
from .._extras import require
from ..questions.nodewise.result import ScanResult
from ..questions.printing import show_p

_MOST_ROWS = 200


def check_packages() -> None:
    for module in ("jinja2", "matplotlib.figure", "networkx"):
        require(module, "plot")


def _image(draw: Callable[[Any], Any], size: tuple[float, float]) -> str:
    figure = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the tables show names that the font cannot
        draw(figure.subplots())
        figure.savefig(buffer, format="png", dpi=140)
    return base64.b64encode(buffer.getvalue()).decode()


def _figures(scan: ScanResult, pair: list[Any], options: dict[str, Any]) -> list[tuple[str, str]]:
    size = (5.6, 4.8)
    figures = [
        ("The nodes with the most evidence.", _image(lambda ax: plots.ranked(scan, ax=ax), size))
    ]
    if scan.pvalue is not None:
        caption = "If most points are above the band, much has changed or p-values are too small."
        figures.append((caption, _image(lambda ax: plots.qq(scan, ax=ax), size)))
    if scan.rejected:
        caption = "Thick lines are significant pairs. Dotted ones are suggestions, not tests."
        figures.append((caption, _image(lambda ax: plots.network(scan, top=12, k=1, ax=ax), size)))
        node, partners = next(iter(scan.partners(1).items()))
        if partners and not any(x and x.is_streamed for x in pair):
            own: Any = {
                "node": node,
                "partner": partners[0],
                **{name: options.get(name, False) for name in ("log_normalize", "counts")},
            }
            if "by" in options:
                draw = partial(plots.along, pair[0], options["by"], by_kind=options.get("by_kind"))
            else:
                draw = partial(plots.pair, *pair[:2], labels=scan.settings["groups"])
            caption = "The top node and its first partner. The slopes ignore other features."
            figures.append((caption, _image(lambda ax: draw(ax=ax, **own), size)))
    return figures


def overall(scan: ScanResult) -> str:
    pvalue, effect = scan.overall
    test = (
        ""
        if pvalue is None
        else f"p = {show_p(pvalue)} for the strongest node, corrected for all; "
    )
    return f"{test}the mean effect is {effect:.3f}."


def render(
    scan: ScanResult,
    about: dict[str, Any],
    inflated: bool,
    pair: list[Any],
    options: dict[str, Any],
    k: int,
) -> str:
    jinja2 = require("jinja2", "plot")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.globals["p"] = show_p
    environment.filters["g"] = lambda value, style=".4g": (
        "-" if value != value else f"{value:{style}}"
    )
    page, script = (
        resources.files(__package__).joinpath(f"report.{ending}").read_text("utf-8")
        for ending in ("html", "js")
    )
    frame, edges = scan.to_frame().assign(effect=scan._effect).sort_values("rank"), scan.edges()
    return str(
        environment.from_string(page).render(
            about,
            headline=scan._headline().splitlines(),
            inflated=inflated,
            overall=overall(scan),
            advice=[*scan._notes, *scan._advice.values()],
            version=__version__,
            paper=scan.pvalue is None,
            nodes=frame.to_dict("records"),
            script=script,
            script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            partners=scan.partners(k) if k else {},
            edges=edges.head(_MOST_ROWS).to_dict("records"),
            edge_count=len(edges),
            figures=_figures(scan, pair, options),
        )
    )
