"""The share of each node's residual variance that the difference between the groups explains.

It is an adjusted R^2. Each group's own fit gives that group's noise variance, and so what the
pooled fit would leave if the coefficients were equal. The effect is the share by which it leaves
more.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._notes import Note
from ...backend import arrays, linalg, products
from ...backend.arrays import Array, Host
from ...core.constraints import project_gram
from ...core.factorisation import Factorisation
from ...data.group import Group, loaded, pooled, stretches
from ...data.memory import itemsize
from ...data.samples import Samples

# Rows that each group's own fit must leave, as a share of the features and at the least. With
# fewer, the estimate of its noise is mostly chance.
_SPARE_SHARE, _FEWEST_SPARE = 1 / 8, 3
_RIDGE = 4  # roundings: it keeps a group's own fit defined where it lacks a rare feature
_SHUFFLES = 3  # their noise is a third of the effect's own, before it is pooled over the nodes
_ROWS_A_FEATURE, _ROWS_ANYWAY = 4, 1024  # of each group, that are shuffled: enough for its own fit
_NEGLIGIBLE = 0.02  # the sum of p / n over the groups: tails add about a tenth of it to the effect
_HIGHEST_BASELINE = 0.9  # a nearly exact fit can give any, and the effect must stay finite
_STRETCHES = 16  # of each series, that are shuffled whole
_TOO_FEW = (
    "The effect is NaN, since it needs a fit of each sample by itself, and the {rows} rows of "
    "{label} allow that for at most {most} features.",
    "Scan no more, with {top=}.",
)
_NO_BASELINE = (
    "Heavy tails raise the effect even where nothing differs, and too few rows could be kept to "
    "take that off.",
    "Scan the rows in memory, and allow more of it or keep fewer features.",
)


class Effects(NamedTuple):
    values: Host  # for each node
    notes: list[str]


def of_nodes(samples: Samples, fit: Factorisation | None, looks_gaussian: bool) -> Effects:
    """Unless the rows look Gaussian, their effect under shuffled labels is taken off."""
    free = (
        np.subtract(samples.counts, samples.center) if fit is None else np.ravel(fit.columns.free)
    )
    if fit is None or not _are_enough(free, fit):
        least = int(np.argmin(free))
        most = max(
            int(min((free[least] + 1) / (1 + _SPARE_SHARE), free[least] + 1 - _FEWEST_SPARE)), 0
        )
        note = Note(*_TOO_FEW, rows=samples.counts[least], label=samples.labels[least], most=most)
        return Effects(np.full(len(samples.nodes), np.nan), [note])

    grams = [own.in_blocks(fit.block_height).gram(fit.dtype).matrix for own in samples.groups]
    variances = np.stack(arrays.fetch(*map(linalg.diagonal, grams))) / free[:, None]
    nodes = samples.nodes_in_play()[1]
    effect, notes = _adjusted_r_squared(grams, free, fit)[nodes], list[str]()
    del grams
    if not looks_gaussian and _load(samples.counts, fit.width) >= _NEGLIGIBLE:
        if (baseline := _baseline(samples, fit, variances, free)) is None:
            notes.append(Note(*_NO_BASELINE))
        else:
            effect = 1 - (1 - effect) / (1 - np.minimum(baseline, _HIGHEST_BASELINE))
    return Effects(samples.by_node(effect), notes)


def _are_enough(free: Host, fit: Factorisation) -> bool:
    rank = fit.columns.rank.item()
    return bool(free.min() - (rank - 1) >= max(_SPARE_SHARE * rank, _FEWEST_SPARE))


def _adjusted_r_squared(grams: list[Array], free: Host, fit: Factorisation) -> Host:
    """For each column, from the groups' Gram matrices, which it uses up."""
    xp, scale, C = arrays.namespace(grams[0]), fit.factor.scale, fit.factor.constraints
    size = xp.max(linalg.total(map(linalg.diagonal, grams)) * scale**2)  # 1, but for an excerpt
    grams = [linalg.scale_both_sides(gram, scale / xp.sqrt(size)) for gram in grams]
    grams = grams if C is None else [project_gram(gram, C, along_C=0) for gram in grams]
    ridge = xp.astype(scale == 0, scale.dtype) + _RIDGE * fit.width**0.5 * arrays.epsilon(fit.dtype)
    along = 0 if C is None else C @ C.mT

    def inverse(gram: Array) -> Array:
        """A node's residual sum of squares is one over its entry of the diagonal."""
        return products.spd_inverse(linalg.add_diagonal(gram + along, ridge)) - along

    of_all = inverse(linalg.total(grams))
    shares = [linalg.diagonal(of_all) / linalg.diagonal(inverse(gram)) for gram in grams]
    leverages = [xp.sum(linalg.dot(gram, of_all), keepdims=True) for gram in grams]
    share, leverage = arrays.fetch(xp.stack(shares), xp.stack(leverages))

    rank, free = fit.columns.rank.item(), free[:, None]
    noise_variances = share / (free - (rank - 1))  # over the pooled residual sum of squares
    dof = (free - leverage) * (1 + 1 / (free.sum() - rank))  # a node is no predictor of itself
    return np.where(fit.columns.used, 1 - np.sum(noise_variances * dof, axis=0), np.nan)


