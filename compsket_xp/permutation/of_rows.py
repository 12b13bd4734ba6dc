"""P-values from shuffled rows, clusters or pairs, which are exchangeable but for their levels."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..backend import linalg
from ..backend.arrays import DType, Host, full_precision
from ..core import analytic
from ..core.factorisation import Factorisation
from ..core.noise import blurred_notes
from ..core.scores import Scores, Sketches, described
from ..corrections import Level
from ..data.checks import TooFewRows
from ..data.group import Group, pooled
from ..data.samples import Samples
from ..data.storage import matrices
from ..evidence import Evidence
from ..methods import Method
from . import alignment, loop
from .labellings import Labellings
from .loop import Statistic
from .shuffled_scan import ShuffledScan
from .shuffles import Shuffles
from .westfall_young import Tally, evidence_of

Sketcher = Callable[[Samples], Sketches]  # it may go to Dask's workers, so it has to be picklable


def labellings_of(samples: Samples, seed: int, count: int) -> Labellings:
    """Those of the rows, or of their clusters or pairs."""
    if (parts := samples.units.parts(samples.counts)) is None:
        found = Labellings(samples.counts, samples.units.strata, seed, count)
    else:
        found = Labellings.of_units(parts, seed, count, unit_of_row=parts.part_of_row())
    found.refuse_fixed()
    return found


class Exchangeable:
    """Prepared samples whose groups have been brought to one level, so that rows can be mixed."""

    def __init__(self, samples: Samples, resistant: bool) -> None:
        given = [own for own in (samples.groups, samples.responses) if own]
        groups, *responses = alignment.aligned(
            given, samples.units.strata, samples.work_dtype, resistant, samples.room
        )
        self.samples = replace(
            samples,
            groups=groups,
            responses=responses[0] if responses else (),
            transform=None,
            subgroups=None,
            extents=(),
            draws=None,
            selection=None,
            unprepared=None,
            progress=False,
        )

    @cached_property
    def _pooled(self) -> list[Group]:
        """The features and any responses, with the rows of both groups."""
        both = [pooled(own) for own in (self.samples.groups, self.samples.responses) if own]
        stays_sparse = any(map(matrices.is_sparse, both[0].rows.stores))
        return both if stays_sparse else self.samples.room.loaded_if_small(both)

    @cached_property
    def is_blocked(self) -> bool:
        """Whether the rows are worked on in blocks, and so are not to be copied whole."""
        return self.samples.room.block_height(self.samples.work_dtype) is not None

    def relabelled(self, rows: Sequence[Host]) -> Samples:
        """The samples whose groups have these (b, n) pooled rows. For b > 1 they are a batch."""

        def part(both: Group, index: Host) -> Group:
            if len(index) > 1:
                return both.take(index)
            is_copied = both.rows.values is not None and not self.is_blocked
            return both.take(index[0]) if is_copied else both.subset(index[0])

        groups, *responses = ([part(both, index) for index in rows] for both in self._pooled)
        if (units := self.samples.units).clusters is not None:
            units = replace(
                units, clusters=units.clusters[np.concatenate([index[0] for index in rows])]
            )
        return replace(
            self.samples, groups=groups, responses=responses[0] if responses else (), units=units
        )


def _evaluate(sketches: Sketches, test: str) -> tuple[Scores, Host, Host]:
    """The scores; the statistic; and what shuffles are compared on, which is alike across nodes."""
    scores, statistic, log_p = analytic.evaluate(sketches, test, shuffled=True)
    return scores, statistic, -log_p if test == "dense" else statistic


@dataclass(frozen=True)
class ShuffledTest:
    """The test under any labellings. All that is made within a group is made again."""

    rows: Exchangeable
    labellings: Labellings
    sketch: Sketcher
    test: str
    sigma: Host | None
    dtype: DType  # of the data's own fit
    shape: tuple[int, ...]  # of its statistics

    def statistic(self) -> Statistic:
        """It is built where it is to run."""
        samples, shortcut = self.rows.samples, None
        matrices.requested_dtype(self.dtype, samples.like)  # a worker's JAX may lack float64
        is_plain = samples.constraints is None and not self.rows.is_blocked
        if is_plain and not samples.responses and self.test == "sparse":
            with full_precision(samples.like):
                shortcut = ShuffledScan.if_accurate(samples, self.sigma, self.dtype)

        batch = 1
        if is_plain and self.labellings.keeps_sizes and (not shortcut or shortcut.takes_batches):
            every = [own.rows for own in (*samples.groups, *samples.responses)]
            numbers = sum(math.prod(own.batch) * own.count * own.width for own in every)
            batch = max(linalg.batch_numbers(samples.like) // numbers, 1)
        return Statistic(partial(self._under, shortcut), batch, samples.like)

    def _under(self, shortcut: ShuffledScan | None, labellings: Host) -> tuple[Host, Host]:
        count, rows = len(labellings), self.labellings.rows(labellings)
        if shortcut is None:
            compared, largest = self._anew(rows)
        else:
            first, second = (own if count > 1 else own[0] for own in rows)
            scores, is_trusted = shortcut(first, second)
            compared = largest = scores.largest.reshape(count, -1)
            if len(again := np.flatnonzero(~is_trusted)):
                compared[again] = self._anew([own[again] for own in rows])[0]
        return compared, np.nan_to_num(largest, posinf=np.inf).reshape(count, -1).max(axis=1)

    def _anew(self, rows: Sequence[Host]) -> tuple[Host, Host]:
        shape = (len(rows[0]), *self.shape)
        try:
            scores, _, compared = _evaluate(self.sketch(self.rows.relabelled(rows)), self.test)
        except TooFewRows:  # covariates took more of a group; that counts against a discovery
            if shape[0] == 1:
                return np.full(shape, np.inf), np.full(shape, np.inf)
            each = [self._anew([own[i : i + 1] for own in rows]) for i in range(shape[0])]
            return np.concatenate([x for x, _ in each]), np.concatenate([x for _, x in each])
        return compared.reshape(shape), scores.largest.reshape(shape)


def _as_tested(samples: Samples, fit: Factorisation) -> Samples:
    """With the constraints that the data's own fit has found, and in a scan with its columns."""
    if fit.constraints is not None:
        samples = replace(samples, constraints=fit.constraints_in_units)
    if samples.responses or samples.unprepared is None:
        return samples
    used = np.flatnonzero(fit.columns.used)
    return replace(samples.keep(used), unprepared=samples.unprepared.keep(used))


