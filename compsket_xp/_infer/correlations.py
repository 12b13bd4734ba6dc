"""Which nodes' plain correlations differ, on normal scores.

A node's statistic is its sum of squared differences of correlations, over what chance gives. Its
tail is that of a weighted sum of chi-squares, whose weights are one spectrum for all nodes.
With subjects, it is the U-statistic of the subjects' own correlations, which are relabelled.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from .. import corrections
from .._fit import thinned
from .._fit.scan import Scan
from .._rows.matrices import CHUNK
from ..backend import arrays, linalg
from ..backend.arrays import Array, Host
from ..core import _correlations, _dense, _network
from ..data.units import Units
from ..permutation import loop
from ..permutation.labellings import Labellings
from ..permutation.loop import Statistic
from ..permutation.westfall_young import Tally
from ..robust.draws import LEAST_LEFT
from . import held, tails, u_statistic

PURPOSE = "The scan of correlations"
_ROW_COPIES = 4  # that are alive at once
_FEWEST_FREE = 4  # of a sample: Fisher's z takes two beside the intercept, and Welch's t needs two
# The mean over draws of thinned counts lacks the draws' own variance. That is taken to be what this
# share of the nodes stay below, since a node's own estimate rises with its statistic.
_STEADY_SHARE = 0.25
_BLOCK = 2**19  # numbers in each of the dozen arrays of a block of nodes


@dataclass(frozen=True)
class Scored:
    """The samples' normal scores on the device, each column with mean 0 and mean square 1."""

    problem: Scan
    rows: list[Array]
    dof: Array  # (2,): n - 3, less any covariates

    @classmethod
    def of(cls, problem: Scan) -> "Scored":
        smaller = min(sum(problem.counts) / len(problem.columns), 1)  # of the two Gram matrices
        held.require_room(problem, _ROW_COPIES, 2 * smaller**2, PURPOSE)
        problem, rows, free = held.held(problem, _FEWEST_FREE, PURPOSE.lower())
        rows = [x * linalg.inverse_lengths(linalg.column_squares(x) / x.shape[0]) for x in rows]
        return cls(problem, rows, arrays.to_device(np.subtract(free, 2), rows[0]))

    def blocks(self, nodes: Host, height: int) -> Iterator[tuple[Host, Array]]:
        """Some nodes at a time, on the host and on the device. Each takes ``height`` numbers."""
        like = self.rows[0]
        cuts = linalg.pieces(len(nodes), max(linalg.block_numbers(like, _BLOCK) // height, 1))
        sent = arrays.send_parts(nodes.astype(arrays.index_dtype(like)), cuts, like)
        return zip((nodes[cut] for cut in cuts), sent, strict=True)

    def of_subjects(self, subjects: Units) -> list[Array]:
        """Each part's rows, with columns of length 1."""
        xp, parts = arrays.namespace(self.dof), []
        noise = xp.full_like(self.rows[0][0, :], arrays.epsilon(self.dof.dtype) ** 0.5)
        for rows, own in zip(self.rows, subjects.parts, strict=True):
            parts += [_network.standardised(rows[c, :], noise) for c in linalg.runs(map(len, own))]
        return parts


class Tested(NamedTuple):
    """One entry for each node in play."""

    statistic: Host
    log_pvalue: Host
    pvalue_adjusted: Host
    settings: dict[str, object]
    notes: list[str]
    maxima: Host | None = None  # the largest statistic under each relabelling
    least_pvalue: float = 0.0
    is_drawn: bool = False
    scans: int = 1  # among which the nodes' level is divided
    edge_scans: int = 1  # and that of the edges, which are not relabelled


def _ratios(scored: Scored, nodes: Host) -> tuple[Host, Host]:
    """Each node's statistic, and the spectrum of its tail."""
    xp, rows = arrays.namespace(scored.dof), scored.rows
    (n, p), counts = (Z := xp.concat(rows)).shape, [x.shape[0] for x in rows]
    weights = arrays.to_device(np.repeat(np.divide(1, counts), counts), Z)
    if n <= p:  # the rows' own Gram matrix is the smaller, and has the same spectrum
        K = linalg.syrk(Z)
        left = [K[:, cut] * weights[cut] for cut in linalg.runs(counts)]
        spectrum = _dense.spectrum(linalg.scale_both_sides(K, weights))
    else:
        spectrum = _dense.spectrum(linalg.gram(Z * weights[:, None]))

    def image(sample: int, own: Array) -> Array:
        return left[sample] @ own if n <= p else Z @ (rows[sample].mT @ own / counts[sample])

    squares, sums = [linalg.squared_lengths(x)[:, None] for x in rows], []
    for _, index in scored.blocks(nodes, n):
        own = [linalg.columns(x, index) for x in rows]
        images = [image(*each) for each in enumerate(own)]
        sums.append(_correlations.node_sums(own, images, squares, scored.dof))
    (observed, expected), spectrum = arrays.fetch(xp.concat(sums, axis=1), spectrum)
    return np.maximum(observed, 0) / expected, spectrum


def _of_rows(scored: Scored, nodes: Host) -> tuple[Host, Host]:
    problem = scored.problem
    first, spectrum = _ratios(scored, nodes)
    further = map(Scored.of, islice(thinned.each(problem), 1, None))
    ratios = np.array([first, *(_ratios(own, nodes)[0] for own in further)])
    scores = (ratios - 1) * spectrum[0] / np.sqrt(2 * spectrum[1])
    left = max(1 - np.quantile(scores.var(axis=0), _STEADY_SHARE), LEAST_LEFT)
    ratio, score = ratios.mean(axis=0), scores.mean(axis=0) / np.sqrt(left)
    shape = tails.lumped_spectrum(spectrum, min(sum(problem.counts), len(problem.columns)))
    cuts = linalg.pieces(len(score), _BLOCK // _dense.LEADING // 8)  # they stay in the cache
    return ratio, np.concatenate([tails.log_chi_squares_sf(score[cut], *shape) for cut in cuts])


def _of_subjects(scored: Scored, nodes: Host, subjects: Units) -> Tested:
    problem, xp, parts = scored.problem, arrays.namespace(scored.dof), scored.of_subjects(subjects)
    options, products = problem.options, []
    for _, index in scored.blocks(nodes, len(parts) * len(problem.columns)):
        products.append(linalg.syrk(xp.moveaxis(_correlations.of_subjects(parts, index), 0, 1)))
    K = arrays.fetch(xp.concat(products))[0]
    every, places = problem.design.all_subjects or (subjects, np.arange(len(subjects.codes)))
    units = Labellings.of_units(every, options.rng, options.n_permutations, may_enumerate=True)

    def statistics(labellings: Host) -> tuple[Host, Host]:
        values = u_statistic.statistics(K, labellings[:, places] == 0, subjects.paired).T
        return values, values.max(axis=1)

    observed = statistics(units.own[None])[0][0]
    tally = Tally(observed, options.correction, arrays.epsilon(scored.dof.dtype))
    statistic = Statistic(statistics, max(CHUNK // K[..., 0].size, 1), K)
    counts, maxima = loop.run(lambda: statistic, units, tally, shows_bar=options.progress)
    pvalue, adjusted = tally.pvalues(counts, len(maxima))
    settings = {"subjects": list(subjects.counts), "n_permutations": units.total, **tally.settings}
    settings["subject_design"] = subjects.layout
    settings |= {} if units.exhaustive else options.settings("rng")
    notes = units.notes(options.alpha, options.correction, len(nodes), every)
    return Tested(
        observed,
        np.log(pvalue),
        adjusted,
        settings,
        notes,
        maxima,
        1 / units.distinct,
        not units.exhaustive,
    )


def tested(scored: Scored, nodes: Host) -> Tested:
    if (subjects := scored.problem.design.subjects) is not None:
        return _of_subjects(scored, nodes, subjects)
    ratio, log_p = _of_rows(scored, nodes)
    adjusted = corrections.adjust(np.exp(log_p), scored.problem.options.correction)
    return Tested(ratio, log_p, adjusted, {}, [])
