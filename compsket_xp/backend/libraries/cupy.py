"""CuPy. It works on the current device, whichever one its arguments are on."""

import contextlib
import functools
import importlib
import math
from typing import Any

import cupy
import cupyx
import numpy as np
from scipy import sparse

from .. import arrays, linalg, rowwise
from ..arrays import Array, Host
from ..devices import Target, dense_floats
from ..dispatch import standard
from ..process_wide import ProcessWide

_OLDEST = 14  # the first version whose arrays have .mT


def _require_version() -> None:
    if int(cupy.__version__.partition(".")[0]) < _OLDEST:
        raise ImportError(
            f"compsket-xp needs CuPy {_OLDEST} or later, but this is {cupy.__version__}. Upgrade "
            'it, as with: pip install --upgrade "cupy-cuda12x>=14"'
        )


def adopt(x: Array) -> Array:
    _require_version()
    return x


def has_float64(x: Array) -> bool:
    return True


def to_host(x: Array) -> Host:
    return np.asarray(x.get())


def _set_products(kind: str, undo: contextlib.ExitStack) -> None:
    routines = cupy._core._routines_linalg
    undo.callback(routines.set_compute_type, np.float32, routines.get_compute_type(np.float32))
    routines.set_compute_type(np.float32, getattr(routines, f"COMPUTE_TYPE_{kind}"))


_NO_TF32 = ProcessWide(functools.partial(_set_products, "DEFAULT"))


def exact_settings(x: Array) -> list[Any]:
    return [_NO_TF32]


def tensor_cores(x: Array) -> Any:
    """Cards have TF32 from compute capability 8.0 on. On older ones CuPy would warn."""
    if int(x.device.compute_capability) < 80:
        return contextlib.nullcontext()
    return _NO_TF32.lifted(functools.partial(_set_products, "TF32"))


def padded(x: Array, rows: int, columns: int) -> Array:
    if x.strides[-2] < x.strides[-1]:
        return padded(x.mT, columns, rows).mT
    *batch, height, width = x.shape
    out = cupy.zeros((*batch, height + rows, width + columns), x.dtype)
    out[..., :height, :width] = x
    return out


def is_on_card(x: Array) -> bool:
    return True


def strip_numbers(x: Array) -> int:
    return rowwise.STRIP_ON_CARD


def on_device(x: Array) -> Any:
    return (x.data if hasattr(x, "tocsr") else x).device


def sparse_on_host(x: Array) -> tuple[Any, Array] | None:
    if not hasattr(x, "tocsr"):
        return None
    _require_version()
    with on_device(x):
        return x.get(), arrays.token(x.data)


def _pool() -> Any:
    """CuPy's memory pool, if that is what allocates."""
    pool = getattr(cupy.cuda.get_allocator(), "__self__", None)
    return pool if isinstance(pool, cupy.cuda.MemoryPool) else None


def free_memory(x: Array) -> float | None:
    with x.device:
        free, total = x.device.mem_info
        if (pool := _pool()) is None:  # another, such as RMM's, can hold a card and have it to give
            return float(total)
        free += pool.free_bytes()
        return float(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)


def side_by_side(x: Array, *others: Array) -> Array:
    if not hasattr(x, "tocsr"):
        return standard(arrays.side_by_side)(x, *others)
    with on_device(x):  # sparse rows are worked on from the host
        return sparse.hstack([own.get() for own in (x, *others)])


def by_rows(x: Array) -> Array:
    return cupy.ascontiguousarray(x)


