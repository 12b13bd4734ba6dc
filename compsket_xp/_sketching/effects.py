"""The share of each node's residual variance that the difference between the samples explains."""

import numpy as np

from .._backend import arrays
from .._backend.arrays import Host
from ..core import _sketches, _statistics
from . import partners
from .factorise import Factorisation

# Rows that each sample's own fit must leave, as a share of the features and at the least. With
# fewer, Dicker's estimate is the steadier.
_SPARE_SHARE, _FEWEST_SPARE = 1 / 8, 3


def _by_own_fits(factorisation: Factorisation, nodes: Host) -> Host | None:
    """As an adjusted R^2, but with each sample's own noise variance."""
    columns = factorisation.columns
    spare = np.stack(columns.free) - (columns.rank - 1)
    if spare.min() < max(_SPARE_SHARE * columns.rank.item(), _FEWEST_SPARE):
        return None
    variances = factorisation.residual_shares()[:, nodes] / spare
    # What the pooled fit would leave of each sample's noise, if the coefficients were equal.
    dof = np.stack(factorisation.residual_dof) * (columns.m + 1) / columns.m
    effect = 1 - np.sum(variances * dof, axis=0)
    return effect if np.all(np.isfinite(effect) & (variances > 0)) else None


def _by_dicker(factorisation: Factorisation, nodes: Host) -> Host:
    factor, H, m = factorisation.factor, factorisation.H, factorisation.columns.m + 1.0
    shared = _sketches.shared_traces(factor, H, own_units=False, nodewise=True)
    rows = arrays.to_device(m, H)
    shares = [
        _statistics.dicker_share(*_sketches.quadratic_form(factor, block, H, shared), rows)
        for block in partners.blocks(factorisation, nodes)
    ]
    return np.minimum(1 - m * np.concatenate(arrays.fetch(*shares)), 1)


def of_nodes(factorisation: Factorisation, nodes: Host) -> Host:
    effect = _by_own_fits(factorisation, nodes)
    return _by_dicker(factorisation, nodes) if effect is None else effect
