"""Donors, patients or texts as the units of inference."""

import itertools

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import compsket_xp as cs
from bench.fixtures import nulls
from compsket_xp.permutation.labellings import Labellings

from .. import oracles
from ..oracles import close

SIZES = [12, 20, 9, 15, 11, 14, 18, 10]
ROWS = np.vstack(oracles.samples(56, 53, 6)) + np.repeat(np.arange(8.0), SIZES)[:, None]
IDS = np.repeat(np.arange(8), SIZES)


def own_slopes(nodes):
    """(part, node, feature): of the pooled residual, about the weighted mean, as correlations."""
    X = ROWS - pd.DataFrame(ROWS).groupby(IDS).transform("mean").to_numpy()
    X = X / np.linalg.norm(X, axis=0)
    if len(nodes) > 1:  # a scan brings each part to one scale
        X = (
            X
            / pd.Series((X**2).sum(axis=1)).groupby(IDS).transform("mean").to_numpy()[:, None]
            ** 0.5
        )
        X = X / np.linalg.norm(X, axis=0)
    each = []
    for j in nodes:
        others = np.delete(X, j, 1)
        r = X[:, j] - others @ np.linalg.lstsq(others, X[:, j])[0]
        xx, rr, xr = (
            pd.DataFrame(x).groupby(IDS).sum().to_numpy()
            for x in (others**2, r**2, others * r[:, None])
        )
        share = np.bincount(IDS, ((X if len(nodes) > 1 else others) ** 2).sum(axis=1))
        least = share[:, None] / share.sum() / 16
        of_x, of_r = (np.maximum(x, least * x.sum(axis=0)) for x in (xx, rr))
        common = np.average(xr / xx, axis=0, weights=xx / of_r * np.c_[SIZES])
        each.append((xr / xx - common) * xx / np.sqrt(of_x * of_r))
    return np.stack(each, axis=1)


def weights_of(slopes):
    sizes = np.abs(slopes).reshape(len(slopes), -1)
    clipped = np.minimum(sizes, 8 * np.median(sizes, axis=1, keepdims=True))
    variance = np.maximum(np.sqrt(np.mean(clipped**4, axis=1) / 3), np.mean(clipped**2, axis=1))
    share = 1 / sizes.shape[1]
    return 1 / (variance ** (1 - share) * stats.gmean(variance) ** share)


def satterthwaite(shares, dof):
    return max(shares.sum() ** 2 / np.sum(shares**2 / dof), 1)


def scored(slopes, w, groups, contrast, floor, total, is_own=False):
    """The normal score of the pair of the largest pooled t; and the dense statistic."""
    sizes = np.array([w[own].sum() for own in groups])
    means = np.array([np.average(slopes[own], 0, w[own]) for own in groups])
    c = (contrast - np.average(contrast, weights=sizes)) * sizes if len(groups) > 1 else np.ones(1)
    squares = np.tensordot(c, means, 1) ** 2 / np.sum(c**2 / sizes)
    pooled = squares / np.maximum(total - squares, floor * (len(slopes) - 2))
    dof = np.array([own.sum() - 1 for own in groups])
    even = (
        (contrast - np.average(contrast, weights=dof + 1)) ** 2 * (dof + 1) if dof[1:].any() else 1
    )
    found = []
    for node, k in enumerate(pooled.argmax(axis=1)):
        scatter = [
            w[own] @ (slopes[own, node, k] - m[node, k]) ** 2
            for own, m in zip(groups, means, strict=True)
        ]
        variances = np.maximum(scatter / dof, floor)
        shares = c**2 * variances / sizes
        nu = satterthwaite(even * variances, dof)
        nu = min(nu, satterthwaite(shares, dof)) if is_own else nu
        t2 = (c @ means[:, node, k]) ** 2 / shares.sum()
        found.append(np.sqrt((nu - 0.5) * np.log1p(t2 / nu)))
    each = zip(groups, means, c, dof, sizes, strict=True)
    of_groups = [
        k**2 * np.sum(np.tensordot(w[own], (slopes[own] - mean) ** 2, 1) / total, 1) / free / size
        for own, mean, k, free, size in each
    ]
    ratio = np.sum(np.tensordot(c, means, 1) ** 2 / total, 1) / np.sum(of_groups, axis=0)
    nu = np.array([satterthwaite(shares, dof) for shares in np.transpose(of_groups)])
    dense = ratio ** np.sqrt(nu / (nu + 1))
    return np.array([found, dense])


