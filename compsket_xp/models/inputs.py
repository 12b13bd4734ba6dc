"""Giving the layers of one model the inputs that they had in another."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

from ..backend.arrays import Array
from . import masks

Path = tuple[Any, ...]  # an argument's name, and then the keys or places inside it
Inputs = dict[Path, Array]
Change = Callable[[Path, Array], Array]


def _changed(change: Change, path: Path, x: Any) -> Any:
    if "mask" in str(path[-1]):  # each attention kernel has its own form of the same mask
        return x
    if masks.is_tensor(x):
        return change(path, x)
    if type(x) is dict:
        return {key: _changed(change, (*path, key), part) for key, part in x.items()}
    if isinstance(x, tuple | list):
        parts = [_changed(change, (*path, place), part) for place, part in enumerate(x)]
        return getattr(x, "_make", type(x))(parts)
    return x


def _changed_call(change: Change, layer: Any, args: Any, keywords: Any) -> tuple[Any, Any]:
    named = zip(masks.positional_names(layer, len(args)), args, strict=True)
    return (
        tuple(_changed(change, (name,), x) for name, x in named),
        {name: _changed(change, (name,), x) for name, x in keywords.items()},
    )


@contextlib.contextmanager
def _hooked(layers: Mapping[str, Any], hook: Callable[..., Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, layer in layers.items():
            stack.enter_context(
                layer.register_forward_pre_hook(partial(hook, name), with_kwargs=True, prepend=True)
            )
        yield


@contextlib.contextmanager
def recorded(layers: Mapping[str, Any]) -> Iterator[dict[str, Inputs]]:
    """Keep a copy of each tensor that these layers are given inside the block."""
    inputs: dict[str, Inputs] = {name: {} for name in layers}

    def record(name: str, *call: Any) -> None:
        _changed_call(lambda path, x: inputs[name].setdefault(path, x.clone()), *call)

    with _hooked(layers, record):
        yield inputs


@contextlib.contextmanager
def replayed(layers: Mapping[str, Any], inputs: Mapping[str, Inputs]) -> Iterator[set[str]]:
    """Give these layers the recorded inputs. It yields the names of those that cannot take them."""
    misfits: set[str] = set()

    def swapped(name: str, path: Path, x: Array) -> Array:
        earlier = inputs[name].get(path)
        if earlier is None:
            return x
        if _shape(earlier) != _shape(x):
            misfits.add(name)
            return x
        return earlier.to(x.device, x.dtype, copy=True)

    with _hooked(layers, lambda name, *call: _changed_call(partial(swapped, name), *call)):
        yield misfits


def _shape(x: Array) -> Any:
    return [part.shape for part in x.unbind()] if x.is_nested else x.shape


def by_nesting(layers: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The layers, in sets of which none lies inside another. A new input for an inner layer would
    hide the error of the layer around it."""
    parts = [{id(part) for part in layer.modules()} for layer in layers.values()]
    sets: dict[int, dict[str, Any]] = {}
    for name, layer in layers.items():
        depth = sum(id(layer) in inside for inside in parts)
        sets.setdefault(depth, {})[name] = layer
    return list(sets.values())
