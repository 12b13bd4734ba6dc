"""Samples of unequal sequencing depth."""

import re
import warnings

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import compsket_xp as cs

from ..oracles import close

rng = np.random.default_rng(0)
LEVEL = rng.lognormal(0.5, 1.2, 40)
DEEP, SHALLOW = (rng.poisson(k * rng.lognormal(0, 0.3, (500, 1)) * LEVEL) for k in (1, 0.25))


def normalised(counts):
    return np.log1p(counts / counts.sum(axis=1, keepdims=True) * 1e4)


def test_counts_of_unequal_depth_are_refused_unless_an_option_is_named():
    words = "sample 1 has [345].* times the sequencing depth.*counts=True.*counts=False"
    for options in ({}, {"log_normalize": True}):
        with pytest.raises(ValueError, match=words):
            cs.nodewise_scan(DEEP, SHALLOW, **options)
    for options in ({"counts": False}, {"method": "robust"}):
        with pytest.warns(cs.CompsketWarning, match=words):
            cs.nodewise_scan(normalised(DEEP), normalised(SHALLOW), **options)
    assert cs.nodewise_scan(DEEP[:250], DEEP[250:], log_normalize=True).warnings == []


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("logged", [normalised, np.log1p, lambda x: normalised(x).astype("f4")])
def test_counts_are_recovered_from_their_logarithms(xp, logged):
    found = cs.nodewise_scan(*xp(logged(DEEP), logged(SHALLOW)))
    close(found.pvalue, cs.nodewise_scan(DEEP, SHALLOW, counts=True, rng=0).pvalue, 1e-3, nan=True)
    assert "were recovered" in repr(found) and found.rejected == []


@pytest.mark.parametrize(
    "ask", [cs.nodewise_scan, cs.correlation_scan, cs.network_test, cs.sources]
)
def test_raw_counts_in_an_anndata_are_thinned(ask):
    obs = pd.DataFrame({"g": np.arange(1000) // 500}).rename(index=str)
    found = ask(
        anndata.AnnData(sparse.csr_matrix(np.vstack([DEEP, SHALLOW])), obs), groupby="g", rng=1
    )
    assert found.settings["counts"] and "raw sequencing counts" in repr(found)
    assert not (np.any(getattr(found, "reject", False)) or getattr(found, "diffuse", False))


def test_a_gene_that_one_batch_never_measured_is_set_aside():
    X, batch = np.vstack([DEEP, DEEP[::-1] + SHALLOW]), np.arange(1000) // 250
    X[batch == 3, LEVEL.argmax()] = 0
    found = cs.nodewise_scan(X, groupby=batch // 2, covariates=batch.astype(str), counts=True)
    assert found.status[LEVEL.argmax()] == "too_few_reads"


def warnings_of(X1, X2, **options):
    with warnings.catch_warnings(action="ignore"):
        return " ".join(cs.nodewise_scan(X1, X2, method="robust", **options).warnings)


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


def test_a_step_in_depth_or_expression_is_no_change_of_links():
    rows = np.vstack([DEEP, SHALLOW[:430]])
    with pytest.raises(ValueError, match=r"quarter of the rows has .* depth.*counts=True"):
        cs.change_scan(rows, log_normalize=True)
    assert not cs.change_scan(rows, counts=True, rng=0).reject
    assert "were recovered" in repr(cs.change_scan(normalised(rows)))

    draw, activity = np.random.default_rng(1), np.random.default_rng(2).normal(size=(1200, 20))
    activity[700:, 0] = activity[700:, 1]
    depth = np.where(np.arange(1200) < 300, 3, 8)[:, None]
    found = cs.change_scan(draw.poisson(depth * np.exp(0.7 * activity)), counts=True, rng=0)
    (change,) = found.to_frame().itertuples()
    assert change.low <= 700 <= change.high and {*change.nodes} <= {0, 1}


def test_top_keeps_the_most_overdispersed_genes():
    draw, levels = np.random.default_rng(0), np.geomspace(0.3, 100, 60)
    rates = np.tile(levels, (1000, 1)) * draw.lognormal(0, 0.3, (1000, 1))
    bursting = [2, 9, 20, 33, 41]
    rates[:, bursting] *= draw.gamma(0.5, 2, (1000, 5))
    for form in (np.asarray, sparse.csr_array):
        found = cs.nodewise_scan(*map(form, np.split(draw.poisson(rates), 2)), counts=True, top=5)
        assert found.nodes == bursting


def test_the_plot_of_a_pair_mixes_the_groups_and_names_its_units():
    ax = cs.plots.pair(DEEP, SHALLOW, node=0, partner=1, counts=True)
    (points,) = ax.collections
    is_first = (points.get_facecolors() == points.get_facecolors()[0]).all(axis=1)
    assert is_first.sum() == 500 and 0.3 < is_first[-100:].mean() < 0.7
    assert "thinned counts" in ax.get_xlabel()
    plt.close("all")
