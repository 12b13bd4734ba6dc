"""What the chance in each sample's own scales adds to the score S = sum of w_i x_i r_i.

z-scores and ranks divide each column z by a deviation taken from the same rows. Let r be the sum of
c z over its columns. Then S varies as if each term x r were less by c z^2 (x'z / z'z) / 2 for each
of them, and by x^2 (x'r / x'x) / 2. The functions take some rows X, with their responses y.
"""

from ..backend.arrays import Array, compiled, namespace
from ..backend.linalg import ratio
from ..backend.shapes import NxP, NxQ, QxP
from ..data.rows import Terms


@compiled()
def scores(X: NxP, y: NxQ, coef: QxP) -> Terms:
    """Each pair's sums of x r and of its square, and each feature's sum of squares."""
    r, squares = y - X @ coef.mT, X * X
    return r.mT @ X, (r * r).mT @ squares, namespace(X).sum(squares, axis=-2, keepdims=True)


@compiled()
def products(X: NxP, y: NxQ, chosen: QxP) -> Terms:
    """x'X, x'y and y'y, for the feature x at which each test's row of ``chosen`` is 1."""
    xp, x = namespace(X), X @ chosen.mT
    return x.mT @ X, *(xp.sum(own * y, axis=-2, keepdims=True) for own in (x, y))


@compiled()
def pulls(coef: QxP, chosen: QxP, xr: QxP, xX: QxP, squares: Array) -> QxP:
    """The weight of each feature's square in a term, from sums over all rows."""
    return ratio(coef * xX - chosen * xr, squares) / 2


@compiled()
def terms(X: NxP, y: NxQ, coef: QxP, chosen: QxP, pulls: QxP, slope: Array) -> Terms:
    """Sums of the terms and of their squares: as the p-value takes them, and as they truly are."""
    xp, plain = namespace(X), (X @ chosen.mT) * (y - X @ coef.mT)
    both = xp.stack([plain, plain + (X * X) @ pulls.mT - y * y * (slope / 2)])
    return xp.sum(both, axis=-2), xp.sum(both * both, axis=-2)
