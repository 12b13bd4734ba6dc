"""The paper's procedures and Fisher's z, written plainly, to be timed beside ours."""

from __future__ import annotations

from typing import Any

import numpy as np
from array_api_compat import array_namespace


def _statistic(W: np.ndarray, z: np.ndarray) -> float:
    """Algorithm 1's T with sigma = 1. Dicker's estimate would add a Gram matrix a test."""
    Q = z @ W / np.sqrt(np.einsum("ij,ij->j", W, W))
    return float(np.sum(Q[4 * np.log(W.shape[1]) <= Q**2] ** 2))


def complete_qr_test(X1: np.ndarray, X2: np.ndarray, y1: np.ndarray, y2: np.ndarray) -> float:
    A = np.linalg.qr(np.vstack([X1, X2]), mode="complete")[0][:, X1.shape[1] :]
    return _statistic(A.T @ np.vstack([X1, -X2]), np.concatenate([y1, y2]) @ A)


class SharedBasis:
    """Section 5: one basis for all nodes, with one more vector, and one sketch, for each."""

    def __init__(self, X1: np.ndarray, X2: np.ndarray) -> None:
        self.X, self.signed, p = np.vstack([X1, X2]), np.vstack([X1, -X2]), X1.shape[1]
        Q, R = np.linalg.qr(self.X, mode="complete")
        self.span, self.basis, self.inverse = Q[:, :p], Q[:, p:], np.linalg.inv(R[:p])

    def test(self, node: int) -> float:
        own = self.span @ self.inverse[node]
        A = np.column_stack([self.basis, own / np.linalg.norm(own)])
        return _statistic(np.delete(A.T @ self.signed, node, axis=1), self.X[:, node] @ A)


def fisher_z(X1: Any, X2: Any) -> Any:
    """Each node's largest |z| over all its correlations: the least that one could run instead."""
    xp, each = array_namespace(X1), []
    for X in (X1, X2):
        X = X - xp.mean(X, axis=-2, keepdims=True)
        X = X / xp.sqrt(xp.sum(X * X, axis=-2, keepdims=True))
        each.append(xp.atanh(xp.clip(X.mT @ X, -0.999, 0.999)))
    variance = 1 / (X1.shape[-2] - 3) + 1 / (X2.shape[-2] - 3)
    return xp.max(xp.abs(each[0] - each[1]), axis=-1) / variance**0.5
