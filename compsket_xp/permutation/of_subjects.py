"""P-values from relabelling whole subjects, which is exact if they are exchangeable."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._notes import Note, emit_ahead
from ..backend import arrays
from ..backend.arrays import Host
from ..core.nodes import NodeSketches
from ..core.noise import blurred_notes
from ..core.responses import ResponseSketches
from ..core.scores import described
from ..corrections import Level
from ..data import unit_sizes
from ..data.inputs.vectors import SMALL_UNITS
from ..data.samples import Samples
from ..evidence import Evidence, ListedPairs
from ..methods import Method
from . import loop
from .labellings import Labellings
from .loop import Statistic
from .shuffles import Shuffles
from .slopes import Strongest, SubjectSlopes
from .westfall_young import Tally, evidence_of

_BATCH = 2048  # labellings times groups at once: remaking the parts' sums then costs little
_PAIRS_A_TEST = 8  # that are listed, however weak they are
_SMALL_SUBJECTS = "Most subjects have one or two rows, and lose one to their mean."


def announce_too_few(samples: Samples, alpha: float) -> None:
    """Say before the work if the subjects cannot be relabelled in enough ways for any hit."""
    if samples.units.subjects is not None:
        subjects, _ = samples.units.relabelled
        if 1 / (labellings := Labellings.of_units(subjects, 0, 0)).distinct > alpha:
            emit_ahead(*labellings.notes(alpha, "none", 1, subjects))


def evidence(
    samples: Samples,
    sketches: NodeSketches | ResponseSketches,
    method: Method,
    level: Level,
    shuffles: Shuffles,
) -> Evidence:
    assert samples.units.subjects is not None
    scores, rows = sketches.sizes(), sketches.rows()
    batch = min(max(_BATCH // len(samples.counts), 2), shuffles.count + 1)
    may_hold = samples.room.can_spare(2 * sum(part.nbytes for part in rows.parts))
    slopes = SubjectSlopes(rows, samples.units.subjects, samples.contrasts, batch, may_hold)
    subjects, (every, places) = slopes.subjects, samples.units.with_parts(slopes.kept).relabelled
    labellings = Labellings.of_units(every, shuffles.seed, shuffles.count, may_enumerate=True)
    batch = min(batch, labellings.total + 1)

    def statistics(labels: Host, listed: int = 0) -> tuple[Host, Strongest | None]:
        values, strongest = slopes(labels[:, places], method.test != "sparse", listed)
        return np.where(scores.tested, sketches.by_test(values), np.nan), strongest

    first = np.vstack([labellings.own, labellings.between(0, batch - 1)])
    leading, strongest = statistics(first, _PAIRS_A_TEST)
    assert strongest is not None
    compared = _comparison(leading, method.test == "adaptive" and bool(scores.tested.any()))
    values, first_maxima = compared(leading)
    tally = Tally(values[0], level.correction, arrays.epsilon(rows.like.dtype))
    name = "Welch's t across subjects"
    counts, maxima = loop.run(
        lambda: Statistic(lambda labels: compared(statistics(labels)[0]), batch, rows.like),
        labellings,
        tally,
        progress=replace(shuffles, workers=None).progress(samples, name, method, None, level),
        known=(values[1:], first_maxima[1:]),
        shows_bar=samples.progress,
    )

    found = evidence_of(
        tally,
        counts,
        maxima,
        level.alpha,
        statistic=values[0],
        pairs=_listed(strongest, sum(samples.counts)),
        is_drawn=not labellings.exhaustive,
        least_pvalue=1 / labellings.distinct,
        **described(sketches.fit, scores),
    )
    notes = labellings.notes(level.alpha, level.correction, int(scores.tested.sum()), every)
    if np.median(samples.units.subjects.sizes) <= 2:
        notes.append(Note(_SMALL_SUBJECTS, *SMALL_UNITS))
    ways = (
        f"in all {labellings.distinct} ways"
        if labellings.exhaustive
        else f"{labellings.total} times at random"
    )
    return found.adding(
        notes + blurred_notes(sketches.fit),
        unit_sizes.on_those_left_out(samples.units.subjects, slopes.kept),
        subjects=list(subjects.counts),
        subject_design=subjects.layout,
        n_permutations=labellings.total,
        rng=shuffles.seed,
        method_reason=f"whole subjects were relabelled, {ways}",
    )


def _comparison(leading: Host, is_adaptive: bool) -> Callable[[Host], tuple[Host, Host]]:
    """From the sparse and any dense statistics to the one that is compared, and the largest score.

    The adaptive test takes the larger of the two, each standardised over the `leading` labellings.
    Every labelling has the same say in that, so the test stays exact.
    """
    centres, spreads = (
        f(leading.reshape(2, -1), axis=1) if is_adaptive else () for f in (np.nanmean, np.nanstd)
    )

    def compared(values: Host) -> tuple[Host, Host]:
        maxima = np.nan_to_num(values[0]).max(axis=tuple(range(1, values.ndim - 1)))
        if not is_adaptive:
            return values[-1], maxima
        each = zip(values, centres, spreads, strict=True)
        return np.maximum(*((x - centre) / (spread or 1) for x, centre, spread in each)), maxima

    return compared


def _listed(strongest: Strongest, rows: int) -> ListedPairs:
    score = np.nan_to_num(strongest.score)
    cosine, unknown = score / np.sqrt(rows + score**2), np.full(score.shape, np.nan)
    pairs = strongest.feature, score, strongest.comparison, cosine, unknown, strongest.precision
    return ListedPairs(*pairs).in_order()
