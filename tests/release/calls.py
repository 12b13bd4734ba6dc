"""A seeded grid of public calls, each reduced to plain values. It uses the public surface alone."""

import contextlib
import dataclasses
import io
import itertools
import json
import runpy
import sys
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import anndata
import numpy as np
import pandas as pd
import torch
from scipy import sparse

import compsket_xp as cs
from bench.fixtures import choices

rng = np.random.default_rng(0)
NETWORK = cs.simulate.network(90, 70, 6, n_edges=1, change=0.9, rng=1)
X = NETWORK.X1, NETWORK.X2
WIDE = cs.simulate.network(20, 18, 24, n_edges=1, change=0.9, rng=2)
PAIR = cs.simulate.regressions(40, 30, 8, k=2, rho=[0, 1.5], rng=3).data
BATCH = cs.simulate.regressions(20, 24, 30, k=1, rho=4, batch=2, rng=4).data
Z = rng.standard_normal((90, 2)), rng.standard_normal((70, 2))
SITE = rng.integers(3, size=160)
TABLE = pd.DataFrame(np.vstack(X), columns=list("abcdef")).assign(group=["u"] * 90 + ["v"] * 70)
SITED = TABLE.assign(site=[f"s{i}" for i in SITE])
DONOR = np.arange(160) // 10
COUNTS = rng.poisson(rng.gamma(8, 4, 12), (160, 12))
AWKWARD = [np.column_stack([x, x[:, 2], np.ones(len(x))]) for x in X]
TESTS = ("sparse", "dense", "adaptive")
METHODS = {
    "analytic": {"method": "analytic"},
    "paper": {"method": "paper"},
    "permutation": {"method": "permutation", "n_permutations": 39, "rng": 5},
}
SHARED_OPTIONS = {
    "uncentred": {"center": False},
    "sigma": {"sigma": 1.1},
    "ranks": {"transform": "rank"},
    "alpha": {"alpha": 0.3},
    "float32": {"dtype": "float32"},
    "memory limit": {"memory_limit": "200kB", "progress": False},
}
COMMANDS = [
    "scan t.csv --group group --no-check",
    "scan t.csv --groupby group --groups v u --method analytic --check --seed 1",
    "scan u.csv v.csv --method paper --no-center --omega 1 --tau 4 --no-check",
    "scan t.csv --group group --test dense --correction by --alpha 0.2 --no-check",
    "scan t.csv --group group --test adaptive --transform rank --mann-whitney --no-check",
    "scan s.csv --group group --method permutation --n-permutations 39 --rng 2 --strata site",
    "scan s.csv --group group --method analytic --covariates site --nodes a c --no-check",
    "scan s.csv --group group --method analytic --ignore site --top 4 --sigma 1 --no-check",
    "scan t.parquet --group group --method analytic --stream --min-variance 1.6",
    "scan t.csv --group group --method analytic --backend torch --device cpu --no-check",
    "test t.csv --group group --response c",
    "test u.csv v.csv --response c d --test adaptive --method paper --partners 2",
    "test t.csv --group group --response a --test dense --method permutation --rng 3",
    "test t.csv --group group --response c --test chow",
    # 28d2db2:
    "scan t.csv --group group --method robust --effect --edges e.csv --edges-correction bh",
    "scan d.csv --group group --subjects donor --rng 0",
    "scan g.csv --features-in-rows --sample-sheet sheet.csv --group group --no-check",
    "test d.csv --group group --response c --subjects donor --rng 0",
    # 5920ba3:
    "scan d.csv --by donor --by-kind number --ignore group",
    "scan s.csv --by site --ignore group --serial",
    "scan t.csv --group group --serial --network-test",
]


