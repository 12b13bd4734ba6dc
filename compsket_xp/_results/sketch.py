"""An explicit sketch."""

from collections.abc import Hashable
from dataclasses import dataclass

from ..backend.arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class Sketch:
    """The one-sample problem z = W theta + noise, with theta = (beta1 - beta2) / 2."""

    W: Array
    z: Array
    features: list[Hashable]
    """The name, or position, of each column of W."""

    def __repr__(self) -> str:
        return f"Sketch(W: {tuple(self.W.shape)}, z: {tuple(self.z.shape)})"
