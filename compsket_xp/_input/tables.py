"""Arrays, frames, sparse matrices and AnnData, reduced to values with optional names."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._backend import arrays, devices
from .._backend.arrays import Array, DType
from .._backend.dispatch import library
from .._backend.shards import Shard
from .._validate import listing
from . import frames, labels
from .frames import origin
from .labels import name_order, unique

_FEW_RUNS = 16  # of neighbouring rows, and as long as this, are taken as slices


@dataclass(frozen=True)
class Table:
    label: str  # what messages call it
    values: Any
    names: list[Hashable] | None = None
    index: Any = None  # pandas' row labels
    extra: Any = None  # a pandas frame of columns that are not features
    homeless: bool = False  # came as a list, so it may join any library
    home: Array | None = None  # the device that values on the host came from, or are to go to
    raw: bool = False  # is an AnnData's .raw
    notes: list[str] = field(default_factory=list)
    groups: Any = None  # each row's, as ``Groups.membership`` gives it

    @property
    def features(self) -> list[Hashable]:
        return list(self.names or range(self.values.shape[-1]))


def is_anndata(x: Any) -> bool:
    return hasattr(x, "obs") and hasattr(x, "var_names")


def is_lazy(x: Any) -> bool:
    """A Dask collection, a shard, or an array on disk that is read by slicing."""
    on_disk = origin(x) in ("h5py", "zarr", "anndata") and not arrays.is_array(x)
    return (
        arrays.is_dask(x)
        or isinstance(x, Shard)
        or (on_disk and not sparse.issparse(x) and not is_anndata(x))
    )


def _from_frame(frame: Any, index: Any, label: str, extra: Sequence[Hashable]) -> Table:
    import pandas as pd

    vector = frame.ndim == 1
    frame = frame.to_frame() if vector else frame
    unique(frame.columns, label)
    aside = frame[[name for name in dict.fromkeys(extra) if name in frame.columns]]
    frame = frame.drop(columns=aside.columns) if len(aside.columns) else frame
    if any(kind.kind == "O" for kind in set(frame.dtypes)):  # numbers become objects on transposing
        frame = frame.infer_objects()
    kinds = frame.dtypes
    text = [name for name, kind in kinds.items() if not pd.api.types.is_numeric_dtype(kind)]
    if text:
        raise TypeError(
            f"{label} has columns that are not numbers: {listing(text)}. Drop them, convert them "
            "with .astype(float), or name them in covariates= or groupby=."
        )
    if any(kind.kind == "c" for kind in kinds):
        raise TypeError(f"{label} is complex. Pass real numbers.")
    floats = [kind for kind in set(kinds) if kind.kind == "f"]
    narrow = floats and all(getattr(kind, "itemsize", 8) <= 4 for kind in floats)
    values = frame.to_numpy(dtype=np.float32 if narrow else np.float64, na_value=np.nan)
    if vector:
        return Table(label, values[:, 0], index=index)
    return Table(label, values, list(frame.columns), index, aside)


class Matrix(NamedTuple):
    """Which matrix of an AnnData is read, and the column of .var that names its features."""

    layer: str | None = None
    use_raw: bool | None = None
    gene_symbols: str | None = None

    @classmethod
    def from_options(cls, options: Any) -> "Matrix":
        return cls(*(getattr(options, name) for name in cls._fields))

    def refuse_unless_any(self, inputs: Sequence[Any]) -> None:
        used = self.layer is not None or self.use_raw or self.gene_symbols is not None
        if used and not any(is_anndata(x) or isinstance(x, Table) for x in inputs):
            raise ValueError("layer=, use_raw= and gene_symbols= apply to AnnData only.")


def _in_memory(annotation: Any) -> Any:
    """``read_lazy`` leaves .obs and .var on disk."""
    return annotation.to_memory() if hasattr(annotation, "to_memory") else annotation


def _from_anndata(x: Any, label: str, matrix: Matrix) -> Table:
    layer, use_raw, symbols = matrix
    if use_raw and layer is not None:
        raise ValueError("Give layer= or use_raw=True, not both.")
    if use_raw and x.raw is None:
        raise ValueError("use_raw=True, but the AnnData has no .raw.")
    if layer is not None and layer not in x.layers:
        raise ValueError(f"There is no layer {layer!r}. Layers: {listing(x.layers) or 'none'}.")
    raw = layer is None and use_raw is not False and x.raw is not None
    source, where = (x.raw, f"{label}.raw") if raw else (x, label)
    values = source.X if layer is None else x.layers[layer]
    if values is None:
        raise ValueError(f"The AnnData has no .X. Choose a layer=: {listing(x.layers) or 'none'}.")
    if symbols is not None and symbols not in source.var.columns:
        raise ValueError(
            f"{where}.var has no column {symbols!r}. It has: {listing(source.var.columns)}."
        )
    names = source.var_names if symbols is None else _in_memory(source.var)[symbols]
    way_out = "Make them unique" + (", or pass use_raw=False" if raw else "") + "."
    notes = []
    if raw and use_raw is None and set(x.raw.var_names) != set(x.var_names):
        notes.append(
            f"{where} was read, as in scanpy: its {x.raw.n_vars} genes rather than the {x.n_vars} "
            "of .X. Pass use_raw=False to keep to those."
        )
    names, obs = unique(list(names), where, way_out), _in_memory(x.obs)
    return replace(
        unpack(values, label), names=names, index=obs.index, extra=obs, raw=raw, notes=notes
    )


_DEFAULT = Matrix()


def unpack(x: Any, label: str, extra: Sequence[Hashable] = (), matrix: Matrix = _DEFAULT) -> Table:
    """Read one argument. A frame's columns named in ``extra`` are not features."""
    if isinstance(x, Table):
        return x
    if is_anndata(x):
        return _from_anndata(x, label, matrix)
    if is_lazy(x):
        return Table(label, x, unique(x.columns, label) if hasattr(x, "columns") else None)
    if copied := arrays.sparse_on_host(x):
        return replace(unpack(copied[0], label), home=copied[1])
    given, x = x, frames.as_pandas(x, label)
    if origin(x) == "pandas" and hasattr(x, "iloc"):
        return _from_frame(x, frames.row_labels(given, x), label, extra)
    if sparse.issparse(x):
        values, homeless = sparse.csr_array(x), False
        if not values.has_canonical_format:
            values = values.copy()
            values.sum_duplicates()
    elif homeless := not arrays.is_array(x):
        try:
            values = np.asarray(x)
        except (ValueError, TypeError, RuntimeError) as error:
            raise TypeError(f"{label} cannot be read as an array of numbers: {error}") from None
    else:
        values = arrays.adopt(x)
    kind = arrays.dtype_name(values.dtype)
    if "complex" in kind:
        raise TypeError(f"{label} is complex. Pass real numbers, such as its two parts as columns.")
    if not kind.startswith(("float", "bfloat", "int", "uint", "bool", "long", "ulong")):
        raise TypeError(f"{label} must hold numbers, but is a {type(x).__name__} of {kind}.")
    return Table(label, values, homeless=homeless)


