"""``compsket-xp test``."""

from argparse import Namespace
from dataclasses import replace

from .._api import chow, single
from .._input.tables import Table
from .._notes import emit
from .._validate import listing
from ..io import write
from . import question, session


def run(args: Namespace) -> None:
    outputs = {"--out": args.out, "--differences": args.differences}
    write.check(
        {flag: (path, write.TABLES) for flag, path in outputs.items()}, session.inputs(args)
    )
    options = session.library_options(args)
    if args.test == "chow" and (
        others := sorted(set(options) - {"test", "progress", *chow.OPTIONS})
    ):
        flags = listing("--" + name.replace("_", "-") for name in others)
        raise ValueError(f"--test chow does not take {flags}.")
    with session.start(args) as now:
        loaded, put = now.load(), now.target.put
        pair = loaded.tables()
        responses = [
            Table(
                f"the response of {t.label}", put(t.extra[args.response].to_numpy()), args.response
            )
            for t in pair
        ]
        designs = [replace(table, values=put(table.rows.dense())) for table in pair]
        given = (*designs, *responses)
        now.step(f"testing on {now.target}")
        if args.test == "chow":
            result = chow.run(given, {k: v for k, v in options.items() if k in chow.OPTIONS})
        else:
            result = single.test(given, options | {"client": now.client})
        result.settings.update(
            groups=list(loaded.labels), backend=str(now.target), files=[f.name for f in args.files]
        )
        emit(result.warnings)
        about = {"settings": result.settings, "notes": loaded.notes, "warnings": result.warnings}
        tables = {
            args.out: ("test", result.to_frame),
            args.differences: ("differences", result.differences),
        }
        question.write_all(now, tables, about)
        print(f"{loaded.labels[0]} against {loaded.labels[1]}")
        print(result._text(result._shown(len(args.response))))
        rejected = result.to_frame()["reject"]
        if args.partners and rejected.any():
            for name, hit, partners in zip(
                args.response, rejected, result.partners(args.partners), strict=True
            ):
                if hit:
                    print(f"partners of {name}: {', '.join(map(str, partners))}")
