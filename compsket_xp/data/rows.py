"""The rows of all groups, in memory or in storage. Every pass over them is `reduce` or `sums`.

A step or a term is a pure function of one block, so statistical code never sees where the rows
are. Arguments that are given `by_group` have a first axis with one entry for each group.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import Any, NamedTuple

from ..backend.arrays import Array, compiled, jit, namespace
from ..backend.linalg import turned
from .group import Group
from .storage import matrices, source
from .storage.source import Source

Terms = tuple[Array, ...]
Merge = Callable[[Terms, Terms], Terms]


class Block(NamedTuple):
    """Some rows of one group. They run along the last axis, so a feature is quick to pick."""

    features: Array  # (..., p, rows)
    design: Array  # (..., k, rows): the intercept and any covariates
    clipped: Array = None  # (..., p, rows): the features, as the score takes them
    residuals: Array = None  # (..., tests, rows): of some nodes once they are fitted, or responses


@compiled("center")
def block_of(matrix: Array, covariates: Array, *, center: bool) -> Block:
    """From (..., rows, p) features, and any (..., rows, k) covariates.

    The covariates must be orthonormal over the whole group, but for columns of zeros. Without an
    intercept, a column of zeros stands in its place.
    """
    xp, features = namespace(matrix), turned(matrix)
    design = xp.full_like(features[..., :1, :], float(center))
    if covariates is None:
        return Block(features, design)
    shape = (*features.shape[:-2], covariates.shape[-1], features.shape[-1])
    covariates = xp.broadcast_to(xp.astype(covariates.mT, features.dtype), shape)
    return Block(features, xp.concat([design, covariates], axis=-2))


class _Call(NamedTuple):
    function: Callable[..., Any]
    arguments: Sequence[Array]
    by_group: Sequence[Array]

    def on(self, group: int, block: Block) -> Any:
        own = [values[group, ...] for values in self.by_group]
        return jit(block.features, self.function, (), ())(block, *self.arguments, *own)


class HeldRows(NamedTuple):
    """Each group is one block on the device, and each step is done at once."""

    blocks: tuple[Block, ...]

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(block.features.shape[-1] for block in self.blocks)

    def map(
        self, step: Callable[..., Block], *arguments: Array, by_group: Sequence[Array] = ()
    ) -> "HeldRows":
        call = _Call(step, arguments, by_group)
        return HeldRows(tuple(call.on(group, block) for group, block in enumerate(self.blocks)))

    def reduce(
        self,
        terms: Callable[..., Terms],
        merge: Merge,
        *arguments: Array,
        by_group: Sequence[Array] = (),
    ) -> list[Terms]:
        return [
            terms(block, *arguments, *(values[group, ...] for values in by_group))
            for group, block in enumerate(self.blocks)
        ]


@dataclass(frozen=True)
class StoredRows:
    """Blocks that are read again for each pass. The steps are done as they are read.

    `read(function, merge)` is the storage's own reduction. For each group, it merges
    `function(group, block)` over all blocks, wherever those are.
    """

    counts: tuple[int, ...]
    read: Callable[[Callable[[int, Block], Terms], Merge], list[Terms]]
    steps: tuple[_Call, ...] = ()

    def map(
        self, step: Callable[..., Block], *arguments: Array, by_group: Sequence[Array] = ()
    ) -> "StoredRows":
        return replace(self, steps=(*self.steps, _Call(step, arguments, by_group)))

    def reduce(
        self,
        terms: Callable[..., Terms],
        merge: Merge,
        *arguments: Array,
        by_group: Sequence[Array] = (),
    ) -> list[Terms]:
        return self.read(partial(_in_turn, (*self.steps, _Call(terms, arguments, by_group))), merge)


Rows = HeldRows | StoredRows


def held(rows: Rows) -> tuple[Block, ...]:
    """Each group's one block, for work that mixes the rows of all groups."""
    assert isinstance(rows, HeldRows)
    return rows.blocks


def _in_turn(calls: Sequence[_Call], group: int, block: Block) -> Any:
    for call in calls:
        block = call.on(group, block)
    return block


def added(first: Terms, second: Terms) -> Terms:
    return tuple(map(add, first, second))


def sums(
    rows: Rows, terms: Callable[..., Terms], *arguments: Array, by_group: Sequence[Array] = ()
) -> Terms:
    """Add up each array that `terms` returns, with the groups on a new first axis."""
    each_group = rows.reduce(terms, added, *arguments, by_group=by_group)
    xp = namespace(each_group[0][0])
    return tuple(xp.stack(totals) for totals in zip(*each_group, strict=True))


def rows_of(groups: Sequence[Group], height: int | None, responses: Sequence[Array] = ()) -> Rows:
    """The groups' rows, in blocks of this height or else held. `responses` are (..., rows, q)."""
    bases = [None if own.covariates is None else own.covariate_basis().columns for own in groups]
    as_block = partial(_as_block, bases, responses, groups[0].center)
    if height is None:
        each = enumerate(groups)
        return HeldRows(
            tuple(as_block(i, slice(0, own.count), _whole(own.rows)) for i, own in each)
        )
    sources = [own.rows.in_blocks(height) for own in groups]
    return StoredRows(tuple(own.count for own in groups), partial(_read, sources, as_block))


def _as_block(
    bases: Sequence[Array], responses: Sequence[Array], center: bool, group: int, cut: slice, X: Any
) -> Block:
    covariates = None if bases[group] is None else matrices.cut_rows(bases[group], cut)
    block = block_of(X, covariates, center=center)
    if not responses:
        return block
    return block._replace(residuals=turned(matrices.cut_rows(responses[group], cut)))


def _on_block(
    function: Callable[[int, Block], Terms], as_block: Any, group: int, cut: slice, X: Any
) -> Terms:
    return function(group, as_block(group, cut, X))


def _read(
    sources: Sequence[Source], as_block: Any, function: Callable[[int, Block], Terms], merge: Merge
) -> list[Terms]:
    return source.reduce(sources, partial(_on_block, function, as_block), merge)


def _whole(rows: Source) -> Array:
    return rows.dense() if rows.values is None or rows.is_sparse else matrices.dense(rows.values)
