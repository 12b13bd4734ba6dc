"""NumPy, with BLAS and LAPACK's symmetric and triangular routines for large matrices.

Those see a C-ordered matrix as its transpose, so an upper triangle here is a lower one there.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from .. import linalg, products
from ..arrays import Host
from ..dispatch import standard

# NumPy and SciPy each bring their own BLAS threads. Below this size, waking the second set
# costs more than SciPy's routines save.
BLAS_FROM = 1200
_ONE_THREAD = 120  # up to this size, LAPACK's factorisations wake no threads
_TILE = 128  # rows that are transposed at once, within the cache
_FEW = 8  # largest entries: up to here, a pass for each is quicker than a partition
_SPARSE = 0.02  # the share of entries below which a sparse product beats a dense one
_CACHE = 2**18  # bytes in a strip: it and its temporaries fit in a core's second-level cache


def namespace(x: Host) -> Any:
    return np


def dot(a: Host, b: Host) -> Host:
    return np.vecdot(a, b)


def device(x: Host) -> str:
    return "cpu"


def adopt(x: Host) -> Host:
    if np.ma.is_masked(x):
        raise ValueError("An array has masked entries. Fill them, or drop their rows.")
    return np.asarray(x)


def has_float64(x: Host) -> bool:
    return True


def fetch(*arrays: Host) -> list[Host]:
    return [np.array(x, dtype=np.float64) for x in arrays]


def by_rows(x: Host) -> Host:
    return np.ascontiguousarray(x)


def places(mask: Host) -> Host:
    return np.flatnonzero(mask)


def strips(x: Host) -> list[slice]:
    """NumPy makes each step in turn on one core, so its strips are kept within the cache."""
    return linalg.pieces_within(x.shape[-2], x.nbytes, _CACHE)


def has_triangular_product(x: Host) -> bool:
    return x.ndim == 2 and len(x) >= BLAS_FROM


def _routine(name: str, like: Host) -> Any:
    return _routine_for(name, like.dtype)


@functools.cache
def _routine_for(name: str, dtype: Any) -> Any:
    from scipy.linalg import get_blas_funcs, get_lapack_funcs

    is_lapack = name in ("potrf", "potri", "trtri")
    return (get_lapack_funcs if is_lapack else get_blas_funcs)(name, dtype=dtype)


def _tiles(size: int) -> list[slice]:
    return [slice(i, i + _TILE) for i in range(0, size, _TILE)]


def _trmm(scratch: Host, upper: Host) -> Host:
    """``scratch @ triu(upper)``, in its place."""
    return _routine("trmm", upper)(1.0, upper.T, scratch.T, lower=True, overwrite_b=True).T


def times_upper(matrix: Host, upper: Host) -> Host:
    if has_triangular_product(upper):
        return _trmm(matrix.copy(), upper)
    return standard(linalg.times_upper)(matrix, upper)


def _turned_copy(x: Host) -> Host:
    out = np.empty(x.shape[::-1], x.dtype)
    for tile in _tiles(len(x)):
        out[:, tile] = x[tile].T
    return out


def turned(x: Host) -> Host:
    return np.ascontiguousarray(x.mT) if x.ndim > 2 or x.flags.f_contiguous else _turned_copy(x)


def upper_rows_times(upper: Host, index: Host, matrix: Host, start: int) -> Host:
    served = has_triangular_product(upper) and upper.dtype == matrix.dtype
    if not (served and np.array_equal(index, np.arange(len(upper)))):
        return standard(linalg.upper_rows_times)(upper, index, matrix, start)
    out = _turned_copy(matrix)
    return _routine("trmm", upper)(1.0, upper.T, out.T, side=1, lower=True, overwrite_b=True).T


def set_at(scratch: Host, index: Host, value: float) -> Host:
    scratch[..., np.arange(len(index)), index] = value
    return scratch


def largest(scratch: Host, count: int) -> tuple[Host, Host]:
    if count > _FEW:
        at = np.argpartition(scratch, -count, axis=-1)[..., -count:]
        values = pick(scratch, at)
        order = np.argsort(-values, axis=-1)
        return pick(at, order), pick(values, order)
    at = np.empty((*scratch.shape[:-1], count), np.intp)
    values = np.empty(at.shape, scratch.dtype)
    for i in range(count):
        own = at[..., i : i + 1] = scratch.argmax(axis=-1, keepdims=True)
        values[..., i : i + 1] = np.take_along_axis(scratch, own, axis=-1)
        np.put_along_axis(scratch, own, -1, axis=-1)
    return at, values


def panel_width(x: Host) -> int:
    return 1


def product_tile(x: Host) -> int:
    return _CACHE  # one array alone, mostly of float32


def batch_numbers(x: Host) -> int:
    return 2**19  # enough to share out Python's own time; more would only leave the cache


def syrk(a: Host) -> Host:
    """NumPy sees that a @ a.mT is symmetric, but mirrors a large one slowly. SciPy's routine would
    leave its threads spinning through the products that follow."""
    return standard(linalg.syrk)(a) if has_triangular_product(a) else a @ a.mT


def product_as(a: Host, b: Host, dtype: Any) -> Host:
    return np.multiply(a, b, out=np.empty(np.broadcast_shapes(a.shape, b.shape), dtype))


def difference_as(a: Host, b: Host, dtype: Any) -> Host:
    return np.subtract(a, b, out=np.empty_like(a, dtype))


def gram_of_chunks(row: Host, chunks: Iterator[Host]) -> Host:
    """Added up in one triangle, which is then mirrored."""
    if not has_triangular_product(row[..., None]):
        return standard(linalg.gram_of_chunks)(row, chunks)
    out = np.empty((len(row), len(row)), row.dtype)
    for i, x in enumerate(chunks):
        turned, add = x.flags.f_contiguous, _routine("syrk", x)
        out = add(1.0, x if turned else x.T, min(i, 1), out.T, turned, overwrite_c=True).T
    return _mirrored(out)


def _mirrored(scratch: Host) -> Host:
    """With its lower triangle copied to the upper."""
    for tile in _tiles(len(scratch)):
        scratch[: tile.start, tile] = scratch[tile, : tile.start].T
        scratch[tile, tile] = np.tril(scratch[tile, tile]) + np.tril(scratch[tile, tile], -1).T
    return scratch


def add_diagonal(scratch: Host, values: Host) -> Host:
    np.einsum("...ii->...i", scratch)[...] += values
    return scratch


def small_triangle(x: Host) -> int:
    """NumPy has only a general inverse, which wastes most of its work on a triangle."""
    return 64 if x.ndim == 2 else 8


def spd_inverse(scratch: Host) -> Host:
    if not has_triangular_product(scratch):
        return standard(products.spd_inverse)(scratch)
    factor, info = _routine("potrf", scratch)(scratch.T, lower=True, overwrite_a=True, clean=False)
    if not info:
        factor, info = _routine("potri", scratch)(factor, lower=True, overwrite_c=True)
    return np.full_like(scratch, np.nan) if info else _mirrored(factor).T


def inverse_root(scratch: Host) -> Host:
    if scratch.ndim > 2 or _ONE_THREAD < len(scratch) < BLAS_FROM:
        return standard(linalg.inverse_root)(scratch)
    factor, info = _routine("potrf", scratch)(scratch.T, lower=True, overwrite_a=True)
    if not info:
        factor, info = _routine("trtri", scratch)(factor, lower=True, overwrite_c=True)
    if info:
        return np.full_like(scratch, np.nan)
    return factor.T


def qr_triangle(x: Host) -> Any:
    return np.linalg.qr(x, mode="r")


def doubled_ranks(x: Host) -> Host:
    """The order of ties does not matter, so the quickest sort will do."""
    n, columns = x.shape[-2], np.ascontiguousarray(x.mT)
    flat = columns.reshape(-1, n)
    ranks, position = np.empty(flat.shape, np.int32 if n < 2**30 else np.intp), np.arange(1, n + 1)
    for cut in strips(flat):
        order = np.argsort(flat[cut], axis=-1) + n * np.arange(len(flat[cut]))[:, None]
        ordered, doubled = flat[cut].take(order), 2 * position
        if (tied := ordered[:, 1:] == ordered[:, :-1]).any():
            first = np.maximum.accumulate(
                np.where(np.insert(tied, 0, False, axis=1), 0, position), axis=1
            )
            last = np.where(np.insert(tied, n - 1, False, axis=1), n, position)
            doubled = first + np.minimum.accumulate(last[:, ::-1], axis=1)[:, ::-1]
        ranks[cut].reshape(-1)[order] = doubled
    return ranks.reshape(columns.shape).mT


def clip(x: Host, bound: Host) -> Host:
    clipped = np.minimum(x, bound)
    return np.maximum(clipped, -bound, out=clipped)


def sparse_times(mostly_zero: Host, matrix: Host) -> Host:
    if mostly_zero.size < _CACHE // 8 or mostly_zero.ndim > 2:
        return mostly_zero @ matrix
    if len(at := np.flatnonzero(mostly_zero != 0)) > _SPARSE * mostly_zero.size:
        return mostly_zero @ matrix
    from scipy.sparse import csr_array

    height, width = mostly_zero.shape
    starts = np.searchsorted(at, np.arange(height + 1) * width)
    return np.asarray(
        csr_array((mostly_zero.flat[at], at % width, starts), (height, width)) @ matrix
    )


def fft(x: Host) -> Any:
    """SciPy's transforms several rows at once."""
    import scipy.fft

    return scipy.fft


