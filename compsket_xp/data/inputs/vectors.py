"""Reading the options that have an entry for each row: covariates, strata, subjects, clusters."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..._notes import Note
from ..._validate import listing
from ...backend import arrays
from ...backend.arrays import Array, Host
from .. import checks
from ..group import Group
from ..storage import matrices
from ..units import Parts, Units
from . import frames, labels, tables
from .tables import Table

FEWEST_CLUSTERS = 12  # with fewer, even a lone pair's p-value could hardly be below 0.001
SMALL_UNITS = (
    "In place of {subjects}, pass the same labels as {clusters=}.",
    "If row i of one sample goes with row i of the other, pass {paired=True}.",
)


class PerSample(list[Any]):
    """One vector or frame for each sample, made by splitting one for a whole table."""


def column_names(*options: Any, rows: int | None = None) -> list[Hashable]:
    """The columns that these options name; none for arrays, or for a label for each of ``rows``."""
    lists = [[option] if isinstance(option, str) else option for option in options]
    named = [x for x in lists if isinstance(x, list | tuple) and all(isinstance(n, str) for n in x)]
    return [name for names in named if len({*names}) == len(names) != rows for name in names]


def _is_per_sample(given: Any) -> bool:
    if isinstance(given, PerSample):
        return True
    two = isinstance(given, list | tuple) and len(given) == 2
    return two and np.iterable(given[0]) and not isinstance(given[0], str)


def _counts_from_zero(index: Any) -> bool:
    return index is not None and np.array_equal(index, np.arange(len(index)))


def _named(table: Table, names: list[Hashable], option: str) -> Any:
    have = [] if table.extra is None else table.extra.columns
    if missing := [name for name in names if name not in have]:
        raise ValueError(
            f"{option} names {listing(missing)}, but {table.label} has no such column. "
            "Name a column of a frame or of .obs, or pass one array for each sample."
        )
    return table.extra[names]


def _check_rows(count: int, table: Table, option: str) -> None:
    if count != table.rows.count:
        raise ValueError(
            f"{option} has {count} rows for {table.label}, which has {table.rows.count}."
        )


def _counts(groups: Sequence[Table]) -> list[int]:
    return [table.rows.count for table in groups]


def _by_sample(values: Any, groups: Sequence[Table]) -> list[Any]:
    return np.split(values, np.cumsum(_counts(groups))[:-1])


def _one_frame(parts: Any, groups: Sequence[Table], option: str) -> Any:
    """All samples' columns in one pandas frame."""
    import pandas as pd

    each = []
    for part, table in zip(parts, groups, strict=True):
        part, index = frames.vector(part, option)
        _check_rows(len(part), table, option)
        labels.same_rows(table.index, index, (table.label, option))
        each.append(pd.DataFrame(part.rename(0) if part.ndim == 1 else part).reset_index(drop=True))
    frame = pd.concat(each, ignore_index=True)
    if frame.shape[1] > min(own.shape[1] for own in each):
        raise ValueError(f"{option} must have the same columns in both samples.")
    real = labels.MAY_BE_REAL if option == "covariates" else ()  # there it is only one more dummy
    text = frame.select_dtypes(exclude="number").items()
    gaps = {*frame.columns[frame.isna().any()]}
    gaps |= {name for name, column in text if np.any(labels.coded(column, real)[0] < 0)}
    if gaps:
        raise ValueError(
            f"{option} has missing values (NaN, or spelt so) in {listing(gaps)}. Drop those rows."
        )
    return frame


def _is_numeric_array(z: Any) -> bool:
    return arrays.is_array(z) and (not isinstance(z, np.ndarray) or z.dtype.kind in "biufc")


