"""The sketches of a scan, in which each node is regressed on all other features."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..backend import arrays, linalg
from ..backend.arrays import Array, DType, Host
from ..data import cells, resolution, screening
from ..data.checks import TooFewRows
from ..data.columns import OK
from ..data.group import Group
from ..data.samples import Samples
from ..data.storage import source
from . import sketching
from .constraints import project_rows
from .factorisation import LARGE, Factorisation
from .factoriser import Factoriser
from .factors import Factor
from .residuals import PooledFit, ResidualRows, terms_dtype
from .scores import Scores
from .sketching import Block


def sketch_nodes(
    samples: Samples, sigma: Host | None = None, is_rough: bool = False
) -> "NodeSketches":
    """Of prepared samples. A rough one serves only beside the robust score, and prefers float32."""
    groups, free = _as_one(samples) if samples.modifier else (samples.groups, None)
    groups, dtype = screening.with_products(samples, groups), samples.work_dtype
    if is_rough and sum(samples.counts) * samples.width**2 >= LARGE and _fits_float32(samples):
        dtype = arrays.namespace(samples.like).float32
    fit = factoriser(samples, groups)(dtype, samples.constraints)
    if free is not None:
        each = tuple(free[:, None])
        fit = replace(fit, columns=replace(fit.columns, free=each), residual_dof=each)
        groups = samples.groups
    return NodeSketches(fit, groups, sigma, *samples.nodes_in_play())


def sketch_if_rows_allow(samples: Samples) -> "NodeSketches | None":
    try:
        return None if samples.is_wide else sketch_nodes(samples, is_rough=True)
    except TooFewRows:  # covariates took the rows that were to spare
        return None


def factoriser(samples: Samples, groups: Sequence[Group]) -> Factoriser:
    room = replace(samples.room, others=[*samples.room.others, *groups])
    return Factoriser(groups, room.height_of_fit, scan=True)


def without_dependent_columns(samples: Samples) -> Samples:
    """Before a transform. Ranks would hide an exact dependence, and turn it into a difference."""
    factorise = factoriser(samples, samples.groups)
    if columns := _fits_float32(samples) and factorise.plainly_independent(samples.work_dtype):
        return samples.set_aside(columns.status)
    fit = factorise(samples.work_dtype, samples.constraints)
    return replace(samples, constraints=fit.constraints).set_aside(fit.columns.status)


def _fits_float32(samples: Samples) -> bool:
    """Whether the values lie within the range of float32, and can be centred in it."""
    if not samples.extents:
        return False
    return arrays.is_narrow(resolution.safe_dtype(np.dtype("f4"), np.empty(0), samples.extents))


def _as_one(samples: Samples) -> tuple[list[Group], Host]:
    """The residuals of a modifier's groups as one group, and each one's degrees of freedom."""
    rows, ranks = cells.residuals(samples.groups, samples.work_dtype, samples.room)
    free = np.array([own.count - own.center - own.spent for own in samples.groups]) - ranks
    if free.min() < 1:
        raise TooFewRows("Too few rows: the covariates fit a group exactly. Use fewer.")
    eps, spent = max(own.spacing for own in samples.groups), round(sum(samples.counts) - free.sum())
    return [Group(source.concat(rows), False, eps=eps, spent=spent)], free


@arrays.compiled("dtype", "every")
def _residual_weights(factor: Factor, nodes: Array, *, dtype: DType, every: bool = False) -> Array:
    """One row a node: X times it is that node's unit residual. ``every``: all nodes, in order."""
    xp = arrays.namespace(nodes)
    U = xp.astype(factor.U, dtype, copy=False)
    weights = linalg.upper_syrk(U) if every else xp.take(U, nodes, axis=0) @ U.mT
    weights /= xp.astype(xp.sqrt(xp.take(factor.inflation, nodes)), dtype)[:, None]
    return weights


@dataclass(frozen=True)
class NodeSketches:
    """`Sketches` says what its members are."""

    fit: Factorisation
    groups: Sequence[Group]  # as they were fitted
    sigma: Host | None
    in_play: Host  # for each test
    nodes: Host  # the columns of those that are

    @property
    def m(self) -> Host:
        """A node is not among its own predictors, which leaves its sketch one more row."""
        return self.fit.columns.m + 1

    def _cuts(self) -> list[tuple[slice, int]]:
        """Slices of the nodes, each with a column below which its rows of U are zero."""
        count, width, height = len(self.nodes), self.fit.width, self.fit.block_height
        if count == width and height is None and linalg.has_triangular_product(self.fit.factor.U):
            return [(slice(None), 0)]
        cuts = linalg.pieces(count, min(height or width, linalg.panels(width)[0].stop))
        if count <= width // 2 or np.any(np.diff(self.nodes) < 0):
            return [(cut, 0) for cut in cuts]
        starts = np.array([panel.start for panel in linalg.panels(width)])
        return [(cut, int(starts[starts <= self.nodes[cut][0]][-1])) for cut in cuts]

    def blocks(self) -> Iterator[tuple[Block, Array | None]]:
        factor, (cuts, starts) = self.fit.factor, zip(*self._cuts(), strict=True)
        nodes = arrays.send_parts(self.nodes.astype(arrays.index_dtype(factor.h)), cuts, factor.h)
        sigmas = [None] * len(cuts)
        if self.sigma is not None:
            sigmas = arrays.send_parts(self.sigma[self.in_play], cuts, factor.h)
        for own, start, sigma in zip(nodes, starts, sigmas, strict=True):
            yield sketching.of_nodes(factor, own, self.fit.H_for(0), start=start), sigma

    def by_test(self, values: Host) -> Host:
        is_made = (self.fit.columns.status[..., self.nodes] == OK) & (self.m > 1)
        placed = np.full((*values.shape[:-1], len(self.in_play)), np.nan)
        placed[..., self.in_play] = np.where(is_made, values, np.nan)
        return placed

    @cached_property
    def _index(self) -> Array:
        return arrays.indices(self.nodes, self.fit.factor.h)

    def sizes(self) -> Scores:
        """The scores, for a method that has no use for their f^2."""
        norm, p = arrays.fetch(*sketching.node_sizes(self.fit.factor, self._index))
        f2, norm, p = (self.by_test(np.where(p > 0, x, np.nan)) for x in (np.nan, norm, p))
        return Scores(f2, norm, p, self.m, self.sigma, arrays.epsilon(self.fit.dtype))

    def pooled_fit(self, tests: Host) -> PooledFit:
        factor, xp = self.fit.factor, arrays.namespace(self.fit.factor.h)
        nodes = arrays.indices(self.nodes[np.cumsum(self.in_play)[tests] - 1], factor.h)
        weights = _residual_weights(factor, nodes, dtype=factor.U.dtype)
        coef = project_rows(weights, factor.constraints) * factor.scale
        zeros = [xp.broadcast_to(0 * coef[:, 0], (own.count, len(tests))) for own in self.groups]
        return PooledFit(tests, self.groups, zeros, coef, nodes)

    def rows(self) -> ResidualRows:
        dtype = terms_dtype(self.fit, sum(group.count for group in self.groups))
        is_every = np.array_equal(self.nodes, np.arange(self.fit.width))
        weights = _residual_weights(self.fit.factor, self._index, dtype=dtype, every=is_every)
        return ResidualRows.of(
            self.fit, self.groups, self.fit.factor.scale, nodes=self.nodes, weights=weights
        )
