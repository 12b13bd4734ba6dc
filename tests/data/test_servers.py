"""Rows spread over devices, processes and Dask's workers."""

import re
import subprocess
import sys
import threading

import dask.array as da
import jax
import numpy as np
import pytest
import torch
from distributed import Client
from scipy import sparse

import compsket_xp as cs
from compsket_xp.data.storage import source

from .. import score_oracle
from ..backend import test_gpu_server
from ..conftest import ROOT
from ..oracles import close
from ..robust.test_scan import agrees, skewed

pytestmark = pytest.mark.usefixtures("quiet")
uploads = test_gpu_server.uploads
X = skewed(80, 60, 7)


def test_jax_rows_on_several_devices():
    mesh = jax.make_mesh((2,), ("batch",), devices=jax.devices("cpu"))
    rows = [jax.device_put(x, jax.NamedSharding(mesh, jax.P("batch"))) for x in X]
    with jax.set_mesh(mesh):
        scan = cs.nodewise_scan(*rows, method="robust")
        single = cs.nodewise_scan(*(jax.device_put(x, jax.devices("cpu")[1]) for x in X))
        moments = cs.Moments().update(rows[0])
        found = scan.edges(0.9), scan.partners(2, nodes=[0]), moments.cross_products
    truth = cs.nodewise_scan(*X, method="robust")
    agrees(scan, score_oracle.scan(*X))
    close(cs.nodewise_scan(*rows, method="robust").pvalue, scan.pvalue)
    close(single.pvalue, cs.nodewise_scan(*X).pvalue, 1e-6)
    close(found[0]["statistic"], truth.edges(0.9)["statistic"], 1e-6)
    assert found[1] == truth.partners(2, nodes=[0])
    close(found[2], 79 * np.cov(X[0].T))


def test_jax_sums_where_the_rows_are():
    """The compiled Gram matrix adds up each device's part, and gathers no rows."""
    from compsket_xp.backend import arrays, linalg

    mesh = jax.make_mesh((2,), ("batch",), devices=jax.devices("cpu"))
    rows = arrays.adopt(jax.device_put(X[0], jax.NamedSharding(mesh, jax.P("batch"))))
    text = jax.jit(linalg.gram).lower(rows).compile().as_text()
    assert "all-reduce" in text and "all-gather" not in text


def test_moments_of_other_jax_devices_merge():
    halves = zip(np.split(X[0], 2), jax.devices("cpu"), strict=True)
    first, second = (cs.Moments().update(jax.device_put(*own)) for own in halves)
    close(first.merge(second).cross_products, 79 * np.cov(X[0].T))
    assert first.mean.device == jax.devices("cpu")[0] != second.mean.device


RANK = """
import sys, numpy as np, pytest, torch, torch.distributed as dist, compsket_xp as cs
from torch.distributed.tensor import DTensor, Shard, distribute_tensor, init_device_mesh

dist.init_process_group("gloo", f"file://{sys.argv[2]}", rank=int(sys.argv[1]), world_size=2)
X, mesh = np.random.default_rng(0).standard_t(4, (2, 201, 9)), init_device_mesh("cpu", (2,))
X[0, :, 0] += X[0, :, 1]
spread = lambda x: distribute_tensor(torch.tensor(x), mesh, [Shard(0)])
rows, labels, Z = [spread(x) for x in X], np.arange(402) < 201, tuple(abs(X[:, :, 0]))
same = lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6)
same(cs.nodewise_scan(*rows, covariates=Z).pvalue, cs.nodewise_scan(*X, covariates=Z).pvalue)
del DTensor.full_tensor  # from here on, no rows are gathered
scan, truth = cs.nodewise_scan(*rows), cs.nodewise_scan(*X)
assert scan.settings["method"] == "robust" and scan.rejected == [0, 1]
same(scan.pvalue, truth.pvalue)
same(cs.nodewise_scan(spread(np.vstack(X)), groupby=labels).pvalue, truth.pvalue)
same(cs.Moments().update(rows[0]).cross_products, 200 * np.cov(X[0].T))
from compsket_xp.permutation import loop
import compsket_xp.backend.linalg as linalg
made, batch, linalg.batch_numbers = [], loop._batch, lambda x: 1
loop._batch = lambda *args: made.append(args[-1]) or batch(*args)
shuffles, world = {"method": "permutation", "n_permutations": 39}, dist.group.WORLD
saved = {"client": world, "checkpoint": sys.argv[2] + f"-of-{sys.argv[1]}"}
for given, more in ((rows, {}), (X, {"client": world}), (X, saved)):
    made.clear()
    scan = cs.nodewise_scan(*given, **shuffles, **more)  # each rank draws a seed of its own
    assert len(made) == 20 - dist.get_rank()
    truth = cs.nodewise_scan(*X, **shuffles, rng=scan.settings["rng"])
    same(scan.pvalue_adjusted, truth.pvalue_adjusted)
    same(scan._evidence.maxima, truth._evidence.maxima)
made.clear()
same(cs.nodewise_scan(*X, **shuffles, **saved).pvalue, truth.pvalue)
assert not made  # the first rank's checkpoint serves both
with pytest.raises(ValueError, match="other data"):
    cs.nodewise_scan(*(X + dist.get_rank()), **shuffles, client=world)
sent, gather = [], dist.all_gather_object
dist.all_gather_object = lambda *args: sent.append(len(args[1][0])) or gather(*args)
cs.Moments().update(spread(np.tile(X[0], 20)))
assert max(sent) < 180**2  # bytes: the sums are not pickled
X[0, -1, 0] = np.nan
with pytest.raises(ValueError, match="NaN"):  # in both, though only one holds it
    cs.nodewise_scan(spread(X[0]), rows[1])
dist.destroy_process_group()
"""


