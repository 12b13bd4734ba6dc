"""Running a model on a batch, and keeping its layers' rows within a memory limit."""

import bisect
import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..backend import arrays
from ..backend.arrays import Array, Host
from ..data import host_memory
from ..data.memory import needed
from . import masks, names, taps
from .passes import Listener, Pass

_LABELS = "labels", "label"  # entries of a batch that no layer depends on
_KEPT_SHARE = 0.8  # of the inputs that fit, when some must go, so that this is seldom needed


@contextlib.contextmanager
def evaluating(*models: Any) -> Iterator[None]:
    """No dropout, no gradients, and no change to a batch norm's running means."""
    import torch

    modes = {part: part.training for model in models for part in model.modules()}
    try:
        for model in models:
            model.eval()
        with torch.no_grad():
            yield
    finally:
        for part, mode in modes.items():
            part.training = mode


def _sent(x: Any, model: Any) -> Any:
    """A copy on the model's device, since a model may write over its input."""
    if isinstance(x, Mapping):
        return {key: _sent(own, model) for key, own in x.items() if key not in _LABELS}
    if not masks.is_tensor(x):
        return x
    return x.to(next(model.parameters(), x).device, copy=True)


def run(model: Any, batch: Any) -> None:
    """Call the model on a dict of arguments, on a tensor, or on the x of a batch (x, labels)."""
    parameters = inspect.signature(names.unwrapped(model).forward).parameters
    if isinstance(batch, list | tuple) and len(batch):
        takes_more = len(batch) > 1 and len(parameters) > 1 and not isinstance(batch[0], Mapping)
        if takes_more or isinstance(batch[0], str):
            raise TypeError(
                "It is not clear how the model takes a batch that is a list. Make each batch a "
                "dict of its arguments, or pass call=lambda model, batch: model(*batch)."
            )
        batch = batch[0]
    named = [own for own in parameters.values() if own.kind is own.POSITIONAL_OR_KEYWORD]
    if isinstance(batch, Mapping) and (len(named) != 1 or named[0].name in batch):
        model(**_sent(batch, model))
    else:  # a SentenceTransformer takes the whole dict
        model(_sent(batch, model))


class Runner:
    """Runs one model, and gives what its layers put out. ``title`` names it in messages."""

    def __init__(
        self,
        title: str,
        model: Any,
        layers: dict[str, Any],
        pool: taps.Pool,
        call: Callable[[Any, Any], Any],
    ) -> None:
        names.refuse_replicas(model)
        self.title, self.model, self.pool, self.call = title, model, pool, call
        self.layers = {name: names.unwrapped(layer) for name, layer in layers.items()}
        self.taps = {name: taps.Tap(layer, pool) for name, layer in self.layers.items()}
        self.dtypes = {weights.dtype for weights in model.parameters()}

    def _keep(self, output: Any) -> taps.Kept:
        kept = taps.keep(self.pool, output)
        return taps.Kept(kept.x[:, None]) if kept.x.ndim == 1 else kept  # one unit, as a score is

    def outputs(self, batch: Any) -> dict[str, list[taps.Seen]]:
        """For each layer, its output in each pass that the call makes."""
        passes: list[Pass] = []
        model = names.unwrapped(self.model)
        with Listener([*self.layers.values()], model, self._keep, passes.append).listening():
            try:
                self.call(self.model, batch)
            except Exception as error:
                error.add_note(f"{self.title} was running.")
                raise
        self.dtypes.update(*(one.dtypes for one in passes))
        return {name: self._of_layer(name, passes) for name in self.layers}

    def _of_layer(self, name: str, passes: list[Pass]) -> list[taps.Seen]:
        try:
            outputs = [seen for one in passes if (seen := self.taps[name].of_pass(one))]
        except ValueError as error:
            raise ValueError(f"{self.title}, at {name}: {error}") from None
        if not outputs:
            raise ValueError(f"{self.title} never called {name!r}. Name only layers that it runs.")
        return outputs


@dataclass
class Reservoir:
    """The rows of all inputs while they fit, and from then on of a random sample of them."""

    limit: int | None
    rng: np.random.Generator
    parts: list[list[Array]] = field(default_factory=list)  # by batch: each layer of each model
    keys: list[Host] = field(default_factory=list)  # an input is kept if its key is below the bar
    bar: float = 1.0
    seen: int = 0

    def _room(self, rows: list[Array]) -> int:
        """The number of inputs that fit."""
        if self.limit is None:
            on_card = arrays.free_memory(rows[0])
            self.limit = int((host_memory.free() if on_card is None else on_card) / 2)
        of_input = sum(x.shape[1] * x.element_size() for x in rows)
        width, itemsize = max(x.shape[1] for x in rows), max(4, *(x.element_size() for x in rows))

        def need(inputs: int) -> int:
            """For the rows of all layers, and for the largest test of one layer's."""
            of_layer = 2 * inputs * width * itemsize
            return inputs * of_input + of_layer + needed("sources", 2 * inputs, width, itemsize)

        return max(bisect.bisect(range(self.limit // of_input + 1), self.limit, key=need) - 1, 0)

    def _drop(self, first: int) -> None:
        for i in range(first, len(self.parts)):
            if not (kept := self.keys[i] < self.bar).all():
                index, self.keys[i] = np.flatnonzero(kept), self.keys[i][kept]
                self.parts[i] = [x[arrays.indices(index, x)] for x in self.parts[i]]

    def add(self, rows: list[Array]) -> None:
        self.parts.append(rows)
        self.keys.append(self.rng.random(len(rows[0])))
        self.seen += len(rows[0])
        self._drop(len(self.parts) - 1)
        if self.count > (room := self._room(rows)):
            self.bar = np.sort(np.concatenate(self.keys))[int(_KEPT_SHARE * room)]
            self._drop(0)

    @property
    def count(self) -> int:
        return sum(map(len, self.keys))

    @property
    def spare(self) -> int:
        """What the limit leaves beside the rows."""
        assert self.limit is not None
        return self.limit - sum(x.nbytes for own in self.parts for x in own)

    def rows(self, place: int) -> Array:
        return arrays.namespace(self.parts[0][0]).concat([own[place] for own in self.parts])
