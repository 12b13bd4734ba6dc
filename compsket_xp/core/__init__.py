"""The mathematics alone: pure functions with static shapes that never leave the device.

They can be traced by ``jax.jit``, ``vmap`` and ``torch.compile``, and run on torch's ``meta``
device. For that they validate nothing, and work in the dtype that they are given.
"""

from typing import NamedTuple

from ..backend import arrays as _arrays
from ..backend import linalg as _linalg
from ..backend.shapes import NxP, NxQ, One, Q
from ..robust.traceable import NodeScores, robust_scan
from . import factors, sketching, statistics

__all__ = ["NodeScores", "Statistics", "regression_statistics", "robust_scan", "scan_statistics"]


class Statistics(NamedTuple):
    """One entry for each node or response."""

    sparse: Q
    """The largest |t|, the statistic of the analytic sparse test."""
    dense: Q
    """|W'z|^2 / |z|^2 with unit columns, the statistic of the analytic dense test."""
    paper: Q
    """Algorithm 1's T / sigma^2. NaN where Dicker's estimate is not positive."""
    sigma: Q
    """Dicker's estimate. NaN where it is not positive."""
    norm: Q
    """|z|."""
    error: Q
    """An estimate of the rounding error in t. NaN, or large, if the columns are dependent."""


def _centred(x: NxP, center: bool) -> NxP:
    if not center:
        return x
    x = x - x[..., :1, :]
    return x - _arrays.namespace(x).mean(x, axis=-2, keepdims=True)


def _prepare(X1: NxP, X2: NxP, center: bool) -> tuple[factors.Factor, One]:
    """The factorisation of two centred designs, and m: n less the rank and the intercepts."""
    xp = _arrays.namespace(X1)
    G1, G2 = _linalg.gram(X1), _linalg.gram(X2)
    scale = _linalg.inverse_lengths(xp.linalg.diagonal(G1) + xp.linalg.diagonal(G2))
    rank = xp.sum(xp.astype(scale > 0, scale.dtype), axis=-1, keepdims=True)
    factor = factors.by_cholesky(G1, G2, scale)
    return factor, X1.shape[-2] + X2.shape[-2] - 2 * center - rank


def _of_block(factor: factors.Factor, block: sketching.Block, m: One) -> Statistics:
    xp, H = _arrays.namespace(m), factors.sketch_gram(factor)
    shared = sketching.shared_traces(factor, H, own_units=True, nodewise=block.nodes is not None)
    quadratic, traces = sketching.quadratic_form(factor, block, H, shared)
    sigma = statistics.dicker_sigma(block.norm, quadratic, traces, m)
    return Statistics(
        sparse=statistics.t_scores(sketching.largest_f2(block), m),
        dense=_linalg.dot(block.Wz, block.Wz),
        paper=statistics.algorithm_1(block, sigma),
        sigma=sigma,
        norm=block.norm,
        error=factor.error * xp.sqrt(m) + xp.zeros_like(sigma),
    )


def scan_statistics(X1: NxP, X2: NxP, *, center: bool = True) -> Statistics:
    """The statistics of every node, for float32 or float64 samples of shape (..., n, p).

    >>> from compsket_xp import simulate
    >>> data = simulate.network(200, 200, 10, rng=0)
    >>> scan_statistics(data.X1, data.X2).sparse.shape
    (10,)
    """
    xp = _arrays.namespace(X1)
    with _arrays.full_precision(X1):
        factor, m = _prepare(_centred(X1, center), _centred(X2, center), center)
        nodes = xp.arange(X1.shape[-1], device=_arrays.device(X1))
        # A node is not among its own predictors, which leaves its sketch one more row.
        return _of_block(factor, sketching.of_nodes(factor, nodes), m + 1)


def regression_statistics(X1: NxP, X2: NxP, Y1: NxQ, Y2: NxQ, *, center: bool = True) -> Statistics:
    """The statistics of each response, for designs (..., n, p) and responses (..., n, q)."""
    with _arrays.full_precision(X1):
        X1, X2, Y1, Y2 = (_centred(x, center) for x in (X1, X2, Y1, Y2))
        factor, m = _prepare(X1, X2, center)
        coef = factors.coefficients(factor, Y1.mT @ X1, Y2.mT @ X2)
        R1, R2 = Y1.mT - coef @ X1.mT, Y2.mT - coef @ X2.mT
        squares = _linalg.dot(R1, R1) + _linalg.dot(R2, R2)
        return _of_block(factor, sketching.of_responses(factor, R1 @ X1, R2 @ X2, squares), m)
