"""A scan as `nodewise_scan` makes it: under both views of any close relation, and on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import corrections
from ..backend.arrays import Array, Host, fetch, indices
from ..backend.rowwise import pick, take_rows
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
        found = fetch(*of_features, *pairs)
        return PairScores(*found[-len(pairs) :]), [x[..., 0] for x in found[: len(of_features)]]

    pairs, of_features = fetched(LOOSE_VARIANCE if is_constrained else EXACT_VARIANCE)
    scale, weighted_scale, tested, varies, counts = of_features
    exact, usual, loose = np.split(counts, 3, axis=-1)
    in_doubt = (exact != loose) & (not is_constrained)
    sigma = np.sqrt(pairs.residual_variance[..., 0]) / scale[..., nodes]
    if in_doubt.any():
        second = fetched(LOOSE_VARIANCE)[0]
        second = second._replace(score=second.score * in_doubt[..., None])
        pairs = PairScores(
            *(np.concatenate(both, axis=-1) for both in zip(pairs, second, strict=True))
        )

    partner, score, comparison, cosine, difference = _in_order(pairs)
    unit = scale * weighted_scale
    fits, others = 1 + in_doubt, tested.sum(axis=-1, keepdims=True) - 1
    is_made = (tested[..., nodes] > 0) & (others > 0)
    return NodePairs(
        partner=partner,
        comparison=comparison,
        score=score,
        cosine=cosine,
        difference=difference * pick(unit[..., None, :], partner) / unit[..., nodes, None],
        sigma=np.where(is_made, sigma, np.nan),
        tests=np.where(is_made, fits * comparisons * others, np.nan),
        tested=tested > 0,
        varying_groups=varies.sum(axis=0),
        fits=fits,
        constraints=loose if is_constrained else usual,
    )


def _in_order(pairs: PairScores) -> list[Host]:
    """From the strongest down. A pair that two fits have scored keeps the larger score."""

    def sorted_by(keys: Host, arrays: list[Host]) -> list[Host]:
        order = np.argsort(keys, axis=-1, kind="stable")
        return [pick(x, order) for x in arrays]

    partner, comparison = pairs.partner.astype(int), pairs.comparison.astype(int)
    found = [partner, pairs.score, comparison, pairs.cosine, pairs.difference]
    found = sorted_by(-np.abs(pairs.score), found)
    if pairs.residual_variance.shape[-1] == 1:
        return found
    partner, score, *others = sorted_by(found[0], found)
    score[..., 1:][partner[..., 1:] == partner[..., :-1]] = 0
    return sorted_by(-np.abs(score), [partner, score, *others])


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
    there = np.maximum(other_end, 0)[..., None]
    partners, scores = take_rows(found.partner, there), take_rows(found.score, there)
    is_same = take_rows(found.comparison, there) == found.comparison[..., :1]
    seen_from_there = np.max(np.abs(scores) * (is_same & (partners == nodes[:, None])), axis=-1)
    family = is_made.sum(axis=-1, keepdims=True) * found.fits
    second = np.maximum(np.exp(pvalues.log_two_sided(seen_from_there)) * family, adjusted)

    *scan, node = np.nonzero(is_made & (other_end >= 0))
    lowered = adjusted.copy()
    np.minimum.at(lowered, (*scan, other_end[*scan, node]), second[*scan, node])
    return lowered
