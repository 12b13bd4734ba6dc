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
from ..data import resolution, unit_sizes
from ..data.rows import Terms
from ..data.units import Parts
from . import studentised
from .studentised import Scheme

_SLOPES = 2**24  # numbers in the parts' slopes for a block of tests, unless blocks are bounded
_PROBED = 32  # tests, whose slopes give the parts' weights
# Of what a part's sum of squares of a column would be if it were like the other parts. Where a
# subject nearly lacks a rare gene, what is left of it is rounding or the error of the pooled fit.
_LEAST_SQUARES = 1 / 16


class Strongest(NamedTuple):
    """Each test's strongest pairs under the data's own labelling, as (..., tests, listed)."""

    feature: Host
    comparison: Host
    score: Host  # signed
    precision: Host  # for two samples: the difference over its jackknife standard error


class _Sums(NamedTuple):
    """Over each part's rows, for a block of tests."""

    products: Array  # (..., tests, parts, features): 0 for a feature that a test does not have
    squares: Array  # (..., 1, parts, features)
    residual_squares: Array  # (..., tests, parts, 1)


@arrays.compiled()
def _sums_of_part(X: Array, R: Array) -> Terms:
    xp = arrays.namespace(X)
    return linalg.transposed(R) @ X, xp.sum(X * X, axis=-2), xp.sum(R * R, axis=-2)[..., None]


@arrays.compiled("first", "paired")
def _precision(sums: _Sums, at: Array, *, first: int, paired: bool) -> Array:
    """The difference of the samples' slopes at these features, over its jackknife standard error.

    The ``first`` parts are sample 1's.
    """
    xp, slopes, pulls = arrays.namespace(at), [], []
    xr, xx = (
        xp.take_along_axis(xp.broadcast_to(x, sums.products.shape), at[..., None, :], axis=-1)
        for x in (sums.products, sums.squares)
    )
    for cut in (slice(0, first), slice(first, None)):
        own, total = xx[..., cut, :], xp.sum(xx[..., cut, :], axis=-2, keepdims=True)
        slopes.append(xp.sum(xr[..., cut, :], axis=-2, keepdims=True) / total)
        pull = (xr[..., cut, :] - slopes[-1] * own) / (total - own)  # of leaving the part out
        pulls.append(pull * math.sqrt(1 - 1 / own.shape[-2]))
    pull = pulls[0] - pulls[1] if paired else xp.concat(pulls, axis=-2)
    return xp.abs(slopes[0] - slopes[1])[..., 0, :] / xp.sqrt(xp.sum(pull * pull, axis=-2))


@arrays.compiled("paired")
def _slopes(sums: _Sums, row_counts: Array, *, paired: bool) -> Array:
    """Each part's slope less that of all parts, in units of its own feature and residual.

    A column that is wider in some parts would give them wider slopes than the others. Relabelling
    mixes the two kinds, and its largest scores would then be smaller than those of the data.
    """
    xp, (products, squares, residual_squares) = arrays.namespace(row_counts), sums
    of_part = xp.sum(squares, axis=-1, keepdims=True)
    least_share = _LEAST_SQUARES * of_part / xp.sum(of_part, axis=-2, keepdims=True)
    of_feature, of_residual = (
        xp.maximum(own, least_share * xp.sum(own, axis=-2, keepdims=True))
        for own in (squares, residual_squares)
    )

    # The pooled fit's error is common to all parts, and must be taken out before they are scaled.
    weights = linalg.ratio(row_counts, of_residual).mT
    common = linalg.ratio(weights @ products, weights @ squares)
    slopes = (products - common * squares) * linalg.inverse_lengths(of_feature * of_residual)
    half = slopes.shape[-2] // 2
    return slopes[..., :half, :] - slopes[..., half:, :] if paired else slopes


def _vary(squares: Array, row_counts: Host) -> Host:
    """A mask of the parts, from the `squares` of `_Sums`."""
    (of_parts,) = arrays.fetch(arrays.namespace(squares).sum(squares, axis=-1))
    of_parts = of_parts.reshape(-1, len(row_counts)).sum(axis=0)
    return resolution.exceeds_rounding(of_parts / row_counts, squares.dtype)


