"""Signs that rows are not independent. Each compares how alike rows are at two distances.

For independent rows either is as likely to be the larger, whatever the tails. And where rows were
merely sorted into a few runs, so few comparisons cross the end of a run that they hardly count.
Leading axes are the scans of a batch.
"""

from ...backend import linalg
from ...backend.arrays import Array, compiled, device, epsilon, namespace
from ...backend.linalg import inverse_lengths
from ...backend.rowwise import row_dots, row_sums, take_rows
from ...backend.shapes import NxP, One, P, PxK
from ..autocorrelation import autocorrelations, lagged_products

LAGS = 24  # looked at: enough for the days of a week, the months of a year or the hours of a day
FURTHER = 3  # each lag is compared with one this much longer
RUN, _FEWEST_RUNS = 64, 6  # rows that follow each other in an excerpt; and runs in a short sample
_NEAR_SPREAD = 0.87  # the most that a column's score of single steps varies: its terms cancel
_ROUNDINGS = 64  # by which two products of the same row may differ
_PROJECTIONS = 6  # different rows agree in so many by chance far less often than once in 1e12


def _unit_columns(rows: NxP) -> NxP:
    return rows * inverse_lengths(linalg.squared_lengths(rows.mT))[..., None, :]


def _means(rows: NxP) -> P:
    return row_sums(rows.mT)[..., 0] / rows.shape[-2]


def _centred(rows: NxP) -> NxP:
    return rows - _means(rows)[..., None, :]


def directions(rows: NxP) -> NxP:
    """Centred columns of one size, and then rows of unit length."""
    rows = _unit_columns(_centred(rows))
    return rows * inverse_lengths(linalg.squared_lengths(rows))[..., None]


def sizes(rows: NxP) -> NxP:
    """The root of each row's mean size, as one column, with the features on one scale."""
    xp = namespace(rows)
    return xp.sqrt(xp.mean(_unit_columns(xp.abs(_centred(rows))), axis=-1, keepdims=True))


def _standard_sum(terms: Array) -> Array:
    """For each column, a normal score if its terms are symmetric about 0."""
    return row_sums(terms.mT)[..., 0] * inverse_lengths(linalg.squared_lengths(terms.mT))


def _votes(gaps: Array) -> Array:
    """For each column: a sign test's normal score, and the mean."""
    xp = namespace(gaps)
    signs = linalg.ratio(gaps, xp.abs(gaps))  # CuPy's sign would wait for the device
    return xp.stack([_standard_sum(signs), _means(gaps)])


def _in_runs(likeness: Array) -> Array:
    """(2, ..., 1): the normal score and the size of the likeness of rows in one run of ``RUN``.

    The runs' squared sums are about chi-squared, whose tail is Wilson and Hilferty's.
    """
    xp, n = namespace(likeness), likeness.shape[-1]
    run = xp.arange(n, device=device(likeness)) // min(RUN, max(n // _FEWEST_RUNS, 2))
    together = xp.astype(run[:, None] == run, likeness.dtype)
    own, count = linalg.diagonal(likeness), xp.sum(together) - n
    trace, flat = row_sums(own), xp.reshape(likeness, (*likeness.shape[:-2], -1))
    mean = (row_sums(flat) - trace) / (n * (n - 1))
    variance = 2 * count * (row_dots(flat, flat) - row_dots(own, own)) / (n * (n - 1))
    excess = flat @ xp.reshape(together, (-1, 1)) - trace - count * mean
    spread = linalg.ratio(variance, 9 * trace**2)
    cube = xp.abs(1 + linalg.ratio(excess, trace)) ** (1 / 3)
    return xp.stack([(cube - 1 + spread) * inverse_lengths(spread), excess / count])


