"""The sketch's scores under many relabellings of whole subjects, as matrix products.

With each subject centred by itself, the pooled fit does not depend on the labels. Part d's share
of the scores is R_d'X_d, and a relabelling's scores are a weighted sum of those shares.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._backend import arrays, linalg
from .._backend.arrays import Array, Host
from .._fit.rows import Rows

_SHARES = 2**24  # numbers in the parts' shares for a block of tests, unless a limit says fewer


def _shares(rows: Rows, parts: Sequence[tuple[Array, Array]], tests: slice, every: Array) -> Array:
    """(..., tests, parts, features), with zeros for a feature that a test does not have."""
    factor, xp = rows.fit.factor, arrays.namespace(rows.like)
    shares = xp.stack([linalg.transposed(R[..., tests]) @ X for X, R in parts], axis=-2)
    kept = xp.astype(factor.testable, shares.dtype)[..., None, :]
    if rows.nodes is not None:
        nodes = every[tests]
        kept = kept * xp.astype(~linalg.one_hot(nodes, shares), shares.dtype)
        if (gamma := rows.gamma(nodes)) is not None:
            shares -= xp.take_along_axis(shares, nodes[:, None, None], axis=-1) * gamma[:, None, :]
    shares *= kept[..., None, :]
    return shares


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


@arrays.compiled("first")
def _scatter(shares: Array, weights: Array, *, first: int) -> Array:
    """Each sample's sum of squared shares, about its parts' ``weights`` of their total."""
    xp, sums = arrays.namespace(shares), []
    for cut in (slice(0, first), slice(first, None)):
        own = shares[..., cut, :]
        own = own - weights[cut, None] * xp.sum(own, axis=-2, keepdims=True)
        sums.append(xp.sum(own * own, axis=(-2, -1))[..., None] / (1 - xp.sum(weights[cut] ** 2)))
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
    """``sizes`` are those of each sample's parts, in the order of its rows."""

    def __init__(self, rows: Rows, sizes: Sequence[Host], paired: bool, listed: int) -> None:
        self.design: dict[str, Any] = {"first": len(sizes[0]), "paired": paired}
        self.rows, self.listed, self.parts = rows, listed, []
        self.nodes = None if rows.nodes is None else arrays.indices(rows.nodes, rows.like)
        for side, own in enumerate(sizes):
            X, R = rows.whole(side)
            self.parts += [(X[..., cut, :], R[..., cut, :]) for cut in linalg.runs(own)]
        xp = arrays.namespace(X)
        self.weights = arrays.to_device(np.concatenate([own / own.sum() for own in sizes]), X)
        self.squares = xp.stack([xp.sum(x * x, axis=-2) for x, _ in self.parts], axis=-2)
        numbers = min(rows.fit.budget.block(X.dtype) or _SHARES, _SHARES // X.shape[-1])
        step = max(numbers // (len(self.parts) * int(np.prod(X.shape[:-2]))), 1)
        self.blocks = linalg.pieces(rows.tests, step)

    def part_squares(self) -> Host:
        """Each part's sum of squares, over all features."""
        squares = arrays.fetch(arrays.namespace(self.squares).sum(self.squares, axis=-1))[0]
        return squares.reshape(-1, len(self.parts)).sum(axis=0)

    def __call__(self, weights: Host, dense: bool) -> tuple[Host, Host]:
        """The largest |score| and, if ``dense``, the sum of squares: (-1, labellings, ..., tests).

        With them, each test's strongest features under the first labelling, their |scores|,
        their ``_precision``, and the test's two ``_scatter``.
        """
        W, xp = arrays.to_device(weights, self.rows.like), arrays.namespace(self.rows.like)
        largest, squares, pairs = [], [], []
        for block in self.blocks:
            shares = _shares(self.rows, self.parts, block, self.nodes)
            for tests, across in _tiles(shares, len(weights)):
                own = shares[..., tests, :, :]
                largest.append(xp.concat([_largest(W[cut, :], own) for cut in across], axis=-1))
            squares += [_sum_of_squares(W, shares)] if dense else []
            at, top = linalg.largest(xp.abs(W[0, :] @ shares), min(self.listed, shares.shape[-1]))
            precision = _precision(shares, self.squares[..., None, :, :], at, **self.design)
            scatter = _scatter(shares, self.weights, first=self.design["first"]) + 0 * top
            pairs.append(xp.concat([xp.stack([xp.astype(at, top.dtype), top, precision]), scatter]))
        strongest, *each = arrays.fetch(
            *(xp.concat(x, axis=-2) for x in (pairs, largest, squares) if x)
        )
        return np.moveaxis(np.stack(each), -1, 1), strongest
