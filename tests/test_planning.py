"""The generators, and the planning formulas against simulation."""

import numpy as np
import pytest
from scipy import stats

import compsket_xp as cs
from compsket_xp import planning, simulate

from . import oracles
from .oracles import close

pytestmark = pytest.mark.usefixtures("quiet")


def test_generators():
    data = simulate.regressions(
        4000, 4000, 8, k=[1, 3], rho=[2, 5], design="correlated", noise="t4", rng=0
    )
    close(np.linalg.norm(data.beta2 - data.beta1, axis=0), [2, 5])
    assert np.count_nonzero(data.beta2 - data.beta1, axis=0).tolist() == [1, 3]
    close(np.cov(data.X1.T)[3], 0.5 ** np.abs(np.arange(8) - 3), 0.05)
    assert (
        stats.kstest((data.y2 - data.X2 @ data.beta2).ravel() * np.sqrt(2), stats.t(4).cdf).pvalue
        > 0.01
    )
    assert set(simulate.regressions(9, 9, 3, design="rademacher").X1.flat) == {-1, 1}
    close(simulate.regressions(6, 9, 3, design="anova").X1, np.kron(np.eye(3), np.ones((2, 1))))
    close(simulate.regressions(9, 9, 3, rng=5).y2, simulate.regressions(9, 9, 3, rng=5).y2, 0)
    with pytest.raises(ValueError, match="multiples of p"):
        simulate.regressions(7, 9, 3, design="anova")


def test_network_differs_in_its_planted_edges_alone():
    data = simulate.network(50_000, 50_000, 8, n_edges=2, rng=0)
    expected = np.zeros((8, 8))
    for a, b in data.edges:
        expected[a, b] = expected[b, a] = 0.6
    close(np.linalg.inv(np.cov(data.X2.T)) - np.linalg.inv(np.cov(data.X1.T)), expected, 0.03)


def test_effective_sample_size_is_a_quarter_of_a_sketched_column():
    W, _ = oracles.sketch(*simulate.regressions(500, 200, 300, rng=0).data, center=False)
    assert planning.effective_sample_size(500, 200, 300) == pytest.approx(
        np.mean(W**2) * len(W) / 4, rel=0.02
    )


def test_nu_and_table_1():
    r, s, log_p = 300 / 700, 400 / 600, np.log(400)
    size = 1000 * r / ((1 + r) ** 2 * (1 + s))
    close(planning.nu(300, 700, 400, 10, 1.5, sigma=2), size * 1.5**2 / (4 * 10 * log_p))
    theta = np.array(planning.detection_limits(300, 700, 400, 10)) / 2
    alpha = np.log(10) / log_p
    close(
        theta[:3] ** 2,
        np.array([70 * log_p, (1 - 2 * alpha) * 10 * log_p / 8, 2 * np.sqrt(600 * log_p)]) / size,
    )
    assert np.isnan([theta[3], planning.detection_limits(300, 700, 400, 20).sparse_lower]).all()


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("test", ["sparse", "dense"])
@pytest.mark.parametrize(
    ("n1", "n2", "p", "k"), [(150, 150, 100, 1), (120, 120, 180, 5), (300, 80, 120, 30)]
)
def test_power_against_simulation(n1, n2, p, k, test, known):
    rhos = [0, 0.4, 0.7, 1.1, 1.8, 3]
    data = simulate.regressions(n1, n2, p, k=k, rho=np.repeat(rhos, 25), batch=40, rng=0).data
    options = {"method": "analytic", "center": False, "sigma": 1 if known else None}
    found = getattr(cs, f"{test}_test")(*data, **options).reject
    planned = [planning.power(n1, n2, p, k, rho, test=test, sigma_known=known) for rho in rhos]
    np.testing.assert_allclose(
        planned, found.reshape(40, len(rhos), 25).mean(axis=(0, 2)), atol=0.08
    )


def test_sample_size():
    n1, n2 = planning.sample_size(100, 3, 0.7, ratio=2)
    assert n1 == 2 * n2
    assert planning.power(n1 - 2, n2 - 1, 100, 3, 0.7) < 0.8 <= planning.power(n1, n2, 100, 3, 0.7)
    data = simulate.regressions(n1, n2, 100, k=3, rho=[0.7] * 25, batch=40, rng=0).data
    assert cs.sparse_test(*data, center=False).reject.mean() == pytest.approx(0.8, abs=0.05)
