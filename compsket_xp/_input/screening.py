"""The first pass over the rows: it checks their numbers, normalises them and selects features."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._memory import Budget
from .._notes import Note, obeyed, spelt
from .._options import Options
from .._rows import matrices, source, transforms
from .._rows.resolution import Extent
from .._rows.sample import Sample, bytes_to_load, loaded, loaded_if_small, summarised
from .._rows.stores import Store
from .._rows.summary import STRETCH, Detail, Request, Summary
from ..backend import arrays
from ..backend.arrays import Host
from ..backend.shards import Processes
from . import checks, digests, gross_values, reads, series, tables, thinning
from .draws import Draws
from .reading import Input

_EXCERPT_ROWS = 512, 4096  # of a stream, at least and at most; between them, one block's worth
_LOADING_COPIES = 2  # of a stream's rows: its blocks, and the matrix of them all
# Variances were made equal if this many, and this share, lie within this part of a standard error
# of the largest. Clipping after scaling lowers the others.
_FEWEST_TIED, _TIED_SHARE, _TIE = 4, 0.05, 0.02
_SCALED = (
    "The features look scaled: the largest variances are equal, so choosing by variance chooses by "
    "rounding. Choose the features before scaling, or read an unscaled layer."
)


class Screened(NamedTuple):
    data: Input  # with the samples as they are to be tested
    columns: Host  # of the features that were kept
    extents: list[Extent]  # of each sample, and then of each response
    scarce: Host  # for each of those features: whether thinning leaves it too few reads


def _by_variance(
    summaries: Sequence[Summary],
    needed: Sequence[int],
    scarce: Host,
    overdispersion: Host | None,
    options: Options,
) -> tuple[Host, list[str]]:
    """The columns to keep, in order, and any doubt. The variance is blind to the labels.

    For counts, ``top`` goes by ``overdispersion``, as their variance is mostly counting noise.
    """
    spreads = [summary.spread() for summary in summaries]
    count = sum(n for n, _, _ in spreads)
    mean = np.sum([n * own for n, own, _ in spreads], axis=0) / count
    squares = np.sum([within + n * (own - mean) ** 2 for n, own, within in spreads], axis=0)
    variance = squares / (count - 1)
    largest = variance.max()
    tied = int(np.sum(variance > largest * (1 - _TIE * np.sqrt(2 / count))))
    scaled = tied >= max(_FEWEST_TIED, _TIED_SHARE * len(variance))
    merit = variance if overdispersion is None else overdispersion
    is_allowed = ~scarce & (variance >= (options.min_variance or 0))
    merit[list(needed)], is_allowed[list(needed)] = np.inf, True
    best = np.argsort(-merit, kind="stable")
    best = best[is_allowed[best]][: options.top and max(options.top, len(needed))]
    if len(best) < 2:
        raise ValueError(
            Note(
                "{given} leaves {count} features; the largest variance is {largest:.3g}.",
                "Lower it, or use {top=}.",
                _SCALED if scaled else "",
                given=spelt(f"min_variance={options.min_variance}"),
                count=len(best),
                largest=largest,
            )
        )
    return np.sort(best), ([_SCALED] if scaled and len(best) < len(variance) else [])


def _within(samples: Sequence[Sample], budget: Budget) -> list[Sample]:
    """The samples in memory if they are small, and else in blocks that keep to the budget."""

    def bounded(sample: Sample) -> Sample:
        most = budget.rows_of(sample.width, sample.rows.is_streamed)
        if most == sample.rows.most:
            return sample
        return replace(sample, rows=replace(sample.rows, most=most))

    return loaded_if_small(list(map(bounded, samples)), budget)


def request(data: Input, sample: Sample, detail: Detail) -> Request:
    """What a pass is to find of a sample. That of a stream keeps some rows, to be examined."""
    if not sample.rows.is_streamed:
        return Request(detail)
    most = int(np.clip(matrices.CHUNK // sample.width, *_EXCERPT_ROWS))
    most = min(most, sample.rows.most or most) * 2 // max(len(data.samples), 2)
    excerpt = max(most, STRETCH) if len(sample.rows.segments) == 1 else 0
    if detail < Detail.PRODUCTS:
        return Request(detail, excerpt=excerpt)
    # Workers use their own processors, and only their sums go to the device.
    remote = any(isinstance(own, Store) and own.has_workers for own in sample.rows.stores)
    device, dtype = None if remote or sample.rows.sent else data.device, data.options.dtype
    like = sample.like if data.device is None else data.device
    name = None if dtype is None else arrays.dtype_name(matrices.requested_dtype(dtype, like))
    data.budget(width=sample.width).on(like).require(np.dtype(name or float))
    return Request(detail, excerpt=excerpt, dtype=name, device=device)


def _detail(data: Input, sample: Sample) -> Detail:
    """A stream gives its products at once, if the fit is going to be of these very rows."""
    design = data.design
    in_cells = design.subjects or design.modifier or design.groups is not None
    as_they_are = (design.groups_are_covariates and not design.subjects) or not in_cells
    wanted = sample.rows.is_streamed and as_they_are and not data.options.needs_all_rows
    too_wide = all(s.rows.is_counted for s in data.samples) and sample.width > sum(data.counts)
    return Detail.PRODUCTS if wanted and not too_wide else Detail.RANGE


def _check(data: Input, samples: Sequence[Sample]) -> list[Extent]:
    """Refuse too few rows, values that are not finite, and samples in different places."""
    extents = []
    for i, (sample, label) in enumerate(zip(samples, data.called, strict=False)):
        checks.two_rows(sample.count, label, data.options.center)
        names = data.names if i < len(data.samples) else data.response_names
        extents.append(checks.finite(sample.extent(), label, names))
    flat = [checks.constant(own, data.options.center).all() for own in extents[: len(data.samples)]]
    if len(flat) == 2 and sum(flat) == 1 and not data.responses:
        raise checks.TooFewRows(
            f"Every feature of {data.called[int(flat[1])]} is constant, so it has no links to "
            "compare. Check how those rows were made."
        )
    if any(sample.rows.is_streamed for sample in samples):
        tables.same_place([(label, s.like) for s, label in zip(samples, data.called, strict=False)])
    return extents


def _doubts(data: Input, raw: Sequence[Sample]) -> list[str]:
    """Notes on a scan's rows as they were given."""
    options, notes = data.options, []
    for sample, label in zip(raw, data.called, strict=True):
        if (at_hand := sample.at_hand()).count == sample.count:
            checks.refuse_symmetric(at_hand.rows.values, label)
            if (row := checks.total_row(at_hand.rows.values)) is not None:
                notes.append(
                    f"Row {row} of {label} sums up its other rows. If it is a total, drop it."
                )
    if data.reads is None or options.counts:
        return notes
    doubts = data.reads.depth_notes(reads.QUARTERS if options.change_scan else data.design.labels)
    return notes + (list(map(obeyed, doubts)) if options.counts is False else doubts)


