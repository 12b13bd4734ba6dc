"""Every later version takes a release's options, opens its files, and gives its answers.

The numbers of the paper's, the analytic and the permutation methods and of Chow's test stay as
they were. A robust result keeps its hits and its columns. No wording is held. If a recorded answer
turns out to be wrong, change that entry alone, and say why in the commit.
"""

import inspect
import json
import shutil
from pathlib import Path

import anndata
import networkx
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import compsket_xp as cs
from compsket_xp.permutation import loop

from .oracles import close
from .release import calls, checkpoints, record

ANSWERS, FLAGS = (json.loads((record.HERE / f"{n}.json").read_text()) for n in ("answers", "flags"))
# The releases took these through **options, where griffe cannot see them. With their defaults:
TEST_OPTIONS = dict.fromkeys(
    "sigma omega tau eta covariates strata dtype memory_limit progress client transform rng".split()
) | {"n_permutations": 199, "center": True, "alpha": 0.05, "method": "analytic"}
TEST_OPTIONS |= dict.fromkeys("subjects layer use_raw gene_symbols backend device".split())
SCAN_OPTIONS = (
    TEST_OPTIONS
    | dict.fromkeys("nodes groupby groups reference layer use_raw min_variance top".split())
    | {"log_normalize": False, "mann_whitney": False, "test": "sparse", "correction": "holm"}
)
REMOVED_FLAGS = "--neighbors", "--match-depth"  # the changelog gives the upgrade steps
NOT_HELD = {"warnings", "notes", "method_reason", "shuffle_check", "text", "software", "neighbors"}
HITS = {"reject", "rejected", "format", "version", "header"}
LATEST = record.RELEASES["6124bab"]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def holds(found, released, tolerance, where=""):
    """All that was released is still there. Keys and columns may be added."""
    if isinstance(released, dict):
        if "robust" in (found.get("method"), found.get("settings", {}).get("method")):
            return keeps_hits_and_columns(found, released, where)
        assert set(released) - NOT_HELD <= set(found), where
        for key in set(released) - NOT_HELD:
            holds(found[key], released[key], tolerance, f"{where}.{key}")
    elif isinstance(released, list):
        assert len(found) == len(released), where
        for new, old in zip(found, released, strict=True):
            holds(new, old, tolerance, where)
    elif isinstance(released, float):
        assert found == pytest.approx(released, rel=tolerance, abs=1e-11), where
    else:
        assert found == released, where


def keeps_hits_and_columns(found, released, where, hits=HITS):
    assert set(released) - NOT_HELD <= set(found), where
    for key in set(released) - NOT_HELD - {"partners"}:
        new, old = found[key], released[key]
        if key in hits:
            assert new == old, f"{where}.{key}"
        elif key == "rows" and old and isinstance(old[0], dict):
            tables = (pd.DataFrame(rows).to_dict("list") for rows in (new, old))
            keeps_hits_and_columns(*tables, f"{where}.{key}")
        elif isinstance(old, dict):
            keeps_hits_and_columns(new, old, f"{where}.{key}", hits)


@pytest.mark.parametrize("name", ANSWERS)
def test_answer(name):
    # Another BLAS rounds differently: by 1e-7 in float32, and by 1e-10 beside a mean of 1e6.
    tolerance = 1e-3 if "float32" in name else 1e-6 if name == "large means" else 1e-8
    if "subjects" in name and not name.startswith(("network", "choices: network", "choices: corr")):
        # They have a new statistic, and many of these hits were at the level's edge.
        return keeps_hits_and_columns(calls.answer(name), ANSWERS[name], name, hits=())
    holds(calls.answer(name), ANSWERS[name], tolerance)


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command):
    now = record.flags(command.split()[0])
    for flag, choices in FLAGS[command].items():
        assert flag in REMOVED_FLAGS or set(choices) <= set(now[flag])


def test_options():
    plain = cs.nodewise_scan(*calls.X, method="analytic")
    close(cs.nodewise_scan(*calls.X, **SCAN_OPTIONS).pvalue, plain.pvalue)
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
    if path.suffix == ".graphml":
        graph = networkx.read_graphml(path)
        edges = [columns for *_, columns in graph.edges(data=True)]
        return graph.graph | {"nodes": dict(graph.nodes(data=True)), "rows": edges}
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
    """Where the release's scan chose the exact t, that method is named."""
    exact = line.startswith("scan") and not {"--method", "--by"} & {*line.split()}
    calls.run_command(f"{line} {name}" + (" --method analytic" if exact else ""))
    new, old = read(Path(name)), read(record.RELEASES[release] / name)
    if "--within" in line or not (exact or line.startswith(("test", "bench"))):
        keeps_hits_and_columns(new, old, name)
    elif name == "bench.json":  # its values are those of a machine
        del old["software"]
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


def test_results_in_an_anndata_open_whole():
    stored, fresh = anndata.read_h5ad(LATEST / "results.h5ad").uns, calls.annotated().uns
    for key in ("scan", "within"):
        for table in ("nodes", "edges"):
            holds(calls.plain(fresh[key][table]), calls.plain(stored[key][table]), 1e-8)
        holds(*(json.loads(uns[key]["settings"]) for uns in (fresh, stored)), 0)
    assert len(cs.plots.dots(stored["within"]).collections[0].get_offsets()) == 3 * 6


def stored_checkpoint(name):
    """A copy of it, the shuffles that it has done, and the p-values of the unbroken run."""
    folder = shutil.copytree(LATEST / "checkpoints" / name, Path(name))
    done = len(np.load(folder / "shuffles.npz")["maxima"])
    return folder, done, json.loads((folder / "pvalues.json").read_text())


@pytest.mark.parametrize("name", [name for name in checkpoints.RUNS if "subjects" not in name])
def test_stored_checkpoints_go_on(name, monkeypatch):
    folder, done, pvalues = stored_checkpoint(name)
    starts, batch = [], loop._batch

    def watched(statistic, resampler, size, cut):
        starts.append(cut.start)
        return batch(statistic, resampler, size, cut)

    monkeypatch.setattr(loop, "_batch", watched)
    close(checkpoints.scan(checkpoints.RUNS[name], checkpoint=folder).pvalue, pvalues)
    # Version 1 digests the logarithms, which other processors round otherwise.
    started_again = "logs" in name and (folder / "shuffles.earlier.npz").exists()
    assert 0 < done < checkpoints.TOTAL
    assert min(starts, default=done) == (0 if started_again else done)


@pytest.mark.parametrize("name", ["neighbors", "match-depth", "subjects", "subjects-of-z-scores"])
def test_a_checkpoint_of_a_removed_statistic_starts_again_with_its_seed(name):
    folder, _, _ = stored_checkpoint(name)
    before = (folder / "shuffles.npz").read_bytes()
    run = checkpoints.RUNS.get(name, checkpoints.SHUFFLES)
    options = run | {"n_permutations": checkpoints.TOTAL, "checkpoint": folder}
    with pytest.warns(cs.CompsketWarning) as said:
        found = cs.nodewise_scan(*checkpoints.X, **options)
    assert any("start again" in str(warning.message) for warning in said)
    close(found.pvalue, checkpoints.scan(run, rng=checkpoints.SEED).pvalue)
    assert (folder / "shuffles.earlier.npz").read_bytes() == before
