"""Whatever carries labels is matched by them, or refused."""

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
import xarray as xr
from scipy import sparse, stats

import compsket_xp as cs

from .. import oracles
from ..oracles import close

X1, X2 = oracles.samples(p=5)
X, NAMES, TRUTH = np.vstack([X1, X2]), list("abcde"), oracles.scan(X1, X2).top
CELLS, GROUP = [f"c{i}" for i in range(70)], np.repeat(["u", "v"], [40, 30])
FRAME = pd.DataFrame(X, CELLS, NAMES)
EXACT, SHUFFLED = {"method": "analytic"}, {"method": "permutation", "n_permutations": 19, "rng": 0}
KINDS = {
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "arrow table": lambda frame: pa.table(frame.to_dict("list")),
    "arrow batch": lambda frame: pa.record_batch(frame.to_dict("list")),
    "xarray": xr.DataArray,
    "xarray dataset": xr.Dataset.from_dataframe,
    "records": lambda frame: frame.to_records(index=False),
    "objects": lambda frame: frame.astype(object),
    "dask in AnnData": lambda frame: anndata.AnnData(
        da.from_array(frame.to_numpy()), var=frame.T[[]]
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_columns_are_matched_by_name(kind):
    make = KINDS[kind]
    scan = cs.nodewise_scan(make(FRAME[:40]), make(FRAME[40:][NAMES[::-1]]), **EXACT)
    assert scan.nodes == NAMES
    close(scan.statistic, TRUTH)
    with pytest.raises(ValueError, match="The columns differ"):
        cs.nodewise_scan(make(FRAME[:40]), make(FRAME[40:].add_prefix("other")))


@pytest.mark.parametrize("spoil", [lambda v: v[::-1], lambda v: v.rename(str.upper)])
@pytest.mark.parametrize("wrap", [lambda v: v, xr.DataArray])
@pytest.mark.parametrize("option", ["groupby", "strata", "subjects", "covariates", "pair", "y"])
def test_vectors_with_other_row_labels_are_refused(option, wrap, spoil):
    def run(change):
        own = pd.Series(GROUP if option == "groupby" else np.arange(70) % 10, CELLS)
        if option == "y":
            y = wrap(change(own[:40] / 3)), own[40:] / 3
            return cs.sparse_test(FRAME[:40], FRAME[40:], *y, serial=False, **EXACT)
        if option == "pair":
            return cs.nodewise_scan(
                FRAME[:40], FRAME[40:], covariates=(own[:40], wrap(change(own[40:])))
            )
        return cs.nodewise_scan(FRAME, **{"groupby": GROUP, option: wrap(change(own))}, **SHUFFLED)

    assert np.all(np.isfinite(run(lambda v: v).statistic))
    with pytest.raises(ValueError, match="row labels"):
        run(spoil)


def test_vectors_follow_the_tables_rows():
    table = FRAME.assign(g=GROUP, site=np.arange(70) % 3).sample(frac=1, random_state=0)
    truth = cs.nodewise_scan(table, groupby="g", strata="site", **SHUFFLED).pvalue
    for site in (
        table["site"],
        table["site"].astype(str).tolist(),
        torch.tensor(table["site"].to_numpy()),
    ):
        close(
            cs.nodewise_scan(table[NAMES], groupby=table["g"], strata=site, **SHUFFLED).pvalue,
            truth,
        )


def test_vectors_over_the_features_go_by_name():
    sigma, pair = pd.Series([1.0, 2, 3, 4, 5], NAMES), (FRAME[:40], FRAME[40:])
    close(cs.nodewise_scan(*pair, sigma=sigma[::-1]).sigma, sigma.to_numpy())
    assert cs.nodewise_scan(*pair, nodes=sigma[::-1] < 3, **EXACT).nodes == ["a", "b"]
    with pytest.raises(ValueError, match="not exactly one for 'a'"):
        cs.nodewise_scan(*pair, sigma=sigma.rename({"a": "z"}))


def test_groupby_the_frames_own_column():
    table = FRAME.assign(g=GROUP)
    close(cs.nodewise_scan(table, groupby=table["g"], **EXACT).statistic, TRUTH)


def test_groupby_a_tensor():
    y = torch.tensor(GROUP == "v").long()
    scan = cs.nodewise_scan(torch.tensor(X), groupby=y, **EXACT)
    close(scan.statistic, TRUTH)
    assert scan.settings["groups"] == ["0", "1"]
    assert list(cs.scan_groups(X, y.tolist(), **EXACT)) == [0, 1]
    with pytest.raises(ValueError, match="one label for each of 70 rows"):
        cs.nodewise_scan(X, groupby=y[:5])


@pytest.mark.parametrize("asked", [1, 1.0, "1", "1.0", np.float32(1)])
@pytest.mark.parametrize("stored", [[1.0] * 40, [1] * 40, ["1", 1.0, " 1", "1.0"] * 10])
def test_labels_however_they_are_typed(stored, asked):
    labels = stored + [2] * 30
    close(cs.nodewise_scan(X, groupby=labels, groups=asked, **EXACT).statistic, TRUTH)


def test_a_group_called_rest():
    labels = ["task"] * 30 + ["rest"] * 25 + ["sleep"] * 15
    for options in ({"groups": ["task", "rest"]}, {"groups": "task", "reference": "rest"}):
        assert cs.nodewise_scan(X, groupby=labels, **options).settings["rows"] == [30, 25]
    scans = cs.scan_groups(X, labels)
    assert {group: scan.settings["rows"][1] for group, scan in scans.items()} == {
        "task": 40,
        "rest": 45,
        "sleep": 55,
    }
    assert scans["rest"].settings["groups"] == ["rest", "all others"]


@pytest.mark.parametrize(
    "missing", [None, np.nan, pd.NA, "", " ", "nan", "NA", "N/A", "None", "<NA>"]
)
def test_a_missing_label_however_it_is_spelt(missing, cli, tmp_path):
    labels = [*GROUP[:-3], *[missing] * 3]
    for options in ({}, {"groups": "u"}):
        with pytest.raises(ValueError, match="3 rows have no label"):
            cs.nodewise_scan(X, groupby=labels, **options)
    with pytest.warns(cs.CompsketWarning, match="3 rows have no label, and were left out"):
        assert cs.nodewise_scan(X, groupby=labels, groups=["u", "v"]).settings["rows"] == [40, 27]
    with pytest.raises(ValueError, match="strata has missing values"):
        cs.nodewise_scan(X1, X2, strata=labels, **SHUFFLED)
    FRAME.assign(g=labels).to_csv(tmp_path / "t.csv")
    assert (
        "3 row(s) with missing"
        in cli("scan", tmp_path / "t.csv", "--group", "g", "--groups", "u", "rest")[2]
    )


def test_a_small_group_is_skipped():
    with pytest.warns(cs.CompsketWarning, match="w: This group was skipped"):
        assert list(cs.scan_groups(X, [*GROUP[:-1], "w"], **EXACT)) == ["u", "v"]


def test_raw_is_never_read_in_silence():
    cells = [anndata.AnnData(frame) for frame in (FRAME[:40], FRAME[40:])]
    for own in cells:
        own.raw, own.layers["twice"] = own.copy(), own.X**2
    assert ".raw was read" in repr(cs.nodewise_scan(*cells))
    subset, y = [own[:, NAMES[1:]] for own in cells], (X1[:, 0] + X1[:, 1] ** 2, X2[:, 0])
    for test in (cs.sparse_test, cs.chow_test):
        with pytest.warns(cs.CompsketWarning, match="its 5 genes rather than the 4"):
            assert test(*subset, *y).settings["matrix"] == ".raw"
        close(test(*subset, *y, use_raw=False).statistic, test(X1[:, 1:], X2[:, 1:], *y).statistic)
        close(test(*cells, *y, layer="twice").statistic, test(X1**2, X2**2, *y).statistic)


def test_read_lazy_and_gene_symbols(tmp_path):
    var = pd.DataFrame({"symbol": list("VWXYZ")}, NAMES)
    anndata.AnnData(sparse.csr_matrix(X), FRAME[[]].assign(g=GROUP), var).write_h5ad(
        tmp_path / "t.h5ad"
    )
    scan = cs.nodewise_scan(
        anndata.experimental.read_lazy(tmp_path / "t.h5ad"),
        groupby="g",
        gene_symbols="symbol",
        **EXACT,
    )
    assert scan.nodes == list("VWXYZ")
    close(scan.statistic, TRUTH)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("kept", ["memory", "backed", "dask", "command line, torch"])
@pytest.mark.parametrize("mistake", ["raw counts", "already logged", "scaled"])
def test_warnings_on_the_scale_wherever_the_rows_are(mistake, kept, tmp_path, cli):
    counts = np.random.default_rng(0).poisson(np.exp(X / 1.2)).astype(float)
    values, options, flags = {
        "raw counts": (counts, {}, []),
        "already logged": (np.log1p(counts), {"log_normalize": True}, ["--log-normalize"]),
        "scaled": (stats.zscore(X), {"top": 3}, ["--top", 3]),
    }[mistake]
    obs, path = FRAME[[]].assign(g=GROUP), tmp_path / "t.h5ad"
    anndata.AnnData(sparse.csr_matrix(values), obs).write_h5ad(path)
    if "command" in kept:
        assert (
            mistake
            in cli("scan", path, "--group", "g", "--backend", "torch", "--no-check", *flags)[2]
        )
        return
    cells = anndata.read_h5ad(path, backed="r" if kept == "backed" else None)
    cells = anndata.AnnData(da.from_array(values), obs) if kept == "dask" else cells
    assert (
        sum(mistake in text for text in cs.nodewise_scan(cells, groupby="g", **options).warnings)
        == 1
    )


@pytest.mark.usefixtures("quiet")
def test_shifts_of_features_that_are_set_aside():
    pair = [
        np.column_stack([x, (x[:, 0] + 9) * on, x[:, 1], 0 * x[:, 0]])
        for on, x in enumerate((X1, X2))
    ]
    scan = cs.nodewise_scan(*pair, mann_whitney=True)
    assert 5 in scan.shifted and 7 not in scan.shifted
    close(scan.to_frame()["mann_whitney_pvalue"][:7], stats.mannwhitneyu(*pair).pvalue[:7])


def test_notebook_tables_escape_names():
    frames = [frame.add_prefix("<script>$") for frame in (FRAME[:40], FRAME[40:])]
    single = cs.sparse_test(X1[:, 2:], X2[:, 2:], *(frame.iloc[:, :2] for frame in frames))
    for page in (cs.nodewise_scan(*frames)._repr_html_(), single._repr_html_()):
        assert "<td>&lt;script&gt;$a</td>" in page and "<script>" not in page


@pytest.mark.parametrize("option", ["groupby", "strata", "subjects", "covariates"])
def test_a_dict_has_row_labels_and_a_mask_is_not_dropped(option):
    own = pd.Series(1 * (GROUP == "u") if option == "groupby" else np.arange(70) % 10, CELLS)

    def run(vector):
        return cs.nodewise_scan(FRAME, **{"groupby": GROUP, option: vector}, **SHUFFLED).pvalue

    close(run(own.to_dict()), run(own))
    with pytest.raises(ValueError, match="row labels in another order"):
        run(own[::-1].to_dict())
    with pytest.raises(ValueError, match="masked entries"):
        run(np.ma.array(own, mask=np.arange(70) < 5))


def test_covariates_as_dicts_of_columns():
    Z = np.split(np.arange(70.0)[:, None] % 7, [40])
    scan = cs.nodewise_scan(X1, X2, covariates=[{"dose": z[:, 0]} for z in Z], **EXACT)
    close(scan.statistic, oracles.scan(X1, X2, Z=Z).top)


def test_batches_keep_their_labels_and_layers():
    table = FRAME.assign(g=GROUP)
    close(cs.nodewise_scan([table[:25], table[25:]], groupby="g", **EXACT).statistic, TRUTH)
    with pytest.raises(ValueError, match="row labels in another order"):
        cs.nodewise_scan([FRAME[25:], FRAME[:25]], groupby=table["g"])
    cells = anndata.AnnData(FRAME**2, obs=table[["g"]], layers={"wanted": X})
    scan = cs.nodewise_scan([cells[:25], cells[25:]], groupby="g", layer="wanted", **EXACT)
    close(scan.statistic, TRUTH)


def test_moments_say_which_matrix_they_hold():
    cells = anndata.AnnData(FRAME**2, layers={"wanted": X})
    cells.raw = anndata.AnnData(FRAME)
    pair = cs.Moments().update(cells[:40]), cs.Moments().update(cells[40:])
    with pytest.warns(cs.CompsketWarning, match=r"hold an AnnData's \.raw"):
        close(cs.nodewise_scan(*pair).statistic, TRUTH)
    with pytest.raises(ValueError, match="AnnData only"):
        cs.nodewise_scan(*pair, layer="wanted")
