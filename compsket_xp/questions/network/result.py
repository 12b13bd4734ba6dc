"""The result of the test of the whole network."""

import math
from dataclasses import dataclass, field
from typing import Any

from ..printing import show_p


@dataclass(frozen=True, repr=False)
class NetworkResult:
    """The outcome of ``network_test``. Its numbers are Python's own, wherever the work was done."""

    statistic: float
    """The U-statistic over its estimated standard deviation: about 0 if nothing differs."""
    pvalue: float
    reject: bool
    settings: dict[str, Any]
    warnings: list[str]
    distance: float = math.nan
    """How far apart the blocks' correlations are: 0 if equal, 1 if unrelated, and 2 if opposite.

    It does not grow with the rows, and can be a little negative. It is NaN with fewer than three
    blocks a sample, or if the features are too weakly correlated for it to be defined.
    """
    distance_interval: tuple[float, float] = (math.nan, math.nan)
    """Its 95% interval, from a jackknife over the blocks."""
    _notes: list[str] = field(default_factory=list, compare=False)

    def _verdict(self) -> str:
        found = "the networks differ" if self.reject else "no difference was found"
        if (least := self.settings["least_pvalue"]) > self.settings["alpha"]:
            found = f"nothing could be found, as no p-value below {least:.2g} was possible"
        blocks = "{} + {} ".format(*self.settings["blocks"])
        blocks += "subjects" if self.settings["units"] == "subjects" else "blocks of rows"
        return f"{found} (p = {show_p(self.pvalue)}, from relabelling {blocks})."

    def _size(self) -> str:
        if math.isnan(self.distance):
            few = min(self.settings["blocks"]) < 3
            why = "there are too few subjects" if few else "the features are too weakly correlated"
            return f"There is no distance, as {why}."
        return (
            "Distance {:.3f} (95% interval {:.3f} to {:.3f}), where 0 is for equal correlations "
            "and 1 for unrelated ones."
        ).format(self.distance, *self.distance_interval)

    def __repr__(self) -> str:
        settings = self.settings
        sides = " against ".join(map("{} ({} rows)".format, settings["groups"], settings["rows"]))
        lines = f"{sides}, {settings['features']} features", f"Whole network: {self._verdict()}"
        return "\n".join([*lines, self._size(), *self._notes])
