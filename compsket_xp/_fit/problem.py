"""What a single test and a scan have in common: checked samples, and what is asked of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._backend import arrays
from .._backend.arrays import DType, Host
from .._infer import alignment
from .._input import frames, labels, subjects, tables
from .._input.reading import Input
from .._options import Options
from .._rows import transforms
from .._rows.sample import Sample, pooled
from .sketches import FullSketches, Sketches

_ROWS_SHARE = 0.25  # of a device's free memory: larger rows stay on the host between passes


@dataclass(frozen=True, kw_only=True)
class Problem(Input, ABC):
    constraints: Host | None = None  # in the data's units, if they need not be looked for
    sigma: Host | None = None  # one for each test
    dtype: DType = None  # of the results
    work_dtype: DType = None  # to start computing in

    @abstractmethod
    def full_sketch(self) -> FullSketches: ...

    @abstractmethod
    def local_sketch(self) -> Sketches: ...

    def sketch(self) -> Sketches:
        return self.full_sketch() if self.options.neighbors is None else self.local_sketch()

    def as_given(self, sketches: Sketches) -> Sequence[Any]:
        """The samples that were sketched, still with their covariates."""
        return sketches.samples if self.modifier is None else self.samples

    def independent_rows(self) -> Sequence[Sample]:
        """X1 and X2, or each subject's means."""
        if self.subjects is None:
            return self.samples[:2]
        return list(map(subjects.means, self.samples, self.subjects.parts))

    @property
    def scaled_apart(self) -> bool:
        """Whether the rows that are compared were transformed apart, and not as subjects."""
        along_a_number = self.modifier is not None and self.modifier.values is not None
        return bool(self.options.transform) and self.subjects is None and not along_a_number

    def transformed_samples(self) -> Sequence[Any]:
        transform, dtype, samples = self.options.transform, self.work_dtype, self.samples
        if self.subjects is not None:
            pairs = zip(samples[::2], samples[1::2], strict=True)
            return [
                s for two in pairs for s in subjects.within(two, self.subjects, transform, dtype)
            ]
        if transform is None:
            return samples
        if self.groups is None:
            return [transforms.applied(transform, sample, dtype) for sample in samples]
        second = transforms.within_groups(transform, samples[1], self.groups, dtype)
        return [transforms.applied(transform, samples[0], dtype), second]

    def exchangeable(self, resistant: bool = True) -> Self:
        """For shuffles, which must not mix samples of different levels."""
        samples = self.transformed_samples()
        samples = alignment.aligned(samples, self.strata, self.work_dtype, resistant)
        # Workers get neither the client that sends them the problem, nor the labels as given.
        unsent: dict[str, Any] = dict.fromkeys(
            ["transform", "client", "covariates", "strata", "groupby"]
        )
        return replace(self, samples=samples, options=replace(self.options, **unsent))

    @cached_property
    def pooled(self) -> list[Sample]:
        """X, and any y, with the rows of both samples."""
        return [pooled(*pair) for pair in zip(self.samples[::2], self.samples[1::2], strict=True)]

    def at_home(self) -> Self:
        """With its rows on the device where the work is to be done, or ready to go there."""
        like, asked = self.home, self.options.dtype
        if like is None or not self.has_rows:
            return self
        dtype = tables.dtype_on(like, self.dtype)
        dtype = dtype if asked is None else tables.requested_dtype(asked, like)
        work_dtype = tables.dtype_on(like, self.work_dtype)
        free = arrays.free_memory(like) or np.inf
        numbers = sum(math.prod(sample.rows.shape) for sample in self.samples)
        small = numbers * (4 if arrays.is_narrow(work_dtype) else 8) < _ROWS_SHARE * free
        whole = small and self.options.memory_limit is None
        with arrays.on_device(like):
            samples = [sample.moved(like, work_dtype, whole) for sample in self.samples]
        return replace(self, samples=samples, dtype=dtype, work_dtype=work_dtype)

    def relabelled(self, first: Host, second: Host) -> Self:
        """The same problem, with these of the pooled rows as its samples. It may be a batch."""
        samples = [both.subset(rows) for both in self.pooled for rows in (first, second)]
        return replace(self, samples=samples)

    def as_tested(self, sketches: Sketches) -> Self:
        """The problem that shuffles must repeat."""
        C = sketches.fit.constraints
        scale = sketches.fit.columns.scale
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
