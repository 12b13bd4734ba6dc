"""Every pair's robust score, averaged over the random draws of thinned counts.

One draw's score is standard normal if nothing differs. Some of that variance is the draw's own,
and the mean has less of it. So the mean is divided by the standard deviation that is left.
"""

from collections.abc import Iterator

import numpy as np

from .._fit.weighted import WeightedFit
from ..backend import arrays, linalg
from ..backend.arrays import Array, Host
from ..core import _score
from ..core._score import Sums
from . import pairs
from .evidence import ListedPairs
from .pairs import Cells

LEAST_LEFT = 1 / 3  # of the variance: a mean that is scaled up by more has too heavy a tail
MATRICES = 3  # p x p, for each comparison: the scores, the slopes, and one more on the way


@arrays.compiled("center")
def _signed(
    parts: list[Sums],
    cells: Cells,
    contrasts: Array,
    testable: Array,
    nodes: Array,
    *,
    center: bool,
) -> tuple[Array, Array]:
    """(comparisons, tests, p): each pair's score with its sign, and its slopes' difference."""
    xp = arrays.namespace(testable)
    x, r = pairs.cell_moments([own.x for own in parts], [own.r for own in parts], cells, center)
    xr, xxrr = (xp.stack([own[i] for own in parts]) for i in (0, 1))
    xr, variances = _score.slopes(xr, xxrr, x, r, cells.count, cells.free)
    scores, slopes = [], []
    for contrast in pairs.centred_contrasts(contrasts, x):
        slopes.append(xp.sum(contrast * xr, axis=0) / xp.sum(contrast**2 * x.squares, axis=0))
        size = xp.sqrt(_score.squared_score(xr, variances, contrast, cells.dof)) * testable
        scores.append(linalg.zero_at(size * xp.sign(slopes[-1]), nodes))
    return xp.stack(scores), xp.stack(slopes)


class Mean:
    """The running sums of the draws' scores, for blocks of tests."""

    def __init__(self, contrasts: Host, center: bool) -> None:
        self.contrasts, self.center, self.count = contrasts, center, 0
        self.sums: list[list[Array]] = []  # of the scores, the slopes, and the squares both ways

    def _of_draw(self, fit: WeightedFit, cells: Cells) -> Iterator[list[Array]]:
        rows, xp = fit.rows, arrays.namespace(fit.testable)
        contrasts = arrays.to_device(self.contrasts, rows.like)
        for tests, nodes in self.blocks:
            parts = [Sums(*own) for own in rows.total(arrays.Bound(pairs.sums), tests)]
            z, slopes = _signed(parts, cells, contrasts, fit.testable, nodes, center=self.center)
            slopes *= linalg.ratio(fit.unit, xp.take(fit.unit, nodes)[:, None]) / fit.left
            yield [z, slopes, xp.sum(z * z, axis=(0, 2)), xp.sum(z * z, axis=(0, 1))]

    def add(self, fit: WeightedFit, cells: Cells) -> None:
        """``fit`` has the clipped rows of one more draw."""
        if not self.count:
            self.blocks = list(zip(*pairs.blocks_of_tests(fit.rows, None), strict=True))
            self.sums = list(self._of_draw(fit, cells))
        else:
            for block, more in enumerate(self._of_draw(fit, cells)):
                self.sums[block] = [a + b for a, b in zip(self.sums[block], more, strict=True)]
        self.count += 1

    def _variances_left(self) -> tuple[Host, Host]:
        """The mean's null variance by test and by feature. Pair by pair it would be too noisy."""
        xp, each = arrays.namespace(self.sums[0][0]), []
        for z, _, *squares in self.sums:
            varies = xp.astype(z != 0, z.dtype)
            for axes, own in zip(((0, 2), (0, 1)), squares, strict=True):
                between = own / self.count - xp.sum(z * z, axis=axes) / self.count**2
                each.append(xp.stack([between, xp.sum(varies, axis=axes)]))
        found = arrays.fetch(*each)
        by_test, by_feature = np.hstack(found[::2]), np.sum(found[1::2], axis=0)
        first, second = (1 - linalg.ratio(*own) for own in (by_test, by_feature))
        return first, second / np.average(second, weights=by_feature[1] + 1e-9)

    def strongest(self, count: int, rows: int) -> ListedPairs:
        """Each test's ``count`` strongest pairs, in order."""
        like, found = self.sums[0][0], []
        xp, width = arrays.namespace(like), like.shape[-1]
        by_test, by_feature = (arrays.to_device(x, like) for x in self._variances_left())
        cuts = linalg.runs(z.shape[1] for z, *_ in self.sums)
        for cut, (z, slopes, *_) in zip(cuts, self.sums, strict=True):
            left = xp.clip(by_test[cut][:, None] * by_feature, LEAST_LEFT, 1.0)
            z, slopes = (
                xp.reshape(xp.moveaxis(x, 0, 1), (x.shape[1], -1)) / self.count
                for x in (z / xp.sqrt(left), slopes)
            )
            at = linalg.largest(xp.abs(z), min(count, z.shape[1]))[0]
            picked = (xp.take_along_axis(x, at, axis=1) for x in (z, slopes))
            found.append(xp.stack([xp.astype(at, z.dtype), *picked]))
        at, z, difference = np.nan_to_num(arrays.fetch(xp.concat(found, axis=1))[0])
        comparison, feature = np.divmod(at.ravel().astype(int), width)
        test, z = np.repeat(np.arange(len(z)), z.shape[1]), z.ravel()
        cosine = z / np.sqrt(rows + z**2)
        return ListedPairs(test, feature, np.abs(z), None, comparison, cosine, difference.ravel())
