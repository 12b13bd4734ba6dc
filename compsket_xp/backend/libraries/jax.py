"""JAX. Its arrays cannot be written to, so results are joined from tiles."""

import contextlib
import functools
import os
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.special
import numpy as np

from .. import arrays, linalg
from ..arrays import Array, DType, Host
from ..devices import Target, dense_floats
from ..dispatch import standard

# XLA copies every slice and holds all copies at once, so tiles must not overlap. More of them
# save arithmetic, but the time to compile grows with their square.
_TILES = 5


def namespace(x: Array) -> Any:
    """array-api-compat makes an array to find it, which has to be compiled."""
    return jnp


def is_spread(x: Array) -> bool:
    return not isinstance(x, jax.core.Tracer) and len(x.sharding.device_set) > 1


@functools.cache
def _mesh(devices: frozenset[Any]) -> Any:
    """One on which XLA chooses the layouts. It sums over rows on the devices that hold them."""
    order = sorted(devices, key=lambda own: own.id)
    return jax.sharding.Mesh(np.array(order), ("rows",), axis_types=(jax.sharding.AxisType.Auto,))


def device(x: Array) -> Any:
    """Beside spread rows, all else is copied to each device."""
    if not is_spread(x):
        return standard(arrays.device)(x)
    return jax.NamedSharding(_mesh(frozenset(x.sharding.device_set)), jax.P())


def adopt(x: Array) -> Array:
    if not is_spread(x):
        return x
    mesh = device(x).mesh
    by_rows = x.ndim in (1, 2) and x.shape[0] % mesh.size == 0
    with on_device(x):
        return jax.device_put(x, jax.NamedSharding(mesh, jax.P("rows") if by_rows else jax.P()))


def on_device(x: Array) -> Any:
    """The user's mesh would claim every new array, so it is left for the while."""
    if isinstance(x, jax.core.Tracer) or jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(None)


def has_float64(x: Array) -> bool:
    return bool(jax.config.jax_enable_x64)


def free_memory(x: Array) -> float | None:
    own = min(x.sharding.addressable_devices, key=lambda own: own.id)
    stats = own.platform != "cpu" and own.memory_stats()
    return (
        stats["bytes_limit"] - stats["bytes_in_use"] if stats and "bytes_limit" in stats else None
    )


def fetch(*arrays: Array) -> list[Host]:
    """``device_get`` starts all the copies before it waits."""
    return [np.array(x, dtype=np.float64) for x in jax.device_get(arrays)]


def upload(like: Array, values: Host) -> Array:
    """``asarray`` would compile a copy for each shape."""
    return jax.device_put(values, arrays.device(like))


def index_dtype(x: Array) -> DType:
    return np.int32  # int64 exists only with x64


def matrices_held(x: Array) -> int:
    return 9  # nothing is overwritten


def compiles(x: Array) -> bool:
    return True


@functools.cache
def _jitted(function: Any, static: tuple[str, ...], uses_up: tuple[str, ...]) -> Any:
    return jax.jit(function, static_argnames=static, donate_argnames=uses_up)


def jit(x: Array, function: Any, static: tuple[str, ...], uses_up: tuple[str, ...]) -> Any:
    return _jitted(function, static, uses_up)


def exact_settings(x: Array) -> list[Any]:
    return [jax.default_matmul_precision("highest")]


def tensor_cores(x: Array) -> Any:
    return jax.default_matmul_precision("tensorfloat32")


def is_on_card(x: Array) -> bool:
    """An array that is being traced has no device yet, and will most likely be on the default."""
    if isinstance(x, jax.core.Tracer):
        return bool(jax.default_backend() != "cpu")
    return any(own.platform != "cpu" for own in x.sharding.device_set)


def extremes(matrix: Array, count: int) -> tuple[Array, Array]:
    return -jax.lax.top_k(-matrix, count)[0], jax.lax.top_k(matrix, count)[0]


def log_normal_tail(x: Array) -> Array:
    return jax.scipy.special.log_ndtr(-x)


def strips(x: Array) -> list[slice]:
    """XLA fuses a chain of elementwise steps by itself."""
    return [slice(0, x.shape[-2])]


@arrays.compiled()
def transposed(x: Array) -> Array:
    """XLA's CPU product is less than half as fast when it is handed the left factor transposed."""
    return jax.lax.optimization_barrier(x.mT)


