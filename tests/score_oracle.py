"""The robust score of docs/p-values.md, one pair at a time. It shares no code with the package.

Lists go by cell. ``units`` is None for independent rows, "series", or each row's cluster.
"""

import numpy as np
from scipy import stats
from statsmodels.stats.multitest import multipletests


def _less_fit(X, Z):
    return X - Z @ np.linalg.lstsq(Z, X, rcond=1e-10)[0]


def _designs(X, Z):
    return [np.c_[np.ones(len(x)), *([] if Z is None else [Z[i]])] for i, x in enumerate(X)]


def _unit(cells):
    return [x / np.sqrt(np.mean(np.vstack(cells) ** 2, axis=0)) for x in cells]


def weighted(X, Z, also=None):
    """The weighted features with unit columns; and ``also`` under the same weights."""
    X = _unit(list(map(_less_fit, X, Z)))
    w = [1 / np.sqrt(np.sum(x * x, axis=1, keepdims=True) + 4) for x in X]
    return [
        _unit([_less_fit(a * x, a * z) for a, x, z in zip(w, own, Z, strict=True)])
        for own in ([X] if also is None else [X, also])
    ]


def penalties(C, n):
    load = len(C) / n
    return 10 * load / np.diag(np.linalg.inv(C + 0.1 * load * np.eye(len(C))))


def ridge(C, n, j):
    """Node j's coefficients, with the penalty's centre moved three times to the large ones."""
    L, rest = penalties(C, n), np.arange(len(C)) != j
    inverse = np.linalg.inv(C + np.diag(L))
    spread = np.sqrt(np.diag(inverse @ C @ inverse))
    error, L = (spread * spread[j] / inverse[j, j])[rest] / np.sqrt(n), L[rest]

    def centred_on(centre):
        return np.linalg.solve(C[rest][:, rest] + np.diag(L), C[rest, j] + L * centre)

    centre, large = np.zeros(len(L)), np.zeros(len(L), bool)
    for _ in range(3):
        coef = centred_on(centre)
        large |= np.abs(coef - centre) > 4 * error
        gap = (coef - centre) * large
        if np.abs(gap).max() > 1e-12:
            moved = centred_on(centre + gap) - coef
            centre = centre + gap * (L * gap @ gap) / (L * gap @ (gap - moved))
    return centred_on(centre)


def best_fit(C, n, j):
    """Node j's coefficients under the best of the three fits, by generalised cross-validation."""
    p, rest = len(C), np.flatnonzero(np.arange(len(C)) != j)

    def on(columns, penalty=0):
        coef, among = np.zeros(p), C[np.ix_(columns, columns)] + penalty * np.eye(len(columns))
        coef[columns] = np.linalg.solve(among, C[columns, j])
        return coef[rest]

    def variance(coef):
        weights = np.insert(-coef, j, 1)
        return weights @ C @ weights

    def spent(L):
        return np.trace(C @ np.linalg.inv(C + np.diag(L)))

    chosen = []
    for _ in range(min(2, p - 1)):
        chosen.append(min({*rest} - {*chosen}, key=lambda k: variance(on([*chosen, k]))))
    best, weak = ridge(C, n, j), 0.1 * p / n
    error = 0.9 * variance(best) / max(1 - spent(penalties(C, n)) / n, 0.1) ** 2
    for coef, count in (on(rest, weak), spent(np.full(p, weak))), (on(chosen), np.log(p)):
        own = variance(coef) / (1 - count / n) ** 2
        if own < error and count < 0.9 * n and variance(coef) > 1e-5:
            best, error = coef, own
    return best


def clipped(cells):
    widest = np.max([np.mean(x * x, axis=0) for x in cells], axis=0)
    bound = 2 * np.sqrt(widest * max(1, min(map(len, cells)) / 200))
    return [np.clip(x, -bound, bound) for x in cells]


def _shape(cells):
    standard = np.concatenate([stats.zscore(x) for x in cells])
    return np.mean(standard**3), min(np.mean(standard**4) - 3, 0)


