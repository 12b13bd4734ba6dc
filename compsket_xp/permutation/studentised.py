"""Welch's t across the subjects' own slopes, under many labellings at once.

A *part* is one subject's rows in one group, and `slopes` are (..., test, part, feature). Nothing
but the labellings sees the groups, so the level holds for exchangeable subjects. Being
studentised, it also holds where one group's subjects differ more among themselves. Where each
subject is in both groups, the parts are the subjects' differences, and a labelling flips signs.
"""

from typing import NamedTuple

import numpy as np

from ..backend import linalg
from ..backend.arrays import Array, Host, compiled, namespace, to_device
from ..backend.rowwise import at_least, diagonal, pick, strip_numbers

CLIP = 8  # times a part's median slope, or a true link would take the weight from its group
ROUNDING = 1e-5  # of the largest slope: what is left of one that is 0


def part_weights(slopes: Host) -> Host:
    """(..., part): one over the variance of its slopes. Slopes of 0 are those of pairs not tested.

    The variance comes from their fourth powers, since the largest of many scores depends on the
    tails. It is no less than their mean square, since those of a few rows have light tails.
    Its logarithm is shrunk towards that of all parts, by one slope's share. With more
    shrinkage the floor would bind under other labellings only, and a wider group would be a hit.
    """
    by_part = np.moveaxis(slopes, -2, -3)
    logs, counts = np.zeros((2, *by_part.shape[:-2]))
    for part in np.ndindex(logs.shape):
        sizes = np.abs(by_part[part]).astype(float)
        if len(sizes := sizes[sizes > ROUNDING * sizes.max()]):
            squares = np.minimum(sizes, CLIP * np.median(sizes)) ** 2
            variance = max(np.sqrt(np.mean(squares**2) / 3), np.mean(squares))
            logs[part], counts[part] = np.log(variance), len(sizes)
    parts = np.maximum(np.count_nonzero(counts, axis=-1, keepdims=True), 1)
    overall = logs.sum(axis=-1, keepdims=True) / parts
    return np.asarray(np.exp(-logs - (overall - logs) / np.maximum(counts, 1)))


class Scheme(NamedTuple):
    """Some labellings, as the weights that they give to the parts. The 1 is for the tests."""

    weights: Array  # (..., 1, part, 1)
    members: Array  # (..., 1, labelling, part, group): the weights of each group's parts
    contrasts: Array  # (..., 1, labelling, comparison, group): of the groups' means
    pooled: Array  # (..., 1, labelling x comparison, part): a difference of variance 1
    dof: Array  # (labelling, 1, group)
    intercepts: float  # 1 if the parts have a common mean to take out, and else 0
    # A group's variance is at least this times what the weights imply. Without it, some of many
    # pairs always agree by chance, and 4 + 4 subjects find nothing.
    floor: float
    # Of two or more groups: their shares of the variance if all parts weighed alike, as (labelling,
    # comparison, group); and, as (labelling, 1), 1 for the data's own labelling and else 0.
    even_shares: Array = 1.0
    is_own: Array = 0.0


def of_groups(labellings: Host, own: Host, contrasts: Host, weights: Host, like: Array) -> Scheme:
    """`contrasts` are (comparison, group), and `own` is the data's own labelling."""
    is_member = labellings[:, :, None] == np.arange(contrasts.shape[1])
    members = weights[..., None, :, None] * is_member
    counts = is_member.sum(axis=1, keepdims=True)
    of_means = _of_means(contrasts, members.sum(axis=-2, keepdims=True))
    even_shares = linalg.ratio(_of_means(contrasts, 1.0 * counts) ** 2, counts)
    floor = (2 * np.bincount(own).min() / np.bincount(own).max()) ** 0.5
    return _scheme(weights, members, of_means, counts, 1.0, floor, like)._replace(
        even_shares=to_device(even_shares, like),
        is_own=to_device(1.0 * np.all(labellings == own, axis=1, keepdims=True), like),
    )


