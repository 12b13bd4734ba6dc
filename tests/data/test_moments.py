"""Summaries: feeding, merging, saving; and work in blocks under a memory limit."""

import json
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import compsket_xp as cs

from .. import oracles
from ..conftest import stream_by
from ..oracles import close

pytestmark = pytest.mark.usefixtures("quiet")
X1, X2 = oracles.samples()


@pytest.mark.parametrize("options", [{}, {"method": "paper"}, {"test": "adaptive", "top": 8}])
def test_scan_with_large_means(xp, options):
    summaries = [cs.Moments().update(iter(xp(*np.split(x + 1e6, len(x) // 10)))) for x in (X1, X2)]
    found, truth = (
        cs.nodewise_scan(*summaries, **options),
        cs.nodewise_scan(X1, X2, **{"method": "analytic"} | options),
    )
    close(found.statistic, truth.statistic, 1e-6)
    close(found.sigma, truth.sigma, 1e-6)
    assert found.partners(3) == truth.partners(3)


def test_without_centring_and_left_unchanged(xp):
    summaries = [cs.Moments().update(x) for x in xp(X1, X2)]
    for center in (True, False, True):
        close(
            cs.nodewise_scan(*summaries, center=center).statistic, oracles.scan(X1, X2, center).top
        )


@given(st.lists(st.integers(0, 40), max_size=5), st.randoms(use_true_random=False))
def test_any_cuts_in_any_order(cuts, random):
    parts = [cs.Moments().update(part) for part in np.split(X1, sorted(cuts))]
    random.shuffle(parts)
    total, counts = cs.Moments(), [part.count for part in parts]
    for part in parts:
        total.merge(part)
    assert (total.count, [part.count for part in parts]) == (40, counts)
    close(total.mean, X1.mean(axis=0))
    close(total.cross_products, np.cov(X1.T) * 39)


def test_sources(tmp_path, monkeypatch):
    stream_by(monkeypatch, 7)
    np.save(tmp_path / "x.npy", X1)
    tensors = torch.utils.data.TensorDataset(torch.tensor(X1, requires_grad=True), torch.arange(40))
    with h5py.File(tmp_path / "x.h5", "w") as file:
        sources = [
            sparse.csr_matrix(X1),
            X1.tolist(),
            np.load(tmp_path / "x.npy", mmap_mode="r"),
            zarr.array(X1, chunks=(3, 5)),
            file.create_dataset("x", data=X1),
            torch.utils.data.DataLoader(tensors, batch_size=16),
        ]
        for source in sources:
            close(cs.Moments().update(source).cross_products, np.cov(X1.T) * 39)
    close(
        cs.nodewise_scan(zarr.array(X1), zarr.array(X2), method="analytic").statistic,
        oracles.scan(X1, X2).top,
    )


def test_reused_buffer_and_float32():
    moments, buffer = cs.Moments(), np.empty((10, 12), np.float32)
    for part in np.split(X1, 4):
        buffer[:] = part
        moments.update(buffer)
    found = cs.nodewise_scan(moments, cs.Moments().update(X2.astype(np.float32)))
    assert found.statistic.dtype == np.float32
    close(found.statistic, oracles.scan(X1, X2).top, 1e-4)


def test_names_and_failed_updates():
    frame = pd.DataFrame(X1).add_prefix("g")
    moments = cs.Moments().update(frame[:20]).update(frame[20:].iloc[:, ::-1])
    for bad, message in [
        (iter([frame, frame.assign(g2=np.nan)]), "NaN in column 'g2'"),
        (frame.iloc[:, 1:], "columns differ"),
        (X1, "has column names"),
        (X1[0], r"shape \(rows, features\)"),
        ([X1, X2], r"iter\(chunks\)"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            moments.update(bad)
    assert (moments.count, moments.names) == (40, list(frame.columns))
    close(moments.cross_products, np.cov(X1.T) * 39)


@pytest.mark.parametrize(
    "option",
    [
        {"method": "permutation"},
        {"transform": "rank"},
        {"covariates": "z"},
        {"log_normalize": True},
        {"mann_whitney": True},
    ],
)
def test_options_that_need_rows(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}.* needs the rows"):
        cs.nodewise_scan(cs.Moments().update(X1), cs.Moments().update(X2), **option)


def test_empty_or_unpaired():
    with pytest.raises(ValueError, match="seen no rows"):
        cs.nodewise_scan(cs.Moments(), cs.Moments())
    with pytest.raises(TypeError, match="two Moments"):
        cs.nodewise_scan(cs.Moments().update(X1), X2)


def test_save_and_load(xp, tmp_path):
    cs.Moments().update(xp(X1)).save(tmp_path / "sample")
    assert [path.name for path in tmp_path.iterdir()] == ["sample"]
    loaded = cs.Moments.load(tmp_path / "sample", like=xp(X2))
    close(cs.nodewise_scan(loaded, cs.Moments().update(xp(X2))).statistic, oracles.scan(X1, X2).top)


def test_file_of_format_version_1():
    """This file stays as it is: every later release must open it."""
    rows = np.arange(12.0).reshape(4, 3) ** 2
    loaded = cs.Moments.load(Path(__file__).parent / "moments-v1.npz")
    assert (loaded.count, loaded.names) == (4, ["a", "\u03b2", 3])
    close(loaded.mean, rows.mean(axis=0))
    close(loaded.cross_products, np.cov(rows.T) * 3)


def test_damage_is_refused_or_harmless(tmp_path):
    path, moments = tmp_path / "m.npz", cs.Moments().update(X1[:, :3])
    moments.save(path)
    good, refused = path.read_bytes(), 0
    flipped = [good[:i] + bytes([good[i] ^ 4]) + good[i + 1 :] for i in range(0, len(good), 7)]
    for damaged in [b"", good[:-30], *flipped]:
        path.write_bytes(damaged)
        try:
            loaded = cs.Moments.load(path)
        except ValueError as error:
            refused += "damaged" in str(error)
        else:  # such as a time stamp
            assert (loaded.count, loaded.cross_products.tolist()) == (
                40,
                moments.cross_products.tolist(),
            )
    assert refused > len(flipped) / 2


def test_newer_version_and_pickle(tmp_path):
    np.savez(
        tmp_path / "new.npz", header=json.dumps({"format": "compsket-xp moments", "version": 2})
    )
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        cs.Moments.load(tmp_path / "new.npz")
    np.savez(tmp_path / "pickled.npz", header=np.array([{}]))
    with pytest.raises(ValueError, match="not a Moments file"):
        cs.Moments.load(tmp_path / "pickled.npz")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "paper"},
        {"method": "analytic"},
        {"test": "adaptive", "method": "analytic"},
        {"method": "permutation", "n_permutations": 19, "rng": 0},
    ],
)
def test_memory_limit(options):
    data, limit = cs.simulate.network(700, 500, 400, rng=0), 7_000_000
    truth = cs.nodewise_scan(data.X1, data.X2, **options)
    tracemalloc.start()
    found = cs.nodewise_scan(data.X1, data.X2, memory_limit=limit, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    pd.testing.assert_frame_equal(found.to_frame(), truth.to_frame(), rtol=1e-9)
    pd.testing.assert_frame_equal(found.edges(), truth.edges(), rtol=1e-9)
    assert found.partners() == truth.partners()
    assert peak <= limit


def test_limit_that_is_too_low():
    with pytest.raises(MemoryError, match=r"memory_limit is 1 kB.*this step takes 10.4 kB"):
        cs.nodewise_scan(X1, X2, memory_limit="1kB")


def test_rows_in_many_chunks(monkeypatch):
    monkeypatch.setattr("compsket_xp.data.storage.source.CHUNK", 10)
    data = cs.simulate.regressions(90, 70, 6, rho=1, rng=0).data
    Z = [np.random.default_rng(0).standard_normal((n, 2)) for n in (90, 70)]
    truth = oracles.algorithm_1(*oracles.sketch(*data, Z=Z))
    close(cs.sparse_test(*(x + 1e3 for x in data), covariates=Z).pvalue, truth.pvalue)
