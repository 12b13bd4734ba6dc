"""Every option of a test or a scan, declared once: its default, its check and its flag."""

from __future__ import annotations

import difflib
import numbers
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import Field, dataclass, field, fields
from functools import partial
from typing import Any

import numpy as np

from . import _memory, _methods
from ._backend import arrays
from ._backend.devices import BACKENDS
from ._validate import choice, flag, number, probability, whole

TESTS = ("sparse", "dense", "adaptive")
METHODS = tuple(m.name for m in pkgutil.iter_modules(_methods.__path__) if m.name[0] != "_")
CORRECTIONS = ("holm", "bonferroni", "bh", "by", "none")
EDGE_CORRECTIONS = ("bonferroni", "bh", "by")
_ALIASES = {"fdr_bh": "bh", "benjamini-hochberg": "bh", "fdr_by": "by", "benjamini-yekutieli": "by"}
_THRESHOLDS = {"omega": "sparse", "tau": "sparse", "eta": "dense"}


def seed(rng: Any) -> int:
    """A whole number that can be passed as ``rng`` to get the same shuffles again."""
    if isinstance(rng, numbers.Integral):
        return whole("rng", rng, least=0)
    return int(np.random.default_rng(rng).integers(2**53))  # JSON holds these exactly


def correction(name: str, value: Any, allowed: tuple[str, ...] = CORRECTIONS) -> str:
    """One of ``CORRECTIONS``, from that name or statsmodels' or scanpy's."""
    return str(choice(name, _ALIASES.get(str(value).lower(), str(value).lower()), allowed))


def _noise_level(name: str, value: Any) -> Any:
    sigma = np.asarray(arrays.to_host(value) if arrays.is_array(value) else value)
    known = sigma.dtype.kind in "iuf" and not np.ma.is_masked(value)
    if not known or not np.all((sigma > 0) & (sigma < np.inf)):
        raise ValueError(f"{name} must be positive and finite, or None to do without it.")
    return value if hasattr(value, "iloc") or hasattr(value, "coords") else sigma.astype(float)


def _neighbors(name: str, value: Any) -> int | str:
    if isinstance(value, str) and value != "auto":
        raise ValueError(f'{name} must be "auto" or a whole number; got {value!r}.')
    return value if isinstance(value, str) else whole(name, value, least=0)


def auto_or_number(text: str) -> int | str:
    return text if text == "auto" else int(text)


def _later(name: str, value: Any) -> Any:
    return value  # what is allowed depends on the device


def _option(
    default: Any = None,
    check: Callable[[str, Any], Any] | None = None,
    help: str | None = None,
    *,
    scan_only: bool = False,
    section: str = "method",
    **spelling: Any,
) -> Any:
    """An option with ``help`` is also a flag, in that ``section`` and with argparse's keywords."""
    if check is None and "choices" in spelling:
        check = partial(choice, allowed=(None,) * (default is None) + spelling["choices"])
    about = {"check": check, "help": help, "scan_only": scan_only, "section": section}
    return field(default=default, metadata=about | {"spelling": spelling})


_scan_option = partial(_option, scan_only=True)
_feature_option = partial(_scan_option, section="features")
_machine_option = partial(_option, section="machine")
_from_zero = partial(number, zero=True)
_THRESHOLD = "a threshold of the paper's method"


