"""Finding an array's library, and that library's version of a primitive."""

import functools
import importlib
import pkgutil
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

from . import libraries

LIBRARIES = tuple(module.name for module in pkgutil.iter_modules(libraries.__path__))
Function = TypeVar("Function", bound=Callable[..., Any])
_PART_OF = {"cupyx": "cupy", "jaxlib": "jax"}


def library(x: Any) -> str:
    """The package of the array's type, or of the library's type that it is derived from."""
    packages = [kind.__module__.partition(".")[0] for kind in type(x).__mro__]
    names = [_PART_OF.get(package, package) for package in packages]
    return next((name for name in names if name in LIBRARIES), names[0])


def overrides(name: str) -> ModuleType | None:
    """The library's file, if it has one. Importing it imports the library."""
    if name == "torch":  # torch.compile can follow an import statement, but not importlib
        from .libraries import torch

        return torch
    return importlib.import_module(f"{libraries.__name__}.{name}") if name in LIBRARIES else None


def primitive(default: Function) -> Function:
    """Let the library of the first argument override this function."""

    versions: dict[type, Any] = {}

    @functools.wraps(default)
    def call(x: Any, *args: Any, **options: Any) -> Any:
        if type(x).__module__ == "torch":  # torch.compile would start again when a cache changed
            version = getattr(overrides("torch"), default.__name__, default)
        elif (version := versions.get(type(x))) is None:
            version = versions[type(x)] = getattr(overrides(library(x)), default.__name__, default)
        return version(x, *args, **options)

    return cast(Function, call)


def standard(function: Function) -> Function:
    """A primitive's default, for an override that covers only some cases."""
    return cast(Function, function.__wrapped__)  # type: ignore[attr-defined]
