"""``compsket-xp test``."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from ..data.inputs.tables import Table
from ..io import write
from ..questions.chow import chow_test
from ..questions.single.tests import adaptive_test, dense_test, sparse_test
from . import flags, question, session

_TESTS: dict[str, Any] = {
    "sparse": sparse_test,
    "dense": dense_test,
    "adaptive": adaptive_test,
    "chow": chow_test,
}


def run(args: Namespace) -> None:
    outputs = {"--out": args.out, "--differences": args.differences}
    write.check(
        {flag: (path, write.TABLES) for flag, path in outputs.items()}, session.inputs(args)
    )
    options = session.library_options(args)
    test = _TESTS[options.pop("test", "sparse")]
    flags.refuse_others(test, options, f"--test {args.test}")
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
        result = test(*given, **flags.taken_by(test, options | {"client": now.client}))
        result.settings.update(
            groups=list(loaded.labels), backend=str(now.target), files=[f.name for f in args.files]
        )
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
