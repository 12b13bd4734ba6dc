"""Frames, sparse matrices and AnnData; selection; names in the results."""

from functools import partial

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import compsket_xp as cs

from .. import oracles
from ..conftest import shared
from ..oracles import close

pytestmark = pytest.mark.usefixtures("quiet")
X1, X2 = oracles.samples(120, 100)
NAMES = [f"g{j}" for j in range(12)]
A, B = pd.DataFrame(X1, columns=NAMES), pd.DataFrame(X2, columns=NAMES)
TRUTH = oracles.scan(X1, X2).top


def counts(n, seed, p=30):
    rng = np.random.default_rng(seed)
    return rng.poisson(rng.gamma(2, size=(n, 1)) * np.geomspace(0.1, 8, p))


def cells():
    raw = np.vstack([counts(80, 0), counts(70, 1), counts(60, 2)])
    obs = pd.DataFrame(
        {
            "kind": pd.Categorical(np.repeat(["T", "B", "NK"], [80, 70, 60])),
            "batch": list("xy") * 105,
        },
        index=map(str, range(210)),
    )
    var = pd.DataFrame(index=[f"g{j}" for j in range(30)])
    return anndata.AnnData(
        sparse.csr_matrix(np.log1p(raw)), obs, var, layers={"counts": sparse.csc_matrix(raw)}
    )


@pytest.mark.parametrize("kind", [pd.DataFrame, lambda frame: pl.DataFrame(frame.to_dict("list"))])
def test_columns_are_matched_by_name(kind):
    found = cs.nodewise_scan(kind(A), kind(B[NAMES[::-1]]), method="analytic")
    close(found.statistic, TRUTH)
    assert found.to_frame()["node"].tolist() == NAMES
    assert found.partners(1)["g0"] == ["g1"]
    assert set(found.edges().loc[0, ["node", "partner"]]) == {"g0", "g1"}
    close(
        cs.nodewise_scan(kind(A), kind(B), nodes=["g3", 1], method="analytic").statistic,
        TRUTH[[3, 1]],
    )
    single = cs.sparse_test(kind(A[NAMES[1:]]), kind(B[NAMES[:0:-1]]), kind(A)["g0"], kind(B)["g0"])
    close(single.statistic, TRUTH[0])
    assert single.partners(1) == ["g1"]
    close(
        cs.nodewise_scan(
            kind(pd.concat([A.assign(g="a"), B.assign(g="b")])), groupby="g", method="analytic"
        ).statistic,
        TRUTH,
    )


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (B.rename(columns={"g3": "h"}), "only X1 has 'g3'; only X2 has 'h'"),
        (B.rename(columns={"g3": "g4"}), "duplicate column names: 'g4'"),
        (X2, "Only one of X1 and X2 has column names"),
        (B.assign(g3="a"), "not numbers: 'g3'"),
        (B.assign(g3=pd.array([None] + [1] * 99, "Int64")), "NaN in column 'g3'"),
    ],
)
def test_frames_that_do_not_match(second, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cs.nodewise_scan(A, second)


def test_response_in_another_row_order():
    with pytest.raises(ValueError, match="same row labels in another order"):
        cs.sparse_test(A[NAMES[1:]], B[NAMES[1:]], A["g0"].sort_values(), B["g0"])


def test_printing():
    text = repr(cs.nodewise_scan(A, B))
    assert text.splitlines()[1].endswith("of 12 nodes rewired (sparse test, robust, holm at 0.05)")
    assert text.splitlines()[3].split()[0] == NAMES[TRUTH.argmax()]
    many = cs.dense_test(A[NAMES[2:]], B[NAMES[2:]], A[NAMES[:2]], B[NAMES[1::-1]], method="paper")
    assert many.to_frame()["response"].tolist() == ["g0", "g1"]
    assert "threshold" in repr(many)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"center": False},
        {"transform": "rank"},
        {"log_normalize": True, "top": 10, "mann_whitney": True},
        {"method": "permutation", "rng": 0, "n_permutations": 19},
    ],
)
def test_sparse_is_never_dense_at_once(options, monkeypatch):
    dense, sizes = (counts(90, 0), counts(70, 1)), []
    for kind in (sparse.csr_array, sparse.csc_array):
        monkeypatch.setattr(
            kind, "toarray", lambda x, real=kind.toarray: sizes.append(np.prod(x.shape)) or real(x)
        )
    found = cs.nodewise_scan(sparse.csr_matrix(dense[0]), sparse.coo_array(dense[1]), **options)
    pd.testing.assert_frame_equal(found.to_frame(), cs.nodewise_scan(*dense, **options).to_frame())
    assert 0 < max(sizes) <= dense[0].size / 2


def test_sparse_single_test():
    X, y = (counts(90, 0), counts(70, 1)), (X1[:90, 0], X2[:70, 0])
    close(cs.adaptive_test(*map(sparse.csr_array, X), *y).pvalue, cs.adaptive_test(*X, *y).pvalue)


