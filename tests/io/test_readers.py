"""One table, saved in every format and in the ways people save it."""

import gzip

import anndata
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

from compsket_xp.data import host_memory
from compsket_xp.io import dataset

from .. import oracles
from ..conftest import stream_by
from ..oracles import close

X1, X2 = (np.round(x, 4) for x in oracles.samples(p=4))
X, NAMES = np.vstack([X1, X2]), ["g\u00e9ne", "B 2", "C", "D"]
TABLE = pd.DataFrame(X, columns=NAMES)
TABLE.insert(0, "group", ["NA"] * 40 + ["b"] * 30)
TEXT = TABLE.to_csv(index=False)
TRUTH = oracles.scan(X1, X2).top
IDS = [f"AAC-{i}" for i in range(70)]
GROUP = "--group", "group"


@pytest.fixture
def scan(cli, tmp_path, monkeypatch):
    """Scans, checks the result against the clean table's, and returns standard error."""
    monkeypatch.chdir(tmp_path)
    stream_by(monkeypatch, 16)

    def run(*words, names=NAMES, truth=TRUTH):
        status, _, errors = cli(
            "scan", *words, "--method", "analytic", "--out", "out.csv", "--no-check"
        )
        assert status == 0, errors
        found = pd.read_csv("out.csv", dtype={"node": str})
        assert found["node"].tolist() == names
        close(found["statistic"], truth)
        return errors

    return run


SAVED = {
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16 tabs": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-32": TEXT.encode("utf-32"),
    "dos": TEXT.replace("\n", "\r\n") + "\x1a",
    "code page": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "gzip": gzip.compress(TEXT.encode()),
    "old mac": TEXT.replace("\n", "\r"),
    "decimal commas": TABLE.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "sep line": "sep=;\n" + TEXT.replace(",", ";"),
    "title": "Results, 2024, lab 3\n,,,,\n\n" + TEXT,
    "empty rows": TEXT.replace("\nb,", "\n\n,,,,\nb,", 3) + "\n\n",
    "spaces and case": TEXT.replace("group", " Group\u00a0").replace(",", " , "),
    "trailing commas": TEXT.replace("\n", ",\n"),
    "unicode minus": TEXT.replace("-", "\u2212"),
    "index": TABLE.to_csv(),
    "filtered index": TABLE.set_axis(range(5, 215, 3)).to_csv(),
    "named row numbers": TABLE.set_axis(range(1, 71)).to_csv(index_label="whatever"),
    "numeric ids": TABLE.assign(cell_id=np.arange(70) * 7 % 71 + 900).to_csv(index=False),
    "barcodes": TABLE.set_axis(IDS).to_csv(),
    "named barcodes": TABLE.assign(Cell=IDS).to_csv(index=False),
    "write.table": TABLE.set_axis(IDS).to_csv(sep=" ", index_label=False),
}


@pytest.mark.parametrize("way", SAVED)
def test_text(scan, tmp_path, way):
    (tmp_path / "t.csv").write_bytes(
        SAVED[way] if isinstance(SAVED[way], bytes) else SAVED[way].encode()
    )
    errors = scan("t.csv", *GROUP)
    if any(word in way for word in ("index", "numbers", "ids", "barcodes", "title", "empty")):
        assert "note: t.csv" in errors


