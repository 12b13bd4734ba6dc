"""Runs of shuffles that are killed, and go on."""

import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from distributed import Client

import compsket_xp as cs
from compsket_xp.permutation import loop, progress

from .. import oracles
from ..conftest import ROOT

pytestmark = pytest.mark.usefixtures("quiet")
X1, X2 = oracles.samples()
BOTH, ROWS = np.vstack([X1, X2]), np.arange(70)
SHUFFLES = {"method": "permutation", "n_permutations": 59}
CALLS = {
    "scan": lambda **more: cs.nodewise_scan(X1, X2, **SHUFFLES, **more),
    "single": lambda **more: cs.dense_test(
        X1[:, 2:], X2[:, 2:], X1[:, :2], X2[:, :2], **SHUFFLES, **more
    ),
    "subjects": lambda **more: cs.nodewise_scan(
        X1, X2, subjects=ROWS // 5, n_permutations=59, **more
    ),
    "modifier": lambda **more: cs.modifier_scan(
        BOTH, ROWS // 5 % 3, subjects=ROWS // 5, n_permutations=59, **more
    ),
    "groups": lambda **more: cs.scan_groups(BOTH, ROWS % 3, **SHUFFLES, **more)[2],
}


class Killed(BaseException):
    pass


@pytest.fixture
def batches(monkeypatch):
    """The labellings that are worked on, in small batches. The run dies at the batch ``last``."""

    class Seen(list):
        last = None

    seen, batch = Seen(), loop._batch

    def watched(statistic, resampler, size, cut):
        if len(seen) == seen.last:
            raise Killed
        seen.append((cut.start, cut.stop))
        return batch(statistic, resampler, size, cut)

    monkeypatch.setattr(loop, "_batch", watched)
    monkeypatch.setattr("compsket_xp.permutation.of_subjects._BATCH", 12)
    monkeypatch.setattr("compsket_xp.backend.linalg.batch_numbers", lambda x: 7 * BOTH.size)
    return seen


def same(found, truth):
    pd.testing.assert_frame_equal(found.to_frame(), truth.to_frame(), check_exact=True)
    assert np.array_equal(found._evidence.maxima, truth._evidence.maxima)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_run_goes_on_to_the_unbroken_result(call, batches, tmp_path):
    truth, every = call(rng=3), batches.copy()
    batches.clear()
    batches.last = len(every) - 2
    with pytest.raises(Killed):
        call(rng=3, checkpoint=tmp_path / "new")
    batches.last = None
    same(call(rng=3, checkpoint=str(tmp_path / "new")), truth)
    same(call(rng=3, checkpoint=tmp_path / "new"), truth)
    assert batches == every  # none was made twice


def test_a_seed_that_was_drawn_is_kept(batches, tmp_path):
    batches.last = 2
    with pytest.raises(Killed):
        CALLS["scan"](checkpoint=tmp_path)
    batches.last = None
    found = CALLS["scan"](checkpoint=tmp_path)
    same(found, CALLS["scan"](rng=found.settings["rng"]))


def test_workers_go_on_from_one_machine(batches, tmp_path):
    batches.last = 2
    with pytest.raises(Killed):
        CALLS["scan"](rng=3, checkpoint=tmp_path)
    batches.last = None
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        found = CALLS["scan"](rng=3, checkpoint=tmp_path, client=client)
    assert sum(stop - start for start, stop in batches) == 59
    assert np.array_equal(found.pvalue_adjusted, CALLS["scan"](rng=3).pvalue_adjusted)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rng": 4}, "has rng=3, but this call has rng=4"),
        ({"n_permutations": 99}, "has n_permutations=59"),
        ({"test": "dense"}, "has test="),
        ({"correction": "bh"}, "has correction="),
        ({"dtype": "float32"}, "has dtype="),
        ({"X1": X1[::-1]}, "other data"),
        ({"X2": X2 + 1e-12 * (ROWS[:30, None] == 29)}, "other data"),
        ({"X1": BOTH[:41], "X2": BOTH[41:]}, "other data"),
        ({"nodes": [1, 2]}, "other data"),
        ({"strata": ROWS % 2}, "other data"),
        ({"clusters": ROWS // 2}, "other data"),
        ({"covariates": (ROWS[:40] * 1.0, ROWS[:30] * 1.0)}, "other data"),
        ({"sigma": 1}, "other data"),
    ],
)
def test_another_run_is_refused(change, message, tmp_path):
    given = {"X1": X1, "X2": X2, "rng": 3, "checkpoint": tmp_path} | SHUFFLES
    cs.nodewise_scan(**given)
    stored = (tmp_path / "shuffles.npz").read_bytes()
    with pytest.raises(ValueError, match=message):
        cs.nodewise_scan(**given | change)
    assert (tmp_path / "shuffles.npz").read_bytes() == stored
    assert cs.nodewise_scan(**given, backend="torch", memory_limit="1GB").rejected


