"""The paper's statistics, and the t scores. Each is a formula on arrays of any library."""

from ..backend import linalg
from ..backend.arrays import Array, compiled, epsilon, namespace
from ..backend.shapes import One, Q, QxP
from .sketching import Block, Traces, cohens_f2

# tr(M^2) - tr(M)^2 / m cancels to a few hundred roundings when M is a multiple of the identity.
FLAT_SPECTRUM = 256


def t_scores(f2: Q, m: One) -> Q:
    """|t| = sqrt((m - 1) f^2): the t statistic of z regressed on one column of W."""
    return namespace(f2).sqrt((m - 1) * f2)


def q_scores(f2: Q, norm: Q) -> QxP:
    """|Q_k| = |W_k'z| / |W_k| = |z| sqrt(f^2 / (1 + f^2)), for z of this ``norm``."""
    return namespace(f2).sqrt(f2 / (1 + f2)) * norm


def thresholded_statistic(scores: QxP, omega: Q) -> Q:
    """Algorithm 1's T: the sum of Q_k^2 over the k with |Q_k| >= omega."""
    return linalg.dot(scores, scores * namespace(scores).astype(omega <= scores, scores.dtype))


def chi_squared_statistic(norm: Q, sigma: Q) -> Q:
    """|z|^2 / sigma^2: the paper's dense statistic, chi-squared on m degrees of freedom."""
    return (norm / sigma) ** 2


def dicker_share(quadratic: Q, traces: Traces, m: One) -> Q:
    """Dicker's (2014) estimate of sigma^2 / |z|^2; NaN where it is undefined.

    With M = W'W and ``quadratic`` q = |W'z|^2 / |z|^2, it is
    1 / m + tr(M) (tr(M) / m - q) / ((m + 1) (tr(M^2) - tr(M)^2 / m)).
    """
    xp, spread = namespace(quadratic), traces.second - traces.first**2 / m
    share = 1 / m + (traces.first / spread) * (traces.first / m - quadratic) / (m + 1)
    defined = spread > FLAT_SPECTRUM * epsilon(spread.dtype) * traces.second
    return xp.where(defined, share, xp.full_like(share, xp.nan))


@compiled()
def dicker_sigma(norm: Q, quadratic: Q, traces: Traces, m: One) -> Q:
    """Dicker's estimate of sigma; NaN where its square is undefined or not positive."""
    xp, share = namespace(norm), dicker_share(quadratic, traces, m)
    return xp.where(share > 0, norm * xp.sqrt(share), xp.full_like(share, xp.nan))


@compiled()
def algorithm_1(block: Block, sigma: Q, omega: Q | None = None) -> Q:
    """T for each test, on data standardised by sigma. By default omega = 2 sqrt(log p)."""
    xp = namespace(sigma)
    omega = 2 * xp.sqrt(xp.log(block.p)) if omega is None else omega + xp.zeros_like(block.p)

    def statistic(Wz: QxP, h: QxP, norm: Q, omega: Q) -> Array:
        f2 = cohens_f2(Wz, h, nodewise=block.nodes is not None)
        return thresholded_statistic(q_scores(f2, norm), omega)

    norm = block.norm / sigma
    return linalg.by_strips(statistic, block.Wz, block.h, norm[..., None], omega[..., None])
