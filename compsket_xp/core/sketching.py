"""Many tests' sketches (W, z) at once, known only by the inner products that statistics need.

Responses on one design share W, so W'W = H. In a scan, node j's W is that shared one without
column j and with one more row, b = 2 L U[j] / |U[j]|; its z is zero but for that row. So its
W'z / |z| is b, and its W'W is H + b b' without index j.
"""

from typing import NamedTuple

from ..backend import linalg
from ..backend.arrays import Array, compiled, epsilon, namespace
from ..backend.shapes import One, P, PxP, Q, QxK, QxP
from .constraints import contrast_weights, project_rows
from .factors import Factor, rounding_floor


class Contrasts(NamedTuple):
    """Under constraints, a node's shared rows have Gram matrix H - gamma u' - u gamma'."""

    gamma: Array  # (tests, p)
    u: Array  # (tests, p)


class Block(NamedTuple):
    """The sketches of a block of tests, with one row a test."""

    Wz: Array  # (..., tests, features): W'z / |z|
    h: Array  # (..., tests or 1, features): squared lengths of W's columns, less a node's own row
    norm: Array  # (..., tests): |z|
    p: Array  # (..., tests): the number of columns of W
    nodes: Array | None = None  # (tests,): in a scan, each test's own column
    contrasts: Contrasts | None = None


class Traces(NamedTuple):
    """tr(M), tr(M^2) and tr(M^3), for M = W'W."""

    first: Q
    second: Q
    third: Q | None


@compiled()
def node_sizes(factor: Factor, nodes: Q) -> tuple[Q, Q]:
    """Each node's |z|, and the number of columns of its W."""
    xp = namespace(nodes)
    norm = 1 / (xp.sqrt(factor.inflation) * factor.scale)
    if factor.constraints is not None:
        norm = norm * (1 - linalg.dot(factor.constraints, factor.constraints))  # P[j, j]
    p = xp.sum(factor.testable, axis=-1, keepdims=True) - factor.testable
    return xp.take(norm, nodes, axis=-1), xp.take(p, nodes, axis=-1)


@compiled("start")
def of_nodes(factor: Factor, nodes: Q, H: PxP | None = None, *, start: int = 0) -> Block:
    """No node lies below ``start``, so their rows of U are zero up to there.

    H is needed only under constraints.
    """
    xp = namespace(nodes)
    length = xp.sqrt(xp.take(factor.inflation, nodes, axis=-1))
    b = linalg.upper_rows_times(factor.U, nodes, factor.L, start)
    b *= 2 * factor.sign / length[..., None]
    norm, p = node_sizes(factor, nodes)
    h = factor.h[..., None, :]
    if factor.constraints is None or H is None:
        return Block(linalg.zero_at(b, nodes), h, norm, p, nodes)
    gamma, own = contrast_weights(factor.constraints, nodes), nodes[:, None]
    u = xp.take(H, nodes, axis=0) - gamma * xp.take(factor.h, nodes)[:, None] / 2
    b = linalg.zero_at(b - gamma * xp.take_along_axis(b, own, axis=-1), nodes)
    h = xp.maximum(h - 2 * gamma * u, rounding_floor(factor.error, h))
    return Block(b, h, norm, p, nodes, Contrasts(gamma, u))


@compiled()
def of_responses(factor: Factor, rX1: QxP, rX2: QxP, rr: Q) -> Block:
    """From each sample's r'X, and |r|^2, for r near the pooled residual.

    Whatever rounding left of X in r is taken out here, so r need not be exact.
    """
    xp, scale = namespace(rX1), factor.scale[..., None, :]
    rX1, rX2 = (project_rows(rX * scale, factor.constraints) for rX in (rX1, rX2))
    unfitted = (rX1 + rX2) @ factor.U
    norm = xp.sqrt(rr - linalg.dot(unfitted, unfitted))
    of_base = (1 + factor.sign) * rX1 - (1 - factor.sign) * rX2
    Wz = (of_base - 2 * factor.sign * (unfitted @ factor.L.mT)) * factor.testable[..., None, :]
    p = xp.zeros_like(norm) + xp.sum(factor.testable, axis=-1, keepdims=True)
    return Block(Wz / norm[..., None], factor.h[..., None, :], norm, p)


def cohens_f2(Wz: QxP, h: QxP, nodewise: bool) -> QxP:
    """f^2 = r^2 / (1 - r^2), where r is the cosine of z and each column of W."""
    ratio = Wz**2
    ratio /= h
    if nodewise:  # the column's squared length is h + b^2, so nothing has to be subtracted
        return ratio
    xp = namespace(Wz)
    return ratio / xp.maximum(1 - ratio, xp.full_like(ratio, epsilon(Wz.dtype)))


@compiled()
def largest_f2(block: Block) -> Q:
    xp, nodewise = namespace(block.Wz), block.nodes is not None
    return linalg.by_strips(
        lambda Wz, h: xp.max(cohens_f2(Wz, h, nodewise), axis=-1), block.Wz, block.h
    )


