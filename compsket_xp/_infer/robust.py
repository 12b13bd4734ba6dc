"""P-values that hold for heavy tails, unequal variances and dependent rows, without shuffles."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from .._fit import thinned, weighted
from .._fit.problem import Problem
from .._fit.rows import Tests
from .._fit.scan import Scan
from .._fit.sketches import FullSketches, Scores, Sketches
from .._fit.weighted import WeightedFit
from .._notes import Note
from .._progress import bar
from ..backend import arrays
from ..backend.arrays import Array, Bound, Host
from ..core import _score
from ..core._score import Moments
from . import analytic, averaged, dense, design_factors, pairs, tails
from .design_factors import Clusters, Series
from .evidence import PAIRS_A_NODE, Evidence, ListedPairs
from .pairs import Cells, Pairs, Search

# Beyond a node's strongest, a pair is listed if chance gives so large a score to no more than one
# node in this many. Weaker ones could not be edges.
_NODES_A_CHANCE_PAIR = 4
_MOST_LISTED = 2**20  # pairs in all, so that a change of every pair still fits in memory
_MOST_AVERAGED = 32  # pairs of a node, where draws are averaged: each costs a pass on a card
_PERSISTENT = 0.7  # an autocorrelation at lag 1 from which a series has a third of its rows' worth
_INNOVATIONS = (
    "Note: these series are persistent (autocorrelation {persistence:.2f}), which leaves little "
    "power.",
    '{serial="innovations"} asks instead whether their unforeseeable parts are wired alike.',
)


Strongest = Callable[[int, Host | None], tuple[Pairs, Host]]


def _sizes(fit: WeightedFit, free: Sequence[Host]) -> tuple[Cells, Host]:
    """The cells' sizes on the device, and Welch's degrees of freedom as (cells, tests)."""
    rows = fit.rows
    shape = (len(free), *rows.like.shape[:-2], 1)
    left = np.broadcast_to(np.maximum(np.stack(np.broadcast_arrays(*free)) - 1, 1), shape)
    dof = left if fit.dof is None else np.maximum(np.stack(np.broadcast_arrays(*fit.dof)), 1)
    count = np.reshape(rows.counts, (-1,) + (1,) * (len(shape) - 1))
    sizes = np.stack(np.broadcast_arrays(count, left, dof))[..., None].astype(float)
    cells = Cells(*arrays.send_parts(sizes, [(i, ...) for i in range(3)], rows.like))
    return cells, np.repeat(sizes[2].reshape(len(free), -1), rows.tests, axis=1)


def _x_powers(bound: Array, part: int, X: Array, R: Array) -> list[Array]:
    return [_score.column_powers(_score.clipped(X, bound))]


def _unexplained(
    fit: WeightedFit, bound: Array, cells: Cells, center: bool
) -> tuple[Bound, Moments]:
    """The part of the score's weights that the fit leaves, and the clipped columns' moments."""
    found = fit.rows.total(Bound(_x_powers, arrays=(bound,)), None)
    powers = arrays.namespace(bound).stack([own for (own,) in found])
    x = pairs.column_moments(powers, cells, center)
    return design_factors.unexplained(fit, bound, x), x


def _least_listed(problem: Problem, sketches: Sketches) -> float:
    scores_a_node = len(problem.design.contrasts) * sketches.fit.budget.width
    return float(-special.ndtri(1 / (2 * _NODES_A_CHANCE_PAIR * scores_a_node)))


def _worth_listing(strongest: Strongest, first: int, most: int, least: float, weak: int) -> Pairs:
    """Each node's ``weak`` strongest pairs, and up to ``most`` that are above ``least``.

    The search is for the ``first`` few of every node, and then for more at the hubs.
    """
    found, passing = strongest(first, None)
    stood = np.bincount(found.test, found.z > least, len(passing))
    if len(hubs := np.flatnonzero((passing > first) & (2 * stood >= first))):
        more = strongest(int(min(passing[hubs].max(), most)), hubs)[0]
        found = pairs.joined([found.at(~np.isin(found.test, hubs)), more])
    order = np.lexsort([-found.z, found.test])
    place = np.arange(len(order)) - np.searchsorted(found.test[order], found.test[order])
    return found.at(order[(place < weak) | (found.z[order] > least)])


def _clipped(
    problem: Problem, sketches: Sketches, fit: WeightedFit, cells: Cells, codes: Host | None
) -> tuple[WeightedFit, list[Array], Clusters | None]:
    """The fit with clipped rows; any factors for least squares; and any clusters of the rows."""
    rows, center = fit.rows, problem.options.center
    bounds = [_score.clip_bound(own / cells.count[..., 0], min(rows.counts)) for own in fit.squares]
    left, factors, clusters = None, [], None
    if fit.inverse is not None:
        left, x = _unexplained(fit, bounds[0], cells, center)
        factors = [] if fit.dof is None else [design_factors.of_leverage(fit, left, x, cells)]
    if codes is not None:
        kept = design_factors.kept_of_clusters(sketches.samples, codes)
        clusters = Clusters.of(fit, bounds, codes, left, kept)
    return replace(fit, rows=rows.clipped(*bounds), inverse=None), factors, clusters


def _search(
    problem: Problem, sketches: Sketches, fitted: Callable[[], WeightedFit], codes: Host | None
) -> tuple[ListedPairs, float]:
    """Each test's strongest pairs under one fit, and a series' persistence."""
    design, options, fit = problem.design, problem.options, fitted()
    cells, dof = _sizes(fit, sketches.fit.columns.free)
    fit, fixed, clusters = _clipped(problem, sketches, fit, cells, codes)
    rows = fit.rows
    series = Series.of(rows, design) if options.serial else None
    dependence = series or clusters
    least = _least_listed(problem, sketches)

    def factors(tests: Tests) -> list[Array]:
        return fixed if series is None else [*fixed, series.factors(tests)]

    search = Search(design, cells, fit.testable, options.center, factors, options.progress)

    # A design factor can change the pairs' order, and without a sketch they stand for the partners.
    sketched = sketches.fit.has_sketches and design.modifier is None
    weak = 1 if sketched and dependence is None else PAIRS_A_NODE

    def strongest(count: int, tests: Host | None) -> tuple[Pairs, Host]:
        found, passing = pairs.strongest(rows, search, count, least, tests)
        if dependence is not None:
            found = dependence.refined(found, design, dof, least)
        return found, passing

    if rows.like.ndim == 2:  # and not a batch of designs
        most = max(_MOST_LISTED // rows.tests // len(rows.counts), PAIRS_A_NODE)
        # A stream is spared the hubs' second pass, where memory allows.
        one_pass = rows.is_streamed and dependence is None and options.memory_limit is None
        found = _worth_listing(strongest, most if one_pass else PAIRS_A_NODE, most, least, weak)
    else:
        found = strongest(weak, None)[0]
    return _described(found, problem, fit), 0.0 if series is None else series.persistence


def _described(found: Pairs, problem: Problem, fit: WeightedFit) -> ListedPairs:
    contrast = found.contrast(problem.design)
    product, squares = np.sum(contrast * found.xr, axis=0), np.sum(contrast**2 * found.xx, axis=0)
    cosine, difference = product / np.sqrt(squares * found.rr.sum(axis=0)), product / squares
    if fit.unit is not None and fit.rows.nodes is not None:
        unit, left = arrays.fetch(fit.unit, fit.left)
        difference = difference / left * unit[found.feature] / unit[fit.rows.nodes[found.test]]
    return ListedPairs(*found[:2], found.z, None, found.comparison, cosine, difference)


def _averaged_draws(problem: Problem) -> int:
    """How many draws of thinned counts are averaged, if any. A design factor holds only for one."""
    options = problem.options
    plain = not options.serial and problem.design.clusters is None
    return problem.draws.count if problem.draws and options.test == "sparse" and plain else 0


def _over_draws(problem: Scan, sketches: Sketches) -> list[ListedPairs]:
    """The strongest pairs by their mean scores, under each fit."""
    contrasts, center, fit = problem.design.contrasts, problem.options.center, sketches.fit
    means = [averaged.Mean(contrasts, center) for _ in weighted.fits(sketches, False)]
    more = averaged.MATRICES * len(contrasts) * len(means) * len(problem.nodes) / fit.budget.width
    replace(fit.budget, matrices=fit.budget.matrices + more).require(fit.dtype)
    with bar(_averaged_draws(problem), "draws", problem.options.progress) as shown:
        for draw in thinned.each(problem):
            samples = sketches.samples if draw is problem else draw.prepared(draw.samples)
            fits = weighted.fits(replace(sketches, samples=samples), False)
            for mean, fitted in zip(means, fits, strict=True):
                cells = _sizes(own := fitted(), fit.columns.free)[0]
                mean.add(_clipped(problem, sketches, own, cells, None)[0], cells)
                del own
            shown.update()
    found = [mean.strongest(_MOST_AVERAGED, sum(problem.counts)) for mean in means]
    least = _least_listed(problem, sketches)
    places = (np.arange(len(own.test)) - np.searchsorted(own.test, own.test) for own in found)
    each = zip(found, places, strict=True)
    return [own.at((place < PAIRS_A_NODE) | (own.score > least)) for own, place in each]


def _listed(problem: Problem, sketches: Sketches) -> tuple[ListedPairs, int, float]:
    """Each test's strongest pairs, in order; the number of fits; and a series' persistence."""
    codes = None if problem.options.serial else problem.design.clusters
    if isinstance(problem, Scan) and _averaged_draws(problem):
        each, persistence = _over_draws(problem, sketches), 0.0
    else:
        fits = weighted.fits(sketches, codes is not None and problem.design.modifier is None)
        searched = [_search(problem, sketches, fitted, codes) for fitted in fits]
        each, persistence = [own for own, _ in searched], searched[0][1]
    found = ListedPairs.joined(each)
    order = np.lexsort([-found.score, found.test])
    if len(each) > 1:  # a pair that both fits list keeps its larger score
        keys = np.column_stack([found.test, found.feature, np.asarray(found.comparison)])[order]
        order = order[np.sort(np.unique(keys, axis=0, return_index=True)[1])]
    return found.at(order), len(each), persistence


def _largest(sketches: Sketches, scores: Scores, listed: ListedPairs) -> Host:
    largest = listed.score[np.unique(listed.test, return_index=True)[1]]
    largest = largest if sketches.nodewise else largest.reshape(scores.p.shape)
    return np.where(scores.tested, sketches.by_test(largest), np.nan)


def _with_other_ends(evidence: Evidence, sketches: Sketches, fits: int, alpha: float) -> Evidence:
    """An edge has two ends. Once a node is rejected, its strongest partner is tested on that pair.

    That needs no correction for the partner's other features, though the adjusted p-value is never
    put below the partner's own. Nothing is rejected this way unless something was already, so the
    level is unchanged when nothing differs.
    """
    assert evidence.pairs is not None and evidence.pvalue_adjusted is not None
    assert evidence.pvalue is not None
    (test, feature, score, *_), adjusted = evidence.pairs, evidence.pvalue_adjusted.copy()
    nodes, made = sketches.tested_columns(), np.flatnonzero(evidence.scores.tested)
    result = np.full(width := sketches.fit.budget.width, -1)  # of each column's test
    result[nodes[sketches.by_test(np.arange(len(nodes)))[made].astype(int)]] = made
    node, leads = nodes[test], np.unique(test, return_index=True)[1]
    leads = leads[(result[node[leads]] >= 0) & (result[feature[leads]] >= 0)]
    # The lead pairs, seen from their other ends, among the listed ones.
    keys = feature[leads] * width + node[leads], node * width + feature
    _, found, back = np.intersect1d(*keys, assume_unique=True, return_indices=True)
    second = 2 * special.ndtr(-score[back]) * len(made) * fits
    second = np.maximum(second, adjusted[result[node[leads[found]]]])
    np.minimum.at(adjusted, result[node[back]], second)
    adjusted = np.maximum(adjusted, evidence.pvalue)
    return replace(evidence, pvalue_adjusted=adjusted, reject=adjusted <= alpha)


def infer(problem: Problem, sketches: Sketches) -> Evidence:
    options, scores, comparisons = problem.options, sketches.sizes(), len(problem.design.contrasts)
    listed, fits, persistence = _listed(problem, sketches)
    scores = replace(scores, p=scores.p * comparisons * fits)
    statistic, doubt = _largest(sketches, scores, listed), None
    log_p = tails.log_sidak(tails.log_two_sided(statistic, None), scores.p)
    if options.test != "sparse":
        assert isinstance(sketches, FullSketches)
        of_dense, log_dense, doubt = dense.scores(sketches, scores, options.center)
        both = analytic.adaptive(log_p, log_dense)
        statistic, log_p = (of_dense, log_dense) if options.test == "dense" else both
    evidence = analytic.from_log_pvalues(problem, scores, statistic, log_p)
    settings = {"draws": draws} if (draws := _averaged_draws(problem)) else {}
    evidence = replace(evidence, pairs=listed, unchecked=False, settings=settings)
    if doubt and evidence.reject.any():
        evidence.notes.append(doubt)
    if persistence > _PERSISTENT and options.serial != "innovations":
        evidence.remarks.append(Note(*_INNOVATIONS, persistence=persistence))
    family_wise = options.correction in ("holm", "bonferroni") and comparisons == 1
    if sketches.nodewise and family_wise and options.test == "sparse":
        return _with_other_ends(evidence, sketches, fits, options.alpha)
    return evidence
