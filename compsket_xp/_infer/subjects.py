"""P-values from relabelling whole subjects, which is exact if they are exchangeable."""

from dataclasses import replace

import numpy as np

from .._fit import thinned
from .._fit.problem import Problem
from .._fit.scan import Scan
from .._fit.sketches import Sketches
from .._input.vectors import SMALL_UNITS
from .._notes import Note
from ..backend import arrays
from ..backend.arrays import Host
from ..permutation import loop
from ..permutation.labellings import Labellings
from ..permutation.loop import Statistic
from ..permutation.westfall_young import Tally
from ..robust.nodes import NodePairs
from . import resuming
from .evidence import PAIRS_A_NODE, Evidence, ListedPairs
from .relabelled import Strongest, SubjectSlopes

_BATCH = 2048  # labellings times groups at once: remaking the parts' shares then costs little


def _listed(strongest: Strongest) -> ListedPairs:
    test, place = np.nonzero(strongest.score)
    feature, _, score, precision = (x[test, place] for x in strongest[:4])
    return ListedPairs(test, feature, np.abs(score), precision)


def _of_modifier(strongest: Strongest, sketches: Sketches, rows: int) -> NodePairs:
    order = np.argsort(-np.abs(strongest.score), axis=-1, kind="stable")
    feature, comparison, score = (np.take_along_axis(x, order, axis=-1) for x in strongest[:3])
    used = sketches.fit.columns.used
    is_tested = used[sketches.tested_columns()]
    score = np.nan_to_num(score) * is_tested[:, None]
    known = {
        "partner": feature.astype(int),
        "comparison": comparison.astype(int),
        "score": score,
        "cosine": score / np.sqrt(rows + score**2),
        "tests": np.where(is_tested, used.sum() - 1, np.nan),
        "tested": used,
    }
    return NodePairs(**dict.fromkeys(NodePairs._fields, np.empty(0)) | known)


def infer(problem: Problem, sketches: Sketches) -> Evidence:
    if not (isinstance(problem, Scan) and problem.draws):
        return _relabelled(problem, sketches)
    stacked, count = thinned.stacked(problem)
    found = _relabelled(stacked, stacked.sketch())
    scores, settings = sketches.sizes(), found.settings | {"draws": count}
    return replace(found, scores=scores, sigma=scores.noise_level, settings=settings)


def _relabelled(problem: Problem, sketches: Sketches) -> Evidence:
    options, subjects, contrast = problem.options, problem.design.subjects, problem.design.contrasts
    assert subjects is not None
    scores, rows = sketches.sizes(), sketches.rows()
    every, places = problem.design.all_subjects or (subjects, np.arange(len(subjects.codes)))
    units = Labellings.of_units(every, options.rng, options.n_permutations, may_enumerate=True)
    batch = min(max(_BATCH // len(subjects.counts), 2), units.total + 1)
    slopes = SubjectSlopes(rows, subjects, contrast, batch)

    def statistics(labellings: Host, listed: int = 0) -> tuple[Host, Strongest | None]:
        values, strongest = slopes(labellings[:, places], options.test != "sparse", listed)
        return np.where(scores.tested, sketches.by_test(values), np.nan), strongest

    leading, strongest = statistics(
        np.vstack([units.own, units.between(0, batch - 1)]), PAIRS_A_NODE
    )
    assert strongest is not None
    centre, spread = np.zeros((2, len(leading)))
    if options.test == "adaptive" and scores.tested.any():
        centre, spread = (f(leading.reshape(2, -1), axis=1) for f in (np.nanmean, np.nanstd))

    def compared(values: Host) -> tuple[Host, Host]:
        maxima = np.nan_to_num(values[0]).max(axis=tuple(range(1, values.ndim - 1)))
        if options.test != "adaptive":
            return values[-1], maxima
        # Every labelling has the same say in this standardisation, so the test stays exact.
        each = zip(values, centre, spread, strict=True)
        return np.maximum(*((x - mean) / (sd or 1) for x, mean, sd in each)), maxima

    values, maxima = compared(leading)
    tally = Tally(values[0], options.correction, arrays.epsilon(rows.like.dtype))
    statistic = Statistic(lambda labellings: compared(statistics(labellings)[0]), batch, rows.like)
    found = loop.run(
        lambda: statistic,
        units,
        tally,
        progress=resuming.progress_of(problem, "Welch's t across subjects"),
        known=(values[1:], maxima[1:]),
        shows_bar=options.progress,
    )
    evidence = Evidence.of_shuffles(scores, values[0], tally, found, options.alpha)

    notes = units.notes(options.alpha, options.correction, int(scores.tested.sum()), every)
    if np.median(subjects.sizes) <= 2:
        notes.append(
            Note("Most subjects have one or two rows, and lose one to their mean.", *SMALL_UNITS)
        )
    ways = f"in all {units.distinct} ways" if units.exhaustive else f"{units.total} times at random"
    settings = {
        "subjects": list(subjects.counts),
        "subject_design": subjects.layout,
        "n_permutations": units.total,
        "rng": options.rng,
        "method_reason": f"whole subjects were relabelled, {ways}",
    }
    if problem.design.modifier is not None:
        pairs = _of_modifier(strongest, sketches, sum(problem.counts))
        evidence = replace(evidence, of_modifier=pairs)
    elif strongest.score.ndim == 2:
        evidence = replace(evidence, pairs=_listed(strongest))
    evidence = replace(evidence, is_drawn=not units.exhaustive, notes=notes)
    return replace(
        evidence,
        maxima_in_order=found.kept,
        settings=evidence.settings | settings,
        least_pvalue=1 / units.distinct,
    )
