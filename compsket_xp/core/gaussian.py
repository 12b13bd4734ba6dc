"""Whether the rows look like the Gaussian ones of one variance that the exact t assumes.

A scan is judged by its columns alone, and a single test by its residuals. No hit is looked at.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from .._notes import Note
from ..backend import arrays, linalg
from ..backend.arrays import Array, DType, Host
from ..backend.linalg import inverse_lengths
from ..data import gross_values
from ..data.group import Group, stretches
from ..data.resolution import Extent
from ..data.rows import Terms, added
from ..data.storage import matrices, source
from .responses import ResponseSketches

# The chance that Gaussian rows are doubted. Leaving the exact t costs little, so the default does
# that far more readily than a method that was asked for is warned of.
TO_CHOOSE, TO_WARN = 0.004, 1e-4
_CHECKS = 4  # that share that chance
_BEYOND_DOUBT = 50  # a t^2 whose difference itself makes the residuals grow with their rows
_FEWEST_ROWS = 8  # below this a sample's kurtosis says nothing
_EXAMINED = 1024, 16384  # rows of a sample, at least and at most; between them, one block's worth
_COPIES = 8  # of a block that are alive at once, beside the fit
# Below this share of the other's rows, a group can hide noise that is wide enough to give false
# hits. Such noise is then looked for at this level.
_UNBALANCED, _HIDDEN_LEVEL = 0.6, 0.1
_HARMFUL_FACTOR = 1.15  # of t^2: it doubles the level of a small scan
_SLIGHT_FACTOR = 1.03  # the same, where a single test chooses: a true difference alone gives less
_JOINT_COLUMNS, _ROWS_A_JOINT_COLUMN = 32, 4  # whose kurtosis is taken together
# A feature that is wider in one group, with this times its kurtosis in the other, has far rows. If
# three values of 100 are errors of 12 standard deviations, the exact t can reject 0.57 of nulls.
_FAR_KURTOSIS = 2
# From this leverage on, a residual shows less than half of its row's noise. Without the check, the
# exact t rejects 0.22 of single tests whose rows and noise share a t3 scale, at p / n = 1 / 3.
_HIGH_LEVERAGE = 0.5
_HEAVIER = 1.2  # the smaller group's kurtosis over the other's, from which shuffles mislead
_FEW_COVARIATES = 0.9  # if they leave less of the rows, they spread each large one

OUTLIERS = "some features have heavy tails or outliers"
_UNEQUAL = "the variances differ between the samples"
SPREAD_TAILS = "the tails are heavy, and the covariates take over a tenth of a sample's rows"


@dataclass(frozen=True)
class Shape:
    """What was measured of one sample's columns. Arrays are (..., p), on the host."""

    count: int  # of all its rows
    examined: int
    free: Host  # the degrees of freedom of the variances
    variance: Host
    kurtosis: Host | None  # None where there are no rows
    mean: Host
    # The chance of Mardia's kurtosis, or of the growth of a noise with its row.
    jointly: float = 1.0
    unexplained: Host | float = 1.0  # the share of the variance that is no true difference
    is_hidden: bool = False  # the fit absorbs the noise of the largest rows, which no check can see


def _of_block(place: int, cut: slice, block: Array) -> Terms:
    return _power_sums(block)


@arrays.compiled()
def _power_sums(block: Array) -> Terms:
    squares = block * block
    return arrays.namespace(block).sum(squares, axis=-2), linalg.dot(squares.mT, squares.mT)


@arrays.compiled()
def _leverage_spread(rows: Array) -> Array:
    """The sum of the squared leverages of (..., n, q) centred rows, and their rank."""
    xp, gram = arrays.namespace(rows), linalg.gram(rows)
    unit = inverse_lengths(linalg.diagonal(gram))
    ridge = xp.full_like(unit, arrays.epsilon(rows.dtype) ** 0.5)  # for any dependence
    root = linalg.inverse_root(linalg.add_diagonal(linalg.scale_both_sides(gram, unit), ridge))
    whitened = rows @ (unit[..., :, None] * root)
    leverages = linalg.dot(whitened, whitened)
    return xp.stack([xp.sum(leverages**2, axis=-1), xp.sum(leverages, axis=-1)])


