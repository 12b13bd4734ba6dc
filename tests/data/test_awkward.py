"""Columns that cannot be tested, and rounding noise."""

import numpy as np
import pytest
import torch

import compsket_xp as cs
from compsket_xp.core import factoriser

from .. import oracles
from ..oracles import close, host

X1, X2, _, _ = DATA = cs.simulate.regressions(120, 100, 12, rho=1, rng=0).data


def with_awkward_columns(X, seed, first):
    dummies = np.eye(3)[np.random.default_rng(seed).integers(3, size=len(X))]
    one_sided = X[:, 0] ** 2 if first else np.full(len(X), 2.0)
    nearly_constant = (X[:, 1] + 0.3) - X[:, 1] * 1.0 + 7
    extra = [
        np.full(len(X), 0.1),
        X[:, 2],
        *dummies.T,
        5 - X[:, :4].sum(1),
        one_sided,
        nearly_constant,
    ]
    return np.column_stack([X, *extra])


AWKWARD = with_awkward_columns(X1, 0, True), with_awkward_columns(X2, 1, False)
STATUS = [
    "ok"
] * 12 + "constant dependent ok ok dependent dependent constant_in_one_sample constant".split()
KEPT = [j for j, status in enumerate(STATUS) if status == "ok"]


def check_awkward(X, tolerance, **options):
    with pytest.warns(cs.CompsketWarning) as caught:
        found = cs.nodewise_scan(*X, **options)
    (note,) = (str(w.message) for w in caught if "set aside" in str(w.message))
    assert all(
        part in note
        for part in ("12, 19 (constant)", "18 (constant in one", "13, 16, 17 (a linear")
    )
    assert found.status.tolist() == STATUS
    clean = cs.nodewise_scan(*(x[:, KEPT] for x in AWKWARD), **options)
    close(host(found.statistic)[KEPT], clean.statistic, tolerance)
    if clean.pvalue is not None:
        close(host(found.pvalue_adjusted)[KEPT], clean.pvalue_adjusted, tolerance)
    assert np.isnan(np.delete(host(found.statistic), KEPT)).all()
    assert not np.delete(host(found.reject), KEPT).any()
    assert found.partners(4, nodes=[0]) == {0: [KEPT[j] for j in clean.partners(4, nodes=[0])[0]]}


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_scan_sets_columns_aside(xp, dtype, tolerance):
    check_awkward(xp(*(x.astype(dtype) for x in AWKWARD)), tolerance, method="analytic")


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(
    "options",
    [
        {"method": "paper"},
        {"test": "adaptive", "method": "analytic"},
        {"transform": "rank"},
        {"memory_limit": "60kB", "method": "analytic"},
        {"method": "permutation", "rng": 0, "n_permutations": 39},
    ],
)
def test_every_method_sets_them_aside(options):
    check_awkward(AWKWARD, 1e-9, **options)


@pytest.mark.usefixtures("quiet")
def test_moments_set_them_aside():
    check_awkward(
        [cs.Moments().update(x[:50]).update(x[50:]) for x in AWKWARD], 1e-9, method="analytic"
    )


@pytest.mark.parametrize(
    "store",
    [
        lambda x: x,
        lambda x: x.double(),
        lambda x: x.half(),
        lambda x: x.bfloat16(),
        lambda x: np.round(x.double().numpy(), 5),
        lambda x: x.numpy().astype(str).astype(float),
    ],
)
def test_layer_normed_embeddings(store):
    torch.manual_seed(0)
    weight, bias = 0.5 + torch.rand(64), torch.randn(64)
    X = [
        store(torch.nn.functional.layer_norm(torch.randn(n, 64) + 1, [64], weight, bias))
        for n in (300, 200)
    ]
    found = cs.nodewise_scan(*X)
    assert "obey 1 linear constraint" in repr(found)
    assert found.rejected == []
    plain = [oracles.host(torch.as_tensor(x).double()) for x in X]
    truth = oracles.algorithm_1(*oracles.sketch(*oracles.log_contrast_sketch(*plain, 63)))
    close(cs.nodewise_scan(*X, method="analytic").statistic[63], truth.top, 1e-2)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("options", [{}, {"method": "paper"}])
