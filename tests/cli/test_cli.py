"""The commands, their outputs, the plots and the report."""

import json
import subprocess
import sys
from html.parser import HTMLParser

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy import sparse

import compsket_xp as cs
from compsket_xp.io import write

from .. import oracles
from ..conftest import shared_file
from ..oracles import close

pytestmark = pytest.mark.usefixtures("quiet")
NAMES = ["<script>alert(1)</script>", "=1+1", r"$\x$", "@a", "e", "f"]
A, B = (pd.DataFrame(x, columns=NAMES) for x in oracles.samples(120, 100, 6))
TABLE = pd.concat([A.assign(group="<b>a"), B.assign(group="b")], ignore_index=True)
SCAN = "scan", "t.csv", "--group", "group"


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("t.csv", index=False)
    yield
    plt.close("all")


def test_demo(cli):
    status, out, _ = cli("demo")
    lines = dict(
        line.split(":") for line in out.splitlines() if line.startswith(("planted", "found"))
    )
    assert status == 0
    assert all(
        lines[f"found {what}"].split() == lines[f"planted {what}"].split()
        for what in ("nodes", "edges")
    )


def test_real_data_in_a_process_of_its_own():
    command = [
        sys.executable,
        "-m",
        "compsket_xp",
        "scan",
        shared_file(oracles.TCGA),
        *["--group", "group", "--method", "analytic"],
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "EGFR" in done.stdout
    assert "too many: use --method robust" in done.stdout
    assert "warning: " in done.stderr


@pytest.mark.parametrize(
    ("words", "options"),
    [
        ("", {}),
        (
            "--method paper --no-center --omega 1 --tau 30",
            {"method": "paper", "center": False, "omega": 1, "tau": 30},
        ),
        (
            "--test dense --sigma 2 --correction by --alpha 0.2",
            {"test": "dense", "sigma": 2, "correction": "by", "alpha": 0.2},
        ),
        (
            "--method permutation --n-permutations 39 --seed 4",
            {"method": "permutation", "n_permutations": 39, "rng": 4},
        ),
        (
            "--transform rank --mann-whitney --nodes E =1+1",
            {"transform": "rank", "mann_whitney": True, "nodes": ["e", "=1+1"]},
        ),
        ("--covariates e --top 4 --memory-limit 1MB", {"covariates": "e", "top": 4}),
        ("--backend torch --device cpu --dtype float32", {}),
        ("--backend jax --no-check", {}),
    ],
)
def test_options_reach_the_library(cli, words, options):
    assert cli(*SCAN, *words.split(), "--out", "r.parquet")[0] == 0
    pd.testing.assert_frame_equal(
        pd.read_parquet("r.parquet"),
        cs.nodewise_scan(A, B, **options).to_frame(),
        rtol=1e-4 if "32" in words else 1e-9,
    )


def test_sparse_file_on_another_back_end(cli):
    counts = np.random.default_rng(0).poisson(1, (220, 400))
    data = anndata.AnnData(sparse.csr_matrix(counts), TABLE[["group"]].rename(index=str))
    data.write_h5ad("t.h5ad")
    assert (
        cli(
            "scan",
            "t.h5ad",
            "--group",
            "group",
            "--log-normalize",
            "--top",
            9,
            "--backend",
            "torch",
            "--out",
            "r.csv",
        )[0]
        == 0
    )
    close(
        pd.read_csv("r.csv")["statistic"],
        cs.nodewise_scan(data, groupby="group", log_normalize=True, top=9).statistic,
    )


@pytest.mark.parametrize("test", ["sparse", "adaptive", "chow"])
def test_single_test(cli, test):
    status, out, _ = cli(
        "test", *SCAN[1:], "--response", NAMES[0], "--test", test, "--out", "r.csv"
    )
    truth = getattr(cs, f"{test}_test")(A[NAMES[1:]], B[NAMES[1:]], A[NAMES[0]], B[NAMES[0]])
    assert status == 0
    assert f"partners of {NAMES[0]}: =1+1" in out
    close(pd.read_csv("r.csv")["statistic"], truth.statistic)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


def test_names_stay_text(cli, tmp_path):
    assert cli(*SCAN, "--out", "r.csv", "--edges", "e.tsv", "--report", "r.html")[0] == 0
    found = pd.read_csv("r.csv")
    assert list(found)[:6] == ["node", "statistic", "pvalue", "pvalue_adjusted", "reject", "status"]
    assert found["node"].tolist() == [NAMES[0], "'=1+1", NAMES[2], "'@a", "e", "f"]
    assert "'=1+1" in pd.read_csv("e.tsv", sep="\t").loc[0].tolist()
    page = Page((tmp_path / "r.html").read_text("utf-8"))
    assert NAMES[0] in page.texts
    active = [tag for tag, _ in page.tags if tag in ("script", "link", "iframe")]
    assert active == ["script"]  # the one that sorts and searches the table
    assert [attrs["src"][:10] for _, attrs in page.tags if "src" in attrs] == ["data:image"] * 4


def test_json_and_parquet_carry_their_version(cli, tmp_path):
    assert (
        cli(
            *SCAN,
            "--method",
            "paper",
            "--out",
            "r.json",
            "--edges",
            "e.parquet",
            "--report",
            "r.html",
        )[0]
        == 0
    )
    found = json.loads((tmp_path / "r.json").read_text())
    assert (found["format"], found["version"], found["settings"]["method"]) == (
        "compsket-xp scan",
        1,
        "paper",
    )
    assert (found["rows"][1]["node"], found["rows"][1]["pvalue"]) == ("=1+1", None)
    assert json.loads(pq.read_schema("e.parquet").metadata[b"compsket-xp"])["version"] == 1


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("--out t.csv", 2, "write over the input"),
        ("--edges link.csv", 2, "write over the input"),
        ("--out nowhere/r.csv", 2, "does not exist"),
        ("--out r.xlsx", 2, "must end in"),
        ("--out r.csv --edges r.csv", 2, "same file"),
        ("--alpha 2", 2, "between 0 and 1"),
        ("--strata e", 2, "add --method permutation"),
        ("--device cuda:99", 3, "No GPU"),
        ("--backend jax --device cuda:99", 3, "No GPU"),
        ("--device tpu", 2, "Unknown back end or device"),
    ],
)
def test_mistakes_are_found_before_the_work(cli, tmp_path, words, status, message):
    (tmp_path / "link.csv").symlink_to("t.csv")
    found, out, errors = cli(*SCAN, *words.split())
    assert (found, out) == (status, "")
    assert errors.startswith("error: ")
    assert message in errors


