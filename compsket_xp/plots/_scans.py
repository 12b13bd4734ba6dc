"""Plots of a scan."""

import math
from typing import Any

import numpy as np
from scipy import special

from .._extras import require
from .._validate import whole
from ..questions.correlations.result import CorrelationResult
from ..questions.nodewise.result import ScanResult
from ._style import FIRST, GREY, HIT, SECOND, as_text, axes, saying

_MOST_ON_A_RING = 20  # nodes
_GROWTH = 0.6  # a ring needs a little more than an area in proportion to its nodes
_CROWDED = 30  # nodes, from which their names would overlap at full size


def ranked(scan: ScanResult | CorrelationResult, *, top: int = 20, ax: Any = None) -> Any:
    """The ``top`` nodes by evidence, with the rewired ones in colour."""
    frame = scan.to_frame().query("status == 'ok'").sort_values("rank").head(whole("top", top))
    ax = axes(ax, (6, 1.3 + 0.2 * len(frame)))
    analytic = scan.settings.get("method") not in ("paper", "permutation")
    values = -frame["log_pvalue"] / np.log(10) if analytic else frame["statistic"]
    place = np.arange(len(frame))
    for hit, colour, label in ((True, HIT, "rewired"), (False, GREY, "not significant")):
        if (own := (frame["reject"] == hit).to_numpy()).any():
            ax.barh(place[own], values[own].fillna(0), color=colour, label=label)
    for row in place[values.isna()]:
        ax.text(0, row, " analytic fallback", va="center", fontsize=8)
    ax.set_yticks(place, [as_text(node) for node in frame["node"]], fontsize=9)
    ax.set(ylim=(len(frame) - 0.4, -0.6), title="Top nodes")
    ax.set_xlabel("$-\\log_{10}$ p-value, before correction" if analytic else "statistic")
    ax.legend(loc="lower right", frameon=False)
    return ax


def qq(scan: ScanResult | CorrelationResult, *, ax: Any = None) -> Any:
    """The p-values against those expected if nothing differs, with a pointwise 95% band."""
    if scan.pvalue is None:
        raise ValueError('The paper\'s method has no p-values to plot. Scan with method="auto".')
    frame = scan.to_frame().query("status == 'ok'").sort_values(["log_pvalue", "rank"])
    ax, n = axes(ax, (5, 4.5)), len(frame)
    order = np.arange(1, n + 1)
    low, expected, high = (
        -np.log10(special.betaincinv(order, n + 1 - order, q)) for q in (0.975, 0.5, 0.025)
    )
    ax.fill_between(
        expected, low, high, color=GREY, alpha=0.25, linewidth=0, label="if nothing differs"
    )
    ax.plot(expected, expected, color=GREY, linewidth=1)
    observed, hit = -frame["log_pvalue"].to_numpy() / np.log(10), frame["reject"].to_numpy()
    ax.scatter(expected[~hit], observed[~hit], s=10, color="#444444")
    if hit.any():
        ax.scatter(expected[hit], observed[hit], s=22, color=HIT, label="rewired")
    if "n_permutations" in scan.settings:
        least = np.log10(scan.settings["n_permutations"] + 1)
        ax.axhline(least, color=GREY, linestyle=":", label="limit of these shuffles")
    ax.set(xlabel="expected $-\\log_{10} p$", ylabel="observed $-\\log_{10} p$", title="QQ plot")
    ax.legend(loc="upper left", frameon=False)
    return ax


def _around(graph: Any) -> dict[Any, Any]:
    """Places from -1 to 1. Names on a ring do not overlap, but a large part has too many."""
    nx = require("networkx", "plot")
    if len(graph) > _MOST_ON_A_RING:
        return dict(nx.kamada_kawai_layout(graph, weight=None))
    end = min(graph, key=lambda node: (graph.degree[node], node))
    order = list(nx.dfs_preorder_nodes(graph, end))
    angles = np.pi / 2 + 2 * np.pi * np.arange(len(order)) / len(order)
    return dict(zip(order, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))


