"""What may be passed, and what is said about what may not."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import compsket_xp as cs

from .. import oracles
from ..oracles import close

X1, X2 = oracles.samples()
DATA = cs.simulate.regressions(40, 30, 12, rho=1, rng=0).data
pytestmark = pytest.mark.usefixtures("quiet")


def test_import_is_light():
    heavy = "torch jax cupy pandas matplotlib dask anndata sklearn scipy.stats".split()
    code = f"import sys, compsket_xp; print([m for m in {heavy} if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_tensors_from_a_model(dtype):
    leaves = [torch.tensor(x.T.copy(), dtype=dtype, requires_grad=True) for x in (X1, X2)]
    with torch.autocast("cpu", dtype=torch.bfloat16):
        found = cs.nodewise_scan(*(x.T for x in leaves), method="analytic")
        assert torch.is_autocast_enabled("cpu")
    assert (found.statistic.dtype, found.statistic.requires_grad) == (torch.float32, False)
    close(found.statistic, oracles.scan(*(x.detach().double().numpy().T for x in leaves)).top, 1e-4)


def test_inference_mode_and_jax_bfloat16():
    with torch.inference_mode():
        made = [torch.tensor(x) for x in (X1, X2)]
    close(cs.nodewise_scan(*made, method="analytic").statistic, oracles.scan(X1, X2).top)
    close(cs.nodewise_scan(*made).statistic, cs.nodewise_scan(X1, X2).statistic)
    half = [jnp.asarray(x, jnp.bfloat16) for x in (X1, X2)]
    close(
        cs.nodewise_scan(*half, method="analytic").statistic,
        oracles.scan(*(np.asarray(x, float) for x in half)).top,
        1e-4,
    )


@pytest.mark.parametrize("convert", [np.asarray, torch.tensor, jnp.asarray, np.ndarray.tolist])
@pytest.mark.parametrize("dtype", [np.int64, np.uint8, bool])
def test_integers_booleans_and_lists(convert, dtype):
    X = [(x > x.mean(0) if dtype is bool else 100 + 9 * x).astype(dtype) for x in (X1, X2)]
    close(
        cs.nodewise_scan(*map(convert, X), method="analytic").statistic,
        oracles.scan(*(x.astype(float) for x in X)).top,
    )


def test_list_joins_the_library_of_the_arrays():
    found = cs.sparse_test(*map(torch.tensor, DATA[:2]), DATA[2].tolist(), DATA[3].tolist())
    assert isinstance(found.pvalue, torch.Tensor)
    close(found.pvalue, cs.sparse_test(*DATA).pvalue)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "paper"},
        {"method": "permutation", "n_permutations": 2},
        {"transform": "rank"},
    ],
)
def test_inputs_are_never_written(center, options):
    frozen = [x.copy() for x in DATA]
    for x in frozen:
        x.flags.writeable = False
    tensors = [torch.tensor(x) for x in DATA]
    for data in (frozen, tensors):
        cs.adaptive_test(*data, center=center, **options).partners(2)
        cs.nodewise_scan(*data[:2], center=center, **options).edges()
        cs.sketch(*data, center=center)
    assert all(x._version == 0 for x in tensors)


def broken(x, value):
    x = x.copy()
    x[3, 5] = value
    return x


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_values_that_are_not_finite(xp, value, word):
    with pytest.raises(ValueError, match=f"X2 has {word} in column 5"):
        cs.nodewise_scan(*xp(X1, broken(X2, value)))
    with pytest.raises(ValueError, match=f"y1 has {word} in column 5"):
        cs.sparse_test(*xp(X1, X2, broken(X1, value), X2))


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ((X1, X2[:, 1:]), ValueError, "12 columns, but X2 has 11"),
        ((X1, X2[0]), ValueError, r"X2 must have shape \(rows, features\)"),
        ((X1, torch.tensor(X2)), TypeError, "numpy on cpu, but X2 is torch"),
        ((torch.tensor(X1), torch.tensor(X2, device="meta")), ValueError, "on one device"),
        ((X1 + 0j, X2), TypeError, "X1 is complex"),
        ((X1.astype(str), X2), TypeError, "must hold numbers"),
        (([[1, 2], [3]], X2), TypeError, "cannot be read as an array"),
        ((np.ma.masked_less(X1, 0), X2), ValueError, "masked"),
        ((sparse.csr_array(broken(X1, np.nan)), X2), ValueError, "X1 has NaN in column 5"),
        ((torch.ones(2, 40, 12).to_sparse(), X2), TypeError, "to_dense"),
        ((X1[:3], X2[:3]), ValueError, r"each sample needs 3 rows beyond its intercept.*Add rows"),
        ((X1[:1], X2), ValueError, "X1 has 1"),
        ((X1[:0], X2), ValueError, "X1 has 0"),
        ((X1, None), TypeError, "two samples"),
        ((X1 * 0, X2 * 0), ValueError, "at least two features that vary"),
    ],
)
def test_bad_samples(given, error, message):
    with pytest.raises(error, match=message):
        cs.nodewise_scan(*given)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "exact"}, "method must be one of"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"correction": "sidak"}, "correction must be"),
        ({"sigma": -1}, "sigma must be positive"),
        ({"sigma": [1, 2]}, r"shape \(12,\)"),
        ({"sigma": 1, "transform": "rank"}, "which transform discards"),
        ({"omega": 3}, "no part in the analytic"),
        ({"nodes": [12]}, "Unknown nodes: 12"),
        ({"nodes": [1, 1]}, "twice"),
        ({"nodes": []}, "empty"),
        ({"dtype": "float16"}, "float32 or float64"),
        ({"strata": np.zeros(70)}, "permutation"),
        ({"n_permutations": 0}, "whole number"),
        ({"memory_limit": "plenty"}, "8GB"),
        ({"covariates": (np.ones(3), np.ones(30))}, "3 rows for X1"),
        ({"covariate": None}, "Did you mean covariates"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cs.nodewise_scan(X1, X2, **options)


def test_bad_single_tests():
    with pytest.raises(ValueError, match="rows disagree"):
        cs.sparse_test(*DATA[:2], DATA[3], DATA[2])
    with pytest.raises(ValueError, match="batch shapes disagree"):
        cs.sparse_test(np.stack([X1] * 2), np.stack([X2] * 3), *DATA[2:])
    with pytest.raises(ValueError, match="Too few rows"):
        cs.sketch(*(x[:6] for x in DATA))
    with pytest.raises(ValueError, match="0 for one predictor"):
        cs.sparse_test(X1[:, :1], X2[:, :1], *DATA[2:], method="paper")


@pytest.mark.parametrize("kind", [np.asarray, pd.Series, np.ndarray.tolist])
def test_a_response_on_the_host_follows_a_loader(kind):
    loaders = [torch.utils.data.DataLoader(torch.tensor(x[:, 1:]), batch_size=8) for x in (X1, X2)]
    found = cs.sparse_test(*loaders, kind(X1[:, 0]), kind(X2[:, 0]))
    close(found.statistic, cs.sparse_test(X1[:, 1:], X2[:, 1:], X1[:, 0], X2[:, 0]).statistic)
