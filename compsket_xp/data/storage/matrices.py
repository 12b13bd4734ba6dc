"""Operations that treat dense arrays of any library and SciPy's sparse matrices alike."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..._notes import Note
from ...backend import arrays
from ...backend.arrays import Array, DType

CHUNK = 2**22  # numbers in a block: small beside any memory, and enough for a fast product
_FEW_RUNS = 16  # up to this many runs of neighbouring rows, each as long, are taken as slices


def like(values: Any) -> Array:
    """An array of the library and on the device where a matrix or a ``Source`` is worked on."""
    return np.empty(0) if sparse.issparse(values) else getattr(values, "like", values)


def is_sparse(values: Any) -> bool:
    return bool(sparse.issparse(values))


def natural_dtype(*values: Any) -> DType:
    """float32 if all floating input is that or narrower; else the widest that the device has."""
    floating = [x.dtype for x in values if "float" in arrays.dtype_name(x.dtype)]
    if floating and all(map(arrays.is_narrow, floating)):
        return arrays.namespace(like(values[0])).float32
    return arrays.widest(like(values[0]))


def dtype_on(device: Array, dtype: DType) -> DType:
    """The device's nearest floating dtype to one of another library."""
    return arrays.namespace(device).float32 if arrays.is_narrow(dtype) else arrays.widest(device)


def requested_dtype(dtype: Any, device: Array) -> DType:
    """The user's ``dtype`` in the library of ``device``."""
    name = "float64" if dtype is float else isinstance(dtype, Hashable) and arrays.dtype_name(dtype)
    if name not in ("float32", "float64"):
        raise ValueError(f"dtype must be float32 or float64; got {dtype!r}.")
    if name == "float64" and arrays.dtype_name(arrays.widest(device)) != name:
        advice = "Leave {dtype=} out, move the data, or for JAX turn on jax_enable_x64."
        raise ValueError(Note("{place} has no float64.", advice, place=arrays.place(device)))
    return getattr(arrays.namespace(device), str(name))


def dense(values: Any) -> Array:
    """The same numbers as a dense floating array."""
    values = values.toarray() if sparse.issparse(values) else values
    if arrays.dtype_name(values.dtype) in ("float32", "float64"):
        return values
    return arrays.namespace(values).astype(values, natural_dtype(values), copy=False)


def cut_rows(values: Any, cut: slice) -> Any:
    """A slice of the rows of (..., n, p). JAX would compile even the slice of all of them."""
    if not arrays.is_array(values):
        return values[cut]
    return values if cut == slice(0, values.shape[-2]) else values[..., cut, :]


@arrays.compiled("runs")
def _runs(values: Array, *, runs: tuple[tuple[int, int], ...]) -> Array:
    return arrays.namespace(values).concat([values[..., a:b, :] for a, b in runs], axis=-2)


def take(values: Any, index: Any, axis: int) -> Any:
    """A copy of the rows (axis -2) or the columns (axis -1) at these host indices."""
    index = np.asarray(index, dtype=np.intp)
    if not arrays.is_array(values):
        return values[index] if axis == -2 else values[:, index]
    ends = np.flatnonzero(np.diff(index) != 1) + 1
    few = 0 if arrays.compiles(values) else min(len(index), 2)  # each slice would be compiled
    with arrays.on_device(values):
        if axis == -2 and len(ends) < min(_FEW_RUNS, max(len(index) // _FEW_RUNS, few)):
            runs = tuple((int(run[0]), int(run[-1]) + 1) for run in np.split(index, ends))
            return _runs(values, runs=runs)  # slices need no upload
        return arrays.namespace(values).take(values, arrays.indices(index, values), axis=axis)


def stacked(parts: Sequence[Any]) -> Any:
    """The rows of all parts as one matrix, which is sparse if any part is."""
    if len(parts) == 1:
        return parts[0]
    if any(map(sparse.issparse, parts)):
        return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")
    xp, dtype = arrays.namespace(parts[0]), natural_dtype(*parts)
    with arrays.on_device(parts[0]):
        return xp.concat([xp.astype(part, dtype, copy=False) for part in parts], axis=-2)
