"""Whether hits on z-scores or ranks could be due to the chance in each sample's own scales.

The p-values take the scales as known. That is safe unless a node is nearly a sum of a few others,
or single rows rule a variance. core/_scales.py has the formula.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from .._fit.rows import plus
from .._fit.sketches import PooledFit, Sketches
from .._infer import tails
from .._infer.evidence import Evidence
from .._memory import Budget
from .._notes import Note
from .._rows import source
from .._rows.matrices import cut_rows
from .._rows.transforms import with_means
from ..backend import arrays, linalg
from ..backend.arrays import Array, Host
from ..backend.linalg import ratio
from ..core import _scales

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


def inflation(fit: PooledFit, testable: Array, budget: Budget) -> Host:
    """The true variance of each test's strongest score, over that which its p-value assumes."""
    xp, coef = arrays.namespace(fit.coef), fit.coef
    samples = [own.in_blocks(budget.block(coef.dtype)) for own in fit.samples]
    parts = [own.adjusted(coef.dtype).rows for own in with_means(samples, budget)]
    counts = [own.count for own in fit.samples]

    def by_part(function: Callable[..., list[Array]], *given: Array) -> list[Any]:
        return source.reduce(parts, partial(_on_block, function, fit.responses, given), plus)

    scores = by_part(_scales.scores, coef)
    xr, xxrr, squares = reduce(plus, scores)
    shares = [count / sum(counts) for count in counts]
    apart = sum(
        (own[0] - share * xr) ** 2 / share for own, share in zip(scores, shares, strict=True)
    )
    z2 = ratio(apart, xxrr) * testable[..., None, :]
    at = xp.argmax(z2 if fit.nodes is None else linalg.zero_at(z2, fit.nodes), axis=-1)
    chosen = xp.astype(linalg.one_hot(at, coef), coef.dtype)
    xX, xy, yy = reduce(plus, by_part(_scales.products, chosen))
    pulls = _scales.pulls(coef, chosen, xr, xX, squares)
    each = zip(by_part(_scales.terms, coef, chosen, pulls, ratio(xy, yy)), counts, strict=True)
    assumed, true = arrays.fetch(sum(second - first**2 / n for (first, second), n in each))[0]
    return np.asarray(true / assumed)


def warning(sketches: Sketches, evidence: Evidence, alpha: float) -> list[str]:
    """Warn of hits that would not stand with the true variance."""
    log_p, adjusted, scores = evidence.log_pvalue, evidence.pvalue_adjusted, evidence.scores
    if log_p is None or adjusted is None or not evidence.reject.any():
        return []
    if evidence.null_maxima is None:
        log_pair, family = log_p - np.log(scores.p), np.fmax(adjusted / evidence.pvalue, 1)
        family = np.fmin(family, scores.tested.sum())
        margin = tails.normal_score(log_pair) / tails.normal_score(
            np.log(alpha / family / scores.p)
        )
    else:
        margin = scores.largest / np.quantile(evidence.null_maxima, 1 - alpha)
    hits = np.flatnonzero(evidence.reject)
    fit = sketches.pooled_fit(hits[np.argsort(margin.ravel()[hits])[:_EXAMINED]])
    found = inflation(fit, sketches.fit.factor.testable, sketches.fit.budget)
    doubted = evidence.reject[fit.tests] & (found > _HARMFUL_INFLATION)
    if not (count := np.sum(doubted & (margin[fit.tests] ** 2 < found))):
        return []
    return [Note(*_OWN_SCALES, count=count, false_hits=True)]


def factors(sketches: Sketches, evidence: Evidence) -> Host:
    """For each node of a scan: the factor of its scores' variance. Only hits are examined."""
    found, hits = np.ones(len(evidence.reject)), np.flatnonzero(evidence.reject)
    hits = hits[~np.isnan(sketches.by_test(np.ones(len(sketches.tested_columns())))[hits])]
    for cut in linalg.pieces(len(hits), _EXAMINED):
        fit = sketches.pooled_fit(hits[cut])
        found[hits[cut]] = inflation(fit, sketches.fit.factor.testable, sketches.fit.budget)
    return np.where(found > _HARMFUL_INFLATION, found, 1)


def beyond_remedy(factors_of_hits: Host) -> list[str]:
    count = np.sum(factors_of_hits > _MOST_INFLATION)
    return [Note(*_OWN_SCALES, count=count, false_hits=True)] if count else []
