"""The one factorisation that every statistic is read from.

Columns are scaled to unit pooled length. The smaller sample is the *base*, with Gram matrix Ga;
the other has Gb. With (Ga + Gb)^-1 = U U' and L = Ga U, the sketch has W'W = H = 4 (Ga - L L').
The choice of base only changes the sign of W. A column whose scale is zero drops out.
"""

from typing import NamedTuple

from ..backend import linalg
from ..backend.arrays import Array, compiled, device, epsilon, namespace
from ..backend.linalg import inverse_lengths
from ..backend.shapes import One, P, PxK, PxP, Q, QxP
from .constraints import project_gram, project_rows

# A difference is trusted once it is this many times its estimated rounding error. The estimate
# is of a typical entry, and the worst of p^2 entries is some tens of times larger.
ROUNDING_MARGIN = 64
_HIGHEST_FLOOR = 1e-3  # a column with this share of its length in the sketch is never written off


class Factor(NamedTuple):
    U: Array  # (..., p, p)
    L: Array  # (..., p, p)
    Ga: Array  # (..., p, p)
    scale: Array  # (..., p): 1 / pooled length of each column, or 0
    inflation: Array  # (..., p): diagonal of U U', the variance inflation factors
    h: Array  # (..., p): diagonal of H, kept above its rounding error
    testable: Array  # (..., p): 1 where that diagonal is more than rounding error, else 0
    error: Array  # (..., 1): estimate of the relative rounding error in U and L
    diagonal: Array  # (..., p): of Ga
    leverage: Array  # (..., 1): tr(Ga U U'), the base's part of the degrees of freedom spent
    constraints: Array | None = None  # (p, c): C of constraints.py. U U' is then pinv + C C'
    sign: One = 1.0  # of W against L: -1 if sample 2 is the base


def _dropped(scale: P) -> P:
    return namespace(scale).astype(scale == 0, scale.dtype)


@compiled(uses_up=("Ga", "Gb"))
def equilibrate(Ga: PxP, Gb: PxP, scale: P) -> tuple[PxP, PxP]:
    """The scaled Gram matrices of the base sample and of both together. Uses up the two given."""
    Gb += Ga
    pooled = linalg.scale_both_sides(Gb, scale)
    return linalg.scale_both_sides(Ga, scale), linalg.add_diagonal(pooled, _dropped(scale))


def condition(U: PxP) -> tuple[P, One]:
    """The variance inflation factors, and an estimate of the Gram matrix's condition number."""
    xp = namespace(U)
    inflation = linalg.dot(U, U)
    columns = linalg.weighted_squares(xp.ones_like(inflation)[..., None, :], U)[..., 0, :]
    return inflation, xp.max(xp.maximum(inflation, columns), axis=-1, keepdims=True)


def rounding_floor(error: One, diagonal: P) -> P:
    """The size below which an entry of H's diagonal cannot be told from zero."""
    xp = namespace(error)
    return xp.minimum(ROUNDING_MARGIN * error, xp.full_like(error, _HIGHEST_FLOOR)) * diagonal


def _finish(U: PxP, L: PxP, Ga: PxP, scale: P, power: float) -> Factor:
    """Rounding error grows as this ``power`` of the Gram matrix's condition number."""
    xp = namespace(U)
    inflation, condition_number = condition(U)
    error = epsilon(U.dtype) * condition_number**power
    diagonal = xp.linalg.diagonal(Ga)
    h = 4 * (diagonal - linalg.dot(L, L))
    floor = rounding_floor(error, diagonal)
    testable = xp.astype(h > floor, h.dtype)
    h = xp.where(diagonal > 0, xp.maximum(h, floor), xp.ones_like(h))
    leverage = xp.sum(linalg.dot(L, U), axis=-1, keepdims=True)
    return Factor(U, L, Ga, scale, inflation, h, testable, error, diagonal, leverage)


@compiled(uses_up=("Ga", "Gb"))
def by_cholesky(Ga: PxP, Gb: PxP, scale: P, C: PxK | None = None) -> Factor:
    """Factorise the samples' Gram matrices, using them up. NaN if their sum is singular."""
    Ga, pooled = equilibrate(Ga, Gb, scale)
    if C is not None:
        Ga, pooled = project_gram(Ga, C, along_C=0), project_gram(pooled, C, along_C=1)
    U = linalg.inverse_root(pooled)
    factor = _finish(U, linalg.times_upper(Ga, U), Ga, scale, 1.0)
    if C is None:
        return factor
    return factor._replace(inflation=factor.inflation - linalg.dot(C, C), constraints=C)


