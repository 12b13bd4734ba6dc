"""The robust dense test, for independent rows. dense_sums.py has its sums."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from .._notes import Note
from ..backend import arrays, linalg
from ..backend.arrays import Array, Host
from ..backend.linalg import ratio, total
from ..core import tails
from ..core.factorisation import Factorisation
from ..core.residuals import ResidualRows
from ..core.scores import Scores
from ..data.rows import Terms, added
from . import dense_sums

# The variance is a sum over all pairs of rows. One row of each pair is among this many *anchors*,
# or a third of the features if that is more: the heaviest rows, and others that stand for the rest.
_ANCHORS, _FEATURES_AN_ANCHOR = 1024, 3
# Fitting covariates spreads each large row over the others, where this test misses it. That is
# harmless while they leave this share of the rows, or the terms have this kurtosis at most.
_FEW_COVARIATES, _HEAVY = 0.9, 1.2
_SPREAD_TAILS = (
    "the tails are heavy, and the covariates take over a tenth of a sample's rows.",
    "The sparse test allows for that.",
)
_MOST_ROWS = 4096  # that meet the anchors at once


class _Piece(NamedTuple):
    side: int
    cut: slice  # of both samples' rows
    X: Array
    R: Array


class _RowSums(NamedTuple):
    """Those of `dense_sums.row_sums`, and each row's largest r^2. They are (..., n)."""

    length: Host
    leverage: Host
    in_first: Host
    left: Host
    typical: Host
    largest: Host


