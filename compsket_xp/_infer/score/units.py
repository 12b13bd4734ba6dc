"""One file for each kind of independent unit. ``rows.Independent`` shows what it must provide."""

import numpy as np

from ..._backend import arrays
from ..._backend.arrays import Host
from ..._fit.problem import Problem
from ..._fit.sketches import Sketches
from ..._input.design import Contrast
from ..._rows.sample import Sample
from . import series
from .clusters import Clusters
from .independent import Independent

_MATRICES = 5  # p x p, beside the factorisation, at the least
_HELD_COPIES = 4  # of X and R: as they are, sorted or transformed, and on the way there


def _kept_of_clusters(sample: Sample, codes: Host) -> float:
    """A covariate that is constant within clusters takes a whole one."""
    if sample.covariates is None:
        return 1
    basis = arrays.fetch(sample.covariate_basis().columns)[0]
    _, codes, sizes = np.unique(codes, return_inverse=True, return_counts=True)
    sums = np.zeros((len(sizes), *basis.shape[:-2], basis.shape[-1]))
    np.add.at(sums, codes, np.moveaxis(basis, -2, 0))
    taken = np.max(np.sum(sums.T**2 / sizes, axis=(0, -1)))
    return float(max(1 - taken / max(len(sizes) - sample.center, 1), 0))


def independent(sketches: Sketches, contrast: Contrast) -> Independent:
    rows, free = sketches.rows(), [np.min(own) for own in sketches.fit.columns.free]
    rows.fit.budget.require_more(_MATRICES, rows.like.dtype)
    kept = np.divide(free, np.subtract(rows.counts, sketches.samples[0].center))
    return Independent(rows, contrast, kept)


def of_problem(problem: Problem, sketches: Sketches) -> Independent:
    design, plain = problem.design, independent(sketches, problem.design.contrast)
    rows, kept = plain.rows, plain.kept
    if problem.options.serial:
        held = rows if series.is_long(rows) else rows.in_memory(_HELD_COPIES, "A series' transform")
        return series.of_rows(held, design.contrast, kept)
    if design.clusters is None:
        return plain
    codes = np.split(design.clusters, np.cumsum(rows.counts)[:-1])
    given = sketches.samples if design.modifier is None else problem.samples
    kept = np.array(list(map(_kept_of_clusters, given, codes)))
    held = rows.in_memory(_HELD_COPIES, "Summing over clusters or pairs")
    return Clusters(held, design.contrast, kept, codes)
