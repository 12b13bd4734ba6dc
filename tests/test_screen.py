"""Products that only screen: no number depends on their rounding.

torch makes products of bfloat16 and float16 on any CPU, with the rounding of tensor cores.
"""

import numpy as np
import pytest
import torch

import compsket_xp as cs
from compsket_xp._backend import linalg
from compsket_xp._infer import pairs, screen, shuffled_scan

from . import score_oracle
from .conftest import shared
from .oracles import close
from .test_robust import agrees, skewed

pytestmark = pytest.mark.usefixtures("quiet")
REAL = ["pbmc_cd8_vs_nk", "pbmc_cd8_vs_nk_counts", "sp500_returns_two_periods"]
ROUGH = [torch.bfloat16, torch.float16]


def screen_pairs(monkeypatch):
    """Screen even a small scan. Returns the numbers of nodes that are then searched in full."""
    searched, strongest = [], pairs.strongest

    def watched(rows, search, count, least, tests=None):
        searched.append(rows.tests if tests is None else len(tests))
        return strongest(rows, search, count, least, tests)

    monkeypatch.setattr(screen, "LARGE", 0)
    monkeypatch.setattr(screen, "_FEWEST_FEATURES", 0)
    monkeypatch.setattr(pairs, "strongest", watched)
    return searched


def test_the_screen_gives_the_oracles_scores(xp, monkeypatch):
    X, searched = skewed(90, 60, 40), screen_pairs(monkeypatch)
    agrees(cs.nodewise_scan(*xp(*X), method="robust"), score_oracle.scan(*X))
    assert sum(searched) < 20


def test_too_few_candidates_are_noticed(monkeypatch):
    X, searched = skewed(90, 60, 40), screen_pairs(monkeypatch)
    monkeypatch.setattr(screen, "_CANDIDATES", 8)
    monkeypatch.setattr(screen, "_ROUNDINGS", 1e16)  # no bound settles anything
    agrees(cs.nodewise_scan(*X, method="robust"), score_oracle.scan(*X))
    assert searched[0] == 40


CALLS = {
    "default": cs.nodewise_scan,
    "some nodes": lambda *X: cs.nodewise_scan(*X, nodes=range(200, 100, -2)),
    "wide": lambda *X: cs.nodewise_scan(*(x[:100] for x in X)),
    "series": lambda *X: cs.nodewise_scan(*X, serial=True),
    "pairs": lambda *X: cs.nodewise_scan(*(x[:300] for x in X), paired=True),
    "local": lambda *X: cs.nodewise_scan(*X, neighbors=3),
    "number": lambda *X: cs.modifier_scan(torch.cat(X), range(sum(map(len, X))), shape="any"),
}


@pytest.mark.parametrize(
    ("name", "call"), [(name, "default") for name in REAL] + [(REAL[2], c) for c in [*CALLS][1:]]
)
def test_real_rows_give_the_same_scan_in_any_precision(name, call, monkeypatch):
    X = [torch.tensor(x.to_numpy()[:, :300], dtype=torch.float32) for x in shared(name)]
    truth, searched = CALLS[call](*X), screen_pairs(monkeypatch)
    for dtype in ROUGH:
        monkeypatch.setattr(linalg, "screening_dtype", lambda x, dtype=dtype: dtype)
        searched.clear()
        found = CALLS[call](*X)
        assert found.rejected == truth.rejected and sum(searched) < len(truth.nodes) / 2
        close(found.statistic, truth.statistic, 2e-5, nan=True)
        close(found.pvalue_adjusted, truth.pvalue_adjusted, 3e-4, nan=True)
        close(*(own.edges(0.2, correction="bh")["statistic"] for own in (found, truth)), 2e-5)


@pytest.mark.parametrize("dtype", ROUGH)
@pytest.mark.parametrize("name", [*REAL, "tcga_brca_luma_vs_basal"])
def test_real_rows_give_the_same_shuffles_in_any_precision(name, dtype, monkeypatch):
    X = [torch.tensor(x.to_numpy(float)[:, :100]) for x in shared(name)]
    shuffles = {"method": "permutation", "n_permutations": 39, "rng": 0}
    truth, errors, call = cs.nodewise_scan(*X, **shuffles), [], shuffled_scan.ShuffledScan.__call__

    def watched(self, first, second, doubtful):
        seen = []

        def doubting_all(scores, error):
            seen.extend([scores, error])
            return np.ones(len(scores), bool)

        assert self.rough == dtype
        exact = call(self, first, second, doubting_all)[0].largest
        errors.append(np.nanmax(np.abs(seen[0] - exact) / np.maximum(exact / 4, 1)) / seen[1])
        return call(self, first, second, doubtful)

    monkeypatch.setattr(shuffled_scan, "LARGE", 0)
    monkeypatch.setattr(shuffled_scan, "_ROUGHEST", np.inf)
    monkeypatch.setattr(shuffled_scan.ShuffledScan, "__call__", watched)
    monkeypatch.setattr(linalg, "screening_dtype", lambda x: dtype)
    found = cs.nodewise_scan(*X, **shuffles)
    assert np.array_equal(found.pvalue, truth.pvalue, equal_nan=True)
    assert np.array_equal(found.pvalue_adjusted, truth.pvalue_adjusted, equal_nan=True)
    close(found._evidence.null_maxima, truth._evidence.null_maxima)
    assert 0 < max(errors) < 0.5  # of the error that is allowed for
