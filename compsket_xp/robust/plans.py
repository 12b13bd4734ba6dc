"""From the samples' contrasts and units to the plan of the score."""

import math
from dataclasses import replace

from .._notes import Note
from ..backend import arrays, linalg
from ..backend.arrays import DType
from ..data import heights
from ..data.group import loaded
from ..data.heights import Heights
from ..data.samples import Samples
from . import clusters
from .pairs import Plan, count_for
from .pooling import Pooled
from .scan import usual_block_height
from .series import Series

_PERSISTENT = 0.7  # an autocorrelation at lag 1 from which a series has a third of its rows' worth
_INNOVATIONS = (
    "Note: these series are persistent (autocorrelation {persistence:.2f}), which leaves little "
    "power.",
    '{serial="innovations"} asks instead whether their unforeseeable parts have the same links.',
)


def blocked(samples: Samples, dtype: DType, tests: int) -> tuple[Samples, Heights]:
    """The heights of the blocks. Streams that are to be held are loaded, in one reading for all."""
    scans = math.prod((samples.responses or samples.groups)[0].rows.batch)
    width = samples.width * len(samples.groups) // 2
    usual = usual_block_height(samples.like, scans, sum(samples.counts), width)
    found = heights.of_score(samples, dtype, tests, usual, count_for(tests, samples.width))
    if found.rows is None and samples.is_streamed:
        samples = replace(samples, groups=loaded(samples.groups))
    return samples, found


def spent(samples: Samples) -> tuple[float, ...]:
    return tuple(float(group.spent) for group in samples.groups)


def plan_of(samples: Samples, pooled: Pooled, window: int | None) -> Plan:
    """A series that is not held whole is taken in windows of so many rows."""
    units = samples.units
    trends = None if samples.trends is None else arrays.to_device(samples.trends, pooled.n)
    if units.serial:
        longest = (max if samples.times is None else sum)(samples.counts)
        lags = min(longest, window or longest) - 1
        return Plan(trends, Series.of(pooled, lags, samples.times, samples.contrasts))
    if units.clusters is None:
        return Plan(trends)
    shares = [
        clusters.share_left(arrays.fetch(group.covariate_basis().columns)[0], units.clusters[cut])
        for group, cut in zip(samples.groups, linalg.runs(samples.counts), strict=True)
        if group.covariates is not None
    ]
    return Plan(trends, clusters.Clusters.of(pooled, units.clusters, min(shares, default=1.0)))


def remarks(samples: Samples, plan: Plan) -> list[str]:
    if not isinstance(plan.dependence, Series) or samples.units.serial == "innovations":
        return []
    persistence = plan.dependence.persistence
    return [Note(*_INNOVATIONS, persistence=persistence)] if persistence > _PERSISTENT else []
