"""Every back end against a literal Algorithm 1, and against the authors' numbers."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import compsket_xp as cs
from compsket_xp.backend.libraries import numpy as numpy_backend

from .. import oracles
from ..conftest import shared, shared_file
from ..oracles import close, host

pytestmark = pytest.mark.usefixtures("quiet")
SHAPES = [(40, 30, 12), (20, 45, 26), (20, 24, 30)]  # p below both, above one, above both


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("shape", SHAPES)
def test_scan(xp, shape, center):
    X = oracles.samples(*shape)
    truth = oracles.scan(*X, center)
    analytic = cs.nodewise_scan(*xp(*X), method="analytic", center=center)
    close(analytic.statistic, truth.top)
    close(analytic.pvalue, truth.pvalue)
    for test, statistic, bar in (
        ("sparse", truth.sparse, truth.tau),
        ("dense", truth.dense, truth.eta),
    ):
        paper = cs.nodewise_scan(*xp(*X), test=test, method="paper", center=center)
        close(paper.statistic, statistic)
        close(paper.sigma, truth.sigma)
        close(paper.threshold, bar)
        usable = ~np.isnan(statistic)
        assert np.array_equal(host(paper.reject)[usable], (statistic >= bar)[usable])
        assert paper.pvalue is None


@pytest.mark.parametrize("sigma", [None, 0.8])
@pytest.mark.parametrize("model", [*SHAPES, (40, 60, 10, "anova")])
def test_single(xp, model, sigma):
    design = model[3] if len(model) > 3 else "correlated"
    data = cs.simulate.regressions(*model[:3], k=2, rho=1.5, design=design, rng=1).data
    truth = oracles.algorithm_1(*oracles.sketch(*data, center=False), sigma)
    options = {"method": "paper", "sigma": sigma, "center": False}
    sparse, dense = cs.sparse_test(*xp(*data), **options), cs.dense_test(*xp(*data), **options)
    close(sparse.statistic, truth.sparse)
    close(dense.statistic, truth.dense)
    close(sparse.sigma, truth.sigma)
    close(dense.threshold, truth.eta)
    assert host(sparse.statistic).shape == ()
    either = cs.adaptive_test(*xp(*data), **options).reject
    assert host(either) == host(sparse.reject) | host(dense.reject)
    close(cs.sparse_test(*xp(*data), center=False).pvalue, truth.pvalue)


def test_scan_of_anova_design_with_its_response(xp):
    X1, X2, y1, y2 = cs.simulate.regressions(40, 60, 10, k=2, rho=3, design="anova", rng=0).data
    X = np.column_stack([X1, y1]), np.column_stack([X2, y2])
    truth, found = oracles.scan(*X, False), cs.nodewise_scan(*xp(*X), method="paper", center=False)
    close(found.statistic, truth.sparse)
    close(found.sigma, truth.sigma)


@given(
    st.integers(6, 30), st.integers(6, 30), st.floats(0.1, 0.8), st.booleans(), st.integers(0, 99)
)
def test_any_shape(n1, n2, share, center, seed):
    X = oracles.samples(n1, n2, max(3, int(share * (n1 + n2 - 4))), seed)
    found = cs.nodewise_scan(*X, center=center, method="analytic").statistic
    close(found, oracles.scan(*X, center).top, 1e-7)
    close(cs.nodewise_scan(*X[::-1], center=center, method="analytic").statistic, found, 1e-7)


def test_blocked_products_and_lapack(xp, monkeypatch):
    """Wide enough to be cut into panels, and for the triangular inverse to recurse."""
    monkeypatch.setattr(numpy_backend, "BLAS_FROM", 500)
    X, nodes = oracles.samples(420, 380, 610), [0, 311, 609]
    truth = [oracles.algorithm_1(*oracles.node_sketch(*X, j)) for j in nodes]
    close(
        host(cs.nodewise_scan(*xp(*X), method="analytic").statistic)[nodes], [t.top for t in truth]
    )
    close(host(cs.nodewise_scan(*xp(*X), method="paper").sigma)[nodes], [t.sigma for t in truth])


@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("center", [True, False])
def test_gram_matrices_are_summed_in_place(layout, center, monkeypatch):
    monkeypatch.setattr(numpy_backend, "BLAS_FROM", 10)
    monkeypatch.setattr("compsket_xp.data.storage.source.CHUNK", 0)
    X = oracles.samples(43, 36, 12)
    truth = [oracles.algorithm_1(*oracles.node_sketch(*X, j, center)).top for j in range(12)]
    close(cs.nodewise_scan(*map(layout, X), center=center, method="analytic").statistic, truth)


@pytest.mark.parametrize("center", [True, False])
def test_explicit_sketches(xp, center):
    X1, X2 = oracles.samples(24, 20, 30)
    W, z = oracles.node_sketch(X1, X2, 3, center)
    alone = cs.sketch(
        *xp(np.delete(X1, 3, 1), np.delete(X2, 3, 1), X1[:, 3], X2[:, 3]), center=center
    )
    for found in (alone, cs.nodewise_scan(*xp(X1, X2), center=center).sketch(3)):
        both = np.column_stack([host(found.W), host(found.z)])
        assert both.shape == (len(z), 30)
        close(both.T @ both, np.column_stack([W, z]).T @ np.column_stack([W, z]))


def test_node_sketch_with_more_rows_than_features():
    X = oracles.samples()
    found, (W, z) = cs.nodewise_scan(*X).sketch(0), oracles.node_sketch(*X, 0)
    assert (found.W.shape, found.features) == (W.shape, list(range(1, 12)))
    close(found.W.T @ found.z, W.T @ z)


def test_batches_and_responses(xp):
    X1, X2, Y1, Y2 = cs.simulate.regressions(40, 30, 12, rho=[0, 1, 3], batch=2, rng=0).data
    for test, options in (
        (cs.adaptive_test, {}),
        (cs.dense_test, {"method": "paper"}),
        (cs.chow_test, {}),
    ):
        each = [
            [test(X1[b], X2[b], Y1[b, :, i], Y2[b, :, i], **options).statistic for i in range(3)]
            for b in range(2)
        ]
        close(test(*xp(X1, X2, Y1, Y2), **options).statistic, each)
    close(test(*xp(X1, X2, Y1[..., 1], Y2[..., 1])).statistic, np.array(each)[:, 1])
    close(test(*xp(X1[0], X2[0], Y1, Y2)).statistic[0, :], each[0])
    assert cs.sketch(*xp(X1, X2, Y1, Y2)).z.shape == (2, 56, 3)


def test_thresholds_can_be_overridden():
    data = cs.simulate.regressions(40, 30, 12, rho=1, rng=0).data
    Q = oracles.algorithm_1(*oracles.sketch(*data)).Q / 2
    found = cs.sparse_test(*data, method="paper", sigma=2, omega=0.5, tau=1e3)
    close(found.statistic, np.sum(Q[np.abs(Q) >= 0.5] ** 2))
    assert (found.threshold, found.reject) == (1e3, False)
    assert cs.dense_test(*data, method="paper", eta=1).reject


@pytest.mark.parametrize("options", [{}, {"method": "paper"}, {"test": "dense"}])
def test_subset_of_nodes(xp, options):
    X = xp(*oracles.samples())
    part = cs.nodewise_scan(*X, nodes=[7, 0, 3], **options)
    assert part.nodes == [7, 0, 3]
    close(part.statistic, host(cs.nodewise_scan(*X, **options).statistic)[[7, 0, 3]])


def test_known_sigma():
    X, sigma = oracles.samples(), np.linspace(0.8, 1.5, 12)
    nodes = [oracles.node_sketch(*X, j) for j in range(12)]
    top = np.array([np.abs(oracles.algorithm_1(*node).Q).max() for node in nodes]) / sigma
    close(cs.nodewise_scan(*X, sigma=sigma).pvalue, 1 - (1 - 2 * stats.norm.sf(top)) ** 11)
    squares = np.array([z @ z for _, z in nodes]) / sigma**2
    close(cs.nodewise_scan(*X, sigma=sigma, test="dense").pvalue, stats.chi2.sf(squares, 57))
    close(
        cs.nodewise_scan(*X, sigma=0.7, method="paper").statistic,
        oracles.scan(*X, sigma=0.7).sparse,
    )


def test_dense_scan_is_the_dense_test_of_each_node(xp):
    X1, X2 = oracles.samples(20, 24, 30)
    each = [
        cs.dense_test(np.delete(X1, j, 1), np.delete(X2, j, 1), X1[:, j], X2[:, j])
        for j in range(30)
    ]
    close(
        cs.nodewise_scan(*xp(X1, X2), test="dense", method="analytic").pvalue,
        [one.pvalue for one in each],
        1e-8,
    )


@pytest.mark.parametrize("name", [oracles.TCGA, oracles.PBMC, oracles.SACHS])
def test_reference_scans(xp, name):
    reference = pd.read_csv(shared_file(f"scan_{name}", "reference"))
    found = cs.nodewise_scan(*xp(*shared(name)), method="paper", center=False)
    close(found.sigma, reference["sigma"], 1e-6)
    close(found.statistic, reference["statistic"], 1e-6)
    assert np.array_equal(host(found.reject), reference["reject"])


def test_reference_single_tests():
    reference = pd.read_csv(shared_file(f"single_{oracles.TCGA}", "reference"))
    X1, X2 = shared(oracles.TCGA)
    for name, test, sigma, statistic, reject in reference.itertuples(index=False):
        data = X1.drop(columns=name), X2.drop(columns=name), X1[name], X2[name]
        sigma = None if np.isnan(sigma) else sigma
        found = getattr(cs, f"{test}_test")(*data, method="paper", sigma=sigma, center=False)
        close(found.statistic, statistic, 1e-6)
        assert found.reject == reject


def test_chow_on_longley(xp):
    a, b = (frame.assign(one=1.0).to_numpy() for frame in shared("chow_longley"))
    found = cs.chow_test(*xp(a[:, 1:], b[:, 1:], a[:, 0], b[:, 0]), center=False)
    assert float(host(found.statistic)) == pytest.approx(3.9268, abs=5e-5)
    assert float(host(found.pvalue)) == pytest.approx(0.06307, abs=5e-6)
    assert found.settings["dof"] == [5, 6]


def test_chow_with_intercepts_and_a_column_missing_from_one_sample():
    import statsmodels.api as sm

    X1, X2, y1, y2 = cs.simulate.regressions(40, 30, 5, rho=1, rng=0).data
    X2[:, 4] = 0
    group = np.repeat([0.0, 1.0], [40, 30])[:, None]
    X, y = np.vstack([X1, X2]), np.concatenate([y1, y2])
    small = np.hstack([X, group, 1 - group])
    F, pvalue, _ = (
        sm.OLS(y, np.hstack([small, (X * group)[:, :4]]))
        .fit()
        .compare_f_test(sm.OLS(y, small).fit())
    )
    found = cs.chow_test(X1, X2, y1, y2)
    close([found.statistic, found.pvalue], [F, pvalue])
    with pytest.raises(ValueError, match=r"cannot be fitted alone.*sparse_test"):
        cs.chow_test(*cs.simulate.regressions(40, 20, 25, rng=0).data)
