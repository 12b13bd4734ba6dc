"""Bringing two samples to the same levels, so that their rows can be shuffled.

A difference in level would turn into a factor that all columns share. To take out each sample's
own mean has a fault too: one outlier moves the mean, and so marks every other row of its sample.
Huber's estimate is free of that, but goes column by column, and so blurs a close relation between
columns, which the means keep. Each estimate is therefore weighted by the other's covariance.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backend import arrays, linalg
from ..backend.arrays import Array, DType, Host
from ..backend.linalg import inverse_lengths, ratio
from ..data.group import AdjustedRows, Group, less_fit, pooled
from ..data.memory import Room
from ..data.storage.matrices import CHUNK, is_sparse, natural_dtype

_CLIP = 2  # mean absolute clipped residuals: 1.4 standard deviations of Gaussian noise
_STEPS = 8  # the bound shrinks in each, and 20 log-normal rows need this many
# Of Huber's variance. The means then prevail only where the columns explain nine tenths of a
# combination of them; at 1, skewed samples of 20 rows had false hits in up to 0.13 of scans.
_SHARE = 0.1
_PIECES = 4  # chunks to a p x p matrix, since a step holds about four at once
_LEAST_LENGTH = 1e-3  # of a unit column: less may be rounding, in float32


class _Design(NamedTuple):
    basis: Array  # orthonormal: the fit that the samples share, and then their difference
    difference: Array  # the last of those as they were at first, zero in the second sample


def _orthonormal(A: Array) -> tuple[Array, Array]:
    """A basis, zero beyond the rank; and the weights that make it of A's columns."""
    _, lengths, Vt = linalg.decompose(A, "svd", full_matrices=False)
    kept = arrays.namespace(A).astype(lengths > _LEAST_LENGTH, A.dtype)
    weights = Vt.mT * (kept / (lengths + (1 - kept)))[..., None, :]
    return A @ weights, weights


def _design(both: Group, Z: Array, count: int, strata: Host | None, dtype: DType) -> _Design:
    """The shared fit has the first sample's share of each row's stratum. That one column makes
    the difference one within strata, however many there are. Z is a basis of any covariates."""
    xp, first = arrays.namespace(both.like), np.arange(both.count) < count
    stratum = np.unique(0 * first if strata is None else strata, return_inverse=True)[1]
    share = (np.bincount(stratum, first) / np.bincount(stratum))[stratum]
    intercept = np.full(both.count, both.center / np.sqrt(both.count))
    columns = arrays.to_device(np.column_stack([first, share, intercept]), both.like, dtype)
    B = columns[:, 2:]
    if Z is not None:
        B = xp.concat([xp.broadcast_to(B, (*Z.shape[:-1], 1)), Z], axis=-1)
    shared, own = _orthonormal(xp.concat([B, columns[:, 1:2] * B], axis=-1))[0], columns[:, :1] * B
    apart, weights = _orthonormal(own - shared @ (shared.mT @ own))
    return _Design(xp.concat([shared, apart], axis=-1), own @ weights)


class _Fit:
    """The least squares fit of pooled rows on an orthonormal basis."""

    def __init__(self, rows: AdjustedRows, basis: Array) -> None:
        self.rows, self.basis, self.count = rows.rows, basis, basis.shape[-2]
        self.coef: Array = sum(part.mT @ x for x, part in self.rows.beside(basis))

    def residuals(self, further: Array = 0) -> Iterator[tuple[Array, Array]]:
        coef = self.coef + further
        return ((x - part @ coef, part) for x, part in self.rows.beside(self.basis))

    def huber(self) -> tuple[Array, Array]:
        """What Huber's fit adds to the coefficients, and each column's weight against that."""
        xp, further = arrays.namespace(self.basis), 0 * self.coef
        size: Array = sum(xp.sum(xp.abs(e), axis=-2, keepdims=True) for e, _ in self.residuals())
        for _ in range(_STEPS):
            bound, step, size, squares = size * (_CLIP / self.count), 0, 0, 0
            for e, part in self.residuals(further):
                e = xp.maximum(xp.minimum(e, bound), -bound)
                step, size = step + part.mT @ e, size + xp.sum(xp.abs(e), axis=-2, keepdims=True)
                squares = squares + xp.sum(e * e, axis=-2, keepdims=True)
            further = further + step
        return further, _SHARE * squares


def _towards_huber(X: _Fit, y: _Fit | None = None) -> list[Array]:
    """The weighted coefficients. A response follows X, as far as X explains it."""
    xp, (further, doubt) = arrays.namespace(X.basis), X.huber()
    ridge = arrays.epsilon(X.basis.dtype) ** 0.5  # for columns that are exactly dependent
    G = linalg.gram_of_chunks(X.coef[..., 0, :], (e for e, _ in X.residuals()))
    scale = inverse_lengths(linalg.diagonal(G))
    G = linalg.add_diagonal(linalg.scale_both_sides(G, scale), xp.full_like(scale, ridge))
    scale = scale[..., None, :]
    if y is not None:
        noise = linalg.joined((e for e, _ in y.residuals()), y.count)
        cross = sum(x.mT @ part for x, part in X.rows.beside(noise)) * scale.mT
        slopes = linalg.solve(G, cross)
    G = linalg.add_diagonal(G, (doubt * scale**2)[..., 0, :])
    further = further - doubt * scale * linalg.solve(G, (further * scale).mT).mT
    if y is None:
        return [X.coef + further]
    (own, doubt), followed = y.huber(), (further * scale) @ slopes
    left = xp.abs(xp.sum(noise**2, axis=-2) - xp.sum(cross * slopes, axis=-2))[..., None, :]
    weight = ratio(left, left + doubt)
    return [X.coef + further, y.coef + followed + weight * (own - followed)]


def aligned(
    pairs: Sequence[Sequence[Group]], strata: Host | None, dtype: DType, resistant: bool, room: Room
) -> Sequence[Sequence[Group]]:
    """(X1, X2) and any (y1, y2), less the difference of their intercepts and covariates' fits.

    Unless ``resistant``, that is by least squares, which needs no p x p matrix.
    """
    first = pairs[0][0]
    if not first.center and first.covariates is None:
        return pairs
    both, p = [pooled(pair) for pair in pairs], first.width
    both = both if any(map(is_sparse, first.rows.stores)) else room.loaded_if_small(both)
    most = max(p // _PIECES, linalg.within_room(first.like, CHUNK) // p)
    most = min(most, room.block_height(dtype) or CHUNK)
    rows = [group.in_blocks(most).adjusted(dtype) for group in both]
    basis, difference = _design(both[0], rows[0].basis, first.count, strata, dtype)
    fits = [_Fit(own, basis) for own in rows]
    coefs = _towards_huber(*fits) if resistant else [fit.coef for fit in fits]
    parts = difference[..., : first.count, :], difference[..., first.count :, :]

    def shifted(group: Group, part: Array, coef: Array) -> Group:
        step = partial(less_fit, coef[..., -difference.shape[-1] :, :])
        wider = min(dtype, natural_dtype(group.rows), key=arrays.epsilon)
        return group.with_rows(group.rows.map(step, part, is_sparse=False, dtype=wider))

    return [
        [shifted(group, part, coef) for group, part in zip(pair, parts, strict=True)]
        for pair, coef in zip(pairs, coefs, strict=True)
    ]
