"""The sparse scan of shuffled rows from the pooled inverse, which is computed once.

A large float64 problem is screened in float32, and the few nodes whose exact statistic could
change a count are worked out again.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._backend import arrays, linalg
from .._backend.arrays import Array, DType, Host
from .._fit.exact import LARGE, TOLERANCE
from .._fit.scan import Scan
from .._fit.sketches import Scores
from .._rows.matrices import CHUNK, is_sparse
from .._rows.sample import Sample, pooled
from ..core import _shuffle

_SAFETY = 10  # times the estimated error of a screened score, which is that of a typical one
_USUAL_DOUBTS = 32  # nodes that a shuffle leaves in doubt

Doubtful = Callable[[Host, float], Host]  # from scores and their error, to those that matter


def _centred(samples: Sequence[Sample], dtype: DType) -> Array:
    """The rows of both about their grand mean, in one new array that is then changed in place."""
    xp, both = arrays.namespace(samples[0].like), pooled(samples).rows
    rows = arrays.by_rows(both.dense())
    if not arrays.is_narrow(dtype):
        rows = xp.astype(rows, dtype, copy=False)
    if samples[0].center:
        rows -= rows[:1, :] * 1
        rows -= xp.mean(rows, axis=0)
    return xp.astype(rows, dtype, copy=False)


class ShuffledScan:
    @classmethod
    def if_accurate(cls, problem: Scan, dtype: DType) -> "ShuffledScan | None":
        """The shortcut, unless there are covariates or rounding would show in the scores."""
        if problem.samples[0].covariates is not None:
            return None
        shuffled = cls(problem.samples, *problem.nodes_in_play(), problem.sigma, dtype)
        return shuffled if shuffled.accurate else None

    def __init__(
        self,
        samples: Sequence[Sample],
        in_play: Host,
        nodes: Host,
        sigma: Host | None,
        dtype: DType,
    ) -> None:
        self.in_play, self.nodes, self.sigma, self.dtype = in_play, nodes, sigma, dtype
        counts, self.center, p = [s.count for s in samples], samples[0].center, samples[0].width
        self.n, self.m = sum(counts), np.array([sum(counts) - 2 * self.center - p + 1.0])
        self.rows: Array = None
        if any(map(is_sparse, pooled(samples).rows.stores)) and self.n * p > CHUNK:
            self.sparse = pooled(samples)
            gram, self.mean, *_ = self.sparse.gram(dtype)
        else:
            self.rows = _centred(samples, dtype)
            gram = linalg.gram(self.rows)
        xp, self.scale = arrays.namespace(gram), linalg.inverse_lengths(linalg.diagonal(gram))
        self.pooled = self.quick = _shuffle.pool(gram, self.scale)
        del gram
        (error,), scale = arrays.fetch(self.pooled.error, self.scale)
        self.lengths, error = 1 / scale[nodes], error * np.sqrt(self.n)
        self.accurate = error < TOLERANCE[arrays.dtype_name(dtype)]
        self.error, self.duals = 0.0, None
        if self.rows is None or not self.accurate:
            return
        self.rows *= self.scale
        error *= arrays.SINGLE / arrays.epsilon(dtype)
        if not arrays.is_narrow(dtype) and self.n * p**2 >= LARGE and error < TOLERANCE["float32"]:
            self.error = _SAFETY * error
            self.quick = _shuffle.Pooled(
                xp.astype(self.pooled.inverse, xp.float32),
                xp.astype(self.pooled.error * (arrays.SINGLE / arrays.epsilon(dtype)), xp.float32),
            )
        narrow = self.quick.inverse.dtype
        self.quick_rows = xp.astype(self.rows, narrow, copy=False)
        if min(counts) < p:
            cuts = linalg.panels(self.n)
            self.duals = xp.concat(
                [
                    xp.astype(self.rows[cut, :] @ self.pooled.inverse, narrow, copy=False)
                    for cut in cuts
                ]
            )

    def _base(self, index: Host) -> tuple[Array, Array, Array | None, Array | None]:
        """The new base sample's Gram matrix, mean less the grand mean, centred rows and duals."""
        xp, scale = arrays.namespace(self.scale), self.scale
        if self.rows is None:
            own = self.sparse.subset(index).gram(self.dtype)
            return own.matrix * scale[:, None] * scale, (own.mean - self.mean) * scale, None, None
        at, shape = arrays.indices(index.ravel(), scale), (*index.shape, scale.shape[0])
        rows = xp.reshape(xp.take(self.quick_rows, at, axis=0), shape)
        mean = xp.mean(rows, axis=-2) * float(self.center)
        rows -= mean[..., None, :]
        if self.duals is None:
            return linalg.gram(rows), mean, None, None
        return linalg.gram(rows), mean, rows, xp.reshape(xp.take(self.duals, at, axis=0), shape)

    @property
    def takes_batches(self) -> bool:
        return self.rows is not None and not self.error

    def _scores(self, f2: Host, norm: Host) -> Scores:
        placed = np.full((2, *f2.shape[:-1], len(self.in_play)), np.nan)
        placed[..., self.in_play] = f2, norm * self.lengths
        p = np.array(self.scale.shape[0] - 1)
        return Scores(placed[0], placed[1], p, self.m, self.sigma, arrays.epsilon(self.dtype))

    def __call__(self, first: Host, second: Host, doubtful: Doubtful) -> tuple[Scores, Host]:
        """The scores; and where they can be trusted, unlike where a column became constant."""
        index = min(first, second, key=lambda rows: rows.shape[-1])
        (Ga, mean, rows, duals), count = self._base(index), index.shape[-1]
        shift = mean * float(np.sqrt(self.n * count / (self.n - count)))
        top, norms, h, margin = _shuffle.largest_f2(self.quick, Ga, shift, rows, duals)
        del Ga, rows, duals
        f2, norm, margin = arrays.fetch(top, norms, margin)
        f2, norm = f2[..., self.nodes], norm[..., self.nodes]
        if self.error and margin > 0:
            again = np.flatnonzero(
                doubtful(self._scores(f2, norm).largest, self.error)[self.in_play]
            )
            size = arrays.batch_size(h, len(again), _USUAL_DOUBTS * -(-len(again) // _USUAL_DOUBTS))
            again = np.resize(again, size)
            inside = arrays.to_device(np.bincount(index, minlength=self.n) * 1.0, self.rows)
            nodes = arrays.indices(self.nodes[again], h)
            h = arrays.namespace(h).astype(h, self.dtype)
            exact = _shuffle.exact_f2(self.pooled, self.rows, inside, nodes, h, center=self.center)
            f2[again], norm[again] = arrays.fetch(*exact)
        return self._scores(f2, norm), margin > 0
