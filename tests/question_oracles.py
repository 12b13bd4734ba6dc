"""Literal versions of the calls that say where, how much and when. They share no code with them."""

import itertools

import numpy as np
from scipy import linalg, signal, special, stats


def normal_scores(X, Z=None):
    """Less any covariates, with mean 0 and mean square 1."""
    scores = special.ndtri(stats.rankdata(X, axis=0) / (len(X) + 1))
    design = np.column_stack([np.ones(len(X)), *([] if Z is None else [Z])])
    scores = scores - design @ np.linalg.lstsq(design, scores)[0]
    return scores / scores.std(axis=0)


def correlation_ratios(Z1, Z2, fitted=0):
    R1, R2 = np.corrcoef(Z1.T), np.corrcoef(Z2.T)
    n = len(Z1) + len(Z2)
    R = (len(Z1) * R1 + len(Z2) * R2) / n

    def variance(Z, own, j):
        z = Z[:, [j]]
        by_own = np.mean((z * (Z - own[j] * z)) ** 2, axis=0).sum()
        floor = np.mean((z * (Z - R[j] * z)) ** 2 / (1 - z**2 / n), axis=0).sum()
        return max(by_own / (len(Z) - 3 - fitted), floor / (len(Z) + 3 - fitted))

    expected = [variance(Z1, R1, j) + variance(Z2, R2, j) for j in range(len(R))]
    return np.sum((R1 - R2) ** 2, axis=1) / expected


def correlation_tails(Z1, Z2, ratios):
    """By simulation of the weighted sum of chi-squares."""
    weights = np.linalg.eigvalsh(np.corrcoef(Z1.T) / len(Z1) + np.corrcoef(Z2.T) / len(Z2))
    draws = np.random.default_rng(0).chisquare(1, (40_000, len(weights))) @ weights / weights.sum()
    return np.mean(draws[:, None] >= ratios, axis=0)


def correlation_pair(Z1, Z2, j, k):
    """Welch's t of Fisher's z, and its p-value."""
    z, variances = [], []
    for x, y in ((Z[:, j], Z[:, k]) for Z in (Z1, Z2)):
        r = np.mean(x * y)
        influence = (x * y - r * (x * x + y * y) / 2) / (1 - r * r)
        factor = max(np.mean((x * y) ** 2) / (1 + 2 * r * r), 1)
        most = 1 - factor / len(x)
        z.append(np.arctanh(np.clip(r, -most, most)))
        variances.append(max(np.mean(influence**2), factor))
    n = np.array([len(Z1), len(Z2)])
    variances = np.maximum(variances, np.average(variances, weights=n)) / (n - 3)
    t = (z[0] - z[1]) / np.sqrt(sum(variances))
    dof = sum(variances) ** 2 / (
        variances[0] ** 2 / (len(Z1) - 3) + variances[1] ** 2 / (len(Z2) - 3)
    )
    return t, 2 * stats.t.sf(abs(t), dof)


def distance(first, second, paired):
    """Of two lists of blocks' correlations; and its jackknife interval."""

    def of(a, b):
        within = [
            np.mean([x[i] @ x[k] for i, k in itertools.permutations(own, 2)])
            for x, own in ((first, a), (second, b))
        ]
        across = np.mean([first[i] @ second[k] for i in a for k in b if not (paired and i == k)])
        return 1 - 2 * across / sum(within)

    a, b = set(range(len(first))), set(range(len(second)))
    left_out = [[of(a - {i}, b) for i in a], [of(a, b - {i}) for i in b]]
    left_out = [[of(a - {i}, b - {i}) for i in a]] if paired else left_out
    error = np.sqrt(sum((len(own) - 1) * np.var(own) for own in left_out))
    half = stats.t.ppf(0.975, min(len(a), len(b)) - 1) * error
    return of(a, b), of(a, b) - half, of(a, b) + half


def effect_interval(X1, X2, node, units, folds):
    X = np.vstack([X1 - X1.mean(axis=0), X2 - X2.mean(axis=0)])
    y, others, second = X[:, node], np.delete(X, node, axis=1), np.arange(len(X)) >= len(X1)

    def residuals(fitted):
        return y - others @ np.linalg.lstsq(others[fitted], y[fitted])[0]

    r = residuals(np.ones(len(X), bool))
    a = r * [residuals(folds != folds[i])[i] for i in range(len(X))]
    b = r * [residuals((folds != folds[i]) & (second == second[i]))[i] for i in range(len(X))]
    terms = 2 * (b.sum() / a.sum() * a - b) / a.sum()
    terms -= np.where(second, terms[second].mean(), terms[~second].mean())
    count = len(set(units))
    error = np.sqrt(
        sum(terms[units == unit].sum() ** 2 for unit in set(units)) * count / (count - 2)
    )
    return 1 - b.sum() / a.sum() + np.array([-1, 1]) * stats.t.ppf(0.975, count - 2) * error