@compiled()
def by_lag(unit: NxP) -> Array:
    """The votes, for each lag, on whether rows that far apart are more alike than further ones.

    The last entry is for rows in one long run.
    """
    xp, (*batch, n, _), likeness = namespace(unit), unit.shape, linalg.syrk(unit)
    reach = min(LAGS + FURTHER, n // 2) + 1
    flat = xp.reshape(likeness, (*batch, -1))[..., : (n - reach) * (n + 1)]
    band = xp.reshape(flat, (*batch, n - reach, n + 1))[..., 1:reach]  # row i with later ones
    votes = _votes(band[..., :-FURTHER] - band[..., FURTHER:])
    return xp.concat([votes, _in_runs(likeness)], axis=-1)


@compiled()
def across(first: NxP, second: NxP) -> Array:
    """The votes on whether row i of one sample is more like row i of the other than a later one."""
    gaps = second[..., :-FURTHER, :] - second[..., FURTHER:, :]
    return _votes(row_dots(first[..., :-FURTHER, :], gaps))


@compiled()
def by_column(rows: NxP) -> P:
    """A column's scores for moving less in one step than in a few; and for keeping to one level."""
    xp, n = namespace(rows), rows.shape[-2]
    now, later = rows[..., : -1 - FURTHER, :], rows[..., 1 + FURTHER :, :]
    near = xp.abs(later - now) - xp.abs(rows[..., 1:-FURTHER, :] - now)
    lag, mean = max(n // 3, 1 + FURTHER), _means(rows)[..., None, :]
    far = (now[..., : n - lag, :] - mean) * (later[..., : n - lag, :] - rows[..., lag:, :])
    return xp.stack([_standard_sum(near) / _NEAR_SPREAD, _standard_sum(far)])


@compiled()
def projections(scale: P) -> PxK:
    """Weights with no simple relation among them, made without an upload."""
    xp = namespace(scale)
    place, turn = (
        xp.arange(1, n + 1, dtype=scale.dtype, device=device(scale))
        for n in (scale.shape[-1], _PROJECTIONS)
    )
    return xp.sin(place[:, None] * xp.sqrt(turn + 0.5)) * scale[..., None]


@compiled()
def repeats(projected: NxP) -> tuple[Array, Array, One]:
    """An order of the rows that puts copies together; which may repeat the last; how many."""
    xp = namespace(projected)
    order = xp.argsort(projected[..., 0], axis=-1)
    rows = take_rows(projected, order[..., None])
    size = linalg.squared_lengths(rows[..., 1:, :])
    gap = linalg.squared_lengths(rows[..., 1:, :] - rows[..., :-1, :])
    same = gap <= (_ROUNDINGS * epsilon(rows.dtype)) ** 2 * size
    return order, same, xp.sum(xp.astype(same, rows.dtype), axis=-1, keepdims=True)


@compiled()
def long_lags(rows: NxP) -> Array:
    """(2, ..., lags): for each lag up to half the rows, the normal score and the size of the
    excess of the rows' likeness at that lag over their likeness a little further apart.

    The first entry is for short runs, as in a panel sorted by unit. It sets the nearest lags
    against those from ``LAGS`` on, and has a size only if the likeness has halved by then.
    """
    xp, n, unit = namespace(rows), rows.shape[-2], directions(rows)
    pairs = n - xp.arange(n // 2 + FURTHER + 1, dtype=rows.dtype, device=device(rows))
    likeness = xp.sum(lagged_products(unit.mT, lags=n // 2 + FURTHER), axis=-2) / pairs
    squares = xp.sum(linalg.gram(unit) ** 2, axis=(-2, -1))[..., None]
    squares = squares - row_sums(linalg.squared_lengths(unit) ** 2)
    variance = 2 * squares / (n * (n - 1)) / pairs[LAGS:-FURTHER]  # of a difference of two lags
    excess = likeness[..., LAGS:-FURTHER] - likeness[..., LAGS + FURTHER :]
    near, far = (row_sums(likeness[..., i : i + FURTHER]) / FURTHER for i in (1, LAGS))
    of_runs = [linalg.ratio(near - far, xp.sqrt(variance[..., :1] / FURTHER)), near - 2 * far]
    of_lags = [linalg.ratio(excess, xp.sqrt(variance)), excess]
    return xp.concat([xp.stack(of_runs), xp.stack(of_lags)], axis=-1)


@compiled()
def autocorrelations_of(rows: NxP) -> Array:
    """(p, lags), up to half the rows."""
    return autocorrelations(lagged_products(_centred(rows).mT, lags=rows.shape[-2] // 2))
