"""Which choices go with which, and with which inputs.

This one table gives every refusal of a combination and the advice in it. From it,
bench/fixtures/choices.py makes the table in docs/methods.md, and the calls that the grid of nulls
and the tests try.
"""

from collections.abc import Collection, Iterator, Mapping
from itertools import combinations
from typing import Any, NamedTuple

from ._notes import is_offered, spelt

TESTS = ("sparse", "dense", "adaptive")
METHODS = ("analytic", "auto", "paper", "permutation", "robust")
ANALYTIC, AUTO, PAPER, PERMUTATION, ROBUST = (f'method="{name}"' for name in METHODS)
SPARSE, DENSE, ADAPTIVE = (f'test="{name}"' for name in TESTS)
MOMENTS, CHECK = "Moments", "shuffle_check"

# A call is the set of its choices: its test and its method, each other option that it gives, and
# whether it is on Moments or is a shuffle_check.
DEPENDENT = ("clusters", "serial", "paired")
CLUSTERED = ("subjects", "clusters", "paired")
_UNITS = ("subjects", *DEPENDENT)
QUESTIONS = ("network_test", "correlation_scan", "sources", "change_scan")  # beside the scan's
_KEPT = (*QUESTIONS, "by", *_UNITS)  # no advice does without the first of these that is given
_MOST_CHANGES, _MOST_WAYS = 5, 3  # in a way out, and in a message
_NOT_INDEPENDENT = "{1} takes rows to be independent, and with {0} they are not"
_THRESHOLDS = ("omega", "tau", "eta")
_ON_ROWS = "subjects transform covariates strata mann_whitney counts".split()


class Rule(NamedTuple):
    """None of ``these`` goes with any of ``those``, ``unless`` that is chosen too."""

    these: tuple[str, ...]
    those: tuple[str, ...]
    reason: str  # about {0} of these, and {1} of those
    unless: str | None = None


RULES = (
    Rule(
        _THRESHOLDS,
        (AUTO, ANALYTIC, ROBUST, PERMUTATION),
        "{0} has no part in the analytic, robust or shuffled p-values: it is the paper's threshold",
    ),
    Rule(("omega", "tau"), (DENSE,), "{0} has no part in the dense test"),
    Rule(("eta",), (SPARSE,), "{0} has no part in the sparse test"),
    Rule(("subjects",), (ANALYTIC, ROBUST, PAPER), "{1} does not relabel whole subjects"),
    Rule(DEPENDENT, (ANALYTIC, PAPER), _NOT_INDEPENDENT),
    Rule(("serial",), (PERMUTATION, CHECK), _NOT_INDEPENDENT),
    Rule(DEPENDENT, (DENSE, ADAPTIVE), _NOT_INDEPENDENT, PERMUTATION),
    Rule(("subjects",), DEPENDENT, "{0} already allow for any dependence within them"),
    Rule(
        ("clusters",),
        ("serial", "paired"),
        "{0} allow for any dependence within them, and {1} would be a second kind",
    ),
    Rule(
        ("serial",),
        ("paired",),
        "{0} rows cannot be {1} too, but clusters can name long stretches that span both samples",
    ),
    Rule(("sigma",), (ROBUST, *_UNITS), "{0} has no part in the p-values of {1}"),
    Rule(("sigma",), ("transform", "counts"), "{0} is in the data's units, which {1} discards"),
    Rule(("strata",), (AUTO, ANALYTIC, ROBUST, PAPER), "{0} restrict shuffles", "subjects"),
    Rule(("checkpoint",), (AUTO, ANALYTIC, ROBUST, PAPER), "{0} saves shuffles", "subjects"),
    Rule(
        (*_ON_ROWS, PERMUTATION, CHECK, ROBUST, "log_normalize", *DEPENDENT),
        (MOMENTS,),
        "{0} needs the rows themselves, but Moments keep only their sums",
    ),
    Rule(
        ("by",),
        (ANALYTIC, PAPER, DENSE, ADAPTIVE, CHECK, "paired", "sigma", "mann_whitney"),
        "{1} compares two samples, and {0} runs the sparse test along a modifier",
    ),
    Rule(("by",), (PERMUTATION,), "{0} shuffles only whole subjects", "subjects"),
    Rule((*QUESTIONS, "by"), (MOMENTS,), "{0} needs the rows, but Moments keep only their sums"),
    Rule(("serial",), ("correlation_scan", "sources"), _NOT_INDEPENDENT),
    Rule((CHECK,), ("subjects",), "{1} are relabelled exactly, so there is nothing to check"),
)


