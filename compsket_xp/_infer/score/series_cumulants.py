"""K(t) of a relabelled sum on the host, from what core/_power_sums.py keeps of its terms."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._backend import arrays
from ..._backend.arrays import Host
from ...core import _robust
from ...core._power_sums import POWERS, SLOTS

_TOLERANCE = 2e-4  # of K, as a share of it if it is above 1: well below the saddlepoint's own error
_ROUNDINGS = 16  # in a power sum


def _label_cumulants(labels: Host) -> list[Host]:
    """Those of a weight under this ``labelling``, from order 0."""
    chances, weights = (
        np.split(labels, 2)
        if len(labels) > 1
        else ([*labels, *1 - labels], [*1 - labels, *-labels])
    )
    moments = [
        np.sum(np.multiply(chances, np.power(weights, j)), axis=0) for j in range(POWERS + 1)
    ]
    found = [0 * moments[0]]
    for j in range(1, POWERS + 1):
        lower = (math.comb(j - 1, i - 1) * found[i] * moments[j - i] for i in range(1, j))
        found.append(moments[j] - sum(lower))
    return found


@dataclass(frozen=True)
class SeriesCumulants:
    """Each array ends in (views, pairs)."""

    large: Host  # the terms that were kept
    coefficients: Host  # of t^j in the K of all others
    doubt: Host  # times t^POWERS, the error of that series
    labels: Host

    @classmethod
    def from_sums(
        cls, found: Host, counts: Host, factors: Host, centre: Host, labels: Host
    ) -> "SeriesCumulants":
        """The terms are those ``found`` in each part, times its factor, less ``centre``."""
        large = np.concatenate([found[:, -2 * SLOTS : -SLOTS], -found[:, -SLOTS:]], axis=1)
        small, power = [np.sum(counts) - 2 * SLOTS * len(counts)], np.ones_like(large)
        for j in range(1, POWERS + 1):
            power *= large
            small.append(
                np.sum(factors**j * (found[:, j - 1] - power.sum(axis=1))[:, None], axis=0)
            )
        centred = [
            sum(math.comb(j, i) * small[i] * (-centre) ** (j - i) for i in range(j + 1))
            for j in range(POWERS + 1)
        ]
        each = enumerate(zip(_label_cumulants(labels), centred, strict=True))
        coefficients = np.stack([kappa * own / math.factorial(j) for j, (kappa, own) in each])
        # Weights span at most 1, so term j of the series is at most 2 / j times (t a / pi)^j.
        every = np.sum(factors**POWERS * found[:, POWERS - 1, None], axis=0)
        doubt = (np.abs(centred[-1]) + _ROUNDINGS * arrays.SINGLE * every) * 2 / POWERS
        large = (large[:, :, None] * factors[:, None] - centre).reshape(-1, *centre.shape)
        return cls(large.astype(np.float32), coefficients, doubt / np.pi**POWERS, labels)

    def or_else(self, exact: Callable[[Host, Host], Host], at: Host, t: Host) -> Host:
        """K, K' and K'' for these pairs; from ``exact`` where the series cannot be trusted."""
        series, found = self.coefficients[..., at], []
        for _ in range(3):
            found.append(np.polynomial.polynomial.polyval(t, series, tensor=False))
            series = np.polynomial.polynomial.polyder(series)
        narrow = (x.astype(np.float32) for x in (t, self.labels[:, at]))
        total = found + _robust.label_cumulants(self.large[..., at], *narrow)
        error = self.doubt[:, at] * t**POWERS
        poor = ~np.all(error < _TOLERANCE * np.clip(total[0], 1, t**2 + 1), axis=0)
        if poor.any():
            total[..., poor] = exact(at[poor], t[:, poor])
        return np.asarray(total)
