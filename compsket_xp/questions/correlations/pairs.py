"""Tests of single pairs' correlations: Welch's t on Fisher's z, of the rows or of the subjects."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from ...backend import arrays, linalg
from ...backend.arrays import Array, Host
from ...data.units import Parts
from . import sums
from .nodes import Scored

COLUMNS = "node partner correlation_1 correlation_2 statistic pvalue".split()
_SCREEN = 0.999  # pairs are screened on the device a little below the bar, in case of rounding


def _of_rows(scored: Scored, nodes: Array) -> list[Array]:
    """Each (nodes, features): both correlations, t, and its degrees of freedom."""
    xp, dof, counts = arrays.namespace(nodes), scored.dof, [Z.shape[0] for Z in scored.rows]
    (r1, z1, v1), (r2, z2, v2) = (sums.fisher(Z, nodes) for Z in scored.rows)
    # A small sample can lack the rare rows that its variance comes from.
    pooled = v2 + (v1 - v2) * (counts[0] / sum(counts))
    variances = [xp.maximum(own, pooled) / dof[i] for i, own in enumerate((v1, v2))]
    return [r1, r2, *sums.welch(z1 - z2, variances, dof)]


def _of_subjects(parts: list[Array], subjects: Parts, nodes: Array) -> list[Array]:
    """The same from the scatter of the subjects' own z, whose means give the correlations."""
    xp = arrays.namespace(nodes)
    z = xp.atanh(sums.of_subjects(parts, nodes))
    first, second = (z[cut, ...] for cut in linalg.runs(subjects.counts))
    means = [xp.mean(x, axis=0) for x in (first, second)]
    scattered = (first - second, 0 * first) if subjects.paired else (first, second)
    variances = [xp.var(x, axis=0, correction=1) / x.shape[0] for x in scattered]
    dof = arrays.to_device(np.subtract(subjects.counts, 1.0), z)
    return [*map(xp.tanh, means), *sums.welch(means[0] - means[1], variances, dof)]


def tested(scored: Scored, nodes: Host, alpha: float) -> dict[str, Host]:
    """Each pair that has an end among the ``nodes`` and a p-value of at most ``alpha``, once."""
    xp, width, found = arrays.namespace(scored.dof), scored.rows[0].shape[1], [np.empty((6, 0))]
    test: Callable[[Array], list[Array]] = partial(_of_rows, scored)
    if (subjects := scored.samples.units.subjects) is not None:
        test = partial(_of_subjects, scored.of_subjects(subjects), subjects)
    least = -_SCREEN * float(special.ndtri(alpha / 2))  # Student's tail is above the normal one
    is_node = np.isin(np.arange(width), nodes)
    for some, index in scored.blocks(
        nodes, width * (1 if subjects is None else len(subjects.codes))
    ):
        flat = [xp.reshape(x, (-1,)) for x in test(index)]
        (at,) = xp.nonzero(xp.abs(flat[2]) >= least)
        r1, r2, t, dof = arrays.fetch(*(xp.take(x, at) for x in flat))
        row, partner = np.divmod(arrays.to_host(at), width)
        pvalue = np.where(t == 0, 1, 2 * special.stdtr(dof, -np.abs(t)))
        kept = (pvalue <= alpha) & (~is_node[partner] | (partner > some[row]))
        found.append(np.stack([some[row], partner, r1, r2, t, pvalue])[:, kept])
    table = np.concatenate(found, axis=1)
    table = table[:, np.lexsort([-np.abs(table[4]), table[5]])]
    return dict(zip(COLUMNS, [*table[:2].astype(int), *table[2:]], strict=True))