def _layout(graph: Any) -> dict[Any, Any]:
    """Each connected part in a square of its own, with an area that grows with its nodes."""
    nx = require("networkx", "plot")
    parts = sorted(nx.connected_components(graph), key=len, reverse=True)
    sides = [len(part) ** _GROWTH + 0.3 for part in parts]
    width = max(sides[0], 1.25 * math.sqrt(sum(side**2 for side in sides)))
    places, x, y, height = {}, 0.0, 0.0, sides[0]
    for part, side in zip(parts, sides, strict=True):
        if x + side > width + 1e-9:
            x, y, height = 0.0, y - height, side
        for node, point in _around(graph.subgraph(sorted(part))).items():
            places[node] = np.array([x + side / 2, y - side / 2]) + point * (side / 2 - 0.45)
        x += side
    return places


def network(
    scan: ScanResult | CorrelationResult, *, top: int = 25, k: int = 2, ax: Any = None
) -> Any:
    """The ``top`` rewired nodes, their pairs that differ, and each one's first ``k`` partners."""
    nx, line = require("networkx", "plot"), require("matplotlib.lines", "plot").Line2D
    ax = axes(ax, (7, 5.5))
    ax.set_axis_off()
    hits = [scan.nodes[i] for i in scan._ranking()[: min(len(scan.rejected), whole("top", top))]]
    more = (
        f" (top {len(hits)} of {len(scan.rejected)} nodes)"
        if len(hits) < len(scan.rejected)
        else ""
    )
    ax.set_title("Differential network" + more)
    if not hits:
        return saying(ax, "No node is rewired.")
    graph, number = nx.Graph(), {node: i for i, node in enumerate(hits)}
    graph.add_nodes_from(number.values())
    partners = scan.partners(k, nodes=hits) if isinstance(scan, ScanResult) else {}
    links, edges = [(a, b, 0) for a, own in partners.items() for b in own], scan.edges()
    edges = edges.assign(sign=np.sign(edges["statistic"]).astype(int))
    edges = edges[edges["node"].isin(hits) | edges["partner"].isin(hits)].head(2 * top)
    for a, b, sign in [*links, *zip(edges["node"], edges["partner"], edges["sign"], strict=True)]:
        graph.add_edge(*(number.setdefault(end, len(number)) for end in (a, b)), sign=sign)
    measure = "slope" if isinstance(scan, ScanResult) else "correlation"
    keys_by_kind = {
        None: [f"{measure} higher in {as_text(group)}" for group in scan.settings["groups"][:2]],
        "number": ["slope rises", "slope falls"],
        "category": ["slope higher in one group", "slope lower in one group"],
    }
    first, second = keys_by_kind[scan.settings.get("by_kind")]
    styles: dict[int, dict[str, Any]] = {
        1: {"color": FIRST, "linewidth": 4, "label": f"significant: {first}"},
        -1: {"color": SECOND, "linewidth": 4, "label": f"significant: {second}"},
        0: {
            "color": GREY,
            "linewidth": 0.8,
            "linestyle": ":",
            "label": "a partner, not significant",
        },
    }
    places, rewired = _layout(graph), set(scan.rejected)
    for a, b, sign in graph.edges(data="sign"):
        ax.plot(*np.transpose([places[a], places[b]]), **styles[sign])
    size = 9 if len(number) < _CROWDED else 6.5
    for name, i in number.items():
        # A mere partner gets small grey text and no box, so that what was tested stands out.
        box, style = {"fc": "white", "ec": "none", "pad": 0.5}, {"color": GREY, "size": 0.8 * size}
        if name in rewired or any(sign for *_, sign in graph.edges(i, data="sign")):
            face, ink = (HIT, "white") if name in rewired else ("white", "#222222")
            box = {"boxstyle": "round,pad=0.25", "fc": face, "ec": GREY, "linewidth": 0.5}
            style = {"color": ink, "size": size}
        ax.text(*places[i], as_text(name), bbox=box, ha="center", va="center", **style)
    ax.margins(0.08)
    keys = [line([], [], **style) for style in styles.values()]
    keys.append(line([], [], color=HIT, marker="s", linestyle="", label="rewired node"))
    ax.legend(
        handles=keys,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=2,
        frameon=False,
        fontsize=9,
    )
    return ax
