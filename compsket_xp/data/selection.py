"""Which features take part: those that were asked for, that vary most, and that vary at all."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._notes import Note, spelt
from ..backend.arrays import Host
from . import checks
from .columns import OK, SCARCE, flat_status
from .counts.reads import overdispersion
from .counts.thinned import Thinning
from .group import Group
from .samples import Samples, Selection

# Variances were made equal if this many, and this share, lie within this part of a standard error
# of the largest. Clipping after scaling lowers the others.
_FEWEST_TIED, _TIED_SHARE, _TIE = 4, 0.05, 0.02
_SCALED = (
    "The features look scaled: the largest variances are equal, so choosing by variance chooses by "
    "rounding. Choose the features before scaling, or read an unscaled layer."
)


class Features(NamedTuple):
    """The options that say what a scan's features are. The public functions explain them."""

    nodes: Any = None
    counts: bool | None = None
    log_normalize: bool = False
    min_variance: float | None = None
    top: int | None = None
    seed: int | None = None  # of the thinning of counts

    @property
    def filters(self) -> bool:
        """Whether features are chosen by their variance."""
        return self.min_variance is not None or self.top is not None

    @property
    def settings(self) -> dict[str, Any]:
        settings = {
            "log_normalize": self.log_normalize,
            "min_variance": self.min_variance,
            "top": self.top,
        }
        return settings | ({"counts": True, "rng": self.seed} if self.counts else {})


def selected(
    samples: Samples, features: Features, asked: list[int] | None, thinning: Thinning | None
) -> Samples:
    """With the columns that pass any filter. The nodes that were `asked` for always do."""
    columns = np.arange(samples.width)
    if features.filters:
        columns, doubts = _by_variance(samples.groups, features, asked or [], thinning)
        groups = [own.columns(columns) for own in samples.groups]
        extents = [(low[columns], high[columns]) for low, high in samples.extents]
        samples = replace(samples, groups=groups, extents=extents).noting(doubts)
    nodes = columns if asked is None else np.array(asked)
    return replace(samples, columns=columns, nodes=nodes, status=np.full(len(samples.names), OK))


def without_constants(samples: Samples, thinning: Thinning | None) -> Samples:
    """A scan sets aside the features that do not vary, and the genes that keep too few reads."""
    status = flat_status([checks.constant(own, samples.center) for own in samples.extents])
    if thinning is not None:
        status = np.where(thinning.is_scarce[samples.columns], SCARCE, status)
    return replace(samples, selection=Selection(samples.groups, samples.columns)).set_aside(status)


def _pooled_variance(groups: Sequence[Group]) -> Host:
    """About the mean of all rows, so that it is blind to the labels."""
    spreads = [own.summary.spread() for own in groups if own.summary is not None]
    count = sum(n for n, _, _ in spreads)
    mean = np.sum([n * own for n, own, _ in spreads], axis=0) / count
    squares = np.sum([within + n * (own - mean) ** 2 for n, own, within in spreads], axis=0)
    return np.asarray(squares / (count - 1))


def _by_variance(
    groups: Sequence[Group], features: Features, needed: list[int], thinning: Thinning | None
) -> tuple[Host, list[str]]:
    """The columns to keep, in order, and any doubt.

    The variance of counts is mostly counting noise, so there `top` goes by their overdispersion.
    """
    variance, count = _pooled_variance(groups), sum(own.count for own in groups)
    tied = np.sum(variance > variance.max() * (1 - _TIE * np.sqrt(2 / count)))
    is_scaled = tied >= max(_FEWEST_TIED, _TIED_SHARE * len(variance))

    merit, is_allowed = variance.copy(), variance >= (features.min_variance or 0)
    if thinning is not None:
        merit = overdispersion(thinning.counts) if features.top else merit
        is_allowed &= ~thinning.is_scarce
    merit[needed], is_allowed[needed] = np.inf, True
    best = np.argsort(-merit, kind="stable")
    best = best[is_allowed[best]][: features.top and max(features.top, len(needed))]
    if len(best) < 2:
        raise ValueError(
            Note(
                "{given} leaves {count} features; the largest variance is {largest:.3g}.",
                "Lower it, or use {top=}.",
                _SCALED if is_scaled else "",
                given=spelt(f"min_variance={features.min_variance}"),
                count=len(best),
                largest=variance.max(),
            )
        )
    return np.sort(best), [_SCALED] if is_scaled and len(best) < len(variance) else []
