"""The test of the whole network."""

import itertools

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import compsket_xp as cs
from bench.fixtures import nulls
from compsket_xp.backend import linalg
from compsket_xp.permutation import u_statistic

from .. import oracles, question_oracles
from ..conftest import shared, shared_file
from ..oracles import close

IDS = np.repeat(np.arange(9), [12, 20, 9, 15, 11, 14, 18, 10, 11])


def correlations(rows):
    return np.corrcoef(rows.T)[np.triu_indices(rows.shape[1], 1)]


@pytest.mark.parametrize("p", [5, 40])  # by columns, and by rows
def test_against_the_definition(xp, p, monkeypatch):
    monkeypatch.setattr(linalg, "_NARROWEST_PANEL", 2)
    rows = np.vstack(oracles.samples(56, 64, p))
    each = [correlations(rows[subject == IDS]) for subject in range(9)]
    null = [
        oracles.chen_qin(
            [each[i] for i in first], [x for i, x in enumerate(each) if i not in first]
        )
        for first in itertools.combinations(range(9), 4)
    ]
    found = cs.network_test(*xp(rows[:56], rows[56:]), subjects=IDS)
    close([found.statistic, found.pvalue], [null[0], np.mean(null >= null[0] - 1e-9)])


def test_subjects_in_both_groups():
    X, ids = oracles.samples(60, 60, 20), np.arange(60) // 10
    D = np.array([correlations(X[0][ids == i]) - correlations(X[1][ids == i]) for i in range(6)])
    K = D @ D.T * (1 - np.eye(6))
    null = [s @ K @ s / np.sqrt(2 * np.sum(K**2)) for s in itertools.product((1, -1), repeat=6)]
    found = cs.network_test(*X, subjects=(ids, ids))
    close([found.statistic, found.pvalue], [null[0], np.mean(null >= null[0] - 1e-9)])


@pytest.mark.parametrize("p", [4, 30])
def test_a_series_against_the_definition(xp, p, monkeypatch):
    monkeypatch.setattr("compsket_xp.questions.network.series._TRANSFORMED", 500)
    X = [nulls.autoregressive(nulls.seasonal(x, 9, 0.7), 0.6) for x in oracles.samples(63, 77, p)]
    K, first, factor = question_oracles.network_of_series(*X, size=5)
    found = cs.network_test(*xp(*X), serial=True, rng=0)
    assert factor > 1.2
    close(found.statistic, u_statistic.statistics(K, first[None], paired=False)[0] / factor, 1e-7)


def test_inputs_and_covariates():
    X = oracles.samples(60, 50, 200)
    truth = cs.network_test(*X, rng=0).statistic
    for form in (sparse.csr_array, da.from_array, pd.DataFrame):
        close(cs.network_test(*map(form, X), rng=0).statistic, truth)
    Z = [np.random.default_rng(0).standard_normal((len(x), 2)) for x in X]
    found = cs.network_test(*X, covariates=Z, rng=0)
    mixed = [x + 5 * (1 + i) * z[:, :1] for i, (x, z) in enumerate(zip(X, Z, strict=True))]
    close(found.statistic, cs.network_test(*mixed, covariates=Z, rng=0).statistic)


def test_refusals():
    X = oracles.samples()
    with pytest.raises(ValueError, match="needs 16 in each sample"):
        cs.network_test(X[0], X[1][:10])
    with pytest.raises(ValueError, match="pass the rows themselves"):
        cs.network_test(*(cs.Moments().update(x) for x in X))


@pytest.mark.parametrize("rho", [0.9, 1])
def test_a_series_keeps_the_level(rho):
    rng, hits = np.random.default_rng(0), np.zeros(2)
    for _ in range(30):
        X = [nulls.autoregressive(x, rho) for x in rng.standard_normal((2, 200, 20))]
        hits += [
            cs.network_test(*X, serial=s, n_permutations=99, rng=0).reject for s in (None, False)
        ]
    assert hits[0] <= 4 and hits[1] >= 25


def test_real_groups_of_which_the_scan_names_few_nodes_or_none(cli, tmp_path):
    assert cs.nodewise_scan(*shared(oracles.TCGA)).rejected == ["CCND1", "CDK6"]
    assert "network_test" in repr(cs.nodewise_scan(*shared(oracles.TCGA), alpha=1e-6))
    assert cs.network_test(*shared(oracles.TCGA), rng=0).pvalue < 0.01
    words = shared_file(oracles.TCGA), "--group", "group", "--report", tmp_path / "r.html"
    assert "Whole network: the networks differ" in cli("scan", *words, "--alpha", 0.003)[1]
    assert "the networks differ" in (tmp_path / "r.html").read_text("utf-8")
    words = shared_file("brain_neuron_vs_oligo", "more-data"), "--group", "cell_type", "--rng", 0
    assert "the networks differ" in cli("network", *words)[1]


def test_covariates_are_fitted_in_each_block():
    """One fit for a whole sample leaves its rows dependent, and gave a hit in most of these."""
    hits = 0
    for rng in map(np.random.default_rng, range(30)):
        X, Z = rng.standard_t(3, (2, 150, 40)), rng.standard_normal((2, 150, 20))
        X[0] += Z[0, :, :1]
        hits += cs.network_test(*X, covariates=tuple(Z), rng=0, n_permutations=199).reject
    assert hits <= 4
    with pytest.raises(ValueError, match="needs 96 rows in each sample"):
        cs.network_test(*X[:, :90], covariates=tuple(Z[:, :90]))
