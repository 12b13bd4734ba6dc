"""The first pass over the rows. It checks their numbers, normalises them and selects features."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._notes import Note, obeyed
from ..backend import arrays
from ..backend.arrays import full_precision
from . import checks, digests, gross_values, resolution, selection, series, transforms
from .checks import TooFewRows
from .counts import reads, thinned
from .group import Group, summarised
from .inputs import tables
from .inspection import values
from .memory import FACTORS, SMALLEST_BLOCK, Allowance, Room
from .resolution import Extent
from .samples import Samples
from .selection import Features
from .storage import matrices
from .storage.matrices import CHUNK
from .storage.stores import Store
from .storage.summary import STRETCH, Detail, Request

_EXCERPT_ROWS = 512, 4096  # of a stream, at least and at most; between them, one block's worth
_EVERY_FEATURE = Features()


def screened(
    samples: Samples,
    features: Features = _EVERY_FEATURE,
    *,
    needs_digest: bool = False,
    takes_any_size: bool = False,
) -> Samples:
    """The samples as they are to be tested, and on their device.

    What their values call for has been done, or else they are refused. Only a method that begins by
    scaling each feature `takes_any_size` of values.
    """
    if features.counts and samples.units.serial == "innovations":
        raise ValueError(Note("Counts have no innovations.", "Pass {serial=True} instead."))
    if features.counts or features.log_normalize:
        samples.require_rows("counts" if features.counts else "log_normalize")

    with full_precision(samples.like):
        found = _first_pass(samples, features, needs_digest)
        if (remedy := values.remedy(samples, features, found)) is not None:
            del found
            found = _first_pass(*remedy, needs_digest)
        found.refuse_doubts(found.notes)
        found = on_device(with_dtypes(found, takes_any_size))
    if holder := FACTORS[found.question].holder:
        found.room.require(found.room.planned(found.work_dtype), holder)
    elif not (isinstance(found.like, np.ndarray) or found.is_wide):
        found.room.height_of_fit(np.dtype("float32"))  # before the inspection can fill a card
    with full_precision(found.like):
        return found if found.draws is None else thinned.draw(found, 0)


def _first_pass(samples: Samples, features: Features, needs_digest: bool) -> Samples:
    asked = None if features.nodes is None else tables.positions(features.nodes, samples.names)
    if asked == []:
        raise ValueError("nodes is empty. Leave it out to scan every feature.")
    given = samples = with_allowance(samples, features.top)
    raw = groups = list(samples.groups)
    if samples.has_rows:
        raw, groups = _surveyed(samples, features, *_normalised(samples, features))
    extents = _checked(samples, [*raw, *samples.responses])
    # A pass for variances leaves out the covariates, which go with the rows from here on.
    raw, groups = (
        _with_covariates(own, given) if features.filters else own for own in (raw, groups)
    )

    samples = replace(
        samples, groups=raw, extents=extents, settings=samples.settings | features.settings
    )
    if needs_digest:
        digest = digests.of_rows(raw, samples.responses, samples.room.block_height())
        samples = replace(samples, digest=digest.digest())
    if samples.has_rows and not samples.responses:
        samples = _with_reads(samples, features)

    thinning = thinned.Thinning.of(samples) if features.counts else None
    extents = [own.extent() for own in groups] + extents[len(groups) :]
    samples = selection.selected(
        replace(samples, groups=groups, extents=extents), features, asked, thinning
    )
    del raw, groups
    samples = samples.noting(gross_values.doubts(samples))
    if thinning is not None:
        draws = thinning.draws(samples.columns, features.seed)
        samples = replace(samples, groups=list(map(_plain, samples.groups)), draws=draws)
    elif samples.has_rows:
        samples = _ready(samples, features)
    if samples.units.serial == "innovations":
        samples = series.of_innovations(samples)
    return samples if samples.responses else selection.without_constants(samples, thinning)


def with_allowance(samples: Samples, top: int | None = None) -> Samples:
    """With the memory that the call may take where the rows are now."""
    is_in_memory = samples.has_rows and not samples.is_streamed
    room = replace(samples.room, width=min(samples.width, top or samples.width))
    need = room.planned(np.dtype(float)) if is_in_memory else math.inf
    return replace(samples, allowance=Allowance.on(samples.like, samples.memory_limit, need))


def _with_covariates(groups: Sequence[Group], given: Samples) -> list[Group]:
    each = zip(groups, given.groups, strict=True)
    return [replace(own, covariates=other.covariates) for own, other in each]


def _in_blocks(groups: Sequence[Group], room: Room) -> list[Group]:
    """The groups in memory if they are small, and else in blocks that keep within the room."""
    height = room.block_height()
    most = height and max(height * room.width // groups[0].width, SMALLEST_BLOCK)
    return room.loaded_if_small([replace(own, rows=replace(own.rows, most=most)) for own in groups])


def _normalised(samples: Samples, features: Features) -> tuple[list[Group], list[Group]]:
    """The groups as they were given, and as they are after any logarithms.

    The logarithms of counts that are to be thinned serve only to choose the genes.
    """
    for group, label in zip(samples.groups, samples.called, strict=False):
        if group.rows.is_counted:
            checks.two_rows(group.count, label, samples.center)
    room = replace(samples.room, width=min(samples.width, features.top or samples.width))
    raw = _in_blocks(samples.groups, room)
    if features.counts:
        raw = list(replace(samples, groups=raw).loaded("Thinning the counts").groups)
    if not (features.counts or features.log_normalize):
        return raw, raw
    logarithms = list(map(transforms.log_normalized, raw))
    return raw, logarithms if features.counts else _in_blocks(logarithms, room)


def _surveyed(
    samples: Samples, features: Features, raw: list[Group], groups: list[Group]
) -> tuple[list[Group], list[Group]]:
    """The raw groups and the normalised ones, with their summaries from one pass."""
    if features.filters:
        wanted = [replace(group, covariates=None) for group in groups]
        requests = [_request(samples, group, Detail.SPREAD) for group in groups]
    else:
        wanted = groups
        requests = [_request(samples, group, _detail(samples, group)) for group in groups]
    if raw is not groups:
        wanted = wanted + raw
        requests += [_request(samples, group, Detail.RANGE) for group in raw]
    found = summarised(wanted, requests)
    return found[-len(raw) :], found[: len(raw)]


def _detail(samples: Samples, group: Group) -> Detail:
    """A stream gives its products at once, if the fit is going to be of these very rows."""
    has_subgroups = samples.subgroups is not None and not samples.subgroups_are_covariates
    is_centred_later = samples.units.subjects or samples.modifier or has_subgroups
    if not group.rows.is_streamed or is_centred_later or samples.holder:
        return Detail.RANGE
    are_counted = all(own.rows.is_counted for own in samples.groups)
    return Detail.RANGE if are_counted and group.width > sum(samples.counts) else Detail.PRODUCTS


def _request(samples: Samples, group: Group, detail: Detail) -> Request:
    """What a pass is to find of a group. That of a stream keeps some rows, to be examined."""
    if not group.rows.is_streamed:
        return Request(detail)
    most = int(np.clip(CHUNK // group.width, *_EXCERPT_ROWS))
    most = min(most, group.rows.most or most) * 2 // max(len(samples.groups), 2)
    excerpt = max(most, STRETCH) if len(group.rows.segments) == 1 else 0
    if detail < Detail.PRODUCTS:
        return Request(detail, excerpt=excerpt)

    # Workers use their own processors, and only their sums go to the device.
    is_remote = any(isinstance(own, Store) and own.has_workers for own in group.rows.stores)
    device = None if is_remote or group.rows.sent else samples.destination
    like, asked = (
        group.like if samples.destination is None else samples.destination,
        samples.asked_dtype,
    )
    name = None if asked is None else arrays.dtype_name(matrices.requested_dtype(asked, like))
    allowance = Allowance.on(like, samples.memory_limit)
    replace(samples.room, allowance=allowance, width=group.width).height_of_fit(
        np.dtype(name or float)
    )
    return Request(detail, excerpt=excerpt, dtype=name, device=device)


def _checked(samples: Samples, groups: Sequence[Group]) -> list[Extent]:
    """Refuse too few rows, values that are not finite, and groups in different places."""
    extents = []
    for i, (group, label) in enumerate(zip(groups, samples.called, strict=False)):
        checks.two_rows(group.count, label, samples.center)
        names = samples.names if i < len(samples.groups) else samples.response_names
        extents.append(checks.finite(group.extent(), label, names))
    is_flat = [checks.constant(own, samples.center).all() for own in extents]
    if len(is_flat) == 2 and sum(is_flat) == 1:
        raise TooFewRows(
            f"Every feature of {samples.called[int(is_flat[1])]} is constant, so it has no links "
            "to compare. Check how those rows were made."
        )
    if any(group.rows.is_streamed for group in groups):
        tables.same_place(
            [(label, own.like) for own, label in zip(groups, samples.called, strict=False)]
        )
    return extents


def _with_reads(samples: Samples, features: Features) -> Samples:
    """What a scan's rows show as they were given: whether they are counts, or no observations."""
    found, notes = reads.examine(
        samples.groups, samples.extents, features.counts, features.log_normalize, samples.transform
    )
    for group, label in zip(samples.groups, samples.called, strict=True):
        if (at_hand := group.at_hand()).count == group.count:
            checks.refuse_symmetric(at_hand.rows.values, label)
            if (row := checks.total_row(at_hand.rows.values)) is not None:
                notes.append(
                    f"Row {row} of {label} sums up its other rows. If it is a total, drop it."
                )
    if found is not None and not features.counts:
        found = replace(found, are_taken_as_given=features.counts is False)
        doubts = found.depth_notes(reads.QUARTERS if len(samples.groups) == 1 else samples.labels)
        notes += map(obeyed, doubts) if found.are_taken_as_given else doubts
    return replace(samples, reads=found).noting(notes)


