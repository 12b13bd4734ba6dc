"""Whether the rows look independent: in their order, in their repeats, and across the samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from .._fit.problem import Problem
from .._fit.rows import side_by_side
from .._options import Options
from .._rows.matrices import dense
from .._rows.sample import Sample, compiled_whole, pooled
from .._rows.summary import STRETCH
from ..backend import arrays, linalg
from ..backend.arrays import Array, Host
from ..core import _order, _tuned

_FALSE_ALARM = 1e-3  # of each check, on independent rows
_FALSE_REFUSAL = 1e-5  # the same, for a question that has no remedy
FEWEST_ROWS = 16  # in a sample: fewer show no order
_MOST_ROWS, _MOST_COLUMNS = 768, 256  # whose likeness is examined: more show only harmless things
_LONGEST, _LONG_COLUMNS, _MOST_SERIES = 2**13, 32, 8  # rows, columns and samples, for long lags
_LIMITED_SHARE = 3  # under a memory limit, p over this many rows fit beside the factorisation
_HARMLESS_LIKENESS = 0.02  # a mean autocorrelation this small adds well under 1% to a variance
# Runs of L rows with a likeness of c add L c^2 to a variance. A sample is taken to be so few runs.
_HARMLESS_RUNS, _FEWEST_RUNS = 0.2, 3
_PAIRED_LIKENESS, _PAIRED_SCORE = 0.25, 5  # a mean correlation, and a score, that are plainly pairs
_HARMLESS_COPIES = 0.02  # the share that copies add to a variance
# Rows repeat by chance if, of this many that do, this share are all but equal to some other row.
_PATTERNS, _NEARLY_REPEATED = 16, 0.25


@dataclass(frozen=True)
class Seen:
    """For a batch of scans, each truth value is an array of them."""

    serial: Any = False  # neighbouring rows are alike
    drift: Any = False  # or only rows in the same long run are
    bursts: bool = False  # or only their sizes are, which matters to plain correlations
    paired: Any = False
    copies: Host | None = None  # a cluster for each row that was examined


def _directions(rows: Array) -> Array:
    return _order.directions(rows[..., :: -(-rows.shape[-1] // _MOST_COLUMNS)])


def _as_examined(rows: Array, scale: Array) -> Array:
    """A single test's designs go side by side, and have one long ``scale``. Scans stay apart."""
    return side_by_side(rows) if scale.ndim == 1 else rows


@arrays.compiled()
def _project(block: Array, scale: Array) -> Array:
    weights = arrays.namespace(block).astype(_order.projections(scale), block.dtype)
    return _as_examined(block, scale) @ weights


def _projected(pair: Sequence[Sample], scale: Array) -> list[Array]:
    return [_project(block, scale) for sample in pair for block in sample.rows.blocks()]


@arrays.compiled()
def _evidence(
    projected: list[Array], ordered: list[Array], pair: list[Array], like: Array
) -> tuple[list[Array], list[Array]]:
    """What sorts the rows; and their repeats, two signs of each order, and one of any pairing."""
    xp = arrays.namespace(like)
    *sorting, count = _order.repeats(xp.concat(projected, axis=-2))
    found = [count]
    for x in ordered:
        cuts = linalg.strips(x.mT) if x.ndim == 2 else [slice(None)]
        found += [xp.concat([_order.by_column(x[..., cut]) for cut in cuts], axis=-1)]
        found += [_order.by_lag(_directions(x))]
    found += [_order.across(*map(_directions, pair))] if pair else []
    return sorting, [xp.astype(x, like.dtype) for x in found]


def _plain(sample: Sample, most: int, scale: Array) -> Array:
    """Stretches of the rows, less the covariates' fit."""
    sample = sample.excerpt(most)
    rows = (
        sample.rows.dense() if sample.covariates is None else sample.adjusted(scale.dtype).whole()
    )
    return _as_examined(rows, scale)