def plain(x):
    """Lists, dicts, text and numbers, with None for NaN."""
    if isinstance(x, cs.ScanResult | cs.TestResult):
        found = {"table": x.to_frame(), "settings": x.settings, "partners": x.partners(3)}
        found["array"] = [type(x.statistic).__name__, str(x.statistic.dtype), x.statistic.shape]
        if isinstance(x, cs.ScanResult):
            return plain(found | {"edges": x.edges(), "rejected": x.rejected})
        return plain(found | {"feature_status": x.feature_status})
    if isinstance(x, cs.Sketch):  # only inner products are free of the basis
        return plain({"Wz": x.W.T @ x.z, "shape": x.W.shape, "features": x.features})
    if isinstance(x, pd.DataFrame):
        return plain(x.to_dict("list"))
    if dataclasses.is_dataclass(x) or hasattr(x, "_asdict"):
        return plain(x._asdict() if isinstance(x, tuple) else vars(x))
    if isinstance(x, dict):
        return {str(key): plain(value) for key, value in x.items()}
    if isinstance(x, list | tuple):
        return [plain(item) for item in x]
    if hasattr(x, "tolist"):
        return plain(x.tolist())
    if isinstance(x, float):
        return float(f"{x:.11g}") if np.isfinite(x) else None
    return x


def run_command(line):
    """What the command line prints. It runs in the current folder, and leaves its inputs there."""
    TABLE.to_csv("t.csv", index=False)
    TABLE.to_parquet("t.parquet", index=False)
    SITED.to_csv("s.csv", index=False)
    TABLE.assign(donor=DONOR).to_csv("d.csv", index=False)
    named = TABLE.rename(index="s{}".format)
    named.drop(columns="group").T.to_csv("g.csv")
    named[["group"]].to_csv("sheet.csv")
    for name, rows in TABLE.groupby("group"):
        rows.drop(columns="group").to_csv(f"{name}.csv", index=False)
    printed = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["compsket-xp", *line.split()]),
        contextlib.redirect_stdout(printed),
    ):
        try:
            runpy.run_module("compsket_xp", run_name="__main__")
        except SystemExit as stop:
            assert not stop.code, line
    return printed.getvalue()


def _command(line):
    run_command(f"{line} --out out.json")
    stored = json.loads(Path("out.json").read_text())
    table = pd.DataFrame(stored["rows"])
    return {"table": table, "settings": stored["settings"]}


def _cells():
    obs = SITED[["group", "site"]].rename(index=str)
    cells = anndata.AnnData(sparse.csr_matrix(COUNTS), obs)
    cells.layers["root"] = np.sqrt(COUNTS)
    cells.var["symbol"] = list("ABCDEFGHIJKL")
    return cells


def annotated():
    """An AnnData with the results of a scan and of several."""
    obs = SITED[["group", "site"]].rename(index=str)
    data = anndata.AnnData(np.vstack(X), obs, pd.DataFrame(index=list("abcdef")))
    cs.nodewise_scan(data, groupby="group", method="analytic", key_added="scan")
    cs.scan_groups(data, "group", within="site", method="analytic", key_added="within")
    return data


def _by_method(method):
    """The calls that are made with each method."""
    scan = partial(cs.nodewise_scan, **method)
    for test in TESTS:
        single = partial(getattr(cs, f"{test}_test"), **method)
        yield f"scan, {test}", partial(scan, *X, test=test)
        yield f"scan, {test}, sigma", partial(scan, *X, test=test, sigma=1.1)
        yield f"test, {test}", partial(single, *PAIR)
        yield f"test, {test}, sigma", partial(single, *PAIR, sigma=[0.9, 1.1])
        yield f"test, {test}, batch", partial(single, *BATCH)
    single = partial(cs.sparse_test, **method)
    for name, options in SHARED_OPTIONS.items():
        yield f"scan, {name}", partial(scan, *X, **options)
        yield f"test, {name}", partial(single, *PAIR, **options)
    yield "scan, wide", partial(scan, WIDE.X1, WIDE.X2)
    yield "scan, covariates", partial(scan, *X, covariates=Z)
    yield "scan, nodes", partial(scan, *X, nodes=[4, 2])
    yield "scan, awkward columns", partial(scan, *AWKWARD)
    yield "scan, torch", partial(scan, *map(torch.tensor, X))
    yield "test, covariates", partial(single, *PAIR, covariates=(Z[0][:40], Z[1][:30]))
    yield "test, awkward columns", partial(single, *AWKWARD, Z[0][:, 0], Z[1][:, 0])


