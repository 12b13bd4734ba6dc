"""Rows that are independent. core/_robust.py has the views; a pair's p-value is their largest."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ..._backend import arrays
from ..._backend.arrays import Array, Host
from ..._fit.rows import Rows
from ..._input.design import TWO_SAMPLES, Contrast
from ...core import _power_sums, _robust
from ...core._power_sums import POWERS, PowerSums
from ...core._robust import Level, label_view, ratio, scale_view, scale_weights, spread
from .. import tails
from . import saddlepoint, terms
from .series_cumulants import SeriesCumulants
from .terms import Pairs

# Besides its strongest, a node's pairs are tested if chance gives so large a score to no more
# than one node in this many. Weaker ones could not be edges.
_NODES_A_CHANCE_PAIR = 4
# The own view is noisy, and its normal tail too long for a few large terms. Without this much on
# its score, it costs up to 0.07 of the recall on real data.
_OWN_LEEWAY = 1.2
_KEPT = 2**24  # terms of a stream that are held, at the most


def slope_free(levels: list[Level]) -> Host:
    """The share of each level's r^2 that is left once the pair's own slope is taken out."""
    return np.stack([np.maximum(1 - ratio(g.sums.xr**2, g.sums.xx * g.sums.rr), 0) for g in levels])


def _welch_score(levels: list[Level], variances: Host, z: Host) -> Host:
    """The scale view's score ``z``, with the pair's own slope taken out of each level's noise.

    A true difference inflates the residuals of a small sample, and so hides itself. Without it
    the score is a Welch t, which is turned back into a normal score.
    """
    after = variances * slope_free(levels)
    dof = after.sum(axis=0) ** 2 / np.sum(after**2 / [g.n * g.d for g in levels], axis=0)
    log_p = tails.log_two_sided(z * np.sqrt(variances.sum(axis=0) / after.sum(axis=0)), dof)
    return np.fmax(z, np.nan_to_num(tails.normal_score(log_p), posinf=0))


def _excess(values: Host, weights: Any, usual: Any) -> Host:
    """The levels' mean value under these ``weights``, over that under the ``usual`` ones; or 1."""
    mean, base = (np.sum(values * w, axis=0) / np.sum(w, axis=0) for w in (weights, usual))
    return np.fmax(mean / base, 1)


def _cumulants(x: Array, r: Array, numbers: Array) -> Array:
    factor, centre, t = (numbers[i, ...] for i in range(3))
    return _robust.label_cumulants((x * r)[:, None, :] * factor - centre, t, numbers[3:, ...])


def _squares_less_slope(x: Array, r: Array, numbers: Array) -> Array:
    return arrays.namespace(x).sum((x * (r - numbers[0, :] * x)) ** 2, axis=0)


def _with_power_sums(x: Array, r: Array, numbers: Array) -> PowerSums:
    return _power_sums.of_terms(x * r * numbers[1, :], _squares_less_slope(x, r, numbers))


class _KeptTerms:
    """Newton's method takes a pass for each step, so a stream's terms are read once and kept."""

    def __init__(self, rows: Rows, pairs: Pairs, strongest_first: Host) -> None:
        self.rows, self.pairs, self.order = rows, pairs, strongest_first
        self.kept: tuple[Rows, Pairs] | None = None
        self.places = np.full(len(pairs.test), -1)

    def of(self, at: Host) -> tuple[Rows, Pairs]:
        """Rows in which these pairs can be read, and the pairs as they are there."""
        budget = self.rows.fit.budget
        numbers = min((budget.block(self.rows.like.dtype) or _KEPT) * budget.width, _KEPT)
        room = numbers // sum(self.rows.counts)
        if self.rows.is_streamed and self.kept is None and len(at) <= room:
            chosen = np.concatenate([at, self.order[~np.isin(self.order, at)]])[:room]
            self.kept = terms.gathered(self.rows, self.pairs.at(chosen))
            self.places[chosen] = np.arange(len(chosen))
        if self.kept is None or np.any(self.places[at] < 0):
            return self.rows, self.pairs.at(at)
        return self.kept[0], self.kept[1].at(self.places[at])


