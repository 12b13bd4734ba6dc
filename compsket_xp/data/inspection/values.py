"""What the values of the rows call for: counts to be thinned, far rows left out, a code refused."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._notes import Note
from ..._validate import listing
from ...backend import arrays, linalg
from ...backend.arrays import Array, Host
from .. import resolution
from ..counts import logarithms, reads
from ..group import Group
from ..resolution import Extent
from ..samples import Samples
from ..selection import Features
from ..storage import matrices
from . import far_values

_EXAMINED_ROWS, _EXAMINED_COLUMNS = 1024, 256  # of each group: they show any code that is common
_NARROW_SHARE = 0.25  # of a batch's columns, which are taken to have no code
_MOST_LEFT_OUT = 0.1  # of the rows: more would be another population, and not a few slips
_SEED = 0  # of counts that were not named, so that the same call gives the same result
_AS_THEY_ARE = 'To take the values as they are, name a method, such as {method="robust"}.'
_AS_COUNTS = (
    "Note: {what}, so they were scanned with {counts=True}.",
    "{counts=False} takes the values as they are.",
)
_CODE = (
    "In {label}, {code:.9g} lies far from all other values of {columns}, like a code for a missing "
    "value. Drop those rows or fill them in; or if it is real, clip those columns to a range."
)
_FAR = "{count} of {rows} rows were left out: their values of {what} lie far beyond all the others."
_MANY_FAR = (
    "{count} of {rows} rows have values of {what} far beyond all the others, which alone decide "
    "the fit. If they are errors or codes, correct them. If not, pass logarithms or ranks."
)


def remedy(given: Samples, features: Features, seen: Samples) -> tuple[Samples, Features] | None:
    """What should be screened in place of the `given` samples; None if they will do.

    `seen` is what the first pass made of them.
    """
    if not (seen.is_default and seen.has_rows) or any(own.rows.batch for own in seen.groups):
        return None
    if seen.reads is None and not features.log_normalize:
        _refuse_codes(seen)
    without = _without_far_rows(given, seen)
    return _as_counts(without or given, features, seen) or (
        None if without is None else (without, features)
    )


def may_hold_codes(batch: Samples) -> Host:
    """For each scan: whether a column ends in a round number that lies far out for the batch."""
    found = np.zeros(batch.groups[0].rows.batch, bool)
    for low, high in batch.extents if batch.is_default else ():
        width = high - low
        scans, columns = np.nonzero(width > far_values.GAP * np.quantile(width, _NARROW_SHARE))
        ends = low[scans, columns], high[scans, columns]
        found[scans[far_values.is_round(ends[0]) | far_values.is_round(ends[1])]] = True
    return found


def _refuse_codes(samples: Samples) -> None:
    for group, (low, high), label in zip(
        samples.groups, samples.extents, samples.called, strict=False
    ):
        columns = np.flatnonzero(far_values.is_round(low) | far_values.is_round(high))
        if not len(columns):
            continue
        widest = np.argsort(low[columns] - high[columns], kind="stable")[:_EXAMINED_COLUMNS]
        columns = np.sort(columns[widest])
        rows = _some_rows(group.at_hand().columns(columns))
        if found := far_values.codes(*arrays.fetch(rows)):
            code = next(iter(found.values()))
            coded = samples.columns[columns[[j for j in found if found[j] == code]]]
            names = listing(samples.names[j] for j in coded)
            raise ValueError(Note(_CODE, _AS_THEY_ARE, label=label, code=code, columns=names))


def _some_rows(group: Group) -> Array:
    return group.excerpt(_EXAMINED_ROWS).rows.dense()


def _far_rows(group: Group, extent: Extent) -> Host:
    columns = np.flatnonzero(far_values.may_have_far_values(_some_rows(group), *extent))
    is_far = np.zeros(group.count, bool)
    for cut in linalg.pieces(len(columns), _EXAMINED_COLUMNS):
        (values,) = arrays.fetch(group.rows.columns(columns[cut]).dense())
        is_far |= far_values.far_values(values).any(axis=1)
    return is_far


def _without_far_rows(given: Samples, seen: Samples) -> Samples | None:
    """Far values of a covariate, or of a single test's predictor. Leaving their rows out cannot
    bias a test that is conditional on those columns."""
    if given.units.serial or given.is_streamed:  # a series would lose its spacing
        return None
    far, kinds = [np.zeros(n, bool) for n in given.counts], []
    if given.groups[0].covariates is not None and given.groups[0].covariates.ndim == 2:
        covariates = [Group.of(own.covariates) for own in given.groups]
        far = [_far_rows(own, own.extent()) for own in covariates]
        kinds += ["a covariate"] if any(map(np.any, far)) else []
    if given.responses and not given.transform:
        of_design = list(map(_far_rows, given.groups, seen.extents))
        if 0 < max(map(np.mean, of_design)) <= _MOST_LEFT_OUT:  # more are the design's own tails
            far = list(map(np.logical_or, far, of_design))
            kinds.append("a predictor")
    if not kinds:
        return None

    if given.units.paired:
        far = [far[0] | far[1]] * 2
    count, rows, what = sum(map(np.count_nonzero, far)), sum(given.counts), " or ".join(kinds)
    if count > _MOST_LEFT_OUT * rows:
        raise ValueError(Note(_MANY_FAR, _AS_THEY_ARE, count=count, rows=rows, what=what))
    return given.at([~own for own in far]).noting([Note(_FAR, count=count, rows=rows, what=what)])


def _as_counts(
    given: Samples, features: Features, seen: Samples
) -> tuple[Samples, Features] | None:
    """Raw counts in an AnnData or a file of counts; and logarithms that can be undone."""
    is_open = features.counts is None and not features.log_normalize
    can_thin = given.center and given.units.serial != "innovations" and not seen.is_streamed
    if seen.reads is None or not is_open or not can_thin:
        return None
    if seen.reads.are_raw and given.is_of_cells:
        what = "these are raw sequencing counts"
    elif seen.reads.are_logged and (counts := _counts_behind(given)):
        what, given = "these are logarithms of sequencing counts, which were recovered", counts
    else:
        return None
    features = features._replace(
        counts=True, seed=_SEED if features.seed is None else features.seed
    )
    return replace(given, remarks=[*given.remarks, Note(*_AS_COUNTS, what=what)]), features


def _counts_behind(samples: Samples) -> Samples | None:
    """They are recovered on the host, where they are sparse, and then go to the rows' device."""
    groups = []
    for group in samples.groups:
        blocks = []
        for _, block in group.rows.pieces(True):
            on_host = block if sparse.issparse(block) else arrays.to_host(matrices.dense(block))
            if (counts := logarithms.counts_behind(sparse.csr_array(on_host))) is None:
                return None
            blocks.append(counts)
        Z = None if group.covariates is None else arrays.to_host(group.covariates)
        groups.append(group.with_rows(sparse.vstack(blocks, "csr"), covariates=Z, eps=0.0))
    if not reads.looks_raw(groups[0].rows.head(resolution.PEEK), [own.extent() for own in groups]):
        return None
    is_on_host = isinstance(samples.like, np.ndarray)
    destination = samples.destination if is_on_host else arrays.token(samples.like)
    return replace(samples, groups=groups, destination=destination)
