"""Excel workbooks."""

import warnings
from pathlib import Path

import pandas as pd

from .._extras import require
from .._notes import spelt
from .._validate import listing
from . import cells, header, turned
from .dataset import Dataset, ReadOptions, find, table_must_fit


def read(path: Path, options: ReadOptions) -> Dataset:
    openpyxl = require("openpyxl", "files")
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles it does not know
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = book.worksheets
        if options.sheet is not None:
            sheets = [sheets[find(options.sheet, [s.title for s in sheets], path.name, "sheet")]]
        tables = []
        for sheet in sheets:
            claimed = (sheet.max_row or 0) * (sheet.max_column or 0)
            table_must_fit(path.name, min(claimed, path.stat().st_size), as_objects=True)
            sheet.reset_dimensions()  # some programs store wrong ones
            rows = [list(row) for row in sheet.iter_rows(values_only=True)]
            numeric = sum(sum(map(cells.is_number, row)) > 1 for row in rows[: header.HEAD])
            if numeric > 1 or len(sheets) == 1 or (options.as_sheet and len(rows) > 2):
                tables.append((sheet.title, rows))
    if len(tables) != 1:
        names = listing(sheet.title for sheet in sheets)
        raise ValueError(
            f"{path.name} has {len(tables)} sheets of numbers. Pick one of {names} with "
            f"{spelt('sheet=')}."
        )
    title, rows = tables[0]
    width = max(map(len, rows), default=0)
    rows = [row + [None] * (width - len(row)) for row in rows]
    head = header.locate(rows[: header.HEAD], options, path.name)
    body = rows[head.body :]
    typed = ([c if isinstance(c, str) else "" for c in row] for row in body[: header.HEAD])
    decimal = options.decimal or cells.decimal_mark(typed, "", path.name)
    if decimal == ",":  # it applies to numbers stored as text; spell the true ones the same way
        body = [
            [repr(c).replace(".", ",") if isinstance(c, float) else c for c in row] for row in body
        ]
    frame = pd.DataFrame(body, index=pd.RangeIndex(head.body + 1, len(rows) + 1, name="row"))
    notes = ([f"read sheet {title!r}"] if len(book.worksheets) > 1 else []) + head.notes
    return turned.tidy_either_way(frame, head.names, options, path.name, decimal).noting(*notes)
