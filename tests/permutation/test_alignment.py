"""What is taken from the samples before their rows are shuffled."""

import numpy as np
import pytest

import compsket_xp as cs
from compsket_xp.backend import arrays
from compsket_xp.data.group import Group
from compsket_xp.data.memory import Allowance, Room
from compsket_xp.permutation import alignment

from .. import oracles
from ..oracles import close

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize("adjusted", [False, True])
def test_against_the_formulas(xp, adjusted, stratified):
    rng = np.random.default_rng(0)
    rows = rng.standard_t(2, (70, 8)) @ np.triu(rng.random((8, 8))) + 3 * (np.c_[:70] < 40)
    X, Y = (np.split(part, [40]) for part in np.hsplit(rows, [6]))
    Z = rng.standard_normal((70, 2)) if adjusted else None
    strata = rng.integers(3, size=70) if stratified else None
    covariates = xp(*np.split(Z, [40])) * 2 if adjusted else [None] * 4
    given = [
        Group.of(x, True, z).in_blocks(16) for x, z in zip(xp(*X, *Y), covariates, strict=True)
    ]
    pairs, room = [given[:2], given[2:]], Room(Allowance(), "sparse_test", given[:2], 5)
    with arrays.full_precision(given[0].like):
        found = alignment.aligned(pairs, strata, given[0].rows.dtype, True, room)
        found = [arrays.to_host(sample.rows.dense()) for pair in found for sample in pair]
    for pair, expected in zip(
        (found[:2], found[2:]), oracles.aligned(X, Y, Z, strata), strict=True
    ):
        close(np.vstack(pair), expected)


def outliers(rng, n):
    rows = rng.standard_normal((n, 16)) + rng.standard_normal((n, 1))
    return np.where(rng.random(rows.shape) < 0.01, -400, rows)


def skewed(rng, n):
    return np.exp(2 * rng.standard_normal((n, 16)) + rng.standard_normal((n, 1)))


def nearly_a_sum(rng, n):
    rows = rng.standard_normal((n, 16)) * np.sqrt(5 / rng.chisquare(5, (n, 1)))
    return np.column_stack([rows[:, :-1], rows[:, :3].sum(axis=1) + 1e-3 * rows[:, -1]])


@pytest.mark.parametrize(("draw", "n"), [(outliers, 96), (skewed, 20), (nearly_a_sum, 96)])
def test_level(draw, n):
    """Means alone give 0.3 and 0.4 on the first two, and Huber's estimates 0.2 on the last."""
    rng, hits = np.random.default_rng(0), 0
    shuffled = {"method": "permutation", "n_permutations": 19, "rng": rng}
    for _ in range(150):
        X1, X2 = draw(rng, n) + 10, draw(rng, n)
        if draw is nearly_a_sum:
            hits += cs.sparse_test(X1[:, :-1], X2[:, :-1], X1[:, -1], X2[:, -1], **shuffled).reject
        else:
            hits += cs.nodewise_scan(X1, X2, **shuffled).reject.any()
    assert 1 <= hits <= 15


def test_a_response_does_not_depend_on_the_others():
    X1, X2, Y1, Y2 = cs.simulate.regressions(40, 30, 12, rho=[0, 0.5, 1], rng=0).data
    shuffled = {"method": "permutation", "n_permutations": 199, "rng": 0}
    each = [cs.sparse_test(X1, X2, Y1[:, j], Y2[:, j], **shuffled).pvalue for j in range(3)]
    close(cs.sparse_test(X1, X2, Y1, Y2, **shuffled).pvalue, each)
