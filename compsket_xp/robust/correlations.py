"""The pooled correlation matrix: whole, or with more features than rows, as two thin factors."""

from collections.abc import Sequence
from typing import NamedTuple

from ..backend import linalg, products
from ..backend.arrays import Array, compiled, device, namespace
from ..backend.rowwise import diagonal, in_strips, strip_height, take_rows
from ..data.rows import HeldRows, Terms

COPY_CORRELATION = 1 - 1e-5  # a feature this close to an earlier one adds nothing to it
_FEWEST_THIN_ROWS = 64  # a product with fewer rows runs at the speed of memory


class Matrix(NamedTuple):
    """A (..., p, p) matrix. It is `left`, times `right` if there is one."""

    left: Array
    right: Array = None

    def rows(self, index: Array) -> Array:
        """In full precision, since TF32 could not tell a copy from a feature that is near one."""
        rows = take_rows(self.left, index)
        return rows if self.right is None else rows @ self.right

    def times(self, mostly_zero: Array) -> Array:
        """These rows times the matrix."""
        rows = products.sparse_product(mostly_zero, self.left)
        return rows if self.right is None else products.product(rows, self.right)

    def strip_height(self) -> int | None:
        """How many of its rows a CPU should work on at once."""
        height = strip_height(self.left, self.left.shape[-2])
        return height if height is None or self.right is None else max(height, _FEWEST_THIN_ROWS)


def whole(grams: Sequence[Array]) -> Matrix:
    """From the groups' Gram matrices. Their diagonal takes out the bias of a card's long sums."""
    gram = linalg.total(grams)
    return Matrix(linalg.scale_both_sides(gram, linalg.inverse_lengths(diagonal(gram)[..., 0])))


def thin(rows: HeldRows) -> Matrix:
    """From standardised rows."""
    features = [block.features for block in rows.blocks]
    left = namespace(features[0]).concat(features, axis=-1) / sum(rows.counts) ** 0.5
    return Matrix(left, left.mT)


@compiled()
def is_copy(correlations: Matrix, features: Array) -> tuple[Array]:
    """(..., features, 1): whether each repeats an earlier feature, up to its scale."""
    xp, p = namespace(features), correlations.left.shape[-2]
    every = xp.arange(p, dtype=features.dtype, device=device(features))

    def repeats(some: Array) -> Terms:
        is_close = xp.abs(correlations.rows(some)) > COPY_CORRELATION
        return (xp.any(is_close & (every < some), axis=-1, keepdims=True),)

    return in_strips(repeats, features, height=correlations.strip_height())


@compiled()
def restricted(correlations: Matrix, varies: Array, copies: Array) -> tuple[Matrix, Array]:
    """Cut constants and copies loose from the other features, which keeps every shape as it is.

    The second result is 1 for those others. Among many groups, some may lack a feature that two
    others can be compared on.
    """
    xp = namespace(copies)
    dtype = correlations.left.dtype
    tested = xp.astype((xp.sum(xp.astype(varies, dtype), axis=0) > 1) & ~copies, dtype)
    if correlations.right is not None:
        left = correlations.left * tested
        return Matrix(left, left.mT), tested
    matrix = linalg.scale_both_sides(correlations.left, tested[..., 0])
    return Matrix(linalg.add_diagonal(matrix, 1 - tested[..., 0])), tested