class SubjectSlopes:
    """The rows of each sample must be in the order of its parts.

    A part in which nothing varies, such as one of a single row, has no slope. It is not `kept`.
    """

    def __init__(
        self, rows: ResidualRows, subjects: Parts, contrasts: Host, labellings: int, may_hold: bool
    ) -> None:
        """So many ``labellings`` are taken at once. It ``may_hold`` rows that it reads often."""
        self.subjects, self.contrasts = subjects, contrasts
        parts, width = len(subjects.sizes) * math.prod(rows.like.shape[:-2]), rows.fit.width
        most = min((rows.fit.block_height or _SLOPES) * width, _SLOPES)
        self.height = max(most // (parts * max(width, labellings * len(contrasts))), 1)
        if may_hold and rows.tests > self.height:  # each block of tests takes a pass
            rows = rows.held()
        self.rows = rows.in_parts([subjects.sizes[cut] for cut in linalg.runs(subjects.counts)])

        probed = np.unique(np.linspace(0, rows.tests - 1, _PROBED).round().astype(int))
        probes = list(self._sums(probed))
        self.kept = unit_sizes.compared(subjects, _vary(probes[0].squares, subjects.sizes))
        if not self.kept.all():
            self.subjects, self.rows = subjects.only(self.kept), self.rows.only(self.kept)
            probes = list(self._sums(probed))
        self.row_counts = arrays.to_device(self.subjects.sizes[:, None] * 1.0, rows.like)
        each = (_slopes(sums, self.row_counts, paired=self.subjects.are_pairs) for sums in probes)
        self.weights = studentised.part_weights(np.concatenate(arrays.fetch(*each), axis=-3))

    def _sums(self, tests: Host) -> Iterator[_Sums]:
        rows, xp = self.rows, arrays.namespace(self.rows.like)
        cuts, whole = linalg.pieces(len(tests), self.height), arrays.index_dtype(rows.like)
        blocks = arrays.send_parts(tests.astype(whole), cuts, rows.like)
        every = None if rows.nodes is None else arrays.indices(rows.nodes, rows.like)
        for block in blocks:
            each = zip(*rows.total(_sums_of_part, block), strict=True)
            products, squares, residual_squares = (xp.stack(own, axis=-2) for own in each)
            kept = xp.astype(rows.fit.factor.testable, products.dtype)[..., None, :]
            if every is not None:
                nodes = xp.take(every, block)
                kept = kept * xp.astype(~linalg.one_hot(nodes, products), products.dtype)
                if (gamma := rows.gamma(nodes)) is not None:
                    own = xp.take_along_axis(products, nodes[:, None, None], axis=-1)
                    products -= own * gamma[:, None, :]
            yield _Sums(products * kept[..., None, :], squares[..., None, :, :], residual_squares)

    def _scheme(self, labellings: Host) -> Scheme:
        counts, like = self.subjects.counts, self.rows.like
        if self.subjects.are_pairs:
            signs = self.contrasts[0, labellings[:, : counts[0]]] - self.contrasts[0].mean()
            return studentised.of_signs(np.sign(signs), self.weights, like)
        own = np.repeat(np.arange(len(counts)), counts)
        return studentised.of_groups(labellings, own, self.contrasts, self.weights, like)

    def _strongest(self, sums: _Sums, slopes: Array, own: Scheme, listed: int) -> Array:
        xp, counts = arrays.namespace(slopes), self.subjects.counts
        feature, comparison, score = studentised.strongest(slopes, own, listed)
        precision = score
        if len(counts) == 2:
            precision = _precision(sums, feature, first=counts[0], paired=self.subjects.are_pairs)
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
        for sums in self._sums(np.arange(self.rows.tests)):
            slopes = _slopes(sums, self.row_counts, paired=self.subjects.are_pairs)
            values.append(studentised.statistics(slopes, scheme, dense))
            pairs += [self._strongest(sums, slopes, own, listed)] if own else []
        found, *strongest = arrays.fetch(*(xp.concat(x, axis=-2) for x in (values, pairs) if x))
        if not strongest:
            return np.moveaxis(found, -1, 1), None
        feature, comparison, score, precision = strongest[0]
        # The null distribution is that of each test's one pair, so no other may pass for stronger.
        score = np.clip(score, -found[0, ..., :1], found[0, ..., :1])
        pairs_found = Strongest(feature.astype(int), comparison.astype(int), score, precision)
        return np.moveaxis(found, -1, 1), pairs_found
