"""The table of a run, from the results that are known so far."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

RAW, TABLE = "results.jsonl", "table.txt"
REFERENCE = "reference"  # NumPy: in float64 for the calls, and in float32 for the timings
TOLERANCE = 5e-3  # of a statistic in float32, or that share of it if it is above 1
# TF32 can change a node's choice among nearly equal fits, so a quantile of the errors counts.
ROUGH_QUANTILE, ROUGH_TOLERANCE = 0.99, 2e-2
Row = dict[str, Any]


def _error(row: Row, truth: Row) -> float:
    found, expected = (np.nan_to_num(own["values"], nan=1e9) for own in (row, truth))
    if found.shape != expected.shape or row["hits"] != truth["hits"]:
        return np.inf
    errors = np.abs(found - expected) / np.maximum(np.abs(expected), 1)
    return float(np.quantile([0, *errors], ROUGH_QUANTILE if row.get("is_rough") else 1))


def _multiplications(row: Row) -> float:
    """Of a scan's large products: the Gram matrix, two inverses, the residuals and their sums."""
    scans, n, p = row["size"]
    return scans * (2.5 * n + p) * p**2


def _beside_cpu(row: Row, truths: dict[str, Row]) -> str:
    if "seconds" in (truth := truths.get(row["step"], {})) and "size" in row:
        return f"{truth['seconds'] / row['seconds']:.3g} times as fast as the CPU; "
    if "size" in row and "size" in (paper := truths.get("the paper's shape", {})):
        seconds = paper["seconds"] * _multiplications(row) / _multiplications(paper)
        return f"at its speed on the paper's shape, the CPU would take {seconds:.3g} s; "
    return ""


def write(out: Path) -> tuple[str, bool]:
    """The table, and whether any step has failed. Calls that agree are only counted."""
    rows = [json.loads(line) for line in (out / RAW).read_text().split("\n")[:-1]]
    truths = {row["step"]: row for row in rows if row["on"] == REFERENCE}
    lines, verdicts = [f"{'':44}{'error':>9}{'seconds':>9}"], Counter[tuple[str, str]]()
    for row in rows:
        truth, error, note = truths.get(row["step"], {}), None, row.get("note", "")
        is_good = "failure" not in row
        if row["on"] != REFERENCE and row.get("values") is not None:
            error = _error(row, truth) if "values" in truth else np.inf
            is_good = error < (ROUGH_TOLERANCE if row.get("is_rough") else TOLERANCE)
        if row["on"] != REFERENCE:
            note = _beside_cpu(row, truths) + note
        if not is_good:
            note = "FAILED. " + row.get("failure", note).strip().rpartition("\n")[2][:150]
        verdicts[row["on"], "passed" if is_good else "FAILED"] += 1
        if note:
            numbers = "".join(f"{x:9.3g}" if x else " " * 9 for x in (error, row.get("seconds")))
            lines.append(f"{row['on']:14}{row['step']:30}{numbers}  {note}")
    lines += [
        f"{on}: {count} steps {verdict}." for (on, verdict), count in sorted(verdicts.items())
    ]
    (out / TABLE).write_text(text := "\n".join(lines) + "\n")
    return text, any(verdict == "FAILED" for _, verdict in verdicts)
