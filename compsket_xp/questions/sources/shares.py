"""How much of the difference between two networks each column accounts for.

Z has both samples' rows, P is the inverse of their correlation matrix with a ridge, and D is the
difference of the samples' covariances. The size of the difference is tr(P D P D). ``s`` is 1 / n1
on the rows of sample 1, and -1 / n2 on the others, so that D = Z' diag(s) Z. A column that has been
taken out is zero in Z, which keeps all shapes as they are.
"""

from typing import NamedTuple

from ...backend import linalg
from ...backend.arrays import Array, compiled, device, namespace
from ...backend.shapes import N, NxP, One, P, PxP, Q

_RIDGE = 0.3  # it keeps the fit defined at any p / n, and with constraints
_LEAST_VARIANCE = 1e-16  # between exact copies, a link has nothing but rounding


class Fit(NamedTuple):
    Z: NxP
    inverse: PxP  # P
    Y: NxP  # Z P
    F: PxP  # D P, where columns are dropped; D, where they are adjusted for
    M: PxP  # P F
    kept: P  # 1 for a column that is still in


def _diagonal(matrix: PxP, kept: P) -> P:
    """With 1 for the columns that are out."""
    return linalg.diagonal(matrix) * kept + (1 - kept)


@compiled("first", "drops")
def fitted(Z: NxP, kept: P, *, first: int, drops: bool) -> Fit:
    """Sample 1 is the ``first`` rows."""
    n, G1, G2 = Z.shape[0], linalg.gram(Z[:first, :]), linalg.gram(Z[first:, :])
    ridge = namespace(Z).full_like(kept, _RIDGE)
    inverse = linalg.upper_syrk(linalg.inverse_root(linalg.add_diagonal((G1 + G2) / n, ridge)))
    D = G1 / first - G2 / (n - first)
    F = D @ inverse if drops else D
    return Fit(Z, inverse, Z @ inverse, F, inverse @ F, kept)


def without_column(kept: P, column: Q) -> P:
    return kept * namespace(kept).astype(~linalg.one_hot(column, kept)[0, :], kept.dtype)


@compiled()
def dropped(fit: Fit, column: Q) -> Fit:
    """The fit without one more column, by updates of rank one."""
    xp, kept = namespace(column), without_column(fit.kept, column)
    row = xp.take(fit.inverse, column, axis=0)
    row = row / xp.take(row, column, axis=1)
    inverse, Y, F, M = (x - xp.take(x, column, axis=1) * row for x in fit[1:5])
    M -= row.mT * xp.take(M, column, axis=0)
    return Fit(fit.Z * kept, inverse, Y, F, M, kept)


@compiled("first")
def adjusted(Z: NxP, column: Q, *, first: int) -> NxP:
    """Each sample's rows, less their own regression on this column."""
    parts = []
    for rows in (Z[:first, :], Z[first:, :]):
        x = linalg.columns(rows, column)
        parts.append(rows - x * linalg.ratio(x.mT @ rows, x.mT @ x))
    return namespace(Z).concat(parts)