def _diagonal_matrix(values: P) -> PxP:
    xp, shape = namespace(values), (*values.shape, values.shape[-1])
    return linalg.add_diagonal(xp.zeros(shape, dtype=values.dtype, device=device(values)), values)


@compiled()
def by_qr(Ra: PxP, Rb: PxP, scale: P) -> Factor:
    """Factorise from each sample's R, which does not square the condition number."""
    Ra, dropped = Ra * scale[..., None, :], _diagonal_matrix(_dropped(scale))
    q, r = linalg.qr(namespace(Ra).concat([Ra, Rb * scale[..., None, :], dropped], axis=-2))
    L = linalg.transposed(Ra) @ q[..., : Ra.shape[-2], :]
    return _finish(linalg.invert_in_place(r), L, linalg.gram(Ra), scale, 0.5)


@compiled()
def noise_share(U: PxP, noise: P) -> P:
    """For each column, the rounding noise in its residual on earlier ones, over that residual."""
    return linalg.weighted_squares(noise[..., None, :] ** 2, U)[..., 0, :]


@compiled()
def ridge_root(Ga: PxP, Gb: PxP, scale: P, noise: P) -> PxP:
    """U for the scaled pooled Gram matrix, with each column's squared ``noise`` as a ridge."""
    pooled = linalg.scale_both_sides(Ga + Gb, scale)
    return linalg.inverse_root(linalg.add_diagonal(pooled, noise**2 + _dropped(scale)))


@compiled("triangles")
def ridge_share(base: PxP, other: PxP, scale: P, noise: P, *, triangles: bool) -> P:
    """``noise_share`` for a design that may be singular, from its Gram matrices or its Rs.

    With the noise added as a ridge, the share is near 1 for a column that earlier ones explain
    and near 0 for the rest, and one dependent column does not disturb the next.
    """
    if triangles:
        xp = namespace(base)
        R = linalg.qr_triangle(xp.concat([base, other], axis=-2))
        R *= scale[..., None, :]
        R = xp.concat([R, _diagonal_matrix(noise + _dropped(scale))], axis=-2)
        return noise_share(linalg.invert_in_place(linalg.qr_triangle(R)), noise)
    return noise_share(ridge_root(base, other, scale, noise), noise)


@compiled()
def sketch_gram(factor: Factor) -> PxP:
    """H = 4 (Ga - L L')."""
    H = linalg.syrk(factor.L)
    H -= factor.Ga
    H *= -1
    return linalg.scale_both_sides(H, 2 * factor.testable)


@compiled()
def coefficients(factor: Factor, yXa: QxP, yXb: QxP) -> QxP:
    """Pooled least squares in the data's units, from each sample's y'X: one row a response."""
    scale = factor.scale[..., None, :]
    return (project_rows((yXa + yXb) * scale, factor.constraints) @ factor.U) @ factor.U.mT * scale


@compiled()
def amplification(factor: Factor) -> One:
    """How much a rounding error in the Gram matrices can grow on its way into W'z, beyond |U|.

    It is the longest row of Ga, over its diagonal, times the longest row of Ga U U'.
    """
    xp, Ga, product = namespace(factor.L), factor.Ga, factor.L @ factor.U.mT
    relative = linalg.dot(Ga, Ga) * inverse_lengths(factor.diagonal) ** 4
    spread = xp.max(relative, axis=-1, keepdims=True)
    longest = xp.max(linalg.dot(product, product), axis=-1, keepdims=True)
    return xp.sqrt(spread * xp.maximum(longest, xp.ones_like(longest)))


def cross_products(factor: Factor, first: Q, second: Q) -> Q:
    """Each sample's Gram matrix at these rows and columns."""
    xp, width, C = namespace(first), factor.U.shape[-1], factor.constraints
    pooled = linalg.gram(linalg.invert_upper(factor.U))
    pooled = pooled if C is None else pooled - C @ C.mT
    at = first * width + second
    base, both = (xp.take(xp.reshape(G, (-1,)), at) for G in (factor.Ga, pooled))
    return xp.stack([base, both - base])
