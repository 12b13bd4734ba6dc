"""Choosing the reader for a file."""

import traceback
from pathlib import Path

from .._notes import Note
from .._validate import listing
from . import (
    codes,
    duplicates,
    foreign,
    matrices,
    parquet,
    summaries,
    tensors,
    tenx,
    text,
    workbook,
)
from .dataset import Dataset, ReadOptions

_READERS = {
    ".xlsx": workbook.read,
    ".xlsm": workbook.read,
    ".parquet": parquet.read,
    ".pq": parquet.read,
    ".npy": matrices.read_npy,
    ".npz": matrices.read_npz,
    ".safetensors": tensors.read_safetensors,
    ".pt": tensors.read_torch,
    ".pth": tensors.read_torch,
    ".h5ad": matrices.read_store,
    ".h5": tenx.read_h5,
    ".zarr": matrices.read_store,
}
_OF_SEVERAL = matrices.read_store, matrices.read_npz, tensors.read_safetensors, tensors.read_torch
_PACKAGE, _FIRST_BYTES = Path(__file__).parent.parent, 512


def _is_zarr(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))


def read(path: Path, options: ReadOptions) -> Dataset:
    if not path.exists():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    if not path.is_dir() and not path.is_file():
        raise ValueError(
            f"{path} is a pipe or a device, which cannot be read twice. Save it to a file."
        )
    reader = matrices.read_store if path.is_dir() else _READERS.get(path.suffix.lower(), text.read)
    if path.name.endswith((".mtx", ".mtx.gz")):
        raise ValueError(f"{path.name} is one part of a 10x matrix. Give its folder.")
    reader = tenx.read_folder if tenx.is_folder(path) else reader
    if reader is not matrices.read_store and options.use_raw:
        raise ValueError(Note("{use_raw=True} applies to AnnData files only."))
    if reader not in _OF_SEVERAL and options.layer:
        raise ValueError(Note("{layer=} applies to AnnData, and to files of several matrices."))
    if path.is_dir() and reader is matrices.read_store and not _is_zarr(path):
        held = listing(sorted(own.name for own in path.iterdir())) or "nothing"
        raise ValueError(
            f"{path.name} is a folder, but no 10x folder or Zarr store. It holds {held}. "
            "Give the file, or the folder inside it, that has the data."
        )
    try:
        data = summaries.without_total_features(reader(path, options), options)
        data = codes.declared(data, options)  # before any are added up
        return duplicates.resolved(data, options.duplicates)
    except (MemoryError, ImportError, PermissionError):
        raise
    except Exception as error:  # each format's library has its own ways to report damage
        raised_in = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
        ours = isinstance(error, ValueError | TypeError) and raised_in.is_relative_to(_PACKAGE)
        if ours and (path.name in str(error) or any(isinstance(x, Note) for x in error.args)):
            raise
        if path.is_file():
            with path.open("rb") as file:
                foreign.refuse(path, file.read(_FIRST_BYTES))
        kind = f"a {path.suffix.lstrip('.') or 'text'} file"
        kind = "a 10x folder" if tenx.is_folder(path) else "a Zarr store" if path.is_dir() else kind
        why = "it is damaged, cut short, or of another kind. Copy it again, or save it anew."
        why += " A zip archive must hold one file alone." * (path.suffix.lower() == ".zip")
        raise ValueError(
            f"{path.name} could not be read as {kind}: {error if ours else why}"
        ) from error
