"""From an ``Input`` to a ``Scan`` or a ``Regression``, whose numbers have been checked."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .. import _choices
from .._backend import arrays
from .._backend.arrays import DType
from .._fit.columns import OK, flat_status
from .._fit.modified import ModifiedScan
from .._fit.problem import sigma_for
from .._fit.regression import Regression
from .._fit.scan import Scan
from .._input import checks, depth, reading, selection, tables
from .._input.checks import Extent
from .._input.reading import Input
from .._options import Options
from .._rows import transforms


def _extents(data: Input) -> list[Extent]:
    extents = []
    for i, (sample, label) in enumerate(zip(data.samples, data.called, strict=True)):
        checks.two_rows(sample.count, label, data.options.center)
        extents.append(
            checks.finite(
                sample.extent(), label, data.names if i < len(data.labels) else data.responses
            )
        )
    return extents


def _result_dtype(data: Input) -> DType:
    if data.options.dtype is not None:
        return tables.requested_dtype(data.options.dtype, data.like)
    if data.has_rows:
        return tables.natural_dtype(*(sample.rows for sample in data.samples))
    narrow = all(sample.narrow for sample in data.samples)
    return arrays.namespace(data.like).float32 if narrow else arrays.widest(data.like)


def screened(data: Input) -> Scan:
    """Normalise, select features, and set aside those that never vary."""
    options = data.options
    samples = data.samples
    extents = _extents(data)
    dtype = _result_dtype(data)
    notes, every = list(data.notes), np.arange(len(data.names))
    if data.has_rows:
        for sample, label in zip(samples, data.called, strict=True):
            checks.refuse_symmetric(sample.rows, label)
            if (row := checks.total_row(sample.rows)) is not None:
                notes.append(
                    f"Row {row} of {label} sums up its other rows. If it is a total, drop it."
                )
        notes += transforms.scale_notes(samples[0], options, extents[0])
    if options.match_depth:
        samples = depth.matched(samples, options.rng)
    else:
        notes += depth.notes(samples, extents, data.labels)
    if data.has_rows and options.log_normalize:
        samples = [transforms.log_normalized(sample) for sample in samples]
    if samples is not data.samples:
        extents = [sample.extent() for sample in samples]
    asked = None if options.nodes is None else tables.positions(options.nodes, data.names)
    if asked == []:
        raise ValueError("nodes is empty. Leave it out to scan every feature.")
    data = replace(data, samples=samples, notes=notes)
    status = np.full(len(every), OK)
    kind = Scan if data.modifier is None else ModifiedScan
    scan = kind(**vars(data), columns=every, nodes=every, status=status, extents=extents)
    if options.filters and (scan.has_rows or samples[0].reader is None):
        spreads = [(sample.count, *sample.spread()) for sample in samples]
        kept, doubts = selection.by_variance(spreads, asked or [], options)
        scan = replace(scan.keep(kept), notes=notes + doubts)
    nodes = scan.columns if asked is None else np.array(asked)
    work_dtype = checks.safe_dtype(dtype, scan.like, scan.extents)
    varying = np.sum([~checks.constant(own, options.center) for own in scan.extents], axis=0)
    # Among many parts, some may well lack a feature that the others can be compared on.
    flat = flat_status(varying < 1, varying < 2)
    scan = replace(scan, selected=scan if options.mann_whitney else None).set_aside(flat)
    if options.neighbors is None and not options.network_test:
        checks.enough_rows(scan.counts, 2 * options.center, len(scan.columns), 2, scan=True)
    sigma = sigma_for(options, nodes.shape, [scan.names[j] for j in nodes])
    return replace(scan, nodes=nodes, dtype=dtype, work_dtype=work_dtype, sigma=sigma)


def scan(X1: Any, X2: Any, options: Options) -> Scan:
    data = reading.read((X1, X2), options)
    with arrays.full_precision(data.like):
        problem = screened(data).at_home()
    if options.transform and not options.choices() & {"neighbors", "network_test", "by"}:
        with arrays.full_precision(problem.like):
            return problem.with_dependence_found()
    return problem


def _broadcast(values: Any, batch: tuple[int, ...], axes: int) -> Any:
    shape = (1,) * (axes - len(batch)) + batch + tuple(values.shape[-2:])
    if shape == tuple(values.shape):
        return values
    if sparse.issparse(values):
        raise ValueError("A sparse design takes y of shape (n,) or (n, q), not a batch.")
    return arrays.namespace(values).broadcast_to(values, shape)


def _in_one_batch(data: Input) -> list[Any]:
    """The samples with the same number of axes. The designs repeat no more than they must."""
    own = [tuple(sample.rows.shape[:-2]) for sample in data.samples]
    try:
        designs, batch = np.broadcast_shapes(*own[:2]), np.broadcast_shapes(*own)
    except ValueError:
        shapes = ", ".join(map("{} {}".format, data.called, own))
        raise ValueError(f"The batch shapes disagree: {shapes}. They must broadcast.") from None
    if 0 in batch:
        raise ValueError(f"The batch shape {batch} is empty, so there is nothing to test.")
    if batch:
        data.options.require(_choices.BATCHES)
    batched = any(s.covariates is not None and s.covariates.ndim > 2 for s in data.samples)
    return [
        replace(
            sample,
            rows=_broadcast(sample.rows, shape, len(batch)),
            covariates=_broadcast(sample.covariates, designs, len(batch))
            if batched
            else sample.covariates,
        )
        for sample, shape in zip(data.samples, (designs, designs, batch, batch), strict=True)
    ]


def regression(given: Sequence[Any], options: Options, uses_t: bool = True) -> Regression:
    """Without ``uses_t``, for what depends on the columns only through their span."""
    data = reading.read(given, options)
    with arrays.full_precision(data.like):
        samples, extents = _in_one_batch(data), _extents(data)
    least = 2 if uses_t and options.sigma is None else 1  # t takes a row for its sigma
    if options.neighbors is None:
        flat = [checks.constant(extent, options.center) for extent in extents[:2]]
        varying = int(np.sum(~(flat[0] & flat[1]), axis=-1).max())
        checks.enough_rows(data.counts, 2 * options.center, varying, least, scan=False)
    dtype, (*batch, _, width) = _result_dtype(data), samples[2].rows.shape
    shape = tuple(batch) if data.one_response else (*batch, width)
    sigma = sigma_for(options, shape, data.responses)
    return Regression(
        **vars(replace(data, samples=samples)),
        sigma=None if sigma is None else sigma.reshape(*batch, width),
        dtype=dtype,
        work_dtype=checks.safe_dtype(dtype, data.like, extents),
        shape=shape,
        least=least,
        seeks_constraints=uses_t,
    ).at_home()
