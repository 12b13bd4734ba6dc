"""False hits and recall where rows are not independent, or the samples are not alike."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal

import compsket_xp as cs
from bench.fixtures import embeddings, nulls
from bench.rates.grid import WARNED

Rng = np.random.Generator
Call = tuple[Any, dict[str, Any]]  # the samples, and options


class Case(NamedTuple):
    name: str
    draw: Callable[[Rng], Call]
    change: float = 0  # planted in three edges, in standard deviations, to measure recall


def _chain(rng: Rng, n: int, p: int = 50) -> nulls.Pair:
    data = cs.simulate.network(n, n, p, n_edges=0, rng=rng)
    return data.X1, data.X2


def _series(rng: Rng, rho: float, n: int, volatile: bool = False, **options: Any) -> Call:
    X = [nulls.volatile(x, rng) if volatile else x for x in _chain(rng, n)]
    return [nulls.autoregressive(x, rho) for x in X], options


def _season(rng: Rng) -> Call:
    return [signal.lfilter([1], [1, *[0] * 51, -0.7], x, axis=0) for x in _chain(rng, 520)], {}


def _panel(rng: Rng, by_time: bool, named: bool = False, units: int = 30) -> Call:
    """Each unit has levels of its own, and is seen 300 / ``units`` times."""
    unit = np.arange(300) % units if by_time else np.arange(300) * units // 300
    levels = (x[:units][unit] for x in _chain(rng, 300))
    X = [x + 0.5 * own for x, own in zip(_chain(rng, 300), levels, strict=True)]
    return X, {"clusters": (unit, unit + units)} if named else {}


def _pairs(rng: Rng) -> Call:
    shared = _chain(rng, 40, 20)[0]
    return [shared + 0.3 * x for x in _chain(rng, 40, 20)], {"paired": True}


def _tails(rng: Rng) -> Call:
    wide = np.where(rng.random((400, 1)) < 0.2, 2, 0.5)
    return (rng.standard_normal((400, 20)) * wide, rng.standard_normal((3600, 20))), {}


def _covariates(rng: Rng) -> Call:
    Z = tuple(rng.standard_normal((2, 30, 10)))
    return rng.standard_normal((2, 30, 100)), {"covariates": Z}


def _shifted(rng: Rng, test: str) -> Call:
    X1, X2 = rng.standard_t(5, (2, 100, 20))
    return (X1 + 10, X2), {"test": test, "method": "permutation", "n_permutations": 39, "rng": rng}


def _rest(rng: Rng) -> Call:
    X, group = rng.standard_normal((900, 8)), np.repeat(list("abc"), 300)
    X[group == "b", :4] += 3
    return [X], {"groupby": group, "groups": ["a"], "reference": "rest"}


def _wide_donors(rng: Rng, every: int = 1, **options: Any) -> Call:
    """Unless all features are wider, the slopes change with them, but for those of z-scores."""
    X, ids = nulls.donors((15, 5), rng)
    wide = np.where(np.arange(X[1].shape[1]) % every, 1, 3)
    return (X[0], X[1] * wide), {"subjects": ids, "rng": rng, **options}


def _donor_covariates(rng: Rng) -> Call:
    donor, X = np.repeat(np.arange(12), 8), rng.standard_normal((96, 6))
    X[:, 1] += rng.normal(0.5, 0.4, 12)[donor] * X[:, 0]
    Z = tuple(rng.standard_normal((2, 48, 15)))
    return np.split(X, 2), {"subjects": donor, "covariates": Z, "rng": rng}


def simulated() -> Iterator[Case]:
    yield Case("independent rows", lambda rng: (_chain(rng, 300), {}), 0.5)
    yield Case("independent rows, serial=True", partial(_series, rho=0, n=300, serial=True), 0.5)
    for rho, n in ((0.2, 500), (0.5, 1200), (0.8, 300), (0.8, 100), (0.9, 500), (1, 500)):
        yield Case(f"AR(1) at {rho}, {n} rows", partial(_series, rho=rho, n=n), 0.5)
    innovations = partial(_series, rho=0.9, n=500, serial="innovations")
    yield Case("AR(1) at 0.9, 500 rows, innovations", innovations, 0.5)
    yield Case("a season of 52 rows", _season)
    yield Case("a panel, sorted by time", partial(_panel, by_time=True))
    yield Case("a panel, sorted by unit", partial(_panel, by_time=False))
    yield Case("12 + 12 clusters of 25", partial(_panel, by_time=False, named=True, units=12), 1)
    yield Case("40 pairs", _pairs, 1)
    yield Case("AR(1) at 0.5, shared volatility", partial(_series, rho=0.5, n=500, volatile=True))
    yield Case(
        "a third are copies", lambda rng: ([nulls.repeated(x, rng) for x in _chain(rng, 300)], {})
    )
    yield Case("heavier tails in 400 of 4,000 rows", _tails)
    yield Case("10 covariates, 30 + 30 rows", _covariates)
    yield Case("15 covariates, 6 + 6 subjects", _donor_covariates)
    for test in ("sparse", "dense"):
        yield Case(f"shuffles, unequal means, {test}", partial(_shifted, test=test))
    yield Case("the rest is groups of other means", _rest)
    yield Case("5 of 20 subjects are wider", _wide_donors)
    yield Case(
        "the same in a fifth of the features, z-scores",
        partial(_wide_donors, every=5, transform="zscore"),
    )


def real(folder: Path) -> Iterator[Case]:
    plant = pd.read_csv(folder / "tennessee_eastman.csv.gz")
    runs = [own.iloc[:160, 3:].to_numpy() for _, own in plant.groupby("run") if own.faulty.any()]
    yield Case(
        "Tennessee Eastman before the fault",
        lambda rng: ([runs[i] for i in rng.choice(len(runs), 2, replace=False)], {}),
    )
    periods = np.array_split(pd.read_csv(folder / "fred_md.csv.gz").iloc[:, 1:].to_numpy(), 2)
    for apart, name in ((True, "by distinct shifts"), (False, "with shifts that may coincide")):
        yield Case(
            f"FRED-MD, rotated {name}",
            lambda rng, apart=apart: ([nulls.rotated(x, rng, apart) for x in periods], {}),
        )


def models() -> Iterator[Case]:
    rows, tokens = embeddings.minilm(), embeddings.tokens()
    text = tokens[:, -1].astype(int)

    def halves(rng: Rng, count: int) -> nulls.Pair:
        return nulls.split(rng.permutation(rows)[:count], 0.5, rng)

    def jittered(X: np.ndarray, rng: Rng) -> np.ndarray:
        return X + 0.1 * rows.std(axis=0) * rng.standard_normal(X.shape)

    def views(rng: Rng) -> Call:
        X = [jittered(np.vstack([x, x]), rng) for x in halves(rng, 1000)]
        return X, {"clusters": [np.tile(np.arange(500), 2) + 500 * side for side in (0, 1)]}

    def versions(rng: Rng) -> Call:
        X = halves(rng, 2000)[0]
        return [jittered(X, rng) for _ in range(2)], {"paired": True}

    def texts(rng: Rng, named: bool) -> Call:
        first = (rng.random(text.max() + 1) < 0.5)[text]
        options = {"clusters": (text[first], text[~first])} if named else {}
        return (tokens[first, :200], tokens[~first, :200]), options

    yield Case(
        "MiniLM, a third are copies",
        lambda rng: ([nulls.repeated(x, rng) for x in halves(rng, 1200)], {}),
    )
    yield Case("MiniLM, two views of each text, clusters", views)
    yield Case("MiniLM, two versions, paired", versions, 0.1)
    yield Case("distilgpt2 tokens", partial(texts, named=False))
    yield Case("distilgpt2 tokens, clusters", partial(texts, named=True))


def measure(case: Case, scans: int) -> list[str]:
    rng, runs, recall = np.random.default_rng(0), [], []
    for X, options in (case.draw(rng) for _ in range(scans)):
        scan = cs.nodewise_scan(*X, **options)
        runs.append([scan.reject.any(), any(WARNED in text for text in scan.warnings)])
    for X, options in (case.draw(rng) for _ in range(-(-scans // 5) if case.change else 0)):
        X, nodes = nulls.plant(X, case.change, rng)
        recall.append(len(nodes & {*cs.nodewise_scan(*X, **options).rejected}) / len(nodes))
    shares = (f"{x:.3f}" for x in np.mean(runs, axis=0))
    return [case.name, scan.settings["units"], *shares, f"{np.mean(recall):.2f}" if recall else ""]


def study(args: argparse.Namespace) -> Iterator[list[str]]:
    cases = [*simulated(), *(real(args.shared / "more-data") if args.shared else ())]
    cases += models() if args.models else ()
    yield ["null", "units", "false hits", "warned", "recall"]
    chosen = (case for case in cases if all(word in case.name for word in args.only))
    yield from (measure(case, args.scans) for case in chosen)


STUDIES = {"dependent": study}
