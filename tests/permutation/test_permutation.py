"""Shuffled labels, against scanning each shuffle from scratch."""

import itertools
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import compsket_xp as cs
from compsket_xp.data.units import Parts
from compsket_xp.permutation import shuffled_scan
from compsket_xp.permutation.labellings import Labellings

from .. import oracles
from ..conftest import shared
from ..oracles import close

COUNT = 19
SEEDED = {"method": "permutation", "n_permutations": COUNT, "rng": 7}


def splits(X1, X2, strata=None):
    units = Labellings((len(X1), len(X2)), strata, 7, COUNT)
    return list(zip(*units.rows(units.between(0, COUNT)), strict=True))


def westfall_young(observed, null):
    adjusted = [
        max(
            (1 + np.sum(null[:, observed <= s].max(axis=1) >= s)) for s in observed[observed >= own]
        )
        for own in observed
    ]
    return np.array(adjusted) / (COUNT + 1)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("shape", [(40, 30, 12), (20, 24, 30)])
def test_scan_against_literal_shuffles(xp, shape, center):
    X = oracles.samples(*shape)
    rows = oracles.aligned(X) if center else np.vstack(X)
    observed = oracles.scan(*X, center).top
    null = np.array([oracles.scan(rows[a], rows[b], center).top for a, b in splits(*X)])
    found = cs.nodewise_scan(*xp(*X), center=center, **SEEDED)
    close(found.pvalue, (1 + np.sum(null >= observed, axis=0)) / (COUNT + 1))
    close(found.pvalue_adjusted, westfall_young(observed, null))
    single_step = cs.nodewise_scan(*xp(*X), center=center, correction="bonferroni", **SEEDED)
    close(
        single_step.pvalue_adjusted,
        (1 + np.sum(null.max(axis=1)[:, None] >= observed, axis=0)) / (COUNT + 1),
    )


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(
    "case", ["rank", "dense", "adaptive", "covariates", "sparse matrix", "sigma", "nodes", "rare"]
)
def test_each_shuffle_is_a_whole_scan_of_the_aligned_rows(case):
    X1, X2 = oracles.samples()
    if case == "rare":  # many shuffles leave this feature constant in one sample
        X1[:, 5] = X2[:, 5] = 0
        X1[:2, 5] = X2[:2, 5] = 1, -1
    Z, X = np.random.default_rng(0).standard_normal((70, 2)), (X1, X2)
    if case == "rank":
        X = [stats.norm.ppf(stats.rankdata(x, axis=0) / (len(x) + 1)) for x in X]
    aligned = oracles.aligned(X, Z=Z if case == "covariates" else None)
    options = {
        "dense": {"test": "dense"},
        "adaptive": {"test": "adaptive"},
        "sigma": {"sigma": 1.0},
        "nodes": {"nodes": [4, 0]},
    }.get(case, {})

    def scan(a, b, rows=aligned, **more):
        form = sparse.csr_array if case == "sparse matrix" else np.asarray
        covariates = (Z[a], Z[b]) if case == "covariates" else None
        return cs.nodewise_scan(
            form(rows[a]),
            form(rows[b]),
            covariates=covariates,
            **options,
            **{"method": "analytic"} | more,
        )

    def score(result):
        return -result.log_pvalue if case == "dense" else result.statistic

    given = np.arange(40), np.arange(40, 70)
    null = np.nan_to_num([score(scan(a, b)) for a, b in splits(X1, X2)], nan=-np.inf)
    found = scan(
        *given, np.vstack([X1, X2]), transform="rank" if case == "rank" else None, **SEEDED
    )
    close(found.pvalue_adjusted, westfall_young(score(scan(*given)), null))


def test_single_tests(xp):
    data = cs.simulate.regressions(40, 30, 12, rho=[0, 0.5, 2], rng=0).data
    X, Y = oracles.aligned(data[:2], data[2:])

    def tops(a, b):
        return [oracles.algorithm_1(*oracles.sketch(X[a], X[b], y[a], y[b])).top for y in Y.T]

    null = np.array([tops(a, b) for a, b in splits(*data[:2])])
    expected = (1 + np.sum(null >= tops(np.arange(40), np.arange(40, 70)), axis=0)) / (COUNT + 1)
    close(cs.sparse_test(*xp(*data), **SEEDED).pvalue, expected)


def test_the_dense_test_keeps_its_level_and_power_when_sigma_is_known():
    data = cs.simulate.regressions(90, 90, 6, k=6, rho=[0] * 200 + [2] * 20, rng=0).data
    found = cs.dense_test(*data, sigma=1.0, **SEEDED)
    close(found.pvalue, cs.dense_test(*data, **SEEDED).pvalue)
    assert found.reject[:200].sum() <= 18
    assert found.reject[200:].all()


