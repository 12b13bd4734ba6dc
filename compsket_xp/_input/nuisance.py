"""Covariates, strata and subjects, given as a pair of arrays or as names of columns."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy import sparse

from .._backend import arrays
from .._backend.arrays import Array, Host
from .._options import Options
from .._rows.sample import Sample
from .._validate import listing
from . import checks, frames, groups, labels, subjects, tables
from .tables import Table

LABELS = ("strata", "subjects", "clusters")
VECTORS = (*LABELS, "covariates")  # the options that have an entry for each row
FEWEST_CLUSTERS = 12  # with fewer, even a lone pair's p-value could hardly be below 0.001


def column_names(*options: Any, rows: int | None = None) -> list[Hashable]:
    """The columns that these options name; none for arrays, or for a label for each of ``rows``."""
    lists = [[option] if isinstance(option, str) else option for option in options]
    named = [x for x in lists if isinstance(x, list | tuple) and all(isinstance(n, str) for n in x)]
    return [name for names in named if len({*names}) == len(names) != rows for name in names]


def _is_pair(given: Any) -> bool:
    two = isinstance(given, list | tuple) and len(given) == 2
    return two and np.iterable(given[0]) and not isinstance(given[0], str)


def _counts(index: Any) -> bool:
    """Whether an index only counts from 0."""
    return index is not None and np.array_equal(index, np.arange(len(index)))


def beside(options: Options) -> list[Hashable]:
    """The columns of a frame that are not features."""
    names = column_names(*options.settings(*VECTORS).values())
    by = options.groupby if options.by is None else options.by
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
    if names := column_names(given, rows=sum(counts)):
        given = [named(design, names, option) for design in designs]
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


def _pairs(designs: tuple[Table, Table]) -> Host:
    n1, n2 = (design.values.shape[-2] for design in designs)
    if n1 != n2:
        raise ValueError(
            f"paired=True needs as many rows in {designs[0].label} ({n1}) as in {designs[1].label} "
            f"({n2}). If only some rows have a partner, give each pair one label in clusters=."
        )
    first, second = (design.index for design in designs)
    if first is not None and second is not None and len(first.intersection(second)):
        labels.same_rows(first, second, (designs[0].label, designs[1].label))
    return np.tile(np.arange(n1), 2)


def _clusters(given: Any, designs: tuple[Table, Table]) -> Host:
    codes = _labels(given, designs, "clusters")[0]
    counts = [len(np.unique(own)) for own in np.split(codes, [designs[0].values.shape[-2]])]
    if min(counts) < FEWEST_CLUSTERS:
        raise ValueError(
            f"There are too few clusters ({counts[0]} and {counts[1]}): clusters= needs "
            f"{FEWEST_CLUSTERS} in each sample, and dozens to find much. For a few large units, "
            "such as donors, pass the same labels as subjects=."
        )
    return codes


def own_intercepts(Z: list[Array | None], groups: Host, like: Array, n1: int) -> list[Array | None]:
    """The covariates, and then an indicator of each but the first of the ``groups`` of sample 2."""
    dummies = groups[:, None] == np.unique(groups)[1:]
    xp, joined = arrays.namespace(like), []
    for z, own in zip(Z, (np.zeros((n1, dummies.shape[1])), dummies), strict=True):
        dtype = arrays.widest(like) if z is None else tables.natural_dtype(z)
        own = arrays.to_device(own, like, dtype)
        joined.append(own if z is None else xp.concat([xp.astype(z, dtype), own], axis=-1))
    return joined


def units(options: Options, designs: tuple[Table, Table]) -> dict[str, Any]:
    """The ``strata``, ``subjects`` or ``clusters`` of an input."""
    if options.paired or options.clusters is not None:
        codes = _pairs(designs) if options.paired else _clusters(options.clusters, designs)
        return {"clusters": codes}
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
    sides = (groups.side_of(member) == side for side in (0, 1))
    return [every.iloc[rows].set_axis(own[rows]) for rows in sides]