# Each of these is one launch in place of several.
_RATIO = cupy.ElementwiseKernel("T a, T b", "T out", "out = b > 0 ? a / b : T(0)", "ratio")
_INVERSE_LENGTHS = cupy.ElementwiseKernel(
    "T a", "T out", "out = a > 0 ? T(1) / sqrt(a) : T(0)", "inverse_lengths"
)
_CLIP = cupy.ElementwiseKernel("T x, T b", "T out", "out = x > b ? b : x < -b ? -b : x", "clip")
_DOT = cupy.ReductionKernel("T x, T y", "T out", "x * y", "a + b", "out = a", "0", "dot")
# 1 if every pivot of a Cholesky factor is positive, and every row has about its due length.
_ONE_OR_NAN = cupy.ReductionKernel(
    "T pivot, T length, T due",
    "T out",
    "T(!(pivot > 0 && fabs(length - due) <= T(0.01) * due))",
    "a + b",
    "out = a > 0 ? sqrt(-a) : T(1)",
    "0",
    "one_or_nan",
)
_PICK = cupy.ElementwiseKernel(
    "I at, raw T rows, int64 width, int64 count",
    "T out",
    "out = rows[i / count * width + at]",
    "pick",
)
_PUT = cupy.ElementwiseKernel(
    "I at, int64 width, T value", "raw T rows", "rows[i * width + at] = value", "put"
)
# CuPy's own selections sort every row in full, and wait for the device. Here some threads share a
# row, and each keeps its largest entries in order. Loops of a fixed length keep those in registers.
_MOST_KEPT = 32
_WARP = 32  # threads: so many can read a row together, and blocks of them spread over the card
_ENTRIES_A_THREAD = 512  # at least, or the choice among all threads' entries would take longer
_LARGEST = cupy.ElementwiseKernel(
    "raw T rows, int64 width, int64 threads, int64 count, T sign",
    "raw int64 places, raw T values",
    """
    T kept[MOST] = {};
    int kept_at[MOST] = {};
    const long long start = i / threads * width;
    for (int j = i % threads, seen = 0; j < width; j += threads, seen++) {
        T x = sign * rows[start + j];
        if (seen >= MOST && !(x > kept[MOST - 1])) continue;
        int at = j;
        #pragma unroll
        for (int k = 0; k < MOST; k++) {
            if (k >= seen || x > kept[k]) { exchange(x, kept[k]); exchange(at, kept_at[k]); }
        }
    }
    #pragma unroll
    for (int k = 0; k < MOST; k++) {
        if (k < count) values[i * count + k] = sign * kept[k];
        if (k < count) places[i * count + k] = kept_at[k];
    }
    """,
    "largest",
    preamble=f"const int MOST = {_MOST_KEPT};"
    "template <class V> __device__ void exchange(V &a, V &b) { V c = a; a = b; b = c; }",
)