def _mardia_tail(spread: float, n: int, q: int) -> float:
    """The upper tail of Mardia's kurtosis: a gamma with its exact mean and variance."""
    if q < 2:
        return 1
    mean = q * (q + 2) * (n - 1) / (n + 1)
    variance = 8.0 * q * (q + 2) * (n - 3) * (n - q - 1) * (n - q + 1)
    variance /= (n + 1) ** 2 * (n + 3) * (n + 5)
    shape = n * q * (q + 2) / (2 * (q + 8) ** 2) / 2  # from its skewness in large samples, widened
    score = (n * spread - mean) / math.sqrt(variance)
    return float(special.gammaincc(shape, max(shape + score * math.sqrt(shape), 0)))


def _kurtosis_tail(kurtosis: float, n: int) -> float:
    """Anscombe and Glynn's (1983) upper tail for n Gaussian rows, as in scipy's kurtosistest."""
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skew *= math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    shape = 6 + 8 / skew * (2 / skew + math.sqrt(1 + 4 / skew**2))
    score = max(kurtosis - 3 * (n - 1) / (n + 1), 0) / math.sqrt(variance)
    root = math.cbrt((1 - 2 / shape) / (1 + score * math.sqrt(2 / (shape - 4))))
    return float(special.ndtr((root - 1 + 2 / (9 * shape)) / math.sqrt(2 / (9 * shape))))