def evidence(
    samples: Samples, sketch: Sketcher, method: Method, level: Level, shuffles: Shuffles
) -> Evidence:
    """Each shuffle needs the room of a fit, so the data's own is made here, and let go."""
    sketches = sketch(samples)
    scores, statistic, observed = _evaluate(sketches, method.test)
    if scores.sigma is not None and method.test != "sparse":  # report what other methods do
        statistic = analytic.with_sigma(scores, method.test)[0]
    of_fit, dtype = described(sketches.fit, scores), sketches.fit.dtype
    of_fit["notes"] += blurred_notes(sketches.fit)
    samples = _as_tested(samples, sketches.fit)
    del sketches

    labellings = labellings_of(samples, shuffles.seed, shuffles.count)
    rows, tally = (
        Exchangeable(samples, resistant=True),
        Tally(observed, level.correction, scores.eps),
    )
    test = ShuffledTest(rows, labellings, sketch, method.test, scores.sigma, dtype, observed.shape)
    name = "the exact sketch of shuffled rows"
    counts, maxima = loop.run(
        test.statistic,
        labellings,
        tally,
        progress=shuffles.progress(samples, name, method, scores.sigma, level),
        workers=shuffles.workers,
        shows_bar=samples.progress,
    )
    found = evidence_of(
        tally, counts, maxima, level.alpha, statistic=statistic, is_drawn=True, **of_fit
    )
    notes = labellings.notes(level.alpha, level.correction, int(scores.tested.sum()))
    return found.adding(notes, n_permutations=shuffles.count, rng=shuffles.seed)
