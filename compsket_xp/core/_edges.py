"""Telling the pairs that differ from their echoes.

When one coefficient of a node differs, every feature correlated with that one has a large t too.
"""

from collections.abc import Callable
from functools import partial

from ..backend import linalg
from ..backend.arrays import compiled, namespace
from ._factor import ROUNDING_MARGIN, Factor
from ._shapes import One, PxP, QxK, QxP
from ._sketches import Block, gram_rows

STEPS = 8  # a node's strongest pairs that the others are adjusted for


@compiled()
def direct(factor: Factor, H: PxP | None, block: Block, bar: QxP) -> QxP:
    """The rows b, kept where f^2 passes ``bar`` both alone and in forward selection."""
    return _selected(block.Wz, block.h, bar, factor.error, partial(gram_rows, factor, H, block))


@compiled()
def direct_among(
    factor: Factor, H: PxP | None, block: Block, features: QxK, share: QxK
) -> tuple[QxK, QxK]:
    """b and h for these ``features`` alone, whose f^2 must each keep this ``share`` of itself."""
    xp = namespace(share)

    def among(rows: QxP) -> QxK:
        return xp.take_along_axis(xp.broadcast_to(rows, block.Wz.shape), features, axis=-1)

    def gram(at: QxK) -> QxK:
        return among(gram_rows(factor, H, block, xp.take_along_axis(features, at, axis=-1)))

    b, h = among(block.Wz), among(block.h)
    return _selected(b, h, share * (b * b / h), factor.error, gram), h


def _selected(b: QxP, h: QxP, bar: QxP, error: One, gram: Callable[[QxK], QxP]) -> QxP:
    xp, steps = namespace(b), min(STEPS, b.shape[-1] - 1)
    zero, one = xp.zeros_like(b), xp.ones_like(b[:, :1])
    bar = bar + zero
    unexplained, lengths, total = b, zero + h, one
    waiting, kept = b * b / h > bar, zero > 0
    basis: list[QxP] = []
    for step in range(steps + 1):
        distinct = waiting & (lengths > ROUNDING_MARGIN * error * h)
        f2 = xp.where(distinct, unexplained * unexplained / (lengths * total), zero)
        if step == steps:
            break
        at = xp.argmax(xp.where(f2 > bar, f2, zero), axis=-1, keepdims=True)
        passes = xp.take_along_axis(f2, at, axis=-1) > xp.take_along_axis(bar, at, axis=-1)
        chosen = linalg.one_hot(at[:, 0], b) & passes
        waiting, kept = waiting & ~chosen, kept | chosen
        column = gram(at)
        for earlier in basis:
            column = column - earlier * xp.take_along_axis(earlier, at, axis=-1)
        weight = xp.where(passes, 1 / xp.sqrt(xp.take_along_axis(lengths, at, axis=-1)), 0 * one)
        basis.append(column * weight)
        gain = xp.take_along_axis(unexplained, at, axis=-1) * weight
        unexplained = unexplained - gain * basis[-1]
        lengths = lengths - basis[-1] ** 2
        total = total + gain**2
    return xp.where(kept | (f2 > bar), b, zero)
