"""Arrays, frames, sparse matrices and AnnData, reduced to values with optional names."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._notes import Note
from ..._validate import listing
from ...backend import arrays, devices
from ...backend.arrays import Array, Host
from ...backend.dispatch import library
from ...backend.shards import Shard
from ..storage import matrices, stores
from ..storage.source import Source
from . import frames, labels, times
from .frames import origin
from .labels import name_order, unique


@dataclass(frozen=True)
class Table:
    """One argument's numbers, and the labels that came with them."""

    label: str  # what messages call it
    values: Any  # an array, a CSR matrix or a ``Source``; before ``opened``, anything ``is_lazy``
    names: list[Hashable] | None = None
    index: Any = None  # pandas' row labels
    extra: Any = None  # a pandas frame of the columns that are not features
    clock: Any = None  # the rows' times, as a pandas index
    from_list: bool = False  # it came as a list, so it may join any library
    device: Array | None = None  # where values on the host came from, or are to go
    eps: float = 0.0  # the spacing of the numbers as they came, if coarser than now
    raw: bool = False  # whether it is an AnnData's .raw
    is_of_cells: bool = False  # whether it is an AnnData, or a file of sequencing counts
    notes: list[str] = field(default_factory=list)
    groups: Host | None = None  # of each row, as ``Groups.membership`` gives them

    @property
    def rows(self) -> Source:
        return Source.of(self.values)

    @property
    def like(self) -> Array:
        return matrices.like(self.values)

    @property
    def is_streamed(self) -> bool:
        return isinstance(self.values, Source) and self.values.is_streamed

    @property
    def features(self) -> list[Hashable]:
        return list(self.names or range(self.rows.width))

    def subset(self, rows: Host, **changes: Any) -> "Table":
        """The rows at these rising positions, with their labels. No numbers are copied."""
        return replace(self, **self._labels_at(rows), values=self.rows.subset(rows), **changes)

    def take(self, rows: Host, **changes: Any) -> "Table":
        """The same for positions in any order. Rows that change their order are loaded."""
        if np.all(np.diff(rows) > 0):
            return self.subset(rows, **changes)
        return replace(self, **self._labels_at(rows), values=self.rows.take(rows), **changes)

    def _labels_at(self, rows: Host) -> dict[str, Any]:
        return {
            "extra": None if self.extra is None else self.extra.iloc[rows],
            "clock": None if self.clock is None else self.clock[rows],
            "index": None if self.index is None else self.index[rows],
        }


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
            Note(
                "{label} has columns that are not numbers: {names}. Drop them, or convert them "
                "with .astype(float).",
                "Name any that are to be adjusted for in {covariates=}.",
                "Name the column of groups in {groupby=}.",
                "Name one of donors in {subjects=}.",
                label=label,
                names=listing(text),
            )
        )
    if any(kind.kind == "c" for kind in kinds):
        raise TypeError(f"{label} is complex. Pass real numbers.")
    floats = [kind for kind in set(kinds) if kind.kind == "f"]
    narrow = floats and all(getattr(kind, "itemsize", 8) <= 4 for kind in floats)
    values = frame.to_numpy(dtype=np.float32 if narrow else np.float64, na_value=np.nan)
    if vector:
        return Table(label, values[:, 0], index=index)
    return Table(label, values, list(frame.columns), index, aside)


def _from_dask_frame(frame: Any, label: str, extra: Sequence[Hashable]) -> Table:
    """The columns that are no features are few, and are computed at once."""
    aside = [name for name in unique(frame.columns, label) if name in extra]
    if not aside:
        return Table(label, frame, list(frame.columns))
    features = frame.drop(columns=aside)
    return Table(label, features, list(features.columns), extra=frame[aside].compute())


class Matrix(NamedTuple):
    """Which matrix of an AnnData is read, and the column of .var that names its features."""

    layer: str | None = None
    use_raw: bool | None = None
    gene_symbols: str | None = None

    def refuse_unless_any(self, inputs: Sequence[Any]) -> None:
        used = self.layer is not None or self.use_raw or self.gene_symbols is not None
        if used and not any(is_anndata(x) or isinstance(x, Table) for x in inputs):
            raise ValueError(Note("{layer}, {use_raw} and {gene_symbols} apply to AnnData only."))


def _in_memory(annotation: Any) -> Any:
    """``read_lazy`` leaves .obs and .var on disk."""
    return annotation.to_memory() if hasattr(annotation, "to_memory") else annotation


