"""Whether the rows look independent: in their order, in their repeats, and across the samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._backend import arrays, linalg
from .._backend.arrays import Array, Host
from .._data.sample import STRETCH, Sample, pooled
from .._sketching.fit import Fit
from .._sketching.problem import Problem
from .._sketching.rows import side_by_side
from .._sketching.sketches import Sketches
from ..core import _order

_FALSE_ALARM = 1e-3  # of each check, on independent rows
_FEWEST_ROWS = 16  # in a sample: fewer show no order
_MOST_ROWS, _MOST_COLUMNS = 768, 256  # whose likeness is examined: more show only harmless things
_LIMITED_SHARE = 3  # under a memory limit, p over this many rows fit beside the factorisation
_HARMLESS_LIKENESS = 0.02  # a mean autocorrelation this small adds well under 1% to a variance
_PAIRED_LIKENESS, _PAIRED_SCORE = 0.25, 5  # a mean correlation, and a score, that are plainly pairs
_HARMLESS_COPIES = 0.02  # the share that copies add to a variance
# Rows repeat by chance if, of this many that do, this share are all but equal to some other row.
_PATTERNS, _NEARLY_REPEATED = 16, 0.25


@dataclass(frozen=True)
class Seen:
    serial: bool = False  # neighbouring rows are alike
    drift: bool = False  # or only rows in the same long run are
    paired: bool = False
    copies: Host | None = None  # a cluster for each row that was examined


def _plain(sample: Sample, fit: Fit) -> Array:
    """Stretches of the rows, less the covariates' fit, with those of a batch side by side."""
    most = _MOST_ROWS if fit.budget.limit is None else fit.budget.width // _LIMITED_SHARE
    sample = sample.excerpt(int(np.clip(most, 2 * STRETCH, _MOST_ROWS)))
    plain = sample.covariates is None
    return side_by_side(sample.dense() if plain else sample.adjusted(fit.dtype).whole())