class Refusal(ValueError):
    """``ways_out`` are calls that the table accepts."""

    ways_out: list[frozenset[str]]


def made_by(options: Mapping[str, Any]) -> frozenset[str]:
    """The choices that these values of the options make."""
    presets = {"test": "sparse", "method": "auto"}
    given = (name for name, value in options.items() if value is not None and value is not False)
    named = (f'{name}="{options.get(name, default)}"' for name, default in presets.items())
    return frozenset({*given, *named} - {*presets})


def clashes(call: Collection[str]) -> Iterator[tuple[str, str, Rule]]:
    for rule in (rule for rule in RULES if rule.unless not in call):
        for this in (choice for choice in rule.these if choice in call):
            yield from ((this, that, rule) for that in rule.those if that in call)


def accepts(call: Collection[str]) -> bool:
    return not any(clashes(call))


def _written(choice: str) -> str:
    """A choice as the caller makes it. Each single test is a function of its own."""
    name, _, value = choice.partition("=")
    if name == "test" and not is_offered(name):
        return value.strip('"') + "_test"
    return choice if choice == MOMENTS else spelt(choice)


def _changes(call: frozenset[str]) -> dict[str, frozenset[str]]:
    """Each single change that the caller can make, with the choices that it turns on or off."""
    changes, verb = {}, "add" if AUTO in call else "use"
    for method in (AUTO, ROBUST, PERMUTATION, PAPER) if is_offered("method") else ():
        if method not in call and (method != PAPER or call & {*_THRESHOLDS}):
            words = "leave the method out" if method == AUTO else f"{verb} {_written(method)}"
            changes[words] = call & {ANALYTIC, AUTO, PAPER, PERMUTATION, ROBUST} | {method}
    if SPARSE not in call:
        changes[f"use {_written(SPARSE)}"] = call & {DENSE, ADAPTIVE} | {SPARSE}
    ruled = {choice for rule in RULES for choice in rule.these + rule.those}
    strongest = [choice for choice in _KEPT if choice in call][:1]
    for choice in sorted((call & ruled) - {*strongest}):
        if choice == MOMENTS:
            changes["pass the rows themselves"] = frozenset([choice])
        elif choice == CHECK:
            changes[f"do without {spelt(choice)}"] = frozenset([choice])
        elif "=" not in choice:
            changes[f"leave {spelt(choice + '=')} out"] = frozenset([choice])
    return changes


def _ways_out(call: frozenset[str]) -> dict[str, frozenset[str]]:
    """The accepted calls that the fewest changes lead to."""
    changes, ways = _changes(call), {}
    for count in range(1, _MOST_CHANGES + 1):
        for words in combinations(changes, count):
            turned = [choice for word in words for choice in changes[word]]
            if len(turned) == len({*turned}) and accepts(other := call ^ {*turned}):
                ways[" and ".join(words)] = other
        if ways:
            break
    return dict(list(ways.items())[:_MOST_WAYS])


def advice(call: frozenset[str]) -> str:
    return "; or ".join(_ways_out(call))


def require(call: frozenset[str]) -> None:
    for this, that, rule in clashes(call):
        reason = rule.reason.format(_written(this), _written(that))
        refusal = Refusal(f"{reason}. To go on, {advice(call)}.")
        refusal.ways_out = list(_ways_out(call).values())
        raise refusal
