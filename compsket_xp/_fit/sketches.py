"""What a method sees of the sketches (W, z) of a single test and of a scan alike."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._rows.sample import Sample
from ..backend import arrays
from ..backend.arrays import Array, Host
from ..core import _sketches, _statistics
from ..core._sketches import Block, Traces
from .exact import Factorisation, Route
from .rows import HeldRows, SourceRows


@dataclass(frozen=True)
class Scores:
    """Each test's strongest column, and the size of its sketch. NaN where no test was made."""

    f2: Host  # Cohen's f^2 of z on that column
    norm: Host  # |z|
    p: Host  # columns of W
    m: Host  # rows of W
    sigma: Host | None  # if it is known
    eps: float  # of the dtype they were worked out in

    @property
    def tested(self) -> Host:
        return ~np.isnan(self.norm)

    @property
    def largest(self) -> Host:
        """The largest |t|; if sigma is known, the largest |Q| / sigma."""
        if self.sigma is None:
            return _statistics.t_scores(self.f2, self.m)
        return _statistics.q_scores(self.f2, self.norm / self.sigma)

    @property
    def dof(self) -> Host | None:
        """The degrees of freedom of those scores; None for normal ones."""
        return self.m - 1 if self.sigma is None else None

    @property
    def noise_level(self) -> Host:
        """The sigma that was given, or else the pooled fit's residual standard deviation."""
        estimate = self.norm / np.sqrt(self.m)
        return estimate if self.sigma is None else np.where(self.tested, self.sigma, np.nan)

    def f2_at(self, score: Host) -> Host:
        """The f^2 that each test needs for a score of this size."""
        if self.sigma is None:
            return np.broadcast_to(score**2 / (self.m - 1), self.f2.shape)
        cosine = (score * self.sigma / self.norm) ** 2
        return np.where(cosine < 1, cosine / (1 - cosine), np.inf)

    def of_pairs(self, tests: Host, f2: Host) -> Scores:
        """The scores of other columns of these tests."""
        sigma = None if self.sigma is None else self.sigma[tests]
        return replace(self, f2=f2, norm=self.norm[tests], p=self.p[tests], sigma=sigma)


class PooledFit(NamedTuple):
    """Some tests' residuals, as y - X coef'. In a scan y is 0, and X has the node's own column."""

    tests: Any  # an index into the tests
    samples: Sequence[Sample]  # X
    responses: Sequence[Array]  # y: (..., n, tests) for each sample
    coef: Array  # (..., tests, features)
    nodes: Array | None  # in a scan, those own columns

    @classmethod
    def of_nodes(
        cls, tests: Host, samples: Sequence[Sample], coef: Array, nodes: Array
    ) -> PooledFit:
        xp, zero = arrays.namespace(coef), 0 * coef[:, 0]
        none = [xp.broadcast_to(zero, (sample.count, len(tests))) for sample in samples]
        return cls(tests, samples, none, coef, nodes)


@dataclass(frozen=True)
class Sketches(ABC):
    """The sketches of all of a problem's tests."""

    fit: Factorisation
    samples: Sequence[Sample]  # the features of each, as they were fitted
    nodewise: bool
    sigma: Host | None  # one for each test, if it is known

    @property
    def route(self) -> Route:
        fit, columns = self.fit, self.fit.columns
        features = int(columns.used.sum(axis=-1).max())
        is_double = not arrays.is_narrow(fit.dtype)
        return Route(fit.factor.h, is_double, fit.route, columns.constraints, features, fit.notes())

    @abstractmethod
    def by_test(self, values: Host) -> Host:
        """From one entry a test in play to one a test asked for; NaN where none is made."""

    def rows(self) -> HeldRows | SourceRows:
        """All rows, with the residuals of the tests in play."""
        raise NotImplementedError

    def tested_columns(self) -> Host:
        """In a scan: the column of each test in play."""
        raise NotImplementedError

    def pooled_fit(self, tests: Host) -> PooledFit:
        """The pooled fit of at least these ``tests``."""
        raise NotImplementedError

    def noise(self) -> list[Array]:
        """Each sample's pooled residuals, (..., n, tests)."""
        return [R for _, R in self.rows().whole()]

    @abstractmethod
    def blocks(self) -> Iterator[tuple[Block, Array | None]]:
        """The tests in play, in order and a block at a time, each with its part of sigma."""

    @property
    def m(self) -> Host:
        """A node is not among its own predictors, which leaves its sketch one more row."""
        return self.fit.columns.m + self.nodewise

    def scores_with(
        self, statistics: Callable[[Block, Array | None], Sequence[Array]] | None
    ) -> tuple[Scores, list[Host]]:
        """The scores and, in the same pass, further ``statistics`` of a block and its sigma."""
        factor, parts = self.fit.factor, []
        for block, sigma in self.blocks():
            further = statistics(block, sigma) if statistics else ()
            parts.append([_sketches.largest_f2(block), block.norm, block.p, *further])
        fetched = arrays.fetch_joined(parts)
        compared = fetched[2] > 0  # W has a column
        f2, norm, p, *others = (self.by_test(np.where(compared, x, np.nan)) for x in fetched)
        return Scores(f2, norm, p, self.m, self.sigma, arrays.epsilon(factor.h.dtype)), others

    def scores(self) -> Scores:
        return self.scores_with(None)[0]

    def sizes(self) -> Scores:
        """The scores, for a method that has no use for their f^2."""
        return self.scores()

    @cached_property
    def _quick_H(self) -> Array | None:
        H = self.fit.H
        xp = arrays.namespace(H)
        return xp.astype(H, xp.float32) if self.fit.allows_float32 else None

    @cached_property
    def _shared_traces(self) -> dict[bool, Traces]:
        """Worked out once, for all blocks."""
        return {}

    def quadratic_form(self, block: Block, own_units: bool) -> tuple[Array, Traces]:
        """|W'z|^2 / |z|^2 and the traces of W'W, with columns of unit length or as in the data."""
        factor, H = self.fit.factor, self.fit.H
        quick = None if own_units else self._quick_H
        if own_units not in self._shared_traces:
            self._shared_traces[own_units] = _sketches.shared_traces(
                factor, H, quick, own_units=own_units, nodewise=self.nodewise
            )
        return _sketches.quadratic_form(factor, block, H, self._shared_traces[own_units], quick)