@dataclass(frozen=True)
class Options:
    """docs/api.md says what each one means. Build these with ``parse``."""

    test: str = _option("sparse", None, "the kind of difference sought", choices=TESTS)
    method: str = _option("auto", None, "how to decide", choices=METHODS)
    alpha: float = _option(0.05, probability, "the level", type=float)
    center: bool = _option(True, flag, "give each sample its own intercept")
    transform: str | None = _option(None, None, "normal scores in each sample", choices=("rank",))
    covariates: Any = _option(help="fitted in each sample, not tested", nargs="+", metavar="COLUMN")
    sigma: Any = _option(None, _noise_level, "the noise's standard deviation, if known", type=float)
    omega: float | None = _option(None, _from_zero, _THRESHOLD, type=float)
    tau: float | None = _option(None, number, _THRESHOLD, type=float)
    eta: float | None = _option(None, number, _THRESHOLD, type=float)
    n_permutations: int = _option(199, whole, "the number of shuffles", type=int, metavar="N")
    rng: Any = _option(help="the seed of the shuffles", type=int, metavar="SEED", alias="--seed")
    strata: Any = _option(help="shuffle only within these labels", metavar="COLUMN")
    subjects: Any = _option(help="relabel these donors or texts whole", metavar="COLUMN")
    neighbors: Any = _option(
        None,
        _neighbors,
        "local sketches, for a sparse network",
        type=auto_or_number,
        metavar="auto|K",
    )
    correction: str = _scan_option("holm", correction, "over the nodes", choices=CORRECTIONS)
    nodes: Any = _scan_option(help="test only these features", nargs="+", metavar="NAME")
    mann_whitney: bool = _scan_option(False, None, "also test for shifts in level")

    groupby: Any = _scan_option()
    groups: Any = _scan_option()
    reference: Any = _scan_option()
    layer: str | None = _option()
    use_raw: bool | None = _option()
    gene_symbols: str | None = _option()
    log_normalize: bool = _feature_option(False, flag, "take log(1 + counts per 10,000)")
    min_variance: float | None = _feature_option(
        None, _from_zero, "the least variance to keep", type=float, metavar="V"
    )
    top: int | None = _feature_option(
        None, partial(whole, least=2), "keep the N of largest variance", type=int, metavar="N"
    )

    dtype: Any = _machine_option(
        None, _later, "default: that of the data", choices=("float32", "float64")
    )
    memory_limit: Any = _machine_option(None, _memory.parse, "such as 8GB", metavar="SIZE")
    backend: str | None = _option(check=partial(choice, allowed=BACKENDS))
    device: Any = _option()
    client: Any = _option()
    progress: bool | None = _option()

    @classmethod
    def parse(cls, given: Mapping[str, Any], *, scan: bool, **fixed: Any) -> Options:
        """Check what a user gave. ``fixed`` options follow from the function that was called."""
        declared = {f.name: f for f in fields(cls) if scan or not f.metadata["scan_only"]}
        allowed = [name for name in declared if name not in fixed]
        values: dict[str, Any] = fixed | ({} if scan else {"correction": "none"})
        for name, value in given.items():
            if name not in allowed:
                close = difflib.get_close_matches(name, allowed, n=1)
                hint = f"Did you mean {close[0]}?" if close else f"Options: {', '.join(allowed)}."
                raise TypeError(f"There is no option {name}. {hint}")
            check, absent = (
                declared[name].metadata["check"],
                value is None is declared[name].default,
            )
            values[name] = value if absent or check is None else check(name, value)
        if values.get("subjects") is not None and values.get("method", cls.method) == "auto":
            values["method"] = "permutation"
        if values.get("neighbors") is not None and values.get("method", cls.method) == "auto":
            values["method"] = "robust"
        if values.get("method") == "permutation":
            values["rng"] = seed(values.get("rng"))
        return cls(**values)

    def __post_init__(self) -> None:
        method = "analytic or robust" if self.method == "auto" else self.method
        for name, test in _THRESHOLDS.items():
            used = self.method == "paper" and self.test in (test, "adaptive")
            if getattr(self, name) is not None and not used:
                raise ValueError(
                    f"{name} has no part in the {method} {self.test} test. omega and tau "
                    'belong to the sparse test and eta to the dense one, with method="paper".'
                )
        served = self.method == "robust" or self.subjects is not None
        if self.neighbors is not None and (self.test != "sparse" or not served):
            raise ValueError(
                "neighbors= serves the sparse test, with robust p-values or with subjects. "
                "Leave it out, or leave out the test and the method."
            )
        if self.method == "robust" and self.test != "sparse":
            raise ValueError(
                f'The {self.test} test has no robust form that holds its level. Use test="sparse" '
                '(sparse_test); or method="permutation", if the samples\' variances are alike.'
            )
        if self.subjects is not None and self.method != "permutation":
            raise ValueError(
                f"The {self.method} method takes rows to be independent. With subjects=, leave "
                "the method out: whole subjects are then relabelled."
            )
        if self.sigma is not None and (self.method == "robust" or self.subjects is not None):
            raise ValueError(
                "sigma has no part in robust p-values, nor with subjects. Leave it out."
            )
        if self.sigma is not None and self.transform:
            raise ValueError("sigma is in the data's units, which ranks discard. Leave it out.")

    def check_strata(self) -> None:
        if self.strata is not None and self.method != "permutation":
            raise ValueError(
                'strata restrict shuffles: add method="permutation", or use covariates=.'
            )

    @property
    def filters(self) -> bool:
        """Whether features are chosen by their variance."""
        return self.min_variance is not None or self.top is not None

    def needing_rows(self) -> list[str]:
        """The options in use that the moments of the rows cannot serve."""
        used = {
            'method="permutation"': self.method == "permutation" and self.subjects is None,
            "subjects": self.subjects is not None,
            "neighbors": self.neighbors is not None,
            'transform="rank"': self.transform is not None,
            "covariates": self.covariates is not None,
            "strata": self.strata is not None,
            "mann_whitney": self.mann_whitney,
        }
        return [name for name, given in used.items() if given]

    def settings(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}


def flagged(scan: bool) -> list[Field[Any]]:
    """The options that the command line passes on as they are."""
    own = (f for f in fields(Options) if scan or not f.metadata["scan_only"])
    return [option for option in own if option.metadata["help"]]
