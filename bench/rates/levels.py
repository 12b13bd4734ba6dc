"""False hits and recall of each method, on real rows and on simulated ones."""

import argparse
from collections.abc import Iterator

import numpy as np

import compsket_xp as cs
from bench.fixtures import embeddings, networks, nulls
from bench.fixtures.nulls import Pair

Table = Iterator[list[str]]
LOCAL = {"neighbors": "auto"}
_FEW_ROWS, _FEWEST_ROWS = 0.8, 10  # as a share of the features, and in a sample
GAUSSIAN = [(200, 200, 100), (340, 60, 100), (100, 100, 150), (2000, 500, 20)]


def means(runs: list[list[float]], digits: int = 3) -> list[str]:
    return [f"{x:.{digits}f}" for x in np.mean(runs, axis=0)]


def recall(scan: cs.ScanResult, planted: set[int]) -> float:
    return len(planted & set(scan.rejected)) / len(planted)


def real(args: argparse.Namespace) -> dict[str, Pair]:
    files = sorted((args.shared / "data").glob("*.csv*")) if args.shared else []
    data = {path.name.partition(".")[0]: nulls.real(path) for path in files}
    if args.models:
        data["MiniLM"] = tuple(np.split(embeddings.minilm()[:1200], 2))
    return data


def level(args: argparse.Namespace) -> Table:
    """The share of scans with any hit, and the share in which the default chose robust."""
    yield ["data", "null", "analytic", "robust", "default", "chose robust"]
    draws = [
        (name, *null) for name, X in real(args).items() for null in nulls.from_real(*X).items()
    ]
    for name, null, draw in draws + [("simulated", *null) for null in nulls.UNEQUAL.items()]:
        rng, runs = np.random.default_rng(0), []
        for X in (draw(rng) for _ in range(args.scans)):
            default = cs.nodewise_scan(*X)
            robust = default.settings["method"] == "robust"
            other = cs.nodewise_scan(*X, method="analytic" if robust else "robust")
            each = (other, default, default) if robust else (default, other, default)
            runs.append([*(scan.reject.any() for scan in each), robust])
        yield [name, null, *means(runs)]


