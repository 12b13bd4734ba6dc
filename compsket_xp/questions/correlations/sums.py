"""Differences between two samples' plain correlations, without a p x p matrix.

Z1 and Z2 have columns of mean 0 and mean square 1, so that a sample's correlations are Z'Z / n.
"""

from ...backend import linalg
from ...backend.arrays import Array, compiled, namespace
from ...backend.shapes import NxP, NxQ, Q, QxP

_MOST = 0.9999  # of a correlation: beyond it, Fisher's z is that of rounding
# Added to the degrees of freedom of the floor under a variance. With 2 it would be unbiased, and
# would cost a third of the hits in small samples; with 6 it only acts on rare features.
_FLOOR_ROWS = 6


def _scatter(own: NxQ, products: NxQ, squares: Array, fitted: Q) -> NxQ:
    """Each row's z^2, times the squared length that is left of it once z is fitted."""
    zz = own * own
    return zz * (squares - 2 * products + zz * fitted)


@compiled()
def node_sums(own: list[NxQ], images: list[NxQ], squares: list[Array], dof: Array) -> Array:
    """(2, nodes): each one's sum of (r1 - r2)^2 over all features, and what chance gives for it.

    ``own`` has the nodes' columns in each sample, and ``images`` all rows times the nodes'
    correlations in each. ``squares`` are the rows' (n, 1) squared lengths.

    Each sample's variance is a sandwich, from the residuals of its own correlations. Those fit the
    few rows of a rare feature exactly, so the pooled ones with the HC2 correction are a floor.
    """
    xp, first, n = namespace(dof), own[0].shape[0], images[0].shape[0]
    gap, cuts = images[0] - images[1], (slice(first), slice(first, None))
    means = [xp.mean(z * gap[cut, :], axis=0) for z, cut in zip(own, cuts, strict=True)]
    pooled = images[1] + gap * (first / n)
    products = [z * pooled[cut, :] for z, cut in zip(own, cuts, strict=True)]
    fitted, expected = linalg.total(xp.sum(zu, axis=0) for zu in products) / n, []
    for i, (z, cut) in enumerate(zip(own, cuts, strict=True)):
        zu = z * images[i][cut, :]
        by_own = xp.mean(_scatter(z, zu, squares[i], xp.mean(zu, axis=0)), axis=0)
        floor = xp.mean(_scatter(z, products[i], squares[i], fitted) / (1 - z * z / n), axis=0)
        expected.append(xp.maximum(by_own / dof[i], floor / (dof[i] + _FLOOR_ROWS)))
    return xp.stack([means[0] - means[1], expected[0] + expected[1]])


@compiled()
def fisher(Z: NxP, nodes: Q) -> tuple[QxP, QxP, QxP]:
    """The nodes' correlations with all features, their Fisher's z, and n times its variance.

    That comes from the influence function x y - r (x^2 + y^2) / 2. It is never below that of
    Gaussian rows, times the factor by which the mean of x^2 y^2 is above theirs. Two rare features
    that share their one row have r = 1, so z is taken at an r of at most 1 - factor / n.
    """
    xp, n, squares = namespace(Z), Z.shape[0], Z * Z
    x = linalg.transposed(linalg.columns(Z, nodes))
    r = xp.clip(x @ Z / n, -_MOST, _MOST)
    even, odd = (x * x) @ squares / n, (x**3 @ Z + x @ (squares * Z)) / n
    fourth = linalg.column_squares(squares) / n
    influence = even - r * odd + r * r / 4 * (xp.take(fourth, nodes)[:, None] + fourth + 2 * even)
    factor = xp.maximum(even / (1 + 2 * r * r), xp.ones_like(r))
    z = xp.sign(r) * xp.atanh(xp.minimum(xp.abs(r), 1 - factor / n))
    return r, z, xp.maximum(influence / (1 - r * r) ** 2, factor)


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
