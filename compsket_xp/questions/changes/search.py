"""Whether, and between which segments, the links changed along ordered rows.

The rows become their innovations, on one scale in every segment, so that a step in level or scale
is no change. Each contrast sets the slopes in some segments before a cut against those in as many
after it. Hunter's bound corrects for the contrasts, and Bonferroni's for the pairs.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ...backend import arrays, linalg
from ...backend.arrays import Array, Host
from ...core.nodes import NodeSketches, factoriser
from ...data import innovations
from ...data.checks import TooFewRows
from ...data.columns import OK, set_aside_note
from ...data.group import Group
from ...data.samples import Samples
from ...data.storage import matrices
from ...robust.pairs import count_for
from . import diffuse, ordered_rows, place, sums

SEGMENTS = 32
_WIDTHS = 4, 6, 8, 12, 16, 32  # segments on each side of a cut: the narrow tell near changes apart
_FEWEST_ROWS = 2 * SEGMENTS
_BLOCK = 2**20  # rough scores at once; about three arrays of that size are alive
_LEAST_TYPICAL = 0.1  # of the mean: the median can be 0 where most features are sparse
_BEYOND_ANY = 40  # a score whose tail is below any level
_LOCATING = 8  # of a change's strongest nodes, which give its place


class Contrasts(NamedTuple):
    spans: Host  # (contrasts, 3): the first segment, that after the cut, and that after the last
    sides: tuple[Host, Host]  # (contrasts, segments)
    slopes: Host  # of Owen's T, for the links of the tree of the most alike contrasts

    def tail(self, score: Host) -> Host:
        """Hunter's (1976) bound on the chance that any contrast's |t| is above this."""
        joint = special.owens_t(np.asarray(score)[..., None], self.slopes).sum(axis=-1)
        return np.asarray(2 * special.ndtr(-score) + 4 * joint)


@functools.cache
def contrasts() -> Contrasts:
    from scipy.sparse.csgraph import minimum_spanning_tree

    cuts, segment = range(1, SEGMENTS), np.arange(SEGMENTS)
    spans = np.array(
        sorted({(max(b - h, 0), b, min(b + h, SEGMENTS)) for h in _WIDTHS for b in cuts})
    )
    start, cut, end = spans.T[:, :, None]
    before, after = (start <= segment) & (segment < cut), (cut <= segment) & (segment < end)
    weights = before / (cut - start) - after / (end - cut)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    angles = np.arccos(np.minimum(np.abs(weights @ weights.T), 1))
    tree = minimum_spanning_tree(np.triu(angles, 1))
    return Contrasts(spans, (1.0 * before, 1.0 * after), np.tan(tree.data / 2))


class Change(NamedTuple):
    row: int  # the number of rows before it
    low: int
    high: int
    pvalue: float
    nodes: Host  # the columns whose links changed there, strongest first; none if it is diffuse


class Outcome(NamedTuple):
    samples: Samples
    pvalue: float
    changes: list[Change]
    cuts: Host  # the rows before each cut between segments
    largest: Host  # |t| at each
    critical: float


def _on_one_scale(rows: Array, ends: Host) -> Array:
    """Each segment, divided by the root of its typical feature's mean square."""
    xp, sizes = arrays.namespace(rows), np.diff(ends)
    each = [linalg.column_squares(rows[cut, :]) for cut in linalg.runs(sizes)]
    squares = arrays.fetch(xp.stack(each))[0]
    squares = linalg.ratio(squares, squares.sum(axis=0)) / sizes[:, None]
    typical = np.fmax(np.median(squares, axis=1), _LEAST_TYPICAL * squares.mean(axis=1))
    scales = linalg.inverse_lengths(typical * rows.shape[0])
    return rows * arrays.to_device(np.repeat(scales, sizes)[:, None], rows)


