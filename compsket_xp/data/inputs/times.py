"""Times, however they are held: as datetime64, periods, Python's objects or text; and which
column of a table holds them."""

import contextlib
import re
import warnings
from typing import Any

from ..._notes import Note
from . import labels

_OBJECTS = "date", "datetime", "datetime64"
# pandas guesses a format only where the year has four digits.
_SHORT_YEARS = [mark.join(order) for mark in "/.-" for order in ("dmy", "mdy", "dby")]
_CLOCKS = "", " %H:%M", " %H:%M:%S"
TITLE = re.compile(
    r"date(.?time)?|(time(.?stamp)?|elapsed(.time)?|(?-i:t)|seconds|minutes|hours|days?|year)"
    r"([ _]?[(\[].*|[ _](m?s|sec|min|h))?",
    re.IGNORECASE,
)
_TIME_OF_DAY = r"(?i)\d\d?[:.]\d\d([:.]\d\d([.,]\d+)?)? ?([ap]m)?"
_MAY_BE_A_DATE = re.compile(r"\w+\W+\w")  # a quick first test
_JUDGED = 200  # cells of a column, among which its first time is looked for
_RISING = 0.9  # of the steps of an elapsed time, which may start again for each group


def _converted(column: Any, form: str | None) -> Any:
    """None if some cell is not of this form. Several offsets, as in summer and winter, give UTC."""
    import pandas as pd

    for utc in (False, True):
        with contextlib.suppress(ValueError, Warning), warnings.catch_warnings(action="error"):
            if (found := pd.to_datetime(column, format=form, utc=utc)).dtype.kind == "M":
                return found
    return None


def _forms(text: str) -> list[str]:
    """The formats of a date that this text may have, other than ISO's."""
    from pandas.tseries.api import guess_datetime_format

    with warnings.catch_warnings(action="ignore"):
        guessed = [guess_datetime_format(text, dayfirst=first) or "" for first in (True, False)]
    forms = [form for form in guessed if "%Y" in form[2:] and any(x in form for x in "mbB")]
    forms += [form.replace("%B", "%b") for form in forms if "%B" in form]  # May is spelt as both
    short = ["".join(f"%{x}" if x.isalpha() else x for x in form) for form in _SHORT_YEARS]
    return forms or [form + clock for form in short for clock in _CLOCKS]


def _refuse_stray_text(text: Any, forms: list[str], name: str) -> None:
    """One cell that is no date would otherwise turn all the others into groups in no order."""
    import pandas as pd

    known = text.dropna()
    each = (pd.to_datetime(known, format=form, errors="coerce", utc=True) for form in forms)
    stray = min((known[own.isna()] for own in each), key=len)
    if 0 < 2 * len(stray) < len(known):
        raise ValueError(
            f"{name} has {stray.iloc[0]!r} among its dates ({len(stray)} such cell(s)). Write them "
            "all in one form, such as 2024-03-31."
        )


def _readings_of_text(column: Any, name: str) -> list[Any]:
    """The dates that it may hold: two sets of them if the day and the month may be swapped."""
    import pandas as pd

    text = column.map(labels.clean).astype(object)
    text = text.mask(text.isin(labels.MISSING))
    if text.isna().all() or pd.to_numeric(head := text.dropna()[:1], errors="coerce").notna().any():
        return []
    forms = [
        form for form in ("ISO8601", *_forms(head.iloc[0])) if _converted(head, form) is not None
    ]
    found = [own for form in forms if (own := _converted(text, form)) is not None]
    if forms and not found:
        _refuse_stray_text(text, forms, name)
    return found[:1] + [other for other in found[1:2] if not other.equals(found[0])]


def _readings(column: Any, name: str) -> list[Any]:
    """Each way in which a pandas series can be read as datetime64 or timedelta64."""
    import pandas as pd

    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "period":
        return [pd.Series(pd.PeriodIndex(column).to_timestamp(), column.index, name=column.name)]
    if kind == "timedelta":
        return [pd.to_timedelta(column)]
    if column.dtype.kind in "mM":
        return [column]
    if kind == "string":
        return _readings_of_text(column, name)
    found = _converted(column, None) if kind in _OBJECTS else None
    return [] if found is None else [found]


