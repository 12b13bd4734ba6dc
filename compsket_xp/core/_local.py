"""Local sketches: a test is sketched against its own few neighbours, rather than all features.

Forward selection chooses them on the pooled rows. Vectors over the rows of both samples are stored
as rows here: ``features`` is X', with rows of unit length.
"""

from collections.abc import Callable
from typing import NamedTuple

from .._backend import linalg
from .._backend.arrays import Array, compiled, device, epsilon, namespace, places
from .._backend.linalg import inverse_lengths
from ._factor import LocalFactor, rounding_floor
from ._shapes import PxN, PxP, Q, QxK, QxN, QxP
from ._sketches import Block

# A share of a unit length below this many roundings is what cancellation leaves of nothing.
NOTHING_LEFT = 256


class Neighbors(NamedTuple):
    """One row a test."""

    index: Array  # (tests, steps): the features in the order chosen, then -1
    residual: Array  # (tests, n)
    basis: Array | None  # orthonormal rows that span them, then perhaps zeros


@compiled("count")
def most_correlated(residual: QxN, features: PxN, own: Q, *, count: int) -> QxK:
    """The features most correlated with each residual. A test's ``own`` is not among them."""
    xp = namespace(residual)
    at = linalg.largest(xp.abs(residual @ features.mT), count + 1)[0]
    return xp.where(at == own[:, None], xp.full_like(own[:, None], -1), xp.astype(at, own.dtype))