def _of_means(contrasts: Host, totals: Host) -> Host:
    """The contrasts of the groups' means that a regression with these total weights would take."""
    centre = np.sum(contrasts * totals, -1, keepdims=True) / totals.sum(-1, keepdims=True)
    return np.asarray((contrasts - centre) * totals)


def of_signs(signs: Host, weights: Host, like: Array) -> Scheme:
    members = (weights[..., None, :] * signs)[..., None]
    counts = np.full((len(signs), 1, 1), signs.shape[1])
    contrasts = np.ones_like(members[..., :1, :])
    return _scheme(weights, members, contrasts, counts, 0.0, 2**0.5, like)


def _scheme(
    weights: Host,
    members: Host,
    contrasts: Host,
    counts: Host,
    intercepts: float,
    floor: float,
    like: Array,
) -> Scheme:
    totals = np.abs(members).sum(axis=-2, keepdims=True)
    variance = np.sum(linalg.ratio(contrasts**2, totals), axis=-1, keepdims=True)
    contrasts = contrasts * linalg.inverse_lengths(variance)
    pooled = linalg.ratio(contrasts, totals) @ members.mT
    pooled = pooled.reshape(*weights.shape[:-1], 1, -1, weights.shape[-1])
    return Scheme(
        weights=to_device(weights[..., None, :, None], like),
        members=to_device(members[..., None, :, :, :], like),
        contrasts=to_device(contrasts[..., None, :, :, :], like),
        pooled=to_device(pooled, like),
        dof=to_device(np.maximum(counts - 1.0, 1), like),
        intercepts=intercepts,
        floor=float(floor),
    )


@compiled()
def _scatter(slopes: Array, scheme: Scheme) -> Array:
    """(..., test, 1, feature): the weighted sum of squares about the mean of all parts."""
    xp, weights = namespace(slopes), scheme.weights
    mean = weights.mT @ slopes / xp.sum(weights, axis=-2, keepdims=True)
    return weights.mT @ (slopes - scheme.intercepts * mean) ** 2


def _pooled_t_squared(slopes: Array, scatter: Array, pooled: Array, floor: Array) -> Array:
    """Student's, over its degrees of freedom. `floor` is the least sum of squares within groups."""
    squares = pooled @ slopes
    squares *= squares
    return squares / at_least(scatter - squares, floor)


def _least_scatter(scheme: Scheme) -> Array:
    return scheme.floor * max(scheme.weights.shape[-2] - 2, 1)


@compiled()
def _of_largest_pooled_t(slopes: Array, scatter: Array, pooled: Array, floor: float) -> Array:
    each = _pooled_t_squared(slopes, scatter, pooled, floor)
    return namespace(slopes).argmax(each, axis=-1)


def _satterthwaite(shares: Array, dof: Array) -> Array:
    xp = namespace(shares)
    return at_least(linalg.ratio(xp.sum(shares, axis=-1) ** 2, xp.sum(shares**2 / dof, axis=-1)), 1)


@compiled()
def _over_all_features(slopes: Array, scatter: Array, scheme: Scheme) -> Array:
    """(..., test, labelling, comparison): the sum of the squared differences, over the sum of
    Welch's variances. Each feature is first divided by the root of its `scatter`.

    The ratio's logarithm has a variance in proportion to 1 + 1 / dof. A power takes that out, so
    that a labelling with few degrees of freedom is not the most extreme by chance.
    """
    xp, members = namespace(slopes), scheme.members
    slopes = slopes * linalg.inverse_lengths(scatter)
    products = (slopes @ slopes.mT)[..., None, :, :]  # of the parts
    totals = xp.sum(xp.abs(members), axis=-2, keepdims=True)
    averaging = linalg.ratio(members, totals)
    of_means = averaging.mT @ (products @ averaging)
    squares = diagonal(products).mT @ xp.abs(members)
    within = (squares - totals * diagonal(of_means).mT) / scheme.dof
    shares = linalg.ratio(scheme.contrasts**2 * at_least(within, 0), totals)
    difference = xp.sum((scheme.contrasts @ of_means) * scheme.contrasts, axis=-1)
    ratio = linalg.ratio(at_least(difference, 0), xp.sum(shares, axis=-1))
    return ratio ** (1 / xp.sqrt(1 + 1 / _satterthwaite(shares, scheme.dof)))


