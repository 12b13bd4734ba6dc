"""Raw counts, in which differences in depth and in expression are not to be called rewiring."""

import re
import tracemalloc

import dask.array as da
import numpy as np
import pytest
from scipy import sparse, special, stats

import compsket_xp as cs
from compsket_xp.data.counts import binomial, thinned
from compsket_xp.data.reading import Reader
from compsket_xp.data.screening import screened
from compsket_xp.data.selection import Features
from compsket_xp.data.units import NamedUnits

from .. import score_oracle
from ..oracles import close


def cells(n=400, p=12, seed=0, fold=0.25, depth=0.5, rewired=False):
    """Genes are linked in pairs. Sample 2 has less depth, and less still of genes 2 and 4."""
    rng = np.random.default_rng(seed)
    activity = rng.standard_normal((2, n, p // 2)).repeat(2, axis=2)
    if rewired:
        activity[1, :, 0] = rng.standard_normal(n)
    X1, X2 = rng.poisson(8 * np.exp(0.7 * activity + rng.normal(0, 0.3, (2, n, 1))))
    return X1, rng.binomial(X2, depth * np.where(np.isin(range(p), [2, 4]), fold, 1))


def problem(X, subjects=None, covariates=None, top=None):
    reader = Reader("nodewise_scan", NamedUnits(subjects), covariates)
    return screened(reader.two_groups(*X), Features(counts=True, top=top, seed=0))


def literal_rates(C):
    rows, genes = [np.ones(len(c)) for c in C], [np.ones(c.shape[1]) for c in C]
    for step in range(2):
        means = [
            np.mean(c * np.outer(a, b), axis=0) for c, a, b in zip(C, rows, genes, strict=True)
        ]
        genes = [b * np.minimum(*means) / mean for b, mean in zip(genes, means, strict=True)]
        totals = [c @ b for c, b in zip(C, genes, strict=True)]
        for side in (0, 1) if step == 0 else ():
            place = (stats.rankdata(totals[side]) - 0.5) / len(totals[side])
            target = np.quantile(totals[1 - side], place, method="hazen")
            rows[side] = np.minimum(target / totals[side], 1)
    return np.vstack(list(map(np.outer, rows, genes)))


def rates_of(draws):
    return draws.by_row[:, 1:2] * draws.gene_rates[draws.by_row[:, 0].astype(int)]


def test_the_rates():
    X = cells()
    close(rates_of(problem(X).draws), literal_rates(X), 1e-7)


@pytest.mark.parametrize("option", ["subjects", "covariates"])
def test_the_rates_within_donors(option):
    X, donor = cells(), np.where(np.arange(400) < 150, "a", "b")
    X[1][:150] //= 2
    found = rates_of(problem(X, **{option: (donor, donor)}).draws)
    for own in (donor == "a", donor == "b"):
        close(found[np.tile(own, 2)], literal_rates([x[own] for x in X]), 1e-7)


def test_a_batch_of_one_sample_takes_the_rates_of_the_wholes():
    X, batch = cells(), (np.arange(400) < 100, np.zeros(400, bool))
    found = rates_of(problem(X, covariates=[1.0 * own for own in batch]).draws)
    close(found[:100], literal_rates(X)[:100], 1e-7)
    close(found[100:], literal_rates([X[0][100:], X[1]]), 1e-7)


@pytest.mark.parametrize("count", [0, 1, 4, 9, 30, 5000])
@pytest.mark.parametrize("rate", [0, 0.01, 0.3, 0.5, 0.9, 1])
def test_the_binomial(count, rate):
    uniform = (np.arange(20_000) + 0.5) / 20_000
    drawn = binomial.binomial(
        count + 0 * uniform, rate + 0 * uniform, uniform, special.ndtri(uniform)
    )
    values = np.arange(count + 1)
    shares = np.searchsorted(np.sort(drawn), values, side="right") / len(drawn)
    close(shares, stats.binom.cdf(values, count, rate), 0.01)
    assert drawn.var() == pytest.approx(count * rate * (1 - rate), rel=0.015)
    close(binomial.rounded(count + rate + 0 * uniform, uniform).mean(), count + rate, 1e-4)


def test_equal_samples_are_only_transformed():
    X = cells()[0]
    expected = X.sum(axis=1, keepdims=True) * X.sum(axis=0) / X.sum()
    truth = np.exp(-expected / (2 + expected)) - (1 - 1 / (2 + expected)) ** X
    found = problem((X, X[::-1]), top=5)
    close(found.groups[0].rows.dense(), truth[:, found.columns], 1e-7)


def test_scan(xp):
    X = cells(60, 6, rewired=True)
    every = [first := problem(X), *thinned.further_draws(first)]
    draws = [[own.rows.dense() for own in draw.groups] for draw in every]
    Z = np.array([score_oracle.scan_scores(own, signed=True)[:, 0] for own in draws])
    others = ~np.eye(6, dtype=bool)
    left = 1 - Z.var(axis=0)
    left = np.outer(*(left.mean(axis, where=others) for axis in (1, 0))) / left[others].mean()
    truth = np.max(np.abs(Z.mean(axis=0)) / np.sqrt(left.clip(1 / 3, 1)) * others, axis=1)
    scan = cs.nodewise_scan(*xp(*X), counts=True, rng=0)
    assert len(Z) == scan.settings["draws"] == 16 and left.mean() < 0.9
    close(scan.statistic, truth, 1e-6)


def test_expression_is_no_rewiring():
    X = cells(3000, 20, depth=1, rewired=True)
    with pytest.warns(cs.CompsketWarning):
        plain = cs.nodewise_scan(*X, log_normalize=True, counts=False)
    assert re.search(r"the mean of [24], [24] differs.*counts=True", plain.warnings[-1])
    scan = cs.nodewise_scan(*X, counts=True, rng=0)
    assert {2, 4} <= {*plain.rejected} and not {2, 3, 4, 5} & {*scan.rejected}
    edge = scan.edges().iloc[0]
    assert {edge["node"], edge["partner"]} == {0, 1} and edge["sign"] == 1
    assert 0.5 < edge["difference"] < 1.1
    shares = [x.sum(axis=0) / x.sum() for x in X]
    normalised = [np.log1p(1e4 * x / x.sum(axis=1, keepdims=True)) for x in cells(p=40)]
    for frame in (plain.to_frame(), scan.to_frame()):
        close(frame["log2_fold_change"], np.log2(shares[0] / shares[1]), 1e-3)
        close(frame["detected_2"], np.mean(X[1] > 0, axis=0))
    assert "log2 fold change" in str(scan) and "rng=0 repeats" in str(scan)
    with pytest.raises(ValueError, match="needs raw counts"):
        cs.nodewise_scan(*normalised, counts=True)


SUBJECTS = np.arange(800) // 50


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (cs.nodewise_scan, {}),
        (cs.nodewise_scan, {"subjects": SUBJECTS}),
        (cs.nodewise_scan, {"subjects": SUBJECTS % 8, "covariates": [np.arange(400.0)] * 2}),
        (cs.nodewise_scan, {"method": "permutation", "n_permutations": 39}),
        (cs.nodewise_scan, {"clusters": np.arange(800) // 2}),
        (cs.nodewise_scan, {"top": 8, "nodes": [0, 1], "mann_whitney": True}),
        (cs.correlation_scan, {}),
        (cs.correlation_scan, {"subjects": SUBJECTS}),
        (cs.network_test, {}),
        (cs.network_test, {"subjects": SUBJECTS}),
    ],
)
def test_every_kind_of_input_gives_the_same(function, options):
    X, options = cells(rewired=True), options | {"counts": True, "rng": 1}
    before, truth = X[0].copy(), function(*X, **options)
    assert np.ravel(truth.reject)[0] and truth.settings["rows"] == [400, 400]
    for form in (sparse.csr_array, lambda x: da.from_array(x, (150, 5))):
        close(function(*map(form, X), **options).statistic, truth.statistic, 1e-7)
    close(function(*X, **options, backend="torch").statistic, truth.statistic, 1e-7)
    close(function(*X, **options, memory_limit="30MB").statistic, truth.statistic, 1e-7)
    assert np.array_equal(before, X[0])


def test_the_seed_matters_less_than_for_one_draw(monkeypatch):
    def spread(function, **options):
        found = [function(*X, counts=True, rng=seed, **options).statistic for seed in range(5)]
        return np.mean(np.std(found, axis=0) / np.mean(found, axis=0))

    X, calls = cells(depth=0.1, rewired=True), [{}, {"subjects": SUBJECTS}]
    averaged = [spread(cs.nodewise_scan, **own) for own in calls] + [spread(cs.correlation_scan)]
    monkeypatch.setattr("compsket_xp.data.counts.draws.DRAWS", 1)
    single = [spread(cs.nodewise_scan, **own) for own in calls] + [spread(cs.correlation_scan)]
    assert np.all(np.divide(averaged, single) < 0.6)


def test_a_modifier_and_more_genes_than_cells():
    X = cells(rewired=True)
    found = cs.modifier_scan(np.vstack(X), np.arange(800) // 200, counts=True, rng=0)
    assert found.rejected == [0, 1]
    wide = cs.nodewise_scan(*cells(70, 150, rewired=True), counts=True, rng=0)
    assert wide.settings["route"].startswith("ridge") and {*wide.rejected} <= {0, 1}


def test_fractional_counts_and_scarce_genes():
    X = [1.0 * x for x in cells(rewired=True)]
    for x in X:
        x[:, 6:8] = x[:, 6:8] @ [[0.8, 0.2], [0.3, 0.7]]
    X[1][10:, 9] = 0
    X[1][:10, 9] = 1
    scan = cs.nodewise_scan(*X, counts=True, rng=0)
    assert scan.rejected == [0, 1] and scan.status[9] == "too_few_reads"
    assert "under 20 reads in a group or none in a batch: 9 " in str(scan)
    assert 9 not in cs.nodewise_scan(*X, counts=True, top=11).nodes


def test_sparse_counts_stay_sparse():
    rng = np.random.default_rng(0)
    X = [sparse.random_array((3000, 8000), density=0.01, rng=rng, format="csr") for _ in range(2)]
    for x in X:
        x.data = np.ceil(1 / x.data**0.5)
    tracemalloc.start()
    try:
        scan = cs.nodewise_scan(*X, counts=True, top=20, rng=0)
        assert tracemalloc.get_traced_memory()[1] < 3000 * 8000 * 8 / 4
    finally:
        tracemalloc.stop()
    assert scan.rejected == []


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x - 1, {}, "negative in places"),
        (np.log1p, {}, "as logarithms are"),
        (lambda x: 1e6 * x / x.sum(axis=1, keepdims=True), {}, "normalised"),
        (lambda x: x[:20] // 25, {}, "Too few reads"),
        (lambda x: x, {"sigma": 1}, "leave sigma= out"),
        (lambda x: x, {"serial": "innovations"}, "no innovations"),
        (lambda x: cs.Moments().update(x), {}, "needs the rows"),
    ],
)
def test_what_it_cannot_take(change, options, message):
    with pytest.raises(ValueError, match=message):
        cs.nodewise_scan(*map(change, cells()), counts=True, **options)
