"""The sparse scan of shuffled rows from the pooled inverse, which is computed once."""

from collections.abc import Sequence

import numpy as np

from ..backend import arrays, linalg
from ..backend.arrays import Array, DType, Host
from ..core.factorisation import TOLERANCE
from ..core.scores import Scores
from ..data.group import Group, pooled
from ..data.samples import Samples
from ..data.storage.matrices import CHUNK, is_sparse
from . import rank_one


def _centred(groups: Sequence[Group], dtype: DType) -> Array:
    """The rows of both about their grand mean, in one new array that is then changed in place."""
    xp, both = arrays.namespace(groups[0].like), pooled(groups).rows
    rows = arrays.by_rows(both.dense())
    if not arrays.is_narrow(dtype):
        rows = xp.astype(rows, dtype, copy=False)
    if groups[0].center:
        rows -= rows[:1, :] * 1
        rows -= xp.mean(rows, axis=0)
    return xp.astype(rows, dtype, copy=False)


class ShuffledScan:
    @classmethod
    def if_accurate(
        cls, samples: Samples, sigma: Host | None, dtype: DType
    ) -> "ShuffledScan | None":
        """The shortcut, unless there are covariates or rounding would show in the scores."""
        if samples.groups[0].covariates is not None:
            return None
        shuffled = cls(samples.groups, *samples.nodes_in_play(), sigma, dtype)
        return shuffled if shuffled.accurate else None

    def __init__(
        self, groups: Sequence[Group], in_play: Host, nodes: Host, sigma: Host | None, dtype: DType
    ) -> None:
        self.in_play, self.nodes, self.sigma, self.dtype = in_play, nodes, sigma, dtype
        counts, self.center, p = [s.count for s in groups], groups[0].center, groups[0].width
        self.n, self.m = sum(counts), np.array([sum(counts) - 2 * self.center - p + 1.0])
        self.rows: Array = None
        if any(map(is_sparse, pooled(groups).rows.stores)) and self.n * p > CHUNK:
            self.sparse = pooled(groups)
            gram, self.mean, *_ = self.sparse.gram(dtype)
        else:
            self.rows = _centred(groups, dtype)
            gram = linalg.gram(self.rows)
        self.scale = linalg.inverse_lengths(linalg.diagonal(gram))
        self.pooled = rank_one.pool(gram, self.scale)
        del gram
        (error,), scale = arrays.fetch(self.pooled.error, self.scale)
        self.lengths, error = 1 / scale[nodes], error * np.sqrt(self.n)
        self.accurate = error < TOLERANCE[arrays.dtype_name(dtype)]
        self.duals: Array = None
        if self.rows is None or not self.accurate:
            return
        self.rows *= self.scale
        if min(counts) < p:
            self.duals = self.rows @ self.pooled.inverse

    def _largest(self, index: Host) -> rank_one.Largest:
        """The scores with this base sample."""
        xp, scale, count = arrays.namespace(self.scale), self.scale, index.shape[-1]
        rows = duals = None
        if self.rows is None:
            Ga, mean, *_ = self.sparse.subset(index).gram(self.dtype)
            Ga, mean = Ga * scale[:, None] * scale, (mean - self.mean) * scale
        else:
            at, shape = arrays.indices(index.ravel(), scale), (*index.shape, scale.shape[0])
            rows = xp.reshape(xp.take(self.rows, at, axis=0), shape)
            mean = xp.mean(rows, axis=-2) * float(self.center)
            rows -= mean[..., None, :]
            Ga = linalg.gram(rows)
            if self.duals is not None:
                duals = xp.reshape(xp.take(self.duals, at, axis=0), shape)
        shift = mean * float(np.sqrt(self.n * count / (self.n - count)))
        return rank_one.largest_f2(self.pooled, Ga, shift, rows, duals)

    @property
    def takes_batches(self) -> bool:
        return self.rows is not None

    def _scores(self, f2: Host, norm: Host) -> Scores:
        placed = np.full((2, *f2.shape[:-1], len(self.in_play)), np.nan)
        placed[..., self.in_play] = f2, norm * self.lengths
        p = np.array(self.scale.shape[0] - 1)
        return Scores(placed[0], placed[1], p, self.m, self.sigma, arrays.epsilon(self.dtype))

    def __call__(self, first: Host, second: Host) -> tuple[Scores, Host]:
        """The scores; and where they can be trusted, unlike where a column became constant."""
        base = min(first, second, key=lambda own: own.shape[-1])
        f2, norm, margin = arrays.fetch(*self._largest(base))
        return self._scores(f2[..., self.nodes], norm[..., self.nodes]), margin > 0
