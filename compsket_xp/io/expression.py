"""Text formats that say what they are: GCT, featureCounts' output and GEO's series matrices.

All have one row a feature. Each is recognised by its first rows, and gives its layout.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .dataset import clean, fold
from .turned import Labels

Rows = Sequence[Sequence[str]]
_COUNTS_HEADER = ["geneid", "chr", "start", "end", "strand", "length"]
_TITLE_LINES = 10  # featureCounts writes one, and people add some
GEO_END = "!series_matrix_table_end"


class Layout(NamedTuple):
    format: str
    header: int  # the row that names the samples
    body: int  # the first row of features
    annotation: int = 0  # columns after the first that are no samples
    labels: Labels = ()
    shape: tuple[int, int] | None = None  # features and samples, if the file states them


def is_preamble(line: str) -> bool:
    """Whether the table may still be to come: GEO puts any number of lines above it."""
    return line.lstrip('"').startswith("!") or not line.strip()


def _gct(rows: Rows, filled: list[int], label: str) -> Layout:
    sizes = [clean(cell) for row in filled[1:2] for cell in rows[row] if clean(cell)]
    if len(filled) < 4 or len(sizes) not in (2, 4) or not all(map(str.isdecimal, sizes)):
        raise ValueError(
            f"{label} starts as a GCT file, but its second line does not give its size."
        )
    features, samples, annotation, described = [*map(int, sizes), 1, 0][:4]
    if described > len(filled) - 3:
        raise ValueError(
            f"{label} states {described} rows that describe its samples, more than can be read."
        )
    labels = [(clean(rows[i][0]), rows[i]) for i in filled[3 : 3 + described]]
    return Layout(
        "GCT", filled[2], filled[2 + described] + 1, annotation, labels, (features, samples)
    )


def _geo_labels(rows: Rows) -> Labels:
    """A row of "key: value" cells is named by each key. Repeated names are numbered from 2."""
    labels: list[tuple[str, Sequence[str]]] = []
    seen: Counter[str] = Counter()
    keyed: dict[str, dict[int, str]] = {}
    for row in (row for row in rows if row and fold(row[0]).startswith("!sample_")):
        seen[name := clean(row[0])] += 1
        labels.append((name if seen[name] == 1 else f"{name}.{seen[name]}", row))
        for j, cell in enumerate(row if "characteristics" in name else ()):
            key, colon, value = cell.partition(":")
            if colon:  # a sample that lacks one characteristic has the later ones moved up
                keyed.setdefault(clean(key), {})[j] = value
    for key, values in keyed.items():
        labels.append((key, [values.get(j, "") for j in range(max(values) + 1)]))
    return labels


def layout(rows: Rows, label: str) -> Layout | None:
    filled = [i for i, row in enumerate(rows) if any(map(clean, row))]
    starts = [clean(rows[i][0]) for i in filled]
    if starts and re.fullmatch(r"#1\.[23]", starts[0]):
        return _gct(rows, filled, label)
    for i in filled[:_TITLE_LINES]:
        if [fold(cell) for cell in rows[i][: len(_COUNTS_HEADER)]] == _COUNTS_HEADER:
            return Layout("featureCounts", i, i + 1, len(_COUNTS_HEADER) - 1)
    if starts and starts[0].lower().startswith(("!series_", "!sample_")):
        table = [i for i, start in zip(filled, starts, strict=True) if not start.startswith("!")]
        if len(table) < 2:
            raise ValueError(
                f"{label} is a GEO series matrix with no values. Those of sequencing studies are "
                "among the series' supplementary files."
            )
        return Layout(
            "a GEO series matrix", table[0], table[0] + 1, 0, _geo_labels(rows[: table[0]])
        )
    return None