@pytest.mark.parametrize("more", [{"log_normalize": True}, {"transform": "zscore", "top": 8}])
def test_a_run_goes_on_in_another_library(xp, more, batches, tmp_path):
    X = np.random.default_rng(0).poisson(20, (2, 35, 12)).astype(float)
    options = SHUFFLES | more | {"rng": 0}
    batches.last = 2
    with pytest.raises(Killed):
        cs.nodewise_scan(*X, checkpoint=tmp_path, **options)
    batches.last = None
    found = cs.nodewise_scan(*xp(*X), checkpoint=tmp_path, **options)
    assert sum(stop - start for start, stop in batches) == 59
    oracles.close(found.pvalue, cs.nodewise_scan(*X, **options).pvalue)


def test_two_statistics_are_never_mixed(batches, tmp_path):
    truth, path = CALLS["scan"](checkpoint=tmp_path), tmp_path / "shuffles.npz"
    members = dict(np.load(path))
    header = json.loads(str(members["header"])) | {"statistic": "another"}
    np.savez(path, **members | {"header": json.dumps(header), "counts": 0 * members["counts"]})
    with pytest.warns(cs.CompsketWarning, match="start again, with the same seed"):
        same(CALLS["scan"](checkpoint=tmp_path), truth)
    assert not np.load(tmp_path / "shuffles.earlier.npz")["counts"].any()


def test_what_is_no_checkpoint_is_refused(tmp_path):
    CALLS["scan"](checkpoint=tmp_path)
    path = tmp_path / "shuffles.npz"
    with np.load(path) as stored:
        members, whole = dict(stored), path.read_bytes()
    header = json.loads(str(members["header"]))
    assert (header["format"], header["version"]) == ("compsket-xp checkpoint", 2)
    np.savez(path, **members | {"header": json.dumps(header | {"version": 3})})
    with pytest.raises(ValueError, match="newer version"):
        CALLS["scan"](checkpoint=tmp_path)
    np.savez(path, **members | {"counts": -members["counts"]})
    for content in (path.read_bytes(), b"", b"text", whole[:-40], whole[:900] + b"x" + whole[901:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="is damaged"):
            CALLS["scan"](checkpoint=tmp_path)
    with pytest.raises(ValueError, match="is a file"):
        CALLS["scan"](checkpoint=path)
    with pytest.raises(OSError, match="cannot be written"):
        CALLS["scan"](checkpoint=path / "below")
    with pytest.raises(TypeError, match="path of a folder"):
        CALLS["scan"](checkpoint=True)
    with pytest.raises(ValueError, match=r'saves shuffles.*add method="permutation"'):
        cs.nodewise_scan(X1, X2, checkpoint=tmp_path / "new")


def test_a_programs_own_handler_runs_after_the_save(batches, tmp_path, monkeypatch):
    done, add = [], progress.Progress.add

    def own(number, frame):
        done.append(len(np.load(tmp_path / "shuffles.npz")["maxima"]))

    def add_and_signal(*args):
        add(*args)
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(progress.Progress, "add", add_and_signal)
    earlier = signal.signal(signal.SIGTERM, own)
    try:
        CALLS["scan"](checkpoint=tmp_path)
        assert signal.getsignal(signal.SIGTERM) is own
    finally:
        signal.signal(signal.SIGTERM, earlier)
    assert done == [stop for _, stop in batches]


DYING = """
import os, sys
from compsket_xp.cli.main import main
from compsket_xp.permutation import loop
from compsket_xp.permutation import progress

number, progress.SECONDS, batch = int(sys.argv[1]), float(sys.argv[2]), loop._batch

def dying(statistic, resampler, size, cut):
    if cut.start > 1000:
        os.kill(os.getpid(), number)
    return batch(statistic, resampler, size, cut)

loop._batch = dying
main(sys.argv[3:])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGKILL")
@pytest.mark.parametrize(("name", "seconds"), [("SIGTERM", "inf"), ("SIGKILL", "0")])
def test_the_same_command_goes_on(name, seconds, cli, tmp_path):
    np.savez(data := tmp_path / "data.npz", X1=X1, X2=X2)
    words = ["scan", data, "--method", "permutation", "--n-permutations", "2999", "--seed", "1"]
    saved, number = ["--checkpoint", tmp_path / "run"], getattr(signal, name)
    command = [sys.executable, "-c", DYING, str(int(number)), seconds, *words, *saved]
    assert subprocess.run(command, cwd=ROOT, capture_output=True).returncode == -number
    assert 1000 < len(np.load(tmp_path / "run" / "shuffles.npz")["maxima"]) < 2999
    assert cli(*words, *saved, "--out", tmp_path / "resumed.csv")[0] == 0
    assert cli(*words, "--out", tmp_path / "unbroken.csv")[0] == 0
    assert (tmp_path / "resumed.csv").read_text() == (tmp_path / "unbroken.csv").read_text()
    status, _, errors = cli(*words, *saved, "--test", "dense")
    assert status == 2 and "has --test sparse, but this call has --test dense" in errors
