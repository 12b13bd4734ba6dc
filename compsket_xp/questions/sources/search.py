"""The sources of a difference: nodes are taken out, one at a time, until the rest agrees."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from ...backend import arrays, linalg
from ...backend.arrays import Array, Host
from ...core.factorisation import LARGE
from ...data import cells, gross_values
from ...data.samples import Samples
from ...permutation.labellings import Labellings
from ...permutation.shuffles import Shuffles
from . import shares, stuck, uncorrelated

MOST = 20  # sources: a difference that takes more is diffuse
_FEWEST_FREE = 8  # of a sample: one row for each turn
_TURNS = 8  # with more, the dense score gains little, and each takes a pass over a p x p matrix
_CLIP, _CLIPPINGS = 4, 3  # standard deviations; or one outlier would mark its sample's every row
_CENTRINGS = 2  # steps towards the weighted mean; with them, sparse nulls hold their level
_LEAST_SHARE = 0.01  # of the size: a node that could take less is no source, however significant
_CLEAR = 5  # standard deviations of the size, from which shares of it mean something
_LEFT, _LEFT_SHARE = 3, 0.1  # what remains counts from so many of those, and this share of the size
_MOST_UNITS = 1024  # whose pairs give that standard deviation


class Suspect(NamedTuple):
    gain: float  # what it takes from the size
    pvalue: float  # corrected for all nodes
    partner: int  # of its strongest link


class Source(NamedTuple):
    feature: int
    share: float
    pvalue: float
    alternative: int | None  # a feature that would do as well in its place


class Outcome(NamedTuple):
    samples: Samples
    sources: list[Source]
    diffuse: bool


def _recentred(rows: Array) -> Array:
    """Less their mean under the weights that the scores give them. Columns have mean square 1.

    Most rows of a sparse or skewed sample lie together. Any other centre would set them all off in
    one direction, which is that sample's own, and shuffles would take that for a difference.
    """
    xp = arrays.namespace(rows)
    for _ in range(_CENTRINGS):
        weights = 1 / (linalg.squared_lengths(rows) + rows.shape[1])
        rows = rows - weights @ rows / xp.sum(weights)
    return rows


def _unit(parts: Sequence[Array]) -> list[Array]:
    squares = linalg.total(map(linalg.column_squares, parts)) / sum(x.shape[0] for x in parts)
    return [x * linalg.inverse_lengths(squares) for x in parts]


def _standardised(parts: Sequence[Array], rescales: bool) -> list[Array]:
    """Centred, with columns of pooled mean square 1. One number may scale sample 2."""
    xp = arrays.namespace(parts[0])
    first, second = map(_recentred, _unit([x - xp.mean(x, axis=0) for x in parts]))
    if not rescales:
        return _unit([first, second])
    squares = arrays.fetch(*(linalg.column_squares(x) / x.shape[0] for x in (first, second)))
    return _unit([first, second * float(np.sqrt(np.median(squares[0] / squares[1])))])


def _on_one_scale(rows: Sequence[Array], rescales: bool) -> Array:
    """Both samples, clipped and standardised."""
    xp, parts = arrays.namespace(rows[0]), rows
    for _ in range(_CLIPPINGS):
        parts = [xp.clip(x, -_CLIP, _CLIP) for x in _standardised(parts, rescales)]
    Z = xp.concat(_standardised(parts, rescales))
    return xp.astype(Z, xp.float32) if Z.shape[0] * Z.shape[1] ** 2 >= LARGE else Z


class _Search:
    """What is known of the difference once some columns are ``out``."""

    def __init__(
        self,
        rows: Sequence[Array],
        alpha: float,
        shuffles: Shuffles,
        *,
        drops: bool,
        paired: bool,
        rescales: bool,
    ) -> None:
        Z, (n1, n2) = _on_one_scale(rows, rescales), (x.shape[0] for x in rows)
        self.first, self.alpha = n1, alpha
        self.drops, self.paired = drops, paired
        self.s = arrays.to_device(np.repeat([1 / n1, -1 / n2], [n1, n2]), Z)
        turn = np.concatenate([np.arange(n1), np.arange(n2)]) % _TURNS
        self.turns = [arrays.indices(np.flatnonzero(turn == i), Z) for i in range(_TURNS)]
        self.back = arrays.indices(np.argsort(np.argsort(turn, kind="stable")), Z)
        count = n1 if self.paired else n1 + n2
        self.some = arrays.indices(np.linspace(0, count - 1, min(count, _MOST_UNITS)).round(), Z)
        pairs = np.tile(np.arange(n1), 2) if self.paired else None
        units = Labellings((n1, n2), pairs, shuffles.seed, shuffles.count)
        first = np.vstack([units.own, units.between(0, units.total)])[:, :count] == 0
        spread = (first - n1 / count) * count / np.sqrt(n1 * n2)
        self.labels = arrays.to_device(2.0 * first - 1 if self.paired else spread, Z)
        self.whole = self._fitted(Z, arrays.namespace(Z).ones_like(Z[0, :]))
        self.size, self.sd = self.size_without([])
        self._known: dict[frozenset[int], dict[int, Suspect]] = {}

    def _fitted(self, Z: Array, kept: Array) -> shares.Fit:
        return shares.fitted(Z, kept, first=self.first, drops=self.drops)

    def _fit(self, out: Sequence[int]) -> shares.Fit:
        columns, (Z, *_, kept) = [arrays.indices([j], self.s) for j in out], self.whole
        if self.drops or not out:
            return reduce(shares.dropped, columns, self.whole)
        for column in columns:
            kept = shares.without_column(kept, column)
            Z = shares.adjusted(Z, column, first=self.first) * kept
        return self._fitted(Z, kept)

    def size_without(self, out: Sequence[int]) -> list[float]:
        """The size of the difference that is left, and its standard deviation under the null."""
        fit = self._fit(out)
        (size, sd), bias = arrays.fetch(
            shares.size(fit, self.s, self.some, drops=self.drops, paired=self.paired),
            shares.centring_bias(fit, first=self.first, paired=self.paired),
        )
        fitted = 1 if self.drops else 1 + len(out)
        return [float(size - fitted * bias), float(sd)]

    def suspects(self, out: Sequence[int]) -> dict[int, Suspect]:
        """The columns that are significant, and could take a share of the size that counts."""
        if (key := frozenset(out)) in self._known:
            return self._known[key]
        fit, left = self._fit(out), self.whole.Z.shape[1] - len(out)
        given = fit, self.s, self.turns, self.back, self.labels
        score, maxima, link, partner, (raw, net) = arrays.fetch(
            *shares.evidence(*given, first=self.first, paired=self.paired),
            shares.gains(fit, self.s, drops=self.drops, paired=self.paired),
        )
        by_scores = np.mean(maxima[:, None] >= score, axis=0)
        by_links = 2 * special.ndtr(-link) * left * (left - 1)
        pvalue = 2 * np.minimum(by_scores, by_links)
        hits = np.flatnonzero((pvalue <= self.alpha) & (raw > _LEAST_SHARE * max(self.size, 0)))
        self._known[key] = {j: Suspect(net[j], pvalue[j], int(partner[j])) for j in hits.tolist()}
        return self._known[key]


def _without(out: Sequence[int], column: int) -> list[int]:
    return [j for j in out if j != column]


def _taken_out(search: _Search, most: int) -> list[int]:
    """Take out the suspect of the largest gain while there is one. Then put each back, to see
    whether it is still a suspect, and go through both steps once more."""
    out: list[int] = []
    for _ in range(2):
        while (suspects := search.suspects(out)) and len(out) < most:
            out.append(max(suspects, key=suspects.__getitem__))
        for column in [] if suspects else list(out):
            if column not in search.suspects(_without(out, column)):
                out.remove(column)
    return out


def _source(
    search: _Search, features: Host, out: Sequence[int], column: int, gain: float
) -> Source:
    """A changed link has two ends, and taking out either may do."""
    others, feature = _without(out, column), int(features[column])
    own, share = search.suspects(others).get(column), gain / search.size
    share = share if search.size > _CLEAR * search.sd else np.nan
    if own is None:  # it was needed only beside a column that has since been put back
        return Source(feature, share, np.nan, None)
    either = own.partner in search.suspects(others) and not search.suspects([*others, own.partner])
    return Source(feature, share, own.pvalue, int(features[own.partner]) if either else None)


def outcome(samples: Samples, alpha: float, shuffles: Shuffles, drops: bool) -> Outcome:
    samples = replace(samples, groups=gross_values.moved_in(samples.groups, samples.work_dtype))
    samples, rows, _ = cells.held(samples, _FEWEST_FREE)
    paired = bool(samples.units.paired)
    covariates = [own.covariates for own in samples.groups]
    if any(own is not None for own in covariates):
        rows = uncorrelated.residuals(rows, covariates, paired)
    search = partial(_Search, rows, alpha, shuffles, drops=drops, paired=paired)
    found = _explained(samples, search(rescales=True))
    if not found.diffuse:
        return found
    # The samples' typical scales mislead where a source reaches half of the columns. This second
    # search is made only after a finding, so it adds no false ones.
    as_given = _explained(samples, search(rescales=False))
    return as_given if as_given.sources else found


def _explained(samples: Samples, search: _Search) -> Outcome:
    out = _taken_out(search, min(len(samples.columns) // 2, MOST))
    left, sd = search.size_without(out) if out else (search.size, search.sd)
    much_is_left = left > max(_LEFT * sd, _LEFT_SHARE * search.size)
    if much_is_left or search.suspects(out):
        return Outcome(samples, [], True)
    sizes = [search.size, *(search.size_without(out[:i])[0] for i in range(1, len(out))), left]
    each = zip(out, -np.diff(sizes), strict=False)
    sources = [
        Source(j, np.nan, pvalue, None)
        for j, pvalue in stuck.pvalues(samples, search.alpha).items()
    ]
    sources += [_source(search, samples.columns, out, *own) for own in each]
    return Outcome(samples, sources, False)
