"""Rows that obey a constraint: log-ratios, proportions and layer-normed activations."""

import numpy as np
import pytest
import torch

import compsket_xp as cs

from .. import oracles, score_oracle
from ..oracles import close
from ..robust.test_scan import agrees

pytestmark = pytest.mark.usefixtures("quiet")
ANALYTIC = {"method": "analytic"}


def log_ratios(n1=70, n2=50, p=12, blocks=1):
    X = [x.reshape(len(x), blocks, -1) for x in oracles.samples(n1, n2, p)]
    return [(x - x.mean(axis=-1, keepdims=True)).reshape(len(x), p) for x in X]


def literal(X, j, constraints=1):
    """Node j's sketch in the data's units."""
    W, z = oracles.sketch(*oracles.log_contrast_sketch(*X, j, constraints))
    length = np.sqrt(sum(len(x) * x.var(axis=0) for x in X))
    return W * np.delete(length, j), z * length[j]


@pytest.mark.parametrize("blocks", [1, 3])
def test_against_log_contrast_regression(xp, blocks):
    X = log_ratios(p=12 * blocks, blocks=blocks)
    result = cs.nodewise_scan(*xp(*X), **ANALYTIC)
    assert f"obey {blocks} linear constraint" in repr(result) and result.warnings == []
    truth = [oracles.algorithm_1(*literal(X, j, blocks)) for j in range(12 * blocks)]
    assert result.settings["constraints"] == blocks
    close(result.pvalue, [t.pvalue for t in truth], 1e-7)
    paper = cs.nodewise_scan(*xp(*X), method="paper")
    close(paper.sigma, [t.sigma for t in truth], 1e-7)
    close(paper.statistic, [t.sparse for t in truth], 1e-7)


def test_dense_test_sketch_and_partners():
    X = log_ratios()
    result, (W, z) = cs.nodewise_scan(*X, test="dense", method="analytic"), literal(X, 0)
    own = result.sketch(0)
    close(own.W.T @ own.W, W.T @ W, 1e-7)
    close(own.W.T @ own.z, W.T @ z, 1e-7)
    assert result.partners(5, nodes=[0])[0] == [k + 1 for k in oracles.lasso_order(W, z)[0][:5]]
    W = oracles.sketch(*oracles.log_contrast_sketch(*X, 5))
    M, z = W[0] @ W[0].T, W[1] / np.linalg.norm(W[1])
    close(result.statistic[5], z @ M @ z, 1e-7)
    points = np.random.default_rng(0).standard_normal((100_000, len(z)))
    null = np.sum(points @ M * points, axis=1) / np.sum(points**2, axis=1)
    assert result.pvalue[5] == pytest.approx(np.mean(null > z @ M @ z), abs=0.02)


def test_robust(xp):
    X = log_ratios()
    agrees(cs.nodewise_scan(*xp(*X), method="robust"), score_oracle.scan(*X, constraints=1))


@pytest.mark.parametrize(
    "options",
    [
        ANALYTIC,
        {"method": "robust"},
        {"method": "paper"},
        {"test": "adaptive"},
        {"transform": "rank"},
        {"method": "permutation", "n_permutations": 19, "rng": 0},
        {"subjects": np.arange(120) // 10, "rng": 0},
    ],
)
def test_order_of_columns_does_not_matter(options):
    X = log_ratios()
    forward, backward = (
        cs.nodewise_scan(*(x[:, ::step] for x in X), **options) for step in (1, -1)
    )
    assert set(forward.status) == {"ok"}
    close(forward.statistic, backward.statistic[::-1], 1e-6)
    assert np.array_equal(forward.reject, backward.reject[::-1])


@pytest.mark.parametrize(
    "store",
    [
        lambda x: x,
        lambda x: x.half(),
        lambda x: x.half().float(),
        lambda x: x.bfloat16().double(),
        lambda x: np.round(x.double().numpy(), 2),
        lambda x: cs.Moments().update(x.bfloat16()),
    ],
)
def test_layer_norm_in_any_precision(store):
    torch.manual_seed(0)
    a, b = torch.randn(2, 2000, 64)
    b[:, 0] += 0.5 * b[:, 1]
    X = [torch.nn.functional.layer_norm(x, [64]) for x in (a, b)]
    result = cs.nodewise_scan(*map(store, X))
    assert result.rejected == [0, 1]
    assert {*result.edges().iloc[0][["node", "partner"]]} == {0, 1}
    exact = cs.nodewise_scan(*(x.double() for x in X), method=result.settings["method"])
    # Two decimals blur the constraint, so each node is tested without it too, which can only add.
    close(result.statistic[:2], exact.statistic[:2], 1e-2)
    assert np.all(oracles.host(result.statistic) > oracles.host(exact.statistic) - 0.05)


def test_proportions_at_three_decimals():
    rng = np.random.default_rng(0)
    logs = rng.normal(0, 1, 40) + 0.5 * rng.standard_normal((2, 400, 40))
    X = np.exp(logs) / np.exp(logs).sum(axis=-1, keepdims=True)
    exact, rounded = (cs.nodewise_scan(*x, **ANALYTIC) for x in (X, X.round(3)))
    assert exact.settings["constraints"] == rounded.settings["constraints"] == 1
    assert np.corrcoef(exact.statistic, rounded.statistic)[0, 1] > 0.95


def test_copies_and_dummies_beside_a_constraint_are_set_aside():
    X, rng = log_ratios(), np.random.default_rng(0)
    more = [np.column_stack([x, x[:, -1], np.eye(3)[rng.integers(3, size=len(x))]]) for x in X]
    result = cs.nodewise_scan(*more, **ANALYTIC)
    assert result.status.tolist() == ["ok"] * 12 + ["dependent", "ok", "ok", "dependent"]
    without = cs.nodewise_scan(*(np.delete(x, [12, 15], 1) for x in more), **ANALYTIC)
    close(result.pvalue[result.status == "ok"], without.pvalue, 1e-6)


@pytest.mark.parametrize("spare", [1, 2, 5, 12])
def test_few_spare_rows_are_no_constraint(spare):
    for seed in range(40):
        data = cs.simulate.network(25, 25, 48 - spare, rng=seed)
        assert cs.nodewise_scan(data.X1, data.X2, **ANALYTIC).settings["constraints"] == 0


def test_single_test_sees_the_last_column():
    X, rng = log_ratios(300, 300), np.random.default_rng(0)
    y = X[0][:, -1] + rng.standard_normal(300), rng.standard_normal(300)
    result = cs.sparse_test(*X, *y, **ANALYTIC)
    assert set(result.feature_status) == {"ok"}
    assert result.partners(1) == [11]
    close(result.pvalue, oracles.algorithm_1(*oracles.sketch(*X, *y)).pvalue, 1e-7)
    close(result.statistic, oracles.algorithm_1(*oracles.sketch(*X, *y)).top, 1e-7)


@pytest.mark.usefixtures("quiet")
def test_half_precision_that_has_been_widened_again():
    """A square layer's eigenvalues trail off, so only the rounding tells the constraint apart."""
    torch.manual_seed(0)
    layer = torch.nn.Sequential(torch.nn.Linear(32, 32), torch.nn.LayerNorm(32))
    X = layer(torch.randn(2, 1500, 32)).detach()
    widened = cs.nodewise_scan(*X.half().float(), method="analytic")
    assert widened.settings["constraints"] == 1
    close(widened.statistic, cs.nodewise_scan(*X, method="analytic").statistic, 0.05)
