"""PyTorch. The ``_ex`` forms of its solvers do not wait for the device."""

import contextlib
import functools
from typing import Any

import numpy as np
import torch
from array_api_compat import torch as compat_torch
from scipy import sparse

from .. import arrays, linalg, rowwise
from ..arrays import Array, Host
from ..devices import Target, dense_floats
from ..dispatch import standard
from ..process_wide import ProcessWide
from ..shards import Processes, Shard
from ..torch_exchange import exchange

_CPU_STRIP = 2**17  # numbers: with their temporaries, they stay in the cache
_CPU_CACHE = 2**18  # numbers in a strip of the robust scan, whose steps each cost more to start
_CPU_TILE = 2**19  # numbers: they stay in the cache, and are enough to share among the cores
_SIGNED = {torch.uint16: torch.int32, torch.uint32: torch.int64, torch.uint64: torch.float64}
_SPARSE = 0.02  # the share of entries below which a sparse product beats a dense one


def namespace(x: Array) -> Any:
    return compat_torch


def device(x: Array) -> Any:
    return x.device


def adopt(x: Array) -> Array:
    """CUDA has no arithmetic on the wider unsigned integers, so those become signed or floating."""
    x = (x.full_tensor() if hasattr(x, "device_mesh") else x).detach()
    return x.to(_SIGNED.get(x.dtype, x.dtype))


def processes(x: Any) -> Processes | None:
    placements: Any = getattr(x, "placements", ())
    if len(placements) == 1 and placements[0].is_shard(0) and x.ndim == 2:
        group, device = x.device_mesh.get_group(), x.device
    elif torch.distributed.is_available() and isinstance(x, torch.distributed.ProcessGroup):
        group, device = x, None
    else:
        return None
    return Processes(group.rank(), group.size(), functools.partial(exchange, group, device))


def shard(x: Array) -> Shard | None:
    if (sharing := processes(x)) is None:
        return None
    rows = x.detach().to_local()
    return Shard(rows, sum(sharing.exchange(len(rows))[: sharing.rank]), tuple(x.shape), sharing)


def sparse_on_host(x: Array) -> tuple[Any, Array] | None:
    if not isinstance(x, torch.Tensor) or x.layout == torch.strided:
        return None
    entries = x.detach().to_sparse_coo().coalesce()
    if x.ndim != 2 or entries.dense_dim():
        raise TypeError("A sparse tensor must be a matrix, sparse in both axes. Pass x.to_dense().")
    values, at = to_host(entries.values()), to_host(entries.indices())
    values = values.astype(np.float32) if values.dtype == np.float16 else values  # SciPy lacks it
    return sparse.csr_array((values, tuple(at)), shape=x.shape), torch.zeros(1, device=x.device)


def _has_own_allocator() -> bool:
    """Another one, such as RMM's, can hold nearly all of a card and have it all to give."""
    return torch.cuda.get_allocator_backend() in ("native", "cudaMallocAsync")


def _free_on_card(card: Any) -> float:
    free, total = torch.cuda.mem_get_info(card)
    if not _has_own_allocator():
        return float(total)
    counts = torch.cuda.memory_stats_as_nested_dict(card)  # the flat forms take far longer
    held, reserved = (counts[f"{own}_bytes"]["all"]["current"] for own in ("allocated", "reserved"))
    kept = reserved - held  # what torch has freed, for its own use
    # Older versions can set the fraction, but cannot say what it is.
    fraction = getattr(torch.cuda, "get_per_process_memory_fraction", lambda _: 1)(card)
    return float(min(free + kept, fraction * total - held))


def free_memory(x: Array) -> float | None:
    if x.device.type == "cuda":
        return _free_on_card(x.device)
    if x.device.type == "mps":
        return float(torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory())
    return None if x.device.type == "cpu" else float("inf")


def has_float64(x: Array) -> bool:
    return bool(x.device.type != "mps")


def to_host(x: Array) -> Host:
    x = x.detach().cpu()
    return np.asarray((x.float() if x.dtype == torch.bfloat16 else x).numpy())


