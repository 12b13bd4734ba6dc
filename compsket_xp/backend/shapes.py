"""Arrays named by their last axes: n rows, p features, q tests. Batch axes may come before them."""

from typing import Annotated, Any

One = Annotated[Any, "..., 1"]  # or a plain number
P = Annotated[Any, "..., p"]
Q = Annotated[Any, "..., q"]
N = Annotated[Any, "n"]
PxP = Annotated[Any, "..., p, p"]
NxP = Annotated[Any, "..., n, p"]
NxQ = Annotated[Any, "..., n, q"]
QxP = Annotated[Any, "..., q, p"]  # either axis may be 1, to serve all
PxK = Annotated[Any, "p, k"]  # k is small: constraints, candidates or steps
QxK = Annotated[Any, "..., q, k"]
