"""Plots for a study of several cell types or several donors."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from scipy import special

from .._validate import whole
from ..questions import annotated
from ..questions.groups.result import GroupScans
from . import _pairs
from ._style import FIRST, GREY, SECOND, as_text, axes

_LEAST_PVALUE, _AREA = 1e-10, 22  # smaller p-values get the largest dot; its area for each power
_LARGEST_FOLD = 2  # at the ends of the colour scale, as a logarithm to base 2
_FEWEST_ROWS = 3  # for a slope and its error
_APART = 0.15  # the two groups' dots of one subject, in rows of the plot


def _area(pvalue: Any) -> Any:
    return 4 - _AREA * np.log10(np.maximum(pvalue, _LEAST_PVALUE))


def dots(result: GroupScans | Mapping[str, Any], *, top: int = 25, ax: Any = None) -> Any:
    """The ``top`` genes in every scan of ``scan_groups``: one dot for each gene and cell type.

    A dot grows with the evidence, and has a ring if the gene is rewired there. For counts, its
    colour is the gene's fold change. ``result`` may also be the ``.uns`` entry of ``key_added``.
    """
    frame = result.to_frame() if isinstance(result, GroupScans) else annotated.nodes(result)
    naming = list(frame.columns[: frame.columns.get_loc("node")])
    if not naming:
        raise TypeError("That is the result of one scan. Pass that of scan_groups.")
    naming = [name for name in naming if frame[name].nunique() > 1 or name == naming[0]]
    frame = frame.assign(scan=frame[naming].astype(str).agg(", ".join, axis=1))
    scans, frame = list(dict.fromkeys(frame["scan"])), frame[frame["status"] == "ok"]
    if frame["pvalue"].isna().all():
        raise ValueError('The paper\'s method has no p-values to plot. Scan with method="auto".')
    ranked = frame.sort_values(["pvalue_adjusted", "pvalue", "rank"])["node"]
    genes = list(dict.fromkeys(ranked))[: whole("top", top)]
    frame = frame[frame["node"].isin(genes)]
    x, y = ([own.index(v) for v in frame[key]] for own, key in ((genes, "node"), (scans, "scan")))
    ax = axes(ax, (3 + 0.3 * len(genes), 2.6 + 0.35 * len(scans)))
    colours: dict[str, Any] = {"color": FIRST}
    if "log2_fold_change" in frame:
        limits = {"vmin": -_LARGEST_FOLD, "vmax": _LARGEST_FOLD}
        colours = {"c": frame["log2_fold_change"], "cmap": "RdBu_r", **limits}
    rings = {"edgecolors": np.where(frame["reject"], "black", GREY)}
    rings["linewidths"] = np.where(frame["reject"], 2, 0.5)
    drawn = ax.scatter(x, y, _area(frame["pvalue"]), **colours, **rings)
    if "c" in colours:
        ax.figure.colorbar(drawn, ax=ax, label="$\\log_2$ fold change", extend="both", aspect=10)
    ax.set_xticks(range(len(genes)), list(map(as_text, genes)), rotation=90, fontsize=9)
    ax.set_yticks(range(len(scans)), list(map(as_text, scans)))
    ax.set(xlim=(-0.7, len(genes) - 0.3), ylim=(len(scans) - 0.4, -0.6))
    for pvalue in (1e-2, 1e-5, 1e-10):
        ax.scatter([], [], _area(pvalue), "white", edgecolors=GREY, label=f"p = {pvalue:g}")
    ax.scatter([], [], _area(1e-5), "white", edgecolors="black", linewidths=2, label="rewired")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize=9)
    return ax


def slopes(
    X1: Any,
    X2: Any = None,
    *,
    subjects: Any,
    node: Hashable,
    partner: Hashable,
    ax: Any = None,
    **of_scan: Any,
) -> Any:
    """The slope of ``node`` on ``partner`` in each subject, with its 95% interval.

    The data and any other options are given as to ``nodewise_scan``. With ``counts=True`` the
    slopes are those of thinned counts. They ignore the other features, for which the scan adjusts.
    """
    found = _pairs.read(X1, X2, partner, node, of_scan | {"subjects": subjects})
    units, design = found.samples.units.subjects, found.samples
    if units is None:
        raise TypeError("subjects must name a column, or hold a label for each row.")
    order = list(dict.fromkeys(units.codes.tolist()))
    ax = axes(ax, (6, 1.8 + 0.3 * len(order)))
    ax.axvline(0, color=GREY, linewidth=1)
    codes = iter(units.codes.tolist())
    each = zip(found.columns, units.parts, design.labels, (FIRST, SECOND), (-1, 1), strict=True)
    for columns, parts, label, colour, side in each:
        places = np.array([order.index(next(codes)) for _ in parts]) + side * _APART * units.paired
        fits = [_pairs.slope(*columns[:, rows]) for rows in parts]
        slope, error = np.where(
            [len(rows) >= _FEWEST_ROWS for rows in parts], np.transpose(fits), np.nan
        )
        half = special.ndtri(0.975) * error
        ax.errorbar(slope, places, xerr=half, fmt="o", color=colour, label=f" {as_text(label)}")
    ax.set_yticks(range(len(order)), [as_text(units.names[code]) for code in order])
    ax.set(ylim=(len(order) - 0.4, -0.6), xlabel=f"slope of {found.names[1]} on {found.names[0]}")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax
