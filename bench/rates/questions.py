"""Level, power and coverage of the calls that say where, how much and when."""

import argparse
import statistics
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import stats

import compsket_xp as cs
from bench.competitors import charcoal
from bench.fixtures import embeddings, nulls
from bench.fixtures.nulls import Pair
from bench.rates.levels import Table, means

Rng = np.random.Generator
_FILES = {"PBMC": "pbmc_cd8_vs_nk", "S&P 500": "sp500_returns_two_periods"}
_FILES["TCGA"] = "tcga_brca_luma_vs_basal"
_P = 100  # features of a real file


def _rngs(count: int) -> Iterator[Rng]:
    return map(np.random.default_rng, range(max(count, 1)))


def _real(args: argparse.Namespace) -> dict[str, Pair]:
    files = _FILES.items() if args.shared else ()
    return {name: nulls.real(args.shared / "data" / f"{file}.csv.gz", _P) for name, file in files}


def _at_random(pair: Pair, share: float, rng: Rng, most: int = 400) -> Pair:
    return nulls.split(rng.permutation(np.vstack(pair))[:most], share, rng)


def _correlation_nulls(args: argparse.Namespace) -> Iterator[tuple[str, Callable[[Rng], Pair]]]:
    def chain(rng: Rng) -> Pair:
        data = cs.simulate.network(340, 60, _P, n_edges=0, rng=rng)
        return data.X1, data.X2

    def changed(draw: Callable[[Rng], Pair], change: Callable) -> Callable[[Rng], Pair]:
        return lambda rng: (lambda X1, X2: (X1, change(X2, rng)))(*draw(rng))

    def shifted(X: np.ndarray, rng: Rng) -> np.ndarray:
        return X * np.exp(rng.standard_normal(X.shape[1])) + 3 * rng.standard_normal(X.shape[1])

    yield "Gaussian", chain
    yield "log-normal in the smaller sample", changed(chain, lambda X, _: np.exp(X))
    yield "t5 rows there", changed(chain, lambda X, rng: X / rng.chisquare(5, (60, 1)) ** 0.5)
    for name, pair in _real(args).items():
        yield (
            f"{name}, other means and variances",
            changed(lambda rng, pair=pair: _at_random(pair, 0.15, rng), shifted),
        )


def correlations(args: argparse.Namespace) -> Table:
    """The share of nulls at 85/15 with a false hit."""
    yield ["null", "false hits"]
    for name, draw in _correlation_nulls(args):
        runs = [[cs.correlation_scan(*draw(rng)).reject.any()] for rng in _rngs(args.scans)]
        yield [name, *means(runs)]


def whole_network(args: argparse.Namespace) -> Table:
    """False hits and the interval's coverage of 0; and over seeds, on 12 features of 60 + 60 rows
    that differ, the sd of log10 p."""
    yield ["data", "false hits", "coverage", "sd of log10 p"]
    for name, pair in _real(args).items():
        runs = []
        for rng in _rngs(args.scans):
            X = _at_random(pair, rng.choice([0.5, 0.15]), rng, rng.choice([120, 300, 500]))
            found = cs.network_test(*X, rng=rng, n_permutations=399)
            low, high = found.distance_interval
            runs.append([found.reject, not (low > 0 or high < 0)])
        spreads = []
        for rng in _rngs(args.scans // 100):
            some = rng.choice(pair[0].shape[1], 12, replace=False)
            X = [rng.permutation(x)[:60, some] for x in pair]
            spreads.append(np.std([np.log10(cs.network_test(*X, rng=i).pvalue) for i in range(8)]))
        yield [name, *means(runs), f"{max(spreads):.2f}"]


def _corrupted(X: np.ndarray, columns: np.ndarray, rng: Rng) -> np.ndarray:
    """One column each is shuffled, gains noise, is doubled, is turned over, and follows another."""
    X, (a, b, c, d, e), sd = X - X.mean(axis=0), columns, X.std(axis=0)
    X[:, a] = rng.permutation(X[:, a])
    X[:, b] += sd[b] * rng.standard_normal(len(X))
    X[:, c] *= 2
    X[:, d] *= -1
    X[:, e] += X[:, e - 1] * sd[e] / sd[e - 1]
    return X


def sources(args: argparse.Namespace) -> Table:
    """False hits; and precision / recall of five corrupted columns, beside two other ways."""
    yield ["data", "false hits", "sources", "the scan", "Kolmogorov and Smirnov"]
    data = {name: np.vstack(pair) for name, pair in _real(args).items()}
    data |= {"MiniLM": embeddings.minilm()[:1000, :200]} if args.models else {}
    for name, rows in data.items():
        rows, p = rows - rows.mean(axis=0), rows.shape[1]
        halves = (nulls.split(rows, rng.choice([0.5, 0.15]), rng) for rng in _rngs(args.scans))
        null = [cs.sources(*X, rng=0, serial=False) for X in halves]
        counts = np.zeros((3, 2))
        for rng in (rngs := list(_rngs(args.scans // 10))):
            (X1, X2), columns = nulls.split(rows, 0.5, rng), rng.choice(p, 5, replace=False)
            X2 = _corrupted(X2, columns, rng) + X2.mean(axis=0)
            named = [
                cs.sources(X1, X2, rng=0, serial=False).nodes,
                cs.nodewise_scan(X1, X2).rejected,
            ]
            named.append(np.flatnonzero(stats.ks_2samp(X1, X2, method="asymp").pvalue < 0.05 / p))
            counts += [[np.isin(own, columns).sum(), len(own)] for own in named]
        cells = [
            f"{right / max(all, 1):.2f} / {right / 5 / len(rngs):.2f}" for right, all in counts
        ]
        yield [name, *means([[bool(own.nodes or own.diffuse)] for own in null]), *cells]


def effect_coverage(args: argparse.Namespace) -> Table:
    """The share of nodes' 95% intervals that hold 0, where nothing differs."""
    yield ["data", "coverage"]
    for name, pair in _real(args).items():
        draws = (nulls.split(np.vstack(pair)[:, :40], 0.5, rng) for rng in _rngs(args.scans // 10))
        bounds = np.array([cs.nodewise_scan(*X).effect_interval() for X in draws])
        yield [name, f"{np.mean((bounds[:, 0] <= 0) & (bounds[:, 1] >= 0)):.3f}"]


def _regression(rng: Rng, n: int, p: int, change: float, memory: float) -> tuple:
    """Three coefficients change by this much, after three tenths of the rows."""
    X, at = nulls.autoregressive(rng.standard_normal((n, p + 1)), memory), int(0.3 * n)
    y = X[:, :p] @ rng.standard_normal(p) + X[:, p]
    y[at:] += change * X[at:, :3].sum(axis=1)
    return X[:, :p], y, at


def change_place(args: argparse.Namespace) -> Table:
    """Of one regression: how often a change is found, the mean error of the strongest in rows, and
    its interval's coverage; and charcoal's error on the same draws."""
    yield ["rows, features", "memory", "found", "error", "coverage", "charcoal's error"]
    for n, p, change, memory in ((400, 40, 1, 0), (400, 160, 1.5, 0), (400, 40, 1, 0.9)):
        runs, rngs = [], list(_rngs(args.scans // 2))
        for X, y, at in (_regression(rng, n, p, change, memory) for rng in rngs):
            for own in cs.change_scan(X, y).to_frame().nsmallest(1, "pvalue").itertuples():
                other = abs(charcoal.place(X, y) - at)
                runs.append([abs(own.row - at), own.low <= at <= own.high, other])
        yield [
            f"{n}, {p}",
            memory,
            f"{len(runs) / len(rngs):.2f}",
            *means(runs or [[np.nan] * 3], 2),
        ]


def change_level(args: argparse.Namespace) -> Table:
    """The share of nulls with a false change."""
    yield ["null", "false changes"]
    later = np.arange(500)[:, None] >= 180

    def chain(rng: Rng, memory: float = 0) -> np.ndarray:
        return nulls.autoregressive(cs.simulate.network(500, 9, 20, n_edges=0, rng=rng).X1, memory)

    draws = {
        "a chain": chain,
        "AR(0.9)": lambda rng: chain(rng, 0.9),
        "a step in level": lambda rng: chain(rng) + 5 * later * rng.standard_normal(20),
        "four times as wide later": lambda rng: chain(rng) * (1 + 3 * later),
    }
    for name, pair in _real(args).items():
        draws[f"{name}, shuffled"] = lambda rng, pair=pair: rng.permutation(np.vstack(pair))[
            :500, :30
        ]
    for name, draw in draws.items():
        yield [name, *means([[cs.change_scan(draw(rng)).reject] for rng in _rngs(args.scans)])]


def stream(args: argparse.Namespace) -> Table:
    """The share of unchanged streams of real rows with a false alarm: when each of 20 windows is
    tested against the first, and when ``change_scan`` looks at all rows once."""
    yield ["data", "20 tests of the whole network", "change_scan"]
    data = {name: np.vstack(pair) for name, pair in _real(args).items() if name == "PBMC"}
    for name, rows in ({"MiniLM": embeddings.minilm()} if args.models else data).items():
        runs = []
        for rng in _rngs(args.scans // 5):
            X = rng.permutation(rows)[:, :30]
            first, *later = np.array_split(X, 21)
            tests = (cs.network_test(first, own, rng=rng, n_permutations=199) for own in later)
            runs.append([any(own.reject for own in tests), cs.change_scan(X).reject])
        yield [name, *means(runs)]


def correlation_hits(args: argparse.Namespace) -> Table:
    """The genes that are named on three real contrasts."""
    yield ["contrast", "genes", "correlation_scan", "nodewise_scan"]
    files = {
        "data/tcga_brca_luma_vs_basal": "group",
        "more-data/brain_neuron_vs_oligo": "cell_type",
    }
    for file, column in (
        (files | {"more-data/liver_pseudotime": "pseudotime"}) if args.shared else {}
    ).items():
        frame = pd.read_csv(args.shared / f"{file}.csv.gz").drop(
            columns="first_branch", errors="ignore"
        )
        if column == "pseudotime":
            frame[column] = frame[column] > frame[column].median()
        found = (
            len(f(frame, groupby=column, serial=False).rejected)
            for f in (cs.correlation_scan, cs.nodewise_scan)
        )
        yield [file.partition("/")[2], frame.shape[1] - 1, *found]


def correlation_edges(args: argparse.Namespace) -> Table:
    """The pairs that knock-downs change in simulated yeast, at a false discovery rate of 0.1."""
    yield ["knock-down", "pairs listed", "precision", "recall", "F1"]
    if not args.shared:
        return
    table = pd.read_csv(args.shared / "more-data" / "sim102_expression.csv.gz")
    pairs = pd.read_csv(args.shared / "more-data" / "sim102_pairs.csv.gz")
    genes = table.drop(columns=["UME6_group", "ADR1_group"])
    for name, changed in pairs[pairs["Association"]].groupby("cond"):
        true = set(map(frozenset, zip(changed["TF"], changed["Target"], strict=True)))
        edges = cs.correlation_scan(genes, groupby=table[f"{name}_group"]).edges(0.1)
        listed = set(map(frozenset, zip(edges["node"], edges["partner"], strict=True)))
        shares = [len(true & listed) / n for n in (len(listed), len(true))]
        yield [name, len(listed), *means([[*shares, statistics.harmonic_mean(shares)]], 2)]


STUDIES = {
    study.__name__: study
    for study in (
        *(correlations, correlation_hits, correlation_edges, sources),
        *(whole_network, effect_coverage, change_level, change_place, stream),
    )
}
