"""The benchmark's plot: for each case, the time that it takes and the speed-up."""

from typing import Any

from .._extras import require
from .cases import CASES
from .report import Run, device_name, machine

_PANEL = 4.6, 3.4  # inches


def _mark(ax: Any, sizes: list[int], counted: str, label: str) -> None:
    """Logarithmic axes with plain numbers, even where they span less than a power of ten."""
    ticker = require("matplotlib.ticker", "plot")
    ax.set(xscale="log", yscale="log", xlabel=counted.capitalize(), ylabel=label)
    ax.set_xticks(sizes, [f"{p:,}" for p in sizes])
    low, high = ax.get_ylim()
    steps = (1, 2, 5) if high < 1000 * low else (1,)
    wide = high > 10 * low
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=steps) if wide else ticker.MaxNLocator(5))
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    ax.minorticks_off()
    ax.grid(color="0.92")
    ax.spines[["top", "right"]].set_visible(False)


def figure(run: Run) -> Any:
    rows = run["rows"]
    cases, places, dtypes = (
        list(dict.fromkeys(row[key] for row in rows)) for key in ("case", "on", "dtype")
    )
    size = 2 * _PANEL[0], len(cases) * _PANEL[1] + 1
    whole = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
    panels = whole.subplots(len(cases), 2, squeeze=False)
    for case, (time, speed) in zip(cases, panels, strict=True):
        of_case = [row for row in rows if row["case"] == case]
        for on, dtype in dict.fromkeys((row["on"], row["dtype"]) for row in of_case):
            own = [row for row in of_case if (row["on"], row["dtype"]) == (on, dtype)]
            p, seconds, least, most, speedup = (
                [row[key] for row in own]
                for key in ("p", "seconds", "least_seconds", "most_seconds", "speedup")
            )
            color, line = f"C{places.index(on)}", "o-" if dtype == dtypes[0] else "s--"
            time.plot(p, seconds, line, color=color, label=f"{device_name(run, on)}, {dtype}")
            time.fill_between(p, least, most, color=color, alpha=0.2, linewidth=0)
            first = [row["first_seconds"] for row in own]
            time.plot(p, first, "x:", color=color, label="its first call, with any compiling")
            speed.plot(p, speedup, line, color=color)
        sizes = sorted({row["p"] for row in of_case})
        _mark(time, sizes, CASES[case].size, "Seconds (lower is better)")
        _mark(speed, sizes, CASES[case].size, "Times as fast (higher is better)")
        time.set_title(CASES[case].title)
        speed.set_title("Speed-up over NumPy on the CPU")
    whole.suptitle(machine(run), fontsize=10, wrap=True, parse_math=False)
    entries = panels[0, 0].get_legend_handles_labels()
    whole.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    return whole
