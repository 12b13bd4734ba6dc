"""Every kind of input goes through the same code, and gives the answer of the rows in memory."""

import tracemalloc
from functools import partial

import anndata
import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from torch.utils.data import DataLoader, TensorDataset

import compsket_xp as cs
from compsket_xp.data.storage import source, stores, summary

from ..conftest import shared_file, stream_by
from ..oracles import close

pytestmark = pytest.mark.usefixtures("quiet")
N, P = 360, 7
rng = np.random.default_rng(0)
ORDER = np.arange(N)
SIDE, KIND, AGE = ORDER // 12 % 2, ORDER // 12 % 3, rng.random(N)
Z = rng.standard_normal((N, 2))
ROWS = rng.standard_t(4, (N, P)) + Z[:, :1] + KIND[:, None] * rng.standard_normal(P) + 3
ROWS[:, 0] += SIDE * ROWS[:, 1]
ROWS *= ROWS > 2
SEEDED = {"n_permutations": 19, "rng": 0}
OPTIONS = {
    "default": {},
    "analytic, covariates": {"method": "analytic", "covariates": Z},
    "no intercept": {"method": "analytic", "covariates": Z, "center": False},
    "a covariate is nearly a feature": {
        "covariates": ROWS[:, 3] + 1e-6 * AGE,
        "method": "analytic",
    },
    "robust, covariates": {"method": "robust", "covariates": Z},
    "z-scores": {"transform": "zscore", "covariates": Z},
    "z-scores, no intercept": {"transform": "zscore", "center": False},
    "ranks, no intercept": {"transform": "rank", "center": False},
    "subjects": {"subjects": ORDER // 12, "covariates": Z, "transform": "zscore", **SEEDED},
    "small subjects": {"subjects": ORDER // 6, "covariates": Z, **SEEDED},
    "clusters": {"clusters": ORDER // 3, "mann_whitney": True},
    "pairs": {"paired": True, "serial": False},  # the kinds come in runs
    "series": {"serial": True},
    "dense": {"test": "dense", "method": "robust"},
    "shuffles": {"method": "permutation", **SEEDED},
    "selected": {"log_normalize": True, "top": 5, "covariates": Z},
    "against the rest": {"groupby": KIND, "groups": 1, "reference": "rest", "covariates": Z},
    "the rest as z-scores": {
        "groupby": KIND,
        "groups": 1,
        "reference": "rest",
        "transform": "zscore",
    },
    "on torch": {"backend": "torch", "covariates": Z, "method": "robust"},
}
QUESTIONS = {
    "groups": partial(cs.modifier_scan, by=KIND, by_kind="category", covariates=Z),
    "a number": partial(cs.modifier_scan, by=AGE, transform="zscore", clusters=ORDER // 3),
    "subjects along a number": partial(cs.modifier_scan, by=AGE, subjects=ORDER // 90, **SEEDED),
    "the network": partial(cs.network_test, groupby=SIDE, rng=0),
}
QUESTIONS |= {k: partial(cs.nodewise_scan, **{"groupby": SIDE} | v) for k, v in OPTIONS.items()}
HOLD_ROWS = (
    "ranks, no intercept/clusters/pairs/series/dense/shuffles/neighbours/a number/the network"
)
KINDS = ["sparse", "hdf5", "backed", "dask", "dask frame", "loader", "generator"]


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Gives rows in one of the KINDS of input, which is then read in small blocks."""
    stream_by(monkeypatch, 50)
    files = []

    def make(kind, rows):
        path = tmp_path / f"{len(files)}.h5"
        if kind == "hdf5":
            files.append(h5py.File(path, "w"))
            return files[-1].create_dataset("x", data=rows)
        if kind == "backed":
            anndata.AnnData(sparse.csr_matrix(rows)).write_h5ad(path)
            cells = anndata.read_h5ad(path, backed="r")
            files.append(cells.file)
            return cells
        return {
            "sparse": lambda: sparse.csr_array(rows),
            "dask": lambda: da.from_array(rows, chunks=(70, 4)),
            "dask frame": lambda: dd.from_pandas(pd.DataFrame(rows), npartitions=3),
            "loader": lambda: DataLoader(TensorDataset(torch.tensor(rows)), batch_size=32),
            "generator": lambda: iter(np.array_split(rows, 5)),
        }[kind]()

    yield make
    for file in files:
        file.close()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("question", QUESTIONS)
def test_every_question_of_every_input(stored, question, kind):
    found, truth = QUESTIONS[question](stored(kind, ROWS)), QUESTIONS[question](ROWS)
    close(found.pvalue, truth.pvalue, 1e-6)
    close(found.statistic, truth.statistic, 1e-6)
    assert found.settings.get("method") == truth.settings.get("method")
    assert len(found.warnings) == len(truth.warnings)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "robust", "covariates": (Z[:200], Z[200:]), "transform": "zscore"},
        {"subjects": ORDER // 20, **SEEDED},
        {"method": "permutation", **SEEDED},
    ],
)
def test_single_tests(stored, options, kind):
    X, y = np.split(ROWS[:, 1:], [200]), np.split(ROWS[:, 0], [200])
    found = cs.adaptive_test(*(stored(kind, x) for x in X), *y, **options)
    close(found.log_pvalue, cs.adaptive_test(*X, *y, **options).log_pvalue, 1e-6)


def test_a_dask_frame_names_its_own_groups_and_covariates():
    frame = pd.DataFrame(ROWS).add_prefix("g").assign(side=SIDE, age=AGE)
    scan = partial(cs.nodewise_scan, groupby="side", covariates="age")
    close(scan(dd.from_pandas(frame, npartitions=4)).pvalue, scan(frame).pvalue, 1e-7)


@pytest.mark.parametrize("options", [{}, {"covariates": Z}, {"transform": "zscore"}])
def test_many_groups_in_the_rest_need_no_indicators(options, monkeypatch):
    scan = partial(cs.nodewise_scan, ROWS, groupby=KIND, groups=0, reference="rest", **options)
    exact, robust = scan(method="analytic"), scan(method="robust")
    monkeypatch.setattr("compsket_xp.data.reading._CHEAP_INDICATORS", 0)
    close(scan(method="analytic").log_pvalue, exact.log_pvalue, 1e-7)
    # Without indicators, the groups' means are not fitted again under the rows' weights.
    close(scan(method="robust").statistic, robust.statistic, 0.05)


def test_a_loader_that_shuffles_and_augments_is_read_once(monkeypatch):
    stream_by(monkeypatch, 50)
    given, buffer = [], torch.empty(30, P, dtype=torch.float64)

    def augmented(rows):
        given.append(torch.stack(rows) + torch.randn(len(rows), P))
        return buffer.copy_(given[-1])

    loader = DataLoader(torch.tensor(ROWS[:180]), 30, shuffle=True, collate_fn=augmented)
    found = cs.nodewise_scan(loader, torch.tensor(ROWS[180:]), method="robust")
    assert len(given) == 6 and isinstance(found.pvalue, torch.Tensor)
    close(
        found.pvalue, cs.nodewise_scan(torch.cat(given).numpy(), ROWS[180:], method="robust").pvalue
    )
    with pytest.raises(ValueError, match="random order, so paired cannot"):
        cs.nodewise_scan(loader, torch.tensor(ROWS[180:]), paired=True)
    with pytest.raises(ValueError, match="random order, so y1 cannot"):
        cs.sparse_test(loader, ROWS[180:], AGE[:180], AGE[180:])


def test_a_later_batch_may_have_more_digits(monkeypatch):
    stream_by(monkeypatch, 50)
    batches = [ROWS[:90].astype(np.float32), ROWS[90:180]]
    found = cs.nodewise_scan(iter(batches), ROWS[180:])
    close(found.statistic, cs.nodewise_scan(np.vstack(batches), ROWS[180:]).statistic, 1e-12)


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"subjects": False}, 8),
        ({"method": "analytic"}, 1),
        ({"method": "analytic", "log_normalize": True, "covariates": "z"}, 1),
        ({"method": "analytic", "transform": "zscore", "covariates": "z", "nodes": [70]}, 1),
        ({"subjects": "donor", "rng": 0}, 7),
    ],
)
@pytest.mark.parametrize("n", [600, 60_000])
def test_the_number_of_readings(n, options, most, stored, monkeypatch):
    rng, read, slices = np.random.default_rng(1), [], stores.slices
    rows = np.abs(rng.standard_t(3, (n, 80)))
    obs = pd.DataFrame({"donor": np.arange(n) * 12 // n, "z": rng.random(n)}).rename(index=str)
    rows[:, :30] += 0.3 * rows[:, 30:60] * (obs["donor"].to_numpy() % 2)[:, None]
    stream_by(monkeypatch, n // 5)
    monkeypatch.setattr(stores, "slices", lambda *x: (read.append(len(b)) or b for b in slices(*x)))
    cells = anndata.AnnData(stored("hdf5", rows), obs)
    scan = cs.nodewise_scan(cells, groupby=obs["donor"].to_numpy() % 2, **options)
    assert scan.settings["rows"] == [n // 2] * 2 and n <= sum(read) <= most * n


@pytest.mark.parametrize("kind", ["array", pytest.param("hdf5", marks=pytest.mark.slow)])
@pytest.mark.parametrize("question", QUESTIONS)
def test_the_memory_limit_holds_or_the_call_refuses(question, kind, stored, monkeypatch):
    stream_by(monkeypatch, 10**6)  # so that only the limit keeps the blocks small
    n, limit, ask = 12_000, 8e6, QUESTIONS[question]
    rows = np.abs(np.random.default_rng(0).standard_t(8, (n, 100)))
    longer = {k: np.resize(v, (n, *v.shape[1:])) for k, v in ask.keywords.items() if np.ndim(v)}
    longer |= {"top": 90} if "top" in ask.keywords else {}
    QUESTIONS[question](ROWS)  # imports are no part of the work
    given = rows if kind == "array" else stored(kind, rows)
    tracemalloc.start()
    try:
        ask(given, memory_limit=limit, **longer)
    except MemoryError as error:
        assert "holds all rows in memory" in str(error) and "memory_limit is 8 MB" in str(error)
        assert question in HOLD_ROWS.split("/")
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak <= limit


@pytest.mark.parametrize("seed", range(5))
def test_steps_subsets_and_joins_commute_with_reading(seed, stored):
    rng = np.random.default_rng(seed)
    table = stores.File(ROWS.shape, np.asarray, partial(stores.slices, stored("hdf5", ROWS)))
    first, second = (np.flatnonzero(rng.random(N) < 0.4) for _ in range(2))
    parts = source.Source.of(table).map(np.add, Z[:, :1]).subset(first), source.Source.of(ROWS)
    rows = source.concat([parts[0], parts[1].subset(second)]).in_blocks(int(rng.integers(1, 40)))
    expected = np.vstack([(ROWS + Z[:, :1])[first], ROWS[second]])
    weights, index = rng.random((len(expected), 1)), rng.integers(len(expected), size=30)
    rows, expected = rows.map(np.multiply, weights).columns([4, 1]), (expected * weights)[:, [4, 1]]
    close(rows.dense(), expected)
    close(rows.take(index), expected[index])
    (sums,) = summary.summarise([rows], [summary.Request(summary.Detail.PRODUCTS)])
    close(sums.mean, expected.mean(axis=0))
    close(sums.cross, np.cov(expected.T) * (len(expected) - 1))


@pytest.mark.parametrize("height", [7, 100, 3000])
def test_an_excerpt_has_stretches_from_all_of_a_stream(height):
    positions = np.arange(20_000.0)[:, None] * [1, 1]
    request = summary.Request(summary.Detail.RANGE, excerpt=1000)
    rows = source.Source.of(positions).in_blocks(height)
    excerpt = summary.summarise([rows], [request])[0].excerpt
    close(excerpt.rows[:, 0], excerpt.positions)
    assert 400 < len(excerpt.positions) <= 1000 and np.mean(np.diff(excerpt.positions) == 1) > 0.9
    assert np.histogram(excerpt.positions, 4, (0, 20_000))[0].min() > 60


def test_real_cells_from_a_frame_a_file_and_a_loader(tmp_path, monkeypatch):
    stream_by(monkeypatch, 100)
    frame = pd.read_csv(shared_file("pbmc_cd8_vs_nk"))
    truth, group = cs.nodewise_scan(frame, groupby="group", counts=False), frame.pop("group")
    anndata.AnnData(frame.to_numpy(), group.to_frame().rename(index=str)).write_h5ad(
        tmp_path / "c.h5ad"
    )
    backed = anndata.read_h5ad(tmp_path / "c.h5ad", backed="r")
    loader = DataLoader(torch.tensor(frame.to_numpy()), batch_size=64)
    for found in (
        cs.nodewise_scan(backed, groupby="group", counts=False),
        cs.nodewise_scan(loader, groupby=group, counts=False),
    ):
        close(found.log_pvalue, truth.log_pvalue, 1e-7)
        assert found.settings["method_reason"] == truth.settings["method_reason"]
    backed.file.close()
