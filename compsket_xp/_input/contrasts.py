"""The weights w of the score. They are constant on each part of the rows."""

from dataclasses import dataclass

import numpy as np

from .._backend.arrays import Host
from .modifier import Modifier


@dataclass(frozen=True)
class Contrast:
    level: Host  # (comparisons, parts): the level that each part is in
    weight: Host  # of each level

    def by_level(self, values: Host) -> Host:
        """From (parts, ...) to their sums, (comparisons, levels, ...)."""
        inside = self.level[:, None, :] == np.arange(len(self.weight))[:, None]
        return np.tensordot(inside, values, 1)


TWO_SAMPLES = Contrast(np.array([[0, 1]]), np.array([1.0, 0.0]))


def of_modifier(modifier: Modifier | None) -> Contrast:
    """Two samples; each of several groups against all others; or a trend along a number."""
    if modifier is None or (modifier.values is None and len(modifier.labels) == 2):
        return TWO_SAMPLES
    count = len(modifier.labels)
    if modifier.values is None:
        return Contrast(1 - np.eye(count, dtype=int), TWO_SAMPLES.weight)
    if count == 2:
        return Contrast(np.array([[1, 0]]), TWO_SAMPLES.weight)
    return Contrast(np.arange(count)[None], modifier.weights())
