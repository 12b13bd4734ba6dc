"""Series, clusters, pairs and copies: their p-values, and the default's eye for them."""

from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, signal, sparse, stats

import compsket_xp as cs
from bench.fixtures import nulls
from bench.rates import dependent, grid, series
from compsket_xp.data import heights

from .. import oracles, score_oracle
from ..conftest import shared_file
from ..oracles import close
from .test_scan import agrees, skewed

rng = np.random.default_rng(0)
X = [nulls.volatile(x, rng) for x in skewed(80, 80, 7)]
APART, MIXED = np.arange(160) // 4, rng.integers(90, size=160)
UNITS = {
    "serial": ({"serial": True}, "series"),
    "clusters": ({"clusters": APART}, APART),
    "some span both": ({"clusters": MIXED}, MIXED),
    "paired": ({"paired": True}, np.arange(160) % 80),
}
each_kind = pytest.mark.parametrize(("options", "units"), UNITS.values(), ids=UNITS)


def chain(n=300, p=20, seed=0, edges=0):
    data = cs.simulate.network(n, n, p, n_edges=edges, change=0.9, rng=seed)
    return [data.X1, data.X2], data.rewired


@each_kind
def test_scans_and_single_tests(xp, options, units):
    agrees(cs.nodewise_scan(*xp(*X), **options), score_oracle.scan(*X, units=units))
    data = *(x[:, 1:] for x in X), *(x[:, 0] for x in X)
    agrees(cs.sparse_test(*xp(*data), **options), score_oracle.single(*data, units=units))


@each_kind
@pytest.mark.parametrize("form", [sparse.csr_array, partial(da.from_array, chunks=(25, 7))])
def test_sparse_and_streamed_rows(options, units, form):
    agrees(cs.nodewise_scan(*map(form, X), **options), score_oracle.scan(*X, units=units))


def test_covariates():
    Z = np.random.default_rng(1).standard_normal((2, 80, 5))
    truth = score_oracle.scan(*X, Z=Z, units="series")
    agrees(cs.nodewise_scan(*X, covariates=tuple(Z), serial=True), truth)
    Z = np.repeat(Z[:, :20], 4, axis=1)  # each takes one of a sample's 20 clusters
    truth = score_oracle.scan(*X, Z=Z, units=APART, kept=(15 / 20) / (1 - 5 / 81))
    agrees(cs.nodewise_scan(*X, covariates=tuple(Z), clusters=APART), truth)


def test_a_long_series_is_taken_in_windows(monkeypatch):
    monkeypatch.setattr(heights, "_LONGEST_HELD", 0)
    rows, rewired = chain(4000, edges=1)
    rows = [da.from_array(nulls.autoregressive(x, 0.8), chunks=(1000, 20)) for x in rows]
    assert cs.nodewise_scan(*rows, serial=True).rejected == rewired


def test_pairs_show_what_the_samples_alone_cannot():
    rows = chain(p=40)[0][0]
    first, second = (rows + 0.1 * x for x in np.random.default_rng(1).standard_normal((2, 300, 40)))
    second[:, 5] += 0.15 * second[:, 20]
    with pytest.warns(cs.CompsketWarning, match="paired=True has far more power"):
        assert cs.nodewise_scan(first, second, method="robust").rejected == []
    result = cs.nodewise_scan(first, second, paired=True)
    assert {*result.edges().loc[0, ["node", "partner"]]} == {5, 20}
    assert "paired" in repr(result)
    close(cs.nodewise_scan(first, second).pvalue, result.pvalue)
    assert cs.nodewise_scan(first, second, paired=False).warnings == []
    assert cs.nodewise_scan(rows, rows.copy(), paired=True).rejected == []


@pytest.mark.usefixtures("quiet")
def test_innovations_see_what_a_persistent_series_hides(xp):
    rows, rewired = chain(300, edges=1)
    rows = [nulls.autoregressive(x, 0.95) for x in rows]
    plain, found = cs.nodewise_scan(*rows), cs.nodewise_scan(*xp(*rows), serial="innovations")
    assert 'serial="innovations"' in repr(plain)
    assert found.rejected == rewired
    assert np.all(oracles.host(found.pvalue)[rewired] < plain.pvalue[rewired] / 1e6)


def test_innovations_against_a_literal_filter():
    def innovations(x):
        steps = np.diff(x, axis=0)
        acf = np.mean([sm.tsa.acf(column, nlags=16) for column in steps.T], axis=0)
        found = signal.lfilter([1, *-linalg.solve_toeplitz(acf[:-1], acf[1:])], 1, steps, axis=0)
        return np.vstack([found.mean(axis=0), found])

    truth = score_oracle.scan(*map(innovations, X), units="series")
    agrees(cs.nodewise_scan(*X, serial="innovations"), truth)


