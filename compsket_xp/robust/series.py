"""The design factor of rows in time order.

It is Bartlett's, from the autocorrelations of the feature and of the residual, or that of the
pair's own terms if that is larger. Each group is a series, unless the groups take turns in one, as
a modifier's do. Arrays have the series first. Stored rows are taken in windows, which are their
blocks.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..backend import linalg, products
from ..backend.arrays import Array, Host, device, fetch, namespace, to_device
from ..backend.rowwise import at_least, in_strips, row_dots
from ..data import autocorrelation
from ..data.autocorrelation import autocorrelations, lagged_products
from ..data.rows import Block, HeldRows, Rows, Terms, held, sums
from . import terms
from .pooling import Pooled
from .terms import Order, Pairs

CLEAR = 2  # times the features' autocorrelation by chance: such a lag is in a pair's own factor
MOST_LOST = 1 / 8  # of the pairs of rows: a longer lag is too noisy for a single pair's terms
# Where groups take turns, each is centred by itself and holds few stretches of the series. The sum
# over the lags is then up to a quarter too small, in random walks and in panels.
IN_TURNS = 4 / 3


class Turns(NamedTuple):
    """How the groups take turns in one series."""

    order: Order
    counts: Array  # (groups, 1, 1)


class Series(NamedTuple):
    of_features: Array  # (series, ..., p, lags): their autocorrelations, from lag 1
    chance: Array  # (series, ..., 1, lags): the standard deviation of one under independence
    size: Array  # the same: the features' root mean square, over that
    lag_weights: Array  # the same: in Bartlett's sum
    clear: Array  # (series, ..., 1, 1 + some lags): 1 for those that clearly matter; or None
    turns: Turns | None
    # (series, ..., 1, p): the factor, up to 1, that a single test's fit has put on each variance
    discount: Array = 1.0

    @classmethod
    def of(
        cls, pooled: Pooled, lags: int, times: Host | None = None, contrasts: Host | None = None
    ) -> "Series":
        """If the groups take turns, `times` has each row's, and `contrasts` the groups' weights."""
        xp, rows, tested = namespace(pooled.n), pooled.rows, pooled.tested
        turns = None
        if times is not None:
            turns = Turns(Order.of(np.argsort(times), rows.counts, tested), pooled.sizes.count)
        each = partial(_of_features, lags=lags)
        lagged, pairs_of_rows = sums(_in_time_order(rows, turns, "clipped"), each)
        of_features, kept = autocorrelations(lagged), autocorrelations(pairs_of_rows)
        chance = xp.sqrt(kept / pairs_of_rows[..., :1])
        squares = tested.mT @ of_features**2 / at_least(xp.sum(tested, axis=-2, keepdims=True), 1)
        size = linalg.ratio(xp.sqrt(squares), chance)

        lag_weights = linalg.ratio(xp.ones_like(kept), kept)
        if times is not None and contrasts is not None:
            of_weights = to_device(_of_contrasts(contrasts, rows.counts, times), kept)
            # A trend sets the first rows against the last, so the noise of its longest lags would
            # rule the sum. Only a lag that stands out from the others keeps its full weight.
            stands_out = size**2 > CLEAR**2 * xp.mean(size**2, axis=-1, keepdims=True)
            most = xp.where(stands_out, lag_weights, kept)
            lag_weights = IN_TURNS * xp.minimum(of_weights * lag_weights**2, most)
        clear = xp.astype((size > CLEAR) & (kept > 1 - MOST_LOST), size.dtype)
        return cls(of_features, chance, size, lag_weights, _from_lag_0(clear), turns)

    @property
    def persistence(self) -> float:
        """The features' mean autocorrelation at lag 1."""
        return float(fetch(self.of_features[..., 0])[0].mean())

    def rough_factors(self, rows: Rows) -> Array:
        """Bartlett's, with any `discount` undone, but never below 1."""
        each = partial(_of_residuals, lags=self.of_features.shape[-1])
        (lagged,) = sums(_in_time_order(rows, self.turns, "residuals"), each)
        (weighted,) = in_strips(self._weighted, lagged)
        bartlett = 1 + 2 * products.product(weighted, self.of_features.mT)
        return at_least(bartlett / self.discount, 1)

    def _weighted(self, lagged: Array) -> Terms:
        """Each lag is shrunk by the share of its size that chance explains, so independent rows
        pay next to nothing."""
        xp, of_residuals = namespace(lagged), autocorrelations(lagged)
        size = self.size * linalg.ratio(xp.abs(of_residuals), self.chance)
        return (of_residuals * self.lag_weights * (1 - 1 / at_least(size, 1)),)

    def corrections(self, rows: Rows, pairs: Pairs, rough: Array) -> Array | float:
        if self.clear is None:
            return 1.0
        rows = _in_time_order(rows, self.turns, "clipped", "residuals")
        lagged, squares = sums(rows, _of_terms, pairs, self.turns, by_group=[self.clear])
        return at_least((1 + 2 * linalg.ratio(lagged, squares)) / rough, 1)