def by_rows(x: Array) -> Array:
    return x.contiguous()


def _set_full_precision(undo: contextlib.ExitStack) -> None:
    for switch in (torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)):
        if switch is not None and hasattr(switch, "fp32_precision"):
            # Reading gives the inherited value, so an inherited one must be restored as "none".
            seen, switch.fp32_precision = switch.fp32_precision, "none"
            own = "none" if switch.fp32_precision == seen else seen
            undo.callback(setattr, switch, "fp32_precision", own)
            switch.fp32_precision = "ieee"
    # The older switch has to agree with these; torch checks that.
    undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")


def _set_tf32(undo: contextlib.ExitStack) -> None:
    """From full precision. The older switch sets the newer ones too, so they never disagree."""
    undo.callback(torch.set_float32_matmul_precision, "highest")
    torch.set_float32_matmul_precision("high")


_IEEE = ProcessWide(_set_full_precision)


def exact_settings(x: Array) -> list[Any]:
    if not torch.amp.is_autocast_available(x.device.type):
        return [_IEEE, torch.no_grad()]
    return [_IEEE, torch.no_grad(), torch.autocast(x.device.type, enabled=False)]


def full_precision(x: Array) -> Any:
    """A compiled graph cannot change the precision of products, and keeps the program's own."""
    if torch.compiler.is_compiling():
        return torch.autocast(x.device.type, enabled=False)
    return standard(arrays.full_precision)(x)


def tensor_cores(x: Array) -> Any:
    if x.device.type != "cuda" or torch.compiler.is_compiling():
        return contextlib.nullcontext()
    return _IEEE.lifted(_set_tf32)


def padded(x: Array, rows: int, columns: int) -> Array:
    if x.stride(-2) < x.stride(-1):
        return padded(x.mT, columns, rows).mT
    return torch.nn.functional.pad(x, (0, columns, 0, rows))


def is_on_card(x: Array) -> bool:
    return not _is_cpu(x)


def strip_numbers(x: Array) -> int | None:
    if torch.compiler.is_compiling():
        return None
    return _CPU_CACHE if _is_cpu(x) else rowwise.STRIP_ON_CARD


def empty(like: Array, shape: tuple[int, ...]) -> Array:
    """Under ``torch.vmap``, it has the batch axes of ``like``."""
    return like.new_empty(shape)


def row_dots(a: Array, b: Array) -> Array:
    return (a * b).sum(-1, keepdim=True)


def at_least(values: Array, floor: float) -> Array:
    return values.clamp_min(floor)


def pick(matrix: Array, index: Array) -> Array:
    rows = torch.broadcast_shapes(matrix.shape[:-1], index.shape[:-1])
    return matrix.expand(*rows, -1).gather(-1, index.expand(*rows, -1))


def put(scratch: Array, index: Array, values: Array | float) -> Array:
    return scratch.scatter(-1, index.expand(*scratch.shape[:-1], 1), values)


def extremes(matrix: Array, count: int) -> tuple[Array, Array]:
    return matrix.topk(count, largest=False).values, matrix.topk(count).values


def log_normal_tail(x: Array) -> Array:
    """``torch.vmap`` has no rule for ``log_ndtr``."""
    return torch.log(torch.special.erfcx(x * 0.5**0.5) / 2) - x * x / 2


def dot(a: Array, b: Array) -> Array:
    """array-api-compat's ``vecdot`` cannot be run under ``torch.vmap``."""
    return (a[..., None, :] @ b[..., None])[..., 0, 0]


def squared_lengths(x: Array) -> Array:
    return torch.linalg.vector_norm(x, dim=-1) ** 2


def columns(x: Array, index: Array) -> Array:
    """``index_select`` picks columns on one core."""
    return torch.gather(x, 1, index.expand(len(x), -1))


def set_at(scratch: Array, index: Array, value: float) -> Array:
    rows = torch.arange(len(index), device=index.device)
    scratch[..., rows, index] = scratch.new_full((), value)
    return scratch


