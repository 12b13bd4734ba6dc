"""CSV and TSV files: the head tells the layout, and pandas parses the rest."""

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import re
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._notes import spelt
from . import cells, embeddings, expression, foreign, header, tidy, turned
from .dataset import Dataset, ReadOptions, all_matches, clean, table_must_fit
from .expression import Layout

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PROBE = 2**22  # bytes read to tell the layout and to estimate the size
_SNIFFED_LINES, _SNIFFED_BYTES, _SNIFFED_CELLS = 60, 4000, 400  # ample for a guess, and quick
_LONGEST_PREAMBLE = 10_000  # lines: GEO's have a few hundred
_REGULAR = 0.8  # of the lines below a header, which have its width: the rest may be footnotes
_LONGEST_LINE = 2**25  # characters: room for a million numbers written with all their digits
_FEWEST_LINES = 20  # read however long they are, to get below any title


def _opener(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(8)
    return next((opener for magic, opener in _PACKED.items() if start.startswith(magic)), open)


def _probe(path: Path) -> tuple[bytes, float]:
    """The first bytes, unpacked, and an estimate of how many there are in all."""
    opener = _opener(path)
    with path.open("rb") as packed:
        start = (packed if opener is open else opener(packed)).read(_PROBE)
        return start, len(start) * path.stat().st_size / max(packed.tell(), 1)


def _encoding(start: bytes, label: str) -> str:
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    # In UTF-16, every other byte of a digit or Latin letter is zero.
    even, odd = (np.mean([byte == 0 for byte in start[i:_SNIFFED_BYTES:2]] or 0) for i in (0, 1))
    if max(even, odd) > 0.6 and min(even, odd) < 0.1:
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in start.rstrip(b"\0"):
        raise ValueError(
            f"{label} is not text. Readable files: CSV, TSV, xlsx, Parquet, h5ad, h5, Zarr, "
            "npy, npz, safetensors and pt, each with its usual ending."
        )
    return "utf-8-sig"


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


class _LongLine(Exception):
    """A small packed file can hold a line that would fill the memory."""


def _lines(file: Any) -> Iterator[str]:
    """The first lines of a file, as long as neither one nor all of them are far too long."""
    left = _FEWEST_LINES * _LONGEST_LINE
    while line := file.readline(_LONGEST_LINE + 1):
        if len(line) > _LONGEST_LINE or (left := left - len(line)) < 0:
            raise _LongLine
        yield line


def _head(file: Iterator[str], options: ReadOptions) -> tuple[str, list[list[str]], list[int]]:
    """The delimiter, the first rows, and the line on which each of them ends."""
    lines = []
    for line in file:
        lines.append(line)
        if not expression.is_preamble(line) or len(lines) > _LONGEST_PREAMBLE:
            break
    table = max(len(lines) - 1, 0) * any(line.strip() for line in lines[:-1])
    lines += itertools.islice(file, _FEWEST_LINES - 1)
    lines += itertools.islice(file, min(header.HEAD, _PROBE // max(map(len, [".", *lines]))))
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
    for _ in range(skipped):
        file.readline()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        warnings.simplefilter("error", pd.errors.ParserWarning)
        frame = pd.read_csv(
            _Padded(skipped, file),
            header=None,
            names=range(width),
            index_col=False,
            skiprows=[*range(skipped), *also],
            skip_blank_lines=False,
            skipinitialspace=style["sep"] != "\t",
            keep_default_na=False,
            **style,
        )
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


def _parse(path: Path, options: ReadOptions, encoding: str, start: bytes, size: float) -> Dataset:
    label = path.name
    with _opener(path)(path, "rt", encoding=encoding, newline=None) as file:
        delimiter, rows, ends = _head(_lines(file), options)
        if layout := None if options.as_sheet else expression.layout(rows, label):
            options = replace(options, features_in_rows=True)
            head = header.Header([clean(cell) for cell in rows[layout.header]], layout.body, [])
        else:
            head = header.locate(rows, options, label, spaced=delimiter == " ")
        count, by_row = len(head.names), options.features_in_rows
        cell_count = size * max(start.count(delimiter.encode()), 1) / len(start)
        table_must_fit(label, cell_count, as_objects=options.as_sheet)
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
        sample = ((j, cell) for row in body for j, cell in enumerate(row) if j not in as_text)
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


class _Padded(io.TextIOBase):
    """The rest of a file after blank lines in place of its head, so that line numbers hold."""

    def __init__(self, lines: int, rest: Any) -> None:
        self._head, self._rest = "\n" * lines, rest
        self._unended = 0  # characters since the last end of a line

    def read(self, size: int | None = -1) -> str:
        head, self._head = self._head, ""
        text: str = self._rest.read(size).replace("\x1a", "")  # DOS ends a file with this
        last = text.rfind("\n")
        self._unended = self._unended + len(text) if last < 0 else len(text) - last
        if self._unended > _LONGEST_LINE:
            raise _LongLine
        return head + text


def read(path: Path, options: ReadOptions) -> Dataset:
    try:
        start, size = _probe(path)
        if not start.strip():
            raise ValueError(f"{path.name} is empty.")
        foreign.refuse(path, start)
        encoding = options.encoding or _encoding(start, path.name)
        try:
            return _parse(path, options, encoding, start, size)
        except UnicodeDecodeError:
            if options.encoding or encoding != "utf-8-sig":
                raise
        data = _parse(path, options, "cp1252", start, size)
        return data.noting(
            f"not UTF-8, so read as Windows-1252; if names look wrong, give {spelt('encoding=')}"
        )
    except (UnicodeError, LookupError):
        raise ValueError(
            f"{path.name} could not be decoded as {options.encoding or 'Unicode'}. "
            f"Give its {spelt('encoding=')}, such as cp1252 or utf-16."
        ) from None
    except (pd.errors.ParserError, pd.errors.ParserWarning, csv.Error) as error:
        reason = str(error)
        if wide := re.search(r"Expected (\d+) fields in line (\d+), saw (\d+)", reason):
            reason = "line {1} has {2} cells, and the header {0}".format(*wide.groups())
        elif not reason.startswith("line "):
            reason = "a line has more cells than the header, or a quote that is never closed"
        raise ValueError(
            f"{path.name} is not a regular table: {reason}. Mend that line, or give "
            f"{spelt('delimiter=')}."
        ) from None
    except _LongLine:
        raise ValueError(
            f"{path.name} has a line of over {_LONGEST_LINE:,} characters, which is the limit. If "
            "it is a table, save it as Parquet, h5ad, Zarr or npy."
        ) from None
    except (EOFError, gzip.BadGzipFile, zlib.error, lzma.LZMAError):
        raise ValueError(f"{path.name} is damaged or cut short. Copy it again.") from None
