"""The command line's reader, for Python. pandas and the readers are imported on the first call."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .._arguments import public
from .._extras import require
from .._validate import choice, flag
from ..backend.arrays import Host
from ..data.inputs import times
from ..data.inputs.grouping import Groups

if TYPE_CHECKING:
    from .dataset import Dataset

Names = str | Sequence[str]
_LOG = logging.getLogger("compsket_xp")


def _listed(given: Any) -> tuple[str, ...]:
    one = isinstance(given, str) or not np.iterable(given)
    return () if given is None else tuple(map(str, [given] if one else given))


def _index(data: "Dataset") -> Any:
    """The rows' times or names, if the file has any."""
    import pandas as pd

    from . import tidy

    if (clock := times.clock(data.others, data.label)) is not None:
        return clock
    for title, cells in data.ids:
        if title not in data.extra and (
            title == "" or tidy.names_rows(title) or not cells[0].isdigit()
        ):
            whole = all(cell.isdecimal() and cell == str(int(cell)) for cell in cells)
            name = None if tidy.is_unnamed(title) else title
            return pd.Index([*map(int, cells)] if whole else cells, name=name)
    return pd.RangeIndex(len(data.extra))


def _table(data: "Dataset", rows: Host, notes: list[str]) -> Any:
    import pandas as pd

    values, index = data.values[rows], _index(data)[rows]
    beside = data.extra.iloc[rows].set_axis(index)
    if sparse.issparse(values):
        obs, var = beside.set_axis(index.astype(str)), pd.DataFrame(index=data.names)
        return require("anndata", "files").AnnData(values, obs, var, uns={"notes": notes})
    frame = pd.DataFrame(values, index, data.names)
    for place, (name, column) in enumerate(beside.items()):
        frame.insert(place, name, column.array)
    frame.attrs["notes"] = notes
    return frame


@public
def read(
    path: str | os.PathLike[str],
    labels: Names = (),
    *,
    covariates: Names = (),
    sample_sheet: str | os.PathLike[str] | None = None,
    features_in_rows: bool = False,
    ignore: Names = (),
    keep: Names = (),
    missing: Any = (),
    drop_missing: bool = False,
    drop_missing_features: bool = False,
    gene_symbols: str | None = None,
    duplicates: str | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
) -> Any:
    """Read a file as the command line does, into a table that any scan takes.

    It finds the header, the separator and the decimal mark, and leaves out identifiers and totals.
    Each such step is logged under "compsket_xp", and kept in ``.attrs["notes"]`` or
    ``.uns["notes"]``. Whatever is ambiguous is an error that says what to pass.

    Parameters
    ----------
    path
        CSV, TSV, xlsx, Parquet, GCT, a GEO series matrix, featureCounts, 10x, h5ad, Zarr, npy, npz,
        safetensors or pt. The whole file is loaded.
    labels
        The columns that are read as text, such as groups and donors. The first may have a group
        that is called "NA".
    covariates
        Other columns that are no features, such as age, a date or a response.
    sample_sheet
        A file that describes the samples, in which those columns are looked for too.
    features_in_rows
        Whether the file has one row a feature, as tables of expression have.
    ignore, keep
        The features or columns to leave out; those that only look like identifiers or totals.
    missing
        Further marks of a missing value, such as -99.
    drop_missing, drop_missing_features
        Drop the rows, or the features, that have missing values.
    gene_symbols
        The annotation that names the features.
    duplicates
        For features of one name: "number" them, keep the "first", or take their "sum".
    header
        Whether a first row of numbers names the columns, where the file does not show it.
    delimiter, decimal, encoding, sheet
        Of a text file or a workbook. By default they are detected.
    layer, use_raw
        The matrix to read, of an AnnData or of a file with several.

    Returns
    -------
    pandas.DataFrame, or AnnData if the file is sparse
        One row an observation: the labels and covariates, and then the features. The index has the
        rows' names or times, so that a paired scan can check them.

    Raises
    ------
    ValueError, OSError, MemoryError
        If the file is ambiguous or damaged, is not there, or does not fit in memory.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "plants.csv"
    >>> _ = path.write_text("site;height;mass\\nhill;1,5;20,25\\ndale;1,75;31,5\\ndale;2,5;18\\n")
    >>> read(path, "site")
       site  height   mass
    0  hill    1.50  20.25
    1  dale    1.75  31.50
    2  dale    2.50  18.00
    """
    given = locals()
    from . import loading
    from .dataset import ReadOptions
    from .duplicates import WAYS

    choice("duplicates", duplicates, (None, *WAYS))
    choice("decimal", decimal, (None, ".", ","))
    lists = "labels covariates ignore keep missing".split()
    switches = "features_in_rows drop_missing drop_missing_features".split()
    others = "gene_symbols duplicates delimiter decimal encoding sheet layer use_raw".split()
    own: dict[str, Any] = {name: _listed(given[name]) for name in lists}
    own |= {name: flag(name, given[name]) for name in switches}
    own["header"] = None if header is None else flag("header", header)
    options = ReadOptions(**own, **{name: given[name] for name in others})
    sheet_path = None if sample_sheet is None else Path(sample_sheet).expanduser()
    (data,), (eligible,), notes = loading.files([Path(path).expanduser()], sheet_path, options)
    if group := next(iter(options.labels), None):
        known = Groups.from_labels(data.extra[group]).codes >= 0
        data = replace(data, extra=data.extra.assign(**{group: data.extra[group].where(known)}))
    (data,), (member,), said = loading.checked([data], [np.where(eligible, 0, -1)], options, group)
    for note in said + notes:
        _LOG.warning("note: %s", note)
    return _table(data, np.flatnonzero(member >= 0), said + notes)
