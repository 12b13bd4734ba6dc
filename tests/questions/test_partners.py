"""Partners against scikit-learn's Lasso path, and edges against regressions on the sketch."""

import numpy as np
import pytest
from scipy import stats

import compsket_xp as cs

from .. import oracles
from ..conftest import shared
from ..oracles import close

pytestmark = pytest.mark.usefixtures("quiet")


def collinear(seed):
    rng = np.random.default_rng(seed)
    mix = rng.standard_normal((16, 16)) * rng.uniform(0.5, 3, 16)
    return [x @ mix for x in oracles.samples(30, 25, 16, seed)]


def expected(X, j):
    order, dropped = oracles.lasso_order(*oracles.node_sketch(*X, j))
    return [i + (i >= j) for i in order], dropped


@pytest.mark.parametrize("method", ["analytic", "paper"])
def test_scan_partners_with_drops(xp, method):
    X = collinear(0)
    scan = cs.nodewise_scan(*xp(*X), method=method)
    truth = [expected(X, j) for j in range(16)]
    assert sum(dropped for _, dropped in truth) > 8
    for k in (3, 12):
        assert scan.partners(k, nodes=range(16)) == {j: truth[j][0][:k] for j in range(16)}
    assert scan.partners(3, nodes=[5]) == {5: truth[5][0][:3]}


@pytest.mark.parametrize("seed", range(1, 8))
def test_whole_paths(seed):
    X = collinear(seed)
    assert cs.nodewise_scan(*X, method="analytic").partners(99, nodes=range(16)) == {
        j: expected(X, j)[0] for j in range(16)
    }


def test_path_that_runs_out_of_rows():
    X = oracles.samples(12, 12, 18)
    for j, found in cs.nodewise_scan(*X, method="analytic").partners(17, nodes=range(18)).items():
        assert found == expected(X, j)[0]


def test_real_data_by_name():
    frames = shared(oracles.TCGA)
    names, X = list(frames[0].columns), [frame.to_numpy() for frame in frames]
    scan = cs.nodewise_scan(*frames, method="analytic")
    found = scan.partners()
    assert set(found) == set(scan.rejected) != set()
    assert found == {n: [names[i] for i in expected(X, names.index(n))[0][:8]] for n in found}
    assert cs.nodewise_scan(*frames, dtype="float32", method="analytic").partners() == found


def test_single_test_partners(xp):
    X1, X2, Y1, Y2 = cs.simulate.regressions(
        30, 25, 16, k=3, rho=[1, 4], design="correlated", batch=2, rng=0
    ).data
    truth = [
        [
            oracles.lasso_order(*oracles.sketch(X1[b], X2[b], Y1[b, :, i], Y2[b, :, i]))[0][:6]
            for i in range(2)
        ]
        for b in range(2)
    ]
    assert cs.sparse_test(*xp(X1, X2, Y1, Y2)).partners(6) == truth
    assert cs.dense_test(*xp(X1[0], X2[0], Y1[0, :, 1], Y2[0, :, 1])).partners(6) == truth[0][1]


@pytest.mark.parametrize("sizes", [(1500, 1000), (1000, 1500)])
def test_edges_are_the_planted_ones(xp, sizes):
    data = cs.simulate.network(*sizes, 20, change=0.8, rng=0)
    edges = cs.nodewise_scan(*xp(data.X1, data.X2)).edges()
    assert (
        sorted(tuple(sorted(pair)) for pair in edges[["node", "partner"]].to_numpy().tolist())
        == data.edges
    )
    assert np.all(np.abs(edges["difference"] - 0.8) < 4 * edges["std_error"])
    assert set(edges["sign"]) == {1}


def test_edge_figures():
    X = oracles.samples(120, 80)
    edge = cs.nodewise_scan(*X, method="analytic").edges().to_dict("records")[0]
    W, z = oracles.node_sketch(*X, edge["node"])
    w = W[:, edge["partner"] - (edge["partner"] > edge["node"])]
    theta = w @ z / (w @ w)
    error = np.sqrt(np.sum((z - theta * w) ** 2) / (len(z) - 1) / (w @ w))
    close(
        [edge["difference"], edge["std_error"], edge["statistic"]],
        [2 * theta, 2 * error, theta / error],
    )
    close(
        np.log(edge["pvalue_adjusted"]),
        np.log(12 * 11 * 2 * stats.t.sf(abs(theta / error), len(z) - 1)),
    )


def test_hub_with_many_edges():
    X1, X2 = cs.simulate.regressions(4000, 4000, 30, rng=0).data[:2]
    X2[:, 0] += X2[:, 1:15].sum(axis=1) * 0.3
    edges = cs.nodewise_scan(X1, X2, nodes=[0]).edges()
    assert sorted(edges["partner"]) == list(range(1, 15))


@pytest.mark.parametrize(
    "options", [{"method": "permutation", "rng": 0}, {"sigma": 1.0}, {"method": "paper"}]
)
def test_edges_of_other_methods(options):
    data = cs.simulate.network(400, 400, 20, n_edges=1, rng=1)
    edges = cs.nodewise_scan(data.X1, data.X2, **options).edges()
    assert [tuple(sorted(edges.loc[0, ["node", "partner"]]))] == data.edges
    assert len(edges) == 1


def test_nothing_found():
    data = cs.simulate.network(50, 50, 10, n_edges=0, rng=0)
    scan = cs.nodewise_scan(data.X1, data.X2)
    assert scan.partners() == {}
    assert scan.edges().empty
    assert "none significant" in repr(scan)
