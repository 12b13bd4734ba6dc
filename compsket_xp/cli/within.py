"""``--within``, of the commands ``scan`` and ``correlations``."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

from .._validate import listing
from ..data.inputs.grouping import REST
from ..questions.groups.result import GroupScans
from ..questions.groups.scans import scan_groups
from ..questions.printing import Printed
from . import flags, question
from .samples import Loaded

_OF_ONE_SCAN = "by report effect effect_interval check network_test pairs".split()


def run(args: Namespace, scans: Callable[..., GroupScans] = scan_groups) -> None:
    if args.group is None or len(args.files) > 1:
        raise ValueError("--within takes one file, and the column to compare in --group.")
    if given := ["--" + name.replace("_", "-") for name in _OF_ONE_SCAN if vars(args).get(name)]:
        raise ValueError(
            f"--within makes several scans, and {listing(given)} would serve only one. Leave that "
            "out, or scan the rows of one label without --within."
        )

    def ask(loaded: Loaded, given: dict[str, Any]) -> tuple[Printed, question.Tables]:
        compared = {"groupby": args.group, "groups": [loaded.labels[0]], "reference": REST}
        flags.refuse_others(scans, given, "--within")
        result = scans(loaded.whole(), **given, **compared, within=args.within)
        edges = question.edges_of(result, args)
        return result, {args.out: ("scans", result.to_frame), args.edges: ("scans' edges", edges)}

    question.run(args, {"--out": args.out, "--edges": args.edges}, ask)
