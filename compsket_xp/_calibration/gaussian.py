"""Whether the data look like the Gaussian noise of one variance that analytic p-values assume."""

import math

import numpy as np
from scipy import special

from .._backend import arrays
from .._backend.arrays import Array, Host
from .._sketching.sketches import FullSketches
from ..core import _residuals
from ..core._factor import Factor
from . import variances
from .decision import FALSE_HITS, FEW_COVARIATES, SPREAD_TAILS, Decision
from .multiple import smallest
from .variances import Doubt

OUTLIERS = "some features have heavy tails or outliers"
_CHECKS = 5  # that share the chance of a false alarm
_WARNING_CHANCES = 1e-4, 0.25  # of a needless warning on Gaussian data, as in ``Doubt``
_HEAVIER = 1.5  # the smaller sample's kurtosis over the other's: from here on, shuffles mislead
_HEAVIER_SHARED = 1.3  # the same for the kurtosis that the tests share, which ranks leave in
_SHARE_AT_WEAK_HITS = 50  # times a check's level, for a single test: no other check sees its design
_LIKELY = 0.05  # a chance that shows heavy tails, where they are known to do harm
_WEAK_HIT = 1e-4  # a p-value that tails too slight to be seen could account for
_FEWEST_ROWS = 8  # below this a sample's kurtosis says nothing
_ROWS_A_COLUMN = 4  # for leverages: with fewer, they are all alike whatever the tails


@arrays.compiled()
def _explained(factor: Factor, Wz: Array, cut: Array) -> Array:
    """The share of |z|^2 that lies along columns too strong to be chance."""
    xp, cosines = arrays.namespace(Wz), Wz**2 / factor.h[..., None, :]
    return xp.sum(xp.where(cosines > cut, cosines, xp.zeros_like(cosines)), axis=-1)


def _kurtosis_tail(kurtosis: float, n: int) -> float:
    """Anscombe and Glynn's (1983) upper tail for n Gaussian rows, as in scipy's kurtosistest."""
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skew *= math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    shape = 6 + 8 / skew * (2 / skew + math.sqrt(1 + 4 / skew**2))
    score = max(kurtosis - 3 * (n - 1) / (n + 1), 0) / math.sqrt(variance)
    root = math.cbrt((1 - 2 / shape) / (1 + score * math.sqrt(2 / (shape - 4))))
    return special.ndtr((root - 1 + 2 / (9 * shape)) / math.sqrt(2 / (9 * shape)))


def _leverage_tail(spread: Host, n: int, q: int) -> Host:
    """The upper tail of Mardia's kurtosis: a gamma with its exact mean and variance."""
    mean = q * (q + 2) * (n - 1) / (n + 1)
    variance = 8.0 * q * (q + 2) * (n - 3) * (n - q - 1) * (n - q + 1)
    variance /= (n + 1) ** 2 * (n + 3) * (n + 5)
    shape = n * q * (q + 2) / (2 * (q + 8) ** 2) / 2  # from its skewness in large samples, widened
    score = (n * spread - mean) / np.sqrt(variance)
    return special.gammaincc(shape, np.maximum(shape + score * np.sqrt(shape), 0))


def _corrected(least: list[tuple[float, int]]) -> float:
    """Bonferroni's p-value, from the least of each set of p-values and the size of that set."""
    return min((chance for chance, _ in least), default=1) * max(sum(size for _, size in least), 1)


def _outliers(sketches: FullSketches) -> list[tuple[float, int]]:
    return [(2 * n * special.stdtr(n - 2, -t.max()), len(t)) for t, n in sketches.outliers()]


def plain_outliers(sketches: FullSketches, doubt: Doubt) -> bool:
    """Whether ``departures`` is sure to find some. This needs no scores, and so costs nothing."""
    return 2 * _corrected(_outliers(sketches)) < doubt.false_alarm / _CHECKS  # partners add tests


