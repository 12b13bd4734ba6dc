"""What a method sees of a single test and of a scan alike: the problem, and its sketches."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._backend import arrays
from .._backend.arrays import Array, DType, Host
from .._data import frames, labels, subjects, tables, transforms
from .._data.sample import Sample, pooled
from .._data.subjects import Subjects
from .._options import Options
from ..core import _sketches, _statistics
from ..core._sketches import Block, Traces
from .factorise import Factorisation
from .rows import Rows

_ROWS_SHARE = 0.25  # of a device's free memory: larger rows stay on the host between passes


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


class Residuals(NamedTuple):
    """The pooled fit's residuals for some of the tests. Lists have the base sample first."""

    tests: Any  # an index into the tests
    Wz: Array  # W'z / |z|, for columns of W whose squared lengths are H's diagonal
    squares: list[Array]  # their sums of squares
    rows: list[Array]  # (..., n, tests), for all or some of the rows; none from Moments
    partners: list[Array]  # each test's strongest feature, in the same rows
    outliers: list[tuple[Host, int]]  # in a scan: t of each column's farthest value, and n


@dataclass(frozen=True)
class Sketches(ABC):
    """The sketches (W, z) of all of a problem's tests."""

    factorisation: Factorisation
    sigma: Host | None  # one for each test, if it is known
    samples: Sequence[Any]  # as they were factorised: the base, then the other
    nodewise: ClassVar[bool]

    @abstractmethod
    def blocks(self) -> Iterator[tuple[Block, Array | None]]:
        """The tests in order, a block at a time, each with its part of sigma."""

    @abstractmethod
    def placed(self, values: Host) -> Host:
        """The blocks' values with one entry a test on the last axes; NaN where none is made."""

    def residuals(self, scores: Scores) -> Residuals:
        """For the check of Gaussian noise. Local sketches never assume that."""
        raise NotImplementedError

    @abstractmethod
    def rows(self) -> Rows:
        """All rows, with the residuals of the tests that the blocks hold."""

    @property
    def m(self) -> Host:
        """A node is not among its own predictors, which leaves its sketch one more row."""
        return self.factorisation.columns.m + self.nodewise

    def scores_with(
        self, statistics: Callable[[Block, Array | None], Sequence[Array]] | None
    ) -> tuple[Scores, list[Host]]:
        """The scores and, in the same pass, further ``statistics`` of a block and its sigma."""
        factor, parts = self.factorisation.factor, []
        xp = arrays.namespace(factor.h)
        for block, sigma in self.blocks():
            further = statistics(block, sigma) if statistics else ()
            parts.append([_sketches.largest_f2(block), block.norm, block.p, *further])
        joined = (x[0] if len(x) == 1 else xp.concat(x, axis=-1) for x in zip(*parts, strict=True))
        fetched = arrays.fetch(*joined)
        compared = fetched[2] > 0  # W has a column
        f2, norm, p, *others = (self.placed(np.where(compared, x, np.nan)) for x in fetched)
        return Scores(f2, norm, p, self.m, self.sigma, arrays.epsilon(factor.h.dtype)), others

    def statuses(self) -> Host:
        """That of each column."""
        return self.factorisation.columns.status

    def settings(self) -> dict[str, Any]:
        return {}

    def scores(self) -> Scores:
        return self.scores_with(None)[0]

    def sizes(self) -> Scores:
        """The scores, for a method that has no use for their f^2."""
        return self.scores()

    @cached_property
    def _quick_H(self) -> Array | None:
        H = self.factorisation.H
        xp = arrays.namespace(H)
        return xp.astype(H, xp.float32) if self.factorisation.allows_float32 else None

    @cached_property
    def _shared_traces(self) -> dict[bool, Traces]:
        """Worked out once, for all blocks."""
        return {}

    def quadratic_form(self, block: Block, own_units: bool) -> tuple[Array, Traces]:
        """|W'z|^2 / |z|^2 and the traces of W'W, with columns of unit length or as in the data."""
        factor, H = self.factorisation.factor, self.factorisation.H
        quick = None if own_units else self._quick_H
        if own_units not in self._shared_traces:
            self._shared_traces[own_units] = _sketches.shared_traces(
                factor, H, quick, own_units=own_units, nodewise=self.nodewise
            )
        return _sketches.quadratic_form(factor, block, H, self._shared_traces[own_units], quick)


