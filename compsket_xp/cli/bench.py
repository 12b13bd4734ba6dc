"""``compsket-xp bench``."""

from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from .._extras import require
from .._validate import whole
from ..backend import devices
from ..backend.devices import Target
from ..bench import measure, plot, report
from ..bench.cases import CASES, PAPER, USUAL
from ..bench.report import Row, Run
from ..data import host_memory
from ..io import benchmarks, write
from ..io.dataset import must_fit
from .messages import say

_MATRICES = 15  # of p x p: the rows, their copy, the scan and the product that measures g
_SMALLEST = 12  # features: room for the planted edges and for eight partners
_SIZES = 100, 300, 1000, 2000, PAPER[2]  # from where a card cannot gain to the paper's shape
_MOST_SECONDS = 60  # for one of those sizes, on all devices together
_DTYPES = "float32", "float64"


def _bytes(p: int) -> int:
    return _MATRICES * 8 * p**2


def _chosen(args: Namespace, other: Run | None) -> tuple[list[str], list[str], list[int]]:
    """The cases, the dtypes and any sizes. Those that were not given are the other run's."""

    def of_other(key: str, known: Any) -> list[Any]:
        return [row[key] for row in other["rows"] if row[key] in known] if other else []

    cases = args.cases or of_other("case", CASES) or USUAL
    dtypes = args.dtypes or of_other("dtype", _DTYPES) or [_DTYPES[0]]
    sizes = sorted({*(args.sizes or of_other("p", range(_SMALLEST, 2**31)))})
    for p in sizes:
        size = _bytes(whole("--sizes", p, least=_SMALLEST))
        must_fit(f"the data for p = {p}", size, "Use smaller --sizes.")
    return list(dict.fromkeys(CASES if "all" in cases else cases)), [*dict.fromkeys(dtypes)], sizes


def _at_size(
    name: str, p: int, dtypes: Sequence[str], targets: Sequence[Target], repeats: int
) -> list[Row]:
    """The first of the ``targets`` is NumPy."""
    data, rows = CASES[name].data(p), list[Row]()
    truth = CASES[name].prepare(*data)()
    for dtype in dtypes:
        baseline = len(rows)
        for target in (own for own in targets if (own.kind, dtype) != ("mps", "float64")):
            say("", f"timing {name} at p = {p} in {dtype} on {target}")
            rows.append(measure.measure(name, data, truth, target, dtype, repeats))
            rows[-1]["speedup"] = rows[baseline]["seconds"] / rows[-1]["seconds"]
    return rows


def _obstacle(last: Sequence[Row], p: int, repeats: int) -> str | None:
    """Why this size is not to be tried, after the ``last`` one."""
    if _bytes(p) > host_memory.free():
        return "would not fit in memory"
    if sum(measure.foreseen_seconds(row, p, repeats) for row in last) > _MOST_SECONDS:
        return f"would take over a minute. To run the paper's shape, pass --sizes {PAPER[2]}"
    return None


def _measured(
    args: Namespace, other: Run | None, targets: Sequence[Target]
) -> tuple[list[Row], list[str]]:
    """The rows, and a note on any sizes that were left out."""
    (cases, dtypes, sizes), rows, notes = _chosen(args, other), list[Row](), []
    for name in cases:
        last: list[Row] = []
        for p in (own for own in sizes or _SIZES if own >= CASES[name].least):
            if not sizes and (why := _obstacle(last, p, args.repeats)):
                notes += [f"The next size, {p:,} features, {why}."] if name == cases[0] else []
                break
            rows += (last := _at_size(name, p, dtypes, targets, args.repeats))
    if not rows:
        least = min(CASES[name].least for name in cases)
        raise ValueError(f"These cases need at least {least} features. Use larger --sizes.")
    return rows, notes


def _save(figure: Any, ending: str, path: Path) -> None:
    figure.savefig(path, format=ending.lstrip(".").lower(), dpi=120)


def run(args: Namespace) -> None:
    outputs = {"--json": (args.json, [".json"]), "--plot": (args.plot, [".png", ".svg", ".pdf"])}
    write.check(outputs, [args.compare] if args.compare else [])
    if args.plot:
        require("matplotlib.figure", "plot")
    whole("--repeats", args.repeats)
    other = args.compare and benchmarks.read(args.compare)
    asked = [Target.open(name.partition(":")[0], name.partition(":")[2]) for name in args.on or ()]
    targets = list(dict.fromkeys([Target("numpy", "cpu"), *(asked or devices.present())]))
    rows, notes = _measured(args, other, targets)
    found = write.about("bench", **measure.machine(targets), rows=rows)
    print(report.render(found, notes, other, args.markdown))
    writers = {args.json: write.document(found)} if args.json else {}
    if args.plot:
        writers[args.plot] = partial(_save, plot.figure(found), args.plot.suffix)
    write.all_or_none(writers)
