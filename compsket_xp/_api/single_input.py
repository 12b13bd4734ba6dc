"""From the arguments of a single test to four checked samples."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._backend import arrays
from .._data import batches, checks, nuisance, tables
from .._data.labels import same_rows
from .._data.moments import Moments
from .._data.sample import Sample
from .._data.tables import Table
from .._options import Options
from .._sketching.problem import sigma_for
from .._sketching.regression import Regression


def _as_columns(X: Table, y: Table) -> tuple[Table, bool]:
    """y as (..., n, q), and whether it was a vector."""
    shape = tuple(y.values.shape)
    if len(X.values.shape) < 2 or not X.values.shape[-1]:
        raise ValueError(
            f"{X.label} must have shape (..., rows, features); got {tuple(X.values.shape)}. "
            f"For one feature pass {X.label}[:, None]."
        )
    vector = len(shape) in (1, len(X.values.shape) - 1)
    if not shape or 0 in shape or shape[-1 if vector else -2] != X.values.shape[-2]:
        raise ValueError(
            f"{X.label} has shape {tuple(X.values.shape)} and {y.label} has shape {shape}: their "
            "rows disagree. For X of shape (..., n, p), y is (..., n), "
            "or (..., n, q) for q responses." + f" {batches.TOKENS}" * (len(X.values.shape) == 3)
        )
    same_rows(X.index, y.index, (X.label, y.label))
    values = y.values.toarray() if sparse.issparse(y.values) else y.values
    return replace(y, values=values[..., None] if vector else values), vector


def _broadcast(values: Any, batch: tuple[int, ...], axes: int) -> Any:
    shape = (1,) * (axes - len(batch)) + batch + tuple(values.shape[-2:])
    if shape == tuple(values.shape):
        return values
    if sparse.issparse(values):
        raise ValueError("A sparse design takes y of shape (n,) or (n, q), not a batch.")
    return arrays.namespace(values).broadcast_to(values, shape)


def prepare(given: Sequence[Any], options: Options, uses_t: bool = True) -> Regression:
    """Without ``uses_t``, for what depends on the columns only through their span."""
    extra = nuisance.beside(options)
    labels = "X1", "X2", "y1", "y2"
    if any(map(batches.is_stream, given)):
        raise TypeError(
            "A single test needs whole arrays, so that rows and responses stay paired. Join the "
            "batches first, as in X, y = map(torch.cat, zip(*loader))."
        )
    matrix = tables.Matrix.of(options)
    matrix.refuse_unless_any(given)
    rows = [
        (x, label) for x, label in zip(given, labels, strict=True) if not isinstance(x, Moments)
    ]
    parts = [tables.unpack(x, label, extra, matrix) for x, label in rows]
    if len(parts) < len(given) or any(tables.is_lazy(table.values) for table in parts):
        raise TypeError("A single test needs the rows in memory. Moments and Dask serve the scan.")
    parts, home = tables.destined(parts, options.backend, options.device)
    with arrays.on_device(tables.home(parts[0].values)):
        problem = _checked(parts, options, uses_t)
    return problem if home is None else problem.moved(home)


def _checked(parts: list[Table], options: Options, uses_t: bool) -> Regression:
    least = 2 if uses_t and options.sigma is None else 1  # t takes a row for its sigma
    X1, X2, y1, y2 = tables.together(parts)
    (y1, vector), (y2, also_vector) = _as_columns(X1, y1), _as_columns(X2, y2)
    X2, y2 = tables.aligned(X1, X2), tables.aligned(y1, y2)
    parts = [X1, X2, y1, y2]
    try:
        designs = np.broadcast_shapes(X1.values.shape[:-2], X2.values.shape[:-2])
        batch = np.broadcast_shapes(designs, y1.values.shape[:-2], y2.values.shape[:-2])
    except ValueError:
        shapes = ", ".join(f"{t.label} {tuple(t.values.shape[:-2])}" for t in parts)
        raise ValueError(f"The batch shapes disagree: {shapes}. They must broadcast.") from None
    if 0 in batch:
        raise ValueError(f"The batch shape {batch} is empty, so there is nothing to test.")
    like = tables.home(X1.values)
    with arrays.full_precision(like):
        extents = []
        for table in parts:
            checks.two_rows(table.values.shape[-2], table.label, options.center)
            extents.append(checks.finite(Sample(table.values).extent(), table.label, table.names))
        flat = [checks.constant(extent, options.center) for extent in extents[:2]]
        varying = int(np.sum(~(flat[0] & flat[1]), axis=-1).max())
        counts = X1.values.shape[-2], X2.values.shape[-2]
        if options.neighbors is None:
            checks.enough_rows(counts, 2 * options.center, varying, least, scan=False)
        elif batch:
            raise ValueError("neighbors= takes one pair of designs, and y of shape (n,) or (n, q).")
        nuisances = nuisance.covariates(options.covariates, (X1, X2)) * 2
        if any(z is not None and z.ndim > 2 for z in nuisances):
            nuisances = [_broadcast(z, designs, len(batch)) for z in nuisances]
        samples = [
            Sample(_broadcast(table.values, own, len(batch)), options.center, z)
            for table, own, z in zip(
                parts, (designs, designs, batch, batch), nuisances, strict=True
            )
        ]
    dtype = tables.natural_dtype(*(table.values for table in parts))
    dtype = dtype if options.dtype is None else tables.requested_dtype(options.dtype, like)
    shape = batch if vector and also_vector else (*batch, samples[2].width)
    sigma = sigma_for(options, shape, y1.names)
    return Regression(
        samples=samples,
        names=X1.features,
        options=options,
        sigma=None if sigma is None else sigma.reshape(*batch, samples[2].width),
        dtype=dtype,
        work_dtype=checks.safe_dtype(dtype, like, extents),
        notes=[note for table in parts for note in table.notes],
        raw=any(table.raw for table in parts),
        responses=y1.names,
        shape=shape,
        least=least,
        seeks_constraints=uses_t,
        **nuisance.units(options, (X1, X2)),
    )
