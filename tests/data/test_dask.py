"""A real cluster of worker processes on the loopback address."""

import os
import signal

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import compsket_xp as cs
from compsket_xp.permutation import loop

from .. import oracles
from ..oracles import close

pytestmark = [pytest.mark.usefixtures("quiet"), pytest.mark.xdist_group("dask")]
X1, X2 = oracles.samples(200, 150)
SEEDED = {"method": "permutation", "n_permutations": 199, "rng": 3}


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("chunks", [(50, 12), (33, 5), ((1, 0, 349), (11, 1))])
def test_any_chunks_in_one_pass(client, chunks, tmp_path):
    def logged(block, block_id=None):
        with open(tmp_path / "reads", "a") as log:
            print(os.getpid(), block_id, file=log)
        return block

    rows = da.from_array(np.vstack([X1, X2]) + 1e6, chunks=chunks).map_blocks(
        logged, meta=np.empty((0, 0))
    )
    first = da.from_array(np.arange(350) < 200, chunks=rows.chunks[:1])
    close(
        cs.nodewise_scan(rows[first], rows[~first], client=client, method="analytic").statistic,
        oracles.scan(X1, X2).top,
        1e-6,
    )
    reads = [line.split(" ", 1) for line in (tmp_path / "reads").read_text().splitlines()]
    assert len(reads) == len({block for _, block in reads}) <= rows.npartitions
    assert str(os.getpid()) not in {pid for pid, _ in reads}


def test_moments_of_arrays_and_frames():
    frame = dd.from_pandas(pd.DataFrame(X1).add_prefix("g"), npartitions=3)
    for rows in (da.from_array(X1, chunks=(17, 5)), frame):
        close(cs.Moments().update(rows).cross_products, np.cov(X1.T) * 199)
    assert cs.nodewise_scan(frame, frame * 2).nodes[0] == "g0"


def test_permutations_equal_one_machine(client):
    pd.testing.assert_frame_equal(
        cs.nodewise_scan(X1, X2, client=client, **SEEDED).to_frame(),
        cs.nodewise_scan(X1, X2, **SEEDED).to_frame(),
    )
    data = cs.simulate.regressions(40, 30, 5, rho=[0, 0.5], rng=0).data
    close(
        cs.dense_test(*data, client=client, **SEEDED).pvalue, cs.dense_test(*data, **SEEDED).pvalue
    )


def test_command_line(client, cli, tmp_path):
    files = tmp_path / "a.npy", tmp_path / "b.npy"
    for path, x in zip(files, (X1, X2), strict=True):
        np.save(path, x)
    for options in (["--stream", "--top", 8], ["--method", "permutation", "--rng", 0]):
        alone = cli("scan", *files, *options)
        assert cli("scan", *files, *options, "--scheduler", client.scheduler.address)[:2] == (
            0,
            alone[1],
        )


def test_losing_a_worker(client, monkeypatch):
    truth, lost = cs.nodewise_scan(X1, X2, **SEEDED), []
    pids, real = client.run(os.getpid), loop._on_cluster

    def with_a_loss(*arguments):
        for part in real(*arguments):
            if not lost:
                holders = next(w for key, w in client.who_has().items() if "statistic" in key and w)
                lost.append(pids[holders[0]])
                os.kill(lost[0], signal.SIGKILL)
            yield part

    monkeypatch.setattr(loop, "_on_cluster", with_a_loss)
    found = cs.nodewise_scan(X1, X2, client=client, **SEEDED)
    pd.testing.assert_frame_equal(found.to_frame(), truth.to_frame())
    client.wait_for_workers(2, timeout=60)
    assert lost[0] not in client.run(os.getpid).values()
