"""Finding the header in the first rows of a text file or a sheet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._notes import spelt
from ..data.inputs.labels import MISSING
from . import cells, tidy
from .dataset import ReadOptions, clean, fold

HEAD = 200  # rows looked at
_FEWEST_EVEN, _FEWEST_SORTED = 4, 8  # numbers: fewer may be evenly spaced, or in order, by chance
_COMMENT = re.compile(r"#+|%+|//|!|;|\*")
_UNITS = (
    r"[pnuµμmcdhkMG]?(m|g|s|l|L|A|V|W|Wh|J|N|Pa|Hz|K|M|mol|bar|Ohm|B|IU|U|Bq|Gy)[23]?|deg ?[CFK]?"
    r"|min|sec|h|hrs?|days?|years?|yrs?|rpm|bpm|pp[mb]|psi|mmHg|dB|lux|kcal|lbs?|ft|USD|EUR"
)
# What further header rows hold: nothing, a unit, anything in brackets, or a sentence.
_NO_NAME = re.compile(rf"|-+|{_UNITS}|\S*[%°/^]\S*|[\[({{].*[\])}}]|(\S+ ){{3}}.+")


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


def _distinct(row: Sequence[Any]) -> int:
    """The number of columns that it tells apart. That of the rows' names may have no title."""
    return len({clean(cell) for cell in row[1:]} - {""} | {clean(row[0])})


def _naming(
    rows: Sequence[Sequence[Any]], wide: list[int], numeric: list[int], options: ReadOptions
) -> list[int]:
    """The rows that name a column that was asked for, the fullest first.

    One of numbers or of repeated labels is no header if it stands below a row that could be.
    """
    wanted, found = {fold(name) for name in options.special}, {}
    for i in wide:
        filled = [fold(cell) for cell in rows[i] if clean(cell)]
        if named := wanted.intersection(filled):
            is_doubtful = i in numeric or len({*filled}) < len(filled)
            least = 0 if all(map(cells.is_number, named)) else _distinct(rows[i])
            if not (is_doubtful and any(_distinct(rows[k]) >= least for k in wide if k < i)):
                found[i] = len(filled)
    return sorted(found, key=lambda i: -found[i])


def _is_of_numbers(row: Sequence[Any]) -> bool:
    """It may have two cells of text more than of numbers, as labels."""
    numbers = sum(map(cells.is_number, row))
    return numbers > 0 and 2 * numbers >= sum(bool(clean(cell)) for cell in row) - 2


def _is_a_scale(row: Sequence[Any]) -> bool:
    """Whether its numbers rise or fall throughout, as wavelengths, years or numbered columns do."""
    steps = np.diff(numbers := cells.of_row(row))
    if not len(steps) or not (np.all(steps > 0) or np.all(steps < 0)):
        return False
    counts_up = numbers[0] in (0, 1) and bool(np.all(steps == 1))
    fewest = _FEWEST_EVEN if np.allclose(steps, steps[0]) else _FEWEST_SORTED
    return counts_up or len(numbers) >= fewest


def _numbers_name_columns(
    row: Sequence[Any], below: list[Sequence[Any]], options: ReadOptions, label: str
) -> bool:
    """Whether a first row of numbers is a header. Distinct whole numbers may be either."""
    texts, numbers = [clean(cell) for cell in row if clean(cell)], cells.of_row(row)
    if options.header is not None:
        return options.header
    if len(set(texts)) < len(texts):
        return False
    corner, under = clean(row[0]), [clean(other[0]) for other in below]
    has_title = not re.search(r"\d", corner) and corner not in under and tidy.is_title(corner)
    if has_title or (_is_a_scale(row) and 2 * sum(map(_is_a_scale, below)) < len(below)):
        return True
    if np.any(numbers % 1) or np.any(numbers < 0):
        return False
    in_sheet = any({*texts[1:]} & {*column.cells} for column in options.joined)
    if in_sheet or any(np.any(cells.of_row(other) % 1) for other in below):
        return True
    raise ValueError(
        f"{label} starts with {', '.join(texts[:4])}, which may be a header or a row of data. Say "
        f"which, with {spelt('header=True')} or {spelt('header=False')}."
    )


