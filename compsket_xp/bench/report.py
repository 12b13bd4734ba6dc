"""The benchmark's figures in words and tables, as plain text or as Markdown."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

from ..data import memory
from .cases import CASES, PAPER, USUAL

Row = dict[str, Any]
Run = dict[str, Any]  # as it is stored: "hardware", "versions", "rows" and so on
Table = list[list[str]]  # its first line is the heading
BASELINE = "numpy:cpu"
_SIZE = "size: the features; or for a batch, the scans"
_KEY = {
    "seconds": "the median of the warm calls, with the data already on the device",
    "spread": "the quickest and the slowest of those calls",
    "first call": "seconds, with any compiling",
    "speed-up": "how many times as fast as NumPy on the CPU",
    "of peak": "the time that the call's arithmetic would take at the speed of the device's own "
    "matrix product, as a share of the time that it took",
    "memory": "the most in use, above the input",
    "error": "the largest difference from NumPy's statistics on float64 data",
    "copy": "seconds to copy the data to the device",
}


def _figure(x: float) -> str:
    """Three digits, and no exponent."""
    return f"{x:,.{max(2 - math.floor(math.log10(x)), 0)}f}" if x > 0 else "0"


def device_name(run: Run, on: str) -> str:
    backend, kind, *_ = on.split(":")
    hardware = run["hardware"]["devices"].get(on, kind)
    return f"{backend} on the CPU" if kind == "cpu" else f"{on} ({hardware})"


def machine(run: Run) -> str:
    hardware = run["hardware"]
    threads = ", ".join(
        f"{on.partition(':')[0]} {count}" for on, count in hardware.get("threads", {}).items()
    )
    cards = dict.fromkeys(name for on, name in hardware["devices"].items() if ":cpu" not in on)
    text = f"{hardware['cpu']}, {hardware['cores']} cores"
    text += f" (threads in use: {threads})" if threads else ""
    return f"{text}; {', '.join(cards) or 'no GPU takes part in this run'}."


def _leading(rows: Sequence[Row], case: str | None = None) -> list[Row]:
    """The rows of a case, by default the first, in the first dtype."""
    return [
        r for r in rows if (r["case"], r["dtype"]) == (case or rows[0]["case"], rows[0]["dtype"])
    ]


def _headline(run: Run, case: str) -> tuple[str, list[str]]:
    """The case's time on each device, at the largest size."""
    rows, is_batch = _leading(run["rows"], case), CASES[case].size == "scans"
    last = sorted((r for r in rows if r["p"] == rows[-1]["p"]), key=lambda r: r["seconds"])
    count, size = last[0]["n1"] + last[0]["n2"], last[0]["p"]
    shape = (
        f"{size:,} scans of {count} rows" if is_batch else f"{count:,} rows and {size:,} features"
    )
    shape += " (the paper's shape)" if (count, size) == (sum(PAPER[:2]), PAPER[2]) else ""

    def line(row: Row) -> str:
        text = f"{device_name(run, row['on'])}: {_figure(row['seconds'])} s"
        text += f", {_figure(size / row['seconds'])} scans a second" if is_batch else ""
        if row["on"] == BASELINE:
            return text
        return f"{text}, {_figure(row['speedup'])} times the speed of NumPy on the CPU"

    return f"{CASES[case].title}, of {shape}, in {last[0]['dtype']}", list(map(line, last))


def overtaking(rows: Sequence[Row]) -> str:
    """From which size on one device is faster than the CPU. Its rows are in order of size."""
    if rows[-1]["speedup"] < 1:
        return f"is still slower than the CPU at {rows[-1]['p']:,} features"
    for small, large in reversed(list(pairwise(rows))):
        if small["speedup"] < 1:  # the speed-up is taken to be a power of the size between them
            share = math.log(small["speedup"]) / math.log(small["speedup"] / large["speedup"])
            size = small["p"] * (large["p"] / small["p"]) ** share
            return f"overtakes the CPU at about {float(f'{size:.2g}'):,.0f} features"
    return f"is faster than the CPU at every size that was tried, from {rows[0]['p']:,} features"


