"""The robust scan as a pure function of two arrays, for compilers and CUDA graphs."""

from math import prod
from typing import NamedTuple

from ..backend.arrays import Array, adopt, compiled, dtype_name, full_precision, namespace
from ..backend.rowwise import pick
from ..data.rows import HeldRows, block_of
from . import pvalues, scan
from .constraints import USUAL_VARIANCE
from .pairs import Plan

FEWEST_ROWS = 3  # beyond the design: a slope takes one, and its variance needs two more


class NodeScores(NamedTuple):
    """Each is (..., p). A node that cannot be tested has NaN, NaN and -1."""

    statistic: Array
    """The node's largest score with any other feature, on the scale of a normal deviate."""
    log_pvalue: Array
    """Corrected for the node's other features, and not for the number of nodes."""
    partner: Array
    """The position of the feature that gives that score."""


def robust_scan(
    X1: Array, X2: Array, *, center: bool = True, constraint_variance: float = USUAL_VARIANCE
) -> NodeScores:
    """The default scan's scores, for samples of shape (..., n, p) with independent, finite rows.

    It reads nothing from the device, and checks only the shapes. A direction of the standardised
    features with less than ``constraint_variance`` is taken to be a linear constraint, as after a
    layer norm. ``nodewise_scan`` tries 1e-7 and 1e-2 where those disagree. Under ``jax.jit`` both
    options are static. float64 stays float64, and every other dtype becomes float32.

    >>> from compsket_xp import simulate
    >>> data = simulate.network(300, 300, 10, n_edges=1, rng=0)
    >>> found = robust_scan(data.X1, data.X2)
    >>> node = int(found.statistic.argmax())
    >>> sorted([node, int(found.partner[node])]) == data.rewired
    True
    """
    _check_shapes(tuple(X1.shape), tuple(X2.shape), center)
    if not constraint_variance > 0:
        raise ValueError(f"constraint_variance must be positive; got {constraint_variance}.")
    with full_precision(X1):
        return _scores(adopt(X1), adopt(X2), center=center, constraint_variance=constraint_variance)


def _check_shapes(first: tuple[int, ...], second: tuple[int, ...], center: bool) -> None:
    if min(len(first), len(second)) < 2 or first[-1] != second[-1] or first[-1] < 2:
        raise ValueError(
            "X1 and X2 must have shape (..., rows, features), with the same two or more features; "
            f"got {first} and {second}."
        )
    if min(first[-2], second[-2]) < FEWEST_ROWS + center:
        raise ValueError(
            f"Too few rows: each sample needs {FEWEST_ROWS + center}, and these have "
            f"{first[-2]} and {second[-2]}."
        )


@compiled("center", "constraint_variance")
def _scores(X1: Array, X2: Array, *, center: bool, constraint_variance: float) -> NodeScores:
    xp = namespace(X1)
    is_double = "float64" in (dtype_name(X1.dtype), dtype_name(X2.dtype))
    dtype = xp.float64 if is_double else xp.float32
    batch = xp.broadcast_arrays(X1[..., 0, 0], X2[..., 0, 0])[0].shape
    samples = (xp.astype(X, dtype, copy=False) for X in (X1, X2))
    samples = (xp.broadcast_to(X, (*batch, *X.shape[-2:])) for X in samples)
    rows = HeldRows(tuple(block_of(X, None, center=center) for X in samples))

    height = scan.usual_block_height(X1, prod(batch), sum(rows.counts), X1.shape[-1])
    pooled = scan.pool(rows, center=center, dtype=dtype, block_height=height)
    pairs, _ = scan.pair_scores(pooled, Plan(), height, pooled.features, constraint_variance)

    sizes = xp.abs(pairs.score)
    others = xp.sum(pooled.tested, axis=-2) - 1
    is_tested = (pooled.tested[..., 0] > 0) & (others > 0)
    statistic = xp.where(is_tested, xp.max(sizes, axis=-1), xp.nan)
    partner = pick(pairs.partner, xp.argmax(sizes, axis=-1, keepdims=True))[..., 0]
    log_pvalue = pvalues.log_sidak(statistic, others)
    return NodeScores(statistic, log_pvalue, xp.where(is_tested, partner, -1))
