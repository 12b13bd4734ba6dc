"""How far one model's outputs lie from another's, and how much of that rounding explains."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from ..backend.arrays import Array

# Rounding errors, in machine epsilons, that build up through a model. Numbers are stored in the
# model's dtype, which rounds each of them once a step. Their long sums are made in float32 or
# better, in an order that depends on the kernel. docs/torch.md has the errors of real models.
_ROUNDINGS_OF_STORAGE, _ROUNDINGS_OF_SUMS = 4, 256


def rounding_tolerance(dtypes: Iterable[Any]) -> float:
    """The relative error that the coarsest of these dtypes explains.

    Integers and floats of 8 bits do not count: quantising is a change that one wants to see.
    """
    import torch

    floats = [dtype for dtype in dtypes if dtype.is_floating_point and dtype.itemsize > 1]
    single = torch.finfo(torch.float32).eps
    epsilon = max((torch.finfo(dtype).eps for dtype in floats), default=single)
    return max(_ROUNDINGS_OF_STORAGE * epsilon, _ROUNDINGS_OF_SUMS * min(epsilon, single))


@dataclass
class Errors:
    """Sums over all the numbers that one layer has given in two models."""

    squares_before: Array = 0.0
    squares_after: Array = 0.0
    products: Array = 0.0
    squared_errors: Array = 0.0

    def add(self, before: Array, after: Array) -> None:
        """Numbers that are not finite count only where the two models disagree on them."""
        after = after.to(before.device)
        has_float64 = before.device.type != "mps"
        before, after = (x.double() if has_float64 else x.float() for x in (before, after))
        agree = (before == after) | (before.isnan() & after.isnan())
        counted = before.isfinite() | ~agree
        before, after = before.where(counted, 0), after.where(counted, 0)
        self.squares_before += before.square().sum()
        self.squares_after += after.square().sum()
        self.products += (before * after).sum()
        self.squared_errors += (after - before).square().sum()

    @property
    def relative_error(self) -> float:
        error, size = float(self.squared_errors), float(self.squares_before)
        if error == 0:
            return 0.0
        return math.sqrt(error / size) if math.isfinite(error) and size > 0 else math.inf

    @property
    def cosine(self) -> float:
        if self.relative_error == 0:
            return 1.0
        lengths = math.sqrt(self.squares_before) * math.sqrt(self.squares_after)
        return float(self.products) / lengths if 0 < lengths < math.inf else math.nan
