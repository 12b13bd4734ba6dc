"""The pooled fit that sketches are read from."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from .._memory import Budget
from ..backend import arrays, linalg
from ..backend.arrays import Array, DType, Host
from ..core._factor import Factor
from ..core._sketches import Block
from .columns import Columns

_BLOCK = 2**24  # numbers in a block of sketches (128 MB), unless a memory limit says fewer


class Route(NamedTuple):
    """What a result says of how it was worked out."""

    like: Array  # on the device
    is_widened: bool  # whether an exact fit was made in float64
    name: str
    constraints: int
    features: int
    notes: list[str]


@dataclass(frozen=True, kw_only=True)
class Fit(ABC):
    factor: Factor
    columns: Columns
    budget: Budget
    route: str
    residual_dof: tuple[Host, ...]  # each sample's free rows, less its part of the leverage
    constraints: Host | None = None  # that the fit keeps to, on the host

    @property
    def dtype(self) -> DType:
        return self.factor.h.dtype

    def H_for(self, rows: int) -> Array | None:
        """The shared W'W, if it is the best way to this many of its rows."""
        return None

    @property
    def matrices(self) -> float:
        """The memory that it holds, in p x p matrices."""
        return 3

    @property
    def has_sketches(self) -> bool:
        return True

    def block(self, nodes: Array) -> Block:
        """The sketches of these nodes, if it ``has_sketches``."""
        raise NotImplementedError

    def node_blocks(self, nodes: Host, copies: int = 1) -> Iterator[tuple[slice, Block]]:
        """The nodes' sketches, in blocks of which this many ``copies`` fit in memory."""
        most = min(self.budget.block(self.dtype) or _BLOCK, _BLOCK // self.budget.width)
        size = max(most // copies, 1)
        index = arrays.indices(nodes, self.factor.h)
        for cut in linalg.pieces(len(nodes), size):
            yield cut, self.block(index[cut])

    def blocks(self, nodes: Host, copies: int = 1) -> Iterator[Block]:
        return (block for _, block in self.node_blocks(nodes, copies))

    @abstractmethod
    def cross_products(self, first: Host, second: Host) -> Host:
        """(2, pairs): each sample's cross-products of these pairs of scaled columns."""

    def notes(self) -> list[str]:
        """Warnings about the fit itself."""
        return []
