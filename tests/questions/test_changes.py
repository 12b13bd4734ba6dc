"""The search for changes along ordered rows."""

import json

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import compsket_xp as cs
from bench.fixtures import nulls
from bench.rates import grid
from compsket_xp.questions.changes import diffuse as diffuse_change
from compsket_xp.questions.changes import search as changes

from .. import question_oracles as literal
from ..oracles import close


def series(n=900, p=8, at=(300, 620), memory=0.5, seed=0):
    """Nodes 0 and 1 gain a link at the first row, and nodes 2 and 3 at any second."""
    X = nulls.autoregressive(np.random.default_rng(seed).standard_t(6, (n, p)), memory)
    for i, row in enumerate(at):
        X[row:, 2 * i] += 1.5 * X[row:, 2 * i + 1]
    return X


def test_scan(xp):
    X, contrasts = series(203, 4, [90]), changes.contrasts()
    t = np.abs([literal.change_scores(X, node, contrasts.spans) for node in range(4)])
    found = cs.change_scan(xp(X))
    at_cuts = [t[:, contrasts.spans[:, 1] == cut].max() for cut in range(1, 32)]
    close(found._evidence[1], at_cuts, 1e-7)
    close(np.log(found.pvalue), np.log(2 * 12 * contrasts.tail(t.max())), 1e-6)
    one = cs.change_scan(xp(X[:, 1:]), xp(X[:, 0]))
    close(np.log(one.pvalue), np.log(3 * contrasts.tail(t[0].max())), 1e-6)
    pd.testing.assert_frame_equal(found.to_frame(), cs.change_scan(X).to_frame())


@pytest.mark.parametrize("seasonal", [slice(None), slice(2)])
def test_a_season_in_all_features_or_in_some(xp, seasonal):
    X, contrasts = series(403, 8, [], 0), changes.contrasts()
    X[:, seasonal] = nulls.seasonal(X[:, seasonal], 24, 0.8)
    t = np.abs(literal.change_scores(X, 0, contrasts.spans))
    found = cs.change_scan(xp(X[:, 1:]), xp(X[:, 0]))
    close(found._evidence[1], [t[contrasts.spans[:, 1] == cut].max() for cut in range(1, 32)], 1e-7)


def test_hunters_bound_is_near_the_truth():
    contrasts = changes.contrasts()
    before, after = (side / side.sum(axis=1, keepdims=True) for side in contrasts.sides)
    weights = (before - after) / np.linalg.norm(before - after, axis=1, keepdims=True)
    largest = np.abs(np.random.default_rng(0).standard_normal((100_000, 32)) @ weights.T).max(
        axis=1
    )
    assert 1 < contrasts.tail(np.array(3.8)) / np.mean(largest > 3.8) < 1.6


def test_several_changes_with_their_nodes():
    covered = []
    for seed in range(25):
        frame = cs.change_scan(series(seed=seed)).to_frame()
        for nodes, row in (({0, 1}, 300), ({2, 3}, 620)):
            own = frame.loc[(frame["row"] - row).abs().idxmin()]
            assert abs(own["row"] - row) < 40 and {*own["nodes"]} & nodes
            covered.append(own["low"] <= row <= own["high"] < own["low"] + 80)
    assert np.mean(covered) >= 0.9


def test_a_step_in_level_or_scale_is_no_change():
    later, hits = np.arange(600)[:, None] >= 250, 0
    for seed in range(20):
        X = series(600, 8, [0, 0], 0.9, seed)
        hits += cs.change_scan(X * (1 + 3 * later) + 20 * later * np.arange(8)).reject
    assert hits <= 2 and "No change" in str(cs.change_scan(series(at=[])))


