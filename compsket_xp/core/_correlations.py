"""Differences between two samples' plain correlations, without a p x p matrix.

Z1 and Z2 have columns of mean 0 and mean square 1, so that a sample's correlations are Z'Z / n.
"""

from .._backend import linalg
from .._backend.arrays import Array, compiled, namespace
from ._shapes import NxP, NxQ, Q, QxP

_MOST = 0.9999  # of a correlation: beyond it, Fisher's z is that of rounding


@compiled()
def node_sums(own: list[NxQ], images: list[NxQ], squares: list[Array], dof: Array) -> Array:
    """(2, nodes): each one's sum of (r1 - r2)^2 over all features, and what chance gives for it.

    ``own`` has the nodes' columns in each sample, and ``images`` all rows times the nodes'
    correlations in each. ``squares`` are the rows' (n, 1) squared lengths.
    """
    xp, first = namespace(dof), own[0].shape[0]
    gap, cuts = images[0] - images[1], (slice(first), slice(first, None))
    means = [xp.mean(z * gap[cut, :], axis=0) for z, cut in zip(own, cuts, strict=True)]
    expected = []
    for i, (z, image, length, cut) in enumerate(zip(own, images, squares, cuts, strict=True)):
        zz, zu = z * z, z * image[cut, :]
        left = length - 2 * zu + zz * xp.mean(zu, axis=0)  # of a row, once z is fitted
        expected.append(xp.mean(zz * left, axis=0) / dof[i])
    return xp.stack([means[0] - means[1], expected[0] + expected[1]])


@compiled()
def fisher(Z: NxP, nodes: Q, dof: Array) -> tuple[QxP, QxP]:
    """The nodes' correlations with all features, and the variances of their Fisher's z.

    A variance comes from the influence function x y - r (x^2 + y^2) / 2, but is never below that
    of Gaussian rows.
    """
    xp, n, squares = namespace(Z), Z.shape[0], Z * Z
    x = linalg.transposed(linalg.columns(Z, nodes))
    r = xp.clip(x @ Z / n, -_MOST, _MOST)
    even, odd = (x * x) @ squares / n, (x**3 @ Z + x @ (squares * Z)) / n
    fourth = linalg.column_squares(squares) / n
    influence = even - r * odd + r * r / 4 * (xp.take(fourth, nodes)[:, None] + fourth + 2 * even)
    return r, xp.maximum(influence / (1 - r * r) ** 2, xp.ones_like(r)) / dof


@compiled()
def welch(difference: QxP, variances: list[QxP], dof: Array) -> tuple[QxP, QxP]:
    """t, and its degrees of freedom."""
    first, second = variances
    spread = first * first / dof[0] + second * second / dof[1]
    t = difference * linalg.inverse_lengths(first + second)
    return t, linalg.ratio((first + second) ** 2, spread)


@compiled()
def of_subjects(parts: list[NxP], nodes: Q) -> Array:
    """(subjects, nodes, features): each one's correlations, with 0 for a node's own.

    The ``parts`` have columns of length 1.
    """
    xp = namespace(nodes)
    each = (linalg.transposed(linalg.columns(Z, nodes)) @ Z for Z in parts)
    return linalg.zero_at(xp.stack([xp.clip(r, -_MOST, _MOST) for r in each]), nodes)
