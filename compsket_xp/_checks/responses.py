"""What a single test's responses say about how its result should be read."""

import numpy as np
from scipy import special

from .._fit.regression import Regression
from ..backend import arrays

_MOST_CLASSES = 10  # whole numbers from 0 or 1: more are a count or a measurement
_ROWS_A_CLASS = 4  # on average: with fewer, any few numbers would pass for classes
_CLEAR_SHIFT = 1e-4  # the chance of a note on responses of one level
_CLASSES = (
    "{which} yes/no or class labels. A straight line only approximates their chances, and the best "
    "line moves when the features do, even if the rule that links them stays. So a rejection may "
    "only say that the features differ: compare the samples where their features overlap."
)


def notes(problem: Regression) -> tuple[list[str], list[str]]:
    """Warnings of responses that are classes, and remarks on a shift in level that is ignored."""
    first, second = (own.rows.dense() for own in problem.responses)
    xp, n = arrays.namespace(first), sum(problem.counts)
    y = xp.concat([xp.astype(own, arrays.widest(first)) for own in (first, second)], axis=-2)
    low, high = xp.min(y, axis=-2), xp.max(y, axis=-2)
    between = xp.any((y != low[..., None, :]) & (y != high[..., None, :]), axis=-2)
    flags = [xp.astype(x, y.dtype) for x in (between, xp.any(y != xp.round(y), axis=-2))]
    parts = y[..., : problem.counts[0], :], y[..., problem.counts[0] :, :]
    sums = [f(own, axis=-2) for own in parts for f in (xp.mean, xp.var)]
    low, high, between, broken, m1, v1, m2, v2 = arrays.fetch(low, high, *flags, *sums)
    few = high - low < min(_MOST_CLASSES, n / _ROWS_A_CLASS)
    coded = (broken == 0) & np.isin(low, (0, 1)) & few
    classes, warnings, remarks = (high > low) & ((between == 0) | coded), [], []
    if count := int(classes.sum()):
        which = "The response holds" if classes.size == 1 else f"{count} responses hold"
        warnings.append(_CLASSES.format(which=which))
    z = np.nan_to_num(np.abs(m1 - m2) / np.sqrt(v1 / problem.counts[0] + v2 / problem.counts[1]))
    shifted = special.stdtr(max(min(problem.counts) - 1, 1), -z) * 2 * z.size < _CLEAR_SHIFT
    if problem.options.center and shifted.any():
        if z.size == 1:
            what = f"the response's mean is {m1.flat[0]:.3g} and {m2.flat[0]:.3g} in the samples"
        else:
            what = f"the means of {shifted.sum()} responses differ between the samples"
        remarks.append(f"Note: {what}. Each sample has its own intercept, so that was not tested.")
    return warnings, remarks
