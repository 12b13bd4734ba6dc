"""``compsket-xp bench``."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import _memory as memory
from .._backend import devices
from .._backend.devices import Target
from .._bench import measure
from .._bench.cases import CASES
from .._extras import require
from .._io import write
from .._io.dataset import must_fit
from .._validate import whole

_MATRICES = 15  # of p x p: the rows, their copy, the scan and the product that measures g
_SMALLEST = 12  # features: room for the planted edges and for eight partners
_LINE = "{:<13}{:<13}{:<8}{:>7}{:>6}{:>9}{:>9}{:>7}{:>9}{:>7}{:>8}{:>9}{:>8}"
_HEAD = "case on dtype rows p seconds nodes/s g peak speed error transfer compile"
_KEY = """
case      "default" has heavy tails, as real data do; "scan" is the same call on Gaussian data
rows      in both samples together, in the proportions of the paper's scan
g         the time, in units of one product of two p x p matrices on the same device. It says how
          well the device is used: about 3 is the least for a scan, and small p gives far more
peak      the most memory in use, above the input
speed     how many times as fast as NumPy in the same dtype
error     the largest difference from NumPy's answer in float64
transfer  seconds to copy the data to the device
compile   seconds that the first call took more"""


def _line(row: dict[str, Any]) -> str:
    return _LINE.format(
        row["case"],
        row["on"],
        row["dtype"],
        row["n1"] + row["n2"],
        row["p"],
        f"{row['seconds']:.3g}",
        f"{row['nodes_per_second']:.0f}",
        f"{row['g']:.2f}" if row["g"] < 100 else f"{row['g']:.0f}",
        memory.show(row["peak_bytes"]),
        f"{row['speedup']:.2f}x",
        f"{row['error']:.0e}",
        f"{row['transfer_seconds']:.3f}",
        f"{row['compile_seconds']:.2f}",
    )


def _is_narrow(ax: Any) -> bool:
    """Whether the axis spans too little for powers of ten to mark it."""
    low, high = ax.get_ylim()
    return bool(high < 10 * low)


def _plot(rows: list[dict[str, Any]], hardware: str, ending: str) -> Callable[[Path], Any]:
    names, places = (list(dict.fromkeys(row[key] for row in rows)) for key in ("case", "on"))
    across = min(len(names), 3)
    down = -(-len(names) // across)
    figure = require("matplotlib.figure", "plot").Figure(
        (4 * across + 2, 3.6 * down), layout="constrained"
    )
    ticker = require("matplotlib.ticker", "plot")
    for i, name in enumerate(names):
        ax = figure.add_subplot(down, across, i + 1, sharey=figure.axes[0] if i else None)
        for on, dtype in dict.fromkeys((row["on"], row["dtype"]) for row in rows):
            own = [r for r in rows if (r["case"], r["on"], r["dtype"]) == (name, on, dtype)]
            points = ([r[key] for r in own] for key in ("p", "nodes_per_second"))
            style = {"color": f"C{places.index(on)}", "label": f"{on} {dtype}" if i == 0 else None}
            ax.loglog(*points, "o-" if dtype == "float64" else "s--", **style)
        ax.set(title=name, xlabel="features p", ylabel="nodes or responses a second")
        sizes = sorted({row["p"] for row in rows})
        ax.set_xticks(sizes, [f"{p:,}" for p in sizes])
    for ax in figure.axes:  # a new shared panel resets the ticks
        ax.yaxis.set_major_locator(
            ticker.MaxNLocator(5) if _is_narrow(ax) else ticker.LogLocator(subs=(1, 3))
        )
        ax.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
        ax.minorticks_off()
    figure.suptitle(hardware, fontsize=10, wrap=True)
    figure.legend(loc="outside right center", frameon=False)
    return lambda path: figure.savefig(path, format=ending.lstrip(".").lower(), dpi=120)


def run(args: Namespace) -> None:
    write.check({"--json": (args.json, [".json"]), "--plot": (args.plot, [".png", ".svg", ".pdf"])})
    if args.plot:
        require("matplotlib.figure", "plot")
    whole("--repeats", args.repeats)
    for p in args.sizes:
        size = _MATRICES * 8 * whole("--sizes", p, least=_SMALLEST) ** 2
        must_fit(f"the data for p = {p}", size, "Use smaller --sizes.")
    asked = [Target.open(name.partition(":")[0], name.partition(":")[2]) for name in args.on or ()]
    targets = list(dict.fromkeys([Target("numpy", "cpu"), *(asked or devices.present())]))
    machine = measure.machine(targets)
    rows: list[dict[str, Any]] = []
    processor = f"{machine['hardware']['cpu']}, {machine['hardware']['cores']} cores"
    gpus = [f"{target} is {target.name()}" for target in targets if target.kind != "cpu"]
    hardware = f"{processor}\n{'; '.join(gpus) or 'No GPU takes part in this run.'}"
    print(hardware, end="\n\n")
    print(_LINE.format(*_HEAD.split()))
    for name in CASES if "all" in args.cases else args.cases:
        for p in sorted(size for size in args.sizes if size >= CASES[name].least):
            data = CASES[name].data(p)
            truth = CASES[name].prepare(*data)()
            for dtype in args.dtypes:
                baseline = len(rows)
                for target in (t for t in targets if (t.kind, dtype) != ("mps", "float64")):
                    rows.append(measure.measure(name, data, truth, target, dtype, args.repeats))
                    rows[-1]["speedup"] = rows[baseline]["seconds"] / rows[-1]["seconds"]
                    print(_line(rows[-1]), flush=True)
    print(_KEY)
    writers = (
        {args.json: write.document(write.about("bench", **machine, rows=rows))} if args.json else {}
    )
    if args.plot:
        writers[args.plot] = _plot(rows, hardware, args.plot.suffix)
    write.all_or_none(writers)
