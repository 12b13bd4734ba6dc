"""Slow, literal versions of the mathematics, which share no code with the package."""

from types import SimpleNamespace

import numpy as np
from scipy import linalg, optimize, stats
from sklearn.linear_model import lars_path

from compsket_xp.backend.arrays import to_host as host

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
