"""Residuals that can be permuted: Theil's (1965) best linear unbiased ones of scalar covariance.

The residuals of a fit on k covariates are correlated with each other, so a test that takes rows to
be independent gives false hits on them. Theil's are n - k uncorrelated rows, each as near as can be
to one of the last n - k residuals. A large row would still leave its mark on all others, so the fit
has Huber's weights.
"""

from collections.abc import Sequence

import numpy as np

from ...backend import arrays, linalg
from ...backend.arrays import Array, Host
from ...data.group import Group

_REWEIGHTINGS = 4  # each takes most of what is left of a large row out of the others


def _design(rows: Array, covariates: Array | None) -> Host:
    """Independent columns that span the intercept and any covariates."""
    intercept = np.full((rows.shape[0], 1), rows.shape[0] ** -0.5)
    if covariates is None:
        return intercept
    columns = arrays.fetch(Group.of(rows, True, covariates).covariate_basis().columns)[0]
    return np.hstack([intercept, columns[:, columns.any(axis=0)]])


def _refitted(rows: Array, weights: Host, design: Host) -> Array:
    """The weighted residuals of a weighted fit."""
    basis = arrays.to_device(np.linalg.qr(weights * design)[0], rows)
    weighted = rows * arrays.to_device(weights, rows)
    return weighted - basis @ (basis.mT @ weighted)


def _huber(weighted: Sequence[Array], weights: Sequence[Host], paired: bool) -> list[Host]:
    """New weights, which shorten each row to at most its sample's median length."""
    scale = linalg.inverse_lengths(linalg.total(map(linalg.column_squares, weighted)))
    squares = arrays.fetch(*(linalg.squared_lengths(x * scale) for x in weighted))
    lengths = [np.sqrt(own)[:, None] / w for own, w in zip(squares, weights, strict=True)]
    found = [1 / np.fmax(linalg.ratio(own, np.median(own)), 1) for own in lengths]
    return [np.minimum(*found)] * 2 if paired else found


def _theil(rows: Array, design: Host) -> Array:
    basis, k = np.linalg.qr(design)[0], design.shape[1]
    left, singular, right = np.linalg.svd(basis[:k])
    shares = (basis[k:] @ right.T / (1 + singular)) @ left.T
    return rows[k:, :] - arrays.to_device(shares, rows) @ rows[:k, :]


def residuals(parts: Sequence[Array], covariates: Sequence[Array], paired: bool) -> list[Array]:
    """From each sample's least-squares residuals. All lose as many rows, so pairs stay pairs."""
    xp, designs = arrays.namespace(parts[0]), list(map(_design, parts, covariates))
    weighted, weights = list(parts), [np.ones((len(own), 1)) for own in designs]
    for _ in range(_REWEIGHTINGS):
        weights = _huber(weighted, weights, paired)
        weighted = list(map(_refitted, parts, weights, designs))
    most, found = max(own.shape[1] for own in designs), []
    for rows, w, design in zip(weighted, weights, designs, strict=True):
        rows = _theil(rows, w * design)[most - design.shape[1] :, :]
        found.append(rows - xp.mean(rows, axis=0))
    return found
