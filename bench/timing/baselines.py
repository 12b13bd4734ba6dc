"""The procedures as the paper describes them, written plainly, to be timed beside ours."""

from __future__ import annotations

import numpy as np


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