def covariates(given: Any, groups: Sequence[Table]) -> list[Array | None]:
    """Each sample's (..., n, k) covariates, beside its rows. Text and categories become dummies."""
    if given is None or (isinstance(given, list | tuple) and not given):
        return [None] * len(groups)
    if names := column_names(given):
        given = [_named(table, names, "covariates") for table in groups]
    if not isinstance(given, list | tuple) or len(given) != len(groups):
        raise TypeError("covariates must be a pair (Z1, Z2), one for each sample, or column names.")
    given = [z.toarray() if sparse.issparse(z) else tables.in_memory(z) for z in given]
    if groups[0].device is not None or groups[0].is_streamed:
        given = [arrays.to_host(z) if arrays.is_array(z) else z for z in given]
    if not all(map(_is_numeric_array, given)):
        import pandas as pd

        dummies = pd.get_dummies(_one_frame(given, groups, "covariates").infer_objects())
        given = _by_sample(tables.unpack(dummies, "covariates").values, groups)
    placed = []
    for part, table in zip(given, groups, strict=True):
        z = tables.unpack(part, "covariates").values
        if isinstance(z, np.ndarray) and not isinstance(table.like, np.ndarray):
            z = arrays.to_device(z, table.like, matrices.dtype_on(table.like, z.dtype))
        tables.same_place([(table.label, table.like), ("covariates", z)])
        z = z[:, None] if z.ndim == 1 else z
        _check_rows(z.shape[-2], table, "covariates")
        if z.ndim > 2 and tuple(z.shape[:-2]) != table.rows.batch:
            raise ValueError(f"Batched covariates need the batch shape of {table.label}.")
        checks.finite(Group.of(z).extent(), f"covariates for {table.label}", None)
        placed.append(z)
    return placed


def with_indicators(Z: Sequence[Array], codes: Host, like: Array, n1: int) -> list[Array | None]:
    """Both samples' covariates, then an indicator of each but the first group of sample 2."""
    dummies = codes[:, None] == np.unique(codes)[1:]
    xp, joined = arrays.namespace(like), []
    for z, own in zip(Z, (np.zeros((n1, dummies.shape[1])), dummies), strict=True):
        dtype = arrays.widest(like) if z is None else matrices.natural_dtype(z)
        own = arrays.to_device(own, like, dtype)
        joined.append(own if z is None else xp.concat([xp.astype(z, dtype), own], axis=-1))
    return joined


def _labels(given: Any, groups: Sequence[Table], option: str) -> tuple[Host, list[Any]]:
    """A code for each row of all samples, and the label that each code stands for."""
    total = sum(_counts(groups))
    if names := column_names(given, rows=total):
        given = [_named(table, names, option) for table in groups]
    elif not _is_per_sample(given):
        every, index = frames.vector(given, option)
        if len(every) != total:
            raise ValueError(
                f"{option} must be a pair of label vectors, one vector of {total} labels "
                "(sample 1 first), or a column name."
            )
        first, second = (table.index for table in groups)
        if first is not None and second is not None and not _counts_from_zero(index):
            labels.same_rows(first.append(second), index, ("X", option))
        given = _by_sample(every.to_numpy(), groups)
    frame = _one_frame(given, groups, option)
    each = [labels.coded(column) for _, column in frame.items()]
    codes = labels.coded(np.ravel_multi_index([c for c, _ in each], [len(n) for _, n in each]))[0]
    return codes, frame.iloc[np.unique(codes, return_index=True)[1], 0].tolist()


def _pairs(first: Table, second: Table) -> Host:
    n1, n2 = _counts([first, second])
    if n1 != n2:
        raise ValueError(
            Note(
                "{paired=True} needs as many rows in {first} ({n1}) as in {second} ({n2}).",
                "If only some rows have a partner, give each pair one label in {clusters=}.",
                first=first.label,
                second=second.label,
                n1=n1,
                n2=n2,
            )
        )
    labelled = first.index is not None and second.index is not None
    if labelled and len(first.index.intersection(second.index)):
        labels.same_rows(first.index, second.index, (first.label, second.label))
    return np.tile(np.arange(n1), 2)