def _normalised(data: Input, budget: Budget) -> tuple[list[Sample], list[Sample]]:
    """The samples as they were given, and as they are after any logarithms.

    With ``counts``, the logarithms serve only to choose the genes and to test their levels.
    """
    options = data.options
    for sample, label in zip(data.samples, data.called, strict=False):
        if sample.rows.is_counted:
            checks.two_rows(sample.count, label, options.center)
    raw = samples = _within(data.samples, budget)
    if options.counts and any(sample.rows.is_streamed for sample in raw):
        budget.holding(_LOADING_COPIES * bytes_to_load(raw), "Thinning the counts")
        raw = samples = loaded(raw)
    if options.log_normalize or options.counts:
        samples = list(map(transforms.log_normalized, samples))
        samples = samples if options.counts else _within(samples, budget)
    return raw, samples


def _to_thin(data: Input, raw: Sequence[Sample]) -> tuple[Host, Callable[[Host], Draws]]:
    """Which genes keep too few reads, and what gives the draws of those that are then chosen."""
    counts = source.concat([sample.rows for sample in raw])
    rates = thinning.common_rates(counts, data.samples, data.design)
    kept = rates.kept_by_gene(counts, data.counts)
    scarce = kept.min(axis=0) < thinning.FEWEST_READS
    scarce |= thinning.absent_from_a_batch(counts, data.samples, data.design)
    if np.sum(~scarce) < 2:
        raise checks.TooFewRows(
            f"Too few reads: under two genes keep {thinning.FEWEST_READS} reads in every group, "
            "once the groups are thinned to common rates. Add rows, or leave out small groups."
        )
    return scarce, partial(Draws.of, counts, rates, kept, data.counts, seed=data.options.rng)


