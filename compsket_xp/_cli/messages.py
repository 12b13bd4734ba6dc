"""Standard error, with the library's options spelt as the command line's."""

import contextlib
import re
import sys
import warnings
from collections.abc import Iterator

from .._options import flagged
from .._validate import CompsketWarning

_FLAGGED = "|".join(
    ["backend", "device", "use_raw", "by", *(option.name for option in flagged(scan=True))]
)
_OPTION = re.compile(rf'\b({_FLAGGED})=(?:"(\w+)"|(True|False|\d+(?:\.\d+)?))?')
_NAMES = {
    "shuffle_check": "--check",
    "network_test": "compsket-xp network",
    "pass the rows in memory (.to_memory(), .compute())": "leave --stream out",
    "transpose the data": "add --features-in-rows",
    "layer=": "--layer",
    "memory_limit": "--memory-limit",
    "sparse_test or dense_test": "--test sparse or --test dense",
}


class Incomplete(RuntimeError):
    """The result was given, but a step after it failed."""


def as_flags(text: str) -> str:
    def flag(match: re.Match[str]) -> str:
        name, value = match[1].replace("_", "-"), match[2] or match[3]
        if value == "False":
            return f"--no-{name}"
        return f"--{name}" if value in (None, "True") else f"--{name} {value}"

    for name, spelt in _NAMES.items():
        text = text.replace(name, spelt)
    return _OPTION.sub(flag, text)


def say(kind: str, text: str) -> None:
    print(f"{kind}: {as_flags(text)}" if kind else text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def said() -> Iterator[None]:
    """Say the library's warnings as the command line's own."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", CompsketWarning)
        yield
    for warning in seen:
        say("warning", str(warning.message))
