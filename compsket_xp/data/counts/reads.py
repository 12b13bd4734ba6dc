"""Whether rows hold sequencing counts, and if so each row's depth and each gene's level.

Fewer reads carry more counting noise, which shrinks every slope. So a difference in depth, or in a
gene's mean, looks like rewiring unless the counts are thinned to common rates.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..._notes import Note
from ...backend import arrays, linalg
from ...backend.arrays import Array, Host
from ..group import Group
from ..resolution import PEEK, Extent
from ..storage import matrices
from ..storage.source import Source
from . import logarithms

# Counts are skewed: the largest is above this, and this many times the mean. Ratings are not, and
# this share of their columns, or more, end at the top of one scale.
_LARGE_COUNT, _SKEW, _AT_CEILING = 10, 4, 0.25
_FEWEST_GENES = 10  # the total of fewer shows their own levels rather than a depth
_ROUNDED = 1e-3  # the error that a file's rounding may leave in a row's total, as a share
# Ratios of two samples' depths from which thousands of cells give false hits: at the median, and
# of the spans from their first decile to their last.
_HARMFUL_MEDIAN, _HARMFUL_SPAN = 1.1, 1.5
_CHANCE = 1e-3  # of a warning when the depths are alike
_DISPERSION = 0.5  # a typical gene's squared coefficient of variation, beyond its counting noise
# The correlation of a typical link, times half: a slope moves as the root of the reliability.
_TYPICAL_LINK = 0.25
_TECHNICAL_DISPERSION = 0.01  # which every gene has, and which would favour the highest
_LEAST_FOLD = 1.2  # a smaller change of mean moves no slope by a tenth
# Ordered rows have no groups, so these parts of them are compared.
QUARTERS = [f"the {which} quarter of the rows" for which in ("first", "second", "third", "last")]
COUNTS_ADVICE = (
    "Scan the raw counts with {counts=True}.",
    "If these are not sequencing reads, pass {counts=False}.",
)
_LOGGED = (
    "These are not counts, and look as if they were already logged.",
    "If they were, leave {log_normalize=True} out, or read the counts with {layer=}.",
)
_NOT_RAW = (
    "{counts=True} needs raw counts, and these are {why}.",
    "Pass the counts; for AnnData, choose them with {layer=} or {use_raw=False}.",
)
_RAW = (
    "These look like raw counts, in which sequencing depth links every feature to every other.",
    "Use {log_normalize=True}, or a layer that is normalised.",
    "{counts=True} also allows for differences in depth and in expression.",
)


def _on_entries(function: Callable[[Array], Array], block: Any) -> Any:
    """For a function that keeps zeros at zero."""
    if sparse.issparse(block):
        return sparse.csr_array((function(block.data), block.indices, block.indptr), block.shape)
    return function(matrices.dense(block))


def _is_positive(values: Array) -> Array:
    return arrays.namespace(values).astype(values > 0, values.dtype)


def _square(values: Array) -> Array:
    xp = arrays.namespace(values)
    return xp.square(xp.astype(values, matrices.natural_dtype(values)))


def _expm1(values: Array) -> Array:
    return arrays.namespace(values).expm1(values)


def _weights(values: Host, block: Any) -> Array:
    return values if sparse.issparse(block) else arrays.to_device(values, block)


def column_sums(rows: Source, weights: Host) -> Host:
    """Each column's sum, with these weights of the rows. Sparse rows stay sparse."""
    each = (_weights(weights[cut], block) @ block for cut, block in rows.pieces(True))
    return arrays.fetch(sum(each))[0]


def row_sums(rows: Source, weights: Host) -> Host:
    """Each row's sum, with these weights of the columns."""
    each = [block @ _weights(weights, block) for _, block in rows.pieces(True)]
    return np.concatenate(arrays.fetch(*each))


