"""Dates, further header rows, vectors and tensors in files; ``read``; and what is written."""

import errno

import numpy as np
import pandas as pd
import polars as pl
import pytest
import safetensors.torch
import torch
from scipy import sparse

import compsket_xp as cs

from ..oracles import close

rng = np.random.default_rng(5)
WEEK = rng.integers(0, 40, 300)
TABLE = pd.DataFrame(rng.standard_normal((300, 5))).add_prefix("g")
TABLE["g3"] += (WEEK / 20 - 1) * TABLE["g1"]
DAYS = pd.Series(pd.Timestamp("2023-11-06") + pd.to_timedelta(7 * WEEK, "D"), name="day")
GROUP = np.where(WEEK < 20, "early", "late")
X = TABLE.to_numpy()


@pytest.fixture
def scanned(cli, tmp_path, monkeypatch):
    """Gives the table that the command writes, or None, and its messages."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status, _, errors = cli("scan", *words, "--no-check", "--out", "out.csv")
        return None if status else pd.read_csv("out.csv"), errors

    return run


def of_groups(rows=X):
    return cs.nodewise_scan(rows, groupby=GROUP).statistic


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y"]
)
def test_dates_in_a_file_are_a_trend(scanned, form):
    TABLE.assign(day=DAYS.dt.strftime(form)).to_csv("data.csv", index=False)
    found = scanned("data.csv", "--by", "day")[0]
    close(found["statistic"], cs.modifier_scan(TABLE, DAYS).statistic, 1e-6)
    assert found["node"][found["reject"]].tolist() == ["g1", "g3"]


def test_dates_however_they_are_held():
    wanted = cs.modifier_scan(TABLE, DAYS).statistic
    for by in (DAYS.dt.date, DAYS.dt.to_period("W"), DAYS.astype(str), DAYS.dt.tz_localize("UTC")):
        close(cs.modifier_scan(TABLE, by).statistic, wanted)


def test_dates_that_can_be_read_in_two_ways_are_refused():
    with pytest.raises(ValueError, match="either the day or the month may come first"):
        cs.modifier_scan(TABLE, [f"{1 + i % 12:02}/{1 + i // 12:02}/2024" for i in WEEK])
    with pytest.raises(ValueError, match="'lost' among its dates"):
        cs.modifier_scan(TABLE, DAYS.astype(str).mask(DAYS.index == 7, "lost"))


def test_a_polars_enum_keeps_its_order():
    stages = ["mild", "moderate", "grave"]
    stage = pd.Series(pd.cut(WEEK, 3, labels=stages))
    frame = pl.DataFrame(X).with_columns(stage=pl.Series(list(stage), dtype=pl.Enum(stages)))
    wanted = cs.modifier_scan(X, stage, by_kind="number").statistic
    close(cs.modifier_scan(frame, "stage", by_kind="number").statistic, wanted)


@pytest.mark.parametrize(
    "lines",
    [
        ["degC,bar,kPa,rpm,V,"],
        ["[m],[m],[s],[kg],[kg],[-]"],
        ["Q a,Q b,Q c,Q d,Q e,Arm", "a,b,c,d,e,f"],
    ],
)
def test_rows_under_the_names_never_become_the_header(scanned, tmp_path, lines):
    header, body = TABLE.assign(group=GROUP).to_csv(index=False).split("\n", 1)
    (tmp_path / "data.csv").write_text("\n".join([header, *lines, body]))
    found = scanned("data.csv", "--group", "group")[0]
    assert found["node"].tolist() == list(TABLE)
    close(found["statistic"], of_groups(), 1e-6)


def test_a_row_of_numbers_never_becomes_the_header(scanned):
    TABLE.replace(X[30, 2], 1).set_axis(range(2001, 2301)).to_csv("data.csv", float_format="%g")
    found, errors = scanned("data.csv", "--by", "1")
    assert found is None and "has no column '1'" in errors


def test_a_code_far_below_the_readings_is_named(scanned):
    frame = (TABLE + 20).assign(group=GROUP)
    frame.loc[::20, ["g0", "g2"]] = -200
    frame.to_csv("data.csv", index=False)
    found, errors = scanned("data.csv", "--group", "group")
    assert found is None and "-200" in errors
    assert (
        scanned("data.csv", "--group", "group", "--missing=-200", "--drop-missing")[0] is not None
    )


@pytest.mark.parametrize("name", ["data.parquet", "data.csv"])
def test_a_column_of_vectors(scanned, name):
    frame = pd.DataFrame({"group": GROUP, "vector": X.tolist()})
    getattr(frame, f"to_{name[5:]}")(name, index=False)
    found, errors = scanned(name, "--group", "group")
    close(found["statistic"], of_groups(), 1e-6)
    assert "holds vectors, read as 5 features" in errors
    close(cs.nodewise_scan(frame, groupby="group").statistic, of_groups())
    frame.at[7, "vector"] = [1.0, 2.0]
    getattr(frame, f"to_{name[5:]}")(name, index=False)
    found, errors = scanned(name, "--group", "group")
    assert found is None and "column 'vector'" in errors


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("name", ["data.pt", "data.safetensors"])
def test_files_of_tensors(scanned, name, dtype):
    rows = torch.tensor(X).to(dtype).contiguous()
    save = torch.save if name.endswith(".pt") else safetensors.torch.save_file
    save({"X": rows, "group": torch.tensor(WEEK // 20)}, name)
    close(scanned(name, "--group", "group")[0]["statistic"], of_groups(rows.float()), 1e-3)


class Marks:
    """Whatever unpickles this makes a file."""

    def __reduce__(self):
        return open, ("marked", "w")


def test_no_code_in_a_torch_file_is_run(scanned, tmp_path):
    torch.save({"X": torch.tensor(X), "other": Marks()}, "data.pt")
    found, errors = scanned("data.pt", "--group", "group")
    assert found is None and "Save only tensors" in errors and not (tmp_path / "marked").exists()


def test_read_gives_what_the_command_scans(scanned):
    frame = TABLE.assign(group=GROUP, sample=[f"s{i}" for i in range(300)])
    frame.to_csv("data.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    table = cs.read("data.csv", "group")
    assert list(table) == ["group", *TABLE] and table.index.tolist() == frame["sample"].tolist()
    assert any("sample" in note for note in table.attrs["notes"])
    wanted = scanned("data.csv", "--group", "group")[0]["statistic"]
    close(cs.nodewise_scan(table, groupby="group").statistic, wanted, 1e-6)


def test_read_joins_a_sample_sheet_and_its_advice_names_arguments(tmp_path):
    frame = TABLE.rename(index="s{}".format)
    frame.iloc[4, 1] = np.nan
    frame.T.to_csv(genes := tmp_path / "genes.tsv", sep="\t")
    sheet = pd.DataFrame({"group": GROUP}, frame.index).iloc[::-1]
    sheet.to_csv(path := tmp_path / "sheet.csv")
    options = {"sample_sheet": path, "features_in_rows": True}
    with pytest.raises(ValueError, match="drop_missing=True"):
        cs.read(genes, "group", **options)
    table = cs.read(genes, "group", **options, drop_missing=True)
    close(table[list(TABLE)], frame.drop("s4"))
    assert table["group"].tolist() == np.delete(GROUP, 4).tolist()


def test_read_keeps_a_sparse_file_sparse(tmp_path):
    import anndata

    counts, obs = (
        sparse.csr_matrix(X.clip(0).round()),
        pd.DataFrame({"kind": GROUP}).rename(index=str),
    )
    anndata.AnnData(counts, obs).write_h5ad(path := tmp_path / "cells.h5ad")
    cells = cs.read(path, "kind")
    assert (counts != cells.X).nnz == 0 and cells.obs["kind"].tolist() == GROUP.tolist()


def test_no_written_cell_is_a_formula(scanned):
    kinds = np.array(["=1+1", "@b", "-c"])[WEEK * 3 // 40]
    TABLE.rename(columns={"g3": "+g3"}).assign(kind=kinds).to_csv("data.csv", index=False)
    scanned("data.csv", "--by", "kind", "--edges", "edges.csv")
    edges = pd.read_csv("edges.csv")
    assert {*edges["node"], *edges["partner"]} == {"g1", "'+g3"}
    assert edges["group"].str.startswith("'").all()


def test_a_failed_write_names_its_path(scanned, monkeypatch, tmp_path):
    TABLE.assign(group=GROUP).to_csv("data.csv", index=False)

    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(pd.DataFrame, "to_csv", full)
    assert (
        "out.csv could not be written: No space left" in scanned("data.csv", "--group", "group")[1]
    )
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]
