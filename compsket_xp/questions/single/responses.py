"""What a single test's responses say about how its result should be read."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._notes import Note
from ...backend import arrays
from ...backend.arrays import Host
from ...data.samples import Samples

_MOST_CLASSES = 10  # whole numbers from 0: more are a count or a measurement
_ROWS_A_CLASS = 4  # on average: with fewer, any few numbers would pass for classes
# Of the variance of equally common classes. Counts and ratings bunch together, and have less.
_EVEN_SPREAD = 0.9
_CLEAR_SHIFT = 1e-4  # the chance of a note on responses of one level
_YES_OR_NO = (
    "{which} yes or no. A straight line only approximates the chances, and the best line moves "
    "when the features do, even if the rule that links them stays. The logistic test allows for "
    "that. It is the default of {sparse_test}, for independent rows whose responses are all yes "
    "or no.",
)
_CLASSES = (
    "{which} class labels, which a straight line cannot follow. Test each class against the "
    "others, as in y == 0.",
)


class Responses(NamedTuple):
    """Each array has an entry for each test."""

    are_yes_or_no: Host
    are_classes: Host
    are_constant: Host
    remarks: list[str]  # on a shift in level, which is not tested

    @classmethod
    def of(cls, samples: Samples) -> "Responses":
        first, second = (own.rows.dense() for own in samples.responses)
        xp, n = arrays.namespace(first), sum(samples.counts)
        y = xp.concat([xp.astype(own, arrays.widest(first)) for own in (first, second)], axis=-2)
        low, high = xp.min(y, axis=-2), xp.max(y, axis=-2)
        between = xp.any((y != low[..., None, :]) & (y != high[..., None, :]), axis=-2)
        flags = [xp.astype(x, y.dtype) for x in (between, xp.any(y != xp.round(y), axis=-2))]
        parts = y[..., : samples.counts[0], :], y[..., samples.counts[0] :, :]
        sums = [xp.var(y, axis=-2), *(f(own, axis=-2) for own in parts for f in (xp.mean, xp.var))]
        low, high, between, broken, variance, *each = arrays.fetch(low, high, *flags, *sums)

        are_few = (broken == 0) & (low == 0) & (high < min(_MOST_CLASSES, n / _ROWS_A_CLASS))
        are_even = variance > _EVEN_SPREAD * high * (high + 2) / 12
        remarks = _of_shifts(samples, *each) if samples.center else []
        return cls(
            (high > low) & (between == 0), are_few & are_even & (between > 0), high == low, remarks
        )

    @property
    def are_logistic(self) -> bool:
        return bool(self.are_yes_or_no.any() and np.all(self.are_yes_or_no | self.are_constant))

    def doubts(self) -> list[str]:
        """Of a linear test."""
        found: list[str] = []
        for are, text in ((self.are_yes_or_no, _YES_OR_NO), (self.are_classes, _CLASSES)):
            if count := int(are.sum()):
                which = "the response is" if are.size == 1 else f"{count} responses are"
                found.append(Note(*text, which=which, false_hits=True))
        return found


def _of_shifts(samples: Samples, m1: Host, v1: Host, m2: Host, v2: Host) -> list[str]:
    z = np.nan_to_num(np.abs(m1 - m2) / np.sqrt(v1 / samples.counts[0] + v2 / samples.counts[1]))
    shifted = special.stdtr(max(min(samples.counts) - 1, 1), -z) * 2 * z.size < _CLEAR_SHIFT
    if not shifted.any():
        return []
    if z.size == 1:
        what = f"the response's mean is {m1.flat[0]:.3g} and {m2.flat[0]:.3g} in the samples"
    else:
        what = f"the means of {shifted.sum()} responses differ between the samples"
    return [f"Note: {what}. Each sample has its own intercept, so that was not tested."]
