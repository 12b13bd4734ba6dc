"""Which coefficients of a single test differ, and by how much.

The features that stand out are taken in turn, strongest first. One is kept if it still stands out
beside those before it, and z is then fitted on all that were kept.
"""

import numpy as np

from ...backend import arrays, linalg
from ...backend.arrays import Host
from ...core import sketching
from ...core.factorisation import Factorisation
from ...core.scores import Scores
from ...core.sketching import Block
from ...evidence import Evidence

MOST = 32  # features of a response that are looked at: a difference in more is a dense one
_LEAST_LEFT = 1e-3  # of a column, once stronger ones are allowed for: less is the same column
COLUMNS = "response feature difference std_error statistic pvalue_adjusted".split()


def _strongest(evidence: Evidence, block: Block, scores: Scores) -> tuple[Host, Host]:
    """(responses, k): the features of each one's largest scores, and the sizes of those."""
    if (listed := evidence.pairs) is not None:
        return listed.partner[:, :MOST], np.abs(listed.score[:, :MOST])
    at, cosines = linalg.largest(block.Wz**2 / block.h, min(MOST, block.Wz.shape[-1]))
    cosines, at = arrays.fetch(cosines, at)
    f2 = cosines / np.maximum(1 - cosines, scores.eps)
    return at.astype(int), scores.of_pairs(np.arange(len(f2))[:, None], f2).largest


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
    evidence: Evidence, fit: Factorisation, block: Block, scores: Scores, alpha: float
) -> dict[str, Host]:
    """For one design. All its responses' features are one family, at this family-wise level."""
    xp, null, found = arrays.namespace(block.Wz), evidence.pair_null, [np.empty((5, 0))]
    critical, (features, sizes) = null.critical(alpha), _strongest(evidence, block, scores)
    sizes = np.where(evidence.tested[:, None], sizes, 0)
    count = max(int(np.sum(sizes > critical, axis=1).max()), 1)
    at = arrays.indices(features[:, :count], block.Wz)
    rows = [sketching.gram_rows(fit.factor, None, block, at[:, k : k + 1]) for k in range(count)]
    products, *rows = arrays.fetch(*(xp.take_along_axis(x, at, axis=-1) for x in (block.Wz, *rows)))

    for response, gram in enumerate(np.stack(rows, axis=1)):
        chosen = kept(gram, products[response], sizes[response, :count], critical)
        inverse = np.linalg.inv(gram[np.ix_(chosen, chosen)])
        b, size, feature = (x[response, chosen] for x in (products, sizes, features))
        unit = 2 * scores.norm[response] / fit.columns.length[feature]
        # A score gives the standard error of its feature alone, which the others inflate.
        error = np.abs(b) / size * np.sqrt(np.diag(inverse) / gram[chosen, chosen])
        each = (
            response + 0 * feature,
            feature,
            unit * (inverse @ b),
            unit * error,
            np.sign(b) * size,
        )
        found.append(np.stack(each))
    tests, feature, *numbers = np.concatenate(found, axis=1)
    values = tests.astype(int), feature.astype(int), *numbers, null.adjusted(np.abs(numbers[-1]))
    return dict(zip(COLUMNS, values, strict=True))
