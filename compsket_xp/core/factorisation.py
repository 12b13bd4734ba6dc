"""The pooled fit that the sketches of all tests are read from."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import arrays, linalg
from ..backend.arrays import Array, DType, Host
from ..data.columns import Columns
from . import factors, sketching
from .factors import Factor
from .sketching import Block, Traces

# The error in t that a Cholesky route may be estimated to make: in float32 it moves a p-value
# near 1e-6 by under 2%, and in float64 it keeps the six digits that results are compared to.
TOLERANCE = {"float32": 3e-3, "float64": 1e-7}
LARGE = 2**33  # multiplications in a pass, from which float32's speed is worth its rounding
HARMFUL = 0.5  # an error in t that could change a decision
_RANK_ROUNDINGS = 8  # of H's largest diagonal entry: a smaller pivot is zero
_BLOCK = 2**24  # numbers in a block of sketches (128 MB), unless blocks are bounded


def base_first(pair: Iterable[Any], sign: float) -> list[Any]:
    """From the samples' order to the base's and the other's, or back."""
    return list(pair)[:: int(sign)]


@dataclass(frozen=True, kw_only=True)
class Factorisation:
    """The pooled fit that sketches are read from."""

    factor: Factor
    columns: Columns
    block_height: int | None  # the most rows or nodes to work on at once
    route: str
    residual_dof: tuple[Host, ...]  # each sample's free rows, less its part of the leverage
    constraints: Host | None = None  # that the fit keeps to, on the host
    error_in_t: float  # estimated
    condition: float  # an estimate of the Gram matrix's condition number

    @property
    def dtype(self) -> DType:
        return self.factor.h.dtype

    @property
    def width(self) -> int:
        return int(self.factor.h.shape[-1])

    @cached_property
    def H(self) -> Array:
        """W'W of the shared sketch. It costs half a product, and is kept once formed."""
        return factors.sketch_gram(self.factor)

    @cached_property
    def root_of_H(self) -> Array:
        """Rows whose Gram matrix is H, from the longest down; one for each unit of its rank.

        It is a pivoted Cholesky factor from the host, since a card's eigensolver fails at large p.
        """
        from scipy.linalg.lapack import dpstrf

        (H,) = arrays.fetch(self.H)
        least = _RANK_ROUNDINGS * arrays.epsilon(self.dtype) * H.diagonal().max()
        factor, pivots, rank, _ = dpstrf(H.T, tol=least, overwrite_a=True)
        return arrays.to_device(np.triu(factor[:rank])[:, np.argsort(pivots)], self.H)

    @property
    def allows_float32(self) -> bool:
        """Whether a large product that need not be exact is worth making in float32."""
        error = self.error_in_t * arrays.SINGLE / arrays.epsilon(self.dtype)
        large = self.factor.h.ndim == 1 and self.width**3 >= LARGE
        plain = self.constraints is None and self.block_height is None
        return large and plain and not arrays.is_narrow(self.dtype) and error < TOLERANCE["float32"]

    def H_for(self, rows: int) -> Array | None:
        """H, if it is there, or constraints need it, or it is cheaper than this many rows of it."""
        needed = self.constraints is not None or 2 * rows > self.width
        return self.H if needed or "H" in vars(self) else None

    def block(self, nodes: Array) -> sketching.Block:
        return sketching.of_nodes(self.factor, nodes, self.H_for(0))

    def node_blocks(self, nodes: Host, copies: int = 1) -> Iterator[tuple[slice, sketching.Block]]:
        """The nodes' sketches, in blocks of which this many ``copies`` are alive at once."""
        most = min(self.block_height or _BLOCK, _BLOCK // self.width)
        size = max(most // copies, 1)
        index = arrays.indices(nodes, self.factor.h)
        for cut in linalg.pieces(len(nodes), size):
            yield cut, self.block(index[cut])

    def blocks(self, nodes: Host, copies: int = 1) -> Iterator[sketching.Block]:
        return (block for _, block in self.node_blocks(nodes, copies))

    def cross_products(self, first: Host, second: Host) -> Host:
        """(2, pairs): each sample's cross-products of these pairs of scaled columns."""
        if not len(first):
            return np.empty((2, 0))
        index = (arrays.indices(x, self.factor.h) for x in (first, second))
        products = arrays.fetch(factors.cross_products(self.factor, *index))[0]
        return np.stack(base_first(products, self.factor.sign))

    @cached_property
    def _quick_H(self) -> Array | None:
        xp = arrays.namespace(self.H)
        return xp.astype(self.H, xp.float32) if self.allows_float32 else None

    @cached_property
    def _shared_traces(self) -> dict[bool, Traces]:
        """Worked out once, for all blocks."""
        return {}

    def quadratic_form(self, block: Block, own_units: bool) -> tuple[Array, Traces]:
        """|W'z|^2 / |z|^2 and the traces of W'W, with columns of unit length or as in the data."""
        quick, is_nodewise = None if own_units else self._quick_H, block.nodes is not None
        if own_units not in self._shared_traces:
            self._shared_traces[own_units] = sketching.shared_traces(
                self.factor, self.H, quick, own_units=own_units, nodewise=is_nodewise
            )
        shared = self._shared_traces[own_units]
        return sketching.quadratic_form(self.factor, block, self.H, shared, quick)

    @property
    def constraints_in_units(self) -> Host | None:
        """Those of the data, and not of the scaled columns."""
        return None if self.constraints is None else self.constraints * self.columns.scale[:, None]

    def notes(self) -> list[str]:
        if self.error_in_t < HARMFUL:
            return []
        return [
            f"Rounding in {arrays.dtype_name(self.dtype)} may have moved t by up to "
            f"{self.error_in_t:.1g}. Use a device with float64 (JAX: jax_enable_x64), pass rows "
            "rather than Moments, or drop nearly dependent columns."
        ]
