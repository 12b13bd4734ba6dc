"""What is read from the sketches on request: Lasso partners, strong pairs, one node's (W, z)."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .._fit.exact import Factorisation
from ..backend import arrays
from ..backend.arrays import Array, Host
from ..core import _edges, _lasso
from ..core._factor import Factor
from ..core._sketches import Block

_SPARE_STEPS = 2  # beyond k, for drops: enough for nearly every path
_MOST_STEPS_A_FEATURE = 100  # a path with more knots than this is going in circles
_PAIR_COPIES = 4  # of a block that forward selection holds, beyond those in the memory budget


def entry_order(
    factor: Factor, H: Array | None, k: int, blocks: Callable[[], Iterable[Block]]
) -> Host:
    """The first k features on each Lasso path, padded with -1.

    Drops make a path longer than k steps, so all are followed a little further, and again if one
    is unfinished.
    """
    xp, steps = arrays.namespace(factor.h), k + _SPARE_STEPS
    while steps <= _MOST_STEPS_A_FEATURE * (k + _SPARE_STEPS):
        states = []
        for block in blocks():
            path = _lasso.begin(factor, block.Wz, k=k)
            for _ in range(steps):
                path = _lasso.advance(path, factor, H, block)
            states.append(_lasso.progress(path))
        state = arrays.to_host(xp.concat(states, axis=-2))
        if not state[..., -1].any():
            return state[..., :-1]
        steps *= 2
    raise ArithmeticError("A Lasso path cycles among tied features. Ask for fewer partners.")


def of_nodes(fit: Factorisation, nodes: Host, k: int) -> Host:
    k = min(k, fit.budget.width - 1)
    H = fit.H_for((k + _SPARE_STEPS) * len(nodes))
    return entry_order(fit.factor, H, k, lambda: fit.blocks(nodes, 2 * k))


class Pairs(NamedTuple):
    test: Host
    feature: Host
    b: Host  # the pair's entry of W'z / |z|
    h: Host  # and of H's diagonal


def direct_pairs(fit: Factorisation, nodes: Host, least_f2: Host) -> Pairs:
    """The pairs that pass their node's ``least_f2``, alone and given stronger pairs."""
    factor, H = fit.factor, fit.H_for(_edges.STEPS * len(nodes))
    xp = arrays.namespace(factor.h)
    parts = [Pairs(*np.empty((2, 0), int), *np.empty((2, 0)))]
    for cut, block in fit.node_blocks(nodes, _PAIR_COPIES):
        bar = arrays.to_device(least_f2[cut, None], factor.h)
        kept = xp.reshape(_edges.direct(factor, H, block, bar), (-1,))
        (at,) = xp.nonzero(kept)
        row, feature = np.divmod(arrays.to_host(at), fit.budget.width)
        h = xp.reshape(xp.broadcast_to(block.h, block.Wz.shape), (-1,))
        b, h = arrays.fetch(xp.take(kept, at), xp.take(h, at))
        parts.append(Pairs(cut.start + row, feature, b, h))
    return Pairs(*map(np.concatenate, zip(*parts, strict=True)))


def direct_among(fit: Factorisation, nodes: Host, features: Host, shares: Host) -> Pairs:
    """The pairs, of (nodes, k) ``features``, that keep their share of f^2 given stronger ones."""
    if not len(nodes):
        return Pairs(*np.empty((2, 0), int), *np.empty((2, 0)))
    factor, H = fit.factor, fit.H_for(features.size)
    index, share = arrays.indices(features, factor.h), arrays.to_device(shares, factor.h)
    found = (
        _edges.direct_among(factor, H, block, index[cut, :], share[cut, :])
        for cut, block in fit.node_blocks(nodes, _PAIR_COPIES)
    )
    b, h = arrays.fetch(*map(arrays.namespace(share).concat, zip(*found, strict=True)))
    at = np.nonzero(b)
    return Pairs(at[0], features[at], b[at], h[at])


def explicit(factorisation: Factorisation, node: int) -> tuple[Array, Array, Host]:
    """A node's W and z in the data's units, and which columns W has."""
    columns, like = factorisation.columns, factorisation.factor.h
    xp, width, m = arrays.namespace(like), len(columns.used), int(columns.m[0]) + 1
    shared = factorisation.root_of_H
    shared = shared[: min(m - 1, shared.shape[0]), :]
    blank = xp.zeros((m - 1 - shared.shape[0], width), dtype=like.dtype, device=arrays.device(like))
    own = factorisation.block(arrays.indices([node], like))
    if own.contrasts is not None:
        shared = shared - shared[:, node : node + 1] * own.contrasts.gamma
    W = xp.concat([shared, blank, own.Wz]) * arrays.to_device(columns.length, like)
    kept = np.flatnonzero(columns.used & (np.arange(width) != node))
    z = arrays.to_device(1.0 * (np.arange(m) == m - 1), like) * own.norm
    return xp.take(W, arrays.indices(kept, like), axis=1), z, kept
