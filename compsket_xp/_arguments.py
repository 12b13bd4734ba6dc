"""The check of each option's value. An option means the same in every function that takes it."""

import difflib
import functools
import inspect
import numbers
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from typing import Any, cast

import numpy as np

from ._notes import Caller, addressed_to
from ._validate import choice, flag, number, probability, whole
from .backend import arrays
from .backend.devices import BACKENDS
from .backend.dispatch import Function
from .permutation import checkpoints

TESTS = ("sparse", "dense", "adaptive")
METHODS = ("analytic", "auto", "paper", "permutation", "robust")
TRANSFORMS = ("rank", "zscore")
CORRECTIONS = ("holm", "bonferroni", "bh", "by", "none")
EDGE_CORRECTIONS = ("bonferroni", "bh", "by")
MOST_PERMUTATIONS = 10**7  # enough for a p-value of 1e-7, and hours even on small data
_ALIASES = {"fdr_bh": "bh", "benjamini-hochberg": "bh", "fdr_by": "by", "benjamini-yekutieli": "by"}


def seed(rng: Any) -> int:
    """A whole number that can be passed as `rng` to get the same shuffles again."""
    if isinstance(rng, numbers.Integral):
        return whole("rng", rng, least=0)
    return int(np.random.default_rng(rng).integers(2**53))  # JSON holds these exactly


def correction_name(name: str, value: Any, allowed: tuple[str, ...] = CORRECTIONS) -> str:
    """One of `CORRECTIONS`, from that name or statsmodels' or scanpy's."""
    given = str(value).lower()
    return str(choice(name, _ALIASES.get(given, given), allowed))


def _noise_level(name: str, value: Any) -> Any:
    sigma = np.asarray(arrays.to_host(value) if arrays.is_array(value) else value)
    is_known = sigma.dtype.kind in "iuf" and not np.ma.is_masked(value)
    if not is_known or not np.all((sigma > 0) & (sigma < np.inf)):
        raise ValueError(f"{name} must be positive and finite, or None to do without it.")
    has_labels = hasattr(value, "iloc") or hasattr(value, "coords")
    return value if has_labels else sigma.astype(float)


def _serial(name: str, value: Any) -> bool | str:
    if isinstance(value, str) and value != "innovations":
        raise ValueError(f'{name} must be True or False, or "innovations"; got {value!r}.')
    return value if isinstance(value, str) else flag(name, value)


def _bytes(name: str, limit: Any) -> int:
    """From a number, or from text such as "8GB" or "512 MiB"."""
    if isinstance(limit, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d+)?)\s*(?:([kmgt])(i?))?b?\s*", limit.lower())
        if not match:
            raise ValueError(f'{name} must be bytes or text such as "8GB"; got {limit!r}.')
        limit = float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ")
    return int(number(name, limit))


CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "alpha": probability,
    "backend": partial(choice, allowed=BACKENDS),
    "by_kind": partial(choice, allowed=(None, "number", "category")),
    "center": flag,
    "checkpoint": checkpoints.folder,
    "client": lambda _, value: arrays.processes(value) or value,
    "correction": correction_name,
    "counts": flag,
    "eta": number,
    "how": partial(choice, allowed=("drop", "adjust")),
    "log_normalize": flag,
    "mann_whitney": flag,
    "memory_limit": _bytes,
    "method": partial(choice, allowed=METHODS),
    "min_variance": partial(number, zero=True),
    "n_permutations": partial(whole, most=MOST_PERMUTATIONS),
    "n_shuffles": partial(whole, most=MOST_PERMUTATIONS),
    "omega": partial(number, zero=True),
    "paired": flag,
    "serial": _serial,
    "shape": partial(choice, allowed=("trend", "any")),
    "sigma": _noise_level,
    "tau": number,
    "test": partial(choice, allowed=TESTS),
    "top": partial(whole, least=2),
    "transform": partial(choice, allowed=(None, *TRANSFORMS)),
}


def refuse_unknown(given: Iterable[str], known: Collection[str]) -> None:
    for name in (name for name in given if name not in known):
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"Did you mean {close[0]}?" if close else f"Options: {', '.join(known)}."
        raise TypeError(f"There is no option {name}. {hint}")


def checked(given: Mapping[str, Any], function: Callable[..., Any]) -> dict[str, Any]:
    """Keyword arguments for `function`, as its body takes them."""
    parameters = inspect.signature(function).parameters
    refuse_unknown(given, parameters)
    needs_check = (name for name in given if given[name] is not parameters[name].default)
    return {**given} | {
        name: CHECKS[name](name, given[name]) for name in needs_check if name in CHECKS
    }


def public(function: Function) -> Function:
    """Check a function's options before it runs, and write its messages for those options."""
    caller = Caller(list(inspect.signature(function).parameters))

    @functools.wraps(function)
    def call(*args: Any, **given: Any) -> Any:
        with addressed_to(caller):
            return function(*args, **(checked(given, function) if given else {}))

    return cast(Function, call)