def test_rank_deficient_single_tests(xp, options):
    X = [x[:, :18] for x in AWKWARD]
    found = cs.adaptive_test(*xp(*X, *DATA[2:]), **options)
    assert found.feature_status.tolist() == STATUS[:18]
    close(
        found.statistic, cs.adaptive_test(*(x[:, KEPT] for x in X), *DATA[2:], **options).statistic
    )
    assert cs.sketch(*xp(*X, *DATA[2:])).W.shape == (220 - 2 - 14, 18)


def test_batch_whose_designs_differ_in_rank():
    copies = [np.column_stack([x[:, :-1], x[:, 0]]) for x in (X1, X2)]
    batch = np.stack([X1, copies[0]]), np.stack([X2, copies[1]])
    with pytest.warns(cs.CompsketWarning, match="11"):
        found = cs.sparse_test(*batch, *DATA[2:])
    close(found.pvalue, [cs.sparse_test(X1[:, :p], X2[:, :p], *DATA[2:]).pvalue for p in (12, 11)])


def test_regressor_of_one_sample_stays_in_a_single_test():
    only = np.column_stack([X2[:, :-1], np.zeros(100)])
    with pytest.warns(cs.CompsketWarning, match="constant in one sample"):
        found = cs.sparse_test(X1, only, *DATA[2:])
    W, z = oracles.sketch(X1, only, *DATA[2:])
    close(found.pvalue, oracles.algorithm_1(W[:, :-1], z).pvalue)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("method", ["analytic", "paper", "permutation"])
def test_exact_fit_is_no_discovery(dtype, method):
    Y = [
        np.column_stack([x @ np.arange(12.0), np.ones(len(x)), y])
        for x, y in zip(DATA[:2], DATA[2:], strict=True)
    ]
    with pytest.warns(cs.CompsketWarning, match="only rounding noise|done in float64"):
        found = cs.adaptive_test(
            *(x.astype(dtype) for x in (X1, X2, *Y)), method=method, n_permutations=19, rng=0
        )
    assert "only rounding noise" in found.warnings[-1]
    assert found.status.tolist() == ["exact_fit", "exact_fit", "ok"]
    assert found.reject.tolist() == [False, False, True]


@pytest.mark.usefixtures("quiet")
def test_difference_without_noise_is_found():
    assert cs.sparse_test(X1, X2, X1[:, 0], -X2[:, 0]).pvalue < 1e-100
    X = np.column_stack([X1, X1[:, 0]]), np.column_stack([X2, -X2[:, 0]])
    assert cs.nodewise_scan(*X).rejected == [0, 12]


@pytest.mark.usefixtures("quiet")
def test_covariates(xp):
    rng = np.random.default_rng(0)
    batches = [rng.integers(count, size=n) for count, n in ((3, 120), (2, 100))]
    Z = [np.column_stack([np.eye(3)[b], rng.standard_normal(len(b))]) for b in batches]
    X = [x + z @ rng.standard_normal((4, 12)) for x, z in zip((X1, X2), Z, strict=True)]
    close(
        cs.nodewise_scan(*xp(*X), covariates=xp(*Z), method="analytic").pvalue,
        oracles.scan(*X, Z=Z).pvalue,
    )
    W, z = oracles.sketch(*DATA, Z=Z)
    close(cs.sparse_test(*xp(*DATA), covariates=Z).pvalue, oracles.algorithm_1(W, z).pvalue)
    sketch = cs.sketch(*xp(*DATA), covariates=xp(*Z))
    close(host(sketch.W).T @ host(sketch.z), W.T @ z)
    absorbed = [np.column_stack([x, 3 * z[:, 3] + 1]) for x, z in zip(X, Z, strict=True)]
    assert (
        cs.nodewise_scan(*xp(*absorbed), covariates=xp(*Z), method="analytic").status[-1]
        == "constant"
    )


def test_the_quick_search_for_dependence_before_ranking(monkeypatch):
    X = oracles.samples()
    truth = cs.nodewise_scan(*X, transform="rank").pvalue
    monkeypatch.setattr(factoriser, "LARGE", 0)
    close(cs.nodewise_scan(*X, transform="rank").pvalue, truth)
    with pytest.warns(cs.CompsketWarning, match="12 .a linear combination"):
        scan = cs.nodewise_scan(
            *(np.column_stack([x, x[:, 0] + x[:, 1]]) for x in X), transform="rank"
        )
    close(scan.pvalue[:12], truth)
