"""One question, asked of each group or inside each cell type, and the correction over all."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._arguments import MOST_PERMUTATIONS
from ...corrections import Level
from ...data import units
from ...data.checks import TooFewRows
from ...data.reading import Grouping, Reader
from ...data.samples import Samples
from ...evidence import Evidence
from ...permutation.shuffles import Shuffles
from ...permutation.westfall_young import Tally
from . import within
from .result import GroupScans

Answer = tuple[Evidence, Callable[[Evidence], Any]]  # with what makes a result of any evidence


class Question(NamedTuple):
    """Its two steps. Each is given the run of shuffles of one scan."""

    screened: Callable[[Samples, Shuffles], Samples]
    answered: Callable[[Samples, Shuffles], Answer]
    can_share_subjects: bool = True  # whether its statistic is the same for all scans


def of_each_comparison(
    data: Any,
    reader: Reader,
    split: Grouping,
    cell_type: Any,
    question: Question,
    level: Level,
    shuffles: Shuffles,
) -> GroupScans:
    """Within cell types the scans are one family. Without them, each is answered by itself."""
    table = reader.table(data, "data", {"groupby": split.groupby, "within": cell_type})
    wanted, unlabelled = within.comparisons(table, split, cell_type, reader.units)
    is_family = cell_type is not None
    asked = shuffles.count
    if is_family:  # the scans share the level, so each needs finer p-values
        shuffles = replace(
            shuffles, count=min(len(wanted) * (shuffles.count + 1) - 1, MOST_PERMUTATIONS)
        )

    waiting, runs, skipped, results = dict[Any, Samples](), {}, dict[Any, str](), dict[Any, Any]()
    for place, own in enumerate(wanted, 1):
        folder = shuffles.checkpoint and shuffles.checkpoint / f"group-{place}"
        runs[own.key] = run = replace(shuffles, checkpoint=folder)
        with _unless_too_few_rows(own.key, skipped):
            if own.obstacle:
                raise TooFewRows(own.obstacle)
            rows = Grouping(split.groupby, [own.group], own.reference, own.among)
            waiting[own.key] = question.screened(reader.two_groups(table, None, rows), run)
            if not is_family:  # a result holds less than its samples do
                evidence, result_of = question.answered(waiting.pop(own.key), run)
                results[own.key] = result_of(evidence)

    is_family_wise = level.correction in ("holm", "bonferroni") and question.can_share_subjects
    shared, answers = _sharing_subjects(waiting) if is_family_wise else None, dict[Any, Answer]()
    for key, samples in (shared or waiting).items():
        with _unless_too_few_rows(key, skipped):
            run = replace(runs[key], count=asked) if shared else runs[key]
            answers[key] = question.answered(samples, run)
    if each := [evidence for evidence, _ in answers.values()]:
        corrected = (_by_common_maximum if shared else _as_one_family)(each, level)
        results = {key: answers[key][1](own) for key, own in zip(answers, corrected, strict=True)}
    if not results:
        key, why = next(iter(skipped.items()))
        raise TooFewRows(f"No scan can be made. {key}: {why}" if is_family else why)

    settings = {"alpha": level.alpha, "correction": level.correction, "rng": shuffles.seed}
    settings["within"] = next(iter(wanted[0].columns)) if is_family else None
    notes = unlabelled + [f"{own.key}: {note}" for own in wanted for note in own.notes]
    notes += _remarks({key: own for key, own in waiting.items() if key in results})
    return GroupScans(results, {own.key: own.columns for own in wanted}, skipped, settings, notes)


def _remarks(scans: dict[Any, Samples]) -> list[str]:
    """What was done to the rows, said once after the keys of the scans that it concerns."""
    keys = dict[str, list[str]]()
    for key, samples in scans.items():
        for remark in samples.remarks:
            keys.setdefault(remark, []).append(str(key))
    return [f"{', '.join(concerned)}: {remark}" for remark, concerned in keys.items()]


@contextlib.contextmanager
def _unless_too_few_rows(key: Any, skipped: dict[Any, str]) -> Iterator[None]:
    try:
        yield
    except TooFewRows as error:
        skipped[key] = str(error)


def _sharing_subjects(scans: dict[Any, Samples]) -> dict[Any, Samples] | None:
    """The scans of one comparison, with their subjects relabelled once for all; if they can be."""
    each = [own.units.subjects for own in scans.values() if own.units.subjects]
    is_one_comparison = len({own.labels for own in scans.values()}) == 1
    if not (each and is_one_comparison and (found := units.united(each))):
        return None
    every, places = found
    return {
        key: replace(own, units=replace(own.units, all_subjects=(every, place)))
        for (key, own), place in zip(scans.items(), places, strict=True)
    }


def _scans_that_can_reject(each: Sequence[Evidence], alpha: float) -> int:
    return sum(own.least_pvalue <= alpha for own in each) or len(each)


def _as_one_family(each: Sequence[Evidence], level: Level) -> list[Evidence]:
    """A false discovery rate is that of all nodes together. A family-wise level is shared among the
    scans by Bonferroni's correction, but a scan that could never reject takes no share."""
    if level.correction == "none" or each[0].pvalue is None:
        return list(each)
    scans = _scans_that_can_reject(each, level.alpha)
    if level.correction in ("bh", "by"):
        plain = [np.asarray(own.pvalue) for own in each]
        adjusted = np.split(
            level.adjusted(np.concatenate(plain)), np.cumsum(list(map(len, plain)))[:-1]
        )
    else:
        adjusted = [np.minimum(scans * np.asarray(own.pvalue_adjusted), 1) for own in each]
    return [
        replace(own.adjusted_to(pvalues, level.alpha), scans=scans, all_scans=scans)
        for own, pvalues in zip(each, adjusted, strict=True)
    ]


def _by_common_maximum(each: Sequence[Evidence], level: Level) -> list[Evidence]:
    """Westfall and Young's single step, over all nodes of all scans."""
    maxima, found = np.max([np.asarray(own.maxima) for own in each], axis=0), []
    for own in each:
        tally = Tally(own.statistic, "bonferroni", own.eps)
        own = own.adjusted_to(tally.of_maxima(maxima), level.alpha).adding(**tally.settings)
        found.append(
            replace(own, maxima=maxima, all_scans=_scans_that_can_reject(each, level.alpha))
        )
    return found
