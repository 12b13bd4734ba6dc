"""Mann and Whitney's test of a shift in each feature's level, between the design's own units."""

import numpy as np
from scipy import special

from .._input.reading import Input
from .._rows import transforms
from .._rows.sample import bytes_to_load, loaded
from ..backend import arrays
from ..backend.arrays import Host
from ..backend.ranks import doubled_ranks
from ..data.units import Units

_MEAN_COPIES = 3  # of the units' means, while they are summed


def _unit_means(data: Input, units: Units) -> list[Host]:
    """For each sample, the (parts, p) means of its units."""
    size = _MEAN_COPIES * len(units.sizes) * data.samples[0].width * 8
    data.budget().holding(size, "Ranking")
    codes = np.split(units.part_of_row(), data.counts[:1])
    each = zip(data.samples, codes, strict=True)
    return [transforms.cell_means(sample.rows, own - own.min()) for sample, own in each]


def pvalues(data: Input) -> Host:
    """(p,): two-sided, with the corrections for ties and for continuity.

    Subjects and clusters are ranked by their means. One that has rows in both samples gives a mean
    to each, which errs on the safe side if those two are positively correlated.
    """
    budget, units = data.budget(), None if data.options.paired else data.design.units(data.counts)
    if units is None:
        budget = budget.holding(bytes_to_load(data.samples), "Ranking")
        parts = [sample.rows.values for sample in loaded(data.samples)]
    else:
        parts = _unit_means(data, units)
    (n1, n2), sums = (part.shape[0] for part in parts), []
    for block in transforms.column_blocks(parts, budget):
        xp = arrays.namespace(block)
        ranks = (xp.astype(doubled_ranks(block), arrays.widest(block)) - (n1 + n2 + 1)) / 2
        sums.append([xp.sum(ranks[:n1, :], axis=0), xp.sum(ranks**2, axis=0)])
    shift, squares = arrays.fetch_joined(sums)
    sd = np.sqrt(n1 * n2 / ((n1 + n2) * (n1 + n2 - 1)) * squares)
    return np.where(sd > 0, np.minimum(2 * special.ndtr((0.5 - np.abs(shift)) / sd), 1), np.nan)
