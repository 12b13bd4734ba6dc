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


def close(found, expected, tolerance=1e-9, nan=False):
    """With ``nan``, NaN is expected in places, and must be found in the same ones."""
    np.testing.assert_allclose(host(found), host(expected), tolerance, tolerance, equal_nan=nan)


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


def robust_pair(x, r, d, kappa, shrink=1, kept=(1, 1), leeway=1.2):
    """One pair's statistic and p-value, by the formulas of docs/p-values.md. Lists go by sample."""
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
            2 * stats.norm.sf(leeway * of_S * own),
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
        shared, (xx, rr) = _fourth_moments(x, r), ([a @ a for a in pair] for pair in (x, r))
        v = (d * xx)[::-1] ** 2 * xx * rr / [len(own) for own in x]
        c2 = np.array([(a @ b) ** 2 / (a @ a) / (b @ b) for a, b in zip(x, r, strict=True)])
        beyond, whole = (np.average(k, weights=v) for k in (shared / (1 + 2 * c2), shared))
        factor = max(1, min(beyond**3, 2 * whole))
        pairs.append(robust_pair(transformed, g, d, kappa, shrink / np.sqrt(factor), kept, 1))
    return _strongest(pairs)


def cluster_test(ids, X, r, d, shrink=1, kept=1):
    """Whole clusters are relabelled or flipped. ``ids`` has both samples' rows."""
    first = np.arange(len(ids)) < len(r[0])
    pi, members = first.mean(), [ids == c for c in np.unique(ids)]
    spans = np.array([0 < first[rows].mean() < 1 for rows in members])
    chance = np.where(spans, 0.5, pi)
    kept = kept * (1 - 3 * sum(rows.mean() ** 2 for rows in members))  # three means are fitted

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
        (S, a, q), (label, normal) = views[0], np.multiply(z, kept**0.5)
        return SimpleNamespace(
            z=min(z), pvalue=lambda: max(_tail(np.sign(S) * a, label, q), 2 * stats.norm.sf(normal))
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


def aligned(X, Y=None, Z=None, strata=None):
    """The pooled rows of X, and of any Y, less the difference that docs/p-values.md describes."""
    first = 1.0 * (np.arange(len(X[0]) + len(X[1])) < len(X[0]))
    strata = 0 * first if strata is None else strata
    share = np.array([first[strata == own].mean() for own in strata])
    B = np.column_stack([np.ones(len(first)), *([] if Z is None else [Z])])
    own = first[:, None] * B
    design = np.column_stack([B, share[:, None] * B, own])
    solve = np.linalg.pinv(design, rcond=1e-10)

    def fits(rows):
        """Least squares, its residuals, what Huber adds, and a tenth of his sums of squares."""
        coef = start = solve @ rows
        clipped = residuals = rows - design @ coef
        for _ in range(8):
            bound = 2 * np.abs(clipped).mean(axis=0)
            clipped = np.clip(rows - design @ coef, -bound, bound)
            coef = coef + solve @ clipped
        k = B.shape[1]
        return start[-k:], residuals, (coef - start)[-k:], np.sum(clipped**2, axis=0) / 10

    start, E, further, D = fits(np.vstack(X))
    G = E.T @ E + np.diag(np.sum(E**2, axis=0)) * np.sqrt(np.finfo(float).eps)
    further = further @ np.linalg.solve(G + np.diag(D), G)
    rows = np.vstack(X) - own @ (start + further)
    if Y is None:
        return rows
    start, noise, alone, D = fits(np.vstack(Y))
    slopes = np.linalg.solve(G, E.T @ noise)
    left = np.sum(noise * (noise - E @ slopes), axis=0)
    return rows, np.vstack(Y) - own @ (start + (left * alone + D * (further @ slopes)) / (left + D))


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


def robust_dense(X1, X2, y=None, Z=None):
    """Each node's standard score and p-value, or a single response's, from n x n matrices."""
    n, (n1, p) = len(X1) + len(X2), X1.shape
    Z = Z or [np.empty((len(x), 0)) for x in (X1, X2)]
    X, inside = np.vstack(residuals_on(Z, (X1, X2))), np.repeat(np.eye(2), [n1, n - n1], axis=0)
    X, kept = X / np.linalg.norm(X, axis=0), 1 - Z[0].shape[1] / (min(n1, n - n1) - 1)
    fit = np.hstack([X, inside, linalg.block_diag(*Z)])
    M, Y = np.eye(n) - fit @ np.linalg.pinv(fit), X * (inside[:, :1] - n1 / n)

    def hollow(Y):
        return Y @ Y.T - np.diag(np.sum(Y * Y, axis=1))

    def residual(j):
        others = np.delete(X, j, 1)
        return np.concatenate(pooled_residuals([others[:n1], others[n1:]], np.split(X[:, j], [n1])))

    delta = np.linalg.solve(inside.T @ M**2 @ inside, inside.T @ np.diag(M @ hollow(Y) @ M))
    typical = np.mean([residual(j) ** 2 for j in range(p)], axis=0)
    floor = 2 * typical @ hollow(Y) ** 2 @ typical * (p - (y is None)) * p / (p + 2) ** 2
    weights = np.linalg.eigvalsh(Y @ Y.T * np.sqrt(np.outer(typical, typical)))
    weights = (weights - weights.mean()) / np.sqrt(2 * n * weights.var())
    tests = [(residual(j), np.delete(Y, j, 1)) for j in range(p)]
    if y is not None:
        tests = [(np.concatenate(pooled_residuals(np.split(X, [n1]), residuals_on(Z, y))), Y)]
    found, shift = [], np.diag(X @ np.linalg.pinv(X)) @ X / np.trace(M)
    for r, own in tests:
        K, w = hollow(own), r * r
        added = max(2 * n1 * (n - n1) / n**2 * (w @ X + shift) @ shift, 0)
        spread = np.sqrt(max(2 * w @ K**2 @ w, floor)) + np.sqrt(2) * added
        z = kept * (r @ K @ r - w @ inside @ delta - added) / spread
        if z <= 0.1:
            found.append([z, stats.norm.sf(z)])
            continue
        t = optimize.brentq(
            lambda t, z=z: np.sum(weights / (1 - 2 * weights * t)) - z, 0, 0.4999999 / weights.max()
        )
        root = np.sqrt(2 * t * z + np.sum(np.log(1 - 2 * weights * t)))
        v = t * np.sqrt(2 * np.sum((weights / (1 - 2 * weights * t)) ** 2))
        found.append([z, stats.norm.sf(root + np.log(v / root) / root)])
    return np.transpose(found)


def chen_qin(first, second):
    """The U-statistic over its deviation, for two lists of vectors."""

    def centred(A):
        n, A = len(A), A - np.diag(np.diag(A))
        A = A - (A.sum(0) + A.sum(1)[:, None]) / (n - 2) + A.sum() / (n - 1) / (n - 2)
        return np.sum(A[~np.eye(n, dtype=bool)] ** 2) / n / (n - 3)

    pair, (m, n) = (np.array(first), np.array(second)), (len(first), len(second))
    T = sum((x @ x.T)[~np.eye(len(x), dtype=bool)].mean() for x in pair)
    T -= 2 * np.mean(pair[0] @ pair[1].T)
    V = sum(2 * centred(x @ x.T) / len(x) / (len(x) - 1) for x in pair)
    return T / np.sqrt(V + 4 * np.sum(np.cov(pair[0].T) * np.cov(pair[1].T)) / (m * n))


def trend_pair(x, r, w, d, kappa, kept):
    """As ``robust_pair``, for any number of parts with the weights w."""
    sizes, terms = np.array([len(own) for own in x]), [a * b for a, b in zip(x, r, strict=True)]
    xx, rr, A = (np.array([own @ own for own in pair]) for pair in (x, r, terms))
    n, C, E = sizes.sum(), np.array([own.sum() for own in terms]), xx * rr / sizes**2
    centred, g = w - np.average(w, weights=sizes), w - np.average(w, weights=d * xx)
    label = C @ centred / np.sqrt(sizes @ centred**2 * np.concatenate(terms).var())
    v = sizes * g**2 * E
    scale, after = C @ g / np.sqrt(v.sum() * np.sum(A / E) / n), v * (1 - C**2 / (xx * rr))
    dof = after.sum() ** 2 / np.sum(after**2 / (sizes * d))
    welch = stats.norm.isf(stats.t.sf(abs(scale) * np.sqrt(v.sum() / after.sum()), dof))
    tails = max(1, np.average(kappa, weights=v) / np.average(kappa, weights=sizes))
    less_slope = [np.sum((a * (b - a * (a @ b) / (a @ a))) ** 2) for a, b in zip(x, r, strict=True)]
    of_S = 1 / np.sqrt(np.average(1 / kept, weights=v))

    def tail(a, z):
        a = (a - a.mean()) / np.sqrt(sizes @ centred**2 * a.var())

        def K(t):
            return np.sum(special.logsumexp(np.outer(t * a, centred), axis=1, b=sizes / n))

        t = optimize.minimize_scalar(lambda t: K(t) - t * z, (0, z), tol=1e-12).x
        root, curve = np.sqrt(2 * (t * z - K(t))), (K(t + 1e-3) - 2 * K(t) + K(t - 1e-3)) / 1e-6
        return 2 * stats.norm.sf(root + np.log(t * np.sqrt(curve) / root) / root)

    def pvalue():
        scaled = np.concatenate([own / np.sqrt(e) for own, e in zip(terms, E, strict=True)])
        return max(
            tail(np.sign(label) * np.concatenate(terms), abs(label) * np.sqrt(sizes @ kept / n)),
            tail(np.sign(scale) * scaled, of_S * max(abs(scale), welch) / tails**0.5),
            2 * stats.norm.sf(of_S * abs(C @ g) / np.sqrt(g**2 @ less_slope)),
        )

    return SimpleNamespace(z=min(abs(label), abs(scale)), pvalue=pvalue)


def modifier_scan(parts, free, comparisons):
    """For residual rows. A comparison is a list of (weight, the parts that have it)."""
    squares = np.array([np.sum(x * x, axis=0) for x in parts])
    shares = np.mean(squares / squares.sum(axis=0), axis=1)
    parts, nodes = [x * np.sqrt(k / s) for x, k, s in zip(parts, free, shares, strict=True)], []
    X, sizes = np.vstack(parts), np.array([len(x) for x in parts])
    part, leverage = np.repeat(range(len(parts)), sizes), np.sum(np.linalg.qr(X)[0] ** 2, axis=1)
    for j in range(X.shape[1]):
        others, pairs = np.delete(X, j, 1), []
        residual = X[:, j] - others @ np.linalg.lstsq(others, X[:, j])[0]
        for levels in comparisons:
            rows, w = [np.isin(part, own) for _, own in levels], np.array([w for w, _ in levels])
            kept = np.array([free[own].sum() / sizes[own].sum() for _, own in levels])
            d, r = kept - [leverage[at].mean() for at in rows], [residual[at] for at in rows]
            columns = _columns([others[at] for at in rows])
            kappa = np.mean([_fourth_moments(x, r) for x in columns], axis=0)
            pairs += [trend_pair(x, r, w, d, kappa, kept) for x in columns]
        nodes.append(_strongest(pairs))
    return np.array([[node.top for node in nodes], [node.pvalue for node in nodes]])


def scale_inflation(first, second, j):
    """The delta method for node j's strongest score, by a numerical derivative in each scale."""
    Z = np.vstack([stats.zscore(X) for X in (first, second)])
    others, side = np.delete(np.arange(Z.shape[1]), j), np.arange(len(Z)) < len(first)
    c = np.ones(Z.shape[1])
    c[others] = -np.linalg.lstsq(Z[:, others], Z[:, j])[0]
    terms = Z[:, others] * (Z @ c)[:, None]
    k = others[np.argmax(((side - side.mean()) @ terms) ** 2 / (terms**2).sum(axis=0))]

    def score(variances):
        scaled = Z / np.sqrt(variances)
        return np.mean(scaled[:, k] * (scaled @ c))

    slopes = [(score(1 + step) - score(1 - step)) / 2e-5 for step in 1e-5 * np.eye(len(c))]
    plain = Z[:, k] * (Z @ c)
    both = np.stack([plain + Z**2 @ slopes, plain])
    return np.divide(*sum(both[:, own].var(axis=1) * own.sum() for own in (side, ~side)))
