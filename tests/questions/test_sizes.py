"""How large a difference is: the distance, the effect's interval, and a test's coefficients."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.stats.multitest import multipletests

import compsket_xp as cs

from .. import oracles
from .. import question_oracles as literal
from ..conftest import shared, shared_file
from ..oracles import close, host


def correlated(n1, n2, p, change=1.0, seed=0):
    rng = np.random.default_rng(seed)
    X1, X2 = (rng.standard_normal((n, p)) + rng.standard_normal((n, 1)) for n in (n1, n2))
    X2[:, 0] -= change * X2[:, 1]
    return X1, X2


@pytest.mark.parametrize("paired", [False, True])
def test_distance(xp, paired):
    X, ids = correlated(120, 120, 6), np.arange(120) // 20
    each = [[np.corrcoef(x.T)[np.triu_indices(6, 1)] for x in np.split(own, 6)] for own in X]
    found = cs.network_test(*xp(*X), subjects=(ids, ids + 6 * (not paired)))
    close([found.distance, *found.distance_interval], literal.distance(*each, paired))
    line = cs.plots.distances({"layer": found}).collections[0].get_segments()[0]
    close(line[:, 0], found.distance_interval)


def test_the_distance_does_not_grow_with_the_rows():
    X = correlated(60_000, 60_000, 8)
    r1, r2 = (np.corrcoef(x.T)[np.triu_indices(8, 1)] for x in X)
    truth = 1 - 2 * r1 @ r2 / (r1 @ r1 + r2 @ r2)
    for n in (400, 4000):
        low, high = cs.network_test(X[0][:n], X[1][:n], rng=0).distance_interval
        assert 0 < low < truth < high


def test_there_is_no_distance_between_noises():
    found = cs.network_test(*np.random.default_rng(0).standard_normal((2, 200, 20)), rng=0)
    assert np.isnan(found.distance) and "too weakly correlated" in str(found)


def test_the_seed_hardly_matters(monkeypatch):
    def spread():
        return np.std([np.log10(cs.network_test(*X, rng=seed).pvalue) for seed in range(12)])

    X = correlated(60, 60, 10, 1.0, 1)
    averaged = spread()
    monkeypatch.setattr("compsket_xp.questions.network.blocks._MOST_ASSIGNMENTS", 1)
    assert averaged < 0.25 < spread()


def test_gross_outliers_are_warned_of():
    X = shared("sp500_returns_two_periods")
    with pytest.warns(cs.CompsketWarning, match='Single rows.*transform="rank"'):
        cs.network_test(*X, rng=0, serial=False)
    assert not cs.network_test(*X, rng=0, serial=False, transform="rank").warnings
    assert not cs.network_test(*shared("pbmc_cd8_vs_nk"), rng=0, serial=False).warnings


@pytest.mark.parametrize("size", [1, 2])
def test_effect_interval(xp, size):
    X, units = correlated(60, 50, 4), np.arange(110) // size
    scan = cs.nodewise_scan(*xp(*X), **({"clusters": units} if size > 1 else {}))
    (low, high), effect = map(host, scan.effect_interval()), host(scan.effect)
    for node in range(4):
        truth = literal.effect_interval(*X, node, units, units % 10)
        close(
            [low[node], high[node]],
            [min(truth[0], effect[node]), max(truth[1], effect[node])],
            1e-7,
        )
    close(scan.to_frame(effect=True)["effect"], effect)


def test_the_interval_covers():
    X = correlated(100_000, 100_000, 10)
    truth, covered = cs.nodewise_scan(*X).effect, []
    for rows in np.arange(12_000).reshape(40, 300):
        low, high = cs.nodewise_scan(X[0][rows], X[1][rows]).effect_interval(0.9)
        covered.append((low <= truth) & (truth <= high))
    assert np.mean(covered) > 0.9 and np.mean(covered, axis=0)[0] > 0.8 and low[0] > 0.05


@pytest.mark.usefixtures("quiet")
def test_the_interval_with_awkward_columns():
    X = correlated(200, 200, 10)
    truth = np.array(cs.nodewise_scan(*X).effect_interval())
    copied = cs.nodewise_scan(*(np.c_[x, x[:, 3]] for x in X)).effect_interval()
    close(np.array(copied)[:, :10], truth, 1e-2)
    assert np.isnan(copied[0][10])
    scan = cs.nodewise_scan(*(x - x.mean(axis=1, keepdims=True) for x in X))
    low, high = scan.effect_interval()
    assert scan.settings["constraints"] == 1 and low[0] > 0 and np.all(high - low < 0.4)
    assert cs.plots.effects(scan, top=3).get_yticklabels()[0].get_text() in "01"


def test_where_there_is_no_interval(monkeypatch):
    X = correlated(200, 30, 25)
    with pytest.raises(ValueError, match=r"The 30 rows of sample 2 allow 21 features.*top="):
        cs.nodewise_scan(*X).effect_interval()
    scan = cs.nodewise_scan(*X, top=21)
    assert np.isfinite(scan.effect_interval()).all()
    close(pickle.loads(pickle.dumps(scan)).effect_interval(), scan.effect_interval())
    scan = cs.nodewise_scan(*X, top=21, method="analytic")
    close(pickle.loads(pickle.dumps(scan)).effect_interval(), scan.effect_interval())
    monkeypatch.setattr("compsket_xp.data.storage.matrices.CHUNK", 100)  # too many rows to copy
    scan = cs.nodewise_scan(*(X := correlated(100, 100, 5)), method="analytic")
    with pytest.raises(ValueError, match="pickled"):
        pickle.loads(pickle.dumps(scan)).effect_interval()
    X[0][:50] = 0
    with pytest.raises(ValueError, match="have been changed"):
        scan.effect_interval()


def test_most_nodes_are_ranked_by_effect():
    X1, X2 = correlated(2000, 2000, 12)
    scan = cs.nodewise_scan(X1, X2 + np.roll(X2, 1, axis=1) * np.linspace(0.3, 1, 12))
    lines = str(scan).splitlines()
    assert [int(line.split()[0]) for line in lines[3:13]] == np.argsort(-scan.effect)[:10].tolist()
    assert "ranked by their effect" in str(scan) and "Call sources" in str(scan)


def test_a_scan_and_the_whole_network_are_reconciled(cli):
    out = cli("scan", shared_file("brain_neuron_vs_oligo", "more-data"), "--group", "cell_type")[1]
    assert "0 of 572 nodes" in out and "the networks differ" in out and "does not contradict" in out
    assert "Call compsket-xp correlations" in out and "Call compsket-xp network" not in out


def regressions(q=1):
    rng = np.random.default_rng(0)
    X1, X2 = (rng.standard_normal((n, 8)) * np.arange(1, 9) for n in (150, 120))
    for X in (X1, X2):
        X[:, 3] += 2 * X[:, 2]  # an echo of the change at 2
    Y1, Y2 = (X.sum(axis=1, keepdims=True) + rng.standard_normal((len(X), q)) for X in (X1, X2))
    Y1[:, 0] += 0.5 * X1[:, 2] - 0.2 * X1[:, 6]
    return X1, X2, Y1, Y2


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(
    "options",
    [
        {"method": "analytic"},
        {"method": "robust"},
        {"method": "paper"},
        {"method": "permutation", "rng": 0},
        {"subjects": np.arange(270) // 10, "rng": 0},
    ],
)
def test_the_coefficients_that_differ(xp, options):
    X1, X2, Y1, Y2 = data = regressions(3)
    result = cs.sparse_test(*xp(*data), **options)
    frame = result.differences().sort_values("feature")
    assert frame[["response", "feature"]].to_numpy().tolist() == [[0, 2], [0, 6]]
    first, X = np.arange(270)[:, None] < 150, np.vstack([X1, X2])
    fit = sm.OLS(np.r_[Y1[:, 0], Y2[:, 0]], np.c_[X, first, ~first, first * X[:, [2, 6]]]).fit()
    close(frame["difference"], fit.params[-2:], 0.02 if "subjects" in options else 1e-6)
    assert np.all(
        (0.9 * fit.bse[-2:] < frame["std_error"]) & (frame["std_error"] < 4 * fit.bse[-2:])
    )
    assert "Coefficients that differ" in str(result)


@pytest.mark.parametrize("correction", ["holm", "bonferroni", "fdr_bh"])
def test_many_responses_are_corrected(correction):
    plain = cs.sparse_test(*regressions(40), method="analytic")
    found = cs.sparse_test(*regressions(40), method="analytic", correction=correction)
    close(found.pvalue_adjusted, multipletests(plain.pvalue, method=correction)[1])
    assert np.array_equal(found.reject, found.pvalue_adjusted <= 0.05)
    assert found.reject[0] and "pvalue_adjusted" in found.to_frame()


@pytest.mark.usefixtures("quiet")
def test_shuffles_correct_a_batch_by_its_maximum():
    X1, X2 = oracles.samples(40, 30, 9)
    given = {"method": "permutation", "rng": 0, "correction": "holm"}
    flat = cs.sparse_test(X1[:, 4:], X2[:, 4:], X1[:, :4], X2[:, :4], **given)
    Y = (x[:, :4].reshape(-1, 2, 2).transpose(1, 0, 2) for x in (X1, X2))
    batch = cs.sparse_test(X1[:, 4:], X2[:, 4:], *Y, **given)
    close(batch.pvalue_adjusted.ravel(), flat.pvalue_adjusted)
    assert (
        np.all(flat.pvalue_adjusted >= flat.pvalue)
        and flat.pvalue_adjusted.sum() > flat.pvalue.sum()
    )


def test_the_commands_write_them(cli, tmp_path):
    path, out = shared_file("sachs_cd3cd28_vs_pma"), tmp_path / "o.csv"
    assert cli("scan", path, "--group", "group", "--effect-interval", "--out", out)[0] == 0
    truth = cs.nodewise_scan(*shared("sachs_cd3cd28_vs_pma")).effect_interval()
    close(pd.read_csv(out)[["effect_low", "effect_high"]].T, truth)
    assert cli("test", path, "--group", "group", "--response", "Jnk", "--differences", out)[0] == 0
    assert pd.read_csv(out)["feature"][0] == "PKC"
