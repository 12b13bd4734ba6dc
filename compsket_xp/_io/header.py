"""Finding the header in the first rows of a text file or a sheet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from . import cells
from .dataset import ReadOptions, clean, fold

HEAD = 200  # rows looked at
_COMMENT = re.compile(r"#+|%+|//|!|;|\*")


@dataclass(frozen=True)
class Header:
    names: list[str]
    body: int  # the index of the first row below it
    notes: list[str]


def _aligned(
    header: Sequence[Any], below: list[Sequence[Any]], label: str, spaced: bool
) -> tuple[list[str], list[str]]:
    """A name for each of the rows' cells, and notes. Between spaces, no cell can be empty."""
    names, notes = [clean(cell) for cell in header], []
    ends = [
        max((j + 1 for j, cell in enumerate(row) if clean(cell)), default=0)
        for row in [names, *below]
    ]
    surplus = ends[0] - max(ends[1:] if spaced else map(len, below), default=ends[0])
    if _COMMENT.fullmatch(names[0]) and ends[0] > max(ends[1:], default=ends[0]):
        names, surplus = names[1:], surplus - 1
    names[0] = re.sub(r"^#+(?=.)" if spaced else r"^#+ (?!of )", "", names[0])
    if surplus > 0 and spaced:
        raise ValueError(
            f"{label}: its header has {surplus} more word(s) than its rows have cells, so the "
            "names cannot be matched to them. Put any name that has a space in double quotes."
        )
    if surplus > 0:
        notes.append(
            f"the rows end {surplus} cell(s) before the header; they are named from the left"
        )
    if all(len(row) == len(names) + 1 for row in below) and max(ends[1:], default=0) > len(names):
        names = ["", *names]  # R's write.table leaves the row names without a header cell
    elif max(ends[1:], default=0) <= len(names):
        names += [""] * (max(map(len, below), default=0) - len(names))
    return names, notes


def _of_sheet(filled: list[list[Any]], wide: list[int], options: ReadOptions) -> int:
    """The first row to name the columns asked for. Comments above it may name them too."""
    roles, widest = {fold(name) for name in options.labels}, max(map(len, filled))
    counts = [len(roles & {fold(cell).lstrip("# ") for cell in row}) for row in filled]
    plain = next((i for i in wide if not clean(filled[i][0]).startswith("#")), wide[0])
    if not any(counts):
        return next(i for i in [*wide, wide[0]] if len(filled[i]) >= widest - 1)
    first = next(i for i, count in enumerate(counts) if count)
    commented = clean(filled[first][0]).startswith("#")
    return plain if commented and counts[plain] >= counts[first] else first


def locate(
    rows: Sequence[Sequence[Any]], options: ReadOptions, label: str, spaced: bool = False
) -> Header:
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
        at = _of_sheet(filled, wide, options)
        names, notes = _aligned(rows[at], [rows[i] for i in wide if i > at], label, spaced)
        return Header(names, at + 1, notes)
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
    names, doubts = _aligned(rows[at], [rows[i] for i in wide if i >= body], label, spaced)
    return Header(names, body, notes + doubts)
