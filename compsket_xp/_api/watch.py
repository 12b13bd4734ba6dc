"""Gathering a torch layer's activations while its model runs as it always does."""

from __future__ import annotations

import difflib
import inspect
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from .._backend import arrays
from .._backend.arrays import Array
from .._input.moments import Moments
from .._validate import choice, listing

_POOLS = ("mean", "max", "first", "last", "tokens")
# The attributes in which modules state their width, and the axis that it is then on.
_WIDTHS = {"out_channels": 1, "num_features": 1, "out_features": -1, "normalized_shape": -1}
_WIDTHS |= {"hidden_size": -1, "embedding_dim": -1}
_SEQUENCE_MODULES = tuple(
    f"torch.nn.modules.{name}" for name in ("rnn", "transformer", "activation")
)


def _tokens_first(layer: Any, model: Any) -> bool:
    """torch's own sequence layers give (tokens, batch, hidden), unless made with batch_first."""
    return any(
        not getattr(part, "batch_first", True)
        for owner in (layer, *model.modules())
        if type(owner).__module__ in _SEQUENCE_MODULES and layer in owner.modules()
        for part in owner.modules()
    )


def _channels_first(layer: Any, model: Any, shape: tuple[int, ...]) -> bool:
    """The last module, up to the layer's end, whose stated width fits the shape tells."""
    modules, own = list(model.modules()), list(layer.modules())
    for module in reversed(modules[: modules.index(layer)] + own if layer in modules else own):
        for name, axis in _WIDTHS.items():
            if getattr(module, name, None) in (shape[axis], (shape[axis],)):
                return axis == 1
    return len(shape) > 3


def _pooled(x: Array, real: Array, pool: str) -> Array:
    """From (batch, tokens, hidden), and which of the tokens are real."""
    if pool == "tokens":
        return x[real]
    if pool == "max":
        return x.where(real[..., None], -math.inf).amax(dim=1)
    place = real.cumsum(dim=1)
    chosen = real & {"mean": real, "first": place == 1, "last": place == place[:, -1:]}[pool]
    return (x / chosen.sum(dim=1)[:, None, None]).where(chosen[..., None], 0).sum(dim=1)


@dataclass
class _Tap:
    """One layer, and what it has given."""

    layer: Any
    model: Any
    into: Moments | None
    batches: list[Array] = field(default_factory=list)
    counts: list[Array] = field(default_factory=list)  # the rows that each input gave

    def tokens(self, x: Array, mask: Array) -> tuple[Array, Array]:
        """The output as (batch, tokens, hidden), and its real tokens. Pixels count as tokens."""
        if x.is_nested:  # TransformerEncoder's fast path has taken the padding out
            return x.to_padded_tensor(0), ~x.to_padded_tensor(math.nan)[..., 0].isnan()
        mask = mask if x.ndim == 3 else None
        if _tokens_first(self.layer, self.model):
            x = x.transpose(0, 1)
        elif _channels_first(self.layer, self.model, tuple(x.shape)):
            x = x.movedim(1, -1)
        x = x.flatten(1, -2)
        mask = x.new_ones(x.shape[:2]) if mask is None else mask
        if mask.shape != x.shape[:2]:
            raise ValueError(
                "The attention_mask does not say which tokens are padding. Pass the whole model, "
                "which is given the tokenizer's mask: watch(layer, model=model)."
            )
        return x, (mask != 0).to(x.device)

    def rows(self) -> Array:
        if not self.batches:
            raise ValueError("No rows were kept. Run the model inside `with`, and without into=.")
        return arrays.namespace(self.batches[0]).concat(self.batches)

    def clusters(self) -> Array:
        if not self.counts:
            raise ValueError(
                'No tokens were seen. Run the model inside `with`, with pool="tokens".'
            )
        counts = arrays.namespace(self.counts[0]).concat(self.counts)
        return (counts.new_ones(len(counts)).cumsum(0) - 1).repeat_interleave(counts)