def _from_anndata(x: Any, label: str, matrix: Matrix) -> Table:
    layer, use_raw, symbols = matrix
    if isinstance(modalities := getattr(x, "mod", None), Mapping):
        raise TypeError(
            f"{label} is a MuData, with the modalities {listing(modalities)}. Pass one of them, "
            f"such as {label}[{next(iter(modalities), '')!r}]."
        )
    if use_raw and layer is not None:
        raise ValueError(Note("Give {layer=} or {use_raw=True}, not both."))
    if use_raw and x.raw is None:
        raise ValueError(Note("{use_raw=True} is given, but the AnnData has no .raw."))
    if layer is not None and layer not in x.layers:
        raise ValueError(f"There is no layer {layer!r}. Layers: {listing(x.layers) or 'none'}.")
    raw = layer is None and use_raw is not False and x.raw is not None
    source, where = (x.raw, f"{label}.raw") if raw else (x, label)
    values = source.X if layer is None else x.layers[layer]
    if values is None:
        layers = listing(x.layers) or "none"
        raise ValueError(Note("The AnnData has no .X. Choose a {layer=}: {names}.", names=layers))
    if symbols is not None and symbols not in source.var.columns:
        raise ValueError(
            f"{where}.var has no column {symbols!r}. It has: {listing(source.var.columns)}."
        )
    names = source.var_names if symbols is None else _in_memory(source.var)[symbols]
    way_out = Note("Make them unique, or pass {use_raw=False}." if raw else "Make them unique.")
    notes: list[str] = []
    if raw and use_raw is None and set(x.raw.var_names) != set(x.var_names):
        notes.append(
            Note(
                "{where} was read, as in scanpy: its {raw} genes rather than the {plain} of .X.",
                "Pass {use_raw=False} to keep to those.",
                where=where,
                raw=x.raw.n_vars,
                plain=x.n_vars,
            )
        )
    names, obs = unique(list(names), where, way_out), _in_memory(x.obs)
    return replace(
        unpack(values, label),
        names=names,
        index=obs.index,
        extra=obs,
        raw=raw,
        notes=notes,
        is_of_cells=True,
    )


_DEFAULT = Matrix()


def unpack(x: Any, label: str, extra: Sequence[Hashable] = (), matrix: Matrix = _DEFAULT) -> Table:
    """Read one argument. A frame's columns named in ``extra`` are not features."""
    if isinstance(x, Table):
        return x
    if is_anndata(x):
        return _from_anndata(x, label, matrix)
    if is_lazy(x):
        return _from_dask_frame(x, label, extra) if hasattr(x, "columns") else Table(label, x)
    if copied := arrays.sparse_on_host(x):
        return replace(unpack(copied[0], label), device=copied[1])
    given, x = x, frames.as_pandas(x, label)
    if origin(x) == "pandas" and hasattr(x, "iloc"):
        return _from_frame(frames.with_entries(x, label), frames.row_labels(given, x), label, extra)
    if sparse.issparse(x):
        values, from_list = sparse.csr_array(x), False
        if not values.has_canonical_format:
            values = values.copy()
            values.sum_duplicates()
    elif from_list := not arrays.is_array(x):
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
    return Table(label, values, from_list=from_list)


def unpack_in_time(
    x: Any, label: str, extra: Sequence[Hashable], matrix: Matrix, order_matters: bool
) -> Table:
    """The same with a frame's times, which may be in its index or in columns that are not named."""
    frame = x if isinstance(x, Table) or is_lazy(x) or is_anndata(x) else frames.as_pandas(x, label)
    if origin(frame) != "pandas" or getattr(frame, "ndim", 0) != 2:
        return unpack(x, label, extra, matrix)
    unique(frame.columns, label)
    possible = (
        name
        for name, kind in frame.dtypes.items()
        if name not in extra and (kind.kind not in "biuf" or times.TITLE.fullmatch(str(name)))
    )
    of_times = [name for name in possible if times.holds_times(frame[name], name)]
    table = unpack(frame, label, [*extra, *of_times], matrix)
    beside = frame[of_times]
    if frame.index.nlevels == 1 and times.holds_times(frame.index.to_series(), frame.index.name):
        beside = beside.reset_index(names=frame.index.name or "", allow_duplicates=True)
    clock = times.clock(beside, label, order_matters)
    elapsed = [name for name in of_times if frame[name].dtype.kind in "iuf" and not order_matters]
    notes = [
        f"Column {name!r} holds times, so it is no feature. To scan it, rename it."
        for name in elapsed
    ]
    return replace(table, index=frames.row_labels(x, frame), clock=clock, notes=notes)


def in_memory(x: Any) -> Any:
    """The values of a response or a covariate, which are few even if they are lazy."""
    if not is_lazy(x):
        return x
    return x.compute() if arrays.is_dask(x) else x[:]


def block_values(label: str, block: Any) -> Any:
    """One block of a lazy table, checked, as an array or a CSR matrix."""
    return unpack(block, label).values