def overdispersion(counts: Source) -> Host:
    """Each gene's mean squared Pearson residual, given its level and its rows' depths."""
    depths = row_sums(counts, np.ones(counts.width))
    totals = column_sums(counts, np.ones(counts.count))
    squares = column_sums(
        counts.map(partial(_on_entries, _square)), linalg.ratio(np.ones_like(depths), depths)
    )
    chi_squared = linalg.ratio(squares * depths.sum(), totals) - totals
    return np.asarray(chi_squared / (counts.count + _TECHNICAL_DISPERSION * totals))


def _least_positive(block: Any) -> Array:
    if sparse.issparse(block):
        positive = np.append(np.where(block.data > 0, block.data, np.inf), np.inf)
        return np.minimum.reduceat(positive, block.indptr[:-1])
    xp = arrays.namespace(block)
    return xp.min(xp.where(block > 0, block, xp.full_like(block[:1, :1], xp.inf)), axis=1)


def _mostly_whole(rows: Host) -> bool:
    """Expected counts, such as RSEM's, have fractions only where genes share their reads."""
    return bool(2 * np.count_nonzero(rows % 1) <= np.count_nonzero(rows))


def _is_normalised(rows: Host) -> bool:
    """Each row's least value then stands for one read. It recurs there, and differs by row."""
    least = np.min(rows, axis=1, where=rows > 0, initial=rows.max())
    recurs = np.median(np.sum(rows == least[:, None], axis=1)) >= 2
    return bool(recurs and not _mostly_whole(rows) and 2 * len(np.unique(least)) > len(rows) ** 0.5)


def looks_raw(rows: Host, extents: Sequence[Extent]) -> bool:
    largest = np.max([high for _, high in extents], axis=0)
    skewed = largest.max() > max(_LARGE_COUNT, _SKEW * rows.mean())
    on_a_scale = np.sum(largest == largest.max()) > max(_AT_CEILING * len(largest), 1)
    has_zeros = min(low.min() for low, _ in extents) == 0
    return bool(has_zeros and skewed and not on_a_scale and _mostly_whole(rows))


def _are_logs_of_counts(rows: Host) -> bool:
    """Of log(1 + counts), with no factor for the depth."""
    counts = np.expm1(rows.astype(float))
    are_whole = np.allclose(
        counts, counts.round(), logarithms.RELATIVE_TOLERANCE, logarithms.TOLERANCE
    )
    return are_whole and looks_raw(
        counts.round(), [(counts.min(axis=0), counts.round().max(axis=0))]
    )


def _refuse_unless_raw(rows: Host, largest: float) -> None:
    if _mostly_whole(rows):
        return
    totals = rows.sum(axis=1)
    if largest < logarithms.LARGEST_LOG:
        raise ValueError(Note(*_NOT_RAW, why="small fractions, as logarithms are"))
    if _is_normalised(rows) or np.ptp(totals[totals > 0]) < _ROUNDED * totals.max():
        raise ValueError(Note(*_NOT_RAW, why="normalised, so that their depths are lost"))


