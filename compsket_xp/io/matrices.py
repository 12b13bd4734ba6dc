"""Files that hold a matrix: npy, npz, h5ad and Zarr."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._extras import require
from .._notes import Note, spelt
from .._validate import listing
from ..data.inputs import tables
from ..data.storage import stores
from . import tidy
from .dataset import COPIES, Dataset, ReadOptions, all_matches, clean, find, matches, must_fit

_Opener = Callable[[], contextlib.AbstractContextManager[Any]]
_NAME_KEYS = ("names", "features", "feature_names", "columns", "var_names", "genes")
_MOST_SHOWN = 8  # of a file's arrays, in a message
SPARSE_BYTES = 12  # for each stored entry: its value and its column
_WAY_OUT = "It can be read in pieces unless an option needs the rows."


def _blocks(opener: _Opener, columns: list[int] | None, start: int, stop: int) -> Iterator[Any]:
    with opener() as matrix:
        for block in stores.slices(matrix, start, stop):
            yield block if columns is None else block[:, columns]


def _stored_bytes(matrix: Any) -> int:
    if hasattr(matrix, "group"):  # a sparse matrix on disk
        return int(SPARSE_BYTES * matrix.group["data"].shape[0])
    if sparse.issparse(matrix):
        return int(SPARSE_BYTES * matrix.nnz)
    return int(math.prod(matrix.shape) * matrix.dtype.itemsize)


def assemble(
    label: str,
    opener: _Opener,
    names: Any,
    beside: pd.DataFrame,
    options: ReadOptions,
    on_disk: bool = True,
) -> Dataset:
    """Special columns are looked for ``beside`` the matrix first, and then in it."""
    with opener() as matrix:
        if len(matrix.shape) != 2 or 0 in matrix.shape:
            raise ValueError(
                f"{label} must hold a matrix of rows by features; its shape is {matrix.shape}."
            )
        by_rows = getattr(matrix, "format", "csr") == "csr" and not options.features_in_rows
        values, size = None, _stored_bytes(matrix)
        if not (on_disk and by_rows and options.streams(size)):
            must_fit(label, COPIES * size, _WAY_OUT)
            values = matrix.to_memory() if hasattr(matrix, "to_memory") else matrix[:]
            values = tables.unpack(values.T if options.features_in_rows else values, label).values
        count, width = (matrix if values is None else values).shape
    names = [str(j) for j in range(width)] if names is None else [clean(name) for name in names]
    if len(names) != width or (len(beside.columns) and len(beside) != count):
        raise ValueError(f"{label}: its names or labels do not fit its {count} x {width} matrix.")
    known = [*beside.columns, *names]
    extra = pd.DataFrame(index=pd.RangeIndex(1, count + 1, name="row"))
    inside = {name for name in options.special if not matches(name, beside.columns)}
    taken = {name: find(name, known, label) - len(beside.columns) for name in inside}
    ignored = all_matches([n for n in options.ignore if not matches(n, beside.columns)], names)
    for name in options.special:
        if name not in taken:
            column = beside.iloc[:, find(name, beside.columns, label)].set_axis(extra.index)
        else:
            at = [taken[name]]
            parts = _blocks(opener, at, 0, count) if values is None else [values[:, at]]
            dense = [x.toarray() if sparse.issparse(x) else x for x in parts]
            column = pd.Series(np.concatenate(dense)[:, 0], extra.index)
        extra[name] = tidy.special_column(column, name, options, label)
    kept = sorted(set(range(width)) - {*taken.values(), *ignored}) if taken or ignored else None
    features: list[Any] = names if kept is None else [names[j] for j in kept]
    others = beside.reset_index(allow_duplicates=True) if len(beside) else beside
    if values is None:
        reader = functools.partial(_blocks, opener, kept)
        return Dataset(label, features, extra, None, reader, [], others, known)
    return Dataset(
        label, features, extra, values if kept is None else values[:, kept], None, [], others, known
    )


def _memory_mapped(path: Path) -> contextlib.AbstractContextManager[Any]:
    return contextlib.nullcontext(np.load(path, mmap_mode="r", allow_pickle=False))


def read_npy(path: Path, options: ReadOptions) -> Dataset:
    opener = functools.partial(_memory_mapped, path.resolve())
    with opener() as matrix:
        if matrix.dtype.names:
            must_fit(
                path.name, COPIES * matrix.nbytes, "Save it as Parquet, which is read in pieces."
            )
            return tidy.tidy(
                pd.DataFrame(np.array(matrix)), list(matrix.dtype.names), options, path.name
            )
    return assemble(path.name, opener, None, pd.DataFrame(), options)


def _parts(label: str, held: dict[str, Any], options: ReadOptions) -> tuple[str, Any, pd.DataFrame]:
    """Among named arrays: the matrix's key, the feature names, and the vectors beside it."""
    matrices = [key for key, array in held.items() if len(array.shape) == 2]
    if options.layer is not None:
        key = matrices[find(options.layer, matrices, label, "matrix")]
    elif "X" in matrices or len(matrices) == 1:
        key = "X" if "X" in matrices else matrices[0]
    else:
        shapes = ", ".join(f"{name!r} {held[name].shape}" for name in [*held][:_MOST_SHOWN])
        choose = f"Choose one with {spelt('layer=')}."
        raise ValueError(
            f"{label} must hold one matrix, or one named X, or X1 and X2. It has: {shapes}. "
            + (choose if matrices else "Save one row an observation: pool over any tokens first.")
        )
    count = held[key].shape[options.features_in_rows]

    def vector(name: str) -> Any:
        values = np.asarray(held[name][:])
        values = values.astype(object) if values.dtype.kind == "T" else values
        return np.char.decode(values) if values.dtype.kind == "S" else values

    names = next((vector(name) for name in _NAME_KEYS if name in held), None)
    beside = (name for name in held if held[name].shape == (count,) and name not in _NAME_KEYS)
    return key, names, pd.DataFrame({name: vector(name) for name in beside})


