"""The CuPy code paths, on NumPy's numbers, with each call bound to the real CuPy's signature.

CuPy imports without a GPU. This shows that the calls are well formed, not that they work on one.
"""

import ast
import inspect
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.linalg

import compsket_xp as cs
from compsket_xp._backend import arrays, devices, dispatch

from .oracles import close
from .test_devices import X1, X2, everything

cupy = pytest.importorskip("cupy", reason="needs the cupy extra, which imports without a GPU")
cupyx = pytest.importorskip("cupyx")


def signature(function):
    if isinstance(function, cupy.ufunc):
        return inspect.Signature(
            [
                inspect.Parameter(f"x{i}", inspect.Parameter.POSITIONAL_ONLY)
                for i in range(function.nin)
            ]
        )
    return inspect.signature(function)


def from_source(path, name):
    """cupyx.scipy.linalg cannot be imported without cuBLAS, so its source is read."""
    tree = ast.parse((Path(cupyx.__file__).parent / path).read_text())
    (node,) = (n for n in tree.body if getattr(n, "name", None) == name)
    return inspect.signature(eval(f"lambda {ast.unparse(node.args)}: None"))


def plain(x):
    if isinstance(x, list | tuple):
        return [plain(item) for item in x] if isinstance(x, list) else tuple(map(plain, x))
    return x.values if isinstance(x, Array) else x


def wrapped(x):
    if isinstance(x, tuple):
        return tuple(map(wrapped, x))  # CuPy's qr and svd return plain tuples
    return Array(np.asarray(x)) if isinstance(x, np.ndarray | np.generic) else x


class SecondCard:
    """A device that is not the current one, until it is entered."""

    depth, mem_info = 0, (2**40, 2**40)

    def __enter__(self):
        self.depth += 1

    def __exit__(self, *_):
        self.depth -= 1

    def require(self):
        assert self.depth, "Array device must be same as the current device"


class Array:
    """Has only what cupy.ndarray has, and like it refuses to mix with NumPy's arrays."""

    device = SecondCard()
    __array_ufunc__ = None

    def __init__(self, values):
        self.values = values

    def __getattr__(self, name):
        if name.startswith("__") or not hasattr(cupy.ndarray, name):
            raise AttributeError(name)
        return self.values.copy if name == "get" else wrapped(getattr(self.values, name))

    def __array_namespace__(self, api_version=None):
        return Checked.namespace

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")


def _operator(name):
    def method(self, *others):
        assert not any(isinstance(other, np.ndarray) for other in others)
        Array.device.require()
        return wrapped(getattr(self.values, name)(*plain(others)))

    setattr(Array, name, method)


for _name in "add sub mul truediv mod pow matmul and or".split():
    for _side in ("", "r", "i"):
        _operator(f"__{_side}{_name}__")
for _name in "neg invert lt le gt ge eq ne getitem setitem".split():
    _operator(f"__{_name}__")


class Checked:
    """A module whose functions are NumPy's, once the real one would have accepted the call."""

    def __init__(self, real, stand_in, seen):
        self._real, self._stand_in, self._seen = real, stand_in, seen

    def __getattr__(self, name):
        real = getattr(self._real, name)
        if name in ("_core", "get_default_memory_pool", "__name__", "__array_namespace_info__"):
            return real
        stand_in = getattr(self._stand_in, name)
        if name in ("linalg", "fft"):
            return Checked(real, stand_in, self._seen)
        return (
            real
            if isinstance(real, type) or not callable(real)
            else checked(signature(real), stand_in, self._seen)
        )


def checked(expected, function, seen):
    def call(*args, **kwargs):
        expected.bind(*args, **kwargs)
        seen.add(function.__name__)
        if function.__name__ != "finfo":
            Array.device.require()
        assert kwargs.pop("device", Array.device) is Array.device
        return wrapped(
            function(*plain(args), **{key: plain(value) for key, value in kwargs.items()})
        )

    return call


