"""A scan as `nodewise_scan` makes it: under both views of any close relation, and on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import corrections
from ..backend.arrays import Array, Host, compiled, fetch, indices, namespace
from ..backend.rowwise import pick
from . import pvalues
from .constraints import EXACT_VARIANCE, LOOSE_VARIANCE
from .pooling import Pooled
from .scan import PairScores

# From a column of nodes and a constraint's variance, as `scan.pair_scores` takes them.
Scorer = Callable[[Array, float], tuple[PairScores, Array]]


class NodePairs(NamedTuple):
    """Each node's strongest pairs, from the strongest down, as (..., node, pair)."""

    partner: Host
    comparison: Host  # in which the pair stands out most
    score: Host  # a signed normal score; 0 where there is no pair
    cosine: Host  # of the node's residual with the partner, once that has the groups' weights
    difference: Host  # the first group's coefficient less the second's, in the data's units
    sigma: Host  # (..., node): the residuals' standard deviation, in the data's units
    tests: Host  # (..., node): how many scores the node's largest is the largest of; or NaN
    tested: Host  # (..., p)
    varying_groups: Host  # (..., p)
    fits: Host  # (..., 1): 2 if a close relation was fitted both ways, and else 1
    constraints: Host  # (..., 1)

    @property
    def statistic(self) -> Host:
        return np.where(np.isnan(self.tests), np.nan, np.abs(self.score[..., 0]))

    @property
    def log_pvalue(self) -> Host:
        return np.asarray(pvalues.log_sidak(self.statistic, self.tests))


def strongest_pairs(
    pooled: Pooled, scorer: Scorer, nodes: Host, comparisons: int, *, is_constrained: bool = False
) -> NodePairs:
    """A direction of very little variance may be a constraint that was rounded, or a relation with
    little noise. Either view could hide a change, so where there is one, both are tested.

    With `is_constrained`, it is known to be a constraint.
    """
    placed = indices(nodes[:, None], pooled.tested)

    def fetched(constraint_variance: float) -> tuple[PairScores, list[Host]]:
        pairs, counts = scorer(placed, constraint_variance)
        of_features = pooled.scale, pooled.weighted_scale, pooled.tested, pooled.varies, counts
        found = fetch(*of_features, *_strongest_first(pairs))
        return PairScores(*found[-len(pairs) :]), [x[..., 0] for x in found[: len(of_features)]]

    pairs, of_features = fetched(LOOSE_VARIANCE if is_constrained else EXACT_VARIANCE)
    scale, weighted_scale, tested, varies, counts = of_features
    exact, usual, loose = np.split(counts, 3, axis=-1)
    in_doubt = (exact != loose) & (not is_constrained)
    sigma = np.sqrt(pairs.residual_variance[..., 0]) / scale[..., nodes]
    if in_doubt.any():
        second = fetched(LOOSE_VARIANCE)[0]
        second = second._replace(score=second.score * in_doubt[..., None])
        pairs = _merged(pairs, second)

    partner = pairs.partner.astype(int)
    unit = scale * weighted_scale
    fits, others = 1 + in_doubt, tested.sum(axis=-1, keepdims=True) - 1
    is_made = (tested[..., nodes] > 0) & (others > 0)
    return NodePairs(
        partner=partner,
        comparison=pairs.comparison.astype(int),
        score=pairs.score,
        cosine=pairs.cosine,
        difference=pairs.difference * pick(unit[..., None, :], partner) / unit[..., nodes, None],
        sigma=np.where(is_made, sigma, np.nan),
        tests=np.where(is_made, fits * comparisons * others, np.nan),
        tested=tested > 0,
        varying_groups=varies.sum(axis=0),
        fits=fits,
        constraints=loose if is_constrained else usual,
    )


def _sorted_by(keys: Array, pairs: PairScores) -> PairScores:
    order = namespace(keys).argsort(keys, axis=-1, stable=True)
    *of_pairs, residual_variance = pairs
    return PairScores._make([*(pick(x, order) for x in of_pairs), residual_variance])


@compiled()
def _strongest_first(pairs: PairScores) -> PairScores:
    return _sorted_by(-namespace(pairs.score).abs(pairs.score), pairs)


def _merged(first: PairScores, second: PairScores) -> PairScores:
    """On the host. A pair that both fits have scored keeps the larger score."""
    both = (np.concatenate(own, axis=-1) for own in zip(first, second, strict=True))
    pairs = _strongest_first(PairScores(*both))
    pairs = _sorted_by(pairs.partner, pairs)
    pairs.score[..., 1:][pairs.partner[..., 1:] == pairs.partner[..., :-1]] = 0
    return _strongest_first(pairs)


def adjusted_pvalues(found: NodePairs, nodes: Host, correction: str) -> Host:
    """(..., node): each scan of a batch is corrected by itself."""
    pvalue = np.exp(found.log_pvalue)
    adjusted = corrections.adjust(pvalue, correction)
    if correction not in ("holm", "bonferroni"):
        return adjusted
    return np.maximum(_with_other_ends(found, nodes, adjusted), pvalue)


def _with_other_ends(found: NodePairs, nodes: Host, adjusted: Host) -> Host:
    """An edge has two ends. Once a node is rejected, its strongest partner is tested on that pair.

    That needs no correction for the partner's other features or comparisons. Nothing is rejected
    this way unless something was already, so the level holds when nothing differs.
    """
    place = np.full(found.tested.shape[-1], -1)  # of each feature among the nodes
    place[nodes] = np.arange(len(nodes))
    other_end, is_made = place[found.partner[..., 0]], ~np.isnan(adjusted)
    family = is_made.sum(axis=-1, keepdims=True) * found.fits
    *scan, node = np.nonzero((adjusted < 1) & (other_end >= 0))  # no other can lower a p-value
    here, there = (*scan, node), (*scan, other_end[*scan, node])

    is_same = found.partner[there] == nodes[node, None]
    is_same &= found.comparison[there] == found.comparison[here][:, :1]
    seen_from_there = np.max(np.abs(found.score[there]) * is_same, axis=-1)
    second = np.exp(pvalues.log_two_sided(seen_from_there)) * family[*scan, 0]
    lowered = adjusted.copy()
    np.minimum.at(lowered, there, np.maximum(second, adjusted[here]))
    return lowered
