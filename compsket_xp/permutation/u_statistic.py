"""Chen and Qin's U-statistic, for many labellings of the same blocks at once.

K has the (..., blocks, blocks) inner products of the blocks' correlations, and ``first`` is
(labellings, blocks): true for those of sample 1. Results are (..., labellings).
"""

import numpy as np

from ..backend.arrays import Host

FEWEST = 4  # blocks in each sample, for a variance


def _off_diagonal(K: Host) -> Host:
    return np.asarray(K * (1 - np.eye(K.shape[-1])))


def _within_groups(K: Host, first: Host) -> Host:
    """The U-statistic, over its estimated standard deviation if there is an estimate."""
    count = K.shape[-1]
    K = _off_diagonal(K - _off_diagonal(K).sum((-2, -1), keepdims=True) / (count * (count - 1)))
    sides = [1.0 * first, 1.0 * ~first]
    sums, squares = [b @ K for b in sides], [b @ K**2 for b in sides]
    m, n = (b.sum(axis=1) for b in sides)  # they vary where some subjects lack a cell type
    across = np.vecdot(sums[0], sides[1])
    statistic, variance = -2 * across / (m * n), np.zeros(across.shape)
    for b, own, squared, k in zip(sides, sums, squares, (m, n), strict=True):
        total = np.vecdot(own, b)
        statistic = statistic + total / (k * (k - 1))
        # Szekely and Rizzo's U-centring gives tr(Sigma^2) without bias.
        centred = np.vecdot(squared, b) - 2 * np.vecdot(own**2, b) / (k - 2)
        variance += 2 * (centred + total**2 / ((k - 1) * (k - 2))) / (k * (k - 3)) / (k * (k - 1))
    centred = np.vecdot(squares[0], sides[1]) + across**2 / (m * n)
    centred -= np.vecdot(sums[0] ** 2, sides[1]) / m + np.vecdot(sums[1] ** 2, sides[0]) / n
    variance += 4 * centred / ((m - 1) * (n - 1)) / (m * n)
    return np.where(np.minimum(m, n) < FEWEST, statistic, statistic / np.sqrt(variance))


def _of_pairs(K: Host, first: Host) -> Host:
    """The U-statistic of paired blocks' differences, whose signs a labelling flips."""
    n = K.shape[-1] // 2
    D = _off_diagonal(K[..., :n, :n] + K[..., n:, n:] - K[..., :n, n:] - K[..., n:, :n])
    signs, squares = 2.0 * first[:, :n] - 1, np.sum(D**2, axis=(-2, -1))
    return np.asarray(np.vecdot(signs @ D, signs) / np.sqrt(2 * squares)[..., None])


def statistics(K: Host, first: Host, paired: bool) -> Host:
    with np.errstate(divide="ignore", invalid="ignore"):
        found = (_of_pairs if paired else _within_groups)(K, first)
    return np.nan_to_num(found, posinf=0, neginf=0)
