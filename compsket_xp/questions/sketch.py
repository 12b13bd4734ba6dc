"""The explicit sketch."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arguments import public
from .._notes import emit
from ..backend import arrays, linalg
from ..backend.arrays import Array
from ..core.responses import sketch_responses
from ..data.columns import set_aside_note
from ..data.inputs.tables import Matrix
from ..data.reading import Place, Reader
from ..data.units import NamedUnits
from .single import route


@dataclass(frozen=True, eq=False, repr=False)
class Sketch:
    """The one-sample problem z = W theta + noise, with theta = (beta1 - beta2) / 2."""

    W: Array
    z: Array
    features: list[Hashable]
    """The name, or position, of each column of W."""

    def __repr__(self) -> str:
        return f"Sketch(W: {tuple(self.W.shape)}, z: {tuple(self.z.shape)})"


@public
def sketch(
    X1: Any,
    X2: Any,
    y1: Any,
    y2: Any,
    *,
    center: bool = True,
    covariates: Any = None,
    dtype: Any = None,
    layer: str | None = None,
    use_raw: bool | None = None,
) -> Sketch:
    """Reduce two regressions to the one regression z = W theta + noise, for any one-sample test.

    With A = (A1; A2) an orthonormal basis of what the pooled design leaves out,
    W = A1'X1 - A2'X2, z = A1'y1 + A2'y2 and theta = (beta1 - beta2) / 2. The noise keeps its
    variance. A comes from a complete QR, so this takes n x n memory, which the tests do not.
    Parameters, Raises and References are as in ``sparse_test``.

    Returns
    -------
    Sketch
        W, z, and the name of each column of W.

    Examples
    --------
    >>> from compsket_xp import simulate
    >>> sketch(*simulate.regressions(30, 30, 40, rng=0).data).W.shape
    (18, 40)
    """
    reader = Reader(
        "sparse_test",
        NamedUnits(),
        covariates,
        Matrix(layer, use_raw),
        Place(dtype=dtype),
        center=center,
    )
    samples = route.screened(reader.regressions(X1, X2, y1, y2), least=1)
    xp = arrays.namespace(samples.like)
    with arrays.full_precision(samples.like):
        factorisation = sketch_responses(samples, uses_t=False).fit
        rows = [
            group.adjusted(factorisation.dtype) for group in (*samples.groups, *samples.responses)
        ]
        top, bottom, *responses = (adjusted.whole() for adjusted in rows)
        # Each sample's intercept and covariates are columns that are zero in the other sample.
        blocks = [xp.concat([top, bottom], axis=-2) * factorisation.factor.scale[..., None, :]]
        for side, own in enumerate((top, bottom)):
            for columns in (xp.ones_like(own[..., :1]) if center else None, rows[side].basis):
                if columns is not None:
                    parts = [xp.zeros_like(x[..., :1]) * columns[..., :1, :] for x in (top, bottom)]
                    parts[side] = parts[side] + columns
                    blocks.append(xp.concat(parts, axis=-2))
        design = xp.concat(blocks, axis=-1)
        empty = arrays.to_host(xp.all(design == 0, axis=-2))
        ranks = np.unique(np.sum(~empty, axis=-1))
        if len(ranks) > 1:
            raise ValueError("The designs of this batch differ in rank. Sketch them one by one.")
        rank = int(ranks[0])
        index = np.argsort(empty, axis=-1, kind="stable")[..., None, :rank]
        design = xp.take_along_axis(design, arrays.indices(index, design), axis=-1)
        A = linalg.qr(design, mode="complete")[0][..., rank:]
        W = A.mT @ xp.concat([top, -bottom], axis=-2)
        z = A.mT @ xp.concat(responses, axis=-2)
        z = z[..., 0] if len(route.shape_of_results(samples)) < z.ndim - 1 else z
        W, z = xp.astype(W, samples.dtype), xp.astype(z, samples.dtype)
    emit(samples.notes + set_aside_note(factorisation.columns.status, samples.names))
    return Sketch(W, z, samples.names)
