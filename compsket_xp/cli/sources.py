"""``compsket-xp sources``."""

from argparse import Namespace
from typing import Any

from ..questions.printing import Printed
from ..questions.sources.call import sources
from . import question
from .samples import Loaded


def run(args: Namespace) -> None:
    def ask(loaded: Loaded, given: dict[str, Any]) -> tuple[Printed, question.Tables]:
        first, second = loaded.tables()
        result = sources(first, second, **given)
        return result, {args.out: ("sources", result.to_frame)}

    question.run(args, {"--out": args.out}, ask)