def on_one_scale(X1, X2):
    def unit(parts):
        return [x / np.sqrt(np.mean(np.vstack(parts) ** 2, axis=0)) for x in parts]

    def standardised(*parts):
        parts = unit([x - x.mean(axis=0) for x in parts])
        for _ in range(2):
            parts = [x - np.average(x, 0, 1 / (1 + np.mean(x**2, axis=1))) for x in parts]
        first, second = (np.mean(x**2, axis=0) for x in parts)
        return unit([parts[0], parts[1] * np.sqrt(np.median(first / second))])

    parts = X1, X2
    for _ in range(3):
        parts = [np.clip(x, -4, 4) for x in standardised(*parts)]
    return standardised(*parts)


def _without(parts, out, how):
    if how == "adjust" and out:
        parts = [x - x[:, out] @ np.linalg.lstsq(x[:, out], x)[0] for x in parts]
    Z = np.delete(np.vstack(parts), out, axis=1)
    return Z, np.linalg.inv(Z.T @ Z / len(Z) + 0.3 * np.eye(Z.shape[1]))


def size_of_difference(parts, out, how, paired):
    """tr(P D P D), as a sum over pairs of different units, less what centring adds to it."""
    (Z, P), (n1, n2) = _without(parts, out, how), map(len, parts)
    K, s = (Z @ P @ Z.T) ** 2, np.repeat([1 / n1, -1 / n2], [n1, n2])
    unit = np.arange(n1 + n2) % (n1 if paired else n1 + n2)
    apart = unit[:, None] != unit
    H, fitted = Z @ P @ Z.T, 1 + len(out) * (how == "adjust")
    leverages = [np.diag(H)[:n1], np.diag(H)[n1:]]
    bias = sum(h.mean() ** 2 / (len(h) * (len(h) - 1)) for h in leverages)
    bias -= 2 * np.diag(H, n1).mean() ** 2 / (n1 * (n1 - 1)) if paired else 0
    return s @ ((K if paired else K - K[apart].mean()) * apart) @ s - fitted * bias


def source_pvalue(parts, out, node, how, paired, labels):
    """``labels`` has a row of centred weights, or of signs, for the data and for each shuffle."""
    (Z, P), (n1, n2) = _without(parts, out, how), map(len, parts)
    node, p, s = node - sum(j < node for j in out), len(P), np.repeat([1 / n1, -1 / n2], [n1, n2])
    R, turn = Z @ P / np.diag(P), np.r_[:n1, :n2] % 8
    leverage = np.diag(Z @ P @ Z.T)
    weights = np.split(leverage / (leverage + leverage.mean()), [n1])
    weights = np.concatenate([own / own.mean() for own in weights])
    W = R * (weights / leverage)[:, None]
    terms = W[:, :, None] * Z[:, None, :] * (1 - np.eye(p))  # row, node, feature
    dense = [
        np.sum(own * np.tensordot(s * (turn < turn[i]), terms, 1), axis=1)
        for i, own in enumerate(terms)
    ]
    scores = []
    for own in (W * R, W * (Z - R), np.array(dense)):
        own = own - np.outer(weights, own.mean(axis=0))
        own = own[:n1] - own[n1:] if paired else own
        scores.append(labels @ own / np.sqrt(np.maximum(labels**2 @ own**2, sum(own**2))))
    largest = np.max([abs(scores[0]), abs(scores[1]), scores[2]], axis=0)
    first, second = np.sum(terms[:n1] ** 2, axis=0), np.sum(terms[n1:] ** 2, axis=0)
    variance = np.maximum((first + second) / (n1 * n2), first / n1**2 + second / n2**2)
    variance = np.sum((terms[:n1] - terms[n1:]) ** 2, axis=0) / n1**2 if paired else variance
    links = abs(np.tensordot(s, terms, 1)) / np.sqrt(variance + np.eye(p))
    by_link = 2 * stats.norm.sf(max(links[node].max(), links[:, node].max())) * p * (p - 1)
    return 2 * min(np.mean(largest.max(axis=1) >= largest[0, node]), by_link)


