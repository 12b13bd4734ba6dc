"""Whatever carries row or column labels, as pandas has it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._backend import arrays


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
        return pd.Series(frame.to_numpy(), name=frame.name)
    return pd.DataFrame({name: frame[name].to_numpy() for name in frame.columns})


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
