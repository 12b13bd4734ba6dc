"""A single test's arguments: its responses, by name or by value, and categorical predictors."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

from scipy import sparse

from ..._notes import Note
from ..._validate import listing
from . import frames, labels, tables
from .batches import TOKENS
from .tables import Table

_ROWS_A_LEVEL = 5  # on average: text with more levels names the rows, and is no category


def with_columns_read(
    X1: Any, X2: Any, y1: Any, y2: Any, *, beside: Sequence[Hashable]
) -> list[Any]:
    """The four arguments, with numbers in place of names and text. ``beside`` are no predictors."""
    X = [
        frames.as_pandas(x, label) if hasattr(x, "columns") and not tables.is_lazy(x) else x
        for x, label in ((X1, "X1"), (X2, "X2"))
    ]
    are_frames = all(frames.origin(x) == "pandas" and x.ndim == 2 for x in X)
    y = [y1, y2]
    for side, name in enumerate(y):
        if not isinstance(name, str):
            continue
        table = X[side].obs if tables.is_anndata(X[side]) else X[side]
        if name not in getattr(table, "columns", ()) or tables.is_lazy(table):
            raise ValueError(
                f"y{side + 1} is {name!r}, but X{side + 1} has no such column. Name a column of a "
                "frame or of .obs, or pass the response's values."
            )
        y[side] = table[name]
        X[side] = X[side] if tables.is_anndata(X[side]) else table.drop(columns=name)
    is_named = isinstance(y1, str) or isinstance(y2, str)
    coded = _with_dummies(X[0], X[1], beside) if are_frames else None
    return [*(coded or (X if is_named else (X1, X2))), *_as_numbers(*y)]


def _is_text(column: Any) -> bool:
    is_series = frames.origin(column) == "pandas" and hasattr(column, "iloc") and column.ndim == 1
    return is_series and column.infer_objects().dtype.kind == "O"


def _with_dummies(first: Any, second: Any, beside: Sequence[Hashable]) -> list[Any] | None:
    """Each level but the commonest gets a column, named as in "region=north", in both frames."""
    import pandas as pd

    if not (first.columns.is_unique and second.columns.is_unique):
        return None
    both, names = [first, second], [own for own in first if own in second and own not in beside]
    for name in (own for own in names if _is_text(first[own]) and _is_text(second[own])):
        codes, levels = labels.coded(pd.concat([first[name], second[name]], ignore_index=True))
        if not 2 <= len(levels) <= len(codes) / _ROWS_A_LEVEL:
            continue
        if codes.min() < 0:
            raise ValueError(f"{name!r} has missing values. Drop those rows, or give them a level.")
        others = pd.Series(codes).value_counts().index[1:].sort_values()
        for side, own in enumerate((codes[: len(first)], codes[len(first) :])):
            dummies = {f"{name}={levels[code]}": own == code for code in others}
            both[side] = both[side].drop(columns=name).assign(**dummies)
    return None if both[0] is first else both


def _as_numbers(y1: Any, y2: Any) -> list[Any]:
    """Text of two values is 1 for the later in the alphabet, as "yes" and "true" are."""
    if not (_is_text(y1) and _is_text(y2)):
        return [y1, y2]
    import pandas as pd

    codes, levels = labels.coded(pd.concat([y1, y2], ignore_index=True))
    if len(levels) != 2 or codes.min() < 0:
        gaps = " and gaps" if codes.min() < 0 else ""
        raise ValueError(
            f"The response holds the labels {listing(levels)}{gaps}. It must be a number, or yes "
            f"or no. Test each class against the others, as in y == {levels[0]!r}."
        )
    is_later = codes == max((0, 1), key=lambda code: str(levels[code]).lower())
    return [
        pd.Series(1.0 * is_later[: len(y1)], y1.index, name=y1.name),
        pd.Series(1.0 * is_later[len(y1) :], y2.index, name=y2.name),
    ]


def as_columns(X: Table, y: Table) -> Table:
    """y as (..., n, q)."""
    shape, rows = tuple(y.values.shape), X.values
    design = (*rows.batch, rows.count, rows.width) if hasattr(rows, "batch") else tuple(rows.shape)
    if len(design) < 2 or not design[-1]:
        raise ValueError(
            f"{X.label} must have shape (..., rows, features); got {design}. "
            f"For one feature pass {X.label}[:, None]."
        )
    vector = len(shape) in (1, len(design) - 1)
    if not shape or 0 in shape or shape[-1 if vector else -2] != design[-2]:
        raise ValueError(
            f"{X.label} has shape {design} and {y.label} has shape {shape}: their rows disagree. "
            "For X of shape (..., n, p), y is (..., n), or (..., n, q) for q responses."
            + (f" {Note(TOKENS)}" if len(design) == 3 else "")
        )
    labels.same_rows(X.index, y.index, (X.label, y.label))
    values = y.values.toarray() if sparse.issparse(y.values) else y.values
    return replace(y, values=values[..., None] if vector else values)
