"""CSV and TSV files: the head tells the layout, and pandas parses the rest."""

import csv
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._notes import spelt
from . import cells, contents, embeddings, expression, header, tidy, turned
from .dataset import Dataset, ReadOptions, all_matches, clean
from .expression import Layout

_HEAD_BYTES = 2**22  # in which the layout is looked for
_SNIFFED_LINES, _SNIFFED_BYTES, _SNIFFED_CELLS = 60, 4000, 400  # ample for a guess, and quick
_LONGEST_PREAMBLE = 10_000  # lines: GEO's have a few hundred
_REGULAR = 0.8  # of the lines below a header, which have its width: the rest may be footnotes
_FEWEST_LINES = 20  # read however long they are, to get below any title


def _reader(lines: list[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")


def _even_rows(lines: list[str], delimiter: str) -> int:
    widths = Counter(len(row) for row in _reader(lines, delimiter) if len(row) > 1)
    return max(widths.values(), default=0)


def _header_line(lines: list[str], delimiter: str) -> float:
    """The first line that it cuts as it cuts those below. They may have a row name more."""
    try:
        widths = [len(row) for row in _reader(lines[:_FEWEST_LINES], delimiter) if row]
    except csv.Error:
        return np.inf
    for i, width in enumerate(widths[:-1]):
        alike = [own - width in (0, 1) for own in widths[i + 1 :]]
        if width > 1 and alike[0] and np.mean(alike) >= _REGULAR:
            return i
    return np.inf


def _delimiter(lines: list[str], mostly_text: bool) -> str:
    """The header's; among several, that which cuts out most numbers. Or Excel's "sep=" line's."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0] if lines else "", re.IGNORECASE):
        return declared[1]

    lines = embeddings.AS_TEXT.sub("0", "".join(lines[:_SNIFFED_LINES])).splitlines(keepends=True)
    starts = [line[:_SNIFFED_BYTES] for line in lines[:_SNIFFED_LINES]]

    def numbers(delimiter: str) -> tuple[int, int]:
        try:
            rows = [row for row in _reader(starts, delimiter) if len(row) > 1]
        except csv.Error:
            return 0, 0
        return sum(cells.is_number(cell) for row in rows for cell in row), len(rows)

    if mostly_text:  # the one that cuts every line alike
        return max("\t;,| ", key=lambda mark: _even_rows(starts, mark))
    marks = [mark for mark in "\t;,|" if numbers(mark)[0]] or "\t;,|"
    best = max(marks, key=lambda mark: (-_header_line(lines, mark), numbers(mark)))
    return best if numbers(best)[0] or not numbers(" ")[0] else " "


def _head(file: Iterator[str], options: ReadOptions) -> tuple[str, list[list[str]], list[int]]:
    """The delimiter, the first rows, and the line on which each of them ends."""
    lines = []
    for line in file:
        lines.append(line)
        if not expression.is_preamble(line) or len(lines) > _LONGEST_PREAMBLE:
            break
    table = max(len(lines) - 1, 0) * any(line.strip() for line in lines[:-1])
    lines += itertools.islice(file, _FEWEST_LINES - 1)
    lines += itertools.islice(file, min(header.HEAD, _HEAD_BYTES // max(map(len, [".", *lines]))))
    delimiter = options.delimiter or _delimiter(lines[table:] or lines, options.as_sheet)
    reader, ends, rows = _reader(lines, delimiter), [], []
    for row in reader:
        ends.append(reader.line_num)
        has_vectors = "]" in lines[reader.line_num - 1]
        rows.append(list(map(embeddings.as_number, row)) if has_vectors else row)
    return delimiter, rows, ends


def _body(file: Any, skipped: int, also: list[int], width: int, **style: Any) -> pd.DataFrame:
    """All but the first lines, and ``also`` these, counted from 0."""
    file.seek(0)
    for _ in range(skipped):  # by lines, as a title may open a quote that it never closes
        file.readline()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                file,
                header=None,
                names=range(width),
                index_col=False,
                skiprows=[line - skipped for line in also],
                skip_blank_lines=False,
                skipinitialspace=style["sep"] != "\t",
                keep_default_na=False,
                **style,
            )
    except pd.errors.ParserError as error:
        if not (wide := re.search(r"in line (\d+), saw (\d+)", str(error))):
            raise
        reason = f"line {skipped + int(wide[1])} has {wide[2]} cells, and the header {width}"
        raise pd.errors.ParserError(reason) from None
    lines = np.setdiff1d(np.arange(skipped, skipped + len(frame) + len(also)), also)
    return frame.set_axis(pd.Index(lines + 1, name="line"))


def _known_format(
    frame: pd.DataFrame,
    names: list[str],
    layout: Layout,
    options: ReadOptions,
    label: str,
    decimal: str,
) -> Dataset:
    ids = frame[0].map(clean)
    frame = frame[ids != expression.GEO_END]
    options = replace(options, ignore=(*options.ignore, *names[1 : 1 + layout.annotation]))
    data = turned.read(frame, names, options, label, decimal, layout.labels)
    shape = int(np.sum(ids != "")), len([*filter(None, names[1 + layout.annotation :])])
    if layout.shape not in (None, shape):
        raise ValueError(
            f"{label} states {layout.shape} features and samples, but holds {shape}. "
            "If it was cut short, copy it again; otherwise mend its second line."
        )
    return data.noting(f"read as {layout.format}, with features in rows")


def _parse(path: Path, options: ReadOptions) -> Dataset:
    label = path.name
    with contents.opened(path, options) as file:
        delimiter, rows, ends = _head(file, options)
        if layout := None if options.as_sheet else expression.layout(rows, label):
            options = replace(options, features_in_rows=True)
            head = header.Header([clean(cell) for cell in rows[layout.header]], layout.body, [])
        else:
            head = header.locate(rows, options, label, spaced=delimiter == " ")
        count, by_row = len(head.names), options.features_in_rows
        below = dict(enumerate(rows[head.body :], head.body))
        for i, row in below.items():
            if any(cell.strip() for cell in row[count:]):
                raise pd.errors.ParserError(
                    f"line {ends[i]} has {len(row)} cells, and the header {count}"
                )
        # Labels are kept as they are typed: as columns of text, or as rows that are read apart.
        as_text = (
            {0} if by_row else all_matches(options.labels * (not options.as_sheet), head.names)
        )
        firsts = [row[0] if row else "" for row in below.values()]
        can_part = by_row and layout is None and ends[-1] == len(rows)  # no cell spans lines
        found = sorted(all_matches(options.labels, firsts)) if can_part else []
        apart = [head.body + i for i in found]
        body = (row[:_SNIFFED_CELLS] for i, row in below.items() if i not in apart)
        sample = ([cell for j, cell in enumerate(row) if j not in as_text] for row in body)
        decimal = options.decimal or (
            "."
            if options.as_sheet and delimiter == ","
            else cells.decimal_mark(sample, delimiter, label)
        )
        frame = _body(
            file,
            ends[head.body - 1] if head.body else 0,
            apart,
            count,
            sep=delimiter,
            decimal=decimal,
            dtype=str if options.as_sheet else dict.fromkeys(as_text, str),
            na_values=[""],
        )
    if layout:
        return _known_format(frame, head.names, layout, options, label, decimal)
    if not by_row:
        return tidy.tidy(frame, head.names, options, label, decimal).noting(*head.notes)
    labels = [(clean(rows[i][0]), rows[i]) for i in apart]
    return turned.read(frame, head.names, options, label, decimal, labels).noting(*head.notes)


def read(path: Path, options: ReadOptions) -> Dataset:
    try:
        return _parse(path, options)
    except (UnicodeError, LookupError):
        if options.encoding is None:
            raise
        raise ValueError(
            f"{path.name} could not be decoded as {options.encoding}. "
            f"Give its {spelt('encoding=')}, such as cp1252 or utf-16."
        ) from None
    except (pd.errors.ParserError, pd.errors.ParserWarning, csv.Error) as error:
        reason = str(error)
        if not reason.startswith("line "):
            reason = "a line has more cells than the header, or a quote that is never closed"
        raise ValueError(
            f"{path.name} is not a regular table: {reason}. Mend that line, or give "
            f"{spelt('delimiter=')}."
        ) from None
