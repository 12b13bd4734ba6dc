"""What a method that assumes something of the noise did not allow for."""

from dataclasses import dataclass, replace
from functools import cached_property

from .._notes import Note, optional
from ..data.samples import Samples
from ..evidence import Evidence
from . import gaussian
from .factorisation import Factorisation
from .responses import ResponseSketches

_CLEAR_HIT = 1e-3  # an adjusted p-value that noise too slight to be seen does not give
_BLURRED = (
    "Some columns are nearly a linear function of each other, which this method treats as a "
    "constraint. A change inside that relation cannot be seen.",
    '{method="robust"} tests with the constraint and without it.',
)


def blurred_notes(fit: Factorisation) -> list[str]:
    return [Note(*_BLURRED)] if fit.columns.blurred else []


@dataclass(frozen=True)
class Noise:
    """A scan is judged by its prepared columns. A single test has its `sketches` too."""

    samples: Samples
    sketches: ResponseSketches | None = None

    @cached_property
    def _shapes(self) -> tuple[list[gaussian.Shape], list[gaussian.Shape]]:
        """Those of the columns, and of any residuals."""
        is_joint = self.sketches is None or self.samples.transform == "rank"
        columns = gaussian.of_columns(self.samples.groups, self.samples.work_dtype, is_joint)
        return columns, gaussian.of_residuals(self.sketches) if self.sketches else []

    def against_exact_t(self) -> list[str]:
        """In words, why a single test should not take it. No hit is looked at."""
        return gaussian.against_test(self.samples.groups, *self._shapes, gaussian.TO_CHOOSE, True)

    def _against(self, evidence: Evidence) -> list[str]:
        samples, (columns, noise), hits = self.samples, self._shapes, evidence.reject
        if evidence.maxima is not None:
            return gaussian.against_shuffles(columns, noise)
        if self.sketches is not None:
            noise = gaussian.less_explained(noise, self.sketches.scores.f2)
            return gaussian.against_test(
                samples.groups, columns, noise, gaussian.TO_WARN, bool(hits.any())
            )
        if evidence.pvalue_adjusted is not None:
            hits = hits & (evidence.pvalue_adjusted > _CLEAR_HIT)
        are_as_given = samples.groups is (samples.unprepared or samples).groups
        extents = samples.extents if are_as_given and samples.groups[0].covariates is None else ()
        return gaussian.against_scan(columns, extents, gaussian.TO_WARN, bool(hits.any()))

    def checked(self, evidence: Evidence) -> Evidence:
        """The evidence of the exact t, of the paper's method or of shuffles, with any warning."""
        if evidence.maxima is not None and not evidence.reject.any():
            return evidence
        notes: list[str] = []
        with optional("The check of Gaussian noise", notes):
            notes += gaussian.warning(self._against(evidence), self.samples.has_rows)
        return replace(evidence.adding(notes), looks_gaussian=not notes and evidence.maxima is None)
