"""The search for the sources of a difference."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import compsket_xp as cs
from bench.fixtures import nulls
from compsket_xp.backend.arrays import full_precision
from compsket_xp.permutation.labellings import Labellings
from compsket_xp.questions.sources import uncorrelated

from .. import question_oracles as literal
from ..conftest import shared
from ..oracles import close, host


def factors(n, p, seed):
    loadings, rng = np.random.default_rng(9).standard_normal((3, p)), np.random.default_rng(seed)
    return rng.standard_normal((n, 3)) @ loadings + rng.standard_t(5, (n, p))


def edited(n=160, p=12, paired=False):
    X1, X2 = factors(n, p, 0), factors(n, p, 1)
    X2 = X1 + 0.3 * X2 if paired else X2
    X2[:, 2] = 2 * X2[::-1, 2]
    X2[:, 7] *= -1.5
    return X1, 3 * X2 + 5


def driven(paired):
    """Nodes 2 and 7 vary more in sample 2, and nodes 0 and 1 follow them."""
    X1, X2 = np.random.default_rng(3).standard_t(8, (2, 400, 12))
    X2 = 0.8 * X1 + 0.6 * X2 if paired else X2
    X2[:, [2, 7]] *= 2
    for X in (X1, X2):
        X[:, :2] += X[:, [2, 7]] / 2
    return X1, X2


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("how", ["drop", "adjust"])
def test_single(xp, how, paired):
    X = edited(400, 8, paired) if how == "drop" else driven(paired)
    found = cs.sources(*xp(*X), how=how, paired=paired, rng=5, n_permutations=99)
    parts, frame = literal.on_one_scale(*X), found.to_frame()
    assert sorted(found.nodes) == [2, 7] and not found.diffuse
    sizes = [literal.size_of_difference(parts, found.nodes[:i], how, paired) for i in range(3)]
    close(frame["share"], -np.diff(sizes) / sizes[0], 1e-7)
    units = Labellings((400, 400), np.tile(range(400), 2) if paired else None, 5, 99)
    labels = 1 - 2 * np.vstack([units.own, units.between(0, 99)])[:, : 400 if paired else 800]
    for node, other, pvalue in zip(found.nodes, found.nodes[::-1], frame["pvalue"], strict=True):
        truth = literal.source_pvalue(parts, [other], node, how, paired, labels)
        close(np.log(pvalue), np.log(truth), 1e-6)


@pytest.mark.parametrize("change", ["noise", "gain", "slopes"])
def test_each_kind_of_change_is_seen(change):
    X1, X2, rng = factors(500, 60, 0), factors(500, 60, 1), np.random.default_rng(2)
    slopes = X2 @ rng.choice([-1, 1], 60)
    added = {
        "noise": 1.5 * rng.standard_normal(500),
        "gain": X2[:, 0],
        "slopes": slopes / slopes.std(),
    }
    X2[:, 0] += added[change] * (1.5 if change == "slopes" else 1)
    assert cs.sources(X1, X2, rng=0).nodes == [0]


def test_verdicts():
    X1, X2 = factors(300, 60, 0), factors(300, 60, 1)
    same = cs.sources(X1, 2 * X2 + 7, rng=0)
    assert (same.nodes, same.diffuse, len(same.to_frame())) == ([], False, 0)
    u, v = np.random.default_rng(0).standard_normal((2, 60, 2))
    turned = cs.sources(X1, X1 + 0.01 * X1 @ u @ v.T, paired=True, rng=0)
    assert (turned.nodes, turned.diffuse) == ([], True) and "diffuse" in str(turned)
    assert cs.sources(X1, X1, paired=True, rng=0).nodes == []
    assert cs.plots.sources(turned).texts[0].get_text() == "The difference is diffuse."


@pytest.mark.parametrize("paired", [False, True])
def test_a_stuck_feature_is_a_source(xp, paired):
    X1, X2 = np.split(factors(600, 12, 0), 2)
    X2[:, 3], X2[:, 8] = 1.5, np.random.default_rng(0).permutation(X2[:, 8])
    found = cs.sources(*xp(X1, X2), paired=paired, rng=0)
    assert found.nodes == [3, 8] and "constant in one sample only" in repr(found)
    close(np.log(found.to_frame()["pvalue"][0]), np.log(2 * 12) + 300 * np.log(0.5))


@pytest.mark.parametrize(
    "spoilt",
    [
        lambda X, rng: 1.0 * (X / X.std(axis=0) > 2),
        lambda X, rng: X * (rng.random((len(X), 1)) > 0.3),
        lambda X, rng: X / np.abs(rng.standard_normal((len(X), 1))),
    ],
    ids=["rare features", "rows of zeros", "Cauchy rows"],
)
def test_rows_that_lie_together_give_no_source(spoilt):
    rows = (spoilt(factors(300, 12, seed), np.random.default_rng(seed)) for seed in range(12))
    with warnings.catch_warnings(action="ignore"):
        found = [cs.sources(X[:240], X[240:], serial=False, rng=0) for X in rows]
    assert sum(own.diffuse or bool(own.nodes) for own in found) <= 2


def test_a_rare_feature_that_a_small_sample_lacks_is_no_source():
    X = factors(440, 12, 0)
    X[:, 3] = np.arange(440) % 20 == 0
    X[400:, 3] = 0
    with pytest.warns(cs.CompsketWarning, match="3 .constant in one sample"):
        assert not cs.sources(X[:400], X[400:], serial=False, rng=0).nodes


def test_either_end_of_a_link_will_do():
    X1, X2 = np.random.default_rng(0).standard_normal((2, 600, 10))
    X2[:, 4] = 0.6 * X2[:, 5] + 0.8 * X2[:, 4]
    found = cs.sources(X1, X2, rng=0)
    assert {*found.to_frame()[["node", "alternative"]].iloc[0]} == {4, 5} and len(found.nodes) == 1
    assert " or " in str(found) and "rng=0 repeats" in str(found)


def test_more_features_than_rows_and_other_inputs():
    X = edited(200, 450, paired=True)
    found = cs.sources(*X, paired=True, rng=0)
    assert sorted(found.nodes) == [2, 7]
    assert cs.sources(*map(sparse.csr_array, X), paired=True, rng=0).nodes == found.nodes
    close([bar.get_width() for bar in cs.plots.sources(found).patches], found.to_frame()["share"])


def test_the_rows_that_covariates_leave_are_uncorrelated(xp, monkeypatch):
    """Each column of the identity stands for one row's noise. The rows come back centred."""
    monkeypatch.setattr(uncorrelated, "_REWEIGHTINGS", 0)
    Z = np.random.default_rng(0).standard_normal((2, 30, 4))
    Z[1, :, 3] = Z[1, :, 0]
    designs = [np.c_[np.ones(30), own] for own in Z]
    fitted = [np.eye(30) - own @ np.linalg.pinv(own) for own in designs]
    with full_precision(xp(Z)):
        found = map(host, uncorrelated.residuals(xp(*fitted), xp(*Z), False))
    for rows, design in zip(found, designs, strict=True):
        close(rows @ rows.T, np.eye(25) - 1 / 25)
        close(rows @ design, np.zeros((25, 5)))
        assert np.array_equal(rows.argmax(axis=1), np.arange(5, 30))


