"""The pooled fit that sketches are read from, whether on all features or on each test's few."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from .._backend.arrays import Array, DType, Host
from .._memory import Budget
from ..core._factor import Factor, LocalFactor
from ..core._sketches import Block
from .columns import Columns


@dataclass(frozen=True, kw_only=True)
class Fit(ABC):
    factor: Factor | LocalFactor
    columns: Columns
    budget: Budget
    route: str
    residual_dof: tuple[Host, ...]  # each sample's free rows, less its part of the leverage
    constraints: Host | None = None  # that the fit keeps to, on the host
    rows_a_test: int = 1  # in a block of sketches, each as long as there are features

    @property
    def dtype(self) -> DType:
        return self.factor.h.dtype

    def H_for(self, rows: int) -> Array | None:
        """The shared W'W, if it is the best way to this many of its rows."""
        return None

    @abstractmethod
    def block(self, nodes: Array) -> Block:
        """The sketches of these nodes."""

    @abstractmethod
    def cross_products(self, first: Host, second: Host) -> Host:
        """Of these pairs of scaled columns, with one row a sample."""

    @abstractmethod
    def notes(self) -> list[str]: ...
