"""What is read from the rows: each test's strongest pairs, and sums over those pairs' terms."""

import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._backend import arrays, linalg
from ..._backend.arrays import Array, Bound, Host
from ..._fit.rows import HeldRows, Rows, Tests, side_by_side
from ..._input.design import Contrast
from ..._progress import bar
from ..._rows.matrices import CHUNK, stacked
from ...core import _robust
from ...core._power_sums import SLOTS, PowerSums
from ...core._robust import Level, Sums, total

_MANY_TERMS = 2**22  # from here on, tails summed term by term would take most of a scan's time
_COMPILED_BLOCKS = 16  # of pairs, for one a test: XLA holds some fifteen copies of a block's terms


class Pairs(NamedTuple):
    """Pairs of a test and a feature, on the host. Tests of a batch are counted as if flattened."""

    test: Host
    feature: Host
    comparison: Host
    z2: Host  # S^2 / V; not positive where the test has no such pair
    levels: list[Level]
    kurtosis: Host  # (levels, pairs): of the test's terms, over all its features; up to a factor
    energy: Host  # the test's sum of S^2, less each row's product with itself, in the label view

    def at(self, index: Host) -> "Pairs":
        levels = [
            Level(Sums(*(x[index] for x in sums)), *(x[index] for x in sizes))
            for sums, *sizes in self.levels
        ]
        test, feature, comparison, z2 = (x[index] for x in self[:4])
        return Pairs(
            test, feature, comparison, z2, levels, self.kurtosis[:, index], self.energy[index]
        )

    def strongest(self, count: int) -> "Pairs":
        """This many of each test's, in order. All tests have the same number."""
        order = np.lexsort([-self.z2, self.test]).reshape(self.test.max() + 1, -1)
        return self.at(order[:, :count].ravel())


def _sums(skipped: int | None, nodes: Array, gamma: Array, part: int, X: Array, R: Array) -> Sums:
    return _sums_less_own(X, R, nodes, gamma, scores=part != skipped)


@arrays.compiled("scores")
def _sums_less_own(X: Array, R: Array, nodes: Array, gamma: Array, *, scores: bool) -> Sums:
    own = None if gamma is None else arrays.namespace(X).take(X, nodes, axis=-1)
    sums = _robust.sums(X, R, own, gamma, scores=scores)
    if nodes is None:
        return sums
    xr = linalg.zero_at(sums.xr, nodes) if scores else sums.xr
    return sums._replace(xr=xr, xxrr=linalg.zero_at(sums.xxrr, nodes))


def _pick(testable: Array, sums: list[Sums], sizes: Array, nodes: Any, *, count: int) -> Array:
    """For each test's strongest pairs: feature, S^2 / V, energy, each level's kappa and sums."""
    xp, counted = arrays.namespace(testable), testable[..., None, :]
    levels = [Level(s, *xp.unstack(own)) for s, own in zip(sums, xp.unstack(sizes), strict=True)]

    def in_strip(cut: slice) -> tuple[Array, Array]:
        strip = [g._replace(sums=Sums(*linalg.strip(g.sums, cut))) for g in levels]
        z2 = _robust.squared_scores(strip) * counted
        return linalg.largest(z2 if nodes is None else linalg.zero_at(z2, nodes[cut]), count)

    strips = map(in_strip, linalg.strips(whole := sums[0].xxrr))
    at, top = (xp.concat(x, axis=-2) for x in zip(*strips, strict=True))
    kappas = (_robust.kurtosis(g, counted) for g in levels)
    wanted = [_robust.energy(levels, counted), *kappas, *itertools.chain(*sums)]
    picked = (xp.take_along_axis(xp.broadcast_to(x, whole.shape), at, axis=-1) for x in wanted)
    return xp.stack([xp.astype(at, top.dtype), top, *picked])


@arrays.compiled("levels", "skipped", "count")
def _picks(
    parts: list[Sums],
    testable: Array,
    sizes: Array,
    nodes: Any,
    *,
    levels: Any,
    skipped: Any,
    count: int,
) -> Array:
    """``_pick`` for each comparison, side by side."""
    xp = arrays.namespace(sizes)
    if skipped is not None:
        others = total(sums.xr for i, sums in enumerate(parts) if i != skipped)
        parts[skipped] = parts[skipped]._replace(xr=-others)
    testable = xp.astype(testable, sizes.dtype)
    classes = _against_rest(parts) if len(levels) > 1 else [_by_level(parts, np.array(levels[0]))]
    each = (
        _pick(testable, own, sizes[i, ...], nodes, count=count) for i, own in enumerate(classes)
    )
    return xp.concat(list(each), axis=-1)


