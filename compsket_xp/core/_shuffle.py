"""The sparse scan of shuffled rows, without a new factorisation.

Shuffling leaves the Gram matrix about the grand mean as it is. Centring the two new samples
takes one direction from it, which changes its inverse by a term of rank one.
"""

from typing import NamedTuple

from .._backend import linalg
from .._backend.arrays import Array, compiled, epsilon, namespace
from ._factor import condition, rounding_floor

_LEAST_WITHIN = 1e-2  # the update divides by the within-sample share, so this costs two digits


class Pooled(NamedTuple):
    inverse: Array  # of the scaled Gram matrix of all rows
    error: Array


@compiled()
def pool(gram: Array, scale: Array) -> Pooled:
    U = linalg.inverse_root(linalg.scale_both_sides(gram, scale))
    return Pooled(linalg.syrk(U), epsilon(U.dtype) * condition(U)[1])


@compiled()
def largest_f2(
    pooled: Pooled, index: Array, Ga: Array, shift: Array, rows: Array | None, duals: Array | None
) -> tuple[Array, Array, Array]:
    """Each node's largest f^2 and |z|, and a number that is positive when both can be trusted.

    ``Ga`` is the Gram matrix of the new base sample and ``shift`` the direction taken out.
    With fewer rows than columns it is cheaper to work from that sample's centred ``rows`` and
    their ``duals``, the uncentred rows times the inverse.
    """
    xp = namespace(Ga)
    image = pooled.inverse @ shift
    within = 1 - linalg.dot(image, shift)
    if rows is None or duals is None:
        product = Ga @ pooled.inverse
        product += (Ga @ image / within)[:, None] * image
    else:
        duals = duals + (rows @ image / within)[:, None] * image
        product = linalg.transposed(rows) @ duals
    diagonal = xp.linalg.diagonal(Ga)
    inflation = xp.linalg.diagonal(pooled.inverse) + image**2 / within
    h = 4 * (diagonal - linalg.dot(product, Ga))
    product *= product
    product /= h[:, None]
    product = linalg.add_diagonal(product, -xp.linalg.diagonal(product))
    least = rounding_floor(pooled.error / within, xp.ones_like(diagonal))
    margin = xp.minimum(xp.min(h - least), within - _LEAST_WITHIN)
    top = 4 * xp.max(product, axis=0) / inflation
    return xp.take(top, index), 1 / xp.sqrt(xp.take(inflation, index)), margin
