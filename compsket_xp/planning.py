"""How large a difference a study can detect, and how many rows it needs, and how much memory.

Here ``rho`` is always the norm of beta1 - beta2, as in the paper's simulations. The paper's
theory writes rho for half of that. Features have unit variance, and formulas are for
``center=False``; with an intercept, take one row from each sample.
"""

import bisect
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ._validate import choice, number, probability, whole
from .backend.arrays import Host, dtype_name
from .core import tails
from .data.checks import enough_rows
from .data.memory import FACTORS, needed

__all__ = [
    "DetectionLimits",
    "detection_limits",
    "effective_sample_size",
    "memory",
    "nu",
    "power",
    "sample_size",
]
_NUMBERS, _DRAWS = 400_000, (200, 4000)  # Monte Carlo error below 0.01, in milliseconds
_QUADRATURE = 8  # nodes: exact for the polynomials of degree 6 that are integrated
_FEWEST_SPARE_ROWS = 10  # below this the approximations fail


class DetectionLimits(NamedTuple):
    """The bounds of the paper's Table 1, as norms of beta1 - beta2."""

    sparse_upper: float
    """From here on the paper's sparse test succeeds, asymptotically."""
    sparse_lower: float
    """Below this no test does. NaN unless k < sqrt(p)."""
    dense_upper: float
    """From here on the paper's dense test succeeds, asymptotically."""
    dense_lower_rate: float
    """Far below this no test does: a rate, with no constant. NaN unless k >= sqrt(p)."""


def effective_sample_size(n1: int, n2: int, p: int) -> float:
    """n kappa_1 = n1 n2 (n - p) / n^2: the size of a one-sample problem that is as hard.

    >>> effective_sample_size(500, 500, 800)
    50.0
    """
    enough_rows((whole("n1", n1), whole("n2", n2)), 0, whole("p", p), 1, scan=False)
    return n1 * n2 * (n1 + n2 - p) / (n1 + n2) ** 2


def _sparsity(k: int, p: int) -> int:
    if whole("k", k) > p or p < 2:
        raise ValueError(f"p must be at least 2 and k at most p; got p = {p} and k = {k}.")
    return k


def nu(n1: int, n2: int, p: int, k: int, rho: float, *, sigma: float = 1.0) -> float:
    """n kappa_1 rho^2 / (sigma^2 k log p), the axis of the paper's Figure 1."""
    signal = (number("rho", rho, zero=True) / number("sigma", sigma)) ** 2
    return effective_sample_size(n1, n2, p) * signal / (_sparsity(k, p) * math.log(p))


def detection_limits(
    n1: int,
    n2: int,
    p: int,
    k: int,
    *,
    sigma: float = 1.0,
    eigenvalue: float = 1.0,
    bandwidth: float = 1.0,
) -> DetectionLimits:
    """Table 1 of the paper, with its epsilon at 0, doubled to norms of beta1 - beta2.

    ``eigenvalue`` is the least one of any k features' correlation matrix, and ``bandwidth`` the
    paper's D: how many features each is correlated with, itself included.
    """
    unit = number("sigma", sigma) ** 2 / effective_sample_size(n1, n2, p)
    low, band = number("eigenvalue", eigenvalue), number("bandwidth", bandwidth)
    log_p, sparse = math.log(p), _sparsity(k, p) ** 2 < p
    rate = sigma**2 * p**-0.5 * min(math.log(math.e * p / k) ** -0.5, band**-1.5)
    squares = (
        7 * unit * k * log_p / low**2,
        unit * k * (log_p - 2 * math.log(k)) / (8 * band) if sparse else math.nan,
        2 * unit * math.sqrt((n1 + n2 - p) * log_p) / low,
        math.nan if sparse else rate,
    )
    return DetectionLimits(*(2 * math.sqrt(square) for square in squares))


def _traces(n1: int, n2: int, p: int) -> Host:
    """tr((W'W / 4)^i) for i = 1 to 4, in the limit, for independent Gaussian features.

    W'W / 4 is the free product of a Wishart matrix and B (1 - B), where B has Wachter's law.
    """
    n = n1 + n2
    share, ratio = n1 / n, p / n
    middle = share * (1 - ratio) + ratio * (1 - share)
    radius = 2 * math.sqrt(share * (1 - share) * ratio * (1 - ratio))
    nodes, weights = special.roots_chebyu(_QUADRATURE)
    x = middle + radius * nodes
    # Padded to n x n, it has free cumulants p / n times the moments of B (1 - B).
    k1, k2, k3, k4 = (
        np.sum(weights * (x * (1 - x)) ** i) * radius**2 / (2 * np.pi) for i in range(4)
    )
    fourth = k4 + 4 * k3 * k1 + 2 * k2**2 + 6 * k2 * k1**2 + k1**4
    return np.array([k1, k2 + k1**2, k3 + 3 * k2 * k1 + k1**3, fourth]) * float(n) ** np.arange(
        2, 6
    )