def of_columns(groups: Sequence[Group], dtype: DType, jointly: bool = True) -> list[Shape]:
    """The shapes of the samples' columns, less their intercepts and covariates, with one wait."""
    if not groups[0].has_rows:
        spreads = [own.summary.spread() for own in groups if own.summary is not None]
        return [
            Shape(n, n, np.array(n - 1), squares / (n - 1), None, mean)
            for n, mean, squares in spreads
        ]
    wanted, sizes = [], []
    for group in groups:
        at_hand, most = group.at_hand(), int(np.clip(matrices.CHUNK // group.width, *_EXAMINED))
        some = at_hand.subset(stretches(at_hand.count, most))
        block = max(linalg.block_numbers(group.like, matrices.CHUNK // _COPIES) // group.width, 1)
        rows = some.rows.in_blocks(group.rows.most).in_blocks(block)
        fit = some.with_rows(rows, center=True).adjusted(dtype)
        wanted += [*source.reduce([fit.rows], _of_block, added)[0], fit.mean, fit.fitted]
        q = min(_JOINT_COLUMNS, some.count // _ROWS_A_JOINT_COLUMN, group.width)
        q *= jointly
        sizes.append((group.count, some.count, q))
        if q > 1:
            wanted.append(_leverage_spread(fit.rows.spaced_columns(q)))
    found, shapes = iter(arrays.fetch(*wanted)), []
    for count, n, q in sizes:
        second, fourth, mean, fitted = (next(found) for _ in range(4))
        designs = np.nan_to_num(next(found) if q > 1 else np.zeros(2)).reshape(2, -1).T
        free, kurtosis = np.maximum(n - 1 - fitted, 1), np.nan_to_num(n * fourth / second / second)
        chance = len(designs) * min(_mardia_tail(own, n, round(rank)) for own, rank in designs)
        shapes.append(Shape(count, n, free, second / free, kurtosis, mean, chance))
    return shapes


def _row_size(scale: Array, block: Array) -> Array:
    scaled = block * scale[..., None, :]
    return linalg.dot(scaled, scaled)[..., None] ** 0.5


def of_residuals(sketches: ResponseSketches) -> list[Shape]:
    """The shapes of a single test's noise. Its design may have any, unless the noise follows it."""
    fit, xp = sketches.fit, arrays.namespace(sketches.coef)
    designs = [own.adjusted(fit.dtype).rows for own in sketches.groups]
    sizes, wanted = source.by_row(designs, partial(_row_size, fit.factor.scale)), []
    for r, size in zip(sketches.pooled_residuals, sizes, strict=True):
        r = r * inverse_lengths(xp.sum(r * r, axis=-2, keepdims=True))
        a, b = (x - xp.mean(x, axis=-2, keepdims=True) for x in (size, xp.abs(r)))
        spreads = xp.std(a, axis=-2) * xp.std(b, axis=-2)
        wanted += [xp.sum(r**4, axis=-2), linalg.ratio(xp.mean(a * b, axis=-2), spreads)]
    leverages = xp.concat(sizes, axis=-2)[..., 0] ** 2  # as they are for uncorrelated columns
    means = xp.stack([xp.mean(leverages, axis=-1), xp.mean(leverages**2, axis=-1)])
    first, second, means, *found = arrays.fetch(*sketches.squares, means, *wanted)
    by_weight = linalg.ratio(means[1], means[0])  # the mean leverage, weighted by leverage
    is_hidden = bool(np.any(by_weight > np.maximum(_HIGH_LEVERAGE, 2 * means[0])))
    counts, made = [own.count for own in sketches.groups], ~sketches.exact
    # Glejser's test. Where large rows are noisy they mostly are in both samples.
    growth = sum(c * n for c, n in zip(found[1::2], counts, strict=True)) / math.sqrt(sum(counts))
    chance = float(special.ndtr(-np.max(growth, where=made, initial=0)) * max(made.sum(), 1))
    each = zip(counts, fit.columns.free, (first, second), fit.residual_dof, found[::2], strict=True)
    # Fitting mixes the samples' noise, which steadies the ratio as if no rows were spent.
    return [
        Shape(n, n, free, made * squares / dof, made * n * k, 0 * k, chance, is_hidden=is_hidden)
        for n, free, squares, dof, k in each
    ]


def less_explained(noise: Sequence[Shape], f2: Host) -> list[Shape]:
    """A true difference stays in the pooled residuals. Its strongest column has Cohen's ``f2``."""
    explained = np.nan_to_num(f2 / (1 + f2)) * sum(own.variance * own.free for own in noise)
    shares = (np.nan_to_num(explained / (own.variance * own.free)) for own in noise)
    certain = np.any(np.nan_to_num(f2) * sum(own.free for own in noise) > _BEYOND_DOUBT)
    return [
        replace(own, unexplained=1 - share, jointly=1.0 if certain else own.jointly)
        for own, share in zip(noise, shares, strict=True)
    ]


def _with_tails_allowed(own: Shape) -> Shape:
    """With the degrees of freedom that give a variance of such tails its spread."""
    kurtosis = 3 if own.kurtosis is None else np.maximum(own.kurtosis, 3)
    return replace(own, free=own.free * 2 / (kurtosis - 1))


def _heavy_tails(shapes: Sequence[Shape], extents: Sequence[Extent], level: float) -> bool:
    chances = [own.jointly * len(shapes) for own in shapes]
    for own in (own for own in shapes if own.kurtosis is not None and own.examined >= _FEWEST_ROWS):
        assert own.kurtosis is not None
        chances.append(_kurtosis_tail(own.kurtosis.max(), own.examined) * 2 * own.kurtosis.size)
    for own, (low, high) in zip(shapes, extents, strict=False):  # Grubbs's test covers all rows
        farthest = np.maximum(high - own.mean, own.mean - low) / np.sqrt(own.variance)
        t = np.max(farthest, where=own.variance > 0, initial=0)
        chances.append(4 * special.stdtr(max(own.examined - 2, 1), -t) * own.count * low.size)
    return min(chances) < level


def _has_gross_values(groups: Sequence[Group], columns: Sequence[Shape]) -> bool:
    """A kurtosis over the number of rows is about the share that each of the largest values has."""
    shares = [own.kurtosis / own.examined for own in columns if own.kurtosis is not None]
    examined = gross_values.has_large_share(np.max(shares, axis=0))
    return gross_values.fenced([own.rows for own in groups], examined) is not None


def _lenient(chance: float) -> float:
    """The level of a check whose harm can be large while its evidence is slight."""
    return float(_HIDDEN_LEVEL * (chance / TO_CHOOSE) ** 0.5)


def _least_ratios(wide: Shape, other: Shape, level: float) -> Host:
    """(..., p): lower confidence bounds for one sample's variances over the other's, from 1."""
    ratios = np.nan_to_num(wide.unexplained * wide.variance / other.variance, posinf=0)
    bar = special.fdtri(wide.free, other.free, 1 - min(level / ratios.size, 0.5))
    return np.asarray(np.maximum(ratios / bar, 1))


def _is_widened_by_far_rows(columns: Sequence[Shape], level: float) -> bool:
    """Whether far rows make a feature wider in one sample than the other's tails can explain."""
    for wide, other in (columns, columns[::-1]):
        assert wide.kurtosis is not None and other.kurtosis is not None
        alike = _with_tails_allowed(replace(wide, kurtosis=other.kurtosis))
        is_wider = _least_ratios(alike, _with_tails_allowed(other), level) > 1
        if np.any(is_wider & (wide.kurtosis > _FAR_KURTOSIS * other.kurtosis)):
            return True
    return False


def _unequal_variances(
    columns: Sequence[Shape], noise: Sequence[Shape], level: float, hidden: float, harmless: float
) -> bool:
    """Whether t^2 is too large, as when a feature and a noise are both wider in one sample."""
    for i in (0, 1):
        share = columns[i].count / (columns[0].count + columns[1].count)
        may_hide = share < _UNBALANCED / (1 + _UNBALANCED) and hidden > level
        own = hidden if may_hide else level
        x = np.sort(_least_ratios(columns[i], columns[1 - i], level if noise else own), axis=-1)
        if noise:
            a, b = x[..., -1:], _least_ratios(noise[i], noise[1 - i], own)
        else:  # each column is a response too
            a, b = x[..., -2], x[..., -1]
        actual = (1 - share) * a * b + share
        assumed = (share * a + 1 - share) * (share * b + 1 - share)
        if np.any((a * b > 1) & (actual / assumed > (1 if may_hide else harmless))):
            return True
    return False


def is_unbalanced(counts: Sequence[int]) -> bool:
    return min(counts) < _UNBALANCED * max(counts)


def against_scan(
    columns: Sequence[Shape], extents: Sequence[Extent], chance: float, hits: bool
) -> list[str]:
    """What speaks against the exact t, in words. Slight evidence counts only if there are hits."""
    level = chance / _CHECKS
    hidden = _lenient(chance) if hits else level
    reasons = [OUTLIERS] if _heavy_tails(columns, extents, level) else []
    unequal = _unequal_variances(columns, (), level, hidden, _HARMFUL_FACTOR)
    return [*reasons, _UNEQUAL] if unequal else reasons


def against_test(
    designs: Sequence[Group],
    columns: Sequence[Shape],
    noise: Sequence[Shape],
    chance: float,
    hits: bool,
) -> list[str]:
    """The same for a single test. Its columns' joint tails are measured only if they are ranks."""
    level, reasons = chance / _CHECKS, []
    hidden = _lenient(chance) if hits else level
    # A design with far rows is harmless only if they follow the model as the others do.
    far = hits and _heavy_tails(columns, (), TO_CHOOSE)
    if _heavy_tails(noise, (), level) or (far and noise[0].jointly < hidden):
        reasons.append("the residuals have heavy tails, or grow with their rows")
    elif hits and min(own.jointly for own in columns) < level:  # ranks hide the noise's own tails
        reasons.append(OUTLIERS)
    elif far and (_is_widened_by_far_rows(columns, chance) or _has_gross_values(designs, columns)):
        reasons.append("a few rows hold much of a feature's variance")
    elif far and noise[0].is_hidden:
        reasons.append("some rows have so high a leverage that their noise cannot be checked")
    harmless = _SLIGHT_FACTOR if chance == TO_CHOOSE else _HARMFUL_FACTOR
    unequal = _unequal_variances(columns, noise, level, hidden, harmless)
    return [*reasons, _UNEQUAL] if unequal else reasons


def against_shuffles(columns: Sequence[Shape], noise: Sequence[Shape]) -> list[str]:
    """Shuffles allow for any tails that the samples share."""
    shapes, reasons = sorted(noise or columns, key=lambda own: own.count), []
    columns, noise = (list(map(_with_tails_allowed, own)) for own in (columns, noise))
    if _unequal_variances(columns, noise, TO_WARN / _CHECKS, _lenient(TO_WARN), _HARMFUL_FACTOR):
        reasons.append(_UNEQUAL)
    if not _heavy_tails(shapes, (), TO_CHOOSE):
        return reasons
    small, large = (np.mean(own.kurtosis) for own in shapes if own.kurtosis is not None)
    # Ranks make each column's tails alike, but not those of whole rows.
    is_heavier = small > _HEAVIER * large or shapes[0].jointly < TO_WARN * shapes[1].jointly
    if is_unbalanced([own.count for own in shapes]) and is_heavier:
        reasons.append("the smaller sample has the heavier tails")
    elif min(np.min(own.free) / (own.examined - 1) for own in shapes) < _FEW_COVARIATES:
        reasons.append(SPREAD_TAILS)
    return reasons


def warning(reasons: Sequence[str], has_rows: bool) -> list[str]:
    advice = '{remedy} {method="robust"}, which allows for that.'
    remedy = "Use" if has_rows else "Pass the rows rather than Moments, and use"
    text = ", and ".join(reasons)
    return [Note("{text}.", advice, text=text, remedy=remedy, false_hits=True)] if reasons else []
