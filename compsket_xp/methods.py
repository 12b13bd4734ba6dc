"""Where the p-values of a scan or a single test come from, and what each method cannot take."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ._notes import clash, is_offered, spelt
from .backend.arrays import Host
from .data.inputs import frames, labels
from .data.units import DEPENDENCE, NamedUnits

_DEFAULT = "leave the method out"


@dataclass(frozen=True)
class Method:
    test: str = "sparse"
    name: str = "auto"
    sigma: Any = None  # as it was given
    omega: float | None = None
    tau: float | None = None
    eta: float | None = None

    @property
    def is_default(self) -> bool:
        """Whether the method is left to the library, which then mends a fault or refuses."""
        return self.name == "auto" and self.sigma is None

    @property
    def thresholds(self) -> dict[str, float]:
        """Those of the paper's method that were given."""
        every = {"omega": self.omega, "tau": self.tau, "eta": self.eta}
        return {name: value for name, value in every.items() if value is not None}

    @property
    def allows_for(self) -> frozenset[str]:
        """The kinds of dependence that it can take up, should the rows turn out to show one."""
        is_robust = self.name in ("auto", "robust") and self.test == "sparse" and self.sigma is None
        return frozenset(DEPENDENCE if is_robust else ())

    def shuffles_rows(self, units: NamedUnits) -> bool:
        return self.name == "permutation" and "subjects" not in units.kinds

    def sigma_of_tests(self, shape: tuple[int, ...], names: Any) -> Host | None:
        """One entry for each test. A labelled sigma is matched to the tests' names."""
        if self.sigma is None:
            return None
        sigma = frames.as_pandas(self.sigma, "sigma")
        if hasattr(sigma, "iloc"):
            if sigma.ndim > 1:
                raise ValueError("sigma cannot be a frame. Pass a series, or an array.")
            sigma = labels.by_name(sigma, names or range(math.prod(shape[-1:])), "sigma")
        try:
            return np.broadcast_to(np.asarray(sigma, dtype=float), shape)
        except ValueError:
            message = f"sigma must be one number or have shape {shape}; got {sigma.shape}."
            raise ValueError(message) from None

    def refuse_clashes(
        self,
        units: NamedUnits,
        transform: str | None = None,
        counts: bool | None = None,
        checkpoint: Path | None = None,
    ) -> None:
        self._refuse_thresholds(can_be_paper=not units.kinds and units.strata is None)
        self._refuse_units(units)
        if self.sigma is not None:
            self._refuse_beside_sigma(units, transform, counts)
        if self.name == "permutation" or "subjects" in units.kinds:
            return
        ways = [] if units.serial else [self._switch_to("permutation")]
        if units.strata is not None:
            ways = [] if units.paired else ways  # each pair is a stratum already
            raise clash("{strata} restrict shuffles", *ways, "leave {strata=} out")
        if checkpoint is not None:
            raise clash("{checkpoint} saves shuffles", *ways, "leave {checkpoint=} out")

    def _switch_to(self, name: str) -> str:
        return f'{"add" if self.name == "auto" else "use"} {{method="{name}"}}'

    def _refuse_thresholds(self, can_be_paper: bool) -> None:
        for name in self.thresholds:
            without = f"leave {{{name}=}} out"
            if self.test == ("sparse" if name == "eta" else "dense"):
                raise clash(f"{{{name}}} has no part in the {self.test} test", without)
            if self.name != "paper":
                reason = f"{{{name}}} has no part in the analytic, robust or shuffled p-values"
                ways = [self._switch_to("paper")] if can_be_paper else []
                raise clash(reason + ": it is the paper's threshold", *ways, without)

    def _refuse_units(self, units: NamedUnits) -> None:
        method = spelt(f'method="{self.name}"')
        if "subjects" in units.kinds and self.name not in ("auto", "permutation"):
            raise clash("{method} does not relabel whole subjects", _DEFAULT, method=method)
        for kind in units.kinds & {*DEPENDENCE}:
            reason = "{what} takes rows to be independent, and with {kind} they are not"
            can_shuffle = kind != "serial"
            if self.name == "permutation" and can_shuffle:
                continue
            ways = [self._switch_to("permutation")] if can_shuffle else []
            if self.test != "sparse":
                also = "" if self.name in ("auto", "robust") else f" and {_DEFAULT}"
                ways.insert(0, f"use {_test_spelt('sparse')}{also}")
                raise clash(reason, *ways, what=_test_spelt(self.test), kind=spelt(kind))
            if self.name not in ("auto", "robust"):
                raise clash(reason, _DEFAULT, *ways, what=method, kind=spelt(kind))

    def _refuse_beside_sigma(
        self, units: NamedUnits, transform: str | None, counts: bool | None
    ) -> None:
        without = "leave {sigma=} out"
        for other in [*units.kinds, *(['method="robust"'] if self.name == "robust" else [])]:
            raise clash(
                "{sigma} has no part in the p-values of {other}", without, other=spelt(other)
            )
        if transform or counts:
            other = spelt("transform" if transform else "counts")
            raise clash(
                "{sigma} is in the data's units, which {other} discards", without, other=other
            )


def _test_spelt(test: str) -> str:
    """As the caller chooses it. Each single test is a function of its own."""
    return spelt(f'test="{test}"') if is_offered("test") else f"{test}_test"