def test_missing_file_and_group(cli):
    assert "no file 'u.csv'" in cli("scan", "u.csv", "--group", "g")[2]
    assert "one file and --group" in cli("scan", "t.csv")[2]


def test_failed_write_changes_nothing(cli, tmp_path, monkeypatch):
    def full_disk(path):
        path.write_text("half")
        raise OSError("No space left on device")

    (tmp_path / "r.csv").write_text("earlier")
    monkeypatch.setattr(write, "document", lambda content: full_disk)
    assert cli(*SCAN, "--out", "r.csv", "--edges", "e.json")[0] == 2
    assert (tmp_path / "r.csv").read_text() == "earlier"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.csv", "t.csv"]


@pytest.mark.parametrize("command", ["scan", "test", "demo", "bench"])
def test_help(cli, capsys, command):
    with pytest.raises(SystemExit, match="0"):
        cli(command, "--help")
    assert f"examples:\n  compsket-xp {command}" in capsys.readouterr().out


def test_plots_show_the_results():
    scan = cs.nodewise_scan(A, B)
    assert max(bar.get_width() for bar in cs.plots.ranked(scan).patches) == pytest.approx(
        -np.log10(scan.pvalue.min())
    )
    points = np.vstack([dots.get_offsets() for dots in cs.plots.qq(scan).collections[1:]])
    close(np.sort(points[:, 1]), np.sort(-np.log10(scan.pvalue)))
    assert set(scan.rejected) <= {text.get_text() for text in cs.plots.network(scan).texts}
    line = cs.plots.pair(TABLE, groupby="group", node=NAMES[0], partner=NAMES[1]).lines[1]
    close(np.polyfit(*line.get_data(), 1), np.polyfit(B[NAMES[1]], B[NAMES[0]], 1))
    with pytest.raises(ValueError, match="no p-values"):
        cs.plots.qq(cs.nodewise_scan(A, B, method="paper"))