def _selected(matrix: Array, count: int, sign: int) -> tuple[Array, Array]:
    if count > _MOST_KEPT:
        places = cupy.argsort(-sign * matrix, axis=-1)[..., :count]
        return places, pick(matrix, places)
    *rows, width = matrix.shape
    threads = min(max(width // _ENTRIES_A_THREAD, 1), _WARP)
    shape = (*rows, threads * count)
    places, values = (cupy.empty(shape, kind) for kind in (np.int64, matrix.dtype))
    given = cupy.ascontiguousarray(matrix), width, threads, count, matrix.dtype.type(sign)
    _LARGEST(*given, places, values, size=math.prod(rows) * threads, block_size=_WARP)
    if threads == 1:
        return places, values
    chosen, values = _selected(values, count, sign)
    return pick(places, chosen), values


def largest(scratch: Array, count: int) -> tuple[Array, Array]:
    return _selected(scratch, count, 1)


def extremes(matrix: Array, count: int) -> tuple[Array, Array]:
    return _selected(matrix, count, -1)[1], _selected(matrix, count, 1)[1]


# The series takes over where erfc would underflow, and is then right to 1e-10.
_LOG_NORMAL_TAIL = cupy.ElementwiseKernel(
    "T z",
    "T out",
    """
    const double x = z, u = 1 / (x * x);
    out = x < 30 ? log(erfc(x * 0.7071067811865476) / 2)
        : log((1 - u * (1 - u * (3 - 15 * u))) / (x * 2.5066282746310002)) - x * x / 2;
    """,
    "log_normal_tail",
)


def log_normal_tail(x: Array) -> Array:
    return _LOG_NORMAL_TAIL(x)


def ratio(top: Array, bottom: Array) -> Array:
    return _RATIO(top, bottom) if top.dtype == bottom.dtype else standard(linalg.ratio)(top, bottom)


def inverse_lengths(squares: Array) -> Array:
    return _INVERSE_LENGTHS(squares)


def clip(x: Array, bound: Array) -> Array:
    return _CLIP(x, bound.astype(x.dtype, copy=False))


def pick(matrix: Array, index: Array) -> Array:
    rows = np.broadcast_shapes(matrix.shape[:-1], index.shape[:-1])
    index, matrix = (cupy.broadcast_to(x, (*rows, x.shape[-1])) for x in (index, matrix))
    return _PICK(index, matrix, matrix.shape[-1], index.shape[-1])


def put(scratch: Array, index: Array, values: Array | float) -> Array:
    index = cupy.broadcast_to(index, (*scratch.shape[:-1], 1))
    values = scratch.dtype.type(values) if np.isscalar(values) else values
    return _PUT(index, scratch.shape[-1], values, scratch)


def set_at(scratch: Array, index: Array, value: float) -> Array:
    return put(scratch, index[:, None], value)


def add_diagonal(scratch: Array, values: Array) -> Array:
    diagonal = scratch.diagonal(axis1=-2, axis2=-1)  # a view
    diagonal += values
    return scratch


def dot(a: Array, b: Array) -> Array:
    """array-api-compat's ``vecdot`` copies through ``conj``."""
    return _DOT(a, b, axis=-1) if a.dtype == b.dtype else standard(linalg.dot)(a, b)


def product_as(a: Array, b: Array, dtype: Any) -> Array:
    return cupy.multiply(a, b, out=cupy.empty(np.broadcast_shapes(a.shape, b.shape), dtype))


def difference_as(a: Array, b: Array, dtype: Any) -> Array:
    return cupy.subtract(a, b, out=cupy.empty_like(a, dtype))


def cholesky(matrix: Array) -> Array:
    """A failure returns rubbish, and asking for it would wait. So the factor itself is checked."""
    with cupyx.errstate(linalg="ignore"):
        factor = cupy.linalg.cholesky(matrix)
    pivots, given = (x.diagonal(axis1=-2, axis2=-1) for x in (factor, matrix))
    factor *= _ONE_OR_NAN(pivots, dot(factor, factor), given, axis=-1)[..., None, None]
    return factor


def solve(matrix: Array, right: Array) -> Array:
    """CuPy's does not broadcast a matrix over a batch of right-hand sides."""
    matrices = cupy.broadcast_to(matrix, (*right.shape[:-2], *matrix.shape[-2:]))
    return cupy.linalg.solve(matrices, right)


def invert_small_upper(upper: Array) -> Array:
    solvers = importlib.import_module("cupyx.scipy.linalg")  # which needs cuBLAS to import
    return solvers.solve_triangular(upper, linalg.identity(upper), lower=False)


def qr_triangle(x: Array) -> Array:
    return cupy.linalg.qr(x, mode="r")


class Device(Target):
    @staticmethod
    def usual_kind() -> str:
        return "cuda"

    @staticmethod
    def count(kind: str) -> int:
        try:
            return int(cupy.cuda.runtime.getDeviceCount()) if kind == "cuda" else 0
        except (RuntimeError, ImportError):  # no driver
            return 0

    @staticmethod
    def current(kind: str) -> int:
        return int(cupy.cuda.Device().id)

    @staticmethod
    def spelt(device: Any) -> str:
        return f"cuda:{device.id}"

    def put(self, values: Any) -> Array:
        _require_version()
        with cupy.cuda.Device(self.index):
            return self.wait(cupy.asarray(dense_floats(values)))

    def wait(self, x: Array) -> Array:
        cupy.cuda.Device(self.index).synchronize()
        return x

    def bytes_in_use(self) -> int:
        with cupy.cuda.Device(self.index) as card:
            free, total = card.mem_info
            return int(total - free if (pool := _pool()) is None else pool.used_bytes())

    def name(self) -> str:
        return str(cupy.cuda.runtime.getDeviceProperties(self.index)["name"].decode())