def gram_rows(factor: Factor, H: PxP | None, block: Block, at: QxK) -> QxP:
    """Row ``at`` (..., tests, 1) of each test's W'W, leaving out a node's own row of W."""
    xp = namespace(at)
    if H is None:
        product = xp.take_along_axis(factor.L, at, axis=-2) @ factor.L.mT
        return 4 * (xp.take_along_axis(factor.Ga, at, axis=-2) - product)
    rows = xp.take_along_axis(H, at, axis=-2)
    if block.contrasts is None:
        return rows
    gamma, u = block.contrasts
    return (
        rows
        - xp.take_along_axis(gamma, at, axis=-1) * u
        - xp.take_along_axis(u, at, axis=-1) * gamma
    )


def _column_weights(factor: Factor, own_units: bool) -> P:
    """Each column's squared length: 1, or as in the data but centred on 1 to avoid overflow."""
    xp, scale = namespace(factor.scale), factor.scale
    if not own_units:
        return xp.ones_like(scale)
    largest = xp.max(scale, axis=-1, keepdims=True)
    kept = xp.where(scale > 0, scale, largest)
    weights = (largest / kept) * (xp.min(kept, axis=-1, keepdims=True) / kept)
    return xp.where(scale > 0, weights, xp.zeros_like(weights))


@compiled("own_units", "nodewise")
def shared_traces(
    factor: Factor, H: PxP, quick: PxP | None = None, *, own_units: bool, nodewise: bool
) -> Traces:
    """The traces of H; in a scan without constraints, those of H without each index in turn.

    Dicker's estimate needs two, with columns in their ``own_units``. The dense test needs three,
    with unit columns. ``quick`` is H in float32, for a product whose rounding averages out.
    """
    xp, weights = namespace(H), _column_weights(factor, own_units)

    def total(x: P) -> One:
        return xp.sum(x, axis=-1, keepdims=True)

    own = weights * factor.h * factor.testable
    # Taking the largest column's part from a total can cancel it all, so that one is summed anew.
    rest = xp.astype(~linalg.one_hot(xp.argmax(own, axis=-1), own), own.dtype)
    sums = linalg.weighted_squares(xp.stack([weights, weights * rest], axis=-2), H)
    squares, squares_rest = weights * sums[..., 0, :], weights * rest * sums[..., 1, :]
    quick = H if quick is None else quick
    cubes = None if own_units else xp.astype(linalg.dot(linalg.syrk(quick), quick), H.dtype)
    if not nodewise or factor.constraints is not None:
        return Traces(total(own), total(squares), None if cubes is None else total(cubes))
    first = xp.where(rest > 0, total(own) - own, total(own * rest))
    second = xp.where(rest > 0, total(squares) - 2 * squares + own**2, total(squares_rest))
    third = None if cubes is None else total(cubes) - 3 * cubes + 3 * own * squares - own**3
    return Traces(first, second, third)


def _contrast_traces(contrasts: Contrasts, b: QxP, H: PxP, weights: P, shared: Traces) -> Traces:
    """W'W = H + F'G, with rows F = (gamma, u, b) and G = (-u, -gamma, b), by 3 x 3 products."""
    xp, (gamma, u) = namespace(H), contrasts
    F = xp.stack([gamma, u, b], axis=-2)
    FH = linalg.stack_times(F * weights, H)

    def with_G(left: Array, right: Array) -> Array:
        return (left * weights) @ xp.stack(
            [-right[:, 1, :], -right[:, 0, :], right[:, 2, :]], axis=-1
        )

    def trace(x: Array) -> Q:
        return xp.sum(xp.linalg.diagonal(x), axis=-1)

    T0, T1 = with_G(F, F), with_G(FH, F)
    second, third = shared.second + trace(2 * T1 + T0 @ T0), shared.third
    if third is not None:
        third = third + trace(3 * with_G(FH, FH) + 3 * T0 @ T1 + T0 @ T0 @ T0)
    return Traces(shared.first + trace(T0), second, third)


@compiled()
def quadratic_form(
    factor: Factor, block: Block, H: PxP, shared: Traces, quick: PxP | None = None
) -> tuple[Q, Traces]:
    """|W'z|^2 / |z|^2 and the traces of W'W for each test, in the units of ``shared``."""
    xp, b = namespace(H), block.Wz
    weights = _column_weights(factor, own_units=shared.third is None)
    bb = linalg.by_strips(lambda rows: (rows**2 @ weights[..., None])[..., 0], b)
    if block.nodes is None:
        return bb, Traces(*(x if x is None else x + xp.zeros_like(bb) for x in shared))
    if block.contrasts is not None:
        return bb, _contrast_traces(block.contrasts, b, H, weights, shared)
    first, second = (xp.take(x, block.nodes, axis=-1) for x in (shared.first, shared.second))
    if shared.third is None:
        bHb, third = linalg.quadratic_form(b, weights, H), None
    else:
        quick = H if quick is None else quick
        b = xp.astype(b, quick.dtype, copy=False)
        Hb = linalg.zero_at(b @ quick, block.nodes)
        bHb, bHHb = (xp.astype(linalg.dot(Hb, x), H.dtype) for x in (b, Hb))
        third = xp.take(shared.third, block.nodes, axis=-1) + 3 * bHHb + 3 * bb * bHb + bb**3
    return bb, Traces(first + bb, second + 2 * bHb + bb**2, third)
