"""Whatever carries row or column labels, as pandas has it."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from ...backend import arrays
from ...backend.arrays import Host


def origin(x: Any) -> str:
    """The package that defines the object's class or, for a subclass, a frame's base class."""
    packages = [kind.__module__.partition(".")[0] for kind in type(x).__mro__]
    return next((name for name in packages if name in ("pandas", "xarray")), packages[0])


def _of_xarray(x: Any, label: str) -> Any:
    if hasattr(x, "data_vars"):
        return x.to_dataframe()[list(x.data_vars)]
    if not any(dim in x.coords for dim in x.dims):
        if any(coordinate.ndim for coordinate in x.coords.values()):
            raise ValueError(f"{label} has labels that are no index. Use .set_index, or .values.")
        return x.data
    if x.ndim > 2:
        raise ValueError(
            f"{label} is a labelled batch, which cannot be matched by name. Pass one matrix, or "
            "align the arrays and pass their .values."
        )
    return x.to_pandas()


def _cells(column: Any) -> Any:
    """A narwhals series' values for pandas. An Enum keeps its order, and a vector stays a cell."""
    import pandas as pd

    values = column.to_numpy()
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(values, column.dtype.categories, ordered=True)
    return list(values) if values.ndim > 1 else values


def as_pandas(x: Any, label: str) -> Any:
    """A pandas frame or series if ``x`` has labels, or is a frame's column. Else ``x`` itself."""
    if isinstance(x, np.ndarray) and x.dtype.names:
        import pandas as pd

        return pd.DataFrame(x)
    if origin(x) == "xarray":
        return _of_xarray(x, label)
    if origin(x) in ("pandas", "builtins", "scipy") or arrays.is_array(x):
        return x
    import narwhals as nw
    import pandas as pd

    frame = nw.from_native(x, pass_through=True, allow_series=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{label} is a lazy frame, with no rows yet. Call .collect() first.")
    if not isinstance(frame, nw.DataFrame | nw.Series):
        if any(hasattr(x, name) for name in ("columns", "column_names", "colnames", "coords")):
            if not hasattr(x, "to_pandas"):
                raise TypeError(f"{label} has labels that cannot be read. Pass a pandas frame.")
            return x.to_pandas()
        return x
    if nw.maybe_get_index(frame) is not None:
        return frame.to_pandas()
    # A column at a time: the libraries' own conversions would need pyarrow.
    if isinstance(frame, nw.Series):
        return pd.Series(_cells(frame), name=frame.name)
    return pd.DataFrame({name: _cells(frame[name]) for name in frame.columns})


def first_cell(column: Any) -> Any:
    """The first of a pandas column that is not missing, or None."""
    known = np.flatnonzero(column.notna())
    return column.iloc[known[0]] if len(known) else None


def _as_vector(cell: Any) -> Host | None:
    if not (isinstance(cell, list | tuple) or arrays.is_array(cell)):
        return None
    vector = arrays.to_host(cell) if arrays.is_array(cell) else np.array(cell, dtype=object)
    if vector.dtype == object and all(x is None or isinstance(x, Real) for x in vector.flat):
        vector = vector.astype(float)
    return vector if vector.ndim == 1 and vector.dtype.kind in "biuf" else None


def stacked(column: Any, label: str, way_out: str) -> Host | None:
    """A pandas column of vectors as a matrix, with NaN for a missing one. None for any other."""
    if (first := _as_vector(first_cell(column))) is None or not len(first):
        return None
    rows = np.full((len(column), len(first)), np.nan, np.result_type(first.dtype, np.float32))
    for i, cell in zip(np.flatnonzero(column.notna()), column.dropna(), strict=True):
        if (vector := _as_vector(cell)) is None or len(vector) != len(first):
            where = f"{column.index.name or 'row'} {column.index[i]}"
            raise ValueError(
                f"{label} holds vectors of {len(first)} numbers, but not at {where}. {way_out}"
            )
        rows[i] = vector
    return rows


def with_entries_at(frame: Any, place: int, rows: Host, name: Any) -> Any:
    """The frame with columns name_0, name_1 and so on, in place of that column of vectors."""
    import pandas as pd

    entries = pd.DataFrame(rows, frame.index).add_prefix(f"{name}_")
    return pd.concat([frame.iloc[:, :place], entries, frame.iloc[:, place + 1 :]], axis=1)


def with_entries(frame: Any, label: str) -> Any:
    """A pandas frame or series, with the entries of any column of vectors in its place."""
    import pandas as pd

    way_out = "Mend it, or drop that column."
    if frame.ndim == 1:
        rows = stacked(frame, label, way_out) if frame.dtype.kind == "O" else None
        return frame if rows is None else pd.DataFrame(rows, frame.index)
    for j in reversed(np.flatnonzero([kind.kind == "O" for kind in frame.dtypes]).tolist()):
        column = frame.iloc[:, j]
        if (rows := stacked(column, f"{label}: column {column.name!r}", way_out)) is not None:
            frame = with_entries_at(frame, j, rows, column.name)
    return frame


def row_labels(given: Any, frame: Any) -> Any:
    """The index of ``as_pandas(given)``, unless that was only made up on the way."""
    return frame.index if hasattr(given, "index") or origin(given) == "xarray" else None


def vector(x: Any, label: str) -> tuple[Any, Any]:
    """Labels or covariates as a pandas series or frame, and their row labels if they have any."""
    import pandas as pd

    if isinstance(x, Mapping):  # of columns, or of each row's own label
        x = pd.DataFrame(x) if any(map(np.ndim, x.values())) else pd.Series(x)
    frame = as_pandas(x, label)
    if isinstance(frame, pd.Series | pd.DataFrame):
        return frame, row_labels(x, frame)
    if np.ma.is_masked(frame):
        raise ValueError(f"{label} has masked entries. Fill them, or drop their rows.")
    values = arrays.to_host(frame) if arrays.is_array(frame) else frame
    return (pd.DataFrame if np.ndim(values) > 1 else pd.Series)(values), None
