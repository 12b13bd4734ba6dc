"""Hard numerics: float32, units, large means, ill conditioning and dense coefficients."""

import mpmath
import numpy as np
import pytest

import compsket_xp as cs
from compsket_xp.backend.arrays import dtype_name, full_precision, indices
from compsket_xp.core import factorisation
from compsket_xp.core.sketching import of_nodes

from .. import oracles
from ..conftest import shared
from ..oracles import close, host

pytestmark = pytest.mark.usefixtures("quiet")


def every_t(scan):
    factor, m = scan._kept.fit.factor, scan._kept.fit.columns.m + 1
    with full_precision(factor.h):
        rows = host(of_nodes(factor, indices(np.arange(factor.h.shape[0]), factor.h)).Wz)
    return rows * np.sqrt((m - 1) / host(factor.h))


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("name", oracles.DATASETS)
def test_float32_on_real_data(xp, name, center):
    X = [frame.to_numpy() for frame in shared(name)]
    single = cs.nodewise_scan(
        *xp(*(x.astype(np.float32) for x in X)), center=center, method="analytic"
    )
    assert dtype_name(single.statistic.dtype) == "float32"
    assert (
        np.abs(
            every_t(single) - every_t(cs.nodewise_scan(*X, center=center, method="analytic"))
        ).max()
        < 1e-2
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-3)])
def test_units_far_apart(xp, dtype, tolerance):
    X, units = oracles.samples(), np.array([1e-4] * 5 + [1.0] * 6 + [1e4])
    scaled = [x * units for x in X]
    for test in ("sparse", "dense"):
        found = cs.nodewise_scan(*xp(*scaled), test=test, dtype=dtype)
        close(found.pvalue, cs.nodewise_scan(*X, test=test).pvalue, tolerance)
    found = cs.nodewise_scan(*xp(*scaled), method="paper", dtype=dtype)
    close(host(found.sigma) / units, oracles.scan(*scaled).sigma / units, tolerance)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_float32_values_whose_squares_do_not_fit(unit):
    X = oracles.samples()
    found = cs.nodewise_scan(*((x * unit).astype(np.float32) for x in X))
    close(found.statistic, cs.nodewise_scan(*X).statistic, 1e-4)


def test_large_means(xp):
    X = oracles.samples()
    close(
        cs.nodewise_scan(*xp(*(x + 1e6 for x in X)), method="analytic").statistic,
        oracles.scan(*X).top,
        1e-8,
    )
    close(
        cs.nodewise_scan(*xp(*(x + 1e6 for x in X)), dtype="float32", method="analytic").statistic,
        oracles.scan(*X).top,
        1e-4,
    )
    coarse = [(x + 1e6).astype(np.float32) for x in X]
    truth = oracles.scan(*(x.astype(float) - 1e6 for x in coarse)).top
    close(cs.nodewise_scan(*xp(*coarse), method="analytic").statistic, truth, 1e-3)


def test_large_means_without_centring():
    X = [x + 1e6 for x in oracles.samples()]
    close(
        cs.nodewise_scan(*X, center=False, method="analytic").statistic,
        oracles.scan(*X, center=False).top,
        1e-6,
    )


def ill_conditioned(condition, p=12):
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.standard_normal((p, p)))[0]
    return [x * np.geomspace(1, 1 / condition, p) @ rotation for x in oracles.samples(p=p)]


def test_condition_number_1e7(xp):
    X1, X2 = ill_conditioned(1e7)
    found = cs.nodewise_scan(*xp(X1, X2), method="analytic")
    assert found.settings["route"] == "qr, float64"
    assert set(found.status) == {"ok"}
    close(found.statistic, oracles.scan(X1, X2).top, 1e-6)
    rng = np.random.default_rng(1)
    beta = 1e3 * rng.standard_normal(12)
    data = X1, X2, X1 @ beta + rng.standard_normal(40), X2 @ beta + rng.standard_normal(30)
    truth = oracles.algorithm_1(*oracles.sketch(*data))
    close(cs.sparse_test(*xp(*data)).statistic, truth.top, 1e-6)
    close(cs.dense_test(*xp(*data), method="paper").statistic, truth.dense, 1e-6)


@pytest.mark.parametrize("condition", [1e1, 1e2, 1e3, 1e4])
def test_float32_goes_to_float64_when_it_must(xp, condition):
    X = [x.astype(np.float32) for x in ill_conditioned(condition)]
    found = cs.nodewise_scan(*xp(*X), method="analytic")
    assert dtype_name(found.statistic.dtype) == "float32"
    close(found.statistic, oracles.scan(*(x.astype(float) for x in X)).top, 3e-3)
    assert condition > 10 or found.settings["route"] == "cholesky, float32"


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 3e-3)])
def test_dense_coefficients_far_above_the_noise(xp, dtype, tolerance):
    d = cs.simulate.regressions(60, 60, 80, rho=1, rng=0)
    data = [
        x.astype(dtype)
        for x in (d.X1, d.X2, d.y1 + d.X1 @ d.beta1 * 1e3, d.y2 + d.X2 @ d.beta1 * 1e3)
    ]
    truth = oracles.algorithm_1(*oracles.sketch(*(x.astype(float) for x in data)))
    close(cs.sparse_test(*xp(*data)).statistic, truth.top, tolerance)


def test_feature_that_barely_varies_in_one_sample():
    X1, X2 = oracles.samples()
    X1[:, 4] *= 1e-3
    X = [x.astype(np.float32) for x in (X1, X2)]
    found = cs.nodewise_scan(*X, method="analytic")
    close(found.statistic, oracles.scan(*(x.astype(float) for x in X)).top, 3e-3)


@pytest.mark.parametrize("test", [cs.sparse_test, cs.dense_test, cs.adaptive_test, cs.chow_test])
def test_tiny_pvalues_keep_their_order(test):
    X1, X2, y1, y2 = cs.simulate.regressions(3000, 3000, 5, rng=0).data
    Y1, Y2 = y1[:, None] + X1[:, :1] * [1, 2, 4, 8], np.tile(y2[:, None], 4)
    logs = test(*(x.astype(np.float32) for x in (X1, X2, Y1, Y2))).log_pvalue
    assert np.all(np.isfinite(logs) & (logs < -200))
    assert np.all(np.diff(logs) < 0)


def test_far_tails_against_mpmath():
    from compsket_xp.core import tails

    with np.errstate(divide="ignore"):
        for a, b, x in [(50, 0.5, 1e-8), (3000, 0.5, 0.7), (2000, 30, 0.5), (20, 3, 0.4)]:
            close(
                tails.log_beta_cdf(a, b, x),
                float(mpmath.log(mpmath.betainc(a, b, 0, x, regularized=True))),
            )
        for a, x in [(0.5, 900.0), (2000, 4500.0), (10, 12.0)]:
            close(
                tails.log_gamma_sf(a, x), float(mpmath.log(mpmath.gammainc(a, x, regularized=True)))
            )


def test_float32_products_within_a_large_dense_scan(xp, monkeypatch):
    X = xp(*oracles.samples(500, 400, 300))
    truth = cs.nodewise_scan(*X, test="dense", method="analytic")
    monkeypatch.setattr(factorisation, "LARGE", 0)
    found = cs.nodewise_scan(*X, test="dense", method="analytic")
    assert found._kept.fit.allows_float32
    close(found.statistic, truth.statistic, 1e-12)
    close(found.log_pvalue, truth.log_pvalue, 1e-6)