@compiled("drops", "paired")
def gains(fit: Fit, s: N, *, drops: bool, paired: bool) -> Array:
    """(2, p): what each column takes from the size; and that less each unit's own product."""
    xp, n, leverage = namespace(s), s.shape[0], linalg.dot(fit.Y, fit.Z)[:, None]
    if drops:
        d, rows, own = _diagonal(fit.inverse, fit.kept), fit.Y, fit.M
    else:
        d, rows, own = linalg.column_squares(fit.Z) / n + _RIDGE, fit.Z, fit.F
    raw = 2 * xp.sum(fit.M * fit.F, axis=0) / d - (linalg.diagonal(own) / d) ** 2
    squares = rows * rows / d
    net = raw - (s * s) @ (squares * (2 * leverage - squares))
    if paired:
        across = rows[: n // 2, :] * rows[n // 2 :, :] / d
        shared = linalg.dot(fit.Y[: n // 2, :], fit.Z[n // 2 :, :])[:, None]
        net += 2 * xp.sum(across * (2 * shared - across), axis=0) / (n // 2) ** 2
    return xp.stack([raw, net]) * fit.kept


@compiled("first", "paired")
def centring_bias(fit: Fit, *, first: int, paired: bool) -> Array:
    """What one fitted column, such as the intercept, adds to the size.

    Centring m rows makes each one's products with the others sum to minus its own leverage, h.
    Their squares then add h^2 / (m (m - 1)), which is many standard errors once p nears n.
    """
    xp, (Y1, Y2), (Z1, Z2) = (
        namespace(fit.Z),
        *((x[:first, :], x[first:, :]) for x in (fit.Y, fit.Z)),
    )

    def of_block(left: NxP, right: NxP) -> Array:
        return xp.mean(linalg.dot(left, right)) ** 2 / (left.shape[0] * (left.shape[0] - 1))

    return of_block(Y1, Z1) + of_block(Y2, Z2) - (2 * of_block(Y1, Z2) if paired else 0)


@compiled("drops", "paired")
def size(fit: Fit, s: N, some: Q, *, drops: bool, paired: bool) -> Array:
    """(2,): the size without bias, and its standard deviation if nothing differs.

    The latter is estimated from the pairs of ``some`` units, which are rows or pairs of rows.
    """
    xp, half, count = namespace(s), s.shape[0] // 2, some.shape[0]
    product, leverage = fit.F if drops else fit.M, linalg.dot(fit.Y, fit.Z)
    total = xp.sum(product * product.mT) - xp.sum((s * leverage) ** 2)

    def kernel(left: Q, right: Q) -> Array:
        K = (xp.take(fit.Y, left, axis=0) @ xp.take(fit.Z, right, axis=0).mT) ** 2
        return linalg.zero_at(K, xp.arange(count, device=device(s)))

    K, weights = kernel(some, some), s[:half] ** 2 if paired else s * s
    if paired:
        across = kernel(some, some + half)
        K += kernel(some + half, some + half) - across - across.mT
        total += 2 * xp.sum(weights * linalg.dot(fit.Y[:half, :], fit.Z[half:, :]) ** 2)
    else:  # Szekely and Rizzo's U-centring
        total += xp.sum(K) / (count * (count - 1)) * xp.sum(weights)
        means = xp.sum(K, axis=0) / (count - 2)
        K += xp.sum(means) / (count - 1) - means - means[:, None]
        K = linalg.zero_at(K, xp.arange(count, device=device(s)))
    own = xp.take(weights, some)
    mean_square = own @ (K * K) @ own / (xp.sum(own) ** 2 - own @ own)
    return xp.stack([total, xp.sqrt(2 * mean_square * (xp.sum(weights) ** 2 - weights @ weights))])


def _links(W: NxP, Z: NxP, S: PxP, first: int, paired: bool) -> PxP:
    """Each pair's |z|, in the direction where it is larger."""
    xp, second, turned = namespace(W), W.shape[0] - first, linalg.transposed
    (W1, W2), (Z1, Z2) = ((x[:first, :], x[first:, :]) for x in (W, Z))
    if paired:  # 2 (W1 Z1 - W2 Z2) = A B + a b, whose squares do not cancel in float32
        A, a, B, b = W1 - W2, W1 + W2, Z1 + Z2, Z1 - Z2
        V = turned(A * A) @ (B * B) + turned(a * a) @ (b * b) + 2 * (turned(A * a) @ (B * b))
        V /= (2 * first) ** 2
    else:  # the larger of the permutation variance and Welch's
        V1, V2 = turned(W1 * W1) @ (Z1 * Z1), turned(W2 * W2) @ (Z2 * Z2)
        V = xp.maximum((V1 + V2) / (first * second), V1 / first**2 + V2 / second**2)
    z = xp.abs(S) * (xp.abs(V) + _LEAST_VARIANCE) ** -0.5
    return xp.maximum(z, z.mT)


@compiled("first", "paired")
def evidence(
    fit: Fit, s: N, turns: list[Q], back: N, labels: Array, *, first: int, paired: bool
) -> tuple[P, One, P, P]:
    """Each column's largest of three scores; the largest of all under each of the ``labels``, the
    first of which are the data's; and each column's strongest link's |z| and partner.

    The scores are for a change in the column's noise, in its gain, and in many of its slopes. For
    the last, each of the ``turns`` of rows is scored along the slopes that earlier ones suggest.
    ``back`` puts the rows of all turns in their order again.
    """
    xp, Z = namespace(s), fit.Z
    R = fit.Y * (fit.kept / _diagonal(fit.inverse, fit.kept))
    leverage = linalg.dot(fit.Y, Z)[:, None]
    # A row counts by its direction, so that no large one rules a score, and less if it is near the
    # centre. The weights have mean 1 in each sample, so that other tails are no difference.
    weights = leverage / (leverage + xp.mean(leverage))
    weights = xp.concat([w / xp.mean(w) for w in (weights[:first, :], weights[first:, :])])
    W = linalg.ratio(R * weights, leverage)
    S, every, dense = 0 * fit.inverse, xp.arange(Z.shape[1], device=device(s)), list[Array]()
    for turn in turns:
        w, z, signs = (xp.take(x, turn, axis=0) for x in (W, Z, s[:, None]))
        dense.append(w * (z @ S.mT) if dense else 0 * w)
        S = linalg.zero_at(S + linalg.transposed(w * signs) @ z, every)

    def scores(terms: NxP) -> Array:
        terms = terms - weights * xp.mean(terms, axis=0)
        terms = terms[:first, :] - terms[first:, :] if paired else terms
        squares = terms * terms  # the larger of the permutation variance and Welch's
        variances = xp.maximum((labels * labels) @ squares, xp.sum(squares, axis=0))
        return labels @ terms * linalg.inverse_lengths(variances)

    largest = xp.maximum(xp.abs(scores(W * R)), xp.abs(scores(W * (Z - R))))
    largest = xp.maximum(largest, scores(xp.take(xp.concat(dense), back, axis=0)))
    links = _links(W, Z, S, first, paired)
    partners = xp.astype(xp.argmax(links, axis=1), links.dtype)
    return largest[0, :], xp.max(largest, axis=1), xp.max(links, axis=1), partners
