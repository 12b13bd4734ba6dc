"""The steps of a command that asks one question: read, ask, print and write."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from ..io import write
from ..questions.printing import Printed
from . import session
from .samples import Loaded

Tables = Mapping[Path | None, tuple[str, Callable[[], Any]]]  # each file's kind, and its frame


def edges_of(result: Any, args: Namespace) -> Callable[[], Any]:
    """What gives the result's edges for ``--edges``: as a graph for GraphML, and else a frame."""
    as_graph = args.edges is not None and args.edges.suffix.lower() == ".graphml"
    return partial(
        result.to_networkx if as_graph else result.edges, correction=args.edges_correction
    )


def write_all(now: session.Session, tables: Tables, about: Mapping[str, Any]) -> None:
    writers = {
        path: write.table(frame(), path.suffix, write.about(kind, **about))
        for path, (kind, frame) in tables.items()
        if path is not None
    }
    write.all_or_none(writers)
    for path in writers:
        now.step(f"wrote {path}")


def run(
    args: Namespace,
    outputs: Mapping[str, Path | None],
    ask: Callable[[Loaded, dict[str, Any]], tuple[Printed, Tables]],
) -> None:
    """Read the files, ``ask`` the question with the options, and print and write the answer."""
    endings = {flag: write.EDGES if flag == "--edges" else write.TABLES for flag in outputs}
    write.check({flag: (outputs[flag], endings[flag]) for flag in outputs}, session.inputs(args))
    given = session.library_options(args)
    with session.start(args) as now:
        loaded = now.load(getattr(args, "stream", False))
        result, tables = ask(loaded, loaded.named(given) | now.place)
        if len(loaded.labels) == 2:
            result.settings["groups"] = list(loaded.labels)
        result.settings.update(backend=str(now.target), files=[path.name for path in args.files])
        print(result._text(result._shown(args.show)))
        about = {"settings": result.settings, "notes": loaded.notes, "warnings": result.warnings}
        write_all(now, tables, about)
