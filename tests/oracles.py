"""Slow, literal versions of the mathematics, which share no code with the package."""

from types import SimpleNamespace

import numpy as np
from scipy import fft, linalg, optimize, special, stats
from sklearn.linear_model import lars_path
from statsmodels.stats.multitest import multipletests

from compsket_xp._backend.arrays import to_host as host

TCGA, PBMC = "tcga_brca_luma_vs_basal", "pbmc_cd8_vs_nk"
SACHS, SP500 = "sachs_cd3cd28_vs_pma", "sp500_returns_two_periods"
DATASETS = [TCGA, PBMC, "pbmc_cd4_vs_treg", SACHS, SP500]


def close(found, expected, tolerance=1e-9):
    np.testing.assert_allclose(host(found), host(expected), rtol=tolerance, atol=tolerance)


def samples(n1=40, n2=30, p=12, seed=0):
    """Correlated features with shifted means; in sample 2, feature 0 also follows feature 1."""
    rng = np.random.default_rng(seed)
    mix = np.eye(p) + rng.standard_normal((p, p)) * 0.4 / np.sqrt(p)
    X1, X2 = (rng.standard_normal((n, p)) @ mix + rng.standard_normal(p) for n in (n1, n2))
    X2[:, 0] += 1.2 * X2[:, 1]
    return X1, X2


def sketch(X1, X2, y1, y2, center=True, Z=None):
    """Steps 1 to 4 of Algorithm 1, with any nuisance columns added to the design."""
    nuisance = [np.ones((len(X), int(center))) for X in (X1, X2)]
    if Z is not None:
        nuisance = [np.hstack(pair) for pair in zip(nuisance, Z, strict=True)]
    design = np.hstack([np.vstack([X1, X2]), linalg.block_diag(*nuisance)])
    A = linalg.null_space((design / np.linalg.norm(design, axis=0).clip(1e-300)).T)
    A1, A2 = A[: len(X1)], A[len(X1) :]
    return A1.T @ X1 - A2.T @ X2, A1.T @ y1 + A2.T @ y2


def node_sketch(X1, X2, j, center=True, Z=None):
    return sketch(np.delete(X1, j, 1), np.delete(X2, j, 1), X1[:, j], X2[:, j], center, Z)


def algorithm_1(W, z, sigma=None):
    m, p = W.shape
    variance = None if sigma is None else sigma**2
    if sigma is None:
        m1 = np.trace(W.T @ W) / (m * p)
        m2 = np.sum((W.T @ W) ** 2) / (m**2 * p) - p * m1**2 / m
        variance = (1 + p * m1**2 / ((m + 1) * m2)) * (z @ z) / m
        variance -= m1 * np.sum((W.T @ z) ** 2) / (m * (m + 1) * m2)
    variance = variance if variance > 0 else np.nan
    Q = W.T @ z / np.linalg.norm(W, axis=0)
    t = Q / np.sqrt((z @ z - Q**2) / (m - 1))
    return SimpleNamespace(
        sigma=np.sqrt(variance),
        sparse=np.sum(Q**2 * (np.abs(Q) >= 2 * np.sqrt(variance * np.log(p)))) / variance,
        dense=z @ z / variance,
        tau=np.log(p),
        eta=m + np.sqrt(8 * m * np.log(p)) + 4 * np.log(p),
        Q=Q,
        t=t,
        top=np.abs(t).max(),
        pvalue=-np.expm1(p * np.log1p(-2 * stats.t.sf(np.abs(t).max(), m - 1))),
    )


def scan(X1, X2, center=True, sigma=None, Z=None):
    nodes = [algorithm_1(*node_sketch(X1, X2, j, center, Z), sigma) for j in range(X1.shape[1])]
    return SimpleNamespace(**{k: np.array([vars(n)[k] for n in nodes]) for k in vars(nodes[0])})


def lasso_order(W, z):
    """Features in the order in which they first enter scikit-learn's path, and if any left it."""
    active = lars_path(W, z * 1e4, method="lasso")[2].T != 0
    order = list(dict.fromkeys(j for knot in active for j in np.flatnonzero(knot).tolist()))
    return order, bool(np.any(active[:-1] & ~active[1:]))


