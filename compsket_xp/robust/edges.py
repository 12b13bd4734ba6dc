"""The pairs that differ, in one scan. All ordered pairs of a node and a feature are one family.

When one coefficient of a node differs, every feature that is correlated with that one has a large
score too. Those are echoes. A pair is *direct* if it also passes given its node's other direct
pairs.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..backend.arrays import Host
from ..backend.rowwise import pick
from ..evidence import ListedPairs, PairNull

# From two vectors of features to the (groups, pairs) sums of their products.
CrossProducts = Callable[[Host, Host], Host]

ANCHORS = 32  # a node's strongest pairs, for which its other pairs can be adjusted
_TINY = 1e-12  # keeps the t of a cosine of 1 finite
LEAST_LEFT = 1e-3  # of a feature's variance, given stronger ones: with less it is the same feature


class Likeness(NamedTuple):
    """What tells a pair from its echoes."""

    # From some nodes, their pairs and a number of anchors to the (node, pair, anchor) correlations
    # of each pair's score with those of its node's first few.
    correlations: Callable[[Host, ListedPairs, int], Host]
    # If they are not exact, a strong pair leaves an error in the others. These then get no credit
    # for the part of the residual that it explains, which would blow that error up.
    is_exact: bool


class _Candidates(NamedTuple):
    """The pairs above some bar. Arrays are (node, pair), for the nodes that have any."""

    node: Host  # (node,): among those that were scanned
    size: Host  # of the score
    cosine: Host
    correlations: Host  # (node, pair, anchor): of the pair's feature with those of the strongest


class Listed(NamedTuple):
    """The direct pairs that differ, from the strongest down, as places in `ListedPairs`."""

    node: Host
    pair: Host
    pvalue_adjusted: Host


def listed(
    found: ListedPairs,
    nodes: Host,
    likeness: Likeness,
    null: PairNull,
    alpha: float,
    correction: str,
) -> Listed:
    """`found` has the pairs of the `nodes`, under any method."""
    sizes = -np.sort(-np.abs(found.score[found.score != 0]))
    count = int(np.sum(null.adjusted(sizes, correction) <= alpha))

    # Echoes are no discoveries. Which pairs are direct depends on the bar, and under a false
    # discovery rate the bar depends on their number. So it is raised until that many pass it.
    candidates = _candidates(found, nodes, null.critical(alpha, correction, count), likeness)
    while True:
        direct = _direct(candidates, null.critical(alpha, correction, count), likeness.is_exact)
        node, pair = _once_each(found, nodes, *direct)
        adjusted = null.adjusted(np.abs(found.score[node, pair]), correction)
        passed = int(np.sum(adjusted <= alpha))
        if not 0 < passed < count:
            return Listed(node[:passed], pair[:passed], adjusted[:passed])
        count = passed


def by_correlations(
    cross_products: CrossProducts, contrasts: Host, counts: Sequence[int]
) -> Likeness:
    """Two pairs of a node are as alike as their features are, times as their comparisons are."""
    covariance = np.atleast_2d(np.cov(contrasts, fweights=counts))
    of_comparisons = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))

    def correlations(nodes: Host, pairs: ListedPairs, anchors: int) -> Host:
        are_listed = (pairs.score != 0)[:, :, None] & (pairs.score != 0)[:, None, :anchors]
        row, pair, anchor = at = np.nonzero(are_listed)
        found = np.zeros(are_listed.shape)
        ends = pairs.partner[row, pair], pairs.partner[row, anchor]
        (found[at],) = _correlations(*ends, cross_products, pooled=True)
        found[at] *= of_comparisons[pairs.comparison[row, pair], pairs.comparison[row, anchor]]
        return found

    return Likeness(correlations, is_exact=False)


def table(
    found: ListedPairs, nodes: Host, cross_products: CrossProducts, edges: Listed
) -> dict[str, Host]:
    """The columns of `ScanResult.edges`, with features as positions."""
    node, pair, adjusted = edges
    ends, score = (nodes[node], found.partner[node, pair]), found.score[node, pair]
    first, second = _correlations(*ends, cross_products)
    return {
        "node": ends[0],
        "partner": ends[1],
        "sign": np.sign(score).astype(int),
        "difference": found.difference[node, pair],
        "std_error": np.abs(found.difference[node, pair]) / found.precision[node, pair],
        "statistic": score,
        "pvalue_adjusted": adjusted,
        "correlation_1": first,
        "correlation_2": second,
    }


def modifier_table(found: ListedPairs, nodes: Host, edges: Listed) -> dict[str, Host]:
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


def _candidates(found: ListedPairs, nodes: Host, bar: float, likeness: Likeness) -> _Candidates:
    passes = np.abs(found.score) > bar
    node, width = np.flatnonzero(passes.any(axis=1)), passes.sum(axis=1).max(initial=0)
    pairs = found._replace(score=found.score * passes).at((node, slice(width)))
    correlations = np.zeros((len(node), width, 0))
    if width > 1:
        correlations = likeness.correlations(nodes[node], pairs, min(width, ANCHORS))
    return _Candidates(node, np.abs(pairs.score), pairs.cosine, correlations)


def _direct(candidates: _Candidates, bar: float, is_exact: bool) -> tuple[Host, Host]:
    """The places of the direct pairs, by forward selection among each node's list.

    Each step takes the pair that is strongest given those before it, and adjusts the others for it
    by one of Gram and Schmidt's steps. A score is taken to shrink as the t of its cosine does.
    """
    node, size, cosine, correlations = candidates
    partial_cosine, variance_left, residual_left = (
        cosine,
        np.ones_like(cosine),
        np.ones((len(node), 1)),
    )
    is_kept, basis = np.zeros(size.shape, bool), list[Host]()

    def partial_sizes() -> Host:
        """0 for a pair that does not pass, be it alone or given the kept ones."""
        unexplained = variance_left * residual_left - is_exact * partial_cosine**2
        growth = np.maximum(1 - is_exact * cosine**2, _TINY) / np.maximum(unexplained, _TINY)
        ratio = np.abs(partial_cosine / cosine) * np.sqrt(growth)
        passes = (size * np.minimum(ratio, 1) > bar) & (variance_left > LEAST_LEFT) & ~is_kept
        return np.where(passes, size * ratio, 0)

    anchors = correlations.shape[-1]
    while (waiting := partial_sizes()[:, :anchors]).any():
        best, is_taken = waiting.argmax(axis=1)[:, None], waiting.max(axis=1)[:, None] > 0
        is_kept |= is_taken & (np.arange(size.shape[1]) == best)
        column = np.take_along_axis(correlations, best[..., None], axis=2)[..., 0]
        column = column - sum(earlier * pick(earlier, best) for earlier in basis)
        root = np.sqrt(np.maximum(pick(variance_left, best), LEAST_LEFT))
        gain = np.where(is_taken, pick(partial_cosine, best) / root, 0)
        basis.append(np.where(is_taken, column / root, 0))
        partial_cosine = partial_cosine - basis[-1] * gain
        variance_left, residual_left = (
            variance_left - basis[-1] ** 2,
            residual_left - is_exact * gain**2,
        )
    row, pair = np.nonzero(is_kept | (partial_sizes() > 0))
    return node[row], pair


def _once_each(found: ListedPairs, nodes: Host, node: Host, pair: Host) -> tuple[Host, Host]:
    """These pairs from the strongest down, each in the direction of its larger score."""
    order = np.argsort(-np.abs(found.score[node, pair]), kind="stable")
    ends = np.sort([nodes[node], found.partner[node, pair]], axis=0)
    keys = ends[0] * (ends.max(initial=0) + 1) + ends[1]
    order = order[np.sort(np.unique(keys[order], return_index=True)[1])]
    return node[order], pair[order]


def _correlations(
    first: Host, second: Host, cross_products: CrossProducts, pooled: bool = False
) -> Host:
    """(groups, pairs); or if they are `pooled`, (1, pairs)."""
    sums = cross_products(np.r_[first, first, second], np.r_[second, first, second])
    xy, xx, yy = np.split(sums.sum(axis=0, keepdims=True) if pooled else sums, 3, axis=1)
    return np.asarray(np.clip(xy / np.sqrt(xx) / np.sqrt(yy), -1, 1))
