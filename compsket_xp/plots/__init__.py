"""Plots of results (the ``plot`` extra). Each draws on ``ax``, or on new axes, and returns them."""

from ._questions import changes, correlations, distances, effects, sources
from ._scans import along, network, pair, qq, ranked

__all__ = [
    "along",
    "changes",
    "correlations",
    "distances",
    "effects",
    "network",
    "pair",
    "qq",
    "ranked",
    "sources",
]
