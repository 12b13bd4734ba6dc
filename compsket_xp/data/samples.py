"""The groups of rows that a question compares, with their names, contrasts and units."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._notes import clash, refuse_doubts, spelt
from ..backend.arrays import Array, DType, Host
from .checks import TooFewRows
from .columns import OK, set_aside_note
from .counts.draws import Draws
from .counts.reads import Reads
from .group import Group, bytes_to_load, loaded
from .memory import FACTORS, Allowance, Room
from .modifier import Modifier
from .resolution import Extent
from .units import Units

_LOADING_COPIES = 2  # of a stream's rows: its blocks, and the matrix of them all


class Selection(NamedTuple):
    """The features that were chosen, before any was set aside for not varying."""

    groups: Sequence[Group]
    columns: Host


@dataclass(frozen=True, kw_only=True)
class Samples:
    """Reading fills the first two sets of fields, and screening the third."""

    # The rows. All groups have the same columns.
    groups: Sequence[Group]
    responses: Sequence[Group] = ()  # in a single test: one for each group
    units: Units = field(default_factory=Units)
    modifier: Modifier | None = None  # then the groups are its categories or ranges
    times: Host | None = None  # for a modifier: what puts the rows of all groups in one series
    clock: Any = None  # for one series: the user's own time of each row, as a pandas index
    subgroups: Host | None = None  # if group 2 is several, each with its own intercept: their codes
    subgroups_are_covariates: bool = False  # their indicators are among the groups' covariates

    # What they are called, and what is to be done with them.
    names: list[Hashable]  # of all features
    response_names: list[Hashable] | None = None
    has_one_response: bool = False  # whether y came as vectors
    labels: tuple[Any, ...] = ("sample 1", "sample 2")  # of the groups, in results
    called: Sequence[str] = ("X1", "X2")  # the groups and then the responses, in errors
    is_raw: bool = False  # whether an AnnData's .raw was read
    is_of_cells: bool = False  # whether they came as an AnnData, or as a file of counts
    question: str  # the public function's name
    transform: str | None = None
    is_default: bool = True  # whether a fault of the rows is mended or refused, and not warned of
    mixes_rows: bool = False  # whether rows will be dealt to the groups anew
    destination: Array | None = None  # stands for the device to which rows on the host are to go
    asked_dtype: Any = None
    memory_limit: int | None = None
    progress: bool | None = None
    settings: dict[str, Any] = field(default_factory=dict)  # for the result
    notes: list[str] = field(default_factory=list)  # warnings
    remarks: list[str] = field(default_factory=list)  # on remedies, to be printed with the result

    # What is known once they have been screened.
    allowance: Allowance = field(default_factory=Allowance)
    dtype: DType = None  # of the results
    work_dtype: DType = None  # to start computing in
    extents: Sequence[Extent] = ()  # of each group before any transform, and then of each response
    columns: Host = field(default_factory=lambda: np.zeros(0, int))  # the features in play
    nodes: Host = field(default_factory=lambda: np.zeros(0, int))  # asked for, in play or not
    status: Host = field(default_factory=lambda: np.zeros(0, int))  # of every feature
    selection: Selection | None = None
    constraints: Host | None = None  # (p, c), in the data's units, if they need not be looked for
    reads: Reads | None = None  # if the rows are sequencing counts, normalised or not
    draws: Draws | None = None  # if the counts are thinned: the groups are one of these
    digest: bytes = b""  # of the rows as they were given, if shuffles are to be saved or shared
    unprepared: "Samples | None" = None  # once `cells.prepared` has made these: what it was given

    @property
    def like(self) -> Array:
        return self.groups[0].like

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(group.count for group in self.groups)

    @property
    def width(self) -> int:
        return self.groups[0].width

    @property
    def center(self) -> bool:
        return self.groups[0].center

    @property
    def has_rows(self) -> bool:
        """False for `Moments`."""
        return self.groups[0].has_rows

    @property
    def is_streamed(self) -> bool:
        return any(group.rows.is_streamed for group in self.groups)

    @property
    def is_wide(self) -> bool:
        """Whether the rows are plainly too few for the exact sketch."""
        return self.width > sum(self.counts) - len(self.groups) * self.center - 1

    @property
    def is_along_number(self) -> bool:
        return self.modifier is not None and self.modifier.values is not None

    @property
    def is_scaled_apart(self) -> bool:
        """Whether each group that is compared is divided by scales of its own."""
        return bool(self.transform) and self.units.subjects is None and not self.is_along_number

    @cached_property
    def contrasts(self) -> Host:
        """(comparisons, groups): the groups' weights in each score.

        They set two groups against each other, or each of several against all others, or they
        follow the shapes that are sought along a number.
        """
        each = np.eye(len(self.labels))
        if self.modifier is not None and self.modifier.values is not None:
            return self.modifier.shapes()
        if self.modifier is not None and self.modifier.ranks is not None:
            return np.vstack([each, self.modifier.ranks])
        return each[:1] if len(each) == 2 else each

    @property
    def trends(self) -> Host | None:
        """The contrasts, unless they only set each group against all others."""
        is_ordered = self.modifier is not None and self.modifier.ranks is not None
        return self.contrasts if self.is_along_number or is_ordered else None

    @property
    def described(self) -> dict[str, Any]:
        """What every result's settings say of the data."""
        return self.settings | {
            "groups": [str(label) for label in self.labels],
            "rows": [own.count for own in (self.draws or self).groups],
            "features": len(self.columns),
        }

    def refuse_doubts(self, notes: Iterable[str]) -> None:
        """A method that the user named is obeyed, and the doubts then stay warnings."""
        if self.is_default:
            refuse_doubts(notes)

    def require_rows(self, option: str) -> None:
        if not self.has_rows:
            raise needs_rows(option)

    def noting(self, notes: Iterable[str]) -> "Samples":
        return replace(self, notes=[*self.notes, *notes])

    def at(self, kept: Sequence[Host]) -> "Samples":
        """The rows that these masks keep, one for each group."""
        index, modifier = list(map(np.flatnonzero, kept)), self.modifier
        if modifier is not None and modifier.values is not None:
            modifier = replace(modifier, values=list(map(np.compress, kept, modifier.values)))
        return replace(
            self,
            groups=list(map(Group.subset, self.groups, index)),
            responses=list(map(Group.subset, self.responses, index)),
            units=self.units.at(kept),
            modifier=modifier,
            times=None if self.times is None else self.times[np.concatenate(kept)],
            subgroups=None if self.subgroups is None else self.subgroups[kept[-1]],
        )

    def keep(self, index: Host) -> "Samples":
        """These of the columns that are in play."""
        if len(index) == len(self.columns):
            return self
        groups = [own.columns(index) for own in self.groups]
        return replace(
            self,
            groups=groups if self.draws else self.room.loaded_if_small(groups),
            columns=self.columns[index],
            constraints=None if self.constraints is None else self.constraints[index],
            extents=[(low[..., index], high[..., index]) for low, high in self.extents],
        )

    def status_with(self, status: Host) -> Host:
        """Every feature's status, given that of the columns in play."""
        updated = self.status.copy()
        updated[self.columns] = status
        return updated

    def require_two(self, status: Host) -> None:
        if np.sum(status == OK) < 2:
            notes = set_aside_note(self.status_with(status), self.names)
            raise TooFewRows(
                "A scan needs at least two features that vary in both samples. " + "".join(notes)
            )

    def set_aside(self, status: Host) -> "Samples":
        """Without the columns in play whose status is not OK."""
        self.require_two(status)
        return replace(self, status=self.status_with(status)).keep(np.flatnonzero(status == OK))

    def nodes_in_play(self) -> tuple[Host, Host]:
        """Which of the nodes are in play, and where those stand among the columns."""
        in_play = np.bincount(self.columns, minlength=len(self.names))[self.nodes] > 0
        if not in_play.any():
            notes = set_aside_note(self.status, self.names)
            raise ValueError("None of the nodes asked for can be tested. " + "".join(notes))
        return in_play, np.searchsorted(self.columns, self.nodes[in_play])

    def by_node(self, values: Host) -> Host:
        """From an entry for each node in play to one for each node, with NaN for the others."""
        placed = np.full((*values.shape[:-1], len(self.nodes)), np.nan)
        placed[..., self.nodes_in_play()[0]] = values
        return placed

    @cached_property
    def room(self) -> Room:
        before = () if self.unprepared is None else self.unprepared.groups
        return Room(
            self.allowance, self.question, self.groups, self.width, [*self.responses, *before]
        )

    @property
    def holder(self) -> str | None:
        """In words, what takes the rows in any order or many times, and so has to hold them."""
        of_options = (
            "Shuffling" if self.mixes_rows else "Ranking" if self.transform == "rank" else None
        )
        return FACTORS[self.question].holder or of_options

    def loaded(self, holder: str, copies: float = 0) -> "Samples":
        """With all rows in memory, and room for so many more dense `copies`; or a refusal."""
        dense = sum(replace(own.rows, is_sparse=False).nbytes for own in self.groups)
        to_load = bytes_to_load(self.groups) if self.is_streamed else 0
        self.room.require(_LOADING_COPIES * to_load + copies * dense, holder)
        return replace(self, groups=loaded(self.groups)) if self.is_streamed else self


def needs_rows(option: str) -> ValueError:
    reason = "{option} needs the rows themselves, but Moments keep only their sums"
    return clash(reason, "pass the rows themselves", option=spelt(option))
