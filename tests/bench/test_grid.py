"""A seeded part of the grid of nulls. ``python -m bench.rates grid`` runs all of it."""

import numpy as np
import pytest

from bench.fixtures import choices
from bench.rates import grid

pytestmark = pytest.mark.slow
ALL_CELLS = grid.cells()
# Each null meets the default, and a share of the pairs: 47 has no factor in common with the nulls.
CELLS = [cell for i, cell in enumerate(ALL_CELLS) if not cell[0] or i % 47 == 0]


@pytest.mark.parametrize("cell", CELLS, ids=lambda cell: " ".join([*cell[0], "on", cell[1]]))
def test_level(cell):
    found = grid.measure(cell)
    assert not found.missed, found


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("null", grid.kinds())
def test_no_default_call_warns_of_false_hits(null):
    """Of the whole grid, each cell that names no method gives a result without doubt, or none."""
    rng = np.random.default_rng(0)
    for call in (call for call, name in ALL_CELLS if name == null):
        X1, X2 = grid.kinds()[null].draw(rng)
        if "method" not in (options := choices.options(call, (len(X1), len(X2)), rng)):
            try:
                said = choices.run(call, X1, X2, options).warnings
            except ValueError as refusal:
                assert grid.REFUSED in str(refusal), call
            else:
                assert not any(grid.WARNED in text for text in said), call


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell",
    [
        (("network_test", "paired"), "series"),
        (("sources", "paired"), "series"),
        (('method="permutation"', 'transform="rank"'), "unequal tails"),
    ],
    ids=str,
)
def test_a_named_option_does_not_hide_what_the_rows_show(cell):
    assert not grid.measure(cell).missed