def _load(counts: Sequence[int], width: int) -> float:
    return sum(width / count for count in counts)


def _baseline(samples: Samples, fit: Factorisation, variances: Host, free: Host) -> Host | None:
    """Each node's effect where nothing differs; None if too few rows are at hand.

    With heavy tails, the rows of high leverage are the noisy ones. Each group's own fit then takes
    more than its share of the noise, as if the groups differed.
    """
    if not samples.has_rows:
        return None
    seen, most = (
        [own.at_hand() for own in samples.groups],
        max(_ROWS_A_FEATURE * fit.width, _ROWS_ANYWAY),
    )
    kept = [stretches(own.count, most) for own in seen]
    counts, spent = list(map(len, kept)), np.subtract(samples.counts, free)
    if not samples.room.can_spare(sum(counts) * fit.width * itemsize(fit.dtype)):
        return None
    rows = _on_one_scale(list(map(Group.subset, seen, kept)), variances, fit)
    units = _units(samples, [own.count for own in seen], kept)

    rng, group, each = np.random.default_rng(0), np.repeat(np.arange(len(seen)), counts), []
    for _ in range(_SHUFFLES):
        labels = _relabelled(units, group, rng)
        if not _are_enough(left := np.bincount(labels, minlength=len(seen)) - spent, fit):
            return None
        split = (rows.take(np.flatnonzero(labels == own)) for own in range(len(seen)))
        each.append(_adjusted_r_squared([own.gram(fit.dtype).matrix for own in split], left, fit))

    found = np.ma.masked_invalid(each)[:, samples.nodes_in_play()[1]]
    means, noise = found.mean(axis=0), found.var(axis=0, ddof=1).mean() / _SHUFFLES
    # Each node's own mean counts only as far as the nodes differ by more than its noise.
    own = (means - means.mean()) * np.ma.maximum(1 - noise / means.var(), 0)
    growth = _load(samples.counts, fit.width) / _load(counts, fit.width)
    return np.asarray((np.ma.filled(own, 0) + np.ma.filled(means.mean(), 0)) * growth)


def _on_one_scale(groups: Sequence[Group], variances: Host, fit: Factorisation) -> Group:
    """The rows of all groups. A mixture of several scales would have heavy tails."""
    scales = np.where(
        fit.columns.used & (variances > 0), np.sqrt(variances.mean(axis=0) / variances), 1
    )
    if fit.constraints is not None:  # which only one scale for a whole group keeps
        scales = np.median(scales, axis=1, keepdims=True)
    each = []
    for group, scale in zip(groups, scales, strict=True):
        rows = group.adjusted(fit.dtype).whole()
        each.append(Group.of(rows * arrays.to_device(scale, rows), group.center))
    return loaded([pooled(each)])[0]


def _units(samples: Samples, counts: Sequence[int], kept: Sequence[Host]) -> Host:
    """A code for each row that is kept. Rows of one code are shuffled together."""
    units, clusters = np.arange(sum(counts)), samples.units.clusters
    if clusters is not None and len(clusters) == len(units):
        units = clusters
    elif samples.units.serial:
        each = (len(counts) * (np.arange(n) * _STRETCHES // n) + i for i, n in enumerate(counts))
        units = np.concatenate(list(each))
    return np.concatenate(
        [units[cut][own] for cut, own in zip(linalg.runs(counts), kept, strict=True)]
    )


def _relabelled(units: Host, group: Host, rng: np.random.Generator) -> Host:
    """New groups. Two take the same share of both old ones, so that a true difference cancels."""
    if group.max() > 1:
        return rng.permutation(group)
    first = group == 0
    both = np.intersect1d(units[first], units[~first])
    new = first ^ np.isin(units, rng.permutation(both)[::2])
    for side in (first, ~first):
        own = rng.permutation(np.setdiff1d(units[side], both))
        rows = np.isin(units, own)
        new[rows] = np.isin(units[rows], own[: round(first.mean() * len(own))])
    return np.where(new, 0, 1)
