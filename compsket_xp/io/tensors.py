"""Files of tensors: safetensors, and those of ``torch.save``. No code in them is ever run."""

import pickle
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from ..backend import arrays
from ..backend.arrays import Host
from . import matrices
from .dataset import COPIES, Dataset, ReadOptions, must_fit

_WAY_OUT = "Save it as npy, which is read in pieces."
_WIDENED = 2  # half precision is read as float32
_DTYPES = {"BOOL": "?", "BF16": "<u2"}  # the others are a letter and a number of bits, as F32


def _of_safetensor(name: str, stored: Mapping[str, Any], label: str) -> Host:
    kind = stored["dtype"]
    if kind not in _DTYPES and not (kind[0] in "FIU" and kind[1:].isdigit() and kind != "F4"):
        raise ValueError(f"{label} holds {name!r} as {kind}. Save it in float16 or wider.")
    dtype = _DTYPES.get(kind) or f"<{kind[0].lower()}{int(kind[1:]) // 8}"
    values = np.frombuffer(stored["data"], dtype).reshape(stored["shape"])
    # NumPy has no bfloat16, which is the upper half of a float32.
    return (values.astype("<u4") << 16).view("<f4") if kind == "BF16" else values


def read_safetensors(path: Path, options: ReadOptions) -> Dataset:
    must_fit(path.name, _WIDENED * COPIES * path.stat().st_size, _WAY_OUT)
    stored = sorted(require("safetensors", "files").deserialize(path.read_bytes()))
    held = {name: _of_safetensor(name, own, path.name) for name, own in stored}
    return matrices.of_named_arrays(held, path.name, options)


def _named(saved: Any, name: str = "") -> Iterator[tuple[str, Host]]:
    """Each array in what was saved. A list of rows, or of batches of rows, is one matrix."""
    if arrays.is_array(saved):
        yield name or "X", arrays.to_host(saved.to_dense())
    elif isinstance(saved, Mapping):
        for key, own in saved.items():
            yield from _named(own, f"{name}.{key}".removeprefix("."))
    elif isinstance(saved, list | tuple) and saved:
        if all(isinstance(own, str | int | float) for own in saved):
            yield name or "X", np.array(saved)
        elif isinstance(saved, list) and all(map(arrays.is_array, saved)) and _are_alike(saved):
            yield name or "X", _joined([arrays.to_host(own) for own in saved])
        else:
            yield from _named(dict(enumerate(saved)), name)


def _are_alike(tensors: list[Any]) -> bool:
    return len({(own.ndim, *own.shape[-1:]) for own in tensors}) == 1


def _joined(parts: list[Host]) -> Host:
    return np.concatenate(parts) if parts[0].ndim > 1 else np.stack(parts)


def read_torch(path: Path, options: ReadOptions) -> Dataset:
    torch = require("torch", "torch")
    must_fit(path.name, _WIDENED * COPIES * path.stat().st_size, _WAY_OUT)
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise ValueError(
            f"{path.name} is damaged, or holds Python objects whose loading could run code, so it "
            "was not loaded. Save only tensors, as in torch.save({'X': rows, 'group': y}, path)."
        ) from None
    return matrices.of_named_arrays(dict(_named(saved)), path.name, options)
