"""Plots of results (the ``plot`` extra). Each draws on ``ax``, or on new axes, and returns them."""

from ._cells import dots, slopes
from ._pairs import along, pair
from ._questions import changes, correlations, distances, effects, layers, sources
from ._scans import network, qq, ranked

__all__ = [
    "along",
    "changes",
    "correlations",
    "distances",
    "dots",
    "effects",
    "layers",
    "network",
    "pair",
    "qq",
    "ranked",
    "slopes",
    "sources",
]
