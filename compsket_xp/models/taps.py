"""The rows that one layer gives, pass by pass."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._validate import choice
from ..backend import arrays
from ..backend.arrays import Array
from ..data.moments import Moments
from . import layouts, masks, passes
from .passes import Output, Pass

POOLS = ("mean", "max", "first", "last", "tokens")
Pool = str | Callable[[Any], Array] | None


def check_pool(pool: Any) -> None:
    if not callable(pool):
        choice("pool", pool, (None, *POOLS))


class Kept(NamedTuple):
    """A copy of an output, since a later layer may work in place."""

    x: Array
    form: Any = None  # the shape and the strides that it had
    real: Array = None  # its real tokens, if it says so itself


def keep(pool: Pool, output: Any) -> Kept:
    x = passes.first_tensor(output)
    if callable(pool):
        rows = pool(x.detach() if masks.is_tensor(x) else output if x is None else x)
        if not masks.is_tensor(rows) or rows.ndim != 2:
            got = f"shape {tuple(rows.shape)}" if masks.is_tensor(rows) else type(rows).__name__
            raise ValueError(
                f"The function in pool= must give a tensor of rows by units; got {got}."
            )
        return Kept(rows.detach().clone())
    if x is None:
        raise ValueError(
            f"The layer gives a {type(output).__name__}. Give pool= a function from that to rows."
        )
    if (padded := layouts.without_padding(x)) is not None:
        return Kept(padded[0].detach(), real=padded[1])
    return Kept(x.detach().clone(), passes.form(x))


def _pooled(x: Array, real: Array, pool: str) -> Array:
    """From (inputs, tokens, units), and which of the tokens are real."""
    if pool == "tokens":
        return x[real]
    if pool == "max":
        return x.where(real[..., None], -math.inf).amax(dim=1)
    place = real.cumsum(dim=1)
    chosen = real & {"mean": real, "first": place == 1, "last": place == place[:, -1:]}[pool]
    return (x / chosen.sum(dim=1)[:, None, None]).where(chosen[..., None], 0).sum(dim=1)


class Seen(NamedTuple):
    """One layer's output in one pass."""

    rows: Array
    x: Array  # the same as the rows, or (inputs, tokens, units) before pooling
    real: Array | None = None  # which of those tokens are no padding

    @property
    def values(self) -> Array:
        """All that the layer gave, but for padding."""
        return self.x if self.real is None else self.x[self.real]


@dataclass
class Tap:
    layer: Any
    pool: Pool
    into: Moments | None = None
    layout: layouts.Layout = field(default_factory=layouts.Layout)
    batches: list[Array] = field(default_factory=list)
    counts: list[Array] = field(default_factory=list)  # the rows that each input gave

    def _seen(self, seen: Output, now: Pass) -> Seen:
        (x, _, real), pool, was_flat = seen.value, self.pool, seen.value.x.ndim == 2
        if callable(pool):
            return Seen(x, x)
        if was_flat and (x := self.layout.flat(x, seen, now, pool is not None)).ndim == 2:
            return Seen(x, x)
        if pool is None or x.ndim < 2:
            raise ValueError(
                f"The layer gives shape {tuple(x.shape)}, and rows are needed. For tokens or "
                f"images, give pool= one of {POOLS}; for others, a function."
            )
        if real is None:
            x, real = self.layout.tokens(x, seen, now, was_flat)
        return Seen(_pooled(x, real, pool), x, real)

    def of_pass(self, now: Pass) -> Seen | None:
        """None if the layer did not run."""
        if len(outputs := now.outputs.get(id(self.layer), [])) > 1:
            raise ValueError(
                f"The layer ran {len(outputs)} times in one pass of the model, which reuses it, so "
                "its rows would mix several places. Watch a module that runs once, such as the "
                "block around it. To gather every call, pass the layer itself as model=."
            )
        return self._seen(outputs[0], now) if outputs else None

    def add(self, seen: Seen) -> None:
        if self.pool == "tokens" and seen.real is not None:
            self.counts.append(seen.real.sum(dim=1))
        if self.into is None:
            self.batches.append(seen.rows)
        else:
            self.into.update(seen.rows)

    def rows(self) -> Array:
        if not self.batches:
            raise ValueError(
                "No rows were kept. Run the model inside `with`, and without into=. If you did, "
                "it never calls this layer, or runs a compiled or scripted copy of it."
            )
        return arrays.namespace(self.batches[0]).concat(self.batches)

    def clusters(self) -> Array:
        if not self.counts:
            raise ValueError(
                'No tokens were seen. Run the model inside `with`, with pool="tokens".'
            )
        counts = arrays.namespace(self.counts[0]).concat(self.counts)
        return (counts.new_ones(len(counts)).cumsum(0) - 1).repeat_interleave(counts)
