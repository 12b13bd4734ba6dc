"""The single test as a problem: responses on two designs, sketched with no n x n matrix."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._input import checks, screening
from .._input.reading import Input
from .._rows.sample import Gram, Sample
from .._rows.source import Source
from ..backend import arrays, linalg
from ..backend.arrays import Array, Host
from ..backend.linalg import total
from ..core import _factor, _sketches
from ..core._sketches import Block
from .columns import describe
from .exact import HARMFUL, TOLERANCE, Factorisation, Factoriser
from .problem import Problem, dtypes, sigma_for
from .rows import HeldRows, Scaling, SourceRows, rows_of
from .sketches import PooledFit, Sketches

_QR_REFINEMENTS = 3  # each wins back about as many digits as the condition number costs
# Roundings that reach t from the fit's cancellation, and from that in 1 - cosine^2.
_FIT_ROUNDINGS, _COSINE_ROUNDINGS = 16, 4
_OVERWHELMING = 0.999  # a squared cosine above this is a t of hundreds: its error changes nothing


def _batch_shapes(data: Input) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The batch shape of the two designs, and that of the results."""
    own = [sample.rows.batch for sample in (*data.samples, *data.responses)]
    try:
        designs, batch = np.broadcast_shapes(*own[:2]), np.broadcast_shapes(*own)
    except ValueError:
        shapes = ", ".join(map("{} {}".format, data.called, own))
        raise ValueError(f"The batch shapes disagree: {shapes}. They must broadcast.") from None
    if 0 in batch:
        raise ValueError(f"The batch shape {batch} is empty, so there is nothing to test.")
    return designs, batch


def _broadcast(rows: Source, batch: tuple[int, ...]) -> Source:
    if batch == rows.batch:
        return rows
    if rows.is_sparse or rows.is_streamed:
        raise ValueError(
            "A design that is sparse, on disk or in Dask takes y of shape (n,) or (n, q), not a "
            "batch. Put the responses side by side."
        )
    values = rows.dense() if rows.values is None else rows.values
    return Source.of(arrays.namespace(values).broadcast_to(values, batch + values.shape[-2:]))


def _in_one_batch(data: Input, designs: tuple[int, ...], batch: tuple[int, ...]) -> Input:
    """Give all samples the same number of axes. The designs repeat no more than they must."""
    designs = (1,) * (len(batch) - len(designs)) + designs
    batched = any(own.covariates is not None and own.covariates.ndim > 2 for own in data.samples)

    def widened(sample: Sample, shape: tuple[int, ...]) -> Sample:
        Z = sample.with_covariates_on(sample.like).covariates
        Z = _broadcast(Source.of(Z), designs).values if batched else Z
        return replace(sample, rows=_broadcast(sample.rows, shape), covariates=Z)

    samples = [widened(sample, designs) for sample in data.samples]
    return replace(data, samples=samples, responses=[widened(y, batch) for y in data.responses])


@dataclass(frozen=True, kw_only=True)
class Regression(Problem):
    """The single test. Its designs, (..., n, p), and responses, (..., n, q), have as many axes."""

    shape: tuple[int, ...]  # of the results
    least: int  # rows that the sketch must have
    seeks_constraints: bool  # or else a column is set aside for each

    @classmethod
    def of(cls, data: Input, uses_t: bool) -> Regression:
        """Without ``uses_t``, the answer depends on the columns only through their span."""
        options = data.options
        designs, batch = _batch_shapes(data)
        data, _, extents, _ = screening.screened(data)
        least = 2 if uses_t and options.sigma is None else 1  # t takes a row for its sigma
        flat = [checks.constant(extent, options.center) for extent in extents[:2]]
        varying = int(np.sum(~(flat[0] & flat[1]), axis=-1).max())
        checks.enough_rows(data.counts, 2 * options.center, varying, least, scan=False)
        width = data.responses[0].width
        shape = batch if data.one_response else (*batch, width)
        sigma = sigma_for(options, shape, data.response_names)
        return cls(
            **vars(_in_one_batch(data, designs, batch)),
            **dtypes(data, extents),
            sigma=None if sigma is None else sigma.reshape(*batch, width),
            shape=shape,
            extents=extents,
            least=least,
            seeks_constraints=uses_t,
        )

    def sketch(self, samples: Sequence[Sample] | None = None) -> ResponseSketches:
        samples = self.prepared(self.samples) if samples is None else samples
        responses = self.prepared(self.responses)
        budget, widest = self.budget(*samples), arrays.widest(self.like)
        block, samples = budget.block(widest), self.with_products(samples)
        designs = [replace(X, retain=True).in_blocks(block) for X in samples]
        factoriser = Factoriser(designs, budget, scan=False, least=self.least)
        factorise = functools.partial(
            factoriser, known=self.constraints, search=self.seeks_constraints
        )
        sketches, error = fitted(factorise(self.work_dtype), designs, responses, self.sigma)
        doubtful = error > TOLERANCE["float32"] or sketches.exact.any()
        if doubtful and sketches.fit.dtype != widest:
            return fitted(factorise(widest), designs, responses, self.sigma)[0]
        return sketches


