"""The arguments of a test or a scan, read once into an ``Input``. No later code looks at them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .. import _choices
from .._api.moments import Moments
from .._backend import arrays, devices
from .._backend.arrays import Array, Host
from .._backend.shards import Shard
from .._options import Options
from .._rows import chunks, partitions, stream
from .._rows.sample import Sample, pooled
from .._rows.summary import SampleMoments
from . import batches, groups, labels, nuisance, tables
from .modifier import Modifier
from .subjects import Subjects
from .tables import Table


@dataclass(frozen=True, kw_only=True)
class Input:
    """Two samples with the same columns, as they are; but streams are normalised and selected."""

    samples: Sequence[Any]  # X1 and X2, then any y1 and y2: each a Sample or SampleMoments
    names: list[Hashable]
    options: Options
    responses: list[Hashable] | None = None  # their names
    one_response: bool = False  # y came as vectors
    strata: Host | None = None  # a code for each row of both samples
    subjects: Subjects | None = None
    clusters: Host | None = None  # as the strata. Pairs and copies are clusters too
    groups: Host | None = None  # a code for each row of sample 2, if that is several groups
    modifier: Modifier | None = None  # then the samples are its parts, and share their covariates
    labels: tuple[Any, ...] = ("sample 1", "sample 2")  # of the samples, in results
    called: Sequence[str] = ("X1", "X2")  # and in errors
    home: Array | None = None  # the device that samples on the host are to go to
    raw: bool = False  # an AnnData's .raw was read
    notes: list[str] = field(default_factory=list)

    @property
    def like(self) -> Array:
        return self.samples[0].like

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(sample.count for sample in self.samples[: len(self.labels)])

    @property
    def has_rows(self) -> bool:
        return isinstance(self.samples[0], Sample)

    @property
    def can_read_rows(self) -> bool:
        return self.has_rows or self.samples[0].reader is not None


def table(x: Any, label: str, options: Options, by_shards: bool = False) -> Table:
    """One sample of a scan, or both. It may come in batches, or stay in its shards."""
    matrix, extra = tables.Matrix.from_options(options), nuisance.beside(options)

    def unpack(rows: Any) -> Table:
        matrix.refuse_unless_any([rows])
        if shard := by_shards and arrays.shard(rows):
            return Table(label, shard)
        found = tables.unpack(rows, label, extra, matrix)
        if not (tables.is_lazy(found.values) and options.choices() & {"network_test", "by"}):
            return found
        if hasattr(rows, "columns"):  # of a Dask frame, some may be no features
            return unpack(chunks.whole(rows))
        return replace(found, values=tables.unpack(chunks.whole(found.values), label).values)

    if not batches.is_batches(x):
        batches.refuse_dataset(x, label)
        return batches.matrix(unpack(x), least=2)
    vectors = options.settings("groupby", "by", *nuisance.VECTORS)
    if (given := [k for k, v in vectors.items() if v is not None]) and batches.is_shuffled(x):
        raise ValueError(
            f"{label} gives its rows in a random order, so {given[0]} cannot be paired with them. "
            "Make the DataLoader with shuffle=False."
        )
    return batches.matrix(batches.joined(x, label, unpack), least=2)


def _tables_of_test(given: Sequence[Any], options: Options) -> list[Table]:
    if any(map(batches.is_stream, given)):
        raise TypeError(
            "A single test needs whole arrays, so that rows and responses stay paired. Join the "
            "batches first, as in X, y = map(torch.cat, zip(*loader))."
        )
    matrix, extra = tables.Matrix.from_options(options), nuisance.beside(options)
    matrix.refuse_unless_any(given)
    named = zip(given, ("X1", "X2", "y1", "y2"), strict=True)
    parts = [tables.unpack(x, s, extra, matrix) for x, s in named if not isinstance(x, Moments)]
    if len(parts) < len(given) or any(tables.is_lazy(part.values) for part in parts):
        raise TypeError("A single test needs the rows in memory. Moments and Dask serve the scan.")
    return parts


def _tables_of_scan(X1: Any, X2: Any, options: Options) -> list[Table]:
    if (X2 is None) == (options.groupby is None and options.by is None):
        raise TypeError("Pass two samples, or one together with groupby=.")
    # Rows that several processes share are gathered only for what needs them all in one place.
    spread = all(arrays.is_array(x) and arrays.shard(x) for x in (X1, X2) if x is not None)
    gathered = options.choices() & {"network_test", "by", "backend", "device"}
    spread = spread and not gathered and _choices.accepts(options.choices(_choices.STREAMS))
    if X2 is None:
        return [table(X1, "X1", options, spread)]
    if options.groups is not None or options.reference is not None:
        raise ValueError("groups= and reference= go with groupby=.")
    return [table(X1, "X1", options, spread), table(X2, "X2", options, spread)]


def _as_columns(X: Table, y: Table) -> Table:
    """y as (..., n, q)."""
    shape, design = tuple(y.values.shape), tuple(X.values.shape)
    if len(design) < 2 or not design[-1]:
        raise ValueError(
            f"{X.label} must have shape (..., rows, features); got {design}. "
            f"For one feature pass {X.label}[:, None]."
        )
    vector = len(shape) in (1, len(design) - 1)
    if not shape or 0 in shape or shape[-1 if vector else -2] != design[-2]:
        raise ValueError(
            f"{X.label} has shape {design} and {y.label} has shape {shape}: their rows disagree. "
            "For X of shape (..., n, p), y is (..., n), or (..., n, q) for q responses."
            + (f" {batches.TOKENS}" if len(design) == 3 else "")
        )
    labels.same_rows(X.index, y.index, (X.label, y.label))
    values = y.values.toarray() if sparse.issparse(y.values) else y.values
    return replace(y, values=values[..., None] if vector else values)


def _from_rows(parts: Sequence[Table], options: Options) -> Input:
    X1, X2, *given = tables.together(parts)
    if sparse.issparse(X1.values) or sparse.issparse(X2.values):
        options.require(_choices.SPARSE_MATRIX)
    responses = list(map(_as_columns, (X1, X2), given))
    vectors = all(y.values.ndim > x.values.ndim for y, x in zip(responses, given, strict=True))
    designs = X1, tables.aligned(X1, X2)
    parts = [*designs, *responses[:1], *(tables.aligned(responses[0], y) for y in responses[1:])]
    covariates = nuisance.covariates(options.covariates, designs)
    several = X2.groups if options.center and X2.groups is not None and np.ptp(X2.groups) else None
    if several is not None:
        like, n1 = tables.home(X1.values), X1.values.shape[-2]
        covariates = nuisance.own_intercepts(covariates, several, like, n1)
    return Input(
        groups=several,
        samples=[Sample(t.values, options.center, covariates[i % 2]) for i, t in enumerate(parts)],
        names=X1.features,
        options=options,
        responses=responses[0].names if responses else None,
        one_response=vectors,
        called=[part.label for part in parts],
        **nuisance.units(options, designs),
    )


def _from_moments(pair: Sequence[SampleMoments], options: Options) -> Input:
    aligned, units = (pair[0], pair[0].aligned(pair[1], ("X1", "X2"))), {}
    if pair[0].reader is not None:  # a stream's rows are known by their number and their labels
        labelled = zip(("X1", "X2"), pair, pair[0].reader.beside, strict=True)
        X1, X2 = (Table(name, np.empty((s.count, 0)), extra=extra) for name, s, extra in labelled)
        units = nuisance.units(options, (X1, X2))
    return Input(
        samples=[replace(sample, center=options.center) for sample in aligned],
        names=list(pair[0].names or range(pair[0].width)),
        options=options,
        notes=list(dict.fromkeys(pair[0].notes + pair[1].notes)),
        **units,
    )


def _from_streams(parts: list[tuple[Table, Any]], options: Options) -> Input:
    """Each table has the sample that its rows are in, or that each of them is."""
    options.require(_choices.STREAMS)
    streams = []
    for own, member in parts:
        read: Any = own.values
        if not arrays.is_dask(read):
            member = np.broadcast_to(member, read.shape[:1])
            read = read if isinstance(read, Shard) else partial(chunks.read, read)
        streams.append(stream.Stream(own.label, read, own.features, member, own.extra))
    on_dask = any(arrays.is_dask(own.values) for own, _ in parts)
    client = partitions.client_in_use(options.client) if on_dask else None
    return _from_moments(stream.summarise(streams, options, client, parts[0][0].home), options)


def _from_groups(whole: Table, options: Options) -> Input:
    column = groups.column(whole, options.groupby)
    every = groups.Groups.from_labels(column, options.groups, options.reference)
    pair = every.one(options.groups, options.reference)
    named = options.groups is not None and pair[1] is not groups.REST
    notes = every.notes + every.unlabelled(options.groupby, named)
    member, titles = every.membership(*pair), (every.title(pair[0]), every.title(pair[1]))
    vectors = options.settings(*nuisance.VECTORS)
    ordered = {k: nuisance.in_sample_order(v, member, whole, k) for k, v in vectors.items()}
    if tables.is_lazy(whole.values):
        found = _from_streams([(whole, member)], replace(options, **ordered))
    else:
        found = _from_rows(groups.split(whole, member, titles), replace(options, **ordered))
    return replace(found, labels=titles, notes=notes + found.notes)


def _from_modifier(whole: Table, options: Options) -> Input:
    column = groups.column(whole, options.by, "by")
    modifier, part, notes = Modifier.from_column(column, options.by_kind, options.by)
    # The rows are read as two halves, which checks all that goes with them, and are then dealt out.
    member = np.where(part < 0, -1, np.cumsum(part >= 0) > np.sum(part >= 0) // 2)
    vectors = options.settings(*nuisance.VECTORS)
    ordered = {k: nuisance.in_sample_order(v, member, whole, k) for k, v in vectors.items()}
    halves = [replace(half, label=whole.label) for half in groups.split(whole, member, (0, 1))]
    found = _from_rows(halves, replace(options, **ordered))
    both, part = pooled(*found.samples), part[part >= 0]
    parts = [np.flatnonzero(part == own) for own in range(len(modifier.labels))]
    return replace(
        found,
        samples=[both.subset(rows) for rows in parts],
        clusters=None if found.clusters is None else found.clusters[np.concatenate(parts)],
        modifier=modifier,
        labels=tuple(modifier.labels),
        called=[whole.label] * len(parts),
        notes=notes,
    )


def _from_summaries(summaries: Sequence[SampleMoments], options: Options) -> Input:
    if summaries[0].reader is None:
        options.require(_choices.MOMENTS)
    if len(summaries) == 1 or options.groupby is not None:
        raise TypeError("Pass two Moments, one for each sample: Moments().update(rows).")
    if summaries[0].reader is None:
        tables.Matrix.from_options(options).refuse_unless_any([])
    like = devices.asked(options.backend, options.device, summaries[0].like)
    if like is not summaries[0].like:
        summaries = [sample.moved(like) for sample in summaries]
    return _from_moments(summaries, options)


def read(given: Sequence[Any], options: Options) -> Input:
    """``given`` are X1 and X2 for a scan, and X1, X2, y1 and y2 for a single test."""
    states = (x._filled() if isinstance(x, Moments) else x for x in given)
    if len(given) > 2:
        parts = _tables_of_test(given, options)
    elif summaries := [x for x in states if isinstance(x, SampleMoments)]:
        return _from_summaries(summaries, options)
    else:
        parts = _tables_of_scan(given[0], given[1], options)
    parts, home = tables.destined(parts, options.backend, options.device)
    with arrays.on_device(tables.home(parts[0].values)):
        if options.by is not None:
            found = _from_modifier(parts[0], options)
        elif len(parts) == 1:
            found = _from_groups(parts[0], options)
        elif any(tables.is_lazy(part.values) for part in parts):
            found = _from_streams([(part, side) for side, part in enumerate(parts)], options)
        else:
            found = _from_rows(parts, options)
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    return replace(found, notes=notes + found.notes, raw=any(t.raw for t in parts), home=home)
