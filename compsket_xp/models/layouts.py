"""From a layer's output to (inputs, tokens, units), checked against all that its pass showed.

Pixels count as tokens. Where the pass does not settle the layout, the output is refused.
"""

import math
from dataclasses import dataclass

from .._notes import emit
from ..backend.arrays import Array
from . import masks
from .passes import Output, Pass

_FUNCTION = "Give pool= a function from the output to rows"
_MAYBE_PADDED = (
    "The layer runs inside a {name}, which takes a mask of padding that cannot be seen from here, "
    "so any padding is among the rows. Pass that model: watch(layer, model=model)."
)


def inputs_of(now: Pass) -> int | None:
    """The length of the first tensor that the pass was given."""
    tensors = (x for x in now.given.values() if masks.is_tensor(x) and x.ndim)
    return next((x.size(0) for x in tensors), None)


@dataclass
class Layout:
    """That of one layer. A batch whose axes are equally long takes what earlier batches showed."""

    units_first: bool | None = None
    tokens_first: bool | None = None
    warned: bool = False

    def _with_units_last(self, x: Array, seen: Output, real: Array | None) -> Array:
        shape, ends = tuple(x.shape), (x.shape[1], x.shape[-1])
        stated = next((own for own in reversed(seen.widths) if own.size in ends), None)
        as_the_mask = real is not None and real.shape == shape[:2]
        if x.ndim > 3 and as_the_mask:
            raise ValueError(
                f"The layer gives shape {shape}, with further axes for each token, such as heads. "
                f"{_FUNCTION}, or watch a layer that has joined them."
            )
        if stated is not None and ends[0] != ends[1]:
            self.units_first = stated.size == ends[0]
        elif stated is not None and stated.form == seen.value.form:
            self.units_first = stated.axis == 1
        elif as_the_mask and ends[0] != ends[1]:
            self.units_first = False
        elif not seen.widths and len(seen.inside) == 1:  # all that is known is torch's convention
            self.units_first = x.ndim > 3
        elif x.ndim == 3 and stated is not None and {own.axis for own in seen.widths} == {-1}:
            self.units_first = False
        elif self.units_first is None:
            raise ValueError(
                f"The layer gives shape {shape}, and no module before it shows which axis holds "
                f"the units. {_FUNCTION}, such as lambda x: x.mean(1)."
            )
        return x.movedim(1, -1) if self.units_first else x

    def _with_inputs_first(self, x: Array, seen: Output, now: Pass, real: Array | None) -> Array:
        sizes, inputs = tuple(x.shape[:2]), inputs_of(now) if real is None else len(real)
        turned = x.ndim == 3 and not self.units_first and sizes in now.tokens_first
        own_layer = any(_keeps_tokens_first(module) for module in seen.inside)
        if sizes[0] != sizes[1] and real is not None and real.shape == sizes[::-1]:
            turned = x.ndim == 3
        elif turned and (sizes[0] == sizes[1] or sizes[::-1] in now.tokens_first) and not own_layer:
            if self.tokens_first is None:
                raise ValueError(
                    f"The layer gives shape {tuple(x.shape)} in a model that puts tokens first in "
                    "places, so its batch axis is not certain. Start with a batch that is not as "
                    f"large as its inputs are long; or {_FUNCTION.lower()}."
                )
            turned = self.tokens_first
        if not turned and inputs not in (None, sizes[0]):
            raise ValueError(
                f"The layer gives shape {tuple(x.shape)} for a batch of {inputs} inputs, so its "
                f"first axis is not the batch. {_FUNCTION}."
            )
        self.tokens_first = turned
        return x.transpose(0, 1) if turned else x

    def _warn(self, text: str) -> None:
        if not self.warned:
            emit([text])
        self.warned = True

    def flat(self, x: Array, seen: Output, now: Pass, pooled: bool) -> Array:
        """An output of two axes, with three if it has a row for each token of the mask."""
        inputs = inputs_of(now)
        if inputs in (None, len(x)) or any(len(x) == batch for _, batch in now.tokens_first):
            return x
        real = masks.real_tokens(seen.calls)
        if real is not None and len(x) == real.numel() and not now.tokens_first:
            return x.unflatten(0, real.shape)
        statement = f"The layer gives {len(x)} rows for a batch of {inputs} inputs"
        if pooled:
            raise ValueError(f"{statement}, which cannot be pooled by input. {_FUNCTION}.")
        self._warn(
            f"{statement}, so they may be tokens, which depend on each other. If each is an "
            "observation of its own, say so with pool=lambda x: x."
        )
        return x

    def tokens(self, x: Array, seen: Output, now: Pass, unflattened: bool) -> tuple[Array, Array]:
        """The output as (inputs, tokens, units), and which of those tokens are real."""
        real = masks.real_tokens(seen.calls)
        if not unflattened:
            x = self._with_inputs_first(self._with_units_last(x, seen, real), seen, now, real)
        x = x.flatten(1, -2)
        if real is None:
            masks.refuse_unknown(now.given, len(x))
            unseen = (
                own for own in seen.inside if id(own) not in now.calls or own is seen.inside[0]
            )
            outer = [
                own for own in unseen if own is not seen.inside[-1] and masks.takes_a_mask(own)
            ]
            if outer and not now.of_model:
                self._warn(_MAYBE_PADDED.format(name=type(outer[0]).__name__))
        if real is None or real.all():
            return x, x.new_ones(x.shape[:2]).bool()
        if real.shape != x.shape[:2]:
            raise ValueError(
                f"The mask has shape {tuple(real.shape)}, and the layer gives {x.shape[1]} tokens "
                f"for each of {len(x)} inputs, so its padding is not known. If the mask is for "
                "another part of the model, pass the layer's own part as model=. Otherwise use "
                f"batches without padding, or {_FUNCTION.lower()}."
            )
        if not real.any(dim=1).all():
            raise ValueError(
                "The mask leaves an input without any token. An attention_mask must be 1 for real "
                "tokens, and a key_padding_mask True for padding. Turn it over, or drop that input."
            )
        return x, real.to(x.device)


def _keeps_tokens_first(module: object) -> bool:
    """Whether it is one of torch's own sequence layers, made without batch_first."""
    if not type(module).__module__.startswith("torch.nn.modules.") or not hasattr(
        module, "modules"
    ):
        return False
    is_container = type(module).__module__.endswith("container")
    return not is_container and any(
        getattr(x, "batch_first", True) is False for x in module.modules()
    )


def without_padding(x: Array) -> tuple[Array, Array] | None:
    """The tokens of a packed sequence or a nested tensor, which know their own lengths."""
    import torch

    if hasattr(x, "batch_sizes"):
        x, lengths = torch.nn.utils.rnn.pad_packed_sequence(x, batch_first=True)
        return x, (torch.arange(x.shape[1], device=lengths.device) < lengths[:, None]).to(x.device)
    if x.is_nested:  # TransformerEncoder's fast path has taken the padding out
        return x.to_padded_tensor(0), ~x.to_padded_tensor(math.nan)[..., 0].isnan()
    return None
