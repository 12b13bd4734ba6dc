"""A seeded part of the grid of nulls. ``python -m bench.rates grid`` runs all of it."""

import pytest

from bench.rates import grid

pytestmark = pytest.mark.slow
# Each null meets the default, and a share of the pairs: 47 has no factor in common with the nulls.
CELLS = [cell for i, cell in enumerate(grid.cells()) if not cell[0] or i % 47 == 0]


@pytest.mark.parametrize("cell", CELLS, ids=lambda cell: " ".join([*cell[0], "on", cell[1]]))
def test_level(cell):
    found = grid.measure(cell)
    assert not found.missed, found
