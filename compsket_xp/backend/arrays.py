"""An array's namespace, device and precision, and the way to and from the host."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import array_api_compat as compat
import numpy as np
from numpy.typing import NDArray

from .dispatch import Function, library, primitive
from .shards import Processes, Shard

Array = Any
DType = Any
Host = NDArray[Any]
_MANTISSA_BITS = {"float64": 52, "float32": 23, "float16": 10, "bfloat16": 7}
SINGLE = 2.0 ** -_MANTISSA_BITS["float32"]


@primitive
def namespace(x: Array) -> Any:
    return compat.array_namespace(x)


@primitive
def device(x: Array) -> Any:
    """The array's device; None while JAX traces it."""
    return compat.device(x)


def place(x: Array) -> str:
    return f"{library(x)} on {device(x)}"


def is_array(x: Any) -> bool:
    return bool(compat.is_array_api_obj(x))


def is_dask(x: Any) -> bool:
    return hasattr(x, "__dask_graph__") and hasattr(x, "to_delayed")


@primitive
def adopt(x: Array) -> Array:
    """The same numbers, off any autograd graph. And in a layout that the core can use."""
    return x


@primitive
def processes(x: Any) -> Processes | None:
    """Those that share the rows of ``x``; or its members, if it is a group of processes."""
    return None


@primitive
def side_by_side(x: Array, *others: Array) -> Array:
    """Matrices with the same rows, as one. They may be the library's sparse ones."""
    with on_device(x):
        return namespace(x).concat([x, *others], axis=1)


@primitive
def shard(x: Array) -> Shard | None:
    """This process's part, if several share the rows of ``x``."""
    return None


@primitive
def is_spread(x: Array) -> bool:
    """Whether it lies on several devices, so that a slice of its rows would have to move."""
    return False


@primitive
def sparse_on_host(x: Array) -> tuple[Any, Array] | None:
    """If ``x`` is sparse: a SciPy copy of it, and a small dense array on its device."""
    return None


@primitive
def free_memory(x: Array) -> float | None:
    """Bytes that arrays can still take on the device; None if that is the host."""
    return None


@primitive
def is_on_card(x: Array) -> bool:
    """Unlike ``free_memory``, this asks nothing of the device."""
    return False


@primitive
def has_float64(x: Array) -> bool:
    return "float64" in namespace(x).__array_namespace_info__().dtypes(device=device(x))


def widest(x: Array) -> DType:
    """float64 where the array's device has it, else float32."""
    return namespace(x).float64 if has_float64(x) else namespace(x).float32


def dtype_name(dtype: DType) -> str:
    """The name that all libraries share, such as "float32"."""
    if isinstance(dtype, np.dtype):
        return str(dtype.type.__name__)  # str(dtype) is slow
    return str(getattr(dtype, "__name__", dtype)).rpartition(".")[2]


def epsilon(dtype: DType) -> float:
    """The spacing of the dtype's numbers near 1. Integers count as float64."""
    return 2.0 ** -_MANTISSA_BITS.get(dtype_name(dtype), _MANTISSA_BITS["float64"])


def is_narrow(dtype: DType) -> bool:
    """Whether the dtype is float32 or coarser."""
    return epsilon(dtype) >= SINGLE


@primitive
def to_host(x: Array) -> Host:
    """Copy to NumPy. This waits for the device."""
    try:
        return np.asarray(x)
    except (TypeError, RuntimeError):  # a device's arrays may refuse to be copied unasked
        return np.from_dlpack(x, device="cpu")


@primitive
def fetch(*arrays: Array) -> list[Host]:
    """Copy arrays to the host as float64, with a single wait. The first's dtype must hold all."""
    xp = namespace(arrays[0])
    each = [xp.reshape(xp.astype(x, arrays[0].dtype, copy=False), (-1,)) for x in arrays]
    flat = to_host(xp.concat(each)).astype(np.float64)
    pieces = np.split(flat, np.cumsum([np.prod(x.shape, dtype=int) for x in arrays[:-1]]))
    return [piece.reshape(x.shape) for piece, x in zip(pieces, arrays, strict=True)]