@pytest.mark.parametrize("paired", [False, True])
def test_sources_are_found_beside_covariates(xp, paired):
    X, Z = edited(paired=paired), np.random.default_rng(1).standard_normal((160, 30))
    moved = [x + own * Z[:, :12] for x, own in zip(X, (5, -3), strict=True)]
    found = cs.sources(*xp(*moved), covariates=tuple(xp(Z, Z)), paired=paired, rng=0)
    assert sorted(found.nodes) == [2, 7]


def test_an_outlier_does_not_mark_its_sample_through_the_covariates():
    rng = np.random.default_rng(0)
    X, Z = rng.standard_normal((2, 100, 10)), rng.standard_normal((2, 100, 2))
    X[0, 5, 3] = 300
    found = cs.sources(*X, covariates=tuple(Z), rng=0)
    assert found.nodes == [] and not found.diffuse


def test_what_it_cannot_take():
    X = edited()
    series = [nulls.autoregressive(x, 0.7) for x in X]
    with pytest.raises(ValueError, match=r"as in a series.*serial=False"):
        cs.sources(*series)
    assert cs.sources(*series, serial=False, rng=0).settings["rows"] == [160, 160]
    with pytest.raises(ValueError, match="Use n_permutations=1999 or more"):
        cs.sources(*X, alpha=0.001)
    with pytest.raises(ValueError, match="needs 9 in sample 1"):
        cs.sources(X[0][:6], X[1])
    with pytest.raises(ValueError, match="how must be"):
        cs.sources(*X, how="delete")
    assert cs.sources(*edited(paired=True)).settings["paired"]


def test_returns_are_a_series():
    with pytest.raises(ValueError, match="as in a series"):
        cs.sources(*shared("sp500_returns_two_periods"))


def test_the_command(cli, tmp_path):
    for x, name in zip(edited(paired=True), "ab", strict=True):
        pd.DataFrame(x).add_prefix("=u").to_csv(tmp_path / f"{name}.csv", index=False)
    files = [tmp_path / f"{name}.csv" for name in "abo"]
    status, out, _ = cli("sources", *files[:2], "--paired", "--seed", 0, "--out", files[2])
    assert status == 0 and "2 sources explain" in out and "--rng 0 repeats" in out
    assert sorted(pd.read_csv(files[2])["node"]) == ["'=u2", "'=u7"]


def test_more_features_than_rows():
    rng = np.random.default_rng(0)
    for X in rng.standard_normal((4, 2, 50, 200)):
        assert not cs.sources(*X, rng=0).diffuse
        X[1, :, 7] *= 5
        assert 7 in cs.sources(*X, rng=0).nodes
