"""Listening to a model: which layers ran in each pass, and what else that pass showed."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from . import masks, names

# The attributes in which modules state their width, and the axis that it is then on.
_WIDTHS = {"out_channels": 1, "num_features": 1, "num_channels": 1, "out_features": -1}
_WIDTHS |= {"normalized_shape": -1, "hidden_size": -1, "embedding_dim": -1, "embed_dim": -1}
_WIDTHS["nf"] = -1  # of the linear layers of GPT-2 and its kin


class Width(NamedTuple):
    """A module's own statement of how many units it gives."""

    size: int
    axis: int
    form: tuple[Any, Any]  # the shape and the strides of its output


class Output(NamedTuple):
    value: Any
    widths: list[Width]  # of the modules that had run by then, in that order
    calls: list[masks.Arguments]  # of the modules that the layer ran inside, and its own
    inside: list[Any]  # those modules


@dataclass
class Pass:
    """One call of the model; or without one, of the outermost module."""

    running: list[Any] = field(default_factory=list)
    calls: dict[int, masks.Arguments] = field(default_factory=dict)  # by the module's id
    given: masks.Arguments = field(default_factory=dict)  # to the pass itself
    widths: list[Width] = field(default_factory=list)
    # The (tokens, batch) sizes in torch's sequence layers that were not made with batch_first.
    tokens_first: set[tuple[int, ...]] = field(default_factory=set)
    outputs: dict[int, list[Output]] = field(default_factory=dict)  # by the layer's id
    dtypes: set[Any] = field(default_factory=set)  # of all modules' outputs
    of_model: bool = False


def first_tensor(output: Any) -> Any:
    """The output itself, or the first part of a tuple or of a transformers output; else None."""
    if masks.is_tensor(output) or hasattr(output, "batch_sizes"):  # a packed sequence stays whole
        return output
    has_parts = isinstance(output, tuple | list) or hasattr(output, "to_tuple")
    return first_tensor(output[0]) if has_parts and len(output) else None


def form(x: Any) -> tuple[Any, Any]:
    return tuple(x.shape), x.stride()


def _note(now: Pass, module: Any, output: Any) -> None:
    x = first_tensor(output)
    if not masks.is_tensor(x):
        return
    now.dtypes.add(x.dtype)
    if x.is_nested or x.ndim < 3 or x.is_sparse:
        return
    if getattr(module, "batch_first", True) is False:
        now.tokens_first.add(tuple(x.shape[:2]))
    for name, axis in _WIDTHS.items():
        if hasattr(module, name):  # a module's own output settles whether it doubles its width
            stated = getattr(module, name)
            doubled = 2 if getattr(module, "bidirectional", False) else 1
            if stated in (x.shape[axis] / doubled, (x.shape[axis],)):
                now.widths.append(Width(x.shape[axis], axis, form(x)))


class Listener:
    """Hands each finished pass in which a layer ran to ``finished``. Hooks return nothing, since
    whatever they return takes the place of the output."""

    def __init__(
        self,
        layers: Sequence[Any],
        model: Any,
        keep: Callable[[Any], Any],
        finished: Callable[[Pass], None],
    ) -> None:
        from torch.utils.module_tracker import ModuleTracker

        self.layers, self.model = {id(own): own for own in layers}, model
        self.keep, self.finished = keep, finished
        self._of_thread, self._tracker = threading.local(), ModuleTracker()

    @property
    def _open(self) -> list[Pass]:
        passes: list[Pass] = vars(self._of_thread).setdefault("passes", [])
        return passes

    def _enter(self, module: Any, args: Any, keywords: Any = None) -> None:
        if self._tracker.is_bw:  # gradient checkpointing runs the layers again
            return
        of_model = module is self.model
        if not self._open or (of_model and not self._open[-1].of_model):
            given = masks.arguments(module, args, keywords or {})
            self._open.append(Pass(given=given, calls={id(module): given}, of_model=of_model))
        self._open[-1].running.append(module)

    def _called(self, module: Any, args: Any, keywords: Any) -> None:
        if self._open:
            now = self._open[-1]
            now.calls[id(module)] = named = masks.arguments(module, args, keywords)
            now.given = named if len(now.running) == 1 else now.given

    def _leave(self, module: Any, output: Any) -> None:
        if not self._open or self._open[-1].running[-1] is not module or self._tracker.is_bw:
            return
        now, failed = self._open[-1], output is None and sys.exception() is not None
        try:
            if not failed:
                self._see(now, module, output)
        finally:
            now.running.pop()
            if not now.running:
                self._open.pop()
        if not now.running and not failed:
            self.finished(now)

    def _see(self, now: Pass, module: Any, output: Any) -> None:
        _note(now, module, output)
        if id(module) in self.layers:
            calls = [now.calls[id(own)] for own in now.running if id(own) in now.calls]
            seen = Output(self.keep(output), [*now.widths], calls, [*now.running])
            now.outputs.setdefault(id(module), []).append(seen)

    def _before_any(self, module: Any, args: Any) -> None:
        if module is not self.model:
            self._enter(module, args)

    def _after_any(self, module: Any, args: Any, output: Any) -> None:
        if module is not self.model and id(module) not in self.layers:
            self._leave(module, output)

    def _after_layer(self, module: Any, args: Any, output: Any) -> None:
        """It follows any hooks of the user's own, which may change the output."""
        if getattr(module, "_is_replica", False):
            raise ValueError(names.REPLICAS)
        if id(module) in self.layers:
            self._leave(module, output)

    @contextlib.contextmanager
    def _around_forward(self) -> Iterator[None]:
        """No hook sees ``model.forward(...)``, as sentence-transformers and others call it."""
        model, own, forward = self.model, vars(self.model).get("forward"), self.model.forward

        @functools.wraps(forward)
        def listened(*args: Any, **keywords: Any) -> Any:
            self._enter(model, args, keywords)
            output = None
            try:
                output = forward(*args, **keywords)
            finally:
                self._leave(model, output)
            return output

        model.forward = listened
        try:
            yield
        finally:
            del model.forward
            if own is not None:
                model.forward = own

    def _holders(self) -> list[Any]:
        """The layers, and the parts of the model that hold one."""
        parts = [] if self.model is None else self.model.modules()
        holding = (own for own in parts if any(id(x) in self.layers for x in own.modules()))
        return [own for own in {*holding, *self.layers.values()} if own is not self.model]

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        import torch
        from torch.nn.modules import module as every

        with contextlib.ExitStack() as stack:
            if "torch._dynamo" in sys.modules and hasattr(torch.compiler, "set_stance"):
                # A compiled model would skip hooks that were added after it first ran.
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            hooks = [
                every.register_module_forward_pre_hook(self._before_any),
                every.register_module_forward_hook(self._after_any, always_call=True),
            ]
            stack.callback(lambda: [hook.remove() for hook in hooks])
            for own in self._holders():
                hooks.append(own.register_forward_pre_hook(self._called, with_kwargs=True))
                if id(own) in self.layers:
                    hooks.append(own.register_forward_hook(self._after_layer, always_call=True))
            if self.model is not None:
                stack.enter_context(self._around_forward())
            yield
