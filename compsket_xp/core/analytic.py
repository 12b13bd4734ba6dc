"""P-values that are exact, or nearly so, for Gaussian noise of one variance."""

import numpy as np

from ..backend.arrays import Array, Host
from ..corrections import Level
from ..evidence import Evidence
from . import tails
from .scores import Scores, Sketches, described, scores_of
from .sketching import Block
from .statistics import chi_squared_statistic


def sparse(scores: Scores) -> tuple[Host, Host]:
    """The largest |t| (or |Q| / sigma), and its log p-value after Sidak's correction."""
    largest = scores.largest
    return largest, tails.log_sidak(tails.log_two_sided(largest, scores.dof), scores.p)


def adaptive(log_sparse: Host, log_dense: Host) -> tuple[Host, Host]:
    """-log10 of the smaller p-value, and the log of twice that p-value."""
    best = np.minimum(log_sparse, log_dense)
    return np.abs(best) / np.log(10), np.minimum(best + np.log(2), 0)


def _dense_or_adaptive(scores: Scores, test: str, dense: Host, log_p: Host) -> tuple[Host, Host]:
    return (dense, log_p) if test == "dense" else adaptive(sparse(scores)[1], log_p)


def with_sigma(scores: Scores, test: str) -> tuple[Host, Host]:
    """The dense or adaptive statistic of a known sigma, and its log p-value."""
    dense = chi_squared_statistic(scores.norm, scores.sigma)
    return _dense_or_adaptive(scores, test, dense, tails.log_gamma_sf(scores.m / 2, dense / 2))


def evaluate(sketches: Sketches, test: str, shuffled: bool = False) -> tuple[Scores, Host, Host]:
    """The scores, the test's statistic and its log p-value.

    |z| is the length of the pooled fit's residuals, and so hardly depends on the labels. If they
    are to be ``shuffled``, the dense statistic is therefore that of an unknown sigma.
    """

    def unit_form(block: Block, sigma: Array | None) -> list[Array]:
        quadratic, traces = sketches.fit.quadratic_form(block, own_units=False)
        return [quadratic, *traces]

    if test == "sparse":
        scores = scores_of(sketches)[0]
        return scores, *sparse(scores)
    if sketches.sigma is not None and not shuffled:
        scores = scores_of(sketches)[0]
        return scores, *with_sigma(scores, test)
    scores, (dense, *traces) = scores_of(sketches, unit_form)
    log_p = tails.log_sphere_sf(dense, traces, scores.m, scores.eps)
    return scores, *_dense_or_adaptive(scores, test, dense, log_p)


def evidence(sketches: Sketches, test: str, level: Level) -> Evidence:
    scores, statistic, log_p = evaluate(sketches, test)
    return Evidence.of_log_pvalues(
        log_p, level, statistic=statistic, **described(sketches.fit, scores)
    )
