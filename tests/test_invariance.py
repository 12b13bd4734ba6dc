"""What must not move a result, for every pair of choices that goes together."""

import numpy as np
import pytest

import compsket_xp as cs
from bench.fixtures import choices

from .oracles import close

pytestmark = pytest.mark.usefixtures("quiet")
rng = np.random.default_rng(0)
COUNTS, P = (64, 64), 6
X = [rng.standard_t(5, (n, P)) for n in COUNTS]
X[0][:, -1] += X[0][:, 0]
ORDER, UNITS = np.array([3, 1, 0, 4, 2, 5]), 10 ** rng.uniform(-2, 2, P)
ROWS = [rng.permutation(COUNTS[0])] * 2  # pairs stay pairs
IN_ORDER = {choices.NUMBER, choices.CHANGES}
BY_ROW = ("covariates", "strata", "subjects", "clusters")


def pvalues(call, X, change_vector=list):
    options = choices.options(call, COUNTS, np.random.default_rng(1))
    options |= {name: change_vector(options[name]) for name in BY_ROW if name in options}
    result = choices.run(call, *X, options)
    if choices.SOURCES in call:
        return np.isin(range(P), [*result.nodes, *result.to_frame()["alternative"].dropna()])
    if choices.CHANGES in call:
        return result.pvalue
    return result.statistic if choices.NETWORK in call else result.log_pvalue


@pytest.mark.parametrize("call", list(choices.calls()), ids=" ".join)
def test_invariance(call):
    truth = pvalues(call, X)
    # A seed would pick other shuffles or blocks, and a modifier goes by the rows' places.
    shuffles = {*call} & {'method="permutation"', "subjects", *choices.FUNCTIONS} - {choices.SINGLE}
    close(
        pvalues(call, [X[0] + 10 * UNITS, X[1] + 10 * UNITS * bool({*call} & IN_ORDER)]),
        truth,
        1e-7,
    )
    close(pvalues(call, [x * UNITS for x in X]), truth, 1e-7)
    reordered = truth if np.ndim(truth) == 0 else truth[ORDER]
    close(pvalues(call, [x[:, ORDER] for x in X]), reordered, 1e-7)
    if not shuffles:
        close(pvalues(call, X[::-1], lambda pair: pair[::-1]), truth, 1e-7)
    if not shuffles and "serial" not in call:

        def rows(pair):
            return [x[order] for x, order in zip(pair, ROWS, strict=True)]

        close(pvalues(call, rows(X), rows), truth, 1e-7)


@pytest.mark.parametrize("options", [{}, {"method": "analytic"}])
def test_swapping_unequal_samples_turns_the_edges(options):
    pair = X[0], X[1][:50]
    edges, turned = (cs.nodewise_scan(*x, **options).edges(0.5) for x in (pair, pair[::-1]))
    assert len(edges)
    close(
        turned[["difference", "statistic"]].to_numpy(),
        -edges[["difference", "statistic"]].to_numpy(),
        1e-7,
    )
    close(turned["correlation_1"].to_numpy(), edges["correlation_2"].to_numpy())
