"""The grid of nulls: choices alone and in pairs, on every kind of null.

A scan counts if it names a node or an edge that does not differ, unless a method was named
and the result warns of false hits. A refusal for that cause is no hit. Each cell is scanned until
Wald's sequential test tells a share of 0.05 from one of 0.10.
The cells that miss their level are printed, and the exit status says whether there were any.
"""

import argparse
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import compsket_xp as cs
from bench.fixtures import choices, nulls
from bench.fixtures.nulls import Pair

LEVEL, TOO_HIGH = 0.05, 0.10
# Wald's bounds: a sound cell is blamed once in 1,000, and one at 0.10 is passed once in 20.
_BLAMED, _PASSED = np.log(0.95 / 0.001), np.log(0.05 / 0.999)
_STEPS = np.log((1 - TOO_HIGH) / (1 - LEVEL)), np.log(TOO_HIGH / LEVEL)
_MOST_SCANS = 1500  # a cell that is still undecided lies near 0.07
_P = 16
# These are tried alone, and not beside each other choice: under a null, "bh"
# rejects nearly when Bonferroni does, and the other two repeat the default's score.
_SELDOM_MATTER = {'correction="bh"', 'transform="zscore"', 'method="robust"'}
WARNED, REFUSED = "may hold false hits", "would give false hits"


class Null(NamedTuple):
    draw: Callable[[np.random.Generator], Pair]
    differing: frozenset[int] = frozenset()
    untrue: tuple[str, ...] = ()  # choices under which it is no null
    counts: bool = False  # whether it is scanned with counts=True


def _chain(rng: np.random.Generator, *counts: int) -> Pair:
    data = cs.simulate.network(*counts, _P, n_edges=0, coupling=0.3, change=0, rng=rng)
    return data.X1, data.X2


def _heavy(rng: np.random.Generator, counts: tuple[int, int] = (96, 96)) -> Pair:
    X1, X2 = (X * np.sqrt(5 / rng.chisquare(5, (len(X), 1))) for X in _chain(rng, *counts))
    return X1, X2


def _wider(rng: np.random.Generator, counts: tuple[int, int], factor: float, some: int) -> Pair:
    X1, X2 = (rng.standard_normal((n, _P)) for n in counts)
    return X1 * np.where(np.arange(_P) >= _P - some, factor, 1), X2


def _unequal_tails(rng: np.random.Generator) -> Pair:
    X1, X2 = _chain(rng, 160, 960)
    return X1 * np.where(rng.random((160, 1)) < 0.2, 2, 0.5), X2


def _shifted(rng: np.random.Generator) -> Pair:
    X1, X2 = _heavy(rng)
    return X1 + 5 * rng.standard_normal(_P), X2


def _each(change: Callable[..., np.ndarray]) -> Callable[[np.random.Generator], Pair]:
    return lambda rng: tuple(change(X, rng) for X in _chain(rng, 96, 96))


def _rewired(rng: np.random.Generator) -> Pair:
    """Nodes 0 and 1 differ. Their neighbours keep their coefficients, and all their variances."""
    X1, X2 = (rng.standard_normal((n, _P)) for n in (96, 96))
    for X, coupling in ((X1, 0.6), (X2, -0.6)):
        X[:, 1] = coupling * X[:, 0] + 0.8 * X[:, 1]
        X[:, 3::2] = 0.6 * X[:, 2::2] + 0.8 * X[:, 3::2]
    return X1, X2


def _nearly_a_sum(X: np.ndarray, _: np.random.Generator) -> np.ndarray:
    return np.column_stack([X[:, :-1], X[:, :9:3].sum(axis=1) + 0.3 * X[:, -1]])


