"""The sketch's scores under many relabellings of whole subjects, as matrix products.

With each subject centred by itself, the pooled fit does not depend on the labels. Part d's share
of the scores is R_d'X_d, and a relabelling's scores are a weighted sum of those shares.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._fit.rows import HeldRows, SourceRows, Tests
from .._input.design import Units
from .._memory import SMALLEST_BLOCK
from ..backend import arrays, linalg
from ..backend.arrays import Array, Bound, Host
from ..backend.linalg import ratio

_SHARES = 2**24  # numbers in the parts' shares for a block of tests, unless a limit says fewer
_SHARE_COPIES = 3  # of one test's shares: as they are summed, stacked and weighted


class Strongest(NamedTuple):
    """Each test's strongest pairs under the data's own labelling, as (..., tests, listed)."""

    feature: Host
    comparison: Host
    score: Host  # signed
    precision: Host  # for two samples: the difference over its jackknife standard error
    # (..., tests): the variance of a score if each sample's subjects varied as they seem to, over
    # the variance that relabelling gives it. It is that of the comparison where it is largest.
    inflation: Host


def _share(part: int, X: Array, R: Array) -> list[Array]:
    return [linalg.transposed(R) @ X, arrays.namespace(X).sum(X * X, axis=-2)]


@arrays.compiled()
def _largest(weights: Array, shares: Array) -> Array:
    return linalg.largest_magnitude(weights @ shares)


@arrays.compiled()
def _sum_of_squares(weights: Array, shares: Array) -> Array:
    return arrays.namespace(shares).sum((weights @ (shares @ shares.mT)) * weights, axis=-1)


@arrays.compiled("first", "paired")
def _precision(shares: Array, squares: Array, at: Array, *, first: int, paired: bool) -> Array:
    """The difference of the samples' slopes at these features, over its jackknife standard error.

    ``squares`` are each part's of each feature, and the ``first`` parts are sample 1's.
    """
    xp, slopes, pulls = arrays.namespace(shares), [], []
    xr, xx = (
        xp.take_along_axis(xp.broadcast_to(x, shares.shape), at[..., None, :], axis=-1)
        for x in (shares, squares)
    )
    for cut in (slice(0, first), slice(first, None)):
        own, total = xx[..., cut, :], xp.sum(xx[..., cut, :], axis=-2, keepdims=True)
        slopes.append(xp.sum(xr[..., cut, :], axis=-2, keepdims=True) / total)
        pull = (xr[..., cut, :] - slopes[-1] * own) / (total - own)  # of leaving the part out
        pulls.append(pull * math.sqrt(1 - 1 / own.shape[-2]))
    pull = pulls[0] - pulls[1] if paired else xp.concat(pulls, axis=-2)
    return xp.abs(slopes[0] - slopes[1])[..., 0, :] / xp.sqrt(xp.sum(pull * pull, axis=-2))


@arrays.compiled("counts")
def _scatter(shares: Array, weights: Array, *, counts: tuple[int, ...]) -> Array:
    """(samples, ..., tests): each one's sum of squared shares, about its parts' ``weights`` of
    their total. It is 0 for a sample of one part."""
    xp, sums = arrays.namespace(shares), []
    for cut in linalg.runs(counts):
        own = shares[..., cut, :]
        own = own - weights[cut, None] * xp.sum(own, axis=-2, keepdims=True)
        sums.append(ratio(xp.sum(own * own, axis=(-2, -1)), 1 - xp.sum(weights[cut] ** 2)))
    return xp.stack(sums)


def _tiles(shares: Array, count: int) -> Iterator[tuple[slice, list[slice]]]:
    """Slices of the tests, each with slices of the ``count`` relabellings, to work on at once."""
    tests = shares.shape[-3]
    row = int(np.prod(shares.shape[:-3])) * shares.shape[-1]
    height = max(linalg.product_tile(shares) // row, 1)
    across = linalg.pieces(count, height)
    step = max(height // count, 1)
    return ((cut, across) for cut in linalg.pieces(tests, step))


class RelabelledScores:
    """The rows of each sample must be in the order of its parts."""

    def __init__(self, rows: HeldRows | SourceRows, subjects: Units, listed: int) -> None:
        self.subjects, self.listed = subjects, listed
        budget, parts = rows.fit.budget, len(subjects.sizes) * int(np.prod(rows.like.shape[:-2]))
        budget.with_rows(_SHARE_COPIES * max(parts - SMALLEST_BLOCK, 0)).require(rows.like.dtype)
        most = min(budget.block(rows.like.dtype) or _SHARES, _SHARES // budget.width)
        self.blocks = linalg.pieces(rows.tests, max(most // parts, 1))
        if isinstance(rows, SourceRows) and len(self.blocks) > 1 and budget.can_spare(rows.nbytes):
            rows = rows.in_memory(1, "Relabelling")  # each block of tests would take a pass
        self.sizes = [subjects.sizes[cut] for cut in linalg.runs(subjects.counts)]
        self.rows = rows.in_parts(self.sizes)
        self.nodes = None if rows.nodes is None else arrays.indices(rows.nodes, rows.like)
        self.fractions = arrays.to_device(
            np.concatenate([n / n.sum() for n in self.sizes]), rows.like
        )
        self.squares: Array = None  # (..., parts, features), once a pass has been made

    def _shares(self, tests: slice) -> Array:
        """(..., tests, parts, features), with zeros for a feature that a test does not have."""
        rows, xp = self.rows, arrays.namespace(self.rows.like)
        chosen: Tests = tests if len(self.blocks) > 1 else None
        if chosen and self.nodes is not None and arrays.compiles(rows.like):
            chosen = arrays.indices(np.arange(tests.start, tests.stop), rows.like)
        each = zip(*rows.total(Bound(_share), chosen), strict=True)
        shares, self.squares = (xp.stack(own, axis=-2) for own in each)
        kept = xp.astype(rows.fit.factor.testable, shares.dtype)[..., None, :]
        if self.nodes is not None:
            nodes = self.nodes[tests]
            kept = kept * xp.astype(~linalg.one_hot(nodes, shares), shares.dtype)
            if (gamma := rows.gamma(nodes)) is not None:
                own = xp.take_along_axis(shares, nodes[:, None, None], axis=-1)
                shares -= own * gamma[:, None, :]
        shares *= kept[..., None, :]
        return shares

    def part_squares(self) -> Host:
        """Each part's sum of squares, over all features."""
        squares = arrays.fetch(arrays.namespace(self.squares).sum(self.squares, axis=-1))[0]
        return squares.reshape(-1, len(self.subjects.sizes)).sum(axis=0)

    def _strongest(self, weights: Array, shares: Array) -> Array:
        """(3, ..., tests, listed): places among all comparisons' features; scores; precisions."""
        xp, counts = arrays.namespace(shares), self.subjects.counts
        scores = xp.reshape(weights @ shares, (*shares.shape[:-2], -1))
        at = linalg.largest(xp.abs(scores), min(self.listed, shares.shape[-1]))[0]
        precision = top = xp.take_along_axis(scores, at, axis=-1)
        if len(counts) == 2:
            squares, paired = self.squares[..., None, :, :], self.subjects.paired
            precision = _precision(shares, squares, at, first=counts[0], paired=paired)
        return xp.stack([xp.astype(at, top.dtype), top, precision])

    def _inflation(self, scatter: Host, weights: Host) -> Host:
        """``Strongest.inflation``, from the ``_scatter`` and the data's own weights."""
        squared = weights[:, np.cumsum(self.subjects.counts) - 1] ** 2
        own = np.tensordot(squared / self.subjects.sizes.sum(), scatter, 1)
        return np.asarray(own.max(axis=0) / scatter.sum(axis=0))

    def __call__(self, weights: Host, dense: bool) -> tuple[Host, Strongest]:
        """For (labellings, comparisons, parts) weights, the first of which are the data's own.

        The statistics are (1 or 2, labellings, ..., tests): each test's largest |score| and, if
        ``dense``, its sum of squared scores.
        """
        (count, comparisons, parts), like = weights.shape, self.rows.like
        W, xp = arrays.to_device(weights.reshape(-1, parts), like), arrays.namespace(like)
        largest, squares, pairs, scatter = [], [], [], []
        for block in self.blocks:
            shares = self._shares(block)
            for tests, across in _tiles(shares, count * comparisons):
                own = shares[..., tests, :, :]
                largest.append(xp.concat([_largest(W[cut, :], own) for cut in across], axis=-1))
            squares += [_sum_of_squares(W, shares)] if dense else []
            pairs.append(self._strongest(W[:comparisons, :], shares))
            scatter.append(_scatter(shares, self.fractions, counts=self.subjects.counts)[..., None])
        found = (xp.concat(x, axis=-2) for x in (pairs, scatter, largest, squares) if x)
        (at, score, precision), spread, *each = arrays.fetch(*found)
        comparison, feature = np.divmod(at.astype(int), self.rows.fit.budget.width)
        inflation = self._inflation(spread[..., 0], weights[0])
        values = np.stack(each).reshape(len(each), *each[0].shape[:-1], count, comparisons)
        strongest = Strongest(feature, comparison, score, precision, inflation)
        return np.moveaxis(values.max(axis=-1), -1, 1), strongest