class Watch:
    """What ``watch`` returns. It listens from ``with`` to the end of that block."""

    def __init__(self, taps: dict[Hashable, _Tap], pool: Any, several: bool) -> None:
        self._taps, self._pool, self._several = taps, pool, several
        self._hooks: list[Any] = []
        self._mask: Array = None

    def __enter__(self) -> Watch:
        for model in {tap.model for tap in self._taps.values()}:
            self._hooks.append(model.register_forward_pre_hook(self._see_mask, with_kwargs=True))
        for tap in self._taps.values():
            self._hooks.append(tap.layer.register_forward_hook(partial(self._see_output, tap)))
        return self

    def __exit__(self, *_: object) -> None:
        while self._hooks:
            self._hooks.pop().remove()

    def _see_mask(self, module: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> None:
        named = dict(zip(inspect.signature(module.forward).parameters, args, strict=False))
        named |= keywords
        padding = named.get("src_key_padding_mask", named.get("key_padding_mask"))
        self._mask = named.get("attention_mask") if padding is None else padding == 0

    def _see_output(self, tap: _Tap, module: Any, args: Any, output: Any) -> None:
        """It returns nothing: whatever a hook returns takes the place of the output."""
        x = (output if arrays.is_array(output) else output[0]).detach()
        if callable(self._pool):
            x = self._pool(x)
        elif x.ndim > 2 and self._pool:
            x, real = tap.tokens(x, self._mask)
            x = _pooled(x, real, self._pool)
            tap.counts += [real.sum(dim=1)] if self._pool == "tokens" else []
        elif x.ndim != 2:
            raise ValueError(
                f"The layer gives shape {tuple(x.shape)}, and rows are needed. For tokens or "
                f"images, give pool= one of {_POOLS}; for others, a function."
            )
        if tap.into is None:
            tap.batches.append(x.clone())  # a later layer may work in place
        else:
            tap.into.update(x)

    def _each(self, get: Callable[[_Tap], Array]) -> Any:
        found = {name: get(tap) for name, tap in self._taps.items()}
        return found if self._several else found[None]

    @property
    def rows(self) -> Any:
        """One row for each input seen, or each token, on the layer's device."""
        return self._each(_Tap.rows)

    @property
    def clusters(self) -> Any:
        """With ``pool="tokens"``: the number of each row's text or image, for ``clusters=``."""
        return self._each(_Tap.clusters)


def _module(layer: Any, model: Any) -> Any:
    if isinstance(layer, str):
        if model is None:
            raise ValueError(f'To watch a layer by name, pass its model: watch("{layer}", model=).')
        named = dict(model.named_modules(remove_duplicate=False))
        if layer not in named:
            near = difflib.get_close_matches(layer, named, cutoff=0)
            raise ValueError(f"The model has no layer {layer!r}. The nearest are {listing(near)}.")
        layer = named[layer]
    if not hasattr(layer, "register_forward_hook"):
        raise TypeError(f"watch takes a torch module or its name, not a {type(layer).__name__}.")
    return layer


def watch(
    layer: Any,
    *,
    pool: str | Callable[[Array], Array] | None = None,
    model: Any = None,
    into: Moments | Mapping[Hashable, Moments] | None = None,
) -> Watch:
    """Gather a torch layer's outputs inside a ``with`` block, and leave them as they are.

    Parameters
    ----------
    layer
        A module, or its name in ``model``. Or several: a list of them, or a dict that names them.
        ``rows`` and ``clusters`` are then dicts, by name or else by place in the list.
    pool
        For outputs with tokens or pixels: "mean", "max", "first" or "last" gives one row an
        input, and "tokens" one row for each token or pixel. Or a function from any output to rows.
    model
        The module that is called with ``attention_mask``, or with torch's
        ``src_key_padding_mask``, so that padding is left out.
    into
        ``Moments`` to update, in place of keeping ``rows``. For several layers, a dict of them.

    Returns
    -------
    Watch
        A context manager, with ``rows`` and, for tokens, ``clusters``.

    Raises
    ------
    ValueError, TypeError
        If a layer is not found, or its output cannot be made into rows.

    Examples
    --------
    >>> import torch
    >>> model = torch.nn.Sequential(torch.nn.Conv2d(3, 8, 3), torch.nn.Conv2d(8, 4, 3))
    >>> with watch(["0", "1"], pool="mean", model=model) as seen:
    ...     _ = model(torch.randn(5, 3, 16, 16))
    >>> {name: tuple(rows.shape) for name, rows in seen.rows.items()}
    {'0': (5, 8), '1': (5, 4)}
    """
    if not callable(pool):
        choice("pool", pool, (None, *_POOLS))
    if isinstance(layer, list | tuple) or type(layer).__name__ == "ModuleList":
        layer = {own if isinstance(own, str) else i: own for i, own in enumerate(layer)}
    several, taps = isinstance(layer, Mapping), {}
    sums: Any = into if several else {None: into}
    if several and into is not None and not (isinstance(into, Mapping) and {*into} == {*layer}):
        raise ValueError(f"into must be a dict of Moments, with the keys {listing(layer)}.")
    for name, own in (layer if several else {None: layer}).items():
        own = _module(own, model)
        taps[name] = _Tap(own, own if model is None else model, sums and sums[name])
    return Watch(taps, pool, several)
