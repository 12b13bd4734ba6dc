"""Each subject's own slopes of the pooled residuals, and their scores under relabellings.

With each subject centred by itself, the pooled fit does not depend on the labels.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..backend import arrays, linalg
from ..backend.arrays import Array, Host
from ..core.residuals import ResidualRows
from ..data.rows import Terms
from ..data.units import Parts
from . import studentised
from .studentised import Scheme

_SLOPES = 2**24  # numbers in the parts' slopes for a block of tests, unless blocks are bounded
_PROBED = 32  # tests, whose slopes give the parts' weights
# Of what a part's sum of squares of a feature would be if it were like the others. A subject that
# nearly lacks a rare gene would otherwise have a huge slope.
_LEAST_SQUARES = 1 / 4


class Strongest(NamedTuple):
    """Each test's strongest pairs under the data's own labelling, as (..., tests, listed)."""

    feature: Host
    comparison: Host
    score: Host  # signed
    precision: Host  # for two samples: the difference over its jackknife standard error


@arrays.compiled()
def _share(X: Array, R: Array) -> Terms:
    return linalg.transposed(R) @ X, arrays.namespace(X).sum(X * X, axis=-2)


@arrays.compiled("first", "paired")
def _precision(shares: Array, squares: Array, at: Array, *, first: int, paired: bool) -> Array:
    """The difference of the samples' slopes at these features, over its jackknife standard error.

    ``squares`` are each part's of each feature, and the ``first`` parts are sample 1's.
    """
    xp, slopes, pulls = arrays.namespace(shares), [], []
    xr, xx = (
        xp.take_along_axis(xp.broadcast_to(x, shares.shape), at[..., None, :], axis=-1)
        for x in (shares, squares)
    )
    for cut in (slice(0, first), slice(first, None)):
        own, total = xx[..., cut, :], xp.sum(xx[..., cut, :], axis=-2, keepdims=True)
        slopes.append(xp.sum(xr[..., cut, :], axis=-2, keepdims=True) / total)
        pull = (xr[..., cut, :] - slopes[-1] * own) / (total - own)  # of leaving the part out
        pulls.append(pull * math.sqrt(1 - 1 / own.shape[-2]))
    pull = pulls[0] - pulls[1] if paired else xp.concat(pulls, axis=-2)
    return xp.abs(slopes[0] - slopes[1])[..., 0, :] / xp.sqrt(xp.sum(pull * pull, axis=-2))


@arrays.compiled("paired")
def _slopes(shares: Array, squares: Array, *, paired: bool) -> Array:
    xp, half = arrays.namespace(shares), shares.shape[-2] // 2
    of_part = xp.sum(squares, axis=-1, keepdims=True)
    usual = (
        of_part * xp.sum(squares, axis=-2, keepdims=True) / xp.sum(of_part, axis=-2, keepdims=True)
    )
    slopes = linalg.ratio(shares, xp.maximum(squares, _LEAST_SQUARES * usual))
    return slopes[..., :half, :] - slopes[..., half:, :] if paired else slopes


class SubjectSlopes:
    """The rows of each sample must be in the order of its parts."""

    def __init__(
        self, rows: ResidualRows, subjects: Parts, contrasts: Host, labellings: int, may_hold: bool
    ) -> None:
        """So many ``labellings`` are taken at once. It ``may_hold`` rows that it reads often."""
        self.subjects, self.contrasts = subjects, contrasts
        self.paired = subjects.paired and len(subjects.counts) == 2
        parts, width = len(subjects.sizes) * math.prod(rows.like.shape[:-2]), rows.fit.width
        most = min((rows.fit.block_height or _SLOPES) * width, _SLOPES)
        self.height = max(most // (parts * max(width, labellings * len(contrasts))), 1)
        if may_hold and rows.tests > self.height:  # each block of tests takes a pass
            rows = rows.held()
        self.rows = rows.in_parts([subjects.sizes[cut] for cut in linalg.runs(subjects.counts)])

        probed = np.unique(np.linspace(0, rows.tests - 1, _PROBED).round().astype(int))
        each = (_slopes(*own, paired=self.paired) for own in self._shares(probed))
        self.weights = studentised.part_weights(np.concatenate(arrays.fetch(*each), axis=-3))

    def _shares(self, tests: Host) -> Iterator[tuple[Array, Array]]:
        """For blocks of the tests: each part's (..., tests, parts, features) products with their
        residuals, with zeros for a feature that a test does not have; and its sums of squares."""
        rows, xp = self.rows, arrays.namespace(self.rows.like)
        cuts, whole = linalg.pieces(len(tests), self.height), arrays.index_dtype(rows.like)
        blocks = arrays.send_parts(tests.astype(whole), cuts, rows.like)
        every = None if rows.nodes is None else arrays.indices(rows.nodes, rows.like)
        for block in blocks:
            each = zip(*rows.total(_share, block), strict=True)
            shares, squares = (xp.stack(own, axis=-2) for own in each)
            kept = xp.astype(rows.fit.factor.testable, shares.dtype)[..., None, :]
            if every is not None:
                nodes = xp.take(every, block)
                kept = kept * xp.astype(~linalg.one_hot(nodes, shares), shares.dtype)
                if (gamma := rows.gamma(nodes)) is not None:
                    own = xp.take_along_axis(shares, nodes[:, None, None], axis=-1)
                    shares -= own * gamma[:, None, :]
            yield shares * kept[..., None, :], squares[..., None, :, :]

    def _scheme(self, labellings: Host) -> Scheme:
        counts, like = self.subjects.counts, self.rows.like
        if self.paired:
            signs = self.contrasts[0, labellings[:, : counts[0]]] - self.contrasts[0].mean()
            return studentised.of_signs(np.sign(signs), self.weights, like)
        own = np.repeat(np.arange(len(counts)), counts)
        return studentised.of_groups(labellings, own, self.contrasts, self.weights, like)

    def _strongest(
        self, shares: Array, squares: Array, slopes: Array, own: Scheme, listed: int
    ) -> Array:
        xp, counts = arrays.namespace(shares), self.subjects.counts
        feature, comparison, score = studentised.strongest(slopes, own, listed)
        precision = score
        if len(counts) == 2:
            precision = _precision(shares, squares, feature, first=counts[0], paired=self.paired)
        return xp.stack(
            [xp.astype(x, score.dtype) for x in (feature, comparison, score, precision)]
        )

    def __call__(
        self, labellings: Host, dense: bool, listed: int = 0
    ) -> tuple[Host, Strongest | None]:
        """``studentised.statistics``, with the labellings on axis 1; and any ``listed`` pairs of
        each test, under the first labelling."""
        xp, scheme = arrays.namespace(self.rows.like), self._scheme(labellings)
        own, values, pairs = self._scheme(labellings[:1]) if listed else None, [], []
        for shares, squares in self._shares(np.arange(self.rows.tests)):
            slopes = _slopes(shares, squares, paired=self.paired)
            values.append(studentised.statistics(slopes, scheme, dense))
            pairs += [self._strongest(shares, squares, slopes, own, listed)] if own else []
        found, *strongest = arrays.fetch(*(xp.concat(x, axis=-2) for x in (values, pairs) if x))
        if not strongest:
            return np.moveaxis(found, -1, 1), None
        feature, comparison, score, precision = strongest[0]
        # The null distribution is that of each test's one pair, so no other may pass for stronger.
        score = np.clip(score, -found[0, ..., :1], found[0, ..., :1])
        pairs_found = Strongest(feature.astype(int), comparison.astype(int), score, precision)
        return np.moveaxis(found, -1, 1), pairs_found
