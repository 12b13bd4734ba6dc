"""The sparse scan of shuffled rows from the pooled inverse, which is computed once."""

import numpy as np
from scipy import sparse

from .._backend import arrays, linalg
from .._backend.arrays import Array, DType, Host
from .._data import tables
from .._data.sample import Sample
from ..core import _factor, _shuffle
from .factorise import TOLERANCE
from .problem import Scores


class ShuffledScan:
    def __init__(
        self,
        rows: Sample,
        base_count: int,
        in_play: Host,
        nodes: Host,
        sigma: Host | None,
        dtype: DType,
    ) -> None:
        self.sample, self.in_play, self.sigma, self.dtype = rows, in_play, sigma, dtype
        adjusted = rows.adjusted(dtype)
        gram, self.mean = adjusted.gram(), adjusted.mean
        self.scale = _factor.inverse_lengths(linalg.diagonal(gram))
        self.pooled = _shuffle.pool(gram, self.scale)
        self.nodes = arrays.indices(nodes, gram)
        dense = not sparse.issparse(rows.rows)
        self.rows = arrays.by_rows(adjusted.whole() * self.scale) if dense else None
        self.duals = self.rows @ self.pooled.inverse if dense and base_count < rows.width else None
        self.m = np.array([rows.count - 2 * rows.center - rows.width + 1.0])
        error, scale = arrays.fetch(self.pooled.error, self.scale)
        self.lengths = 1 / scale[nodes]
        self.accurate = error[0] * np.sqrt(rows.count) < TOLERANCE[arrays.dtype_name(dtype)]

    def _base(self, index: Host) -> tuple[Array, Array, Array | None]:
        """The new base sample's Gram matrix, its mean less the grand mean, and its centred rows."""
        xp, scale = arrays.namespace(self.scale), self.scale
        if self.rows is None:
            own = self.sample.subset(index).gram(self.dtype)
            return own.matrix * scale[:, None] * scale, (own.mean - self.mean) * scale, None
        rows, mean = tables.take(self.rows, index, -2), xp.zeros_like(scale)
        if self.sample.center:
            mean = xp.mean(rows, axis=0)
            rows -= mean
        return linalg.gram(rows), mean, rows

    def __call__(self, first: Host, second: Host) -> Scores | None:
        """None where the shortcut cannot be trusted, as when a column is constant in one sample."""
        index = min(first, second, key=len)
        n, (Ga, mean, rows) = self.sample.count, self._base(index)
        shift = mean * float(np.sqrt(n * len(index) / (n - len(index))))
        duals = None if self.duals is None else tables.take(self.duals, index, -2)
        *values, margin = arrays.fetch(
            *_shuffle.largest_f2(self.pooled, self.nodes, Ga, shift, rows, duals)
        )
        if not margin > 0:
            return None
        f2, norm = np.full((2, len(self.in_play)), np.nan)
        f2[self.in_play], norm[self.in_play] = values[0], values[1] * self.lengths
        p = np.array(self.sample.width - 1)
        return Scores(f2, norm, p, self.m, self.sigma, arrays.epsilon(self.dtype))
