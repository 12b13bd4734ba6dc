"""Subjects and clusters whose numbers of rows differ between the groups."""

import numpy as np
import pandas as pd
import pytest

import compsket_xp as cs
from bench.fixtures import nulls

from ..oracles import close

CALLS = [cs.nodewise_scan, cs.correlation_scan, cs.network_test]


def single_test(X1, X2, **options):
    return cs.sparse_test(X1[:, 1:], X2[:, 1:], X1[:, 0], X2[:, 0], **options)


@pytest.mark.parametrize("call", [*CALLS, single_test])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_subjects_of_one_row_change_nothing(call, dtype):
    (X1, X2), (ids1, ids2) = nulls.of_sizes([20] * 5 + [1] * 9, [20] * 5, np.random.default_rng(0))
    found = call(X1, X2, subjects=(ids1, ids2), dtype=dtype, rng=0)
    without = call(X1[:100], X2, subjects=(ids1[:100], ids2), dtype=dtype, rng=0)
    assert np.allclose(found.statistic, without.statistic, atol=1e-3)
    close(found.pvalue, without.pvalue)
    assert "were left out: 5, 6, 7" in repr(found) and "9 in all" in repr(found)


@pytest.mark.parametrize("call", CALLS)
def test_a_subject_in_both_groups_needs_two_rows_in_each(call):
    (X1, X2), (ids1, ids2) = nulls.of_sizes([20] * 6 + [1], [20] * 7, np.random.default_rng(0))
    found = call(X1, X2, subjects=(ids1, ids2 - 7), rng=0)
    assert "were left out: 6 (1 in all)" in repr(found)
    assert np.allclose(np.asarray(found.pvalue) * 32 % 1, 0)  # the sign flips of six subjects

    (X1, X2), (ids1, ids2) = nulls.of_sizes([20, 1] * 3, [1, 20] * 3, np.random.default_rng(0))
    with pytest.raises(ValueError, match="takes at least two different rows of the subject"):
        call(X1, X2, subjects=(ids1, ids2 - 6))


@pytest.mark.parametrize("covariates", [0, 3])
def test_rounding_in_a_part_that_its_trend_uses_up_is_no_slope(covariates):
    rng, subjects = np.random.default_rng(0), np.arange(640) % 16
    X, by, Z = rng.standard_normal((640, 6)), rng.random(640), rng.standard_normal((640, 3))
    options = {"subjects": subjects, "covariates": Z if covariates else None, "rng": 0}
    exact, rough = (cs.modifier_scan(X, by, dtype=d, **options) for d in ("float64", "float32"))
    assert np.allclose(exact.statistic, rough.statistic, atol=1e-4)


@pytest.mark.parametrize("call", [cs.correlation_scan, cs.network_test])
def test_correlations_are_those_of_subjects_cut_to_like_sizes(call):
    many, few = [50, 30, 200, 60, 90, 120], [10, 10, 40, 20, 20, 40]  # at the same quantiles
    (X1, X2), (ids1, ids2) = nulls.of_sizes([10, 20, 40], many, np.random.default_rng(0))
    each = zip(np.cumsum(many) - many, many, few, strict=True)
    kept = np.concatenate([start + np.arange(k) * n // k for start, n, k in each])
    found = call(X1, X2, subjects=(ids1, ids2))
    cut = call(X1, X2[kept], subjects=(ids1, ids2[kept]))
    close(found.statistic, cut.statistic)
    assert "like sizes" in repr(found) and "like sizes" not in repr(cut)


def test_commands_say_that_subjects_were_cut(cli, tmp_path):
    X, ids = nulls.of_sizes([12] * 4, [48] * 4, np.random.default_rng(0))
    table = pd.DataFrame(np.vstack(X)).add_prefix("x").assign(donor=np.concatenate(ids))
    table = table.assign(group=np.where(table["donor"] < 4, "a", "b"), kind=["T", "B"] * 120)
    table.to_csv(path := tmp_path / "cells.csv", index=False)
    named = path, "--group", "group", "--subjects", "donor"
    assert "like sizes" in cli("scan", *named, "--ignore", "kind")[1]
    assert "T, B: One group's subjects" in cli("correlations", *named, "--within", "kind")[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "units", "sizes"),
    [
        (cs.nodewise_scan, "subjects", ([20] * 20, [100] * 5)),
        (cs.nodewise_scan, "subjects", ([100] * 6 + [3] * 20, [100] * 6)),
        (cs.correlation_scan, "subjects", ([30] * 4, [200] * 12)),
        (cs.network_test, "subjects", ([4] * 20, [100] * 20)),
        (cs.network_test, "clusters", ([1] * 60, [60] * 12)),
    ],
)
def test_level_when_one_groups_units_are_the_smaller(call, units, sizes):
    rng, hits = np.random.default_rng(0), 0
    for _ in range(200):
        X, ids = nulls.of_sizes(*sizes, rng)
        hits += np.any(call(*X, **{units: ids}, n_permutations=99, rng=rng).reject)
    assert hits <= 17  # which a level of 0.05 exceeds once in a hundred
