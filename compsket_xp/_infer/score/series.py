"""Rows in time order, whose units are the frequencies.

An orthonormal cosine transform of each sample leaves every Gram matrix, and so the sketch, as it
is. It turns a stationary series into nearly independent rows of unequal variance.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..._backend import arrays
from ..._backend.arrays import Array, Bound, Host
from ..._backend.cosine import spectrum
from ..._fit.rows import Rows, Tests
from ..._input.design import Contrast
from ...core._robust import ratio, scale_weights, spread
from . import terms
from .independent import Independent, slope_free
from .terms import Pairs

# Bursts of volatility also tie neighbouring frequencies together, so its measure alone is too small
# on real series. It is raised to this power, but to no more than this multiple of the whole.
_BURSTS, _MOST_BURSTS = 3, 2
_LONGEST_HELD = 2**27  # numbers. A longer series is transformed a chunk at a time, on each pass


def _squares(x: Array, r: Array, unused: Array) -> Array:
    return arrays.namespace(x).sum((x * r) ** 2, axis=0)


def _on_spectrum(function: Bound, part: int, X: Array, R: Array) -> Any:
    return function(part, spectrum(X), spectrum(R))


@dataclass(frozen=True)
class _Windows(Rows):
    """Each chunk of ``series`` is a window."""

    series: Rows

    @property
    def block(self) -> int:
        return self.series.block

    def chunks(self, part: int, tests: Tests) -> Iterator[tuple[Array, Array]]:
        return ((spectrum(X), spectrum(R)) for X, R in self.series.chunks(part, tests))

    def total(self, function: Bound, tests: Tests) -> list[Any]:
        return self.series.total(Bound(_on_spectrum, arrays=(function,)), tests)


@dataclass(frozen=True)
class Series(Independent):
    """Its ``rows`` are the frequencies."""

    in_time: Rows

    @property
    def leeway(self) -> float:
        """Frequencies differ in variance, which only the own view allows for in full."""
        return 1

    def scores(self, pairs: Pairs, squares_less_slope: Host) -> Host:
        """The transform hides volatility that x and r share, so that is measured in time."""
        levels, unused = pairs.levels, np.zeros((len(self.kept), len(pairs.test)))
        xxrr = self.by_level(pairs, terms.sums_over(self.in_time, pairs, _squares, unused))
        usual = np.stack([g.n * spread(g) for g in levels])
        share = usual * np.square(scale_weights(levels))  # each level's, of the variance of S
        shared = ratio(xxrr, usual) * ratio(share, share.sum(axis=0))
        # Gaussian rows with a correlation c have xxrr = n E (1 + 2 c^2), which is no volatility.
        beyond = np.sum(shared / (3 - 2 * slope_free(levels)), axis=0)
        inflation = np.minimum(beyond**_BURSTS, _MOST_BURSTS * shared.sum(axis=0))
        return super().scores(pairs, squares_less_slope) / np.sqrt(np.fmax(inflation, 1))


def is_long(rows: Rows) -> bool:
    return sum(rows.counts) * rows.fit.budget.width > _LONGEST_HELD


def of_rows(rows: Rows, contrast: Contrast, kept: Host) -> Series:
    if is_long(rows):
        shared = {field.name: getattr(rows, field.name) for field in fields(Rows)}
        return Series(_Windows(rows, **shared), contrast, kept, rows)
    held = [[(spectrum(X), spectrum(R))] for X, R in rows.whole()]
    return Series(rows.holding(held), contrast, kept, rows)