def planted(args: argparse.Namespace) -> Table:
    """Recall of three changes of 0.8 standard deviations, planted in rows split at random."""
    yield ["data", "split", "robust", "permutation"]
    shuffled = {"method": "permutation", "n_permutations": 39, "rng": 0}
    for name, X in real(args).items():
        for share in (0.5, 0.2):
            rng, runs = np.random.default_rng(1), []
            for _ in range(max(args.scans // 10, 1)):
                changed, nodes = nulls.plant(
                    nulls.split(np.vstack(X), share, rng), 0.8, rng, min(3, X[0].shape[1] // 2)
                )
                both = (cs.nodewise_scan(*changed, **o) for o in ({"method": "robust"}, shuffled))
                runs.append([recall(scan, nodes) for scan in both])
            yield [name, f"{share:.0%}", *means(runs, 2)]


def gaussian(args: argparse.Namespace) -> Table:
    """Three edges of ``simulate.network`` change, or none."""
    yield [
        "n1, n2, p",
        "default is analytic: no change",
        "rewired",
        "single test",
        "recall: analytic",
        "robust",
    ]
    for shape in GAUSSIAN:
        runs = []
        for seed in range(args.scans):
            null, net = (cs.simulate.network(*shape, n_edges=k, rng=2 * seed + k) for k in (0, 3))
            defaults = [cs.nodewise_scan(d.X1, d.X2) for d in (null, net)]
            defaults.append(
                cs.sparse_test(*cs.simulate.regressions(*shape, rho=seed % 3, rng=seed).data)
            )
            both = (cs.nodewise_scan(net.X1, net.X2, method=m) for m in ("analytic", "robust"))
            runs.append(
                [r.settings["method"] == "analytic" for r in defaults]
                + [recall(s, set(net.rewired)) for s in both]
            )
        yield [", ".join(map(str, shape)), *means(runs)]


def subjects(args: argparse.Namespace) -> Table:
    """``nulls.donors``: the share of scans with a false hit, and the recall of a change of 0.5."""
    yield ["donors", "cells as independent", "subjects", "recall"]
    for counts, paired in (((4, 4), False), ((8, 8), False), ((8, 8), True)):
        rng, runs = np.random.default_rng(2), []
        for _ in range(args.scans):
            (X, ids), (changed, _) = (nulls.donors(counts, rng, c, paired) for c in (0, 0.5))
            dummies = [np.eye(sum(counts))[own] for own in ids]
            false = (
                cs.nodewise_scan(*X, **o)
                for o in ({"covariates": dummies}, {"subjects": ids, "rng": rng})
            )
            runs.append([scan.reject.any() for scan in false])
            runs[-1].append(recall(cs.nodewise_scan(*changed, subjects=ids, rng=rng), {0, 1}))
        yield ["8, each in both groups" if paired else "{} + {}".format(*counts), *means(runs)]


def local_level(args: argparse.Namespace) -> Table:
    """The share of local scans with any hit: on all rows / on fewer rows than features."""
    kinds = list(nulls.from_real(*np.ones((2, 1, 1))))
    yield ["data", *kinds]
    for name, X in real(args).items():
        share = _FEW_ROWS * X[0].shape[1] / sum(map(len, X))
        few = [x[:: int(np.ceil(1 / share))] for x in X]
        cuts = [X, few] if min(map(len, few)) >= _FEWEST_ROWS else [X]
        cells = (
            [_local_hits(nulls.from_real(*cut)[kind], args.scans) for cut in cuts] for kind in kinds
        )
        yield [name, *map(" / ".join, cells)]
    for null, draw in nulls.UNEQUAL.items():
        yield [null, _local_hits(draw, args.scans), "", "", ""]


def _local_hits(draw: nulls.Null, scans: int) -> str:
    rng = np.random.default_rng(0)
    return means([[cs.nodewise_scan(*draw(rng), **LOCAL).reject.any()] for _ in range(scans)])[0]


def local_power(args: argparse.Namespace) -> Table:
    """Recall of five changed edges' nodes, and false nodes a scan."""
    yield ["network", "rows a sample", "p", "full sketch", "local"]
    cases = [
        *(("chain", networks.chain(*shape)) for shape in ((150, 200), (150, 1000), (2000, 200))),
        *(("Wishart", networks.wishart(n, 200)) for n in (400, 5000)),
        *(("hub", networks.hub(n, 200)) for n in (150, 2000)),
    ]
    for X in (X for name, X in real(args).items() if "tcga" in name):
        cases += [("as TCGA", networks.like(np.vstack(X), n)) for n in (150, 5000)]
    for name, draw in cases:
        rng, runs = np.random.default_rng(3), []
        for X, rewired in (draw(rng) for _ in range(max(args.scans // 5, 1))):
            n, p = X[0].shape
            both = [cs.nodewise_scan(*X, **options) for options in ({}, LOCAL)]
            runs.append([networks.score(set(scan.rejected), rewired) for scan in both])
        cells = [f"{found:.2f}, {false:.2f}" for found, false in np.mean(runs, axis=0)]
        yield [name, str(n), str(p), *cells]


def edges(args: argparse.Namespace) -> Table:
    """Twenty of a chain's edges change: recall, and the false discovery rate at 0.1."""
    yield ["sketches", "family-wise", "bh"]
    for name, options in (("default", {}), ("robust", {"method": "robust"}), ("local", LOCAL)):
        runs = []
        for seed in range(max(args.scans // 2, 1)):
            net = cs.simulate.network(250, 250, 100, n_edges=20, change=0.45, rng=seed)
            scan, runs = cs.nodewise_scan(net.X1, net.X2, **options), [*runs, []]
            for correction in ("bonferroni", "bh"):
                ends = scan.edges(0.1, correction=correction)[["node", "partner"]].to_numpy()
                true = sum(tuple(sorted(pair)) in net.edges for pair in ends)
                runs[-1].append([true / len(net.edges), (len(ends) - true) / max(len(ends), 1)])
        yield [name, *(f"{found:.2f}, {rate:.3f}" for found, rate in np.mean(runs, axis=0))]


STUDIES = {
    study.__name__: study
    for study in (level, planted, gaussian, subjects, local_level, local_power, edges)
}
