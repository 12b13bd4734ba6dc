"""What the exact sketch says of single pairs of a node and a feature. It is read on request."""

from itertools import chain

import numpy as np

from ..backend import arrays, linalg
from ..backend.arrays import Array, Host
from ..evidence import ListedPairs
from . import sketching
from .factorisation import Factorisation
from .statistics import q_scores, t_scores

# A node's strongest pairs that are listed. A hub's further edges are seen from their far ends.
_LISTED = 64
_COPIES = 4  # of a block of sketches, that are alive at once


def _entries(
    fit: Factorisation, nodes: Host, partner: Host | None
) -> tuple[Host, ListedPairs, Host]:
    """Cohen's f^2 of these pairs, or else of the strongest; their sizes; and the nodes' |z|."""
    if not len(nodes):
        none = np.zeros((0, 1))
        return none, ListedPairs.of_scores(none, none), none
    xp, parts = arrays.namespace(fit.factor.h), []
    for cut, block in fit.node_blocks(nodes, _COPIES):
        h = xp.broadcast_to(block.h, block.Wz.shape)
        if partner is None:
            at = linalg.largest(block.Wz**2 / h, min(_LISTED, fit.width))[0]
        else:
            at = arrays.indices(partner[cut], h)
        b, h = (xp.take_along_axis(x, at, axis=-1) for x in (block.Wz, h))
        parts.append([b.mT, h.mT, at.mT, block.norm[None, :]])
    b, h, at, norm = (values.T for values in arrays.fetch_joined(parts))
    at, squared_length = at.astype(int), h + b**2
    difference = np.nan_to_num(2 * b * norm / squared_length / fit.columns.length[at])
    return b**2 / h, ListedPairs(at, b, 0 * at, b / np.sqrt(squared_length), difference, b), norm


def strongest(fit: Factorisation, nodes: Host, sigma: Host | None) -> ListedPairs:
    """Their scores are t, or Q / sigma if the nodes' sigma is known."""
    f2, pairs, norm = _entries(fit, nodes, None)
    size = t_scores(f2, fit.columns.m + 1) if sigma is None else q_scores(f2, norm / sigma[:, None])
    return pairs._replace(score=np.sign(pairs.cosine) * size, precision=size).in_order()


def with_sizes(fit: Factorisation, nodes: Host, listed: ListedPairs) -> ListedPairs:
    """Pairs that another method has scored, with the signs and the sizes of their differences."""
    pairs = _entries(fit, nodes, listed.partner)[1]
    return pairs._replace(
        score=np.sign(pairs.cosine) * np.abs(listed.score), precision=listed.precision
    )


def correlations(fit: Factorisation, nodes: Host, pairs: ListedPairs, anchors: int) -> Host:
    """(node, pair, anchor): the cosines of the pairs' columns of W with those of the first few."""
    xp, H, found = arrays.namespace(fit.factor.h), fit.H_for(anchors * len(nodes)), []
    for cut, block in fit.node_blocks(nodes, _COPIES):
        at = arrays.indices(pairs.partner[cut], block.Wz)
        rows = (sketching.gram_rows(fit.factor, H, block, at[:, k : k + 1]) for k in range(anchors))
        wanted = chain([block.Wz, xp.broadcast_to(block.h, block.Wz.shape)], rows)
        b, h, *shared = arrays.fetch(*(xp.take_along_axis(x, at, axis=-1) for x in wanted))
        products = np.stack(shared, axis=-1) + b[:, :, None] * b[:, None, :anchors]
        lengths = np.sqrt(h + b**2)
        found.append(products / lengths[:, :, None] / lengths[:, None, :anchors])
    return np.concatenate(found)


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
