"""Which nodes' plain correlations differ, on normal scores.

A node's statistic is its sum of squared differences of correlations, over what chance gives. Its
tail is that of a weighted sum of chi-squares, whose weights are one spectrum for all nodes.
With subjects, it is the U-statistic of the subjects' own correlations, which are relabelled.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backend import arrays, linalg
from ...backend.arrays import Array, Host
from ...core import tails
from ...corrections import Level
from ...data import cells
from ...data.counts import thinned
from ...data.samples import Samples
from ...data.storage.matrices import CHUNK
from ...data.units import Parts
from ...evidence import Evidence
from ...permutation import loop, u_statistic
from ...permutation.labellings import Labellings
from ...permutation.loop import Statistic
from ...permutation.shuffles import Shuffles
from ...permutation.westfall_young import Tally, evidence_of
from ...robust import dense_sums
from ...robust.draws import LEAST_LEFT
from ..network import inner_products
from . import sums

_FEWEST_FREE = 4  # of a sample: Fisher's z takes two beside the intercept, and Welch's t needs two
# The mean over draws of thinned counts lacks the draws' own variance. That is taken to be what this
# share of the nodes stay below, since a node's own estimate rises with its statistic.
_STEADY_SHARE = 0.25
_BLOCK = 2**19  # numbers in each of the dozen arrays of a block of nodes


@dataclass(frozen=True)
class Scored:
    """The samples' normal scores on the device, each column with mean 0 and mean square 1."""

    samples: Samples
    rows: list[Array]
    dof: Array  # (2,): n - 3, less any covariates

    @classmethod
    def of(cls, samples: Samples) -> "Scored":
        samples, rows, free = cells.held(samples, _FEWEST_FREE)
        rows = [x * linalg.inverse_lengths(linalg.column_squares(x) / x.shape[0]) for x in rows]
        return cls(samples, rows, arrays.to_device(np.subtract(free, 2), rows[0]))

    def blocks(self, nodes: Host, height: int) -> Iterator[tuple[Host, Array]]:
        """Some nodes at a time, on the host and on the device. Each takes ``height`` numbers."""
        like = self.rows[0]
        cuts = linalg.pieces(len(nodes), max(linalg.block_numbers(like, _BLOCK) // height, 1))
        sent = arrays.send_parts(nodes.astype(arrays.index_dtype(like)), cuts, like)
        return zip((nodes[cut] for cut in cuts), sent, strict=True)

    def of_subjects(self, subjects: Parts) -> list[Array]:
        """Each part's rows, with columns of length 1."""
        xp, parts = arrays.namespace(self.dof), []
        noise = xp.full_like(self.rows[0][0, :], arrays.epsilon(self.dof.dtype) ** 0.5)
        for rows, own in zip(self.rows, subjects.parts, strict=True):
            parts += [
                inner_products.standardised(rows[c, :], noise) for c in linalg.runs(map(len, own))
            ]
        return parts


def _ratios(scored: Scored, nodes: Host) -> tuple[Host, Host]:
    """Each node's statistic, and the spectrum of its tail."""
    xp, rows = arrays.namespace(scored.dof), scored.rows
    (n, p), counts = (Z := xp.concat(rows)).shape, [x.shape[0] for x in rows]
    weights = arrays.to_device(np.repeat(np.divide(1, counts), counts), Z)
    if n <= p:  # the rows' own Gram matrix is the smaller, and has the same spectrum
        K = linalg.syrk(Z)
        left = [K[:, cut] * weights[cut] for cut in linalg.runs(counts)]
        spectrum = dense_sums.spectrum(linalg.scale_both_sides(K, weights))
    else:
        spectrum = dense_sums.spectrum(linalg.gram(Z * weights[:, None]))

    def image(group: int, own: Array) -> Array:
        return left[group] @ own if n <= p else Z @ (rows[group].mT @ own / counts[group])

    squares, parts = [linalg.squared_lengths(x)[:, None] for x in rows], []
    for _, index in scored.blocks(nodes, n):
        own = [linalg.columns(x, index) for x in rows]
        images = [image(*each) for each in enumerate(own)]
        parts.append(sums.node_sums(own, images, squares, scored.dof))
    (observed, expected), spectrum = arrays.fetch(xp.concat(parts, axis=1), spectrum)
    return np.maximum(observed, 0) / expected, spectrum


def _of_rows(scored: Scored, nodes: Host) -> tuple[Host, Host]:
    samples = scored.samples
    first, spectrum = _ratios(scored, nodes)
    further = map(Scored.of, thinned.further_draws(samples))
    ratios = np.array([first, *(_ratios(own, nodes)[0] for own in further)])
    scores = (ratios - 1) * spectrum[0] / np.sqrt(2 * spectrum[1])
    left = max(1 - np.quantile(scores.var(axis=0), _STEADY_SHARE), LEAST_LEFT)
    ratio, score = ratios.mean(axis=0), scores.mean(axis=0) / np.sqrt(left)
    shape = tails.lumped_spectrum(spectrum, min(sum(samples.counts), len(samples.columns)))
    cuts = linalg.pieces(len(score), _BLOCK // dense_sums.LEADING // 8)  # they stay in the cache
    return ratio, np.concatenate([tails.log_chi_squares_sf(score[cut], *shape) for cut in cuts])


def _of_subjects(scored: Scored, subjects: Parts, level: Level, shuffles: Shuffles) -> Evidence:
    samples, xp, parts = scored.samples, arrays.namespace(scored.dof), scored.of_subjects(subjects)
    nodes, products = samples.nodes_in_play()[1], []
    for _, index in scored.blocks(nodes, len(parts) * samples.width):
        products.append(linalg.syrk(xp.moveaxis(sums.of_subjects(parts, index), 0, 1)))
    (K,), (every, places) = arrays.fetch(xp.concat(products)), samples.units.relabelled
    labellings = Labellings.of_units(every, shuffles.seed, shuffles.count, may_enumerate=True)

    def statistics(labels: Host) -> tuple[Host, Host]:
        values = u_statistic.statistics(K, labels[:, places] == 0, subjects.paired).T
        return samples.by_node(values), values.max(axis=1)

    observed = statistics(labellings.own[None])[0][0]
    tally = Tally(observed, level.correction, arrays.epsilon(scored.dof.dtype))
    statistic = Statistic(statistics, max(CHUNK // K[..., 0].size, 1), K)
    counts, maxima = loop.run(lambda: statistic, labellings, tally, shows_bar=samples.progress)
    found = evidence_of(
        tally,
        counts,
        maxima,
        level.alpha,
        least_pvalue=1 / labellings.distinct,
        is_drawn=not labellings.exhaustive,
        **_described(scored, observed),
    )
    return found.adding(
        labellings.notes(level.alpha, level.correction, len(nodes), every),
        subjects=list(subjects.counts),
        n_permutations=labellings.total,
        subject_design=subjects.layout,
        **({} if labellings.exhaustive else {"rng": shuffles.seed}),
    )


def _described(scored: Scored, statistic: Host) -> dict[str, Any]:
    return {
        "statistic": statistic,
        "sigma": np.nan * statistic,
        "pair_counts": 0 * statistic + scored.samples.width - 1,
        "eps": arrays.epsilon(scored.dof.dtype),
    }


def evidence_of_nodes(scored: Scored, level: Level, shuffles: Shuffles) -> Evidence:
    samples = scored.samples
    if samples.units.subjects is not None:
        return _of_subjects(scored, samples.units.subjects, level, shuffles)
    ratio, log_p = map(samples.by_node, _of_rows(scored, samples.nodes_in_play()[1]))
    return Evidence.of_log_pvalues(log_p, level, **_described(scored, ratio))
