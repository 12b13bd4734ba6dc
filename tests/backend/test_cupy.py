"""Real CuPy, on a runtime that imitates two cards on a CPU and counts their work. ci/cupy runs it.

This shows what CuPy is asked to do, and that the numbers are right. It shows nothing about time.
"""

import gc
import sys
from functools import partial
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import compsket_xp as cs
from bench.timing import beside_release
from compsket_xp.backend import dispatch, linalg, rowwise, special

from ..oracles import close
from .test_devices import X1, X2, everything

if (cards := sys.modules.get("cupy_on_cpu")) is None:
    pytest.skip("ci/cupy runs these", allow_module_level=True)
cupy = pytest.importorskip("cupy")
cupy_sparse = pytest.importorskip("cupyx.scipy.sparse")

pytestmark = pytest.mark.usefixtures("quiet")
TRUTH = cs.nodewise_scan(X1, X2, method="robust").pvalue


def on_second(x):
    with cupy.cuda.Device(1):
        return cupy.asarray(x)


def emptied():
    gc.collect()
    cupy.get_default_memory_pool().free_all_blocks()


@pytest.fixture(autouse=True)
def roomy_cards():
    yield
    cards.set_memory(40 * 2**30)


def work(job):
    """What the job asks of the cards."""
    cards.counts(reset=True)
    job()
    return cards.counts()


def test_every_call_on_a_card_that_is_not_the_current_one():
    (found, names), (truth, also) = everything(on_second), everything(np.asarray)
    assert names == also and cupy.cuda.Device().id == 0
    for x, expected in zip(found, truth, strict=True):
        assert x.device.id == 1
        close(x, expected, 1e-8, nan=True)
    shifted = [on_second(x + 1e6) for x in (X1, X2)]
    assert (
        cs.nodewise_scan(*shifted, center=False, method="analytic").settings["route"]
        == "qr, float64"
    )


def test_the_card_that_is_meant():
    def card(**where):
        return cs.nodewise_scan(X1, X2, **where).pvalue.device.id

    assert card(device=1) == card(device=on_second(X1).device) == card(device="cuda:1") == 1
    with cupy.cuda.Device(1):
        assert card(backend="cupy") == card(device="cuda") == 1
        assert card(device=0) == 0