def _plain(group: Group) -> Group:
    """Rows in memory keep no summary, since a pass over them costs little."""
    if group.summary is None or group.rows.is_streamed or not group.has_rows:
        return group
    return group.with_rows(group.rows, eps=group.eps)


def _ready(samples: Samples, features: Features) -> Samples:
    """With the rows in memory if they are small or have to be; and else with their products."""
    samples = replace(samples, groups=list(map(_plain, samples.groups)))
    samples = replace(samples, groups=_in_blocks(samples.groups, samples.room))
    if samples.holder and samples.is_streamed:
        samples = samples.loaded(samples.holder)
    groups = samples.groups
    if features.filters and _detail(samples, groups[0]) == Detail.PRODUCTS:
        groups = summarised(groups, [_request(samples, own, Detail.PRODUCTS) for own in groups])
    return replace(samples, groups=list(map(_plain, groups)))


def with_products(samples: Samples, groups: Sequence[Group]) -> Sequence[Group]:
    """These groups of a stream with their cross-products, if need be from one more pass."""
    has_sums = (own.summary is not None and own.summary.origin is not None for own in groups)
    if all(has or not own.rows.is_streamed for own, has in zip(groups, has_sums, strict=True)):
        return groups
    groups = [own.in_blocks(samples.room.block_height()) for own in groups]
    return summarised(groups, [_request(samples, own, Detail.PRODUCTS) for own in groups])


