"""An interval for each node's effect, from residuals that are held out in ten folds of whole units.

The effect is 1 - b / a. Both sum the pooled fit's residual times a held-out one: a of the pooled
fit, and b of each sample's own. No row meets its own noise there, so neither has a bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._notes import Note
from ...backend import arrays, linalg
from ...backend.arrays import Array, Host
from ...core.factorisation import Factorisation
from ...core.residuals import scaled
from ...data.checks import TooFewRows
from ...data.group import Group
from ...data.samples import Samples
from ...data.storage import matrices
from ...robust import clusters

_FOLDS = 10
_FEWEST_UNITS = 5  # of a sample: with fewer, their scatter says nothing
_SPARE_ROWS = 5  # that each fit must have beyond the features, or its variance is infinite
_STRETCHES = 20  # of a series, which are its units: two a fold
_ROW_COPIES = 12  # that are alive at once, with the matrices, in float64
_RIDGE = 100  # roundings: it keeps a fit defined where a rare feature lies in one fold alone
_CHANGED = 1e-3  # of a column's length: more than any rounding moves it


def _units(samples: Samples) -> Host:
    """A code for each of the prepared samples' rows."""
    units, counts = samples.units, samples.counts
    if units.subjects is not None:
        return np.repeat(units.subjects.codes, units.subjects.sizes)
    if units.clusters is not None:
        return units.clusters
    if units.serial:
        return np.concatenate(
            [2 * (np.arange(n) * _STRETCHES // n) + i for i, n in enumerate(counts)]
        )
    return np.arange(sum(counts))


def _residuals(rows: Array, gram: Array, fit: Factorisation, nodes: Array) -> Array:
    """The nodes' residuals on these rows, by the fit of that Gram matrix, which is used up."""
    xp, C = arrays.namespace(rows), fit.factor.constraints
    ridge = xp.astype(fit.factor.scale == 0, rows.dtype) + _RIDGE * arrays.epsilon(rows.dtype)
    along = 0 if C is None else xp.astype(C @ C.mT, rows.dtype)
    inverse = (
        linalg.upper_syrk(linalg.inverse_root(linalg.add_diagonal(gram + along, ridge))) - along
    )
    return rows @ linalg.columns(inverse, nodes) / xp.take(linalg.diagonal(inverse), nodes)


@dataclass(frozen=True)
class HeldOut:
    """The samples as they were fitted. They are not copied, and may be the user's own arrays."""

    groups: Sequence[Group]
    units: Host
    labels: Sequence[object]

    @classmethod
    def of(cls, samples: Samples) -> "HeldOut":
        samples = samples.loaded("The effect's interval", _ROW_COPIES)
        return cls(samples.groups, _units(samples), samples.labels)

    def _folds(self, fit: Factorisation) -> list[Host]:
        """Each sample's rows' folds. The units are dealt in turn, first those of sample 1."""
        counts = [group.count for group in self.groups]
        _, unit, sizes = np.unique(self.units, return_inverse=True, return_counts=True)
        in_second = np.bincount(unit, np.arange(len(unit)) >= counts[0]) / sizes
        folds = np.split(
            (np.argsort(np.argsort(in_second, kind="stable")) % _FOLDS)[unit], counts[:1]
        )
        each = zip(self.labels, folds, np.split(unit, counts[:1]), fit.columns.free, strict=True)
        for label, fold, own, free in each:
            if (count := len(np.unique(own))) < _FEWEST_UNITS:
                raise TooFewRows(
                    f"An interval needs {_FEWEST_UNITS} independent units in each sample, and "
                    f"{label} has {count}."
                )
            if (
                room := int(free.item() - np.bincount(fold).max() - _SPARE_ROWS)
            ) < fit.columns.rank:
                statement = (
                    "Too few rows: for an interval, nine tenths of each sample must be enough for "
                    "a fit of its own. The {rows} rows of {label} allow {room} features."
                )
                advice, rows, room = "Scan no more, with {top=}.", len(fold), max(room, 0)
                raise TooFewRows(Note(statement, advice, rows=rows, label=label, room=room))
        return folds

    def _rows(self, fit: Factorisation) -> list[Array]:
        """With the fit's scale, in the device's widest dtype."""
        factor, dtype = fit.factor, arrays.widest(fit.factor.h)
        centred = (group.adjusted(fit.dtype).whole() for group in self.groups)
        rows = [scaled(x, factor.scale, factor.constraints, dtype=dtype) for x in centred]
        lengths = arrays.fetch(linalg.total(map(linalg.column_squares, rows)))[0]
        if not np.all(np.abs(lengths - 1)[fit.columns.used] < _CHANGED + fit.columns.blurred):
            raise ValueError("The data have been changed since the scan. Scan them again.")
        return rows

    def interval(self, fit: Factorisation, nodes: Host, level: float) -> tuple[Host, Host]:
        folds, rows = self._folds(fit), self._rows(fit)
        xp, index = arrays.namespace(rows[0]), arrays.indices(nodes, rows[0])
        grams = [linalg.gram(x) for x in rows]
        pooled = np.split(np.arange(len(self.units)), [len(folds[0])])
        whole = _residuals(xp.concat(rows), grams[0] + grams[1], fit, index)
        order, a, b = [], [], []
        for fold in np.unique(np.concatenate(folds)):
            chosen = [np.flatnonzero(own == fold) for own in folds]
            out = [matrices.take(*own, -2) for own in zip(rows, chosen, strict=True)]
            rest = [G - linalg.gram(x) for G, x in zip(grams, out, strict=True)]
            order.append(np.concatenate([own[at] for own, at in zip(pooled, chosen, strict=True)]))
            r = matrices.take(whole, order[-1], -2)
            a.append(r * _residuals(xp.concat(out), rest[0] + rest[1], fit, index))
            b.append(
                r * xp.concat([_residuals(*own, fit, index) for own in zip(out, rest, strict=True)])
            )
        back = np.argsort(np.concatenate(order))
        A, B = (matrices.take(xp.concat(x), back, -2) for x in (a, b))
        total = xp.sum(A, axis=0)
        ratio = xp.sum(B, axis=0) / total
        terms = (
            2 * (ratio * A - B) / total
        )  # 2, as each row is at both ends of a U-statistic's pairs
        parts = [
            terms[cut, :] - xp.mean(terms[cut, :], axis=0) for cut in linalg.runs(map(len, folds))
        ]
        tables = clusters.tables_of(self.units)
        places = np.concatenate(tables, axis=None)
        in_tables = matrices.take(xp.concat([*parts, 0 * terms[:1, :]]), places, -2)
        ratio, variance = arrays.fetch(ratio, clusters.squared_sums(in_tables.mT, tables)[:, 0])
        count = len(np.unique(self.units))
        half = special.stdtrit(count - 2, (1 + level) / 2) * np.sqrt(variance * count / (count - 2))
        return 1 - ratio - half, np.minimum(1 - ratio + half, 1)
