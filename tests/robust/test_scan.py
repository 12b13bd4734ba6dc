"""Robust p-values, and a single test's choice between them and the exact t."""

import warnings

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse, stats

import compsket_xp as cs
from bench.fixtures import nulls
from bench.rates import grid
from compsket_xp.robust import of_nodes

from .. import oracles, score_oracle
from ..conftest import shared, shared_file, stream_by
from ..oracles import close, host

ROBUST = {"method": "robust"}


def skewed(n1=90, n2=60, p=10, seed=0):
    rng = np.random.default_rng(seed)
    X1, X2 = (rng.exponential(size=(n, p)) for n in (n1, n2))
    X2[:, 0] += 1.5 * X2[:, 1]
    return X1, X2 * np.linspace(1, 2, p)


def agrees(result, truth):
    close(result.statistic, truth[0], 1e-7)
    close(np.log(host(result.pvalue)), np.log(truth[1]), 1e-6)


@pytest.mark.parametrize("shape", [(90, 60, 10), (20, 35, 30), (12, 9, 30), (260, 300, 5)])
def test_scan(xp, shape):
    X = skewed(*shape)
    result = cs.nodewise_scan(*xp(*X), **ROBUST)
    agrees(result, score_oracle.scan(*X))
    assert result.settings["method"] == "robust"


def test_batches_of_responses(xp):
    data = cs.simulate.regressions(40, 50, 6, rho=[0, 2], noise="t4", batch=3, rng=0).data
    truth = [
        [score_oracle.single(X1, X2, y1[:, i], y2[:, i]) for i in (0, 1)]
        for X1, X2, y1, y2 in zip(*data, strict=True)
    ]
    agrees(cs.sparse_test(*xp(*data), **ROBUST), np.moveaxis(truth, -1, 0))
    X1, X2, Y1, Y2 = data
    truth = [
        score_oracle.single(X1[0], X2[0], y1[:, 0], y2[:, 0]) for y1, y2 in zip(Y1, Y2, strict=True)
    ]
    one_design = cs.sparse_test(*xp(X1[0], X2[0], Y1[..., :1], Y2[..., :1]), **ROBUST)
    agrees(one_design, np.transpose(truth)[..., None])
    agrees(cs.sparse_test(*xp(X1[0], X2[0], Y1[0, :, 0], Y2[0, :, 0]), **ROBUST), truth[0])


def test_strong_partners_are_freed_from_the_ridge(xp):
    data = cs.simulate.network(150, 120, 20, n_edges=1, coupling=0.48, rng=0)
    agrees(cs.nodewise_scan(*xp(data.X1, data.X2), **ROBUST), score_oracle.scan(data.X1, data.X2))


def test_two_valued_columns():
    X = 1.0 * (np.random.default_rng(0).random((2, 40, 8)) < 0.5)
    agrees(cs.nodewise_scan(*X, serial=False, **ROBUST), score_oracle.scan(*X))


def test_the_other_end_of_an_edge():
    data = cs.simulate.network(70, 70, 20, n_edges=3, change=0.7, rng=3)
    X = data.X1, data.X2
    holm, adjusted = score_oracle.with_other_ends(score_oracle.scan_scores(X))
    assert np.any(adjusted < holm / 2)
    close(np.log(cs.nodewise_scan(*X, **ROBUST).pvalue_adjusted), np.log(adjusted), 1e-6)


def test_a_hub_has_all_of_its_edges_listed():
    X1, X2 = np.random.default_rng(0).standard_normal((2, 3000, 30))
    X2[:, 0] += 0.25 * X2[:, 1:13].sum(axis=1)
    edges = cs.nodewise_scan(X1, X2, **ROBUST).edges()
    assert {*map(frozenset, edges[["node", "partner"]].to_numpy())} >= {
        frozenset({0, k}) for k in range(1, 13)
    }


def test_the_default_takes_more_features_than_rows():
    data = cs.simulate.network(150, 130, 400, n_edges=2, change=0.9, rng=0)
    result = cs.nodewise_scan(data.X1, data.X2)
    assert result.rejected == data.rewired and len(result.edges()) == 2


def test_covariates_ranks_and_nodes():
    X = skewed()
    Z = [np.random.default_rng(1).standard_normal((len(x), 2)) for x in X]
    agrees(cs.nodewise_scan(*X, covariates=Z, **ROBUST), score_oracle.scan(*X, Z=Z))
    data = *(x[:, 1:] for x in X), *(x[:, 0] for x in X)
    agrees(cs.sparse_test(*data, covariates=Z, **ROBUST), score_oracle.single(*data, Z))
    scores = [stats.norm.ppf(stats.rankdata(x, axis=0) / (len(x) + 1)) for x in X]
    agrees(cs.nodewise_scan(*X, transform="rank", **ROBUST), score_oracle.scan(*scores))
    agrees(cs.nodewise_scan(*X, nodes=[7, 0], **ROBUST), score_oracle.scan(*X)[:, [7, 0]])


