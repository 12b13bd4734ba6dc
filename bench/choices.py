"""The package's table of choices: as the docs have it, and as the calls that it accepts.

python -m bench.choices
"""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from bench import markdown
from compsket_xp import _choices

SINGLE = "single test"
_SHUFFLES = 39  # the fewest but one that can give a p-value of 0.05
_SUBJECT_ROWS, _CLUSTER_ROWS, _COVARIATE_SHARE = 8, 2, 1 / 4
# Every choice that can change a p-value on any data. The paper's method has none, and sigma needs
# to be known.
CHOICES = [
    SINGLE,
    *(_choices.DENSE, _choices.ADAPTIVE, _choices.ANALYTIC, _choices.ROBUST, _choices.PERMUTATION),
    *("neighbors", 'transform="rank"', 'transform="zscore"', "covariates", "strata"),
    *("subjects", *_choices.DEPENDENT, 'correction="bh"'),
]


def options(call: tuple[str, ...], counts: tuple[int, int], rng: np.random.Generator) -> dict:
    """The arguments that make these choices, for samples of so many rows."""
    rows = np.arange(counts[0]), np.arange(counts[1])
    values: dict[str, Any] = {
        "neighbors": "auto",
        "covariates": [
            rng.standard_normal((n, int(_COVARIATE_SHARE * min(counts)))) for n in counts
        ],
        "strata": [own // _SUBJECT_ROWS % 2 for own in rows],
        "subjects": [2 * (own // _SUBJECT_ROWS) + side for side, own in enumerate(rows)],
        "clusters": [2 * (own // _CLUSTER_ROWS) + side for side, own in enumerate(rows)],
        "serial": True,
        "paired": True,
    }
    given = {"n_permutations": _SHUFFLES, "rng": int(rng.integers(2**31))}
    for name, _, value in (choice.partition("=") for choice in call if choice != SINGLE):
        given[name] = value.strip('"') or values[name]
    return given


def calls(most: int = 2) -> Iterator[tuple[str, ...]]:
    """Those of up to this many choices that the table accepts."""
    for call in (own for count in range(most + 1) for own in combinations(CHOICES, count)):
        names = [choice.partition("=")[0] for choice in call]
        given = options(call, (2, 2), np.random.default_rng(0))
        possible = len({*names}) == len(names) and not {SINGLE, "correction"} <= {*names}
        if possible and _choices.accepts(_choices.made_by(given) | {"center"}):
            yield call


def table() -> Iterator[list[str]]:
    def cell(choices: tuple[str | None, ...]) -> str:
        return ", ".join(x if " " in x else f"`{x}`" for x in choices if x)

    yield ["These", "do not go with", "unless with"]
    yield from ([*map(cell, (r.these, r.those, (r.unless,)))] for r in _choices.RULES)


if __name__ == "__main__":
    markdown.show(table())