def of_labels(labels, contrasts=((1, 0),), nodes=range(6)):
    """(2, node): the sparse and the dense statistic."""
    slopes, counts = own_slopes(nodes), np.bincount(labels)
    w, groups = weights_of(slopes), [labels == own for own in range(len(counts))]
    total = np.tensordot(w, (slopes - np.average(slopes, 0, w)) ** 2, 1)
    floor = np.sqrt(2 * counts.min() / counts.max())
    is_own = np.all(np.diff(labels) >= 0)
    each = (scored(slopes, w, groups, np.array(c), floor, total, is_own) for c in contrasts)
    return np.max(list(each), axis=0)


def literal(first, nodes=range(6)):
    return of_labels(1 - np.isin(range(8), first), nodes=nodes)


def step_down(null):
    own = null[0] - 1e-9
    raw = np.array(
        [
            np.mean(null[:, null[0] <= s].max(axis=1) >= bar)
            for s, bar in zip(null[0], own, strict=True)
        ]
    )
    return [raw[null[0] >= s].max() for s in null[0]]


@pytest.mark.parametrize("test", ["sparse", "dense"])
def test_within_groups(xp, test):
    scores = np.array([literal(first) for first in itertools.combinations(range(8), 4)])
    null = scores[:, int(test == "dense")]
    result = cs.nodewise_scan(*xp(ROWS[:56], ROWS[56:]), subjects=IDS, test=test)
    close(result.statistic, null[0])
    close(result.pvalue, np.mean(null >= null[0] - 1e-9, axis=0))
    close(result.pvalue_adjusted, step_down(null))
    assert "in all 35 ways" in repr(result)


@pytest.mark.usefixtures("quiet")
def test_each_in_both_groups():
    slopes = np.subtract(*np.split(own_slopes(range(6)), 2))
    w, everyone = weights_of(slopes), [np.ones(4, bool)]
    total = np.tensordot(w, slopes**2, 1)
    flipped = (np.reshape(s, (4, 1, 1)) * slopes for s in itertools.product((1, -1), repeat=4))
    null = np.array([scored(own, w, everyone, 1, 2**0.5, total)[0] for own in flipped])
    with pytest.warns(cs.CompsketWarning, match="too few subjects.*4 subjects in both"):
        result = cs.nodewise_scan(ROWS[:56], ROWS[56:], subjects=(IDS[:56], IDS[56:] - 4))
    close(result.statistic, null[0])
    close(result.pvalue_adjusted, step_down(null))
    assert result.settings["subject_design"] == "each in both groups"


def test_single_test_and_unequal_groups(xp):
    null = np.array([literal(first, [0])[0, 0] for first in itertools.combinations(range(8), 3)])
    data = ROWS[:41, 1:], ROWS[41:, 1:], ROWS[:41, 0], ROWS[41:, 0]
    close(cs.sparse_test(*xp(*data), subjects=IDS).pvalue, np.mean(null >= null[0] - 1e-9))


