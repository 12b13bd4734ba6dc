"""``compsket-xp correlations``."""

from argparse import Namespace
from typing import Any

from ..questions.correlations.scan import correlation_scan
from ..questions.printing import Printed
from . import question, within
from .samples import Loaded


def run(args: Namespace) -> None:
    if args.within is not None:
        within.run(args, correlation_scan)
        return

    def ask(loaded: Loaded, given: dict[str, Any]) -> tuple[Printed, question.Tables]:
        first, second = loaded.tables()
        result = correlation_scan(first, second, **given)
        edges = question.edges_of(result, args)
        return result, {
            args.out: ("correlations", result.to_frame),
            args.edges: ("correlation edges", edges),
            args.pairs: ("correlation edges", result.pairs),
        }

    question.run(args, {"--out": args.out, "--edges": args.edges, "--pairs": args.pairs}, ask)
