"""False hits and recall of each method, on real rows and on simulated ones."""

import argparse
from collections.abc import Iterator

import numpy as np

import compsket_xp as cs
from bench.fixtures import embeddings, nulls
from bench.fixtures.nulls import Pair

Table = Iterator[list[str]]
FEWEST_ROWS = 4  # of a sample: the default scan refuses fewer
GAUSSIAN = [(200, 200, 100), (340, 60, 100), (100, 100, 150), (2000, 500, 20)]
SIZES = {  # the rows of each subject, in each group
    "10 of 40, against 10 of 40": ([40] * 10, [40] * 10),
    "20 of 20, against 5 of 100": ([20] * 20, [100] * 5),
    "4 of 15, against 12 of 75": ([15] * 4, [75] * 12),
    "12 of 10, against 12 of 70": ([10] * 12, [70] * 12),
    "8 of 50 and 20 of 1, against 8 of 50": ([50] * 8 + [1] * 20, [50] * 8),
}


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
    """The share of scans with any hit."""
    yield ["data", "null", "analytic", "robust"]
    draws = [
        (name, *null) for name, X in real(args).items() for null in nulls.from_real(*X).items()
    ]
    for name, null, draw in draws + [("simulated", *null) for null in nulls.UNEQUAL.items()]:
        rng, runs = np.random.default_rng(0), []
        for X in (draw(rng) for _ in range(args.scans)):
            if min(map(len, X)) >= FEWEST_ROWS:
                both = (cs.nodewise_scan(*X, method=method) for method in ("analytic", "robust"))
                runs.append([scan.reject.any() for scan in both])
        yield [name, null, *(means(runs) if runs else ["", "refused"])]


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
    """Three edges of ``simulate.network`` change."""
    yield ["n1, n2, p", "recall: analytic", "default", "a single test chose analytic"]
    for shape in GAUSSIAN:
        runs = []
        for seed in range(args.scans):
            net = cs.simulate.network(*shape, n_edges=3, rng=2 * seed + 3)
            both = (cs.nodewise_scan(net.X1, net.X2, method=m) for m in ("analytic", "auto"))
            single = cs.sparse_test(*cs.simulate.regressions(*shape, rho=seed % 3, rng=seed).data)
            recalls = [recall(scan, set(net.rewired)) for scan in both]
            runs.append([*recalls, single.settings["method"] == "analytic"])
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


def subject_sizes(args: argparse.Namespace) -> Table:
    """Real rows are dealt to subjects at random: false hits, and the recall of three new edges."""
    yield [
        "data",
        "subjects and their rows",
        "scan",
        "correlations",
        "network",
        "the scan's recall",
    ]
    calls = cs.nodewise_scan, cs.correlation_scan, cs.network_test
    for name, X in real(args).items():
        for design, sizes in SIZES.items():
            if len(rows := np.vstack(X)[:, :50]) < sum(map(sum, sizes)):
                continue
            rng, runs = np.random.default_rng(3), []
            for _ in range(args.scans):
                null, ids = nulls.of_sizes(*sizes, rng, rows)
                options = {"subjects": ids, "n_permutations": 99, "rng": rng, "counts": False}
                changed, nodes = nulls.plant(null, 0.8, rng)
                runs.append([np.any(call(*null, **options).reject) for call in calls])
                runs[-1].append(recall(cs.nodewise_scan(*changed, **options), nodes))
            yield [name, design, *means(runs)]


def edges(args: argparse.Namespace) -> Table:
    """Twenty of a chain's edges change: recall, and the false discovery rate at 0.1."""
    yield ["method", "family-wise", "bh"]
    for name, options in (("default", {}), ("analytic", {"method": "analytic"})):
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
    study.__name__: study for study in (level, planted, gaussian, subjects, subject_sizes, edges)
}