def log_contrast_sketch(X1, X2, j, constraints=1):
    """Node j's (W, z) when it is regressed on the contrasts of the projected, scaled columns."""
    X = [x - x.mean(axis=0) for x in (X1, X2)]
    X = [x / np.linalg.norm(np.vstack(X), axis=0) for x in X]
    C = np.linalg.eigh(np.vstack(X).T @ np.vstack(X))[1][:, :constraints]
    P = np.eye(len(C)) - C @ C.T
    contrasts = np.delete(P - np.outer(P[:, j], P[j] / P[j, j]), j, 1)
    return [x @ contrasts for x in X] + [x @ P[:, j] for x in X]


def pooled_residuals(X, y):
    rows = np.vstack(X)
    r = np.concatenate(y) - rows @ np.linalg.lstsq(rows, np.concatenate(y), rcond=1e-9)[0]
    return np.split(r / np.linalg.norm(r), [len(X[0])])


def _tail(a, z, pi):
    """Twice the saddlepoint's P(sum of (B - pi) a >= z sd), for independent B ~ Bernoulli(pi)."""
    pi = np.broadcast_to(pi, a.shape)
    a = a / np.sqrt(pi * (1 - pi) @ a**2)

    def tilted(t):
        return special.expit(t * a + special.logit(pi))

    if (tilted(1e4) - pi) @ a < z:  # beyond all that the sum can reach
        return 0
    t = optimize.brentq(lambda t: (tilted(t) - pi) @ a - z, 0, 1e4)
    K = np.sum(np.logaddexp(np.log(1 - pi), np.log(pi) + t * a) - pi * t * a)
    w, v = np.sqrt(2 * (t * z - K)), t * np.sqrt(tilted(t) * (1 - tilted(t)) @ a**2)
    return min(2 * min(stats.norm.sf(w + np.clip(np.log(v / w) / w, -1, 1)), np.exp(-w * w / 2)), 1)


def _relabelled_tail(terms, z, pi):
    return _tail(terms - terms.mean(), z, pi)


def _fourth_moments(x, r):
    """Each sample's A / (n E)."""
    return np.array(
        [np.mean((a * b) ** 2) / np.mean(a**2) / np.mean(b**2) for a, b in zip(x, r, strict=True)]
    )


def robust_pair(x, r, d, kappa, shrink=1, kept=(1, 1)):
    """One pair's statistic and p-value, by the formulas of docs/methods.md. Lists go by sample."""
    sizes, terms = np.array([len(own) for own in x]), [a * b for a, b in zip(x, r, strict=True)]
    n, pi = sizes.sum(), sizes[0] / sizes.sum()
    xx, rr, A = (np.array([own @ own for own in pair]) for pair in (x, r, terms))
    C, E, f = np.array([own.sum() for own in terms]), xx * rr / sizes**2, d[0] * xx[0] / (d @ xx)
    label = (C @ [1 - pi, -pi]) / np.sqrt(pi * (1 - pi) * n * np.concatenate(terms).var())
    w = np.array([1 - f, -f])
    v = sizes * w**2 * E
    scale = C @ w / np.sqrt(v.sum() * np.sum(A / E) / n)
    after = v * (1 - C**2 / (xx * rr))
    dof = after.sum() ** 2 / np.sum(after**2 / (sizes * d))
    welch = stats.norm.isf(stats.t.sf(abs(scale) * np.sqrt(v.sum() / after.sum()), dof))
    tails = max(1, np.average(kappa, weights=v) / np.average(kappa, weights=sizes))
    less_slope = [np.sum((a * (b - a * (a @ b) / (a @ a))) ** 2) for a, b in zip(x, r, strict=True)]
    own = abs(C @ w) / np.sqrt(w**2 @ less_slope)
    scaled = np.concatenate([own / np.sqrt(e) for own, e in zip(terms, E, strict=True)])
    of_all = shrink * np.sqrt(np.average(kept, weights=sizes))
    of_S = shrink / np.sqrt(np.average(1 / np.array(kept), weights=v))

    def pvalue():
        return max(
            _relabelled_tail(np.sign(label) * np.concatenate(terms), of_all * abs(label), pi),
            _relabelled_tail(
                np.sign(scale) * scaled, of_S * max(abs(scale), welch) / tails**0.5, pi
            ),
            2 * stats.norm.sf(of_S * own),
        )

    return SimpleNamespace(z=min(abs(label), abs(scale)), pvalue=pvalue)


