"""Level, power, stability and time of ``counts=True``, on random halves of real cells."""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

import compsket_xp as cs
from bench.fixtures.nulls import Pair
from bench.rates.levels import Table, means

Rng = np.random.Generator
# The share of the reads that sample 2 keeps: of a sixth of the genes, and of all.
CHANGES = {"none": (1, 1), "fold changes of 4": (0.25, 1), "a quarter of the depth": (1, 0.25)}
CHANGES["both"] = 0.25, 0.25
_GENES, _CELLS, _DONORS = 100, 1200, 12
_CELLS_FOR_POWER = 4000
_UNLINKED, _ALIKE = 5, 10  # genes; and cells of about one depth, among which their counts move


def cells(args: argparse.Namespace) -> np.ndarray:
    """The glioblastoma counts; or without the real data, simulated ones."""
    if args.shared:
        frame = pd.read_csv(args.shared / "more-data" / "glioblastoma_counts.csv.gz")
        return frame.drop(columns=["group", "donor"]).to_numpy()
    rng = np.random.default_rng(0)
    activity = rng.standard_normal((_CELLS, _GENES // 2)).repeat(2, axis=1)
    return rng.poisson(rng.lognormal(0, 1, _GENES) * np.exp(0.7 * activity))


def halves(counts: np.ndarray, change: tuple[float, float], rng: Rng, unlinked: int = 0) -> Pair:
    """Random cells and genes. In sample 2, the first ``unlinked`` genes lose their links."""
    size = _CELLS_FOR_POWER if unlinked else _CELLS
    genes = rng.permutation(counts.shape[1])[:_GENES]
    X1, X2 = np.split(rng.permutation(counts)[:size, genes], 2)
    alike = np.argsort(X2[:, unlinked:].sum(axis=1)).reshape(-1, _ALIKE)
    for gene in range(unlinked):
        X2[alike, gene] = rng.permuted(X2[alike, gene], axis=1)
    kept = np.where(rng.permutation(_GENES) < _GENES // 6, change[0], 1) * change[1]
    return X1, rng.binomial(X2, kept)


def _rngs(count: int) -> Iterator[Rng]:
    return map(np.random.default_rng, range(max(count, 1)))


def counts_level(args: argparse.Namespace) -> Table:
    """The share of nulls with a false hit. Only the first call does without ``counts=True``."""
    donors = np.arange(_CELLS) * _DONORS // _CELLS
    calls: dict[str, Callable] = {
        "scan of logarithms": partial(cs.nodewise_scan, counts=False, log_normalize=True),
        "scan": cs.nodewise_scan,
        "6 + 6 subjects": partial(cs.nodewise_scan, subjects=donors),
        "correlation_scan": cs.correlation_scan,
        "network_test": partial(cs.network_test, n_permutations=399),
    }
    calls = {name: call for name, call in calls.items() if all(word in name for word in args.only)}
    yield ["sample 2 has", *calls]
    counts = cells(args)
    for name, change in CHANGES.items():
        runs = []
        for rng in _rngs(args.scans):
            X = halves(counts, change, rng)
            each = (getattr(f, "keywords", {}) | {"rng": rng} for f in calls.values())
            found = (
                f(*X, **{"counts": True} | own) for f, own in zip(calls.values(), each, strict=True)
            )
            runs.append([np.any(own.reject) for own in found])
        yield [name, *means(runs)]


def counts_power(args: argparse.Namespace) -> Table:
    """Recall of five genes that lose their links; the Jaccard index of two seeds' hits; and the
    time, in scans of one draw."""
    yield ["sample 2 has", "recall", "of one draw", "Jaccard", "of one draw", "time"]
    counts = cells(args)
    for name, change in CHANGES.items():
        found, both, either, seconds = np.zeros((4, 2))
        for rng in (rngs := list(_rngs(args.scans // 4))):
            X = halves(counts, change, rng, _UNLINKED)
            for i, draws in enumerate((16, 1)):
                start = time.perf_counter()
                with mock.patch("compsket_xp.data.counts.draws.DRAWS", draws):
                    a, b = (cs.nodewise_scan(*X, counts=True, rng=rng).reject for _ in range(2))
                seconds[i] += time.perf_counter() - start
                found[i] += a[:_UNLINKED].mean() / len(rngs)
                both[i], either[i] = both[i] + np.sum(a & b), either[i] + np.sum(a | b)
        figures = (f"{x:.2f}" for x in (*found, *(both / np.maximum(either, 1))))
        yield [name, *figures, f"{seconds[0] / seconds[1]:.1f}"]


STUDIES = {study.__name__: study for study in (counts_level, counts_power)}
