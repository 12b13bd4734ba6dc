"""Finding the header in the first rows of a text file or a sheet."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from . import cells
from .dataset import ReadOptions, clean, fold

HEAD = 200  # rows looked at


@dataclass(frozen=True)
class Header:
    names: list[str]
    body: int  # the index of the first row below it
    notes: list[str]


def locate(rows: Sequence[Sequence[Any]], options: ReadOptions, label: str) -> Header:
    filled = [[cell for cell in row if clean(cell)] for row in rows]
    widest = max(map(len, filled), default=0)
    wide = [i for i, row in enumerate(filled) if len(row) >= max(2, widest / 2)]
    numeric = [i for i in wide if 2 * sum(map(cells.is_number, filled[i])) >= len(filled[i]) - 2]
    numeric = [
        i for i in numeric if any(map(cells.is_number, filled[i])) and len(filled[i]) > 0.7 * widest
    ]
    if len(wide) < 2:
        raise ValueError(
            f"{label} holds no table: it needs a header and rows of two or more columns. "
            "If its separator is unusual, give --delimiter."
        )
    if options.as_sheet:
        roles = {fold(name) for name in options.labels}
        named = [i for i, row in enumerate(filled) if roles & set(map(fold, row))]
        at = (named or [i for i in wide if len(filled[i]) >= widest - 1])[0]
        names = [clean(cell) for cell in rows[at]]
        short = all(len(rows[i]) == len(names) + 1 for i in wide if i > at)
        return Header(([""] if short else []) + names, at + 1, [])
    wanted = set() if options.features_in_rows else {fold(name) for name in options.special}
    named = [i for i in wide if wanted & {fold(cell) for cell in filled[i]}]
    first = (numeric or wide[1:])[0]
    if options.features_in_rows:  # rows of labels may stand between the header and the numbers
        full = [i for i in wide if len(filled[i]) >= widest - 1]
        above = [i for i in full if i < first][:1]
    else:
        above = (
            sorted(named, key=lambda i: -len(filled[i]))[:1] or [i for i in wide if i < first][-1:]
        )
    texts = [clean(cell) for cell in filled[first]]
    if above:
        at, body = above[0], above[0] + 1
    elif all(t.isdigit() or not cells.is_number(t) for t in texts) and len(set(texts)) == len(
        texts
    ):
        at, body = first, first + 1  # columns named by number
    else:
        at = body = first
    width = max(len(rows[i]) for i in wide if i >= body) if wide[-1] >= body else 0
    if not width:
        raise ValueError(f"{label} has a header but no rows below it.")
    notes = []
    if skipped := [row for row in filled[:at] if row]:
        notes.append(
            f"skipped {len(skipped)} line(s) above the header, from {clean(skipped[0][0])[:40]!r}"
        )
    if at == body:
        return Header(
            [str(j) for j in range(width)], body, [*notes, "no header; columns are named 0, 1, ..."]
        )
    names = [clean(cell) for cell in rows[at]]
    below = [rows[i] for i in wide if i >= body]
    if all(len(row) == len(names) + 1 for row in below) and any(clean(row[-1]) for row in below):
        names = ["", *names]  # R's write.table leaves the row names without a header cell
    elif not any(clean(cell) for row in below for cell in row[len(names) :]):
        names += [""] * (width - len(names))
    return Header(names, body, notes)
