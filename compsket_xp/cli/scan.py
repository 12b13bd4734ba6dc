"""``compsket-xp scan``."""

import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._arguments import checked
from .._notes import clash, optional, silenced
from ..data.checks import TooFewRows
from ..data.units import NamedUnits
from ..io import write
from ..methods import Method
from ..questions.modifier import modifier_scan
from ..questions.network.test import RELABELLINGS, network_test
from ..questions.nodewise.result import ScanResult
from ..questions.nodewise.scan import nodewise_scan
from ..questions.printing import drawn
from ..questions.shuffle_check import ShuffleCheck, refuse_units, shuffle_check
from . import flags, question, report, session, within
from .messages import Incomplete, say
from .samples import Loaded
from .session import Session

_LEVEL = 0.95  # of --effect-interval
_CHECK_BUDGET = 1e11  # multiplications: a few seconds
# What each entry of the data costs a scan, and a ranking, in multiplications of a fast product.
_PASS_COST, _RANK_COST = 500, 3000
_FEWEST_SHUFFLES, _MOST_SHUFFLES = 20, 60  # enough to tell a rate of 0.3, and of 0.15, from 0.05
_ONLY_TOGETHER = (
    "That does not contradict the scan: many small differences add up here, though none is large "
    "enough to be seen at one node."
)
_ONLY_APART = (
    "That does not contradict the scan: the few changes that it found are lost among all the pairs "
    "that this test sums over."
)
_UNNEEDED = {
    "": "Not run: --no-check was given.",
    "permutation": "Not run: these p-values come from shuffles already.",
    "robust": "Not run: robust p-values allow for the heavy tails that it would show.",
}


