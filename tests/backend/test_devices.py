"""What can be shown about GPUs without one."""

import os
import subprocess
import sys
import weakref
from types import SimpleNamespace

import array_api_strict as strict
import dask
import dask.array as da
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
import zarr
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import compsket_xp as cs
from bench.timing import beside_release, launches
from compsket_xp import core
from compsket_xp.backend import arrays, devices, dispatch, linalg, products

from .. import oracles
from ..conftest import ROOT, stream_by
from ..oracles import close

pytestmark = pytest.mark.usefixtures("quiet")
X1, X2 = oracles.samples()
DATA = X1[:, 1:], X2[:, 1:], X1[:, 0], X2[:, 0]
FEW = {"method": "permutation", "n_permutations": 19, "rng": 0}


def everything(put, all_units=True):
    """Arrays from every public function."""
    X, data = [put(x) for x in (X1, X2)], [put(x) for x in DATA]
    awkward = [put(np.column_stack([x, x[:, 0] - x[:, 1]])) for x in (X1, X2)]
    moments = [cs.Moments().update(x).merge(cs.Moments().update(x)) for x in X]
    scans = [
        cs.nodewise_scan(*X, test="adaptive", transform="rank", mann_whitney=True),
        cs.nodewise_scan(*X, method="paper", top=8),
        cs.nodewise_scan(*X, **FEW),
        cs.nodewise_scan(*awkward, covariates=(np.arange(40.0), np.arange(30.0))),
        cs.nodewise_scan(*X, method="robust"),
        cs.nodewise_scan(*X, subjects=np.arange(70) // 5, n_permutations=19, rng=0),
        cs.nodewise_scan(*(put(x - x.mean(axis=1, keepdims=True)) for x in (X1, X2))),
        cs.nodewise_scan(put(np.vstack([X1, X2])), groupby=np.arange(70) < 40),
        cs.nodewise_scan(*moments),
    ]
    if all_units:
        scans[:0] = [
            cs.nodewise_scan(*X, serial=True),
            cs.nodewise_scan(*X, clusters=np.arange(70) // 2),
            cs.nodewise_scan(*X, test="dense", method="robust"),
            cs.modifier_scan(put(np.vstack([X1, X2])), np.arange(70) % 3),
        ]
    tests = [
        cs.sparse_test(*data),
        cs.dense_test(*data, method="paper"),
        cs.adaptive_test(*data, **FEW),
        cs.chow_test(*data),
        cs.sparse_test(*data, method="robust"),
    ]
    fields = "statistic pvalue log_pvalue pvalue_adjusted reject sigma threshold fallback".split()
    found = [getattr(result, name, None) for result in scans + tests for name in fields]
    found += [scan.effect for scan in scans[-2:]]
    found += [moments[0].mean, moments[0].cross_products, core.scan_statistics(*X).sparse]
    for sketch in (cs.sketch(*data), scans[0].sketch(0)):
        with arrays.on_device(sketch.W):
            found.append(sketch.W.mT @ sketch.z)
    named = scans[-1].partners(3), tests[0].partners(3), scans[-1].edges()["node"].tolist()
    named += (round(cs.network_test(*X, rng=0).statistic, 2),)
    return [x for x in found if x is not None], (*named, cs.shuffle_check(*X, n_shuffles=2, rng=0))


@pytest.mark.parametrize("where", ["device1", "no_float64", "second JAX device, without x64"])
def test_results_stay_on_the_device(where):
    def put(x):
        if "JAX" in where:
            return jax.device_put(x.astype(np.float32), jax.devices("cpu")[1])
        return strict.asarray(x.astype(np.float32), device=strict.Device(where))

    all_units = "JAX" not in where  # which would take minutes to compile
    truth, names = everything(np.asarray, all_units)
    with jax.enable_x64(False):
        found, also = everything(put, all_units)
    assert also == names
    for x, expected in zip(found, truth, strict=True):
        assert arrays.place(x) == arrays.place(put(X1))
        close(x, expected, 1e-3, nan=True)


def test_hard_problems_without_float64():
    device, rng = strict.Device("no_float64"), np.random.default_rng(0)
    X = [
        np.column_stack([x, x[:, 3] + 1e-3 * rng.standard_normal(len(x))]).astype(np.float32)
        for x in (X1, X2)
    ]
    placed = [strict.asarray(x, device=device) for x in X]
    found = cs.nodewise_scan(*placed, method="analytic")
    assert found.settings["route"] == "qr, float32"
    close(found.statistic, oracles.scan(*(x.astype(float) for x in X)).top, 1e-2)
    with pytest.raises(ValueError, match="has no float64"):
        cs.nodewise_scan(*placed, dtype="float64", method="analytic")


@pytest.mark.parametrize("p", [12, 1300])
def test_core_on_meta_and_fake_devices(p):
    def run():
        X, Y = torch.empty(2, 2 * p, p, device="meta"), torch.empty(2, 2 * p, 3, device="meta")
        found = *core.scan_statistics(X, X), *core.regression_statistics(X, X, Y, Y)
        assert [tuple(x.shape) for x in found] == [(2, p)] * 6 + [(2, 3)] * 6
        assert {x.device.type for x in found} == {"meta"}

    run()
    with FakeTensorMode():
        run()


def test_core_under_jit_and_vmap():
    truth, pair = oracles.scan(X1, X2), (np.stack([X1, 2 * X1]), np.stack([X2, 2 * X2]))
    for found in (
        jax.jit(jax.vmap(core.scan_statistics))(*pair),
        torch.vmap(core.scan_statistics)(*map(torch.tensor, pair)),
        core.scan_statistics(*pair),
    ):
        close(found.sparse[1], truth.top)
        close(found.paper[0], truth.sparse)
        close(found.sigma[1], 2 * truth.sigma)
    single = jax.jit(core.regression_statistics)(*DATA[:2], X1[:, :1], X2[:, :1])
    close([single.sparse[0], single.sigma[0]], [truth.top[0], truth.sigma[0]])
    close(single.dense[0], cs.dense_test(*DATA).statistic)


def test_core_reports_dependent_columns():
    assert not np.any(
        core.scan_statistics(*(np.column_stack([x, x[:, 0]]) for x in (X1, X2))).error < 0.1
    )


def test_core_lowers_for_cuda_at_full_precision():
    X, Y = (jax.ShapeDtypeStruct((1500, p), jnp.float32) for p in (700, 2))
    for function, shapes in (
        (core.scan_statistics, (X, X)),
        (core.regression_statistics, (X, X, Y, Y)),
    ):
        with jax.default_matmul_precision("tensorfloat32"):
            text = jax.export.export(jax.jit(function), platforms=["cuda"])(*shapes).mlir_module()
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products
        assert all("HIGHEST, HIGHEST" in line for line in products)
        assert "cusolver_potrf" in text


class Waits(TorchDispatchMode):
    """Counts the operations that would make a GPU's host wait."""

    WAITING = (
        "_local_scalar_dense",
        "nonzero",
        "_linalg_check_errors",
        "_linalg_svd",
        "_linalg_eigh",
        "masked_select",
    )
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += func.__name__.partition(".")[0] in self.WAITING
        return func(*args, **(kwargs or {}))


class Copies(TorchFunctionMode):
    """Records the size of everything that goes to the host."""

    def __init__(self):
        super().__init__()
        self.sizes = []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func.__name__ in ("cpu", "tolist", "__array__"):
            self.sizes.append(args[0].numel())
        return func(*args, **(kwargs or {}))


def traffic(job):
    with Waits() as waits, Copies() as copies:
        job()
    return waits.count + len(copies.sizes), max(copies.sizes)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "analytic"},
        {"method": "paper"},
        {"method": "analytic", "test": "adaptive"},
        {"method": "analytic", "transform": "rank"},
        {"method": "permutation", "n_permutations": 3},
    ],
)
def test_waits_do_not_grow(options):
    def scan(p):
        data = cs.simulate.network(p + 200, p + 200, p, change=0.9, rng=0)
        result = cs.nodewise_scan(torch.tensor(data.X1), torch.tensor(data.X2), **options)
        return result.partners(3, nodes=range(10)), result.edges()

    def single(batch):
        return cs.adaptive_test(
            *map(torch.tensor, cs.simulate.regressions(200, 200, 10, batch=batch, rng=0).data),
            **{k: v for k, v in options.items() if k != "test"},
        )

    (few, _), (many, largest) = traffic(lambda: scan(20)), traffic(lambda: scan(750))
    assert many == few <= 20
    assert largest <= 12 * 750
    assert traffic(lambda: single(2))[0] == traffic(lambda: single(30))[0]


