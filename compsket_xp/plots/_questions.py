"""Plots of where a difference lies, how large it is, and when it came."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._extras import require
from .._validate import probability, whole
from ..questions.changes.result import ChangeResult
from ..questions.correlations.result import CorrelationResult
from ..questions.layers.result import ModelComparison
from ..questions.network.result import NetworkResult
from ..questions.nodewise.result import ScanResult
from ..questions.sources.result import SourcesResult
from ._style import FIRST, GREY, HIT, as_text, axes, saying

_NAMED = 2  # of a change's nodes, above its line


def correlations(result: CorrelationResult, *, top: int = 40, ax: Any = None) -> Any:
    """Each sample's correlations among the ``top`` rejected nodes, in one clustered order."""
    from scipy.cluster import hierarchy

    ax, (nodes, each) = axes(ax, (11, 6)), result._among(whole("top", top))
    if (count := len(nodes)) < 2:
        return saying(ax, "Fewer than two nodes differ in their correlations.")
    order = hierarchy.leaves_list(
        hierarchy.linkage(np.hstack(each), "average", optimal_ordering=True)
    )
    gap = np.full((count, max(count // 15, 1)), np.nan)
    first, second = (own[np.ix_(order, order)] for own in each)
    image = ax.imshow(np.hstack([first, gap, second]), cmap="RdBu_r", vmin=-1, vmax=1)
    names, starts = [as_text(nodes[i]) for i in order], np.array([0, count + gap.shape[1]])
    size = min(9, 280 / count)
    ax.set_yticks(range(count), names, fontsize=size)
    ax.set_xticks(
        np.ravel(starts[:, None] + np.arange(count)), names * 2, fontsize=size, rotation=90
    )
    for start, group in zip(starts, result.settings["groups"], strict=True):
        ax.text(start + (count - 1) / 2, -0.7, as_text(group), ha="center", va="bottom")
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    some = "The" if count == len(result.rejected) else f"The top {count} of the"
    ax.set_title(f"{some} {len(result.rejected)} nodes that differ", pad=22)
    ax.figure.colorbar(image, ax=ax, shrink=0.6, label="correlation of normal scores")
    return ax


def sources(result: SourcesResult, *, ax: Any = None) -> Any:
    """Each source's share of the difference; or its evidence, where there are no shares."""
    frame = result.to_frame()
    ax = axes(ax, (6, 1.5 + 0.3 * len(frame)))
    if frame.empty:
        return saying(
            ax, "The difference is diffuse." if result.diffuse else "No source was found."
        )
    if frame["share"].notna().all():
        values, label = frame["share"], "share of the difference"
    else:
        values, label = -np.log10(frame["pvalue"].clip(lower=1e-300)), "$-\\log_{10}$ p-value"
    ax.barh(range(len(frame)), values, color=HIT)
    ax.set_yticks(range(len(frame)), list(map(as_text, result._labels())))
    ax.set(xlabel=label, ylim=(len(frame) - 0.4, -0.6), title="Sources of the difference")
    return ax


def _along(count: int, times: Any) -> tuple[Any, str]:
    """The rows' places on an axis, as numbers or as dates on their own clock; and its title."""
    if times is None:
        return np.arange(count), "row"
    title = as_text(times.name or "time")
    if times.dtype.kind == "m":
        return times.total_seconds().to_numpy(), f"{title}, in seconds"
    times = times.to_timestamp() if hasattr(times, "to_timestamp") else times
    return (times.tz_localize(None) if times.dtype.kind == "M" else times).to_numpy(), title


def changes(result: ChangeResult, *, ax: Any = None) -> Any:
    """The evidence for a change along the rows, and each change with its interval and top nodes."""
    ax, (cuts, largest, critical), frame = axes(ax, (8, 4)), result._evidence, result.to_frame()
    count, times = result.settings["rows"][0], result._times
    along, title = _along(count, times)
    ax.plot(along[cuts], largest, "o-", color=FIRST, markersize=3, label="largest |t| of any pair")
    ax.axhline(critical, color=GREY, linestyle=":", label=f"level {result.settings['alpha']}")
    for i, change in enumerate(frame.itertuples()):
        label = None if i else "change, with its 95% interval"
        ax.axvspan(along[change.low], along[change.high], color=HIT, alpha=0.15, lw=0, label=label)
        ax.axvline(along[change.row], color=HIT)
        names = "\n".join(map(as_text, change.nodes[:_NAMED]))
        place = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
        top = ax.convert_xunits(along[change.row]), 1
        ax.annotate(names, top, (3, -3), va="top", fontsize=8, **place)
    ax.set(xlim=(along[0], along[-1]), ylim=(0, 1.2 * max(largest.max(), critical)), ylabel="|t|")
    ax.set(xlabel=title, title="Changes in the links")
    if along.dtype.kind == "M":
        dates = require("matplotlib.dates", "plot")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.legend(loc="lower center", ncols=3, frameon=False, fontsize=9)
    return ax


def _intervals(ax: Any, names: Sequence[Any], values: Any, hits: Sequence[bool], hit: str) -> Any:
    """``values`` has a row for the estimates, one for the low ends and one for the high ends."""
    ax, places = axes(ax, (6, 1.5 + 0.25 * len(names))), np.arange(len(names))
    ax.axvline(0, color=GREY, linewidth=1)
    for own, colour, label in (
        (np.array(hits), HIT, hit),
        (~np.array(hits), GREY, "not significant"),
    ):
        if own.any():
            ax.hlines(places[own], *values[1:, own], color=colour)
            ax.plot(values[0, own], places[own], "o", color=colour, label=label)
    ax.set_yticks(places, list(map(as_text, names)), fontsize=9)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.legend(frameon=False)
    return ax


def effects(scan: ScanResult, *, top: int = 20, level: float = 0.95, ax: Any = None) -> Any:
    """The ``top`` nodes by effect, each with its ``effect_interval``."""
    values = np.vstack([scan._effect, scan._interval(probability("level", level))])
    rows = np.argsort(-values[0])[: min(whole("top", top), np.sum(~np.isnan(values[0])))]
    names, hits = [scan.nodes[i] for i in rows], scan._evidence.reject[rows].tolist()
    ax = _intervals(ax, names, values[:, rows], hits, "rewired")
    ax.set(xlabel=f"effect, with its {level:.0%} interval", title="The largest effects")
    return ax


def distances(results: Mapping[Any, NetworkResult], *, ax: Any = None) -> Any:
    """The distances of several ``network_test`` results, such as one a layer, by their names."""
    if not isinstance(results, Mapping) or not results:
        raise TypeError('Pass a dict of results of network_test, as in {"layer 1": result}.')
    values = np.array([[own.distance, *own.distance_interval] for own in results.values()]).T
    ax = _intervals(ax, [*results], values, [own.reject for own in results.values()], "differ")
    ax.set(xlabel="distance, with its 95% interval", title="How far apart the networks are")
    return ax


def layers(result: ModelComparison, *, ax: Any = None) -> Any:
    """Each layer's relative error and its own error, beside the tolerance, with any sources."""
    frame, tolerance = result.to_frame(), result.settings["tolerance"]
    ax, depth = axes(ax, (max(6, 0.3 * len(frame)), 4.2)), np.arange(len(frame))
    errors = frame[["relative_error", "own_error"]].to_numpy()
    top = 2 * errors[np.isfinite(errors)].max(initial=tolerance) or 1  # where infinity is drawn
    error, own_error = np.minimum(errors, top).T
    differs = frame["reject"].to_numpy()
    ax.plot(depth, error, "o-", color=FIRST, mfc="white", label="relative error")
    ax.plot(depth[differs], error[differs], "o", color=FIRST, label="differs")
    ax.bar(depth, own_error, width=0.4, color=GREY, alpha=0.4, label="own error")
    ax.axhline(tolerance, ls=":", color=GREY, label="tolerance")
    style = {"textcoords": "offset points", "ha": "center", "color": HIT, "fontsize": 9}
    for place, row in enumerate(frame.itertuples()):
        if np.isinf(row.relative_error):
            ax.annotate("infinite", (place, top), (0, 9), **style)
        elif row.sources:
            text = f"{len(row.sources)} source{'s' * (len(row.sources) > 1)}"
            ax.annotate(text, (place, error[place]), (0, 9), **style)
    ax.set_xticks(depth, list(map(as_text, frame["layer"])), rotation=30, ha="right", fontsize=9)
    ax.margins(y=0.12)
    ax.set(ylabel="relative error", title=f"{differs.sum()} of {len(frame)} layers differ")
    ax.legend(frameon=False)
    return ax
