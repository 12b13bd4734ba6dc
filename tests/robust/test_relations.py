"""Features that others determine, exactly or nearly; and what a result makes from its rows."""

import pickle

import h5py
import numpy as np
import pytest

import compsket_xp as cs

from ..conftest import stream_by
from ..oracles import close

pytestmark = pytest.mark.usefixtures("quiet")


def share(draw, runs=20):
    return np.mean([draw(np.random.default_rng(seed)) for seed in range(runs)])


def test_a_change_inside_a_close_relation_is_found():
    def found(rng):
        X = rng.standard_normal((2, 200, 12))
        X[..., 0] = X[..., 1:5].sum(axis=-1) + 0.02 * X[..., 0]
        X[1, :, 0] += 0.02 * X[1, :, 7]
        return 0 in cs.nodewise_scan(*X).rejected

    assert share(found) >= 0.9


def test_a_change_beside_a_rounded_constraint_is_found():
    def found(rng):
        X = rng.standard_normal((2, 200, 12))
        X[1, :, 0] += 0.8 * X[1, :, 1]
        return 0 in cs.nodewise_scan(*np.round(X - X.mean(axis=-1, keepdims=True), 1)).rejected

    assert share(found) >= 0.9


def _low_rank(X, rng):
    return X[..., :5] @ rng.standard_normal((5, X.shape[-1]))


def _with_a_sum(X, rng):
    return np.concatenate([X, X[..., :1] - 3 * X[..., 1:2]], axis=-1)


def _with_dummies(X, rng):
    return np.concatenate([X, np.eye(4)[rng.integers(4, size=X.shape[:-1])]], axis=-1)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("n", "p"), [(3000, 50), (40, 50), (20, 50)])
@pytest.mark.parametrize("dependent", [_low_rank, _with_a_sum, _with_dummies])
def test_dependent_features_give_no_false_hits(dependent, n, p, dtype):
    def hit(rng):
        X = dependent(rng.standard_t(5, (2, n, p)), rng).astype(dtype)
        return cs.nodewise_scan(X[0], X[1] + 5).reject.any()

    assert share(hit) <= 0.15


@pytest.mark.parametrize(("n", "p"), [(20_000, 4), (4000, 30), (300, 500)])
def test_an_edges_difference_and_sigma_are_in_the_datas_units(n, p):
    def edge(rng):
        X = rng.standard_normal((2, n, p))
        X[..., 0] = 5 * (X[..., 0] + X[..., 1] * [[0.5], [-0.1]])
        scan = cs.nodewise_scan(*X, nodes=[0])
        close(scan.sigma, 5 * np.sqrt(1 + 0.3**2), 0.15)
        return scan.edges()["difference"][0]

    assert share(edge, runs=60) == pytest.approx(5 * 0.6, rel=0.07)


def test_edges_leave_out_echoes_and_give_the_plain_correlations():
    X = np.random.default_rng(0).standard_normal((2, 3000, 10))
    X[..., 2] += 2 * X[..., 1]
    X[1, :, 0] += 0.4 * X[1, :, 1]
    scan = cs.nodewise_scan(*X, nodes=[0])
    assert scan.partners(2) == {0: [1, 2]}
    (edge,) = scan.edges().itertuples()
    close([edge.correlation_1, edge.correlation_2], [np.corrcoef(x.T)[0, 1] for x in X])


def _read_from(scan):
    return scan.edges().to_numpy(float), scan.effect


def test_a_result_outlives_its_input(tmp_path, monkeypatch):
    data = cs.simulate.network(300, 300, 10, rng=0)
    truth = _read_from(cs.nodewise_scan(data.X1, data.X2))
    stream_by(monkeypatch, 64)
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        stored = [file.create_dataset(name, data=getattr(data, name)) for name in ("X1", "X2")]
        scans = [cs.nodewise_scan(*stored), cs.nodewise_scan(data.X1, data.X2)]
    data.X1[:] = 0
    for scan in (*scans, *pickle.loads(pickle.dumps(scans))):
        edges, effect = _read_from(scan)
        close(edges, truth[0], 1e-7)
        close(effect, truth[1], 0.02)


def test_rows_that_are_too_many_to_copy_must_not_change(monkeypatch):
    monkeypatch.setattr("compsket_xp.data.storage.matrices.CHUNK", 100)
    data = cs.simulate.network(300, 300, 10, rng=0)
    scan, pickled = (cs.nodewise_scan(data.X1, data.X2) for _ in range(2))
    pickled, edges = pickle.dumps(pickled), scan.edges()
    assert len(pickled) < 2 * (data.X1.nbytes + data.X2.nbytes)
    data.X1[:] *= 2
    with pytest.raises(ValueError, match="have been changed since the scan"):
        scan.edges()
    close(pickle.loads(pickled).edges().to_numpy(float), edges.to_numpy(float))


def test_a_wide_scan_is_as_exact_in_float32():
    X = np.random.default_rng(0).standard_t(5, (2, 40, 1500))
    close(cs.nodewise_scan(*X.astype("f4")).statistic, cs.nodewise_scan(*X).statistic, 1e-3)
