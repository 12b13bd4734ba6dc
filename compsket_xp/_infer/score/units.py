"""One file for each kind of independent unit. ``rows.Independent`` shows what it must provide."""

import numpy as np

from ..._backend import arrays
from ..._backend.arrays import Host
from ..._fit.problem import Problem
from ..._fit.sketches import Sketches
from ..._input.contrasts import Contrast
from ..._rows.sample import Sample, nuisance_basis
from . import series
from .clusters import Clusters
from .independent import Independent

# Beside the factorisation, at the least: p x p matrices, and copies of rows that are held whole.
_MATRICES, _HELD_COPIES = 5, 4


def _kept_of_clusters(sample: Sample, codes: Host) -> float:
    """A covariate that is constant within clusters takes a whole one."""
    if getattr(sample, "covariates", None) is None:
        return 1
    basis = arrays.fetch(nuisance_basis(sample, arrays.widest(sample.like))[0])[0]
    _, codes, sizes = np.unique(codes, return_inverse=True, return_counts=True)
    sums = np.zeros((len(sizes), *basis.shape[:-2], basis.shape[-1]))
    np.add.at(sums, codes, np.moveaxis(basis, -2, 0))
    taken = np.max(np.sum(sums.T**2 / sizes, axis=(0, -1)))
    return float(max(1 - taken / max(len(sizes) - sample.center, 1), 0))


def of_problem(problem: Problem, sketches: Sketches, contrast: Contrast) -> Independent:
    rows, free = sketches.rows(), [np.min(own) for own in sketches.fit.columns.free]
    kept = np.divide(free, np.subtract(rows.counts, sketches.samples[0].center))
    held = problem.clusters is not None or (problem.options.serial and not series.is_long(rows))
    copies = _HELD_COPIES * sum(rows.counts) / rows.fit.budget.width if held else 0
    rows.fit.budget.require_more(_MATRICES + copies, rows.like.dtype)
    if problem.options.serial:
        return series.of_rows(rows, contrast, kept)
    if problem.clusters is None:
        return Independent(rows, contrast, kept)
    codes = np.split(problem.clusters, np.cumsum(rows.counts)[:-1])
    kept = np.array(list(map(_kept_of_clusters, problem.as_given(sketches), codes)))
    return Clusters(rows.in_memory(), contrast, kept, codes)
