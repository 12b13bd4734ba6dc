"""Ways to make two samples whose regressions do not differ, and to plant a change in them."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

Pair = tuple[np.ndarray, np.ndarray]
Null = Callable[[np.random.Generator], Pair]
FEATURES = 150  # of a real file: enough for the far tail to matter, and for 200 quick scans


def real(path: Path, features: int = FEATURES) -> Pair:
    """A file's two groups, cut to their first features."""
    frame = pd.read_csv(path)
    first = (frame["group"] == frame["group"][0]).to_numpy()
    rows = frame.drop(columns="group").to_numpy(dtype=float)[:, :features]
    return rows[first], rows[~first]


def split(rows: np.ndarray, share: float, rng: np.random.Generator) -> Pair:
    rows, count = rng.permutation(rows), max(round(share * len(rows)), 3)
    return rows[:count], rows[count:]


def from_real(X1: np.ndarray, X2: np.ndarray) -> dict[str, Null]:
    """The last two keep each sample's own variances and tails."""
    rows, centred = np.vstack([X1, X2]), [X - X.mean(axis=0) for X in (X1, X2)]
    return {
        "labels 50/50": lambda rng: split(rows, 0.5, rng),
        "labels 15/85": lambda rng: split(rows, 0.15, rng),
        "columns shuffled": lambda rng: (rng.permuted(X1, axis=0), rng.permuted(X2, axis=0)),
        "random signs": lambda rng: tuple(X * rng.choice([-1, 1], X.shape) for X in centred),
    }


def _wider(features: int, factor: float, rows: int, p: int = 100) -> Null:
    """Independent features, of which the first are wider in the last ``rows`` of 400."""
    width = np.where(np.arange(p) < features, factor, 1)
    return lambda rng: (
        rng.standard_normal((400 - rows, p)),
        rng.standard_normal((rows, p)) * width,
    )


def _more_expressed(rng: np.random.Generator, p: int = 100) -> Pair:
    level, more = rng.lognormal(-1, 1, p), np.where(np.arange(p) < p // 5, 8, 1)
    return np.log1p(rng.poisson(level, (340, p))), np.log1p(rng.poisson(level * more, (60, p)))


UNEQUAL: dict[str, Null] = {
    "a fifth 3 times as wide in 60 of 400 rows": _wider(20, 3, 60),
    "log counts, a fifth 8 times as high there": _more_expressed,
    "all 3 times as wide in 60 of 400 rows": _wider(100, 3, 60),
    "all 1.3 times as wide in 40 of 400 rows": _wider(100, 1.3, 40),
    "one 3 times as wide in 20 of 400 rows": _wider(1, 3, 20),
}


def plant(X: Pair, size: float, rng: np.random.Generator, edges: int = 3) -> tuple[Pair, set[int]]:
    """In sample 1, some features gain ``size`` standard deviations of a partner each."""
    X1, spread = X[0].copy(), np.vstack(X).std(axis=0)
    nodes, partners = rng.choice(np.flatnonzero(spread > 0), (2, edges), replace=False)
    X1[:, nodes] += size * X[0][:, partners] * spread[nodes] / spread[partners]
    return (X1, X[1]), {*nodes.tolist(), *partners.tolist()}


def donors(
    counts: tuple[int, int], rng: np.random.Generator, change: float = 0, paired: bool = False
) -> tuple[Pair, Pair]:
    """Cells of a chain of 40 nodes, and their donors. Each has its own means and couplings.

    In sample 2 the coupling of nodes 0 and 1 is lower by ``change``.
    """
    p, cells = 40, 200
    couplings = 0.25 + rng.uniform(-0.12, 0.12, (sum(counts), p - 1))
    ids = np.arange(counts[0]), np.arange(counts[1]) + (0 if paired else counts[0])

    def draw(coupling: np.ndarray) -> np.ndarray:
        precision = np.eye(p) - np.diag(coupling, 1) - np.diag(coupling, -1)
        root = np.linalg.inv(np.linalg.cholesky(precision))
        return rng.standard_normal((cells, p)) @ root + rng.standard_normal(p)

    drop = change * (np.arange(p - 1) == 0)
    X1, X2 = (np.vstack([draw(couplings[d] - side * drop) for d in ids[side]]) for side in (0, 1))
    return (X1, X2), (np.repeat(ids[0], cells), np.repeat(ids[1], cells))


def autoregressive(rows: np.ndarray, rho: float) -> np.ndarray:
    """Every column filtered alike, which keeps the regressions. At 1 these are random walks."""
    rows = (
        rows
        * np.where(np.arange(len(rows)) == 0, 1 / np.sqrt(1 - min(rho, 0.999) ** 2), 1)[:, None]
    )
    return signal.lfilter([np.sqrt(1 - min(rho, 0.99) ** 2)], [1, -rho], rows, axis=0)


def volatile(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """All columns share a volatility that comes and goes."""
    return rows * np.exp(0.5 * autoregressive(rng.standard_normal((len(rows), 1)), 0.95))


def rotated(rows: np.ndarray, rng: np.random.Generator, apart: bool = True) -> np.ndarray:
    """Each series keeps its own course in time, and loses its links with the others.

    Unless the shifts are kept ``apart``, two can be the same. Those series then keep their link.
    """
    shifts = rng.choice(len(rows), rows.shape[1], replace=not apart)
    return np.column_stack(list(map(np.roll, rows.T, shifts)))


def repeated(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A third of the rows are copies of others, as after oversampling."""
    distinct = rows[: 2 * len(rows) // 3]
    copies = distinct[rng.integers(len(distinct), size=len(rows) - len(distinct))]
    return rng.permutation(np.vstack([distinct, copies]))