@dataclass(frozen=True, kw_only=True)
class Problem(ABC):
    """Checked samples with the same columns, and what is asked of them."""

    samples: Sequence[Any]  # X1 and X2, then any y1 and y2: each a Sample or SampleMoments
    names: list[Hashable]
    options: Options
    strata: Host | None = None  # a code for each row of both samples
    subjects: Subjects | None = None
    constraints: Host | None = None  # in the data's units, if they need not be looked for
    sigma: Host | None = None  # one for each test
    dtype: DType = None  # of the results
    work_dtype: DType = None  # to start computing in
    notes: list[str] = field(default_factory=list)
    raw: bool = False  # an AnnData's .raw was read

    @abstractmethod
    def sketch(self) -> Sketches: ...

    @property
    def like(self) -> Array:
        return self.samples[0].like

    @property
    def counts(self) -> tuple[int, int]:
        return self.samples[0].count, self.samples[1].count

    @property
    def has_rows(self) -> bool:
        return isinstance(self.samples[0], Sample)

    @property
    def can_read_rows(self) -> bool:
        return self.has_rows or self.samples[0].reader is not None

    def independent_rows(self) -> Sequence[Sample]:
        """X1 and X2, or each subject's means."""
        if self.subjects is None:
            return self.samples[:2]
        return list(map(subjects.means, self.samples, self.subjects.parts))

    def transformed_samples(self) -> Sequence[Any]:
        if self.subjects is not None:
            ranks, parts = self.options.transform is not None, self.subjects.parts
            return [
                subjects.centred(sample, parts[i % 2], ranks, self.work_dtype)
                for i, sample in enumerate(self.samples)
            ]
        if self.options.transform is None:
            return self.samples
        return [transforms.normal_scores(sample, self.work_dtype) for sample in self.samples]

    @cached_property
    def pooled(self) -> list[Sample]:
        """X, and any y, with the rows of both samples."""
        return [pooled(*pair) for pair in zip(self.samples[::2], self.samples[1::2], strict=True)]

    def moved(self, like: Array) -> Self:
        """This problem of the host, for work on a device."""
        asked = self.options.dtype
        dtype = (
            tables.dtype_on(like, self.dtype)
            if asked is None
            else tables.requested_dtype(asked, like)
        )
        work_dtype = tables.dtype_on(like, self.work_dtype)
        size = sum(math.prod(sample.rows.shape) for sample in self.samples) * (
            4 if arrays.is_narrow(work_dtype) else 8
        )
        whole = self.options.memory_limit is None and size < _ROWS_SHARE * (
            arrays.free_memory(like) or np.inf
        )
        with arrays.on_device(like):
            samples = [sample.moved(like, work_dtype, whole) for sample in self.samples]
        return replace(self, samples=samples, dtype=dtype, work_dtype=work_dtype)

    def relabelled(self, first: Host, second: Host) -> Self:
        """The same problem, with these of the pooled rows as its samples. It may be a batch."""
        samples = [both.subset(rows) for both in self.pooled for rows in (first, second)]
        return replace(self, samples=samples)

    def as_tested(self, sketches: Sketches) -> Self:
        """The problem that shuffles must repeat."""
        C = sketches.factorisation.constraints
        scale = sketches.factorisation.columns.scale
        return self if C is None else replace(self, constraints=C * scale[:, None])

    def shortcut(self, dtype: DType) -> Any:
        """A quicker way to the scores of ``relabelled`` rows, if there is one."""
        return None


def sigma_for(
    options: Options, shape: tuple[int, ...], names: Sequence[Hashable] | None
) -> Host | None:
    """The given sigma, with one entry a test. A labelled one is matched to the tests' names."""
    if options.sigma is None:
        return None
    sigma = frames.as_pandas(options.sigma, "sigma")
    if hasattr(sigma, "iloc"):
        if sigma.ndim > 1:
            raise ValueError("sigma cannot be a frame. Pass a series, or an array.")
        sigma = labels.by_name(sigma, names or range(math.prod(shape[-1:])), "sigma")
    try:
        return np.broadcast_to(np.asarray(sigma, dtype=float), shape)
    except ValueError:
        raise ValueError(
            f"sigma must be one number or have shape {shape}; got {sigma.shape}."
        ) from None
