"""What the blocks of a series share, because their rows depend on each other.

The inner product of two blocks' correlations sums x_ij x_lj x_ik x_lk over their rows i and l, and
over the features j and k. If rows h apart are correlated, then x_ij x_lj has a mean that depends on
h, which adds to that sum. It would pass for correlations that a sample's blocks have in common.
"""

import numpy as np

from ...backend import arrays, linalg
from ...backend.arrays import Array, Host
from ...data.autocorrelation import lagged_products
from ...data.units import Parts

_TRANSFORMED = 2**20  # numbers at once: their Fourier transforms hold about twenty times as many


@arrays.compiled("first", "size")
def _sums_by_lag(series: Array, *, first: int, size: int) -> Array:
    """(2, 3, lags): over these features, the sum of their lagged products, and of their squares.

    Each row of `series` is a feature in both samples, of which the `first` entries are sample 1's.
    The products are those between different blocks: of sample 1, of both samples, and of sample 2.
    """
    xp, (count, length) = arrays.namespace(series), series.shape
    between_samples, between_blocks = lagged_products(series, lags=length - 1), []
    for sample in (series[:, :first], series[:, first:]):
        whole = lagged_products(sample, lags=length - 1)
        blocks = xp.reshape(sample, (-1, size))
        inside = xp.reshape(lagged_products(blocks, lags=size - 1), (count, -1, size))
        near = whole[:, :size] - xp.sum(inside, axis=1)
        between_blocks.append(xp.concat([near, whole[:, size:]], axis=1))
        between_samples = between_samples - whole
    products = xp.stack([between_blocks[0], between_samples, between_blocks[1]])
    return xp.stack([xp.sum(products, axis=1), xp.sum(products * products, axis=1)])


def _explained_by_lags(standardised: list[Array], blocks: Parts) -> Host:
    """(blocks, blocks): the inner products that the mean lagged products alone would give.

    Those between the samples count too. They have the same error of estimation, and any cycle that
    is in both samples, so that neither is taken for dependence.
    """
    xp, size, count = arrays.namespace(standardised[0]), int(blocks.sizes[0]), len(blocks.sizes)
    series, layout = xp.concat(standardised).mT, {"first": blocks.counts[0] * size, "size": size}
    features, length = series.shape
    width = max(linalg.within_room(series, _TRANSFORMED) // length, 1)
    each = (_sums_by_lag(series[cut, :], **layout) for cut in linalg.pieces(features, width))
    sums, squares = arrays.fetch(sum(each))[0].astype(float)
    pairs_of_rows = np.round(_sums_by_lag(np.ones((1, length)), **layout)[0])
    by_lag = linalg.ratio(sums**2 - squares, pairs_of_rows**2).reshape(3, count, size)

    # Of the rows of two blocks d apart, size - |r| pairs have the lag d * size + r.
    by_distance = by_lag @ (size - np.arange(size))
    by_distance[:, 1:] += by_lag[:, :-1] @ np.arange(size)
    place, sample = np.arange(count), np.repeat([0, 1], blocks.counts)
    explained = by_distance[sample[:, None] + sample, np.abs(place[:, None] - place)]
    return np.asarray(explained * (1 - np.eye(count)))


def _excess_of_neighbours(K: Host) -> Host:
    """For one sample: by how much neighbouring blocks are more alike than the others.

    The lags miss some of that in a smooth series, and in correlations that come and go.
    """
    apart = np.abs(np.subtract.outer(*2 * [np.arange(len(K))]))
    return np.asarray((apart == 1) * max(K[apart == 1].mean() - K[apart > 1].mean(), 0))


def _mean_off_diagonal(K: Host) -> float:
    return float((K.sum() - K.trace()) / (len(K) * (len(K) - 1)))


def corrected(
    K: Host, standardised: list[Array], blocks: Parts, covariates: int
) -> tuple[Host, float]:
    """The inner products less what the blocks share, and Bartlett's factor for their means.

    That factor is the variance of the difference between the samples' mean correlations, over what
    the scatter of the blocks would make of it. The blocks are stretches of one length, in order.
    Each has lost its mean, its trend, and its fit on so many `covariates`.
    """
    # That fit mixes a block's rows, so only this share of their products stays at its own lag.
    in_place = 1 - covariates / (blocks.sizes[0] - 2)
    shared = _explained_by_lags(standardised, blocks) / in_place**2
    first, second = linalg.runs(blocks.counts)
    excess, variance = -2 * shared[first, second].mean(), 0.0
    for cut in (first, second):
        own = K[cut, cut]
        shared[cut, cut] += _excess_of_neighbours(own - shared[cut, cut])
        excess += _mean_off_diagonal(shared[cut, cut])
        variance += (own.diagonal().mean() - _mean_off_diagonal(own)) / len(own)
    return K - shared, 1 + max(excess, 0) / (variance or 1)
