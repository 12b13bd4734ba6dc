"""Two models, run side by side: each layer's errors over all batches, and its rows of each."""

import math
from typing import Any

from ..backend import arrays
from ..backend.arrays import Array
from . import inputs
from .errors import Errors
from .gathering import Runner
from .taps import Seen


def _add(errors: Errors, name: str, before: list[Seen], after: list[Seen]) -> None:
    first, second = ([seen.values for seen in outputs] for outputs in (before, after))
    shapes = [[tuple(x.shape) for x in values] for values in (first, second)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"{name} gives shape {shapes[0][0]} in the first model and {shapes[1][0]} in the "
            "second. A layer needs the same units in both models. Leave it out of layers=."
        )
    for pair in zip(first, second, strict=True):
        errors.add(*pair)


class SideBySide:
    def __init__(self, before: Runner, after: Runner) -> None:
        self.before, self.after = before, after
        self.errors = {name: Errors() for name in before.layers}
        self._own_errors = {name: Errors() for name in before.layers}
        self._misfits: set[str] = set()

    def run(self, batch: Any) -> list[Array]:
        """The batch's rows of each layer in turn, first in one model and then in the other."""
        with inputs.recorded(self.before.layers) as given:
            before = self.before.outputs(batch)
        after = self.after.outputs(batch)
        rows = []
        for name, errors in self.errors.items():
            _add(errors, name, before[name], after[name])
            first, second = _rows(before[name]), _rows(after[name])
            rows += [first, second.to(first.device)]
            if len(first) != len(rows[0]):
                raise ValueError(
                    f"{name} gives {len(first)} rows where the first layer gives {len(rows[0])}. "
                    "A layer needs one row for each input. Leave it out of layers=."
                )
        del after

        for layers in inputs.by_nesting(self.after.layers):
            with inputs.replayed(layers, given) as misfits:
                alone = self.after.outputs(batch)
            self._misfits |= misfits
            for name in layers:
                _add(self._own_errors[name], name, before[name], alone[name])
        return rows

    def own_error(self, name: str) -> float:
        """NaN for a layer whose input has another shape in the second model."""
        return math.nan if name in self._misfits else self._own_errors[name].relative_error


def _rows(outputs: list[Seen]) -> Array:
    return arrays.namespace(outputs[0].rows).concat([seen.rows for seen in outputs])
