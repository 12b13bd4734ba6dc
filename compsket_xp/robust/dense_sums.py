"""The robust dense statistic: the squared scores, less each row's product with itself.

With Y = (b - pi) X and K = Y Y' without its diagonal, that is r'K r for a test's unit residual r.
M is the pooled residual maker, and Omega the inverse of the pooled Gram matrix.
"""

from ..backend import linalg
from ..backend.arrays import Array, compiled, namespace
from ..backend.shapes import NxP, NxQ, One, P, PxP

LEADING = 64  # eigenvalues that are found one by one. The others are too small to shape a tail
_POWER_STEPS = 6  # enough for every eigenvalue that stands clear of the others


@compiled("first")
def row_sums(X: NxP, V: NxP, Ga: PxP, sign: One, counted: P, inflation: P, *, first: bool) -> Array:
    """Five numbers for each row of a sample, given V = X Omega.

    They are |x|^2, the leverage, x'Omega G1 Omega x, |row of M Y|^2, and the mean of r^2 over all
    nodes, up to a factor.
    """
    xp, counted = namespace(X), counted[..., None, :]
    fitted = (1 - sign) / 2 * X + sign * (V @ Ga)  # X Omega G1
    left = (X - fitted if first else fitted) * counted
    products = (X * counted, X), (V, X), (V, fitted), (left, left), (V / inflation[..., None, :], V)
    return xp.stack([linalg.dot(a, b) for a, b in products])


@compiled()
def pair_sums(anchors: NxP, at: Array, Y: NxP, W: NxQ, own: NxQ | None) -> list[Array]:
    """For each anchor i and column of W: the sum of K[i, l]^2 W[l] over the other rows l.

    ``at`` is each anchor's place among these rows. Given the nodes' ``own`` columns of Y, there
    are two more sums, which take those columns out of K.
    """
    xp, K = namespace(Y), anchors @ Y.mT
    K *= xp.astype(~linalg.one_hot(at, K), K.dtype)
    if own is None:
        return [(K * K) @ W]
    return [(K * K) @ W, K @ (own * W), xp.sum(own * own * W, axis=-2, keepdims=True)]


@compiled()
def by_anchor(sums: list[Array], W: NxQ, own: NxQ | None) -> NxQ:
    """Each anchor's term of w'(K * K) w, from the ``pair_sums`` over all rows."""
    if own is None:
        return sums[0] * W
    return (sums[0] - 2 * own * sums[1] + own * own * (sums[2] - own * own * W)) * W


def spectrum(C: PxP) -> P:
    """The traces of C and of its square, and then its leading eigenvalues."""
    xp, diagonal = namespace(C), linalg.diagonal(C)
    traces = [xp.sum(x, axis=-1, keepdims=True) for x in (diagonal, linalg.dot(C, C))]
    if C.shape[-1] > LEADING:
        start = xp.argsort(-diagonal, axis=-1)[..., :LEADING]
        basis = xp.astype(linalg.one_hot(start, C), C.dtype).mT
        for _ in range(_POWER_STEPS):
            basis = linalg.qr(C @ basis)[0]
        C = basis.mT @ (C @ basis)
    return xp.concat([*traces, linalg.decompose(C, "eigh")[0]], axis=-1)