def _others():
    scan, shuffled = partial(cs.nodewise_scan, method="analytic"), METHODS["permutation"]
    for correction in ("bonferroni", "bh", "by", "none"):
        yield correction, partial(scan, *X, correction=correction)
        yield f"{correction}, shuffled", partial(scan, *X, correction=correction, **shuffled)
    yield "default scan", partial(cs.nodewise_scan, *X)
    yield "default test", partial(cs.sparse_test, *PAIR)
    thresholds = {"method": "paper", "omega": 1, "tau": 3, "eta": 60}
    yield "thresholds, scan", partial(cs.nodewise_scan, *X, test="adaptive", **thresholds)
    yield "thresholds, test", partial(cs.adaptive_test, *PAIR, **thresholds)
    large = cs.simulate.regressions(30, 30, 40, k=3, rho=[30] * 6, rng=6).data
    yield "fallback", partial(cs.adaptive_test, *large, method="paper")
    yield "strata, scan", partial(scan, SITED, groupby="group", strata="site", **shuffled)
    yield "strata, test", partial(cs.sparse_test, *PAIR, strata=SITE[:70], **shuffled)
    yield "frame", partial(scan, SITED, groupby="group", covariates="site", mann_whitney=True)
    yield "reference", partial(scan, TABLE, groupby="group", groups="v", reference="u", top=4)
    yield "counts", lambda: scan(_cells(), groupby="group", log_normalize=True, top=6)
    yield "layer", lambda: scan(_cells(), groupby="group", layer="root", min_variance=0.25)
    sites = SITED.drop(columns="group")
    yield "groups", partial(cs.scan_groups, sites, "site", method="analytic")
    yield "moments", lambda: cs.nodewise_scan(*(cs.Moments().update(x) for x in X))
    yield "unequal variances", partial(scan, X[0], 3 * X[1])
    yield "heavy tails", partial(scan, X[0] ** 3, X[1] ** 3)
    yield "large means", partial(scan, X[0] + 1e6, X[1] + 1e6, center=False, dtype="float64")
    yield "edges at 0.9", lambda: scan(*X).edges(0.9)
    yield "node's sketch", lambda: scan(*X).sketch(2)
    yield "sketch", partial(cs.sketch, *PAIR)
    yield "chow", partial(cs.chow_test, *PAIR)
    check = partial(cs.shuffle_check, method="analytic", alpha=0.5, n_shuffles=8, rng=7)
    yield "shuffle check, scan", partial(check, *X)
    yield "shuffle check, test", partial(check, *PAIR, test="dense")
    yield "core, scan", partial(cs.core.scan_statistics, *X)
    yield "core, regressions", partial(cs.core.regression_statistics, *PAIR)
    yield "simulate", lambda: [cs.simulate.network(2, 2, 4, n_edges=1, rng=0), PAIR[2][:3]]
    for name in ("nu", "power"):
        yield name, partial(getattr(cs.planning, name), 300, 200, 100, 3, 0.5)
    yield "detection limits", partial(cs.planning.detection_limits, 300, 200, 100, 3)
    yield "effective sample size", partial(cs.planning.effective_sample_size, 300, 200, 100)
    yield "sample size", partial(cs.planning.sample_size, 100, 3, 0.5)


def _watched():
    layer, moments = torch.nn.Identity(), cs.Moments()
    with cs.watch(layer, pool="mean") as seen, cs.watch(layer, pool="last", into=moments):
        layer(torch.tensor(X[0]).reshape(30, 3, 6))
    return {"rows": seen.rows[:2], "mean": moments.mean}


