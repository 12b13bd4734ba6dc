"""The memory that a call needs beside its input, and the room that it has.

The need is one formula, with factors for each question. The room refuses a call before the work,
and sets the height of a block. Statistical code sees no more than that height.
"""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._notes import Note, spelt
from ..backend import arrays
from ..backend.arrays import Array, DType
from . import host_memory
from .group import Group, loaded
from .storage import matrices, source
from .storage.matrices import CHUNK
from .storage.source import Source
from .storage.spool import Spool
from .storage.stores import Store

BATCH_ON_HOST = 2**19  # numbers in the rows of the scans that are made at once: they stay in cache
_BYTES_A_NODE = 1700  # of a batch's result, which keeps each node's strongest pairs
SMALLEST_BLOCK = 8  # rows: with fewer, a product runs at the speed of memory
SMALL_FILE = 2**24  # numbers: up to this many are loaded, which spares all later readings
USUAL_MATRICES = 5  # p x p, that a fit has alive at once in a library that works in place
COVARIATE_COPIES = 5  # that are alive at once, on the way to their orthonormal basis
# Arrays of one block's size that are alive at once: at the least, and where many steps meet.
_FEWEST_COPIES, _BLOCK_COPIES = 6, 20
_SPARE_SHARE = 1 / 4  # of the memory that the matrices leave: a copy of the rows may take this
_NEGLIGIBLE = 2**26  # bytes: asking the system would take longer than a problem of this size
_ON_CARD = 2  # times the host's need, if blocks are unbounded: a card works in no strips
_WIDEST = np.dtype("float64")  # the work may fall back to it


class Factors(NamedTuple):
    rows: float  # copies of the n x p rows
    matrices: float  # of p x p; or of n x p, if there are more features than rows
    blocks: float  # that are worked on at once
    largest_block: int  # in numbers
    fixed: float  # bytes, whatever the size
    holder: str | None = None  # the question in words, if it has to hold all rows


# These were fitted from above to NumPy's peaks, on up to 100,000 rows and 2,000 features.
# tests/data/test_memory.py holds the formula above the peak, and within twice that.
FACTORS = {
    "nodewise_scan": Factors(3.3, 12, 3.7, 2**22, 3e5),
    "modifier_scan": Factors(7.4, 3.1, 17, 2**20, 1.1e6),
    "network_test": Factors(5, 0.1, 1, 2**17, 7e5, "The test of the whole network"),
    "correlation_scan": Factors(4, 0, 6.8, 2**19, 2e5, "The scan of correlations"),
    "sources": Factors(11.3, 5.5, 10.2, 2**22, 2.8e6, "The search for sources"),
    "change_scan": Factors(5.4, 10.3, 11.3, 2**18, 1.6e7, "The search for changes"),
    "sparse_test": Factors(6.9, 9.8, 0.4, 2**19, 3e5),
    "dense_test": Factors(9, 0.7, 6.5, 2**19, 5e5),
}
FACTORS["adaptive_test"] = FACTORS["dense_test"]


