"""The sparse scan of shuffled rows from the pooled inverse, which is computed once.

A large problem is screened: on tensor cores if the data allow, or else in float32. The few pairs
whose exact statistic could change a count are then worked out again.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._backend import arrays, linalg
from .._backend.arrays import Array, DType, Host
from .._fit.exact import LARGE, TOLERANCE
from .._fit.scan import Scan
from .._fit.sketches import Scores
from .._rows.matrices import CHUNK, is_sparse
from .._rows.sample import Sample, pooled
from ..core import _shuffle
from ..core._statistics import t_scores
from .westfall_young import USUAL_SCORE

_SAFETY = 10  # times the estimated error of a screened score, which is that of a typical one
_USUAL_DOUBTS = 32  # pairs that a shuffle leaves in doubt
_CONTENDERS = 8  # of a node's features. If even the last could be the strongest, all is refitted
# On tensor cores, a score of 4 errs by less than this many spacings of their numbers, times the
# magnification in ``_error``. On real rows the largest error is under half of that.
_ROUGH_ROUNDINGS = 3
_ROUGHEST = 0.045  # an error that leaves a sixth of the nodes in doubt, which costs what was saved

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
        self.error, self.duals, self.rough = 0.0, None, None
        if self.rows is None or not self.accurate:
            return
        self.rows *= self.scale
        single = arrays.SINGLE / arrays.epsilon(dtype)
        if self.n * p**2 >= LARGE and error * single < TOLERANCE["float32"]:
            narrow = partial(xp.astype, copy=False)
            self.quick = _shuffle.Pooled(
                narrow(self.pooled.inverse, xp.float32),
                narrow(self.pooled.error * single, xp.float32),
            )
            self.error = 0.0 if arrays.is_narrow(dtype) else _SAFETY * error * single
            self._try_tensor_cores(min(counts))
        if self.duals is None and min(counts) < p:
            self.duals = self._duals(self.quick.inverse.dtype)

    def _duals(self, dtype: DType) -> Array:
        xp, cuts = arrays.namespace(self.rows), linalg.panels(self.n)
        each = (self.rows[cut, :] @ self.pooled.inverse for cut in cuts)
        return linalg.joined((xp.astype(own, dtype, copy=False) for own in each), self.n)

    def _try_tensor_cores(self, count: int) -> None:
        """Take the device's quickest products, unless their error is large in a trial shuffle."""
        inverse = self.quick.inverse
        rough = linalg.screening_dtype(inverse)
        if rough == inverse.dtype or 2 * _ROUGH_ROUNDINGS * arrays.epsilon(rough) > _ROUGHEST:
            return  # bfloat16 is too rough on any data
        self.rough, self.duals = rough, self._duals(rough)
        trial = self._largest(np.sort(np.random.default_rng(0).permutation(self.n)[:count]))[0]
        margin, loss, inflation = arrays.fetch(trial.margin, trial.loss, linalg.diagonal(inverse))
        self.magnification = np.sqrt(1 + inflation.sum() / self.n)
        if not (margin > 0 and self._error(loss) < _ROUGHEST):
            self.rough = self.duals = None

    def _error(self, loss: Host) -> float:
        """That of a screened score of the usual size."""
        if self.rough is None:
            return self.error
        roundings = _ROUGH_ROUNDINGS * (1 + loss * self.magnification)
        return float(self.error + roundings * arrays.epsilon(self.rough))

    @property
    def _screens(self) -> bool:
        return bool(self.error) or self.rough is not None

    def _largest(self, index: Host) -> tuple[_shuffle.Largest, Array, Array]:
        """The scores with this base sample; its centred rows, if they are at hand; its shift."""
        xp, scale, count = arrays.namespace(self.scale), self.scale, index.shape[-1]
        rows = factors = duals = None
        quick = self.quick.inverse.dtype
        if self.rows is None:
            Ga, mean, *_ = self.sparse.subset(index).gram(self.dtype)
            Ga, mean = Ga * scale[:, None] * scale, (mean - self.mean) * scale
        else:
            at, shape = arrays.indices(index.ravel(), scale), (*index.shape, scale.shape[0])
            rows = xp.reshape(xp.take(self.rows, at, axis=0), shape)
            mean = xp.mean(rows, axis=-2) * float(self.center)
            rows -= mean[..., None, :]
            factors = xp.astype(rows, quick if self.rough is None else self.rough, copy=False)
            Ga = xp.astype(linalg.gram(factors), quick, copy=False)
            if self.duals is not None:
                duals = xp.reshape(xp.take(self.duals, at, axis=0), shape)
        shift = mean * float(np.sqrt(self.n * count / (self.n - count)))
        given = Ga, xp.astype(shift, quick, copy=False), factors, duals
        return _shuffle.largest_f2(self.quick, *given, keep=self._screens), rows, shift

    @property
    def takes_batches(self) -> bool:
        return self.rows is not None and not self._screens

    def _scores(self, f2: Host, norm: Host) -> Scores:
        placed = np.full((2, *f2.shape[:-1], len(self.in_play)), np.nan)
        placed[..., self.in_play] = f2, norm * self.lengths
        p = np.array(self.scale.shape[0] - 1)
        return Scores(placed[0], placed[1], p, self.m, self.sigma, arrays.epsilon(self.dtype))

    def _padded(self, index: Host) -> Array:
        """Repeats fill it to one of a few sizes, where each size would be compiled."""
        usual = _USUAL_DOUBTS * 2 ** int(np.ceil(np.log2(max(len(index) / _USUAL_DOUBTS, 1))))
        size = arrays.batch_size(self.scale, len(index), usual)
        return arrays.indices(np.resize(index, size), self.scale)

    def __call__(self, first: Host, second: Host, doubtful: Doubtful) -> tuple[Scores, Host]:
        """The scores; and where they can be trusted, unlike where a column became constant."""
        found, rows, shift = self._largest(min(first, second, key=lambda own: own.shape[-1]))
        f2, norm, margin, loss = arrays.fetch(found.f2, found.norm, found.margin, found.loss)
        f2, norm = f2[..., self.nodes], norm[..., self.nodes]
        if not (self._screens and margin > 0):
            return self._scores(f2, norm), margin > 0
        error = self._error(loss)
        again = np.flatnonzero(doubtful(self._scores(f2, norm).largest, error)[self.in_play])
        both = _shuffle.contenders(found.panels, self._padded(self.nodes[again]), count=_CONTENDERS)
        features, shares = (own[: len(again)] for own in arrays.fetch(*both))
        del found
        score = np.minimum(t_scores(f2[again], self.m), USUAL_SCORE)
        close = shares >= 1 - 2 * error / score[:, None]
        tests = again[np.nonzero(close)[0]]
        pairs = self._padded(self.nodes[tests]), self._padded(features[close].astype(int))
        exact = arrays.fetch(*_shuffle.exact_f2(self.pooled, rows, shift, *pairs))
        f2[again], norm[tests] = 0, exact[1][: len(tests)]
        np.maximum.at(f2, tests, exact[0][: len(tests)])
        return self._scores(f2, norm), np.asarray(not close[:, _CONTENDERS - 1 :].any())
