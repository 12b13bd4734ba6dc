"""A number or a category for each row, on which the links may depend. It gives the groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._notes import Note
from .._validate import listing
from ..backend.arrays import Host
from .checks import TooFewRows
from .inputs import grouping, labels

_FEW_VALUES = 10  # whole numbers: up to this many may as well be the names of groups
# A number is cut at its quantiles. Eight parts keep 98% of what its ranks say of a trend, and
# each needs some rows for a variance of its own.
_MOST_PARTS, _ROWS_A_PART = 8, 25
_ROWS_FOR_A_SHAPE = 12  # in a part, where a curve needs more parts than a trend does
_FEWEST_ROWS = 4  # in a group: its mean takes one, and a pair's slope another
_SPLINE_DEGREE, _SPLINE_KNOTS = 3, 3  # inner knots: six degrees of freedom, beside the intercept


def _numbers(column: Any, kind: str | None) -> Host | None:
    """The column as numbers with NaN for gaps, or None if it is not to be taken so."""
    import pandas as pd

    column = column.infer_objects()
    if column.dtype.kind in "mM":
        return ((column - column.min()) / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan)
    if getattr(column.dtype, "ordered", False) and kind == "number":
        return np.where(column.cat.codes < 0, np.nan, column.cat.codes)
    codes, written = labels.coded(column)
    values = pd.to_numeric(pd.Series([*written, np.nan], dtype=object), errors="coerce")
    text = [label for label, value in zip(written, values, strict=False) if np.isnan(value)]
    named = isinstance(column.dtype, pd.CategoricalDtype) and kind is None
    mostly_numbers = len(written) - len(text) > max(_FEW_VALUES, len(text)) and not named
    if text and (kind == "number" or mostly_numbers):
        statement = "by has {text}, which are no numbers. For a trend, replace them by numbers."
        advice = 'For groups in no order, use {by_kind="category"}.'
        raise ValueError(Note(statement, advice, text=listing(text)))
    return None if text or named else values.to_numpy(float)[codes]


@dataclass(frozen=True)
class Modifier:
    name: str
    labels: list[Any]  # of the parts
    values: list[Host] | None  # of a number, in each part
    how: str | None = None  # it was taken, if that was a guess
    any_shape: bool = False  # whether more than a trend is sought along a number
    ranks: Host | None = None  # of groups that are a few whole numbers, which may follow a trend

    @classmethod
    def from_column(
        cls, column: Any, kind: str | None, by: Any, any_shape: bool
    ) -> tuple["Modifier", Host, list[str]]:
        """The modifier; each row's group or range, or -1 if it is left out; and any notes."""
        name = by if grouping.is_name(by) else column.name
        name = "the modifier" if name in (None, 0) and not grouping.is_name(by) else repr(name)
        values, how = None if kind == "category" else _numbers(column, kind), None
        if values is not None and np.isinf(values).any():
            raise ValueError(f"by has infinity in {name}. Drop those rows, or make them NaN.")
        distinct = np.empty(0) if values is None else np.unique(values[~np.isnan(values)])
        if kind is None and 0 < len(distinct) <= _FEW_VALUES and not np.any(distinct % 1):
            numbers, values = values, None
            how = Note(
                "Note: {name} has {count} whole numbers, tested as groups and for a trend.",
                '{by_kind="number"} or {by_kind="category"} asks for one of those.',
                name=name,
                count=len(distinct),
            )
        part, titles = labels.coded(column) if values is None else _cut(values, any_shape)
        grouping.refuse_many(len(titles))
        gaps, sizes = int(np.sum(part < 0)), np.bincount(part + 1, minlength=len(titles) + 1)[1:]
        notes = [f"{gaps} rows have no value of {name}, and were left out."] if gaps else []
        if small := [t for t, size in zip(titles, sizes, strict=True) if size < _FEWEST_ROWS]:
            notes.append(f"Groups of under {_FEWEST_ROWS} rows were left out: {listing(small)}.")
        kept = np.flatnonzero(sizes >= _FEWEST_ROWS)
        if len(kept) < 2:
            raise TooFewRows(
                f"Too few rows: {name} must have two values or groups that each hold at least "
                f"{_FEWEST_ROWS} rows. Is it the right column?"
            )
        part = np.where(np.isin(part, kept), np.searchsorted(kept, part), -1)
        each = None if values is None else [values[part == own] for own in range(len(kept))]
        ranks = None
        if how and len(kept) > 2:
            assert numbers is not None
            ranks = np.argsort(np.argsort([numbers[part == own][0] for own in range(len(kept))]))
        how = how if ranks is not None else None
        return cls(name, [titles[own] for own in kept], each, how, any_shape, ranks), part, notes

    def weights(self) -> Host:
        """For a number: each part's mean rank, from 0 to 1."""
        assert self.values is not None
        sizes = np.array([len(own) for own in self.values])
        return np.asarray((np.cumsum(sizes) - sizes / 2) / sizes.sum())

    def shapes(self) -> Host:
        """(shapes, parts): a trend along the mean ranks; for any shape, a peak and a wave too."""
        ranks = self.weights()
        curves = [ranks, -np.cos(2 * np.pi * ranks), -np.cos(3 * np.pi * ranks)]
        return np.array(curves[: len(ranks) - 1 if self.any_shape else 1])

    def spline(self) -> Host:
        """A cubic spline basis of a number, with the rows in the order of the parts."""
        from scipy.interpolate import BSpline

        assert self.values is not None
        x = np.concatenate(self.values)
        knots = np.unique(np.quantile(x, np.linspace(0, 1, _SPLINE_KNOTS + 2)))
        knots = np.pad(knots, _SPLINE_DEGREE, mode="edge")
        return np.asarray(BSpline.design_matrix(x, knots, _SPLINE_DEGREE).toarray())


def _cut(values: Host, any_shape: bool) -> tuple[Host, list[str]]:
    """Each row's part, and each part's range. Ties stay together."""
    known = ~np.isnan(values)
    distinct, place, sizes = np.unique(values[known], return_inverse=True, return_counts=True)
    count = int(
        np.clip(known.sum() // (_ROWS_FOR_A_SHAPE if any_shape else _ROWS_A_PART), 2, _MOST_PARTS)
    )
    own = np.arange(len(sizes))
    if len(sizes) > count:
        own = ((np.cumsum(sizes) - sizes / 2) * count // known.sum()).astype(int)
    for i in np.unique(own):
        if sizes[own == i].sum() < _FEWEST_ROWS and np.any(others := own != i):  # it joins the next
            own[own == i] = own[own > i].min(initial=own[others].max())
    own, part = np.unique(own, return_inverse=True)[1], np.full(len(values), -1)
    part[known] = own[place]
    ranges = (distinct[own == i][[0, -1]] for i in range(own.max(initial=-1) + 1))
    return part, [f"{a:.3g}" if a == b else f"{a:.3g} to {b:.3g}" for a, b in ranges]
