"""Options of the pytest-benchmark suite, and its closing table of ratios."""

import pytest

RATIOS = []


def pytest_addoption(parser):
    parser.addoption("--p", type=int, default=4123, help="features (default: the paper's)")
    parser.addoption("--on", default="numpy,torch,jax", help="such as numpy,torch:cuda")
    parser.addoption("--rounds", type=int, default=3)


def pytest_generate_tests(metafunc):
    if "on" in metafunc.fixturenames:
        metafunc.parametrize("on", metafunc.config.getoption("--on").split(","))


@pytest.fixture
def record(benchmark, request):
    """Keeps ratios with the benchmark's own figures. No test fails on a time."""

    def keep(**ratios):
        benchmark.extra_info.update(ratios)
        RATIOS.append((request.node.name, ratios))

    return keep


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("ratios within this run")
    for name, ratios in RATIOS:
        terminalreporter.line(
            f"{name:36}" + "  ".join(f"{key} {value:.4g}" for key, value in ratios.items())
        )