def _columns(X):
    return [[x[:, k] for x in X] for k in range(X[0].shape[1])]


def _strongest(pairs):
    """Every pair of one test; the strongest; and its p-value after Sidak's correction."""
    best = int(np.argmax([pair.z for pair in pairs]))
    pvalue = -np.expm1(len(pairs) * np.log1p(-pairs[best].pvalue()))
    return SimpleNamespace(pairs=pairs, best=best, top=pairs[best].z, pvalue=pvalue)


def robust_test(X, r, d, shrink=1, kept=(1, 1)):
    kappa = np.mean([_fourth_moments(x, r) for x in _columns(X)], axis=0)
    return _strongest([robust_pair(x, r, d, kappa, shrink, kept) for x in _columns(X)])


def series_test(X, r, d, shrink=1, kept=(1, 1)):
    """The robust test of the cosine transforms, allowing for the volatility in time."""
    F, g = ([fft.dct(x, axis=0, norm="ortho") for x in pair] for pair in (X, r))
    kappa, pairs = np.mean([_fourth_moments(x, g) for x in _columns(F)], axis=0), []
    for x, transformed in zip(_columns(X), _columns(F), strict=True):
        shared, sizes = _fourth_moments(x, r), [len(own) for own in x]
        c2 = np.array([(a @ b) ** 2 / (a @ a) / (b @ b) for a, b in zip(x, r, strict=True)])
        beyond, whole = (np.average(k, weights=sizes) for k in (shared / (1 + 2 * c2), shared))
        factor = max(1, min(beyond**3, 2 * whole))
        pairs.append(robust_pair(transformed, g, d, kappa, shrink / np.sqrt(factor), kept))
    return _strongest(pairs)


def cluster_test(ids, X, r, d, shrink=1, kept=1):
    """Whole clusters are relabelled or flipped. ``ids`` has both samples' rows."""
    first = np.arange(len(ids)) < len(r[0])
    pi, members = first.mean(), [ids == c for c in np.unique(ids)]
    spans = np.array([0 < first[rows].mean() < 1 for rows in members])
    chance = np.where(spans, 0.5, pi)

    def pair(x):
        terms, xx = np.concatenate(x) * np.concatenate(r), np.array([own @ own for own in x])
        centred, w = terms - terms.mean(), first - d[0] * xx[0] / (d @ xx)
        whole, flipped, own = (
            np.array([values[rows].sum() for rows in members])
            for values in (centred, 2 * (first - pi) * centred, 2 * w * terms)
        )
        views = (
            ((first - pi) @ terms, np.where(spans, flipped, whole), chance),
            (w @ terms, own, 0.5),
        )
        z = [abs(S) / np.sqrt(np.sum(q * (1 - q) * a**2)) for S, a, q in views]
        each = list(zip(views, z, strict=True))
        return SimpleNamespace(
            z=min(z),
            pvalue=lambda: max(_tail(np.sign(S) * a, s * kept**0.5, q) for (S, a, q), s in each),
        )

    return _strongest([pair(x) for x in _columns(X)])


def free_shares(X, spent=1):
    """d: the share of each sample's rows that its intercept and the pooled fit leave."""
    U, singular, _ = np.linalg.svd(np.vstack(X), full_matrices=False)
    leverage = np.split(np.sum(U[:, singular > 1e-9 * singular[0]] ** 2, axis=1), [len(X[0])])
    return np.array([1 - (spent + own.sum()) / len(own) for own in leverage])


def robust(X1, X2, y1, y2, spent=1, test=robust_test):
    X, y = ([v - v.mean(axis=0) for v in pair] for pair in ((X1, X2), (y1, y2)))
    found = test(X, pooled_residuals(X, y), free_shares(X, spent))
    return found.top, found.pvalue


