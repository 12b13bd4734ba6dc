"""The share of each node's residual variance that the difference between the samples explains."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._fit.exact import Factorisation, Factoriser
from .._fit.problem import Problem
from .._fit.sketches import Sketches
from .._input.checks import TooFewRows
from .._rows.sample import Sample, excerpts, loaded, pooled, stretches
from ..backend import arrays
from ..backend.arrays import Host
from ..core import _sketches, _statistics

# Rows that each sample's own fit must leave, as a share of the features and at the least. With
# fewer, Dicker's estimate is the steadier.
_SPARE_SHARE, _FEWEST_SPARE = 1 / 8, 3
_SHUFFLES = 3  # their noise is a third of the effect's own, before it is pooled over the nodes
_ROWS_A_FEATURE, _ROWS_ANYWAY = 4, 1024  # kept of each sample: enough for its own fit
_NEGLIGIBLE = 0.02  # p / n1 + p / n2: tails add about a tenth of it to the effect
_STRETCHES = 16  # of each series, that are shuffled whole


def _by_own_fits(factorisation: Factorisation, nodes: Host) -> Host | None:
    """The effects as adjusted R^2, with each sample's own noise variance."""
    columns = factorisation.columns
    spare = np.stack(columns.free) - (columns.rank - 1)
    if spare.min() < max(_SPARE_SHARE * columns.rank.item(), _FEWEST_SPARE):
        return None
    variances = factorisation.residual_shares()[:, nodes] / spare
    # What the pooled fit would leave of each sample's noise, if the coefficients were equal.
    dof = np.stack(factorisation.residual_dof) * (columns.m + 1) / columns.m
    effect = 1 - np.sum(variances * dof, axis=0)
    return effect if np.all(np.isfinite(effect) & (variances > 0)) else None


def _by_dicker(factorisation: Factorisation, nodes: Host) -> Host:
    factor, H, m = factorisation.factor, factorisation.H, factorisation.columns.m + 1.0
    shared = _sketches.shared_traces(factor, H, own_units=False, nodewise=True)
    rows = arrays.to_device(m, H)
    shares = [
        _statistics.dicker_share(*_sketches.quadratic_form(factor, block, H, shared), rows)
        for block in factorisation.blocks(nodes)
    ]
    return np.minimum(1 - m * np.concatenate(arrays.fetch(*shares)), 1)


def of_nodes(factorisation: Factorisation, nodes: Host) -> Host:
    effect = _by_own_fits(factorisation, nodes)
    return _by_dicker(factorisation, nodes) if effect is None else effect


def _load(counts: Sequence[int], width: int) -> float:
    return sum(width / count for count in counts)


@dataclass(frozen=True)
class Baseline:
    """A copy of some rows, to learn the effect where nothing differs.

    With heavy tails, the rows of high leverage are the noisy ones. Each sample's own fit then
    takes more than its share of the noise, as if the samples differed.
    """

    samples: Sequence[Sample]  # none, if they could not be kept
    units: Host  # a code for each of their rows
    load: float  # of all rows. The baseline grows in proportion to it
    spent: Sequence[int] = ()  # rows of each sample, on covariates and on subjects' means

    @classmethod
    def keep(cls, problem: Problem, sketches: Sketches) -> "Baseline | None":
        """Copy the rows that the baseline needs. It is None if the baseline is negligible."""
        budget = sketches.fit.budget
        if (load := _load(problem.counts, budget.width)) < _NEGLIGIBLE:
            return None
        most = max(_ROWS_A_FEATURE * budget.width, _ROWS_ANYWAY)
        if not problem.has_rows:
            return cls([], np.empty(0), load)
        seen = [sample.at_hand() for sample in sketches.samples]
        counts = [sample.count for sample in seen]
        kept = [stretches(count, most) for count in counts]
        if not budget.with_rows(2 * sum(map(len, kept))).allows(sketches.fit.dtype):
            return cls([], np.empty(0), load)
        units, clusters = np.arange(sum(counts)), problem.design.clusters
        if clusters is not None and len(clusters) == len(units):
            units = clusters
        elif problem.options.serial:
            units = np.concatenate([2 * (np.arange(n) * _STRETCHES // n) for n in counts])
            units[counts[0] :] += 1
        rows = np.concatenate([kept[0], kept[1] + counts[0]])
        spent = np.subtract(problem.counts, np.ravel(sketches.fit.columns.free) + seen[0].center)
        return cls(excerpts(seen, most=most), units[rows], load, spent.astype(int).tolist())

    def _pooled(self, fit: Factorisation) -> Sample:
        """Both samples on one scale, since a mixture of two scales would have heavy tails."""
        columns, each = fit.columns, []
        variances = np.array(
            [columns.share / columns.free[0], (1 - columns.share) / columns.free[1]]
        )
        scales = np.where(columns.used, np.sqrt(variances.mean(axis=0) / variances), 1)
        if fit.constraints is not None:  # which only one scale for a whole sample keeps
            scales = np.median(scales, axis=1, keepdims=True)
        for sample, scale in zip(self.samples, scales, strict=True):
            rows = sample.adjusted(fit.dtype).whole()
            each.append(
                Sample.of(rows * arrays.to_device(scale, rows), sample.center, eps=sample.spacing)
            )
        return loaded([pooled(each)])[0]

    def _first(self, rng: np.random.Generator) -> Host:
        """A new sample 1. It takes the same share of both, so that a true difference cancels."""
        first = np.arange(len(self.units)) < self.samples[0].count
        both = np.intersect1d(self.units[first], self.units[~first])
        new = first ^ np.isin(self.units, rng.permutation(both)[::2])
        for side in (first, ~first):
            own = rng.permutation(np.setdiff1d(self.units[side], both))
            rows = np.isin(self.units, own)
            new[rows] = np.isin(self.units[rows], own[: round(first.mean() * len(own))])
        return new

    def of_nodes(self, fit: Factorisation, nodes: Host) -> Host | None:
        """(nodes,): the effects under shuffled labels, or None if too few rows were kept."""
        if not self.samples:
            return None
        both, rng = self._pooled(fit), np.random.default_rng(0)
        C = None if fit.constraints is None else fit.constraints * fit.columns.scale[:, None]
        each = []
        for first in (self._first(rng) for _ in range(_SHUFFLES)):
            split = [
                replace(both.take(np.flatnonzero(rows)), spent=spent)
                for rows, spent in zip((first, ~first), self.spent, strict=True)
            ]
            try:
                other = Factoriser(split, fit.budget, scan=True)(fit.dtype, C, search=False)
            except TooFewRows:
                return None
            each.append(np.where(other.columns.used[nodes], of_nodes(other, nodes), np.nan))
        found = np.ma.masked_invalid(each)
        means, noise = found.mean(axis=0), found.var(axis=0, ddof=1).mean() / _SHUFFLES
        # Each node's own mean counts only as far as the nodes differ by more than its noise.
        own = (means - means.mean()) * np.ma.maximum(1 - noise / means.var(), 0)
        growth = self.load / _load([sample.count for sample in self.samples], fit.budget.width)
        return np.asarray((np.ma.filled(own, 0) + np.ma.filled(means.mean(), 0)) * growth)
