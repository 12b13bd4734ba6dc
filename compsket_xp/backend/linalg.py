"""Symmetric and triangular products, and factorisations.

An argument named ``scratch`` belongs to the caller, and may be overwritten.
"""

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import accumulate, chain, pairwise, starmap
from typing import Any

import numpy as np

from .arrays import Array, DType, by_rows, compiled, compiles, device, free_memory, namespace
from .dispatch import primitive

_PANELS = 8  # blocks of work that is done a piece at a time, to keep its temporaries small
_TRIANGLE_PANELS = 16  # another would save a fifth of a percent of a product's arithmetic
_NARROWEST_PANEL = 240  # below this width a matrix product runs well under its peak speed
_USUAL_NUMBERS = 2**24  # enough to keep a GPU busy, where its free memory is not known
_FREE_SHARE = 1 / 64  # for one temporary of float64: about ten are alive at once
_SORTED_WIDTH = 128  # rows up to this long are sorted as quickly as they are searched a few times
_ALIGNMENT = 8  # panels start on a whole vector register of float64


@primitive
def ratio(top: Array, bottom: Array) -> Array:
    """``top / bottom``, or 0 where there is nothing to divide by."""
    xp = namespace(quotient := top / bottom)
    return xp.where(bottom > 0, quotient, xp.zeros_like(quotient))


@primitive
def inverse_lengths(squares: Array) -> Array:
    """One over the roots, or 0 where there is nothing to divide by."""
    xp = namespace(squares)
    return xp.where(squares > 0, 1 / xp.sqrt(squares), xp.zeros_like(squares))


def total(terms: Iterable[Array]) -> Array:
    """The sum of the terms. ``sum`` would make a copy to add the first to 0."""
    return reduce(operator.add, terms)


@primitive
def clip(x: Array, bound: Array) -> Array:
    xp = namespace(x)
    return xp.maximum(xp.minimum(x, bound), -bound)


@primitive
def fft(x: Array) -> Any:
    """The module with the quickest ``rfft`` and ``irfft``."""
    return namespace(x).fft


@primitive
def sparse_times(mostly_zero: Array, matrix: Array) -> Array:
    """Their product, which a library may make without the zeros."""
    return mostly_zero @ matrix