def home(values: Any) -> Array:
    """An array of the library and device in which these values are worked on."""
    return np.empty(0) if sparse.issparse(values) else values


def is_floating(values: Any) -> bool:
    return "float" in arrays.dtype_name(values.dtype)


def natural_dtype(*values: Any) -> DType:
    """float32 if all floating input is that or narrower, else the widest the device has."""
    like = home(values[0])
    narrow = [arrays.is_narrow(x.dtype) for x in values if is_floating(x)]
    return arrays.namespace(like).float32 if narrow and all(narrow) else arrays.widest(like)


def dtype_on(like: Array, dtype: DType) -> DType:
    """The device's nearest to a dtype of the host."""
    return arrays.namespace(like).float32 if arrays.is_narrow(dtype) else arrays.widest(like)


def requested_dtype(dtype: Any, like: Array) -> DType:
    name = "float64" if dtype is float else isinstance(dtype, Hashable) and arrays.dtype_name(dtype)
    if name not in ("float32", "float64"):
        raise ValueError(f"dtype must be float32 or float64; got {dtype!r}.")
    if name == "float64" and arrays.dtype_name(arrays.widest(like)) != name:
        raise ValueError(
            f"{arrays.place(like)} has no float64. Leave dtype= out, move the data, "
            "or for JAX turn on jax_enable_x64."
        )
    return getattr(arrays.namespace(like), str(name))


