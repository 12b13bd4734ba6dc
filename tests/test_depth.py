"""Samples of unequal sequencing depth."""

import re
import warnings

import numpy as np
import pytest

import compsket_xp as cs

rng = np.random.default_rng(0)
LEVEL = rng.lognormal(0.5, 1.2, 40)
DEEP, SHALLOW = (rng.poisson(k * rng.lognormal(0, 0.3, (500, 1)) * LEVEL) for k in (1, 0.25))


def normalised(counts):
    return np.log1p(counts / counts.sum(axis=1, keepdims=True) * 1e4)


def test_warning_for_counts_and_for_normalised_data():
    words = "sample 1 has [345].* times the sequencing depth.*counts=True"
    with pytest.warns(cs.CompsketWarning, match=words):
        cs.nodewise_scan(DEEP, SHALLOW, log_normalize=True)
    with pytest.warns(cs.CompsketWarning, match=words):
        cs.nodewise_scan(normalised(DEEP), normalised(SHALLOW))
    assert cs.nodewise_scan(DEEP[:250], DEEP[250:], log_normalize=True).warnings == []


def warnings_of(X1, X2, **options):
    with warnings.catch_warnings(action="ignore"):
        return " ".join(cs.nodewise_scan(X1, X2, **options).warnings)


def test_depths_of_unequal_spread_and_fractional_counts():
    draw = np.random.default_rng(1)
    narrow, wide = (draw.poisson(draw.lognormal(0, sd, (500, 1)) * LEVEL) for sd in (0.2, 0.8))
    assert "depths of sample 2 range" in warnings_of(narrow, wide, log_normalize=True)
    shared = [np.c_[x[:, :2] @ [[0.7, 0.3], [0.1, 0.9]], x[:, 2:]] for x in (DEEP, SHALLOW)]
    assert "times the sequencing depth" in warnings_of(*shared)


@pytest.mark.parametrize(("top", "centre"), [(10, 4), (10, 0), (20, 0), (100, 5), (2, 0.5)])
def test_ratings_are_no_counts(top, centre):
    noise = np.random.default_rng(0).standard_normal((2, 300, 40)) * top / 3
    ratings = (
        np.clip(np.round(x + centre + up), 0, top)
        for x, up in zip(noise, (0, top / 10), strict=True)
    )
    assert not re.search("depth|counts", warnings_of(*ratings))