def robust_scan(X1, X2, spent=1, test=robust_test, **more):
    """The scan takes each sample's leverage from all p columns, the node's own included."""
    X, nodes = [x - x.mean(axis=0) for x in (X1, X2)], []
    more = more or ({"kept": [(len(x) - spent) / (len(x) - 1) for x in X]} if spent > 1 else {})
    for j in range(X1.shape[1]):
        others = [np.delete(x, j, 1) for x in X]
        r = pooled_residuals(others, [x[:, j] for x in X])
        nodes.append(test(others, r, free_shares(X, spent), **more))
    return np.array([[node.top for node in nodes], [node.pvalue for node in nodes]])


def residuals_on(Z, X):
    """Each sample less its fit on an intercept and its covariates."""
    designs = [np.column_stack([z, np.ones(len(z))]) for z in Z]
    return [x - z @ np.linalg.lstsq(z, x)[0] for x, z in zip(X, designs, strict=True)]


def on_one_scale(X1, X2):
    """The factor for sample 1 that leaves its typical variance within 1.2 times the other's."""
    share = np.mean(len(X1) * X1.var(0) / (len(X1) * X1.var(0) + len(X2) * X2.var(0)))
    ratio = share / (1 - share) * (len(X2) - 1) / (len(X1) - 1)
    return np.sqrt(min(max(ratio, 1 / 1.2), 1.2) / ratio)


def local(X1, X2, y1, y2, neighbors="auto", features=None, test=robust_test):
    """Forward selection by refitting, then the largest local score. With W and z for the Lasso."""
    X, y = ([v - v.mean(axis=0) for v in pair] for pair in ((X1, X2), (y1, y2)))
    rows, response, sizes = np.vstack(X), np.concatenate(y), np.array([len(X1), len(X2)])
    (n, p), chosen = rows.shape, []

    def residual(columns, of=response):
        return of - rows[:, columns] @ np.linalg.lstsq(rows[:, columns], of)[0]

    while len(chosen) < min(20 if neighbors == "auto" else neighbors, p):
        rss = {k: np.sum(residual([*chosen, k]) ** 2) for k in range(p) if k not in chosen}
        best = min(rss, key=rss.get)
        t2 = (n - 3 - len(chosen)) * (np.sum(residual(chosen) ** 2) / rss[best] - 1)
        if neighbors == "auto" and t2 < 2 * np.log(features or p):
            break
        chosen.append(best)
    steps = min(20, (n - 2) // 3, p) if neighbors == "auto" else max(neighbors, 1)
    d = (sizes - 1) / sizes * (1 - steps / (n - 2))
    found = test(X, np.split(residual(chosen), sizes[:1]), d, np.sqrt(1 - 2 / n))
    xx = np.array([np.sum(x**2, axis=0) for x in X])
    share = xx[0] / xx.sum(axis=0)
    W = residual(chosen, np.vstack([2 * (1 - share) * X[0], -2 * share * X[1]]))
    return SimpleNamespace(**vars(found), neighbors=chosen, W=W, z=residual(chosen))


def local_scan(X1, X2, neighbors="auto", test=robust_test):
    p, X1 = X1.shape[1], X1 * on_one_scale(X1, X2)
    others = ([np.delete(x, j, 1) for x in (X1, X2)] for j in range(p))
    return [local(*X, X1[:, j], X2[:, j], neighbors, p, test) for j, X in enumerate(others)]


def with_other_ends(nodes):
    """Holm's p-values of a local scan, and then those of each node's strongest partner."""
    raw, p = np.array([node.pvalue for node in nodes]), len(nodes)
    holm = multipletests(raw, method="holm")[1]
    adjusted = holm.copy()
    for j, node in enumerate(nodes):
        k = node.best + (node.best >= j)
        pair = nodes[k].pairs[j - (j > k)]
        if pair.z > stats.norm.isf(1 / (8 * p)) or pair.z == nodes[k].top:
            adjusted[k] = min(adjusted[k], max(holm[j], p * pair.pvalue()))
    return holm, np.maximum(adjusted, raw)
