"""An option means the same in every function."""

import inspect

import pytest

import compsket_xp as cs
from compsket_xp.cli import arguments

TESTS = [cs.sparse_test, cs.dense_test, cs.adaptive_test]
OTHERS = [cs.network_test, cs.modifier_scan, cs.correlation_scan, cs.sources, cs.change_scan]


def defaults(function):
    parameters = inspect.signature(function).parameters.values()
    return {own.name: own.default for own in parameters if own.kind is own.KEYWORD_ONLY}


@pytest.mark.parametrize("function", [*TESTS, *OTHERS, cs.scan_groups, cs.shuffle_check])
def test_an_option_has_the_default_of_the_scan(function):
    own, of_scan = defaults(function), defaults(cs.nodewise_scan)
    differing = {name for name in own.keys() & of_scan.keys() if own[name] != of_scan[name]}
    expected = {cs.scan_groups: {"groups", "reference"}} | {test: {"correction"} for test in TESTS}
    expected |= {cs.network_test: {"n_permutations"}, cs.sources: {"n_permutations"}}
    assert differing == expected.get(function, set())


@pytest.mark.parametrize("function", [cs.nodewise_scan, cs.sparse_test, *OTHERS])
def test_docstrings_explain_every_parameter(function):
    text = inspect.getdoc(function)
    headings = [line for line in text.splitlines() if not line.startswith(" ")]
    assert {"Returns", "Raises", "References"} <= set(headings)
    assert set(inspect.signature(function).parameters) <= set(", ".join(headings).split(", "))


@pytest.mark.parametrize(
    ("line", "function"),
    [
        ("scan x", cs.nodewise_scan),
        ("scan x", cs.modifier_scan),
        ("test x --response y", cs.sparse_test),
        ("network x", cs.network_test),
        ("correlations x", cs.correlation_scan),
        ("sources x", cs.sources),
        ("changes x", cs.change_scan),
    ],
)
def test_every_option_has_its_flag(line, function):
    flags = set(vars(arguments.build().parse_args(line.split())))
    # These are --group, --groups and --scheduler. A file has no .uns to store a result in.
    assert set(defaults(function)) - flags <= {"groupby", "reference", "client", "key_added"}