def _sizes(rows: Rows, contrast: Contrast) -> Host:
    """w, n and d, as (comparisons, levels, 3, ..., 1)."""
    free = np.stack(np.broadcast_arrays(*rows.fit.residual_dof))
    counts = np.broadcast_to(np.reshape(rows.counts, (-1,) + (1,) * (free.ndim - 1)), free.shape)
    n, weight = contrast.by_level(counts), contrast.weight.reshape(-1, *(1,) * (free.ndim - 1))
    return np.stack(np.broadcast_arrays(weight, n, contrast.by_level(free) / n), axis=2)


def strongest(rows: Rows, contrast: Contrast, count: int, progress: bool | None) -> Pairs:
    """Each test's ``count`` pairs of the largest S^2 / V, in that order, from one pass a block."""
    like, sizes = rows.like, _sizes(rows, contrast)
    on_device = arrays.to_device(sizes[..., None], like)
    layout, found = tuple(map(tuple, contrast.level.tolist())), []
    size = -(-2 * rows.block // len(rows.counts))  # the sums of all parts are alive at once
    if rows.fit.budget.limit is None:
        size = max(size, CHUNK // (len(rows.counts) * rows.fit.budget.width))
    size = rows.tests if like.ndim > 2 else size
    cuts, every = (
        linalg.pieces(rows.tests, size),
        np.arange(rows.tests, dtype=arrays.index_dtype(like)),
    )
    tests: list[Tests] = [None] if len(cuts) == 1 else list(cuts)
    if len(cuts) > 1 and arrays.compiles(like):  # each slice would be compiled anew
        tests = arrays.send_parts(every, cuts, like)
    own = [None] * len(cuts)
    if rows.nodes is not None:
        own = arrays.send_parts(rows.nodes.astype(every.dtype), cuts, like)
    # Where r is orthogonal to x, the other parts give the largest one's sum of x r.
    skipped = None if rows.local else int(np.argmax(rows.counts))
    static: dict[str, Any] = {"levels": layout, "skipped": skipped, "count": count}
    with bar(rows.tests, "pairs", progress, unit="node") as shown:
        for cut, some, nodes in zip(cuts, tests, own, strict=True):
            function = Bound(_sums, (skipped,), (nodes, rows.gamma(nodes)))
            parts = [Sums(*x) for x in rows.total(function, some)]
            found.append(_picks(parts, rows.fit.factor.testable, on_device, nodes, **static))
            del parts
            shown.update(cut.stop - cut.start)
    picked = np.concatenate(arrays.fetch(*found), axis=-2)
    shape = (*picked.shape[1:-1], len(sizes))
    sizes = np.broadcast_to(np.moveaxis(sizes, 0, -1), (*sizes.shape[1:3], *shape))
    sizes = np.repeat(sizes, count, axis=-1).reshape(*sizes.shape[:2], -1)
    feature, z2, energy, *others = picked.reshape(len(picked), -1)
    kurtosis, sums = np.split(np.array(others), [len(sizes)])
    test, place = np.divmod(np.arange(len(z2)), picked.shape[-1])
    levels = [Level(Sums(*sums[4 * i : 4 * i + 4]), *own) for i, own in enumerate(sizes)]
    pairs = Pairs(test, feature.astype(int), place // count, z2, levels, kurtosis, energy)
    return pairs.strongest(count)


def _added(first: Sums | None, second: Sums | None) -> Any:
    if first is None or second is None:
        return second if first is None else first
    return Sums(*map(operator.add, first, second))


def _against_rest(parts: Sequence[Sums]) -> Iterator[list[Sums]]:
    """Each part's sums and those of all others, in linear time and with nothing subtracted."""
    later = list(itertools.accumulate([None, *parts[:0:-1]], _added))
    earlier = None
    for own in parts:
        yield [own, _added(earlier, later.pop())]
        earlier = _added(earlier, own)


def _by_level(parts: Sequence[Sums], level: Host) -> list[Sums]:
    members = (itertools.compress(parts, level == own) for own in np.unique(level))
    return [Sums(*map(total, zip(*own, strict=True))) for own in members]


def are_many(rows: Rows, pairs: int) -> bool:
    """Whether the terms of so many pairs are worth summing in float32, and by power sums."""
    return pairs * sum(rows.counts) >= _MANY_TERMS


class PairBlock(NamedTuple):
    """Some pairs on the device. Each array has them on its last axis."""

    tests: Array
    columns: Array  # the feature's, and under constraints the node's
    gamma: Array | None
    numbers: Array

    def features(self, X: Array) -> Array:
        """x for each pair, from rows that are side by side."""
        x = linalg.columns(X, self.columns[0, :])
        if self.gamma is not None:
            x = x - self.gamma * linalg.columns(X, self.columns[1, :])
        return arrays.namespace(x).astype(x, self.numbers.dtype, copy=False)


def by_blocks(
    rows: Rows,
    pairs: Pairs,
    numbers: Host,
    most: int | None,
    job: Callable[[PairBlock], list[Array]],
) -> list[Host]:
    """``job`` for at most so many pairs at a time, with a fixed number of uploads and one wait."""
    like, width, C, count = rows.like, rows.fit.budget.width, rows.fit.constraints, len(pairs.test)
    usual = linalg.panels(max(rows.tests, width), _COMPILED_BLOCKS)[0].stop
    size = count if most is None else min(arrays.batch_size(like, count, usual), most)
    size = size if arrays.compiles(like) else -(-count // -(-count // size))  # even blocks
    filled = np.minimum(np.arange(size * -(-count // size)), count - 1)
    test, feature = pairs.test[filled], pairs.feature[filled]
    columns = [feature + test // rows.tests * width]
    cuts = [(..., cut) for cut in linalg.pieces(len(filled), size)]
    gammas = [None] * len(cuts)
    if rows.nodes is not None and C is not None:
        own = C[rows.nodes[test]]
        columns.append(rows.nodes[test])
        gamma = np.vecdot(own, C[feature]) / (np.vecdot(own, own) - 1)
        gammas = arrays.send_parts(gamma, cuts, like)
    dtype = arrays.namespace(like).float32 if are_many(rows, count) else like.dtype
    keys = [(own, cut) for _, cut in cuts for own in (0, slice(1, None))]
    index = arrays.send_parts(np.array([test, *columns], arrays.index_dtype(like)), keys, like)
    sent = arrays.send_parts(numbers[..., filled], cuts, like, dtype)
    found = list(map(job, map(PairBlock, index[::2], index[1::2], gammas, sent)))
    return [x[..., :count] for x in arrays.fetch_joined(found)]


@arrays.compiled("function", "every", "part")
def _over_strips(
    function: Any, every: bool, block: PairBlock, part: int, X: Array, R: Array
) -> list[Array]:
    """R has ``every`` test, or else one column a pair."""
    xp, X, numbers = arrays.namespace(X), side_by_side(X), block.numbers[part, ...]
    R, (n, pairs) = side_by_side(R), (X.shape[0], numbers.shape[-1])
    height = linalg.strips(xp.broadcast_to(R[:, :1], (n, pairs)))[0].stop

    def on_strip(cut: slice) -> Any:
        r = linalg.columns(R[cut, :], block.tests) if every else R[cut, :]
        return function(block.features(X[cut, :]), xp.astype(r, numbers.dtype, copy=False), numbers)

    return [total(map(on_strip, linalg.pieces(n, -(-height // SLOTS) * SLOTS)))]


def sums_over(rows: Rows, pairs: Pairs, function: Callable[..., Any], numbers: Host) -> Host:
    """Each part's sum of ``function(x, r, numbers[part])``. All have the pairs on the last axis."""
    held = isinstance(rows, HeldRows)  # then R's columns are picked in the cache, as X's are

    def job(block: PairBlock) -> list[Array]:
        task = Bound(_over_strips, (function, held), (block,))
        parts = rows.total(task, None if held else block.tests)
        return [x for (own,) in parts for x in (own if isinstance(own, PowerSums) else [own])]

    one_pass = rows.is_streamed and rows.fit.budget.limit is None
    found = by_blocks(rows, pairs, numbers, None if one_pass else rows.pair_block, job)
    cuts = linalg.pieces(len(found), len(found) // len(rows.counts))
    return np.stack([np.concatenate(found[cut]) for cut in cuts])


def _listed_terms(block: PairBlock, part: int, X: Array, R: Array) -> list[list[Array]]:
    x = block.features(side_by_side(X))
    return [[(x, arrays.namespace(x).astype(side_by_side(R), x.dtype, copy=False))]]


def gathered(rows: Rows, pairs: Pairs) -> tuple[Rows, Pairs]:
    """From one pass, rows that hold only these pairs' x and r; and the pairs as they are there."""
    held: list[Any] = []

    def job(block: PairBlock) -> list[Array]:
        parts = rows.total(Bound(_listed_terms, arrays=(block,)), block.tests)
        held.extend([tuple(map(stacked, zip(*own, strict=True)))] for (own,) in parts)
        return [block.numbers]

    count = len(pairs.test)
    by_blocks(rows, pairs, np.zeros((1, count)), None, job)
    own = rows.holding(held, nodes=None, tests=count)
    return own, pairs._replace(test=np.arange(count), feature=np.arange(count))
