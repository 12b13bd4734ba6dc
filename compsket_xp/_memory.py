"""How much working memory a problem needs, and the blocks that keep it within a limit."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

from ._backend import arrays
from ._backend.arrays import Array, DType
from ._host_memory import free as free
from ._validate import number

_BLOCK_COPIES = 6  # arrays of one block's size that are alive at once
_SMALLEST_BLOCK = 8  # rows: with fewer, a product runs at the speed of memory
_QR_FACTOR = 18 / 5  # the QR route holds 18 matrices where NumPy's Cholesky route holds 5
_ONE_BLOCK_FACTOR = 7 / 5  # all nodes at once take two more
_NEGLIGIBLE = 2**28  # bytes: asking the system would take longer than a problem of this size


def parse(name: str, limit: Any) -> int | None:
    """Bytes, from a number or from text such as "8GB" or "512 MiB"."""
    if isinstance(limit, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d+)?)\s*(?:([kmgt])(i?))?b?\s*", limit.lower())
        if not match:
            raise ValueError(f'{name} must be bytes or text such as "8GB"; got {limit!r}.')
        limit = float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ")
    return None if limit is None else int(number(name, limit))


def show(size: float) -> str:
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= factor:
            return f"{size / factor:.3g} {unit}"
    return f"{size / 1e3:.3g} kB"


@dataclass(frozen=True)
class Budget:
    """Working memory above the input: some p x p matrices, and a few blocks of rows of p."""

    width: int
    matrices: float
    limit: int | None
    like: Array  # says whose memory it is

    @classmethod
    def on_device(cls, like: Array, width: int, limit: int | None, batch: int = 1) -> Budget:
        matrices = arrays.matrices_held(like)
        return cls(width, matrices * batch, limit, arrays.token(like))

    def _row(self, dtype: DType) -> int:
        return self.width * (4 if arrays.is_narrow(dtype) else 8)

    def least(self, dtype: DType) -> float:
        return (self.matrices * self.width + _BLOCK_COPIES * _SMALLEST_BLOCK) * self._row(dtype)

    def _room(self, need: float) -> float:
        own = arrays.free_memory(self.like)
        if own is None:
            own = free() if need > _NEGLIGIBLE else float("inf")
        return own if self.limit is None else min(own, self.limit)

    def require(self, dtype: DType) -> None:
        need = self.least(dtype)
        if need > (room := self._room(need)):
            where = (
                "" if arrays.free_memory(self.like) is None else f" of {arrays.place(self.like)}"
            )
            bound = "memory_limit is" if room == self.limit else f"the free memory{where} is"
            raise MemoryError(
                f"{self.width} features need about {show(need)} in {arrays.dtype_name(dtype)}, "
                f"and {bound} {show(room)}. Keep fewer features (top=), or allow more memory."
            )

    def require_more(self, matrices: float, dtype: DType) -> None:
        """That so many are still free. Under a limit, blocks keep the work within it instead."""
        if self.limit is None:
            replace(self, matrices=matrices).require(dtype)

    def allows_qr(self, dtype: DType) -> bool:
        need = self.least(dtype) * _QR_FACTOR
        return need <= self._room(need)

    def allows_one_block(self, dtype: DType) -> bool:
        need = self.least(dtype) * _ONE_BLOCK_FACTOR
        return self.limit is None and need <= self._room(need)

    def with_rows(self, count: int) -> Budget:
        """With room for this many rows too."""
        return replace(self, matrices=self.matrices + count / self.width)

    def with_block(self, size: int, dtype: DType) -> Budget:
        """With the limit that gives blocks of this size."""
        spare = max(size - _SMALLEST_BLOCK, 0) * _BLOCK_COPIES * self._row(dtype)
        return replace(self, limit=int(self.least(dtype)) + 1 + spare)

    def block(self, dtype: DType) -> int | None:
        """Rows or nodes to work on at once; None if there is no limit."""
        if self.limit is None:
            return None
        spare = max(self.limit - self.least(dtype), 0)
        return _SMALLEST_BLOCK + int(spare // (_BLOCK_COPIES * self._row(dtype)))
