"""Gathering a torch layer's activations while its model runs as it always does."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

from .._validate import listing
from ..backend.arrays import Array
from ..data.moments import Moments
from ..models import names, taps
from ..models.passes import Listener, Pass
from ..models.taps import Tap, check_pool


class Watch:
    """What ``watch`` returns. It listens from ``with`` to the end of that block."""

    def __init__(self, each: dict[Hashable, Tap], pool: Any, model: Any, several: bool) -> None:
        self._taps, self._several, self._open = each, several, contextlib.ExitStack()
        layers = [tap.layer for tap in each.values()]
        self._listener = Listener(layers, model, partial(taps.keep, pool), self._add)

    def __enter__(self) -> Watch:
        self._open.enter_context(self._listener.listening())
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    def _add(self, now: Pass) -> None:
        """A pass that is refused for one layer adds to none, so that their rows stay in step."""
        found = []
        for name, tap in self._taps.items():
            try:
                found.append((tap, tap.of_pass(now)))
            except ValueError as error:
                raise ValueError(f"{name}: {error}" if self._several else str(error)) from None
        for tap, seen in found:
            if seen is not None:
                tap.add(seen)

    def _each(self, get: Callable[[Tap], Array]) -> Any:
        found = {name: get(tap) for name, tap in self._taps.items()}
        return found if self._several else found[None]

    @property
    def rows(self) -> Any:
        """One row for each input or token, on the layer's device, in the order in which the model
        ran them. ``SentenceTransformer.encode`` runs its longest texts first."""
        return self._each(Tap.rows)

    @property
    def clusters(self) -> Any:
        """With ``pool="tokens"``: the number of each row's text or image, for ``clusters=``."""
        return self._each(Tap.clusters)


def _by_name(layer: Any, model: Any) -> Any:
    """A list of layers, or a pattern of names, as a dict. Anything else stays as it is."""
    if isinstance(layer, str) and model is not None:
        found = names.matching(model, layer)
        return layer if layer in found else found
    if not isinstance(layer, list | tuple) and type(layer).__name__ != "ModuleList":
        return layer
    layers: dict[Hashable, Any] = {}
    for place, entry in enumerate(layer):
        if isinstance(entry, str) and model is not None:
            layers.update(names.matching(model, entry).items())
        else:
            layers[place] = entry
    return layers


def _module(layer: Any, model: Any) -> Any:
    if isinstance(layer, str):
        if model is None:
            raise ValueError(f'To watch a layer by name, pass its model: watch("{layer}", model=).')
        if len(found := names.matching(model, layer)) > 1:
            raise ValueError(f"{layer!r} names several layers. List them: {listing(found)}.")
        (layer,) = found.values()
    if not hasattr(layer, "register_forward_hook"):
        raise TypeError(f"watch takes a torch module or its name, not a {type(layer).__name__}.")
    names.require_module(layer, "The layer")
    return names.unwrapped(layer)


def watch(
    layer: Any,
    *,
    pool: str | Callable[[Array], Array] | None = None,
    model: Any = None,
    into: Moments | Mapping[Hashable, Moments] | None = None,
) -> Watch:
    """Gather a torch layer's outputs inside a ``with`` block, and leave them as they are.

    Each pass is checked against the number of its inputs and its mask, and the layer must run once
    in it. Where that does not settle which axis is which, it refuses and says what to pass. A
    compiled model runs uncompiled inside the block.

    Parameters
    ----------
    layer
        A module, or its name in ``model``. Or several: a list of them, a dict that names them, or
        a pattern such as "encoder.layer.*", in which * stands for any text without a dot.
        ``rows`` and ``clusters`` are then dicts, by name or else by place in the list.
    pool
        For outputs with tokens or pixels: "mean", "max", "first" or "last" gives one row an
        input, and "tokens" one row for each token or pixel. Or a function from any output to rows.
    model
        The whole model. Padding is left out if it, or a part of it around the layer, is called
        with an ``attention_mask`` or with one of torch's ``key_padding_mask`` arguments.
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
    check_pool(pool)
    if model is not None:
        names.require_module(model, "model")
        names.refuse_replicas(model)
    layer = _by_name(layer, model)
    several, each = isinstance(layer, Mapping), {}
    sums: Any = into if several else {None: into}
    if several and into is not None and not (isinstance(into, Mapping) and {*into} == {*layer}):
        raise ValueError(f"into must be a dict of Moments, with the keys {listing(layer)}.")
    for name, own in (layer if several else {None: layer}).items():
        each[name] = Tap(_module(own, model), pool, sums and sums[name])
    return Watch(each, pool, None if model is None else names.unwrapped(model), several)
