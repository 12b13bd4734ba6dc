"""The flag of each of the library's options. A command has those that its function takes."""

import argparse
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from .._arguments import CORRECTIONS, METHODS, TESTS, TRANSFORMS
from .._validate import listing


class Flag(NamedTuple):
    section: str
    help: str
    spelling: dict[str, Any]  # argparse's keywords


def _flag(section: str, help: str, **spelling: Any) -> Flag:
    return Flag(section, help, spelling)


_method, _features = partial(_flag, "method"), partial(_flag, "features")
_THRESHOLD = _method("a threshold of the paper's method", type=float)
FLAGS = {
    "test": _method("the kind of difference sought", choices=TESTS),
    "method": _method("how to decide", choices=METHODS),
    "alpha": _method("the level", type=float),
    "center": _method("give each sample its own intercept"),
    "transform": _method("within each subject, or else each sample", choices=TRANSFORMS),
    "covariates": _method("fitted in each sample, not tested", nargs="+", metavar="COLUMN"),
    "sigma": _method("the noise's standard deviation, if known", type=float),
    "omega": _THRESHOLD,
    "tau": _THRESHOLD,
    "eta": _THRESHOLD,
    "n_permutations": _method("the number of shuffles", type=int, metavar="N"),
    "rng": _method("the seed of shuffles and thinning", type=int, metavar="SEED"),
    "strata": _method("shuffle only within these labels", metavar="COLUMN"),
    "subjects": _method("relabel these donors or texts whole", metavar="COLUMN"),
    "serial": _method("rows are in time order (default: checked)"),
    "clusters": _method("rows of one label may depend on each other", metavar="COLUMN"),
    "paired": _method("row i of one sample goes with row i of the other"),
    "correction": _method("over the tests", choices=CORRECTIONS),
    "nodes": _method("test only these features", nargs="+", metavar="NAME"),
    "mann_whitney": _method("also test for shifts in level"),
    "by_kind": _method("how --by is taken", choices=("number", "category")),
    "shape": _method("the change that is sought along --by", choices=("trend", "any")),
    "how": _flag("sources", "what is done with a source", choices=("drop", "adjust")),
    "counts": _features("raw counts: ignore depth and each gene's mean (default: checked)"),
    "log_normalize": _features("take log(1 + counts per 10,000)"),
    "min_variance": _features("the least variance to keep", type=float, metavar="V"),
    "top": _features("keep the N most variable", type=int, metavar="N"),
    "dtype": _flag("machine", "default: that of the data", choices=("float32", "float64")),
    "memory_limit": _flag("machine", "such as 8GB", metavar="SIZE"),
    "checkpoint": _flag(
        "machine", "save the shuffles' progress, and go on from it", metavar="FOLDER"
    ),
}


def defaults_of(*functions: Callable[..., Any]) -> dict[str, Any]:
    each = (inspect.signature(function).parameters for function in functions)
    return {name: own.default for parameters in each for name, own in parameters.items()}


def add_section(parser: argparse.ArgumentParser, section: str, defaults: Mapping[str, Any]) -> Any:
    """With the flags of those options that have a default. It returns what adds more to it."""
    add = parser.add_argument_group(section).add_argument
    for name, flag in FLAGS.items():
        if flag.section != section or name not in defaults:
            continue
        default, spelling = defaults[name], dict(flag.spelling)
        if not spelling:
            action = "store_true" if default is False else argparse.BooleanOptionalAction
            spelling = {"action": action, "default": None}
        shown = f" (default: {'yes' if default is True else default})" if default else ""
        aliases = ["--seed"] if name == "rng" else []
        add("--" + name.replace("_", "-"), *aliases, help=flag.help + shown, **spelling)
        if name == "subjects":
            text = "the rows are independent, whatever column of donors the file has"
            add("--no-subjects", action="store_const", const=False, dest=name, help=text)
        if name == "serial":
            text = "compare what each series' own past does not foretell"
            add("--innovations", action="store_const", const="innovations", dest=name, help=text)
    return add


def taken_by(function: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in given.items() if name in defaults_of(function)}


def refuse_others(function: Callable[..., Any], given: Mapping[str, Any], who: str) -> None:
    """Refuse the flags that have no part in this function, which `who` stands for."""
    if others := [name for name in given if name in FLAGS and name not in defaults_of(function)]:
        flags = listing("--" + name.replace("_", "-") for name in sorted(others))
        raise ValueError(f"{who} does not take {flags}. To go on, leave that out.")
