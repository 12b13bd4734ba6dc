"""Scans along a number or a category."""

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import compsket_xp as cs
from bench.fixtures import nulls

from .. import score_oracle
from ..oracles import close
from ..robust.test_scan import agrees

rng = np.random.default_rng(0)
AGE, GROUP = rng.uniform(20, 80, 100), rng.permutation(np.repeat(list("abc"), [40, 35, 25]))
ROWS = rng.standard_t(6, (100, 5)) * (1 + (GROUP == "c"))[:, None] + np.sin(AGE / 10)[:, None]


def planted(weights, seed=0):
    """Feature 0 follows feature 1 by these weights. Feature 2 only echoes feature 1."""
    X = np.random.default_rng(seed).standard_normal((len(weights), 8))
    X[:, 2] += X[:, 1]
    X[:, 0] += weights * X[:, 1]
    return X


def test_groups(xp):
    truth = score_oracle.scan(*(ROWS[g == GROUP] for g in "abc"), contrasts=np.eye(3))
    agrees(cs.modifier_scan(xp(ROWS), GROUP), truth)


@pytest.mark.parametrize(("shape", "parts"), [("trend", 4), ("any", 8)])
def test_a_number(xp, shape, parts):
    rows = ROWS[: len(ROWS) // parts * parts]
    age = np.linspace(20, 80, len(rows))
    middle = (np.arange(parts) + 0.5) / parts
    curves = [middle, np.cos(2 * np.pi * middle), np.cos(3 * np.pi * middle)]
    each = len(age) // parts
    Z = [np.cos(np.pi * (np.arange(each) + 0.5) / each)] * parts
    contrasts = curves if shape == "any" else curves[:1]
    truth = score_oracle.scan(*np.split(rows, parts), Z=Z, contrasts=contrasts)
    order = np.random.default_rng(0).permutation(len(age))
    agrees(cs.modifier_scan(xp(rows[order]), age[order], shape=shape), truth)


@pytest.mark.parametrize("run", [5, 40])
def test_groups_that_take_turns_in_a_series(xp, run):
    rows = np.random.default_rng(0).standard_t(6, (120, 5))
    rows, group = (
        nulls.autoregressive(nulls.seasonal(rows, 30, 0.7), 0.5),
        np.arange(120) // run % 3,
    )
    order = {"units": "series", "times": np.argsort(group, kind="stable")}
    truth = score_oracle.scan(*(rows[group == g] for g in range(3)), contrasts=np.eye(3), **order)
    agrees(cs.modifier_scan(xp(rows), group, by_kind="category", serial=True), truth)


@pytest.mark.parametrize("of_donor", [np.cos(np.arange(30)), np.tile(list("abc"), 10)])
def test_donors_that_are_not_named_are_no_series(xp, of_donor):
    rng, donor = np.random.default_rng(0), np.arange(600) // 20
    X, by = rng.standard_normal((600, 20)) + rng.standard_normal((30, 20))[donor], of_donor[donor]
    with pytest.raises(ValueError, match="name those units in clusters="):
        cs.modifier_scan(xp(X), by)
    assert cs.modifier_scan(xp(X), by, clusters=donor).rejected == []
    series = nulls.autoregressive(rng.standard_normal((600, 20)), 0.6)
    assert "serial" in repr(cs.modifier_scan(xp(series), by))


def test_a_link_that_rises_and_falls():
    by = np.linspace(0, 1, 800)
    X = planted(np.sin(np.pi * by) - 0.6)
    trend = cs.modifier_scan(X, by, shape="trend")
    assert trend.rejected == [] and 'shape="any"' in repr(trend)
    assert "two groups of the rows, and compare them by network_test or" in repr(trend)
    edges = cs.modifier_scan(X, by).edges()
    assert edges[["node", "partner", "trend"]].to_numpy().tolist() == [[0, 1, "rises, then falls"]]


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("level", [lambda t: t > 0.43, lambda t: np.exp(-200 * (t - 0.3) ** 2)])
def test_a_step_or_a_bump_in_level_is_no_rewiring(level):
    rng, by = np.random.default_rng(0), np.linspace(0, 1, 600)
    draws = (rng.standard_normal((600, 10)) + 3 * level(by)[:, None] for _ in range(20))
    assert sum(cs.modifier_scan(X, by).reject.any() for X in draws) <= 3


@pytest.mark.parametrize(
    "options", [{}, {"clusters": np.arange(800) // 2}, {"serial": True}, {"transform": "rank"}]
)
def test_edges_name_the_group_or_the_trend(options, xp):
    dose, group = np.linspace(0, 1, 800) ** 2, np.tile(list("abcd"), 200)
    edges = cs.modifier_scan(xp(planted(0.5 - dose**0.5)), dose, **options).edges(0.001)
    assert edges[["node", "partner", "trend"]].to_numpy().tolist() == [[0, 1, "falls"]]
    edges = cs.modifier_scan(xp(planted(0.9 * (group == "c"))), group, **options).edges(0.001)
    assert edges[["node", "partner", "group", "sign"]].to_numpy().tolist() == [[0, 1, "c", 1]]


def test_however_it_is_given():
    truth, obs = cs.modifier_scan(ROWS, AGE).pvalue, pd.DataFrame({"age": AGE}).rename(index=str)
    dates = pd.Timestamp("2000-01-01") + pd.to_timedelta(AGE, unit="D")
    for X, by in (
        (pd.DataFrame(ROWS).assign(age=AGE), "age"),
        (anndata.AnnData(sparse.csr_matrix(ROWS), obs), "age"),
        (da.from_array(ROWS), AGE.tolist()),
        (ROWS, dates),
    ):
        close(cs.modifier_scan(X, by).pvalue, truth, 1e-6)
    with pytest.warns(cs.CompsketWarning, match="3 rows have no value"):
        close(cs.modifier_scan(np.vstack([ROWS[:3], ROWS]), [None] * 3 + [*AGE]).pvalue, truth)


def test_covariates_may_act_differently_along_it():
    z, by = np.random.default_rng(1).standard_normal(600), np.linspace(0, 1, 600)
    for given, slope in ((by, by), (by // 0.34, by // 0.34)):
        X = planted(0 * by) + np.outer(3 * slope * z, np.arange(8) > 5)
        assert cs.modifier_scan(X, given).rejected == [6, 7]
        assert cs.modifier_scan(X, given, covariates=z, alpha=0.01).rejected == []


def test_a_few_whole_numbers():
    dose = np.array([5, 0, 2, 1])[np.arange(100) % 4]
    contrasts = np.vstack([np.eye(4), range(4)])
    truth = score_oracle.scan(*(ROWS[dose == own] for own in (0, 1, 2, 5)), contrasts=contrasts)
    agrees(cs.modifier_scan(ROWS, dose), truth)
    result = cs.modifier_scan(ROWS, dose)
    assert result.settings["by_kind"] == "category" and 'by_kind="number"' in repr(result)
    assert "any change along" in repr(cs.modifier_scan(ROWS, dose, by_kind="number"))


@pytest.mark.parametrize(
    ("by", "options", "message"),
    [
        (np.ones(100), {}, "two values or groups"),
        (GROUP, {"by_kind": "number"}, "no numbers"),
        (AGE[:50], {}, "one label for each of 100 rows"),
        ("age", {}, "must name a column"),
    ],
)
def test_refusals(by, options, message):
    with pytest.raises(ValueError, match=message):
        cs.modifier_scan(ROWS, by, **options)


def test_plot_and_command_line(cli, tmp_path):
    by = np.linspace(0, 1, 400)
    frame = pd.DataFrame(planted(2 * by - 1)).add_prefix("g").assign(age=by)
    slopes = cs.plots.along(frame, "age", node="g0", partner="g1").containers[0][0].get_ydata()
    close(slopes[0], np.polyfit(frame["g1"][:50], frame["g0"][:50], 1)[0])
    frame.to_csv(tmp_path / "t.csv", index=False)
    files = "--edges", tmp_path / "e.csv", "--report", tmp_path / "r.html"
    status, out, _ = cli("scan", tmp_path / "t.csv", "--by", "age", *files)
    assert status == 0 and "any change along 'age'" in out
    assert pd.read_csv(tmp_path / "e.csv")["trend"].tolist() == ["rises"]
    assert "rises" in (tmp_path / "r.html").read_text("utf-8")
    assert "--by" in cli("scan", tmp_path / "t.csv", "--by", "age", "--method", "paper")[2]


def test_rare_features_beside_covariates():
    """Each range fits a few covariates itself. Many give false hits, and are refused."""
    rng, hits = np.random.default_rng(0), 0
    for _ in range(6):
        X, by, Z = rng.random((320, 16)) < 0.03, rng.random(320), rng.standard_normal((320, 12))
        hits += cs.modifier_scan(X, by, covariates=Z[:, :2], serial=False).reject.any()
    assert hits <= 1
    X = X * 1.0
    X[:, 0] = (2 * by - 1) * X[:, 1] + 0.01 * Z[:, 0] ** 2
    with pytest.raises(ValueError, match="mostly at one value"):
        cs.modifier_scan(X, by, covariates=Z, serial=False)
    with pytest.raises(ValueError, match="mostly at one value"):
        cs.sources(X[by < 0.5], X[by > 0.5], covariates=(Z[by < 0.5], Z[by > 0.5]), serial=False)
