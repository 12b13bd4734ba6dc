"""The order in which features enter the Lasso path, for many problems at once.

This is least angle regression with drops (Efron et al. 2004). Each problem has k slots; a
feature takes the next one when it first enters, and keeps it if it leaves and comes back.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from ..backend import linalg
from ..backend.arrays import Array, Host, compiled, device, epsilon, namespace, to_host
from ..backend.shapes import PxP, QxK, QxP
from .factorisation import Factorisation
from .factors import Factor
from .sketching import Block, gram_rows

# Rounding along a path is far above eps, and its real knots are mostly above sqrt(eps).
_END_EXPONENT = 0.6
_SPARE_STEPS = 2  # beyond k, for drops: enough for nearly every path
_MOST_STEPS_A_FEATURE = 100  # a path with more knots than this is going in circles


class Path(NamedTuple):
    correlation: Array  # (..., problems, p): W'(z - W coef) / |z|
    penalty: Array  # (..., problems, 1); 0 once the path has ended
    entering: Array  # (..., problems, 1): the feature that joins next, or -1
    feature: Array  # (..., problems, k): the feature in each slot, or -1
    sign: Array  # (..., problems, k): 0 where the slot is not active
    coef: Array  # (..., problems, k)
    columns: Array  # (..., problems, k, p): the slots' columns of the scaled W'W
    leaving: Array  # (..., problems, 1): the feature that has just left, or -1


def _lengths(factor: Factor) -> QxP:
    xp, scale = namespace(factor.scale), factor.scale
    return xp.where(scale > 0, 1 / scale, xp.zeros_like(scale))[..., None, :]


@compiled("k")
def begin(factor: Factor, Wz: QxP, *, k: int) -> Path:
    xp = namespace(Wz)
    correlation = Wz * _lengths(factor)
    penalty = xp.max(xp.abs(correlation), axis=-1, keepdims=True)
    first = xp.argmax(xp.abs(correlation), axis=-1, keepdims=True)
    none = xp.full_like(first, -1)
    slots = xp.zeros((*Wz.shape[:-1], k), dtype=Wz.dtype, device=device(Wz))
    columns = slots[..., None] + xp.zeros_like(Wz)[..., None, :]
    feature = xp.astype(slots, first.dtype) - 1
    entering = xp.where(penalty > 0, first, none)
    return Path(correlation, penalty, entering, feature, slots, slots, columns, none)


def _admit(path: Path, factor: Factor, H: PxP | None, block: Block) -> Path:
    """Put the entering feature in its slot."""
    xp = namespace(path.coef)
    at = xp.maximum(path.entering, xp.zeros_like(path.entering))
    column = gram_rows(factor, H, block, at)
    if block.nodes is not None:
        column = column + block.Wz * xp.take_along_axis(block.Wz, at, axis=-1)
    held, empty = path.feature == path.entering, path.feature < 0
    next_free = empty & (xp.cumulative_sum(xp.astype(empty, at.dtype), axis=-1) == 1)
    slot = xp.where(xp.any(held, axis=-1, keepdims=True), held, next_free) & (path.entering >= 0)
    sign = xp.sign(xp.take_along_axis(path.correlation, at, axis=-1))
    return path._replace(
        feature=xp.where(slot, path.entering, path.feature),
        sign=xp.where(slot, sign, path.sign),
        columns=xp.where(slot[..., None], column[..., None, :], path.columns),
    )


@compiled()
def advance(path: Path, factor: Factor, H: PxP | None, block: Block) -> Path:
    """Follow each path to its next knot."""
    path = _admit(path, factor, H, block)
    xp, eps = namespace(path.coef), epsilon(path.coef.dtype)
    lengths, active = _lengths(factor), xp.abs(path.sign)
    at = xp.maximum(path.feature, xp.zeros_like(path.feature))
    gram = xp.take_along_axis(path.columns, at[..., None, :], axis=-1)
    gram = linalg.add_diagonal(gram * active[..., None] * active[..., None, :], 1 - active + eps)
    target = xp.where(active > 0, path.sign / xp.take_along_axis(lengths, at, axis=-1), active)
    direction = linalg.solve(gram, target[..., None])[..., 0]
    fall = (direction[..., None, :] @ path.columns)[..., 0, :] * lengths

    never = xp.full_like(path.penalty, xp.inf)
    position = xp.arange(fall.shape[-1], dtype=at.dtype, device=device(fall))
    taken = xp.where(active > 0, path.feature, xp.full_like(at, -1))
    free = xp.all(taken[..., None] != position, axis=-2) & (lengths > 0)
    if block.nodes is not None:
        free = free & ~linalg.one_hot(block.nodes, fall)
    step = xp.broadcast_to(never, fall.shape)
    for side in (1, -1):
        gap, closing = path.penalty - side * path.correlation, 1 - side * fall
        # A feature that has just left still touches the bound on its own side.
        just_left = (position == path.leaving) & (side * path.correlation > 0)
        step = xp.minimum(step, xp.where(free & (closing > 0) & ~just_left, gap / closing, never))
    # A knot within rounding error of a zero penalty is the end of the path.
    step = xp.where(path.penalty - step > eps**_END_EXPONENT * lengths, step, never)
    to_entry = xp.min(step, axis=-1, keepdims=True)
    entering = xp.argmin(step, axis=-1, keepdims=True)
    crossing = xp.where(path.coef * direction < 0, -path.coef / direction, never)
    to_drop = xp.min(crossing, axis=-1, keepdims=True)
    move = xp.minimum(xp.minimum(to_entry, to_drop), path.penalty)
    goes_on = move < path.penalty
    dropped = (crossing <= move) & goes_on
    none, zero = xp.full_like(entering, -1), xp.zeros_like(path.coef)
    return path._replace(
        correlation=path.correlation - move * fall,
        penalty=path.penalty - move,
        entering=xp.where(goes_on & (to_entry < to_drop), entering, none),
        sign=xp.where(dropped, zero, path.sign),
        coef=xp.where(dropped, zero, path.coef + move * direction),
        leaving=xp.max(xp.where(dropped, path.feature, none), axis=-1, keepdims=True),
    )


@compiled()
def progress(path: Path) -> QxK:
    """The slots' features, then 1 where a path has slots to fill and has not ended."""
    xp = namespace(path.feature)
    unfinished = (path.feature[..., -1:] < 0) & (path.penalty > 0)
    return xp.concat([path.feature, xp.astype(unfinished, path.feature.dtype)], axis=-1)


def entry_order(
    factor: Factor, H: Array | None, k: int, blocks: Callable[[], Iterable[Block]]
) -> Host:
    """The first k features on each Lasso path, padded with -1.

    Drops make a path longer than k steps, so all are followed a little further, and again if one
    is unfinished.
    """
    xp, steps = namespace(factor.h), k + _SPARE_STEPS
    while steps <= _MOST_STEPS_A_FEATURE * (k + _SPARE_STEPS):
        states = []
        for block in blocks():
            path = begin(factor, block.Wz, k=k)
            for _ in range(steps):
                path = advance(path, factor, H, block)
            states.append(progress(path))
        state = to_host(xp.concat(states, axis=-2))
        if not state[..., -1].any():
            return state[..., :-1]
        steps *= 2
    raise ArithmeticError("A Lasso path cycles among tied features. Ask for fewer partners.")


def partners(fit: Factorisation, nodes: Host, k: int) -> Host:
    """That order, for some nodes of a scan."""
    k = min(k, fit.width - 1)
    H = fit.H_for((k + _SPARE_STEPS) * len(nodes))
    return entry_order(fit.factor, H, k, lambda: fit.blocks(nodes, 2 * k))
