"""The rules of docs/contributing.md that a program can check."""

import ast
import inspect
from pathlib import Path

import pytest

import compsket_xp as cs
from compsket_xp.backend import arrays, dispatch, linalg, products, ranks, rowwise, special

PACKAGE = Path(cs.__file__).parent
LAYERS = "cli io bench plots questions permutation robust core models data backend"


@pytest.mark.parametrize("name", dispatch.LIBRARIES)
def test_each_override_has_a_primitive(name):
    """A misspelt one would silently never be called."""
    pytest.importorskip(name)
    files, module = ((arrays, linalg, products, ranks, rowwise, special), dispatch.overrides(name))
    primitives = {name: value for file in files for name, value in vars(file).items()}
    own = [f for f in vars(module).values() if inspect.isfunction(f)]
    own = [f for f in own if f.__module__ == module.__name__ and f.__name__[0] != "_"]
    assert own
    for function in own:
        default = dispatch.standard(primitives[function.__name__])
        assert list(inspect.signature(function).parameters) == list(
            inspect.signature(default).parameters
        )


def test_imports_run_one_way():
    order = LAYERS.split()
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(
                path.relative_to(PACKAGE).parts
            ):
                target = (node.module or node.names[0].name).partition(".")[0]
                if layer in order and target in order:
                    is_export = path == PACKAGE / "core" / "__init__.py"  # of `robust_scan`
                    assert order.index(layer) <= order.index(target) or is_export, path