def _overtaking_cards(run: Run) -> Iterator[str]:
    rows = [row for row in _leading(run["rows"]) if CASES[row["case"]].size == "features"]
    for on in dict.fromkeys(row["on"] for row in rows if ":cpu" not in row["on"]):
        yield f"{on} {overtaking([row for row in rows if row['on'] == on])}."


def _labels(rows: Sequence[Row]) -> Table:
    """What tells the rows apart. A case or a dtype that all of them share is left out."""
    varying = [key for key in ("case", "dtype") if len({row[key] for row in rows}) > 1]
    lines = ([*(row[key] for key in varying), f"{row['p']:,}", row["on"]] for row in rows)
    return [[*varying, "size", "device"], *lines]


def _figures(rows: Sequence[Row]) -> Table:
    def cells(row: Row) -> list[str]:
        share = row["share_of_peak"]
        return [
            _figure(row["seconds"]),
            f"{_figure(row['least_seconds'])} to {_figure(row['most_seconds'])}",
            _figure(row["first_seconds"]),
            f"{row['speedup']:.2f}",
            "-" if share is None else f"{share:.0%}",
            memory.show(row["peak_bytes"]),
            f"{row['error']:.0e}" if row["error"] else "0",
            f"{row['transfer_seconds']:.3f}",
        ]

    return [a + b for a, b in zip(_labels(rows), [list(_KEY), *map(cells, rows)], strict=True)]


def _comparison(run: Run, other: Run) -> Table:
    """Each row beside the other run's on the same device, or else on its quickest one."""
    rows, lines = [], [["seconds", "the other run's device", "its seconds", "speed-up"]]
    for row in run["rows"]:
        same = [r for r in other["rows"] if all(r[k] == row[k] for k in ("case", "dtype", "p"))]
        if same:
            old = min(same, key=lambda own: (own["on"] != row["on"], own["seconds"]))
            times = _figure(old["seconds"]), f"{old['seconds'] / row['seconds']:.2f}"
            lines.append([_figure(row["seconds"]), old["on"], *times])
            rows.append(row)
    return [a + b for a, b in zip(_labels(rows), lines, strict=True)] if rows else []


def _escaped(text: str, markdown: bool) -> str:
    """The names of hardware, and whatever another run's file holds, stay text."""
    text = "".join(x if x.isprintable() else " " for x in text)
    return re.sub(r"([\\`*_\[\]<>|&])", r"\\\1", text) if markdown else text


def _table(table: Table, markdown: bool) -> str:
    table = [[_escaped(cell, markdown) for cell in line] for line in table]
    if markdown:
        lines = table[0], ["---:"] * len(table[0]), *table[1:]
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in table)


def render(run: Run, notes: Sequence[str], other: Run | None, markdown: bool) -> str:
    """The headline, the machine, all figures with their key, and any comparison."""

    def paragraph(*sentences: str) -> str:
        return "\n".join(_escaped(text, markdown) for text in sentences)

    def listed(items: Sequence[str]) -> str:
        return "\n".join(("- " if markdown else "  ") + paragraph(item) for item in items)

    def headline(case: str) -> str:
        title, devices = _headline(run, case)
        return f"**{title}**\n\n{listed(devices)}" if markdown else f"{title}:\n{listed(devices)}"

    cases = list(dict.fromkeys(row["case"] for row in run["rows"]))
    versions = ", ".join(f"{name} {version}" for name, version in run["versions"].items())
    parts = [
        *(headline(case) for case in cases if case == cases[0] or case in USUAL),
        paragraph(*_overtaking_cards(run), *notes),
        paragraph(machine(run), f"compsket-xp {run['software']}, {versions}."),
        _table(_figures(run["rows"]), markdown),
        listed([_SIZE, *(f"{name}: {meaning}" for name, meaning in _KEY.items())]),
    ]
    if other is not None:
        table = _comparison(run, other)
        parts += [
            paragraph(f"Beside the run of compsket-xp {other['software']} on {machine(other)}"),
            _table(table, markdown) if table else "It has none of these cases, dtypes and sizes.",
        ]
    return "\n\n".join(filter(None, parts))