def _surveyed(
    data: Input, raw: list[Sample], samples: list[Sample]
) -> tuple[list[Sample], list[Sample]]:
    """The raw samples and the normalised ones, with their summaries from one pass."""
    if data.options.filters:  # variances need no covariates
        wanted = [replace(sample, covariates=None) for sample in samples]
        requests = [request(data, sample, Detail.SPREAD) for sample in samples]
    else:
        wanted, requests = samples, [request(data, s, _detail(data, s)) for s in samples]
    if raw is not samples:
        wanted, requests = wanted + raw, requests + [request(data, s, Detail.RANGE) for s in raw]
    found = summarised(wanted, requests)
    return found[-len(raw) :], found[: len(raw)]


def _ready(data: Input, samples: list[Sample]) -> list[Sample]:
    """The samples in memory if they are small or must be; and else with their products."""
    budget = data.budget(*samples, width=samples[0].width)
    samples = _within(samples, budget)
    if (purpose := data.options.needs_all_rows) and any(s.rows.is_streamed for s in samples):
        replace(budget, matrices=0).holding(_LOADING_COPIES * bytes_to_load(samples), purpose)
        samples = loaded(samples)
    if data.options.filters and any(sample.rows.is_streamed for sample in samples):
        details = [_detail(data, sample) for sample in samples]
        if Detail.PRODUCTS in details:
            return summarised(
                samples, [request(data, *own) for own in zip(samples, details, strict=True)]
            )
    return samples


def _plain(sample: Sample) -> Sample:
    """Rows in memory keep no summary, since a pass over them costs little."""
    if sample.summary is None or sample.rows.is_streamed or not sample.has_rows:
        return sample
    return sample.with_rows(sample.rows, eps=sample.eps)


def screened(data: Input, needed: Sequence[int] = ()) -> Screened:
    """Check the numbers, and for a scan normalise and select. The ``needed`` columns are kept."""
    options, notes, columns = data.options, list(data.notes), np.arange(len(data.names))
    raw = samples = list(data.samples)
    if data.has_rows:
        budget = data.budget(width=min(len(columns), options.top or len(columns)))
        raw, samples = _surveyed(data, *_normalised(data, budget))
    extents = _check(data, [*raw, *data.responses])
    if options.checkpoint or (options.shuffles_rows and isinstance(options.client, Processes)):
        each = zip(raw, data.samples, strict=True)
        given = [replace(own, covariates=sample.covariates) for own, sample in each]
        data = replace(data, digest=digests.of_rows(replace(data, samples=given)).digest())
    if data.has_rows and not data.responses:
        found, on_scale = reads.examine(raw, extents, options)
        data = replace(data, reads=found)
        notes += on_scale + _doubts(data, raw)
    extents[: len(samples)] = [sample.extent() for sample in samples]
    scarce, draws = _to_thin(data, raw) if options.counts else (columns < 0, None)
    overdispersion = None
    if options.counts and options.top:
        overdispersion = reads.overdispersion(source.concat([sample.rows for sample in raw]))
    del raw
    if options.filters:
        summaries = [sample.summary for sample in samples if sample.summary]
        columns, doubts = _by_variance(summaries, needed, scarce, overdispersion, options)
        extents, notes = [(low[columns], high[columns]) for low, high in extents], notes + doubts
        each = zip(samples, data.samples, strict=True)
        samples = [
            replace(own.columns(columns), covariates=given.covariates) for own, given in each
        ]
    notes += gross_values.notes(data, [*samples, *data.responses], extents)
    if draws is not None:
        data, samples = (
            replace(data, draws=draws(columns[~scarce[columns]])),
            list(map(_plain, samples)),
        )
    elif data.has_rows:
        samples = list(map(_plain, _ready(data, list(map(_plain, samples)))))
    data = replace(data, samples=samples, notes=notes)
    if options.serial == "innovations":
        data = series.of_innovations(data)
        extents = [own.extent() for own in (*data.samples, *data.responses)]
    return Screened(data, columns, extents, scarce[columns])
