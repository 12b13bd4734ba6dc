"""A column whose cells are vectors, which is how embeddings are usually stored."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._notes import spelt
from ..data.inputs import frames
from .dataset import ReadOptions, all_matches

# Two numbers or more in brackets, as Python, NumPy and databases print them.
_NUMBER = r"(?:np\.float\d\d\()?[-+]?(?:[\d.]++(?:e[-+]?\d+)?|nan|inf)\)?"
AS_TEXT = re.compile(rf"\[\s*{_NUMBER}(?:[,\s]++{_NUMBER})++\s*\]", re.IGNORECASE)
_BETWEEN = re.compile(r"np\.float\d\d|[][(),]")


def as_number(cell: str) -> str:
    """For the layout of a text file, a vector counts as one number."""
    return "0.5" if AS_TEXT.fullmatch(cell) else cell


def _parsed(cell: Any, name: str, label: str) -> Any:
    if not isinstance(cell, str) or not AS_TEXT.fullmatch(cell.strip()):
        return cell
    if "..." in cell:
        raise ValueError(
            f"{label}: the vectors in column {name!r} were printed with '...' in place of most "
            "numbers. Save the table again as Parquet."
        )
    return np.array(_BETWEEN.sub(" ", cell).split(), float)


def matrix(column: pd.Series, name: str, label: str) -> Any:
    """The column's vectors as rows, or None if it holds none."""
    if isinstance(first := frames.first_cell(column), str):
        if not AS_TEXT.fullmatch(first.strip()):
            return None
        column = column.map(lambda cell: _parsed(cell, name, label))
    way_out = f"Mend it, or leave the column out with {spelt('ignore=')}."
    return frames.stacked(column, f"{label}: column {name!r}", way_out)


class Spread(NamedTuple):
    """A table with a column for each entry of a vector."""

    frame: pd.DataFrame
    names: list[str]
    notes: list[str]
    origins: list[int]  # the column of the file that each one comes from


def spread(frame: pd.DataFrame, names: list[str], options: ReadOptions, label: str) -> Spread:
    taken = all_matches([*options.special, *options.ignore], names)
    frame, origins, notes = frame.copy(deep=False), list(range(len(names))), list[str]()
    for j in reversed(np.flatnonzero([kind.kind == "O" for kind in frame.dtypes]).tolist()):
        column, is_free = frame.iloc[:, j], j not in taken and not options.as_sheet
        if is_free and (rows := matrix(column, names[j], label)) is not None:
            notes.insert(0, f"column {names[j]!r} holds vectors, read as {rows.shape[1]} features")
            frame = frames.with_entries_at(frame, j, rows, names[j])
            names = [*names[:j], *frame.columns[j : j + rows.shape[1]], *names[j + 1 :]]
            origins[j : j + 1] = [j] * rows.shape[1]
        elif not pd.api.types.is_hashable(frames.first_cell(column)):
            frame.isetitem(j, column.map(str))  # such as a list of words
    return Spread(frame, names, notes, origins)
