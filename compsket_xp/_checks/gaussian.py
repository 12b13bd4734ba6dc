"""Whether the data look like the Gaussian noise of one variance that analytic p-values assume."""

from .._backend import arrays
from .._backend.arrays import Array
from .._fit.sketches import FullSketches, Residuals
from .._infer.evidence import Evidence
from .._notes import Note
from . import heavy_tails, variances
from .heavy_tails import Examined
from .variances import Doubt

_CHECKS = 5  # that share the chance of a false alarm
_WARNING_CHANCES = 1e-4, 0.25  # of a needless warning on Gaussian data, as in ``Doubt``


@arrays.compiled("examined", "shuffled")
def _measures(
    h: Array, residuals: Residuals, cut: Array, *, examined: tuple[Examined, ...], shuffled: bool
) -> tuple[Array, list[dict[str, Array]]]:
    """The share of |z|^2 that lies along columns too strong to be chance; each sample's tails."""
    xp, cosines = arrays.namespace(h), residuals.Wz**2 / h[..., None, :]
    explained = xp.sum(xp.where(cosines > cut, cosines, xp.zeros_like(cosines)), axis=-1)
    rows, partners, sizes = residuals.rows, residuals.partners, residuals.sizes or [None, None]
    each = (
        heavy_tails.measures(rows[i], partners[i], sizes[i], q, shuffled) for i, _, q in examined
    )
    return explained, list(each)


def plain_outliers(sketches: FullSketches, doubt: Doubt) -> bool:
    """Whether ``departures`` is sure to find some. This needs no scores, and so costs nothing."""
    return 2 * heavy_tails.outliers(sketches) < doubt.false_alarm / _CHECKS  # partners add tests


def departures(sketches: FullSketches, evidence: Evidence, doubt: Doubt) -> dict[str, str]:
    """What speaks against the assumptions, in words."""
    residuals, fit = sketches.residuals(evidence.scores), sketches.fit
    tested, shuffled = evidence.scores.tested[residuals.tests], evidence.null_maxima is not None
    together = min(int(tested.sum()), int(fit.columns.used.sum(axis=-1).max()) - 1)
    examined = heavy_tails.examined(
        [r.shape[-2] for r in residuals.rows], together if sketches.nodewise else 0
    )
    cut = arrays.to_device(variances.beyond_chance(fit.columns)[..., None], residuals.Wz)
    explained, each = _measures(
        fit.factor.h, residuals._replace(tests=None), cut, examined=examined, shuffled=shuffled
    )
    wanted = (x for own in each for x in own.values())
    first, second, explained, *rest = arrays.fetch(*residuals.squares, explained, *wanted)
    found = [{name: rest.pop(0) for name in own} for own in each]
    tails = heavy_tails.Tails(sketches, evidence, tested, dict(zip(examined, found, strict=True)))
    noise = variances.Noise(sketches, evidence, residuals.tests, [first, second])
    level, against = doubt.false_alarm / _CHECKS, {}
    if reason := tails.against_shuffles() if shuffled else tails.against_exact_t(level, doubt):
        against["tails"] = reason
    if ratio := noise.unequal(explained, level, doubt):
        against["variances"] = (
            f"the residual variance differs between the samples (by a factor of up to {ratio:.3g})"
            ", from unequal noise or from a very large difference"
        )
    return against


def warning(sketches: FullSketches, evidence: Evidence, alpha: float, has_rows: bool) -> list[str]:
    if not (against := departures(sketches, evidence, Doubt(alpha, *_WARNING_CHANCES))):
        return []
    remedy = "Use" if has_rows else "Pass the rows rather than Moments, and use"
    return [
        Note(
            "{reasons}.",
            '{remedy} {method="robust"}, which allows for that.',
            reasons=", and ".join(against.values()),
            remedy=remedy,
            false_hits=True,
        )
    ]