def pieces(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def runs(sizes: Iterable[int]) -> list[slice]:
    """Slices of these sizes, one after another."""
    return list(starmap(slice, pairwise([0, *accumulate(map(int, sizes))])))


def panels(size: int, most: int = _PANELS) -> list[slice]:
    """Cut a range into pieces wide enough for an efficient matrix product."""
    count = max(1, min(most, size // _NARROWEST_PANEL))
    width = -(-size // count // _ALIGNMENT) * _ALIGNMENT or 1
    return pieces(size, width)


@primitive
def panel_width(x: Array) -> int:
    """The least that is worth a launch on a card. A CPU has no such bound."""
    return 1000


def _triangle_panels(x: Array, size: int) -> list[slice]:
    return panels(size, min(_TRIANGLE_PANELS, size // panel_width(x)))


def pieces_within(count: int, total: int, most: int) -> list[slice]:
    """Cut ``count`` rows that hold ``total`` into pieces that hold ``most``, or else one row."""
    return pieces(count, max(1, most * count // max(total, 1)))


def block_numbers(x: Array, on_host: int) -> int:
    """The numbers in a block: few on the host, for its cache, and many on a device with room."""
    return on_host if compiles(x) or free_memory(x) is None else roomy_numbers(x)


def within_room(x: Array, numbers: int) -> int:
    """So many numbers for a block; or fewer, on a device that is nearly full."""
    return min(numbers, block_numbers(x, numbers))


def roomy_numbers(x: Array) -> int:
    """The numbers in a temporary on a device. Each step is a launch, so few large ones are best."""
    free = free_memory(x)
    if free is None or not np.isfinite(free):
        return _USUAL_NUMBERS
    return int(np.clip(free * _FREE_SHARE / 8, _USUAL_NUMBERS / 64, 16 * _USUAL_NUMBERS))


@primitive
def strips(x: Array) -> list[slice]:
    """Cut the rows for a chain of elementwise steps, so that its temporaries stay small."""
    return pieces_within(x.shape[-2], math.prod(x.shape), roomy_numbers(x))


def strip(matrices: Sequence[Array], cut: slice) -> list[Array]:
    return [x if x.shape[-2] == 1 else x[..., cut, :] for x in matrices]


def by_strips(function: Callable[..., Array], *matrices: Array) -> Array:
    """``function`` gives one number for each row of matrices that have the same rows, or one."""
    parts = [function(*strip(matrices, cut)) for cut in strips(matrices[0])]
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concat(parts, axis=-1)


def joined(parts: Iterator[Array], count: int) -> Array:
    """Matrices with ``count`` rows in all, as one. Each is copied in as it comes, and let go."""
    first = next(parts)
    xp, start = namespace(first), 0
    if first.shape[-2] == count:
        return first
    if compiles(first):  # such arrays cannot be written to
        return xp.concat([first, *parts], axis=-2)
    shape = (*first.shape[:-2], count, first.shape[-1])
    out = xp.empty(shape, dtype=first.dtype, device=device(first))
    for part in chain([first], parts):
        out[..., start : start + part.shape[-2], :] = part
        start += part.shape[-2]
    return out


def weighted_squares(weights: Array, matrix: Array) -> Array:
    """``weights @ matrix**2`` for rows of weights, without a second matrix of that size."""
    return sum(weights[..., cut] @ matrix[..., cut, :] ** 2 for cut in strips(matrix))


def stack_times(stack: Array, matrix: Array) -> Array:
    """``stack @ matrix`` as one product, which is quicker than one for each matrix of the stack."""
    xp, shape = namespace(stack), (*stack.shape[:-1], matrix.shape[-1])
    return xp.reshape(xp.reshape(stack, (-1, stack.shape[-1])) @ matrix, shape)


@primitive
def transposed(x: Array) -> Array:
    """The transpose, fit to be the left factor of a product."""
    return x.mT


@primitive
def turned(x: Array) -> Array:
    """The transpose, stored so that its rows are quick to pick."""
    return by_rows(x.mT)


@primitive
def columns(x: Array, index: Array) -> Array:
    """Those of one matrix."""
    return namespace(x).take(x, index, axis=1)


@primitive
def dot(a: Array, b: Array) -> Array:
    return namespace(a).vecdot(a, b)


@primitive
def squared_lengths(x: Array) -> Array:
    """Of the rows."""
    return dot(x, x)


def column_squares(x: Array) -> Array:
    """Each column's sum of squares, without a second matrix of that size."""
    return total(namespace(x).sum(x[..., cut, :] ** 2, axis=-2) for cut in strips(x))


@primitive
def has_triangular_product(x: Array) -> bool:
    """Whether a product with this whole triangle is quicker than one in panels."""
    return False


@primitive
def times_upper(matrix: Array, upper: Array) -> Array:
    """``matrix @ upper``, without most of the arithmetic on zeros."""
    out = namespace(matrix).empty_like(matrix)
    for cut in _triangle_panels(upper, upper.shape[-1]):
        out[..., cut] = matrix[..., : cut.stop] @ upper[..., : cut.stop, cut]
    return out


@primitive
def upper_rows_times(upper: Array, index: Array, matrix: Array, start: int) -> Array:
    """``upper[index] @ matrix.mT``, in the dtype of ``matrix``. No index lies below ``start``."""
    xp = namespace(index)
    rows = xp.astype(xp.take(upper, index, axis=-2)[..., start:], matrix.dtype, copy=False)
    return rows @ matrix[..., start:].mT


def quadratic_form(rows: Array, weights: Array, matrix: Array) -> Array:
    """x' matrix x for each row x of ``rows * weights``, from one triangle of a symmetric matrix."""
    rows, form = rows * weights[..., None, :], namespace(rows).zeros_like(rows[..., 0])
    for cut in panels(matrix.shape[-1]):
        product = rows[..., cut] @ matrix[..., cut, cut]
        if cut.start:
            product += 2 * (rows[..., : cut.start] @ matrix[..., : cut.start, cut])
        form += dot(product, rows[..., cut])
    return form


@primitive
def product_as(a: Array, b: Array, dtype: DType) -> Array:
    """``a * b`` in this dtype, if possible with no temporary in theirs."""
    return namespace(a).astype(a * b, dtype, copy=False)


@primitive
def difference_as(a: Array, b: Array, dtype: DType) -> Array:
    """The same for ``a - b``."""
    return namespace(a).astype(a - b, dtype, copy=False)


def scale_both_sides(scratch: Array, scale: Array) -> Array:
    scratch *= scale[..., None]
    scratch *= scale[..., None, :]
    return scratch


def one_hot(index: Array, like: Array) -> Array:
    """For each index, a row as wide as ``like`` that is True there alone."""
    columns = namespace(like).arange(like.shape[-1], dtype=index.dtype, device=device(like))
    return index[..., None] == columns


@primitive
def set_at(scratch: Array, index: Array, value: float) -> Array:
    """Set entry ``index[i]`` of each row i."""
    xp = namespace(scratch)
    return xp.where(one_hot(index, scratch), xp.full_like(scratch, value), scratch)


def zero_at(scratch: Array, index: Array) -> Array:
    return set_at(scratch, index, 0)


@primitive
def largest(scratch: Array, count: int) -> tuple[Array, Array]:
    """The places and values of each row's ``count`` largest entries, none of which is negative."""
    xp = namespace(scratch)
    if scratch.shape[-1] <= _SORTED_WIDTH:
        at = xp.argsort(-scratch, axis=-1)[..., :count]
        return at, xp.take_along_axis(scratch, at, axis=-1)
    rest, places = scratch * 1, []
    for _ in range(count):  # a few passes cost far less than a sort, which is all that CuPy has
        places.append(xp.argmax(rest, axis=-1))
        rest = set_at(rest, places[-1], -1)
    at = xp.stack(places, axis=-1)
    return at, xp.take_along_axis(scratch, at, axis=-1)


def largest_magnitude(x: Array) -> Array:
    """max |x| along each row, without a second array."""
    xp = namespace(x)
    return xp.maximum(xp.max(x, axis=-1), -xp.min(x, axis=-1))


@primitive
def product_tile(x: Array) -> int:
    """The numbers in a product that is made only to be reduced at once."""
    return roomy_numbers(x)


@primitive
def batch_numbers(x: Array) -> int:
    """The numbers in the rows of a batch of shuffles. A few times as many are alive at once."""
    return 2**23


def _by_panels(a: Array, upper: bool) -> Array:
    xp, size = namespace(a), a.shape[-2]
    if len(cuts := _triangle_panels(a, size)) == 1:
        return a @ a.mT
    out = xp.empty_like(xp.broadcast_to(a[..., :1], (*a.shape[:-1], size)))
    for cut in cuts:
        start = cut.start * upper
        block = a[..., cut, start:] @ a[..., : cut.stop, start:].mT
        out[..., cut, : cut.stop] = block
        out[..., : cut.start, cut] = block[..., : cut.start].mT
    return out


@primitive
def syrk(a: Array) -> Array:
    """``a @ a.mT``, for little more than half the arithmetic."""
    return _by_panels(a, upper=False)


@primitive
def upper_syrk(upper: Array) -> Array:
    """The same for an upper triangular matrix, for a third of that."""
    return _by_panels(upper, upper=True)


@compiled()
def gram(x: Array) -> Array:
    """``x.mT @ x``."""
    return syrk(transposed(x))


@primitive
def gram_of_chunks(row: Array, chunks: Iterator[Array]) -> Array:
    """The Gram matrix of the rows of all chunks. ``row`` has the shape and dtype of one of them."""
    total = gram(next(chunks))
    for chunk in chunks:
        total += gram(chunk)
    return total


@compiled()
def diagonal(matrix: Array) -> Array:
    return namespace(matrix).linalg.diagonal(matrix)


def identity(like: Array) -> Array:
    xp = namespace(like)
    return xp.broadcast_to(
        xp.eye(like.shape[-1], dtype=like.dtype, device=device(like)), like.shape
    )


@primitive
def add_diagonal(scratch: Array, values: Array) -> Array:
    return scratch + identity(scratch) * values[..., None]


def _or_nan(function: Callable[[Array], Array], matrix: Array) -> Array:
    try:
        return function(matrix)
    except Exception as error:
        if type(error).__name__ != "LinAlgError":  # the standard names none, so each has its own
            raise
        return namespace(matrix).full_like(matrix, np.nan)


@primitive
def cholesky(matrix: Array) -> Array:
    """The lower factor; NaN where the matrix is not positive definite."""
    return _or_nan(namespace(matrix).linalg.cholesky, matrix)


@primitive
def invert_small_upper(upper: Array) -> Array:
    return _or_nan(namespace(upper).linalg.inv, upper)


@primitive
def small_triangle(x: Array) -> int:
    """The size up to which ``invert_small_upper`` is quicker than halving once more."""
    return max(600, 5 * panel_width(x) // 2)


@primitive
def invert_in_place(scratch: Array) -> Array:
    """The inverse of an upper triangular matrix, by halves, so that products do the work."""
    half = scratch.shape[-1] // 2
    if scratch.shape[-1] <= small_triangle(scratch):
        return invert_small_upper(scratch)
    for cut in (slice(half), slice(half, None)):
        scratch[..., cut, cut] = invert_in_place(scratch[..., cut, cut])
    first, corner = scratch[..., :half, :half], scratch[..., :half, half:]
    corner = times_upper(corner, scratch[..., half:, half:])
    for cut in _triangle_panels(scratch, half):
        scratch[..., cut, half:] = -(first[..., cut, cut.start :] @ corner[..., cut.start :, :])
    return scratch


def invert_upper(upper: Array) -> Array:
    return invert_in_place(upper * 1)


@primitive
def inverse_root(scratch: Array) -> Array:
    """Upper triangular U with ``U @ U.mT`` the inverse of a positive definite matrix; else NaN."""
    scratch[...] = cholesky(scratch).mT
    return invert_in_place(scratch)


@primitive
def solve(matrix: Array, right: Array) -> Array:
    """``linalg.solve`` that does not wait for the device."""
    return namespace(matrix).linalg.solve(matrix, right)


@primitive
def decompose(x: Array, name: str, **options: Any) -> tuple[Array, ...]:
    """The standard's qr, eigh or svd. A device that lacks one borrows the host's."""
    return tuple(getattr(namespace(x).linalg, name)(x, **options))


def qr(x: Array, mode: str = "reduced") -> tuple[Array, ...]:
    return decompose(x, "qr", mode=mode)


@primitive
def qr_triangle(x: Array) -> Array:
    """The R of a QR decomposition, if possible without the cost of Q."""
    return qr(x)[1]