@compiled_whole("most", "in_order", "pairable")
def _of_samples(
    samples: Sequence[Sample],
    noise: Sequence[Sample],
    scale: Array,
    *,
    most: int,
    in_order: bool,
    pairable: bool,
) -> tuple[list[Array], list[Array]]:
    """``_evidence`` on all rows for repeats, and on ``most`` of each sample for the rest."""
    xp, each = arrays.namespace(scale), [_plain(s, most, scale) for s in noise]
    each += [_plain(s, most, scale) * scale[..., None, :] for s in samples]
    ordered, pair = each, each[len(noise) :] if pairable else []
    if len(samples) > 2:  # the parts of a modifier are too short to show much alone
        step = 2 * _MOST_ROWS // len(samples)
        starts = [(x - xp.mean(x, axis=0))[: min(step, x.shape[0]), :] for x in each]
        ordered = [xp.concat(starts)]
    ordered = [x for x in ordered if x.shape[-2] >= FEWEST_ROWS and in_order]
    return _evidence(_projected(samples, scale), ordered, pair, scale)


def _codes(pair: Sequence[Sample], order: Array, near: Array) -> Host:
    """One code for rows that are equal, among those that are ``near`` the last in this order."""
    order, same, both = arrays.to_host(order), arrays.to_host(near).copy(), pooled(pair).rows
    if len(at := np.flatnonzero(same)):
        xp, equal = arrays.namespace(both.like), []
        for cut in linalg.pieces(len(at), both.height(both.segments[0])):
            a, b = (dense(both.take(order[at[cut] + i])) for i in (0, 1))
            equal.append(xp.all(side_by_side(a == b), axis=1))
        same[at] = arrays.to_host(xp.concat(equal))
    codes = np.empty(len(order), int)
    codes[order] = np.cumsum(np.concatenate([[False], ~same]))
    return codes


def _zero_rows_apart(samples: Sequence[Sample], codes: Host) -> Host:
    """Rows of zeros are no copies of each other, but rows in which nothing happened."""
    commonest = np.flatnonzero(codes == np.bincount(codes).argmax())
    if arrays.to_host(dense(pooled(samples).rows.take(commonest[:1]))).any():
        return codes
    apart = codes.copy()
    apart[commonest] = -1 - np.arange(len(commonest))
    return np.unique(apart, return_inverse=True)[1]


