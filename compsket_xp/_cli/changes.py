"""``compsket-xp changes``."""

import contextlib
from argparse import Namespace
from typing import Any

import pandas as pd

from .._api import changes
from .._io.dataset import find
from .._results.base import Printed
from . import question
from .samples import Loaded


def _times(column: pd.Series) -> pd.Series:
    """Only ISO's order of a date is read, since 03/04 is another day in another country."""
    text = column.astype(str)
    with contextlib.suppress(ValueError):
        return pd.to_numeric(text)
    try:
        return pd.to_datetime(text, format="ISO8601")
    except ValueError:
        raise ValueError(
            f"Column {column.name!r} must hold numbers, or dates such as 2024-03-31 in one time "
            "zone. Write them so; or leave --time out, and --ignore the column."
        ) from None


def run(args: Namespace) -> None:
    def ask(loaded: Loaded, given: dict[str, Any]) -> tuple[Printed, question.Tables]:
        (table,), data, y = loaded.tables(), loaded.datasets[0], args.of
        y = y and data.names[find(y, data.names, data.label, "column")]
        time = None if args.time is None else _times(table.extra[args.time])
        result = changes.scan(table, y, given | {"time": time})
        return result, {args.out: ("changes", result.to_frame)}

    question.run(args, {"--out": args.out}, ask)