@dataclass(frozen=True)
class Reads:
    """Each array has a row for each sample. Those of a stream come from its excerpt."""

    depths: list[Host]
    means: Host  # (samples, genes): reads a row
    detected: Host  # the share of the rows with any read
    are_raw: bool
    are_logged: bool
    are_taken_as_given: bool = False  # whether the user said so, with `counts=False`

    @classmethod
    def of(cls, groups: Sequence[Source], normalised: bool, logged: bool) -> "Reads":
        depths, means, detected = [], [], []
        for rows in groups:
            scale = np.ones(rows.count)
            found = column_sums(rows.map(partial(_on_entries, _is_positive)), scale)
            rows = rows.map(partial(_on_entries, _expm1)) if logged else rows
            if normalised:
                each = arrays.fetch(*(_least_positive(block) for _, block in rows.pieces(True)))
                scale = 1 / np.concatenate(each)
            # A normalised row's depth is known up to a factor, even if genes have been dropped.
            depths.append(scale if normalised else row_sums(rows, np.ones(rows.width)))
            means.append(column_sums(rows, scale) / rows.count)
            detected.append(found / rows.count)
        return cls(depths, np.array(means), np.array(detected), not (normalised or logged), logged)

    @property
    def _sizes(self) -> Host:
        return np.array([len(own) for own in self.depths])[:, None]

    @property
    def log_shares(self) -> Host:
        """Of each gene in its sample's reads. Half a read is added, so that none is infinite."""
        reads = self.means * self._sizes + 0.5
        return np.asarray(np.log(reads / reads.sum(axis=1, keepdims=True)))

    def could_explain_a_hit(self) -> Host:
        """For each gene: whether its change of mean moves a typical link by a standard error."""
        change, sizes = np.ptp(self.log_shares, axis=0), self._sizes
        counting_noise = 1 / (1 + _DISPERSION * self.means.min(axis=0))  # its share of the variance
        rows = np.sqrt(sizes.min() * (1 - sizes.min() / sizes.sum()))
        moved = _TYPICAL_LINK * change * counting_noise * rows
        return np.asarray((moved > 1) & (change > np.log(_LEAST_FOLD)))

    def depth_notes(self, labels: Sequence[Any]) -> list[str]:
        """Warn if the depths of two samples differ enough, in median or spread, for false hits."""
        from scipy import stats

        logs = [np.log(own[own > 0]) for own in self.depths]
        if len(logs) < 2 or min(map(len, logs)) < 2:
            return []
        low, median, high = np.transpose([np.quantile(own, (0.1, 0.5, 0.9)) for own in logs])
        typical = "a typical row of {more} has {ratio:.2g} times the sequencing depth of one of"
        spread = "the sequencing depths of {more} range {ratio:.2g} times as widely as those of"
        for values, harmful, test, text in (
            (median, _HARMFUL_MEDIAN, stats.mannwhitneyu, typical),
            (high - low, _HARMFUL_SPAN, stats.fligner, spread),
        ):
            less, more = int(np.argmin(values)), int(np.argmax(values))
            ratio, chance = np.exp(np.ptp(values)), _CHANCE / math.comb(len(logs), 2)
            if ratio > harmful and test(logs[less], logs[more]).pvalue < chance:
                statement = text + " {less}. Neither normalising nor a covariate mends that."
                named: dict[str, Any] = {"more": labels[more], "less": labels[less], "ratio": ratio}
                return [Note(statement, *COUNTS_ADVICE, false_hits=True, **named)]
        return []


def examine(
    groups: Sequence[Group],
    extents: Sequence[Extent],
    counts: bool | None,
    log_normalize: bool,
    transform: str | None,
) -> tuple[Reads | None, list[str]]:
    """The samples' reads, if they are counts, normalised or not; and any notes on their scale."""
    least, largest = min(low.min() for low, _ in extents), max(high.max() for _, high in extents)
    if least < 0 and counts:
        raise ValueError(Note(*_NOT_RAW, why="negative in places"))
    if least < 0 and log_normalize:
        raise ValueError("log_normalize needs counts, but there are negative values. Leave it out.")
    declared = counts or log_normalize
    if least != 0 and not declared:
        return None, []  # without looking at any row
    each = [group.at_hand().rows for group in groups]
    first, notes = each[0].head(PEEK), list[str]()
    if counts:
        _refuse_unless_raw(first, largest)
    logged = largest < logarithms.LARGEST_LOG and not _mostly_whole(first)
    if log_normalize and logged and largest > 1:
        notes.append(Note(*_LOGGED))
    raw, normalised = looks_raw(first, extents), _is_normalised(first)
    if raw and counts is None and not (declared or transform):
        notes.append(Note(*_RAW))
    only_logged = logged and not normalised and _are_logs_of_counts(first)
    are_reads = raw or normalised or only_logged or (declared and not logged)
    if counts or (are_reads and each[0].width >= _FEWEST_GENES):
        if len(groups) == 1 and each[0].count >= len(QUARTERS):
            parts = np.array_split(np.arange(each[0].count), len(QUARTERS))
            each = [each[0].subset(rows) for rows in parts]
        return Reads.of(each, normalised, logged and (normalised or only_logged)), notes
    return None, notes
