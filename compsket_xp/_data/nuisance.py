"""Covariates, strata and subjects, given as a pair of arrays or as names of columns."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy import sparse

from .._backend import arrays
from .._backend.arrays import Array, Host
from .._options import Options
from .._validate import listing
from . import checks, frames, groups, labels, subjects, tables
from .sample import Sample
from .tables import Table

VECTORS = ("strata", "subjects", "covariates")  # the options that have an entry for each row


def column_names(*options: Any, rows: int | None = None) -> list[Hashable]:
    """The columns that these options name; none for arrays, or for a label for each of ``rows``."""
    lists = [[option] if isinstance(option, str) else option for option in options]
    named = [x for x in lists if isinstance(x, list | tuple) and all(isinstance(n, str) for n in x)]
    return [name for names in named if len(names) != rows for name in names]


def _is_pair(given: Any) -> bool:
    two = isinstance(given, list | tuple) and len(given) == 2
    return two and np.iterable(given[0]) and not isinstance(given[0], str)


def _counts(index: Any) -> bool:
    """Whether an index only counts from 0."""
    return index is not None and np.array_equal(index, np.arange(len(index)))


def beside(options: Options) -> list[Hashable]:
    """The columns of a frame that are not features."""
    single = [x for x in (options.strata, options.subjects) if isinstance(x, str)]
    names, by = column_names(options.covariates, *single), options.groupby
    if groups.is_name(by):
        return [by, *names]
    # A frame's own column of labels is no feature, whether it is named or passed.
    return [by.name, *names] if isinstance(getattr(by, "name", None), str) else names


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

    each = []
    for part, design in zip(parts, designs, strict=True):
        part, index = frames.vector(part, option)
        _check_rows(len(part), design, option)
        labels.same_rows(design.index, index, (design.label, option))
        each.append(pd.DataFrame(part.rename(0) if part.ndim == 1 else part).reset_index(drop=True))
    both = pd.concat(each, ignore_index=True)
    if both.shape[1] > min(frame.shape[1] for frame in each):
        raise ValueError(f"{option} must have the same columns in both samples.")
    real = labels.MAY_BE_REAL if option == "covariates" else ()  # there it is only one more dummy
    text = both.select_dtypes(exclude="number").items()
    gaps = {*both.columns[both.isna().any()]}
    gaps |= {name for name, column in text if np.any(labels.coded(column, real)[0] < 0)}
    if gaps:
        raise ValueError(
            f"{option} has missing values (NaN, or spelt so) in {listing(gaps)}. Drop those rows."
        )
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
    if designs[0].home is not None:
        given = [arrays.to_host(z) if arrays.is_array(z) else z for z in given]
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
    elif not _is_pair(given):
        every, index = frames.vector(given, option)
        if len(every) != sum(counts):
            raise ValueError(
                f"{option} must be a pair of label vectors, one vector of {sum(counts)} labels "
                "(sample 1 first), or a column name."
            )
        if designs[0].index is not None and designs[1].index is not None and not _counts(index):
            labels.same_rows(designs[0].index.append(designs[1].index), index, ("X", option))
        given = np.split(every.to_numpy(), [counts[0]])
    both = _host_frames(given, designs, option)
    each = [labels.coded(column) for _, column in both.items()]
    codes = labels.coded(np.ravel_multi_index([c for c, _ in each], [len(n) for _, n in each]))[0]
    return codes, both.iloc[np.unique(codes, return_index=True)[1], 0].tolist()


def units(options: Options, designs: tuple[Table, Table]) -> dict[str, Any]:
    """The ``strata`` and ``subjects`` of a problem."""
    strata = None if options.strata is None else _labels(options.strata, designs, "strata")[0]
    if options.subjects is None:
        return {"strata": strata}
    codes, names = _labels(options.subjects, designs, "subjects")
    return {"subjects": subjects.from_codes(codes, names, designs[0].values.shape[-2], strata)}


def in_sample_order(given: Any, member: Host, table: Table, option: str) -> Any:
    """One vector for all rows of a table that ``member`` splits, as a pair. Else as it was."""
    if given is None or column_names(given, rows=len(member)) or _is_pair(given):
        return given
    if isinstance(given, list | tuple) and not given:
        return None
    every, index = frames.vector(given.toarray() if sparse.issparse(given) else given, option)
    _check_rows(len(every), table, option)
    labels.same_rows(table.index, index, (table.label, option))
    own = every.index if table.index is None else table.index
    return [every.iloc[member == side].set_axis(own[member == side]) for side in (0, 1)]
