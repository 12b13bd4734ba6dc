"""A few gross values, such as 9999 for "missing", neither make a hit nor hide one."""

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import compsket_xp as cs

from .. import score_oracle
from ..oracles import close

pytestmark = pytest.mark.usefixtures("quiet")
N, P = 300, 12
COVARIATES = tuple(np.random.default_rng(1).standard_normal((2, N // 2, 15)))


def chain(rng):
    return rng.standard_normal((N, P)) @ (np.eye(P) + 0.4 * np.eye(P, k=1))


def spoilt(X, kind, rng):
    if kind == "a row":
        X[rng.integers(N)] *= 1e4
    else:
        X[rng.choice(N // 2, {"one value": 1, "five values": 5}[kind]), 2] -= 9999
    return X


def literally_fenced(samples, columns):
    samples = [X.copy() for X in samples]
    for j in columns:
        most = [min(30, len(X) // 8) for X in samples]
        ranges = [np.sort(X[:, j])[[k, -1 - k]] for X, k in zip(samples, most, strict=True)]
        widest = np.diff(ranges).max()
        for X, (low, high) in zip(samples, ranges, strict=True):
            X[X[:, j] < low - 5 * widest, j] = high - widest
            X[X[:, j] > high + 5 * widest, j] = low + widest
    return samples


def with_gross_values():
    X1, X2 = np.split(chain(np.random.default_rng(0)), [240])
    X1[[3, 70], 2], X2[[5, 6, 7], 2], X2[9, 8] = 9999, (-9999, -9998, -9997), 1e6
    X1[0, 5] = 20  # beyond the fence, but it does not rule its column
    X1[:, 11], X2[:, 11] = np.arange(240) < 3, np.arange(60) < 2  # a rare feature
    return X1, X2


def test_scan(xp):
    X = with_gross_values()
    truth = score_oracle.scan(*literally_fenced(X, [2, 8]))
    close(cs.nodewise_scan(*xp(*X)).statistic, truth[0], 1e-7)
    assert X[1][9, 8] == 1e6


@pytest.mark.parametrize("stored", [sparse.csr_array, lambda x: da.from_array(x, chunks=25)])
def test_other_inputs(stored):
    X = with_gross_values()
    close(cs.nodewise_scan(*map(stored, X)).statistic, cs.nodewise_scan(*X).statistic, 1e-7)


def test_a_batch_of_designs():
    X = with_gross_values()
    y = [np.random.default_rng(1).standard_normal(len(x)) for x in X]
    batch = [np.stack([x, np.clip(x, -3, 3)]) for x in X]
    found = cs.sparse_test(*batch, *(np.stack([own] * 2)[..., None] for own in y), method="robust")
    alone = [cs.sparse_test(*own, *y, method="robust") for own in zip(*batch, strict=True)]
    close(found.statistic[:, 0], [own.statistic for own in alone], 1e-7)


def _found_sources(X):
    found = cs.sources(*np.split(X, 2), serial=False, rng=0)
    return found.diffuse or bool(found.nodes)


CALLS = {
    "scan": lambda X: cs.nodewise_scan(*np.split(X, 2)).reject,
    "innovations": lambda X: cs.nodewise_scan(*np.split(X, 2), serial="innovations").reject,
    "single": lambda X: cs.sparse_test(*np.split(X[:, 2:], 2), *np.split(X[:, 1], 2)).reject,
    "along a number": lambda X: cs.modifier_scan(X, np.arange(N) % 97).reject,
    "covariates": lambda X: cs.nodewise_scan(*np.split(X, 2), covariates=COVARIATES).reject,
    "groups": lambda X: cs.modifier_scan(X, np.arange(N) // 100).reject,
    "changes": lambda X: cs.change_scan(X).pvalue <= 0.05,
    "sources": _found_sources,
}


@pytest.mark.parametrize("kind", ["a row", "one value", "five values"])
@pytest.mark.parametrize("call", CALLS)
def test_no_false_hits(call, kind):
    """Without the fences most of these have a false hit."""
    rng = np.random.default_rng(0)
    assert sum(np.any(CALLS[call](spoilt(chain(rng), kind, rng))) for _ in range(10)) <= 2


@pytest.mark.parametrize("kind", ["a row", "one value", "five values"])
def test_a_change_at_the_spoilt_feature_is_still_found(kind):
    X = chain(rng := np.random.default_rng(0))
    X[N // 2 :, 7] += 1.2 * X[N // 2 :, 2]
    X = spoilt(X, kind, rng)
    assert {2, 7} <= {*cs.nodewise_scan(*np.split(X, 2)).rejected}
    (change,) = cs.change_scan(X).to_frame().itertuples()
    assert abs(change.row - N // 2) < 15 and 7 in change.nodes


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("method", ["auto", "analytic"])
@pytest.mark.parametrize("spoilt", [0, 1])
def test_wrong_values_inside_the_fences_give_no_silent_hits_in_a_single_test(spoilt, method):
    rng, silent = np.random.default_rng(0), 0
    for _ in range(40):
        X = rng.standard_normal((2, 100, 60))
        y = X[..., :3].sum(axis=-1) + rng.standard_normal((2, 100))
        X[spoilt, :3, 0] = 11
        result = cs.sparse_test(*X, *y, method=method)
        silent += bool(result.reject) and not result.warnings
    assert silent <= 5  # 2 are expected at the level of 0.05


@pytest.mark.parametrize("call", [cs.nodewise_scan, cs.correlation_scan])
@pytest.mark.parametrize("units", [{}, {"subjects": np.arange(N) // 15, "rng": 0}])
def test_the_row_of_a_gross_covariate_is_left_out(call, units):
    rng, others = np.random.default_rng(0), np.arange(N) != 7
    X, Z = chain(rng), np.c_[rng.lognormal(size=N), np.arange(N) % 100 == 0]
    options = units | {"groupby": np.arange(N) // 150, "covariates": Z}
    assert not call(X, **options).warnings
    Z[7, 0] = 999
    found = call(X, **options)
    truth = call(X[others], **{k: v[others] if np.ndim(v) else v for k, v in options.items()})
    close(found.statistic, truth.statistic)
    assert "1 of 300 rows were left out" in found.warnings[0]


def test_the_rows_of_a_wrong_predictor_are_left_out(xp):
    X = np.random.default_rng(0).standard_normal((2, 300, 5))
    y = 2 * X[..., 0] + np.random.default_rng(1).standard_normal((2, 300))
    X[1, :9, 0] += 18
    close(cs.sparse_test(*xp(*X, *y)).pvalue, cs.sparse_test(X[0], X[1, 9:], y[0], y[1, 9:]).pvalue)
    assert cs.sparse_test(*X, *y, method="analytic").settings["rows"] == [300, 300]


@pytest.mark.parametrize(
    "call", [cs.nodewise_scan, cs.correlation_scan, cs.network_test, cs.sources]
)
@pytest.mark.parametrize("code", [-99, 999.9, -1])
def test_a_code_for_a_missing_value_is_refused(call, code):
    X = 20 + chain(np.random.default_rng(0))
    X[N // 2 :: 10, :3] = code
    with pytest.raises(
        ValueError, match=f"In X2, {code} lies far from all other values of 0, 1, 2"
    ):
        call(*np.split(X, 2))


def test_a_code_in_a_batch_is_refused_by_its_scan():
    X = np.random.default_rng(0).standard_normal((2, 6, 100, 5))
    X[1, 4, :9, 2] = -99
    with pytest.raises(ValueError, match="In scan 4 of the batch: In X2, -99"):
        cs.nodewise_scan(*X)


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array, da.from_array])
def test_z_scores_that_a_gross_value_scales_are_warned_of(stored):
    X = chain(np.random.default_rng(0))
    for value, count in ((8, 0), (999, 1)):
        X[7, 2] = value
        found = cs.nodewise_scan(*map(stored, np.split(X, 2)), transform="zscore", method="robust")
        assert sum("alone set the scale" in text for text in found.warnings) == count
    with pytest.raises(ValueError, match="alone set the scale"):
        cs.nodewise_scan(*map(stored, np.split(X, 2)), transform="zscore")


def test_the_few_reads_of_a_rare_gene_are_not_gross():
    rng = np.random.default_rng(0)
    X, rare = rng.poisson(rng.lognormal(1, 0.1, (2400, 1)), (2400, 30)), np.arange(28) * 40
    X[:, :2] = 0
    X[rare, 0] = X[rare + 1200, 0] = X[rare, 1] = X[rare + 1201, 1] = 3
    assert {0, 1} <= {*cs.nodewise_scan(X[:1200], X[1200:], counts=True, rng=0).rejected}


def test_a_huge_step_in_level_is_no_change():
    for X in (chain(np.random.default_rng(seed)) for seed in range(3)):
        X[130:, 2] += 300
        assert cs.change_scan(X).pvalue > 0.05


def test_a_spike_keeps_the_constraint_of_a_series():
    X = chain(np.random.default_rng(0))
    X[40, 2] = 9999
    X[N // 2 :, 7] += 1.5 * X[N // 2 :, 4]
    (change,) = cs.change_scan(X - X.mean(axis=1, keepdims=True)).to_frame().itertuples()
    assert abs(change.row - N // 2) < 15