def add_diagonal(scratch: Array, values: Array) -> Array:
    scratch.diagonal(dim1=-2, dim2=-1).add_(values)
    return scratch


def largest(scratch: Array, count: int) -> tuple[Array, Array]:
    values, at = torch.topk(scratch, count)
    return at, values


def _is_cpu(x: Array) -> bool:
    return bool(x.device.type == "cpu")


def _is_traced(x: Array) -> bool:
    """Whether its values cannot be looked at."""
    compiling = torch.compiler.is_compiling()
    return compiling or type(x) is not torch.Tensor or torch._C._functorch.is_batchedtensor(x)


def sparse_times(mostly_zero: Array, matrix: Array) -> Array:
    """Counting the zeros would make a card wait."""
    is_large = matrix.ndim == 2 and matrix.numel() >= _CPU_TILE
    worth_counting = is_large and _is_cpu(matrix) and not _is_traced(mostly_zero)
    if not worth_counting or mostly_zero.count_nonzero() > _SPARSE * mostly_zero.numel():
        return mostly_zero @ matrix
    return torch.sparse.mm(mostly_zero.to_sparse(), matrix)


def strips(x: Array) -> list[slice]:
    """On a CPU, a large temporary is new memory each time, which costs more than the step does."""
    if not _is_cpu(x):
        return standard(linalg.strips)(x)
    return linalg.pieces_within(x.shape[-2], x.numel(), _CPU_STRIP)


def panel_width(x: Array) -> int:
    return 1 if _is_cpu(x) else standard(linalg.panel_width)(x)


def product_tile(x: Array) -> int:
    return _CPU_TILE if _is_cpu(x) else standard(linalg.product_tile)(x)


def cholesky(matrix: Array) -> Array:
    factor, info = torch.linalg.cholesky_ex(matrix)
    return factor.masked_fill_((info != 0)[..., None, None], float("nan"))


def invert_small_upper(upper: Array) -> Array:
    return torch.linalg.solve_triangular(upper, linalg.identity(upper), upper=True)


def solve(matrix: Array, right: Array) -> Array:
    return torch.linalg.solve_ex(matrix, right)[0]


def _lacks_decompositions(x: Array) -> bool:
    return bool(x.device.type == "mps")


def decompose(x: Array, name: str, **options: Any) -> tuple[Array, ...]:
    function = getattr(torch.linalg, name)
    if not _lacks_decompositions(x):
        return tuple(function(x, **options))
    return tuple(part.to(x.device) for part in function(x.cpu(), **options))


def qr_triangle(x: Array) -> Array:
    return decompose(x, "qr", mode="r")[1]


class Device(Target):
    @staticmethod
    def count(kind: str) -> int:
        if kind == "cuda":
            return int(torch.cuda.device_count())
        return int(kind == "cpu" or torch.backends.mps.is_available())

    @staticmethod
    def current(kind: str) -> int:
        return int(torch.cuda.current_device()) if kind == "cuda" else 0

    def put(self, values: Any) -> Array:
        dtype = torch.float32 if self.kind == "mps" else None
        return self.wait(torch.tensor(dense_floats(values), dtype=dtype, device=self.device))

    def wait(self, x: Array) -> Array:
        if self.kind == "cuda":
            torch.cuda.synchronize(self.device)
        elif self.kind == "mps":
            torch.mps.synchronize()
        return x

    def bytes_in_use(self) -> int:
        if self.kind == "cuda" and not _has_own_allocator():
            free, total = torch.cuda.mem_get_info(self.device)
            return int(total - free)
        if self.kind == "cuda":
            return int(torch.cuda.memory_allocated(self.device))
        return (
            torch.mps.current_allocated_memory() if self.kind == "mps" else super().bytes_in_use()
        )

    def threads(self) -> int:
        return int(torch.get_num_threads())

    def name(self) -> str:
        return str(torch.cuda.get_device_name(self.device)) if self.kind == "cuda" else self.kind


def clip(x: Array, bound: Array) -> Array:
    return torch.clamp(x, -bound, bound)
