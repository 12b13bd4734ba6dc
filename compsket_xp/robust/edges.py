"""The pairs that differ, in one scan. All ordered pairs of a node and a feature are one family.

When one coefficient of a node differs, every feature that is correlated with that one has a large
score too. Those are echoes. A pair is *direct* if it also passes given its node's stronger pairs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from .. import corrections
from ..backend.arrays import Host
from .nodes import NodePairs

# From two vectors of features to the (groups, pairs) sums of their products.
CrossProducts = Callable[[Host, Host], Host]
ANCHORS = 16  # a node's strongest pairs, which its other pairs are adjusted for
LEAST_LEFT = 1e-3  # of a feature's variance, given stronger ones: with less it is the same feature
STANDS_OUT = 0.05  # the chance that any pair of an unchanged node counts towards its effect


class _Candidates(NamedTuple):
    """The pairs above some bar. Arrays are (node, pair), for the nodes that have any."""

    node: Host  # (node,): among those that were scanned
    size: Host  # of the score
    cosine: Host
    correlations: Host  # (node, pair, anchor): of the pair's feature with those of the strongest


class Links(NamedTuple):
    """What says how alike two pairs of a node are."""

    cross_products: CrossProducts
    comparisons: Host  # (comparisons, comparisons): the correlations of their weights over the rows


class Listed(NamedTuple):
    """The direct pairs that differ, from the strongest down, as places in `NodePairs`."""

    node: Host
    pair: Host
    pvalue_adjusted: Host


def listed(found: NodePairs, nodes: Host, links: Links, alpha: float, correction: str) -> Listed:
    family = max(np.nansum(found.tests), 2)
    pvalues = np.sort(2 * special.ndtr(-np.abs(found.score[found.score != 0])))
    count = int(np.sum(corrections.of_smallest(pvalues, family, correction) <= alpha))

    def bar(discoveries: int) -> float:
        level = corrections.level_of(max(discoveries, 1), alpha, family, correction)
        return float(-special.ndtri(level / 2))

    # Echoes are no discoveries. Which pairs are direct depends on the bar, and under a false
    # discovery rate the bar depends on their number. So it is raised until that many pass it.
    candidates = _candidates(found, bar(count), links)
    while True:
        node, pair = _once_each(found, nodes, *_direct(candidates, bar(count)))
        score = found.score[node, pair]
        adjusted = corrections.of_smallest(2 * special.ndtr(-np.abs(score)), family, correction)
        passed = int(np.sum(adjusted <= alpha))
        if not 0 < passed < count:
            return Listed(node[:passed], pair[:passed], adjusted[:passed])
        count = passed


def above(found: NodePairs, nodes: Host, links: Links, bar: float) -> tuple[Host, Host]:
    """The places of the direct pairs above a bar, from the strongest down, once each."""
    return _once_each(found, nodes, *_direct(_candidates(found, bar, links), bar))


def table(found: NodePairs, nodes: Host, links: Links, edges: Listed) -> dict[str, Host]:
    """The columns of `ScanResult.edges`, with features as positions."""
    node, pair, adjusted = edges
    ends, score = (nodes[node], found.partner[node, pair]), found.score[node, pair]
    first, second = _correlations(*ends, links.cross_products)
    return {
        "node": ends[0],
        "partner": ends[1],
        "sign": np.sign(score).astype(int),
        "difference": found.difference[node, pair],
        "std_error": found.difference[node, pair] / score,
        "statistic": score,
        "pvalue_adjusted": adjusted,
        "correlation_1": first,
        "correlation_2": second,
    }


def modifier_table(found: NodePairs, nodes: Host, edges: Listed) -> dict[str, Host]:
    """The columns of `ModifierResult.edges`. `group` is the comparison that stands out."""
    node, pair, adjusted = edges
    return {
        "node": nodes[node],
        "partner": found.partner[node, pair],
        "group": found.comparison[node, pair],
        "sign": np.sign(found.score[node, pair]).astype(int),
        "statistic": found.score[node, pair],
        "pvalue_adjusted": adjusted,
    }


def explained(found: NodePairs, links: Links, rows: int) -> Host:
    """For each node, the share of its residual variance along the direct pairs that stand out."""
    bar = float(-special.ndtri(STANDS_OUT / np.nanmax(found.tests, initial=1) / 2))
    node, pair = _direct(_candidates(found, bar, links), bar)
    shares = np.bincount(node, found.cosine[node, pair] ** 2 - 1 / rows, len(found.tests))
    return np.where(np.isnan(found.tests), np.nan, np.minimum(shares, 1))


def _candidates(found: NodePairs, bar: float, links: Links) -> _Candidates:
    passes = np.abs(found.score) > bar
    node, width = np.flatnonzero(passes[:, 0]), passes.sum(axis=1).max()
    passes, partner = passes[node, :width], found.partner[node, :width]
    is_weaker = np.tri(width, min(width, ANCHORS), -1, dtype=bool)
    row, pair, anchor = at = np.nonzero(passes[:, :, None] & is_weaker)
    correlations = np.zeros((len(node), *is_weaker.shape))
    ends = partner[row, pair], partner[row, anchor]
    (correlations[at],) = _correlations(*ends, links.cross_products, pooled=True)
    comparison = found.comparison[node, :width]
    correlations[at] *= links.comparisons[comparison[row, pair], comparison[row, anchor]]
    size, cosine = np.abs(found.score[node, :width]), found.cosine[node, :width]
    return _Candidates(node, size * passes, cosine, correlations)


def _direct(candidates: _Candidates, bar: float) -> tuple[Host, Host]:
    """The places of the direct pairs, by Gram and Schmidt's steps down each node's list.

    Given stronger pairs, a score is taken to shrink as its cosine does.
    """
    node, size, cosine, correlations = candidates
    partial_cosine, variance_left, basis = cosine, np.ones_like(cosine), list[Host]()

    def passing() -> Host:
        shrunk = np.abs(partial_cosine / cosine) / np.sqrt(np.maximum(variance_left, LEAST_LEFT))
        return np.asarray((size * np.minimum(shrunk, 1) > bar) & (variance_left > LEAST_LEFT))

    for anchor in range(correlations.shape[-1]):
        column = correlations[..., anchor] - sum(x * x[:, [anchor]] for x in basis)
        root = np.sqrt(np.maximum(variance_left[:, [anchor]], LEAST_LEFT))
        is_adjusted = passing()[:, [anchor]] & (np.arange(size.shape[1]) > anchor)
        basis.append(np.where(is_adjusted, column / root, 0))
        partial_cosine = partial_cosine - basis[-1] * partial_cosine[:, [anchor]] / root
        variance_left = variance_left - basis[-1] ** 2
    row, pair = np.nonzero(passing())
    return node[row], pair


def _once_each(found: NodePairs, nodes: Host, node: Host, pair: Host) -> tuple[Host, Host]:
    """These pairs from the strongest down, each in the direction of its larger score."""
    order = np.argsort(-np.abs(found.score[node, pair]), kind="stable")
    ends = np.sort([nodes[node], found.partner[node, pair]], axis=0)
    keys = ends[0] * len(found.tested) + ends[1]
    order = order[np.sort(np.unique(keys[order], return_index=True)[1])]
    return node[order], pair[order]


def _correlations(
    first: Host, second: Host, cross_products: CrossProducts, pooled: bool = False
) -> Host:
    """(groups, pairs); or if they are `pooled`, (1, pairs)."""
    sums = cross_products(np.r_[first, first, second], np.r_[second, first, second])
    xy, xx, yy = np.split(sums.sum(axis=0, keepdims=True) if pooled else sums, 3, axis=1)
    return np.asarray(np.clip(xy / np.sqrt(xx) / np.sqrt(yy), -1, 1))