def test_times_and_other_inputs():
    X, days = series(), pd.date_range("2020-01-01", periods=900, name="day")
    truth, frame = cs.change_scan(X).to_frame(), pd.DataFrame(X, days)
    mixed = frame.sample(frac=1, random_state=0)
    for found in (
        cs.change_scan(mixed),
        cs.change_scan(mixed.reset_index(), time="day"),
        cs.change_scan(mixed.to_numpy(), time=mixed.index),
    ):
        pd.testing.assert_frame_equal(found.to_frame()[truth.columns], truth)
        assert list(found.to_frame()["time_high"]) == list(days[truth["high"]])
    assert len(cs.plots.changes(found).patches) == 2
    of_first = cs.change_scan(frame, 0).pvalue
    for form in (sparse.csr_array, da.from_array):
        pd.testing.assert_frame_equal(cs.change_scan(form(X)).to_frame(), truth)
        close(np.log(cs.change_scan(form(X[:, 1:]), X[:, 0]).pvalue), np.log(of_first))


def test_a_response_that_the_features_nearly_determine():
    X = np.random.default_rng(0).standard_normal((400, 41))
    y = X[:, :40].sum(axis=1) + X[:, 40] + (np.arange(400) >= 120) * X[:, :3].sum(axis=1)
    (row,) = cs.change_scan(X[:, :40], y).to_frame()["row"]
    assert abs(row - 120) < 10


def test_constraints_and_copies():
    X = series(p=12, at=[300])
    (row,) = cs.change_scan(X - X.mean(axis=1, keepdims=True)).to_frame()["row"]
    assert abs(row - 300) < 20
    with pytest.warns(cs.CompsketWarning, match="linear combination"):
        close(cs.change_scan(np.c_[X, X[:, 5]]).to_frame()["row"], [row], 0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X: cs.change_scan(X[:50]), "needs 64, not 50"),
        (lambda X: cs.change_scan(X.T[:, :80].repeat(9, axis=0) + X[:72, :1]), "Too few rows"),
        (lambda X: cs.change_scan(X, X[1:, 0]), "for each of 900 rows"),
        (lambda X: cs.change_scan(X, X[:, 0] + X[:, 1]), "Nothing that was asked for"),
        (lambda X: cs.change_scan(X, np.r_[np.nan, X[1:, 0]]), "NaN"),
        (lambda X: cs.change_scan(X, X[:, 0], nodes=[1]), "not both"),
        (lambda X: cs.change_scan(X, time=np.r_[np.nan, :899]), r"1 row\(s\) have no time"),
        (lambda X: cs.change_scan(X, time=["a"] * 900), "numbers, or dates"),
        (lambda X: cs.change_scan(cs.Moments().update(X)), "needs the rows"),
    ],
)
def test_what_it_cannot_take(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(series())


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=900),
        pd.date_range("2020-01-01", periods=900, tz="Asia/Tokyo"),
        pd.period_range("1950-01", periods=900, freq="M"),
        pd.timedelta_range("0s", periods=900, freq="min"),
    ],
)
def test_the_plot_takes_times_of_any_kind(index):
    ax = cs.plots.changes(cs.change_scan(pd.DataFrame(series(), index)))
    ax.figure.canvas.draw()
    (start, end), rows = ax.get_xlim(), cs.change_scan(series()).to_frame()["row"]
    close([(own.xy[0] - start) / (end - start) for own in ax.texts], rows / 899, 1e-3)
    plt.close("all")


def test_the_command(cli, tmp_path):
    frame = pd.DataFrame(series()).add_prefix("s")
    frame["day"] = pd.date_range("2020-01-01", periods=900)
    frame[::-1].to_csv(path := tmp_path / "t.csv", index=False)
    status, out, _ = cli("changes", path, "--time", "day", "--out", tmp_path / "o.json")
    rows = json.loads((tmp_path / "o.json").read_text())["rows"]
    truth = cs.change_scan(frame, time="day").to_frame()
    assert status == 0 and "2 changes in the links" in out
    assert [(pd.Timestamp(own["time"]), own["nodes"]) for own in rows] == list(
        zip(truth["time"], truth["nodes"], strict=True)
    )
    assert "regression of 's2'" in cli("changes", path, "--time", "day", "--response", "S2")[1]
    frame.assign(day=frame["day"].dt.strftime("%d/%m/%Y")).to_csv(path, index=False)
    assert cli("changes", path, "--time", "day")[1] == out
    frame.assign(day=frame["day"].astype(str).replace("2020-02-02", "lost")).to_csv(path)
    status, _, errors = cli("changes", path, "--time", "day")
    assert status == 2 and "'lost'" in errors


