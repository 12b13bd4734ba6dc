"""Gathering a torch layer's activations while its model runs as it always does."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import Any

from .._backend import arrays
from .._backend.arrays import Array
from .._data.moments import Moments
from .._validate import choice

_POOLS = ("mean", "first", "last")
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


class Watch:
    """What ``watch`` returns. It listens from ``with`` to the end of that block."""

    def __init__(self, layer: Any, pool: Any, model: Any, into: Moments | None) -> None:
        self._layer, self._pool, self._model, self._into = layer, pool, model, into
        self._batches: list[Array] = []
        self._hooks: list[Any] = []
        self._mask: Array = None
        self._tokens_first = _tokens_first(layer, model)

    def __enter__(self) -> Watch:
        self._hooks += [
            self._model.register_forward_pre_hook(self._see_mask, with_kwargs=True),
            self._layer.register_forward_hook(self._see_output),
        ]
        return self

    def __exit__(self, *_: object) -> None:
        while self._hooks:
            self._hooks.pop().remove()

    def _see_mask(self, module: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> None:
        named = dict(zip(inspect.signature(module.forward).parameters, args, strict=False))
        named |= keywords
        padding = named.get("src_key_padding_mask", named.get("key_padding_mask"))
        self._mask = named.get("attention_mask") if padding is None else padding == 0

    def _pooled(self, x: Array) -> Array:
        if callable(self._pool):
            return self._pool(x)
        if x.ndim == 2:
            return x
        if x.ndim != 3 or self._pool is None:
            raise ValueError(
                f"The layer gives shape {tuple(x.shape)}, and one row an input is needed. For "
                f"(batch, tokens, hidden), give pool= one of {_POOLS}; for others, a function."
            )
        x = x.transpose(0, 1) if self._tokens_first else x
        mask = self._mask
        if x.is_nested:  # TransformerEncoder's fast path has taken the padding out
            mask, x = ~x.to_padded_tensor(math.nan)[..., 0].isnan(), x.to_padded_tensor(0)
        mask = x.new_ones(x.shape[:2]) if mask is None else mask
        if mask.shape != x.shape[:2]:
            raise ValueError(
                "The attention_mask does not say which tokens are padding. Pass the whole model, "
                "which is given the tokenizer's mask: watch(layer, model=model)."
            )
        real = (mask != 0).to(x.device)
        place = real.cumsum(dim=1)
        chosen = (
            real & {"mean": real, "first": place == 1, "last": place == place[:, -1:]}[self._pool]
        )
        return (x / chosen.sum(dim=1)[:, None, None]).where(chosen[..., None], 0).sum(dim=1)

    def _see_output(self, module: Any, args: Any, output: Any) -> None:
        """It returns nothing: whatever a hook returns takes the place of the output."""
        rows = self._pooled((output if arrays.is_array(output) else output[0]).detach())
        if self._into is None:
            self._batches.append(rows.clone())  # a later layer may work in place
        else:
            self._into.update(rows)

    @property
    def rows(self) -> Array:
        """One row for each input seen, on the layer's device."""
        if not self._batches:
            raise ValueError("No rows were kept. Run the model inside `with`, and without into=.")
        return arrays.namespace(self._batches[0]).concat(self._batches)


def watch(
    layer: Any,
    *,
    pool: str | Callable[[Array], Array] | None = None,
    model: Any = None,
    into: Moments | None = None,
) -> Watch:
    """Gather a torch layer's outputs inside a ``with`` block, and leave them as they are.

    Parameters
    ----------
    pool
        For outputs of shape (batch, tokens, hidden): "mean", "first" or "last". Or a function
        from any output to one row an input.
    model
        The module that is called with ``attention_mask``, or with torch's
        ``src_key_padding_mask``, so that padding is left out.
    into
        ``Moments`` to update, in place of keeping ``.rows``.

    Returns
    -------
    Watch
        A context manager, whose ``rows`` has one row for each input seen.
    """
    if not hasattr(layer, "register_forward_hook"):
        raise TypeError(f"watch takes a torch module, not a {type(layer).__name__}.")
    if not callable(pool):
        choice("pool", pool, (None, *_POOLS))
    return Watch(layer, pool, layer if model is None else model, into)
