"""``compsket-xp bench``. No test looks at how long anything took."""

import json
import re

import pytest

from compsket_xp.bench import report
from compsket_xp.cli import bench

from ..conftest import ROOT

QUICK = "bench --on numpy --repeats 1".split()
STORED = sorted((ROOT / "tests/release/stored").rglob("bench.json"))


@pytest.fixture(autouse=True)
def few_repeats(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("compsket_xp.bench.measure._LEAST_SECONDS", 0)


@pytest.mark.slow
def test_every_case(cli, tmp_path):
    words = "--sizes 40 --on torch --cases all --dtypes float64 float32 --json b.json --plot b.png"
    assert cli(*QUICK, *words.split())[0] == 0
    found = json.loads((tmp_path / "b.json").read_text())
    assert len(found["rows"]) == 23 * 2 * 2
    assert all(row["error"] < (1e-9 if row["dtype"] == "float64" else 0.1) for row in found["rows"])
    assert "torch" in found["versions"] and found["hardware"]["threads"]["torch:cpu"] >= 1
    assert (tmp_path / "b.png").read_bytes().startswith(b"\x89PNG")


def test_the_figures_agree_with_each_other(cli, tmp_path):
    status, out, _ = cli(
        *QUICK,
        "--on",
        "torch",
        "--cases",
        "default",
        "--sizes",
        30,
        20,
        "--repeats",
        3,
        "--out",
        "b.json",
    )
    rows = json.loads((tmp_path / "b.json").read_text())["rows"]
    assert status == 0 and [row["p"] for row in rows] == [20, 20, 30, 30]
    for row in rows:
        assert row["least_seconds"] <= row["seconds"] <= row["most_seconds"]
        assert row["g"] * row["g_seconds"] == pytest.approx(row["seconds"])
    assert rows[3]["speedup"] == rows[2]["seconds"] / rows[3]["seconds"]
    assert out.startswith(
        "The default scan on heavy tails, of 57 rows and 30 features, in float32:"
    )


def test_sizes_grow_until_one_would_take_too_long(cli, monkeypatch):
    monkeypatch.setattr(bench, "_SIZES", (20, 30, 10**7))
    monkeypatch.setattr(bench.host_memory, "free", lambda: 1e18)
    out = cli(*QUICK)[1]
    assert "30 features" in out and "10,000,000 features, would take over a minute" in out


@pytest.mark.parametrize(
    ("speedups", "text"),
    [
        ((0.1, 0.5, 2), "overtakes the CPU at about 3,200 features"),
        ((2, 0.1, 10), "overtakes the CPU at about 3,200 features"),
        ((0.1, 10, 50), "overtakes the CPU at about 320 features"),
        ((2, 3, 4), "at every size"),
        ((0.1, 2, 0.9), "still slower than the CPU at 10,000"),
    ],
)
def test_the_size_at_which_a_card_overtakes(speedups, text):
    rows = [{"p": 10**power, "speedup": x} for power, x in enumerate(speedups, 2)]
    assert text in report.overtaking(rows)


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.parent.name)
def test_a_released_run_is_repeated_and_compared(path, cli):
    old = json.loads(path.read_text())
    status, out, _ = cli(*QUICK, "--compare", path, "--json", "new.json")
    with open("new.json") as file:
        (row,) = json.load(file)["rows"]
    assert (status, row["case"], row["p"], row["dtype"]) == (0, "scan", 12, "float64")
    assert out.split()[-1] == f"{old['rows'][0]['seconds'] / row['seconds']:.2f}"
    assert "none of these" in cli(*QUICK, "--compare", path, "--sizes", 13)[1]


def test_markdown_keeps_another_runs_names_as_text(cli, tmp_path):
    old = json.loads(STORED[0].read_text())
    old["hardware"]["cpu"], old["rows"][0]["on"] = "<img src=x>\x1b[2J", "a|b"
    (tmp_path / "old.json").write_text(json.dumps(old))
    out = cli(*QUICK, "--markdown", "--compare", "old.json")[1]
    assert out.startswith("**The default scan") and "\n| ---: |" in out
    assert r"\<img src=x\> \[2J" in out and r"| a\|b |" in out


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda old: old | {"version": 2}, "newer version"),
        (lambda old: old | {"format": "compsket-xp scan"}, "holds no benchmark"),
        (lambda old: [old], "holds no benchmark"),
        (lambda old: old | {"rows": []}, "lacks some"),
        (lambda old: old | {"hardware": {}}, "lacks some"),
        (lambda old: old | {"rows": [old["rows"][0] | {"seconds": 0}]}, "lacks some"),
    ],
)
def test_a_wrong_file_is_refused_before_the_run(change, message, cli, tmp_path):
    (tmp_path / "old.json").write_text(json.dumps(change(json.loads(STORED[0].read_text()))))
    status, _, errors = cli(*QUICK, "--compare", "old.json")
    assert status == 2 and message in errors and "timing" not in errors
    assert "cannot be read" in cli(*QUICK, "--compare", "absent.json")[2]


def test_the_usual_run_has_a_batch_and_a_wide_scan(cli, tmp_path):
    out = cli(*QUICK, "--sizes", 300, "--json", "b.json")[1]
    _, batch, wide = json.loads((tmp_path / "b.json").read_text())["rows"]
    rate = re.search(r"300 scans of 400 rows.*\n.*, ([\d,.]+) scans a second", out)[1]
    assert float(rate.replace(",", "")) == pytest.approx(300 / batch["seconds"], 0.01)
    assert (wide["n1"], wide["p"]) == (100, 300)
