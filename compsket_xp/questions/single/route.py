"""The route of a single test, from its samples to its evidence."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...backend import arrays
from ...core import analytic, paper
from ...core.noise import Noise
from ...core.responses import ResponseSketches, sketch_responses
from ...corrections import Level
from ...data import cells, checks, screening
from ...data.group import Group
from ...data.inspection.remedies import inspected
from ...data.samples import Samples
from ...data.storage.source import Source
from ...evidence import Evidence
from ...methods import Method
from ...permutation import of_rows, of_subjects
from ...permutation.shuffles import Shuffles
from ...robust import of_responses
from .. import own_scales
from ..results import of_method
from . import logistic
from .responses import Responses

_FEW_ROWS = 20  # in a group: with fewer, even twice the standard deviation mostly goes unseen


def screened(samples: Samples, least: int, needs_digest: bool = False) -> Samples:
    """With as many axes for the designs as for the responses. A sketch needs the `least` rows."""
    designs, batch = _batch_shapes(samples)
    samples = screening.screened(samples, needs_digest=needs_digest)
    first, second = (checks.constant(extent, samples.center) for extent in samples.extents[:2])
    varying = int(np.sum(~(first & second), axis=-1).max())
    checks.enough_rows(samples.counts, 2 * samples.center, varying, least, scan=False)
    with arrays.on_device(samples.like):
        return _in_one_batch(samples, designs, batch)


def shape_of_results(samples: Samples) -> tuple[int, ...]:
    batch, responses = samples.responses[0].rows.batch, samples.responses[0].width
    return batch if samples.has_one_response else (*batch, responses)


def decided(
    samples: Samples, method: Method, level: Level, shuffles: Shuffles, is_checked: bool = True
) -> tuple[Samples, ResponseSketches, Evidence]:
    """`is_checked` looks at whether the rows are independent, and at what the method assumes."""
    of_subjects.announce_too_few(samples, level.alpha)
    if (
        sigma := method.sigma_of_tests(shape_of_results(samples), samples.response_names)
    ) is not None:
        sigma = sigma.reshape(*samples.responses[0].rows.batch, -1)
    kinds, samples, doubts = Responses.of(samples), cells.prepared(samples), list[str]()
    sketches = sketch_responses(samples, sigma)
    if is_checked:  # a single test shows its noise only once it is fitted
        samples, doubts = inspected(samples, method.allows_for, sketches.pooled_residuals)
        samples.refuse_doubts(doubts)

    noise = Noise(samples, sketches)
    name, reason = _chosen(samples, method, kinds, noise)
    evidence = _evidence(name, samples, sketches, method, level, shuffles)
    if (
        is_checked
        and name in ("analytic", "paper", "permutation")
        and samples.units.subjects is None
    ):
        was_examined = name == "analytic" and method.is_default
        evidence = evidence if was_examined else noise.checked(evidence)
    if evidence.reject.any():
        if is_checked and samples.is_scaled_apart:
            evidence = own_scales.with_doubts(samples, sketches, evidence, level.alpha)
        doubts += [] if name == "logistic" else kinds.doubts()

    settings = (
        samples.units.settings | evidence.settings | ({"method_reason": reason} if reason else {})
    )
    evidence = evidence.adding(doubts, kinds.remarks, **settings)
    return samples, sketches, of_method(evidence, method.test, name, sigma)


def _chosen(
    samples: Samples, method: Method, kinds: Responses, noise: Noise
) -> tuple[str, str | None]:
    """The method's name; and if the default had a choice, its reason."""
    if samples.units.subjects is not None:
        return "permutation", None
    if method.name != "auto":
        return method.name, None
    if samples.units.are_dependent:
        return "robust", None
    if method.sigma is not None:
        return "analytic", "sigma is given"
    if kinds.are_logistic and method.test == "sparse" and not samples.transform:
        return "logistic", logistic.REASON
    if against := noise.against_exact_t():
        return "robust", ", and ".join(against)
    reason = "nothing was found against Gaussian noise of equal variance"
    has_few_rows = min(samples.counts) < _FEW_ROWS
    return "analytic", reason + (
        ", though so few rows can show very little" if has_few_rows else ""
    )


def _evidence(
    name: str,
    samples: Samples,
    sketches: ResponseSketches,
    method: Method,
    level: Level,
    shuffles: Shuffles,
) -> Evidence:
    if samples.units.subjects is not None:
        return of_subjects.evidence(samples, sketches, method, level, shuffles)
    if name == "permutation":
        return of_rows.evidence(
            samples, partial(sketch_responses, sigma=sketches.sigma), method, level, shuffles
        )
    if name == "robust":
        return of_responses.evidence(samples, sketches, method.test, level)
    if name == "logistic":
        return logistic.evidence(samples, sketches, level)
    if name == "paper":
        return paper.evidence(sketches, method.test, method.thresholds, level)
    return analytic.evidence(sketches, method.test, level)


def _batch_shapes(samples: Samples) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The batch shape of the two designs, and that of the results."""
    own = [group.rows.batch for group in (*samples.groups, *samples.responses)]
    try:
        designs, batch = np.broadcast_shapes(*own[:2]), np.broadcast_shapes(*own)
    except ValueError:
        shapes = ", ".join(map("{} {}".format, samples.called, own))
        raise ValueError(f"The batch shapes disagree: {shapes}. They must broadcast.") from None
    if 0 in batch:
        raise ValueError(f"The batch shape {batch} is empty, so there is nothing to test.")
    return designs, batch


def _broadcast(rows: Source, batch: tuple[int, ...]) -> Source:
    if batch == rows.batch:
        return rows
    if rows.is_sparse or rows.is_streamed:
        raise ValueError(
            "A design that is sparse, on disk or in Dask takes y of shape (n,) or (n, q), not a "
            "batch. Put the responses side by side."
        )
    values = rows.dense() if rows.values is None else rows.values
    return Source.of(arrays.namespace(values).broadcast_to(values, batch + values.shape[-2:]))


def _in_one_batch(samples: Samples, designs: tuple[int, ...], batch: tuple[int, ...]) -> Samples:
    """Give all groups the same number of axes. The designs repeat no more than they must."""
    designs = (1,) * (len(batch) - len(designs)) + designs
    batched = any(own.covariates is not None and own.covariates.ndim > 2 for own in samples.groups)

    def widened(group: Group, shape: tuple[int, ...]) -> Group:
        Z = group.with_covariates_on(group.like).covariates
        Z = _broadcast(Source.of(Z), designs).values if batched else Z
        return replace(group, rows=_broadcast(group.rows, shape), covariates=Z)

    groups = [widened(group, designs) for group in samples.groups]
    return replace(samples, groups=groups, responses=[widened(y, batch) for y in samples.responses])