def _by_chance(sample: Sample, codes: Host) -> bool:
    """Discrete rows repeat by chance, but then more of them differ in just a column or two."""
    _, first, sizes = np.unique(codes, return_index=True, return_counts=True)
    repeated = first[sizes > 1][np.argsort(-sizes[sizes > 1], kind="stable")]
    some = sample.take(repeated[:: -(-len(repeated) // _PATTERNS)])
    xp, patterns = arrays.namespace(sample.like), side_by_side(some.rows.dense())
    most, near = min(2, max(patterns.shape[1] // 3, 1)), []
    if patterns.shape[1] <= most:  # any two rows are that near
        return bool(np.mean(sizes > 1) > 1 / 2)
    for block in map(side_by_side, sample.rows.blocks()):
        apart = xp.stack([xp.count_nonzero(block != row, axis=1) for row in xp.unstack(patterns)])
        near.append(xp.any((apart > 0) & (apart <= most), axis=1))
    return bool(arrays.to_host(xp.any(xp.stack(near), axis=0)).mean() >= _NEARLY_REPEATED)


def _copies(samples: Sequence[Sample], responses: Sequence[Sample], codes: Host) -> Host | None:
    """The rows' ``codes``, if enough of them are true copies to matter."""
    if responses:  # a copy has the same response too
        y = responses[0]
        ones = arrays.to_device(np.ones(y.extent()[0].size), y.like, arrays.widest(y.like))
        of_y = _codes(responses, *_evidence(_projected(responses, ones), [], [], ones)[0])
        codes = np.unique(codes * len(codes) + of_y, return_inverse=True)[1]
    for sample, cut in zip(samples, linalg.runs(s.count for s in samples), strict=True):
        own = codes[cut]
        matters = np.sum(np.bincount(own) ** 2) / len(own) > 1 + _HARMLESS_COPIES
        if matters and not _by_chance(sample, own):
            return codes
    return None


def _in_order(
    by_column: list[Host], by_lag: list[Host], nodewise: bool, false_alarm: float, rows: int
) -> tuple[Host, Host]:
    """Whether neighbouring rows are alike, and whether those of long runs are."""
    of_runs, in_runs = np.stack([own[..., -1] for own in by_lag], axis=-1)
    has_runs = of_runs > -special.ndtri(false_alarm / 4 / len(by_lag))
    has_runs &= in_runs**2 * rows / _FEWEST_RUNS > _HARMLESS_RUNS
    scores, likeness = np.concatenate([own[..., :-1] for own in by_lag], axis=-1)
    beyond = np.abs(scores) > -special.ndtri(false_alarm / 2 / scores.shape[-1])
    bar = -special.ndtri(false_alarm / 4 / by_column[0].shape[-1])
    # A false hit needs dependence in both x and r. In a scan, that takes two columns.
    near, far = np.max([np.sum(np.abs(x) > bar, axis=-1) for x in by_column], axis=0) > nodewise
    return near | np.any(
        beyond & (np.abs(likeness) > _HARMLESS_LIKENESS), axis=-1
    ), far | has_runs.any(axis=-1)


@dataclass(frozen=True)
class Examiner:
    options: Options
    samples: Sequence[Sample]  # of the features
    scale: Array  # that brings their columns to about one size
    responses: Sequence[Sample] = ()
    noise: Sequence[Sample] = ()  # a single test's. Its design is fixed, and may be in any order
    false_alarm: float = _FALSE_ALARM

    @property
    def _most(self) -> int:
        most = self.samples[0].width // _LIMITED_SHARE if self.options.memory_limit else _MOST_ROWS
        return int(np.clip(most, 2 * STRETCH, _MOST_ROWS))

    def bursts(self) -> bool:
        """Whether large rows come in runs. The features' correlations then come and go too."""
        rows = (_plain(sample, self._most, self.scale) for sample in self.samples)
        each = [_order.by_column(_order.sizes(x)) for x in rows]
        return bool(np.max(arrays.fetch(*each)) > -special.ndtri(self.false_alarm / 2))

    def _signs(self, pairable: bool) -> tuple[Seen, list[Array], Host]:
        """With one wait for the device. Also what sorts the rows, and whether any may repeat."""
        sorting, wanted = _of_samples(
            self.samples,
            self.noise,
            self.scale,
            most=self._most,
            in_order=self.options.serial is None,
            pairable=pairable,
        )
        count, *found = arrays.fetch(*wanted)
        nothing = np.zeros(count.shape[:-1], bool)
        score, likeness = found.pop()[..., 0] if pairable else (nothing, nothing)
        seen = Seen(
            nothing, nothing, False, (score > _PAIRED_SCORE) & (likeness > _PAIRED_LIKENESS)
        )
        if found:
            rows = max(sample.count for sample in self.samples)
            half = len(found) // 2 if self.noise else len(found)  # the noise's, or a scan's all
            serial, drift = _in_order(
                found[:half:2], found[1:half:2], not self.noise, self.false_alarm, rows
            )
            if (
                self.noise
                and _in_order(found[half::2], found[half + 1 :: 2], False, _FALSE_ALARM, rows)[0]
            ):
                near = np.sum(found[:half:2], axis=0)[0] / np.sqrt(half / 2)
                serial |= bool(near.max() > -special.ndtri(_tuned.LEVEL_IN_SERIES / len(near)))
            seen = replace(seen, serial=serial, drift=drift)
        return seen, sorting, count[..., 0] > 0

    def _long_lags(self) -> Any:
        """Whether rows are alike far apart, as in a season, or in short runs, as in a panel."""
        found = []
        for sample in (self.noise or self.samples)[:_MOST_SERIES]:
            most = min(sample.count, _LONGEST, max(sample.rows.most or _LONGEST, _MOST_ROWS))
            if most > 2 * (_order.LAGS + _order.FURTHER):
                first = sample.rows.subset(np.arange(most))
                rows = first.spaced_columns(min(sample.width, _LONG_COLUMNS))
                found.append(_order.long_lags(_as_examined(rows, self.scale)))
        seen = np.zeros(self.scale.shape[:-1], bool)
        for scores, likeness in arrays.fetch(*found) if found else ():
            bar = -special.ndtri(self.false_alarm / len(found) / scores.shape[-1])
            seen |= np.any((scores > bar) & (likeness > _HARMLESS_LIKENESS), axis=-1)
        return seen

    @property
    def _is_pairable(self) -> bool:
        first, second, *_ = (sample.count for sample in self.samples)
        is_open = self.options.paired is None and self.options.by is None
        return is_open and first == second >= FEWEST_ROWS

    def suspects(self) -> Any:
        """For a batch: the scans that may be series, be paired or hold copies."""
        seen, _, may_repeat = self._signs(self._is_pairable)
        return (
            seen.serial
            | seen.drift
            | seen.paired
            | may_repeat
            | (self.options.serial is None and self._long_lags())
        )

    def seen(self) -> Seen:
        found = self._seen()
        return Seen(bool(found.serial), bool(found.drift), False, bool(found.paired), found.copies)

    def _seen(self) -> Seen:
        """Where rows repeat, the order is that of the distinct ones."""
        options, counts = self.options, [sample.count for sample in self.samples]
        seen, sorting, may_repeat = self._signs(self._is_pairable)
        if not may_repeat and options.serial is None and not seen.serial:
            return replace(seen, serial=self._long_lags())
        if not may_repeat or options.paired:
            return seen
        codes = _zero_rows_apart(self.samples, _codes(self.samples, *sorting))
        copies = _copies(self.samples, self.responses, codes)
        if copies is None:
            return seen
        kept = [np.sort(np.unique(copies[c], return_index=True)[1]) for c in linalg.runs(counts)]
        samples, noise = (list(map(Sample.subset, x, kept)) for x in (self.samples, self.noise))
        distinct = replace(self, samples=samples, noise=noise)._signs(pairable=False)[0]
        return replace(distinct, paired=seen.paired, copies=copies)


def scale_of(problem: Problem) -> Array:
    """What brings the columns to about one size: (..., p), or in a single test one vector."""
    shape, sizes = (*problem.samples[0].rows.batch, problem.samples[0].width), [np.ones(1)]
    if not problem.options.transform:
        sizes = [
            np.maximum(np.abs(low), np.abs(high))
            for low, high in problem.extents[: len(problem.samples)]
        ]
    size = reduce(np.maximum, sizes) * np.ones(shape)
    size = size.ravel() if problem.responses else size
    return arrays.to_device(np.where(size > 0, 1 / size, 0), problem.like, problem.work_dtype)


def examine_as_read(problem: Problem) -> Seen:
    """For a question about plain correlations, which makes no pooled fit."""
    plain = replace(problem, options=replace(problem.options, transform=None))
    false_alarm = _FALSE_ALARM if problem.options.network_test else _FALSE_REFUSAL
    examiner = Examiner(problem.options, problem.samples, scale_of(plain), false_alarm=false_alarm)
    has_order = problem.options.serial is None and min(problem.counts) >= FEWEST_ROWS
    return replace(examiner.seen(), bursts=has_order and examiner.bursts())


def examine_batch(problem: Problem, scans: int) -> Any:
    """``Examiner.suspects`` for some of so many scans, which share the chance of a false alarm."""
    false_alarm = _FALSE_ALARM / scans
    return Examiner(
        problem.options, problem.samples, scale_of(problem), false_alarm=false_alarm
    ).suspects()


def examine(
    problem: Problem, samples: Sequence[Sample], noise: Sequence[Array] = (), scans: int = 1
) -> Seen:
    """``samples`` are the problem's, as they are to be fitted. A single test has ``noise`` too."""
    if not problem.has_rows:
        return Seen()
    modifier, seen_rows = (
        problem.design.modifier,
        [own.at_hand().in_blocks(own.rows.most) for own in samples],
    )
    if modifier is not None:  # a group alone has too few rows to fit the covariates
        seen_rows = [replace(sample, covariates=None) for sample in seen_rows]
    examiner = Examiner(
        problem.options,
        seen_rows,
        scale_of(problem),
        list(map(_beside_excerpt, problem.responses, samples)),
        list(map(_beside_excerpt, map(Sample.of, noise), samples)),
        _FALSE_ALARM / scans,
    )
    seen = examiner.seen()
    # Two excerpts can be as long as each other by chance. And a trend in level has been fitted.
    paired = seen.paired and problem.counts[0] == problem.counts[1]
    return replace(seen, paired=paired, drift=seen.drift and modifier is None)


def _beside_excerpt(values: Sample, sample: Sample) -> Sample:
    """Those rows of ``values`` that are at hand in ``sample``."""
    excerpt = None if sample.summary is None else sample.summary.excerpt
    return values if excerpt is None else values.subset(excerpt.positions)