def opened(table: Table, client: Any = None, progress: bool | None = None) -> Table:
    """The table, with a ``Source`` in place of lazy values."""
    values, convert = table.values, partial(block_values, table.label)
    if not is_lazy(values):
        return table
    store: stores.Store
    if isinstance(values, Shard):
        store = stores.Shards((values.shape[0], values.shape[1]), convert, values)
    elif arrays.is_dask(values):
        store = stores.Partitions.of(values, convert, stores.client_in_use(client))
    else:
        store = stores.File(tuple(values.shape), convert, partial(stores.slices, values), progress)
    return replace(table, values=Source.of(store))


def _dask_store(table: Table) -> stores.Partitions | None:
    store = table.rows.stores[0] if table.is_streamed else None
    return store if isinstance(store, stores.Partitions) else None


def _has_blocks_of(table: Table, backend: str | None) -> bool:
    """Whether it is a Dask array of this library's dense blocks."""
    meta = getattr(getattr(_dask_store(table), "collection", None), "_meta", None)
    return arrays.is_array(meta) and library(meta) == backend


def _block_on_host(convert: Callable[[Any], Any], block: Any) -> Any:
    block = convert(block)
    return block if sparse.issparse(block) else arrays.to_host(block)


def _with_blocks_on_host(table: Table) -> Table:
    """Only a pass shows where the blocks of a Dask array are."""
    if (store := _dask_store(table)) is None:
        return table
    store = replace(store, convert=partial(_block_on_host, store.convert))
    return replace(table, values=Source.of(store))


def destined(
    given: Sequence[Table], backend: str | None, device: Any
) -> tuple[list[Table], Array | None]:
    """The device to work on, if the tables are not simply there; and then all of them on the host.

    They are checked, normalised and selected on the host, so that only what is needed is sent.
    """
    came_from = next((table.device for table in given if table.device is not None), None)
    if backend is None and device is None and came_from is None:
        return list(given), None
    if device is None and all(_has_blocks_of(table, backend) for table in given):
        return list(given), None
    given = list(map(_with_blocks_on_host, given))
    like = devices.asked(backend, device, given[0].like if came_from is None else came_from)
    if all(arrays.place(table.like) == arrays.place(like) for table in given):
        return list(given), None
    on_host = [
        own if isinstance(own.like, np.ndarray) else replace(own, values=arrays.to_host(own.values))
        for own in given
    ]
    return [replace(table, device=like) for table in on_host], like


def same_place(labelled: Sequence[tuple[str, Array]]) -> None:
    """Refuse arrays of different libraries or devices."""
    first, like = labelled[0]
    for label, other in labelled[1:]:
        if (here := arrays.place(like)) != (there := arrays.place(other)):
            raise (ValueError if library(like) == library(other) else TypeError)(
                f"{first} is {here}, but {label} is {there}. "
                "Put all arrays in one library, on one device."
            )


def together(tables: Sequence[Table]) -> list[Table]:
    """Check that the tables in memory share one library and device, and move lists there."""
    in_memory = [table for table in tables if not table.is_streamed]
    if not (placed := [table for table in in_memory if not table.from_list] or in_memory):
        return list(tables)
    same_place([(table.label, table.like) for table in placed])
    like, dtype = placed[0].like, matrices.natural_dtype(*(table.values for table in placed))
    return [
        replace(t, values=arrays.to_device(t.values, like, dtype)) if t.from_list else t
        for t in tables
    ]


def column_order(
    names: Sequence[Any], widths: Sequence[int], called: tuple[str, str]
) -> list[int] | None:
    """Where the second's columns stand in the order of the first's; None if they are in it."""
    order = name_order(names[0], names[1], called, widths[0])
    if widths[0] != widths[1]:
        raise ValueError(
            f"{called[0]} has {widths[0]} columns, but {called[1]} has {widths[1]}. "
            "Both samples need the same features, as columns."
        )
    return order


def aligned(first: Table, second: Table) -> Table:
    """The second table, with its columns in the order of the first."""
    widths = first.rows.width, second.rows.width
    order = column_order((first.names, second.names), widths, (first.label, second.label))
    if order is None:
        return second
    return replace(second, values=second.rows.columns(order), names=first.names)


def positions(wanted: Any, names: Sequence[Hashable], what: str = "nodes") -> list[int]:
    """Indices for names, positions or a boolean mask. A name wins over a position."""
    wanted = frames.as_pandas(wanted, what)
    if hasattr(wanted, "iloc") and wanted.ndim == 1 and wanted.dtype.kind == "b":
        wanted = labels.by_name(wanted, names, what)
    if arrays.is_array(wanted):
        wanted = arrays.to_host(wanted).tolist()
    wanted = [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else list(wanted)
    wanted = [arrays.to_host(item).item() if arrays.is_array(item) else item for item in wanted]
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
