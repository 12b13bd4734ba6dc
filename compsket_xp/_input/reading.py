"""The arguments of a test or a scan, read once into an ``Input``. No later code looks at them."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from .. import _choices
from .._memory import Budget
from .._notes import Note
from .._options import Options
from .._rows import matrices, source
from .._rows.sample import COVARIATE_COPIES, Sample
from .._rows.source import Source
from ..backend import arrays, devices
from ..backend.arrays import Array, Host
from ..data import memory
from ..data.units import rows_of_codes
from . import batches, designs, donors, groups, labels, series, tables, times, vectors
from .design import Design
from .draws import Draws
from .modifier import Modifier
from .moments import Moments, aligned_summary
from .reads import Reads
from .tables import Table

# Indicators of the groups in sample 2 cost n g^2 multiplications. Beyond this many, each group is
# centred by its own mean, which gives the same fit.
_CHEAP_INDICATORS = 2**27
_INDICATOR_BYTES = 48  # for each of their entries, which six float64 arrays hold at once


@dataclass(frozen=True, kw_only=True)
class Input:
    """The samples that are compared, all with the same columns, and the design."""

    samples: Sequence[Sample]  # of the features
    responses: Sequence[Sample] = ()  # in a single test: one for each sample
    design: Design
    names: list[Hashable]
    options: Options
    called: Sequence[str] = ("X1", "X2")  # the samples and then the responses, in errors
    response_names: list[Hashable] | None = None
    one_response: bool = False  # whether y came as vectors
    device: Array | None = None  # where samples on the host are to go
    raw: bool = False  # whether an AnnData's .raw was read
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # on remedies, to be printed with the result
    is_of_cells: bool = False  # as ``Table`` has it
    reads: Reads | None = None  # if the rows are sequencing counts, normalised or not
    draws: Draws | None = None  # with ``counts``: the samples are one of these
    digest: bytes = b""  # of the rows as they were given, if shuffles are to be saved or shared

    @property
    def like(self) -> Array:
        return self.samples[0].like

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(sample.count for sample in self.samples)

    @property
    def has_rows(self) -> bool:
        """False for ``Moments``."""
        return self.samples[0].has_rows

    @property
    def is_streamed(self) -> bool:
        return any(sample.rows.is_streamed for sample in self.samples)

    def budget(self, *others: Sample, width: int | None = None) -> Budget:
        """The working memory that is left beside our copies of these rows and of ``others``."""
        first, every = self.samples[0], (*self.samples, *self.responses, *others)
        held = source.copied_bytes(sample.rows for sample in every)
        covariates = (
            Source.of(own.covariates) for own in self.samples if own.covariates is not None
        )
        held += COVARIATE_COPIES * sum(Z.nbytes for Z in covariates)
        products = {id(own.summary): own.summary for own in every if own.rows.is_streamed}
        held += sum(own.nbytes for own in products.values() if own is not None)
        batch = math.prod(first.rows.batch) if first.has_rows else 1
        limit = self.options.memory_limit
        budget = Budget.on_device(self.like, width or first.width, limit, batch, held)
        if not self.has_rows or self.is_streamed:
            return budget
        itemsize = 4 if arrays.is_narrow(matrices.natural_dtype(first.rows)) else 8
        planned = memory.needed(self.question, sum(self.counts), budget.width, itemsize, batch)
        return replace(budget, planned=planned)

    @property
    def question(self) -> str:
        """The name of the public function that was called."""
        if self.responses:
            return f"{self.options.test}_test"
        of_scan = "nodewise_scan" if self.options.by is None else "modifier_scan"
        return next((name for name in _choices.QUESTIONS if getattr(self.options, name)), of_scan)


def _from_batches(
    x: Any, label: str, unpack: Any, options: Options, others: Sequence[str]
) -> Table:
    if (ordered := [*others, *vectors.need_order(options)]) and batches.is_shuffled(x):
        raise ValueError(
            f"{label} gives its rows in a random order, so {ordered[0]} cannot be paired with "
            "them. Make the DataLoader with shuffle=False."
        )
    return batches.joined(x, label, unpack, options.memory_limit)


def table(
    x: Any, label: str, options: Options, by_shards: bool = False, may_be_batch: bool = False
) -> Table:
    """One sample of a scan, or all of them. It may come in batches, or stay in its shards."""
    matrix, extra = tables.Matrix.from_options(options), vectors.beside(options)

    def unpack(rows: Any) -> Table:
        matrix.refuse_unless_any([rows])
        shard = by_shards and arrays.shard(rows)
        if shard:
            return Table(label, shard)
        order_matters = options.change_scan and options.time is None
        return tables.unpack_in_time(rows, label, extra, matrix, order_matters)

    if batches.is_batches(x):
        return batches.matrix(_from_batches(x, label, unpack, options, []), least=2)
    batches.refuse_dataset(x, label)
    found = batches.matrix(unpack(x), least=2, may_be_batch=may_be_batch)
    return tables.opened(found, options.client, options.progress)


def _tables_of_scan(X1: Any, X2: Any, options: Options, may_be_batch: bool) -> list[Table]:
    if (X2 is None) == (options.groupby is None and options.by is None):
        raise TypeError(Note("Pass two samples, or one together with {groupby=}."))
    if X2 is not None and (options.groups is not None or options.reference is not None):
        raise ValueError(Note("{groups=} and {reference=} go with {groupby=}."))
    given = {"X1": X1} if X2 is None else {"X1": X1, "X2": X2}
    sharded = all(arrays.is_array(x) and arrays.shard(x) for x in given.values())
    stays = sharded and options.backend is None and options.device is None
    return [table(x, label, options, stays, may_be_batch) for label, x in given.items()]


def _tables_of_test(given: Sequence[Any], options: Options) -> list[Table]:
    if any(isinstance(x, Moments) for x in given):
        raise TypeError("A single test needs the rows themselves. Moments serve the scan.")
    if any(map(batches.is_stream, given[2:])):
        raise TypeError(
            "Each response must be one array, so that it stays paired with the rows. Join the "
            "batches first, as in X, y = map(torch.cat, zip(*loader))."
        )
    matrix, extra = tables.Matrix.from_options(options), vectors.beside(options)
    matrix.refuse_unless_any(given)
    given = designs.with_columns_read(*given, beside=extra)

    def design(x: Any, label: str, response: str) -> Table:
        def unpack(rows: Any) -> Table:
            return tables.unpack(rows, label, extra, matrix)

        if batches.is_stream(x):
            return _from_batches(x, label, unpack, options, [response])
        found = unpack(x)
        found = batches.matrix(found) if tables.is_lazy(found.values) else found
        return tables.opened(found, options.client, options.progress)

    def response(y: Any, label: str) -> Table:
        """A loader's library is not the user's choice, so a response on the host follows it."""
        found = tables.unpack(tables.in_memory(y), label, extra, matrix)
        follows = isinstance(found.values, np.ndarray) and any(map(batches.is_stream, given[:2]))
        return replace(found, from_list=True) if follows else found

    return [
        design(given[0], "X1", "y1"),
        design(given[1], "X2", "y2"),
        response(given[2], "y1"),
        response(given[3], "y2"),
    ]


def _as_columns(X: Table, y: Table) -> Table:
    """y as (..., n, q)."""
    shape, rows = tuple(y.values.shape), X.values
    design = (*rows.batch, rows.count, rows.width) if hasattr(rows, "batch") else tuple(rows.shape)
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
            + (f" {Note(batches.TOKENS)}" if len(design) == 3 else "")
        )
    labels.same_rows(X.index, y.index, (X.label, y.label))
    values = y.values.toarray() if sparse.issparse(y.values) else y.values
    return replace(y, values=values[..., None] if vector else values)


def _takes_indicators(codes: Host, like: Array, options: Options) -> bool:
    """Whatever assigns rows or clusters anew needs the groups as covariates that go with them."""
    if options.shuffles_rows or options.choices() & {"network_test", *_choices.CLUSTERED}:
        return True
    entries, budget = len(codes) * int(codes.max()), Budget.on_device(like, 1, options.memory_limit)
    return entries * codes.max() <= _CHEAP_INDICATORS and budget.can_spare(
        _INDICATOR_BYTES * entries
    )


def _from_tables(
    samples: Sequence[Table], options: Options, responses: Sequence[Table] = (), **design: Any
) -> Input:
    samples = [samples[0], *(tables.aligned(samples[0], other) for other in samples[1:])]
    design["has_harmless_runs"] = donors.are_shared(samples, options)
    Z, member = vectors.covariates(options.covariates, samples), samples[-1].groups
    if options.center and member is not None and np.ptp(member):
        design["groups"] = codes = np.unique(member, return_inverse=True)[1]
        if _takes_indicators(codes, samples[0].like, options):
            Z = vectors.with_indicators(Z, codes, samples[0].like, samples[0].rows.count)
            design["groups_are_covariates"] = True

    def with_covariates(own: Sequence[Table]) -> list[Sample]:
        return [Sample(t.rows, options.center, z, t.eps) for t, z in zip(own, Z, strict=False)]

    found = Input(
        samples=with_covariates(samples),
        responses=with_covariates(responses),
        design=Design(**design, **vectors.units(options, samples)),
        names=samples[0].features,
        options=options,
        is_of_cells=samples[0].is_of_cells,
        called=[own.label for own in (*samples, *responses)],
    )
    if (order := found.design.times) is not None:
        return series.in_time_order(found, np.split(order, np.cumsum(found.counts)[:-1]))
    return series.in_time_order(found, [series.times_of(own.clock, own.index) for own in samples])


def _from_regressions(X1: Table, X2: Table, y1: Table, y2: Table, options: Options) -> Input:
    first, second = _as_columns(X1, y1), _as_columns(X2, y2)
    found = _from_tables([X1, X2], options, [first, tables.aligned(first, second)])
    as_vectors = first.values.ndim > y1.values.ndim and second.values.ndim > y2.values.ndim
    return replace(found, response_names=first.names, one_response=as_vectors)


def _from_groups(whole: Table, options: Options) -> Input:
    column = groups.column(whole, options.groupby)
    every = groups.Groups.from_labels(column, options.groups, options.reference)
    pair = every.one(options.groups, options.reference)
    named = options.groups is not None and pair[1] is not groups.REST
    notes = every.notes + every.unlabelled(options.groupby, named)
    member, titles = every.membership(*pair), (every.title(pair[0]), every.title(pair[1]))
    member = member if options.among is None else np.where(options.among, member, -1)
    sides = [np.flatnonzero(groups.side_of(member) == side) for side in (0, 1)]
    samples = [
        whole.subset(rows, label=f"group {title!r}", groups=member[rows])
        for rows, title in zip(sides, titles, strict=True)
    ]
    options = replace(options, **vectors.by_sample(options, whole, sides))
    return replace(_from_tables(samples, options, labels=titles), notes=notes)


def _from_modifier(whole: Table, options: Options) -> Input:
    column = groups.column(whole, options.by, "by")
    if options.by_kind != "category":
        column = times.parsed(column, "by")
    modifier, codes, notes = Modifier.from_column(
        column, options.by_kind, options.by, options.shape == "any"
    )
    cells = rows_of_codes(codes)[-len(modifier.labels) :]  # -1 marks the rows left out
    options = replace(options, **vectors.by_sample(options, whole, cells))
    samples = [whole.subset(rows) for rows in cells]
    clock = series.times_of(column, whole.clock, whole.index)
    order = np.arange(len(codes)) if clock is None else np.argsort(np.argsort(clock, kind="stable"))
    design = {
        "labels": tuple(modifier.labels),
        "modifier": modifier,
        "times": order[np.concatenate(cells)],
    }
    return replace(_from_tables(samples, options, **design), notes=notes)


def _from_moments(given: Sequence[Any], options: Options) -> Input:
    options.require(_choices.MOMENTS)
    if not all(isinstance(x, Moments) for x in given) or options.groupby is not None:
        raise TypeError("Pass two Moments, one for each sample: Moments().update(rows).")
    tables.Matrix.from_options(options).refuse_unless_any([])
    first, second = (x._filled() for x in given)
    like = devices.asked(options.backend, options.device, first.origin)
    if like is not first.origin:
        first, second = first.moved(like), second.moved(like)
    second = aligned_summary((first, second), [x.names for x in given], ("X1", "X2"))
    return Input(
        samples=[Sample.of_summary(summary, options.center) for summary in (first, second)],
        design=Design(),
        names=list(given[0].names or range(first.width)),
        options=options,
        notes=list(dict.fromkeys(note for x in given for note in x._notes)),
    )


def read(given: Sequence[Any], options: Options, may_be_batch: bool = False) -> Input:
    """``given`` are X1 and X2 for a scan, and X1, X2, y1 and y2 for a single test."""
    if len(given) > 2:
        parts = _tables_of_test(given, options)
    elif any(isinstance(x, Moments) for x in given):
        return _from_moments(given, options)
    else:
        parts = _tables_of_scan(given[0], given[1], options, may_be_batch)
    parts, device = tables.destined(parts, options.backend, options.device)
    with arrays.on_device(parts[0].like):
        parts = tables.together(parts)
        if len(parts) > 2:
            found = _from_regressions(parts[0], parts[1], parts[2], parts[3], options)
        elif len(parts) == 2:
            found = _from_tables(parts, options)
        else:
            found = (_from_groups if options.by is None else _from_modifier)(parts[0], options)
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    return replace(found, notes=notes + found.notes, raw=any(t.raw for t in parts), device=device)
