"""Rows that obey constraints X C = constant, as log-ratios and layer-normed activations do.

C has orthonormal columns, and P = I - C C'. The design becomes X P, and the pseudo-inverse takes
the place of the inverse. Node j is regressed on the contrasts x_k - gamma_k x_j, with
gamma = P[j] / P[j, j]: this is log-contrast regression, and it treats all columns alike.
"""

from ..backend import linalg
from ..backend.arrays import Array, compiled, namespace
from ..backend.shapes import NxP, P, PxK, PxP, Q, QxP

_ITERATIONS = 6  # each gains a factor of the spectral gap, which is at least 10 where it matters


def project_rows(rows: NxP, C: PxK | None) -> NxP:
    """``rows @ P``."""
    return rows if C is None else rows - (rows @ C) @ C.mT


def project_gram(scratch: PxP, C: PxK, along_C: float) -> PxP:
    """P G P + along_C C C', for a symmetric G that may be overwritten."""
    xp, GC = namespace(C), scratch @ C
    half = GC - C @ (C.mT @ GC) / 2 - along_C * C / 2
    scratch -= xp.concat([C, half], axis=-1) @ xp.concat([half, C], axis=-1).mT
    return scratch


def contrast_weights(C: PxK, nodes: Q) -> QxP:
    """gamma, with one row a node. Its own entry is 1, so its own contrast is zero."""
    xp = namespace(C)
    own = xp.take(C, nodes, axis=0)
    gamma = (own @ C.mT) / (linalg.dot(own, own) - 1)[:, None]
    return xp.where(linalg.one_hot(nodes, gamma), xp.ones_like(gamma), gamma)


@compiled()
def least_directions(U: PxP, start: PxK) -> tuple[PxK, Array, P]:
    """Inverse iteration towards the least eigenvectors of the matrix whose inverse is U U'.

    Returns an orthonormal basis V, a triangle R with R'R = V'U U'V, and the diagonal of U U'.
    """
    V = linalg.qr(start)[0]
    for _ in range(_ITERATIONS if V.shape[-1] < V.shape[-2] else 0):
        V = linalg.qr(U @ (V.mT @ U).mT)[0]
    return V, linalg.qr_triangle((V.mT @ U).mT), linalg.dot(U, U)