def _with_outliers(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As a share's split does to its returns: one entry can rule the variance of its column."""
    X = X + rng.standard_normal((len(X), 1))
    return np.where(rng.random(X.shape) < 0.002, X - 40, X)


def _with_gross_values(rng: np.random.Generator) -> Pair:
    """A slip in a few entries, or one row in other units."""
    X = np.vstack(_chain(rng, 96, 96))
    if rng.random() < 0.5:
        X[rng.integers(len(X))] *= 1e4
    else:
        X[rng.integers(len(X), size=4), rng.integers(_P, size=4)] = 9999 + np.arange(4)
    return X[:96], X[96:]


def _counts(
    rng: np.random.Generator, fold: float = 1, depth: float = 1, spread: float = 0.3
) -> Pair:
    """In sample 2 a quarter of the genes have that fold change, and the depths are other."""
    level, changed = rng.lognormal(1, 0.7, _P), np.where(np.arange(_P) % 4, 1, fold) * depth
    each = zip(_chain(rng, 96, 96), (level, level * changed), (0.3, spread), strict=True)
    X1, X2 = (
        rng.poisson(mean * np.exp(0.6 * X + rng.normal(0, sd, (96, 1)))) for X, mean, sd in each
    )
    return X1, X2


@cache
def kinds(data: Path | None = None) -> dict[str, Null]:
    found = {
        "Gaussian": Null(lambda rng: _chain(rng, 96, 96)),
        "few rows": Null(lambda rng: _chain(rng, 32, 32)),
        "unbalanced": Null(lambda rng: _chain(rng, 32, 288)),
        "heavy tails": Null(_heavy),
        "heavy tails, unbalanced": Null(partial(_heavy, counts=(48, 272))),
        "unequal variances": Null(
            partial(_wider, counts=(96, 96), factor=3, some=_P // 4), untrue=(choices.SOURCES,)
        ),
        "wider small sample": Null(
            partial(_wider, counts=(32, 288), factor=1.5, some=_P // 4), untrue=(choices.SOURCES,)
        ),
        "unequal tails": Null(_unequal_tails),
        "shifted means": Null(_shifted),
        "nearly a sum": Null(_each(_nearly_a_sum)),
        "outliers": Null(_each(_with_outliers)),
        "gross values": Null(_with_gross_values),
        "rare features": Null(lambda rng: [1.0 * (X > 2) for X in _chain(rng, 256, 64)]),
        "others differ": Null(_rewired, frozenset({0, 1})),
        "series": Null(
            _each(lambda X, _: nulls.autoregressive(X, 0.6)), untrue=("clusters", "subjects")
        ),
        "a season": Null(
            _each(lambda X, _: nulls.seasonal(X, 19, 0.8)), untrue=("clusters", "subjects")
        ),
        "copies": Null(_each(nulls.repeated), untrue=("subjects", "clusters", "paired")),
        "fold changes, less depth": Null(partial(_counts, fold=0.25, depth=0.5), counts=True),
        "depths of unequal spread": Null(partial(_counts, spread=0.8), counts=True),
    }
    for path in sorted(data.glob("*.csv*")) if data else []:
        X1, X2 = nulls.real(path, _P)
        if min(len(X1), len(X2)) >= 80:
            rows = np.vstack([X1, X2])
            found[path.name.partition(".")[0]] = Null(
                lambda rng, rows=rows: nulls.split(rng.permutation(rows)[:240], 0.3, rng)
            )
    return found


def false_hit(call: tuple[str, ...], null: Null, rng: np.random.Generator) -> tuple[bool, bool]:
    """Whether one draw gives a false hit, and whether the result warns of that."""
    X1, X2 = null.draw(rng)
    options = choices.options(call, (len(X1), len(X2)), rng)
    try:
        result = choices.run(call, X1, X2, options)
    except ValueError as refusal:
        if REFUSED in str(refusal):
            return False, False
        raise
    if isinstance(result, cs.SourcesResult):
        hit = bool(result.diffuse or {*result.nodes} - null.differing)
    elif not isinstance(result, cs.ScanResult | cs.CorrelationResult):
        hit = bool(result.reject)
    else:
        # A false discovery rate allows false nodes beside true ones.
        excused = "correction" in options and null.differing
        hit = bool({*result.rejected} - null.differing) and not excused
        if result.rejected and options.get("test", "sparse") == "sparse" and not hit:
            hit = bool({*result.edges(correction="bonferroni")["node"]} - null.differing)
    is_named = "method" in options  # only then does a warning excuse a false hit
    return hit, is_named and any(WARNED in text for text in result.warnings)


class Cell(NamedTuple):
    call: tuple[str, ...]
    null: str
    scans: int
    silent: int
    warned: int
    missed: bool


def measure(cell: tuple[tuple[str, ...], str], data: Path | None = None) -> Cell:
    (call, null), outcomes, evidence = cell, [], 0.0
    rng = np.random.default_rng(zlib.crc32(repr(cell).encode()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.CompsketWarning)
        while _PASSED < evidence < _BLAMED and len(outcomes) < _MOST_SCANS:
            hit, warned = false_hit(call, kinds(data)[null], rng)
            outcomes.append((hit and not warned, hit and warned))
            evidence += _STEPS[hit and not warned]
    return Cell(call, null, len(outcomes), *np.sum(outcomes, axis=0).tolist(), evidence >= _BLAMED)


def cells(data: Path | None = None) -> list[tuple[tuple[str, ...], str]]:
    untrue = {}
    for name, null in kinds(data).items():
        X1, X2 = null.draw(np.random.default_rng(0))
        untrue[name] = {*null.untrue} | ({"paired"} if len(X1) != len(X2) else set())
        untrue[name] |= {choices.NETWORK, choices.CHANGES} if null.differing else set()
    calls = [*choices.calls(), *choices.calls(1, beside=("counts",))]
    calls = [call for call in calls if len(call) < 2 or not _SELDOM_MATTER & {*call}]
    suits = ((call, name, null) for call in calls for name, null in kinds(data).items())
    return [
        (call, name)
        for call, name, null in suits
        if not untrue[name] & {*call} and null.counts == ("counts" in call)
    ]


def study(args: argparse.Namespace) -> Iterator[list[object]]:
    data, found = args.shared and args.shared / "data", []
    chosen = [cell for cell in cells(data) if all(word in repr(cell) for word in args.only)]
    yield ["choices", "null", "scans", "silent false hits", "warned of", "level"]
    with ProcessPoolExecutor(args.jobs) as pool:
        for cell in pool.map(partial(measure, data=data), chosen[:: args.every]):
            found.append(cell)
            if cell.missed or args.all:
                shares = (f"{count / cell.scans:.3f}" for count in (cell.silent, cell.warned))
                verdict = "missed" if cell.missed else "held"
                yield [", ".join(cell.call) or "default", cell.null, cell.scans, *shares, verdict]
    missed, scans = sum(cell.missed for cell in found), sum(cell.scans for cell in found)
    print(f"{missed} of {len(found)} cells missed their level, in {scans} scans.")
    if missed:
        sys.exit(1)
