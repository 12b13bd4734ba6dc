"""A long sum's terms, boiled down to what its cumulant generating function needs.

Most terms are so small that a few power sums stand for them. The rows are dealt into slots, and
each slot's greatest and least term are kept as they are, which catches the large ones with no sort.
"""

from typing import NamedTuple

from .._backend.arrays import Array, device, namespace
from ._shapes import NxQ

POWERS = 8  # with these, a term may reach half of the series' radius, which is at least pi
SLOTS = 16  # two large terms of one sign then seldom share a slot


class PowerSums(NamedTuple):
    """One column a sum. Those of two sets of rows can be added."""

    sums: Array  # (POWERS + any others, sums)
    extremes: Array  # (2 SLOTS, sums): each slot's greatest term or 0; and its least, negated

    def __add__(self, other: "PowerSums") -> "PowerSums":  # type: ignore[override]
        xp = namespace(self.sums)
        return PowerSums(self.sums + other.sums, xp.maximum(self.extremes, other.extremes))


def of_terms(terms: NxQ, *others: Array) -> PowerSums:
    """``others`` are further sums over the same rows, to be kept after the powers'."""
    xp, (n, count), power = namespace(terms), terms.shape, terms
    sums = [xp.sum(terms, axis=0)]
    for _ in range(1, POWERS):
        power = power * terms
        sums.append(xp.sum(power, axis=0))
    if n % SLOTS:
        blank = xp.zeros((-n % SLOTS, count), dtype=terms.dtype, device=device(terms))
        terms = xp.concat([terms, blank])
    dealt = xp.reshape(terms, (-1, SLOTS, count))
    extremes = xp.concat([xp.max(dealt, axis=0), -xp.min(dealt, axis=0)])
    return PowerSums(xp.stack([*sums, *others]), xp.maximum(extremes, xp.zeros_like(sums[0])))