def _directions(rows: Array) -> Array:
    return _order.directions(rows[:, :: -(-rows.shape[1] // _MOST_COLUMNS)])


def _projected(pair: Sequence[Sample], scale: Array) -> Array:
    xp = arrays.namespace(scale)
    weights = _order.projections(xp.reshape(scale, (-1,)))
    blocks = (side_by_side(sample.block(cut)) for sample in pair for cut in sample.cuts())
    return xp.concat([block @ xp.astype(weights, block.dtype) for block in blocks])


def _codes(pair: Sequence[Sample], order: Array, near: Array) -> Host:
    """One code for rows that are equal, among those that are ``near`` the last in this order."""
    order, same, both = arrays.to_host(order), arrays.to_host(near).copy(), pooled(*pair)
    if len(at := np.flatnonzero(same)):
        xp, (a, b) = arrays.namespace(both.like), (both.subset(order[at + i]) for i in (0, 1))
        equal = [xp.all(side_by_side(a.block(cut) == b.block(cut)), axis=1) for cut in a.cuts()]
        same[at] = arrays.to_host(xp.concat(equal))
    codes = np.empty(len(order), int)
    codes[order] = np.cumsum(np.concatenate([[False], ~same]))
    return codes


def _by_chance(sample: Sample, codes: Host) -> bool:
    """Discrete rows repeat by chance, but then more of them differ in just a column or two."""
    _, first, sizes = np.unique(codes, return_index=True, return_counts=True)
    repeated = first[sizes > 1][np.argsort(-sizes[sizes > 1], kind="stable")]
    some = sample.subset(repeated[:: -(-len(repeated) // _PATTERNS)])
    xp, patterns = arrays.namespace(sample.like), side_by_side(some.dense())
    most, near = min(2, max(patterns.shape[1] // 3, 1)), []
    if patterns.shape[1] <= most:  # any two rows are that near
        return bool(np.mean(sizes > 1) > 1 / 2)
    for block in (side_by_side(sample.block(cut)) for cut in sample.cuts()):
        apart = xp.stack([xp.count_nonzero(block != row, axis=1) for row in xp.unstack(patterns)])
        near.append(xp.any((apart > 0) & (apart <= most), axis=1))
    return bool(arrays.to_host(xp.any(xp.stack(near), axis=0)).mean() >= _NEARLY_REPEATED)


def _copies(samples: Sequence[Sample], codes: Host) -> Host | None:
    """The rows' ``codes``, if enough of them are true copies to matter."""
    if len(samples) > 2:  # in a single test, a copy has the same response too
        scale = arrays.to_device(
            np.ones(samples[2].rows.shape[:-2] + samples[2].rows.shape[-1:]),
            samples[2].like,
            arrays.widest(samples[2].like),
        )
        of_y = _codes(samples[2:], *_order.repeats(_projected(samples[2:], scale))[:2])
        codes = np.unique(codes * len(codes) + of_y, return_inverse=True)[1]
    for sample, own in zip(samples, np.split(codes, [samples[0].count]), strict=False):
        matters = np.sum(np.bincount(own) ** 2) / len(own) > 1 + _HARMLESS_COPIES
        if matters and not _by_chance(sample, own):
            return codes
    return None


def _in_order(by_column: list[Host], by_lag: list[Host], nodewise: bool) -> tuple[bool, bool]:
    """Whether neighbouring rows are alike, and whether those of long runs are."""
    lags = np.concatenate(by_lag, axis=1)
    beyond = np.abs(lags[0]) > -special.ndtri(_FALSE_ALARM / 2 / lags.shape[1])
    bar = -special.ndtri(_FALSE_ALARM / 4 / by_column[0].shape[1])
    # A false hit needs dependence in both x and r. In a scan, that takes two columns.
    near, far = np.max([np.sum(np.abs(x) > bar, axis=1) for x in by_column], axis=0) > nodewise
    return bool(near or np.any(beyond & (np.abs(lags[1]) > _HARMLESS_LIKENESS))), bool(far)


def examine(problem: Problem, sketches: Sketches, distinct: Host | None = None) -> Seen:
    """With one wait for the device, unless rows repeat. The order is that of the ``distinct``."""
    options, fit = problem.options, sketches.fit
    samples = [sample.seen_rows() for sample in sketches.samples]
    if any(sample is None for sample in samples):
        return Seen()
    rows = [_plain(sample, fit) for sample in samples]
    # A single test's design is fixed, and may be in any order. What counts is its noise.
    ordered = rows if sketches.nodewise else [_plain(Sample(R), fit) for R in sketches.noise()]
    if distinct is not None:
        whole = samples if sketches.nodewise else map(Sample, sketches.noise())
        kept = map(np.flatnonzero, np.split(distinct, [samples[0].count]))
        ordered = [_plain(s.subset(at), fit) for s, at in zip(whole, kept, strict=True)]
    ordered = [x for x in ordered if x.shape[0] >= _FEWEST_ROWS and options.serial is None]
    xp, wanted = arrays.namespace(rows[0]), []
    for x in ordered:
        cuts = linalg.strips(x.mT)
        wanted += [xp.concat([_order.by_column(x[:, cut]) for cut in cuts], axis=1)]
        wanted += [_order.by_lag(_directions(x))]
    *sorting, count = _order.repeats(_projected(samples, fit.factor.scale))
    pairable = options.paired is None and problem.counts[0] == problem.counts[1] >= _FEWEST_ROWS
    if pairable := pairable and rows[0].shape == rows[1].shape:
        wanted += [_order.across(*map(_directions, rows))]
    count, *found = arrays.fetch(*(xp.astype(x, fit.dtype) for x in (count, *wanted)))
    score, likeness = found.pop()[:, 0] if pairable else (0, 0)
    seen = Seen(paired=bool(score > _PAIRED_SCORE and likeness > _PAIRED_LIKENESS))
    if found:
        serial, drift = _in_order(found[::2], found[1::2], sketches.nodewise)
        seen = replace(seen, serial=serial, drift=drift)
    if not count.item() or distinct is not None or problem.clusters is not None:
        return seen
    if (copies := _copies([*samples, *problem.samples[2:]], _codes(samples, *sorting))) is None:
        return seen
    sides = np.repeat([0, 1], [sample.count for sample in samples])
    firsts = np.unique(2 * copies + sides, return_index=True)[1]
    return replace(
        examine(problem, sketches, np.isin(np.arange(len(copies)), firsts)), copies=copies
    )
