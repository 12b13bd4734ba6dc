"""What the factorisation says of each sample by itself. The base sample comes first."""

from ..backend import linalg
from ..backend.arrays import compiled, namespace
from ._factor import Factor
from ._shapes import P, Q


@compiled()
def residual_shares(factor: Factor) -> P:
    """Each node's residual sum of squares in each sample's own fit, over that of the pooled fit.

    With B = U'Ga U, the samples' inverse Gram matrices are U B^-1 U' and U (I - B)^-1 U'. NaN if
    one is singular. Dropped columns and constraints are shared out equally, and taken off again.
    """
    xp, U, C = namespace(factor.U), factor.U, factor.constraints
    B = linalg.add_diagonal(
        linalg.transposed(U) @ factor.L, xp.astype(factor.scale == 0, U.dtype) / 2
    )
    B = B if C is None else B + linalg.gram(C.mT @ U) / 2
    shares = []
    for own in (linalg.add_diagonal(-B, xp.ones_like(factor.scale)), B):
        root = linalg.times_upper(U, linalg.inverse_root(own))
        inflation = linalg.dot(root, root) - (0 if C is None else 2 * linalg.dot(C, C))
        shares.append(factor.inflation / inflation)
    return xp.stack(shares[::-1])


def cross_products(factor: Factor, first: Q, second: Q) -> Q:
    """Each sample's Gram matrix at these rows and columns."""
    xp, width, C = namespace(first), factor.U.shape[-1], factor.constraints
    pooled = linalg.gram(linalg.invert_upper(factor.U))
    pooled = pooled if C is None else pooled - C @ C.mT
    at = first * width + second
    base, both = (xp.take(xp.reshape(G, (-1,)), at) for G in (factor.Ga, pooled))
    return xp.stack([base, both - base])
