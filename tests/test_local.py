"""Local sketches."""

import functools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import compsket_xp as cs
from bench.fixtures import networks, nulls
from compsket_xp._fit import local

from . import oracles, score_oracle
from .conftest import shared_file
from .oracles import close
from .test_robust import agrees

LOCAL = {"neighbors": "auto"}
WIDE = cs.simulate.network(150, 130, 400, n_edges=2, change=0.9, rng=0)


def pairs(edges):
    return sorted(tuple(sorted(pair)) for pair in edges[["node", "partner"]].to_numpy())


@pytest.mark.parametrize("neighbors", ["auto", 3])
def test_scan(xp, neighbors):
    X = oracles.samples()
    found = score_oracle.local_scan(*X, neighbors)
    truth, scan = found.fits, cs.nodewise_scan(*xp(*X), neighbors=neighbors)
    agrees(scan, found.summary)
    order = oracles.lasso_order(truth[0].W, truth[0].z)[0]
    assert scan.partners(4, nodes=[0]) == {0: [k + 1 for k in order[:4]]}
    assert scan.settings["mean_neighbors"] == round(np.mean([len(t.neighbors) for t in truth]), 2)
    assert "assume a sparse shared network" in repr(scan)


@pytest.mark.parametrize("factor", [1 / 4, 4])
def test_samples_on_different_scales(factor):
    X1, X2 = oracles.samples()
    scan = cs.nodewise_scan(X1 * factor, X2, **LOCAL)
    agrees(scan, score_oracle.local_scan(X1 * factor, X2).summary)
    parts = X1[:, 1:] * factor, X2[:, 1:], X1[:, 0] * factor, X2[:, 0]
    weight = oracles.on_one_scale(*parts[:2])
    truth = score_oracle.local(parts[0] * weight, parts[1], parts[2] * weight, parts[3])
    close(cs.sparse_test(*parts, **LOCAL).statistic, truth.top)
    edges = cs.nodewise_scan(WIDE.X1 * factor, WIDE.X2, **LOCAL).edges()
    assert pairs(edges) == WIDE.edges
    close(edges["difference"], 0.9, 0.2)


def test_a_small_wide_sample_is_not_overfitted():
    rng = np.random.default_rng(0)
    draws = (np.split(rng.standard_normal((220, 60)), [20]) for _ in range(20))
    assert sum(cs.nodewise_scan(5 * X1, X2, **LOCAL).reject.any() for X1, X2 in draws) <= 3


@pytest.mark.parametrize("neighbors", ["auto", 0, 2])
def test_responses_with_more_features_than_rows(neighbors):
    rng = np.random.default_rng(0)
    X1, X2 = rng.standard_normal((50, 150)), rng.standard_normal((60, 150))
    Y1, Y2 = (X[:, [5]] * 2 + X[:, [9]] + rng.standard_normal((len(X), 2)) for X in (X1, X2))
    Y2[:, 1] += 3 * X2[:, 70]
    result = cs.sparse_test(X1, X2, Y1, Y2, neighbors=neighbors)
    truth = [score_oracle.local(X1, X2, Y1[:, i], Y2[:, i], neighbors) for i in (0, 1)]
    close(result.statistic, [test.top for test in truth])
    close(result.log_pvalue, np.log([test.pvalue for test in truth]), 1e-6)
    assert result.reject.tolist() == [False, True]
    assert result.partners(3)[1] == oracles.lasso_order(truth[1].W, truth[1].z)[0][:3]


def test_edges_effects_and_plots():
    scan = cs.nodewise_scan(WIDE.X1, WIDE.X2, **LOCAL)
    edges = scan.edges()
    assert (scan.rejected, pairs(edges)) == (WIDE.rewired, WIDE.edges)
    assert (edges["sign"] == 1).all()
    close(edges["difference"], 0.9, 0.2)
    for row in edges.itertuples():
        own = [np.corrcoef(X[:, row.node], X[:, row.partner])[0, 1] for X in (WIDE.X1, WIDE.X2)]
        close([row.correlation_1, row.correlation_2], own)
    assert sorted(np.argsort(-scan.effect)[:4]) == WIDE.rewired
    assert np.median(scan.effect) == 0
    assert len(cs.plots.network(scan).lines) >= 2


@pytest.mark.parametrize("how", ["sparse", "limit", "nodes", "float32 for speed"])
def test_the_same_however_it_is_run(how, monkeypatch):
    X, nodes = (WIDE.X1, WIDE.X2), [300, 7] if how == "nodes" else slice(None)
    truth = cs.nodewise_scan(*X, **LOCAL)
    monkeypatch.setattr(local, "LARGE", 0 if "float32" in how else local.LARGE)
    options = {"limit": {"memory_limit": "12MB"}, "nodes": {"nodes": nodes}}.get(how, {})
    scan = cs.nodewise_scan(*map(sparse.csr_array, X) if how == "sparse" else X, **LOCAL, **options)
    close(scan.log_pvalue, truth.log_pvalue[nodes], 1e-3 if "float32" in how else 1e-9)


def test_memory_is_not_quadratic(monkeypatch):
    monkeypatch.setattr(local, "_BLOCK", 2**17)
    data = cs.simulate.network(20, 20, 2000, rng=0)
    tracemalloc.start()
    cs.nodewise_scan(data.X1, data.X2, **LOCAL)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000**2