class Uploads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += func.__name__ == "asarray" and isinstance(args[0], np.ndarray)
        return func(*args, **(kwargs or {}))


class Work(TorchDispatchMode):
    """Counts operations, and the most bytes that their results hold at once."""

    def __init__(self, *inputs):
        super().__init__()
        self.count, self.peak, self.alive = 0, 0, {x.data_ptr(): 0 for x in inputs}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for x in result if isinstance(result, tuple | list) else [result]:
            is_dense = isinstance(x, torch.Tensor) and x.layout == torch.strided
            if is_dense and (held := x.untyped_storage()).data_ptr() not in self.alive:
                self.alive[held.data_ptr()] = held.nbytes()
                weakref.finalize(held, self.alive.pop, held.data_ptr())
        self.count, self.peak = self.count + 1, max(self.peak, sum(self.alive.values()))
        return result


def tensors(p, dtype=torch.float64):
    data = cs.simulate.network(p + p // 6, p - p // 4, p, rng=0)
    return [torch.tensor(x, dtype=dtype) for x in (data.X1, data.X2)]


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({}, 4),
        ({"method": "analytic"}, 6),
        ({"method": "paper", "sigma": 1}, 8),
        ({"method": "analytic", "test": "dense"}, 8),
        ({"serial": True}, 24),
        ({"method": "robust", "test": "dense"}, 32),
    ],
)
@pytest.mark.parametrize(("p", "limit"), [(40, None), (500, None), (500, "13MB")])
def test_uploads_and_waits_are_few_however_the_work_is_cut(options, most, p, limit):
    larger = "20MB" if "test" in options else limit
    # With no room for a copy of the rows, the robust score waits once for each block of them.
    larger = "60MB" if "serial" in options or "robust" in options.values() else larger
    X, limit = tensors(p), limit and larger
    with Uploads() as uploads:
        waits, largest = traffic(lambda: cs.nodewise_scan(*X, memory_limit=limit, **options))
    assert 0 < uploads.count <= most and waits <= most + 2
    assert largest <= 6 * max(16 * p, 1024) + 6 * p  # a few numbers for each pair that is scored


