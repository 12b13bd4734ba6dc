"""The sketches of a single test: responses on two designs, with no n x n matrix."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..backend import arrays, linalg
from ..backend.arrays import Array, Host
from ..backend.linalg import total
from ..data import screening
from ..data.columns import describe
from ..data.group import Gram, Group
from ..data.samples import Samples
from . import factors, sketching
from .factorisation import HARMFUL, TOLERANCE, Factorisation
from .factoriser import Factoriser
from .factors import Factor
from .residuals import PooledFit, ResidualRows
from .scores import Scores, scores_of
from .sketching import Block

_QR_REFINEMENTS = 3  # each wins back about as many digits as the condition number costs
# Roundings that reach t from the fit's cancellation, and from that in 1 - cosine^2.
_FIT_ROUNDINGS, _COSINE_ROUNDINGS = 16, 4
_OVERWHELMING = 0.999  # a squared cosine above this is a t of hundreds: its error changes nothing


def sketch_responses(
    samples: Samples, sigma: Host | None = None, uses_t: bool = True
) -> "ResponseSketches":
    """Of prepared samples, whose designs (..., n, p) and responses (..., n, q) have as many axes.

    Without `uses_t`, the answer depends on the columns only through their span. A column is then
    set aside for each constraint.
    """
    widest, height = arrays.widest(samples.like), samples.room.block_height()
    groups = screening.with_products(samples, samples.groups)
    designs = [replace(X, retain=True).in_blocks(height) for X in groups]
    factoriser = Factoriser(designs, samples.room.height_of_fit, False, fewest_rows(sigma, uses_t))
    factorise = partial(factoriser, known=samples.constraints, search=uses_t)
    sketches, error = _fitted(factorise(samples.work_dtype), designs, samples.responses, sigma)
    is_doubtful = error > TOLERANCE["float32"] or sketches.exact.any()
    if is_doubtful and sketches.fit.dtype != widest:
        return _fitted(factorise(widest), designs, samples.responses, sigma)[0]
    return sketches


def fewest_rows(sigma: Any, uses_t: bool) -> int:
    """That a sketch must have. A t takes one for its sigma."""
    return 2 if uses_t and sigma is None else 1


@dataclass(frozen=True)
class ResponseSketches:
    """`Sketches` says what the first members and the methods are."""

    fit: Factorisation
    groups: Sequence[Group]  # the designs, as they were fitted
    sigma: Host | None
    block: Block
    pooled_residuals: list[Array]  # (..., n, q), for each group
    squares: list[Array]  # their sums of squares
    exact: Host  # nothing but rounding noise is left of the response
    coef: Array  # (..., q, p), of the pooled fit

    @property
    def m(self) -> Host:
        return self.fit.columns.m

    def blocks(self) -> Iterator[tuple[Block, Array | None]]:
        sigma = None if self.sigma is None else arrays.to_device(self.sigma, self.block.norm)
        yield self.block, sigma

    def by_test(self, values: Host) -> Host:
        return np.where(self.exact, np.nan, values)

    @cached_property
    def scores(self) -> Scores:
        return scores_of(self)[0]

    def sizes(self) -> Scores:
        return self.scores

    def pooled_fit(self, tests: Host) -> PooledFit:
        """That of all tests, whichever are asked for."""
        xp, coef, responses = arrays.namespace(self.coef), self.coef, []
        for group, residuals in zip(self.groups, self.pooled_residuals, strict=True):
            pairs = group.adjusted(coef.dtype).rows.beside(residuals)
            responses.append(xp.concat([r + X @ coef.mT for X, r in pairs], axis=-2))
        return PooledFit(..., self.groups, responses, coef, None)

    @property
    def unit_residuals(self) -> list[Array]:
        inverse = linalg.inverse_lengths(self.block.norm**2)[..., None, :]
        return [residuals * inverse for residuals in self.pooled_residuals]

    def rows(self) -> ResidualRows:
        # A scale for each response's design makes X as long a batch as the responses are.
        xp, shape = arrays.namespace(self.coef), (*self.block.norm.shape[:-1], self.fit.width)
        scale = xp.broadcast_to(self.fit.factor.scale, shape)
        return ResidualRows.of(self.fit, self.groups, scale, given=self.unit_residuals)


@arrays.compiled()
def _cross(chunk: Array, residuals: Array) -> tuple[Array, Array]:
    """r'X and |r|^2, with one row a response."""
    xp = arrays.namespace(chunk)
    return linalg.transposed(residuals) @ chunk, xp.sum(residuals * residuals, axis=-2)


@arrays.compiled()
def _less_fit(chunk: Array, residuals: Array, coef: Array) -> Array:
    return residuals - chunk @ coef.mT


@arrays.compiled()
def _carried(factor: Factor, Wz: Array, coef: Array, weights: Array) -> tuple[Array, Array]:
    """Weighted sums of the squared coefficients, and the largest squared cosine."""
    xp = arrays.namespace(Wz)
    return coef**2 @ weights, xp.max(Wz**2 / factor.h[..., None, :], axis=-1)


def _fitted(
    factorisation: Factorisation,
    designs: Sequence[Group],
    responses: Sequence[Group],
    sigma: Host | None,
) -> tuple[ResponseSketches, float]:
    """The sketches from the pooled fit, and the error in t that the fit itself may add."""
    factor, dtype, columns = factorisation.factor, factorisation.dtype, factorisation.columns
    xp, eps = arrays.namespace(factor.h), arrays.epsilon(dtype)
    rows, adjusted = [X.adjusted(dtype) for X in designs], [y.adjusted(dtype) for y in responses]
    residuals = [y.whole() for y in adjusted]

    def products() -> tuple[list[Array], list[Array]]:
        each = [[_cross(*pair) for pair in X.rows.beside(residuals[i])] for i, X in enumerate(rows)]
        rX, rr = ([total(chunk[part] for chunk in group) for group in each] for part in (0, 1))
        return rX, rr

    rX, rr = products()
    totals = [Gram(s, y.mean, y.explained, y.fitted) for s, y in zip(rr, adjusted, strict=True)]
    # The residual itself is formed: y'y less the fit would cancel when the coefficients are dense.
    steps = []
    for _ in range(1 if factorisation.route.startswith("cholesky") else _QR_REFINEMENTS):
        steps.append(factors.coefficients(factor, *rX))
        for i, X in enumerate(rows):
            parts = [_less_fit(*pair, steps[-1]) for pair in X.rows.beside(residuals[i])]
            residuals[i] = parts[0] if len(parts) == 1 else xp.concat(parts, axis=-2)
        rX, rr = products()
    block = sketching.of_responses(factor, rX[0], rX[1], rr[0] + rr[1])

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
    sketches = ResponseSketches(factorisation, designs, sigma, block, residuals, rr, exact, coef)
    return sketches, error
