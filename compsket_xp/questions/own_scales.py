"""Whether hits on z-scores or ranks could be due to the chance in each sample's own scales.

The p-values take the scales as known. That is safe unless a node is nearly a sum of a few others,
or single rows rule a variance. own_scale_sums.py has the formula.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from .._notes import Note
from ..backend import arrays, linalg
from ..backend.arrays import Array, Host
from ..backend.linalg import ratio
from ..core import tails
from ..core.nodes import NodeSketches, sketch_if_rows_allow
from ..core.residuals import PooledFit
from ..core.responses import ResponseSketches
from ..corrections import Level
from ..data.memory import Room
from ..data.rows import Terms, added
from ..data.samples import Samples
from ..data.storage import source
from ..data.storage.matrices import cut_rows
from ..data.transforms import with_means
from ..evidence import Evidence
from ..robust import of_nodes
from ..robust.nodes import NodePairs
from . import own_scale_sums

_EXAMINED = 128  # of a scan's hits, from the weakest on: false ones would be among them
_HARMFUL_INFLATION = 1.2  # of a score's variance: it about triples the level of a small scan
_MOST_INFLATION = 100  # beyond this, the first-order formula no longer holds the level
_OWN_SCALES = (
    "at least {count} of them could be due to the chance in each sample's own scales, which "
    "z-scores and ranks divide by.",
    "Leave {transform} out: the default allows for heavy tails and unequal variances.",
)


def _on_block(
    function: Any,
    responses: Sequence[Array],
    given: Sequence[Array],
    part: int,
    cut: slice,
    X: Array,
) -> Any:
    return function(X, cut_rows(responses[part], cut), *given)


def inflation(fit: PooledFit, testable: Array, room: Room) -> Host:
    """The true variance of each test's strongest score, over that which its p-value assumes."""
    xp, coef = arrays.namespace(fit.coef), fit.coef
    groups = [own.in_blocks(room.block_height(coef.dtype)) for own in fit.groups]
    parts = [own.adjusted(coef.dtype).rows for own in with_means(groups, room)]
    counts = [own.count for own in fit.groups]

    def by_part(function: Callable[..., Terms], *given: Array) -> list[Any]:
        return source.reduce(parts, partial(_on_block, function, fit.responses, given), added)

    scores = by_part(own_scale_sums.scores, coef)
    xr, xxrr, squares = reduce(added, scores)
    shares = [count / sum(counts) for count in counts]
    apart = sum(
        (own[0] - share * xr) ** 2 / share for own, share in zip(scores, shares, strict=True)
    )
    z2 = ratio(apart, xxrr) * testable[..., None, :]
    at = xp.argmax(z2 if fit.nodes is None else linalg.zero_at(z2, fit.nodes), axis=-1)
    chosen = xp.astype(linalg.one_hot(at, coef), coef.dtype)
    xX, xy, yy = reduce(added, by_part(own_scale_sums.products, chosen))
    pulls = own_scale_sums.pulls(coef, chosen, xr, xX, squares)
    each = zip(
        by_part(own_scale_sums.terms, coef, chosen, pulls, ratio(xy, yy)), counts, strict=True
    )
    assumed, true = arrays.fetch(sum(second - first**2 / n for (first, second), n in each))[0]
    return np.asarray(true / assumed)


def with_doubts(
    samples: Samples,
    sketches: NodeSketches | ResponseSketches | None,
    evidence: Evidence,
    alpha: float,
) -> Evidence:
    """With a warning of any hits that would not stand with the true variance."""
    log_p, adjusted = evidence.log_pvalue, evidence.pvalue_adjusted
    if sketches is None or log_p is None or adjusted is None:
        return evidence
    if evidence.maxima is None:
        pairs = sketches.sizes().p
        family = np.fmin(np.fmax(adjusted / evidence.pvalue, 1), evidence.tested.sum())
        bar = tails.normal_score(np.log(alpha / family / pairs))
        margin = tails.normal_score(log_p - np.log(pairs)) / bar
    else:
        margin = evidence.largest / np.quantile(evidence.maxima, 1 - alpha)
    hits = np.flatnonzero(evidence.reject)
    fit = sketches.pooled_fit(hits[np.argsort(margin.ravel()[hits])[:_EXAMINED]])
    found = inflation(fit, sketches.fit.factor.testable, samples.room)
    is_doubted = evidence.reject[fit.tests] & (found > _HARMFUL_INFLATION)
    return evidence.adding(_doubts(np.sum(is_doubted & (margin[fit.tests] ** 2 < found))))


def widened(samples: Samples, evidence: Evidence, found: NodePairs, level: Level) -> Evidence:
    """A robust scan's evidence, with the true variance for its hits."""
    if (sketches := sketch_if_rows_allow(samples)) is None:
        return evidence
    factors, hits = np.ones(len(evidence.reject)), np.flatnonzero(evidence.reject)
    hits = hits[~np.isnan(sketches.by_test(np.ones(len(sketches.nodes)))[hits])]
    for cut in linalg.pieces(len(hits), _EXAMINED):
        fit = sketches.pooled_fit(hits[cut])
        factors[hits[cut]] = inflation(fit, sketches.fit.factor.testable, samples.room)
    factors = np.where(factors > _HARMFUL_INFLATION, factors, 1)

    found = found._replace(score=found.score / np.sqrt(factors[sketches.in_play])[:, None])
    again = replace(of_nodes.evidence_of(samples, found, level), remarks=evidence.remarks)
    beyond_remedy = np.sum(factors[again.reject] > _MOST_INFLATION)
    return again.adding(_doubts(beyond_remedy), **evidence.settings)


def _doubts(count: Any) -> list[str]:
    return [Note(*_OWN_SCALES, count=count, false_hits=True)] if count else []
