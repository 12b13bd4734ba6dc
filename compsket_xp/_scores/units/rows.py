"""Rows that are independent. core/_robust.py has the views; a pair's p-value is their largest."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._backend.arrays import Array, Host
from ..._calibration import saddlepoint, tails
from ..._sketching.rows import Rows
from ...core import _robust
from ...core._robust import Level, label_view, ratio, scale_view, scale_weights, spread
from .. import terms
from ..contrasts import Contrast
from ..terms import Pairs

# Besides its strongest, a node's pairs are tested if chance gives so large a score to no more
# than one node in this many. Weaker ones could not be edges.
_NODES_A_CHANCE_PAIR = 4


def _welch_score(levels: list[Level], z: Host) -> Host:
    """The scale view's score ``z``, with the pair's own slope taken out of each level's noise.

    A true difference inflates the residuals of a small sample, and so hides itself. Without it
    the score is a Welch t, which is turned back into a normal score.
    """
    before = np.stack(
        [g.n * w**2 * spread(g) for g, w in zip(levels, scale_weights(levels), strict=True)]
    )
    left = [np.maximum(1 - ratio(g.sums.xr**2, g.sums.xx * g.sums.rr), 0) for g in levels]
    after = before * left
    dof = after.sum(axis=0) ** 2 / np.sum(after**2 / [g.n * g.d for g in levels], axis=0)
    log_p = tails.log_two_sided(z * np.sqrt(before.sum(axis=0) / after.sum(axis=0)), dof)
    return np.fmax(z, np.nan_to_num(tails.normal_score(log_p), posinf=0))


def _cumulants(x: Array, r: Array, numbers: Array) -> Array:
    factor, centre, t, pi = (numbers[i, ...] for i in range(4))
    return _robust.cumulants((x * r)[:, None, :] * factor - centre, t, pi)


@dataclass(frozen=True)
class Independent:
    rows: Rows
    contrast: Contrast

    def candidates(self, count: int, progress: bool | None) -> Pairs:
        """The pairs worth a p-value: up to ``count`` of each test, with its strongest first."""
        pairs = terms.strongest(self.rows, self.contrast, count, progress)
        chances = 2 * _NODES_A_CHANCE_PAIR * self.rows.fit.budget.width * len(self.contrast.level)
        leads = np.arange(len(pairs.test)) % count == 0
        return pairs.at(leads | (pairs.z2 > special.ndtri(1 / chances) ** 2))

    def by_part(self, pairs: Pairs, values: Host) -> Host:
        """From (levels, ..., pairs) to (parts, ..., pairs)."""
        level = self.contrast.level[pairs.comparison].T
        return np.take_along_axis(values, np.expand_dims(level, (*range(1, values.ndim - 1),)), 0)

    def log_pvalues(self, pairs: Pairs) -> Host:
        """Two-sided, for each pair alone."""
        levels = pairs.levels
        n = sum(self.rows.counts)
        dtype = terms.dtype_for(self.rows, len(pairs.test))
        views = label_view(levels), scale_view(levels)
        z = np.stack([ratio(np.abs(S), np.sqrt(V)) for S, V in views])
        z[1] = _welch_score(levels, z[1])
        if self.rows.local:  # these serve very few rows, where the two that centring takes matter
            z *= np.sqrt(1 - 2 / n)
        # The label view's terms are x r, and the scale view's x r / sqrt(E). Each are centred,
        # scaled to give their sum a variance of 1, and signed so that the upper tail is wanted.
        one, pi = np.ones(len(pairs.test)), levels[0].n / n
        factors = np.array([[one, ratio(one, np.sqrt(spread(g)))] for g in levels])
        mean = sum(f * g.sums.xr for f, g in zip(factors, levels, strict=True)) / n
        squares = sum(f**2 * g.sums.xxrr for f, g in zip(factors, levels, strict=True))
        unit = ratio(
            np.sign([S for S, _ in views]), np.sqrt(pi * (1 - pi) * (squares - n * mean**2))
        )
        factors, centre = self.by_part(pairs, factors * unit), mean * unit

        def cumulants(at: Host, t: Host) -> Host:
            numbers = np.stack(np.broadcast_arrays(factors[..., at], centre[:, at], t, pi[at]), 1)
            return terms.sums_over(self.rows, pairs.at(at), _cumulants, numbers, dtype).sum(axis=0)

        return np.minimum(saddlepoint.log_upper_tail(z, cumulants).max(axis=0) + np.log(2), 0)
