"""Level and power of the dense test, the test of the whole network and the scan of a modifier."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import spatial, stats

import compsket_xp as cs
from bench.fixtures import embeddings, nulls
from bench.fixtures.nulls import Pair
from bench.rates.levels import Table, means, recall

Rng = np.random.Generator
_FILES = "pbmc_cd8_vs_nk", "sp500_returns_two_periods", "tcga_brca_luma_vs_basal"


def _rngs(count: int) -> Iterator[Rng]:
    return map(np.random.default_rng, range(max(count, 1)))


def whole_level(args: argparse.Namespace) -> Table:
    """The share of nulls with a false hit: rows split 50/50, then 15/85."""
    yield ["data", "dense, analytic", "dense, robust"]
    folder = args.shared and args.shared / "data"
    data = {
        name: np.vstack(nulls.real(folder / f"{name}.csv.gz"))[-600:] for name in _FILES if folder
    }
    if args.models:
        data |= {"MiniLM": embeddings.minilm()[:800], "ResNet-50": embeddings.resnet()[:600]}
    scans = [{"test": "dense", "method": method} for method in ("analytic", "robust")]
    for name, rows in data.items():
        cells = []
        for share in (0.5, 0.15):
            runs = []
            for rng in _rngs(args.scans):
                X = nulls.split(rows, share, rng)
                runs.append([cs.nodewise_scan(*X, **options).reject.any() for options in scans])
            cells.append(means(runs))
        yield [name, *map(" / ".join, zip(*cells, strict=True))]


def dense_power(args: argparse.Namespace) -> Table:
    """Of a single test on Gaussian data, when all coefficients differ."""
    yield ["n1, n2, p", "analytic", "robust"]
    for *shape, rho in ((300, 300, 200, 0.7), (300, 300, 400, 1.0), (480, 120, 200, 0.85)):
        draws = (
            cs.simulate.regressions(*shape, k=shape[2], rho=rho, rng=r)
            for r in _rngs(2 * args.scans)
        )
        runs = [
            [cs.dense_test(*d.data, method=m).reject for m in ("analytic", "robust")] for d in draws
        ]
        yield [", ".join(map(str, shape)), *means(runs, 2)]


def _trend(rng: Rng, n: int, change: float = 0, level: float = 0, width: float = 0) -> Pair:
    """A chain of 50 nodes, and 10 apart. Three pairs gain a link that runs from -change to it."""
    X, by = cs.simulate.network(n, 2, 50, n_edges=0, rng=rng).X1, rng.uniform(-1, 1, n)
    X[:, :3] += change * by[:, None] * X[:, 20:50:10]
    X = np.column_stack([X, rng.standard_normal((n, 10)) * np.exp(width * by[:, None])])
    return X + level * np.sin(2 * by[:, None]) * rng.standard_normal(60), by


def _shuffled(rng: Rng, X: np.ndarray, by: np.ndarray) -> Pair:
    return X, rng.permutation(by)


def _modified(args: argparse.Namespace) -> dict[str, Callable[[Rng], Pair]]:
    found = {
        "levels change along it": partial(_trend, n=400, level=2),
        "variances change along it": partial(_trend, n=400, width=0.7),
    }
    if args.shared:
        gut, liver = (
            pd.read_csv(args.shared / "more-data" / f"{name}.csv.gz").dropna()
            for name in ("gut_atlas", "liver_pseudotime")
        )
        logs = np.log1p(gut.iloc[:, 2:].to_numpy(float))
        for by in gut.columns[:2]:
            found[f"gut_atlas, {by} shuffled"] = partial(
                _shuffled, X=logs - logs.mean(axis=1, keepdims=True), by=gut[by].to_numpy()
            )
        found["liver_pseudotime, shuffled"] = partial(
            _shuffled,
            X=liver.iloc[:, 2 : 2 + nulls.FEATURES].to_numpy(),
            by=liver.pseudotime.to_numpy(),
        )
    return found


def _both_ways(X: np.ndarray, by: np.ndarray) -> list[cs.ScanResult]:
    if by.dtype == object:
        return [cs.modifier_scan(X, by)]
    return [cs.modifier_scan(X, by), cs.nodewise_scan(X, groupby=by > np.median(by))]


def modifier(args: argparse.Namespace) -> Table:
    """The share of scans with a false hit; and the recall of three trends."""
    yield ["", "modifier_scan", "split at the median"]
    for name, draw in _modified(args).items():
        runs = [[s.reject.any() for s in _both_ways(*draw(rng))] for rng in _rngs(args.scans)]
        yield [name, *means(runs), ""][:3]
    for n, change in ((400, 0.5), (1000, 0.3)):
        scans = (_both_ways(*_trend(rng, n, change)) for rng in _rngs(args.scans // 2))
        runs = [[recall(scan, {0, 1, 2, 20, 30, 40}) for scan in both] for both in scans]
        yield [f"recall at {n} rows", *means(runs, 2)]


def _mmd(X1: np.ndarray, X2: np.ndarray, rng: Rng) -> bool:
    """Gretton and others' test, with a Gaussian kernel of the median width and 199 shuffles."""
    squares = spatial.distance.pdist(np.vstack([X1, X2]), "sqeuclidean")
    kernel = spatial.distance.squareform(np.exp(-squares / np.median(squares)))
    w = np.repeat([1 / len(X1), -1 / len(X2)], [len(X1), len(X2)])
    weights = np.vstack([w, rng.permuted(np.tile(w, (199, 1)), axis=1)])
    values = np.vecdot(weights @ kernel, weights)
    return bool(np.mean(values >= values[0]) <= 0.05)


def _relinked(X: np.ndarray, rng: Rng, count: int) -> np.ndarray:
    """So many units each keep their values, and lose their links to the others."""
    return np.column_stack([rng.permuted(X[:, :count], axis=0), X[:, count:]])


def drift(args: argparse.Namespace) -> Table:
    """The share of draws that each test tells apart: 500 + 500 MiniLM rows, first 200 units."""
    yield ["second sample", "sparse scan", "dense scan", "network_test", "MMD", "KS"]
    if not args.models:
        return
    own, other = (embeddings.minilm(name)[:, :200].astype(float) for name in embeddings.CORPORA)
    changes: dict[str, Callable[[np.ndarray, Rng], np.ndarray]] = {
        "the same corpus": lambda X, rng: X,
        "another corpus": lambda X, rng: rng.permutation(other)[:500],
        "a fifth from that corpus": lambda X, rng: np.vstack(
            [X[:400], rng.permutation(other)[:100]]
        ),
        "all levels shift by 0.1 sd": lambda X, rng: X + 0.1 * X.std(axis=0),
        "three links change by 0.8": lambda X, rng: nulls.plant((X, X), 0.8, rng)[0][0],
        "five units lose their links": partial(_relinked, count=5),
    }
    for name, change in changes.items():
        runs = []
        for rng in _rngs(args.scans // 5):
            X1, X2 = nulls.split(rng.permutation(own)[:1000], 0.5, rng)
            X2 = rng.permutation(change(X2, rng))
            runs.append(
                [cs.nodewise_scan(X1, X2, test=t).reject.any() for t in ("sparse", "dense")]
            )
            runs[-1] += [cs.network_test(X1, X2, rng=rng).reject, _mmd(X1, X2, rng)]
            runs[-1].append(stats.ks_2samp(X1, X2, method="asymp").pvalue.min() * 200 <= 0.05)
        yield [name, *means(runs, 2)]


STUDIES = {study.__name__: study for study in (whole_level, dense_power, modifier, drift)}