@compiled()
def _welch(slopes: Array, features: Array, scheme: Scheme) -> Array:
    """(..., test, labelling, comparison): signed normal scores, of one feature for each.

    The degrees of freedom are those of parts that weigh alike. Otherwise a group of many small
    subjects would have far more than any relabelling gives, and so the largest scores. The data's
    own labelling takes those of the true weights if they are fewer, as where a few subjects differ
    more than the rest.
    """
    xp, members = namespace(slopes), scheme.members
    index = xp.broadcast_to(features[..., None, :], (*slopes.shape[:-1], features.shape[-1]))
    chosen = pick(slopes, index).mT
    chosen = xp.reshape(chosen, (*slopes.shape[:-2], members.shape[-3], -1, slopes.shape[-2]))
    totals = xp.sum(xp.abs(members), axis=-2, keepdims=True)
    means = linalg.ratio(chosen @ members, totals)
    scatter = (chosen**2 @ xp.abs(members) - totals * means**2) / scheme.dof
    scatter = at_least(scatter, scheme.floor)
    shares = linalg.ratio(scheme.contrasts**2 * scatter, totals)

    difference, variance = xp.sum(scheme.contrasts * means, axis=-1), xp.sum(shares, axis=-1)
    dof = _satterthwaite(scheme.even_shares * scatter, scheme.dof)
    dof = dof - scheme.is_own * at_least(dof - _satterthwaite(shares, scheme.dof), 0)
    size = xp.sqrt((dof - 0.5) * xp.log1p(linalg.ratio(difference**2, variance) / dof))
    return xp.copysign(size, difference)


def statistics(slopes: Array, scheme: Scheme, is_dense: bool) -> Array:
    """(1 or 2, ..., test, labelling), each in the comparison where it is largest.

    The first is the score of the pair with the largest pooled t, which costs far less to find than
    Welch's largest. The second is that of the dense test.
    """
    xp, scatter, floor = namespace(slopes), _scatter(slopes, scheme), _least_scatter(scheme)
    count, row = scheme.pooled.shape[-2], np.prod([*slopes.shape[:-3], slopes.shape[-1]])
    height = max(int((strip_numbers(slopes) or linalg.product_tile(slopes)) // row), 1)

    def of_tests(tests: slice) -> Array:
        some = slopes[..., tests, :, :], scatter[..., tests, :, :]
        tiles = (scheme.pooled[..., cut, :] for cut in linalg.pieces(count, height))
        return xp.concat([_of_largest_pooled_t(*some, tile, floor) for tile in tiles], axis=-1)

    strips = linalg.pieces(slopes.shape[-3], max(height // count, 1))
    features = xp.concat(list(map(of_tests, strips)), axis=-2)
    scores = [xp.abs(_welch(slopes, features, scheme))]
    if is_dense:
        scores.append(_over_all_features(slopes, scatter, scheme))
    return xp.max(xp.stack(scores), axis=-1)


def strongest(slopes: Array, scheme: Scheme, count: int) -> tuple[Array, Array, Array]:
    """(..., test, pair): the features, comparisons and scores of the pairs of the largest pooled t.

    `scheme` has one labelling.
    """
    xp = namespace(slopes)
    each = _pooled_t_squared(
        slopes, _scatter(slopes, scheme), scheme.pooled, _least_scatter(scheme)
    )
    features = linalg.largest(xp.max(each, axis=-2), min(count, slopes.shape[-1]))[0]
    shape = (*features.shape[:-1], each.shape[-2])
    by_pair = (xp.broadcast_to(own[..., None], shape) for own in xp.unstack(features, axis=-1))
    scores = xp.concat([_welch(slopes, own, scheme) for own in by_pair], axis=-2)
    comparison = xp.argmax(xp.abs(scores), axis=-1, keepdims=True)
    return features, comparison[..., 0], xp.take_along_axis(scores, comparison, axis=-1)[..., 0]
