"""The sparse scan of shuffled rows, without a new factorisation.

Shuffling leaves the Gram matrix about the grand mean as it is. Centring the two new samples
takes one direction from it, which changes its inverse by a term of rank one.
"""

from typing import NamedTuple

from .._backend import linalg
from .._backend.arrays import Array, compiled, device, epsilon, namespace
from ._factor import condition, rounding_floor
from ._shapes import N, NxP, One, P, PxP, Q, QxN, QxP

_CONTENDERS = 3  # features of a node: more would not all tie to within rounding
_LEAST_WITHIN = 1e-2  # the update divides by the within-sample share, so this costs two digits


class Pooled(NamedTuple):
    inverse: Array  # (p, p): of the scaled Gram matrix of all rows
    error: Array  # (1,)


@compiled()
def pool(gram: PxP, scale: P) -> Pooled:
    U = linalg.inverse_root(linalg.scale_both_sides(gram, scale))
    return Pooled(linalg.upper_syrk(U), epsilon(U.dtype) * condition(U)[1])


def _update(pooled: Pooled, shift: P) -> tuple[P, P, One]:
    """The inverse gains v v'. Returns v, the new inverse's diagonal, and the share left within."""
    xp, image = namespace(shift), shift @ pooled.inverse
    within = 1 - linalg.dot(image, shift)[..., None]
    v = image / xp.sqrt(within)
    return v, xp.linalg.diagonal(pooled.inverse) + v**2, within


@compiled()
def largest_f2(
    pooled: Pooled, Ga: PxP, shift: P, rows: NxP | None, duals: NxP | None
) -> tuple[P, P, P, One]:
    """Each node's largest f^2 and |z|; H's diagonal; and a positive number if they can be trusted.

    ``Ga`` is the Gram matrix of the new base sample and ``shift`` the direction taken out. Leading
    axes are shuffles. With fewer rows than columns it is cheaper to work from that sample's centred
    ``rows`` and their ``duals``, the uncentred rows times the inverse.
    """
    xp, (v, inflation, within) = namespace(Ga), _update(pooled, shift)
    left, right = (Ga, pooled.inverse) if rows is None or duals is None else (rows.mT, duals)
    diagonal, Gv, h, top = xp.linalg.diagonal(Ga), (Ga @ v[..., None]), [], xp.zeros_like(v)
    every = xp.arange(Ga.shape[-1], device=device(Ga))
    for cut in linalg.panels(Ga.shape[-1]):
        product = left[..., cut, :] @ right  # these features' rows of Ga times the inverse
        product += Gv[..., cut, :] * v[..., None, :]
        h.append(4 * (diagonal[..., cut] - linalg.dot(product, Ga[..., cut, :])))
        product *= product
        product /= h[-1][..., None]
        top = xp.maximum(top, xp.max(linalg.zero_at(product, every[cut]), axis=-2))
    lengths = xp.concat(h, axis=-1)
    least = rounding_floor(pooled.error / within, xp.ones_like(diagonal))
    margin = xp.minimum(xp.min(lengths - least, axis=-1), within[..., 0] - _LEAST_WITHIN)
    return 4 * top / inflation, 1 / xp.sqrt(inflation), lengths, margin


@compiled("center")
def exact_f2(pooled: Pooled, X: NxP, inside: N, nodes: Q, h: P, *, center: bool) -> tuple[Q, Q]:
    """``largest_f2`` for a few nodes, with no p x p product. ``inside`` is 1 on the base's rows.

    ``h`` need only be near enough to find each node's strongest few features.
    """
    xp, n, count = namespace(X), X.shape[0], namespace(X).sum(inside)
    mean = (inside @ X) * (float(center) / count)
    v, inflation, _ = _update(pooled, mean * xp.sqrt(n * count / (n - count)))

    def times_Ga(along_rows: QxN) -> QxP:
        """From w'X' to w'Ga."""
        return (along_rows * inside) @ X - (along_rows @ inside)[:, None] * mean

    weights = xp.take(pooled.inverse, nodes, axis=0) + xp.take(v, nodes)[:, None] * v
    squares = linalg.zero_at(times_Ga(weights @ X.mT) ** 2, nodes)
    at = linalg.largest(squares / h, min(_CONTENDERS, h.shape[0]))[0]
    flat = xp.reshape(at, (-1,))
    G = times_Ga(xp.take(X, flat, axis=1).mT)
    own = xp.take_along_axis(G, flat[:, None], axis=-1)[:, 0]
    lengths = xp.reshape(own - linalg.dot(G @ pooled.inverse, G) - (G @ v) ** 2, at.shape)
    inflation = xp.take(inflation, nodes)
    top = xp.max(xp.take_along_axis(squares, at, axis=-1) / lengths, axis=-1)
    return top / inflation, 1 / xp.sqrt(inflation)