def departures(sketches: FullSketches, decision: Decision, doubt: Doubt) -> dict[str, str]:
    """What speaks against the assumptions, in words."""
    residuals, factorisation = sketches.residuals(decision.scores), sketches.fit
    columns, tested = factorisation.columns, decision.scores.tested[residuals.tests]
    rank = columns.used.sum(axis=-1, keepdims=True)
    cut = arrays.to_device(variances.beyond_chance(columns)[..., None], residuals.Wz)
    wanted, sizes = [*residuals.squares, _explained(factorisation.factor, residuals.Wz, cut)], []
    shuffled, shared = decision.null_maxima is not None, {}
    for side, (r, x) in enumerate(zip(residuals.rows, residuals.partners, strict=True)):
        if (n := r.shape[-2]) >= _FEWEST_ROWS:
            q = min(r.shape[-1], n // _ROWS_A_COLUMN, int(tested.sum()), int(rank.max()) - 1)
            sizes.append((n, q if sketches.nodewise and q > 1 else 0))
            wanted += _residuals.shape(r, x)
            wanted += [_residuals.growth(r, x, residuals.sizes[side])] if residuals.sizes else []
            wanted += [_residuals.shared_kurtosis(r)] if shuffled else []
            wanted += [_residuals.leverage_spread(r[:, :q])] if sizes[-1][1] else []
    fetched = iter(arrays.fetch(*wanted))
    squares, explained = [next(fetched), next(fetched)], next(fetched)

    features = _outliers(sketches)
    heavy, mixed, uneven, worst, count, typical = [], [], [], 0.0, int(tested.sum()), {}
    growths = []
    for n, q in sizes:
        shape = _residuals.Shape(*(next(fetched)[tested] for _ in range(4)))
        own, partners = (float(np.fmax.reduce(x, initial=0)) for x in shape[:2])
        heavy.append((_kurtosis_tail(own, n), count))
        worst, typical[n] = max(worst, own), np.median(shape.kurtosis) if count else 0
        # A single test's design is fixed, and may be anything. A scan's features are responses.
        features += [(_kurtosis_tail(partners, n), count)] if sketches.nodewise else []
        # Goldfeld and Quandt's test.
        uneven.append(special.betainc((n - shape.far) / 2, shape.far / 2, 1 - shape.far_share))
        growths += [next(fetched)] if residuals.sizes else []
        shared[n] = next(fetched).mean() if shuffled else 0
        mixed += [_leverage_tail(next(fetched), n, q)] if q else []
    if growths:  # where large rows are noisy they mostly are in both samples, so these are joined
        chance = special.ndtr(-np.sum(growths, axis=0) / math.sqrt(len(growths)))
        # A large difference also leaves most in the largest rows, and casts no doubt on itself.
        pvalue = np.ones_like(chance) if decision.pvalue is None else decision.pvalue
        certain, weak = pvalue < variances.BEYOND_DOUBT, decision.reject & (pvalue > _WEAK_HIT)
        chance = np.where(weak, chance / _SHARE_AT_WEAK_HITS, chance)
        mixed.append(np.where(certain, 1, chance)[tested])
    each = zip(columns.free, sketches.samples, strict=True)
    crowded = min(np.min(free) / (s.count - s.center) for free, s in each) < FEW_COVARIATES
    noise = variances.Noise(sketches, decision, residuals.tests, squares)
    level, against = doubt.false_alarm / _CHECKS, {}
    if shuffled:  # they allow for any tails that the samples share
        small, large = min(typical, default=0), max(typical, default=0)
        heavier = small and (
            typical[small] > _HEAVIER * typical[large]
            or shared[small] > _HEAVIER_SHARED * shared[large]
        )
        if small < variances.UNBALANCED * large and heavier:
            against["tails"] = "the smaller sample has the heavier tails"
        elif crowded and min(_corrected(heavy), *map(smallest, (mixed, uneven))) < _LIKELY:
            against["tails"] = SPREAD_TAILS
    elif _corrected(heavy) < level:
        against["tails"] = (
            f"the residuals have heavy tails (kurtosis up to {worst:.0f}; Gaussian noise has 3)"
        )
    elif _corrected(features) < level:
        against["tails"] = OUTLIERS
    elif min(smallest(mixed), smallest(uneven)) < level:
        against["tails"] = "the size of the noise varies from row to row"
    elif crowded and growths and doubt.at_weak_hits >= 1 and weak.any():
        against["tails"] = "so many covariates could hide heavy tails in a single response"
    if ratio := noise.unequal(explained, level, doubt):
        against["variances"] = (
            f"the residual variance differs between the samples (by a factor of up to {ratio:.3g})"
            ", from unequal noise or from a very large difference"
        )
    return against


def warning(sketches: FullSketches, decision: Decision, alpha: float, has_rows: bool) -> list[str]:
    if not (against := departures(sketches, decision, Doubt(alpha, *_WARNING_CHANCES))):
        return []
    remedy = "Use" if has_rows else "Pass the rows rather than Moments, and use"
    return [
        f"{FALSE_HITS}: {', and '.join(against.values())}. "
        f'{remedy} method="robust", which allows for that.'
    ]
