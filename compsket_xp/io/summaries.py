"""Rows that sum up or describe the observations, and tables that hold none as rows."""

import re
from itertools import permutations

import numpy as np
import pandas as pd

from .._notes import spelt
from .._validate import listing
from ..backend.arrays import Host
from . import cells
from .dataset import Dataset, ReadOptions, all_matches, clean

_TOTAL = re.compile(r"((grand|sub|column)[ _-]?)?totals?( .*)?|.* total", re.IGNORECASE)
_SUMMARY = re.compile(
    r"(sum|mean|average|avg|median|s\.?d\.?|s\.?e\.?m?|std(ev)?|variance|units?|transform\w*"
    r"|t?codes?|minimum|maximum)|.+:",
    re.IGNORECASE,
)
_BESIDE_SUMMARY = re.compile(r"min|max|n|count|all|\d+%", re.IGNORECASE)  # alone, they may be names
_DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}.*|\d{4}[ -:]?[QM-]\d\d?")
_UNASSIGNED = re.compile(r"__\w+|N_(unmapped|multimapping|noFeature|ambiguous)")  # HTSeq, STAR
_ROUNDING, _OF_SPREAD = 0.01, 0.1  # what few digits may cost a sum: of it, and of a column's sd
_SAMPLES = re.compile(r"sample|subject|patient|cell|date|^id$", re.IGNORECASE)
_VARIABLES = re.compile(r"gene|feature|variable|probe|protein|marker|item", re.IGNORECASE)
_FIRST_COLUMNS = 3  # where a row's label stands
_FEW = 0.2  # of the rows: a label that more of them have is a group's
_LONG_WIDTH, _LONG_VALUES = 10, 2  # a long table's most columns, and most of numbers


def _at_ends(marked: Host) -> Host:
    return np.logical_and.accumulate(marked) | np.logical_and.accumulate(marked[::-1])[::-1]


def _sums_up(frame: pd.DataFrame, named_total: Host, decimal: str) -> Host:
    """Which of these rows hold the sums or means of the rows just above, just below, or of all."""
    values, found = np.nan_to_num(cells.parse_all(frame, decimal)[0]), named_total.copy()
    totals, every = np.flatnonzero(named_total), np.flatnonzero(~named_total)
    blocks = np.split(every, np.searchsorted(every, totals))
    spread = values[every].std(axis=0)
    for row, above, below in zip(totals, blocks, blocks[1:], strict=False):
        parts = [values[rows] for rows in (above, below, every) if len(rows) > 1]
        sums = [reduce(part, axis=0) for part in parts for reduce in (np.sum, np.mean)]
        allowed = np.minimum(_ROUNDING * np.abs(values[row]), _OF_SPREAD * spread)
        agreeing = [(np.abs(x - values[row]) <= allowed)[values[row] != 0] for x in sums]
        found[row] = any(2 * np.sum(x) > len(x) for x in agreeing)
    return found


def _by_label(frame: pd.DataFrame, labels: pd.Series, decimal: str) -> Host:
    """Totals that their numbers confirm; and, at either end, summaries or what is no date."""
    total, summary, beside, date = (
        labels.map(lambda text, kind=kind: bool(kind.fullmatch(text))).to_numpy(bool)
        for kind in (_TOTAL, _SUMMARY, _BESIDE_SUMMARY, _DATE)
    )
    is_alone = ~labels.duplicated(keep=False).to_numpy()
    no_date = ~date & (labels != "").to_numpy() & (date.mean() > 1 - _FEW)
    summary = summary | (total & is_alone) | no_date
    ends = _at_ends(summary | beside)
    found = ends & np.any(ends & summary)
    if 0 < total.mean() <= _FEW:
        found |= _sums_up(frame, total, decimal)
    return found & (found.mean() <= _FEW)


def without_summaries(
    frame: pd.DataFrame, options: ReadOptions, decimal: str
) -> tuple[pd.DataFrame, list[str]]:
    for _, column in frame.iloc[:, :_FIRST_COLUMNS].items():
        if column.dtype.kind != "O":
            continue
        labels = column.astype(object).map(clean)
        rows = np.flatnonzero(_by_label(frame, labels, decimal))
        rows = np.delete(rows, list(all_matches(options.keep, labels.iloc[rows].tolist())))
        if len(rows):
            shown = listing(labels.iloc[rows])
            note = f"row {shown} is no observation; {spelt('keep=')} keeps it"
            return frame.drop(index=frame.index[rows]), [note]
    return frame, []


def without_total_features(data: Dataset, options: ReadOptions) -> Dataset:
    """Without the reads that no gene was given, and a last row of totals in a table of genes."""
    totals = {j for j, name in enumerate(data.names) if _UNASSIGNED.fullmatch(str(name))}
    totals |= all_matches(["total", "grand total"] * options.features_in_rows, data.names)
    if not (totals := totals - all_matches(options.keep, data.names)):
        return data
    shown = listing(data.names[j] for j in sorted(totals))
    note = f"{shown} is a total, not a feature; {spelt('keep=')} keeps it"
    return data.columns(sorted({*range(len(data.names))} - totals)).noting(note)


def kept_labels(frame: pd.DataFrame, options: ReadOptions) -> list[str]:
    """Those that --keep may name."""
    firsts = frame.iloc[:, :_FIRST_COLUMNS] if options.keep else frame.iloc[:, :0]
    return [clean(cell) for _, x in firsts.items() if x.dtype.kind == "O" for cell in x.unique()]


def refuse_long(frame: pd.DataFrame, names: list[str], variables: list[int], label: str) -> None:
    """If one of these columns and another name each row between them, beside a value or two."""
    if frame.shape[1] > _LONG_WIDTH:
        return
    counts = frame.nunique().tolist()
    fits = [bool(_SAMPLES.search(name)) - bool(_VARIABLES.search(name)) for name in names]
    for sample, feature in permutations(sorted(range(len(names)), key=lambda j: -fits[j]), 2):
        crossed = min(counts[sample], counts[feature]) > 2 and feature in variables
        if not crossed or counts[sample] * counts[feature] > 2 * len(frame):
            continue
        values = [
            name
            for j, name in enumerate(names)
            if counts[j] > 1
            and j not in (sample, feature)
            and not cells.parse(frame.iloc[:, j], ".")[1].all()
            and all(
                len(frame.iloc[:, [k, j]].drop_duplicates()) > counts[k] for k in (sample, feature)
            )
        ]
        if (
            0 < len(values) <= _LONG_VALUES
            and not frame.iloc[:, [sample, feature]].duplicated().any()
        ):
            raise ValueError(
                f"{label} is a long table, with one row for each {names[sample]!r} and "
                f"{names[feature]!r}. Make it wide, with one column a feature: in pandas, "
                f"pivot(index={names[sample]!r}, columns={names[feature]!r}, "
                f"values={values[0]!r}). "
                f"The samples' groups can then come from a {spelt('sample_sheet=')}."
            )