@pytest.mark.parametrize("method", ["robust", "auto"])
@pytest.mark.parametrize("kept", ["sparse", "limit", "zarr", "dask", "backed", "dask in AnnData"])
def test_wherever_the_rows_are(kept, method, tmp_path, monkeypatch):
    stream_by(monkeypatch, 32)
    X, options = skewed(), {"memory_limit": "9kB"} if kept == "limit" else {}
    obs = pd.DataFrame({"g": ["a"] * 90 + ["b"] * 60}).rename(index=str)
    anndata.AnnData(np.vstack(X), obs).write_h5ad(tmp_path / "t.h5ad")
    given = {
        "sparse": lambda: map(sparse.csr_array, X),
        "limit": lambda: X,
        "zarr": lambda: (zarr.array(x, chunks=(16, 10)) for x in X),
        "dask": lambda: (da.from_array(x, chunks=(25, 4)) for x in X),
        "backed": lambda: [anndata.read_h5ad(tmp_path / "t.h5ad", backed="r")],
        "dask in AnnData": lambda: [anndata.AnnData(da.from_array(np.vstack(X), (40, 10)), obs)],
    }[kept]()
    given = list(given)
    options |= {"groupby": "g"} if len(given) == 1 else {}
    result = cs.nodewise_scan(*given, method=method, **options)
    agrees(result, score_oracle.scan(*X))
    assert result.edges()["statistic"].tolist() == pytest.approx(
        cs.nodewise_scan(*X, **ROBUST).edges()["statistic"].tolist()
    )


def test_large_problems_use_float32_terms(monkeypatch):
    X = skewed(400, 300, 500)
    exact = cs.nodewise_scan(*X, **ROBUST)
    monkeypatch.setattr(of_nodes, "LARGE", 0)
    narrow = cs.nodewise_scan(*X, **ROBUST)
    close(narrow.log_pvalue, exact.log_pvalue, 1e-3)
    assert narrow.settings["route"] == "ridge, float32"
    close(cs.nodewise_scan(*X, dtype="float64").log_pvalue, exact.log_pvalue)


def test_columns_set_aside_and_the_edges_of_the_rest():
    data = cs.simulate.network(700, 600, 30, n_edges=2, change=0.8, rng=0)
    X = [np.column_stack([np.ones(len(x)), x, x[:, 3]]) for x in (data.X1, data.X2)]
    with pytest.warns(cs.CompsketWarning, match="set aside"):
        result = cs.nodewise_scan(*X, **ROBUST)
    assert result.status.tolist() == ["constant", *["ok"] * 30, "dependent"]
    # A copy counts twice in the length of a row, and so moves the weights a little.
    close(result.statistic[1:-1], cs.nodewise_scan(data.X1, data.X2).statistic, 0.05)
    edges = result.edges()
    pairs = sorted(tuple(sorted(pair)) for pair in (edges[["node", "partner"]] - 1).to_numpy())
    assert pairs == data.edges
    assert (edges["sign"] == 1).all()
    close(edges["pvalue_adjusted"] / result.pvalue[edges["node"]], 30, 1e-3)


def test_refusals():
    X = skewed()
    with pytest.raises(ValueError, match="needs the rows themselves, but Moments"):
        cs.nodewise_scan(*(cs.Moments().update(x) for x in X), **ROBUST)
    with pytest.raises(ValueError, match="sigma has no part"):
        cs.nodewise_scan(*X, sigma=1, **ROBUST)


@pytest.mark.parametrize("null", ["labels 15/85", "random signs", *nulls.UNEQUAL])
@pytest.mark.usefixtures("quiet")
def test_default_holds_its_level(null):
    """bench/rates/levels.py runs every null on every file, 200 times."""
    draw = (
        nulls.UNEQUAL.get(null) or nulls.from_real(*nulls.real(shared_file(oracles.TCGA), 60))[null]
    )
    rng = np.random.default_rng(0)
    assert sum(cs.nodewise_scan(*draw(rng)).reject.any() for _ in range(60)) <= 7


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(150, 150, 40), (180, 120, 60), (30, 30, 45)])
def test_a_single_test_keeps_the_exact_t_on_gaussian_data(shape):
    pairs = (cs.simulate.regressions(*shape, rho=seed % 3, rng=seed).data for seed in range(200))
    assert sum(cs.sparse_test(*pair).settings["method"] == "analytic" for pair in pairs) >= 196


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("name", oracles.DATASETS)
def test_default_is_robust_on_real_data_and_says_why(name):
    result = cs.nodewise_scan(*shared(name), counts=False)
    assert result.settings["method"] == "robust"
    assert f"Method: robust, because {result.settings['method_reason']}" in repr(result)
    assert [own for own in result.warnings if "counts=True" not in own] == []


