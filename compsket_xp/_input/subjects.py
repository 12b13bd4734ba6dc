"""Rows that come in subjects: the donors, patients or texts that are the units of inference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backend import arrays
from .._backend.arrays import DType, Host
from .._rows import transforms
from .._rows.resolution import ABSORBED
from .._rows.sample import Sample
from .._validate import listing

_SMALL_UNITS = """In place of subjects=, pass the same labels as clusters=; or paired=True, if \
row i of one sample goes with row i of the other."""
_ROWS_A_COVARIATE = 4  # in every part, for each to have its own fit and keep most of its rows


@dataclass(frozen=True)
class Subjects:
    """A *part* is the rows of one subject in one sample."""

    parts: tuple[list[Host], list[Host]]  # each sample's, as indices of its rows
    paired: bool  # each subject has a part in both samples, at the same place in both lists
    strata: Host | None  # for each part, sample 1's first

    @property
    def sizes(self) -> Host:
        return np.array([len(rows) for sample in self.parts for rows in sample])

    def notes(self) -> list[str]:
        if np.median(self.sizes) > 2:
            return []
        return [f"Most subjects have one or two rows, and lose one to their mean. {_SMALL_UNITS}"]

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
            f"compare. {_SMALL_UNITS} If no two rows share a subject, they need neither."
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


def within(
    pair: Sequence[Sample], subjects: Subjects, transform: str | None, dtype: DType
) -> list[Sample]:
    """The rows in the order of their parts, each transformed and centred by itself.

    Relabelling is exact only if nothing saw the labels. So covariates are fitted in each part, or,
    if the parts are too small for that, in all of them together.
    """
    xp, Z, n1 = arrays.namespace(pair[0].like), pair[0].covariates, pair[0].count
    apart = Z is None or subjects.sizes.min() >= _ROWS_A_COVARIATE * (Z.shape[-1] + 1)
    parts = [s.subset(rows) for s, own in zip(pair, subjects.parts, strict=True) for rows in own]
    each = (part if apart else replace(part, covariates=None) for part in parts)
    fits = [transforms.applied(transform, part, dtype).adjusted(dtype) for part in each]
    rows, fitted = xp.concat([fit.whole() for fit in fits], axis=-2), [fit.fitted for fit in fits]
    if not apart:
        Z = [Sample(s.covariates, s.center).adjusted(arrays.widest(rows)).whole() for s in parts]
        fits = [Sample(rows, False, xp.concat(Z, axis=-2), eps=pair[0].spacing).adjusted(dtype)]
        rows = fits[0].whole()
        fitted = [fits[0].fitted * float(share) for share in subjects.sizes / subjects.sizes.sum()]
    lost = np.zeros(len(parts))
    if Z is not None:  # what they leave of a column that they span is rounding, and no variation
        left, taken = xp.sum(rows * rows, axis=-2), sum(fit.explained for fit in fits)
        varies = left > (ABSORBED * arrays.epsilon(dtype)) ** 2 * taken
        rows = rows * xp.astype(varies, dtype)[..., None, :]
        lost = arrays.fetch(xp.stack(fitted))[0].reshape(len(parts), -1).max(axis=1)
    spent = np.split(lost + pair[0].center, [len(subjects.parts[0])])
    return [
        Sample(
            rows[..., cut, :],
            sample.center,
            eps=0.0 if transform == "rank" else sample.spacing,
            spent=round(own.sum()) - sample.center,
        )
        for sample, cut, own in zip(pair, (slice(0, n1), slice(n1, None)), spent, strict=True)
    ]


def means(sample: Sample, parts: list[Host]) -> Sample:
    """One row a part."""
    plain, dtype = Sample(sample.rows, home=sample.home), arrays.widest(sample.like)
    rows = [plain.subset(index).adjusted(dtype).mean for index in parts]
    return Sample(arrays.namespace(sample.like).stack(rows))
