"""Which tokens are real, from the arguments with which a model and its parts were called."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from ..backend.arrays import Array

_OF_REAL = "attention_mask"
_OF_PADDING = "src_key_padding_mask", "key_padding_mask", "tgt_key_padding_mask"
_OF_POSITIONS = "src_mask", "attn_mask", "tgt_mask", "head_mask"  # they mark no padding
_OF_DECODERS = "encoder_hidden_states", "memory"  # the masks outside are then of other tokens
_KNOWN = _OF_REAL, *_OF_PADDING, *_OF_POSITIONS, "encoder_attention_mask", "memory_key_padding_mask"
Arguments = dict[str, Any]


def is_tensor(x: Any) -> bool:
    return hasattr(x, "is_nested")


def _parameters(module: Any) -> list[str]:
    try:
        return list(inspect.signature(module.forward).parameters)
    except ValueError:  # a built-in function does not say
        return []


def takes_a_mask(module: Any) -> bool:
    return bool({_OF_REAL, *_OF_PADDING} & {*_parameters(module)})


def positional_names(module: Any, count: int) -> list[str]:
    """The names of a call's first arguments. Those that have none are numbered."""
    return [*_parameters(module), *map(str, range(count))][:count]


def arguments(module: Any, args: Sequence[Any], keywords: Mapping[str, Any]) -> Arguments:
    """A call's arguments by name, with the entries of any that is a dict."""
    named = dict(zip(positional_names(module, len(args)), args, strict=True)) | dict(keywords)
    for entries in [x for x in named.values() if isinstance(x, Mapping)]:
        named = {str(key): x for key, x in entries.items()} | named
    return {name: x for name, x in named.items() if x is not None}


def _attended(mask: Array) -> Array | None:
    """(batch, tokens), from a mask that is multiplied with the weights or added to the scores.

    One with more axes is None unless it holds only padding, or that and the order of the tokens.
    """
    is_added = mask.is_floating_point() and not (mask > 0).any()
    allowed = mask == 0 if is_added else mask != 0
    if allowed.ndim <= 2:
        return allowed if allowed.ndim == 2 else None
    allowed = allowed.reshape(len(allowed), -1, *allowed.shape[-2:])[:, 0]
    real = allowed[:, -1]
    if allowed.shape[1] == 1:
        return real
    if allowed.shape[1] != allowed.shape[2]:
        return None
    all_real = real[:, None, :].expand_as(allowed)
    fits = any(((allowed == own) | ~real[..., None]).all() for own in (all_real, all_real.tril()))
    return real if fits else None


def real_tokens(calls: Sequence[Arguments]) -> Array | None:
    """The (batch, tokens) mask of the innermost of these calls that has one. They come from the
    outermost to the innermost. Masks of two axes, which are the user's own, come first."""
    found = []
    for named in reversed(calls):
        found += [
            (name, named[name]) for name in (_OF_REAL, *_OF_PADDING) if is_tensor(named.get(name))
        ]
        if any(name in named for name in _OF_DECODERS):
            break
    for name, mask in sorted(found, key=lambda own: own[1].ndim != 2):
        if (real := _attended(mask) if name == _OF_REAL else mask == 0) is not None:
            return real
    if found:
        raise ValueError(
            "The attention_mask does not say which tokens are padding. Pass the whole model, "
            "which is given the tokenizer's mask: watch(layer, model=model)."
        )
    return None


def refuse_unknown(named: Arguments, inputs: int) -> None:
    """Whether 1 marks a token or its absence is known only for the usual names."""
    for name, x in named.items():
        marks = ("mask" in name and name not in _KNOWN) or name in ("lengths", "seq_lens")
        if marks and is_tensor(x) and x.shape[:1] == (inputs,) and (x != x.flatten()[0]).any():
            raise ValueError(
                f"The model is given {name}, which may mark padding in a way that is not known "
                "here. Call a mask attention_mask, with 1 for real tokens; or give pool= a "
                "function from the output to rows."
            )
