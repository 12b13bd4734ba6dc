"""Sizes under the null, corrections, the fallback and the warning."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import compsket_xp as cs
from bench.rates import calibration

from .. import oracles
from ..conftest import shared
from ..oracles import close, host


@pytest.mark.usefixtures("quiet")
@pytest.mark.slow
@pytest.mark.parametrize("null", calibration.NULLS)
def test_size(null):
    pvalues = calibration.single_pvalues(null, designs=4, responses=10_000)
    assert np.all(np.mean(pvalues <= 0.05, axis=1) <= 1.15 * 0.05)
    assert np.all(np.mean(pvalues <= 1e-3, axis=1) <= 1.5e-3)
    assert np.all(np.mean(pvalues <= 0.05, axis=1) > 0.005)


@pytest.mark.usefixtures("quiet")
@pytest.mark.slow
def test_size_of_scan_with_shifted_means():
    sizes = np.mean(calibration.scan_pvalues("shifted means", 150) <= 0.05, axis=1)
    assert np.all((sizes > 0.035) & (sizes <= 1.15 * 0.05))


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("holm", "holm"), ("bonferroni", "bonferroni"), ("bh", "fdr_bh"), ("by", "fdr_by")],
)
def test_corrections(ours, theirs):
    X = oracles.samples(200, 200)
    found = cs.nodewise_scan(*X, correction=ours, alpha=0.1, method="analytic")
    reject, adjusted, *_ = multipletests(found.pvalue, 0.1, theirs)
    close(found.pvalue_adjusted, adjusted)
    assert np.array_equal(found.reject, reject)
    close(cs.nodewise_scan(*X, correction="none", method="analytic").pvalue_adjusted, found.pvalue)


def test_fallback_restores_power():
    data = cs.simulate.regressions(500, 500, 800, k=10, rho=[20] * 300, rng=0).data
    for test in (cs.sparse_test, cs.dense_test):
        found = test(*data, method="paper", center=False)
        assert 0.3 < found.fallback.mean() < 0.7
        assert np.isnan(found.sigma[found.fallback]).all()
        assert found.reject[found.fallback].mean() >= 0.98
        assert test is cs.dense_test or found.reject.mean() >= 0.98


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("test", ["sparse", "dense"])
def test_fallback_in_a_scan(test):
    X1, X2 = cs.simulate.regressions(100, 100, 60, rng=2).data[:2]
    X1[:, 0], X2[:, 0] = 0.1 * X1[:, 0] + X1[:, 1], 0.1 * X2[:, 0] - X2[:, 1]
    X1[:, 1] *= 2
    X2[:, 1] *= 2
    found = cs.nodewise_scan(X1, X2, method="paper", test=test)
    assert np.array_equal(found.fallback, np.isnan(oracles.scan(X1, X2).sigma))
    assert found.fallback.any()
    assert np.array_equal(
        found.reject[found.fallback], cs.nodewise_scan(X1, X2, test=test).reject[found.fallback]
    )
    assert "analytic fallback" in repr(found)


@pytest.mark.usefixtures("quiet")
def test_ranks_and_mann_whitney_with_ties(xp):
    X = [np.round(x) for x in oracles.samples()]
    scores = [stats.norm.ppf(stats.rankdata(x, axis=0) / (len(x) + 1)) for x in X]
    found = cs.nodewise_scan(*xp(*X), transform="rank", mann_whitney=True, method="analytic")
    close(found.statistic, oracles.scan(*scores).top)
    pvalues = stats.mannwhitneyu(*X, method="asymptotic").pvalue
    close(found.to_frame()["mann_whitney_pvalue"], pvalues)
    assert found.shifted == np.flatnonzero(pvalues * 12 <= 0.05).tolist()
    single = cs.sparse_test(*xp(X[0][:, 1:], X[1][:, 1:], X[0][:, 0], X[1][:, 0]), transform="rank")
    close(single.statistic, host(found.statistic)[0])


def test_warning_on_stock_returns():
    with pytest.warns(cs.CompsketWarning, match='heavy tails.*method="robust"') as caught:
        cs.nodewise_scan(*shared(oracles.SP500), method="analytic")
    assert caught[0].filename == __file__


@pytest.mark.parametrize("shape", [(30, 30, 10), (300, 60, 100), (100, 100, 150), (2000, 500, 20)])
def test_no_warning_on_gaussian_data(shape):
    for seed in range(10):
        data = cs.simulate.network(*shape, n_edges=seed % 3, rng=seed)
        assert cs.nodewise_scan(data.X1, data.X2, method="analytic").warnings == []
        assert (
            cs.sparse_test(
                *cs.simulate.regressions(*shape, rho=seed, rng=seed).data, method="analytic"
            ).warnings
            == []
        )


def test_warning_on_unequal_variances():
    X1, X2, y1, y2 = cs.simulate.regressions(300, 100, 20, rng=0).data
    y2 = y2 + 2 * np.random.default_rng(1).standard_normal(100)
    with pytest.warns(cs.CompsketWarning, match="variances differ") as caught:
        cs.sparse_test(X1, X2, y1, y2, method="analytic")
    assert caught[0].filename == __file__
    moments = cs.Moments().update(X1), cs.Moments().update(2 * X2)
    with pytest.warns(cs.CompsketWarning, match="variances differ"):
        cs.nodewise_scan(*moments, method="analytic")
    with pytest.raises(ValueError, match=r"variances differ.*Pass the rows"):
        cs.nodewise_scan(*moments)


def test_shuffle_check():
    data = cs.simulate.network(100, 100, 20, rng=0)
    assert not cs.shuffle_check(data.X1, data.X2, rng=0).inflated
    regressions = cs.simulate.regressions(50, 50, 10, rho=3, rng=0).data
    assert cs.shuffle_check(*regressions, test="dense", rng=0).rate <= 0.15
    stocks = shared(oracles.SP500)
    check = cs.shuffle_check(*stocks, n_shuffles=5, rng=0, method="analytic")
    assert (check.rate, check.inflated) == (1, True)
    assert 'method="robust"' in str(check)
    assert not cs.shuffle_check(
        *stocks, n_shuffles=5, rng=0, transform="rank", method="analytic"
    ).inflated
    assert not cs.shuffle_check(*stocks, n_shuffles=5, rng=0).inflated