def test_free_memory_is_checked_under_any_allocator():
    emptied()
    cards.set_memory(2**22)
    with pytest.raises(MemoryError, match=r"the free memory of cupy on .* is"):
        cs.nodewise_scan(*beside_release.data(500, "t5"), backend="cupy")
    other = cupy.cuda.MemoryPool()
    other.malloc(cupy.cuda.Device().mem_info[0] // 512 * 512)  # it keeps the card, as RMM does
    with cupy.cuda.using_allocator(lambda size: other.malloc(size)):
        close(cs.nodewise_scan(X1, X2, backend="cupy", method="robust").pvalue, TRUTH)


@pytest.mark.parametrize(
    "where", [{}, {"backend": "cupy"}, {"device": 1}, {"backend": "torch"}, {"backend": "numpy"}]
)
@pytest.mark.parametrize(
    "block", [cupy.asarray, lambda x: cupy_sparse.csr_matrix(sparse.csr_matrix(x))]
)
def test_dask_arrays_of_its_blocks(block, where):
    lazy = [da.from_array(x, (25, 5)).map_blocks(block, meta=block(x[:1])) for x in (X1, X2)]
    pvalue = cs.nodewise_scan(*lazy, method="robust", **where).pvalue
    close(pvalue, TRUTH)
    assert not where or dispatch.library(pvalue) == where.get("backend", "cupy")


def test_a_sparse_matrix_as_rapids_leaves_it():
    matrix = cupy_sparse.csr_matrix(sparse.csr_matrix(np.vstack([X1, X2])))
    obs = pd.DataFrame({"g": np.arange(70) < 40})
    cells = SimpleNamespace(X=matrix, obs=obs, var_names=list("abcdefghijkl"), raw=None)
    scan = cs.nodewise_scan(cells, groupby="g", method="robust")
    assert isinstance(scan.pvalue, cupy.ndarray)
    close(scan.pvalue, TRUTH)


def test_counts_are_thinned_on_the_card():
    rng, rates = np.random.default_rng(0), np.linspace(0.5, 2, 400)
    X = [rng.poisson(depth * rates, (1500, 400)).astype("f4") for depth in (4, 2)]
    scan, placed = partial(cs.nodewise_scan, counts=True, top=10, rng=0), list(map(on_second, X))
    assert work(lambda: scan(*placed))["bytes_to_host"] < sum(x.nbytes for x in X) / 4
    close(scan(*placed).statistic.get(), scan(*X).statistic, 0.02)


def test_an_old_version_is_named(monkeypatch):
    X = [cupy.asarray(x) for x in (X1, X2)]
    monkeypatch.setattr(cupy, "__version__", "13.6.0")
    for job in (partial(cs.nodewise_scan, *X), partial(cs.nodewise_scan, X1, X2, backend="cupy")):
        with pytest.raises(ImportError, match=r"needs CuPy 14 or later, but this is 13\.6"):
            job()


def test_tf32_is_turned_off_and_back_on():
    routines, X = cupy._core._routines_linalg, [cupy.asarray(x, "f4") for x in (X1, X2)]
    routines.set_compute_type(np.float32, routines.COMPUTE_TYPE_TF32)
    try:
        assert not work(lambda: cs.nodewise_scan(*X))["flops_tf32"]
        assert work(lambda: X[0].T @ X[0])["flops_tf32"]
    finally:
        routines.set_compute_type(np.float32, routines.COMPUTE_TYPE_DEFAULT)


@pytest.mark.parametrize(
    ("options", "launches", "bytes_a_node"),
    [({"paired": True}, 1280, 1400), ({"serial": True}, 1080, 1000)],
)
def test_what_a_robust_scan_asks_of_a_card(options, launches, bytes_a_node):
    """With pairs, the sums of each node's eight strongest links go to the host and back."""
    found = []
    for p in (200, 400):
        X = map(cupy.asarray, np.random.default_rng(0).standard_t(5, (2, 2 * p, p)))
        found.append(counts := work(partial(cs.nodewise_scan, *X, **options)))
        assert counts["launches"] <= launches and counts["syncs"] <= 20
        assert counts["bytes_to_host"] + counts["bytes_to_card"] < bytes_a_node * p
    assert found[1]["launches"] <= 1.1 * found[0]["launches"]


def test_what_the_default_scan_asks_of_a_card():
    """Its large products use TF32, and the program's own setting comes back."""
    X = [cupy.asarray(x, "f4") for x in beside_release.data(800, "t5")]
    counts = work(lambda: cs.nodewise_scan(*X))
    assert counts["launches"] <= 1010 and counts["syncs"] <= 6
    assert counts["flops_tf32"] > 2 * counts["flops_float32"] > 0  # the factorisations'
    assert not work(lambda: X[0].T @ X[0])["flops_tf32"]
    assert not work(lambda: cs.nodewise_scan(*X, method="analytic"))["flops_tf32"]


@pytest.mark.parametrize("shape", [(60, 12), (3, 60, 12), (10, 30)])
def test_the_traceable_scan_neither_waits_nor_uploads(shape):
    X = np.random.default_rng(0).standard_normal((2, *shape))
    placed = list(map(cupy.asarray, X))
    counts = work(lambda: cs.core.robust_scan(*placed))
    assert not (counts["syncs"] or counts["bytes_to_host"] or counts["bytes_to_card"])


def test_a_batch_takes_no_more_launches_for_more_scans():
    X = cupy.asarray(np.random.default_rng(0).standard_normal((2, 40, 60, 12)))
    few, many = (work(partial(cs.nodewise_scan, *X[:, :count])) for count in (4, 40))
    assert many["launches"] <= 1.05 * few["launches"] and many["syncs"] <= few["syncs"]


@pytest.mark.parametrize("count", [1, 16, 32, 33, 300])
@pytest.mark.parametrize("width", [300, 1031, 20001])
def test_the_selection_kernel(count, width):
    x = np.random.default_rng(0).integers(width // 6, size=(2, 7, width)).astype("f4")
    ordered, placed = np.sort(x), cupy.asarray(x)
    lows, highs = rowwise.extremes(placed, count)
    close(lows, ordered[..., :count])
    close(highs, ordered[..., ::-1][..., :count])
    places, values = linalg.largest(placed, count)
    close(np.take_along_axis(x, places.get(), axis=-1), values.get())
    assert np.all(np.diff(np.sort(places.get())) > 0)


def test_a_failed_factorisation_is_nan():
    matrices = np.array([np.eye(3) + 0.5, np.ones((3, 3)) - np.diag([0, 0, 1e-3]), -np.eye(3)])
    for found in (
        linalg.cholesky(cupy.asarray(matrices)),
        map(linalg.cholesky, cupy.asarray(matrices)),
    ):
        good, *bad = (x.get() for x in found)
        close(good, np.linalg.cholesky(matrices[0]))
        assert np.isnan(bad).all()


def test_the_normal_tail():
    z = np.array([0, 1, 8, 29.9, 30.1, 500])
    close(special.log_normal_tail(cupy.asarray(z)), stats.norm.logsf(z))


ROWS = np.arange(1896)
SCANS = {
    "analytic": (partial(cs.nodewise_scan, method="analytic"), 5),
    "default": (cs.nodewise_scan, 9),
    "network_test": (cs.network_test, 10),
    "permutation": (partial(cs.nodewise_scan, method="permutation", n_permutations=2), 11),
    "modifier_scan": (partial(cs.modifier_scan, by=ROWS % 8, nodes=range(250)), 12),
    "a series": (partial(cs.nodewise_scan, serial=True), 17),
    "clusters": (partial(cs.nodewise_scan, clusters=ROWS // 3), 17),
    "the robust dense test": (partial(cs.nodewise_scan, test="dense"), 17),
}


@pytest.mark.parametrize("name", SCANS)
def test_what_fits_on_a_card(name):
    """On a card with room for the input and for so many p x p matrices, and some for the pool."""
    p, (scan, matrices) = 1000, SCANS[name]
    X = [x.astype("f4") for x in beside_release.data(p, "t5")]
    emptied()
    free, total = cupy.cuda.Device().mem_info
    held = total - free  # by whatever earlier tests left alive, in any pool
    cards.set_memory(held + int(1.15 * 4 * p**2 * (2 + matrices)))
    result = scan(*map(cupy.asarray, [np.vstack(X)] if "modifier" in name else X))
    assert 0 < float(result.pvalue.min() if "network" not in name else result.pvalue) <= 1
