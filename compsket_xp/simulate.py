"""Seeded data generators: the paper's regression models, and a rewired network."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import cholesky_banded, solve_banded

from ._validate import choice, whole

__all__ = ["Network", "Regressions", "network", "regressions"]

_Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Regressions:
    """Two regression samples and the coefficients that made them."""

    X1: _Floats
    X2: _Floats
    y1: _Floats
    y2: _Floats
    beta1: _Floats
    beta2: _Floats

    @property
    def data(self) -> tuple[_Floats, _Floats, _Floats, _Floats]:
        """``(X1, X2, y1, y2)``, the arguments of every single test."""
        return self.X1, self.X2, self.y1, self.y2


@dataclass(frozen=True, eq=False)
class Network:
    """Two samples of a Gaussian network, the edges that differ and the nodes at their ends."""

    X1: _Floats
    X2: _Floats
    edges: list[tuple[int, int]]
    rewired: list[int]


def _design(kind: str, shape: tuple[int, ...], rng: np.random.Generator) -> _Floats:
    n, p = shape[-2:]
    if kind == "rademacher":
        return rng.choice([-1.0, 1.0], size=shape)
    if kind == "anova":
        if n % p:
            raise ValueError(f"design='anova' needs n1 and n2 to be multiples of p = {p}; got {n}.")
        return np.broadcast_to(np.repeat(np.eye(p), n // p, axis=0), shape).copy()
    X = rng.standard_normal(shape)
    if kind == "correlated":
        for j in range(1, p):
            X[..., j] = 0.5 * X[..., j - 1] + np.sqrt(0.75) * X[..., j]
    return X


def regressions(
    n1: int,
    n2: int,
    p: int,
    *,
    k: ArrayLike = 1,
    rho: ArrayLike = 0.0,
    design: str = "gaussian",
    noise: str = "gaussian",
    batch: int | None = None,
    rng: Any = None,
) -> Regressions:
    """Draw two regressions as in section 4 of the paper, with noise of variance 1.

    ``beta1`` is standard normal. ``beta2 - beta1`` has norm ``rho`` and a uniform direction in
    the first ``k`` coordinates. Sequences of ``k`` or ``rho`` give one response for each entry,
    all on one design; ``batch`` adds a leading axis of independent designs.

    ``design`` is "gaussian", "correlated" (correlation ``2**-|i-j|``), "rademacher" or "anova".
    ``noise`` is "gaussian" or "t4". ``rng`` is a seed or a NumPy generator.

    >>> regressions(30, 20, 5, k=2, rho=[0, 1, 2], rng=0).y1.shape
    (30, 3)
    """
    choice("design", design, ("gaussian", "correlated", "rademacher", "anova"))
    choice("noise", noise, ("gaussian", "t4"))
    for name, value in (("n1", n1), ("n2", n2), ("p", p)):
        whole(name, value)
    sparsity, size = np.broadcast_arrays(np.asarray(k), np.asarray(rho, dtype=float))
    if size.ndim > 1 or np.any((sparsity < 1) | (sparsity > p) | (sparsity % 1 != 0)):
        raise ValueError(f"k must be a whole number from 1 to p = {p}, or a sequence of them.")
    if not np.all(np.isfinite(size) & (size >= 0)):
        raise ValueError("rho is a norm: it must be finite and not negative.")
    rng = np.random.default_rng(rng)
    lead = () if batch is None else (whole("batch", batch),)
    X1, X2 = (_design(design, (*lead, n, p), rng) for n in (n1, n2))
    beta1 = rng.standard_normal((*lead, p, size.size))
    direction = rng.standard_normal(beta1.shape) * (np.arange(p)[:, None] < sparsity)
    beta2 = beta1 + size * direction / np.linalg.norm(direction, axis=-2, keepdims=True)

    def respond(X: _Floats, beta: _Floats) -> _Floats:
        mean = X @ beta
        if noise == "t4":
            return mean + rng.standard_t(4, mean.shape) / np.sqrt(2)
        return mean + rng.standard_normal(mean.shape)

    parts = [respond(X1, beta1), respond(X2, beta2), beta1, beta2]
    return Regressions(X1, X2, *(part if size.ndim else part[..., 0] for part in parts))


def network(
    n1: int,
    n2: int,
    p: int,
    *,
    n_edges: int = 3,
    coupling: float = 0.45,
    change: float = 0.6,
    rng: Any = None,
) -> Network:
    """Draw two samples of a chain of ``p`` nodes in which ``n_edges`` edges change.

    Neighbours have partial correlation ``coupling``. In sample 2 that of each planted edge is
    lower by ``change``. Only the regressions of the edge's two nodes differ, but so does every
    correlation that passes through the edge.

    >>> len(network(50, 50, 20, n_edges=2, rng=0).rewired)
    4
    """
    for name, value in (("n1", n1), ("n2", n2), ("p", p)):
        whole(name, value)
    if whole("n_edges", n_edges, least=0) > p // 2:
        raise ValueError(f"A chain of {p} nodes has room for {p // 2} separate edges at most.")
    if not max(abs(coupling), abs(coupling - change)) < 0.5:
        raise ValueError("coupling and coupling - change must both lie between -0.5 and 0.5.")
    rng = np.random.default_rng(rng)
    starts = sorted(2 * int(i) for i in rng.choice(p // 2, size=n_edges, replace=False))

    def draw(n: int, drop: float) -> _Floats:
        precision = np.stack([np.full(p, -coupling), np.ones(p)])
        precision[0, [start + 1 for start in starts]] += drop
        white = rng.standard_normal((n, p)).T
        return solve_banded((0, 1), cholesky_banded(precision), white, overwrite_b=True).T

    edges = [(start, start + 1) for start in starts] if change else []
    return Network(draw(n1, 0.0), draw(n2, change), edges, [j for edge in edges for j in edge])
