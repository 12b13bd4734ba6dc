"""Operations on each row of a matrix. A number for each row is kept as a column, (..., rows, 1)."""

from collections.abc import Callable
from math import prod
from typing import Any

from . import linalg
from .arrays import Array, device, namespace
from .dispatch import primitive

STRIP_ON_CARD = 2**25  # numbers: far more than a launch needs, and little beside a card's memory


@primitive
def row_sums(matrix: Array) -> Array:
    return namespace(matrix).sum(matrix, axis=-1, keepdims=True)


@primitive
def row_dots(a: Array, b: Array) -> Array:
    return linalg.dot(a, b)[..., None]


def diagonal(matrix: Array) -> Array:
    return namespace(matrix).linalg.diagonal(matrix)[..., None]


@primitive
def at_least(values: Array, floor: float) -> Array:
    return namespace(values).maximum(values, floor)


@primitive
def pick(matrix: Array, index: Array) -> Array:
    """The entries of each row at that row of `index`. The other axes broadcast."""
    index = index[(None,) * (matrix.ndim - index.ndim) + (...,)]
    return namespace(matrix).take_along_axis(matrix, index, axis=-1)


@primitive
def put(scratch: Array, index: Array, values: Array | float) -> Array:
    """Set one entry in each row. `scratch` may be overwritten."""
    xp = namespace(scratch)
    places = xp.arange(scratch.shape[-1], dtype=index.dtype, device=device(scratch))
    return xp.where(places == index, values, scratch)


def take_rows(matrix: Array, index: Array) -> Array:
    """(..., k, width): the rows at a (k, 1) index, or at a (..., k, 1) index for each matrix."""
    xp, (*batch, height, width) = namespace(matrix), matrix.shape
    if index.ndim == 2:
        return xp.take(matrix, index[:, 0], axis=-2)
    starts = xp.arange(0, prod(batch) * height, height, dtype=index.dtype, device=device(matrix))
    places = index + xp.reshape(starts, (*batch, 1, 1))
    rows = xp.take(xp.reshape(matrix, (-1, width)), xp.reshape(places, (-1,)), axis=0)
    return xp.reshape(rows, (*places.shape[:-1], width))


@primitive
def extremes(matrix: Array, count: int) -> tuple[Array, Array]:
    """Each row's `count` smallest values and its `count` largest, both from the outside in."""
    xp = namespace(matrix)
    ordered = xp.sort(matrix, axis=-1, stable=False)
    return ordered[..., :count] * 1, xp.flip(ordered[..., -count:], axis=-1) * 1


@primitive
def strip_numbers(x: Array) -> int | None:
    """The numbers in a strip. None for a compiler, which fuses the steps by itself."""
    return None


@primitive
def empty(like: Array, shape: tuple[int, ...]) -> Array:
    return namespace(like).empty(shape, dtype=like.dtype, device=device(like))


def strip_height(like: Array, width: int) -> int | None:
    """The rows of this width in a strip, for all matrices of a batch together."""
    numbers = strip_numbers(like)
    return None if numbers is None else max(numbers // (prod(like.shape[:-2]) * width), 1)


def in_strips(function: Callable[..., Any], *matrices: Array, height: int | None = None) -> Any:
    """`function(*matrices)`, for one that treats each row by itself and gives a tuple of matrices.

    It is done a strip of rows at a time, so that the temporaries of a chain of elementwise steps
    stay small. On a CPU they stay in the cache, which makes the steps several times as fast.
    An argument that is None, or has one row that broadcasts, is given to every strip.
    """
    count = matrices[0].shape[-2]
    height = height or strip_height(matrices[0], matrices[0].shape[-1]) or count
    if height >= count:
        return function(*matrices)
    results: list[Array] = []
    for cut in linalg.pieces(count, height):
        parts = function(
            *(x if x is None or x.shape[-2] == 1 else x[..., cut, :] for x in matrices)
        )
        results = results or [empty(x, (*x.shape[:-2], count, x.shape[-1])) for x in parts]
        for result, part in zip(results, parts, strict=True):
            result[..., cut, :] = part
    return tuple(results)
