"""Rows that come in subjects: the donors, patients or texts that are the units of inference."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backend import arrays
from .._backend.arrays import Array, DType, Host
from .._validate import listing
from . import tables, transforms
from .sample import Sample


@dataclass(frozen=True)
class Subjects:
    """A *part* is the rows of one subject in one sample."""

    parts: tuple[list[Host], list[Host]]  # each sample's, as indices of its rows
    paired: bool  # each subject has a part in both samples, at the same place in both lists
    strata: Host | None  # for each part, sample 1's first

    @property
    def sizes(self) -> Host:
        return np.array([len(rows) for sample in self.parts for rows in sample])

    def settings(self) -> dict[str, Any]:
        design = "each in both groups" if self.paired else "within groups"
        return {"subjects": [len(sample) for sample in self.parts], "subject_design": design}


def from_codes(codes: Host, names: list[Any], first_count: int, strata: Host | None) -> Subjects:
    """From a code for each row of both samples, which is a place in ``names``."""
    sides = np.split(codes, [first_count])
    both = np.intersect1d(sides[0], sides[1])
    alone = np.setdiff1d(codes, both)
    if len(both) and len(alone):
        odd, where = (both, "both groups") if len(both) < len(alone) else (alone, "one group only")
        raise ValueError(
            "Subjects must each lie in one group, or all have rows in both. "
            f"{listing(names[i] for i in odd)} have rows in {where}, unlike the other "
            f"{len(names) - len(odd)}. Drop or rename them."
        )
    first, second = (
        np.split(
            np.argsort(own, kind="stable"), np.cumsum(np.unique(own, return_counts=True)[1])[:-1]
        )
        for own in sides
    )
    if any(all(len(rows) == 1 for rows in parts) for parts in (first, second)):
        raise ValueError(
            "Every subject of a group has one row, which leaves nothing within subjects to "
            "compare. Rows are then the units already: leave subjects out."
        )
    if strata is None:
        return Subjects((first, second), bool(len(both)), None)
    if len(both):
        raise ValueError(
            "Each subject is compared with itself, so strata add nothing. Leave them out."
        )
    parts = [*first, *(rows + first_count for rows in second)]
    if split := [names[codes[rows[0]]] for rows in parts if np.ptp(strata[rows])]:
        raise ValueError(
            f"Whole subjects are relabelled, so each must lie in one stratum; {listing(split)} "
            "do not. Use covariates= for what varies within a subject."
        )
    return Subjects((first, second), False, strata[[rows[0] for rows in parts]])


def _each(rows: Any, parts: list[Host], home: Array | None) -> list[Sample]:
    return [Sample(tables.take(rows, index, -2), home=home) for index in parts]


def centred(sample: Sample, parts: list[Host], ranks: bool, dtype: DType) -> Sample:
    """The rows in the order of their parts, with each part ranked and centred by itself."""
    xp = arrays.namespace(sample.like)

    def joined(rows: Any, ranks: bool, dtype: DType, home: Array | None = None) -> Array:
        each = (replace(part, center=sample.center) for part in _each(rows, parts, home))
        each = (transforms.normal_scores(part, dtype) if ranks else part for part in each)
        return xp.concat([part.adjusted(dtype).whole() for part in each], axis=-2)

    Z = sample.covariates
    covariates = None if Z is None else joined(Z, False, tables.natural_dtype(Z))
    spacing, spent = 0.0 if ranks else sample.spacing, (len(parts) - 1) * sample.center
    rows = joined(sample.rows, ranks, dtype, sample.home)
    return replace(sample, rows=rows, covariates=covariates, eps=spacing, spent=spent, home=None)


def means(sample: Sample, parts: list[Host]) -> Sample:
    """One row a part."""
    dtype = arrays.widest(sample.like)
    rows = [part.adjusted(dtype).mean for part in _each(sample.rows, parts, sample.home)]
    return Sample(arrays.namespace(sample.like).stack(rows))
