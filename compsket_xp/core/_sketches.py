"""Many tests' sketches (W, z) at once, known only by the inner products that statistics need.

Responses on one design share W, so W'W = H. In a scan, node j's W is that shared one without
column j and with one more row, b = 2 L U[j] / |U[j]|; its z is zero but for that row. So its
W'z / |z| is b, and its W'W is H + b b' without index j.
"""

from typing import NamedTuple

from .._backend import linalg
from .._backend.arrays import Array, compiled, epsilon, namespace
from ._factor import Factor


class Block(NamedTuple):
    """The sketches of a block of tests, with one row a test."""

    Wz: Array  # (..., tests, features): W'z / |z|
    norm: Array  # |z|
    p: Array  # the number of columns of W
    nodes: Array | None  # in a scan, each test's own column


class Traces(NamedTuple):
    """tr(M), tr(M^2) and tr(M^3), for M = W'W."""

    first: Array
    second: Array
    third: Array | None


@compiled("start")
def of_nodes(factor: Factor, nodes: Array, *, start: int = 0) -> Block:
    """No node lies below ``start``, so their rows of U are zero up to there."""
    xp = namespace(nodes)
    length = xp.sqrt(xp.take(factor.inflation, nodes, axis=-1))
    b = linalg.upper_rows_times(factor.U, nodes, factor.L, start)
    b *= 2 / length[..., None]
    norm = 1 / (length * xp.take(factor.scale, nodes, axis=-1))
    p = xp.sum(factor.testable, axis=-1, keepdims=True) - xp.take(factor.testable, nodes, axis=-1)
    return Block(linalg.zero_at(b, nodes), norm, p, nodes)


@compiled()
def of_responses(factor: Factor, rXa: Array, rXb: Array, rr: Array) -> Block:
    """From each sample's r'X, and |r|^2, for r near the pooled residual.

    Whatever rounding left of X in r is taken out here, so r need not be exact.
    """
    xp, scale = namespace(rXa), factor.scale[..., None, :]
    unfitted = ((rXa + rXb) * scale) @ factor.U
    norm = xp.sqrt(rr - linalg.dot(unfitted, unfitted))
    Wz = 2 * (rXa * scale - unfitted @ factor.L.mT) * factor.testable[..., None, :]
    p = xp.zeros_like(norm) + xp.sum(factor.testable, axis=-1, keepdims=True)
    return Block(Wz / norm[..., None], norm, p, None)


def cohens_f2(factor: Factor, Wz: Array, nodewise: bool) -> Array:
    """f^2 = r^2 / (1 - r^2), where r is the cosine of z and each column of W."""
    ratio = Wz**2
    ratio /= factor.h[..., None, :]
    if nodewise:  # the column's squared length is h + b^2, so nothing has to be subtracted
        return ratio
    xp = namespace(Wz)
    return ratio / xp.maximum(1 - ratio, xp.full_like(ratio, epsilon(Wz.dtype)))


@compiled()
def largest_f2(factor: Factor, block: Block) -> Array:
    xp, nodewise = namespace(block.Wz), block.nodes is not None
    return linalg.by_strips(lambda Wz: xp.max(cohens_f2(factor, Wz, nodewise), axis=-1), block.Wz)


def _column_weights(factor: Factor, own_units: bool) -> Array:
    """Each column's squared length: 1, or as in the data but centred on 1 to avoid overflow."""
    xp, scale = namespace(factor.scale), factor.scale
    if not own_units:
        return xp.ones_like(scale)
    largest = xp.max(scale, axis=-1, keepdims=True)
    kept = xp.where(scale > 0, scale, largest)
    weights = (largest / kept) * (xp.min(kept, axis=-1, keepdims=True) / kept)
    return xp.where(scale > 0, weights, xp.zeros_like(weights))


@compiled("own_units", "nodewise")
def shared_traces(factor: Factor, H: Array, *, own_units: bool, nodewise: bool) -> Traces:
    """The traces of H; in a scan, those of H without each index in turn.

    Dicker's estimate needs two, with columns in their ``own_units``. The dense test needs three,
    with unit columns.
    """
    xp, weights = namespace(H), _column_weights(factor, own_units)

    def total(x: Array) -> Array:
        return xp.sum(x, axis=-1, keepdims=True)

    own = weights * factor.h * factor.testable
    # Taking the largest column's part from a total can cancel it all, so that one is summed anew.
    rest = xp.astype(~linalg.one_hot(xp.argmax(own, axis=-1), own), own.dtype)
    sums = linalg.weighted_squares(xp.stack([weights, weights * rest], axis=-2), H)
    squares, squares_rest = weights * sums[..., 0, :], weights * rest * sums[..., 1, :]
    cubes = None if own_units else linalg.dot(linalg.syrk(H), H)
    if not nodewise:
        return Traces(total(own), total(squares), None if cubes is None else total(cubes))
    first = xp.where(rest > 0, total(own) - own, total(own * rest))
    second = xp.where(rest > 0, total(squares) - 2 * squares + own**2, total(squares_rest))
    third = None if cubes is None else total(cubes) - 3 * cubes + 3 * own * squares - own**3
    return Traces(first, second, third)


@compiled()
def quadratic_form(factor: Factor, block: Block, H: Array, shared: Traces) -> tuple[Array, Traces]:
    """|W'z|^2 / |z|^2 and the traces of W'W for each test, in the units of ``shared``."""
    xp, b = namespace(H), block.Wz
    weights = _column_weights(factor, own_units=shared.third is None)
    bb = linalg.by_strips(lambda rows: (rows**2 @ weights[..., None])[..., 0], b)
    if block.nodes is None:
        return bb, Traces(*(x if x is None else x + xp.zeros_like(bb) for x in shared))
    first, second = (xp.take(x, block.nodes, axis=-1) for x in (shared.first, shared.second))
    if shared.third is None:
        bHb, third = linalg.quadratic_form(b, weights, H), None
    else:
        Hb = linalg.zero_at(b @ H, block.nodes)
        bHb = linalg.dot(Hb, b)
        third = xp.take(shared.third, block.nodes, axis=-1)
        third = third + 3 * linalg.dot(Hb, Hb) + 3 * bb * bHb + bb**3
    return bb, Traces(first + bb, second + 2 * bHb + bb**2, third)