def fetch_joined(blocks: Sequence[Sequence[Array]]) -> list[Host]:
    """Each of the arrays that all blocks have, joined along its last axis on the host."""
    fetched, each = fetch(*(x for block in blocks for x in block)), len(blocks[0])
    return [np.concatenate(fetched[i::each], axis=-1) for i in range(each)]


@primitive
def upload(like: Array, values: Host) -> Array:
    """Hand a NumPy array that the caller owns to the device of ``like``."""
    return namespace(like).asarray(values, device=device(like))


def to_device(values: Any, like: Array, dtype: DType | None = None) -> Array:
    """Host values on the device of ``like``. Floats take ``dtype``, by default that of ``like``."""
    host = np.asarray(values)
    if dtype is None and host.dtype.kind == "f":
        dtype = like.dtype
    with np.errstate(over="ignore"), on_device(like):
        return upload(like, host.astype(host.dtype if dtype is None else dtype_name(dtype), "C"))


def indices(index: Any, like: Array) -> Array:
    """Host indices on the device of ``like``."""
    return to_device(np.asarray(index, dtype=index_dtype(like)), like)


def send_parts(values: Host, keys: Sequence[Any], like: Array, dtype: Any = None) -> list[Array]:
    """``values[key]`` for each key, in one upload; unless each slice would have to be compiled."""
    if compiles(like):
        return [to_device(values[key], like, dtype) for key in keys]
    whole = to_device(values, like, dtype)
    with on_device(whole):
        return [whole[key] for key in keys]


def token(x: Array) -> Array:
    """An array that stands for the library and device of ``x``, and keeps nothing of it alive."""
    if compiles(x) and device(x) is not None:  # an upload needs no compiling
        return upload(x, np.zeros(1, x.dtype))
    with on_device(x):
        return namespace(x).zeros(1, dtype=x.dtype, device=device(x))


@primitive
def index_dtype(x: Array) -> DType:
    return np.int64


@primitive
def by_rows(x: Array) -> Array:
    """Stored row by row, so that rows are quick to pick. A frame's values are stored by column."""
    return x


@primitive
def matrices_held(x: Array) -> int:
    """The p x p matrices that a scan has alive at once, as measured by ``compsket-xp bench``."""
    return 5


@primitive
def compiles(x: Array) -> bool:
    """Whether each new shape costs a compilation."""
    return False


def batch_size(x: Array, needed: int, usual: int) -> int:
    """How many items to work on at once. A library that compiles keeps to one size."""
    return usual if compiles(x) else needed


@primitive
def places(mask: Array) -> Host | None:
    """Where ``mask`` is true, if looking costs no wait and no compiling, so work can be skipped."""
    return None


@primitive
def jit(x: Array, function: Function, static: tuple[str, ...], uses_up: tuple[str, ...]) -> Any:
    return function


def compiled(*static: str, uses_up: tuple[str, ...] = ()) -> Callable[[Function], Function]:
    """Compile a pure function, if the library of its first array has a compiler.

    ``static`` names the arguments that are not arrays, and ``uses_up`` those it may overwrite.
    """

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def call(*args: Any, **options: Any) -> Any:
            first = args[0]
            while isinstance(first, tuple | list):
                first = first[0]
            return jit(first, function, static, uses_up)(*args, **options)

        return cast(Function, call)

    return decorate


@primitive
def on_device(x: Array) -> Any:
    """A context in which the library works on the device of ``x``."""
    return contextlib.nullcontext()


@primitive
def exact_settings(x: Array) -> list[Any]:
    """The context managers that make this library compute in the dtype it is given."""
    return []


@primitive
@contextlib.contextmanager
def full_precision(x: Array) -> Iterator[None]:
    """Turn off TF32, autocast and autograd for the library of ``x``, and select its device."""
    # Failed factorisations and untestable columns travel as NaN and are dealt with by name.
    with np.errstate(all="ignore"), contextlib.ExitStack() as stack:
        for setting in (on_device(x), *exact_settings(x)):
            stack.enter_context(setting)
        yield