def test_strata():
    strata = np.random.default_rng(0).integers(3, size=70)
    X = oracles.samples()
    for a, b in splits(*X, strata):
        assert np.array_equal(np.sort(strata[a]), np.sort(strata[:40]))
        assert sorted([*a, *b]) == list(range(70))
        assert a.max() >= 40
    frames = [
        pd.DataFrame(x).assign(batch=s.astype(str))
        for x, s in zip(X, np.split(strata, [40]), strict=True)
    ]
    by_name = cs.nodewise_scan(*frames, strata="batch", **SEEDED).pvalue
    close(cs.nodewise_scan(*X, strata=strata, **SEEDED).pvalue, by_name)
    close(cs.nodewise_scan(*X, strata=(strata[:40], strata[40:]), **SEEDED).pvalue, by_name)
    with pytest.raises(ValueError, match="No stratum has rows of both"):
        cs.nodewise_scan(*X, strata=np.arange(70) < 40, **SEEDED)


def test_strata_remove_a_confounded_batch_effect():
    rng, hits = np.random.default_rng(0), np.zeros(2)
    batch = np.concatenate([rng.random(300) < 0.85, rng.random(300) < 0.15])
    for _ in range(200):
        rows = rng.standard_normal((600, 5))
        rows[:, 0] += np.where(batch, 1, -1) * rows[:, 1]
        hits += [
            cs.nodewise_scan(rows[:300], rows[300:], strata=strata, **SEEDED).reject.any()
            for strata in (None, batch)
        ]
    assert hits[0] == 200
    assert hits[1] <= 18


def test_seed_is_recorded_and_progress_shown(capsys):
    X, options = oracles.samples(), {"method": "permutation", "n_permutations": 39}
    first = cs.nodewise_scan(*X, progress=True, **options)
    assert "shuffles" in capsys.readouterr().err
    close(cs.nodewise_scan(*X, rng=first.settings["rng"], **options).pvalue, first.pvalue)


def test_too_few_shuffles():
    X = oracles.samples()
    with pytest.warns(cs.CompsketWarning, match="too few for anything.*n_permutations=19"):
        cs.nodewise_scan(*X, method="permutation", n_permutations=18)
    with pytest.warns(cs.CompsketWarning, match="lone node.*n_permutations=239"):
        cs.nodewise_scan(*X, correction="bh", **SEEDED)
    with pytest.warns(cs.CompsketWarning, match="only 2 different shuffles"):
        cs.nodewise_scan(*X, strata=np.r_[2, np.zeros(39), 2, np.ones(29)], **SEEDED)


def test_memory_is_flat_in_the_shuffles():
    X, peaks = oracles.samples(150, 150, 200), []
    for count in (24, 24, 200):  # whole batches of 8
        tracemalloc.start()
        cs.nodewise_scan(*X, method="permutation", n_permutations=count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 176 * 200 * 8 / 4


def test_family_wise_error_on_stock_returns():
    rows, rng, hits = np.vstack(shared(oracles.SP500))[:, :60], np.random.default_rng(0), 0
    for _ in range(100):
        rng.shuffle(rows)
        hits += cs.nodewise_scan(
            rows[:628], rows[628:], method="permutation", n_permutations=19, rng=rng, serial=False
        ).reject.any()
    assert 1 <= hits <= 10


def test_long_sparse_matrices_stay_sparse(monkeypatch):
    X = oracles.samples()
    truth = cs.nodewise_scan(*X, **SEEDED)
    monkeypatch.setattr(shuffled_scan, "CHUNK", 0)
    close(cs.nodewise_scan(*map(sparse.csr_array, X), **SEEDED).pvalue, truth.pvalue)


def test_a_hit_from_a_small_noisy_sample_is_warned_of():
    rng, silent, hits = np.random.default_rng(0), 0, 0
    for _ in range(30):
        X = 1.6 * rng.standard_normal((30, 8)), rng.standard_normal((300, 8))
        with warnings.catch_warnings(action="ignore"):
            result = cs.nodewise_scan(*X, **SEEDED)
        hits += bool(result.rejected)
        silent += bool(result.rejected) and "variances differ" not in " ".join(result.warnings)
    assert silent <= 2 and hits >= 10


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("design", ["clusters", "pairs", "mixed", "strata"])
def test_whole_clusters_are_shuffled(design):
    X = oracles.samples(36, 36, 6)
    uneven = np.repeat(np.arange(24), [2, 4] * 12)
    ids = {"pairs": np.tile(np.arange(36), 2), "mixed": uneven % 20}.get(design, uneven)
    strata = ids % 2 if design == "strata" else None
    units = Parts.from_codes(ids, (36, 36), strata)
    sides = Labellings.of_units(units, 7, COUNT).between(0, COUNT)[:, units.part_of_row()]
    own = np.arange(72) >= 36
    for side, rows in itertools.product(sides, (ids == cluster for cluster in ids)):
        assert np.array_equal(side[rows], own[rows]) or np.array_equal(side[rows], ~own[rows])
    assert strata is None or np.all(sides @ strata == own @ strata)
    assert len(np.unique(sides, axis=0)) == COUNT
    rows = oracles.aligned(X, strata=strata)
    null = np.array([oracles.scan(rows[side == 0], rows[side == 1]).top for side in sides])
    given = {"paired": True} if design == "pairs" else {"clusters": ids, "strata": strata}
    found = cs.nodewise_scan(*X, **given, **SEEDED)
    close(found.pvalue_adjusted, westfall_young(oracles.scan(*X).top, null))
