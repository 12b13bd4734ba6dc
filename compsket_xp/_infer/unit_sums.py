"""Sums over the rows of each cluster, by plain reductions, which a device repeats to the bit."""

import math

import numpy as np

from ..backend import arrays, linalg
from ..backend.arrays import Array, Host

Shapes = tuple[tuple[int, ...], ...]
_MOST_FILLED = 1.5  # the largest cluster of a table over the smallest: few tables, and few zeros


def layout(codes: Host) -> tuple[Host, Shapes]:
    """An order of the rows, in which they make a few (clusters, rows) tables of these shapes.

    One more row, after the last, fills the shorter clusters. It must be of zeros.
    """
    order = np.argsort(codes, kind="stable")
    _, starts, sizes = np.unique(codes[order], return_index=True, return_counts=True)
    kinds, tables = np.ceil(np.log(sizes) / np.log(_MOST_FILLED)), []
    for own in (kinds == kind for kind in np.unique(kinds)):
        place = np.arange(sizes[own].max())
        inside = place < sizes[own, None]
        tables.append(np.where(inside, order[starts[own, None] + place * inside], len(codes)))
    return np.concatenate([own.ravel() for own in tables]), tuple(own.shape for own in tables)


def squares(terms: Array, shapes: Shapes) -> Array:
    """For each column of rows in that order: the sum over the clusters of their squared sums."""
    xp, each = (
        arrays.namespace(terms),
        zip(linalg.runs(map(math.prod, shapes)), shapes, strict=True),
    )
    sums = (xp.sum(xp.reshape(terms[cut, :], (*shape, -1)), axis=1) for cut, shape in each)
    return linalg.total(map(linalg.column_squares, sums))