@pytest.mark.parametrize(("option", "count", "steps"), [("subjects", 6, 0), ("clusters", 40, 6)])
def test_units_stay_on_the_device(option, count, steps):
    """A hub in one problem, and none in another, takes a few more ``steps``."""

    def waits(p):
        X = tensors(p)
        ids = [np.arange(len(x)) % count + count * i for i, x in enumerate(X)]
        with Uploads() as uploads:
            return traffic(lambda: cs.nodewise_scan(*X, **{option: ids}, rng=0))[0], uploads.count

    assert np.all(np.subtract(waits(600), waits(100)) <= steps)


@pytest.mark.parametrize(
    "options", [{}, {"test": "adaptive"}, {"transform": "rank"}, {"single": True}]
)
def test_shuffles_go_in_batches(options):
    X, options = tensors(60), options | {"method": "permutation", "rng": 0}
    single, counts = options.pop("single", False), []
    for count in (19, 19 + 199):
        with Work() as work:
            if single:
                pair = *(x[:, 1:] for x in X), *(x[:, 0] for x in X)
                cs.sparse_test(*pair, n_permutations=count, **options)
            else:
                cs.nodewise_scan(*X, n_permutations=count, **options)
        counts.append(work.count)
    assert counts[1] - counts[0] <= 3 * 199


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "most"), [("paper", 5), ("fallback", 10), ("dependent", 6), ("all differ", 9)]
)
def test_peak_memory_on_a_nearly_full_device(case, most, monkeypatch):
    """In p^2 numbers of the input's dtype: five matrices of float64 are ten. See test_cupy.py."""
    # On a card that is full, the least chunk of rows is nothing beside p^2.
    monkeypatch.setattr("compsket_xp.backend.linalg.within_room", lambda *_: 0)
    p, X = 2000, tensors(2000, torch.float64 if case == "dependent" else torch.float32)
    for x in X if case in ("fallback", "dependent") else ():
        x[:, 1] = x[:, 0] + 1e-3 * x[:, 1] * (case == "fallback")
    if case == "all differ":
        X[0] += 0.5 * sum(X[0].roll(shift, 1) for shift in (1, 7, 49))
    room = (most + 1) * p**2 * X[0].element_size()
    monkeypatch.setattr("compsket_xp.data.host_memory.free", lambda: room)
    method = {"paper": "paper", "all differ": "robust"}.get(case, "analytic")
    with Work(*X) as work:
        cs.nodewise_scan(*X, method=method)
    assert work.peak / (p**2 * X[0].element_size()) <= most


