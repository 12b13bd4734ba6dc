"""Finding a model's layers by their names, or by patterns of names."""

import difflib
from fnmatch import fnmatchcase
from typing import Any

from .._validate import listing


def _is(module: Any, *kinds: str) -> bool:
    return any(kind.__name__ in kinds for kind in type(module).__mro__)


def require_module(module: Any, what: str) -> None:
    if not hasattr(module, "register_forward_hook"):
        raise TypeError(f"{what} must be a torch module, not a {type(module).__name__}.")
    if _is(module, "ScriptModule"):
        raise TypeError(
            f"{what} is TorchScript, which runs no hooks. Pass the model it was made of."
        )


def unwrapped(model: Any) -> Any:
    """The model inside a wrapper of ``torch.compile``, of data parallelism or of peft."""
    if hasattr(model, "peft_config") and hasattr(model, "get_base_model"):
        return unwrapped(model.get_base_model())
    if _is(model, "OptimizedModule"):
        return unwrapped(model._orig_mod)
    if _is(model, "DataParallel", "DistributedDataParallel"):
        return unwrapped(model.module)
    return model


def refuse_replicas(model: Any) -> None:
    if any(_is(part, "DataParallel") and len(part.device_ids) > 1 for part in model.modules()):
        raise ValueError(REPLICAS)


REPLICAS = (
    "DataParallel runs copies of the layers on several cards, whose rows come in no fixed order. "
    "Watch and run its .module instead."
)


def _matches(name: str, pattern: str) -> bool:
    parts, wanted = name.split("."), pattern.split(".")
    return len(parts) == len(wanted) and all(map(fnmatchcase, parts, wanted))


def matching(model: Any, pattern: str, what: str = "The model") -> dict[str, Any]:
    """The layers of this name, in the model's order. A * stands for any text without a dot.

    The name may leave out a wrapper's part, or that of a transformers model with a head.
    """
    inner = unwrapped(model)
    for owner in (model, inner, getattr(inner, "base_model", inner)):
        named = dict(owner.named_modules(remove_duplicate=False))
        found = {name: own for name, own in named.items() if name and _matches(name, pattern)}
        if found := {pattern: named[pattern]} if pattern in named else found:
            return found
    names = [name for name, _ in inner.named_modules(remove_duplicate=False)]
    near = difflib.get_close_matches(pattern, names, cutoff=0)
    raise ValueError(f"{what} has no layer {pattern!r}. The nearest are {listing(near)}.")


def blocks(model: Any) -> list[str]:
    """The names of the members of the list of modules that holds most of the model's weights; or
    if it has none, of its children."""
    inner = unwrapped(model)
    inner = getattr(inner, "base_model", inner)
    lists = {
        name: own for name, own in inner.named_modules() if _is(own, "ModuleList") and len(own)
    }
    if not lists:
        return [name for name, _ in inner.named_children()] or [""]
    name = max(lists, key=lambda name: sum(x.numel() for x in lists[name].parameters()))
    return [f"{name}.{child}" for child, _ in lists[name].named_children()]


def refuse_shared_weights(before: Any, after: Any) -> None:
    first, second = (
        {x.data_ptr() or id(x) for x in (*model.parameters(), *model.buffers())}
        for model in (before, after)
    )
    if before is after or (first and first == second):
        raise ValueError(
            "The two models share all their weights, so a change to one is a change to both. "
            "Take before = copy.deepcopy(model) ahead of any training, editing or "
            "get_peft_model, which all work in place; or load the first model again."
        )
