"""Gaussian networks in which five edges change, from sparse ones to dense."""

from collections.abc import Callable

import numpy as np

import compsket_xp as cs
from bench.nulls import Pair

Draw = Callable[[np.random.Generator], tuple[Pair, set[int]]]  # the samples, and the rewired nodes
EDGES = 5
_STRENGTH = 0.43  # gives a new edge the partial correlations 0.3 and -0.3: the chain's change


def chain(n: int, p: int) -> Draw:
    def draw(rng: np.random.Generator) -> tuple[Pair, set[int]]:
        data = cs.simulate.network(n, n, p, n_edges=EDGES, rng=rng)
        return (data.X1, data.X2), set(data.rewired)

    return draw


def around(precision: np.ndarray, n: int, always: tuple[int, ...] = ()) -> Draw:
    """Both samples share this network. The nodes in ``always`` are among those rewired."""
    p, size = len(precision), np.sqrt(precision.diagonal())

    def draw(rng: np.random.Generator) -> tuple[Pair, set[int]]:
        others = rng.permutation(np.setdiff1d(np.arange(p), always))
        ends, samples = np.array([*always, *others][: 2 * EDGES]).reshape(2, EDGES), []
        for sign in (1, -1):
            u = (np.eye(p)[ends[0]] + sign * np.eye(p)[ends[1]]) * size
            root = np.linalg.cholesky(precision + _STRENGTH * u.T @ u)
            samples.append(np.linalg.solve(root.T, rng.standard_normal((p, n))).T)
        return (samples[0], samples[1]), set(ends.ravel().tolist())

    return draw


def wishart(n: int, p: int) -> Draw:
    """Every pair of nodes has a weak edge."""
    root = np.random.default_rng(0).standard_normal((2 * p, p))
    return around(root.T @ root / (2 * p), n)


def hub(n: int, p: int) -> Draw:
    """Half of the nodes follow node 0, which is rewired too."""
    noise = np.eye(p)
    noise[1 : p // 2, 0] = -0.7
    return around(noise.T @ noise, n, always=(0,))


def like(rows: np.ndarray, n: int) -> Draw:
    """With the covariance of real data."""
    return around(np.linalg.inv(np.corrcoef(rows.T)), n)


def score(rejected: set[int], rewired: set[int]) -> list[float]:
    """Recall, and the number of false nodes."""
    return [len(rejected & rewired) / len(rewired) if rewired else np.nan, len(rejected - rewired)]