def test_edges_of_many_rows_keep_to_the_memory_limit():
    X1, X2 = np.random.default_rng(0).standard_normal((2, 2000, 100))
    X1[:, 1::2] += X1[:, ::2]
    scan = cs.nodewise_scan(X1, X2, neighbors=15, memory_limit="45MB")
    tracemalloc.start()
    edges = scan.edges()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(edges) >= 50
    assert peak < 45e6


def test_covariates():
    X, rng = oracles.samples(), np.random.default_rng(1)
    Z = [rng.standard_normal((len(x), 1)) for x in X]
    mixed = [x + z * rng.standard_normal(12) for x, z in zip(X, Z, strict=True)]
    both = [cs.nodewise_scan(*rows, covariates=Z, **LOCAL).pvalue for rows in (X, mixed)]
    close(*both, 1e-7)


def test_subjects():
    X, ids = nulls.donors((5, 5), np.random.default_rng(0), change=0.5)
    scan = cs.nodewise_scan(*X, subjects=ids, rng=0, **LOCAL)
    assert (scan.rejected, pairs(scan.edges())) == ([0, 1], [(0, 1)])


def test_columns_that_cannot_be_tested():
    X = [np.column_stack([x, x[:, 3], np.ones(len(x))]) for x in oracles.samples()]
    with pytest.warns(cs.CompsketWarning, match="3, 12 .its neighbours fit it exactly"):
        scan = cs.nodewise_scan(*X, **LOCAL)
    assert scan.status[[3, 12, 13]].tolist() == ["exact_fit", "exact_fit", "constant"]
    assert np.isnan(scan.pvalue).sum() == np.isnan(scan.effect).sum() == 3


@pytest.mark.parametrize("decimals", [1, 3, 20])
def test_a_constraint_among_the_neighbours_is_not_passed_over(decimals):
    X = np.random.default_rng(0).standard_normal((2, 1000, 12)) * 2
    X = (X - X.mean(axis=-1, keepdims=True)).round(decimals)
    with pytest.warns(cs.CompsketWarning) as caught:
        cs.nodewise_scan(*X, **LOCAL)
    assert "12 node(s) fit them almost exactly" in str([w.message for w in caught])


def test_the_exact_sketch_names_the_ways_out():
    with pytest.raises(ValueError, match='neighbors="auto"'):
        cs.nodewise_scan(WIDE.X1, WIDE.X2, method="analytic")
    some, fewer = ((WIDE.X1[:, :p], WIDE.X2[:, :p]) for p in (150, 130))
    assert 'method="robust" then has far more power' in repr(cs.nodewise_scan(*some))
    assert "far more power" not in repr(cs.nodewise_scan(*fewer))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"neighbors": "few"}, '"auto" or a whole number'),
        ({"neighbors": 200}, "neighbors=92 or fewer"),
        ({"neighbors": 2, "test": "dense"}, "serves the sparse test"),
        ({"neighbors": 2, "method": "analytic"}, "robust p-values"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        cs.nodewise_scan(WIDE.X1, WIDE.X2, **options)


@pytest.mark.slow
def test_recall_and_level():
    """bench/rates/levels.py measures both more finely."""
    rng, draw = np.random.default_rng(0), networks.chain(150, 200)
    runs = [draw(rng) for _ in range(20)]
    scores = [networks.score(set(cs.nodewise_scan(*X, **LOCAL).rejected), true) for X, true in runs]
    recall, false = np.mean(scores, axis=0)
    assert recall >= 0.8 and false <= 0.2
    rows = np.vstack(nulls.real(shared_file(oracles.TCGA)))[::3]
    scans = (cs.nodewise_scan(*nulls.split(rows, 0.3, rng), **LOCAL) for _ in range(60))
    assert sum(scan.reject.any() for scan in scans) <= 7


def test_command_line(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("wide.npz", X1=WIDE.X1, X2=WIDE.X2)
    assert "--neighbors auto" in cli("scan", "wide.npz", "--method", "analytic")[2]
    line = "scan wide.npz --neighbors auto --effect --out o.csv --report r.html --edges e.csv"
    status, out, _ = cli(*line.split(), "--edges-correction", "bh")
    assert status == 0 and "4 of 400 nodes" in out and "Overall: p = " in out
    assert pairs(pd.read_csv("e.csv")) == WIDE.edges
    assert sorted(pd.read_csv("o.csv").nlargest(4, "effect")["node"]) == WIDE.rewired
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "<button>effect</button>" in page and "sparse shared network" in page


@pytest.mark.parametrize("shared_design", [False, True])
def test_each_design_of_a_batch_has_its_own_neighbours(shared_design):
    each = [cs.simulate.regressions(40, 30, 80, k=1, rho=3, rng=i).data for i in range(4)]
    each = [(*each[0][:2], *own[2:]) for own in each] if shared_design else each
    data = [np.reshape(x, (2, 2, *x[0].shape)) for x in zip(*each, strict=True)]
    data = [x[:1, :1] if shared_design and i < 2 else x for i, x in enumerate(data)]
    test = functools.partial(cs.sparse_test, neighbors=3, serial=False)
    found, alone = test(*data), [test(*own) for own in each]
    close(found.log_pvalue, np.reshape([own.log_pvalue for own in alone], (2, 2)))
    assert found.partners(2)[1][0] == alone[2].partners(2) and len(found.to_frame()) == 4
