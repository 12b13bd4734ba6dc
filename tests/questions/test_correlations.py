"""The scan of plain correlations."""

import itertools

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import compsket_xp as cs
from bench.fixtures import nulls

from .. import oracles
from .. import question_oracles as literal
from ..conftest import shared, shared_file
from ..oracles import close, host


def samples(n1=50, n2=35, p=12):
    rng = np.random.default_rng(0)
    X1, X2 = (rng.exponential(size=(n, p)) + rng.exponential(size=(n, 1)) for n in (n1, n2))
    X2[:, :3] = X2[:, :3] / 2 - X2[:, 3:4]
    return X1, X2


@pytest.mark.parametrize("shape", [(50, 35, 12), (14, 11, 30), (45, 40, 90)])
def test_scan(xp, shape):
    X = samples(*shape)
    Z = list(map(literal.normal_scores, X))
    ratios, found = literal.correlation_ratios(*Z), cs.correlation_scan(*xp(*X))
    close(found.statistic, ratios)
    tails = literal.correlation_tails(*Z, ratios)
    assert np.all(np.abs(host(found.pvalue) - tails) < 0.15 * tails + 1e-3, where=tails < 0.25)


def test_pairs_and_edges(xp):
    X = samples()
    Z, found = list(map(literal.normal_scores, X)), cs.correlation_scan(*xp(*X))
    every = found.pairs().sort_values(["node", "partner"])
    pairs = list(itertools.combinations(range(12), 2))
    assert list(zip(every["node"], every["partner"], strict=True)) == pairs
    t, pvalue = np.transpose([literal.correlation_pair(*Z, *pair) for pair in pairs])
    close(every[["statistic", "pvalue"]].to_numpy().T, [t, pvalue])
    close(every["pvalue_adjusted"], stats.false_discovery_control(pvalue))
    close(every["correlation_2"], np.corrcoef(Z[1].T)[np.triu_indices(12, 1)])
    edges = found.edges()
    named = {frozenset(pair) for pair in zip(edges["node"], edges["partner"], strict=True)}
    passing = {
        frozenset(pair)
        for pair, p in zip(pairs, every["pvalue_adjusted"], strict=True)
        if p <= 0.05
    }
    assert {frozenset((j, 3)) for j in range(3)} <= named <= passing and len(named) == len(edges)
    strict = found.edges(correction="bonferroni")
    close(strict["pvalue_adjusted"], 66 * strict["pvalue"])


def test_covariates_nodes_and_other_inputs():
    X, rng = samples(), np.random.default_rng(1)
    Z = [rng.standard_normal((len(x), 2)) for x in X]
    ratios = literal.correlation_ratios(*map(literal.normal_scores, X, Z), fitted=2)
    close(cs.correlation_scan(*X, covariates=Z, nodes=[7, 2]).statistic, ratios[[7, 2]])
    assert len(cs.correlation_scan(*X, nodes=[7, 2]).pairs()) == 21
    truth = cs.correlation_scan(*X).pvalue
    for form in (sparse.csr_array, da.from_array, pd.DataFrame, np.exp):
        close(cs.correlation_scan(*map(form, X)).pvalue, truth)
    with pytest.warns(cs.CompsketWarning, match="constant in one sample"):
        found = cs.correlation_scan(np.c_[np.ones(50), X[0]], np.c_[X[1][::-1, 0], X[1]])
    close(found.pvalue, [np.nan, *truth], nan=True)
    assert found.rejected == [1 + j for j in cs.correlation_scan(*X).rejected]


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("paired", [False, True])
def test_subjects(xp, paired):
    X = samples(60, 60, 5)
    ids = np.arange(60) // 12, np.arange(60) // 12 + 5 * (not paired)
    R = np.array([np.corrcoef(literal.normal_scores(x).T) for own in X for x in np.split(own, 5)])
    found = cs.correlation_scan(*xp(*X), subjects=ids, correction="none")
    rows = np.delete(R[:, 0], 0, axis=1)
    if paired:
        K = (rows[:5] - rows[5:]) @ (rows[:5] - rows[5:]).T * (1 - np.eye(5))
        null = [s @ K @ s / np.sqrt(2 * np.sum(K**2)) for s in itertools.product((1, -1), repeat=5)]
    else:
        sides = map(list, itertools.combinations(range(10), 5))
        null = [oracles.chen_qin(rows[own], np.delete(rows, own, axis=0)) for own in sides]
    close(
        [host(found.statistic)[0], host(found.pvalue)[0]],
        [null[0], np.mean(null >= null[0] - 1e-9)],
    )
    z = np.split(np.arctanh(R[:, 0, 3]), 2)
    test = stats.ttest_rel(*z) if paired else stats.ttest_ind(*z, equal_var=False)
    close(found.pairs().query("node == 0 and partner == 3")[["statistic", "pvalue"]].iloc[0], test)


