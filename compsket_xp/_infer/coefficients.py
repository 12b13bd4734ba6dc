"""Which coefficients of a single test differ, and by how much.

The features that stand out are taken in turn, strongest first. One is kept if it still stands out
beside those before it, and z is then fitted on all that were kept.
"""

from collections.abc import Iterable

import numpy as np

from .._fit.exact import Factorisation
from ..backend import arrays, linalg
from ..backend.arrays import Host
from ..core import _sketches
from ..core._sketches import Block
from . import edges
from .evidence import Evidence

MOST = 32  # features of a response that are looked at: a difference in more is a dense one
_LEAST_LEFT = 1e-3  # of a column, once stronger ones are allowed for: less is the same column
COLUMNS = "response feature difference std_error statistic pvalue_adjusted".split()


def _strongest(evidence: Evidence, block: Block, tests: Host) -> tuple[Host, Host]:
    """(tests, k): the features of each test's largest scores, and those scores."""
    if (listed := evidence.pairs) is None:
        xp, count = arrays.namespace(block.Wz), min(MOST, block.Wz.shape[-1])
        at, cosines = linalg.largest(block.Wz**2 / block.h, count)
        at, cosines = arrays.fetch(xp.astype(at, cosines.dtype), cosines)
        f2 = cosines / np.maximum(1 - cosines, evidence.scores.eps)
        return at.astype(int), evidence.scores.of_pairs(tests[:, None], f2).largest
    features, scores = np.zeros((len(tests), MOST), int), np.zeros((len(tests), MOST))
    for row, test in enumerate(tests):
        own = np.flatnonzero(listed.test == test)
        own = own[np.argsort(-listed.score[own])[:MOST]]
        features[row, : len(own)], scores[row, : len(own)] = listed.feature[own], listed.score[own]
    return features, scores


def kept(gram: Host, b: Host, score: Host, critical: float) -> list[int]:
    """Given the stronger features, a score shrinks as its correlation with z does."""
    chosen: list[int] = []
    for k in np.flatnonzero(score > critical).tolist():
        weights = np.linalg.solve(gram[np.ix_(chosen, chosen)], gram[chosen, k])
        left = 1 - weights @ gram[chosen, k] / gram[k, k]
        shrunk = abs(1 - weights @ b[chosen] / b[k]) / np.sqrt(max(left, _LEAST_LEFT))
        if left > _LEAST_LEFT and score[k] * min(shrunk, 1) > critical:
            chosen.append(k)
    return chosen


def table(
    evidence: Evidence, fit: Factorisation, blocks: Iterable[Block], alpha: float
) -> dict[str, Host]:
    """For one design. All its responses' features are one family, at this family-wise level."""
    critical, start, found = (
        float(edges.critical_score(evidence, alpha).max()),
        0,
        [np.empty((5, 0))],
    )
    for block in blocks:
        xp, tests = arrays.namespace(block.Wz), start + np.arange(block.Wz.shape[0])
        start += len(tests)
        features, scores = _strongest(evidence, block, tests)
        scores = np.where(evidence.scores.tested[tests, None], scores, 0)
        if not (count := int(np.sum(scores > critical, axis=1).max())):
            continue
        at = arrays.indices(features[:, :count], block.Wz)
        rows = [
            _sketches.gram_rows(fit.factor, None, block, at[:, k : k + 1]) for k in range(count)
        ]
        b, *rows = arrays.fetch(*(xp.take_along_axis(x, at, axis=-1) for x in (block.Wz, *rows)))
        for row, gram in enumerate(np.stack(rows, axis=1)):
            chosen = kept(gram, b[row], scores[row, :count], critical)
            inverse, own, score = (
                np.linalg.inv(gram[np.ix_(chosen, chosen)]),
                b[row, chosen],
                scores[row, chosen],
            )
            unit = 2 * evidence.scores.norm[tests[row]] / fit.columns.length[features[row, chosen]]
            # A score gives the standard error of its feature alone, which the others inflate.
            error = np.abs(own) / score * np.sqrt(np.diag(inverse) / gram[chosen, chosen])
            columns = (
                features[row, chosen],
                unit * (inverse @ own),
                unit * error,
                np.sign(own) * score,
            )
            found.append(np.stack([np.full(len(chosen), tests[row]), *columns]))
    test, feature, *numbers = np.concatenate(found, axis=1)
    values = (
        test.astype(int),
        feature.astype(int),
        *numbers,
        edges.adjusted_pvalues(evidence, np.abs(numbers[-1])),
    )
    return dict(zip(COLUMNS, values, strict=True))
