"""Clusters of rows that may depend on each other in any way: tokens of a text, pairs, copies.

A pair's terms x r are summed within each cluster. The *label view* relabels whole clusters, or
flips the sign of one that spans the levels. The *own view* takes each cluster's part of S, with a
normal tail. Those sums are no matrix product, so only the pairs that a screen finds get them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._backend import arrays, linalg
from ..._backend.arrays import Array, Host
from ..._fit.rows import Rows, side_by_side
from ...core import _robust
from ...core._robust import Level, Sums, label_weights, ratio, scale_weights
from ..evidence import PAIRS_A_NODE
from . import saddlepoint, terms
from .independent import Independent
from .terms import PairBlock, Pairs

_BLOCK = 2**20  # terms at once; several arrays of that size are alive
_ROUNDINGS = 100  # in a term: where the samples are copies, no more than that is left of S


class _Sorted(NamedTuple):
    """All rows, cluster by cluster. The clusters that lie in one part come first."""

    X: Array
    R: Array
    part: Array  # of each row
    ends: Array  # the rows before each cluster, and then all


def _cluster_sums(values: Array, ends: Array) -> Array:
    xp = arrays.namespace(values)
    before = xp.take(xp.cumulative_sum(values, axis=0, include_initial=True), ends, axis=0)
    return before[1:, :] - before[:-1, :]


@arrays.compiled("job", "inside", "parts")
def _on_terms(rows: _Sorted, block: PairBlock, job: Any, inside: int, parts: int) -> Array:
    """``job`` of the label view's terms, for the first clusters and the others, and the own view's.

    Those last are made only if it asks. The block's numbers are each part's label weight, each
    part's own weight, the mean term, and then those for the job.
    """
    xp, numbers = arrays.namespace(rows.X), block.numbers
    products = block.features(rows.X) * linalg.columns(rows.R, block.tests)
    products = xp.astype(products, numbers.dtype, copy=False)
    label = xp.take(numbers, rows.part, axis=0)
    centred, first = products - numbers[2 * parts, :], rows.ends[: inside + 1]
    return job(
        _cluster_sums(centred, first),
        2 * _cluster_sums(centred * label, rows.ends[inside:]),
        lambda: (
            2 * _cluster_sums(products * xp.take(numbers, rows.part + parts, axis=0), rows.ends)
        ),
        numbers[2 * parts + 1 :, :],
    )


def _variances(whole: Array, spanning: Array, own: Callable[[], Array], numbers: Array) -> Array:
    xp = arrays.namespace(whole)
    whole, spanning, of_own = (xp.sum(x * x, axis=0) for x in (whole, spanning, own()))
    return xp.stack([_robust.label_variance(numbers) * whole + spanning / 4, of_own / 4])


def _cumulants(whole: Array, spanning: Array, own: Callable[[], Array], numbers: Array) -> Array:
    xp = arrays.namespace(whole)
    unit, t = numbers[0, :], numbers[1, :]
    label = _robust.label_cumulants(whole * unit, t, numbers[2:, :])
    return (label + _robust.cumulants(spanning * unit, t, xp.full_like(t, 0.5)))[:, None, :]


def _partners(codes: list[Host]) -> list[Host]:
    """In each of two samples, the rows that have a partner: the same place in the same cluster."""
    keys = []
    for own in codes:
        order = np.argsort(own, kind="stable")
        place = np.arange(len(own)) - np.searchsorted(own[order], own[order])
        keys.append(own * (len(codes[0]) + len(codes[1])) + place[np.argsort(order)])
    return list(np.intersect1d(keys[0], keys[1], return_indices=True)[1:])


def _pair_sums(x: Array, r: Array, numbers: Array) -> Array:
    xp = arrays.namespace(x)
    return xp.stack([xp.sum(v, axis=0) for v in (x * r, (x * r) ** 2, x * x, r * r)])


@dataclass(frozen=True)
class Clusters(Independent):
    """Its ``rows`` are held whole."""

    codes: list[Host]  # for each row of each part

    def _screened(self) -> Rows:
        """Rows whose score is S, and whose variance allows for what partners have in common.

        With s and d the sum and the difference of two partners' rows, over sqrt(2), their terms
        differ by x_s r_d + x_d r_s. Half of the partners give those to each sample.
        """
        partners = _partners(self.codes) if len(self.codes) == 2 else [np.empty(0)]
        if not len(partners[0]):
            return self.rows
        xp, whole, held = arrays.namespace(self.rows.like), self.rows.whole(), []

        def taken(side: int, rows: Host) -> list[Array]:
            index = arrays.indices(rows, self.rows.like)
            return [xp.take(x, index, axis=-2) for x in whole[side]]

        for side, sign in enumerate((0.5, -0.5)):
            (X1, R1), (X2, R2) = (taken(i, partners[i][side::2]) for i in (0, 1))
            alone = np.setdiff1d(np.arange(len(self.codes[side])), partners[side])
            chunks = (X1 + X2, sign * (R1 - R2)), (X1 - X2, sign * (R1 + R2)), taken(side, alone)
            held.append([(X, R) for X, R in chunks if X.shape[-2]])
        return self.rows.holding(held, local=True)

    @cached_property
    def _sorted(self) -> tuple[_Sorted, int]:
        """And the number of clusters that lie in one part."""
        like, codes = self.rows.like, np.concatenate(self.codes)
        part = np.repeat(np.arange(len(self.codes)), self.rows.counts)
        spans = np.bincount(np.concatenate([np.unique(own) for own in self.codes])) > 1
        order = np.lexsort([codes, spans[codes]])
        ends = np.flatnonzero(np.diff(codes[order], prepend=-1, append=-1))
        xp, index = arrays.namespace(like), arrays.indices([order, part[order]], like)
        whole = zip(*self.rows.whole(), strict=True)
        X, R = (xp.take(side_by_side(xp.concat(x, axis=-2)), index[0, :], axis=0) for x in whole)
        return _Sorted(X, R, index[1, :], arrays.indices(ends, like)), len(ends) - 1 - int(
            spans.sum()
        )

    def _over_clusters(self, pairs: Pairs, job: Any, *numbers: Host) -> Host:
        levels, (rows, inside), n = pairs.levels, self._sorted, sum(self.rows.counts)
        label, own = (
            self.by_part(pairs, np.stack(w))
            for w in (label_weights(levels)[0], scale_weights(levels))
        )
        mean = sum(g.sums.xr for g in levels) / n
        packed = np.stack([*label, *own, mean, *numbers, *_robust.labelling(levels)])
        work = partial(_on_terms, rows, job=job, inside=inside, parts=len(label))
        budget = self.rows.fit.budget
        most = max(min(_BLOCK, (budget.block(rows.X.dtype) or _BLOCK) * budget.width // 2) // n, 1)
        return terms.by_blocks(self.rows, pairs, packed, most, lambda block: [work(block)])[0]

    def _views(self, pairs: Pairs) -> tuple[Host, Host]:
        """S and V, in the label view and in the own view."""
        xr, xxrr = (np.stack([g.sums[i] for g in pairs.levels]) for i in (0, 1))
        S = np.sum(xr * [label_weights(pairs.levels)[0], scale_weights(pairs.levels)], axis=1)
        rounding = (_ROUNDINGS * arrays.epsilon(self.rows.like.dtype)) ** 2 * xxrr.sum(axis=0)
        return S, self._over_clusters(pairs, _variances) + rounding

    def candidates(self, count: int, progress: bool | None) -> Pairs:
        screened, wanted = self._screened(), min(PAIRS_A_NODE, self.rows.fit.budget.width)
        pairs = terms.strongest(screened, self.contrast, wanted, progress)
        if screened is not self.rows:
            unused = np.zeros((len(self.codes), len(pairs.test)))
            sums = terms.sums_over(self.rows, pairs, _pair_sums, unused)
            own = zip(pairs.levels, sums[self.contrast.level[0]], strict=True)
            pairs = pairs._replace(levels=[Level(Sums(*x), *g[1:]) for g, x in own])
        S, V = self._views(pairs)
        z2 = np.where(pairs.z2 > 0, ratio(S * S, V).min(axis=0), 0)
        return self.beyond_chance(pairs._replace(z2=z2).strongest(count), count)

    def log_pvalues(self, pairs: Pairs) -> Host:
        S, V = self._views(pairs)
        unit = ratio(np.sign(S), np.sqrt(V))

        def cumulants(at: Host, t: Host) -> Host:
            return self._over_clusters(pairs.at(at), _cumulants, unit[0, at], *t)

        # Each level's mean takes a cluster, and so does that of the terms. Large ones count more.
        sizes = np.bincount(np.concatenate(self.codes))
        left = max(1 - (len(pairs.levels) + 1) * np.sum((sizes / sizes.sum()) ** 2), 0)
        z = S * unit * np.sqrt(self.kept.min() * left)
        tail = np.maximum(saddlepoint.log_upper_tail(z[:1], cumulants)[0], special.log_ndtr(-z[1]))
        return np.minimum(tail + np.log(2), 0)
