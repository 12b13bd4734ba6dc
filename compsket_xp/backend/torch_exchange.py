"""Exchanging objects among the processes of torch.distributed."""

import contextlib
import io
import pickle
from typing import Any

import torch

from .arrays import Array


class _WithoutTensors(pickle.Pickler):
    """Leaves the tensors out of a pickle, since its bytes travel through the host."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.tensors: list[Array] = []

    def persistent_id(self, own: Any) -> Any:
        if not isinstance(own, torch.Tensor):
            return None
        self.tensors.append(own)
        return len(self.tensors) - 1


class _WithTensors(pickle.Unpickler):
    def __init__(self, pickled: bytes, tensors: list[Array]) -> None:
        super().__init__(io.BytesIO(pickled))
        self.tensors = tensors

    def persistent_load(self, place: int) -> Array:
        return self.tensors[place]


def exchange(group: Any, device: Any, own: Any) -> list[Any]:
    """Every process's object. Its tensors go straight from one device to the others."""
    distributed, file = torch.distributed, io.BytesIO()
    (pickler := _WithoutTensors(file)).dump(own)
    outline = file.getvalue(), [(x.shape, x.dtype) for x in pickler.tensors]
    outlines: list[Any] = [None] * distributed.get_world_size(group)
    on_card = device is not None and device.type == "cuda"
    with torch.cuda.device(device) if on_card else contextlib.nullcontext():
        distributed.all_gather_object(outlines, outline, group)
    found = []
    for rank, (pickled, kinds) in zip(
        distributed.get_process_group_ranks(group), outlines, strict=True
    ):
        if rank == distributed.get_rank():
            tensors = [x.to(device).contiguous() for x in pickler.tensors]
        else:
            tensors = [torch.empty(shape, dtype=dtype, device=device) for shape, dtype in kinds]
        for x in tensors:
            distributed.broadcast(x, rank, group)
        found.append(_WithTensors(pickled, tensors).load())
    return found
