"""What the commands write on standard error, and how they spell the library's options."""

import json
import shlex
import sys
from argparse import Namespace
from functools import partial

from .._notes import Caller

_PHRASES = {
    "shuffle_check": "--check",
    "network_test": "compsket-xp network",
    "nodewise_scan": "compsket-xp scan",
    "correlation_scan": "compsket-xp correlations",
    "sources": "compsket-xp sources",
    "change_scan": "compsket-xp changes",
    'serial="innovations"': "--innovations",
    "sparse_test": "--test sparse",
    "dense_test": "--test dense",
    "transpose the data": "add --features-in-rows",
}


class Incomplete(RuntimeError):
    """The result was given, but a step after it failed."""


def _as_flag(option: str) -> str:
    if option in _PHRASES:
        return _PHRASES[option]
    name, _, value = option.partition("=")
    name = name.replace("_", "-")
    if value in ("", "True", "False"):
        return f"--no-{name}" if value == "False" else f"--{name}"
    if not value.startswith('"'):
        return f"--{name} {value}"
    text = json.loads(value)  # argparse would take a word with a leading dash for a flag
    return f"--{name}{'=' if text.startswith('-') else ' '}{shlex.quote(text)}"


def caller(args: Namespace) -> Caller:
    """The command that was parsed into ``args``, as the reader of notes."""
    return Caller({*vars(args), "groupby"}, _as_flag, between=" ", say=partial(say, "warning"))


def say(kind: str, text: str) -> None:
    print(f"{kind}: {text}" if kind else text, file=sys.stderr, flush=True)