def with_cell(value, row=4):
    table = TABLE.astype(object)
    table.iloc[row, 3] = value
    return table.to_csv(index=False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_cell(""), "1 row(s) with missing values, in column 'C', the first at line 6"),
        ("title\n" + with_cell("n.d."), "line 7: 'C' has the text 'n.d.' among numbers"),
        (with_cell("1,5"), "--decimal"),
        (with_cell("inf"), "infinity in column 'C'"),
        (TEXT.replace(",D", ",C", 1), "duplicate column names: 'C'"),
        (
            TEXT.replace("\nb,", "\nB,", 1).replace("NA", "a"),
            "3 group(s), not two: 'a' (40), 'B' (1), 'b' (29)",
        ),
        (TEXT.replace("\nb,", "\nB,", 1), "is a group, name it in --groups"),
        (TEXT.replace("\nb,", "\n,", 1), "missing values, in column 'group'"),
        (TEXT.replace("group", "groups"), "Did you mean 'groups'"),
        (TEXT + "b,1,2,3,4,5\n", "line 72 has 6 cells"),
        (TEXT + TEXT.partition("\n")[2] * 4 + "b,1,2,3,4,5\n", "line 352"),
        (TABLE.assign(site=list("xy") * 35).to_csv(index=False), "'site' holds text"),
        ("group;a;b\n" + "x;1,234;12\ny;2,345;7\n" * 9, "decimal mark or a thousands separator"),
        ("group\ta\n" + "x\t1.230\ny\t987\n" * 35, "decimal mark or a thousands separator"),
        ("", "is empty"),
        (TEXT.splitlines()[0], "holds no table"),
    ],
    ids=lambda value: value[:12],
)
def test_what_is_ambiguous_is_named(cli, tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text, "utf-8")
    status, out, errors = cli("scan", tmp_path / "t.csv", *GROUP)
    assert (status, out) == (2, "")
    assert message in errors


@pytest.mark.parametrize("ending", ["csv.gz", "xlsx", "parquet", "h5ad", "npy", "npz", "xls"])
def test_damaged_files(cli, tmp_path, ending):
    (tmp_path / f"t.{ending}").write_bytes(
        gzip.compress(TEXT.encode())[: -99 if "csv" in ending else None][ending == "xls" :]
    )
    status, _, errors = cli("scan", tmp_path / f"t.{ending}", *GROUP)
    assert status == 2
    assert f"error: t.{ending}" in errors


def test_dropping_rows_and_columns(scan, tmp_path):
    (tmp_path / "t.csv").write_text(with_cell("NA") + "c,1,2,,4\n", "utf-8")
    truth = oracles.scan(np.delete(X1, 4, 0), X2).top
    errors = scan("t.csv", *GROUP, "--groups", "NA", "B", "--drop-missing", truth=truth)
    assert "dropped 1 row(s)" in errors
    assert "left out 1 row(s) of other groups" in errors
    truth = oracles.scan(X1[:, [0, 1, 3]], X2[:, [0, 1, 3]]).top
    scan(
        "t.csv",
        *GROUP,
        "--groups",
        "b",
        "NA",
        "--ignore",
        "c",
        names=[*NAMES[:2], "D"],
        truth=truth,
    )


def test_two_files(scan):
    TABLE[:40].to_csv("a.csv")
    TABLE[40:].iloc[:, :0:-1].rename(columns=str.lower).to_csv("b.tsv", sep="\t", index=False)
    scan("a.csv", "b.tsv")
    np.savetxt("a.txt", X1)
    np.savetxt("b.txt", X2, delimiter=",")
    assert "no header" in scan("a.txt", "b.txt", names=list("0123"))
    pd.DataFrame(X1).to_csv("a.csv")
    np.save("b.npy", X2)
    scan("a.csv", "b.npy", names=list("0123"))


def test_features_in_rows(scan):
    TABLE.set_axis(IDS).T.to_csv("t.csv")
    TABLE.T.to_csv("plain.csv", header=False)
    TABLE.T.to_excel("t.xlsx")
    for name in ("t.csv", "plain.csv", "t.xlsx"):
        scan(name, *GROUP, "--features-in-rows")
    for name, rows in (("a", slice(40)), ("b", slice(40, 70))):
        TABLE[NAMES].set_axis(IDS)[rows].T.to_csv(f"{name}.csv", index_label="gene")
        TABLE[NAMES].set_axis(IDS)[rows].T.to_parquet(f"{name}.parquet")
        np.save(f"{name}.npy", X[rows].T)
    scan("a.csv", "b.parquet", "--features-in-rows")
    scan("a.npy", "b.npy", "--features-in-rows", names=list("0123"))


