"""Ranks with ties, on the device."""

from .arrays import Array, compiled, device, namespace
from .dispatch import primitive


@primitive
@compiled()
def doubled_ranks(x: Array) -> Array:
    """Twice the rank of each entry in its column, as integers. Ties share their mean rank."""
    xp, n, x = namespace(x), x.shape[-2], x.mT
    order = xp.argsort(x, axis=-1)
    ordered = xp.take_along_axis(x, order, axis=-1)
    edge = xp.ones_like(x[..., :1], dtype=xp.bool)
    opens = xp.concat([edge, ordered[..., 1:] != ordered[..., :-1], edge], axis=-1)
    # Where each run of ties starts, in order; the entry after it is where that run stops.
    position = xp.arange(n + 1, dtype=order.dtype, device=device(x))
    starts = xp.sort(xp.where(opens, position, xp.full_like(position, n)), axis=-1)
    run = xp.cumulative_sum(xp.astype(opens[..., :-1], order.dtype), axis=-1)
    doubled = xp.take_along_axis(starts, run - 1, axis=-1) + xp.take_along_axis(
        starts, run, axis=-1
    )
    return xp.take_along_axis(doubled + 1, xp.argsort(order, axis=-1), axis=-1).mT
