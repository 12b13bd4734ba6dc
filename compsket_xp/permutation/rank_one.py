"""The sparse scan of shuffled rows, without a new factorisation.

Shuffling leaves the Gram matrix about the grand mean as it is. Centring the two new samples
takes one direction from it, which changes its inverse by a term of rank one.
"""

from typing import NamedTuple

from ..backend import linalg
from ..backend.arrays import Array, compiled, device, epsilon, namespace
from ..backend.shapes import NxP, One, P, PxP
from ..core.factors import condition, rounding_floor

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


class Largest(NamedTuple):
    """What a shuffle gives. Leading axes are shuffles."""

    f2: P  # each node's largest
    norm: P  # |z|
    margin: One  # positive if they can be trusted


@compiled()
def largest_f2(pooled: Pooled, Ga: PxP, shift: P, rows: NxP | None, duals: NxP | None) -> Largest:
    """``Ga`` is the Gram matrix of the new base sample, and ``shift`` the direction taken out.

    Ga times the inverse is also that sample's centred ``rows`` times their ``duals``, the uncentred
    rows times the inverse. That is cheaper if the rows are few.
    """
    xp, (v, inflation, within) = namespace(Ga), _update(pooled, shift)
    left, right = (Ga, pooled.inverse) if rows is None or duals is None else (rows.mT, duals)
    diagonal, Gv, top = xp.linalg.diagonal(Ga), (Ga @ v[..., None]), xp.zeros_like(v)
    every, h = xp.arange(Ga.shape[-1], device=device(Ga)), []
    for cut in linalg.panels(Ga.shape[-1]):
        # These features' rows of Ga times the inverse.
        product = left[..., cut, :] @ right
        product += Gv[..., cut, :] * v[..., None, :]
        h.append(4 * (diagonal[..., cut] - linalg.dot(product, Ga[..., cut, :])))
        product *= product
        product /= h[-1][..., None]
        product = linalg.zero_at(product, every[cut])
        top = xp.maximum(top, xp.max(product, axis=-2))
    lengths = xp.concat(h, axis=-1)
    least = rounding_floor(pooled.error / within, xp.ones_like(diagonal))
    margin = xp.minimum(xp.min(lengths - least, axis=-1), within[..., 0] - _LEAST_WITHIN)
    return Largest(4 * top / inflation, 1 / xp.sqrt(inflation), margin)
