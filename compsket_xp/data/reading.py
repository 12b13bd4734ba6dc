"""From the arguments of a call to its `Samples`. No later code looks at those arguments."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._notes import Note, spelt
from ..backend import arrays, devices
from ..backend.arrays import Host
from . import series
from .group import Group
from .inputs import batches, designs, grouping, tables, times, vectors
from .inputs.tables import Matrix, Table
from .inspection import donors
from .memory import FACTORS
from .modifier import Modifier
from .moments import Moments, aligned_summary
from .samples import Samples, needs_rows
from .units import NamedUnits, rows_of_codes

# Indicators of the subgroups of group 2 cost n g^2 multiplications. Beyond this many, each is
# centred by its own mean, which gives the same fit.
_CHEAP_INDICATORS = 2**27
_INDICATOR_BYTES = 200  # for each entry: six float64 arrays hold it, in a quarter of the memory


class Place(NamedTuple):
    """Where and how the work is done. None of it changes a result beyond rounding."""

    backend: str | None = None
    device: Any = None
    dtype: Any = None
    memory_limit: Any = None  # in bytes, once the arguments have been checked
    progress: bool | None = None
    client: Any = None


class Grouping(NamedTuple):
    """Which rows of one table are compared with which."""

    groupby: Any = None
    groups: Any = None
    reference: Any = None
    among: Host | None = None  # a mask of the rows that may be taken


_TWO_TABLES = Grouping()


@dataclass(frozen=True)
class Reader:
    """How a question reads its rows. The last three fields are as in `Samples`."""

    question: str
    units: NamedUnits = field(default_factory=NamedUnits)
    covariates: Any = None
    matrix: Matrix = field(default_factory=Matrix)
    place: Place = field(default_factory=Place)
    center: bool = True
    transform: str | None = None
    is_default: bool = True
    mixes_rows: bool = False

    def two_groups(
        self, X1: Any, X2: Any, split: Grouping = _TWO_TABLES, may_be_batch: bool = False
    ) -> Samples:
        """From two tables, from two `Moments`, or from one table that is `split`."""
        if isinstance(X1, Moments) or isinstance(X2, Moments):
            return self._of_moments(X1, X2, split)
        if (X2 is None) == (split.groupby is None):
            raise TypeError(Note("Pass two samples, or one together with {groupby=}."))
        if X2 is None:
            whole = self.table(
                X1, "X1", {"groupby": split.groupby}, self._stays_in_shards(X1), may_be_batch
            )
            return self._placed([whole], partial(self._of_labels, split))
        if split.groups is not None or split.reference is not None:
            raise ValueError(Note("{groups=} and {reference=} go with {groupby=}."))
        in_shards = self._stays_in_shards(X1, X2)
        both = [
            self.table(x, label, {}, in_shards, may_be_batch)
            for label, x in {"X1": X1, "X2": X2}.items()
        ]
        return self._placed(both, lambda *pair: self.of_tables(pair))

    def along_modifier(self, X: Any, by: Any, kind: str | None, any_shape: bool) -> Samples:
        """From one table, with a group for each category or range of `by`."""
        whole = self.table(X, "X", {"by": by}, self._stays_in_shards(X))
        return self._placed([whole], partial(self._of_modifier, by, kind, any_shape))

    def regressions(self, X1: Any, X2: Any, y1: Any, y2: Any) -> Samples:
        given = [X1, X2, y1, y2]
        if any(isinstance(x, Moments) for x in given):
            raise TypeError("A single test needs the rows themselves. Moments serve the scan.")
        if batches.is_stream(y1) or batches.is_stream(y2):
            raise TypeError(
                "Each response must be one array, so that it stays paired with the rows. Join the "
                "batches first, as in X, y = map(torch.cat, zip(*loader))."
            )
        self.matrix.refuse_unless_any(given)
        X1, X2, y1, y2 = designs.with_columns_read(*given, beside=self._beside({}))
        has_loader = batches.is_stream(X1) or batches.is_stream(X2)
        each = [self._design(X1, "X1", "y1"), self._design(X2, "X2", "y2")]
        each += [self._response(y1, "y1", has_loader), self._response(y2, "y2", has_loader)]
        return self._placed(each, self._of_regressions)

    def table(
        self,
        x: Any,
        label: str,
        labelling: Mapping[str, Any],
        in_shards: bool = False,
        may_be_batch: bool = False,
    ) -> Table:
        """One table of features. `labelling` has the options that label its rows, such as `by`."""
        if isinstance(x, Moments):
            raise needs_rows(self.question)

        def unpack(rows: Any) -> Table:
            self.matrix.refuse_unless_any([rows])
            if shard := in_shards and arrays.shard(rows):
                return Table(label, shard)
            is_in_order = "time" in labelling and labelling["time"] is None
            return tables.unpack_in_time(
                rows, label, self._beside(labelling), self.matrix, is_in_order
            )

        if batches.is_batches(x):
            return batches.matrix(
                self._joined(x, label, unpack, list(map(spelt, labelling))), least=2
            )
        batches.refuse_dataset(x, label)
        found = batches.matrix(unpack(x), least=2, may_be_batch=may_be_batch)
        return tables.opened(found, self.place.client, self.place.progress)

    def _stays_in_shards(self, *given: Any) -> bool:
        are_sharded = all(arrays.is_array(x) and arrays.shard(x) for x in given)
        return are_sharded and self.place.backend is None and self.place.device is None

    @property
    def _vectors(self) -> dict[str, Any]:
        """The options that have an entry for each row."""
        units = self.units
        subjects = units.subjects if "subjects" in units.kinds else None
        return {
            "strata": units.strata,
            "subjects": subjects,
            "clusters": units.clusters,
            "covariates": self.covariates,
        }

    def _beside(self, labelling: Mapping[str, Any]) -> list[Hashable]:
        """The columns of a frame that are no features, whether they are named or passed."""
        given = (x if grouping.is_name(x) else getattr(x, "name", None) for x in labelling.values())
        return [name for name in given if name is not None] + vectors.column_names(
            *self._vectors.values()
        )

    def _joined(
        self, x: Any, label: str, unpack: Callable[[Any], Table], others: list[str]
    ) -> Table:
        """A loader's rows. `others` are the arguments that go by their order."""
        named = {name for name, value in self._vectors.items() if value is not None}
        ordered = [*others, *map(spelt, sorted(named | self.units.kinds))]
        if ordered and batches.is_shuffled(x):
            raise ValueError(
                f"{label} gives its rows in a random order, so {ordered[0]} cannot be paired with "
                "them. Make the DataLoader with shuffle=False."
            )
        return batches.joined(x, label, unpack, self.place.memory_limit)

    def _design(self, x: Any, label: str, response: str) -> Table:
        unpack = partial(tables.unpack, label=label, extra=self._beside({}), matrix=self.matrix)
        if batches.is_stream(x):
            return self._joined(x, label, unpack, [response])
        found = unpack(x)
        found = batches.matrix(found) if tables.is_lazy(found.values) else found
        return tables.opened(found, self.place.client, self.place.progress)

    def _response(self, y: Any, label: str, has_loader: bool) -> Table:
        """A loader's library is not the user's choice, so a response on the host follows it."""
        found = tables.unpack(tables.in_memory(y), label, self._beside({}), self.matrix)
        follows = has_loader and isinstance(found.values, np.ndarray)
        return replace(found, from_list=True) if follows else found

    def _placed(self, given: Sequence[Table], build: Callable[..., Samples]) -> Samples:
        """`build` the samples of these tables, once those are in one library and on one device."""
        given, destination = tables.destined(given, self.place.backend, self.place.device)
        with arrays.on_device(given[0].like):
            samples = build(*tables.together(given))
        notes = list(dict.fromkeys(note for table in given for note in table.notes))
        is_raw = any(table.raw for table in given)
        return replace(samples, notes=notes + samples.notes, is_raw=is_raw, destination=destination)

    def samples(self, groups: Sequence[Group], **more: Any) -> Samples:
        return Samples(
            groups=groups,
            question=self.question,
            transform=self.transform,
            is_default=self.is_default,
            mixes_rows=self.mixes_rows,
            asked_dtype=self.place.dtype,
            memory_limit=self.place.memory_limit,
            progress=self.place.progress,
            settings={"covariates": self.covariates is not None},
            **more,
        )

    def of_tables(
        self,
        each: Sequence[Table],
        responses: Sequence[Table] = (),
        by_group: Mapping[str, Any] | None = None,
        labelling: Any = None,
        **more: Any,
    ) -> Samples:
        """With a table for each group. `by_group` has any vectors that were split among them
        by the `labelling` of one table's rows.
        """
        each = [each[0], *(tables.aligned(each[0], other) for other in each[1:])]
        given = self._vectors | dict(by_group or {})
        are_harmless = self._has_harmless_runs(each, labelling)
        Z, subgroups = vectors.covariates(given.pop("covariates"), each), each[-1].groups
        if self.center and subgroups is not None and np.ptp(subgroups):
            more["subgroups"] = codes = np.unique(subgroups, return_inverse=True)[1]
            if self._takes_indicators(codes):
                Z = vectors.with_indicators(Z, codes, each[0].like, each[0].rows.count)
                more["subgroups_are_covariates"] = True
        units = vectors.units(each, self.units.paired, "modifier" in more, **given)

        def groups_of(own: Sequence[Table]) -> list[Group]:
            return [Group(t.rows, self.center, z, t.eps) for t, z in zip(own, Z, strict=False)]

        samples = self.samples(
            groups_of(each),
            responses=groups_of(responses),
            units=replace(units, serial=self.units.serial, has_harmless_runs=are_harmless),
            names=each[0].features,
            called=[table.label for table in (*each, *responses)],
            is_of_cells=each[0].is_of_cells,
            **more,
        )
        if samples.times is not None:
            return series.in_time_order(
                samples, np.split(samples.times, np.cumsum(samples.counts)[:-1])
            )
        return series.in_time_order(
            samples, [series.times_of(own.clock, own.index) for own in each]
        )

    def _has_harmless_runs(self, each: Sequence[Table], labelling: Any) -> bool:
        if self.units.kinds or not self.is_default or self.units.subjects is False:
            return self.units.subjects is False
        return donors.are_shared(
            each, self._beside({"groupby": labelling}), can_compare=self.question != "sources"
        )

    def _takes_indicators(self, codes: Host) -> bool:
        """Whatever deals out rows or clusters needs the subgroups as their covariates."""
        if self.mixes_rows or self.units.kinds - {"serial"}:
            return True
        entries, limit = len(codes) * int(codes.max()), self.place.memory_limit or math.inf
        return bool(
            entries * codes.max() <= _CHEAP_INDICATORS and _INDICATOR_BYTES * entries <= limit
        )

    def _of_regressions(self, X1: Table, X2: Table, y1: Table, y2: Table) -> Samples:
        first, second = designs.as_columns(X1, y1), designs.as_columns(X2, y2)
        are_vectors = first.values.ndim > y1.values.ndim and second.values.ndim > y2.values.ndim
        responses = [first, tables.aligned(first, second)]
        return self.of_tables(
            [X1, X2], responses, response_names=first.names, has_one_response=are_vectors
        )

    def _of_labels(self, split: Grouping, whole: Table) -> Samples:
        column = grouping.column(whole, split.groupby)
        every = grouping.Groups.from_labels(column, split.groups, split.reference)
        group, reference = every.one(split.groups, split.reference)
        are_named = split.groups is not None and reference is not grouping.REST
        notes = every.notes + every.unlabelled(split.groupby, are_named)
        member = every.membership(group, reference)
        member = member if split.among is None else np.where(split.among, member, -1)
        sides = [np.flatnonzero(grouping.side_of(member) == side) for side in (0, 1)]
        titles = every.title(group), every.title(reference)
        each = [
            whole.subset(rows, label=f"group {title!r}", groups=member[rows])
            for rows, title in zip(sides, titles, strict=True)
        ]
        by_group = vectors.by_group(self._vectors, whole, sides, may_be_pairs=True)
        return self.of_tables(
            each, by_group=by_group, labelling=split.groupby, labels=titles, notes=notes
        )

    def _of_modifier(self, by: Any, kind: str | None, any_shape: bool, whole: Table) -> Samples:
        column = grouping.column(whole, by, "by")
        column = column if kind == "category" else times.parsed(column, "by")
        modifier, codes, notes = Modifier.from_column(column, kind, by, any_shape)
        parts = rows_of_codes(codes)[-len(modifier.labels) :]  # -1 marks the rows left out
        clock = series.times_of(column, whole.clock, whole.index)
        order = (
            np.arange(len(codes)) if clock is None else np.argsort(np.argsort(clock, kind="stable"))
        )
        return self.of_tables(
            [whole.subset(rows) for rows in parts],
            by_group=vectors.by_group(self._vectors, whole, parts, may_be_pairs=False),
            labels=tuple(modifier.labels),
            labelling=by,
            modifier=modifier,
            times=order[np.concatenate(parts)],
            notes=notes,
        )

    def _of_moments(self, X1: Any, X2: Any, split: Grouping) -> Samples:
        on_rows = self._vectors | {"transform": self.transform}
        for option in [*self.units.kinds, *(name for name, x in on_rows.items() if x is not None)]:
            raise needs_rows(option)
        if FACTORS[self.question].holder:
            raise needs_rows(self.question)
        if not (isinstance(X1, Moments) and isinstance(X2, Moments)) or split.groupby is not None:
            raise TypeError("Pass two Moments, one for each sample: Moments().update(rows).")
        self.matrix.refuse_unless_any([])
        first, second = X1._filled(), X2._filled()
        like = devices.asked(self.place.backend, self.place.device, first.origin)
        if like is not first.origin:
            first, second = first.moved(like), second.moved(like)
        second = aligned_summary((first, second), [X1.names, X2.names], ("X1", "X2"))
        return self.samples(
            [Group.of_summary(summary, self.center) for summary in (first, second)],
            names=list(X1.names or range(first.width)),
            notes=list(dict.fromkeys([*X1._notes, *X2._notes])),
        )