def _of_28d2db2():
    scan, single = partial(cs.nodewise_scan, *X), partial(cs.sparse_test, *PAIR)
    yield from ((f"robust {what}", call) for what, call in _robust())
    yield "auto, heavy tails", partial(cs.nodewise_scan, X[0] ** 3, X[1] ** 3, method="auto")
    donors = {"subjects": DONOR, "n_permutations": 99, "rng": 1}
    for test in TESTS:
        yield f"subjects, {test}", partial(scan, test=test, **donors)
    yield "subjects, test", partial(single, **donors | {"subjects": np.arange(70) // 5})
    yield "subjects, paired", partial(scan, subjects=np.arange(160) % 7, mann_whitney=True, rng=1)
    yield "subjects, strata", partial(scan, strata=DONOR % 2, transform="rank", **donors)
    yield "constraint", partial(cs.nodewise_scan, *(x - x.mean(1, keepdims=True) for x in X))
    exact = partial(scan, method="analytic")
    yield "effect", lambda: {"effect": exact().effect, "overall": exact().overall}
    yield "edges, bh", lambda: exact().edges(0.9, correction="bh")
    yield "backend", partial(scan, backend="torch", device="cpu")
    yield "batches", lambda: cs.nodewise_scan(*(np.split(x, 2) for x in X))
    yield "labels of rows", partial(cs.nodewise_scan, np.vstack(X), groupby=TABLE["group"])
    yield (
        "symbols",
        lambda: cs.nodewise_scan(
            _cells(), groupby="group", layer="root", gene_symbols="symbol", method="analytic"
        ),
    )
    yield "watch", _watched


def _of_choices(call):
    """Heavy tails, with one edge that differs."""
    generator = np.random.default_rng(8)
    pair = [generator.standard_t(5, (64, 5)) for _ in range(2)]
    pair[0][:, -1] += pair[0][:, 0]
    options = choices.options(call, (64, 64), generator)
    if choices.NUMBER in call or choices.GROUPS in call:  # the changelog's upgrade step
        options |= {"shape": "trend"} if choices.NUMBER in call else {"by_kind": "category"}
    result = choices.run(call, *pair, options)
    if isinstance(result, cs.SourcesResult | cs.ChangeResult | cs.CorrelationResult):
        return {"table": result.to_frame(), "method": "robust"}
    found = {"statistic": result.statistic, "pvalue": result.pvalue, "reject": result.reject}
    found["method"] = result.settings.get("method")
    if isinstance(result, cs.ScanResult):
        found |= {"edges": result.edges(), "effect": result.effect}
    return found


def _of_5920ba3():
    for call in choices.calls():
        yield f"choices: {', '.join(call)}", partial(_of_choices, call)
    sites, scan = SITED.drop(columns="group"), partial(cs.nodewise_scan, *X)
    for transform in ("rank", "zscore"):
        yield f"rest, {transform}", partial(cs.scan_groups, sites, "site", transform=transform)
    yield "rest, shuffled", partial(cs.scan_groups, sites, "site", **METHODS["permutation"])
    yield "subjects, few covariates", partial(scan, subjects=DONOR // 3 * 2 + (DONOR > 8), **FEW)
    yield "copies", partial(cs.nodewise_scan, *(np.vstack([x, x[::3]]) for x in X))


def _robust():
    return (pair for pair in _by_method({"method": "robust"}) if not UNROBUST & {*pair[0].split()})


FEW = {"covariates": Z, "transform": "zscore", "rng": 0}
UNROBUST = {"sigma", "dense", "dense,", "adaptive", "adaptive,"}
CALLS = dict(
    itertools.chain(
        ((f"{name} {what}", call) for name, m in METHODS.items() for what, call in _by_method(m)),
        _others(),
        _of_28d2db2(),
        _of_5920ba3(),
        ((line, partial(_command, line)) for line in COMMANDS),
    )
)


def answer(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.CompsketWarning)
        return plain(CALLS[name]())
