"""Cell Ranger's output: a folder with matrix.mtx, or an h5 file. Both have one row a gene."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import io, sparse

from .._extras import require
from . import duplicates, matrices
from .dataset import COPIES, Dataset, ReadOptions, clean, must_fit

_EXPRESSION = "Gene Expression"
_WAY_OUT = "Filter the cells first, or save it as h5ad, which is read in pieces."


def _member(folder: Path, *stems: str) -> Path | None:
    """GEO puts a sample's name before each file's."""
    paths = [p for stem in stems for end in ("", ".gz") for p in folder.glob(f"*{stem}{end}")]
    if len(paths) > 1 and len({p.name.removesuffix(".gz") for p in paths}) > 1:
        raise ValueError(
            f"{folder.name} holds several {stems[0]}. Give each sample its own folder."
        )
    return paths[0] if paths else None


def is_folder(path: Path) -> bool:
    stems = "matrix.mtx", "barcodes.tsv", "features.tsv", "genes.tsv"
    return path.is_dir() and any(any(path.glob(f"*{stem}*")) for stem in stems)


def _dataset(
    label: str, matrix: Any, var: pd.DataFrame, barcodes: Any, options: ReadOptions
) -> Dataset:
    if matrix.shape != (len(var), len(barcodes)):
        raise ValueError(
            f"{label}: its matrix is {matrix.shape}, but it names {len(var)} features and "
            f"{len(barcodes)} barcodes. Its files may come from different runs."
        )
    rows, notes = sparse.csr_array(matrix.T), ["read as 10x counts"]
    if "type" in var and 0 < (genes := (var["type"] == _EXPRESSION).to_numpy()).sum() < len(var):
        notes.append(f"left out {np.sum(~genes)} features that are not {_EXPRESSION}")
        rows, var = rows[:, genes], var[genes]
    named = matrices.feature_names(
        var.set_index("symbol" if "symbol" in var else "id", drop=False), options, label
    )
    cells = pd.DataFrame(index=pd.Index(barcodes))
    options = replace(options, features_in_rows=False)
    data = matrices.assemble(
        label, lambda: contextlib.nullcontext(rows), named, cells, options, on_disk=False
    )
    data = data.noting(*notes)
    return data if options.duplicates else duplicates.resolved(data, "number")  # symbols do repeat


def read_folder(path: Path, options: ReadOptions) -> Dataset:
    wanted = [("matrix.mtx",), ("features.tsv", "genes.tsv"), ("barcodes.tsv",)]
    files = [file for stems in wanted if (file := _member(path, *stems))]
    if lacking := [stems[0] for stems in wanted if not _member(path, *stems)]:
        raise ValueError(
            f"{path.name} is a 10x folder that lacks {' and '.join(lacking)}. Copy it whole."
        )
    must_fit(path.name, COPIES * matrices.SPARSE_BYTES * io.mminfo(files[0])[2], _WAY_OUT)
    var, barcodes = (
        pd.read_csv(file, sep="\t", header=None, dtype=str, keep_default_na=False)
        for file in files[1:]
    )
    var = var.rename(columns=dict(enumerate(("id", "symbol", "type"))))
    return _dataset(path.name, io.mmread(files[0]), var, barcodes[0], options)


def read_h5(path: Path, options: ReadOptions) -> Dataset:
    """Version 3 has one group, "matrix"; version 2 has one for each genome."""
    with require("h5py", "files").File(path, "r") as file:
        if "obs" in file:
            return matrices.read_store(path, options)
        groups = [
            group for group in file.values() if hasattr(group, "keys") and "barcodes" in group
        ]
        if len(groups) != 1:
            raise ValueError(
                f"{path.name} holds {len(groups)} 10x matrices, not one. Save one as h5ad."
            )
        (group,) = groups
        must_fit(path.name, COPIES * matrices.SPARSE_BYTES * len(group["data"]), _WAY_OUT)
        parts = tuple(group[name][:] for name in ("data", "indices", "indptr"))
        keys = {"id": "features/id", "symbol": "features/name", "type": "features/feature_type"}
        keys = keys if "features" in group else {"id": "genes", "symbol": "gene_names"}
        var = pd.DataFrame(
            {k: [*map(clean, group[key][:])] for k, key in keys.items() if key in group}
        )
        matrix = sparse.csc_array(parts, shape=tuple(group["shape"][:]))
        matrix.check_format()
        return _dataset(
            path.name, matrix, var, [clean(code) for code in group["barcodes"][:]], options
        )