def _best_above(rows: Sequence[Sequence[Any]], wide: list[int], first: int) -> list[int]:
    """Of the rows of text just above the numbers, the last of those that have the most names."""
    above = [i for i in wide if i < first and not _is_of_numbers(rows[i])]
    if not above:
        return []
    adjacent = [i for place, i in enumerate(above) if above[-1] - i == len(above) - 1 - place]
    rivals = [
        i
        for i in adjacent[:-1]
        if _distinct(rows[above[-1]]) <= _distinct(rows[i]) <= len(rows[first])
        and not _COMMENT.match(clean(rows[i][0]))
    ]

    def names(i: int) -> int:
        return len({text for text in map(clean, rows[i]) if not _NO_NAME.fullmatch(text)})

    return [max([*rivals, above[-1]], key=lambda i: (names(i), i))]


def _describes(row: Sequence[Any], observations: list[Sequence[Any]], options: ReadOptions) -> bool:
    """Whether it has words where the observations have numbers, and no label of theirs.

    A row that starts with the name of a column that was asked for shows a table on its side.
    """
    gaps, words = {*MISSING, *map(clean, options.missing)}, 0
    if not observations or (row and fold(row[0]) in map(fold, options.special)):
        return False
    for j, text in enumerate(map(clean, row)):
        if text in gaps or cells.is_number(text):
            continue
        below = [own[j] for own in observations if j < len(own)]
        if text in map(clean, below):
            return False
        words += 2 * sum(map(cells.is_number, below)) > len(below)
    return words > sum(map(cells.is_number, row))


def locate(
    rows: Sequence[Sequence[Any]], options: ReadOptions, label: str, spaced: bool = False
) -> Header:
    filled = [[cell for cell in row if clean(cell)] for row in rows]
    widest = max(map(len, filled), default=0)
    wide = [i for i, row in enumerate(filled) if len(row) >= max(2, widest / 2)]
    if len(wide) == 1:  # most columns start further down
        wide = [i for i, row in enumerate(filled) if i >= wide[0] and len(row) > 1]
    numeric = [i for i in wide if _is_of_numbers(filled[i]) and len(filled[i]) > 0.7 * widest]
    if len(wide) < 2:
        raise ValueError(
            f"{label} holds no table: it needs a header and rows of two or more columns. "
            f"If its separator is unusual, give {spelt('delimiter=')}."
        )
    if options.as_sheet:
        at = _of_sheet(filled, wide, options)
        names, notes = _aligned(rows[at], [rows[i] for i in wide if i > at], label, spaced)
        return Header(names, at + 1, notes)
    first = (numeric or wide[1:])[0]
    if options.features_in_rows:  # rows of labels may stand between the header and the numbers
        full = [i for i in wide if len(filled[i]) >= widest - 1]
        above = [i for i in full if i < first][:1]
    else:
        above = _naming(rows, wide, numeric, options)[:1] or _best_above(rows, wide, first)
    if above:
        at, body = above[0], above[0] + 1
    elif _numbers_name_columns(rows[first], [rows[i] for i in wide if i > first], options, label):
        at, body = first, first + 1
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
    if at < body and not options.features_in_rows:
        observations = [rows[i] for i in numeric if i >= body]
        while body < len(rows) - 1 and _describes(rows[body], observations, options):
            body += 1
        if under := [row for row in filled[at + 1 : body] if row]:
            start = ", ".join(map(clean, under[0][:3]))[:40]
            notes.append(
                f"skipped {len(under)} further header row(s), such as units, from {start!r}"
            )
    if at == body:
        return Header(
            [str(j) for j in range(width)], body, [*notes, "no header; columns are named 0, 1, ..."]
        )
    names, doubts = _aligned(rows[at], [rows[i] for i in wide if i >= body], label, spaced)
    return Header(names, body, notes + doubts)
