"""Whether the residuals look like the noise that the analytic p-values assume."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from .._backend import arrays, linalg
from .._backend.arrays import Array, Host
from .._sketching.problem import Residuals, Scores, Sketches
from ..core._factor import Factor

# The warning is for real harm, not for any departure that a large sample can show.
_EXCESS_KURTOSIS, _VARIANCE_RATIO = 3, 1.5
_KURTOSIS_ERRORS = 12  # standard errors: a small sample's kurtosis has a very long upper tail
_FALSE_ALARM = 1e-4
_NOISE_MARGIN = 4  # a squared score this far above 2 log p is a difference, not chance


@arrays.compiled()
def _summarise(factor: Factor, Wz: Array, cut: Array, residuals: list[Array]) -> list[Array]:
    xp, cosines = arrays.namespace(Wz), Wz**2 / factor.h[..., None, :]
    explained = xp.sum(xp.where(cosines > cut, cosines, xp.zeros_like(cosines)), axis=-1)
    leverage = xp.sum(linalg.dot(factor.L, factor.U), axis=-1, keepdims=True)
    shares = [r * r / xp.sum(r * r, axis=-2, keepdims=True) for r in residuals]
    return [explained, leverage, *(s.shape[-2] * xp.sum(s * s, axis=-2) for s in shares)]


def _heavy_tails(kurtosis: Sequence[Host], residuals: Residuals) -> str | None:
    """Each sample's residual kurtosis, one entry a test, against what Gaussian rows would give."""
    for sample, rows in zip(kurtosis, residuals.rows, strict=True):
        worst = np.max(np.nan_to_num(sample[residuals.tested], posinf=0), initial=0)
        errors = _KURTOSIS_ERRORS + np.log(max(residuals.tested.sum(), 1))
        if worst > 3 + max(_EXCESS_KURTOSIS, errors * np.sqrt(24 / rows.shape[-2])):
            return (
                f"the residuals have heavy tails (kurtosis up to {worst:.0f}; Gaussian noise has 3)"
            )
    return None


def _unequal_variances(squares: Sequence[Host], dof: Sequence[Host], explained: Host) -> str | None:
    """Each sample's residual sum of squares and degrees of freedom, one entry a test.

    A true difference also leaves more in one sample's residuals, so the share of the total that
    it ``explained`` is first taken from the larger side.
    """
    allowance = explained * (squares[0] + squares[1])
    for high, low in ((0, 1), (1, 0)):
        ratio = ((squares[high] - allowance) / dof[high]) / (squares[low] / dof[low])
        chance = special.fdtrc(dof[high], dof[low], ratio) * ratio.size
        unequal = (ratio > _VARIANCE_RATIO) & (chance < _FALSE_ALARM)
        if unequal.any():
            return (
                "the residual variance differs between the samples (by a factor of up to "
                f"{np.max(ratio[unequal]):.3g}), from unequal noise or from a very large difference"
            )
    return None


def warning(sketches: Sketches, scores: Scores, ranked: bool) -> list[str]:
    residuals, columns = sketches.residuals(scores), sketches.factorisation.columns
    rank, m = columns.used.sum(axis=-1, keepdims=True), np.maximum(columns.m, 1)
    cut = arrays.to_device(((2 * np.log(rank + 1) + _NOISE_MARGIN) / m)[..., None], residuals.Wz)
    summary = _summarise(sketches.factorisation.factor, residuals.Wz, cut, residuals.rows)
    base, other, explained, leverage, *kurtosis = arrays.fetch(*residuals.squares, *summary)
    dof = columns.free[0] - leverage, columns.free[1] - (rank - leverage)
    squares = [np.where(residuals.tested, base, np.nan), other]
    reasons = [_heavy_tails(kurtosis, residuals), _unequal_variances(squares, dof, explained)]
    if not any(reasons):
        return []
    remedy = 'Use method="permutation"' + ("" if ranked else ' or transform="rank"')
    return [
        f"These results may hold false hits: {', and '.join(filter(None, reasons))}. "
        f"{remedy}; shuffle_check measures the harm that tails do."
    ]
