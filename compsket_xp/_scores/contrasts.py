"""The weights w of the score. They are constant on each part of the rows."""

from dataclasses import dataclass

import numpy as np

from .._backend.arrays import Host


@dataclass(frozen=True)
class Contrast:
    level: Host  # (comparisons, parts): the level that each part is in
    weight: Host  # of each level

    def by_level(self, values: Host) -> Host:
        """From (parts, ...) to their sums, (comparisons, levels, ...)."""
        inside = self.level[:, None, :] == np.arange(len(self.weight))[:, None]
        return np.tensordot(inside, values, 1)


TWO_SAMPLES = Contrast(np.array([[0, 1]]), np.array([1.0, 0.0]))