def read_npz(path: Path, options: ReadOptions) -> Dataset:
    with zipfile.ZipFile(path) as archive:
        must_fit(
            path.name,
            COPIES * sum(item.file_size for item in archive.infolist()),
            "Save it as npy, which is read in pieces.",
        )
    with np.load(path, allow_pickle=False) as file:
        held = {"X": sparse.load_npz(path).tocsr()} if "indptr" in file else dict(file)
    return of_named_arrays(held, path.name, options)


def of_named_arrays(held: dict[str, Any], label: str, options: ReadOptions) -> Dataset:
    """A matrix with vectors beside it; or X1 and X2, each with its own."""
    if "X1" in held and "X2" in held:
        axis = int(options.features_in_rows)
        held["group"] = np.repeat(["X1", "X2"], [held["X1"].shape[axis], held["X2"].shape[axis]])
        for stem in [key[:-1] for key in held if key.endswith("1") and f"{key[:-1]}2" in held]:
            held[stem] = np.concatenate(
                [held.pop(f"{stem}1"), held.pop(f"{stem}2")], axis * (stem == "X")
            )
    key, names, beside = _parts(label, held, options)
    return assemble(
        label, lambda: contextlib.nullcontext(held[key]), names, beside, options, on_disk=False
    )


def _store(path: Path) -> contextlib.AbstractContextManager[Any]:
    if path.is_dir():
        return contextlib.nullcontext(require("zarr", "files").open(path, mode="r"))
    return require("h5py", "files").File(path, "r")


@contextlib.contextmanager
def _element(path: Path, key: str | None) -> Iterator[Any]:
    with _store(path) as store:
        element = store if key is None else store[key]
        dense = hasattr(element, "shape")
        yield element if dense else require("anndata.io", "files").sparse_dataset(element)


def feature_names(var: pd.DataFrame, options: ReadOptions, label: str) -> list[str]:
    """The index, or the column asked for wherever that is filled."""
    if options.gene_symbols is None:
        return list(var.index)
    symbols = var.iloc[
        :, find(options.gene_symbols, list(var.columns), label, "feature annotation")
    ]
    return [clean(symbol) or own for own, symbol in symbols.items()]


def _matrix_key(store: Any, options: ReadOptions, label: str) -> str:
    layers, has_raw = list(store["layers"]) if "layers" in store else [], "raw/X" in store
    if options.layer is not None:
        if options.use_raw:
            raise ValueError(Note("Give {layer=} or {use_raw=True}, not both."))
        return f"layers/{layers[find(options.layer, layers, label, 'layer')]}"
    key = "raw/X" if options.use_raw or (has_raw and options.use_raw is None) else "X"
    if key not in store:
        raise ValueError(
            f"{label} has no {key}. Its layers, for {spelt('layer=')}: {listing(layers) or 'none'}."
        )
    return key


def read_store(path: Path, options: ReadOptions) -> Dataset:
    """AnnData as h5ad or Zarr, a Zarr array, or a Zarr group laid out like an npz file."""
    key: str | None = None
    names: Any = None
    notes, beside = [], pd.DataFrame()
    with _store(path) as store:
        if not hasattr(store, "shape") and "obs" in store:
            if options.features_in_rows:
                raise ValueError(
                    Note("AnnData has its features in columns. Leave {features_in_rows} out.")
                )
            if hasattr(store["obs"], "shape") or "encoding-type" not in store["obs"].attrs:
                raise ValueError(
                    f"{path.name} is in the layout of anndata before 0.7. Bring it up to date in "
                    f"Python: anndata.read_h5ad({str(path)!r}).write_h5ad('new.h5ad')."
                )
            read_elem = require("anndata.io", "files").read_elem
            key, beside = _matrix_key(store, options, path.name), read_elem(store["obs"])
            var = read_elem(store["var"])
            own = read_elem(store["raw/var"]) if key == "raw/X" else var
            names = feature_names(own, options, path.name)
            raw = f"read the {len(own)} genes of .raw.X, as scanpy does"
            plain = f"{spelt('use_raw=False')} reads the {len(var)} of .X"
            notes = [f"{raw}; {plain}"] if key == "raw/X" else []
        elif not hasattr(store, "shape"):
            held = {name: store[name] for name in store if hasattr(store[name], "shape")}
            key, names, beside = _parts(path.name, held, options)
    data = assemble(
        path.name, functools.partial(_element, path.resolve(), key), names, beside, options
    )
    return data.noting(*notes)
