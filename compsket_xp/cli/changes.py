"""``compsket-xp changes``."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.inputs import times
from ..io.dataset import all_matches, find
from ..questions.changes.scan import change_scan
from ..questions.printing import Printed
from . import question
from .samples import Loaded


def run(args: Namespace) -> None:
    def ask(loaded: Loaded, given: dict[str, Any]) -> tuple[Printed, question.Tables]:
        (table,), data, y = loaded.tables(), loaded.datasets[0], args.of
        y = y and data.names[find(y, data.names, data.label, "column")]
        is_used = loaded.members[0] >= 0
        ignored = data.others.columns[sorted(all_matches(args.ignore, data.others.columns))]
        if args.time is None:
            clock = times.clock(data.others.drop(columns=ignored), data.label, order_matters=True)
        else:
            clock = times.named(data.extra[args.time])
        table = replace(table, clock=None if clock is None else clock[is_used])
        if clock is not None:
            is_used = is_used[pd.Series(clock).ffill().bfill().argsort(kind="stable")]
        result = change_scan(table, y, args.time, **given)
        result._places = np.flatnonzero(is_used)
        return result, {args.out: ("changes", result.to_frame)}

    question.run(args, {"--out": args.out}, ask)
