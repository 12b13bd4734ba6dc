"""Batches of scans."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import compsket_xp as cs

from ..oracles import close, host

pytestmark = pytest.mark.usefixtures("quiet")
RNG = np.random.default_rng(0)
X = RNG.standard_t(5, (2, 6, 90, 8))
X[1, [1, 4], :, 0] += 1.5 * X[1, [1, 4], :, 3]
Z = RNG.standard_normal((2, 90, 2))


def equals_each_alone(batch, X1, X2, options=lambda scan: {}):
    alone = [cs.nodewise_scan(X1[i], X2[i], **options(i)) for i in range(len(X1))]
    for name in ("statistic", "sigma", "reject", "pvalue_adjusted"):
        if getattr(batch, name) is not None:
            close(getattr(batch, name), [getattr(own, name) for own in alone], 1e-8, nan=True)
    assert batch.rejected == [own.rejected for own in alone]
    assert batch.partners(2) == [own.partners(2) for own in alone]
    for table in ("to_frame", "edges"):
        frames = [getattr(own, table)().assign(scan=i) for i, own in enumerate(alone)]
        truth = pd.concat([own for own in frames if len(own)], ignore_index=True)
        found = getattr(batch, table)()
        assert found.columns[0] == "scan"
        pd.testing.assert_frame_equal(found, truth[found.columns], check_dtype=False, rtol=1e-6)


def test_scan(xp):
    batch = cs.nodewise_scan(*xp(*X))
    equals_each_alone(batch, *X)
    assert batch.rejected == [[], [0, 3], [], [], [0, 3], []]
    assert type(batch.statistic) is type(xp(X[0]))


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": tuple(Z)},
        {"center": False, "alpha": 0.2},
        {"correction": "bh", "nodes": [3, 0, 5]},
        {"memory_limit": "100kB"},
        {"transform": "rank", "mann_whitney": True},
        {"method": "analytic"},
        {"method": "paper"},
        {"serial": True},
        {"method": "permutation", "n_permutations": 39, "rng": 0},
    ],
    ids=lambda options: "-".join(options),
)
def test_options(options):
    equals_each_alone(cs.nodewise_scan(*X, **options), *X, lambda scan: options)


def test_each_scan_has_its_own_covariates_constants_and_close_relations():
    Y, W = X.copy(), np.random.default_rng(1).standard_normal((2, 6, 90, 1))
    Y[:, 0, :, 5], Y[0, 2, :, 6], Y[:, 3, :, 7] = 1, 0, 2 * Y[:, 3, :, 1]
    Y[:, 5, :, 7] = Y[:, 5, :, :7].sum(axis=-1) + 0.05 * Y[:, 5, :, 7]
    batch = cs.nodewise_scan(*Y, covariates=tuple(W))
    equals_each_alone(batch, *Y, lambda scan: {"covariates": tuple(W[:, scan])})
    assert [*batch.status[[0, 2, 3], [5, 6, 7]]] == [
        "constant",
        "constant_in_one_sample",
        "dependent",
    ]


def test_axes_broadcast_and_name_the_scans():
    batch = cs.nodewise_scan(X[0, 0], X[1].reshape(2, 3, 90, 8))
    assert batch.pvalue.shape == batch.effect.shape == (2, 3, 8)
    assert batch.edges()["scan"].tolist() == [(0, 1), (1, 1)]
    alone = cs.nodewise_scan(X[0, 0], X[1, 4])
    close(batch[1, 1].statistic, alone.statistic)
    close(batch.effect[1, 1], alone.effect)
    assert pickle.loads(pickle.dumps(batch)).rejected == batch.rejected


def test_groups_of_one_array_and_another_device():
    truth, labels = cs.nodewise_scan(*X), np.repeat(["a", "b"], 90)
    close(cs.nodewise_scan(np.concatenate(X, axis=1), groupby=labels).pvalue, truth.pvalue)
    sent = cs.nodewise_scan(*X, backend="torch", dtype="float32")
    close(host(sent.statistic), truth.statistic, 1e-4)
    assert "torch" in str(type(sent.statistic)) and len(sent.edges()) == 2


def test_the_headline_counts_the_scans_and_keeps_the_advice_for_tokens():
    text = repr(cs.nodewise_scan(*X))
    assert text.startswith("6 scans of") and "2 of 6 scans have rewired nodes" in text
    assert "pool over the tokens" in text


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda x: x * np.nan, r"NaN in column .* batch entry \(4,\)"),
        (lambda x: 0 * x, "In scan 4 of the batch: Every feature of X1 is constant"),
        (lambda x: signal.lfilter([1], [1, -0.8], x, axis=0), "In scan 4 .* as in a series"),
        (lambda x: np.tile(x[:45], (2, 1)), "In scan 4 .* rows repeat others"),
    ],
)
def test_a_bad_scan_is_named(spoil, words):
    Y = X.copy()
    Y[0, 4] = spoil(Y[0, 4])
    with pytest.raises(ValueError, match=words):
        cs.nodewise_scan(*Y)


def test_what_a_batch_cannot_take():
    with pytest.raises(ValueError, match="top would choose other features in each scan"):
        cs.nodewise_scan(*X, top=4)
    with pytest.raises(ValueError, match=r"batch shapes disagree.*pool over the tokens"):
        cs.nodewise_scan(X[0, :4], X[1])
    with pytest.raises(ValueError, match="Only nodewise_scan takes a batch"):
        cs.correlation_scan(*X)
    with pytest.raises(TypeError, match="Pick it from the batch"):
        cs.nodewise_scan(*X).sketch(0)


def test_a_large_clean_batch_is_not_refused_and_holds_its_level():
    null = np.random.default_rng(2).standard_t(5, (2, 1500, 60, 6))
    assert 0 < cs.nodewise_scan(*null).reject.any(axis=-1).mean() < 0.06