@dataclass(frozen=True)
class _Sums:
    """The scaled features X, the nodes' unit residuals R, and the features' sums by segment."""

    X: Array
    R: Array
    nodes: Host
    places: Array
    lags: tuple[int, ...]
    x: sums.Segments
    squares: Array

    @classmethod
    def of(cls, X: Array, R: Array, nodes: Host, ends: Host) -> "_Sums":
        places = ends[:-1, None] + np.arange(np.diff(ends).max())
        sent = arrays.indices(np.where(places < ends[1:, None], places, ends[-1]), X)
        lags = sums.lags_of(X)
        x = sums.segments(X, sent, lags=lags)
        return cls(X, R, nodes, sent, lags, x, x.rows * x.rows)

    def scores(self, tests: Host, chosen: Host | slice, count: int) -> Iterator[Array]:
        """(contrasts, tests, count): the scores of the ``chosen`` contrasts, a few tests at a time.

        They are those of each test's strongest features; or if all are counted, in their order.
        """
        xp, width = arrays.namespace(self.X), self.X.shape[1]
        sides = [arrays.to_device(own[chosen], self.X) for own in contrasts().sides]
        of_x, height = sums.of_sides(self.x, sides), max(sides[0].shape[0], SEGMENTS)
        of_test = height * max(width, len(self.lags) * count)
        size = max(linalg.block_numbers(self.X, _BLOCK) // of_test, 1)
        both = np.stack([tests, self.nodes[tests]]).astype(arrays.index_dtype(self.X))
        keys = [(own, cut) for cut in linalg.pieces(len(tests), size) for own in (0, 1)]
        index, every = arrays.send_parts(both, keys, self.X), arrays.indices(range(width), self.X)
        for some, nodes in zip(index[::2], index[1::2], strict=True):
            r = sums.segments(linalg.columns(self.R, some), self.places, lags=self.lags)
            products = sums.products(self.x, self.squares, r)
            features = xp.broadcast_to(every, (nodes.shape[0], width))
            if count < width:
                features = sums.candidates(products, nodes, sides, count=count)
            yield sums.scores(products, of_x, r, nodes, sides, features)


def _distinct(best: Host, critical: float) -> list[int]:
    """The strongest contrast; then the strongest of those that do not touch its cut; and so on."""
    spans, free, picked = contrasts().spans, best > critical, []
    while free.any():
        picked.append(int(np.argmax(best * free)))
        cut = spans[picked[-1], 1]
        free &= (cut < spans[:, 0]) | (spans[:, 2] < cut)
    return sorted(picked, key=lambda contrast: spans[contrast, 1])


def _fitted(samples: Samples, ends: Host) -> tuple[Samples, Array, Array, Array, Host]:
    """The problem with each column's status; X, R and U; and the columns of R's nodes."""
    (given,) = samples.groups
    rows = given.adjusted(samples.work_dtype).whole()
    rows = innovations.filtered(rows, innovations.common_filter(rows))
    groups = [Group.of(_on_one_scale(rows, ends), eps=given.spacing)]
    factorise = factoriser(samples, groups)
    fit = factorise(samples.work_dtype)
    if fit.columns.blurred:  # as a constraint, a close relation would hide any change inside it
        fit = factorise(samples.work_dtype, search=False)
    samples = replace(samples, status=samples.status_with(fit.columns.status))
    in_play, nodes = samples.nodes_in_play()
    if not len(nodes := nodes[fit.columns.status[nodes] == OK]):
        notes = set_aside_note(samples.status, samples.names)
        raise ValueError(f"Nothing that was asked for can be tested. {notes[0]}")
    ((X, R),) = NodeSketches(fit, groups, None, in_play, nodes).rows().whole()
    return samples, X, R, arrays.namespace(X).astype(fit.factor.U, X.dtype), nodes


def outcome(samples: Samples, alpha: float, of_all_nodes: bool) -> Outcome:
    """Copies and rows that were not measured are left out. The places are those among all rows."""
    (group,) = samples.groups
    kept, notes = ordered_rows.kept(samples)
    if len(kept) < _FEWEST_ROWS:
        needs = f"Too few rows: the search for changes needs {_FEWEST_ROWS}, not {len(kept)}."
        raise TooFewRows(" ".join([needs, *notes]))
    found = _of_measured_rows(replace(samples, groups=[group.subset(kept)]), alpha, of_all_nodes)
    after = np.append(kept, group.count - 1)
    changes = [
        own._replace(row=int(after[own.row]), low=int(after[own.low]), high=int(after[own.high]))
        for own in found.changes
    ]
    samples = replace(found.samples, groups=[group], notes=samples.notes + notes)
    return found._replace(samples=samples, changes=changes, cuts=after[found.cuts])


def _of_measured_rows(samples: Samples, alpha: float, of_all_nodes: bool) -> Outcome:
    from scipy.optimize import brentq

    n = samples.counts[0]
    ends, spans = np.arange(SEGMENTS + 1) * n // SEGMENTS, contrasts().spans
    samples, X, R, U, nodes = _fitted(samples, ends)
    xp, totals = arrays.namespace(X), _Sums.of(X, R, nodes, ends)
    blocks = totals.scores(np.arange(len(nodes)), slice(None), count_for(len(nodes), X.shape[1]))
    each = map(linalg.largest_magnitude, blocks)
    top = arrays.fetch(xp.concat(list(each), axis=1))[0]  # (contrasts, tests)
    best, features = top.max(axis=1), int(np.sum(samples.status[samples.columns] == OK))

    # A search of all nodes looks for a diffuse change too, and the two share the level.
    searches = 2 if of_all_nodes else 1

    def pvalue(score: float) -> float:
        return float(searches * len(nodes) * (features - 1) * contrasts().tail(np.array(score)))

    critical = brentq(lambda score: pvalue(score) - alpha, 0, _BEYOND_ANY)
    picked, changes = _distinct(best, critical), list[Change]()
    for contrast, end in zip(picked, [*ends[spans[picked[1:], 1]], n], strict=False):
        tests = np.argsort(-top[contrast])[: np.sum(top[contrast] > critical)]
        blocks = totals.scores(tests[:_LOCATING], np.array([contrast]), X.shape[1])
        t = xp.concat(list(blocks), axis=1)[0, ...]
        between = slice(changes[-1].row if changes else 0, int(end))
        rows = place.located(X, matrices.take(R, tests[:_LOCATING], -1), U, t, between)
        changes.append(Change(*rows, pvalue(best[contrast]), nodes[tests]))
    largest = np.array([best[spans[:, 1] == cut].max() for cut in range(1, SEGMENTS)])
    least = pvalue(best.max())
    if searches > 1:
        chance, row, low, high = diffuse.found(X, ends, max(totals.lags))
        least = min(least, searches * chance)
        if not changes and least <= alpha:
            changes = [Change(row, low, high, least, nodes[:0])]
    return Outcome(samples, min(least, 1), changes, ends[1:-1], largest, critical)
