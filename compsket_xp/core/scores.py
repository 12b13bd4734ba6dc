"""Each test's strongest column of W, and the size of its sketch."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ..backend import arrays
from ..backend.arrays import Array, Host
from . import sketching, statistics
from .factorisation import Factorisation
from .sketching import Block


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
            return statistics.t_scores(self.f2, self.m)
        return statistics.q_scores(self.f2, self.norm / self.sigma)

    @property
    def dof(self) -> Host | None:
        """The degrees of freedom of those scores; None for normal ones."""
        return self.m - 1 if self.sigma is None else None

    @property
    def noise_level(self) -> Host:
        """The sigma that was given, or else the pooled fit's residual standard deviation."""
        estimate = self.norm / np.sqrt(self.m)
        return estimate if self.sigma is None else np.where(self.tested, self.sigma, np.nan)

    def of_pairs(self, tests: Host, f2: Host) -> "Scores":
        """The scores of other columns of these tests."""
        sigma = None if self.sigma is None else self.sigma[tests]
        return replace(self, f2=f2, norm=self.norm[tests], p=self.p[tests], sigma=sigma)


class Sketches(Protocol):
    """What a method sees of the sketches (W, z), of a scan and of a single test alike."""

    @property
    def fit(self) -> Factorisation: ...

    @property
    def sigma(self) -> Host | None:
        """One for each test, if it is known."""

    @property
    def m(self) -> Host:
        """The rows of W."""

    def blocks(self) -> Iterator[tuple[Block, Array | None]]:
        """The tests in play, in order and a block at a time, each with its part of sigma."""

    def by_test(self, values: Host) -> Host:
        """From an entry for each test in play to one for each test; NaN where none is made."""


def scores_of(
    sketches: Sketches, further: Callable[[Block, Array | None], Sequence[Array]] | None = None
) -> tuple[Scores, list[Host]]:
    """The scores and, from the same pass, any `further` statistics of a block and its sigma."""
    parts = []
    for block, sigma in sketches.blocks():
        more = further(block, sigma) if further else ()
        parts.append([sketching.largest_f2(block), block.norm, block.p, *more])
    fetched = arrays.fetch_joined(parts)
    has_column = fetched[2] > 0
    f2, norm, p, *others = (sketches.by_test(np.where(has_column, x, np.nan)) for x in fetched)
    return Scores(
        f2, norm, p, sketches.m, sketches.sigma, arrays.epsilon(sketches.fit.dtype)
    ), others


def described(fit: Factorisation, scores: Scores) -> dict[str, Any]:
    """The fields of `Evidence` that are the same for every method that makes the exact fit."""
    return {
        "sigma": scores.noise_level,
        "pair_counts": scores.p,
        "largest": scores.largest,
        "dof": scores.dof,
        "eps": scores.eps,
        "status": fit.columns.status,
        "used": fit.columns.used,
        "constraints": np.full(fit.columns.rank.shape, fit.columns.constraints),
        "is_widened": not arrays.is_narrow(fit.dtype),
        "settings": {"route": fit.route},
        "notes": fit.notes(),
    }
