"""The route of one scan, from its samples to its evidence."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

from ...backend.arrays import Host, full_precision
from ...core import analytic, paper
from ...core.factorisation import Factorisation
from ...core.nodes import sketch_if_rows_allow, sketch_nodes, without_dependent_columns
from ...core.noise import Noise, blurred_notes
from ...corrections import Level
from ...data import cells, checks, screening
from ...data.counts import thinned
from ...data.inspection import rare
from ...data.inspection.remedies import inspected
from ...data.samples import Samples
from ...data.selection import Features
from ...evidence import Evidence
from ...methods import Method
from ...permutation import of_rows, of_subjects
from ...permutation.shuffles import Shuffles
from ...robust import of_nodes
from .. import own_scales
from ..results import of_method
from . import shifts
from .kept import Kept
from .result import ScanResult

Kind = TypeVar("Kind", bound=ScanResult)
_DEFAULT_REASON = "it allows for heavy tails and unequal variances"


class Decision(NamedTuple):
    """What a result is made of."""

    samples: Samples  # as they were tested
    evidence: Evidence
    fit: Factorisation | None = None  # the exact one, if it is at hand


@dataclass(frozen=True)
class Route:
    """What is asked of the rows. `nodewise_scan` and its relatives each take this one route."""

    method: Method
    level: Level
    features: Features
    shuffles: Shuffles
    mann_whitney: bool = False

    def screened(self, samples: Samples) -> Samples:
        if self.method.name in ("robust", "permutation"):
            samples.require_rows(f'method="{self.method.name}"')
        if self.mann_whitney:
            samples.require_rows("mann_whitney")
        is_robust = self._name(samples) == "robust" and self.method.test == "sparse"
        samples = screening.screened(
            samples,
            self.features,
            needs_digest=self.shuffles.need_digest(samples),
            takes_any_size=is_robust and not samples.transform,
        )
        if not is_robust:
            checks.enough_rows(samples.counts, 2 * samples.center, samples.width, 2, scan=True)
        if samples.transform and samples.modifier is None and not (is_robust and samples.is_wide):
            with full_precision(samples.like):
                return without_dependent_columns(samples)
        return samples

    def decided(self, samples: Samples) -> Decision:
        """For screened samples."""
        of_subjects.announce_too_few(samples, self.level.alpha)
        with full_precision(samples.like):
            if samples.modifier is None:  # whose cells depend on whether the rows are a series
                samples = cells.prepared(samples)
            samples, doubts = inspected(samples, self.method.allows_for)
            samples.refuse_doubts(doubts)
            decision = self.tested(samples)
        return decision._replace(evidence=decision.evidence.adding(doubts))

    def tested(self, samples: Samples, is_checked: bool = True) -> Decision:
        """For samples whose units are settled. `is_checked` looks at what the method assumes."""
        samples, name, fit = cells.on_one_scale(cells.prepared(samples)), self._name(samples), None
        sigma = self.sigma(samples)
        if samples.units.subjects is not None:
            evidence, fit = self._of_subjects(samples)
        elif name == "robust":
            evidence = self._robust(samples, is_checked)
        else:
            evidence, fit = self._exact(samples, name, sigma, is_checked)

        settings = (
            samples.units.settings | self._reason(samples) | ({"draws": 1} if samples.draws else {})
        )
        evidence = replace(evidence, settings=settings | evidence.settings)
        return Decision(samples, of_method(evidence, self.method.test, name, sigma), fit)

    def sigma(self, samples: Samples) -> Host | None:
        if self.method.sigma is None:
            return None
        return self.method.sigma_of_tests(
            samples.nodes.shape, [samples.names[j] for j in samples.nodes]
        )

    def _name(self, samples: Samples) -> str:
        """That of the method. The default of a scan never depends on the values of its rows."""
        if samples.units.subjects is not None:
            return "permutation"
        if self.method.name != "auto":
            return self.method.name
        return "robust" if samples.has_rows and self.method.sigma is None else "analytic"

    def _reason(self, samples: Samples) -> dict[str, str]:
        """Why the default took its method, if it had a choice."""
        units = samples.units
        is_settled = units.subjects or units.are_dependent or samples.modifier or samples.draws
        if self.method.name != "auto" or is_settled:
            return {}
        if self.method.sigma is not None:
            return {"method_reason": "sigma is given"}
        without_rows = "Moments keep no rows, which robust p-values need"
        return {"method_reason": _DEFAULT_REASON if samples.has_rows else without_rows}

    def _robust(self, samples: Samples, is_checked: bool) -> Evidence:
        found = None
        if self.method.test == "sparse":
            evidence, found = of_nodes.sparse_evidence(samples, self.level)
        else:
            evidence = of_nodes.dense_evidence(samples, self.method.test, self.level)
        if not (is_checked and evidence.reject.any()):
            return evidence

        if found is not None and samples.is_scaled_apart:
            evidence = own_scales.widened(samples, evidence, found, self.level)
        elif samples.is_scaled_apart:
            evidence = own_scales.with_doubts(
                samples, sketch_if_rows_allow(samples), evidence, self.level.alpha
            )
        given = samples.unprepared or samples
        is_at_risk = evidence.reject.any() and rare.has_many_covariates(given)
        return evidence.adding(rare.warning(given) if is_at_risk else [])

    def _exact(
        self, samples: Samples, name: str, sigma: Host | None, is_checked: bool
    ) -> tuple[Evidence, Factorisation | None]:
        sketch, sketches = partial(sketch_nodes, sigma=sigma), None
        if name == "permutation":
            evidence = of_rows.evidence(samples, sketch, self.method, self.level, self.shuffles)
        else:
            sketches = sketch(samples)
            if name == "paper":
                evidence = paper.evidence(
                    sketches, self.method.test, self.method.thresholds, self.level
                )
            else:
                evidence = analytic.evidence(sketches, self.method.test, self.level)
            evidence = evidence.adding(blurred_notes(sketches.fit))

        if is_checked:
            evidence = Noise(samples).checked(evidence)
        if is_checked and samples.is_scaled_apart and evidence.reject.any():
            sketches = sketches or sketch(samples)
            evidence = own_scales.with_doubts(samples, sketches, evidence, self.level.alpha)
        return evidence, sketches.fit if sketches else None

    def _of_subjects(self, samples: Samples) -> tuple[Evidence, Factorisation | None]:
        """Of thinned counts, the rows of all draws are relabelled together."""
        tested = samples
        if samples.draws is not None:
            tested = cells.on_one_scale(cells.prepared(thinned.stacked(samples)))
        sketches = sketch_nodes(tested)
        evidence = of_subjects.evidence(tested, sketches, self.method, self.level, self.shuffles)
        if samples.draws is None:
            return evidence, sketches.fit
        return evidence.adding(draws=tested.counts[0] // samples.counts[0]), None

    def result(self, decision: Decision, kind: type[Kind]) -> Kind:
        samples, evidence, fit = decision
        shift_pvalues, notes = None, list[str]()
        with full_precision(samples.like):
            kept = Kept.of(samples, self.sigma(samples), fit)
        if self.mann_whitney:
            shift_pvalues, notes = shifts.tested(samples, self.level.alpha)
        return kind(samples, evidence.adding(notes), self.level, kept, shift_pvalues)