@pytest.fixture
def seen(monkeypatch):
    import array_api_compat.cupy

    seen = set()
    Checked.namespace = Checked(array_api_compat.cupy, np, seen)
    triangular = from_source("scipy/linalg/_solve_triangular.py", "solve_triangular")
    assert triangular.parameters["check_finite"].default is False

    def solve_triangular(*args, **kwargs):
        return scipy.linalg.solve_triangular(*args, **kwargs, check_finite=False)

    solver = SimpleNamespace(solve_triangular=checked(triangular, solve_triangular, seen))
    monkeypatch.setitem(sys.modules, "cupyx.scipy.linalg", solver)
    monkeypatch.setattr(dispatch.overrides("cupy"), "cupy", Checked(cupy, np, seen))
    monkeypatch.setattr(arrays.compat, "is_cupy_array", lambda x: isinstance(x, Array))
    pool = SimpleNamespace(free_bytes=int, get_limit=int)
    assert all(hasattr(cupy.cuda.MemoryPool, name) for name in vars(pool))
    monkeypatch.setattr(cupy, "get_default_memory_pool", lambda: pool)
    return seen


@pytest.mark.usefixtures("quiet")
def test_every_call(seen):
    (found, names), (truth, also) = everything(Array), everything(np.asarray)
    assert names == also
    for x, expected in zip(found, truth, strict=True):
        assert isinstance(x, Array)
        close(x, expected, 1e-8, nan=True)
    wide = cs.simulate.network(400, 400, 610, rng=0)
    close(
        cs.nodewise_scan(Array(wide.X1), Array(wide.X2), method="paper").sigma,
        cs.nodewise_scan(wide.X1, wide.X2, method="paper").sigma,
    )
    shifted = [Array(x + 1e6) for x in (X1, X2)]
    assert cs.nodewise_scan(*shifted, center=False).settings["route"] == "qr, float64"
    assert {"cholesky", "solve_triangular", "qr", "svd", "eigh", "solve", "nonzero"} <= seen


@pytest.mark.usefixtures("quiet")
def test_sparse_matrix_as_rapids_leaves_it(seen):
    rows = scipy.sparse.csr_array(np.vstack([X1, X2]))
    members = {"data": Array(rows.data), "get": rows.copy, "tocsr": None}
    matrix = type("csr_matrix", (), members | {"__module__": "cupyx.scipy.sparse._csr"})()
    obs = pd.DataFrame({"g": np.arange(70) < 40})
    cells = SimpleNamespace(X=matrix, obs=obs, var_names=list("abcdefghijkl"), raw=None)
    scan = cs.nodewise_scan(cells, groupby="g", method="robust")
    assert isinstance(scan.pvalue, Array)
    close(scan.pvalue, cs.nodewise_scan(X1, X2, method="robust").pvalue)


@pytest.mark.usefixtures("quiet")
def test_device_memory_is_checked(seen, monkeypatch):
    monkeypatch.setattr(SecondCard, "mem_info", (5000, 2**40))
    with pytest.raises(MemoryError, match=r"free memory of cupy on .* is 5 kB"):
        cs.nodewise_scan(Array(X1), Array(X2))


def test_tf32_is_turned_off_and_back_on(seen):
    routines = cupy._core._routines_linalg
    before = routines.get_compute_type(np.float32)
    routines.set_compute_type(np.float32, routines.COMPUTE_TYPE_PEDANTIC)
    with arrays.full_precision(Array(X1)):
        assert routines.get_compute_type(np.float32) == routines.COMPUTE_TYPE_DEFAULT
    assert routines.get_compute_type(np.float32) == routines.COMPUTE_TYPE_PEDANTIC
    routines.set_compute_type(np.float32, before)


def test_names_that_the_command_line_uses():
    for name in (
        "cuda.runtime.getDeviceCount",
        "cuda.runtime.getDeviceProperties",
        "cuda.Device.synchronize",
        "cuda.Device.__enter__",
        "cuda.Device.mem_info.__get__",
        "cuda.MemoryPool.used_bytes",
        "get_default_memory_pool",
    ):
        assert callable(eval(f"cupy.{name}"))
    with pytest.raises(devices.DeviceMissing):
        devices.Target.open("cupy", "cuda:99")