def strip_numbers(x: Host) -> int:
    return _CACHE // x.itemsize


def _flat_places(matrix: Host, index: Host) -> tuple[Host, Host]:
    """The matrix with the axes of ``index`` as one, and the places in that."""
    lead, rows = matrix.shape[: -index.ndim], matrix.shape[-index.ndim : -1]
    starts = np.arange(0, math.prod(rows) * matrix.shape[-1], matrix.shape[-1])
    return matrix.reshape(*lead, -1), index + starts.reshape(*rows, 1)


def pick(matrix: Host, index: Host) -> Host:
    """``take_along_axis`` is several times as slow."""
    flat, places = _flat_places(matrix, index)
    return np.asarray(flat.take(places, axis=-1))


def put(scratch: Host, index: Host, values: Host | float) -> Host:
    flat, places = _flat_places(scratch, index)
    flat[..., places] = values
    return flat.reshape(scratch.shape)


def row_sums(matrix: Host) -> Host:
    """``sum`` does not use the vector registers."""
    return np.asarray(matrix @ np.ones(matrix.shape[-1], matrix.dtype))[..., None]


def row_dots(a: Host, b: Host) -> Host:
    return np.asarray(np.vecdot(a, b))[..., None]


def squared_lengths(x: Host) -> Host:
    """``vecdot`` is slow on rows that do not lie together in memory."""
    return np.vecdot(x, x) if x.strides[-1] == x.itemsize else np.einsum("...i,...i->...", x, x)


def at_least(values: Host, floor: float) -> Host:
    return np.maximum(values, floor)


def log_normal_tail(x: Host) -> Host:
    return np.asarray(special.log_ndtr(-x))