def slopes(x, r, free):
    """Each cell's slope of r on x, its variance for independent rows, and the squares of x."""
    n, cells = np.array([len(own) for own in x]), list(zip(x, r, strict=True))
    c = np.array([np.corrcoef(a, b)[0, 1] for a, b in cells])
    k = np.array([np.mean((a * b) ** 2) / np.mean(a**2) / np.mean(b**2) for a, b in cells])
    k -= 1.3 * c**2
    k = (n * k + 300 * np.average(k, weights=n)) / (n + 300)
    skewness, flatness = np.multiply(_shape(x), _shape(r))
    k = np.maximum(k, 1 + np.maximum(skewness * c, 0) / 3 + flatness * c**2 / 12)
    xx, rr = (n * [np.var(own) for own in cells] for cells in (x, r))
    return c * np.sqrt(rr / xx), (k - c**2) * rr / xx / free, xx


def _acf(x):
    x = x - x.mean()
    return np.correlate(x, x, "full")[len(x) :] / (x @ x)


def _lags(X, r, row_weights=None):
    """Each lag's weight in Bartlett's factor for one residual, and whether it clearly matters."""
    n, pairs = len(X), 1 - np.arange(1, len(X)) / len(X)
    of_features = np.sqrt(n / pairs * np.mean([_acf(column) ** 2 for column in X.T], axis=0))
    size, weights = of_features * np.sqrt(n / pairs) * np.abs(_acf(r)), 1 / pairs
    if row_weights is not None:
        largest = np.max(list(map(_acf, row_weights)), axis=0)
        most = np.where(of_features > 2 * np.sqrt(np.mean(of_features**2)), 1 / pairs, pairs)
        weights = 4 / 3 * np.clip(largest / pairs**2, 0, most)
    return (1 - 1 / np.maximum(size, 1)) * weights, (of_features > 2) & (pairs > 7 / 8)


def _in_turns(X, r, k, terms, w, contrasts, times):
    """The factor of groups that take turns in one series. ``w`` is the pair's own contrast."""
    counts, order = list(map(len, X)), np.argsort(times)
    X, r = (np.concatenate([own - own.mean(axis=0) for own in each])[order] for each in (X, r))
    weights, clear = _lags(X, r, np.repeat(contrasts, counts, axis=1)[:, order])
    shape = np.repeat(w**2, counts)
    terms = (terms - terms.sum() * shape / shape.sum())[order]
    return 1 + 2 * max(0, weights @ (_acf(X[:, k]) * _acf(r)), clear @ _acf(terms))


def _leverage(X, T, cuts, free):
    """For least squares: each sample's factor, by solving for its noise from n x n matrices."""
    hat = X @ np.linalg.pinv(X)
    W, M = T - hat @ T, np.array([[np.sum(hat[a, b] ** 2) for b in cuts] for a in cuts])
    M += np.diag(free + 1 - 2 * np.array([np.trace(hat[cut, cut]) for cut in cuts]))
    squares = [[A[cut] @ A[cut] for cut in cuts] for A in (W, T)]
    return np.linalg.solve(M, squares[0]) / squares[1] * free


