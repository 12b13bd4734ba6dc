"""False hits and recall of every call that takes a series, on several kinds of series."""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import signal

import compsket_xp as cs
from bench.fixtures import nulls

ROWS, FEATURES = 600, 40
Filter = Callable[[np.ndarray], np.ndarray]  # makes a series of independent rows


def _partly_seasonal(rows: np.ndarray) -> np.ndarray:
    return np.hstack([nulls.seasonal(rows[:, :10], 24, 0.8), rows[:, 10:]])


KINDS: dict[str, Filter] = {
    "AR(1) at 0.5": lambda rows: nulls.autoregressive(rows, 0.5),
    "AR(1) at 0.9": lambda rows: nulls.autoregressive(rows, 0.9),
    "random walks": lambda rows: nulls.autoregressive(rows, 1),
    "moving averages of 30 rows": lambda rows: signal.lfilter(np.ones(30), 1, rows, axis=0),
    "a season of 24 rows": lambda rows: nulls.seasonal(rows, 24, 0.7),
    "a season in a quarter of the features": _partly_seasonal,
    "a panel of 50, sorted by time": lambda rows: nulls.seasonal(rows, 50, 0.9),
}


def _single_test(X1: np.ndarray, X2: np.ndarray) -> Any:
    return cs.sparse_test(X1[:, 1:], X2[:, 1:], X1[:, 0], X2[:, 0])


# Each takes one series. What is planted is in its second half.
CALLS: dict[str, Callable[[np.ndarray], Any]] = {
    "nodewise_scan": lambda X: cs.nodewise_scan(*np.split(X, 2)),
    "sparse_test": lambda X: _single_test(*np.split(X, 2)),
    "network_test": lambda X: cs.network_test(*np.split(X, 2), n_permutations=199, rng=0),
    "modifier_scan": lambda X: cs.modifier_scan(X, np.arange(len(X))),
    "change_scan": cs.change_scan,
}


def share_with_a_hit(kind: str, call: str, scans: int, change: float = 0) -> float:
    """Five features gain `change` times a partner each."""
    rng, hits = np.random.default_rng(0), 0
    for _ in range(scans):
        rows = cs.simulate.network(ROWS, 9, FEATURES, n_edges=0, rng=rng).X1
        X = KINDS[kind](rows)
        X[ROWS // 2 :, :10:2] += change * X[ROWS // 2 :, 1:10:2]
        hits += np.any(CALLS[call](X).reject)
    return hits / scans


def series(args: argparse.Namespace) -> Iterator[list[str]]:
    """The share of nulls with a false hit, and that of changed series with a hit."""
    yield ["series", *CALLS]
    for kind in KINDS:
        false = (share_with_a_hit(kind, call, args.scans) for call in CALLS)
        true = (share_with_a_hit(kind, call, -(-args.scans // 4), -1) for call in CALLS)
        yield [kind, *map("{:.2f}, {:.2f}".format, false, true)]


STUDIES = {"series": series}
