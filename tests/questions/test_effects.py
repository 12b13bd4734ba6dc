"""Results for when much differs: effects, the overall test, and edges at a false discovery rate."""

import re

import numpy as np
import pytest

import compsket_xp as cs

from .. import oracles
from ..oracles import close

pytestmark = pytest.mark.usefixtures("quiet")


def test_effect_against_separate_fits(xp):
    X = oracles.samples()
    centred, truth = [x - x.mean(axis=0) for x in X], []
    leverage = np.sum(np.linalg.qr(np.vstack(centred))[0] ** 2, axis=1)
    dof = np.array([39 - leverage[:40].sum(), 29 - leverage[40:].sum()]) * 57 / 56
    for j in range(12):
        own, other, pooled = (
            np.linalg.lstsq(np.delete(x, j, 1), x[:, j])[1][0]
            for x in (*centred, np.vstack(centred))
        )
        truth.append(1 - dof @ [own / 28, other / 18] / pooled)
    scan = cs.nodewise_scan(*xp(*X), method="analytic")
    close(scan.effect, truth)
    close(scan.overall, [12 * oracles.scan(*X).pvalue.min(), np.mean(truth)])


@pytest.mark.parametrize("n", [1000, 10_000])
def test_effect_does_not_grow_with_the_rows(n):
    """Slopes of 1 and -1 on a unit variance leave half of the pooled residual to the difference."""
    X = np.random.default_rng(0).standard_normal((2, n, 20))
    X[:, :, 0] += X[:, :, 1] * [[1], [-1]]
    effect = cs.nodewise_scan(*X).effect
    close(effect[0], 0.5, 0.03)
    close(effect[2:], 0, 0.02)


@pytest.mark.parametrize("null", ["unequal variances", "few rows", "constraint", "copy"])
def test_effect_is_near_zero_if_nothing_differs(null):
    rng, means = np.random.default_rng(0), []
    for _ in range(200 if null == "few rows" else 20):  # for a standard error below 0.01
        X = [rng.standard_normal((n, 40)) for n in ((50, 55) if null == "few rows" else (400, 90))]
        X[1] *= 3 if null == "unequal variances" else 1
        X = [x - x.mean(axis=1, keepdims=True) if null == "constraint" else x for x in X]
        X = [np.column_stack([x[:, 3], x]) if null == "copy" else x for x in X]
        means.append(cs.nodewise_scan(*X, method="analytic").overall.effect)
    close(np.mean(means), 0, 0.03)


@pytest.mark.parametrize("method", ["auto", "analytic"])
@pytest.mark.parametrize("rows", [(30, 200), (40, 40)])
def test_the_effect_is_nan_where_a_sample_cannot_be_fitted_and_the_way_out_works(rows, method):
    X = [np.random.default_rng(n + i).standard_normal((n, 40)) for i, n in enumerate(rows)]
    scan = cs.nodewise_scan(*X, method=method)
    with pytest.warns(cs.CompsketWarning, match=f"{rows[0]} rows of sample 1") as caught:
        assert np.isnan(scan.effect).all() and np.isnan(scan.overall.effect)
    most = int(re.search(r"at most (\d+) features", str(caught[0].message))[1])
    assert np.isfinite(cs.nodewise_scan(*X, method=method, top=most).overall.effect)
    assert np.isnan(cs.nodewise_scan(*X, method=method, top=most + 1).overall.effect)


def test_the_effect_of_three_groups_against_separate_fits():
    """Slopes of 1, 0 and -1 on a unit variance leave 2 / 5 of the pooled residual to them."""
    X, by = np.random.default_rng(0).standard_normal((9000, 6)), np.repeat(list("abc"), 3000)
    X[:, 0] += X[:, 1] * np.repeat([1, 0, -1], 3000)
    effect = cs.modifier_scan(X, by).effect
    close(effect[0], 2 / 5, 0.03)
    close(effect[2:], 0, 0.01)


def test_overall_under_each_method():
    X, shuffled = oracles.samples(), {"method": "permutation", "n_permutations": 39, "rng": 0}
    least = cs.nodewise_scan(*X, **shuffled).pvalue_adjusted.min()
    for correction in ("holm", "bh", "none"):
        assert cs.nodewise_scan(*X, correction=correction, **shuffled).overall.pvalue == least
    robust = cs.nodewise_scan(*X, method="robust", correction="none")
    close(robust.overall.pvalue, min(12 * robust.pvalue.min(), 1))
    assert cs.nodewise_scan(*X, method="paper").overall.pvalue is None


@pytest.mark.parametrize("constrained", [False, True])
def test_each_samples_own_correlation(xp, constrained):
    data = cs.simulate.network(300, 200, 12, change=0.9, rng=0)
    X = [x - constrained * x.mean(axis=1, keepdims=True) for x in (data.X1, data.X2)]
    edges = cs.nodewise_scan(*xp(*X), method="analytic").edges()
    assert len(edges) >= 3
    for x, column in zip(X, ("correlation_1", "correlation_2"), strict=True):
        close(edges[column], np.corrcoef(x.T)[edges["node"], edges["partner"]])


@pytest.mark.parametrize("options", [{}, {"method": "analytic"}])
def test_false_discovery_rate_of_edges(options):
    rates, gained = [], 0
    for seed in range(12):
        data = cs.simulate.network(250, 250, 40, n_edges=12, change=0.45, rng=seed)
        scan = cs.nodewise_scan(data.X1, data.X2, **options)
        edges = scan.edges(0.1, correction="bh")
        ends = [tuple(sorted(pair)) for pair in edges[["node", "partner"]].to_numpy()]
        rates.append(np.mean([pair not in data.edges for pair in ends]))
        gained += len(edges) - len(scan.edges(0.1))
        assert edges["pvalue_adjusted"].is_monotonic_increasing
    assert np.mean(rates) <= 0.1 and gained > 0


def test_shuffles_give_family_wise_edges():
    data = cs.simulate.network(200, 200, 10, rng=0)
    scan = cs.nodewise_scan(data.X1, data.X2, method="permutation", n_permutations=39, rng=0)
    with pytest.warns(cs.CompsketWarning, match="only a family-wise level"):
        assert scan.edges(correction="bh").equals(scan.edges())


def heavy(seed, n=150, p=60):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((2, n, p)) * np.sqrt(4 / rng.chisquare(4, (2, n, 1)))


def test_heavy_tails_alone_give_no_effect(xp):
    assert abs(np.mean([cs.nodewise_scan(*xp(*heavy(s))).overall.effect for s in range(8)])) < 0.015


def test_the_effect_owes_nothing_to_later_changes_of_the_rows():
    X = heavy(0)
    before, scan = cs.nodewise_scan(*X).effect, cs.nodewise_scan(*X)
    X[:] = 0
    close(scan.effect, before)


def test_an_effect_without_its_baseline_says_so():
    scan = cs.nodewise_scan(*heavy(0), memory_limit="180kB")
    with pytest.warns(cs.CompsketWarning, match="Heavy tails raise the effect"):
        assert scan.overall.effect > 0.05