@pytest.mark.slow
def test_dtensors_in_two_processes(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    commands = ([sys.executable, "-c", RANK, rank, tmp_path / "meeting"] for rank in "01")
    ranks = [subprocess.Popen(c, cwd=ROOT, stderr=subprocess.PIPE, text=True) for c in commands]
    try:
        errors = [rank.communicate(timeout=300)[1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert [rank.returncode for rank in ranks] == [0, 0], errors


@pytest.mark.slow
def test_the_recipe_for_torchrun(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    recipe = re.search(r"```py\n(import os\n.*?)```", (ROOT / "docs/scale.md").read_text(), re.S)[1]
    (tmp_path / "scan.py").write_text(recipe.replace("999", "59"))
    run = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2 scan.py"
    out = subprocess.check_output(
        [sys.executable, *run.split()], cwd=tmp_path, text=True, timeout=300
    )
    data = cs.simulate.network(600, 600, 300, rng=0)
    options = {"method": "permutation", "n_permutations": 59, "checkpoint": tmp_path / "progress"}
    assert out.strip() == str(cs.nodewise_scan(data.X1, data.X2, **options))


@pytest.fixture
def threads(monkeypatch):
    """For each block that is worked on: whether that is in this thread, and with torch."""
    seen, on_blocks = set(), source._Pass.__call__

    def record(task, blocks):
        found = on_blocks(task, blocks)
        ours = threading.current_thread() is threading.main_thread()
        seen.add((ours, "tensor(" in repr(found)))
        return found

    monkeypatch.setattr(source._Pass, "__call__", record)
    return seen


@pytest.mark.parametrize("named", [True, False])
def test_no_tensor_goes_to_dasks_workers(threads, named):
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        rows = [da.from_array(x, chunks=(25, 7)).persist() for x in X]
        given = {"client": client} if named else {}
        scan = cs.nodewise_scan(*rows, method="robust", backend="torch", **given)
    agrees(scan, score_oracle.scan(*X))
    assert threads == {(False, False), (True, True)}


def test_a_memory_limit_holds_dasks_threads_back(threads):
    rows = [da.from_array(x, chunks=(25, 7)) for x in X]
    agrees(cs.nodewise_scan(*rows, method="robust", memory_limit="1MB"), score_oracle.scan(*X))
    assert threads == {(True, False)}


def test_a_sparse_matrix_is_sent_once(uploads):
    rows = [sparse.csr_array(x * (x > 0)) for x in X]
    assert isinstance(cs.nodewise_scan(*rows, backend="torch").pvalue, torch.Tensor)
    sent = [x for x in uploads if x.ndim == 2 and x.shape[1] == 7 and len(x) > 8]
    assert sum(map(len, sent)) == 140