def test_what_it_cannot_take():
    X = samples(200, 200)
    with pytest.raises(ValueError, match="independent"):
        cs.correlation_scan(*X, serial=True)
    with pytest.raises(ValueError, match="needs the rows"):
        cs.correlation_scan(*(cs.Moments().update(x) for x in X))
    with pytest.raises(ValueError, match="needs 5 in sample 2, which has 4"):
        cs.correlation_scan(X[0], X[1][:4])
    with pytest.raises(MemoryError, match="The scan of correlations"):
        cs.correlation_scan(*X, memory_limit="100kB")
    with pytest.raises(ValueError, match="false hits: neighbouring rows"):
        cs.correlation_scan(*(nulls.autoregressive(x, 0.7) for x in X))
    with pytest.raises(ValueError, match=r"false hits: .* rows repeat others"):
        cs.correlation_scan(*(np.tile(x, (2, 1)) for x in X), serial=False)


def test_tumours():
    X = shared("tcga_brca_luma_vs_basal")
    found = cs.correlation_scan(*X)
    assert len(found.rejected) >= 20 and "plain correlations" in str(found)
    direct = found.edges(scan=cs.nodewise_scan(*X)).query("link == 'direct'")
    assert [{*own} for own in direct[["node", "partner"]].to_numpy()] == [{"CCND1", "CDK6"}]
    drawn = cs.plots.correlations(found, top=5).images[0].get_array()
    top = found.to_frame().nsmallest(5, "rank")["node"]
    close(
        np.sort(drawn[:, -5:], axis=None),
        np.sort(np.corrcoef(literal.normal_scores(X[1][top]).T), axis=None),
    )


def test_the_command(cli, tmp_path):
    path, files = shared_file("tcga_brca_luma_vs_basal"), [tmp_path / f"{x}.csv" for x in "oep"]
    outputs = "--out", files[0], "--edges", files[1], "--pairs", files[2]
    status, out, _ = cli("correlations", path, "--group", "group", *outputs)
    truth = cs.correlation_scan(*shared("tcga_brca_luma_vs_basal"))
    assert status == 0 and "Luminal_A (207 rows)" in out and "compsket-xp scan" in out
    for file, frame in zip(files, (truth.to_frame(), truth.edges(), truth.pairs()), strict=True):
        close(pd.read_csv(file)["pvalue"], frame["pvalue"])


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("counts", [(15, 15), (60, 60), (255, 45)])
def test_rare_features_give_no_false_hits(counts):
    rng, hits = np.random.default_rng(0), []
    for _ in range(10):
        X = rng.standard_normal((sum(counts), 60)) @ (np.eye(60) + 0.6 * np.eye(60, k=1)) > 1.8
        found = cs.correlation_scan(*np.split(X, counts[:1]), serial=False)
        hits.append([found.reject.any(), found.pairs().pvalue_adjusted.min() <= 0.05])
    assert np.all(np.sum(hits, axis=0) <= 1)