@pytest.mark.slow
def test_robust_peak_memory_with_room_to_spare():
    p, X = 2000, tensors(2000, torch.float32)
    with Work(*X) as work:
        cs.nodewise_scan(*X, method="robust")
    assert work.peak <= 13 * p**2 * X[0].element_size()


@pytest.mark.slow
def test_operations_are_few_on_a_card():
    assert launches.operations(beside_release.data(2600, "t5")) <= 2100


@pytest.mark.slow
def test_robust_peak_memory_of_jax(monkeypatch):
    """The arrays that are alive, and XLA's own count of each step's temporaries."""
    library, p, peaks = dispatch.overrides("jax"), 2000, []
    jitted = library._jitted

    def measured(function, static, uses_up):
        def call(*args, **options):
            step = jitted(function, static, uses_up)
            if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(args)):
                return step(*args, **options)
            within = step.lower(*args, **options).compile().memory_analysis().temp_size_in_bytes
            result = step(*args, **options)
            peaks.append(within + sum(x.nbytes for x in jax.live_arrays()) - before)
            return result

        return call

    monkeypatch.setattr(library, "_jitted", measured)
    X = [jax.device_put(x.astype("f4")) for x in beside_release.data(p, "t5")]
    before = sum(x.nbytes for x in jax.live_arrays())
    cs.nodewise_scan(*X)
    assert 3 < max(peaks) / (4 * p**2) <= 16


def test_settings_come_back_after_an_error_in_a_pass(monkeypatch):
    def fail(*args, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr("compsket_xp.data.storage.summary._dense_sums", fail)
    lazy = [da.from_array(x).map_blocks(torch.tensor, meta=x[:0]) for x in (X1, X2)]
    with dask.config.set(scheduler="synchronous"), pytest.raises(KeyboardInterrupt) as kept:
        cs.nodewise_scan(*lazy)
    assert kept.traceback and torch.is_grad_enabled()


def test_the_suite_needs_no_cupy():
    code = "import sys, pytest; sys.modules['cupy'] = None; sys.exit(pytest.main(sys.argv[1:]))"
    subprocess.run([sys.executable, "-c", code, "--co", "-q", "compsket_xp"], cwd=ROOT, check=True)


def test_a_first_jax_scan_compiles_no_more_than_the_docs_say():
    assert len(launches.compilations(beside_release.data(53, "t5"))) <= 80


def test_the_largest_are_found_without_a_sort(monkeypatch):
    """CuPy and other libraries take this way."""
    x = np.random.default_rng(0).random((3, 400))
    monkeypatch.delattr(strict, "argsort")
    at, values = map(arrays.to_host, linalg.largest(strict.asarray(x), 8))
    assert np.array_equal(at, np.argsort(-x)[:, :8])
    close(values, -np.sort(-x)[:, :8])


def test_jax_compiles_no_more_for_more_chunks(caplog, monkeypatch):
    stream_by(monkeypatch, 50)

    def compilations(count, p):
        rng = np.random.default_rng(0)
        rows, labels = (
            zarr.array(rng.standard_normal((count, p)), chunks=(50, p)),
            rng.random(count) < 0.5,
        )
        caplog.clear()
        with jax.log_compiles():
            scan = cs.nodewise_scan(rows, groupby=labels, backend="jax", method="analytic")
        close(scan.pvalue, cs.nodewise_scan(rows[:], groupby=labels, method="analytic").pvalue)
        return caplog.text.count("Compiling")

    assert compilations(1600, 7) <= compilations(400, 9) + 5


def test_jax_does_not_recompile(caplog):
    def run(seed):
        X = [jnp.asarray(x) for x in oracles.samples(seed=seed)]
        cs.nodewise_scan(*X, **FEW).partners(3, nodes=[seed])
        cs.nodewise_scan(*X, method="paper", alpha=0.01 * seed)
        cs.sparse_test(*X, X[0] ** 2, X[1] ** 2, sigma=seed)

    run(1)
    with jax.log_compiles():
        run(2)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 17)(1.0)
    assert "Compiling" in caplog.text


