"""The place of one change in a regression, by the statistic of Gao and Wang's "charcoal".

It is the thresholded form of arXiv:2208.06326: the row after which the sketch's scores, each softly
thresholded, have the largest norm.
"""

import numpy as np
from scipy import stats

_BURN_IN = 0.05  # of the rows, at either end


def place(X: np.ndarray, y: np.ndarray) -> int:
    """The number of rows before the change."""
    (n, p), basis = X.shape, np.linalg.qr(X)[0]
    residual, skipped = y - basis @ (basis.T @ y), int(_BURN_IN * n)
    fitted = np.sum(np.cumsum(basis[:, :, None] * X[:, None, :], axis=0) ** 2, axis=1)
    squares = (np.cumsum(X * X, axis=0) - fitted)[skipped : n - skipped]
    scores = np.cumsum(X * residual[:, None], axis=0)[skipped : n - skipped] / np.sqrt(squares)
    threshold = 0.5 * np.log(p) * stats.median_abs_deviation(scores, axis=None, scale="normal")
    return (
        skipped + 1 + int(np.sum(np.maximum(np.abs(scores) - threshold, 0) ** 2, axis=1).argmax())
    )
