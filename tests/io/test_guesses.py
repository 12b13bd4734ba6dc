"""Where a file leaves one reading it is taken, and where it leaves two the reader asks."""

import gzip
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest

import compsket_xp as cs
from compsket_xp._atomic import replacing

from ..conftest import ROOT
from ..oracles import close

X = np.random.default_rng(0).normal(size=(300, 6)).round(4)
X[180:, 5] += 2 * X[180:, 4]
TABLE = pd.DataFrame(X, columns=list("abcdef"))
HOURS = pd.date_range("2024-01-13", periods=300, freq="h")
COUNTS = np.random.default_rng(0).permutation(900)[:180].reshape(30, 6)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("ending", ["gz", "bz2", "xz", "zip", "zst"])
def test_packed_files(ending):
    from xopen import xopen

    if ending == "zst":
        with xopen("t.csv.zst", "w") as file:
            TABLE.to_csv(file, index=False)
    else:
        TABLE.to_csv(f"t.csv.{ending}", index=False)
    close(cs.read(f"t.csv.{ending}").to_numpy(), X)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("word", ["€", "Ölçüm", "µg/l", "naïve", "°C"])
def test_an_accent_anywhere_in_a_file_survives(word, encoding):
    for row in (0, 200, 299):
        sites = np.where(np.arange(300) == row, word, "x")
        TABLE.assign(site=sites).to_csv("t.csv", index=False, sep=";", encoding=encoding)
        assert cs.read("t.csv", "site")["site"].tolist() == sites.tolist()
    TABLE.rename(columns={"a": word}).to_csv("t.csv", index=False, encoding=encoding)
    assert cs.read("t.csv").columns[0] == word


def test_an_unusual_encoding_is_asked_for():
    TABLE.to_csv("t.csv", index=False, encoding="utf-16-le")
    with pytest.raises(ValueError, match=r"encoding=.*utf-16-le"):
        cs.read("t.csv")
    close(cs.read("t.csv", encoding="utf-16-le").to_numpy(), X)


def test_a_small_packed_file_beyond_the_limit_is_refused_early(monkeypatch):
    Path("t.csv.gz").write_bytes(gzip.compress(b"1,2,3,4\n" * 2**20) * 200)
    monkeypatch.setattr("compsket_xp.io.dataset.MOST_CELLS", 10**7)
    with pytest.raises(MemoryError, match="the limit for this kind of file"):
        cs.read("t.csv.gz")


def test_a_sample_sheet_must_fit_in_memory_as_text(monkeypatch):
    Path("sheet.csv").write_bytes(b"a,b\n" * 500_000)
    monkeypatch.setattr("compsket_xp.data.host_memory.free", lambda: 8e7)
    with pytest.raises(MemoryError, match=r"sheet\.csv would take"):
        cs.read("t.csv", "a", sample_sheet="sheet.csv")


def test_thousands_points_are_asked_about_however_few_numbers_lack_them():
    whole = (100 * TABLE + 1220).round().astype(int)
    whole.map(lambda x: f"{x:,}".replace(",", ".")).to_csv("t.tsv", sep="\t", index=False)
    with pytest.raises(ValueError, match="thousands separator"):
        cs.read("t.tsv")
    close(cs.read("t.tsv", decimal=",").to_numpy(), whole.to_numpy())


def test_a_first_row_of_whole_numbers_is_asked_about():
    genes = [f"G{i}" for i in range(30)]
    pd.DataFrame(COUNTS, genes).to_csv("t.tsv", sep="\t", header=False)
    with pytest.raises(ValueError, match="header=True or header=False"):
        cs.read("t.tsv", features_in_rows=True)
    assert list(cs.read("t.tsv", features_in_rows=True, header=False).columns) == genes
    assert list(cs.read("t.tsv", features_in_rows=True, header=True).columns) == genes[1:]
    pd.DataFrame(COUNTS, genes, [17, 4, 98, 33, 5, 61]).to_csv("t.csv", index_label="gene")
    assert list(cs.read("t.csv", features_in_rows=True).columns) == genes


@pytest.mark.parametrize("index", [False, True])
def test_a_header_of_wavelengths(index):
    names = [str(400.5 + 2 * j) for j in range(6)]
    TABLE.set_axis(names, axis=1).to_csv("t.csv", index=index, index_label="sample")
    assert cs.read("t.csv").shape == X.shape and list(cs.read("t.csv").columns) == names


def test_a_first_row_that_is_in_order_by_chance_is_no_header():
    np.savetxt("t.csv", rows := np.vstack([np.sort(X[0]), X]), "%.4f", ",")
    close(cs.read("t.csv").to_numpy(), rows)


@pytest.mark.parametrize("start", [20, 230])
def test_sensors_that_start_late(start):
    late = TABLE.set_axis(HOURS)
    late.iloc[:10, 2:] = late.iloc[:start, 2:5] = late.iloc[:start, 5:] = np.nan
    late.to_csv("t.csv", index_label="date")
    close(cs.read("t.csv", drop_missing=True).to_numpy(), X[start:])


