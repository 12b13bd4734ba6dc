"""Finding an array's library, and that library's version of a primitive."""

import functools
import importlib
import pkgutil
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

import array_api_compat as compat

from . import libraries

LIBRARIES = tuple(module.name for module in pkgutil.iter_modules(libraries.__path__))
Function = TypeVar("Function", bound=Callable[..., Any])
_PART_OF = {"cupyx": "cupy", "jaxlib": "jax"}
_LIBRARY_OF: dict[type, str] = {}


def library(x: Any) -> str:
    """The library's name: as array-api-compat knows it, or else the package of the array's type."""
    if type(x) not in _LIBRARY_OF:
        known = (name for name in LIBRARIES if getattr(compat, f"is_{name}_array", lambda _: 0)(x))
        package = type(x).__module__.partition(".")[0]
        _LIBRARY_OF[type(x)] = next(known, _PART_OF.get(package, package))
    return _LIBRARY_OF[type(x)]


@functools.cache
def overrides(name: str) -> ModuleType | None:
    """The library's file, if it has one. Importing it imports the library."""
    return importlib.import_module(f"{libraries.__name__}.{name}") if name in LIBRARIES else None


def primitive(default: Function) -> Function:
    """Let the library of the first argument override this function."""

    versions: dict[type, Any] = {}

    @functools.wraps(default)
    def call(x: Any, *args: Any, **options: Any) -> Any:
        if (version := versions.get(type(x))) is None:
            version = versions[type(x)] = getattr(overrides(library(x)), default.__name__, default)
        return version(x, *args, **options)

    return cast(Function, call)


def standard(function: Function) -> Function:
    """A primitive's default, for an override that covers only some cases."""
    return cast(Function, function.__wrapped__)  # type: ignore[attr-defined]
