"""One question, asked of each group or inside each cell type, and the correction over all."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import corrections
from .._fit.scan import Scan
from .._input import reading
from .._input.checks import TooFewRows
from .._input.tables import Table
from .._input.within import Comparison, comparisons
from .._options import MOST_PERMUTATIONS, Options
from .._results.groups import GroupScans
from ..backend.arrays import Host
from ..data import units
from . import route

# From the problems, the options and the reasons for skipping some, to the results.
OfFamily = Callable[[dict[Any, Scan], Options, dict[Any, str]], dict[Any, Any]]


def as_one_family(
    each: Sequence[tuple[Any, Any, float]], options: Options
) -> tuple[list[Host], int]:
    """From each scan's plain, adjusted and least possible p-values: those adjusted over all scans,
    and the number that share the level.

    A false discovery rate is that of all nodes together. A family-wise level is shared among the
    scans by Bonferroni's correction, but a scan that could never reject takes no share.
    """
    plain, adjusted, least = zip(*each, strict=True)
    if options.correction == "none":
        return list(adjusted), 1
    scans = sum(pvalue <= options.alpha for pvalue in least) or len(each)
    if options.correction in ("bh", "by"):
        pooled = corrections.adjust(np.concatenate(plain), options.correction)
        return np.split(pooled, np.cumsum([len(x) for x in plain])[:-1]), scans
    return [np.minimum(scans * x, 1) for x in adjusted], scans


def sharing_subjects(problems: dict[Any, Scan], options: Options) -> dict[Any, Scan] | None:
    """The scans of one comparison, with their subjects relabelled once for all; if they can be."""
    each = [own.design.subjects for own in problems.values() if own.design.subjects]
    is_family_wise = options.correction in ("holm", "bonferroni") and options.test == "sparse"
    is_one = len({own.design.labels for own in problems.values()}) == 1
    if not (each and is_family_wise and is_one and (found := units.united(each))):
        return None
    every, places = found
    return {
        key: replace(
            own,
            design=replace(own.design, all_subjects=(every, place)),
            options=replace(own.options, n_permutations=options.n_permutations),
        )
        for (key, own), place in zip(problems.items(), places, strict=True)
    }


@contextlib.contextmanager
def unless_too_few_rows(key: Any, skipped: dict[Any, str]) -> Iterator[None]:
    try:
        yield
    except TooFewRows as error:
        skipped[key] = str(error)


def _problem(table: Table, own: Comparison, given: Mapping[str, Any]) -> Scan:
    if own.obstacle:
        raise TooFewRows(own.obstacle)
    rows = {"groups": [own.group], "reference": own.reference, "among": own.among}
    return route.scan(table, None, Options.parse({**given, **rows}, scan=True))


def each_comparison(
    data: Any, given: Mapping[str, Any], of_one: Callable[[Scan], Any], of_family: OfFamily
) -> GroupScans:
    """With ``within`` the scans are one family. Without it, each is answered by itself."""
    options = Options.parse(given, scan=True)
    table, as_one = reading.table(data, "data", options), options.within is not None
    wanted, unlabelled = comparisons(table, options)
    given = {**given, "rng": options.rng}
    if as_one:  # the scans share the level, so each needs finer p-values
        finer = len(wanted) * (options.n_permutations + 1) - 1
        given["n_permutations"] = min(finer, MOST_PERMUTATIONS)
    problems, skipped, results = dict[Any, Scan](), dict[Any, str](), dict[Any, Any]()
    for place, own in enumerate(wanted, 1):
        folder = options.checkpoint and options.checkpoint / f"group-{place}"
        with unless_too_few_rows(own.key, skipped):
            problems[own.key] = _problem(table, own, given | {"checkpoint": folder})
            if not as_one:  # a result holds less memory than its problem does
                results[own.key] = of_one(problems.pop(own.key))
    results = of_family(problems, options, skipped) if problems else results
    if not results:
        key, why = next(iter(skipped.items()))
        raise TooFewRows(f"No scan can be made. {key}: {why}" if as_one else why)
    settings = options.settings("alpha", "correction", "rng")
    settings["within"] = next(iter(wanted[0].columns)) if as_one else None
    notes = unlabelled + [f"{own.key}: {note}" for own in wanted for note in own.notes]
    return GroupScans(results, {own.key: own.columns for own in wanted}, skipped, settings, notes)
