"""Relabelling of whole subjects, which is exact if they are exchangeable."""

from dataclasses import replace

import numpy as np

from .._backend import arrays
from .._backend.arrays import Host
from .._fit.columns import OK, Columns
from .._fit.problem import Problem
from .._fit.sketches import Sketches
from .._input.subjects import Subjects
from .._progress import bar
from . import relabellings, shuffles, westfall_young
from .evidence import FALSE_HITS, PAIRS_A_NODE, Decision, ListedPairs
from .relabelled import RelabelledScores

_BATCH = 1024  # relabellings at once: enough that remaking the parts' shares costs little
# Ratios of a feature's variances, in the group of fewer subjects or with as many in both, from
# which the level suffers. This many standard errors are allowed on top.
_WIDER, _FAR_WIDER, _SAMPLING = 1.3, 3, 2
_ROWS_FOR_A_SCALE = 8  # in a subject: fewer show chance more than its scale
_HARMFUL_INFLATION = 1.2  # of a score's variance, over that which relabelling gives it
_COSTLY_SCALES = 0.6  # Kish's effective share of the rows


def _weights(first: Host, sizes: Host) -> Host:
    """Each part's weight in a score that would be standard normal, were all rows independent."""
    n = sizes.sum()
    pi = (first @ sizes / n)[:, None]
    return np.asarray((first - pi) * np.sqrt(n / (pi * (1 - pi))))


def too_few(subjects: Subjects, distinct: int, alpha: float) -> list[str]:
    if 1 / distinct <= alpha:  # the count itself can be too large for a float
        return []
    n1, n2 = map(len, subjects.parts)
    count = f"{n1} subjects in both groups" if subjects.paired else f"{n1} + {n2} subjects"
    return [
        f"There are too few subjects for anything to be significant at {alpha}: {count} can be "
        f"relabelled in {distinct} way(s), so no p-value is below {1 / distinct:.2g}. A level of "
        "0.05 takes 4 + 4 subjects, or 6 that are each in both groups."
    ]


def _on_scales(subjects: Subjects, squares: Host, columns: Columns) -> list[str]:
    """Relabelling takes the subjects to be alike, and weighs each by its variance."""
    way_out, (n1, n2) = (
        'transform="zscore" brings each subject to one scale.',
        map(len, subjects.parts),
    )
    ratio = columns.share / (1 - columns.share) * columns.free[1] / columns.free[0]
    log_ratio, chance = (
        np.log(ratio[columns.status == OK]),
        np.sqrt(np.sum(2 / np.array(columns.free))),
    )
    wider = np.abs(log_ratio) if n1 == n2 else log_ratio * np.sign(n2 - n1)
    bar = np.log(_WIDER if n1 != n2 else _FAR_WIDER) + _SAMPLING * chance
    if (count := np.sum(wider > bar)) > 1 and not subjects.paired:
        return [f"{FALSE_HITS}: {count} features vary far more in one group's subjects. {way_out}"]
    dof = subjects.sizes - 1
    if np.median(dof) < _ROWS_FOR_A_SCALE:
        return []
    kept = squares.sum() ** 2 / dof.sum() / np.sum(squares**2 / np.maximum(dof, 1))
    if kept > _COSTLY_SCALES:
        return []
    return [
        f"The subjects are on very different scales, so that only {kept:.0%} of their rows count. "
        + way_out
    ]


def _doubts(decision: Decision, largest: Host, inflation: Host, alpha: float) -> list[str]:
    """Hits that would not stand if each group's subjects varied as they themselves seem to."""
    assert decision.null_maxima is not None
    inflation = np.fmax(inflation, np.nanmedian(inflation))  # one test's alone is noisy
    weak = largest / np.sqrt(inflation) < np.quantile(decision.null_maxima, 1 - alpha)
    if not (count := np.sum(decision.reject & weak & (inflation > _HARMFUL_INFLATION))):
        return []
    return [
        f"{FALSE_HITS}: at {count} of them, the smaller group's subjects differ far more among "
        "themselves than the other's do. Relabel groups of about one size, which is safe from that."
    ]


def decide(problem: Problem, sketches: Sketches) -> Decision:
    options = problem.options
    subjects = problem.subjects
    scores = sketches.sizes()
    rows = sketches.rows()
    assert subjects is not None
    labellings = relabellings.of_subjects(subjects, options.n_permutations, options.rng)
    weights, sizes = _weights(labellings.first, subjects.sizes), subjects.sizes
    each = np.split(sizes, [len(subjects.parts[0])])
    relabelled = RelabelledScores(rows, each, subjects.paired, PAIRS_A_NODE)

    def statistics(start: int) -> tuple[Host, Host]:
        values, pairs = relabelled(weights[start : start + _BATCH], options.test != "sparse")
        return np.where(scores.tested, sketches.by_test(values), np.nan), pairs

    leading, (feature, score, precision, *scatter) = statistics(0)
    centre, spread = np.zeros((2, len(leading)))
    if options.test == "adaptive" and scores.tested.any():
        centre, spread = (f(leading.reshape(2, -1), axis=1) for f in (np.nanmean, np.nanstd))

    def compared(values: Host) -> Host:
        if options.test != "adaptive":
            return np.asarray(values[-1])
        # Every labelling has the same say in this standardisation, so the test stays exact.
        return np.maximum(
            *((x - c) / (s or 1) for x, c, s in zip(values, centre, spread, strict=True))
        )

    observed, total = compared(leading)[0], len(weights) - 1
    tally = westfall_young.Tally(observed, options.correction, arrays.epsilon(rows.like.dtype))
    counts, maxima = np.zeros((2, *observed.shape), int), []
    with bar(total, "relabellings", options.progress) as shown:
        for start in range(0, total + 1, _BATCH):
            values = statistics(start)[0] if start else leading[:, 1:]
            counts += tally.exceedances(compared(values))
            maxima += [np.max(np.nan_to_num(largest)) for largest in values[0]]
            shown.update(values.shape[1])

    notes = too_few(subjects, labellings.distinct, options.alpha)
    notes = notes or shuffles.too_few(
        total, labellings.exhaustive, options, int(scores.tested.sum())
    )
    notes += subjects.notes()
    if options.transform is None:
        notes += _on_scales(subjects, relabelled.part_squares(), sketches.fit.columns)
    decision = tally.decision(scores, observed, counts, np.sort(maxima), options.alpha)
    if not subjects.paired and decision.reject.any() and not any(FALSE_HITS in x for x in notes):
        pi, (first, second) = problem.counts[0] / sizes.sum(), (x[..., 0] for x in scatter)
        inflation = ((1 - pi) / pi * first + pi / (1 - pi) * second) / (first + second)
        notes += _doubts(decision, leading[0, 0], sketches.by_test(inflation), options.alpha)
    settings = subjects.settings() | {"n_permutations": total, "rng": options.rng}
    settings["method_reason"] = "whole subjects were relabelled, " + (
        f"in all {labellings.distinct} ways"
        if labellings.exhaustive
        else f"{total} times at random"
    )
    pairs = None
    if sketches.nodewise:
        test, place = np.nonzero(score > 0)
        pairs = ListedPairs(
            test, feature[test, place].astype(int), score[test, place], precision[test, place]
        )
    return replace(decision, pairs=pairs, settings=decision.settings | settings, notes=notes)