def _sparse_power(
    traces: Host, m: int, p: int, k: int, signal: float, alpha: float, known: bool
) -> float:
    effective, spread = traces[0] / p, p * traces[1] / traces[0] ** 2 - 1
    level = -math.expm1(math.log1p(-alpha) / p) / 2
    # Average over the direction of the difference, and over the lengths of W's columns and of z.
    rng, draws = np.random.default_rng(0), int(np.clip(_NUMBERS // k, *_DRAWS))
    squares = rng.standard_normal((draws, k)) ** 2
    shape = p / (2 * spread + 2)
    squares *= effective * signal / squares.sum(axis=1, keepdims=True)
    squares *= rng.gamma(shape, 1 / shape, (draws, k))
    total = squares.sum(axis=1, keepdims=True)
    # Each coefficient leaks into the other columns, which are correlated by chance.
    inside, outside = np.sqrt(1 + (total - squares) * spread / p), np.sqrt(1 + total * spread / p)
    if known:
        bar = bar_outside = -special.ndtri(level)
    else:
        t = -special.stdtrit(m - 1, level)
        noise = rng.chisquare(m - 1, (draws, 1))
        bar = t * np.sqrt((noise + total - squares) / (m - 1))
        bar_outside = -special.ndtri(level) * np.sqrt((m + total) / m)
    mean = np.sqrt(squares)
    missed = np.prod(
        special.ndtr((bar - mean) / inside) - special.ndtr((-bar - mean) / inside),
        axis=1,
        keepdims=True,
    )
    return float(1 - np.mean(missed * (1 - 2 * special.ndtr(-bar_outside / outside)) ** (p - k)))


def _dense_power(traces: Host, m: int, p: int, signal: float, alpha: float, known: bool) -> float:
    t1, t2, t3, t4 = traces
    if known:
        return float(1 - special.chndtr(special.chdtri(m, alpha), m, t1 * signal / p))
    mean, sd, skew = tails.sphere_moments((t1, t2, t3), m)
    shape = 4 / max(skew, tails.LEAST_SKEW) ** 2
    quantile = (special.gammainccinv(shape, alpha) - shape) / math.sqrt(shape)
    bar = mean + sd * quantile
    # The test rejects when the sum of (eigenvalue - bar) z_i^2 is positive, and z_i has variance
    # 1 + eigenvalue * step. The norm of the difference is fixed, which takes some variance away.
    step, gain = signal / p, t2 - bar * t1
    squares = [
        t2 - 2 * bar * t1 + bar**2 * m,
        t3 - 2 * bar * t2 + bar**2 * t1,
        t4 - 2 * bar * t3 + bar**2 * t2,
    ]
    variance = 2 * (squares[0] + 2 * step * squares[1] + step**2 * (squares[2] - gain**2 / p))
    score = (quantile * math.sqrt(2 * squares[0]) - step * gain) / math.sqrt(variance)
    return float(special.gammaincc(shape, max(shape + score * math.sqrt(shape), 0)))


def power(
    n1: int,
    n2: int,
    p: int,
    k: int,
    rho: float,
    *,
    test: str = "sparse",
    sigma: float = 1.0,
    sigma_known: bool = False,
    alpha: float = 0.05,
) -> float:
    """The approximate power of the analytic test, in the model of ``simulate.regressions``.

    For one node of a scan of P features, pass p = P - 1 and alpha / P.

    >>> round(power(500, 500, 400, 10, 0.5), 1)
    0.6
    """
    choice("test", test, ("sparse", "dense"))
    enough_rows((whole("n1", n1), whole("n2", n2)), 0, whole("p", p), 2, scan=False)
    k, alpha = _sparsity(k, p), probability("alpha", alpha)
    signal = (number("rho", rho, zero=True) / number("sigma", sigma)) ** 2
    traces, m = _traces(n1, n2, p), n1 + n2 - p
    if test == "sparse":
        return _sparse_power(traces, m, p, k, signal, alpha, sigma_known)
    return _dense_power(traces, m, p, signal, alpha, sigma_known)


_power = power


def sample_size(
    p: int,
    k: int,
    rho: float,
    *,
    power: float = 0.8,
    ratio: float = 1.0,
    test: str = "sparse",
    sigma: float = 1.0,
    sigma_known: bool = False,
    alpha: float = 0.05,
) -> tuple[int, int]:
    """The smallest (n1, n2), with n1 / n2 = ``ratio``, that reaches ``power``."""
    probability("power", power)
    number("rho", rho)
    planned = partial(_power, test=test, sigma=sigma, sigma_known=sigma_known, alpha=alpha)

    def sizes(n2: int) -> tuple[int, int]:
        return math.ceil(number("ratio", ratio) * n2), n2

    def enough(n2: int) -> bool:
        return (
            sum(sizes(n2)) >= whole("p", p) + _FEWEST_SPARE_ROWS
            and planned(*sizes(n2), p, k, rho) >= power
        )

    candidates = range(2, 10**9)
    first = bisect.bisect_left(candidates, True, key=enough)
    if first == len(candidates):
        raise ValueError(f"A billion rows would not reach power {power} at rho = {rho}.")
    return sizes(candidates[first])


def memory(
    n1: int,
    n2: int,
    p: int,
    question: Any = "nodewise_scan",
    dtype: Any = "float64",
    batch: int = 1,
) -> int:
    """The bytes that a call with default options needs beside its input, to run at full speed.

    It is an upper bound on the peak with NumPy, and mostly within twice that. A refusal for want of
    memory quotes this figure. With less, most calls still run, in smaller blocks; rows on disk
    need far less. On a card the blocks grow with the free memory, and JAX needs about twice this.

    Parameters
    ----------
    n1, n2, p
        The rows of each group, and the features. For ``change_scan`` and ``modifier_scan``, only
        the sum of the rows counts.
    question
        The function, or its name.
    dtype
        float32 or float64, by name or as any library has it.
    batch
        The number of scans or of single tests along the leading axes.

    Examples
    --------
    >>> memory(4852, 2964, 4123, dtype="float32") / 1e9
    1.31
    """
    name = choice("question", getattr(question, "__name__", question), tuple(FACTORS))
    kind = choice("dtype", getattr(dtype, "__name__", dtype_name(dtype)), ("float32", "float64"))
    rows = whole("n1", n1) + whole("n2", n2, least=0)
    return needed(name, rows, whole("p", p), np.dtype(kind).itemsize, whole("batch", batch))