@dataclass(frozen=True)
class Independent:
    rows: Rows
    contrast: Contrast
    kept: Host  # the share of each part's centred rows that its covariates leave

    @property
    def leeway(self) -> float:
        """On the own view's score, where it is only a backstop to the others."""
        return _OWN_LEEWAY if self.contrast is TWO_SAMPLES else 1

    def candidates(self, count: int, progress: bool | None) -> Pairs:
        """The pairs worth a p-value: up to ``count`` of each test, with its strongest first."""
        return self.beyond_chance(terms.strongest(self.rows, self.contrast, count, progress), count)

    def beyond_chance(self, pairs: Pairs, count: int) -> Pairs:
        chances = 2 * _NODES_A_CHANCE_PAIR * self.rows.fit.budget.width * len(self.contrast.level)
        leads = np.arange(len(pairs.test)) % count == 0
        return pairs.at(leads | (pairs.z2 > special.ndtri(1 / chances) ** 2))

    def by_part(self, pairs: Pairs, values: Host) -> Host:
        """From (levels, ..., pairs) to (parts, ..., pairs)."""
        level = self.contrast.level[pairs.comparison].T
        return np.take_along_axis(values, np.expand_dims(level, (*range(1, values.ndim - 1),)), 0)

    def by_level(self, pairs: Pairs, values: Host) -> Host:
        """From (parts, pairs) to their sums, (levels, pairs)."""
        level = self.contrast.level[pairs.comparison].T
        return np.stack([np.sum(values * (level == g), axis=0) for g in range(len(pairs.levels))])

    def scores(self, pairs: Pairs, squares_less_slope: Host) -> Host:
        """The signed normal scores of the label view, the scale view and the own view.

        The last takes each level's xxrr, once the pair's own slope there is taken out of r.
        """
        levels, counts = pairs.levels, np.array([g.n for g in pairs.levels])
        views, squared = (label_view(levels), scale_view(levels)), np.square(scale_weights(levels))
        variances = counts * squared * [spread(g) for g in levels]
        label, scale = (ratio(np.abs(S), np.sqrt(V)) for S, V in views)
        # The scale view pools the levels' tails, but S has those of the level that weighs most.
        scale = _welch_score(levels, variances, scale)
        scale /= np.sqrt(_excess(pairs.kurtosis, variances, counts))
        own = np.sqrt(views[1][0] ** 2 / np.sum(squared * squares_less_slope, 0))
        # Covariates take from r what they do not take from S.
        kept = self.by_level(pairs, (self.kept * self.rows.counts)[:, None]) / counts
        of_all, of_S = (
            np.sum(counts * kept, 0) / counts.sum(0),
            ratio(variances.sum(0), np.sum(variances / kept, 0)),
        )
        z = np.stack([label, scale, self.leeway * np.nan_to_num(own)]) * np.sqrt(
            [of_all, of_S, of_S]
        )
        if (
            self.rows.local and len(self.kept) == 2
        ):  # these serve very few rows, where the two that centring takes matter
            z *= np.sqrt(1 - len(levels) / counts.sum(0))
        return z * np.sign([views[0][0], views[1][0], views[1][0]])

    def least_scores(self, pairs: Pairs) -> Host:
        """Each pair's |score| in the view that finds it least."""
        slopes = self.by_part(pairs, np.stack([ratio(g.sums.xr, g.sums.xx) for g in pairs.levels]))
        found = terms.sums_over(self.rows, pairs, _squares_less_slope, slopes[:, None])
        return np.asarray(np.abs(self.scores(pairs, self.by_level(pairs, found))).min(axis=0))

    def log_pvalues(self, pairs: Pairs) -> Host:
        """Two-sided, for each pair alone."""
        levels, n = pairs.levels, sum(self.rows.counts)
        slopes = self.by_part(pairs, np.stack([ratio(g.sums.xr, g.sums.xx) for g in levels]))
        size = np.sqrt(ratio(n, sum(g.sums.xxrr for g in levels)))  # keeps the powers in range
        many, given = terms.are_many(self.rows, len(size)), np.stack([slopes, size + 0 * slopes], 1)
        found = terms.sums_over(
            self.rows, pairs, _with_power_sums if many else _squares_less_slope, given
        )
        z = self.scores(pairs, self.by_level(pairs, found[:, POWERS] if many else found))
        # The label view's terms are x r, and the scale view's x r / sqrt(E). Each are centred,
        # scaled to give their sum a variance of 1, and signed so that the upper tail is wanted.
        one, labels = np.ones(len(pairs.test)), np.stack(_robust.labelling(levels))
        factors = np.array([[one, ratio(one, np.sqrt(spread(g)))] for g in levels])
        mean = sum(f * g.sums.xr for f, g in zip(factors, levels, strict=True)) / n
        squares = sum(f**2 * g.sums.xxrr for f, g in zip(factors, levels, strict=True))
        unit = ratio(
            np.sign(z[:2]), np.sqrt(_robust.label_variance(labels) * (squares - n * mean**2))
        )
        factors, centre = self.by_part(pairs, factors * unit), mean * unit

        kept = _KeptTerms(self.rows, pairs, np.argsort(-np.abs(z[0])))

        def from_rows(at: Host, t: Host) -> Host:
            numbers = np.stack(
                np.broadcast_arrays(factors[..., at], centre[:, at], t, *labels[:, at]), 1
            )
            return terms.sums_over(*kept.of(at), _cumulants, numbers).sum(axis=0)

        cumulants = from_rows
        if many:
            counts, relative = np.array(self.rows.counts), ratio(factors, size)
            series = SeriesCumulants.from_sums(found, counts, relative, centre, labels)
            cumulants = partial(series.or_else, from_rows)
        tail = saddlepoint.log_upper_tail(np.abs(z[:2]), cumulants).max(axis=0)
        return np.minimum(np.maximum(tail, special.log_ndtr(-np.abs(z[2]))) + np.log(2), 0)
