"""The result of the comparison of two models."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ... import corrections
from ..._validate import listing
from ..printing import Printed, Shown, drawn

_NAMED = 8  # of a layer's sources, in the printed table
_COLUMNS = (
    "A layer's own error is what it makes of the first model's input, so it shows where the "
    "models were changed. The distance is 0 if the units' correlations are equal, and 1 if they "
    "are unrelated."
)


class Kind(NamedTuple):
    """What kind of difference a layer has. By default, none."""

    distance: float = 0.0
    distance_low: float = 0.0
    distance_high: float = 0.0
    pvalue: float = 1.0
    cka: float = 1.0
    sources: Sequence[int] = ()
    diffuse: bool = False
    remark: str = ""

    @classmethod
    def unknown(cls, reason: str) -> "Kind":
        return cls(math.nan, math.nan, math.nan, math.nan, math.nan, remark=reason)


class Layer(NamedTuple):
    name: str
    units: int
    relative_error: float
    own_error: float
    cosine: float
    differs: bool
    kind: Kind

    def row(self) -> dict[str, Any]:
        return {
            "layer": self.name,
            "units": self.units,
            "relative_error": self.relative_error,
            "own_error": self.own_error,
            "cosine": self.cosine,
            "reject": self.differs,
            **self.kind._replace(sources=list(self.kind.sources))._asdict(),
        }

    @property
    def distance_text(self) -> str:
        return _text(self.kind.distance, ".3f") if self.differs else "-"

    @property
    def sources_text(self) -> str:
        if not self.differs or self.kind.remark:
            return "-"
        return "diffuse" if self.kind.diffuse else listing(self.kind.sources, _NAMED) or "none"


def _text(x: float, form: str) -> str:
    return "-" if math.isnan(x) else format(x, form)


class ModelComparison(Printed):
    """The outcome of ``compare_models``, with one entry a layer.

    Attributes
    ----------
    layers
        Their names, in the order in which they were asked for.
    reject
        For each layer, whether it differs. ``assert not any(result.reject)`` gates a release.
    settings, warnings
        The options used, with the ``tolerance``; the text of each warning.
    """

    def __init__(self, layers: list[Layer], settings: dict[str, Any], warnings: list[str]) -> None:
        self._layers, self.settings, self.warnings = layers, settings, warnings
        self.layers = [layer.name for layer in layers]
        self.reject = [layer.differs for layer in layers]
        remarks = [
            f"{layer.name} has no distance or sources, because {layer.kind.remark}."
            for layer in layers
            if layer.kind.remark
        ]
        self._notes = [_COLUMNS, *remarks, *drawn(settings)] if any(self.reject) else []

    def to_frame(self) -> Any:
        """A pandas frame with one row a layer.

        ``relative_error`` is the norm of the difference of the outputs over that of the first
        model's, and ``cosine`` is that of the angle between them. Both are over all inputs and
        tokens. ``reject`` says whether the error exceeds the tolerance. ``own_error`` is the error
        when the layer is given the first model's input.

        The other columns describe a layer that differs; any other has the values of equal layers.
        ``distance``, its 95% interval and ``pvalue`` are those of ``network_test``, and ``cka`` is
        the linear centred kernel alignment. ``sources`` lists the units that explain the
        difference, unless that is ``diffuse``. Where they cannot be had, ``remark`` says why.
        """
        import pandas as pd

        frame = pd.DataFrame([layer.row() for layer in self._layers])
        adjusted = corrections.adjust(frame["pvalue"].to_numpy(), "holm")
        frame.insert(frame.columns.get_loc("pvalue") + 1, "pvalue_adjusted", adjusted)
        return frame

    def _shown(self, most: int) -> Shown:
        layers, settings = self._layers, self.settings
        table = {
            "layer": self.layers,
            "differs": ["yes" if layer.differs else "no" for layer in layers],
            "relative error": [_text(layer.relative_error, ".2g") for layer in layers],
            "own error": [_text(layer.own_error, ".2g") for layer in layers],
            "cosine": [_text(layer.cosine, ".4f") for layer in layers],
            "distance": [layer.distance_text for layer in layers],
            "sources": [layer.sources_text for layer in layers],
        }
        differing = [layer.name for layer in layers if layer.differs]
        first = f"; the first is {differing[0]}" if differing else ""
        headline = (
            f"Two models on the same {settings['inputs_run']} inputs\n"
            f"{len(differing)} of {len(layers)} layers differ "
            f"(relative error above {settings['tolerance']:.2g}){first}"
        )
        return Shown(headline, table, ("layer", "differs", "sources"), [])