@dataclass(frozen=True)
class ResponseSketches(Sketches):
    block: Block
    pooled_residuals: list[Array]  # (..., n, q), for each sample
    squares: list[Array]  # their sums of squares
    exact: Host  # nothing but rounding noise is left of the response
    coef: Array  # (..., q, p), of the pooled fit

    def blocks(self) -> Iterator[tuple[Block, Array | None]]:
        yield (
            self.block,
            None if self.sigma is None else arrays.to_device(self.sigma, self.block.norm),
        )

    def kept(self) -> Callable[[], Iterable[Block]]:
        """What gives the blocks again, and holds no rows."""
        return functools.partial(list, [self.block])

    def by_test(self, values: Host) -> Host:
        return np.where(self.exact, np.nan, values)

    def pooled_fit(self, tests: Host) -> PooledFit:
        xp, coef, responses = arrays.namespace(self.coef), self.coef, []
        for sample, residuals in zip(self.samples, self.pooled_residuals, strict=True):
            pairs = sample.adjusted(coef.dtype).rows.beside(residuals)
            responses.append(xp.concat([r + X @ coef.mT for X, r in pairs], axis=-2))
        return PooledFit(..., self.samples, responses, coef, None)

    def noise(self) -> list[Array]:
        return self.pooled_residuals

    def rows(self) -> HeldRows | SourceRows:
        factor, norm = self.fit.factor, self.block.norm
        xp, inverse = arrays.namespace(norm), linalg.inverse_lengths(norm**2)[..., None, :]
        # A scale for each response's design makes X as long a batch as the responses are.
        scale = xp.broadcast_to(factor.scale, (*norm.shape[:-1], factor.scale.shape[-1]))
        scaling = Scaling(scale, factor.constraints, norm.dtype, None)
        given = [r * inverse for r in self.pooled_residuals]
        return rows_of(self.samples, self.fit, scaling, None, given)


@arrays.compiled()
def _cross(chunk: Array, residuals: Array) -> tuple[Array, Array]:
    """r'X and |r|^2, with one row a response."""
    xp = arrays.namespace(chunk)
    return linalg.transposed(residuals) @ chunk, xp.sum(residuals * residuals, axis=-2)


@arrays.compiled()
def _less_fit(chunk: Array, residuals: Array, coef: Array) -> Array:
    return residuals - chunk @ coef.mT


@arrays.compiled()
def _carried(factor: _factor.Factor, Wz: Array, coef: Array, weights: Array) -> tuple[Array, Array]:
    """Weighted sums of the squared coefficients, and the largest squared cosine."""
    xp = arrays.namespace(Wz)
    return coef**2 @ weights, xp.max(Wz**2 / factor.h[..., None, :], axis=-1)


def fitted(
    factorisation: Factorisation,
    designs: Sequence[Sample],
    responses: Sequence[Sample],
    sigma: Host | None,
) -> tuple[ResponseSketches, float]:
    """The sketches from the pooled fit, and the error in t that the fit itself may add."""
    factor, dtype, columns = factorisation.factor, factorisation.dtype, factorisation.columns
    xp, eps = arrays.namespace(factor.h), arrays.epsilon(dtype)
    rows, adjusted = [X.adjusted(dtype) for X in designs], [y.adjusted(dtype) for y in responses]
    residuals = [y.whole() for y in adjusted]

    def products() -> tuple[list[Array], list[Array]]:
        each = [[_cross(*pair) for pair in X.rows.beside(residuals[i])] for i, X in enumerate(rows)]
        rX, rr = ([total(chunk[part] for chunk in sample) for sample in each] for part in (0, 1))
        return rX, rr

    rX, rr = products()
    totals = [Gram(s, y.mean, y.explained, y.fitted) for s, y in zip(rr, adjusted, strict=True)]
    # The residual itself is formed: y'y less the fit would cancel when the coefficients are dense.
    steps = []
    for _ in range(1 if factorisation.route.startswith("cholesky") else _QR_REFINEMENTS):
        steps.append(_factor.coefficients(factor, *rX))
        for i, X in enumerate(rows):
            parts = [_less_fit(*pair, steps[-1]) for pair in X.rows.beside(residuals[i])]
            residuals[i] = parts[0] if len(parts) == 1 else xp.concat(parts, axis=-2)
        rX, rr = products()
    block = _sketches.of_responses(factor, rX[0], rX[1], rr[0] + rr[1])

    y, coef = describe(responses, totals, scan=False), total(steps)
    weights = np.stack([columns.length * columns.noise, columns.length], axis=-1) ** 2
    carried, cosine, norm = arrays.fetch(
        *_carried(factor, block.Wz, coef, arrays.to_device(weights, block.norm)), block.norm
    )
    exact = ~y.used | ~(norm**2 > carried[..., 0] + (y.noise * y.length) ** 2)
    errors = _FIT_ROUNDINGS * eps * np.sqrt(carried[..., 1] + y.length**2) / norm
    errors += _COSINE_ROUNDINGS * eps * np.sqrt(columns.m) / np.maximum(1 - cosine, eps) ** 1.5
    errors = np.where(cosine > _OVERWHELMING, np.minimum(errors, HARMFUL / 2), errors)
    error = float(np.max(errors[~exact], initial=0))
    factorisation = replace(factorisation, error_in_t=max(error, factorisation.error_in_t))
    return ResponseSketches(
        factorisation, designs, False, sigma, block, residuals, rr, exact, coef
    ), error