def test_rows_with_times_are_put_in_order():
    rows = [nulls.autoregressive(x, 0.6) for x in chain(edges=1)[0]]
    days = pd.date_range("2020-01-01", periods=300)
    frames = [pd.DataFrame(x, days).sample(frac=1, random_state=0) for x in rows]
    close(cs.nodewise_scan(*frames).pvalue, cs.nodewise_scan(*rows, serial=True).pvalue)
    table = frames[0].reset_index(drop=True)
    found = cs.modifier_scan(table, frames[0].index.to_series(index=table.index))
    close(found.pvalue, cs.modifier_scan(rows[0], np.arange(300.0), serial=True).pvalue)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(
    "name", ["a season of 52 rows", "a panel, sorted by time", "a panel, sorted by unit"]
)
def test_the_default_sees_seasons_and_panels(name):
    (case,) = (own for own in dependent.simulated() if own.name == name)
    rng = np.random.default_rng(0)
    scans = [cs.nodewise_scan(*case.draw(rng)[0]) for _ in range(50)]
    assert {scan.settings["units"] for scan in scans} == {"frequencies"}
    assert sum(scan.reject.any() for scan in scans) <= 6  # 0.05 gives more once in 85


def test_a_long_season_is_seen_beside_a_repeated_row_and_across_short_groups():
    rows = [nulls.seasonal(x, 50, 0.7) for x in chain(600)[0]]
    rows[0][7] = rows[0][400]
    assert cs.nodewise_scan(*rows).settings["units"] == "frequencies"
    assert cs.modifier_scan(rows[1], np.arange(600)).settings["units"] == "frequencies"


@pytest.mark.slow
@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(
    ("kind", "call"),
    [
        ("random walks", "sparse_test"),
        ("AR(1) at 0.9", "modifier_scan"),
        ("a panel of 50, sorted by time", "network_test"),
        ("a season of 24 rows", "change_scan"),
        ("a season in a quarter of the features", "change_scan"),
    ],
)
def test_level_in_long_memories(kind, call):
    assert series.share_with_a_hit(kind, call, 50) <= 6 / 50  # 0.05 gives more once in 85


def test_a_single_test_takes_its_designs_season_only_if_the_noise_has_it(xp):
    rows = chain(96, 16)[0]
    designs = [nulls.seasonal(x[:, 1:], 19, 0.8) for x in rows]
    noise = np.random.default_rng(0).standard_normal((2, 96))
    assert cs.sparse_test(*xp(*designs, *noise)).settings["units"] == "rows"
    noise = [nulls.seasonal(x[:, None], 19, 0.7)[:, 0] for x in noise]
    assert cs.sparse_test(*xp(*designs, *noise)).settings["units"] == "frequencies"


@pytest.mark.slow
def test_a_seasonal_network_with_covariates_keeps_the_level():
    rng, call = np.random.default_rng(0), ("network_test", "covariates")
    assert sum(grid.false_hit(call, grid.kinds()["a season"], rng)[0] for _ in range(50)) <= 6


def test_a_single_test_whose_fit_takes_much_of_a_series(xp):
    rows = [nulls.autoregressive(x, 0.98) for x in chain(80)[0]]
    data = *(x[:, 1:] for x in rows), *(x[:, 0] for x in rows)
    agrees(cs.sparse_test(*xp(*data), serial=True), score_oracle.single(*data, units="series"))


def test_the_default_sees_a_series(xp):
    rows, rewired = chain(600, edges=1)
    rows = [nulls.autoregressive(x, 0.6) for x in rows]
    result = cs.nodewise_scan(*xp(*rows))
    assert result.rejected == rewired
    assert "so the variance is serial" in repr(result)
    assert cs.nodewise_scan(*rows, serial=False).settings["units"] == "rows"
    with pytest.warns(cs.CompsketWarning, match="as in a series, which this call cannot"):
        cs.nodewise_scan(*rows, method="analytic")


@pytest.mark.usefixtures("quiet")
def test_the_default_counts_copies_once(xp):
    copied = np.random.default_rng(0).permutation(np.arange(80) % 50)
    rows = [x[copied] for x in skewed(50, 50, 7)]
    result = cs.nodewise_scan(*xp(*rows))
    units = np.concatenate([copied, copied + 50])
    agrees(result, score_oracle.scan(*rows, units=units))
    assert "60 of 160 rows repeat others" in repr(result)
    with pytest.warns(cs.CompsketWarning, match="repeat others, which this call cannot"):
        cs.nodewise_scan(*rows, method="analytic")