def test_default_for_single_tests():
    X1, X2, y1, y2 = cs.simulate.regressions(400, 300, 10, design="rademacher", rng=0).data
    noise = np.random.default_rng(0).standard_normal(300)
    for y, reason in (
        (y2, "nothing was found"),
        (y2 + noise, "variances differ"),
        (y2 + noise**3, "heavy tails"),
    ):
        assert reason in cs.sparse_test(X1, X2, y1, y).settings["method_reason"]
    assert cs.sparse_test(X1, X2, y1, y2, sigma=1).settings["method_reason"] == "sigma is given"


@pytest.mark.parametrize("seed", range(8))
def test_noise_that_the_fit_absorbs_is_not_taken_for_gaussian(seed):
    rng = np.random.default_rng(seed)
    scale = rng.chisquare(3, (2, 150)) ** -0.5
    X = rng.standard_normal((2, 150, 100)) * scale[..., None]
    y = X @ rng.standard_normal(100) + scale * rng.standard_normal((2, 150))
    assert cs.sparse_test(*X, *y).settings["method"] == "robust"


def test_command_line(cli, tmp_path):
    scan = "scan", shared_file(oracles.SACHS), "--group", "group", "--report", tmp_path / "r.html"
    status, out, _ = cli(*scan)
    assert status == 0
    assert "Method: robust, because" in out
    assert "Shuffled-label check" not in out
    assert "The robust method ran, because" in (tmp_path / "r.html").read_text("utf-8")
    assert "within chance" in cli(*scan[:4], "--check")[1]


@pytest.mark.parametrize(("rows", "wider"), [((200, 190), 0), ((200, 190), 1), ((190, 200), 0)])
def test_samples_on_different_scales_keep_their_power(rows, wider):
    data = cs.simulate.network(*rows, 40, n_edges=2, rng=0)
    X = [data.X1, data.X2]
    X[wider] = 3 * X[wider]
    assert cs.nodewise_scan(*X).rejected == data.rewired


def test_heavier_tails_in_the_smaller_sample():
    rng = np.random.default_rng(0)
    X = rng.standard_t(3, (60, 6)), rng.standard_normal((400, 6))
    agrees(cs.nodewise_scan(*X, **ROBUST), score_oracle.scan(*X))


def test_default_doubts_a_weak_hit_from_a_small_sample():
    rng, hits = np.random.default_rng(0), np.zeros(2)
    for _ in range(150):
        X1, X2 = rng.standard_normal((20, 20)), rng.standard_normal((300, 20))
        y = 1.5 * rng.standard_normal(20), rng.standard_normal(300)
        with warnings.catch_warnings(action="ignore"):
            hits += [cs.sparse_test(X1, X2, *y, method=m).reject for m in ("auto", "analytic")]
    assert hits[0] <= 14 and hits[1] >= 45


def test_z_scores():
    X = skewed()
    found = cs.nodewise_scan(*map(sparse.csr_array, X), transform="zscore", **ROBUST)
    agrees(found, score_oracle.scan(*(stats.zscore(x, ddof=1) for x in X)))


@pytest.mark.parametrize("null", ["heavy tails", "series"])
def test_a_single_test_reads_its_design_too(null):
    """One response shows too little. Rows of one size, or in no order, must not raise the alarm."""
    rng, left = np.random.default_rng(0), {}
    for name in (null, "Gaussian"):
        draws = (grid.kinds()[name].draw(rng) for _ in range(40))
        tests = [cs.sparse_test(a[:, 1:], b[:, 1:], a[:, 0], b[:, 0]) for a, b in draws]
        left[name] = sum(test.settings["method"] == "robust" for test in tests)
    assert left[null] >= 29 and left["Gaussian"] <= 1, left


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("null", ["outliers", "heavy tails"])
def test_a_single_test_doubts_a_hit_on_far_rows(null):
    """The exact t misses its level there, so the result has to say so."""
    rng, call = np.random.default_rng(0), ("single test", 'method="analytic"')
    hit, warned = np.array([grid.false_hit(call, grid.kinds()[null], rng) for _ in range(300)]).T
    assert hit.mean() > 0.05 >= np.mean(hit & ~warned)


def test_a_skewed_design_keeps_the_exact_t_at_its_hits():
    rng, kept = np.random.default_rng(0), []
    for _ in range(40):
        X1, X2 = rng.exponential(size=(2, 100, 10))
        noise = rng.standard_normal((2, 100))
        result = cs.sparse_test(X1, X2, noise[0], noise[1] + 0.6 * X2[:, 0])
        kept.append(result.reject and result.settings["method"] == "analytic")
    assert sum(kept) >= 25


def test_an_ignored_shift_gets_a_note():
    X1, X2, y1, y2 = cs.simulate.regressions(200, 200, 5, rng=0).data
    assert "that was not tested" not in repr(cs.sparse_test(X1, X2, y1, y2))
    assert "that was not tested" in repr(cs.sparse_test(X1, X2, y1, y2 + 10))