def _in_strips(function: Callable[..., Array], each: int, most: int, *rows: Array) -> Array:
    """``function`` of a few tests at a time, as it reads so many numbers for ``each``."""
    xp, cuts = namespace(rows[0]), linalg.pieces(rows[0].shape[0], max(most // each, 1))
    return xp.concat([function(*(x[cut, ...] for x in rows)) for cut in cuts])


def _gathered(features: PxN, index: QxK) -> Array:
    xp = namespace(index)
    return xp.reshape(xp.take(features, xp.reshape(index, (-1,)), axis=0), (*index.shape, -1))


@compiled("steps", "with_basis", "most")
def forward_selection(
    y: QxN,
    features: PxN,
    G: PxP | None,
    candidates: QxK,
    rule: Array,
    *,
    steps: int,
    with_basis: bool,
    most: int,
) -> Neighbors:
    """Add the best of each unit y's ``candidates`` (-1 for none) while its t^2 reaches a bar.

    ``rule`` holds that bar, and the degrees of freedom before the first step. This is a pivoted
    Cholesky factorisation of the candidates' Gram matrix. Each of its rows is kept beside the
    weights that make the matching orthonormal vector out of the candidates. ``G``, the Gram
    matrix of all features, may be given to save reading their rows. About ``most`` numbers of
    those are read at once.
    """
    xp, (tests, count) = namespace(y), candidates.shape
    index = xp.maximum(candidates, xp.zeros_like(candidates))

    def products(index: QxK, y: QxN) -> Array:
        Z = _gathered(features, index)
        return xp.concat([Z @ Z.mT, Z @ y[..., None]], axis=-1)

    def combined(weights: Array, index: QxK) -> Array:
        if G is None:
            return weights @ _gathered(features, index)
        return linalg.stack_times(weights @ xp.astype(linalg.one_hot(index, G), y.dtype), features)

    if G is None:
        gram = _in_strips(products, count * y.shape[1], most, index, y)
        gram, Zy = gram[..., :count], gram[..., count]
    else:
        pairs = xp.reshape(index[..., None] * G.shape[0] + index[:, None, :], (-1,))
        gram = xp.reshape(xp.take(xp.reshape(G, (-1,)), pairs), (tests, count, count))
        Zy = xp.take_along_axis(y @ features.mT, index, axis=-1)
    zero, floor = xp.zeros_like(Zy), NOTHING_LEFT * epsilon(y.dtype)
    left = xp.where(candidates >= 0, xp.linalg.diagonal(gram), zero)
    rss, coef, done = zero[:, :1] + 1, zero, xp.concat([zero, zero], axis=-1)[:, None, :]
    going, chosen, taken = rss > 0, [], []
    for step in range(steps):
        gains = xp.where(left > floor, Zy * Zy / left, zero)
        at = xp.argmax(gains, axis=-1, keepdims=True)
        gain, length, along = (xp.take_along_axis(x, at, axis=-1) for x in (gains, left, Zy))
        significant = (rule[1] - (step + 1)) * gain >= rule[0] * (rss - gain)
        going = going & significant & (gain > 0) & (rss > floor)
        own = xp.take_along_axis(gram, at[..., None], axis=-2)[:, 0, :]
        row = xp.concat([own, xp.astype(linalg.one_hot(at[:, 0], zero), y.dtype)], axis=-1)
        row = row - (xp.take_along_axis(done, at[..., None], axis=-1).mT @ done)[:, 0, :]
        weight = xp.where(going, 1 / xp.sqrt(length), zero[:, :1])
        row, along = row * weight, along * weight
        done = xp.concat([done, row[:, None, :]], axis=-2)
        Zy, left = Zy - along * row[:, :count], left - row[:, :count] ** 2
        rss, coef = rss - along**2, coef + along * row[:, count:]
        feature = xp.take_along_axis(candidates, at, axis=-1)
        chosen.append(xp.where(going, feature, xp.full_like(feature, -1)))
        taken.append(xp.where(going, at, xp.full_like(at, count)))
        if (unfinished := places(going)) is not None and not len(unfinished):
            break
    # Only the chosen have weight. A step that was not taken points to a last column of zeros.
    weights = coef[:, None, :]
    weights = xp.concat([weights, done[:, 1:, count:]], axis=1) if with_basis else weights
    weights = xp.concat([weights, xp.zeros_like(weights[..., :1])], axis=-1)
    at = xp.concat(taken, axis=-1)
    weights = xp.take_along_axis(
        weights, xp.broadcast_to(at[:, None, :], (*weights.shape[:2], len(taken))), axis=-1
    )
    index = xp.concat(chosen + [xp.full_like(chosen[0], -1)] * (steps - len(chosen)), axis=-1)
    used, each = xp.abs(index[:, : len(taken)]), len(taken) * features.shape[1 if G is None else 0]
    made = _in_strips(combined, each, most, weights, used)
    return Neighbors(index, y - made[:, 0, :], made[:, 1:, :] if with_basis else None)


@compiled()
def coefficients(y: QxN, features: PxN, index: QxK) -> QxP:
    """Those of each y on its neighbours ``index``, and 0 for all other features."""
    xp = namespace(y)
    chosen = xp.astype(linalg.one_hot(index, features.mT), y.dtype)
    Z, steps = linalg.stack_times(chosen, features), index.shape[-1]
    unused = (
        xp.eye(steps, dtype=y.dtype, device=device(y)) * xp.astype(index < 0, y.dtype)[..., None]
    )
    return (linalg.solve(Z @ Z.mT + unused, Z @ y[..., None]).mT @ chosen)[:, 0, :]


@compiled()
def sketches(neighbors: Neighbors, factor: LocalFactor, norm: Q, nodes: Q | None) -> Block:
    """W is D', and z the response, once the neighbours are projected out of both.

    D' is 2 (1 - f) x in sample 1 and -2 f x in sample 2, with f sample 1's share of |x|^2.
    As in a full scan, a node's row of W that lies along z is kept apart.
    """
    xp, r = namespace(norm), neighbors.residual
    r = r * inverse_lengths(linalg.dot(r, r))[:, None]
    assert neighbors.basis is not None
    basis = (
        neighbors.basis if nodes is None else xp.concat([neighbors.basis, r[:, None, :]], axis=1)
    )
    fitted = linalg.stack_times(basis, factor.D.mT)
    h = factor.h - xp.sum(fitted * fitted, axis=-2)
    h, Wz = xp.maximum(h, rounding_floor(factor.error, factor.h)), r @ factor.D.mT
    p = xp.zeros_like(norm) + xp.sum(factor.testable) - float(nodes is not None)
    return Block(
        Wz if nodes is None else linalg.zero_at(Wz, nodes), h, norm, p, nodes, None, fitted
    )