def test_totals_are_known_by_their_numbers():
    surgery = np.where(np.arange(300) % 7 == 5, "total", "partial")
    (TABLE + 1000).assign(surgery=surgery).iloc[:, ::-1].to_csv("t.csv", index=False)
    assert len(cs.read("t.csv", "surgery")) == 300
    halves = [TABLE[:150], TABLE[150:]]
    parts = [
        part
        for name, half in zip("AB", halves, strict=True)
        for part in (half.assign(g=name), half.sum().to_frame().T.assign(g=f"{name} Total"))
    ]
    pd.concat(parts).iloc[:, ::-1].to_csv("t.csv", index=False)
    close(cs.read("t.csv", "g")[TABLE.columns].to_numpy(), X)


def test_unassigned_reads_are_no_gene_in_any_format():
    names = [*"abcde", "__no_feature"]
    anndata.AnnData(COUNTS, var=pd.DataFrame(index=names)).write_h5ad("t.h5ad")
    pd.DataFrame(COUNTS, columns=names).to_parquet("t.parquet")
    for name in ("t.h5ad", "t.parquet"):
        assert list(cs.read(name).columns) == names[:-1]
        assert list(cs.read(name, keep="__no_feature").columns) == names


def test_bare_matrices_and_a_column_that_is_mostly_empty():
    np.save("t.npy", X), np.savez("t.npz", X=X)
    for name in ("t.npy", "t.npz"):
        close(cs.read(name).to_numpy(), X)
    clinic = np.where(np.arange(300) % 10, "", np.resize(["North", "South", "East"], 300))
    TABLE.assign(clinic=clinic).to_csv("t.csv", index=False)
    with pytest.raises(ValueError, match=r"'clinic' holds text.*ignore="):
        cs.read("t.csv")


CLOCKS = {
    "one column": {"when": HOURS.astype(str)},
    "date and time": {"Date": HOURS.strftime("%d.%m.%Y"), "Time": HOURS.strftime("%I:%M %p")},
    "a time twice": {"when": HOURS.where(HOURS[1] != HOURS, HOURS[0]).astype(str)},
    "elapsed": {"Time (s)": np.arange(300) / 50},
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_one_rule_finds_the_times(clock, cli):
    (truth,) = cs.change_scan(X).to_frame().itertuples()
    frame = pd.DataFrame(CLOCKS[clock]).join(TABLE)
    time = truth.row / 50 if clock == "elapsed" else HOURS[truth.row]
    if clock != "elapsed":
        frame = pd.concat([frame[:2], frame[2:].sample(frac=1, random_state=0)])
    frame.to_csv("t.csv", index=False)
    for given in (frame, cs.read("t.csv")):
        (found,) = cs.change_scan(given).to_frame().itertuples()
        assert (found.row, found.time) == (truth.row, time) and found.pvalue == pytest.approx(
            truth.pvalue, 0.01
        )
    assert re.search(rf"(?m)^{truth.row} .* {time} ", cli("changes", "t.csv")[1])


def test_a_scan_says_that_it_takes_a_rising_column_for_the_time():
    frame = TABLE.assign(hours=np.arange(300) / 7, group=np.arange(300) // 150)
    with pytest.warns(cs.CompsketWarning, match="'hours' holds times"):
        assert cs.nodewise_scan(frame, groupby="group").nodes == list("abcdef")


def test_dates_that_may_not_be_the_order_are_asked_about(cli):
    born = np.random.default_rng(0).permutation(HOURS.astype(str))
    frame = pd.DataFrame({"id": [f"p{i}" for i in range(300)], "born": born}).join(TABLE)
    frame.to_csv("t.csv", index=False)
    status, _, errors = cli("changes", "t.csv")
    assert status == 2 and "'born'" in errors and "--time" in errors
    assert "1 change" in cli("changes", "t.csv", "--ignore", "born")[1]


def test_the_row_of_a_change_is_that_of_the_file(cli):
    gapped = TABLE.copy()
    gapped.iloc[10:130:2, 0] = np.nan
    gapped.to_csv("t.csv", index=False)
    cli("changes", "t.csv", "--drop-missing", "--out", "out.csv")
    kept = gapped.dropna()
    expected = kept.index[cs.change_scan(kept).to_frame().iloc[0, :3].astype(int)]
    assert pd.read_csv("out.csv").iloc[0, :3].tolist() == list(expected)


@pytest.mark.skipif(os.name != "posix", reason="modes and signals are those of POSIX")
def test_a_file_is_private_while_it_is_written_and_gone_on_sigterm():
    Path("out.csv").write_text("old")
    Path("out.csv").chmod(0o640)
    with replacing("out.csv") as scratch:
        scratch.write_text("new")
        assert scratch.stat().st_mode & 0o777 == 0o600
    assert Path("out.csv").stat().st_mode & 0o777 == 0o640
    script = (
        "import signal\nfrom compsket_xp._atomic import replacing\n"
        "with replacing('out.csv'), replacing('other.csv'): signal.raise_signal(signal.SIGTERM)"
    )
    ended = subprocess.run([sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": ROOT})
    assert ended.returncode == -signal.SIGTERM
    assert os.listdir() == ["out.csv"] and Path("out.csv").read_text() == "new"
