"""The package's table of choices: as the docs have it, and as the calls that it accepts.

python -m bench.choices
"""

import inspect
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

import compsket_xp as cs
from bench import markdown
from compsket_xp import _choices

SINGLE, NETWORK, NUMBER, GROUPS = "single test", "network_test", "by a number", "by groups"
FUNCTIONS = {SINGLE: cs.sparse_test, NETWORK: cs.network_test} | dict.fromkeys(
    [NUMBER, GROUPS], cs.modifier_scan
)
_SHUFFLES = 39  # the fewest but one that can give a p-value of 0.05
_SUBJECT_ROWS, _CLUSTER_ROWS, _COVARIATE_SHARE = 8, 2, 1 / 4
# Every choice that can change a p-value on any data. The paper's method has none, and sigma needs
# to be known.
CHOICES = [
    *FUNCTIONS,
    *(_choices.DENSE, _choices.ADAPTIVE, _choices.ANALYTIC, _choices.ROBUST, _choices.PERMUTATION),
    *("neighbors", 'transform="rank"', 'transform="zscore"', "covariates", "strata"),
    *("subjects", *_choices.DEPENDENT, 'correction="bh"'),
]


def options(call: tuple[str, ...], counts: tuple[int, int], rng: np.random.Generator) -> dict:
    """The arguments that make these choices, for samples of so many rows."""
    rows = np.arange(counts[0]), np.arange(counts[1])
    columns = int(_COVARIATE_SHARE * min(counts)) // (4 if NETWORK in call else 1)  # in each block
    values: dict[str, Any] = {
        "neighbors": "auto",
        "covariates": [rng.standard_normal((n, columns)) for n in counts],
        "strata": [own // _SUBJECT_ROWS % 2 for own in rows],
        "subjects": [2 * (own // _SUBJECT_ROWS) + side for side, own in enumerate(rows)],
        "clusters": [2 * (own // _CLUSTER_ROWS) + side for side, own in enumerate(rows)],
        "serial": True,
        "paired": True,
    }
    given = {"n_permutations": _SHUFFLES, "rng": int(rng.integers(2**31))}
    for name, _, value in (choice.partition("=") for choice in call if choice not in FUNCTIONS):
        given[name] = value.strip('"') or values[name]
    return given


def run(call: tuple[str, ...], X1: np.ndarray, X2: np.ndarray, given: dict) -> Any:
    """A single test's response is the last column. A modifier keeps the two samples apart."""
    given = dict(given)
    if SINGLE in call:
        test = getattr(cs, f"{given.pop('test', 'sparse')}_test")
        return test(X1[:, :-1], X2[:, :-1], X1[:, -1], X2[:, -1], **given)
    if NUMBER in call or GROUPS in call:
        del given["n_permutations"]
        by = np.concatenate([np.arange(len(X1)) / len(X1), 1 + np.arange(len(X2)) / len(X2)])
        given |= {k: np.concatenate(given[k]) for k in ("covariates", "clusters") if k in given}
        return cs.modifier_scan(np.vstack([X1, X2]), by if NUMBER in call else by // 0.5, **given)
    return (cs.network_test if NETWORK in call else cs.nodewise_scan)(X1, X2, **given)


def calls(most: int = 2) -> Iterator[tuple[str, ...]]:
    """Those of up to this many choices that the table accepts."""
    for call in (own for count in range(most + 1) for own in combinations(CHOICES, count)):
        names = [choice.partition("=")[0] for choice in call]
        given = options(call, (2, 2), np.random.default_rng(0))
        functions = [FUNCTIONS[choice] for choice in call if choice in FUNCTIONS]
        taken = inspect.signature((*functions, cs.nodewise_scan)[0]).parameters
        possible = {*names} - {*FUNCTIONS} <= {*taken, *(["test"] if SINGLE in call else [])}
        once = len({*names}) == len(names) and len(functions) < 2
        if possible and once and _choices.accepts(_choices.made_by(given) | {"center"}):
            yield call


def table() -> Iterator[list[str]]:
    def cell(choices: tuple[str | None, ...]) -> str:
        return ", ".join(x if " " in x else f"`{x}`" for x in choices if x)

    yield ["These", "do not go with", "unless with"]
    yield from ([*map(cell, (r.these, r.those, (r.unless,)))] for r in _choices.RULES)


if __name__ == "__main__":
    markdown.show(table())