def parsed(column: Any, name: str) -> Any:
    """A pandas series as datetime64 or timedelta64 if it holds times, and else as it is."""
    first, *others = _readings(column, name) or [column]
    if others:
        example = column[(first != others[0]) & first.notna()].iloc[0]
        raise ValueError(
            f"{name} has dates such as {example!r}, in which either the day or the month may come "
            "first. Write them as 2024-03-31."
        )
    return first


def named(column: Any) -> Any:
    """A column that the user calls the time, as a pandas index of numbers or of times."""
    import pandas as pd

    found = parsed(column, "time")
    with contextlib.suppress(ValueError, TypeError):  # a file's labels are text
        found = pd.to_numeric(found) if found.dtype.kind == "O" else found
    if found.dtype.kind not in "iufmM":
        raise TypeError(
            Note("{time} must hold numbers, or dates such as 2024-03-31. Write them all so.")
        )
    return pd.Index(found)


def _is_elapsed(column: Any, title: Any) -> bool:
    """Whether it is named as a time, and mostly rises. A coarse clock may stand still at times."""
    if not TITLE.fullmatch(str(title)) or column.dtype.kind not in "iuf":
        return False
    steps = column.astype(float).diff().iloc[1:]
    return bool((steps >= 0).mean() >= _RISING and (steps > 0).mean() > 1 / 2)


def _first(column: Any) -> Any:
    return column.head(_JUDGED).dropna()[:1]


def _starts_with_a_date(column: Any) -> bool:
    if column.dtype.kind not in "OUTmM" or (first := _first(column)).empty:
        return False
    is_possible = _MAY_BE_A_DATE.match(str(first.iloc[0]).strip())
    return bool(is_possible and _readings(first.astype(object).infer_objects(), ""))


def _is_time_of_day(column: Any) -> bool:
    if column.dtype.kind not in "OUT" or not _first(column).astype(str).str.contains(":").any():
        return False
    return bool(column.dropna().astype(str).str.strip().str.fullmatch(_TIME_OF_DAY).all())


def holds_times(column: Any, title: Any) -> bool:
    """Whether a column has dates, times of day or elapsed times, and so is no feature."""
    return _is_elapsed(column, title) or _starts_with_a_date(column) or _is_time_of_day(column)


def _with_time_of_day(dates: Any, beside: Any) -> Any:
    import pandas as pd

    hours = [column for _, column in beside.items() if _is_time_of_day(column)]
    if len(hours) != 1 or dates.dtype.kind != "M" or (dates.dt.normalize() < dates).any():
        return dates
    found = pd.to_datetime(hours[0].astype(str).str.strip(), format="mixed", errors="coerce")
    return dates + (found - found.dt.normalize())


def clock(beside: Any, label: str, order_matters: bool = False) -> Any:
    """The rows' times as a pandas index, from the columns that are no features; or None.

    A column gives them if it has one reading, and is the first or is in order already. If the rows
    may be out of order, but no column says for certain how, ``order_matters`` makes that an error.
    """
    import pandas as pd

    doubt, may_be_in_order = None, False
    for place, (title, column) in enumerate(beside.items()):
        if _is_elapsed(column, title) and column.is_monotonic_increasing:
            return pd.Index(column)
        if not _starts_with_a_date(column):
            continue
        try:
            readings = [_with_time_of_day(x, beside) for x in _readings(column, str(title))]
        except ValueError:
            readings = []
        is_in_order = any(x.dropna().is_monotonic_increasing for x in readings)
        if len(readings) == 1 and readings[0].notna().all() and (is_in_order or not place):
            return pd.Index(readings[0], name=title or None)
        doubt, may_be_in_order = doubt or str(title), may_be_in_order or is_in_order
    if order_matters and doubt is not None and not may_be_in_order:
        statement = (
            "{label} is not in the order of the dates in {column!r}, or those cannot be read. To "
            "sort by them, name that column in {time=}. To keep the order, leave it out."
        )
        raise ValueError(Note(statement, label=label, column=doubt))
    return None
