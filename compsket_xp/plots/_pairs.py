"""Plots of one pair of features, from the rows themselves."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._api import route
from .._input import reading, tables
from .._input.design import Design
from .._options import Options, refuse_unknown
from .._rows import transforms
from ..backend import arrays
from ..backend.arrays import Host
from ._style import FIRST, GREY, SECOND, as_text, axes

_MOST_POINTS = 5000  # of a sample: more only hide each other


class Pair(NamedTuple):
    columns: list[Host]  # for each sample, the (2, n) values of the partner and of the node
    names: list[str]
    design: Design
    unit: str  # of the values, if they are not as they were given


def read(X1: Any, X2: Any, partner: Hashable, node: Hashable, given: Mapping[str, Any]) -> Pair:
    """The two columns as a scan with these options takes them, before any transform."""
    refuse_unknown(given, [*vars(Options()), "key_added"])
    data = reading.read((X1, X2), options := Options.parse(given, scan=True))
    if not data.has_rows:
        raise ValueError("This plot needs the rows themselves, not a summary of them.")
    places = tables.positions([partner, node], data.names, "features")
    samples, names = data.samples, [as_text(data.names[j]) for j in places]
    if options.counts:
        only = {"nodes": [partner, node], "top": 2, "transform": None, "rng": given.get("rng", 0)}
        thinned = route.scan(X1, X2, Options.parse({**given, **only}, scan=True))
        samples, places = thinned.samples, np.searchsorted(thinned.columns, places).tolist()
    with arrays.on_device(samples[0].like):
        if options.log_normalize and not options.counts:
            samples = list(map(transforms.log_normalized, samples))
        rows = [arrays.to_host(own.columns(places).rows.dense()) for own in samples]
    unit = "log(1 + reads per 10,000)" if options.log_normalize else ""
    unit = "residual of the thinned counts" if options.counts else unit
    return Pair([own.astype(float).T for own in rows], names, data.design, unit)


def slope(x: Host, y: Host) -> tuple[float, float]:
    """That of least squares, and its sandwich standard error."""
    x, y = x - x.mean(), y - y.mean()
    squares = x @ x or np.nan
    found = x @ y / squares
    return found, np.linalg.norm(x * (y - found * x)) / squares


def along(
    X: Any, by: Any, *, node: Hashable, partner: Hashable, ax: Any = None, **of_scan: Any
) -> Any:
    """The slope of ``node`` on ``partner`` in each group or range of ``by``, with a 95% interval.

    The data and any other options are given as to ``modifier_scan``. The slopes ignore the other
    features, for which the scan adjusts.
    """
    columns, (across, up), design, _ = read(X, None, partner, node, of_scan | {"by": by})
    assert design.modifier is not None
    ax, (slopes, errors) = axes(ax, (5.5, 4)), np.transpose([slope(*own) for own in columns])
    values, errors = design.modifier.values, special.ndtri(0.975) * errors
    places = np.arange(len(slopes)) if values is None else [np.median(own) for own in values]
    ax.axhline(0, color=GREY, linewidth=1)
    ax.errorbar(places, slopes, errors, fmt="o" if values is None else "o-", color=FIRST)
    if values is None:
        ax.set_xticks(places, list(map(as_text, design.labels)), rotation=30, ha="right")
    ax.set(xlabel=as_text(design.modifier.name.strip("'")), ylabel=f"slope of {up} on {across}")
    ax.set_title("One pair along the modifier")
    return ax


def _scatter_mixed(ax: Any, columns: list[Host]) -> None:
    """The points of both samples in random order, so that neither lies on top of the other."""
    shown = [values[:, :: -(-values.shape[1] // _MOST_POINTS)] for values in columns]
    colours = np.repeat([FIRST, SECOND], [values.shape[1] for values in shown])
    order = np.random.default_rng(0).permutation(len(colours))
    ax.scatter(*np.hstack(shown)[:, order], s=9, color=colours[order], alpha=0.4, linewidths=0)


def pair(
    X1: Any,
    X2: Any = None,
    *,
    node: Hashable,
    partner: Hashable,
    labels: tuple[str, str] | None = None,
    ax: Any = None,
    groupby: Any = None,
    groups: Any = None,
    reference: Any = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    log_normalize: bool = False,
    **of_scan: Any,
) -> Any:
    """One feature against another in both samples, each with its least-squares line.

    The data are given as to ``nodewise_scan``, whose other options may be passed along. The lines
    ignore the other features, for which the scan adjusts.
    """
    given = {name: value for name, value in locals().items() if name in vars(Options())}
    columns, (across, up), design, unit = read(X1, X2, partner, node, given | of_scan)
    ax, each = axes(ax, (5, 4.5)), zip(columns, labels or design.labels, strict=True)
    for ((x, y), label), colour in zip(each, (FIRST, SECOND), strict=True):
        own = slope(x, y)[0]
        ends = np.array([x.min(), x.max()])
        key = f" {as_text(label)}: slope {own:.2g}"
        ax.plot(ends, y.mean() + own * (ends - x.mean()), color=colour, label=key)
    _scatter_mixed(ax, columns)
    ax.set(xlabel=f"{across}, {unit}" if unit else across, ylabel=f"{up}, {unit}" if unit else up)
    ax.set_title("One pair in both samples")
    ax.legend(framealpha=0.8, edgecolor="none")
    return ax