def test_however_they_are_given(cli, tmp_path):
    truth = cs.nodewise_scan(ROWS[:56], ROWS[56:], subjects=IDS, mann_whitney=True)
    frame = pd.DataFrame(ROWS).add_prefix("g").assign(group=IDS // 4, donor=[f"d{i}" for i in IDS])
    frame = frame.sample(frac=1, random_state=0)
    frame.to_csv(tmp_path / "t.csv", index=False)
    for result in (
        cs.nodewise_scan(frame, groupby="group", subjects="donor"),
        cs.nodewise_scan(frame.drop(columns="donor"), groupby="group", subjects=frame["donor"]),
        cs.nodewise_scan(*map(sparse.csr_array, (ROWS[:56], ROWS[56:])), subjects=IDS),
        cs.nodewise_scan(ROWS[:56], ROWS[56:], subjects=IDS, memory_limit="4kB"),
    ):
        close(result.pvalue_adjusted, truth.pvalue_adjusted)
    words = "--group", "group", "--subjects", "donor", "--out", tmp_path / "r.csv"
    assert cli("scan", tmp_path / "t.csv", *words)[0] == 0
    close(pd.read_csv(tmp_path / "r.csv")["pvalue"], truth.pvalue)
    assert cli("test", tmp_path / "t.csv", *words, "--response", "g0")[0] == 0
    close(pd.read_csv(tmp_path / "r.csv")["pvalue"], truth.pvalue[0])
    means = pd.DataFrame(ROWS).groupby(IDS).mean()
    shifts = stats.mannwhitneyu(means[:4], means[4:], method="asymptotic").pvalue
    close(truth.to_frame()["mann_whitney_pvalue"], shifts)


@pytest.mark.usefixtures("quiet")
def test_strata_of_subjects():
    halves = itertools.product(
        *(itertools.combinations(s, 2) for s in ((0, 2, 4, 6), (1, 3, 5, 7)))
    )
    null = np.array([literal(a + b)[0] for a, b in halves])
    result = cs.nodewise_scan(ROWS[:56], ROWS[56:], subjects=IDS, strata=IDS % 2)
    close(result.pvalue_adjusted, step_down(null))


def test_refusals():
    X = ROWS[:60], ROWS[60:]
    with pytest.raises(ValueError, match="'d4' have rows in both groups"):
        cs.nodewise_scan(*X, subjects=[f"d{i}" for i in IDS])
    with pytest.raises(ValueError, match="leave the method out"):
        cs.nodewise_scan(*X, subjects=IDS, method="robust")
    with pytest.raises(ValueError, match="subjects needs the rows"):
        cs.nodewise_scan(*(cs.Moments().update(x) for x in X), subjects=IDS)
    with pytest.raises(ValueError, match=r"one row.*clusters=.*paired=True"):
        cs.nodewise_scan(*X, subjects=np.arange(109))
    with pytest.warns(cs.CompsketWarning, match=r"too few subjects.*1 \+ 1"):
        assert cs.nodewise_scan(*X, subjects=np.arange(109) < 60).rejected == []


@pytest.mark.parametrize("paired", [False, True])
def test_more_relabellings_than_a_float_can_count(paired):
    X1, X2 = np.random.default_rng(0).standard_normal((2, 3300, 4))
    X2[:, 0] += X2[:, 1]
    ids = np.arange(6600) // 3 % (1100 if paired else 2200)
    result = cs.nodewise_scan(X1, X2, subjects=[f"d{i}" for i in ids], n_permutations=99, rng=0)
    assert sorted(result.rejected) == [0, 1]


@pytest.mark.parametrize("options", [{}, {"test": "adaptive"}, {"transform": "rank"}])
@pytest.mark.parametrize("paired", [False, True])
def test_a_change_is_found_with_its_edge(paired, options):
    X, ids = nulls.donors((8, 8), np.random.default_rng(0), change=0.6, paired=paired)
    result = cs.nodewise_scan(*X, subjects=ids, n_permutations=1100, rng=0, **options)
    assert result.rejected == [0, 1]
    (edge,) = result.edges().itertuples()
    assert ({edge.node, edge.partner}, edge.sign) == ({0, 1}, 1)


@pytest.mark.slow
@pytest.mark.usefixtures("quiet")
def test_level_when_wiring_varies():
    rng, hits = np.random.default_rng(0), np.zeros(2)
    for _ in range(100):
        X, ids = nulls.donors((4, 4), rng)
        calls = {"subjects": ids}, {"covariates": ids, "method": "analytic"}
        hits += [cs.nodewise_scan(*X, **options).reject.any() for options in calls]
    assert hits[0] <= 10 < hits[1]


def test_an_edges_standard_error_is_the_jackknife_over_subjects():
    X, ids = nulls.donors((8, 8), np.random.default_rng(0), change=0.6)
    edge = cs.nodewise_scan(*X, subjects=ids, rng=0).edges().iloc[0]
    node, partner, each = int(edge["node"]), int(edge["partner"]), []
    X = [
        x - pd.DataFrame(x).groupby(own).transform("mean").to_numpy()
        for x, own in zip(X, ids, strict=True)
    ]
    lengths = [pd.Series((x**2 / np.vstack(X).var(axis=0)).sum(axis=1)) for x in X]
    X = [
        x / length.groupby(own).transform("mean").to_numpy()[:, None] ** 0.5
        for x, length, own in zip(X, lengths, ids, strict=True)
    ]
    r = oracles.pooled_residuals([np.delete(x, node, 1) for x in X], [x[:, node] for x in X])
    for x, y, own in zip(X, r, ids, strict=True):
        kept = [own >= 0, *(own != subject for subject in np.unique(own))]
        slope, *without = (x[at, partner] @ y[at] / np.sum(x[at, partner] ** 2) for at in kept)
        each.append([slope, 7 / 8 * np.sum((without - slope) ** 2)])
    (first, second), variances = np.transpose(each)
    close(edge["difference"] / edge["std_error"], (first - second) / np.sqrt(variances.sum()))


def test_z_scores_are_each_subjects_own():
    X, ids = nulls.donors((15, 5), np.random.default_rng(0))
    X = [x * (1 + 4 * (own % 5 == 0))[:, None] for x, own in zip(X, ids, strict=True)]
    each = zip(X, ids, strict=True)
    scores = [pd.DataFrame(x).groupby(own).transform(stats.zscore) for x, own in each]
    found = cs.nodewise_scan(*X, subjects=ids, rng=0, transform="zscore")
    close(found.statistic, cs.nodewise_scan(*scores, subjects=ids, rng=0).statistic)


def test_a_few_subjects_that_differ_more_give_no_false_hits():
    def cells(rng, count, sd):
        x = rng.standard_normal((count, 100, 10))
        x[..., 1::2] += (0.4 + sd * rng.standard_normal((count, 1, 5))) * x[..., ::2]
        return x.reshape(-1, 10)

    rng, ids = np.random.default_rng(0), np.arange(2000) // 100
    pairs = ((cells(rng, 4, 0.4), cells(rng, 16, 0.05)) for _ in range(40))
    assert sum(cs.nodewise_scan(*X, subjects=ids, rng=0).reject.any() for X in pairs) <= 7


@pytest.mark.parametrize("name", ["donor", "Patient ID", "mouse_id"])
def test_donors_that_no_option_names_are_refused(name, cli, tmp_path):
    frame = pd.DataFrame(ROWS).add_prefix("g").assign(group=IDS // 4, **{name: IDS})
    with pytest.raises(ValueError, match=f'subjects="{name}".*subjects=False'):
        cs.nodewise_scan(frame, groupby="group")
    frame.assign(**{name: [f"d{i}" for i in IDS]}).to_csv(tmp_path / "t.csv", index=False)
    words = "scan", tmp_path / "t.csv", "--group", "group", "--ignore", name
    assert cli(*words)[0] == 2 and "--no-subjects" in cli(*words)[2]
    assert cli(*words, "--no-subjects")[0] == 0
    obs = frame[["group", name]].assign(group=np.arange(109) % 2).rename(index=str)
    assert cs.nodewise_scan(anndata.AnnData(ROWS, obs), groupby="group").settings["rows"] == [
        55,
        54,
    ]


def test_covariates_of_small_subjects_are_fitted_without_the_labels():
    Z = np.random.default_rng(0).standard_normal((109, 4))
    X, centred = (x - pd.DataFrame(x).groupby(IDS).transform("mean").to_numpy() for x in (ROWS, Z))
    left = X - centred @ np.linalg.lstsq(centred, X)[0]
    found = cs.nodewise_scan(ROWS[:56], ROWS[56:], subjects=IDS, covariates=(Z[:56], Z[56:]))
    close(found.statistic, cs.nodewise_scan(left[:56], left[56:], subjects=IDS).statistic)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("within", [False, True])
@pytest.mark.parametrize("kind", ["category", "number"])
def test_along_a_modifier(xp, kind, within):
    """The eight sets of rows are subjects, or are the parts of three subjects."""
    group = np.array([0, 0, 0, 1, 1, 1, 2, 2])
    subject = np.array([0, 1, 2, 0, 1, 2, 0, 1]) if within else np.arange(8)
    found = cs.modifier_scan(
        xp(ROWS),
        group[IDS],
        by_kind=kind,
        subjects=subject[IDS],
        n_permutations=30,
        rng=3,
        shape="trend",
    )
    units = Labellings((3, 3, 2), subject if within else None, 3, 30)
    sizes = np.bincount(group[IDS])
    contrasts = np.eye(3) if kind == "category" else [np.cumsum(sizes) - sizes / 2]
    null = np.array([of_labels(own, contrasts)[0] for own in (group, *units.between(0, 30))])
    close(found.statistic, null[0])
    close(found.pvalue_adjusted, step_down(null))


def test_a_link_that_grows_with_the_subjects_age():
    rng, donor = np.random.default_rng(0), np.repeat(np.arange(24), 30)
    X, age = rng.standard_normal((720, 8)), np.linspace(20, 80, 24)[donor]
    X[:, 0] += (age - 50) / 50 * X[:, 1]
    edges = cs.modifier_scan(X, age, subjects=donor, rng=0).edges()
    assert [{*edges.loc[0, ["node", "partner"]]}, *edges["trend"]] == [{0, 1}, "rises"]


@pytest.mark.slow
def test_level_when_the_subjects_of_a_small_group_are_wider():
    rng, hits = np.random.default_rng(0), 0
    for _ in range(200):
        (X1, X2), ids = nulls.donors((15, 5), rng)
        hits += cs.nodewise_scan(X1, 3 * X2, subjects=ids, rng=rng).reject.any()
    assert hits <= 17  # which a level of 0.05 exceeds once in a hundred


@pytest.mark.slow
def test_level_of_a_single_test_when_the_noise_of_a_small_group_is_wider():
    rng, hits = np.random.default_rng(0), 0
    ids = np.arange(4 * 20) // 20, 4 + np.arange(12 * 20) // 20
    for _ in range(200):
        X1, X2 = (rng.standard_normal((len(own), 15)) for own in ids)
        y1, y2 = 2 * rng.standard_normal(len(X1)), rng.standard_normal(len(X2))
        hits += cs.sparse_test(X1, X2, y1, y2, subjects=ids, n_permutations=99, rng=rng).reject
    assert hits <= 17  # which a level of 0.05 exceeds once in a hundred


@pytest.mark.slow
def test_level_when_some_features_are_wider_in_two_of_four_groups():
    rng, row, hits = np.random.default_rng(0), np.arange(192), 0
    widths = np.where(np.outer(row < 96, np.arange(16) < 4), 3, 1)
    options = {"by_kind": "category", "subjects": row // 8, "n_permutations": 99, "rng": rng}
    for _ in range(200):
        X = widths * rng.standard_normal(widths.shape)
        hits += cs.modifier_scan(X, row // 48, **options).reject.any()
    assert hits <= 17  # which a level of 0.05 exceeds once in a hundred


@pytest.mark.parametrize("rows", [3, 5, 10])
@pytest.mark.parametrize("covariates", [0, 2])
def test_a_subjects_own_trend_in_level_does_not_reach_the_others(rows, covariates):
    rng, donor = np.random.default_rng(0), np.arange(240) // rows
    X, age = rng.standard_normal((240, 6)), np.arange(240.0)
    Z = rng.standard_normal((240, covariates)) if covariates else None
    trend = np.outer((donor == 5) * age, rng.normal(0, 1000, 6))
    options = {"subjects": donor, "rng": 0}
    plain, moved = (cs.modifier_scan(own, age, covariates=Z, **options) for own in (X, X + trend))
    close(moved.statistic, plain.statistic, 1e-6)


def test_subjects_with_too_few_rows_for_a_trend_are_sent_to_clusters():
    X, age = np.random.default_rng(0).standard_normal((192, 6)), np.arange(192.0)
    X[:, 0] += (age - 96) / 40 * X[:, 1]
    with pytest.raises(ValueError, match=r"one or two in a range.*clusters="):
        cs.modifier_scan(X, age, subjects=age // 2)
    assert sorted(cs.modifier_scan(X, age, clusters=age // 2).rejected) == [0, 1]


@pytest.mark.usefixtures("quiet")
def test_the_draws_of_counts_are_not_more_rows_for_a_subjects_own_covariates():
    """Ten covariates would fit a subject's eight rows exactly, and leave only the draws' noise."""
    rng, ids = np.random.default_rng(0), np.split(np.arange(192) // 8, 2)
    levels = rng.standard_normal((2, 96, 12))
    levels[0, :, 0], levels[1, :, 0] = levels[0, :, 1], -levels[1, :, 1]
    X, Z = rng.poisson(50 * np.exp(levels / 2)), tuple(rng.standard_normal((2, 96, 10)))
    scan = cs.nodewise_scan(*X, counts=True, covariates=Z, subjects=tuple(ids), rng=0)
    assert {0, 1} <= {*scan.rejected}
