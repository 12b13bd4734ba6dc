"""Messages are written for the function or the command that was called."""

import ast
import gzip
import inspect
import itertools
import pickle
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import compsket_xp as cs
from bench.fixtures import choices
from compsket_xp import _notes
from compsket_xp.cli.flags import FLAGS
from compsket_xp.io import contents

from . import oracles

pytestmark = pytest.mark.usefixtures("quiet")
X = oracles.samples(64, 64, 5)
DATA = (*(x[:, 1:] for x in X), *(x[:, 0] for x in X))
OF_ALL_ROWS = ("covariates", "strata", "subjects", "clusters")
CALLS = {f: partial(f, *DATA) for f in (cs.sparse_test, cs.dense_test, cs.adaptive_test)}
CALLS |= {f: partial(f, *X) for f in (cs.nodewise_scan, cs.network_test)}
CALLS[cs.shuffle_check] = partial(cs.shuffle_check, *X, n_shuffles=1)
CALLS[cs.modifier_scan] = partial(cs.modifier_scan, np.vstack(X), np.arange(128) // 64)


def followed(way, function, options):
    """The function and the options after one of a refusal's ways out."""
    options = dict(options)
    for step in way.split(" and "):
        if change := re.fullmatch(r'(?:add|use) (\w+)="(\w+)"', step):
            options[change[1]] = change[2]
        elif left_out := re.fullmatch(r"leave (?:the )?(\w+)=? out", step):
            del options[left_out[1]]
        else:
            function = {
                "use sparse_test": cs.sparse_test,
                "do without shuffle_check": cs.nodewise_scan,
            }[step]
    return function, options


def refusals(function, options, most=2):
    """Follow every way out. Each of a call's two choices may be a fault of its own."""
    try:
        CALLS[function](**options)
    except ValueError as error:
        assert set(re.findall(r"(\w+)=", str(error))) <= set(inspect.signature(function).parameters)
        if not (ways := re.search(r"To go on, (.*)\.", str(error))):
            return 0
        assert most, error
        for way in ways[1].split("; or "):
            other, changed = followed(way, function, options)
            if function is cs.shuffle_check and other is not function:
                changed.pop("strata", None)  # they were for the check's own shuffles
            refusals(other, changed, most - 1)
        return 1
    return 0


@pytest.mark.parametrize("function", CALLS, ids=lambda f: f.__name__)
def test_every_way_out_of_a_refusal_can_be_followed(function):
    taken, refused = set(inspect.signature(function).parameters), 0
    every = [*choices.CHOICES, 'method="paper"', "sigma", "omega", "eta"]
    own = [choice for choice in every if choice.partition("=")[0] in taken]
    for call in itertools.combinations(own, 2):
        options = choices.options(call, (64, 64), np.random.default_rng(0)) | {"n_permutations": 2}
        options |= {
            name: np.concatenate(options[name]) for name in OF_ALL_ROWS[1:] if name in options
        }
        if function is cs.modifier_scan and "covariates" in options:
            options["covariates"] = np.vstack(options["covariates"])
        if function is cs.network_test and "covariates" in options:  # they are fitted in each block
            options["covariates"] = [z[:, :2] for z in options["covariates"]]
        if (
            "paired" in options and "strata" in options
        ):  # only the data show that each pair is a stratum
            continue
        refused += refusals(function, options)
    assert refused


@pytest.mark.parametrize("function", [cs.chow_test, cs.sketch, cs.sparse_test])
def test_advice_that_a_function_cannot_take_is_left_out(function):
    with pytest.raises(ValueError, match="Too few rows") as caught:
        function(*cs.simulate.regressions(6, 6, 30, rng=0).data)
    assert "top=" not in str(caught.value)


def test_a_command_spells_its_flags_and_leaves_the_users_names_alone(cli, tmp_path):
    frame = pd.DataFrame(np.vstack(X)).assign(group=np.arange(128) // 64)
    frame.assign(**{"top=3 {rows}": 1.0}).to_csv(tmp_path / "t.csv", index=False)
    errors = cli("scan", tmp_path / "t.csv", "--group", "group")[2]
    assert "'top=3 {rows}' (constant)" in errors
    errors = cli("scan", tmp_path / "t.csv", "--group", "group", "--serial", "--test", "dense")[2]
    assert "--test dense takes rows" in errors and "use --test sparse" in errors


def test_no_message_names_an_option_outside_a_field():
    option = re.compile(rf"(?<![{{\w])({'|'.join(FLAGS)})=")
    package = Path(cs.__file__).parent
    for path in (
        p
        for name in ("core", "data", "permutation", "questions", "robust")
        for p in (package / name).rglob("*.py")
    ):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Note":
                assert not any(isinstance(x, ast.JoinedStr) for x in node.args), path
            elif isinstance(getattr(node, "value", None), str) and id(node) not in docstrings:
                python_only = path.name in ("watch.py", "shuffle_check.py") or " " not in node.value
                assert python_only or not option.search(node.value), (path, node.value)


def test_a_note_is_text_that_can_be_stored():
    note = _notes.Note("{name} is odd.", name="{x}", false_hits=True)
    assert pickle.loads(pickle.dumps(note)) == "These results may hold false hits: {x} is odd."
    assert _notes.of_false_hits(["plain", note]) == [note]


def test_a_failed_check_is_a_note_for_users_and_an_error_in_tests(monkeypatch):
    monkeypatch.setattr("compsket_xp.data.inspection.dependence.examine", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cs.nodewise_scan(*X)
    monkeypatch.setattr(_notes, "SURVIVABLE", (Exception,))
    assert "The check of independence failed" in cs.nodewise_scan(*X).warnings[0]


@pytest.mark.parametrize(
    "call",
    [
        lambda: cs.network_test(*X, n_permutations=10**7 + 1),
        lambda: cs.shuffle_check(*X, n_shuffles=10**12),
        lambda: cs.modifier_scan(np.ones((4004, 2)), np.arange(4004) % 1001, by_kind="category"),
        lambda: cs.scan_groups(np.ones((4004, 2)), np.arange(4004) % 1001),
    ],
)
def test_absurd_sizes_are_refused(call):
    with pytest.raises(ValueError, match=r"the limit is (10,000,000|1,000)\."):
        call()


@pytest.mark.parametrize("rows_before", [0, 3000])
def test_an_endless_line_is_refused(rows_before, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "_LONGEST_LINE", 10**5)
    lines = "group,a,b\n" * bool(rows_before) + "u,1,2\n" * rows_before + "1" * 10**6
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(lines.encode()))
    status, _, errors = cli("scan", tmp_path / "t.csv.gz", "--group", "group")
    assert status == 2 and "a line of over 100,000 characters" in errors


def test_too_few_subjects_are_not_called_no_difference():
    ids = np.arange(64) // 16
    assert "no p-value below 0.12 was possible" in repr(cs.network_test(*X, subjects=(ids, ids)))
