"""What a single test and a scan have in common: checked samples, and what is asked of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._input import frames, labels, screening
from .._input.reading import Input
from .._options import Options
from .._rows import matrices, resolution
from .._rows.resolution import Extent
from .._rows.sample import Sample, loaded_if_small, summarised
from .._rows.summary import Detail
from ..backend import arrays
from ..backend.arrays import DType, Host
from . import cells
from .sketches import Sketches


@dataclass(frozen=True, kw_only=True)
class Problem(Input, ABC):
    dtype: DType  # of the results
    work_dtype: DType  # to start computing in
    extents: Sequence[Extent] = ()  # of the samples as they are, and then of any responses
    sigma: Host | None = None  # one for each test
    constraints: Host | None = None  # (p, c), in the data's units, if they need not be looked for

    @abstractmethod
    def sketch(self, samples: Sequence[Sample] | None = None) -> Sketches:
        """The sketches against all features. The ``prepared`` samples may be at hand."""

    @property
    def scaled_apart(self) -> bool:
        """Whether each sample that is compared was divided by scales of its own."""
        design = self.design
        return bool(self.options.transform) and design.subjects is None and not design.along_number

    def prepared(self, samples: Sequence[Sample]) -> Sequence[Sample]:
        """The features or the responses, transformed and centred in each of the design's cells."""
        budget = self.budget(width=samples[0].width)
        return cells.prepared(samples, self.design, self.options, self.work_dtype, budget)

    def with_products(self, samples: Sequence[Sample]) -> Sequence[Sample]:
        """The samples of a stream with their cross-products, if need be from one more pass."""
        lacking = [own.summary is None or own.summary.origin is None for own in samples]
        if not any(
            own.rows.is_streamed and lacks for own, lacks in zip(samples, lacking, strict=True)
        ):
            return samples
        budget = self.budget(*samples)
        samples = [own.in_blocks(budget.rows_of(own.width, True)) for own in samples]
        return summarised(samples, [screening.request(self, s, Detail.PRODUCTS) for s in samples])

    def on_device(self) -> Self:
        """The problem with its rows on the device that was asked for, or ready to go there."""
        device, asked = self.device, self.options.dtype
        if device is None:
            return self
        dtype = matrices.dtype_on(device, self.dtype)
        dtype = dtype if asked is None else matrices.requested_dtype(asked, device)
        work_dtype = matrices.dtype_on(device, self.work_dtype)
        given, draws = (self.draws or self).samples, self.draws
        with arrays.on_device(device):
            sent = [own.sent_to(device, work_dtype) for own in (*given, *self.responses)]
            sent = loaded_if_small(sent, self.budget().on(device))
            samples, responses = sent[: len(given)], sent[len(given) :]
            if draws is not None:  # the counts are sent, and are drawn from there
                draws = replace(draws, samples=samples)
                samples = [own.sent_to(device, work_dtype) for own in self.samples]
        return replace(
            self,
            samples=samples,
            responses=responses,
            dtype=dtype,
            work_dtype=work_dtype,
            device=None,
            draws=draws,
        )

    def with_samples(self, samples: Sequence[Sample], responses: Sequence[Sample]) -> Self:
        """The same questions, asked of other rows."""
        return replace(self, samples=samples, responses=responses, extents=(), draws=None)

    def as_tested(self, sketches: Sketches) -> Self:
        """The problem that shuffles must repeat: it has the constraints that were found."""
        C, scale = sketches.fit.constraints, sketches.fit.columns.scale
        return self if C is None else replace(self, constraints=C * scale[:, None])


def dtypes(data: Input, extents: Sequence[Extent]) -> dict[str, DType]:
    """A problem's ``dtype`` and ``work_dtype``."""
    dtype = matrices.natural_dtype(*(own.rows for own in (*data.samples, *data.responses)))
    if data.options.dtype is not None:
        dtype = matrices.requested_dtype(data.options.dtype, data.like)
    # The robust scan begins by scaling each feature, and so takes values of any size.
    is_scaled = not data.responses and data.has_rows and data.options.is_plain_robust_scan
    safe = resolution.safe_dtype(dtype, data.like, extents, refuse=not is_scaled)
    return {"dtype": dtype, "work_dtype": safe}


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
