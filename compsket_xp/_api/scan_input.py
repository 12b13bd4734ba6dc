"""From the arguments of a scan to two checked samples with the same columns."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._backend import arrays, devices
from .._backend.arrays import DType
from .._data import batches, checks, chunks, groups, nuisance, selection, stream, tables, transforms
from .._data.moments import Moments
from .._data.sample import Sample
from .._data.sample_moments import SampleMoments
from .._data.tables import Table
from .._options import Options
from .._sketching.columns import OK, flat_status
from .._sketching.problem import sigma_for
from .._sketching.scan import Scan


def table(x: Any, label: str, options: Options) -> Table:
    matrix = tables.Matrix.of(options)
    # A frame's own column of labels is no feature, whether it is named or passed.
    by = (
        options.groupby
        if groups.is_name(options.groupby)
        else getattr(options.groupby, "name", None)
    )
    extra = [by] * (by is options.groupby or isinstance(by, str)) + nuisance.beside(options)

    def unpack(rows: Any) -> Table:
        matrix.refuse_unless_any([rows])
        return tables.unpack(rows, label, extra, matrix)

    if not batches.is_batches(x):
        batches.refuse_dataset(x, label)
        return batches.matrix(unpack(x), least=2)
    vectors = options.settings("groupby", "strata", "subjects", "covariates")
    if (given := [k for k, v in vectors.items() if v is not None]) and batches.is_shuffled(x):
        raise ValueError(
            f"{label} gives its rows in a random order, so {given[0]} cannot be paired with them. "
            "Make the DataLoader with shuffle=False."
        )
    return batches.matrix(batches.joined(x, label, unpack), least=2)


def _refuse(options: list[str], what: str) -> None:
    if options:
        raise ValueError(
            f"{' and '.join(options)} needs the rows themselves, but {what}. Pass the rows in "
            "memory (.to_memory(), .compute()), or leave that out."
        )


def _scan_of(samples: Sequence[Any], names: Any, options: Options, **more: Any) -> Scan:
    """With every column in play."""
    every = np.arange(samples[0].width)
    return Scan(
        samples=samples,
        names=list(names or every.tolist()),
        options=options,
        columns=every,
        nodes=every,
        status=np.full(len(every), OK),
        **more,
    )


def _of_moments(pair: Sequence[SampleMoments], options: Options) -> Scan:
    aligned = pair[0], pair[0].aligned(pair[1], ("X1", "X2"))
    notes = list(dict.fromkeys(pair[0].notes + pair[1].notes))
    samples = [replace(s, center=options.center) for s in aligned]
    return _scan_of(samples, pair[0].names, options, notes=notes)


def _of_streams(parts: list[tuple[Table, Any]], options: Options) -> Scan:
    """Each table has the sample that its rows are in, or that each of them is."""
    _refuse(options.needing_rows(), "data on disk or in Dask are read a chunk at a time")
    streams = []
    for own, member in parts:
        read: Any = own.values
        if not arrays.is_dask(read):
            read, member = partial(chunks.of, read), np.broadcast_to(member, own.values.shape[:1])
        streams.append(stream.Stream(own.label, read, own.features, member))
    on_dask = any(arrays.is_dask(own.values) for own, _ in parts)
    return _of_moments(
        stream.summarise(streams, options, options.client if on_dask else None, parts[0][0].home),
        options,
    )


def _of_rows(pair: Sequence[Table], options: Options) -> Scan:
    first, second = tables.together(pair)
    both = first, tables.aligned(first, second)
    covariates = nuisance.covariates(options.covariates, both)
    samples = [Sample(t.values, options.center, z) for t, z in zip(both, covariates, strict=True)]
    units = nuisance.units(options, both)
    return _scan_of(samples, first.names, options, called=(first.label, second.label), **units)


def _of_groups(whole: Table, options: Options) -> Scan:
    every = groups.Groups.of(
        groups.column(whole, options.groupby), options.groups, options.reference
    )
    pair = every.one(options.groups, options.reference)
    named = options.groups is not None and pair[1] is not groups.REST
    notes = every.notes + every.unlabelled(options.groupby, named)
    member, titles = every.membership(*pair), (every.title(pair[0]), every.title(pair[1]))
    if tables.is_lazy(whole.values):
        scan = _of_streams([(whole, member)], options)
    else:
        vectors = options.settings("strata", "subjects", "covariates")
        ordered = {k: nuisance.in_sample_order(v, member, whole, k) for k, v in vectors.items()}
        scan = _of_rows(groups.split(whole, member, titles), replace(options, **ordered))
    return replace(scan, labels=titles, notes=notes + scan.notes)


def gather(X1: Any, X2: Any, options: Options) -> Scan:
    """The two samples as they are, but that those on disk are normalised and selected as read."""
    states = (x._filled() if isinstance(x, Moments) else x for x in (X1, X2))
    summaries = [x for x in states if isinstance(x, SampleMoments)]
    if summaries:
        if len(summaries) == 1 or options.groupby is not None:
            raise TypeError("Pass two Moments, one for each sample: Moments().update(rows).")
        if summaries[0].reader is None:
            tables.Matrix.of(options).refuse_unless_any([])
            more = ["log_normalize"] * options.log_normalize + ['method="robust"'] * (
                options.method == "robust"
            )
            _refuse(options.needing_rows() + more, "Moments keep only their sums")
        like = devices.asked(options.backend, options.device, summaries[0].like)
        return _of_moments(
            [sample.moved(like) for sample in summaries]
            if like is not summaries[0].like
            else summaries,
            options,
        )
    if (X2 is None) == (options.groupby is None):
        raise TypeError("Pass two samples, or one together with groupby=.")
    if X2 is None:
        given = [table(X1, "X1", options)]
    elif options.groups is not None or options.reference is not None:
        raise ValueError("groups= and reference= go with groupby=.")
    else:
        given = [table(X1, "X1", options), table(X2, "X2", options)]
    given, home = tables.destined(given, options.backend, options.device)
    with arrays.on_device(tables.home(given[0].values)):
        if X2 is None:
            scan = _of_groups(given[0], options)
        elif any(tables.is_lazy(t.values) for t in given):
            scan = _of_streams([(t, side) for side, t in enumerate(given)], options)
        else:
            scan = _of_rows(given, options)
    notes = list(dict.fromkeys(note for t in given for note in t.notes))
    return replace(scan, notes=notes + scan.notes, raw=any(t.raw for t in given), home=home)


def _result_dtype(scan: Scan) -> DType:
    if scan.options.dtype is not None:
        return tables.requested_dtype(scan.options.dtype, scan.like)
    if scan.has_rows:
        return tables.natural_dtype(*(sample.rows for sample in scan.samples))
    narrow = all(sample.narrow for sample in scan.samples)
    return arrays.namespace(scan.like).float32 if narrow else arrays.widest(scan.like)


def _screened(scan: Scan) -> Scan:
    """Check the values, normalise, select features, and set aside those that never vary."""
    options, samples, dtype = scan.options, scan.samples, _result_dtype(scan)
    extents, notes = [], list(scan.notes)
    for sample, label in zip(samples, scan.called, strict=True):
        checks.two_rows(sample.count, label, options.center)
        extents.append(checks.finite(sample.extent(), label, scan.names))
    if scan.has_rows:
        notes += transforms.scale_notes(samples[0], options, extents[0])
    if scan.has_rows and options.log_normalize:
        samples = [transforms.log_normalized(sample) for sample in samples]
        extents = [sample.extent() for sample in samples]
    asked = None if options.nodes is None else tables.positions(options.nodes, scan.names)
    if asked == []:
        raise ValueError("nodes is empty. Leave it out to scan every feature.")
    scan = replace(scan, samples=samples, dtype=dtype, notes=notes)
    if options.filters and (scan.has_rows or samples[0].reader is None):
        spreads = [(sample.count, *sample.spread()) for sample in samples]
        kept, doubts = selection.by_variance(spreads, asked or [], options)
        scan = replace(scan.keep(kept), notes=notes + doubts)
    nodes = scan.columns if asked is None else np.array(asked)
    extents = [(low[scan.columns], high[scan.columns]) for low, high in extents]
    work_dtype = checks.safe_dtype(dtype, scan.like, extents)
    scan = replace(
        scan, extents=extents, selected=scan if options.mann_whitney else None
    ).set_aside(flat_status(*(checks.constant(e, options.center) for e in extents)))
    if options.neighbors is None:
        checks.enough_rows(scan.counts, 2 * options.center, len(scan.columns), 2, scan=True)
    sigma = sigma_for(options, nodes.shape, [scan.names[j] for j in nodes])
    return replace(scan, nodes=nodes, work_dtype=work_dtype, sigma=sigma)


def prepare(X1: Any, X2: Any, options: Options) -> Scan:
    scan = gather(X1, X2, options)
    with arrays.full_precision(scan.like):
        scan = _screened(scan)
    if scan.home is not None and scan.has_rows:
        scan = scan.moved(scan.home)
    with arrays.full_precision(scan.like):
        if options.transform and options.neighbors is None:
            scan = scan.with_dependence_found()
    return scan