def _samples(now: Session, loaded: Loaded, given: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Both samples, and the options to scan them with."""
    if loaded.streamed:
        now.step("gathering moments")
    return [*loaded.tables(now.client, now.args.progress), None], loaded.named(given) | now.place


def _check(
    now: Session, pair: list[Any], options: dict[str, Any], result: ScanResult
) -> ShuffleCheck | str:
    """The shuffled-label check, or why it was not run."""
    settings, asked = result.settings, now.args.check
    if asked is False or (asked is None and settings["method"] in _UNNEEDED):
        return _UNNEEDED["" if asked is False else settings["method"]]
    if pair[0].is_streamed and not asked:
        return "Not run: streamed rows cannot be shuffled."
    n, p = sum(settings["rows"]), settings["features"]
    entry = p + _PASS_COST + (_RANK_COST if settings["transform"] else 0)
    affordable = int(_CHECK_BUDGET / (n * p * entry + 2 * p**3))
    if affordable < _FEWEST_SHUFFLES and not asked:
        return f"Not run: it would take as long as {_FEWEST_SHUFFLES} more scans. --check runs it."
    now.step("checking with shuffled labels")
    own = options | {"rng": options.get("rng", 0), "method": settings["method"]}
    own.pop("checkpoint", None)
    return shuffle_check(
        *pair[:2], n_shuffles=min(max(affordable, _FEWEST_SHUFFLES), _MOST_SHUFFLES), **own
    )


def _whole_network(
    now: Session, pair: list[Any], options: dict[str, Any], result: ScanResult
) -> dict[str, Any] | None:
    """Unless it was asked for, a test that cannot be made is simply left out."""
    asked = now.args.network_test
    if asked is False or (not asked and (pair[1] is None or any(x.is_streamed for x in pair[:2]))):
        return None
    if pair[1] is None:
        raise ValueError("It compares two samples: use --group in place of --by.")
    own = flags.taken_by(network_test, {"rng": 0} | options | {"n_permutations": RELABELLINGS})
    own["strata"] = own.get("strata") if own.get("subjects") else None
    try:
        with silenced():  # its warnings are printed with it
            found = network_test(pair[0], pair[1], **own)
    except (TooFewRows, MemoryError):
        if asked:
            raise
        return None
    result._advice.pop("network_test", None)  # which has now been followed
    text = " ".join([found._verdict(), *(x for x in found.warnings if x not in result.warnings)])
    said = *result._notes, *drawn(found.settings)
    notes = [found._size(), *(note for note in found._notes if note not in said)]
    if found.reject != bool(result.rejected):
        notes.insert(0, _ONLY_TOGETHER if found.reject else _ONLY_APART)
    size = [x if np.isfinite(x) else None for x in (found.distance, *found.distance_interval)]
    about = {"pvalue": found.pvalue, "distance": size[0], "distance_interval": size[1:]}
    return about | {"text": text, "notes": notes}


def _finish(
    now: Session, result: ScanResult, pair: list[Any], options: dict[str, Any], notes: list[str]
) -> None:
    """All that follows the scan. Whichever step fails, the result is still printed and written."""
    args, failures, writers = now.args, list[str](), dict[Path, Callable[[Path], Any]]()
    check: ShuffleCheck | str = "Not run: it failed, for the reason given in the warning."
    with optional("The shuffled-label check", failures):
        check = _check(now, pair, options, result)
    whole_network = None
    with optional("The test of the whole network", failures):
        whole_network = _whole_network(now, pair, options, result)
    frame, overall, shown = result.to_frame(), [], result._shown(args.show)
    more: dict[str, Any] = {}
    if args.effect or args.effect_interval:
        with optional("--effect", failures):
            frame["effect"], overall = result._effect, [f"Overall: {report.overall(result)}"]
            shown = result._shown(args.show, effect=True)
    if args.effect_interval:
        with optional("--effect-interval", failures):
            frame["effect_low"], frame["effect_high"] = bounds = result._interval(_LEVEL)
            text = np.array([f"{low:.3f} to {high:.3f}" for low, high in bounds.T])
            more = {"95% interval": text}
    with optional("The list of partners", failures):
        shown = result._shown(args.show, args.partners, bool(overall), more)
    about = {
        "settings": result.settings,
        "notes": notes,
        "warnings": result.warnings + failures,
        "shuffle_check": "Not run." if check in _UNNEEDED.values() else str(check),
        "network_test": whole_network,
    }
    if args.out:
        writers[args.out] = write.table(frame, args.out.suffix, write.about("scan", **about))
    if args.edges:
        with optional("--edges", failures):
            edges = question.edges_of(result, args)()
            heading = write.about(
                "modifier edges" if args.by else "edges",
                **about,
                edges_correction=args.edges_correction,
            )
            writers[args.edges] = write.table(edges, args.edges.suffix, heading)
    if args.report:
        with optional("--report", failures):
            inflated = isinstance(check, ShuffleCheck) and check.inflated
            page = report.render(
                result,
                about | {"shuffle_check": str(check)},
                inflated,
                pair,
                options,
                args.partners,
            )
            writers[args.report] = lambda path: path.write_text(page, "utf-8")
    try:
        write.all_or_none(writers)
    finally:
        print(result._text(shown), *overall, sep="\n")
    if whole_network:
        print(f"Whole network: {whole_network['text']}", *whole_network["notes"], sep="\n")
    if check not in _UNNEEDED.values():
        print(f"\nShuffled-label check: {about['shuffle_check']}")
    for path in writers:
        now.step(f"wrote {path}")
    if failures:
        raise Incomplete(" ".join([*failures, "The rest of the result stands."]))


def _without_implied(given: dict[str, Any]) -> dict[str, Any]:
    """Without the flags that only spell out what a scan along --by does anyway."""
    methods = "auto", "permutation" if given.get("subjects") else "robust"
    implied = {"test": ("sparse",), "method": methods, "center": (True,), "paired": (False,)}
    return {name: value for name, value in given.items() if value not in implied.get(name, ())}


def _refuse_early(given: dict[str, Any], args: Namespace) -> None:
    """Options that do not go together are refused before a large file is read."""
    units = NamedUnits(args.subjects, args.clusters, args.strata, args.paired, args.serial)
    method = Method(
        args.test or "sparse", args.method or "auto", args.sigma, args.omega, args.tau, args.eta
    )
    method.refuse_clashes(units, args.transform, args.counts, given.get("checkpoint"))
    if args.check and args.by is not None:
        raise clash("--check compares two samples, and --by does not", "do without --check")
    if args.check:
        refuse_units(units)


def run(args: Namespace) -> None:
    if args.within is not None:
        within.run(args)
        return
    outputs = {"--out": (args.out, write.TABLES), "--edges": (args.edges, write.EDGES)}
    write.check({**outputs, "--report": (args.report, (".html", ".htm"))}, session.inputs(args))
    if args.report:
        report.check_packages()
    given = session.library_options(args)
    function = nodewise_scan if args.by is None else modifier_scan
    if args.by is not None:
        given = _without_implied(given)
    flags.refuse_others(function, given, "A scan without --by" if args.by is None else "--by")
    _refuse_early(checked(flags.taken_by(function, given), function), args)
    with session.start(args) as now:
        loaded = now.load(args.stream)
        pair, options = _samples(now, loaded, given)
        notes = loaded.notes
        if args.top or args.min_variance is not None:
            notes = [
                *notes,
                f"features were chosen by variance, from {len(loaded.datasets[0].names)}",
            ]
            say("note", notes[-1])
        now.step(f"scanning on {now.target}")
        started = time.perf_counter()
        data = pair[:2] if args.by is None else [pair[0], args.by]
        result = function(*data, **flags.taken_by(function, options | {"client": now.client}))
        now.step(f"scanned in {time.perf_counter() - started:.2f} s")
        result.settings["backend"] = str(now.target)
        if args.by is None:
            result.settings["groups"] = list(loaded.labels)
        result.settings["files"] = [path.name for path in args.files]
        result.settings.update(covariates=args.covariates or False, strata=args.strata or False)
        _finish(now, result, pair, options | ({"by": args.by} if args.by else {}), notes)
