"""Binomial thinning of counts, and the bounded residuals that the thinned counts are scanned as."""

from ...backend.arrays import Array, compiled, namespace
from ...backend.shapes import NxP, P

# Below this mean the distribution is summed, up to a count that it passes once in 16,000 times.
# Above it, Cornish and Fisher's expansion has the mean and the variance to within 1%.
_SMALL_MEAN, _SUMMED = 2.5, 10


@compiled()
def rounded(counts: Array, uniform: Array) -> Array:
    """Round each count up with the chance of its fraction, which keeps its expectation."""
    xp = namespace(counts)
    whole = xp.floor(counts)
    return whole + xp.astype(uniform < counts - whole, counts.dtype)


@compiled()
def binomial(counts: Array, rates: Array, uniform: Array, normal: Array) -> Array:
    """The binomial quantiles at ``uniform``, whose standard normal quantiles are ``normal``.

    The array API has no random numbers. This gives every back end the same draws, on its device.
    """
    xp = namespace(counts)
    rare = xp.minimum(rates, 1 - rates)  # the rarer of the kept reads and the lost ones are drawn
    mean, odds = counts * rare, rare / (1 - rare)
    mass = xp.exp(counts * xp.log1p(-rare))
    left, summed = uniform - mass, xp.zeros_like(counts)
    for k in range(_SUMMED):
        summed += xp.astype(left > 0, counts.dtype)
        mass *= (counts - k) * odds / (k + 1)
        left -= mass
    skew = (1 - 2 * rare) * (normal * normal - 1) / 6
    spread = xp.sqrt(xp.abs(mean * (1 - rare) - 1 / 12))  # rounding adds that twelfth again
    expanded = xp.floor(mean + 0.5 + spread * normal + skew)
    drawn = xp.where(mean < _SMALL_MEAN, summed, xp.maximum(expanded, xp.zeros_like(counts)))
    drawn = xp.minimum(drawn, counts)
    return xp.where(rates > 0.5, counts - drawn, drawn)


@compiled()
def bounded_residuals(counts: NxP, shares: P) -> NxP:
    """A bounded and rising function of each count, with mean 0 if the count is Poisson.

    Its expected size is the row's total times the gene's share of all reads. The last column of
    ``counts`` holds the reads of all other genes, and serves only for that total.
    """
    xp = namespace(counts)
    totals = xp.sum(counts, axis=1, keepdims=True)
    expected = xp.maximum(totals, xp.ones_like(totals)) * shares
    step = 1 / (2 + expected)
    return xp.exp(-expected * step) - xp.exp(counts[:, :-1] * xp.log1p(-step))
