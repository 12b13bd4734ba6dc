"""The large products of the robust scan, which a card makes on its tensor cores.

TF32 rounds each factor to 11 significant bits, and sums in float32. The robust scan bears that,
since any pooled fit gives a valid test. Factorisations and the exact methods never use it.
"""

import contextlib
from functools import partial
from typing import Any

from . import linalg
from .arrays import Array, is_narrow, is_on_card, namespace
from .dispatch import primitive
from .rowwise import in_strips, pick, row_dots, strip_height, take_rows

# Multiplications in one product. A smaller one takes a card no longer than its launch does.
LARGE_PRODUCT = 2**28
# Numbers: tensor cores are three times as fast if each row and column is a multiple of 16 bytes.
_ALIGNMENT = 4
# Gathering a number takes about as long as so many multiplications in a large product. For a card,
# that is an estimate from the bandwidth and the TF32 speed of an H100.
_GATHERING_ON_HOST, _GATHERING_ON_CARD = 25, 600


@primitive
def tensor_cores(x: Array) -> Any:
    """A context in which a card may round the factors of float32 products to TF32."""
    return contextlib.nullcontext()


@primitive
def padded(x: Array, rows: int, columns: int) -> Array:
    """With so many more rows and columns of zeros. A compiler lays out its own factors."""
    return x


def _aligned(x: Array) -> Array:
    rows, columns = (-size % _ALIGNMENT for size in x.shape[-2:])
    return padded(x, rows, columns) if rows or columns else x


def _is_for_tensor_cores(a: Array, b: Array) -> bool:
    is_large = a.shape[-2] * a.shape[-1] * b.shape[-1] >= LARGE_PRODUCT
    return is_large and is_narrow(a.dtype) and is_on_card(a)


def product(a: Array, b: Array) -> Array:
    if not _is_for_tensor_cores(a, b):
        return a @ b
    height, (depth, width), left = a.shape[-2], b.shape[-2:], _aligned(a)
    panel = strip_height(b, depth) or width  # so that the padded copy of `b` stays small
    with tensor_cores(a):
        parts = [
            (left @ _aligned(b[..., cut]))[..., :height, : cut.stop - cut.start]
            for cut in linalg.pieces(width, panel + -panel % _ALIGNMENT)
        ]
    return parts[0] if len(parts) == 1 else namespace(a).concat(parts, axis=-1)


def gram(a: Array) -> Array:
    """`a @ a.mT`, for little more than half the arithmetic."""
    if not _is_for_tensor_cores(a, a.mT):
        return linalg.syrk(a)
    with tensor_cores(a):
        return linalg.syrk(_aligned(a))[..., : a.shape[-2], : a.shape[-2]]


def sparse_product(mostly_zero: Array, matrix: Array) -> Array:
    """A CPU skips the zeros. A card would have to wait to count them."""
    return (product if is_on_card(matrix) else linalg.sparse_times)(mostly_zero, matrix)


def squared_products(a: Array, b: Array, index: Array) -> Array:
    """(..., rows, k): the entries of `a**2 @ (b**2).mT` at the k places of each row of `index`."""
    count, cost = index.shape[-1], _GATHERING_ON_CARD if is_on_card(a) else _GATHERING_ON_HOST
    height = strip_height(a, count * a.shape[-1])
    if height is None or b.shape[-2] < cost * count:
        return pick(product(a * a, (b * b).mT), index)
    return in_strips(partial(_gathered_squared_products, b), a, index, height=height)[0]


def _gathered_squared_products(b: Array, a: Array, index: Array) -> tuple[Array]:
    xp = namespace(a)
    terms = take_rows(b, xp.reshape(index, (*index.shape[:-2], -1, 1)))
    terms = xp.reshape(terms, (*index.shape, -1))
    terms *= a[..., None, :]
    return (row_dots(terms, terms)[..., 0],)


@primitive
def spd_inverse(scratch: Array) -> Array:
    """The inverse of a positive definite matrix, or else NaN. It never waits for the device."""
    return linalg.upper_syrk(linalg.inverse_root(scratch))
