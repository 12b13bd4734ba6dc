"""The inner products of blocks' correlation matrices, none of which is ever formed whole."""

from ...backend import linalg
from ...backend.arrays import Array, compiled, namespace
from ...backend.linalg import inverse_lengths
from ...backend.shapes import NxP, NxQ, P

_LEAST_PANEL, _PANEL = 2**17, 2**25  # numbers in the products that are alive at once


@compiled()
def standardised(block: NxP, noise: P) -> NxP:
    """Centred columns of unit length; zeros for those whose mean square is only ``noise``."""
    xp = namespace(block)
    block = block - xp.mean(block, axis=0)
    squares = xp.sum(block * block, axis=0)
    return block * inverse_lengths(squares * xp.astype(squares > noise, block.dtype))


def _by_rows(Z: NxP, inside: NxQ) -> Array:
    """|Za Zb'|^2, from the rows' own products. ``inside`` marks each row's block."""
    n, half = Z.shape[0], 0 * inside[:1, :]
    height = max(linalg.within_room(Z, _PANEL) // n, 1)
    for cut in linalg.pieces(n, min(linalg.panels(n)[0].stop, height)):
        squares = Z[cut, :] @ Z[: cut.stop, :].mT
        squares *= squares
        own = (
            squares[:, cut] @ inside[cut, :] / 2 + squares[:, : cut.start] @ inside[: cut.start, :]
        )
        half = half + inside[cut, :].mT @ own
    return half + half.mT


def _by_columns(blocks: list[NxP]) -> Array:
    """The same from the correlations themselves, a panel of one triangle at a time."""
    xp, p, total = namespace(blocks[0]), blocks[0].shape[1], None
    of_rows = p * sum(Z.shape[0] for Z in blocks)  # so that the memory grows only with the data
    most = linalg.within_room(blocks[0], min(max(of_rows, _LEAST_PANEL), _PANEL))
    width = min(linalg.panels(p)[0].stop, max(most // (p * len(blocks)), 1))
    for cut in linalg.pieces(p, width):
        for times, other in ((1, cut), (2, slice(0, cut.start)))[: 1 + bool(cut.start)]:
            flat = xp.stack([xp.reshape(Z[:, cut].mT @ Z[:, other], (-1,)) for Z in blocks])
            total = times * linalg.syrk(flat) + (0 if total is None else total)
    return total


def inner_products(blocks: list[NxP], inside: Array | None) -> Array:
    """Of ``standardised`` blocks' correlations off the diagonal. By rows, if given ``inside``."""
    xp = namespace(blocks[0])
    products = _by_columns(blocks) if inside is None else _by_rows(xp.concat(blocks), inside)
    return products - linalg.syrk(xp.stack([xp.sum(Z * Z, axis=0) for Z in blocks]))


def linear_cka(X: NxP, Y: NxP) -> Array:
    """The cosine between the centred Gram matrices of two sets of columns on the same rows."""
    xp = namespace(X)
    X, Y = (own - xp.mean(own, axis=0) for own in (X, Y))
    X, Y = (own / xp.sqrt(xp.sum(own * own)) for own in (X, Y))  # so that no power overflows
    if X.shape[0] < X.shape[1]:
        K, L = X @ X.mT, Y @ Y.mT
        return xp.sum(K * L) / xp.sqrt(xp.sum(K * K) * xp.sum(L * L))
    xy, xx, yy = (xp.sum((a.mT @ b) ** 2) for a, b in ((X, Y), (X, X), (Y, Y)))
    return xy / xp.sqrt(xx * yy)
