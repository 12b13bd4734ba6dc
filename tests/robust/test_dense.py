"""The robust dense and adaptive tests."""

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import compsket_xp as cs
from compsket_xp.robust import dense

from .. import oracles, score_oracle
from ..oracles import close
from .test_scan import agrees, skewed

DENSE = {"test": "dense", "method": "robust"}
X = skewed(50, 70, 12)
TRUTH = oracles.robust_dense(*X)


def test_scan(xp):
    agrees(cs.nodewise_scan(*xp(*X), **DENSE), TRUTH)
    agrees(cs.nodewise_scan(*xp(*X[::-1]), nodes=[5, 0], **DENSE), TRUTH[:, [5, 0]])


def test_batches_of_responses(xp):
    data = cs.simulate.regressions(40, 50, 6, k=6, rho=[0, 2], noise="t4", batch=2, rng=0).data
    truth = [
        [oracles.robust_dense(X1, X2, (y1[:, i], y2[:, i]))[:, 0] for i in (0, 1)]
        for X1, X2, y1, y2 in zip(*data, strict=True)
    ]
    agrees(cs.dense_test(*xp(*data), method="robust"), np.moveaxis(truth, -1, 0))


def test_wherever_the_rows_are():
    agrees(cs.nodewise_scan(*map(sparse.csr_array, X), **DENSE), TRUTH)
    agrees(cs.nodewise_scan(*(da.from_array(x, (20, 12)) for x in X), **DENSE), TRUTH)
    agrees(cs.nodewise_scan(*X, memory_limit="16kB", **DENSE), TRUTH)


def test_covariates():
    """The product takes all rows of a sample to lose the same share to them."""
    Z = [np.random.default_rng(1).standard_normal((len(x), 4)) for x in X]
    found = cs.nodewise_scan(*X, covariates=Z, **DENSE)
    close(found.statistic, oracles.robust_dense(*X, Z=Z)[0], 0.02)


def test_adaptive_and_the_default():
    least = np.minimum(TRUTH[1], score_oracle.scan(*X)[1])
    found = cs.nodewise_scan(*X, test="adaptive")
    close(found.log_pvalue, np.log(np.minimum(2 * least, 1)), 2e-3)
    assert found.settings["method"] == "robust"
    data = cs.simulate.network(100, 100, 20, rng=0)
    assert cs.nodewise_scan(data.X1, data.X2, test="dense").settings["method"] == "robust"


def test_many_rows_and_many_features_are_sampled(xp, monkeypatch):
    rows = skewed(250, 200, 90)
    monkeypatch.setattr(dense, "_ANCHORS", 200)
    monkeypatch.setattr(dense, "_MOST_ROWS", 150)
    found, truth = (
        cs.nodewise_scan(*xp(*rows), nodes=range(20), **DENSE),
        oracles.robust_dense(*rows),
    )
    close(found.statistic, truth[0, :20], 0.03)
    close(found.log_pvalue, np.log(truth[1, :20]), 0.06)


@pytest.mark.usefixtures("quiet")
def test_rows_under_a_constraint():
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(30):
        rows = rng.standard_t(5, (2, 100, 12))
        pvalues += [*cs.nodewise_scan(*(rows - rows.mean(axis=2, keepdims=True)), **DENSE).pvalue]
    assert 0.01 < np.mean(np.array(pvalues) < 0.05) < 0.075


def test_dependent_rows_are_refused_with_a_route():
    with pytest.raises(ValueError, match='use test="sparse"'):
        cs.nodewise_scan(*X, test="dense", serial=True)
