"""Hits on z-scores or ranks that could be due to each sample's own scales."""

import numpy as np
import pytest
from scipy import sparse

import compsket_xp as cs
from bench.fixtures import nulls
from compsket_xp.questions import own_scales

from .. import oracles
from ..conftest import shared

pytestmark = pytest.mark.usefixtures("quiet")
ZSCORE = {"transform": "zscore"}


def nearly_a_sum(seed, counts=(150, 150)):
    """A null. The last node is the sum of the first three, and a little noise."""
    rng = np.random.default_rng(seed)
    X1, X2 = (rng.standard_normal((n, 8)) for n in counts)
    return [np.column_stack([X[:, :-1], X[:, :3].sum(axis=1) + 0.1 * X[:, -1]]) for X in (X1, X2)]


def single(X1, X2, **options):
    return cs.sparse_test(X1[:, :-1], X2[:, :-1], X1[:, -1], X2[:, -1], **options)


def doubted(result):
    return any("own scales" in text for text in result.warnings)


@pytest.fixture
def inflations(monkeypatch):
    """The tests that were examined, and what was found of them."""
    found, inflation = [], own_scales.inflation

    def recorded(fit, *others):
        found.append((fit.tests, inflation(fit, *others)))
        return found[-1][1]

    monkeypatch.setattr(own_scales, "inflation", recorded)
    return found


def test_inflation_against_the_delta_method(xp, inflations):
    X = nearly_a_sum(0, (170, 110))
    cs.nodewise_scan(*xp(*X), **ZSCORE)
    tests, found = inflations.pop()
    oracles.close(found, [oracles.scale_inflation(*X, j) for j in tests], 5e-3)  # n against n - 1
    single(*xp(*X), **ZSCORE, method="analytic")
    oracles.close(inflations.pop()[1], [oracles.scale_inflation(*X, 7)], 5e-3)


CALLS = {
    "scan": cs.nodewise_scan,
    "single": single,
    "batch": lambda *X, **given: cs.sparse_test(
        *(np.stack([x[:, :-1]] * 2) for x in X), *(np.stack([x[:, -1:]] * 2) for x in X), **given
    ),
    "sparse": lambda *X, **given: cs.nodewise_scan(*map(sparse.csr_array, X), **given),
    "groups": lambda *X, **given: cs.modifier_scan(np.vstack(X), np.arange(300) // 100, **given),
}


@pytest.mark.parametrize("call", ["scan", "sparse", "groups"])
@pytest.mark.parametrize("transform", ["zscore", "rank"])
def test_a_robust_scan_widens_the_variance(call, transform):
    results = [CALLS[call](*nearly_a_sum(seed), transform=transform) for seed in range(12)]
    assert sum(own.reject.any() for own in results) <= 2 and not any(map(doubted, results))


@pytest.mark.parametrize(
    ("call", "method"), [("single", "analytic"), ("batch", "robust"), ("scan", "permutation")]
)
def test_other_methods_warn_and_the_advice_works(call, method):
    hits, silent, advised = 0, 0, 0
    for seed in range(12):
        X, options = nearly_a_sum(seed), {"method": method, "n_permutations": 99, "rng": 0}
        result = CALLS[call](*X, **options, **ZSCORE)
        hits += (hit := np.any(result.reject))
        silent += hit and not doubted(result)
        advised += np.any(CALLS[call](*X, **options).reject)
    assert hits >= 6 and silent <= 2 and advised <= 2, (hits, silent, advised)


def test_a_default_single_test_is_refused():
    with pytest.raises(ValueError, match=r"own scales.*Leave transform out"):
        single(*nearly_a_sum(0, (170, 110)), **ZSCORE)


def test_stock_returns_with_shuffled_labels():
    X = nulls.split(np.vstack(shared(oracles.SP500)), 0.5, np.random.default_rng(0))
    with pytest.raises(ValueError, match="alone set the scale"):
        cs.nodewise_scan(*X, **ZSCORE)
    assert not cs.nodewise_scan(*X).rejected


@pytest.mark.parametrize("transform", ["zscore", "rank"])
def test_no_warning_of_planted_changes(transform):
    for seed in range(10):
        data = cs.simulate.network(200, 200, 30, rng=seed)
        result = cs.nodewise_scan(data.X1, data.X2, transform=transform)
        assert result.rejected and not doubted(result)