def test_workbooks(scan, cli):
    with pd.ExcelWriter("t.xlsx") as book:
        pd.DataFrame(["About this file"]).to_excel(book, sheet_name="notes")
        TABLE.assign(C=TABLE["C"].map(lambda x: f"{x}".replace(".", ","))).to_excel(
            book, sheet_name="data", startrow=3, startcol=1
        )
        book.sheets["data"]["A1"] = "Expression"
    assert "read sheet 'data'" in scan("t.xlsx", *GROUP)
    with pd.ExcelWriter("t.xlsx", mode="a") as book:
        TABLE[:50].to_excel(book, sheet_name="part")
    assert "--sheet" in cli("scan", "t.xlsx", *GROUP)[2]
    scan("t.xlsx", *GROUP, "--sheet", "Data")


@pytest.mark.parametrize("how", ["--stream", "--no-stream"])
def test_binary_formats(scan, how):
    TABLE.set_axis(IDS).to_parquet("t.parquet", row_group_size=25)
    obs, var = TABLE[["group"]].set_axis(IDS), pd.DataFrame(index=NAMES)
    anndata.AnnData(X, obs, var).write_h5ad("dense.h5ad")
    anndata.AnnData(sparse.csr_matrix(X), obs, var).write_zarr("t.zarr")
    anndata.AnnData(sparse.csc_matrix(X), obs, var).write_h5ad("csc.h5ad")
    for name in ("t.parquet", "dense.h5ad", "t.zarr", "csc.h5ad"):
        assert ("gathering moments" in scan(name, *GROUP, how)) == (
            how == "--stream" and "csc" not in name
        )
    anndata.AnnData(X**2, obs, var, layers={"logs": sparse.csr_matrix(X)}).write_h5ad("layers.h5ad")
    scan("layers.h5ad", *GROUP, how, "--layer", "logs", "--backend", "torch")
    np.savez("t.npz", X=X, group=TABLE["group"].to_numpy(str), names=NAMES)
    np.savez("pair.npz", X1=X1, X2=X2, names=NAMES)
    scan("t.npz", *GROUP, how)
    scan("pair.npz", how)
    np.save("t.npy", np.column_stack([X, np.arange(70) < 40]))
    scan("t.npy", "--group", "4", how, names=list("0123"))
    np.save("a.npy", X1)
    zarr.save_array("b.zarr", X2)
    scan("a.npy", "b.zarr", how, names=list("0123"))


def test_streaming_with_missing_values(scan, cli):
    TABLE.assign(C=TABLE["C"].mask(TABLE.index == 4)).to_parquet("t.parquet")
    assert "NaN in column 'C'" in cli("scan", "t.parquet", *GROUP, "--stream")[2]
    scan(
        "t.parquet",
        *GROUP,
        "--stream",
        "--drop-missing",
        truth=oracles.scan(np.delete(X1, 4, 0), X2).top,
    )


def test_sizes_are_refused_before_reading(cli, tmp_path, monkeypatch):
    (tmp_path / "t.csv").write_text(TEXT, "utf-8")
    monkeypatch.setattr(dataset, "MOST_CELLS", 100)
    status, _, errors = cli("scan", tmp_path / "t.csv", *GROUP)
    assert status == 3
    assert "cells, and the limit" in errors
    monkeypatch.setattr(host_memory, "free", lambda: 10**8)
    for name in "ab":
        np.lib.format.open_memmap(tmp_path / f"{name}.npy", "w+", np.int8, (9000, 5000))
    for how, message in (
        ("--no-stream", "would take about 135 MB, and 100 MB is free"),
        ("--stream", "need about 1.01 GB"),
    ):
        status, _, errors = cli("scan", tmp_path / "a.npy", tmp_path / "b.npy", how)
        assert status == 3
        assert message in errors