def _anchors(weight: Host, most: int) -> tuple[Host, Host]:
    """The anchors in their order, and whether each stands for itself alone."""
    order = np.argsort(-weight, kind="stable")
    if len(order) <= most:
        return np.arange(len(order)), np.ones(len(order), bool)
    heavy, light = np.split(order, [most // 2])
    chosen = np.sort([*heavy, *light[np.linspace(0, len(light) - 1, most // 2).astype(int)]])
    return chosen, np.isin(chosen, heavy)


@dataclass(frozen=True)
class _Dense:
    rows: ResidualRows
    fit: Factorisation

    @property
    def weights(self) -> tuple[float, float]:
        """b - pi."""
        pi = self.rows.counts[0] / sum(self.rows.counts)
        return 1 - pi, -pi

    def _narrow(self, x: Array) -> Array:
        return arrays.namespace(x).astype(x, self.rows.like.dtype, copy=False)

    def _pieces(self) -> Iterator[_Piece]:
        start, block = 0, self.fit.block_height
        most = min(_MOST_ROWS, max(block // 2, 1)) if block else _MOST_ROWS
        for side in (0, 1):
            for X, R in self.rows.chunks(side):
                for cut in linalg.pieces(X.shape[-2], most):
                    at = slice(start + cut.start, start + cut.stop)
                    yield _Piece(side, at, X[..., cut, :], R[..., cut, :])
                start += X.shape[-2]

    def _Y(self, piece: _Piece) -> Array:
        counted = self._narrow(self.fit.factor.testable)[..., None, :]
        return piece.X * (counted * self.weights[piece.side])

    def row_sums(self) -> _RowSums:
        factor, xp, found = self.fit.factor, arrays.namespace(self.rows.like), []
        Ga, counted, inflation = map(self._narrow, (factor.Ga, factor.testable, factor.inflation))
        nodes = self.rows.nodes
        every = nodes is not None and np.array_equal(nodes, np.arange(self.fit.width))
        omega = None if every else linalg.upper_syrk(self._narrow(factor.U))
        for side, _, X, R in self._pieces():
            V = R * xp.sqrt(inflation) if omega is None else X @ omega
            sums = dense_sums.row_sums(X, V, Ga, factor.sign, counted, inflation, first=not side)
            found.append(xp.concat([sums, linalg.largest_magnitude(R)[None, ...] ** 2]))
        return _RowSums(*arrays.fetch(xp.concat(found, axis=-1))[0])

    def mean(self, sums: _RowSums, a: Host, squares: Host) -> Host:
        """That of r'K r for any two variances, from each sample's |r|^2 as (..., 2, tests)."""
        inside = np.repeat(np.eye(2), self.rows.counts, axis=1)
        free = np.stack(np.broadcast_arrays(*self.fit.columns.free), axis=-2)
        # Row g has the sums of (M * M)[i, l] over the rows i of sample g.
        N = inside * (free / inside.sum(axis=1)[:, None] - 2 * sums.leverage[..., None, :])
        N += np.stack([sums.in_first, sums.leverage - sums.in_first], axis=-2)
        delta = np.linalg.pinv(N @ inside.T) @ (inside @ sums.left[..., None] - N @ a[..., None])
        return np.asarray(np.sum(delta * squares, axis=-2))

    def centring(self, sums: _RowSums) -> Host:
        """What the intercepts add to the mean of r'K r, if rows of high leverage lie to one side.

        Fitting them acts as if each row were shifted by m, the sum of leverage times x over the
        free rows. ``mean`` has allowed for that only where all rows have one size of noise.
        """
        leverage = arrays.to_device(sums.leverage / self.fit.columns.m, self.rows.like)[
            ..., None, :
        ]
        counted = self._narrow(self.fit.factor.testable)[..., None, :]
        m = total(leverage[..., p.cut] @ p.X for p in self._pieces()) * counted
        along = total((m @ p.X.mT) @ (p.R * p.R) for p in self._pieces())
        found = arrays.fetch(along[..., 0, :] + linalg.dot(m, m))[0]
        return np.asarray(-2 * np.prod(self.weights) * found)

    def _columns(self, piece: _Piece, typical: Array, nodes: Array | None) -> list[Array]:
        """Y; each test's r^2, and last a typical test's; and each node's own column of Y."""
        xp, Y = arrays.namespace(piece.X), self._Y(piece)
        last = typical[..., piece.cut, None]
        own = [] if nodes is None else [xp.concat([xp.take(Y, nodes, axis=-1), 0 * last], axis=-1)]
        return [Y, xp.concat([piece.R * piece.R, last], axis=-1), *own]

    def variances(self, sums: _RowSums, a: Host, typical: Array) -> Host:
        """2 w'(K * K) w for each test's w = r^2, but no less than that of a typical test."""
        like, width = self.rows.like, self.fit.width
        xp, heaviness = arrays.namespace(like), (a * sums.largest).reshape(-1, a.shape[-1]).sum(0)
        chosen, alone = _anchors(heaviness, max(_ANCHORS, width // _FEATURES_AN_ANCHOR))
        index, lengths = arrays.indices(chosen, like), arrays.to_device(a, like)[..., None, :]
        kinds = arrays.to_device(1.0 * np.stack([alone, ~alone]), like)
        nodes = None if self.rows.nodes is None else arrays.indices(self.rows.nodes, like)
        found = []
        block = self.fit.block_height
        for cut in linalg.pieces(len(chosen), min(block, width) if block else len(chosen)):
            held, at = [], index[cut]
            for piece in self._pieces():
                low, high = np.searchsorted(chosen[cut], [piece.cut.start, piece.cut.stop]).tolist()
                if low < high:
                    own = at[low:high] - piece.cut.start
                    X, R = (xp.take(x, own, axis=-2) for x in piece[2:])
                    some = piece._replace(cut=slice(None), X=X, R=R)
                    held.append(self._columns(some, xp.take(typical, at[low:high], axis=-1), nodes))
            Y, W, own, *_ = [xp.concat(x, axis=-2) for x in zip(*held, strict=True)] + [None]

            def with_rows(piece: _Piece, Y: Array = Y, at: Array = at) -> Terms:
                rows, weights, own, *_ = *self._columns(piece, typical, nodes), None
                pairs = dense_sums.pair_sums(Y, at - piece.cut.start, rows, weights, own)
                return lengths[..., piece.cut] @ weights, *pairs

            mass, *pairs = reduce(added, map(with_rows, self._pieces()))
            terms = dense_sums.by_anchor(pairs, W, own), linalg.dot(Y, Y)[..., None] * W
            found.append(xp.stack([kinds[:, cut] @ x for x in terms]))
        (terms, masses), mass = arrays.fetch(sum(found), mass)
        # The sampled anchors stand for all that the heavy ones leave of the sum of |y|^2 w.
        rest = terms[..., 1, :] * ratio(mass[..., 0, :] - masses[..., 0, :], masses[..., 1, :])
        variances = 2 * (terms[..., 0, :] + rest)
        # The typical w is made of Y's own columns, which adds to its variance if they are few.
        floor = (width - (nodes is not None)) * width / (width + 2) ** 2
        return np.maximum(variances[..., :-1], floor * variances[..., -1:])

    def spectrum(self, typical: Array) -> tuple[Host, Host]:
        """The weights of the chi-squares that a typical test's statistic is a sum of; how often."""
        xp, n = arrays.namespace(typical), sum(self.rows.counts)
        scaled = (self._Y(p) * xp.sqrt(n * typical[..., p.cut, None]) for p in self._pieces())
        row = xp.zeros_like(next(self._pieces()).X[..., 0, :])
        found = arrays.fetch(dense_sums.spectrum(linalg.gram_of_chunks(row, scaled)))[0]
        weights, counts = tails.lumped_spectrum(found, n)
        zeros = np.maximum(n - counts.sum(axis=-1, keepdims=True), 0)
        weights = np.concatenate([weights, 0 * zeros], axis=-1) - found[..., :1] / n
        return weights, np.concatenate([counts, zeros], axis=-1)


@arrays.compiled()
def _score_sums(counted: Array, nodes: Array, gamma: Array, X: Array, R: Array) -> Terms:
    """R'X; and each test's sums of r^2, of r^2 |x|^2 and of |x|^2, over its own columns."""
    xp, X = arrays.namespace(X), X * counted[..., None, :]
    xr, lengths = linalg.transposed(R) @ X, linalg.dot(X, X)[..., None]
    if nodes is not None:
        own = xp.take(X, nodes, axis=-1)
        if gamma is not None:  # the columns are then x_k - gamma_k x_own
            gamma = linalg.zero_at(gamma * counted, nodes)
            xr -= gamma * xp.sum(own * R, axis=0)[:, None]
            lengths = lengths - own * (2 * (X @ gamma.mT) - own * linalg.dot(gamma, gamma))
        xr, lengths = linalg.zero_at(xr, nodes), lengths - own * own
    return xr, xp.stack([xp.sum(x, axis=-2) for x in (R * R, R * R * lengths, lengths + 0 * R)])


def _energy(rows: ResidualRows) -> tuple[Host, Host, float]:
    """Each test's sum of squared scores less each row's product with itself; the (..., 2, tests)
    sums of squared residuals; and a typical test's kurtosis, in the sample where it is larger."""
    like, pi, found = rows.like, rows.counts[0] / sum(rows.counts), []
    counted = arrays.namespace(like).astype(rows.fit.factor.testable, like.dtype)
    cuts = linalg.pieces(rows.tests, rows.tests if like.ndim > 2 else rows.tests_at_once)
    every = np.arange(rows.tests, dtype=arrays.index_dtype(like))
    tests = [None] if len(cuts) == 1 else arrays.send_parts(every, cuts, like)
    own = None if rows.nodes is None else rows.nodes.astype(every.dtype)
    for some, nodes in zip(
        tests,
        [None] * len(cuts) if own is None else arrays.send_parts(own, cuts, like),
        strict=True,
    ):
        task = partial(_score_sums, counted, nodes, rows.gamma(nodes))
        (xr, first), (_, second) = rows.total(task, some)
        found.append([linalg.dot(xr, xr), first, second])
    scores, *sums = arrays.fetch_joined(found)
    squares, terms, lengths = np.stack(sums, axis=-2)
    kurtosis = ratio(terms, squares * lengths) * np.array(rows.counts)[:, None]
    energy = scores - (1 - pi) ** 2 * terms[..., 0, :] - pi**2 * terms[..., 1, :]
    return (
        energy,
        squares,
        float(np.median(np.moveaxis(kurtosis, -2, 0).reshape(2, -1), axis=1).max()),
    )


def scores(
    rows: ResidualRows, by_test: Callable[[Host], Host], sizes: Scores, center: bool
) -> tuple[Host, Host, list[str]]:
    """Each test's standard score and its log p-value; and any warning, should one be rejected."""
    free = [np.min(own) for own in rows.fit.columns.free]
    kept = np.divide(free, np.subtract(rows.counts, center)).min()
    dense = _Dense(rows, rows.fit)
    sums = dense.row_sums()
    a = sums.length * np.repeat(np.square(dense.weights), rows.counts)
    typical = arrays.to_device(sums.typical / sums.typical.sum(-1, keepdims=True), rows.like)
    energy, squares, kurtosis = _energy(rows)
    excess = energy - dense.mean(sums, a, squares)
    spread = np.sqrt(dense.variances(sums, a, typical))
    # The shift widens the statistic too, and most of all where one factor holds all the variance.
    added = np.maximum(dense.centring(sums), 0) if center else 0
    z = ratio(excess - added, spread + np.sqrt(2) * added) * kept
    weights, counts = (x[..., None, :] for x in dense.spectrum(typical))
    found = z, tails.log_chi_squares_sf(z, weights, counts)
    z, log_p = (np.where(sizes.tested, by_test(x), np.nan) for x in found)
    doubted = kept < _FEW_COVARIATES and kurtosis > _HEAVY
    return z, log_p, [Note(*_SPREAD_TAILS, false_hits=True)] if doubted else []
