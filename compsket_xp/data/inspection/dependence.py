"""Whether the rows look independent: in their order, in their repeats, and across the samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from ...backend import arrays, linalg
from ...backend.arrays import Array, Host
from ..group import Group, pooled
from ..samples import Samples
from ..storage.matrices import dense
from ..storage.summary import STRETCH
from . import row_order

_FALSE_ALARM = 1e-3  # of each check, on independent rows
_FALSE_REFUSAL = 1e-5  # the same, for a question that has no remedy
_LEVEL_IN_SERIES = 0.15  # at which a single test's noise is taken for a series, once its design is
# A design's mean autocorrelation marks a season from this size, and so many times the median lag's.
_SEASONAL, _PLAIN_SEASON = 0.2, 6
FEWEST_ROWS = 16  # in a sample: fewer show no order
_MOST_ROWS, _MOST_COLUMNS = 768, 256  # whose likeness is examined: more show only harmless things
_LONGEST, _LONG_COLUMNS, _MOST_SERIES = 2**13, 32, 8  # rows, columns and samples, for long lags
_LIMITED_SHARE = 3  # where blocks are bounded, p over this many rows are examined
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


def side_by_side(x: Array) -> Array:
    """The matrices of a batch as one, with the same rows."""
    xp = arrays.namespace(x)
    return x if x.ndim == 2 else xp.reshape(xp.moveaxis(x, -2, 0), (x.shape[-2], -1))


def _directions(rows: Array) -> Array:
    return row_order.directions(rows[..., :: -(-rows.shape[-1] // _MOST_COLUMNS)])


def _as_examined(rows: Array, scale: Array) -> Array:
    """A single test's designs go side by side, and have one long ``scale``. Scans stay apart."""
    return side_by_side(rows) if scale.ndim == 1 else rows


@arrays.compiled()
def _project(block: Array, scale: Array) -> Array:
    weights = arrays.namespace(block).astype(row_order.projections(scale), block.dtype)
    return _as_examined(block, scale) @ weights


def _projected(pair: Sequence[Group], scale: Array) -> list[Array]:
    return [_project(block, scale) for group in pair for block in group.rows.blocks()]


@arrays.compiled()
def _evidence(
    projected: list[Array], ordered: list[Array], pair: list[Array], like: Array
) -> tuple[list[Array], list[Array]]:
    """What sorts the rows; and their repeats, two signs of each order, and one of any pairing."""
    xp = arrays.namespace(like)
    *sorting, count = row_order.repeats(xp.concat(projected, axis=-2))
    found = [count]
    for x in ordered:
        cuts = linalg.strips(x.mT) if x.ndim == 2 else [slice(None)]
        found += [xp.concat([row_order.by_column(x[..., cut]) for cut in cuts], axis=-1)]
        found += [row_order.by_lag(_directions(x))]
    found += [row_order.across(*map(_directions, pair))] if pair else []
    return sorting, [xp.astype(x, like.dtype) for x in found]


def _plain(group: Group, most: int, scale: Array) -> Array:
    """Stretches of the rows, less the covariates' fit."""
    group = group.excerpt(most)
    rows = group.rows.dense() if group.covariates is None else group.adjusted(scale.dtype).whole()
    return _as_examined(rows, scale)


def _of_samples(
    groups: Sequence[Group],
    noise: Sequence[Group],
    scale: Array,
    *,
    most: int,
    in_order: bool,
    pairable: bool,
) -> tuple[list[Array], list[Array]]:
    """``_evidence`` on all rows for repeats, and on ``most`` of each sample for the rest."""
    xp, each = arrays.namespace(scale), [_plain(s, most, scale) for s in noise]
    each += [_plain(s, most, scale) * scale[..., None, :] for s in groups]
    ordered, pair = each, each[len(noise) :] if pairable else []
    if len(groups) > 2:  # the parts of a modifier are too short to show much alone
        step = 2 * _MOST_ROWS // len(groups)
        starts = [(x - xp.mean(x, axis=0))[: min(step, x.shape[0]), :] for x in each]
        ordered = [xp.concat(starts)]
    ordered = [x for x in ordered if x.shape[-2] >= FEWEST_ROWS and in_order]
    return _evidence(_projected(groups, scale), ordered, pair, scale)


