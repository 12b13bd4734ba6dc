"""``compsket-xp changes``."""

from argparse import Namespace
from typing import Any

from .._api import changes
from .._io.dataset import find
from .._results.base import Printed
from . import question
from .samples import Loaded


def run(args: Namespace) -> None:
    def ask(loaded: Loaded, given: dict[str, Any]) -> tuple[Printed, question.Tables]:
        (table,), data, y = loaded.tables(), loaded.datasets[0], args.of
        y = y and data.names[find(y, data.names, data.label, "column")]
        result = changes.scan(table, y, given | {"time": args.time})
        return result, {args.out: ("changes", result.to_frame)}

    question.run(args, {"--out": args.out}, ask)
