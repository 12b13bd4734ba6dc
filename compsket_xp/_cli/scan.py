"""``compsket-xp scan``."""

import dataclasses
import time
from argparse import Namespace
from typing import Any

import numpy as np
from scipy import sparse

from .._api import scan
from .._api.check import ShuffleCheck, shuffle_check
from .._data import selection, stream, tables, transforms
from .._data.sample import Sample
from .._data.tables import Table
from .._io import write
from .._io.dataset import find, must_fit
from .._options import Options
from .._results.scan import ScanResult
from .._validate import whole
from . import report, session
from .messages import as_flags, said, say
from .samples import Loaded
from .session import Session

_SELECTION = ("log_normalize", "min_variance", "top")
_CHECK_BUDGET = 1e11  # multiplications: a few seconds
# What each entry of the data costs a scan, and a ranking, in multiplications of a fast product.
_PASS_COST, _RANK_COST = 500, 3000
_FEWEST_SHUFFLES, _MOST_SHUFFLES = 20, 60  # enough to tell a rate of 0.3, and of 0.15, from 0.05


def _selected(pair: list[Table], options: Options) -> list[Table]:
    """Normalise and select while the rows are still sparse; other libraries need them dense."""
    rows, names = [Sample(table.values) for table in pair], list(pair[0].names or ())
    notes = transforms.scale_notes(rows[0], options) * options.log_normalize
    if options.log_normalize:
        rows = [transforms.log_normalized(sample) for sample in rows]
    if options.filters:
        needed = tables.positions(options.nodes or [], names)
        keep, doubts = selection.by_variance(
            [(s.count, *s.spread()) for s in rows], needed, options
        )
        notes += doubts
        rows, names = [sample.columns(keep) for sample in rows], [names[j] for j in keep]
    size = 8 * len(names) * sum(sample.count for sample in rows)
    must_fit(
        "the sparse matrix into this back end", size, "Use --top, --stream or --backend numpy."
    )
    return [
        dataclasses.replace(t, values=s.rows, names=names, notes=notes)
        for t, s in zip(pair, rows, strict=True)
    ]


def _load(now: Session, options: Options) -> Loaded:
    needing = options.needing_rows() + ["--check"] * bool(now.args.check)
    if now.args.stream and needing:
        raise ValueError(
            f"{' and '.join(needing)} needs the rows in memory. Leave it, or --stream, out."
        )
    if now.args.check and options.subjects is not None:
        raise ValueError("--subjects is itself an exact relabelling. Leave --check out.")
    return now.load(False if needing else now.args.stream)


def _on_device(now: Session, loaded: Loaded, given: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Both samples on the device, and the options that are still to be applied to them."""
    target, data = now.target, loaded.datasets[0]
    if "nodes" in given:
        places = (find(node, data.names, data.label, "feature") for node in given["nodes"])
        given = given | {"nodes": [data.names[j] for j in places]}
    options = Options.parse(given, scan=True)
    if loaded.streamed:
        now.step("gathering moments")
        if now.client is None:
            return stream.summarise(loaded.streams(), options, put=target.put), given
        moments = stream.summarise(loaded.streams(), options, now.client)  # on the workers' CPUs
        if target.backend != "numpy":  # further passes need the device, which is here
            reader, like = (
                dataclasses.replace(moments[0].reader, client=None),
                target.put(np.zeros(1)),
            )
            moments = [dataclasses.replace(sample.moved(like), reader=reader) for sample in moments]
        return moments, given
    pair = loaded.tables()
    if target.backend != "numpy" and sparse.issparse(pair[0].values):
        pair = _selected(pair, options)
        given = {name: value for name, value in given.items() if name not in _SELECTION}
    return [dataclasses.replace(table, values=target.put(table.values)) for table in pair], given


def _check(
    now: Session, pair: list[Any], options: dict[str, Any], result: ScanResult
) -> ShuffleCheck | str:
    """The shuffled-label check, or why it was not run."""
    settings, asked = result.settings, now.args.check
    if asked is False or (asked is None and settings["method"] in ("permutation", "robust")):
        return "Not run."
    if not isinstance(pair[0], Table):
        return "Not run: streamed rows cannot be shuffled."
    n, p = sum(settings["rows"]), settings["features"]
    entry = p + _PASS_COST + _RANK_COST * bool(settings["transform"])
    affordable = int(_CHECK_BUDGET / (n * p * entry + 2 * p**3))
    if affordable < _FEWEST_SHUFFLES and not asked:
        return f"Not run: it would take as long as {_FEWEST_SHUFFLES} more scans. --check runs it."
    now.step("checking with shuffled labels")
    own = options | {"rng": options.get("rng", 0), "method": settings["method"]}
    return shuffle_check(
        *pair, n_shuffles=min(max(affordable, _FEWEST_SHUFFLES), _MOST_SHUFFLES), **own
    )


def run(args: Namespace) -> None:
    outputs = {"--out": (args.out, write.TABLES), "--edges": (args.edges, write.TABLES)}
    write.check({**outputs, "--report": (args.report, (".html", ".htm"))}, session.inputs(args))
    if args.report:
        report.check_packages()
    whole("--show", args.show)
    given = session.library_options(args)
    parsed = Options.parse(given, scan=True)
    parsed.check_strata()
    with session.start(args) as now:
        loaded = _load(now, parsed)
        pair, options = _on_device(now, loaded, given)
        notes = loaded.notes
        if parsed.filters:
            notes = [
                *notes,
                f"features were chosen by variance, from {len(loaded.datasets[0].names)}",
            ]
            say("note", notes[-1])
        now.step(f"scanning on {now.target}")
        started = time.perf_counter()
        result = scan.scan(pair[0], pair[1], options | {"client": now.client})
        now.step(f"scanned in {time.perf_counter() - started:.2f} s")
        result.settings.update(
            parsed.settings(*_SELECTION), groups=list(loaded.labels), backend=str(now.target)
        )
        result.settings["files"] = [path.name for path in args.files]
        result.settings.update(covariates=args.covariates or False, strata=args.strata or False)
        for warning in result.warnings:
            say("warning", warning)
        check = _check(now, pair, options, result)
        warnings = [as_flags(warning) for warning in result.warnings]
        about = {
            "settings": result.settings,
            "notes": notes,
            "warnings": warnings,
            "shuffle_check": as_flags(str(check)),
        }
        writers = {}
        if args.out:
            frame = result.to_frame().assign(**{"effect": result._effect} if args.effect else {})
            writers[args.out] = write.table(frame, args.out.suffix, write.about("scan", **about))
        if args.edges:
            with said():
                edges = result.edges(correction=args.edges_correction)
            heading = write.about("edges", **about, edges_correction=args.edges_correction)
            writers[args.edges] = write.table(edges, args.edges.suffix, heading)
        if args.report:
            inflated = isinstance(check, ShuffleCheck) and check.inflated
            page = report.render(
                result, about, inflated, pair, options.get("log_normalize", False), args.partners
            )
            writers[args.report] = lambda path: path.write_text(page, "utf-8")
        write.all_or_none(writers)
        print(result._text(result._shown(args.show, args.partners, args.effect), as_flags))
        if args.effect:
            print(f"Overall: {report.overall(result)}")
        if check != "Not run.":
            print(f"\nShuffled-label check: {about['shuffle_check']}")
        for path in writers:
            now.step(f"wrote {path}")