def _codes(pair: Sequence[Group], order: Array, near: Array) -> Host:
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


def _zero_rows_apart(groups: Sequence[Group], codes: Host) -> Host:
    """Rows of zeros are no copies of each other, but rows in which nothing happened."""
    commonest = np.flatnonzero(codes == np.bincount(codes).argmax())
    if arrays.to_host(dense(pooled(groups).rows.take(commonest[:1]))).any():
        return codes
    apart = codes.copy()
    apart[commonest] = -1 - np.arange(len(commonest))
    return np.unique(apart, return_inverse=True)[1]


def _by_chance(group: Group, codes: Host) -> bool:
    """Discrete rows repeat by chance, but then more of them differ in just a column or two."""
    _, first, sizes = np.unique(codes, return_index=True, return_counts=True)
    repeated = first[sizes > 1][np.argsort(-sizes[sizes > 1], kind="stable")]
    some = group.take(repeated[:: -(-len(repeated) // _PATTERNS)])
    xp, patterns = arrays.namespace(group.like), side_by_side(some.rows.dense())
    most, near = min(2, max(patterns.shape[1] // 3, 1)), []
    if patterns.shape[1] <= most:  # any two rows are that near
        return bool(np.mean(sizes > 1) > 1 / 2)
    for block in map(side_by_side, group.rows.blocks()):
        apart = xp.stack([xp.count_nonzero(block != row, axis=1) for row in xp.unstack(patterns)])
        near.append(xp.any((apart > 0) & (apart <= most), axis=1))
    return bool(arrays.to_host(xp.any(xp.stack(near), axis=0)).mean() >= _NEARLY_REPEATED)


def _sorting(groups: Sequence[Group], scale: Array) -> list[Array]:
    return _evidence(_projected(groups, scale), [], [], scale)[0]


def _copies(
    groups: Sequence[Group], responses: Sequence[Group], sorting: list[Array]
) -> Host | None:
    """One code for rows that are equal, if enough of them are true copies to matter."""
    codes = _zero_rows_apart(groups, _codes(groups, *sorting))
    if responses:  # a copy has the same response too
        y = responses[0]
        ones = arrays.to_device(np.ones(y.extent()[0].size), y.like, arrays.widest(y.like))
        of_y = _codes(responses, *_sorting(responses, ones))
        codes = np.unique(codes * len(codes) + of_y, return_inverse=True)[1]
    for group, cut in zip(groups, linalg.runs(s.count for s in groups), strict=True):
        own = codes[cut]
        matters = np.sum(np.bincount(own) ** 2) / len(own) > 1 + _HARMLESS_COPIES
        if matters and not _by_chance(group, own):
            return codes
    return None


def _firsts(codes: Host) -> Host:
    return np.sort(np.unique(codes, return_index=True)[1])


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
    samples: Samples  # which say what is left open
    groups: Sequence[Group]  # of the features
    scale: Array  # that brings their columns to about one size
    responses: Sequence[Group] = ()
    noise: Sequence[Group] = ()  # a single test's. Its design is fixed, and may be in any order
    false_alarm: float = _FALSE_ALARM

    @property
    def _most(self) -> int:
        most = self.groups[0].width // _LIMITED_SHARE if self.samples.memory_limit else _MOST_ROWS
        return int(np.clip(most, 2 * STRETCH, _MOST_ROWS))

    def bursts(self) -> bool:
        """Whether large rows come in runs. The features' correlations then come and go too."""
        rows = (_plain(group, self._most, self.scale) for group in self.groups)
        each = [row_order.by_column(row_order.sizes(x)) for x in rows]
        return bool(np.max(arrays.fetch(*each)) > -special.ndtri(self.false_alarm / 2))

    def _signs(self, pairable: bool) -> tuple[Seen, list[Array], Host]:
        """With one wait for the device. Also what sorts the rows, and whether any may repeat."""
        sorting, wanted = _of_samples(
            self.groups,
            self.noise,
            self.scale,
            most=self._most,
            in_order=self.samples.units.serial is None,
            pairable=pairable,
        )
        count, *found = arrays.fetch(*wanted)
        nothing = np.zeros(count.shape[:-1], bool)
        score, likeness = found.pop()[..., 0] if pairable else (nothing, nothing)
        seen = Seen(
            nothing, nothing, False, (score > _PAIRED_SCORE) & (likeness > _PAIRED_LIKENESS)
        )
        if found:
            rows = max(group.count for group in self.groups)
            half = len(found) // 2 if self.noise else len(found)  # the noise's, or a scan's all
            serial, drift = _in_order(
                found[:half:2], found[1:half:2], not self.noise, self.false_alarm, rows
            )
            if (
                self.noise
                and _in_order(found[half::2], found[half + 1 :: 2], False, _FALSE_ALARM, rows)[0]
            ):
                near = np.sum(found[:half:2], axis=0)[0] / np.sqrt(half / 2)
                serial |= bool(near.max() > -special.ndtri(_LEVEL_IN_SERIES / len(near)))
            seen = replace(seen, serial=serial, drift=drift)
        return seen, sorting, count[..., 0] > 0

    def _first_rows(self, group: Group) -> Array:
        """Many rows that follow each other, of a few columns."""
        most = min(group.count, _LONGEST, max(group.rows.most or _LONGEST, _MOST_ROWS))
        rows = group.rows.subset(np.arange(most)).spaced_columns(min(group.width, _LONG_COLUMNS))
        return _as_examined(rows, self.scale)

    def _shares_a_season(self) -> bool:
        """Whether a single test's noise leans towards a season that is plain in its design."""
        if not self.noise or min(group.count for group in self.noise) < FEWEST_ROWS:
            return False
        designs = list(map(self._first_rows, self.groups))
        noises = map(self._first_rows, self.noise)
        each = [*designs, *(e[: X.shape[0], :] for X, e in zip(designs, noises, strict=True))]
        found = arrays.fetch(*map(row_order.autocorrelations_of, each))
        score, variance = 0.0, 0.0
        for design, noise, rows in zip(found[:2], found[2:], designs, strict=True):
            mean = design.mean(axis=0)
            weights = mean * (mean > max(_SEASONAL, _PLAIN_SEASON * np.median(np.abs(mean))))
            score += rows.shape[0] * noise @ weights
            variance += rows.shape[0] * weights @ weights
        bar = -special.ndtri(_LEVEL_IN_SERIES / np.size(score))
        return bool(variance and np.max(score) > bar * np.sqrt(variance))

    def _long_lags(self) -> Any:
        """Whether rows are alike far apart, as in a season, or in short runs, as in a panel."""
        xp = arrays.namespace(self.scale)
        each = list(map(self._first_rows, (self.noise or self.groups)[:_MOST_SERIES]))
        if len(each) > 2:  # a season can be longer than the parts of a modifier
            each = [xp.concat([rows - xp.mean(rows, axis=0) for rows in each])]
        fewest = 2 * (row_order.LAGS + row_order.FURTHER)
        found = [row_order.long_lags(rows) for rows in each if rows.shape[-2] > fewest]
        seen = np.zeros(self.scale.shape[:-1], bool)
        for scores, likeness in arrays.fetch(*found) if found else ():
            bar = -special.ndtri(self.false_alarm / len(found) / scores.shape[-1])
            seen |= np.any((scores > bar) & (likeness > _HARMLESS_LIKENESS), axis=-1)
        return seen

    @property
    def _is_pairable(self) -> bool:
        first, second, *_ = (group.count for group in self.groups)
        is_open = self.samples.units.paired is None and self.samples.modifier is None
        return is_open and first == second >= FEWEST_ROWS

    def suspects(self) -> Any:
        """For a batch: the scans that may be series, be paired or hold copies."""
        seen, _, may_repeat = self._signs(self._is_pairable)
        return (
            seen.serial
            | seen.drift
            | seen.paired
            | may_repeat
            | (self.samples.units.serial is None and self._long_lags())
        )

    def seen(self) -> Seen:
        found = self._seen()
        return Seen(bool(found.serial), bool(found.drift), False, bool(found.paired), found.copies)

    def _seen(self) -> Seen:
        """Where rows repeat, the order is that of the distinct ones."""
        units, counts = self.samples.units, [group.count for group in self.groups]
        distinct, (seen, sorting, may_repeat) = self, self._signs(self._is_pairable)
        may_be_copies = may_repeat and not units.paired
        if may_be_copies and (copies := _copies(self.groups, self.responses, sorting)) is not None:
            kept = [_firsts(copies[cut]) for cut in linalg.runs(counts)]
            groups, noise = (list(map(Group.subset, x, kept)) for x in (self.groups, self.noise))
            distinct = replace(self, groups=groups, noise=noise)
            seen = replace(distinct._signs(pairable=False)[0], paired=seen.paired, copies=copies)
        if units.serial is None and not seen.serial:
            return replace(seen, serial=distinct._long_lags() or distinct._shares_a_season())
        return seen


def _scale_of(samples: Samples, is_transformed: bool) -> Array:
    """What brings the columns to about one size: (..., p), or in a single test one vector."""
    extents = () if is_transformed else samples.extents[: len(samples.groups)]
    sizes = [np.maximum(np.abs(low), np.abs(high)) for low, high in extents] or [np.ones(1)]
    size = reduce(np.maximum, sizes) * np.ones((*samples.groups[0].rows.batch, samples.width))
    size = size.ravel() if samples.responses else size
    return arrays.to_device(np.where(size > 0, 1 / size, 0), samples.like, samples.work_dtype)


def examine_as_read(samples: Samples, has_remedy: bool) -> Seen:
    """For a question about plain correlations, which makes no pooled fit."""
    false_alarm = _FALSE_ALARM if has_remedy else _FALSE_REFUSAL
    examiner = Examiner(samples, samples.groups, _scale_of(samples, False), false_alarm=false_alarm)
    has_order = samples.units.serial is None and min(samples.counts) >= FEWEST_ROWS
    return replace(examiner.seen(), bursts=has_order and examiner.bursts())


def first_of_each(samples: Samples) -> Host:
    """The positions of the rows of one group that are no copies of earlier ones."""
    copies = _copies(samples.groups, (), _sorting(samples.groups, _scale_of(samples, False)))
    return np.arange(sum(samples.counts)) if copies is None else _firsts(copies)


def examine_batch(batch: Samples, scans: int) -> Any:
    """`Examiner.suspects` for some of so many scans, which share the chance of a false alarm."""
    scale = _scale_of(batch, False)
    return Examiner(batch, batch.groups, scale, false_alarm=_FALSE_ALARM / scans).suspects()


def examine(samples: Samples, noise: Sequence[Array] = (), scans: int = 1) -> Seen:
    """For samples as they are to be fitted. A single test has its `noise` too."""
    groups = [own.at_hand().in_blocks(own.rows.most) for own in samples.groups]
    if samples.modifier is not None:  # a group alone has too few rows to fit the covariates
        groups = [replace(group, covariates=None) for group in groups]
    seen = Examiner(
        samples,
        groups,
        _scale_of(samples, bool(samples.transform)),
        list(map(_beside_excerpt, (samples.unprepared or samples).responses, samples.groups)),
        list(map(_beside_excerpt, map(Group.of, noise), samples.groups)),
        _FALSE_ALARM / scans,
    ).seen()
    # Two excerpts can be as long as each other by chance. And a trend in level has been fitted.
    paired = seen.paired and samples.counts[0] == samples.counts[1]
    return replace(seen, paired=paired, drift=seen.drift and samples.modifier is None)


def _beside_excerpt(values: Group, group: Group) -> Group:
    """Those rows of ``values`` that are at hand in ``sample``."""
    excerpt = None if group.summary is None else group.summary.excerpt
    return values if excerpt is None else values.subset(excerpt.positions)
