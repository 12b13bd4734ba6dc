"""The result of the comparison of two models."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import corrections
from .._validate import listing
from .base import Printed, Shown, drawn, show_p

_NAMED = 8  # of a layer's sources, in the printed table
_COLUMNS = (
    "The distance is 0 if the units' correlations are equal, and 1 if they are unrelated. CKA is "
    "1 for layers that differ only by a rotation, which the distance counts as a change."
)
_INHERITED = (
    "A layer also shows what it inherits from those before it, so look at the first that differs."
)


class Layer(NamedTuple):
    """By default, one that gives the same numbers in both models."""

    layer: str
    units: int
    distance: float = 0.0
    distance_low: float = 0.0
    distance_high: float = 0.0
    pvalue: float = 1.0
    cka: float = 1.0
    sources: Sequence[int] = ()
    diffuse: bool = False


class ModelComparison(Printed):
    """The outcome of ``compare_models``, with one entry a layer.

    Attributes
    ----------
    layers
        Their names, in the order in which they were asked for.
    settings, warnings
        The options used; the text of each warning.
    """

    def __init__(self, layers: list[Layer], settings: dict[str, Any], warnings: list[str]) -> None:
        self._layers, self.settings, self.warnings = layers, settings, warnings
        self.layers = [own.layer for own in layers]
        differing = sum(own != Layer(*own[:2]) for own in layers)
        self._notes = [_COLUMNS, *[_INHERITED] * (differing > 1), *drawn(settings)] * bool(
            differing
        )

    def to_frame(self) -> Any:
        """A pandas frame with one row a layer.

        ``distance``, its 95% interval and ``pvalue`` are those of ``network_test``, and ``reject``
        follows Holm's correction over the layers. ``cka`` is the linear centred kernel alignment.
        ``sources`` lists the units that explain the difference, unless that is ``diffuse``.
        """
        import pandas as pd

        frame = pd.DataFrame(self._layers)
        adjusted = corrections.adjust(frame["pvalue"].to_numpy(), "holm")
        frame.insert(6, "pvalue_adjusted", adjusted)
        frame.insert(7, "reject", adjusted <= self.settings["alpha"])
        return frame.assign(
            sources=pd.Series([list(own.sources) for own in self._layers], dtype=object)
        )

    def _shown(self, most: int) -> Shown:
        frame, settings = self.to_frame(), self.settings
        intervals = map("{:.3f} to {:.3f}".format, frame["distance_low"], frame["distance_high"])
        table = {
            "layer": self.layers,
            "distance": ["-" if math.isnan(x) else f"{x:.3f}" for x in frame["distance"]],
            "95% interval": ["-" if "nan" in text else text for text in intervals],
            "adjusted p": map(show_p, frame["pvalue_adjusted"]),
            "CKA": map("{:.3f}".format, frame["cka"]),
            "sources": [
                "diffuse" if own.diffuse else listing(own.sources, _NAMED) or "none"
                for own in self._layers
            ],
        }
        differs = frame["reject"] | frame["diffuse"] | frame["sources"].map(bool)
        first = f"; the first is {self.layers[int(np.argmax(differs))]}" if differs.any() else ""
        headline = (
            f"Two models on the same {settings['inputs']} inputs\n"
            f"{differs.sum()} of {len(frame)} layers differ (at {settings['alpha']}){first}"
        )
        return Shown(headline, table, ("layer", "sources"), [])
