"""The table of what goes with what, and all that is made from it."""

import dataclasses
import inspect
import itertools

import numpy as np
import pytest

import compsket_xp as cs
from bench.fixtures import choices
from compsket_xp import _choices
from compsket_xp._options import Options
from compsket_xp.cli import arguments

from . import oracles
from .conftest import ROOT

pytestmark = pytest.mark.usefixtures("quiet")
INTERNAL = "chosen_method", "is_internal", "rows_are_independent"
OPTIONS = {own.name: own for own in dataclasses.fields(Options) if own.name not in INTERNAL}
OF_TESTS = {name for name, option in OPTIONS.items() if not option.metadata["scan_only"]}
OF_TESTS -= {"test", "shuffle_check"}
OF_OTHERS = {"correlation_scan", "sources", "change_scan", "how", "time", "among"}
OF_SCANS = set(OPTIONS) - {"shuffle_check", "network_test", "by", "by_kind", "shape"} - OF_OTHERS
OF_SCANS -= {"within"}
NO_OPTIONS = {"X", "X1", "X2", "y", "y1", "y2", "data", "n_shuffles", "key_added"}
OTHERS = [cs.network_test, cs.modifier_scan, cs.correlation_scan, cs.sources, cs.change_scan]
RULED = sorted({choice for rule in _choices.RULES for choice in rule.these + rule.those})


@pytest.mark.parametrize(
    ("function", "expected"),
    [(f, OF_TESTS) for f in (cs.sparse_test, cs.dense_test, cs.adaptive_test)]
    + [(cs.nodewise_scan, OF_SCANS), (cs.scan_groups, OF_SCANS | {"within"})]
    + [(cs.shuffle_check, OF_SCANS - {"checkpoint"})],
)
def test_signatures_show_every_option_with_its_default(function, expected):
    parameters = inspect.signature(function).parameters
    assert set(parameters) - NO_OPTIONS == expected
    own = {"groupby", "groups", "reference"} if function is cs.scan_groups else set()
    own |= {"correction"} if expected == OF_TESTS else set()  # many responses get none unasked
    for name in expected - own:
        assert parameters[name].default == OPTIONS[name].default, name


@pytest.mark.parametrize("function", OTHERS)
def test_other_functions_take_options_of_the_scan(function):
    parameters = inspect.signature(function).parameters
    for name in set(parameters) - NO_OPTIONS - {"by", "n_permutations"}:
        assert parameters[name].default == OPTIONS[name].default, name


@pytest.mark.parametrize("function", [cs.nodewise_scan, cs.sparse_test, *OTHERS])
def test_docstrings_explain_every_parameter(function):
    text = inspect.getdoc(function)
    headings = [line for line in text.splitlines() if not line.startswith(" ")]
    assert {"Returns", "Raises", "References"} <= set(headings)
    assert set(inspect.signature(function).parameters) <= set(", ".join(headings).split(", "))


@pytest.mark.parametrize(
    ("line", "expected"),
    [("scan x", set(OPTIONS) - {"shuffle_check"} - OF_OTHERS), ("test x --response y", OF_TESTS)],
)
def test_every_option_has_its_flag(line, expected):
    flags = set(vars(arguments.build().parse_args(line.split())))
    assert expected - flags <= {"groupby", "reference", "client"}  # --group, --groups, --scheduler
    assert {"group", "groups", "scheduler"} <= flags


def test_the_table_names_only_options_and_inputs():
    inputs = {_choices.MOMENTS, _choices.CHECK}
    names = {choice.partition("=")[0] for choice in RULED if " " not in choice} - inputs
    assert names <= set(OPTIONS)


def test_all_advice_leads_to_a_call_that_is_accepted():
    refused = 0
    others = [choice for choice in RULED if "=" not in choice]
    for test, method, *more in itertools.product(_choices.TESTS, _choices.METHODS, others, others):
        call = _choices.made_by({"test": test, "method": method}) | {*more}
        if _choices.accepts(call):
            _choices.require(call)
            continue
        with pytest.raises(_choices.Refusal) as caught:
            _choices.require(call)
        refused += 1
        assert caught.value.ways_out and all(map(_choices.accepts, caught.value.ways_out))
    assert refused > 1000


def test_the_functions_refuse_just_what_the_table_does():
    X, accepted = oracles.samples(64, 64, 5), set(choices.calls())
    scans = [c for c in choices.CHOICES if c not in (*choices.FUNCTIONS, 'how="adjust"')]
    for call in itertools.combinations(scans, 2):
        if len({choice.partition("=")[0] for choice in call}) == 2:
            options = choices.options(call, (64, 64), np.random.default_rng(0))
            if call in accepted:
                assert np.isfinite(cs.nodewise_scan(*X, **options).pvalue).all(), call
            else:
                with pytest.raises(ValueError, match="To go on"):
                    cs.nodewise_scan(*X, **options)


def test_the_docs_have_the_table():
    text = (ROOT / "docs" / "methods.md").read_text("utf-8")
    assert [row for row in choices.table() if f"| {' | '.join(row)} |" not in text] == []
