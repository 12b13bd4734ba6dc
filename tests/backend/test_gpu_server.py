"""Getting data to a device, and staying within its memory and its precision."""

import anndata
import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import compsket_xp as cs
from compsket_xp.backend import arrays, dispatch
from compsket_xp.cli import report
from compsket_xp.cli import scan as command
from compsket_xp.data import host_memory

from .. import oracles
from ..conftest import stream_by
from ..oracles import close
from .test_devices import Copies, everything

X1, X2 = oracles.samples()
COUNTS = np.random.default_rng(0).poisson(np.exp(np.vstack([X1, X2]) / 2)).astype(float)
OBS = pd.DataFrame(
    {"g": np.arange(70) < 40, "donor": np.arange(70) // 5, "z": np.arange(70) % 3.0}
).rename(index=str)
SELECTED = {"groupby": "g", "log_normalize": True, "top": 8}
TORCH = dispatch.overrides("torch")


@pytest.fixture
def uploads(monkeypatch):
    """Every array that is sent to torch."""
    sent, convert = [], torch.asarray

    def record(x, *args, **options):
        sent.append(x)
        return convert(x, *args, **options)

    monkeypatch.setattr(torch, "asarray", record)
    return sent


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("backend", ["torch", "jax"])
@pytest.mark.parametrize(
    "options",
    [
        {"covariates": "z", "mann_whitney": True, "subjects": False},
        {"method": "robust", "transform": "rank"},
        {"method": "permutation", "n_permutations": 19, "rng": 0, "memory_limit": "1MB"},
        {"subjects": "donor", "rng": 0},
    ],
)
@pytest.mark.parametrize("form", [sparse.csr_matrix, np.asarray])
def test_backend_and_device(form, options, backend):
    cells = anndata.AnnData(form(COUNTS), OBS)
    scan = cs.nodewise_scan(cells, **SELECTED, **options, backend=backend, device="cpu")
    assert dispatch.library(scan.pvalue) == backend
    close(scan.pvalue, cs.nodewise_scan(cells, **SELECTED, **options).pvalue, 1e-7)


@pytest.mark.parametrize("kept", ["sparse", "dense", "backed", "dask"])
def test_only_what_is_selected_is_sent_and_in_the_dtype_asked(kept, uploads, tmp_path):
    forms = {"dense": np.asarray, "dask": da.from_array}
    cells = anndata.AnnData(forms.get(kept, sparse.csr_matrix)(COUNTS), OBS)
    if kept == "backed":
        cells.write_h5ad(tmp_path / "t.h5ad")
        cells = anndata.read_h5ad(tmp_path / "t.h5ad", backed="r")
    scan = cs.nodewise_scan(cells, **SELECTED, method="robust", backend="torch", dtype="float32")
    close(scan.statistic, cs.nodewise_scan(cells, **SELECTED, method="robust").statistic, 1e-4)
    rows = [x for x in uploads if x.ndim == 2 and len(x) > 1 and x.dtype.kind == "f"]
    assert {(x.shape[1], x.dtype.name) for x in rows} == {(8, "float32")}
    assert scan.settings["route"] == "ridge, float32"


@pytest.mark.filterwarnings("ignore:Sparse CS")
@pytest.mark.parametrize("layout", ["to_sparse", "to_sparse_csr", "to_sparse_csc"])
def test_sparse_tensors(layout):
    pair = [getattr(torch.tensor(x), layout)() for x in (X1, X2)]
    y = [torch.tensor(x[:, 0] ** 2) for x in (X1, X2)]
    for scan in (
        cs.nodewise_scan(*pair, method="analytic"),
        cs.nodewise_scan(*(cs.Moments().update(x) for x in pair), method="analytic"),
    ):
        assert isinstance(scan.statistic, torch.Tensor)
        close(scan.statistic, oracles.scan(X1, X2).top)
    close(cs.sparse_test(*pair, *y).pvalue, cs.sparse_test(X1, X2, *(v.numpy() for v in y)).pvalue)


def test_moving_between_libraries():
    far = cs.nodewise_scan(X1 + 1e7, X2 + 1e7, backend="torch", dtype="float32", method="analytic")
    close(far.statistic, oracles.scan(X1, X2).top, 1e-4)
    moments = [cs.Moments().update(x) for x in (X1, X2)]
    assert isinstance(
        cs.nodewise_scan(*moments, backend="torch", method="analytic").pvalue, torch.Tensor
    )
    assert isinstance(
        cs.nodewise_scan(*map(torch.tensor, (X1, X2)), backend="numpy", method="analytic").pvalue,
        np.ndarray,
    )
    frames = [pd.DataFrame(x) for x in (X1, X2)]
    assert isinstance(
        cs.sparse_test(
            *(f.iloc[:, 1:] for f in frames), *(f[0] for f in frames), backend="torch"
        ).pvalue,
        torch.Tensor,
    )
    with pytest.raises(RuntimeError, match="No GPU 'cuda:99'"):
        cs.nodewise_scan(X1, X2, backend="torch", device="cuda:99", method="analytic")


@pytest.mark.usefixtures("quiet")
def test_decompositions_go_to_the_host_where_the_device_lacks_them(monkeypatch):
    class OnlyFromTheHost(Copies):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func.__name__ in ("linalg_qr", "linalg_eigh", "linalg_svd"):
                assert getattr(args[0], "on_host", False)
                seen.add(func.__name__)
            result = func(*args, **(kwargs or {}))
            if func.__name__ == "cpu":
                result = result.clone()
                result.on_host = True
            return result

    seen = set()
    monkeypatch.setattr(TORCH, "_lacks_decompositions", lambda x: True)
    with OnlyFromTheHost():
        everything(torch.tensor)
    assert len(seen) == 3


def test_device_memory_is_checked_again_before_a_fallback(monkeypatch):
    X = [np.column_stack([x, x[:, 0] + 1e-3 * x[::-1, 1]]) for x in (X1, X2)]
    monkeypatch.setattr(arrays, "free_memory", lambda x: 9000)
    assert cs.nodewise_scan(
        *(torch.tensor(x).float() for x in (X1, X2)), method="analytic"
    ).rejected
    with pytest.raises(
        MemoryError, match="in float64, and the free memory of torch on cpu is 9 kB"
    ):
        cs.nodewise_scan(*(torch.tensor(x).float() for x in X), method="analytic")


@pytest.mark.parametrize(
    ("own", "file", "environment"),
    [
        ("0::/job/step", "job/memory.max", {}),
        ("4:cpu,memory:/slurm/job", "memory/slurm/job/memory.limit_in_bytes", {}),
        ("4:memory:/docker/unseen", "memory/memory.limit_in_bytes", {}),
        ("", "unused", {"SLURM_MEM_PER_NODE": "1"}),
        ("", "unused", {"SLURM_MEM_PER_CPU": "1", "SLURM_CPUS_ON_NODE": "2"}),
    ],
)
def test_limits_of_jobs_and_containers(own, file, environment, tmp_path, monkeypatch):
    monkeypatch.setattr(host_memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(host_memory, "_OWN_CGROUPS", tmp_path / "own")
    (tmp_path / "own").write_text(own)
    assert host_memory.free() > 0
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text("1000000\n")
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert host_memory.free() == 0


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("correlation", [0.99, 0.99999])
def test_float32_is_kept_where_it_can_be(correlation, streamed, recwarn):
    X = np.random.default_rng(0).standard_normal((2, 100_000, 6))
    X[..., 1] = correlation * X[..., 0] + np.sqrt(1 - correlation**2) * X[..., 1]
    X = X.astype(np.float32)
    given = [da.from_array(x, chunks=(30_000, 6)) for x in X] if streamed else X
    scan, widened = cs.nodewise_scan(*given, method="analytic", dtype="float32"), correlation > 0.99
    assert scan.settings["route"] == f"cholesky, float{64 if widened else 32}"
    assert any("done in float64" in text for text in scan.warnings) == widened
    close(scan.statistic, cs.nodewise_scan(*X.astype(float), method="analytic").statistic, 3e-4)


@pytest.mark.parametrize(("options", "passes"), [({}, 1), ({"top": 5}, 2)])
def test_dask_computes_each_chunk_once_a_pass(options, passes, monkeypatch):
    stream_by(monkeypatch, 4)
    rows, made = np.vstack([X1, X2]), []

    def chunk(start):
        made.append(start)
        return rows[start : start + 35]

    lazy = da.concatenate(
        [da.from_delayed(dask.delayed(chunk)(i), (35, 12), float) for i in (0, 35)]
    )
    cs.nodewise_scan(anndata.AnnData(lazy, OBS), groupby="g", method="analytic", **options)
    assert sorted(made) == [0] * passes + [35] * passes


@pytest.mark.parametrize(
    "step",
    [
        (command, "shuffle_check"),
        (report, "render"),
        (cs.ScanResult, "partners"),
        (cs.ScanResult, "edges"),
    ],
)
def test_a_later_failure_does_not_lose_the_scan(step, cli, tmp_path, monkeypatch):
    def fail(*args, **options):
        raise RuntimeError("CUDA out of memory")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(*step, fail)
    monkeypatch.setattr("compsket_xp._notes.SURVIVABLE", (Exception,))
    np.savez("t.npz", X1=X1, X2=X2)
    status, out, errors = cli(
        *"scan t.npz --method analytic --out o.csv --edges e.csv --report r.html".split()
    )
    assert status == 3 and "nodes rewired" in out and "CUDA out of memory" in errors
    close(pd.read_csv("o.csv")["statistic"], oracles.scan(X1, X2).top)


@pytest.mark.parametrize("options", [{"serial": True}, {"test": "dense", "method": "robust"}])
def test_what_a_method_holds_beside_the_factorisation_is_checked(options, monkeypatch):
    monkeypatch.setattr(arrays, "free_memory", lambda x: 12000)
    assert cs.nodewise_scan(X1, X2, method="robust").rejected
    with pytest.raises(MemoryError, match="the free memory"):
        cs.nodewise_scan(X1, X2, **options)