def scores(
    X,
    R,
    Z,
    contrasts=((1, 0),),
    units=None,
    inverse=None,
    exact=False,
    kept=1,
    signed=False,
    times=None,
):
    """z[test, contrast, feature] of weighted rows. The fit is ``inverse`` or ``exact``.

    Unless they are ``signed``, a pair has a score only in the contrast of its largest plain t.
    """
    whole, ends = np.vstack(X), np.cumsum([0, *map(len, X)])
    cuts = list(map(slice, ends[:-1], ends[1:]))
    dof = free = np.array([len(z) - np.linalg.matrix_rank(z) - 1.0 for z in Z])
    if exact:
        inverse = np.linalg.pinv(whole.T @ whole)
        dof = free + 1 - [np.trace(x @ inverse @ x.T) for x in X]
    X, R, series = clipped(X), clipped(R), isinstance(units, str)
    z = np.zeros((R[0].shape[1], len(contrasts), whole.shape[1]))
    plain = np.zeros_like(z)  # t with least squares' variance under the null hypothesis
    for j, h, k in np.ndindex(z.shape):
        x, r = [own[:, k] for own in X], [own[:, j] for own in R]
        b, variance, xx = slopes(x, r, free)
        w = contrasts[h] - np.average(contrasts[h], weights=xx)
        T = np.concatenate([a * (own - own.mean()) for a, own in zip(w, x, strict=True)])
        e = [own - np.average(b, weights=xx) * a for own, a in zip(r, x, strict=True)]
        e = np.concatenate([own - own.mean() for own in e])
        factor = _leverage(whole, T, cuts, free) if exact else np.ones(len(X))
        if times is not None:
            factor *= _in_turns(X, r, k, T * e, w, contrasts, times)
        elif series:
            for i, (weights, clear) in enumerate(map(_lags, X, r)):
                bartlett = 1 + 2 * weights @ (_acf(x[i]) * _acf(r[i]))
                of_terms = 1 + 2 * clear @ _acf((T * e)[cuts[i]])
                factor[i] = max(factor[i] * max(1, bartlett, of_terms), bartlett)
        elif units is not None:
            left = T if inverse is None else T - whole @ inverse @ (whole.T @ T)
            ratios = [np.sum(np.bincount(units, t) ** 2) / (t @ t) for t in (T * e, left * e)]
            factor = np.maximum(factor, 1) * max(ratios) / kept
        own_dof = dof
        if series:
            worth = np.maximum((free + 1) / np.maximum(factor, 1) - 1, 1)
            factor = np.where(factor > 1, np.maximum(free / worth, factor), factor)
            own_dof = np.maximum(dof * worth / free, 1)
        u = (w * xx) ** 2 * variance * factor
        shares = u + (w * xx * b) ** 2 / free * factor
        nu = shares.sum() ** 2 / np.sum(shares**2 / own_dof)
        z[j, h, k] = np.sqrt((nu - 0.5) * np.log1p((w * xx @ b) ** 2 / u.sum() / nu))
        z[j, h, k] *= np.sign(w * xx @ b) if signed else 1
        plain[j, h, k] = (w * xx @ b) ** 2 / (w**2 * xx @ ([len(a) * a.var() for a in r] / free))
    return z if signed else z * (plain == plain.max(axis=1, keepdims=True))


def _summary(z, scan):
    """Each test's largest score, and its p-value after Sidak's correction."""
    z = z * (1 - np.eye(len(z))[:, None, :]) if scan else z
    top, count = z.max(axis=(1, 2)), z.shape[1] * (z.shape[2] - scan)
    return np.array([top, -np.expm1(count * np.log1p(-2 * stats.norm.sf(top)))])


def scan_scores(X, Z=None, constraints=0, **more):
    Z = _designs(X, Z)
    (X,), free = weighted(X, Z), sum(len(z) - np.linalg.matrix_rank(z) + 1 for z in Z)
    whole = np.vstack(X)
    C, (n, p) = whole.T @ whole / len(whole), whole.shape
    V = np.linalg.eigh(C)[1][:, :constraints]
    C = C + V @ V.T
    A = np.array([np.insert(-best_fit(C, free, j), j, 1) for j in range(p)])
    L = np.full(p, 0.1 * p / free) if n > 2 * p else penalties(C, free)
    inverse = np.linalg.inv(C + np.diag(L)) / n if len(X) == 2 else None
    return scores(X, [x @ A.T for x in X], Z, inverse=inverse, **more)


def scan(*X, **more):
    return _summary(scan_scores(X, **more), True)


def single(X1, X2, y1, y2, Z=None, **more):
    X, Z = (X1, X2), _designs((X1, X2), Z)
    X, y = weighted(X, Z, [np.c_[y1], np.c_[y2]])
    R = np.split(_less_fit(np.vstack(y), np.vstack(X)), [len(X1)])
    return _summary(scores(X, R, Z, exact=True, **more), False)[:, 0]


def with_other_ends(z):
    """Holm's p-values of a scan, and then those of each node's strongest partner."""
    p, raw = len(z), _summary(z, True)[1]
    z, holm = z[:, 0] * (1 - np.eye(p)), multipletests(raw, method="holm")[1]
    adjusted = holm.copy()
    for j, k in enumerate(z.argmax(axis=1)):
        adjusted[k] = min(adjusted[k], max(holm[j], 2 * p * stats.norm.sf(z[k, j])))
    return holm, np.maximum(adjusted, raw)