def times_upper(matrix: Array, upper: Array) -> Array:
    cuts = linalg.panels(upper.shape[-1], _TILES)
    parts = [matrix[..., cut] for cut in cuts]
    blocks = [
        sum(parts[i] @ upper[..., cuts[i], cut] for i in range(j + 1)) for j, cut in enumerate(cuts)
    ]
    return jnp.concat(blocks, axis=-1)


@arrays.compiled()
def syrk(a: Array) -> Array:
    parts = [a[..., cut, :] for cut in linalg.panels(a.shape[-2], _TILES)]
    lower = [[part @ other.mT for other in parts[: i + 1]] for i, part in enumerate(parts)]
    rows = [row + [below[i].mT for below in lower[i + 1 :]] for i, row in enumerate(lower)]
    return jnp.concat([jnp.concat(row, axis=-1) for row in rows], axis=-2)


def upper_syrk(upper: Array) -> Array:
    return syrk(upper)


def panel_width(x: Array) -> int:
    return 1


def product_tile(x: Array) -> int:
    return 2**25  # fixed, as each size is compiled anew


def largest(scratch: Array, count: int) -> tuple[Array, Array]:
    values, at = jax.lax.top_k(scratch, count)
    return at, values


def cholesky(matrix: Array) -> Array:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def invert_small_upper(upper: Array) -> Array:
    return jax.scipy.linalg.solve_triangular(upper, linalg.identity(upper), lower=False)


def invert_in_place(scratch: Array) -> Array:
    half = scratch.shape[-1] // 2
    if scratch.shape[-1] <= linalg.small_triangle(scratch):
        return invert_small_upper(scratch)
    first, last = (
        invert_in_place(scratch[..., cut, cut]) for cut in (slice(half), slice(half, None))
    )
    corner = -(first @ scratch[..., :half, half:]) @ last
    rows = [first, corner], [jnp.zeros_like(corner.mT), last]
    return jnp.concat([jnp.concat(row, axis=-1) for row in rows], axis=-2)


def inverse_root(scratch: Array) -> Array:
    return invert_in_place(transposed(cholesky(scratch)))


def qr_triangle(x: Array) -> Array:
    return jnp.linalg.qr(x, mode="r")


def _devices(kind: str) -> list[Any]:
    """Those of this process."""
    try:
        return [] if kind == "mps" else jax.local_devices(backend=kind.replace("cuda", "gpu"))
    except RuntimeError:  # no driver, or a build without CUDA
        return []


class Device(Target):
    @staticmethod
    def usual_kind() -> str:
        chosen = jax.config.jax_default_device or jax.default_backend()
        return "cpu" if getattr(chosen, "platform", chosen) in ("cpu", "tpu") else "cuda"

    @staticmethod
    def count(kind: str) -> int:
        return len(_devices(kind))

    @staticmethod
    def current(kind: str) -> int:
        chosen, devices = jax.config.jax_default_device, _devices(kind)
        return devices.index(chosen) if chosen in devices else 0

    @staticmethod
    def spelt(device: Any) -> str:
        if not isinstance(device, jax.Device):  # a sharding
            return str(device)
        return f"{device.platform}:{jax.local_devices(backend=device.platform).index(device)}"

    @property
    def _device(self) -> Any:
        return _devices(self.kind)[self.index]

    def with_float64(self) -> Any:
        return jax.enable_x64(True)

    def put(self, values: Any) -> Array:
        return self.wait(jax.device_put(dense_floats(values), self._device))

    def wait(self, x: Array) -> Array:
        jax.block_until_ready(x)
        return x

    def bytes_in_use(self) -> int:
        if self.kind == "cpu":
            return super().bytes_in_use()
        if "bytes_in_use" in (stats := self._device.memory_stats() or {}):
            return int(stats["bytes_in_use"])
        return sum(x.nbytes for x in jax.live_arrays() if self._device in x.devices())

    def threads(self) -> int:
        """XLA takes every core that the process may run on."""
        allowed = getattr(os, "sched_getaffinity", None)
        return len(allowed(0)) if allowed else os.cpu_count() or 1

    def name(self) -> str:
        return str(self._device.device_kind) if self.kind == "cuda" else self.kind
