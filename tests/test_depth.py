"""Samples of unequal sequencing depth."""

import numpy as np
import pytest
from scipy import sparse, stats

import compsket_xp as cs
from compsket_xp._input.thinning import at_equal_depths
from compsket_xp._rows.sample import Sample

from .oracles import close

rng = np.random.default_rng(0)
LEVEL = rng.lognormal(0.5, 1.2, 40)
DEEP, SHALLOW = (rng.poisson(k * rng.lognormal(0, 0.3, (500, 1)) * LEVEL) for k in (1, 0.25))


def normalised(counts):
    return np.log1p(counts / counts.sum(axis=1, keepdims=True) * 1e4)


def test_warning_for_counts_and_for_normalised_data():
    words = "sample 1 has [345].* times the sequencing depth.*match_depth=True"
    with pytest.warns(cs.CompsketWarning, match=words):
        cs.nodewise_scan(DEEP, SHALLOW, log_normalize=True)
    with pytest.warns(cs.CompsketWarning, match=words):
        cs.nodewise_scan(normalised(DEEP), normalised(SHALLOW))
    assert cs.nodewise_scan(DEEP[:250], DEEP[250:], log_normalize=True).warnings == []


def test_thinning_gives_the_deeper_sample_the_others_depths():
    first, second = (
        s.rows.values for s in at_equal_depths([Sample.of(DEEP), Sample.of(SHALLOW)], 0)
    )
    assert np.array_equal(second, SHALLOW) and np.all(first <= DEEP)
    assert stats.ks_2samp(first.sum(axis=1), second.sum(axis=1)).pvalue > 0.2
    close(first.sum(axis=0) / first.sum(), DEEP.sum(axis=0) / DEEP.sum(), 0.005)


def test_matched_scans_are_the_same_everywhere(xp):
    options, before = {"log_normalize": True, "match_depth": True, "rng": 0}, DEEP.copy()
    result = cs.nodewise_scan(*xp(DEEP, SHALLOW), **options)
    assert result.rejected == [] and np.array_equal(DEEP, before)
    truth = cs.nodewise_scan(*map(sparse.csr_array, (DEEP, SHALLOW)), **options)
    close(result.statistic, truth.statistic, 1e-6)


def test_only_counts_can_be_thinned():
    with pytest.raises(ValueError, match="needs raw counts"):
        cs.nodewise_scan(normalised(DEEP), normalised(SHALLOW), match_depth=True)
