"""The back ends under test, and the shared data.

COMPSKET_XP_DEVICES adds real devices, such as "cupy:cuda torch:cuda jax:cuda". One that is named
and missing stops the run. A test that needs an optional package is skipped without it.
"""

import importlib
import os
import re
import warnings
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import compsket_xp as cs
from compsket_xp import _notes
from compsket_xp.backend.devices import DeviceMissing, Target
from compsket_xp.cli.main import main

OPTIONAL = """anndata array_api_strict dask distributed h5py hypothesis jax jinja2 matplotlib
mpmath networkx openpyxl playwright polars pyarrow safetensors sklearn statsmodels torch xarray
zarr""".split()
MISSING = [name for name in OPTIONAL if not find_spec(name)]
os.environ["MPLBACKEND"] = "Agg"
if "jax" not in MISSING:
    import jax

    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)  # these tests mostly wait for XLA
if "hypothesis" not in MISSING:
    from hypothesis import settings

    quick = {"derandomize": True, "deadline": None, "max_examples": 30, "database": None}
    settings.register_profile("seeded", **quick)
    settings.load_profile("seeded")

_notes.SURVIVABLE = ()  # so that a check that fails is seen, and not turned into a note

ROOT = Path(__file__).parent.parent
SHARED = Path(os.environ.get("COMPSKET_XP_SHARED", ROOT.parent / "shared"))
DEVICES = os.environ.get("COMPSKET_XP_DEVICES", "").split()
EVERY_CASE = bool(os.environ.get("COMPSKET_XP_EVERY_CASE"))
BACKENDS = ["numpy", "torch", "jax", "strict", *DEVICES]


def _target(name):
    backend, _, device = name.partition(":")
    return Target.open(backend, device)


def pytest_sessionstart():
    for name in {*DEVICES} - {"dpnp"}:
        try:
            _target(name)
        except (DeviceMissing, ImportError) as error:
            raise pytest.UsageError(f"COMPSKET_XP_DEVICES names {name}: {error}") from None


def _skipped_for_a_missing_package(report):
    named = re.findall(r"No module named '(\w+)", report.longreprtext) if report.failed else []
    if missing := sorted({*named} & {*MISSING}):
        report.outcome, report.longrepr = "skipped", (report.fspath, 0, f"needs {missing[0]}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _skipped_for_a_missing_package((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _skipped_for_a_missing_package((yield))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """JAX compiles anew for every shape, so only its tests against the oracles are quick ones.

    Of a test's cases it runs only the first, unless COMPSKET_XP_EVERY_CASE is set.
    """
    seen, kept, spared = set(), [], []
    for item in items:
        test = item.nodeid.partition("[")[0]
        on_jax = "xp" in item.fixturenames and item.callspec.params["xp"] == "jax"
        (spared if on_jax and test in seen and not EVERY_CASE else kept).append(item)
        seen |= {test} if on_jax else set()
        if "jax" in item.name.lower() and item.originalname not in ("test_scan", "test_single"):
            item.add_marker("slow")
    items[:] = kept
    config.hook.pytest_deselected(items=spared)


@pytest.fixture(autouse=True, scope="module")
def _without_earlier_compilations():
    """Each of XLA's programs takes memory maps, and Linux ends a process that has 65,530."""
    if "jax" not in MISSING:
        jax.clear_caches()


@dataclass
class Backend:
    name: str

    def __call__(self, *values):
        if self.name == "strict":
            strict = importlib.import_module("array_api_strict")
            device = strict.Device("device1")
            found = [strict.asarray(np.asarray(x), device=device) for x in values]
        elif self.name == "dpnp":  # it has no file here: it stands for any library of the standard
            found = [importlib.import_module("dpnp").asarray(np.array(x)) for x in values]
        else:
            found = [_target(self.name).put(np.asarray(x)) for x in values]
        return found if len(found) > 1 else found[0]


@pytest.fixture(params=BACKENDS)
def xp(request):
    """Puts NumPy arrays on each back end in turn."""
    return Backend(request.param)


@pytest.fixture
def quiet():
    """Elsewhere the package's warnings are errors."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.CompsketWarning)
        yield


def stream_by(monkeypatch, rows):
    """Have even small files streamed, this many rows at a time."""
    monkeypatch.setattr("compsket_xp.data.storage.stores.height", lambda width: rows)
    monkeypatch.setattr("compsket_xp.data.memory.SMALL_FILE", 0)
    monkeypatch.setattr("compsket_xp.data.inputs.batches.SMALL_FILE", 0)


def shared_file(name, folder="data"):
    path = SHARED / folder / (f"{name}.csv.gz" if "data" in folder else f"{name}.csv")
    if not path.exists():
        pytest.skip(
            f"{path.name} is third-party data that is not in the project; set COMPSKET_XP_SHARED"
        )
    return path


def shared(name):
    """A shared data set's two samples, as frames."""
    frame = pd.read_csv(shared_file(name))
    first = frame["group"] == frame["group"].iloc[0]
    return [frame[rows].drop(columns="group") for rows in (first, ~first)]


@pytest.fixture
def cli(capsys):
    """Runs the command in this process, and returns its status, output and errors."""

    def run(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return run
