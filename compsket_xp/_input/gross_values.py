"""Warnings of gross values that no method can be kept from: those in covariates and in z-scores."""

from collections.abc import Sequence

from .._notes import Note
from .._rows import fences
from .._rows.resolution import Extent
from .._rows.sample import Sample
from .reading import Input

_IN_COVARIATE = (
    "a few values of a covariate lie far beyond all its others, and alone decide its fit.",
    "If they are errors or codes, correct them; if not, pass its logarithm or its ranks.",
)
_IN_SCORES = (
    "a few values of a feature lie far beyond all its others, and alone set the scale of its "
    "z-scores.",
    "Correct them if they are errors or codes, or leave {transform} out.",
)


def notes(data: Input, samples: Sequence[Sample], extents: Sequence[Extent]) -> list[str]:
    """``samples`` are the features and then any responses, each with its extent."""
    options, found = data.options, list[str]()
    covariates = (Sample.of(own.covariates) for own in data.samples if own.covariates is not None)
    if any(fences.set_the_scale(own, own.extent()).any() for own in covariates):
        found.append(Note(*_IN_COVARIATE, false_hits=True))
    scaled_apart = options.transform == "zscore" and options.subjects is None
    if scaled_apart and any(own.any() for own in map(fences.set_the_scale, samples, extents)):
        found.append(Note(*_IN_SCORES, false_hits=True))
    return found
