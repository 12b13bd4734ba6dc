"""The scan along a modifier. Its samples are the modifier's parts, which share one pooled fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from .._backend import arrays, linalg
from .._backend.arrays import Array, Host
from .._input.checks import TooFewRows
from .._memory import Budget
from .._rows import resolution, transforms
from .._rows.sample import Sample, pooled
from ..core._constraints import project_rows
from ..core._factor import inverse_lengths
from .exact import LEAST_DOF, Factorisation
from .local import LocalSketches
from .scan import Scan
from .sketches import Sketches

_ROW_COPIES = 4  # that are alive at once


def _leverages(fit: Factorisation, parts: Sequence[Sample]) -> Host:
    """Each part's share of the degrees of freedom that the pooled fit spends."""
    factor, xp = fit.factor, arrays.namespace(fit.factor.h)
    scaled = (project_rows(part.rows * factor.scale, factor.constraints) for part in parts)
    whitened = (linalg.times_upper(xp.astype(X, fit.dtype), factor.U) for X in scaled)
    return arrays.fetch(xp.stack([xp.sum(linalg.dot(x, x)) for x in whitened]))[0]


@dataclass(frozen=True, kw_only=True)
class ModifiedScan(Scan):
    def _together(self) -> Sample:
        """All rows of a number, with what a trend in level is fitted on as their covariates."""
        assert self.modifier is not None
        whole, xp = reduce(pooled, self.samples), arrays.namespace(self.like)
        whole = transforms.applied(self.options.transform, whole, self.work_dtype)
        steps, widest = (
            np.repeat(np.eye(len(self.counts)), self.counts, axis=0),
            arrays.widest(self.like),
        )
        basis = [arrays.to_device(np.hstack([steps, self.modifier.spline()]), self.like, widest)]
        if whole.covariates is not None:  # their effects may change along the modifier too
            Z = Sample(whole.covariates).adjusted(widest).whole()
            basis += [Z, Z * arrays.to_device(steps @ self.modifier.weights(), Z)[:, None]]
        return replace(whole, covariates=xp.concat(basis, axis=1))

    def _residuals(self) -> tuple[list[Array], Host]:
        """Each part's rows, less all that is fitted and not tested; and the rows that leaves it."""
        assert self.modifier is not None
        xp, dtype, counts = arrays.namespace(self.like), self.work_dtype, np.array(self.counts)
        groups, transform = self.modifier.values is None, self.options.transform
        each = (
            [transforms.applied(transform, s, dtype) for s in self.samples]
            if groups
            else [self._together()]
        )
        parts, spent = [], []
        for sample in each:
            fit = sample.adjusted(dtype)
            rows = fit.whole()
            left, eps = xp.sum(rows * rows, axis=0), arrays.epsilon(dtype)
            varies = left > (resolution.ABSORBED * eps) ** 2 * fit.explained
            parts.append(rows * xp.astype(varies, dtype))
            spent.append(fit.fitted + 1)
        lost = arrays.fetch(xp.concat(spent))[0]
        if groups:
            return parts, counts - lost
        return [parts[0][cut, :] for cut in linalg.runs(counts)], counts * (1 - lost / counts.sum())

    def sketch(self) -> Sketches:
        xp, n, width = arrays.namespace(self.like), sum(self.counts), len(self.columns)
        budget = Budget.on_device(self.like, width, self.options.memory_limit)
        replace(budget, matrices=_ROW_COPIES * n / width).require(self.work_dtype)
        parts, free = self._residuals()
        if free.min() < 1:
            raise TooFewRows("Too few rows: the covariates fit a group exactly. Use fewer.")
        # One number for a whole part changes none of its coefficients. It keeps a wide part from
        # ruling the fit.
        squares = xp.stack([xp.sum(x * x, axis=0) for x in parts])
        shares = xp.mean(squares * inverse_lengths(xp.sum(squares, axis=0)) ** 2, axis=1)
        scales = inverse_lengths(shares / arrays.to_device(free / free.sum(), shares))
        rows = xp.concat([x * scale for x, scale in zip(parts, xp.unstack(scales), strict=True)])
        eps, spent = (
            0.0 if self.options.transform == "rank" else self.samples[0].spacing,
            n - round(free.sum()),
        )
        del parts
        # Any two halves give the pooled fit. Alternate rows are alike, which keeps it accurate.
        halves = [Sample(rows[i::2, :], False, eps=eps, spent=(spent + i) // 2) for i in (0, 1)]
        plain = replace(self, samples=halves, options=replace(self.options, transform=None))
        sketches = Scan.sketch(plain)
        samples, fit = (
            [Sample(rows[cut, :], False) for cut in linalg.runs(self.counts)],
            sketches.fit,
        )
        dof = free * sum(fit.residual_dof) / free.sum()
        if isinstance(sketches, LocalSketches):
            back = arrays.indices(np.argsort(np.argsort(np.arange(n) % 2, kind="stable")), rows)
            sketches = replace(
                sketches, **{k: xp.take(getattr(sketches, k), back, axis=0) for k in "XR"}
            )
        elif isinstance(fit, Factorisation):
            dof = np.maximum(free - _leverages(fit, samples), LEAST_DOF)
        columns = replace(fit.columns, free=tuple(free[:, None]))
        fit = replace(fit, columns=columns, residual_dof=tuple(dof[:, None]))
        return replace(sketches, fit=fit, samples=samples)