def _refuse_few_clusters(codes: Host, groups: Sequence[Table], of_modifier: bool) -> None:
    each = [codes] if of_modifier else _by_sample(codes, groups)
    if min(counts := [len(np.unique(own)) for own in each]) < FEWEST_CLUSTERS:
        raise ValueError(
            Note(
                "There are too few clusters ({counts}): {clusters=} needs {fewest}{where}, and "
                "dozens to find much.",
                "For a few large units, such as donors, pass the same labels as {subjects=}.",
                counts=" and ".join(map(str, counts)),
                fewest=FEWEST_CLUSTERS,
                where="" if of_modifier else " in each sample",
            )
        )


def _check_strata(codes: Host, names: Sequence[Any], units: Parts, strata: Host, kind: str) -> None:
    """Whole units are relabelled, so each must lie in one stratum."""
    if units.paired:
        raise ValueError(
            f"Each {kind} is compared with itself, so strata add nothing. Leave them out."
        )
    first = np.unique(codes, return_index=True)[1]
    if len(split := np.unique(codes[strata != strata[first][codes]])):
        raise ValueError(
            Note(
                "Whole {kind}s are relabelled, so each must lie in one stratum; {names} do not.",
                "Use {covariates=} for what varies within a {kind}.",
                kind=kind,
                names=listing(names[i] for i in split),
            )
        )


def _check_subjects(subjects: Parts, names: Sequence[Any], of_modifier: bool) -> None:
    both, alone = (
        np.unique(subjects.codes[own]) for own in (subjects.spanning, ~subjects.spanning)
    )
    if len(both) and len(alone) and not of_modifier:
        odd, where = (both, "both groups") if len(both) < len(alone) else (alone, "one group only")
        raise ValueError(
            "Subjects must each lie in one group, or all have rows in both. "
            f"{listing(names[i] for i in odd)} have rows in {where}, unlike the other "
            f"{len(names) - len(odd)}. Drop or rename them."
        )
    if any(all(len(rows) == 1 for rows in parts) for parts in subjects.parts):
        raise ValueError(
            Note(
                "Every subject of a group has one row, which leaves nothing within subjects to "
                "compare.",
                *SMALL_UNITS,
                "If no two rows share a subject, leave {subjects} out.",
            )
        )


def units(
    groups: Sequence[Table],
    paired: bool | None,
    of_modifier: bool,
    *,
    strata: Any,
    subjects: Any,
    clusters: Any,
) -> Units:
    """From the options as they were given."""
    strata = None if strata is None else _labels(strata, groups, "strata")[0]
    if subjects is not None:
        codes, names = _labels(subjects, groups, "subjects")
        parts = Parts.from_codes(codes, _counts(groups), strata)
        _check_subjects(parts, names, of_modifier)
        if strata is not None:
            _check_strata(codes, names, parts, strata, "subject")
        return Units(subjects=replace(parts, names=names), paired=paired)

    if paired:
        kind, codes, names = "pair", _pairs(*groups), []
    elif clusters is not None:
        kind, (codes, names) = "cluster", _labels(clusters, groups, "clusters")
        _refuse_few_clusters(codes, groups, of_modifier)
    else:
        return Units(strata=strata, paired=paired)
    if strata is not None:
        _check_strata(codes, names, Parts.from_codes(codes, _counts(groups), strata), strata, kind)
    return Units(clusters=codes, strata=strata, paired=paired)


def by_group(
    options: Mapping[str, Any], table: Table, groups: Sequence[Host], may_be_pairs: bool
) -> dict[str, Any]:
    """Each option that has one vector for the whole table, split into these groups of rows."""
    split: dict[str, Any] = {}
    for option, given in options.items():
        if given is None or column_names(given, rows=table.rows.count):
            continue
        if _is_per_sample(given) and may_be_pairs:
            continue
        if isinstance(given, list | tuple) and not given:
            split[option] = None
            continue
        every, index = frames.vector(given.toarray() if sparse.issparse(given) else given, option)
        _check_rows(len(every), table, option)
        labels.same_rows(table.index, index, (table.label, option))
        own = every.index if table.index is None else table.index
        split[option] = PerSample(every.iloc[rows].set_axis(own[rows]) for rows in groups)
    return split
