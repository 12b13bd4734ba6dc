"""Every later version answers as the release did, takes its options, and keeps its formats.

If a recorded answer turns out to be wrong, change that entry alone, and say why in the commit.
"""

import inspect
import json
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pytest

import compsket_xp as cs

from .oracles import close
from .release import calls, record

ANSWERS, FLAGS = (json.loads((record.HERE / f"{n}.json").read_text()) for n in ("answers", "flags"))
# The releases took these through **options, where griffe cannot see them. With their defaults:
TEST_OPTIONS = dict.fromkeys(
    "sigma omega tau eta covariates strata dtype memory_limit progress client transform rng".split()
) | {"n_permutations": 199, "center": True, "alpha": 0.05, "method": "analytic"}
TEST_OPTIONS |= dict.fromkeys(
    "subjects neighbors layer use_raw gene_symbols backend device".split()
)
SCAN_OPTIONS = (
    TEST_OPTIONS
    | dict.fromkeys("nodes groupby groups reference layer use_raw min_variance top".split())
    | {"log_normalize": False, "mann_whitney": False, "test": "sparse", "correction": "holm"}
)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def holds(found, released, tolerance, where=""):
    """All that was released is still there. Keys, columns and printed lines may be added."""
    if where.endswith("printed"):
        assert [line for line in found if line in released] == released
    elif isinstance(released, dict):
        assert set(released) <= set(found), where
        for key, value in released.items():
            holds(found[key], value, tolerance, f"{where}.{key}")
    elif isinstance(released, list):
        assert len(found) == len(released), where
        for new, old in zip(found, released, strict=True):
            holds(new, old, tolerance, where)
    elif isinstance(released, float):
        assert found == pytest.approx(released, rel=tolerance, abs=1e-11), where
    else:
        assert found == released, where


@pytest.mark.parametrize("name", ANSWERS)
def test_answer(name):
    # Another BLAS rounds differently: by 1e-7 in float32, and by 1e-10 beside a mean of 1e6.
    tolerance = 1e-3 if "float32" in name else 1e-6 if name == "large means" else 1e-8
    holds(calls.answer(name), ANSWERS[name], tolerance)


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command):
    now = record.flags(command.split()[0])
    for flag, choices in FLAGS[command].items():
        assert set(choices) <= set(now[flag])


def test_options():
    close(cs.nodewise_scan(*calls.X, **SCAN_OPTIONS).pvalue, cs.nodewise_scan(*calls.X).pvalue)
    for test in (cs.sparse_test, cs.dense_test, cs.adaptive_test):
        close(test(*calls.PAIR, **TEST_OPTIONS).pvalue, test(*calls.PAIR).pvalue)


def test_members_of_results():
    both = "statistic pvalue log_pvalue reject sigma threshold fallback status settings warnings"
    for result, own in (
        (cs.nodewise_scan(*calls.X), "nodes pvalue_adjusted rejected shifted effect overall"),
        (cs.sparse_test(*calls.PAIR), "feature_status"),
    ):
        assert set(f"{both} {own}".split()) <= {
            name for name, _ in inspect.getmembers_static(result)
        }


def read(path):
    """A stored table or document, opened as docs/formats.md says."""
    if path.suffix == ".json":
        return json.loads(path.read_text())
    if path.suffix == ".parquet":
        table = pq.read_table(path)
        return json.loads(table.schema.metadata[b"compsket-xp"]) | {"rows": table.to_pylist()}
    frame = pd.read_csv(path, sep="\t" if path.suffix == ".tsv" else ",")
    return {"rows": frame.to_dict("records"), "header": dict(enumerate(frame.columns))}


@pytest.mark.parametrize(
    ("release", "name", "line"),
    [(r, *file) for r in record.RELEASES for file in record.stored_by(r)],
)
def test_files_are_still_written_so(release, name, line):
    calls.run_command(f"{line} {name}")
    new, old = read(Path(name)), read(record.RELEASES[release] / name)
    old.pop("software", None)
    if name == "bench.json":  # its values are those of a machine
        assert (new["format"], new["version"]) == (old["format"], old["version"])
        for now, then in (
            (new, old),
            (new["hardware"], old["hardware"]),
            (*new["rows"], *old["rows"]),
        ):
            assert {key: type(now[key]) for key in then} == {k: type(v) for k, v in then.items()}
    else:
        holds(new, old, 1e-8)


@pytest.mark.parametrize("folder", record.RELEASES.values(), ids=record.RELEASES)
def test_stored_moments_open_whole(folder):
    moments, rows = cs.Moments.load(folder / "moments.npz"), calls.TABLE.iloc[:, :6]
    assert (moments.count, moments.names) == (90, list("abcdef"))
    close(moments.mean, rows[:90].mean().to_numpy())
    close(moments.cross_products, 89 * rows[:90].cov().to_numpy())
    found = cs.nodewise_scan(moments, cs.Moments().update(rows[90:]))
    close(found.pvalue, ANSWERS["default scan"]["table"]["pvalue"])
