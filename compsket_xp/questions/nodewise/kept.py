"""What a result keeps of its samples, so that it can work out more on request."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from ...backend import arrays
from ...backend.arrays import Host
from ...core.factorisation import Factorisation
from ...core.nodes import sketch_if_rows_allow
from ...data import resolution, screening
from ...data.group import Group
from ...data.inputs import batches
from ...data.samples import Samples
from ...data.storage import matrices, source

_ROWS_A_FEATURE = 8  # up to this many are copied. Of more, a result keeps only a reference
_TILE = 2048  # features whose cross-products with as many others are formed at once


@dataclass
class Kept:
    """Features are given by their positions among the columns that were scanned."""

    _samples: Samples | None  # as they were tested; None in a pickle that does without the rows
    sigma: Host | None
    is_copy: bool
    # The user's own arrays are checked against their extents before they are read again.
    exposed: Sequence[Group] = ()
    _fit: Factorisation | None = None

    @classmethod
    def of(cls, samples: Samples, sigma: Host | None, fit: Factorisation | None = None) -> "Kept":
        """Of a stream it keeps the cross-products and an excerpt, so the file can be closed."""
        groups, n, p, exposed = samples.groups, sum(samples.counts), samples.width, list[Group]()
        is_copy = not samples.has_rows  # Moments never change a summary in place
        if samples.is_streamed:
            groups = screening.with_products(samples, groups)
        elif samples.has_rows:
            is_small = n <= max(_ROWS_A_FEATURE * p, matrices.CHUNK // p)
            is_copy = is_small and samples.room.can_spare(sum(own.rows.nbytes for own in groups))
            groups = list(map(_copied, groups)) if is_copy else groups
            exposed = [] if is_copy else list((samples.unprepared or samples).groups)
        alone = replace(
            samples, groups=groups, selection=None, unprepared=None, draws=None, progress=False
        )
        return cls(alone, sigma, is_copy, exposed, fit)

    @property
    def has_samples(self) -> bool:
        return self._samples is not None

    @property
    def unchecked(self) -> Samples:
        if self._samples is None:
            raise ValueError("That needs the rows, and this result was pickled without them.")
        return self._samples

    @property
    def samples(self) -> Samples:
        for group, extent in zip(self.exposed, self.unchecked.extents, strict=False):
            if not np.array_equal(group.extent(), extent):
                raise ValueError("The data have been changed since the scan. Scan them again.")
        return self.unchecked

    @property
    def fit(self) -> Factorisation | None:
        """The exact fit, which is made when it is first asked for. None if the rows are too few."""
        if self._fit is None:
            samples = self.samples
            dtype = resolution.safe_dtype(samples.dtype, samples.like, samples.extents)
            sketches = sketch_if_rows_allow(replace(samples, work_dtype=dtype))
            self._fit = sketches.fit if sketches else None
        return self._fit

    def for_pickle(self) -> "Kept":
        """In place of rows that are the user's, or in a file, it holds their exact fit."""
        if self.is_copy or self._samples is None or self._samples.modifier or self.fit is None:
            return self
        return replace(self, _samples=None, exposed=())

    def cross_products(self, first: Host, second: Host) -> Host:
        """(groups, pairs): those of these pairs of features, up to a factor for each feature."""
        if not len(first):
            return np.empty((2 if self._samples is None else len(self._samples.groups), 0))
        if self._samples is None and self._fit is not None:
            return self._fit.cross_products(first, second)
        samples = self.samples
        found, wanted = np.empty((len(samples.groups), len(first))), np.union1d(first, second)
        tiles = np.sort(np.searchsorted(wanted, [first, second]) // _TILE, axis=0)
        for both in combinations_with_replacement(range(tiles.max() + 1), 2):
            if len(at := np.flatnonzero((tiles[0] == both[0]) & (tiles[1] == both[1]))):
                columns, places = np.unique([first[at], second[at]], return_inverse=True)
                grams = [own.columns(columns).gram(samples.work_dtype) for own in samples.groups]
                each = arrays.fetch(*(gram.matrix for gram in grams))
                found[:, at] = [gram[*places.reshape(2, -1)] for gram in each]
        return found


def _copied(group: Group) -> Group:
    rows = source.collect([group.rows])[0]
    Z = None if group.covariates is None else batches.own_copy(group.covariates)
    is_ours = rows.segments[0].copied
    return group.with_rows(rows if is_ours else batches.own_copy(rows.values), covariates=Z)