def with_dtypes(samples: Samples, takes_any_size: bool) -> Samples:
    dtype = matrices.natural_dtype(*(own.rows for own in (*samples.groups, *samples.responses)))
    if samples.asked_dtype is not None:
        dtype = matrices.requested_dtype(samples.asked_dtype, samples.like)
    refuse = not (takes_any_size and samples.has_rows and samples.draws is None)
    work_dtype = resolution.safe_dtype(dtype, samples.like, samples.extents, refuse)
    return replace(samples, dtype=dtype, work_dtype=work_dtype)


def on_device(samples: Samples) -> Samples:
    """With the rows on the device that was asked for, or ready to go there a block at a time."""
    if (device := samples.destination) is None:
        return samples
    dtype, work_dtype = (
        matrices.dtype_on(device, own) for own in (samples.dtype, samples.work_dtype)
    )
    if samples.asked_dtype is not None:
        dtype = matrices.requested_dtype(samples.asked_dtype, device)

    def sent(groups: Sequence[Group]) -> list[Group]:
        return [own.sent_to(device, work_dtype) for own in groups]

    with arrays.on_device(device):
        there = replace(samples, groups=sent(samples.groups), responses=sent(samples.responses))
        there = with_allowance(replace(there, dtype=dtype, work_dtype=work_dtype, destination=None))
        if samples.draws is not None:  # the counts are sent, and are drawn from there
            counts = there.room.loaded_if_small(sent(samples.draws.groups))
            return replace(there, draws=replace(samples.draws, groups=counts))
        every, count = (
            there.room.loaded_if_small([*there.groups, *there.responses]),
            len(there.groups),
        )
    return replace(there, groups=every[:count], responses=every[count:])
