"""Every option of a test or a scan, declared once: its default, its check and its flag."""

from __future__ import annotations

import difflib
import functools
import inspect
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import Field, dataclass, field, fields, replace
from functools import partial
from typing import Any, cast

import numpy as np

from . import _choices, _memory
from ._choices import METHODS, TESTS
from ._notes import Caller, Note, addressed_to, refuse_doubts
from ._validate import choice, flag, number, probability, whole
from .backend import arrays
from .backend.devices import BACKENDS
from .backend.dispatch import Function
from .permutation import checkpoints

CORRECTIONS = ("holm", "bonferroni", "bh", "by", "none")
EDGE_CORRECTIONS = ("bonferroni", "bh", "by")
MOST_PERMUTATIONS = 10**7  # enough for a p-value of 1e-7, and hours even on small data
_DRAWING = _choices.PERMUTATION, *"subjects counts network_test sources".split()
_ALIASES = {"fdr_bh": "bh", "benjamini-hochberg": "bh", "fdr_by": "by", "benjamini-yekutieli": "by"}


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


def _serial(name: str, value: Any) -> bool | str:
    if isinstance(value, str) and value != "innovations":
        raise ValueError(f'{name} must be True or False, or "innovations"; got {value!r}.')
    return value if isinstance(value, str) else flag(name, value)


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
    """The public functions' docstrings say what each one means. Build these with ``parse``."""

    test: str = _option("sparse", None, "the kind of difference sought", choices=TESTS)
    method: str = _option("auto", None, "how to decide", choices=METHODS)
    alpha: float = _option(0.05, probability, "the level", type=float)
    center: bool = _option(True, flag, "give each sample its own intercept")
    transform: str | None = _option(
        None, None, "within each subject, or else each sample", choices=("rank", "zscore")
    )
    covariates: Any = _option(help="fitted in each sample, not tested", nargs="+", metavar="COLUMN")
    sigma: Any = _option(None, _noise_level, "the noise's standard deviation, if known", type=float)
    omega: float | None = _option(None, _from_zero, _THRESHOLD, type=float)
    tau: float | None = _option(None, number, _THRESHOLD, type=float)
    eta: float | None = _option(None, number, _THRESHOLD, type=float)
    n_permutations: int = _option(
        199, partial(whole, most=MOST_PERMUTATIONS), "the number of shuffles", type=int, metavar="N"
    )
    rng: Any = _option(
        help="the seed of shuffles and thinning", type=int, metavar="SEED", alias="--seed"
    )
    strata: Any = _option(help="shuffle only within these labels", metavar="COLUMN")
    subjects: Any = _option(help="relabel these donors or texts whole", metavar="COLUMN")
    serial: bool | str | None = _option(None, _serial, "rows are in time order (default: checked)")
    clusters: Any = _option(help="rows of one label may depend on each other", metavar="COLUMN")
    paired: bool | None = _option(None, flag, "row i of one sample goes with row i of the other")
    chosen_method: str | None = _option()  # for "auto", once the rows have been seen
    rows_are_independent: bool = _option(False)  # what ``subjects=False`` says
    is_internal: bool = _option(False)  # a step of another question, which judges the result itself
    correction: str = _option("holm", correction, "over the tests", choices=CORRECTIONS)
    nodes: Any = _scan_option(help="test only these features", nargs="+", metavar="NAME")
    mann_whitney: bool = _scan_option(False, flag, "also test for shifts in level")

    # These stand for calls of the functions of their names, and ``by`` for ``modifier_scan``.
    shuffle_check: bool = _option(False)
    network_test: bool = _scan_option(False)
    correlation_scan: bool = _scan_option(False)
    sources: bool = _scan_option(False)
    change_scan: bool = _scan_option(False)
    how: str = _scan_option(
        "drop", None, "what is done with a source", section="sources", choices=("drop", "adjust")
    )
    time: Any = _scan_option()
    by: Any = _scan_option()
    by_kind: str | None = _scan_option(
        None, None, "how --by is taken", choices=("number", "category")
    )
    shape: str = _scan_option(
        "any", None, "the change that is sought along --by", choices=("trend", "any")
    )

    groupby: Any = _scan_option()
    groups: Any = _scan_option()
    reference: Any = _scan_option()
    layer: str | None = _option()
    use_raw: bool | None = _option()
    gene_symbols: str | None = _option()
    within: Any = _scan_option()
    among: Any = _scan_option()  # a mask of the rows that one scan of ``within`` may take
    counts: bool | None = _feature_option(
        None, flag, "raw counts: ignore depth and each gene's mean (default: checked)"
    )
    log_normalize: bool = _feature_option(False, flag, "take log(1 + counts per 10,000)")
    min_variance: float | None = _feature_option(
        None, _from_zero, "the least variance to keep", type=float, metavar="V"
    )
    top: int | None = _feature_option(
        None, partial(whole, least=2), "keep the N most variable", type=int, metavar="N"
    )

    dtype: Any = _machine_option(
        None, _later, "default: that of the data", choices=("float32", "float64")
    )
    memory_limit: Any = _machine_option(None, _memory.parse, "such as 8GB", metavar="SIZE")
    backend: str | None = _option(check=partial(choice, allowed=BACKENDS))
    device: Any = _option()
    client: Any = _option(check=lambda _, value: arrays.processes(value) or value)
    checkpoint: Any = _machine_option(
        None, checkpoints.folder, "save the shuffles' progress, and go on from it", metavar="FOLDER"
    )
    progress: bool | None = _option()

    @classmethod
    def parse(cls, given: Mapping[str, Any], *, scan: bool) -> Options:
        """Check each value that a user gave, and that the values go together."""
        values: dict[str, Any] = {}
        given = given if scan else {"correction": "none", **given}
        if given.get("subjects") is False:
            given = {**given, "subjects": None, "rows_are_independent": True}
        for option in fields(cls):
            name = option.name
            about = option.metadata
            value = given.get(option.name, option.default)
            if value is option.default or (isinstance(value, str) and value == option.default):
                continue
            if about["scan_only"] and not scan:
                raise TypeError(f"There is no option {name} in a single test. Leave it out.")
            values[name] = value if about["check"] is None else about["check"](name, value)
        options = cls(**values)
        options.require()
        if options.counts and options.serial == "innovations":
            raise ValueError(Note("Counts have no innovations.", "Pass {serial=True} instead."))
        stored = options.checkpoint and checkpoints.load(options.checkpoint)
        if stored and options.rng is None:
            return replace(options, rng=stored.run.options["rng"])
        if options.choices() & {*_DRAWING}:
            return replace(options, rng=seed(options.rng))
        return options

    def choices(self, *inputs: str) -> frozenset[str]:
        return _choices.made_by(vars(self)) | {*inputs}

    def require(self, *inputs: str) -> None:
        """Refuse these options unless they go with each other, and with such ``inputs``."""
        _choices.require(self.choices(*inputs))

    @property
    def inference(self) -> str:
        """Where the p-values come from: ``method``, unless the units or the input settle that."""
        if self.subjects is not None:
            return "subjects"
        only_robust = self.choices() & {"by", "counts", *_choices.DEPENDENT}
        if self.method != "auto":
            return self.method
        return "robust" if only_robust else self.chosen_method or self.method

    @property
    def is_default(self) -> bool:
        """Whether the method is left to the library, which then mends a fault or refuses."""
        return self.method == "auto" and self.sigma is None and not self.is_internal

    def refuse_doubts(self, notes: Iterable[str]) -> None:
        """A method that the user named is obeyed, and the doubts stay warnings."""
        if self.is_default:
            refuse_doubts(notes)

    @property
    def is_plain_robust_scan(self) -> bool:
        """Whether a scan with these options takes the robust score of its rows as they are."""
        others = {"by", "counts", "sigma", "transform", *_choices.DEPENDENT, *_choices.QUESTIONS}
        is_robust = self.inference in ("auto", "robust") and self.test == "sparse"
        return is_robust and not self.choices() & others

    @property
    def shuffles_rows(self) -> bool:
        return self.inference == "permutation" or self.shuffle_check

    @property
    def needs_all_rows(self) -> str | None:
        """In words, what takes the rows in any order or many times, and so has to hold them."""
        needs = {
            "The test of the whole network": self.network_test,
            "The scan of correlations": self.correlation_scan,
            "The search for sources": self.sources,
            "The search for changes": self.change_scan,
            "Shuffling": self.shuffles_rows,
            "Ranking": self.transform == "rank",
        }
        return next((purpose for purpose, needed in needs.items() if needed), None)

    @property
    def fits_all_features(self) -> bool:
        """Whether each node is regressed on all others, as the samples were read."""
        return not self.choices() & {*_choices.QUESTIONS}

    @property
    def filters(self) -> bool:
        """Whether features are chosen by their variance."""
        return self.min_variance is not None or self.top is not None

    def settings(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}


def flagged(scan: bool) -> list[Field[Any]]:
    """The options that the command line passes on as they are."""
    own = (f for f in fields(Options) if scan or not f.metadata["scan_only"])
    return [option for option in own if option.metadata["help"]]


def refuse_unknown(given: Mapping[str, Any], known: list[str]) -> None:
    for name in (name for name in given if name not in known):
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"Did you mean {close[0]}?" if close else f"Options: {', '.join(known)}."
        raise TypeError(f"There is no option {name}. {hint}")


def public(function: Function) -> Function:
    """Write a function's messages for its own options, and answer a misspelt one with a hint."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def call(*args: Any, **given: Any) -> Any:
        refuse_unknown(given, known)
        with addressed_to(Caller(known)):
            return function(*args, **given)

    return cast(Function, call)
