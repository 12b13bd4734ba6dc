"""Times, however they are held: as datetime64, periods, Python's objects or text."""

import contextlib
import warnings
from typing import Any

from . import labels

_OBJECTS = "date", "datetime", "datetime64"
# pandas guesses a format only where the year has four digits.
_SHORT_YEARS = [mark.join(order) for mark in "/.-" for order in ("dmy", "mdy", "dby")]
_CLOCKS = "", " %H:%M", " %H:%M:%S"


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


def _of_text(column: Any, name: str) -> Any:
    import pandas as pd

    text = column.map(labels.clean).astype(object)
    text = text.mask(text.isin(labels.MISSING))
    if text.isna().all() or pd.to_numeric(head := text.dropna()[:1], errors="coerce").notna().any():
        return None
    forms = [
        form for form in ("ISO8601", *_forms(head.iloc[0])) if _converted(head, form) is not None
    ]
    found = [own for form in forms if (own := _converted(text, form)) is not None]
    if len(found) > 1 and not found[0].equals(found[1]):
        example = text[(found[0] != found[1]) & text.notna()].iloc[0]
        raise ValueError(
            f"{name} has dates such as {example!r}, in which either the day or the month may come "
            "first. Write them as 2024-03-31."
        )
    if forms and not found:
        _refuse_stray_text(text, forms, name)
    return found[0] if found else None


def parsed(column: Any, name: str) -> Any:
    """A pandas series as datetime64 or timedelta64 if it holds times, and else as it is."""
    import pandas as pd

    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "period":
        return pd.Series(pd.PeriodIndex(column).to_timestamp(), column.index, name=column.name)
    if kind == "timedelta":
        return pd.to_timedelta(column)
    if column.dtype.kind == "M" or kind not in (*_OBJECTS, "string"):
        return column
    found = _of_text(column, name) if kind == "string" else _converted(column, None)
    return column if found is None else found