@pytest.mark.usefixtures("quiet")
def test_independent_rows_are_left_alone():
    rng, units = np.random.default_rng(0), []
    for seed in range(20):
        rows, kind = chain(seed=seed)[0], rng.standard_normal((3, 20))[rng.integers(3, size=300)]
        for pair in (rows, rng.random((2, 400, 6)) < 0.3, [rows[0] + kind, rows[1] + kind[::-1]]):
            units.append(cs.nodewise_scan(*pair).settings["units"])
    assert units.count("rows") >= 59


@pytest.mark.usefixtures("quiet")
def test_moments_say_that_little_was_checked():
    moments = (cs.Moments().update(x) for x in chain()[0])
    assert "little could be checked" in repr(cs.nodewise_scan(*moments))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": np.arange(160) // 20}, r"too few clusters.*subjects="),
        ({"clusters": APART, "serial": True}, "leave serial= out"),
        ({"serial": True, "method": "permutation"}, "takes rows to be independent"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        cs.nodewise_scan(*X, **options)
    with pytest.raises(ValueError, match=r"as many rows.*clusters="):
        cs.nodewise_scan(X[0], X[1][1:], paired=True)


@pytest.mark.parametrize("stream", ["--stream", "--no-stream"])
def test_command_line(cli, tmp_path, stream):
    frame = pd.DataFrame(np.vstack(X)).add_prefix("g").assign(group=np.arange(160) // 80)
    frame.assign(text=APART).to_csv(tmp_path / "t.csv", index=False)
    words = "scan", tmp_path / "t.csv", "--group", "group", "--out", tmp_path / "r.csv", stream
    for kind, flags in (
        ("clusters", "--clusters text"),
        ("serial", "--serial --ignore text"),
        ("paired", "--paired --ignore text"),
    ):
        assert cli(*words, *flags.split())[0] == 0
        truth = cs.nodewise_scan(*X, **UNITS[kind][0])
        close(pd.read_csv(tmp_path / "r.csv")["pvalue"].to_numpy(), truth.pvalue, 1e-6)


@pytest.mark.usefixtures("quiet")
def test_a_chemical_plant():
    plant = pd.read_csv(shared_file("tennessee_eastman", "more-data"))
    runs = {name: own.iloc[:, 3:] for name, own in plant.groupby("run")}
    null = runs["normal_train"], runs["normal_test"]
    assert cs.nodewise_scan(*null, serial=False).rejected
    assert not cs.nodewise_scan(*null).rejected


@pytest.mark.usefixtures("quiet")
def test_shifts_are_tested_between_clusters():
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(40), [3, 7] * 20)
    X = rng.standard_normal((40, 5))[ids] + rng.standard_normal((200, 5))
    found = cs.nodewise_scan(X[:100], X[100:], clusters=ids, mann_whitney=True).to_frame()
    means = np.array([X[ids == cluster].mean(axis=0) for cluster in range(40)])
    expected = stats.mannwhitneyu(means[:20], means[20:], method="asymptotic").pvalue
    close(found["mann_whitney_pvalue"], expected)


def test_shifts_in_a_series_come_with_a_warning():
    X = np.random.default_rng(0).standard_normal((2, 300, 5)).cumsum(axis=1)
    with pytest.warns(cs.CompsketWarning, match="false hits: the list of shifted.*clusters="):
        assert cs.nodewise_scan(*X, mann_whitney=True).shifted
    cs.nodewise_scan(*X, mann_whitney=True, clusters=np.arange(600) // 20)


def test_batches_in_long_runs_take_the_serial_variance():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2, 3000, 20)) + 0.35 * rng.normal(size=(2, 6, 20)).repeat(500, axis=1)
    close(cs.nodewise_scan(*X).pvalue, cs.nodewise_scan(*X, serial=True).pvalue)
    assert cs.nodewise_scan(*X, subjects=False).settings["units"] == "rows"


@pytest.mark.parametrize("test", [cs.dense_test, cs.adaptive_test])
def test_a_call_that_has_no_remedy_is_refused(test):
    rows = chain()[0]
    for words, X in (
        ("as in a series", [nulls.autoregressive(x, 0.9) for x in rows]),
        ("repeat others", [x[np.random.default_rng(0).integers(100, size=300)] for x in rows]),
    ):
        with pytest.raises(ValueError, match=f"would give false hits: .*{words}"):
            test(*(x[:, 1:] for x in X), *(x[:, 0] for x in X))
