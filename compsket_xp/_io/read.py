"""Choosing the reader for a file."""

from pathlib import Path

from . import duplicates, matrices, parquet, tenx, text, workbook
from .dataset import Dataset, ReadOptions

_READERS = {
    ".xlsx": workbook.read,
    ".xlsm": workbook.read,
    ".parquet": parquet.read,
    ".pq": parquet.read,
    ".npy": matrices.read_npy,
    ".npz": matrices.read_npz,
    ".h5ad": matrices.read_store,
    ".h5": tenx.read_h5,
    ".zarr": matrices.read_store,
}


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
    if reader is not matrices.read_store and (options.layer or options.use_raw):
        raise ValueError("--layer and --use-raw apply to AnnData files only.")
    try:
        return duplicates.resolved(reader(path, options), options.duplicates)
    except (MemoryError, ImportError, PermissionError):
        raise
    except Exception as error:  # each format's library has its own ways to report damage
        if isinstance(error, ValueError | TypeError) and (
            path.name in str(error) or "--" in str(error)
        ):
            raise
        kind = f"a {path.suffix.lstrip('.') or 'text'} file"
        kind = "a 10x folder" if tenx.is_folder(path) else "a Zarr store" if path.is_dir() else kind
        raise ValueError(f"{path.name} could not be read as {kind}: {error}") from error