def destined(
    given: Sequence[Table], backend: str | None, device: Any
) -> tuple[list[Table], Array | None]:
    """The device to work on, if the tables are not simply there; and then all of them on the host.

    They are checked, normalised and selected on the host, so that only what is needed is sent.
    """
    came_from = next((table.home for table in given if table.home is not None), None)
    held = [np.empty(0) if is_lazy(table.values) else home(table.values) for table in given]
    if backend is None and device is None and came_from is None:
        return list(given), None
    like = devices.asked(backend, device, held[0] if came_from is None else came_from)
    if all(arrays.place(x) == arrays.place(like) for x in held):
        return list(given), None
    on_host = [
        table if isinstance(x, np.ndarray) else replace(table, values=arrays.to_host(x))
        for table, x in zip(given, held, strict=True)
    ]
    return [replace(table, home=like) for table in on_host], like


def together(tables: Sequence[Table]) -> list[Table]:
    """Check that all share one library and device, and move lists there."""
    placed = [table for table in tables if not table.homeless] or list(tables)
    like = home(placed[0].values)
    for table in placed[1:]:
        here, there = arrays.place(like), arrays.place(home(table.values))
        if here != there:
            same = library(like) == library(home(table.values))
            raise (ValueError if same else TypeError)(
                f"{placed[0].label} is {here}, but {table.label} is {there}. "
                "Put all arrays in one library, on one device."
            )
    dtype = natural_dtype(*(table.values for table in placed))
    return [
        replace(t, values=arrays.to_device(t.values, like, dtype)) if t.homeless else t
        for t in tables
    ]


@arrays.compiled("runs")
def _runs(values: Array, *, runs: tuple[tuple[int, int], ...]) -> Array:
    return arrays.namespace(values).concat([values[..., a:b, :] for a, b in runs], axis=-2)


def take(values: Any, index: Any, axis: int) -> Any:
    """Rows (axis -2) or columns (axis -1) at host indices."""
    index = np.asarray(index, dtype=np.intp)
    ends = np.flatnonzero(np.diff(index) != 1) + 1
    if (
        axis == -2
        and arrays.is_array(values)
        and len(ends) < min(_FEW_RUNS, len(index) // _FEW_RUNS)
    ):
        runs = tuple((int(run[0]), int(run[-1]) + 1) for run in np.split(index, ends))
        with arrays.on_device(values):  # slices need no upload
            return _runs(values, runs=runs)
    if sparse.issparse(values):
        return values[index] if axis == -2 else values[:, index]
    with arrays.on_device(values):
        return arrays.namespace(values).take(values, arrays.indices(index, values), axis=axis)


def aligned(first: Table, second: Table) -> Table:
    """The second table, with its columns in the order of the first."""
    widths = first.values.shape[-1], second.values.shape[-1]
    order = name_order(first.names, second.names, (first.label, second.label), widths[0])
    if widths[0] != widths[1]:
        raise ValueError(
            f"{first.label} has {widths[0]} columns, but {second.label} has {widths[1]}. "
            "Both samples need the same features, as columns."
        )
    if order is None:
        return second
    return replace(second, values=take(second.values, order, -1), names=first.names)


def positions(wanted: Any, names: Sequence[Hashable], what: str = "nodes") -> list[int]:
    """Indices for names, positions or a boolean mask. A name wins over a position."""
    wanted = frames.as_pandas(wanted, what)
    if hasattr(wanted, "iloc") and wanted.ndim == 1 and wanted.dtype.kind == "b":
        wanted = labels.by_name(wanted, names, what)
    if arrays.is_array(wanted):
        wanted = arrays.to_host(wanted).tolist()
    wanted = [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else list(wanted)
    if wanted and all(isinstance(item, bool | np.bool_) for item in wanted):
        if len(wanted) != len(names):
            raise ValueError(f"A mask for {what} needs {len(names)} entries; got {len(wanted)}.")
        return np.flatnonzero(wanted).tolist()
    lookup: dict[Any, int] = {name: i for i, name in enumerate(names)}
    if all(isinstance(name, str) for name in names):
        lookup.update({i: i for i in range(len(names))})
    if unknown := [item for item in wanted if item not in lookup]:
        raise ValueError(
            f"Unknown {what}: {listing(unknown)}. Use a name or a position from 0 to "
            f"{len(names) - 1}; the features are {listing(names, 5)}."
        )
    index = [lookup[item] for item in wanted]
    if len(set(index)) < len(index):
        raise ValueError(f"{what} names a feature twice. Give each once.")
    return index
