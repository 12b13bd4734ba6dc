"""Plots of one pair of features, from the rows themselves."""

import inspect
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._arguments import checked, seed
from ..backend import arrays
from ..backend.arrays import Host
from ..data import screening, transforms
from ..data.inputs import tables
from ..data.inputs.tables import Matrix
from ..data.reading import Grouping, Reader
from ..data.samples import Samples
from ..data.selection import Features
from ..data.units import NamedUnits
from ..questions.modifier import modifier_scan
from ..questions.nodewise.scan import nodewise_scan
from ._style import FIRST, GREY, SECOND, as_text, axes

_MOST_POINTS = 5000  # of a sample: more only hide each other


class Pair(NamedTuple):
    columns: list[Host]  # for each sample, the (2, n) values of the partner and of the node
    names: list[str]
    samples: Samples
    unit: str  # of the values, if they are not as they were given


def read(X1: Any, X2: Any, partner: Hashable, node: Hashable, given: Mapping[str, Any]) -> Pair:
    """The two columns as a scan with these options takes them, before any transform."""
    scan = modifier_scan if "by" in given else nodewise_scan
    parameters = inspect.signature(scan).parameters
    options = {name: own.default for name, own in parameters.items()} | checked(given, scan)
    samples = _samples(X1, X2, options)
    if not samples.has_rows:
        raise ValueError("This plot needs the rows themselves, not a summary of them.")
    places = tables.positions([partner, node], samples.names, "features")
    groups, names, unit = samples.groups, [as_text(samples.names[j]) for j in places], ""
    if options["counts"]:
        features = Features([partner, node], counts=True, top=2, seed=seed(given.get("rng", 0)))
        thinned = screening.screened(samples, features)
        groups, places = thinned.groups, np.searchsorted(thinned.columns, places).tolist()
        unit = "residual of the thinned counts"
    elif options["log_normalize"]:
        groups, unit = list(map(transforms.log_normalized, groups)), "log(1 + reads per 10,000)"
    with arrays.on_device(groups[0].like):
        rows = [arrays.to_host(own.columns(places).rows.dense()) for own in groups]
    return Pair([own.astype(float).T for own in rows], names, samples, unit)


def _samples(X1: Any, X2: Any, options: Mapping[str, Any]) -> Samples:
    def of(*names: str) -> list[Any]:
        return [options.get(name) for name in names]

    units = NamedUnits(*of("subjects", "clusters", "strata", "paired", "serial"))
    matrix = Matrix(*of(*Matrix._fields))
    reader = Reader("nodewise_scan", units, options["covariates"], matrix, is_default=False)
    if "by" in options:
        return reader.along_modifier(
            X1, options["by"], options["by_kind"], options["shape"] == "any"
        )
    return reader.two_groups(X1, X2, Grouping(*of("groupby", "groups", "reference")))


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
    columns, (across, up), samples, _ = read(X, None, partner, node, of_scan | {"by": by})
    assert samples.modifier is not None
    ax, (slopes, errors) = axes(ax, (5.5, 4)), np.transpose([slope(*own) for own in columns])
    values, errors = samples.modifier.values, special.ndtri(0.975) * errors
    places = np.arange(len(slopes)) if values is None else [np.median(own) for own in values]
    ax.axhline(0, color=GREY, linewidth=1)
    ax.errorbar(places, slopes, errors, fmt="o" if values is None else "o-", color=FIRST)
    if values is None:
        ax.set_xticks(places, list(map(as_text, samples.labels)), rotation=30, ha="right")
    ax.set(xlabel=as_text(samples.modifier.name.strip("'")), ylabel=f"slope of {up} on {across}")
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
    given = {"groupby": groupby, "groups": groups, "reference": reference, "layer": layer}
    given |= {"use_raw": use_raw, "gene_symbols": gene_symbols, "log_normalize": log_normalize}
    columns, (across, up), samples, unit = read(X1, X2, partner, node, given | of_scan)
    ax, each = axes(ax, (5, 4.5)), zip(columns, labels or samples.labels, strict=True)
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
