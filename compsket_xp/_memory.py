"""How much working memory a problem needs, and the blocks that keep it within a limit."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, replace
from typing import Any

from ._host_memory import free as free
from ._notes import Note, spelt
from ._validate import number
from .backend import arrays, linalg
from .backend.arrays import Array, DType
from .data.memory import rounded_up

# Arrays of one block's size that are alive at once: at the least, and where many steps meet.
_FEWEST_COPIES, _BLOCK_COPIES = 6, 20
SMALLEST_BLOCK = 8  # rows: with fewer, a product runs at the speed of memory
_QR_FACTOR = 18 / 5  # the QR route holds 18 matrices where NumPy's Cholesky route holds 5
_ONE_BLOCK_FACTOR = 4  # all rows and nodes at once take up to 20 matrices beside the fit
_TIGHT_BLOCKS, _LEAST_TIGHT = 4, 2**22  # in a matrix; and the numbers that make a fast product
_SPARE_SHARE = 1 / 4  # of the memory that the matrices leave: a copy of the rows may take this
_WIDEST = "float64"  # the work may fall back to it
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
    held: int = 0  # bytes of the limit that copies of rows have taken
    planned: int = 0  # the bytes that ``planning.memory`` gives for the call, if it is in memory

    @classmethod
    def on_device(
        cls, like: Array, width: int, limit: int | None, batch: int = 1, held: int = 0
    ) -> Budget:
        return cls(width, arrays.matrices_held(like) * batch, limit, arrays.token(like), held)

    def on(self, device: Array) -> Budget:
        """The same work on another device."""
        batch = self.matrices / arrays.matrices_held(self.like)
        return replace(
            self, matrices=batch * arrays.matrices_held(device), like=arrays.token(device)
        )

    def _row(self, dtype: DType) -> int:
        return self.width * (4 if arrays.is_narrow(dtype) else 8)

    def least(self, dtype: DType) -> float:
        return (self.matrices * self.width + _FEWEST_COPIES * SMALLEST_BLOCK) * self._row(dtype)

    def _free(self, need: float) -> float:
        own = arrays.free_memory(self.like)
        if own is None:
            return free() if need > _NEGLIGIBLE else float("inf")
        return own

    def _room(self, need: float) -> float:
        own = self._free(need)
        return own if self.limit is None else min(own, self.limit - self.held)

    def _require(self, need: float, statement: str, **values: Any) -> None:
        if need <= (room := self._room(need)):
            return
        if self.limit is not None and room == self.limit - self.held:
            need, bound = need + self.held, f"{spelt('memory_limit')} is {show(self.limit)}"
        elif arrays.free_memory(self.like) is None:
            bound = f"the free memory is {show(room)}"
        else:
            bound = f"the free memory of {arrays.place(self.like)} is {show(room)}"
        advice = ["Allow more memory, or use fewer features.", "{top=} keeps those that vary most."]
        if self.planned > 2 * need:
            advice.append("In smaller and slower blocks, this step takes {least}.")
        least, enough = (show(rounded_up(x)) for x in (need, max(need, self.planned)))
        raise MemoryError(Note(statement, *advice, need=enough, least=least, bound=bound, **values))

    def require(self, dtype: DType, purpose: str | None = None) -> None:
        """``purpose`` says what holds all rows, if they are counted in."""
        statement = "{width} features need about {need} in {name}, and {bound}."
        statement = f"{purpose} holds all rows in memory. {statement}" if purpose else statement
        self._require(self.least(dtype), statement, width=self.width, name=arrays.dtype_name(dtype))

    def require_more(self, matrices: float, dtype: DType) -> None:
        """Require that so many more are free. Under a limit, blocks keep the work within it."""
        if self.limit is None:
            replace(self, matrices=matrices).require(dtype)

    def holding(self, size: float, purpose: str) -> Budget:
        """The budget that is left beside this many bytes of rows, which ``purpose`` must hold."""
        beside = 0 if self.limit is None else self.least(_WIDEST)
        statement = "{purpose} holds all rows in memory. That takes about {need}, and {bound}."
        self._require(size + beside, statement, purpose=purpose)
        return replace(self, held=self.held + int(size))

    def has_room_for(self, size: float) -> bool:
        """Whether ``holding`` would allow this many bytes."""
        need = size + (0 if self.limit is None else self.least(_WIDEST))
        return need <= self._room(need)

    def can_spare(self, size: float) -> bool:
        """Whether a copy of rows that takes this many bytes leaves ample room for the work."""
        return self.has_room_for(size / _SPARE_SHARE)

    def spare_rows(self, dtype: DType, wanted: float) -> float:
        """How many rows fit beside the matrices. With room for those ``wanted``, it may be inf."""
        fixed = self.matrices * self.width * self._row(dtype)
        return (self._room(fixed + wanted * self._row(dtype)) - fixed) / self._row(dtype)

    def allows(self, dtype: DType) -> bool:
        """Whether ``require`` would."""
        return self.least(dtype) <= self._room(self.least(dtype))

    def allows_qr(self, dtype: DType) -> bool:
        need = self.least(dtype) * _QR_FACTOR
        return need <= self._room(need)

    def allows_one_block(self, dtype: DType) -> bool:
        need = self.least(dtype) * _ONE_BLOCK_FACTOR
        return self.limit is None and need <= self._room(need)

    def with_rows(self, count: float) -> Budget:
        """With room for this many rows too."""
        return replace(self, matrices=self.matrices + count / self.width)

    def block(self, dtype: DType) -> int | None:
        """Rows or nodes to work on at once; None if there is no limit."""
        if self.limit is None:
            return None
        spare = max(self.limit - self.held - self.least(dtype), 0)
        return SMALLEST_BLOCK + int(spare // (_BLOCK_COPIES * self._row(dtype)))

    def rows_at_once(self, dtype: DType) -> int | None:
        """The ``block``; or without a limit, a quarter of a matrix if little memory is free."""
        if self.limit is not None or self.allows_one_block(dtype):
            return self.block(dtype)
        least = linalg.within_room(self.like, _LEAST_TIGHT) // self.width
        return max(self.width // _TIGHT_BLOCKS, least, 1)

    def rows_of(self, width: int, in_threads: bool) -> int | None:
        """The rows of this width to read at once; None if memory sets no bound.

        Blocks that are read ``in_threads``, as by Dask, hold matrices of their own in each.
        """
        if (block := self.block(_WIDEST)) is not None:
            return max(block * self.width // width, SMALLEST_BLOCK)
        if not in_threads:
            return None
        need = self.least(_WIDEST) * (os.cpu_count() or 1)
        return None if self.has_room_for(need) else 2 * width
