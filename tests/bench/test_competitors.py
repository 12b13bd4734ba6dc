"""The competitors in bench/: size under the null, and power where they should have it."""

import numpy as np
import pytest
from scipy.optimize import linprog

import compsket_xp as cs
from bench.competitors import carpentier, charbonnier, fisher_z, likelihood_ratio, zhu_bradic

from ..oracles import close

TESTS = {
    "likelihood ratio": (likelihood_ratio.reject, 1.5, 0.02),
    "Zhu-Bradic": (zhu_bradic.reject, 6, 0.01),
    "Charbonnier": (charbonnier.reject, 6, 0),
    "Carpentier, sparse": (lambda *data: carpentier.reject(*data, k=np.full(50, 1)), 1.5, 0.02),
    "Carpentier, dense": (lambda *data: carpentier.reject(*data, k=np.full(50, 20)), 1.5, 0.02),
}


@pytest.mark.parametrize("name", TESTS)
@pytest.mark.slow
def test_size_and_power(name):
    reject, rho, least = TESTS[name]
    draws = (
        cs.simulate.regressions(80, 80, 20, rho=[0] * 40 + [rho] * 10, rng=seed)
        for seed in range(10)
    )
    found = np.array([reject(*draw.data) for draw in draws])
    assert least <= found[:, :40].mean() <= 0.08
    assert found[:, 40:].mean() >= 0.9


def test_likelihood_ratio_is_chow():
    data = cs.simulate.regressions(50, 40, 10, rho=np.linspace(0, 1.5, 50), rng=0).data
    assert np.array_equal(likelihood_ratio.reject(*data), cs.chow_test(*data, center=False).reject)


@pytest.mark.parametrize("bound", [0.3, 1.5])
def test_working_set_solves_the_whole_programme(bound):
    X, _, y, _ = cs.simulate.regressions(30, 30, 40, design="correlated", rng=0).data
    gram, cross = X.T @ X / 30, X.T @ y / 30
    A = np.hstack([gram, -gram])
    whole = linprog(np.ones(80), A_ub=np.vstack([A, -A]), b_ub=np.r_[bound + cross, bound - cross])
    close(np.abs(zhu_bradic.dantzig(gram, cross, bound)).sum(), whole.fun, 1e-6)


def test_fisher_z():
    nulls = (cs.simulate.network(100, 100, 10, n_edges=0, rng=seed) for seed in range(300))
    assert 0.01 < np.mean([fisher_z.reject(d.X1, d.X2).any() for d in nulls]) <= 0.08
    data = cs.simulate.network(300, 300, 10, n_edges=1, rng=0)
    assert fisher_z.reject(data.X1, data.X2)[data.rewired].all()
