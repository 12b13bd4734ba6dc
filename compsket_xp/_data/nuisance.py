"""Covariates, strata and subjects, given as a pair of arrays or as names of columns."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy import sparse

from .._backend import arrays
from .._backend.arrays import Array, Host
from .._options import Options
from .._validate import listing
from . import checks, subjects, tables
from .sample import Sample
from .tables import Table


def column_names(*options: Any) -> list[Hashable]:
    """The columns that these options name; none for an option given as arrays."""
    lists = [[option] if isinstance(option, str) else option for option in options]
    named = [x for x in lists if isinstance(x, list | tuple) and all(isinstance(n, str) for n in x)]
    return [name for names in named for name in names]


def beside(options: Options) -> list[Hashable]:
    """The columns of a frame that are not features."""
    return column_names(options.covariates, options.strata, options.subjects)


def named(table: Table, names: list[Hashable], option: str) -> Any:
    have = [] if table.extra is None else table.extra.columns
    if missing := [name for name in names if name not in have]:
        raise ValueError(
            f"{option} names {listing(missing)}, but {table.label} has no such column. "
            "Name a column of a frame or of .obs, or pass one array for each sample."
        )
    return table.extra[names]


def _check_rows(count: int, design: Table, option: str) -> None:
    if count != design.values.shape[-2]:
        raise ValueError(
            f"{option} has {count} rows for {design.label}, which has {design.values.shape[-2]}."
        )


def _host_frames(parts: Any, designs: tuple[Table, Table], option: str) -> Any:
    """Both samples' columns in one pandas frame."""
    import pandas as pd

    frames = []
    for part, design in zip(parts, designs, strict=True):
        if tables.origin(part) == "pandas":
            tables.same_rows(design, Table(option, part, index=part.index))
        part = arrays.to_host(part) if arrays.is_array(part) else tables.as_pandas(part)
        frame = pd.DataFrame(part.rename(0) if isinstance(part, pd.Series) else part)
        _check_rows(len(frame), design, option)
        frames.append(frame.reset_index(drop=True))
    both = pd.concat(frames, ignore_index=True)
    if both.shape[1] > min(frame.shape[1] for frame in frames):
        raise ValueError(f"{option} must have the same columns in both samples.")
    if both.isna().to_numpy().any():
        gaps = both.columns[both.isna().any()]
        raise ValueError(f"{option} has missing values (NaN) in {listing(gaps)}. Drop those rows.")
    return both


def covariates(given: Any, designs: tuple[Table, Table]) -> list[Array | None]:
    """Each sample's nuisance columns on its device. Text and categories become dummies."""
    if given is None or (isinstance(given, list | tuple) and not given):
        return [None, None]
    if names := column_names(given):
        given = [named(design, names, "covariates") for design in designs]
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise TypeError("covariates must be a pair (Z1, Z2), one for each sample, or column names.")
    like = tables.home(designs[0].values)
    given = [z.toarray() if sparse.issparse(z) else z for z in given]
    on_host = not all(
        arrays.is_array(z) and (not isinstance(z, np.ndarray) or z.dtype.kind in "biufc")
        for z in given
    )
    if on_host:
        import pandas as pd

        both = pd.get_dummies(_host_frames(given, designs, "covariates").infer_objects())
        given = np.split(tables.unpack(both, "covariates").values, [designs[0].values.shape[-2]])
    placed = []
    for part, design in zip(given, designs, strict=True):
        z = tables.unpack(part, "covariates").values
        if isinstance(z, np.ndarray) and not isinstance(like, np.ndarray):
            narrow = arrays.is_narrow(z.dtype)
            z = arrays.to_device(
                z, like, arrays.namespace(like).float32 if narrow else arrays.widest(like)
            )
        tables.together([design, Table("covariates", z)])
        z = z[:, None] if z.ndim == 1 else z
        _check_rows(z.shape[-2], design, "covariates")
        if z.ndim > 2 and tuple(z.shape[:-2]) != tuple(design.values.shape[:-2]):
            raise ValueError(f"Batched covariates need the batch shape of {design.label}.")
        checks.finite(Sample(z).extent(), f"covariates for {design.label}", None)
        placed.append(z)
    return placed


def _labels(given: Any, designs: tuple[Table, Table], option: str) -> tuple[Host, list[Any]]:
    """A code for each row of both samples, and the label that each code stands for."""
    counts = [design.values.shape[-2] for design in designs]
    if isinstance(given, str):
        given = [named(design, [given], option) for design in designs]
    elif not (isinstance(given, list | tuple) and len(given) == 2 and np.iterable(given[0])):
        labels = arrays.to_host(given) if arrays.is_array(given) else np.asarray(given)
        if labels.shape[:1] != (sum(counts),):
            raise ValueError(
                f"{option} must be a pair of label vectors, one vector of {sum(counts)} labels "
                "(sample 1 first), or a column name."
            )
        given = np.split(labels, [counts[0]])
    both = _host_frames(given, designs, option)
    codes = np.asarray(both.groupby(list(both.columns), observed=True, sort=False).ngroup())
    return codes, both.iloc[np.unique(codes, return_index=True)[1], 0].tolist()


def units(options: Options, designs: tuple[Table, Table]) -> dict[str, Any]:
    """The ``strata`` and ``subjects`` of a problem."""
    strata = None if options.strata is None else _labels(options.strata, designs, "strata")[0]
    if options.subjects is None:
        return {"strata": strata}
    codes, names = _labels(options.subjects, designs, "subjects")
    return {"subjects": subjects.of(codes, names, designs[0].values.shape[-2], strata)}


def in_sample_order(given: Any, member: Host, table: Table, option: str) -> Any:
    """One vector for all rows of a table that ``member`` splits, as a pair. Else as it was."""
    if given is None or column_names(given) or len(given) != len(member) or len(member) == 2:
        return given
    if tables.origin(given) == "pandas":
        tables.same_rows(table, Table(option, given, index=given.index))
        return [given.iloc[member == side] for side in (0, 1)]
    given = arrays.to_host(given) if arrays.is_array(given) else np.asarray(given)
    return [given[member == side] for side in (0, 1)]
