"""Checks of scalar arguments, and the package's warning."""

import contextlib
import itertools
import math
import numbers
import os
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep


class CompsketWarning(UserWarning):
    """Something about the data that changes how a result should be read."""


def emit(notes: Iterable[str]) -> None:
    """Raise each note as a warning on the line that called into this package."""
    for note in notes:
        files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe()))
        inside = itertools.takewhile(lambda file: file.startswith(_PACKAGE), files)
        warnings.warn(note, CompsketWarning, stacklevel=len(list(inside)) + 1)


@contextlib.contextmanager
def optional(step: str, notes: list[str]) -> Iterator[None]:
    """A step whose failure, as for want of memory, must not cost the result before it."""
    try:
        yield
    except Exception as error:
        notes.append(f"{step} failed, and is left out ({type(error).__name__}: {error}).")


def choice(name: str, value: Any, allowed: Sequence[Any]) -> Any:
    if not isinstance(value, str | None) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return value


def whole(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def number(name: str, value: Any, *, zero: bool = False) -> float:
    """A finite number above zero, or from zero on."""
    real = isinstance(value, numbers.Real) and math.isfinite(value)
    if not real or value < 0 or (value == 0 and not zero):
        bound = "0 or more" if zero else "above 0"
        raise ValueError(f"{name} must be a finite number, {bound}; got {value!r}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1; got {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def listing(items: Iterable[Any], most: int = 8) -> str:
    """The first few items for a message, and how many more there are."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more