def needed(question: str, n: int, p: int, itemsize: int, batch: int = 1) -> int:
    """Bytes, for `n` rows in all. They are rounded up to the three digits that a message shows."""
    factors, size = FACTORS[question], p * max(n, p)
    numbers = factors.rows * n * p + factors.matrices * p * min(n, p)
    work = itemsize * (numbers + factors.blocks * min(size, factors.largest_block))
    if question == "nodewise_scan" and batch > 1:
        at_once = min(max(BATCH_ON_HOST // size, 1), batch)
        work = at_once * work + batch * p * (itemsize * n + _BYTES_A_NODE)
    else:
        work *= batch
    return rounded_up(factors.fixed + work)


def rounded_up(size: float) -> int:
    unit = 10 ** max(len(str(int(size))) - 3, 0)
    return int(-(-size // unit) * unit)


def show(size: float) -> str:
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= factor:
            return f"{size / factor:.3g} {unit}"
    return f"{size / 1e3:.3g} kB"


def itemsize(dtype: DType) -> int:
    return 4 if arrays.is_narrow(dtype) else 8


class Allowance(NamedTuple):
    """The bytes that a call may take. The device is asked once, before the work."""

    size: float = math.inf
    bound: str = ""  # what sets that size, in words
    is_limit: bool = False  # whether the user named it

    @classmethod
    def on(cls, like: Array, limit: int | None, need: float = math.inf) -> "Allowance":
        free, name = arrays.free_memory(like), f"the free memory of {arrays.place(like)}"
        if free is None:
            free, name = host_memory.free() if need > _NEGLIGIBLE else math.inf, "the free memory"
        if limit is not None and limit <= free:
            free, name = limit, spelt("memory_limit")
        return cls(free, f"{name} is {show(free)}", limit is not None)


@dataclass(frozen=True)
class Room:
    """What is left of an allowance for the work on some groups."""

    allowance: Allowance
    question: str
    groups: Sequence[Group]
    width: int
    others: Sequence[Group] = ()  # whose copies take room too

    @cached_property
    def _taken(self) -> int:
        """By our own copies of rows, by covariates, and by the cross-products of streams."""
        every = [*self.groups, *self.others]
        covariates = (
            Source.of(own.covariates) for own in self.groups if own.covariates is not None
        )
        products = {id(own.summary): own.summary for own in every if own.rows.is_streamed}
        return (
            source.copied_bytes(own.rows for own in every)
            + COVARIATE_COPIES * sum(Z.nbytes for Z in covariates)
            + sum(own.nbytes for own in products.values() if own is not None)
        )

    @property
    def _left(self) -> float:
        return self.allowance.size - self._taken

    @property
    def _batch(self) -> int:
        return math.prod(self.groups[0].rows.batch) if self.groups[0].has_rows else 1

    @property
    def _is_in_memory(self) -> bool:
        return all(own.has_rows and not own.rows.is_streamed for own in self.groups)

    def planned(self, dtype: DType) -> int:
        """The need of the whole call. Of rows that are not in memory, one block counts."""
        n = max(2 * self.width, CHUNK // self.width) if self.groups[0].has_rows else self.width
        n = sum(own.count for own in self.groups) if self._is_in_memory else n
        return needed(self.question, n, self.width, itemsize(dtype), self._batch)

    def _fit_rows(self) -> float:
        """The matrices of an exact fit, as so many rows."""
        return arrays.matrices_held(self.groups[0].like) * self._batch * self.width

    def _bytes(self, rows: float, dtype: DType) -> float:
        return (rows + _FEWEST_COPIES * SMALLEST_BLOCK) * self.width * itemsize(dtype)

    def _require(self, need: float, statement: str, **values: Any) -> None:
        if need <= self._left:
            return
        dtype = matrices.natural_dtype(self.groups[0].rows)
        need, planned = need + self._taken, self.planned(dtype) if self._is_in_memory else 0
        advice = ["Allow more memory, or use fewer features.", "{top=} keeps those that vary most."]
        if planned > 2 * need:
            advice.append("In smaller and slower blocks, this step takes {least}.")
        least, enough = (show(rounded_up(size)) for size in (need, max(need, planned)))
        values |= {"need": enough, "least": least, "bound": self.allowance.bound}
        raise MemoryError(Note(statement, *advice, **values))

    def spare_rows(self, fixed: float, dtype: DType, holder: str | None = None) -> float:
        """How many rows fit beside `fixed` ones. Refuses a call for which those are too many."""
        statement = "{width} features need about {need} in {name}, and {bound}."
        statement = f"{holder} holds all rows in memory. {statement}" if holder else statement
        need = self._bytes(fixed, dtype)
        self._require(need, statement, width=self.width, name=arrays.dtype_name(dtype))
        return (self._left - need) / (
            self.width * itemsize(dtype)
        ) + _FEWEST_COPIES * SMALLEST_BLOCK

    def block_height(self, dtype: DType = _WIDEST) -> int | None:
        """The rows or the nodes to work on at once; None if memory sets no bound."""
        stores = (store for own in self.groups for store in own.rows.stores)
        is_threaded = any(isinstance(store, Store) and not store.is_local for store in stores)
        copies = arrays.matrices_held(self.groups[0].like) / USUAL_MATRICES
        copies *= (os.cpu_count() or 1) if is_threaded else 1  # each thread has a block of its own
        copies *= _ON_CARD if arrays.is_on_card(self.groups[0].like) else 1
        if not self.allowance.is_limit and copies * self.planned(dtype) <= self._left:
            return None
        spare = max(self._left - self._bytes(self._fit_rows(), dtype), 0)
        return SMALLEST_BLOCK + int(spare // (_BLOCK_COPIES * self.width * itemsize(dtype)))

    def height_of_fit(self, dtype: DType) -> int | None:
        """That height, for an exact fit. Refuses one whose matrices do not fit."""
        self.spare_rows(self._fit_rows(), dtype)
        return self.block_height(dtype)

    def require(self, size: float, holder: str) -> None:
        """Refuse unless this many bytes of rows fit, which `holder` needs all at once."""
        statement = "{holder} holds all rows in memory. That takes about {need}, and {bound}."
        self._require(size + self._beside_rows(), statement, holder=holder)

    def _beside_rows(self) -> float:
        """Under a limit, rows must leave room for the fit that follows."""
        has_fit = self.allowance.is_limit and FACTORS[self.question].holder is None
        return self._bytes(self._fit_rows(), _WIDEST) if has_fit else 0

    def can_spare(self, size: float) -> bool:
        """Whether a copy of rows that takes this many bytes leaves ample room for the work."""
        return size / _SPARE_SHARE + self._beside_rows() <= self._left

    def are_small(self, groups: Sequence[Group]) -> bool:
        """Whether loading the rows is worth its memory. Those of Dask and of shards stay put."""
        in_files = 0
        for group in groups:
            for segment in group.rows.segments:
                if isinstance(segment.store, Store) and not segment.store.is_local:
                    return False
                in_files += segment.count * group.width * isinstance(segment.store, Store | Spool)
        size = sum(own.rows.nbytes for own in groups)
        return in_files <= SMALL_FILE and groups[0].has_rows and self.can_spare(size)

    def loaded_if_small(self, groups: Sequence[Group]) -> list[Group]:
        are_loaded = all(own.rows.values is not None for own in groups if own.has_rows)
        return loaded(groups) if not are_loaded and self.are_small(groups) else list(groups)