def test_a_change_of_every_link_is_called_diffuse():
    rng = np.random.default_rng(0)
    X = np.vstack([rng.normal(size=(n, 20)) @ rng.normal(0, 0.15, (20, 100)) for n in (400, 200)])
    found = cs.change_scan(X + rng.standard_normal(X.shape))
    (change,) = found.to_frame().itertuples()
    assert change.low <= 400 <= change.high < change.low + 150
    assert change.nodes == [] and "diffuse" in repr(found)


def test_the_statistic_of_a_diffuse_change_is_chen_and_qins():
    products = np.cov(np.random.default_rng(0).standard_normal((7, 9))) * (1 - np.eye(7))
    truth = []
    for a in range(2, 6):
        b, blocks = 7 - a, (products[:a, :a], products[a:, a:], products[:a, a:])
        pairs = np.array([a * (a - 1), b * (b - 1), a * b])
        truth.append(
            [1, 1, -2] / pairs @ [*map(np.sum, blocks)] / np.sqrt(np.sum([1, 1, 2] / pairs))
        )
    close(diffuse_change._by_cut(products), truth)


@pytest.mark.parametrize("filled", ["zeros", "a line"])
def test_rows_that_were_filled_in_are_left_out(filled):
    X = series(900, 6, [700])
    X[200:400] = 0 if filled == "zeros" else np.linspace(X[199], X[400], 202)[1:-1].round(4)
    with pytest.warns(cs.CompsketWarning, match="20. rows, the first of them row (199|200)"):
        (change,) = cs.change_scan(X).to_frame().itertuples()
    assert change.low <= 700 <= change.high


def test_a_series_that_was_interpolated_throughout_is_refused():
    X = [np.interp(np.arange(400) / 5, np.arange(81), x) for x in series(81, 6, []).T]
    with pytest.raises(ValueError, match="Pass only the rows that were measured"):
        cs.change_scan(np.transpose(X))


def test_a_panel_is_refused_but_not_many_independent_rows_a_day():
    rng, days = np.random.default_rng(0), np.tile(np.arange(100), 8)
    panel = np.vstack([nulls.autoregressive(x, 0.9) for x in rng.standard_normal((8, 100, 5))])
    with pytest.raises(ValueError, match="as in a panel"):
        cs.change_scan(panel, time=days)
    assert not cs.change_scan(rng.standard_normal((800, 5)), time=days).reject


@pytest.mark.slow
@pytest.mark.parametrize("null", ["unequal tails", "rare features", "copies"])
@pytest.mark.usefixtures("quiet")
def test_segments_that_are_not_exchangeable_are_no_diffuse_change(null):
    rng = np.random.default_rng(0)
    hits = sum(grid.false_hit(("change_scan",), grid.kinds()[null], rng)[0] for _ in range(100))
    assert hits <= 11  # which a level of 0.05 exceeds once in 200


def test_copies_are_left_out_and_the_place_counts_them():
    X = np.random.default_rng(0).standard_normal((400, 6))
    X[200:, 0] += 2 * X[200:, 1]
    with pytest.warns(cs.CompsketWarning, match="100 rows are exact copies"):
        found = cs.change_scan(np.vstack([X[:150], X[:100], X[150:]]))
    alone = cs.change_scan(X)
    close(found.pvalue, alone.pvalue)
    assert found.to_frame()["row"].tolist() == (alone.to_frame()["row"] + 100).tolist()