@pytest.mark.parametrize(
    "setting",
    [
        "pass",
        "torch.set_float32_matmul_precision('medium')",
        "cuda.allow_tf32 = True",
        "cuda.fp32_precision = 'tf32'",
        "torch.backends.fp32_precision = 'tf32'",
    ],
)
def test_torch_precision_settings_come_back(setting):
    cuda, cpu = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul

    def state():
        try:
            older = torch.get_float32_matmul_precision()
        except RuntimeError:  # torch refuses this read after some uses of its newer switches
            older = None
        return older, cuda.fp32_precision, cpu.fp32_precision, torch.is_grad_enabled()

    class Products(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func.__name__.startswith(("mm", "bmm")):
                during.add(state())
            return func(*args, **(kwargs or {}))

    during, on_card = set(), SimpleNamespace(device=torch.device("cuda"))
    try:
        exec(setting, {"torch": torch, "cuda": cuda})
        before = state()
        with Products():
            cs.nodewise_scan(*(torch.tensor(x).float() for x in (X1, X2))).partners()
        with pytest.raises(ValueError, match="NaN"):
            cs.nodewise_scan(torch.tensor(X1) * torch.nan, torch.tensor(X2))
        with arrays.full_precision(torch.ones(1)), arrays.full_precision(torch.ones(1)):
            with dispatch.overrides("torch").tensor_cores(on_card):
                assert state()[:2] == ("high", "tf32")
            during.add(state())
        assert state() == before
        assert during == {("highest", "ieee", "ieee", False)}
    finally:
        torch.set_float32_matmul_precision("highest")
        torch.backends.fp32_precision = cuda.fp32_precision = cpu.fp32_precision = "none"


@pytest.mark.parametrize("shape", [(5, 7, 90), (8, 4, 12), (1, 1, 1), (6, 33, 1)])
@pytest.mark.parametrize("by_columns", [False, True])
def test_products_that_are_padded_for_tensor_cores(xp, shape, by_columns, monkeypatch):
    monkeypatch.setattr(products, "_is_for_tensor_cores", lambda a, b: True)
    monkeypatch.setattr(products, "strip_height", lambda b, depth: 10)
    rng, (height, depth, width) = np.random.default_rng(0), shape
    a, b = rng.standard_normal((2, height, depth)), rng.standard_normal((2, depth, width))
    with arrays.full_precision(xp(a)):
        close(products.product(xp(a), xp(b.mT.copy()).mT if by_columns else xp(b)), a @ b)
        close(products.gram(xp(a)), a @ a.mT)


def test_jax_settings_come_back():
    with jax.enable_x64(False), jax.default_matmul_precision("bfloat16"):
        assert cs.nodewise_scan(jnp.asarray(X1), jnp.asarray(X2)).statistic.dtype == jnp.float32
        assert (jax.config.jax_default_matmul_precision, jax.config.jax_enable_x64) == (
            "bfloat16",
            False,
        )


def test_gpu_run_fails_without_its_device():
    assert "torch:cuda:99" not in map(str, devices.present())
    environment = os.environ | {"PYTHON": sys.executable}
    done = subprocess.run(
        ["bash", "ci/gpu", "torch:cuda:99"],
        cwd=ROOT,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 3
    assert "No GPU 'cuda:99'" in done.stderr


def test_a_device_is_named_in_any_way(monkeypatch):
    second = jax.devices("cpu")[1]
    assert cs.nodewise_scan(X1, X2, device=second, method="paper").sigma.device == second
    with jax.default_device(second):
        assert devices.Target.open("jax", "cpu").token().device == second
    assert isinstance(cs.nodewise_scan(X1, X2, device=torch.ones(1).device).pvalue, torch.Tensor)
    assert isinstance(cs.nodewise_scan(X1, X2, device=X1.device).pvalue, np.ndarray)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 2)
    named = "cuda", "gpu", torch.device("cuda"), 0, np.int64(1), "3", torch.device("cuda:1")
    assert [devices.Target.open("torch", x).index for x in named] == [2, 2, 2, 0, 1, 3, 1]
    for wrong in (True, -1, 1.5, [0]):
        with pytest.raises(ValueError, match="Unknown back end or device"):
            devices.Target.open("torch", wrong)


def test_another_allocator_of_torch_may_hold_the_whole_card(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_allocator_backend", lambda: "pluggable")
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (10, 10**10))
    on_card = SimpleNamespace(device=torch.device("cuda"))
    assert dispatch.overrides("torch").free_memory(on_card) == 10**10


def test_torchs_memory_fraction_bounds_the_free_memory(monkeypatch):
    counts = {"allocated_bytes": 100, "reserved_bytes": 250}
    counts = {name: {"all": {"current": count}} for name, count in counts.items()}
    told = {"mem_get_info": (700, 1000), "memory_stats_as_nested_dict": counts}
    monkeypatch.setattr(torch.cuda, "get_allocator_backend", lambda: "native")
    for fraction, free in ((1.0, 850), (0.4, 300)):
        for name, value in (told | {"get_per_process_memory_fraction": fraction}).items():
            monkeypatch.setattr(torch.cuda, name, lambda device, value=value: value)
        on_card = SimpleNamespace(device=torch.device("cuda"))
        assert dispatch.overrides("torch").free_memory(on_card) == free


def test_jax_alone_means_its_default_device(monkeypatch):
    library = dispatch.overrides("jax")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(library, "_devices", lambda kind: jax.devices("cpu"))
    assert str(devices.Target.open("jax", None)) == "jax:cuda:0"
    with jax.default_device(jax.devices("cpu")[0]):
        assert str(devices.Target.open("jax", None)) == "jax:cpu"


@pytest.mark.parametrize("dtype", [torch.uint16, torch.uint32, torch.uint64])
def test_unsigned_tensors_are_converted_before_any_arithmetic(dtype):
    class Unsigned(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if getattr(args[0], "dtype", None) == dtype:
                used.add(func.__name__.partition(".")[0])
            return func(*args, **(kwargs or {}))

    used, X = set(), np.round(100 * np.vstack([X1, X2]) + 5000)
    placed, labels = torch.tensor(X).to(dtype), np.arange(70) % 2
    with Unsigned():
        found = cs.nodewise_scan(placed, groupby=labels)
    assert used <= {"detach", "_to_copy"}
    close(found.statistic, cs.nodewise_scan(X, groupby=labels).statistic)


def test_every_new_array_is_given_its_device():
    """Or it would land on the program's default device."""
    with torch.device("meta"):
        found, _ = everything(lambda x: torch.tensor(x, device="cpu"))
    assert {x.device.type for x in found} == {"cpu"}


def test_jax_without_memory_statistics(monkeypatch):
    library, held = dispatch.overrides("jax"), jnp.ones(1000)
    monkeypatch.setattr(library, "_devices", lambda kind: jax.devices("cpu"))
    assert jax.devices("cpu")[0].memory_stats() is None
    assert library.Device("jax", "cuda").bytes_in_use() >= held.nbytes


def test_a_node_is_named_by_a_number_on_the_device(xp):
    scan = cs.nodewise_scan(*xp(X1, X2))
    with arrays.on_device(scan.pvalue):
        first = arrays.namespace(scan.pvalue).argmin(scan.pvalue)
    close(scan.sketch(first).z, scan.sketch(int(first)).z)
    assert scan.partners(2, nodes=[first]) == scan.partners(2, nodes=first)
