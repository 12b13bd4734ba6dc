"""Which columns enter the regression, and why the others do not."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._validate import listing
from ..backend import arrays
from ..backend.arrays import Host
from . import resolution
from .group import Gram, Group

OK, CONSTANT, ONE_SIDED, DEPENDENT, UNTESTABLE, EXACT, SCARCE = range(7)
STATUS = np.array(
    "ok constant constant_in_one_sample dependent untestable exact_fit too_few_reads".split()
)
_REASONS = {
    CONSTANT: "constant",
    ONE_SIDED: "constant in one sample",
    DEPENDENT: "a linear combination of earlier columns, up to rounding",
    UNTESTABLE: "no other feature to compare it on",
}


@dataclass(frozen=True)
class Columns:
    """What the Gram matrices' diagonals say. Arrays are (..., p), on the host."""

    status: Host
    used: Host  # enters the regression
    length: Host  # pooled
    share: Host  # sample 1's, of the squared length
    noise: Host  # rounding noise, relative to that
    free: tuple[Host, ...]  # (..., 1): each sample's rows, less its intercept and covariates
    constraints: int = 0  # each takes one from the rank
    blurred: bool = False  # whether they hold less closely than rounding would explain

    @cached_property
    def scale(self) -> Host:
        return np.where(self.used, 1 / self.length, 0.0)

    @cached_property
    def rank(self) -> Host:
        return np.asarray(self.used.sum(axis=-1, keepdims=True) - self.constraints)

    @cached_property
    def m(self) -> Host:
        """The rows of the sketch of all these columns: n less everything fitted."""
        return np.asarray(sum(self.free) - self.rank)


def flat_status(flat: Sequence[Host]) -> Host:
    """The status of columns that are constant where these masks of the samples say so.

    Among many groups, some may well lack a feature that the others can be compared on.
    """
    varying = len(flat) - np.sum(flat, axis=0)
    return np.where(varying < 1, CONSTANT, np.where(varying < min(len(flat), 2), ONE_SIDED, OK))


def describe(groups: Sequence[Group], diagonals: Sequence[Gram], scan: bool) -> Columns:
    """Classify the columns, from the diagonals of the samples' Gram matrices."""
    fetched = iter(arrays.fetch(*(part for gram in diagonals for part in gram)))
    eps, flat, sums, free = arrays.epsilon(diagonals[0].matrix.dtype), [], [], []
    for group in groups:
        left, mean, explained, fitted = (next(fetched) for _ in Gram._fields)
        if not np.all(np.isfinite(left)):
            raise ValueError("The data hold NaN or infinity, or values too large to square.")
        centred, raw = left + explained, left + explained + group.count * mean**2
        absorbed = left <= (resolution.ABSORBED * eps) ** 2 * explained
        flat.append(absorbed | resolution.is_flat(left, raw, group.spacing))
        sums.append(np.stack([left, centred, raw]))
        free.append(group.count - group.center - group.spent - fitted)
    left, centred, raw = np.sum(sums, axis=0)
    status = flat_status(flat)
    # A test's coefficients mean what they do only with every regressor in the model.
    used = status == OK if scan else status != CONSTANT
    noise = resolution.noise(left, centred, raw, max(group.spacing for group in groups))
    return Columns(status, used, np.sqrt(left), sums[0][0] / left, noise * used, tuple(free))


def set_aside_note(status: Host, names: Sequence[Hashable]) -> list[str]:
    """One note for all the columns that were not tested. Genes with too few reads are expected."""
    if not np.isin(status, [*_REASONS]).any():
        return []
    parts = []
    for code, reason in _REASONS.items():
        columns = np.flatnonzero(np.any(status.reshape(-1, len(names)) == code, axis=0))
        if len(columns):
            parts.append(f"{listing(names[j] for j in columns.tolist())} ({reason})")
    return [f"Columns set aside and not tested: {'; '.join(parts)}."]