def network_of_series(X1, X2, size):
    """The blocks' inner products less what they share; which are sample 1's; Bartlett's factor."""
    kept = [X[: len(X) // size * size] for X in (X1, X2)]
    blocks = signal.detrend(np.vstack(kept).reshape(-1, size, X1.shape[1]), axis=1)
    Y = np.vstack(blocks / np.linalg.norm(blocks, axis=1, keepdims=True))
    block, sample = np.arange(len(Y)) // size, np.repeat([0, 1], list(map(len, kept)))
    products = Y[:, None] * Y  # of two rows, for each feature
    lag, kind = np.abs(np.arange(len(Y))[:, None] - np.arange(len(Y))), sample[:, None] + sample
    means = np.zeros_like(products)
    for h, own in np.ndindex(len(Y), 3):
        if (alike := (lag == h) & (kind == own) & (block[:, None] != block)).any():
            means[alike] = products[alike].mean(axis=0)

    def by_blocks(each):
        inside = np.eye(len(blocks))[block]
        return inside.T @ (each.sum(axis=2) ** 2 - np.sum(each**2, axis=2)) @ inside

    K, shared, first = by_blocks(products), by_blocks(means), sample[::size] == 0
    excess, variance = -2 * shared[first][:, ~first].mean(), 0
    for side in (first, ~first):
        apart = np.outer(side, side) * lag[: len(K), : len(K)]
        left = K - shared
        shared[apart == 1] += max(left[apart == 1].mean() - left[apart > 1].mean(), 0)
        excess += shared[apart > 0].mean()
        variance += (K.diagonal()[side].mean() - K[apart > 0].mean()) / side.sum()
    return K - shared, first, 1 + max(excess, 0) / variance


def _innovations(X):
    """The filter reaches 16 lags beyond the last whose coefficient, as the last one, is clear."""
    steps = np.diff(X, axis=0)
    centred = (steps - steps.mean(axis=0)) / steps.std(axis=0)
    acf = [np.sum(centred[h:] * centred[: len(steps) - h]) for h in range(len(steps) // 4 + 1)]
    fits = [np.linalg.solve(linalg.toeplitz(acf[:h]), acf[1 : h + 1]) for h in range(1, len(acf))]
    clear = max(0.15, 4 / np.sqrt(len(steps)))
    season = max((len(fit) for fit in fits[16:] if abs(fit[-1]) > clear), default=0)
    weights = fits[: season + 16][-1]
    found = [row - weights[:i] @ steps[:i][::-1][: len(weights)] for i, row in enumerate(steps)]
    return np.vstack([np.mean(found, axis=0), found])


def _lags(Y):
    """The first ten, and those at which two columns are clearly autocorrelated."""
    (n, p), further = Y.shape, range(11, len(Y) // 2 + 1)
    clear = max(0.35, np.sqrt(2 * np.log(p * (n // 2)) / n))
    sizes = {h: np.abs(np.sum(Y[h:] * Y[:-h], axis=0)) / np.sum(Y**2, axis=0) for h in further}
    return [*range(1, 11), *(h for h in further if np.sum(sizes[h] > clear) >= 2)]


def change_scores(X, node, spans):
    """(contrasts, p): t for each (first segment, segment after the cut, segment after the last)."""
    Y, ends = _innovations(X), np.arange(33) * len(X) // 32
    squares = Y**2 / np.sum(Y**2, axis=0)
    for rows in itertools.starmap(slice, itertools.pairwise(ends)):
        Y[rows] /= np.sqrt(np.median(squares[rows].mean(axis=0)))
    Y -= Y.mean(axis=0)
    others, lags = np.delete(Y, node, axis=1), _lags(Y)
    r = Y[:, node] - others @ np.linalg.lstsq(others, Y[:, node])[0]

    def side(rows):
        def acf(x, lag):
            return np.sum(x[rows[rows >= lag]] * x[rows[rows >= lag] - lag], axis=0) / np.sum(
                x[rows] ** 2, axis=0
            )

        factor = np.maximum(1 + 2 * sum(acf(Y, lag) * acf(r, lag) for lag in lags), 1)
        return r[rows] @ Y[rows], r[rows] ** 2 @ Y[rows] ** 2 * factor, np.sum(Y[rows] ** 2, axis=0)

    found = []
    for a, b, c in ends[spans]:
        (s1, v1, x1), (s2, v2, x2) = side(np.arange(a, b)), side(np.arange(b, c))
        found.append((s1 / x1 - s2 / x2) / np.sqrt(v1 / x1**2 + v2 / x2**2))
    return np.array(found) * (np.arange(X.shape[1]) != node)