def test_selection_and_normalisation():
    raw = counts(90, 0), counts(70, 1)
    logs = [np.log1p(x / x.sum(axis=1, keepdims=True) * 1e4) for x in raw]
    variance = np.vstack(logs).var(axis=0, ddof=1)
    for options, kept in (
        ({"min_variance": 5}, variance >= 5),
        ({"top": 7}, variance >= np.sort(variance)[-7]),
    ):
        found = cs.nodewise_scan(*raw, log_normalize=True, method="analytic", **options)
        assert found.nodes == np.flatnonzero(kept).tolist()
        close(found.statistic, oracles.scan(*(x[:, kept] for x in logs)).top)
    assert cs.nodewise_scan(*logs, top=3, nodes=[int(variance.argmin())]).status.tolist() == ["ok"]
    with pytest.raises(ValueError, match="largest variance"):
        cs.nodewise_scan(*logs, min_variance=1e3)
    with pytest.raises(ValueError, match="negative values"):
        cs.nodewise_scan(X1, X2, log_normalize=True)


def test_hint_for_raw_counts():
    raw = shared(f"{oracles.PBMC}_counts")
    assert "log_normalize=True" in cs.nodewise_scan(*raw, method="robust").warnings[0]
    assert "GNLY" in cs.nodewise_scan(*raw, log_normalize=True, counts=False).rejected
    (warning,) = cs.nodewise_scan(*shared(oracles.PBMC), counts=False).warnings  # they are logs
    assert "the mean of 'GNLY', 'NKG7'" in warning and "log_normalize" not in warning


def test_more_genes_than_cells():
    X = sparse.random_array((3000, 20_000), density=0.01, format="csr", rng=0)
    with pytest.raises(ValueError, match=r"at most 2997 features.*top=2997 or min_variance="):
        cs.nodewise_scan(X[:1500], X[1500:], method="analytic")
    assert len(cs.nodewise_scan(X[:1500], X[1500:], top=50).nodes) == 50


NK = 1.0 * (cells().obs[["kind"]] == "NK").to_numpy()  # within "the rest", it has its own intercept


def test_anndata():
    data = cells()
    X, scan = data.X.toarray(), partial(cs.nodewise_scan, method="analytic")
    found = scan(data, groupby="kind", groups="NK", reference="T")
    close(found.statistic, oracles.scan(X[150:], X[:80]).top)
    assert (found.nodes[0], found.settings["groups"]) == ("g0", ["NK", "T"])
    close(scan(data, groupby="kind", groups=["NK", "T"]).statistic, found.statistic)
    close(scan(data[150:], data[:80]).statistic, found.statistic)
    rest = cs.scan_groups(data, "kind", method="analytic")
    assert list(rest) == ["T", "B", "NK"]
    close(rest["T"].statistic, oracles.scan(X[:80], X[80:], Z=np.split(NK, [80])).top)
    assert list(cs.scan_groups(data, "kind", reference="B")) == ["T", "NK"]
    Z = np.column_stack([data.obs["batch"] == "x", NK])
    close(
        scan(data, groupby="kind", groups="T", covariates="batch").pvalue,
        oracles.scan(X[:80], X[80:], Z=(Z[:80], Z[80:])).pvalue,
    )


def test_layer_and_raw():
    data, options = cells(), {"groupby": "kind", "groups": "T"}
    raw = data.layers["counts"].toarray()
    close(
        cs.scan_groups(data, "kind", layer="counts", method="analytic")["T"].statistic,
        oracles.scan(raw[:80], raw[80:], Z=np.split(NK, [80])).top,
    )
    data.raw = data
    fewer = data[:, :10]
    assert len(cs.nodewise_scan(fewer, **options).nodes) == 30
    assert len(cs.nodewise_scan(fewer, use_raw=False, **options).nodes) == 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "3 groups to compare.*scan_groups"),
        ({"groups": "Q"}, "no group 'Q'. Groups: 'T', 'B', 'NK'"),
        ({"groups": "T", "reference": "T"}, "nothing to be compared with"),
        ({"groups": "T", "layer": "x"}, "Layers: 'counts'"),
        ({"groups": "T", "use_raw": True}, "no .raw"),
        ({"groupby": "type"}, "Columns: 'kind', 'batch'"),
    ],
)
def test_anndata_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        cs.nodewise_scan(cells(), **{"groupby": "kind"} | options)


def test_backed_and_dask_anndata(tmp_path):
    data, options = cells(), {"groupby": "kind", "groups": "B", "log_normalize": True, "top": 12}
    data.write_h5ad(tmp_path / "cells.h5ad")
    backed, truth = (
        anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r"),
        cs.nodewise_scan(data, **options),
    )
    data.X = da.from_array(data.X.toarray(), chunks=(50, 30))
    for source in (backed, data):
        pd.testing.assert_frame_equal(
            cs.nodewise_scan(source, **options).to_frame(), truth.to_frame()
        )