def _from_lag_0(clear: Array) -> Array:
    """Up to a power of two that holds the last clear lag, so that few shapes are compiled."""
    xp = namespace(clear)
    lags = np.nonzero(fetch(clear)[0])[-1]
    if not len(lags):
        return None
    end = min(2 ** int(lags.max()).bit_length(), clear.shape[-1])
    return xp.concat([xp.zeros_like(clear[..., :1]), clear[..., :end]], axis=-1)


def _in_time_order(rows: Rows, turns: Turns | None, *fields: str) -> Rows:
    """Rows in which each group is a series. If they took turns, only these fields are there."""
    if turns is None:
        return rows
    joined = {
        name: turns.order.joined([terms.centered(getattr(block, name)) for block in held(rows)])
        for name in fields
    }
    return HeldRows((Block(joined[fields[0]], None, **joined),))


def _of_contrasts(contrasts: Host, counts: tuple[int, ...], times: Host) -> Host:
    """The autocorrelation of the rows' weights, in the comparison where each lag's is largest.

    None is taken as negative: where large terms cancel, their errors do not.
    """
    weights = np.repeat(contrasts, counts, axis=1)[:, np.argsort(times)]
    each = autocorrelations(lagged_products(terms.centered(weights), lags=len(times) - 1))
    return np.asarray(each.max(axis=0, keepdims=True, initial=0))


def _of_features(block: Block, *, lags: int) -> Terms:
    """The lagged products, and the number of pairs of rows at each lag."""
    xp, x = namespace(block.clipped), block.clipped
    pairs_of_rows = at_least(x.shape[-1] - xp.arange(lags + 1, dtype=x.dtype, device=device(x)), 0)
    return _centered_products(x, lags), xp.reshape(pairs_of_rows, (1,) * (x.ndim - 1) + (-1,))


def _of_residuals(block: Block, *, lags: int) -> Terms:
    return (_centered_products(block.residuals, lags),)


def _centered_products(columns: Array, lags: int) -> Array:
    return in_strips(lambda x: (lagged_products(terms.centered(x), lags=lags),), columns)[0]


def _of_terms(block: Block, pairs: Pairs, turns: Turns | None, clear: Array) -> Terms:
    """Each pair's sum of lagged products over the clear lags, and its sum of squares."""
    window = autocorrelation.spectral_window(clear, block.clipped.shape[-1])[..., None, :]
    features = terms.centered(block.clipped)

    def of_pairs(residuals: Array, pairs: Pairs) -> Terms:
        x = terms.of_partners(features, pairs.partner)
        values = _less_difference(x * terms.less_common_slope(residuals, x, pairs), pairs, turns)
        lagged = autocorrelation.weighted_products(values, window)
        return lagged[..., 0], row_dots(values, values)[..., 0]

    return terms.for_each_pair(of_pairs, terms.centered(block.residuals), pairs)


def _less_difference(unweighted: Array, pairs: Pairs, turns: Turns | None) -> Array:
    """A true difference shifts a group's terms, which must not pass for autocorrelation.

    Only the comparison's own shape is taken out. A mean for each of many short groups would take
    their autocorrelation with it.
    """
    if turns is None:
        return terms.centered(unweighted)
    xp, weights, by_row = namespace(unweighted), pairs.row_weight, turns.order.by_row
    size = linalg.ratio(pairs.difference, xp.sum(turns.counts * weights**2, axis=0))
    return (unweighted - by_row(size * weights)) * by_row(weights)
