"""P-values from relabelling whole subjects, which is exact if they are exchangeable."""

from dataclasses import replace

import numpy as np

from .._fit import thinned
from .._fit.columns import Columns
from .._fit.problem import Problem
from .._fit.scan import Scan
from .._fit.sketches import Sketches
from .._input.design import Units
from .._input.vectors import SMALL_UNITS
from .._notes import Note, of_false_hits
from ..backend import arrays
from ..backend.arrays import Host
from ..robust.nodes import NodePairs
from . import resampling
from .evidence import PAIRS_A_NODE, Evidence, ListedPairs
from .relabelled import RelabelledScores, Strongest
from .resampling import Resampler, Statistic
from .westfall_young import Tally

_BATCH = 1024  # labellings at once: enough that remaking the parts' shares costs little
_ROWS_FOR_A_SCALE = 8  # in a subject: fewer show chance more than its scale
_HARMFUL_INFLATION = 1.2  # of a score's variance, over that which relabelling gives it
_COSTLY_SCALES = 0.6  # Kish's effective share of the rows
_ONE_SCALE = '{transform="zscore"} brings each subject to one scale.'


def _weights(contrasts: Host, labellings: Host, sizes: Host) -> Host:
    """(labellings, comparisons, parts): they give independent rows a standard normal score."""
    n, weights = sizes.sum(), np.moveaxis(contrasts[:, labellings], 0, 1)
    weights = weights - (weights @ sizes / n)[..., None]
    return np.asarray(weights * np.sqrt(n / (weights**2 @ sizes / n))[..., None])


def _of_unequal_variances(subjects: Units, columns: Columns) -> list[str]:
    """Relabelling takes the two groups' subjects to be alike."""
    if subjects.paired or len(subjects.counts) > 2:
        return []
    count = columns.wider_in_smaller(*subjects.counts)
    statement = "{count} features vary far more in one group's subjects."
    return [Note(statement, _ONE_SCALE, count=count, false_hits=True)] if count > 1 else []


def _of_unequal_scales(subjects: Units, squares: Host) -> list[str]:
    """Each subject counts as much as it varies."""
    dof = subjects.sizes - 1
    kept = squares.sum() ** 2 / dof.sum() / np.sum(squares**2 / np.maximum(dof, 1))
    if np.median(dof) < _ROWS_FOR_A_SCALE or kept > _COSTLY_SCALES:
        return []
    statement = (
        "The subjects are on very different scales, so that only {kept:.0%} of their rows count."
    )
    return [Note(statement, _ONE_SCALE, kept=kept)]


def _of_weak_hits(evidence: Evidence, largest: Host, inflation: Host, alpha: float) -> list[str]:
    """Hits that would not stand if each group's subjects varied as they themselves seem to."""
    assert evidence.null_maxima is not None
    inflation = np.fmax(inflation, np.nanmedian(inflation))  # one test's alone is noisy
    weak = largest / np.sqrt(inflation) < np.quantile(evidence.null_maxima, 1 - alpha)
    if not (count := np.sum(evidence.reject & weak & (inflation > _HARMFUL_INFLATION))):
        return []
    return [
        Note(
            "at {count} of them, the smaller group's subjects differ far more among themselves "
            "than the others do.",
            "Relabel groups of about one size, which is safe from that.",
            count=count,
            false_hits=True,
        )
    ]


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
        "cosine": score / np.sqrt(rows),  # the weights' squares sum to the square of the rows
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
    units = Resampler.of_units(subjects, options.rng, options.n_permutations, may_enumerate=True)
    relabelled = RelabelledScores(rows, subjects, PAIRS_A_NODE)
    batch = max(_BATCH // len(contrast), 2)

    def statistics(labellings: Host) -> tuple[Host, Strongest]:
        weights = _weights(contrast, labellings, subjects.sizes)
        values, strongest = relabelled(weights, options.test != "sparse")
        return np.where(scores.tested, sketches.by_test(values), np.nan), strongest

    first = np.vstack([units.own, units.labellings(0, min(batch - 1, units.total))])
    leading, strongest = statistics(first)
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
    known = values[1:], maxima[1:]
    counts, maxima = resampling.tallied(problem, lambda: statistic, units, tally, known=known)
    evidence = tally.evidence(scores, values[0], counts, maxima, options.alpha)

    notes = units.notes(options, int(scores.tested.sum()), subjects)
    if np.median(subjects.sizes) <= 2:
        notes.append(
            Note("Most subjects have one or two rows, and lose one to their mean.", *SMALL_UNITS)
        )
    if options.transform is None:
        of_two = problem.design.modifier is None
        unequal = _of_unequal_variances(subjects, sketches.fit.columns) if of_two else []
        notes += unequal or _of_unequal_scales(subjects, relabelled.part_squares())
    if not subjects.paired and evidence.reject.any() and not of_false_hits(notes):
        inflation = sketches.by_test(strongest.inflation)
        notes += _of_weak_hits(evidence, leading[0, 0], inflation, options.alpha)
    ways = f"in all {units.distinct} ways" if units.exhaustive else f"{units.total} times at random"
    settings = {
        "subjects": list(subjects.counts),
        "subject_design": "each in both groups" if subjects.paired else "within groups",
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
    return replace(evidence, settings=evidence.settings | settings, least_pvalue=1 / units.distinct)
