"""A single test of a yes/no response, and of frames that hold the response or categories."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import compsket_xp as cs

from ..oracles import close


def data(seed=0, n=300, p=4, change=0.0, shift=1.5):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((2, n, p))
    X[1, :, 0] += shift
    odds = 1.5 * X[..., 0] + [[0], [change]] * X[..., 1]
    return *X, *(1.0 * (rng.random((2, n)) < special.expit(odds)))


def literal(X1, X2, y1, y2):
    """Each feature's score, from a general optimiser."""
    X, y = np.vstack([x - x.mean(axis=0) for x in (X1, X2)]), np.r_[y1, y2]
    X, first = X / X.std(axis=0), np.arange(len(y)) < len(y1)
    Z, penalty = np.c_[X, first, ~first], np.r_[np.ones(X.shape[1]), 1e-3, 1e-3]
    b = optimize.root(lambda b: Z.T @ (y - special.expit(Z @ b)) - penalty * b, 0 * penalty).x
    m = special.expit(Z @ b)
    w = m * (1 - m)
    hat = Z @ np.linalg.solve(Z.T * w @ Z + np.diag(penalty), Z.T * w)
    T = (np.eye(len(y)) - hat) @ (X * first[:, None])
    return (y - m) @ T / np.sqrt(np.maximum(w @ T**2, (y - m) ** 2 / (1 - hat.diagonal()) @ T**2))


def test_single(xp):
    given = data(change=1.0)
    found, z = cs.sparse_test(*xp(*given)), np.abs(literal(*given)).max()
    close(found.statistic, z, 1e-6)
    close(found.pvalue, -np.expm1(4 * np.log1p(-2 * stats.norm.sf(z))), 1e-6)
    assert found.settings["method"] == "logistic" and "log odds are linear" in repr(found)


def test_batches_and_responses():
    each = [data(seed) for seed in range(3)]
    X1, X2, y1, y2 = map(np.stack, zip(*each, strict=True))
    found = cs.sparse_test(X1, X2, np.stack([y1, 3 - y1], -1), np.stack([y2, 3 - y2], -1))
    close(found.statistic, [[np.abs(literal(*own)).max()] * 2 for own in each], 1e-6)


def test_differences_are_in_log_odds():
    X1, X2, y1, y2 = data(n=2000, change=0.8)
    X, first = np.vstack([X1, X2]) * [1, 10, 1, 1], np.arange(4000) < 2000
    fit = sm.Logit(np.r_[y1, y2], np.c_[X, first, ~first, X[:, 1] * first]).fit(disp=0)
    (row,) = cs.sparse_test(X[first], X[~first], y1, y2).differences().itertuples()
    assert row.feature == 1
    assert [row.difference, row.std_error] == pytest.approx([fit.params[-1], fit.bse[-1]], rel=0.01)


@pytest.mark.parametrize(("n", "p"), [(300, 4), (100, 60)])
def test_a_shift_of_the_features_is_no_change_of_the_rule(n, p):
    assert sum(cs.sparse_test(*data(seed, n, p)).reject for seed in range(60)) <= 7


def test_what_has_no_logistic_form_is_refused():
    X1, X2, y1, y2 = data(change=2.0)
    with pytest.raises(ValueError, match=r"yes or no.*default of sparse_test"):
        cs.dense_test(X1, X2, y1, y2)
    with pytest.warns(cs.CompsketWarning, match="best line moves"):
        cs.sparse_test(X1, X2, y1, y2, method="robust")
    classes = np.digitize(X1[:, 0], [-0.43, 0.43]), np.digitize(X2[:, 1], [-0.43, 0.43])
    with pytest.raises(ValueError, match=r"class labels.*y == 0"):
        cs.sparse_test(X1, X2, *classes)


def test_a_frame_names_its_response_and_has_categories():
    X1, X2, y1, y2 = data(change=1.0)
    sites = np.resize(["north", "south", "east", "north"], 300), np.resize(["east", "north"], 300)
    frames = [
        pd.DataFrame(X).add_prefix("x").assign(site=site, sold=np.where(y, "yes", "no"))
        for X, y, site in zip((X1, X2), (y1, y2), sites, strict=True)
    ]
    coded = [
        np.c_[X, site == "south", site == "east"] for X, site in zip((X1, X2), sites, strict=True)
    ]
    with pytest.warns(cs.CompsketWarning, match="constant in one sample"):
        found, truth = cs.sparse_test(*frames, "sold", "sold"), cs.sparse_test(*coded, y1, y2)
    close(found.statistic, truth.statistic)
    close(found.differences()["difference"], truth.differences()["difference"])
    with pytest.raises(ValueError, match=r"labels 'north'.*each class"):
        cs.sparse_test(*(own.drop(columns="sold") for own in frames), "site", "site")
    with pytest.raises(ValueError, match="y2 is 'price', but X2 has no such column"):
        cs.sparse_test(*frames, "sold", "price")
