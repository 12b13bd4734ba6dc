"""Telling the pairs that differ from their echoes.

When one coefficient of a node differs, every feature correlated with that one has a large t too.
"""

from .._backend import linalg
from .._backend.arrays import compiled, namespace
from ._factor import ROUNDING_MARGIN, Factor, LocalFactor
from ._shapes import PxP, QxP
from ._sketches import Block, gram_rows

STEPS = 8  # a node's strongest pairs that the others are adjusted for


@compiled("relative")
def direct(
    factor: Factor | LocalFactor, H: PxP | None, block: Block, bar: QxP, *, relative: bool
) -> QxP:
    """The rows b, kept where f^2 passes ``bar`` both alone and in forward selection.

    A ``relative`` bar is a share of the pair's own f^2.
    """
    xp, b = namespace(bar), block.Wz
    zero, one = xp.zeros_like(b), xp.ones_like(b[:, :1])
    bar = bar * (b * b / block.h) if relative else bar + zero
    unexplained, lengths, total = b, zero + block.h, one
    waiting, kept = b * b / block.h > bar, zero > 0
    basis: list[QxP] = []
    for step in range(STEPS + 1):
        distinct = waiting & (lengths > ROUNDING_MARGIN * factor.error * block.h)
        f2 = xp.where(distinct, unexplained * unexplained / (lengths * total), zero)
        if step == STEPS:
            break
        at = xp.argmax(xp.where(f2 > bar, f2, zero), axis=-1, keepdims=True)
        passes = xp.take_along_axis(f2, at, axis=-1) > xp.take_along_axis(bar, at, axis=-1)
        chosen = linalg.one_hot(at[:, 0], b) & passes
        waiting, kept = waiting & ~chosen, kept | chosen
        column = gram_rows(factor, H, block, at)
        for earlier in basis:
            column = column - earlier * xp.take_along_axis(earlier, at, axis=-1)
        weight = xp.where(passes, 1 / xp.sqrt(xp.take_along_axis(lengths, at, axis=-1)), 0 * one)
        basis.append(column * weight)
        gain = xp.take_along_axis(unexplained, at, axis=-1) * weight
        unexplained = unexplained - gain * basis[-1]
        lengths = lengths - basis[-1] ** 2
        total = total + gain**2
    return xp.where(kept | (f2 > bar), b, zero)
