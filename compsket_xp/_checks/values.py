"""What the values of the rows call for: counts to be thinned, far rows left out, a code refused."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .. import _choices
from .._fit.problem import Problem
from .._input import reads
from .._input.reading import Input
from .._notes import Note
from .._options import seed
from .._rows import matrices
from .._rows.resolution import PEEK
from .._rows.sample import Sample
from .._validate import listing
from ..backend import arrays, linalg
from ..backend.arrays import Host
from ..data import far_values, logarithms

_EXAMINED_ROWS, _EXAMINED_COLUMNS = 1024, 256  # of each sample: they show any code that is common
_NARROW_SHARE = 0.25  # of a batch's columns, which are taken to have no code
_SEED = 0  # of counts that were not named, so that the same call gives the same result
_AS_COUNTS = (
    "Note: {what}, so they were scanned with {counts=True}.",
    "{counts=False} takes the values as they are.",
)
_CODE = (
    "In {label}, {code:.9g} lies far from all other values of {columns}, like a code for a missing "
    "value. Drop those rows or fill them in; or if it is real, clip those columns to a range.",
    'To take the values as they are, name a method, such as {method="robust"}.',
)
_FAR = "{count} of {rows} rows were left out: their values of {what} lie far beyond all the others."
_MANY_FAR = (
    "{count} of {rows} rows have values of {what} far beyond all the others, which alone decide "
    "the fit. If they are errors or codes, correct them. If not, pass logarithms or ranks.",
    'To take the values as they are, name a method, such as {method="robust"}.',
)
_MOST_LEFT_OUT = 0.1  # of a sample: more would be another population, and not a few slips


def mended(data: Input, problem: Problem) -> Input | None:
    """The data as they should be screened again; None if ``problem`` will do, which is of them."""
    if not (problem.options.is_default and problem.has_rows) or problem.samples[0].rows.batch:
        return None
    if problem.reads is None and not problem.options.log_normalize:
        _refuse_codes(problem)
    without = _without_far_rows(data, problem)
    return _as_counts(without or data, problem) or without


def may_hold_codes(batch: Problem) -> Host:
    """For each scan: whether a column ends in a round number that lies far out for the batch."""
    found = np.zeros(batch.samples[0].rows.batch, bool)
    for low, high in batch.extents if batch.options.is_default else ():
        width = high - low
        is_round = (far_values.is_round(x.ravel()).reshape(x.shape) for x in (low, high))
        is_wide = width > far_values.GAP * np.quantile(width, _NARROW_SHARE)
        found |= np.any(np.logical_or(*is_round) & is_wide, axis=-1)
    return found


def _refuse_codes(problem: Problem) -> None:
    names = [problem.names[j] for j in getattr(problem, "columns", range(len(problem.names)))]
    each = zip(problem.samples, problem.extents, problem.called, strict=False)
    for sample, (low, high), label in each:
        columns = np.flatnonzero(far_values.is_round(low) | far_values.is_round(high))
        if not len(columns):
            continue
        if len(columns) > _EXAMINED_COLUMNS:
            widest = np.argsort(low[columns] - high[columns], kind="stable")[:_EXAMINED_COLUMNS]
            columns = np.sort(columns[widest])
        if found := far_values.codes(_some_rows(sample.at_hand().columns(columns))):
            code = next(iter(found.values()))
            coded = listing(names[columns[j]] for j in found if found[j] == code)
            raise ValueError(Note(*_CODE, label=label, code=code, columns=coded))


def _some_rows(sample: Sample) -> Host:
    return arrays.fetch(sample.excerpt(_EXAMINED_ROWS).rows.dense())[0]


def _far_rows(sample: Sample, low: Host, high: Host) -> Host:
    columns = np.flatnonzero(far_values.may_have_far_values(_some_rows(sample), low, high))
    is_far = np.zeros(sample.count, bool)
    for cut in linalg.pieces(len(columns), _EXAMINED_COLUMNS):
        values = arrays.fetch(sample.rows.columns(columns[cut]).dense())[0]
        is_far |= far_values.far_values(values).any(axis=1)
    return is_far


def _without_far_rows(data: Input, problem: Problem) -> Input | None:
    """Far values of a covariate, or of a single test's predictor. Leaving their rows out cannot
    bias a test that is conditional on those columns."""
    if data.options.serial or data.is_streamed:  # a series would lose its spacing
        return None
    far, kinds = [np.zeros(n, bool) for n in data.counts], []
    if data.samples[0].covariates is not None:
        each = [Sample.of(own.covariates) for own in data.samples]
        far = [_far_rows(own, *own.extent()) for own in each]
        kinds += ["a covariate"] * any(map(np.any, far))
    if data.responses and not data.options.transform:
        of_design = [
            _far_rows(own, *ends) for own, ends in zip(data.samples, problem.extents, strict=False)
        ]
        if max(map(np.mean, of_design)) <= _MOST_LEFT_OUT:  # else they are the design's own tails
            far = list(map(np.logical_or, far, of_design))
            kinds += ["a predictor"] * any(map(np.any, of_design))
    if not kinds:
        return None

    if data.options.paired:
        far = [far[0] | far[1]] * 2
    told: dict[str, Any] = {"count": sum(map(np.count_nonzero, far)), "rows": sum(data.counts)}
    if sum(map(np.sum, far)) > _MOST_LEFT_OUT * sum(data.counts):
        raise ValueError(Note(*_MANY_FAR, what=" or ".join(kinds), **told))
    kept = [np.flatnonzero(~own) for own in far]
    return replace(
        data,
        samples=list(map(Sample.subset, data.samples, kept)),
        responses=list(map(Sample.subset, data.responses, kept)),
        design=data.design.at([~own for own in far]),
        notes=[*data.notes, Note(_FAR, what=" or ".join(kinds), **told)],
    )


def _as_counts(data: Input, problem: Problem) -> Input | None:
    """Raw counts in an AnnData or a file of counts; and logarithms that can be undone."""
    options, found = data.options, problem.reads
    is_open = options.counts is None and options.center and options.serial != "innovations"
    if found is None or not is_open or options.log_normalize or problem.is_streamed:
        return None
    if not _choices.accepts(options.choices("counts")):
        return None
    if found.are_raw and data.is_of_cells:
        what = "these are raw sequencing counts"
    elif found.are_logged and (counts := _counts_behind(data)):
        what, data = "these are logarithms of sequencing counts, which were recovered", counts
    else:
        return None
    options = replace(options, counts=True, rng=_SEED if options.rng is None else seed(options.rng))
    return replace(data, options=options, remarks=[*data.remarks, Note(*_AS_COUNTS, what=what)])


def _counts_behind(data: Input) -> Input | None:
    """They are recovered on the host, where they are sparse, and then go to the rows' device."""
    samples = []
    for sample in data.samples:
        blocks = []
        for _, block in sample.rows.pieces(True):
            on_host = block if sparse.issparse(block) else arrays.to_host(matrices.dense(block))
            if (counts := logarithms.counts_behind(sparse.csr_array(on_host))) is None:
                return None
            blocks.append(counts)
        Z = None if sample.covariates is None else arrays.to_host(sample.covariates)
        samples.append(sample.with_rows(sparse.vstack(blocks, "csr"), covariates=Z, eps=0.0))
    if not reads.looks_raw(samples[0].rows.head(PEEK), [own.extent() for own in samples]):
        return None
    is_on_host = isinstance(data.like, np.ndarray)
    return replace(
        data, samples=samples, device=data.device if is_on_host else arrays.token(data.like)
    )
